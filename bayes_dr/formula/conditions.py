"""A condition on rows, as pandas' `query` or R would take it.

Each comparison is true, false, or unknown where a column of it is missing. They combine as in SQL:
false and unknown is false, and true or unknown is true.
"""

import ast
import re
from functools import reduce

import numpy as np

from bayes_dr.errors import InputError
from bayes_dr.formula.bars import STRING
from bayes_dr.formula.formulas import parse_left
from bayes_dr.formula.outcome import left_column
from bayes_dr.io.columns import TRUTH
from bayes_dr.io.table import Table

EXAMPLE = "a condition such as \"age >= 65 and sex == 'f'\", or the name of a yes/no column"
UNKNOWN = 0.5  # between false and true, so that "and" is the least of two and "or" the greatest
_WORDS = {"&": " and ", "|": " or ", "!": " not ", "~": " not "}


class Condition:
    """Each row's `truth` under a condition, and the `columns` that it reads.

    >>> import pandas as pd
    >>> table = Table(pd.DataFrame({"age": [10, 30, 30, 30], "home town": [None, "a", "b", None]}))
    >>> Condition("18 <= age < 65 & `home town` not in ['a']", table).truth
    array([0. , 0. , 1. , 0.5])
    """

    def __init__(self, text: str, table: Table) -> None:
        self._text, self._table, self._quoted = text, table, list[str]()
        self.columns: dict[str, None] = {}
        if text in table.names:
            self.truth = self._of_term(text)
            return
        plain = re.sub(rf"`[^`]*`|{STRING}|&&?|\|\|?|~|!(?!=)", self._plain, text)
        try:
            self.truth = self._of(ast.parse(f"({plain})", mode="eval").body)
        except (SyntaxError, RecursionError, MemoryError):
            raise InputError(
                f"Cannot read `subset`, {text!r}. Give {EXAMPLE}. Test for equality with ==, and "
                "put a name that has spaces in backticks."
            ) from None

    def _plain(self, match: re.Match[str]) -> str:
        if match[0][0] != "`":
            return _WORDS.get(match[0][0], match[0])
        self._quoted.append(match[0])
        return f"_quoted{len(self._quoted) - 1}_"

    def _of(self, node: ast.expr) -> np.ndarray:
        match node:
            case ast.BoolOp(join, parts):
                both = np.minimum if isinstance(join, ast.And) else np.maximum
                return reduce(both, map(self._of, parts))
            case ast.UnaryOp(ast.Not(), part):
                return 1 - self._of(part)
            case ast.Compare(left, [test, *tests], [right, *rest]) if tests:
                each = ast.Compare(left, [test], [right]), ast.Compare(right, tests, rest)
                return reduce(np.minimum, map(self._of, each))
            case ast.Compare(left, [ast.NotIn()], levels):
                return 1 - self._of(ast.Compare(left, [ast.In()], levels))
            case ast.Compare(left, [ast.In()], levels):
                return self._of(ast.Call(ast.Attribute(left, "isin", ast.Load()), levels, []))
        names = {f"_quoted{j}_": name for j, name in enumerate(self._quoted)}
        code = re.sub(r"_quoted\d+_", lambda m: names.get(m[0], m[0]), ast.unparse(node))
        return self._of_term(code if isinstance(node, ast.Name | ast.Attribute) else f"I({code})")

    def _of_term(self, code: str) -> np.ndarray:
        atom = parse_left(code, self._table.names)
        self.columns |= dict.fromkeys(atom.columns)
        column = left_column(self._table, atom)
        values = column.values
        if column.levels:
            words = (TRUTH.get(x.strip().casefold(), column.codes.get(x, 2)) for x in column.levels)
            values = np.array([*words, np.nan])[values]
        if not np.isin(values[~np.isnan(values)], (0, 1)).all():
            raise InputError(
                f"In `subset`, {atom.text!r} is not true or false in each row. Give {EXAMPLE}."
            )
        return np.where(np.isnan(values), UNKNOWN, values)

"""The rows of `subset`, and the subgroups of `by`."""

import ast
import re
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from bayes_dr.core.sample import Domains, Sample
from bayes_dr.data.bars import STRING
from bayes_dr.data.columns import TRUTH, Column, count_rows, gaps, label, listing, select
from bayes_dr.data.formulas import parse_left, split
from bayes_dr.data.outcome import left_column
from bayes_dr.data.stacked import stacked
from bayes_dr.data.table import Table
from bayes_dr.errors import InputError

MOST_SUBGROUPS = 500
_CONDITION = "a condition such as \"age >= 65 and sex == 'f'\", or the name of a yes/no column"


def with_domains(
    sample: Sample, data: Any, outcome: str, by: Any, subset: Any, na_values: Any
) -> Sample:
    """Return a sample that knows which of its rows are asked about. `data` is its table."""
    if by is None and subset is None:
        return sample
    if sample.population and sample.population.margins:
        raise InputError(
            "Known totals describe only the whole population. For `by` or `subset`, give "
            "Population a table of its rows or cells."
        )
    table = Table(data, na_values)
    said = len(table.warnings), len(table.notes)
    analysed = np.isin(np.arange(table.length), sample.rows)
    table = stacked(table.blanking(~analysed), sample)
    refused = dict.fromkeys(
        parse_left(split(outcome, "outcome")[0], table.names).columns, "outcome"
    )
    refused |= {sample.treatment: "treatment"} if sample.treatment else {}
    domains = Domains(np.ones(sample.n, bool))
    if subset is not None:
        domains = Domains(_inside(table, subset, sample.rows, refused), " ".join(subset.split()))
    if by is not None:
        domains = _subgroups(table, by, sample.rows, domains, refused)
    return replace(
        sample,
        domains=domains,
        completed=tuple(replace(each, domains=domains) for each in sample.completed),
        warnings=tuple(dict.fromkeys([*sample.warnings, *table.warnings[said[0] :]])),
        notes=tuple(dict.fromkeys([*sample.notes, *table.notes[said[1] :]])),
    )


def _inside(table: Table, subset: Any, rows: np.ndarray, refused: dict[str, str]) -> np.ndarray:
    if not isinstance(subset, str) or not subset.strip():
        raise InputError(
            f"`subset` must be text: {_CONDITION}. To use a mask, add it to the table as a column."
        )
    atom = parse_left(subset if subset in table.names else f"I({by_row(subset)})", table.names)
    _refuse_roles("subset", atom.columns, refused)
    column = left_column(table, atom)
    if len(unknown := rows[gaps(column)[rows]]):
        raise InputError(
            f"`subset` cannot tell whether {count_rows(unknown)} belong, since "
            f"{listing(atom.columns)} is missing there. Fill that in, or say what they count as: "
            f'"{atom.columns[0]}.notna() and ..." leaves them out.'
        )
    values = column.values[rows]
    if column.levels:
        meanings = [
            TRUTH.get(text.strip().casefold(), column.codes.get(text)) for text in column.levels
        ]
        values = np.array(meanings, dtype=float)[values]
    if not np.isin(values, (0, 1)).all():
        raise InputError(f"`subset` is {subset!r}, which is not true or false. Give {_CONDITION}.")
    if not values.any():
        raise InputError(f"No row has {subset}. Check the condition in `subset`.")
    return np.asarray(values == 1)


def by_row(condition: str) -> str:
    """Rewrite a condition, as pandas' `query` or R would take it, in operators on columns.

    >>> by_row("18 <= age < 65 & not `home town` in ['a', 'b']")
    "(18 <= age) & (age < 65) & ~`home town`.isin(['a', 'b'])"
    """
    quoted: list[str] = []
    words = {"&": " and ", "|": " or ", "!": " not ", "~": " not "}

    def plain(match: re.Match[str]) -> str:
        if match[0][0] == "`":
            quoted.append(match[0])
            return f"_quoted{len(quoted) - 1}_"
        return words.get(match[0][0], match[0])

    text = re.sub(rf"`[^`]*`|{STRING}|&&?|\|\|?|~|!(?!=)", plain, condition).strip()
    try:
        code = ast.unparse(_ByRow().visit(ast.parse(f"({text})", mode="eval")))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"Cannot read `subset`, {condition!r}. Give {_CONDITION}. Test for equality with ==, "
            "and put a name that has spaces in backticks."
        ) from None
    return re.sub(r"_quoted(\d+)_", lambda match: "".join(quoted[int(match[1]) :][:1]), code)


class _ByRow(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        join = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda a, b: ast.BinOp(a, join, b), map(self._truth, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not):
            return ast.UnaryOp(ast.Invert(), self._truth(node.operand))
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        tests = map(self._test, sides, node.ops, sides[1:])
        return reduce(lambda a, b: ast.BinOp(a, ast.BitAnd(), b), tests)

    def _test(self, left: ast.expr, test: ast.cmpop, right: ast.expr) -> ast.expr:
        if not isinstance(test, ast.In | ast.NotIn):
            return ast.Compare(left, [test], [right])
        among = ast.Call(ast.Attribute(left, "isin", ast.Load()), [right], [])
        return among if isinstance(test, ast.In) else ast.UnaryOp(ast.Invert(), among)

    def _truth(self, node: ast.expr) -> Any:
        """A bare column is read as numbers, on which & and ~ do not work."""
        if isinstance(node, ast.Name | ast.Attribute):
            return ast.Compare(node, [ast.NotEq()], [ast.Constant(0)])
        return self.visit(node)


def _subgroups(
    table: Table, by: Any, rows: np.ndarray, domains: Domains, refused: dict[str, str]
) -> Domains:
    given = list(by) if isinstance(by, list | tuple) else [by]
    names = [table.names[table.position(name)] for name in given]
    if not names or len(set(names)) < len(names):
        raise InputError(f"`by` is {by!r}. Name one column or more, each once.")
    _refuse_roles("by", names, refused)
    rows = rows[domains.inside]
    columns = [select(table.column(name, factor=True), rows) for name in names]
    for column in columns:
        if len(missing := rows[gaps(column)]):
            raise InputError(
                f"Column {column.name!r} (by) is missing in {count_rows(missing)}, so their "
                "subgroup is unknown. Give the gaps a level of their own, such as 'unknown', or "
                f'leave those rows out with subset="{column.name}.notna()".'
            )
    found = np.zeros(len(rows), int)
    for column in columns:  # numbered afresh each time, so that the codes cannot overflow
        joint = found * len(column.levels) + column.values
        _, first, found = np.unique(joint, return_index=True, return_inverse=True)
    if len(first) > MOST_SUBGROUPS or (len(first) > 20 and 2 * len(first) > len(rows)):
        raise InputError(
            f"`by` {listing(names)} makes {len(first):,} subgroups of {len(rows):,} rows, which is "
            f"too many: at most {MOST_SUBGROUPS}, of two rows or more on average. Merge levels, "
            "cut a number into bands, or choose some with `subset`."
        )
    codes = np.full(len(domains.inside), -1)
    codes[domains.inside] = found
    levels = zip(*(_levels(table, column, rows, first) for column in columns), strict=True)
    return replace(domains, by=tuple(names), levels=tuple(levels), codes=codes)


def _levels(table: Table, column: Column, rows: np.ndarray, first: np.ndarray) -> list[Any]:
    """Return a column's value in each subgroup: as the user has it if a number, else as text."""
    values = table.series(column.name).iloc[rows[first]].tolist()
    texts = [column.levels[code] for code in column.values[first]]
    if not all(isinstance(value, int | float) for value in values):
        return texts
    return [int(x) if isinstance(x, float) and label(x) != str(x) else x for x in values]


def _refuse_roles(argument: str, names: Any, refused: dict[str, str]) -> None:
    cures = {
        "outcome": "Groups that depend on it are unknown where it is missing. Use other columns.",
        "treatment": "Each group needs all arms. For one arm's rows, use estimand='att' or 'atc'.",
    }
    for name in (name for name in names if name in refused):
        raise InputError(
            f"`{argument}` cannot use the {refused[name]}, {name!r}. {cures[refused[name]]}"
        )

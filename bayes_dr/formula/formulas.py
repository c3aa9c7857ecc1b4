"""Formulas as sets of terms.

Each column's name is swapped for a placeholder before formulaic sees the text. So any name works,
in any position, and nothing that came from the data can reach `eval`.
"""

import ast
import builtins
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.transforms import TRANSFORMS

from bayes_dr.errors import InputError, suggestion
from bayes_dr.formula import expansion, r_spellings
from bayes_dr.formula.bars import STRING, take_bars
from bayes_dr.io import limits
from bayes_dr.io.columns import natural

_PIECE = re.compile(
    rf"`(?P<quoted>[^`]*)`|\bQ\(\s*(?P<q>{STRING})\s*\)|{STRING}"
    r"|(?P<word>[\w.]+)(?P<call>\(|\s*=(?!=))?"
)
_PLACEHOLDER = re.compile(r"\b_column(\d+)_\b")
_POWER = re.compile(r"(?:I\()?_column\d+_ \*\* ([2-9])\)?")
_FUNCTIONS = frozenset(TRANSFORMS) | frozenset(vars(builtins))


@dataclass(frozen=True)
class Atom:
    """One factor of a term: a column, or an expression in columns."""

    text: str  # as shown to the user
    columns: tuple[str, ...]
    code: str | None = None  # None for a bare column
    placeholders: tuple[str, ...] = ()  # what `code` calls each of `columns`
    power: int = 1  # k if this is a column to the power k, else 0
    is_factor: bool = False  # whether this is C(column, ...)
    parts: tuple["Atom", ...] = ()  # of Surv(time, status): those two

    @property
    def spelt(self) -> str:
        """The text, with backticks where a formula needs them."""
        plain = self.code or self.text.replace(".", "_").isidentifier()
        return self.text if plain else f"`{self.text}`"

    @property
    def mentions_text(self) -> bool:
        """Whether the expression holds a string, as when it compares a column with a level."""
        return self.code is not None and re.search(STRING, self.code) is not None


Term = frozenset[Atom]


@dataclass(frozen=True)
class Formula:
    """The right-hand side of a model."""

    text: str
    terms: frozenset[Term]
    intercept: bool = True
    warnings: tuple[str, ...] = ()
    groupings: tuple[str, ...] = ()  # the columns of terms (1 | column), which `text` leaves out
    whole: "Formula | None" = None  # if this stands for a formula that reads later measurements too

    @property
    def atoms(self) -> set[Atom]:
        """The factors of all terms."""
        return {atom for term in self.terms for atom in term}

    @property
    def columns(self) -> set[str]:
        """The columns that the terms use."""
        return {name for atom in self.atoms for name in atom.columns}.union(self.groupings)

    def without(self, column: str | None) -> "Formula":
        """Return the formula without varying intercepts, and the terms that involve a column."""
        if column not in self.columns:
            return replace(self, groupings=())
        terms = frozenset(t for t in self.terms if all(column not in a.columns for a in t))
        return Formula(spelt_out(terms), terms)

    def plus(self, column: str) -> "Formula":
        """Return the formula with a column as a further term."""
        term = frozenset({Atom(column, (column,))})
        return Formula(f"{column} + {self.text}", self.terms | {term})


def split(formula: object, argument: str) -> tuple[str, str]:
    """Return the two sides of a formula; the left is empty if it has none.

    >>> split("`a~b` ~ x + I(~(z > 1))", "outcome")
    ('`a~b`', 'x + I(~(z > 1))')
    """
    if not isinstance(formula, str):
        raise InputError(f"{argument} must be a formula in a string, such as 'y ~ x1 + x2'.")
    depth = 0
    for match in re.finditer(rf"`[^`]*`|{STRING}|[~(){{}}]", formula):
        depth += (match[0] in "({") - (match[0] in ")}")
        if match[0] == "~" and depth == 0:
            return formula[: match.start()].strip(), formula[match.end() :].strip()
    return "", formula.strip()


@lru_cache(maxsize=64)
def parse_left(text: str, names: tuple[str, ...]) -> Atom:
    """Return the one column or expression on the left of a formula."""
    if text in names:
        return Atom(text, (text,))
    if survival := re.fullmatch(r"(?:survival::)?Surv\s*\((.*)\)", text, re.DOTALL):
        parts = tuple(_argument(part, names) for part in _time_and_status(survival[1]))
        columns = tuple(dict.fromkeys(name for part in parts for name in part.columns))
        return Atom(text, columns, text, power=0, parts=parts)
    formula = parse_right(text, names, frozenset(names))
    if (
        len(formula.atoms) != 1
        or formula.groupings
        or any(t.kind is t.Kind.OPERATOR for t in tokenize(re.sub(STRING, _escaped, text)))
    ):
        raise InputError(
            f"The left of the formula, {text!r}, must be one column or one expression. "
            "Put arithmetic inside I(), as in 'I(after - before) ~ x'."
        )
    return formula.atoms.pop()


def _time_and_status(arguments: str) -> list[str]:
    """Return the two arguments of Surv(), which may be named as in R."""
    parts, start, depth = [], 0, 0
    for match in re.finditer(rf"`[^`]*`|{STRING}|[][(),]", f"{arguments},"):
        depth += (match[0] in "([") - (match[0] in ")]")
        if match[0] == "," and depth == 0:
            parts.append(arguments[start : match.start()].strip())
            start = match.end()
    parts.sort(key=lambda part: bool(re.match(r"event\s*=(?!=)", part)))
    parts = [re.sub(r"^(time|event)\s*=(?!=)\s*", "", part) for part in parts]
    if len(parts) == 3 and not any(re.match(r"\w+\s*=(?!=)", part) for part in parts):
        raise InputError(
            "Surv(entry, exit, status) is for delayed entry, or for several rows of one unit, and "
            "no method here allows for that. Count the time from entry, as in "
            f"'Surv({parts[1]} - {parts[0]}, {parts[2]})' with one row for each unit, and put "
            f"{parts[0]} among the covariates."
        )
    if len(parts) != 2 or not all(parts):
        raise InputError(
            f"Cannot read Surv({arguments}). Write Surv(time, status), for times that are censored "
            "on the right, with a status of 0 for censored."
        )
    return parts


def _argument(text: str, names: tuple[str, ...]) -> Atom:
    name = text.strip("`")
    if name in names:
        return Atom(name, (name,))
    return replace(parse_left(f"I({text})", names), text=text)


@lru_cache(maxsize=64)
def parse_right(text: str, names: tuple[str, ...], reserved: frozenset[str]) -> Formula:
    """Expand a right-hand side. A dot stands for each of `names` that is not `reserved`."""
    if not text:
        raise InputError("The formula has nothing after '~'. For no covariates, write 'y ~ 1'.")
    positions = {name: i for i, name in enumerate(names)}
    text, groupings = take_bars(text)
    for name in set(groupings) - positions.keys():
        raise _unknown(name, names)
    reserved = reserved.union(groupings)
    coded = _PIECE.sub(lambda match: _encode(match, positions), text)
    dot = [f"_column{i}_" for name, i in positions.items() if name not in reserved]
    context = {"__formulaic_variables_available__": dot, "__formulaic_variables_used_lhs__": []}
    parser = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.NONE)
    try:
        root = parser.get_ast(coded, context=context)
        expansion.check_size(root, len(dot), text)
        parsed = list(parser.get_terms(coded, context=context).root)
    except InputError:
        raise
    except (FormulaicError, SyntaxError, ValueError, TypeError, StopIteration) as error:
        reason = _decode(str(error).partition("\n")[0], names)
        cure = r_spellings.hint(coded) or (
            "Join terms with +. Put arithmetic and comparisons inside I(), as in I(x**0.5), and a "
            "name that has spaces or symbols in backticks, as in `body mass`."
        )
        raise InputError(f"Cannot read the formula {text!r}: {reason} {cure}") from None
    limits.check_design(text, 0, len(parsed))
    factors = {factor for term in parsed for factor in term.factors}
    if any(f.eval_method.value == "literal" and f.expr != "1" for f in factors):
        raise InputError(f"The formula {text!r} multiplies a term by a number. Put that in I().")
    atoms = {f: _atom(f.expr, f.eval_method.value, names) for f in factors if f.expr != "1"}
    terms = {frozenset(atoms[f] for f in term.factors if f in atoms) for term in parsed}
    proper = frozenset(terms - {frozenset()})
    warnings = expansion.vanishing(
        root,
        context,
        lambda factor: _atom(factor.expr, factor.eval_method.value, names).spelt,
        {f"_column{i}_" for name, i in positions.items() if name in reserved},
    )
    shown = text if expansion.reads_as_written(root) else spelt_out(proper)
    return Formula(shown, proper, frozenset() in terms, tuple(warnings), groupings)


def spelt_out(terms: Iterable[Iterable[Atom]]) -> str:
    """Return a right-hand side that lists these terms one by one."""
    texts = sorted((":".join(sorted(atom.spelt for atom in term)) for term in terms), key=natural)
    return " + ".join(sorted(texts, key=lambda text: text.count(":"))) or "1"


def _unknown(name: str, names: Any) -> InputError:
    near = r_spellings.hint(name) or suggestion(name, names)
    spaced = any(name in other.split() for other in names)
    hint = " Put a name that has spaces in backticks, as in `body mass`." if spaced else ""
    return InputError(f"The formula names {name!r}, but there is no such column. {near}{hint}")


def _encode(match: re.Match[str], positions: dict[str, int]) -> str:
    """Return a piece of a formula with a placeholder for the column that it names, if any."""
    if (word := match["word"]) is None:
        if match["quoted"] is None and match["q"] is None:
            return _escaped(match)
        name = match["quoted"] if match["q"] is None else ast.literal_eval(match["q"])
        if name not in positions:
            raise _unknown(name, positions)
        return f"_column{positions[name]}_"
    if re.fullmatch(r"[\d.]+", word):
        return match[0]
    if word in positions and not match["call"]:
        return f"_column{positions[word]}_"
    if match["call"] == "(":
        r_spellings.refuse_function(word)
    owner = word
    while owner := owner.rpartition(".")[0]:  # a method of a column, as in x.clip(0, 1)
        if owner in positions and owner not in ("np", "contr"):
            return f"_column{positions[owner]}_{match[0][len(owner) :]}"
    if _PLACEHOLDER.search(word):
        raise _unknown(word, positions)
    return match[0]


def _escaped(string: re.Match[str]) -> str:
    """Hide a string's brackets, as in the level '(6, 7]', which formulaic would try to pair."""
    if string.string[: string.start()].endswith(("r", "R")) or "\\" in string[0]:
        return string[0]
    return re.sub(r"[][(){}]", lambda bracket: rf"\x{ord(bracket[0]):x}", string[0])


def _decode(code: str, names: tuple[str, ...]) -> str:
    return _PLACEHOLDER.sub(lambda match: names[int(match[1])], code)


def _atom(code: str, method: str, names: tuple[str, ...]) -> Atom:
    text = _decode(code, names)
    used = {match[0]: names[int(match[1])] for match in _PLACEHOLDER.finditer(code)}
    if code in used:
        return Atom(text, (text,))
    if method == "lookup":
        raise _unknown(text, names)
    nodes = list(ast.walk(ast.parse(code, mode="eval")))
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    for node in nodes:
        if isinstance(node, ast.Name) and node.id not in used and node.id not in _FUNCTIONS:
            if node in called:
                cure = r_spellings.in_numpy(node.id) or (
                    "NumPy's functions are there as np.sqrt(x) and so on. "
                    + suggestion(node.id, TRANSFORMS)
                )
                raise InputError(f"The formula calls {node.id}(), which is unknown. {cure}")
            dotted = re.search(rf"\b{re.escape(node.id)}[\w.]*", text)
            raise _unknown(dotted[0] if dotted else node.id, names)
    if not used:
        raise InputError(f"The term {text!r} uses no column of the table. Check its spelling.")
    power = _POWER.fullmatch(code)
    is_factor = re.fullmatch(r"C\(_column\d+_(,.*)?\)", code) is not None
    columns = tuple(used.values())
    return Atom(text, columns, code, tuple(used), int(power[1]) if power else 0, is_factor)

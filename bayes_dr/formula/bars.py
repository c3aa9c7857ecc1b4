"""Terms such as ``(1 | school)``: found in a formula's text, and checked against the table."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from bayes_dr.core.design import bars
from bayes_dr.errors import InputError
from bayes_dr.io.columns import Column

STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_TOKEN = re.compile(rf"`[^`]*`|{STRING}|(?P<code>[\w.]\s*\(|[{{\[])|[()}}\]|]")
_INTERCEPT = re.compile(r"\(\s*1\s*\|\s*(`[^`]*`|[\w.]+)\s*\)")


def _spans(text: str) -> Iterator[tuple[int, int]]:
    """Yield where each bracket with a bar in it lies. A bar inside a call is Python's."""
    opened: list[tuple[int, bool]] = []
    barred = set()
    for match in _TOKEN.finditer(text):
        if match["code"] or match[0] == "(":
            opened.append((match.start(), bool(match["code"])))
        elif match[0] in ")}]" and opened:
            if (start := opened.pop()[0]) in barred:
                yield (0, len(text)) if opened else (start, match.end())
        elif match[0] == "|" and not any(code for _, code in opened):
            if not opened:
                yield 0, len(text)
            barred.add(opened[-1][0])


def take_bars(text: str) -> tuple[str, tuple[str, ...]]:
    """Return a right-hand side without its varying intercepts, and their columns.

    >>> take_bars("x + (1 | school) + I(a | b)")
    ('x + I(a | b)', ('school',))
    """
    names = set()
    while span := next(_spans(text), None):
        before, term, after = text[: span[0]].strip(), text[slice(*span)], text[span[1] :].strip()
        match = _INTERCEPT.fullmatch(term)
        if not match or before[-1:] not in "+" or after[:1] not in "+-":
            raise InputError(
                f"Cannot fit {text if match else term!r}. A bar gives varying intercepts only, "
                "as a term of its own with one column: 'x + (1 | school)'. There are no varying "
                "slopes. For nested or combined groups, make a column that names each one, and "
                "write (1 | school) + (1 | classroom). For 'or', write I((a > 0) | (b > 0))."
            )
        names.add(match[1].strip("`"))
        rest = f"{before[:-1].strip() or '1'} {after}".strip()
        text = after[1:].strip() if not before and after[:1] == "+" else rest
    return text, tuple(sorted(names))


def check_grouping(column: Column) -> None:
    """Refuse a column whose groups cannot show how much groups differ."""
    sizes, term = np.bincount(column.values), bars([column.name])
    if len(sizes) < 2:
        raise InputError(f"Column {column.name!r} has only one level. Remove {term}.")
    if sizes.max() < 2:
        raise InputError(
            f"Column {column.name!r} is different in every row, so {term} cannot be told from "
            "the noise. Remove it, or group by a column that rows share."
        )


def grouping_notes(
    groupings: Mapping[str, tuple[str, ...]], defaults: list[str], cluster: str | None
) -> list[str]:
    """Return what the models, by role, make of their groups. `defaults` were given no formula."""
    notes = []
    source = {"propensity": "outcome", "response": "propensity"}
    for role in defaults:
        if names := groupings.get(source[role]) or groupings["outcome"]:
            model = "propensity model" if role == "propensity" else "model for being observed"
            notes.append(
                f"The default {model} leaves out {bars(names)}, since a small group's own rows "
                f"would decide its probabilities. To include it, write it in `{role}`."
            )
    if cluster is None and (every := sorted(set().union(*groupings.values()))):
        notes.append(
            f"The interval takes the rows as sampled one by one, not by {' or '.join(every)}. If "
            "whole groups were sampled, and the question is about other groups too, it is too "
            f"narrow: add cluster={every[0] if len(every) == 1 else '...'!r}."
        )
    return notes

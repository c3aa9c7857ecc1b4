"""Values that stand for a missing answer: those that were declared, and those that look so."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.core.findings import Finding, warning
from bayes_dr.io.columns import (
    MISSING_CODES,
    MISSING_WORDS,
    Column,
    all_single,
    label,
    level_numbers,
    listing,
)

_NEAR = 0.05  # of a column's range
_NO_ANSWER = re.compile(
    r"\b(refus(ed|al)|do(n|es ?n| n)[o'’`´]?t know|dk|no (answer|response)|non-?response"
    r"|not (answered|ascertained|stated|reported|asked|known)|(prefer|rather) not"
    r"|declined? to (answer|say|state)|can(no|['’])?t choose)\b"
)
# As plain text these are often levels that someone chose to keep.
_NO_ANSWER_LABEL = re.compile(
    r"[\W\d]*(missing\b.*|unknown|declined|skipped|(not |in)applicable|not in universe|niu|iap)"
    r"[\W\d]*"
)


def split(na_values: Any) -> tuple[list[Any], dict[str, list[Any]]]:
    """Return the codes that are declared for every column, and those for single columns.

    >>> split([-99, {"y": 77}, {"y": [88]}])
    ([-99], {'y': [77, 88]})
    """
    everywhere: list[Any] = []
    by_column: dict[str, list[Any]] = {}
    for entry in _as_list(na_values):
        if isinstance(entry, Mapping):
            for name, listed in entry.items():
                by_column.setdefault(str(name), []).extend(_as_list(listed))
        else:
            everywhere.append(entry)
    return everywhere, by_column


def _as_list(values: Any) -> list[Any]:
    if pd.api.types.is_list_like(values) and not isinstance(values, Mapping):
        return list(values)
    return [] if values is None else [values]


def declared(series: pd.Series, values: list[Any], labelled: Mapping[str, float]) -> np.ndarray:
    """Return which cells hold one of `values`: as a number, as text, or behind a label."""
    texts, numbers = [*map(label, values)], _numbers(values)
    if series.dtype.kind in "iuf":
        numbers += [labelled[text] for text in texts if text in labelled]
        return _among(series.to_numpy(float, na_value=np.nan), numbers)
    positions, shown, spelt, behind = _levels(series, labelled)
    wanted = shown.isin(texts).to_numpy() | _among(spelt, numbers) | _among(behind, numbers)
    return np.append(wanted, False)[positions]


def _numbers(values: list[Any]) -> list[float]:
    texts = pd.Series([*map(label, values)], dtype=object)
    return pd.to_numeric(texts, errors="coerce").dropna().tolist()


def _levels(
    series: pd.Series, labelled: Mapping[str, float]
) -> tuple[np.ndarray, pd.Series, np.ndarray, np.ndarray]:
    """Return each cell's level, and each level's text, the number that it spells, and its code."""
    try:
        positions, distinct = pd.factorize(series)
    except (TypeError, NotImplementedError):  # lists and the like hold no code
        positions, distinct = np.full(len(series), -1), []
    texts = [*map(label, pd.Series(distinct, dtype=object))]
    shown = pd.Series([text.strip() for text in texts], dtype=object)
    behind = np.array([labelled.get(text, np.nan) for text in texts])
    return positions, shown, pd.to_numeric(shown, errors="coerce").to_numpy(float), behind


def ordinary_hits(
    name: str, series: pd.Series, hit: np.ndarray, shared: list[Any], labelled: Mapping[str, float]
) -> list[Finding]:
    """Warn if codes that are `shared` by every column lie among this column's ordinary values.

    `hit`, (n,) bool, marks all the cells that were declared missing.
    """
    if series.dtype.kind in "iuf":
        values = series.to_numpy(float, na_value=np.nan)
    else:
        positions, _, spelt, behind = _levels(series, labelled)
        values = np.append(np.where(np.isnan(behind), spelt, behind), np.nan)[positions]
    rest = values[~hit & np.isfinite(values)]
    if not len(rest):
        return []
    low, high = rest.min(), rest.max()
    near = _NEAR * (high - low)  # the oldest person's age is ordinary too
    ordinary = [
        code
        for code in _numbers(shared)
        if low - near < code < high + near
        and not (code < 0 <= low or code in unanswered(labelled))
        and (code % 1 or (rest % 1 == 0).any())  # a measurement is seldom whole by accident
        and _among(values, [code]).any()
    ]
    if not ordinary:
        return []
    text = (
        f"Column {name!r} lost {_rows(_among(values, ordinary).sum())} to the missing code "
        f"{', '.join(map(label, ordinary))}, which was declared for every column and lies among "
        f"this one's ordinary values ({low:.4g} to {high:.4g}). Declare codes by column instead, "
        f"as in na_values={{'COLUMN': [{label(ordinary[0])}]}}."
    )
    return [warning("missing-code-ordinary", text, column=name)]


def _among(values: np.ndarray, numbers: list[float]) -> np.ndarray:
    """Match numbers, also as they become when a column is stored in single precision."""
    absent = [number for number in numbers if number not in values]
    with np.errstate(over="ignore"):
        rounded = np.array(absent if absent and all_single(values) else [], np.float32)
    return np.isin(values, [*numbers, *rounded[np.isfinite(rounded)].tolist()])


def _far(values: np.ndarray) -> list[float]:
    """Return the codes such as -99 that lie apart from all other values.

    >>> _far(np.array([1.0, 2, 3, -99, -99])), _far(np.array([96.0, 97, 98, 99, 99]))
    ([-99.0], [])
    """
    rest = values
    suspects: list[float] = []
    while len(rest) and (ends := {float(rest.min()), float(rest.max())} & MISSING_CODES):
        suspects += ends
        rest = rest[~np.isin(rest, list(ends))]
    if not suspects or len(rest) < 2:
        return []
    low, high, sd = rest.min(), rest.max(), rest.std()
    beyond = {code: max(low - code, code - high) for code in sorted(suspects)}
    far = [code for code, gap in beyond.items() if gap > 2 * sd or code < 0 <= low]
    if not ((low, high) == (0, 1) or low == 1 < high <= 5) or (rest % 1).any():
        far = [code for code in far if not 0 < code < 10]  # a 9 is a code only beside a short scale
    if np.isin(values, far).sum() > 1:
        return far
    return [c for c in far if c <= -99 < 0 <= low or (abs(c) >= 99 and beyond[c] > 20 * sd)]


def means_no_answer(text: str, *, labelled: bool = True) -> bool:
    """Return whether a value label, or else a level in plain text, says that there is no answer."""
    text = text.strip().casefold()
    certain = text in MISSING_WORDS or _NO_ANSWER.search(text)
    return bool(certain or (labelled and _NO_ANSWER_LABEL.fullmatch(text)))


def unanswered(labelled: Mapping[str, float]) -> list[float]:
    """Return the codes whose labels say that there is no answer."""
    return [code for text, code in labelled.items() if means_no_answer(text)]


def suspect_levels(column: Column) -> list[str]:
    """Return the values of a column, as text, that probably mean missing."""
    if not column.levels:
        return [] if column.dated else [*map(label, _far(column.values[~np.isnan(column.values)]))]
    numbers = level_numbers(column)
    if column.codes:
        numbers = np.array([column.codes.get(level, np.nan) for level in column.levels])
    values = np.append(numbers, np.nan)[column.values]
    # A label says what its code means, and 99 = "Other" is a level like any.
    far = [code for code in _far(values[~np.isnan(values)]) if code < 0 or not column.codes]
    if np.isnan(numbers).any():  # among words
        far += [code for code in numbers if code in MISSING_CODES and not -9 < code < 99]
    return [
        level
        for level, number in zip(column.levels, numbers, strict=True)
        if number in far or means_no_answer(level, labelled=bool(column.codes))
    ]


def suspect_codes(column: Column) -> list[str]:
    """Return a warning if a column has values that probably mean missing."""
    if not (suspects := suspect_levels(column)):
        return []
    name = column.name
    if column.levels:
        count = np.isin(column.values, [column.levels.index(text) for text in suspects]).sum()
        shown = [f"{label(column.codes[t])} = {t}" if t in column.codes else t for t in suspects]
        return [
            f"Column {name!r} has {listing(shown)} in {_rows(count)}, which was kept as data. If "
            f"it means missing, declare it {_cure(name, repr(suspects))}"
        ]
    coded = np.isin(column.values, [*map(float, suspects)])
    rest, codes = column.values[~coded], ", ".join(suspects)
    return [
        f"Column {name!r} holds {codes} in {_rows(coded.sum())}, far from its other values "
        f"({np.nanmin(rest):.4g} to {np.nanmax(rest):.4g}), and they were kept as data. If they "
        f"mean missing, declare them {_cure(name, f'[{codes}]')}"
    ]


def _cure(name: str, values: str) -> str:
    return f"with na_values={{{name!r}: {values}}}, or for every column with na_values={values}."


def _rows(count: Any) -> str:
    return f"{count:,} row{'' if count == 1 else 's'}"

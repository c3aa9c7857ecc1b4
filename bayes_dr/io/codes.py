"""Values that stand for a missing answer: those that were declared, and those that look so."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.io.columns import (
    MISSING_CODES,
    MISSING_WORDS,
    Column,
    all_single,
    label,
    level_numbers,
    listing,
)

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


def declared(series: pd.Series, values: Any, labelled: Mapping[str, float]) -> np.ndarray:
    """Return which cells hold one of `values`: as a number, as text, or behind a label."""
    texts = [label(value) for value in (values if pd.api.types.is_list_like(values) else [values])]
    numbers = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").dropna().tolist()
    if series.dtype.kind in "iuf":
        numbers += [labelled[text] for text in texts if text in labelled]
        return _among(series.to_numpy(float, na_value=np.nan), numbers)
    codes, found = pd.factorize(series)
    shown = pd.Series([label(value).strip() for value in found], dtype=object)
    spelt = pd.to_numeric(shown, errors="coerce").to_numpy(float)
    behind = np.array([labelled.get(label(value), np.nan) for value in found])
    wanted = shown.isin(texts).to_numpy() | _among(spelt, numbers) | _among(behind, numbers)
    return np.append(wanted, False)[codes]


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
    return (
        f"for every column with na_values={values} (--na-values on the command line), or in "
        f"Python for this one with na_values={{{name!r}: {values}}}."
    )


def _rows(count: Any) -> str:
    return f"{count:,} row{'' if count == 1 else 's'}"

"""Columns of a user's table as plain arrays, whatever their dtype."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.core.sample import Covariate
from bayes_dr.errors import InputError

TRUTH = {"no": 0, "false": 0, "yes": 1, "true": 1}
MISSING_WORDS = frozenset({"na", "n/a", "nan", ".", "#n/a", "null", "<na>"})
MISSING_CODES = frozenset(
    sign * (10**digits - last) for sign in (1, -1) for digits in range(2, 10) for last in (1, 2, 3)
) | {-9, -88, -888, -8888, 888, 8888}
_DRESSED_NUMBER = re.compile(r"[-(]?[$€£¥]? ?-?[0-9][0-9., ]*[-%$€£¥)]?")


def label(value: object) -> str:
    """Return a value as text, the same whether it was stored as an integer or a float.

    >>> label(2.0), label(np.float64(2.5)), label("a")
    ('2', '2.5', 'a')
    """
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


@lru_cache(maxsize=1024)
def natural(text: str) -> tuple[Any, ...]:
    """Return a sort key that orders numbers within text by their size.

    >>> sorted(["11+ daily", "6-10 daily", "-1", "-2"], key=natural)
    ['-2', '-1', '6-10 daily', '11+ daily']
    """
    parts = re.split(r"((?:^-)?[0-9]+(?:\.[0-9]+)?)", text.casefold())
    return tuple(float(part) if i % 2 else part for i, part in enumerate(parts)), text


def listing(names: Iterable[object], most: int = 8) -> str:
    """Return quoted names, separated by commas and cut short if they are many."""
    quoted = [repr(str(name)[:80]) for name in names]
    more = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def count_rows(positions: np.ndarray) -> str:
    """Return how many rows these are and where they start, counting from 1.

    >>> count_rows(np.array([4, 9]))
    '2 rows (the first is row 5)'
    """
    if len(positions) == 1:
        return f"1 row (row {positions[0] + 1})"
    return f"{len(positions):,} rows (the first is row {positions[0] + 1})"


def gaps(column: Covariate) -> np.ndarray:
    """Return which rows of a column are missing."""
    return column.values < 0 if column.levels else np.isnan(column.values)


def as_factor(name: str, values: Any) -> Covariate:
    """Code values by level, with -1 where missing.

    Levels that occur are put in natural order; only an ordered categorical keeps its own.
    """
    codes, found = pd.factorize(values)
    labels = [label(value) for value in found]
    present = {text for text in labels if text.strip()}
    if getattr(values.dtype, "ordered", False):
        levels = [text for text in map(label, values.dtype.categories) if text in present]
    else:
        levels = sorted(present, key=natural)
    if not levels:
        return Covariate(name, np.full(len(codes), np.nan))
    position = {text: i for i, text in enumerate(levels)}
    recoded = np.array([*(position.get(text, -1) for text in labels), -1])
    return Covariate(name, recoded[codes], tuple(levels))


def as_series(column: Covariate) -> pd.Series:
    """Return a column as an expression in a formula sees it."""
    if column.levels:
        return pd.Series(pd.Categorical.from_codes(column.values, column.levels, ordered=True))
    return pd.Series(column.values, copy=True)


def select(column: Covariate, rows: np.ndarray) -> Covariate:
    """Return some rows of a column, without the levels that they lack."""
    if column.levels:
        return as_factor(column.name, as_series(column)[rows])
    return Covariate(column.name, column.values[rows])


def level_numbers(column: Covariate) -> np.ndarray:
    """Return the number that each level spells, or NaN."""
    return pd.to_numeric(pd.Series(column.levels), errors="coerce").to_numpy(float, na_value=np.nan)


def refuse_stray_words(column: Covariate, *, always: bool = False) -> None:
    """Raise if a text column holds words among what are mostly numbers, or `always` on a word."""
    words = np.isnan(level_numbers(column))
    stray = np.flatnonzero(np.append(words, False)[column.values])
    dressed = all(map(_DRESSED_NUMBER.fullmatch, column.levels))  # such as 12% or $1,200
    if len(stray) and (always or dressed or 2 * len(stray) <= (column.values >= 0).sum()):
        word = column.levels[column.values[stray[0]]][:80]
        cure = "" if always else " If the column is a factor, put it inside C() in the formula."
        raise InputError(
            f"Column {column.name!r} should hold numbers, but has text in {count_rows(stray)}: "
            f"{word!r}. Correct it, or list it in na_values if it means missing.{cure}"
        )


def suspect_codes(name: str, values: np.ndarray) -> list[str]:
    """Return a warning if values such as -99 recur far from all the others."""
    rest = values
    suspects: list[float] = []
    while len(rest) and (ends := {rest.min(), rest.max()} & MISSING_CODES):
        suspects += ends
        rest = rest[~np.isin(rest, list(ends))]
    if not suspects or len(rest) < 2:
        return []
    low, high, margin = rest.min(), rest.max(), 2 * rest.std()
    far = [c for c in sorted(suspects) if c < low - margin or c > high + margin or c < 0 <= low]
    count = np.isin(values, far).sum()
    if count < 2:
        return []
    codes = ", ".join(map(label, far))
    return [
        f"Column {name!r} holds {codes} in {count:,} rows, far from its other values ({low:.4g} "
        f"to {high:.4g}), and they were used as numbers. If they mean missing, declare them with "
        f"na_values=[{codes}] (--na-values on the command line)."
    ]

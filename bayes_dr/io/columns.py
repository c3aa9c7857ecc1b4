"""Columns of a user's table as plain arrays, whatever their dtype."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.core.sample import Covariate
from bayes_dr.errors import InputError
from bayes_dr.io.dates import from_days

TRUTH = {"no": 0, "false": 0, "yes": 1, "true": 1}
MISSING_WORDS = frozenset({"na", "n/a", "nan", ".", "#n/a", "null", "<na>"})
MISSING_CODES = frozenset(
    sign * (10**digits - last) for sign in (1, -1) for digits in range(1, 10) for last in (1, 2, 3)
) | {sign * code for sign in (1, -1) for code in (77, 777, 7777, 88, 888, 8888)}
SAS_ZERO = 16.0**-65  # what pandas.read_sas gives for each zero in a transport file
_DRESSED_NUMBER = re.compile(r"[-(]?[$€£¥]? ?-?[0-9][0-9., ]*[-%$€£¥)]?")


@dataclass(frozen=True, eq=False)
class Column(Covariate):
    """A column with what an expression needs to know of its type."""

    dtype: Any = None  # pandas's, for categories, and for dates, whose values are then in days
    codes: Mapping[str, float] = field(default_factory=dict)  # behind a file's value labels

    @property
    def dated(self) -> bool:
        """Whether it holds dates or durations."""
        return self.dtype is not None and self.dtype.kind in "mM"


def label(value: object) -> str:
    """Return a value as text, the same whether it was stored as an integer or a float.

    >>> label(2.0), label(np.float64(2.5)), label("a")
    ('2', '2.5', 'a')
    """
    if isinstance(value, float | np.floating) and (
        float(value).is_integer() or float(value) == SAS_ZERO
    ):
        return str(int(value))
    return str(value).removesuffix(" 00:00:00") if isinstance(value, pd.Timestamp) else str(value)


def all_single(values: np.ndarray) -> bool:
    """Return whether numbers could all have been stored in single precision, as Stata's are."""
    with np.errstate(over="ignore"):
        return np.array_equal(values.astype(np.float32), values, equal_nan=True)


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


def as_factor(name: str, values: Any) -> Column:
    """Code values by level, with -1 where missing.

    Levels that occur are put in natural order; only an ordered categorical keeps its own.
    """
    codes, distinct = pd.factorize(values)
    labels = [label(value) for value in distinct]
    present = {text for text in labels if text.strip()}
    if getattr(values.dtype, "ordered", False):
        levels = [text for text in map(label, values.dtype.categories) if text in present]
    else:
        levels = sorted(present, key=natural)
    if not levels:
        return Column(name, np.full(len(codes), np.nan))
    position = {text: i for i, text in enumerate(levels)}
    recoded = np.array([*(position.get(text, -1) for text in labels), -1])
    dtype = values.dtype if isinstance(values.dtype, pd.CategoricalDtype) else None
    return Column(name, recoded[codes], tuple(levels), dtype=dtype)


def as_series(column: Column) -> pd.Series:
    """Return a column as an expression in a formula sees it."""
    if column.dated:
        return from_days(column.values, column.dtype).rename(column.name)
    if not column.levels:
        return pd.Series(column.values, name=column.name, copy=True)
    if column.dtype is None:
        texts = np.array([*column.levels, np.nan], dtype=object)
        return pd.Series(texts[column.values], name=column.name, dtype=object)
    position = {label(value): i for i, value in enumerate(column.dtype.categories)}
    # A level that marks gaps is no category. Any will do there, as those rows get their own term.
    codes = np.array([*(position.get(level, 0) for level in column.levels), -1])[column.values]
    return pd.Series(pd.Categorical.from_codes(codes, dtype=column.dtype), name=column.name)


def select(column: Column, rows: np.ndarray) -> Column:
    """Return some rows of a column, without the levels that they lack."""
    values = column.values[rows]
    if not column.levels:
        return replace(column, values=values)
    present = np.unique(values[values >= 0])
    values = np.where(values < 0, -1, np.searchsorted(present, values))
    return replace(column, values=values, levels=tuple(column.levels[i] for i in present))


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

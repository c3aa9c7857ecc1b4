"""A user's table, whatever its dtypes, and what its file said about it."""

from collections import Counter
from collections.abc import Mapping
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from bayes_dr.core.sample import Covariate
from bayes_dr.data.columns import (
    MISSING_WORDS,
    TRUTH,
    as_factor,
    count_rows,
    label,
    level_numbers,
    listing,
    refuse_stray_words,
)
from bayes_dr.errors import InputError, suggestion

_NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


class Arrays(dict[str, np.ndarray]):
    """Numeric columns of one length that the package drew itself.

    A study reads these as they are, since a DataFrame costs more to make than a model does to fit.
    """

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return len(next(iter(self.values()))), len(self)


def remarks(frame: pd.DataFrame) -> dict[str, Any]:
    """Return the record, which travels with a frame, of what was found in reading its file.

    It holds "notes" and "warnings" on the file, "doubts" by column, and for each labelled column
    the "codes" behind its labels.
    """
    empty: dict[str, Any] = {"notes": [], "warnings": [], "doubts": {}, "codes": {}}
    return frame.attrs.setdefault("bayes_dr", empty)


def _declared_missing(
    series: pd.Series, name: str, na_values: Any, labelled: Mapping[str, float]
) -> np.ndarray:
    """Return which cells hold a value that `na_values` lists, as a number or as text."""
    values = na_values.get(name, ()) if isinstance(na_values, Mapping) else na_values
    texts = [label(value) for value in (values if pd.api.types.is_list_like(values) else [values])]
    numbers = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").dropna().tolist()
    if series.dtype.kind in "iuf":
        return series.isin(numbers).to_numpy(bool)
    codes, found = pd.factorize(series)
    wanted = {*texts, *map(label, numbers), *(t for t, code in labelled.items() if code in numbers)}
    return np.array([*(label(value).strip() in wanted for value in found), False])[codes]


class Table:
    """A user's table, read one column at a time, with a record of what was found in it."""

    def __init__(self, data: pd.DataFrame | Arrays, na_values: Any = None) -> None:
        self.data, self.length = data, data.shape[0]
        self.names = tuple(map(str, data))
        self._read = {} if isinstance(data, Arrays) else data.attrs.get("bayes_dr", {})
        self.warnings: list[str] = [*self._read.get("warnings", ())]
        self.notes: list[str] = [*self._read.get("notes", ())]
        self._na_values = na_values
        for name in na_values if isinstance(na_values, Mapping) else ():
            self.position(name)

    def snapshot(self) -> pd.DataFrame | None:
        """Return the user's frame, safe from their later changes; None for drawn arrays."""
        if isinstance(self.data, Arrays):
            return None
        return self.data.copy(deep=pd.__version__.startswith("2."))  # pandas 3 copies on write

    def position(self, name: object) -> int:
        """Return where a column is, if exactly one has this name."""
        if not isinstance(name, str | int):
            raise InputError(
                f"Expected the name of a column, not a {type(name).__name__}. Add the values to "
                "the table as a column, and give its name."
            )
        count = self.names.count(str(name))
        if count == 0:
            raise InputError(f"There is no column {name!r}. {suggestion(name, self.names)}")
        if count > 1:
            raise InputError(f"{count} columns are named {name!r}. Rename all but one.")
        return self.names.index(str(name))

    def series(self, name: str) -> pd.Series:
        """Return a column, with the declared codes missing."""
        data, position = self.data, self.position(name)
        series = pd.Series(data[name]) if isinstance(data, Arrays) else data[data.columns[position]]
        if self._na_values is not None:
            codes = self._read.get("codes", {}).get(name, {})
            declared = _declared_missing(series, name, self._na_values, codes)
            if declared.any():
                self.notes.append(
                    f"{declared.sum():,} values of {name!r} are missing because of na_values."
                )
                return _without(series, declared)
        if doubt := self._read.get("doubts", {}).get(name):
            self.warnings.append(doubt)
        return series

    def column(self, name: str, *, factor: bool = False, words: bool = False) -> Covariate:
        """Return a column as numbers or as a factor.

        `factor` makes it a factor whatever it holds. `words` lets it mix words with numbers.
        """
        if isinstance(self.data, Arrays) and self._na_values is None:
            return _numeric(name, self.data[name].astype(float), factor)
        series = self.series(name)
        kind = series.dtype.kind
        if kind in "mMc":
            raise InputError(
                f"Column {name!r} holds {series.dtype} values, which a model cannot use. Convert "
                "it to numbers (such as days since a fixed date), or leave it out."
            )
        categorical = isinstance(series.dtype, pd.CategoricalDtype)
        if kind in "biuf" or (series.dtype == object and _holds_numbers(series)):
            plain = series.mask(series.isna(), np.nan) if series.dtype == object else series
            return _numeric(name, plain.to_numpy(float, na_value=np.nan, copy=True), factor)
        try:
            column = as_factor(name, series)
        except (TypeError, NotImplementedError):
            raise InputError(
                f"Column {name!r} holds lists or other compound values. Give each its own column."
            ) from None
        if column.levels and not (factor or words or categorical):
            refuse_stray_words(column)
        if unclear := [text for text in column.levels if text.casefold() in MISSING_WORDS]:
            self.warnings.append(
                f"Column {name!r} has the text {listing(unclear)}, which was kept as a level. "
                "If it means missing, list it in na_values."
            )
        column = _one_spelling(column)
        if alike := _alike(column.levels):
            self.warnings.append(
                f"Column {name!r} has the levels {listing(alike)}, which were kept apart. "
                "If they mean the same, spell them one way."
            )
        return column

    def numbers(self, name: str) -> Covariate:
        """Return a column that must hold numbers, even if they are stored as text."""
        column = self.column(name, words=True)
        return _spelt_numbers(column) if column.levels else column

    def codes(self, column: Covariate) -> list[float] | None:
        """Return the number behind each level, if the levels are a file's value labels."""
        codes = self._read.get("codes", {}).get(column.name, {})
        if column.levels and all(level in codes for level in column.levels):
            return [codes[level] for level in column.levels]
        return None


def _numeric(name: str, values: np.ndarray, factor: bool) -> Covariate:
    if np.count_nonzero(infinite := np.isinf(values)):
        raise InputError(
            f"Column {name!r} is infinite in {count_rows(np.flatnonzero(infinite))}. Correct those "
            "values, or list inf in na_values if it means missing."
        )
    return as_factor(name, values) if factor else Covariate(name, values)


def _without(series: pd.Series, declared: np.ndarray) -> pd.Series:
    """Blank some cells. A column that was text only because of those becomes numbers."""
    rest = series.mask(declared)
    if series.dtype.kind in "biufmM" or isinstance(series.dtype, pd.CategoricalDtype):
        return rest
    numbers = pd.to_numeric(series.astype(object), errors="coerce")
    words = (numbers.isna() & series.notna()).to_numpy()
    return numbers.mask(declared) if words.any() and declared[words].all() else rest


def _holds_numbers(series: pd.Series) -> bool:
    return pd.api.types.infer_dtype(series.dropna()) in _NUMERIC


def _alike(levels: tuple[str, ...]) -> list[str]:
    """Return levels that differ only in letter case, spaces or a final full stop."""
    keys = ["".join(normalize("NFKC", text).casefold().split()).rstrip(".") for text in levels]
    counts = Counter(keys)
    return [text for text, key in zip(levels, keys, strict=True) if counts[key] > 1]


def _one_spelling(column: Covariate) -> Covariate:
    """Merge the spellings of a yes/no column, such as "Yes" and "yes"."""
    words = [text.strip().casefold() for text in column.levels]
    if len(set(words)) == len(words) or not set(words) <= TRUTH.keys():
        return column
    merged = np.array([*(column.levels[words.index(word)] for word in words), None])
    return as_factor(column.name, merged[column.values])


def _spelt_numbers(column: Covariate) -> Covariate:
    refuse_stray_words(column, always=True)
    return Covariate(column.name, np.append(level_numbers(column), np.nan)[column.values])

"""A user's table, whatever its dtypes, and what its file said about it."""

from collections import Counter
from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from bayes_dr.core.findings import Findings
from bayes_dr.errors import InputError, suggestion
from bayes_dr.io import dates
from bayes_dr.io.codes import declared, means_no_answer
from bayes_dr.io.columns import (
    TRUTH,
    Column,
    as_factor,
    count_rows,
    level_numbers,
    listing,
    refuse_stray_words,
)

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


class Table:
    """A user's table, read one column at a time, with a record of what was found in it."""

    def __init__(self, data: pd.DataFrame | Arrays, na_values: Any = None) -> None:
        self.data, self.length = data, data.shape[0]
        self.names = tuple(map(str, data))
        self._read = {} if isinstance(data, Arrays) else data.attrs.get("bayes_dr", {})
        self.findings = Findings()
        self.findings.warn("file-ambiguous", *self._read.get("warnings", ()))
        self.findings.note("file-read", *self._read.get("notes", ()))
        self.outside: np.ndarray | None = None  # which rows are read as blank
        self._na_values = na_values
        for name in na_values if isinstance(na_values, Mapping) else ():
            self.position(name)

    def blanking(self, rows: np.ndarray) -> "Table":
        """Return a view that does not read the rows of a mask, and shares this one's record."""
        view = copy(self)
        view.outside = rows
        return view

    def snapshot(self) -> pd.DataFrame | None:
        """Return the user's frame, safe from their later changes; None for drawn arrays."""
        if isinstance(self.data, Arrays):
            return None
        return self.data.copy(deep=pd.__version__.startswith("2."))  # pandas 3 copies on write

    @property
    def which_sheet(self) -> str:
        """What to add to an error about a column, if the table is one of a workbook's sheets."""
        notes = [note for note in self._read.get("notes", ()) if note.startswith("Read the sheet ")]
        return "".join(f" {note} For another, give bayes_dr.read a `sheet`." for note in notes)

    def position(self, name: object) -> int:
        """Return where a column is, if exactly one has this name."""
        if not isinstance(name, str | int):
            raise InputError(
                f"Expected the name of a column, not a {type(name).__name__}. Add the values to "
                "the table as a column, and give its name."
            )
        count = self.names.count(str(name))
        if count == 0:
            near = suggestion(name, self.names)
            raise InputError(f"There is no column {name!r}. {near}{self.which_sheet}")
        if count > 1:
            raise InputError(f"{count} columns are named {name!r}. Rename all but one.")
        return self.names.index(str(name))

    def series(self, name: str) -> pd.Series:
        """Return a column, with the declared codes missing."""
        data, position = self.data, self.position(name)
        series = pd.Series(data[name]) if isinstance(data, Arrays) else data[data.columns[position]]
        listed = self._na_values
        listed = listed.get(name) if isinstance(listed, Mapping) else listed
        blank, doubt = self.outside, self._read.get("doubts", {}).get(name)
        if listed is not None:
            labels = {text: code for code, text in self._read.get("labels", {}).get(name, ())}
            hit = declared(series, listed, {**labels, **self._codes(name)})
            if count := np.count_nonzero(hit if blank is None else hit & ~blank):
                self.findings.note(
                    "declared-missing",
                    f"{count:,} values of {name!r} are missing because of na_values.",
                )
                blank = hit if blank is None else hit | blank
                unanswered = [code for text, code in labels.items() if means_no_answer(text)]
                doubt = doubt if series[~blank].isin(unanswered).any() else None
        if doubt:
            self.findings.warn("suspect-code", doubt)
        return series if blank is None else _without(series, blank)

    def column(self, name: str, *, factor: bool = False, words: bool = False) -> Column:
        """Return a column as numbers, as dates or as a factor.

        `factor` makes it a factor whatever it holds. `words` lets it mix words with numbers.
        """
        if isinstance(self.data, Arrays) and self._na_values is None and self.outside is None:
            return _numeric(name, self.data[name].astype(float), factor)
        series = self.series(name)
        kind = series.dtype.kind
        if kind == "c":
            raise InputError(f"Column {name!r} holds complex numbers. Give real ones.")
        if kind in "biuf" or (series.dtype == object and _holds_numbers(series)):
            plain = series.mask(series.isna(), np.nan) if series.dtype == object else series
            return _numeric(name, plain.to_numpy(float, na_value=np.nan, copy=True), factor)
        codes = self._codes(name)
        if not (factor or codes) and (moments := dates.as_dates(series)) is not None:
            return Column(name, dates.to_days(moments), dtype=moments.dtype)
        try:
            column = as_factor(name, series)
        except (TypeError, NotImplementedError):
            raise InputError(
                f"Column {name!r} holds lists or other compound values. Give each its own column."
            ) from None
        if column.levels and set(column.levels) <= codes.keys():
            column = replace(column, codes=codes)
        if column.levels and not (factor or words or column.dtype):
            refuse_stray_words(column)
        if not (factor or words) and dates.look_like_dates(column.levels):
            self.findings.warn(
                "dates-as-factor",
                f"Column {name!r} seems to hold dates ({listing(column.levels, 2)}), and was used "
                "as a factor. Write them as 2020-01-31 to use them as dates, or put it inside C().",
            )
        column = _one_spelling(column)
        if alike := _alike(column.levels):
            self.findings.warn(
                "similar-levels",
                f"Column {name!r} has the levels {listing(alike)}, which were kept apart. "
                "If they mean the same, spell them one way.",
            )
        return column

    def numbers(self, name: str) -> Column:
        """Return a column that must hold numbers, even if they are stored as text."""
        column = self.column(name, words=True)
        if column.dated:
            raise InputError(f"Column {name!r} should hold numbers, but holds dates or durations.")
        return _spelt_numbers(column) if column.levels else column

    def _codes(self, name: str) -> Mapping[str, float]:
        return self._read.get("codes", {}).get(name, {})


def _numeric(name: str, values: np.ndarray, factor: bool) -> Column:
    if np.count_nonzero(infinite := np.isinf(values)):
        raise InputError(
            f"Column {name!r} is infinite in {count_rows(np.flatnonzero(infinite))}. Correct those "
            "values, or list inf in na_values if it means missing."
        )
    return as_factor(name, values) if factor else Column(name, values)


def _without(series: pd.Series, blank: np.ndarray) -> pd.Series:
    """Blank some cells. A column that was text only because of those becomes numbers."""
    rest = (series.astype("boolean") if series.dtype == bool else series).mask(blank)
    if series.dtype.kind in "biufmM" or isinstance(series.dtype, pd.CategoricalDtype):
        return rest
    numbers = pd.to_numeric(series.astype(object), errors="coerce")
    words = (numbers.isna() & series.notna()).to_numpy()
    return numbers.mask(blank) if words.any() and blank[words].all() else rest


def _holds_numbers(series: pd.Series) -> bool:
    return pd.api.types.infer_dtype(series.dropna()) in _NUMERIC


def _alike(levels: tuple[str, ...]) -> list[str]:
    """Return levels that differ only in letter case, spaces or a final full stop."""
    keys = ["".join(normalize("NFKC", text).casefold().split()).rstrip(".") for text in levels]
    counts = Counter(keys)
    return [text for text, key in zip(levels, keys, strict=True) if counts[key] > 1]


def _one_spelling(column: Column) -> Column:
    """Merge the spellings of a yes/no column, such as "Yes" and "yes"."""
    words = [text.strip().casefold() for text in column.levels]
    if len(set(words)) == len(words) or not set(words) <= TRUTH.keys():
        return column
    merged = np.array([*(column.levels[words.index(word)] for word in words), None])
    return as_factor(column.name, merged[column.values])


def _spelt_numbers(column: Column) -> Column:
    refuse_stray_words(column, always=True)
    return Column(column.name, np.append(level_numbers(column), np.nan)[column.values])

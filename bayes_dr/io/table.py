"""A user's table, whatever its dtypes, and what its file said about it."""

from collections import Counter
from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from bayes_dr.core.findings import Finding, Findings, distinct
from bayes_dr.errors import InputError, suggestion
from bayes_dr.io import codes, dates
from bayes_dr.io.columns import (
    SAS_ZERO,
    TRUTH,
    Column,
    as_factor,
    count_rows,
    label,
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

    It holds, by column, the "findings" and the "codes" behind labels, and for `write` the value
    "labels", the "titles" and Stata's "formats". pandas may store it as JSON.
    """
    return frame.attrs.setdefault("bayes_dr", {"findings": {}, "codes": {}})


def remark(frame: pd.DataFrame, *findings: Finding, column: str = "") -> None:
    """Record findings for every fit to a frame, or for those that use a `column` of it."""
    for each in findings:
        recorded = remarks(frame).setdefault("findings", {}).setdefault(column, [])
        recorded.append([each.code, each.severity, each.text])


class Table:
    """A user's table, read one column at a time, with a record of what was found in it."""

    def __init__(self, data: pd.DataFrame | Arrays, na_values: Any = None) -> None:
        self.data, self.length = data, data.shape[0]
        self.names = tuple(map(str, data))
        self._read = {} if isinstance(data, Arrays) else data.attrs.get("bayes_dr", {})
        self.findings = Findings(self._recorded(""))
        self.outside: np.ndarray | None = None  # which rows are read as blank
        self._everywhere, self._by_column = codes.split(na_values)
        for name, listed in self._by_column.items():
            self._note_unmatched(listed, [self.position(name)], f"column {name!r}")
        self._note_unmatched(self._everywhere, range(len(self.names)), "the table")

    def _recorded(self, column: str) -> list[Finding]:
        values = {"column": column} if column else {}
        recorded = self._read.get("findings", {}).get(column, ())
        return [Finding(code, severity, text, values) for code, severity, text in recorded]

    def _note_unmatched(self, listed: list[Any], positions: Iterable[int], where: str) -> None:
        for position in positions if listed else ():
            series, labelled = self._stored(position), self._labelled(self.names[position])
            if codes.declared(series, listed, labelled).any():
                listed = [x for x in listed if not codes.declared(series, [x], labelled).any()]
            if not listed:
                return
        if listed and not self._read.get("filled"):  # imputing has replaced the codes
            self.findings.note(
                "missing-code-unmatched",
                f"No value in {where} is {listing(map(label, listed))}, which na_values lists.",
            )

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
        return "".join(
            f" {each} For another, give bayes_dr.read a `sheet`."
            for each in self._recorded("")
            if each.code == "sheet-chosen"
        )

    @property
    def erased(self) -> str:
        """What to add to an error about gaps, if `na_values` may have made some by mistake."""
        return "".join(
            f" {x}" for x in distinct(self.findings) if x.code == "missing-code-ordinary"
        )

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
        """Return a column, with the declared codes missing and with SAS's zeros as 0."""
        series = self._stored(self.position(name))
        if (zeros := _sas_zeros(series)).any():
            series = _with_zeros(series, zeros)
            self.findings.note(
                "sas-zeros",
                f"Column {name!r} has values such as {SAS_ZERO:.1e}, which is how pandas.read_sas "
                "gives a zero. They were read as 0.",
                column=name,
            )
        recorded, blank = self._recorded(name), self.outside
        if (hit := self._declared(name, series)).any():
            blank = hit if blank is None else hit | blank
            unanswered = codes.unanswered(self._labelled(name))
            if not series[~blank].isin(unanswered).any():
                recorded = [each for each in recorded if each.code != "partly-labelled"]
        self.findings += recorded
        return series if blank is None else _without(series, blank)

    def _declared(self, name: str, series: pd.Series) -> np.ndarray:
        """Return which of the rows that are read hold a missing code, and say so."""
        hit, own = np.zeros(self.length, bool), self._by_column.get(name, [])
        if not (own or self._everywhere):
            return hit
        read = ~hit if self.outside is None else ~self.outside
        labelled = self._labelled(name)
        hit = codes.declared(series, own + self._everywhere, labelled) & read
        if hit.any():
            self.findings.note(
                "declared-missing",
                f"{hit.sum():,} values of {name!r} are missing because of na_values.",
                column=name,
            )
            shared = [code for code in self._everywhere if code not in own]
            self.findings += codes.ordinary_hits(name, series[read], hit[read], shared, labelled)
        return hit

    def _stored(self, position: int) -> pd.Series:
        if isinstance(self.data, Arrays):
            return pd.Series(self.data[self.names[position]])
        return self.data.iloc[:, position]

    def column(self, name: str, *, factor: bool = False, words: bool = False) -> Column:
        """Return a column as numbers, as dates or as a factor.

        `factor` makes it a factor whatever it holds. `words` lets it mix words with numbers.
        """
        untouched = self.outside is None and not (self._everywhere or self._by_column)
        if isinstance(self.data, Arrays) and untouched:
            return _numeric(name, self.data[name].astype(float), factor)
        series = self.series(name)
        kind = series.dtype.kind
        if kind == "c":
            raise InputError(f"Column {name!r} holds complex numbers. Give real ones.")
        if kind in "biuf" or (series.dtype == object and _holds_numbers(series)):
            plain = series.mask(series.isna(), np.nan) if series.dtype == object else series
            return _numeric(name, plain.to_numpy(float, na_value=np.nan, copy=True), factor)
        behind = self._codes(name)
        if not (factor or behind) and (moments := dates.as_dates(series)) is not None:
            return Column(name, dates.to_days(moments), dtype=moments.dtype)
        try:
            column = as_factor(name, series)
        except (TypeError, NotImplementedError):
            raise InputError(
                f"Column {name!r} holds lists or other compound values. Give each its own column."
            ) from None
        if column.levels and set(column.levels) <= behind.keys():
            column = replace(column, codes=behind)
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

    def _labelled(self, name: str) -> dict[str, float]:
        """Return the code of each value label, whether the column holds its labels or its codes."""
        labels = {text: code for code, text in self._read.get("labels", {}).get(name, ())}
        return {**labels, **self._codes(name)}


def _numeric(name: str, values: np.ndarray, factor: bool) -> Column:
    if np.count_nonzero(infinite := np.isinf(values)):
        raise InputError(
            f"Column {name!r} is infinite in {count_rows(np.flatnonzero(infinite))}. Correct those "
            "values, or list inf in na_values if it means missing."
        )
    return as_factor(name, values) if factor else Column(name, values)


def _sas_zeros(series: pd.Series) -> np.ndarray:
    """Return which cells hold what pandas.read_sas gives for 0, or a sum of such values."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return np.append(_sas_zeros(pd.Series(series.cat.categories)), False)[series.cat.codes]
    if series.dtype.kind != "f" and not (series.dtype == object and _holds_numbers(series)):
        return np.zeros(len(series), bool)
    sizes = np.abs(series.to_numpy(float, na_value=np.nan))
    tiny = (sizes > SAS_ZERO / 2) & (sizes < 1000 * SAS_ZERO)
    multiples = sizes[tiny] / SAS_ZERO
    tiny[tiny] = np.abs(multiples - multiples.round()) < 1e-3  # as text, 5.40E-79 is near enough
    return tiny


def _with_zeros(series: pd.Series, zeros: np.ndarray) -> pd.Series:
    if not isinstance(series.dtype, pd.CategoricalDtype):
        return series.mask(zeros, 0.0)
    levels = pd.Series(series.cat.categories)
    kind = pd.CategoricalDtype(levels.mask(_sas_zeros(levels), 0.0).unique(), series.cat.ordered)
    return series.astype(float).mask(zeros, 0.0).astype(kind)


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

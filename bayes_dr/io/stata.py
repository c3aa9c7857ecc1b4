"""A table in the names and types that Stata has, ready for pandas to write."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataParser

from bayes_dr.io.columns import TRUTH, label, listing
from bayes_dr.io.dates import to_datetimes
from bayes_dr.io.read.dates import date_formats

Labels = dict[float, str]

_LARGEST_LONG = 2_147_483_620  # those above it stand for missing values
_EPOCH = np.datetime64("1960-01-01", "s")
_TICKS = {"td": np.timedelta64(86_400, "s"), "tc": np.timedelta64(1, "ms")}
_WORDS = ("string", "interval", "mixed", "mixed-integer")
_PERIODS = {"M": (1, "%tm"), "Q-DEC": (3, "%tq"), "Y-DEC": (12, "%ty")}  # with their months
_NAME_LENGTH, _TITLE_LENGTH = 32, 80


def for_stata(
    table: pd.DataFrame,
    labels: Mapping[Any, Labels],
    titles: Mapping[Any, str],
    formats: Mapping[Any, str],
) -> tuple[pd.DataFrame, dict[str, Any], dict[str, str]]:
    """Return the table, the options of pandas' writer, and the formats of numbers that are times.

    `labels` holds the value labels of numeric columns, `titles` the labels of columns, and
    `formats` those of the times that came from Stata. Whatever changes gets a warning.
    """
    names = _names([str(name) for name in table.columns])
    columns, dates, value_labels, variable_labels, times = {}, {}, {}, {}, {}
    for name, (old, column) in zip(names, table.reset_index(drop=True).items(), strict=True):
        texts = labels.get(old, {})
        if isinstance(column.dtype, pd.CategoricalDtype | pd.IntervalDtype):
            column, texts = _uncategorised(column.astype("category"))
        column, shown = _counted(column, formats.get(old, ""))
        column = _storable(column)
        if column.dtype.kind == "M":
            unit = "td" if column.equals(column.dt.normalize()) else "tc"
            if column.dt.year.dropna().between(1678, 2261).all():
                dates[name] = unit
            else:  # which pandas 2 cannot convert
                column, shown = (column - _EPOCH) / _TICKS[unit], f"%{unit}"
        elif texts and column.dtype.kind in "iuf":
            value_labels[name] = _whole_codes(str(old), texts)
        if shown:
            times[name] = shown
        columns[name] = column
        variable_labels[name] = titles.get(old, "" if name == old else str(old))[:_TITLE_LENGTH]
    if renamed := [f"{a} as {b}" for a, b in zip(table, names, strict=True) if str(a) != b]:
        _warn(f"Stata does not allow some of the names, so it gets {listing(renamed)}.")
    options = {
        "version": 118,  # the first with Unicode, of Stata 14
        "convert_dates": dates,
        "value_labels": {name: texts for name, texts in value_labels.items() if texts},
        "variable_labels": variable_labels,
    }
    return pd.DataFrame(columns), options, times


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)


def _names(names: list[str]) -> list[str]:
    """Return distinct legal names. One that is legal already stays.

    >>> _names(["body mass", "body_mass", "2nd", "if", "größe"])
    ['body_mass_2', 'body_mass', '_2nd', '_if', 'größe']
    """
    reserved = {*StataParser().RESERVED_WORDS, "_b", "_coef", "_n", "_se"}

    def legal(name: str) -> str:
        name = re.sub(r"[\W\x80-\xbf]", "_", name)
        barred = name in reserved or re.fullmatch(r"(\d.*|str\d+)?", name)
        return (f"_{name}" if barred else name)[:_NAME_LENGTH]

    kept = {name for name in names if legal(name) == name}
    given: dict[str, int] = {}
    for position, name in enumerate(names):
        new, count = legal(name), 1
        while new in given or (new != name and new in kept):
            count += 1
            new = f"{legal(name)[: _NAME_LENGTH - len(str(count)) - 1]}_{count}"
        given[new] = position
    return list(given)


def _uncategorised(column: pd.Series) -> tuple[pd.Series, Labels]:
    """Return categories of numbers as those numbers, and words or bands as labelled codes."""
    if pd.api.types.infer_dtype(column.cat.categories) not in _WORDS:
        return column.astype(object), {}
    levels = [label(level) for level in column.cat.categories]
    codes = [TRUTH.get(text.strip().casefold(), -1) for text in levels]
    if min(codes, default=0) < 0:
        codes = list(range(len(levels)))
    numbers = np.append(codes, np.nan)[column.cat.codes]
    return pd.Series(numbers).astype("Int32"), dict(zip(codes, levels, strict=True))


def _counted(column: pd.Series, shown: str) -> tuple[pd.Series, str]:
    """Return periods, times and durations as Stata counts them, and the format that shows them.

    `shown` is the format that the column had in Stata, if any.
    """
    kind = pd.api.types.infer_dtype(column.dropna())
    if kind == "period":
        periods = column.astype(pd.PeriodDtype(column.dropna().iloc[0].freq))
        starts, unit = periods.dt.to_timestamp(), periods.dtype.name[len("period[") : -1]
        if unit in _PERIODS:
            months, shown = _PERIODS[unit]
            count = (12 * (starts.dt.year - 1960) + starts.dt.month - 1) // months
            return starts.dt.year if shown == "%ty" else count, shown
        if unit not in ("D", "h", "min", "s"):
            _warn(f"Stata has no periods of {unit}, so {column.name!r} has the start of each.")
        return starts, ""
    if kind in ("time", "timedelta", "timedelta64"):
        spans = pd.to_timedelta(column.astype(object).map(str, na_action="ignore"))
        days = spans / pd.Timedelta(days=1)
        if days.dropna().between(0, 1, "left").all():
            clock = shown if shown.startswith("%tc") else "%tcHH:MM:SS"
            return spans / pd.Timedelta(milliseconds=1), clock
        _warn(f"Stata has no durations, so {column.name!r} is written as a number of days.")
        return days, ""
    # Stata's days and moments were read as dates, so numbers in their place are something else.
    still = column.dtype.kind in "iuf" and not any(date_formats([shown]).values())
    return column, shown if still else ""


def _storable(column: pd.Series) -> pd.Series:
    """Return a column as whole numbers, floats, dates or text."""
    kind = pd.api.types.infer_dtype(column.dropna())
    if column.dtype.kind == "M" or kind in ("date", "datetime", "datetime64"):
        dates = to_datetimes(column.astype(object))
        if dates.dt.tz is not None:
            _warn(f"Stata has no time zones, so {column.name!r} is in the time of {dates.dt.tz}.")
        return dates.dt.tz_localize(None)
    if kind in ("integer", "boolean", "floating", "mixed-integer-float", "decimal"):
        numbers = pd.Series(column.astype(object).where(column.notna(), np.nan), dtype=float)
        if kind not in ("integer", "boolean"):
            return numbers.astype("float32") if column.dtype == "float32" else numbers
        if not (numbers.abs() > _LARGEST_LONG).any():
            return numbers.astype("Int32")
        if numbers.abs().max() < 2**53:
            return numbers
        _warn(f"Stata's numbers would lose digits of {column.name!r}, so it is written as text.")
    return column.astype(object).map(label, na_action="ignore").fillna("").astype(object)


def _whole_codes(name: str, texts: Labels) -> Labels:
    whole: Labels = {
        int(c): text for c, text in texts.items() if c % 1 == 0 and abs(c) <= _LARGEST_LONG
    }
    if lost := [text for code, text in texts.items() if code not in whole]:
        _warn(f"Stata labels only whole numbers, so {name!r} loses the labels {listing(lost)}.")
    return whole

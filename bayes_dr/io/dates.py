"""Dates and durations, however they are stored: usable in an expression, and never by accident."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.errors import InputError

_ISO = re.compile(
    r"\s*([12]\d{3}|9999(?=-12-31))(-[01]\d|Q[1-4]|([-/])\d\d?\3\d\d?([T ]\d\d?:\d\d.*)?)\s*"
)
_AMBIGUOUS = re.compile(r"\d\d?([-/.])(\d\d?|[A-Za-z]{3})\1(\d\d){1,2}( \d\d?:\d\d.*)?")
_ZONED = re.compile(r":\d\d.*(Z|[-+]\d\d:?\d\d)\s*$")
_DAY = 86_400_000  # milliseconds


def as_dates(series: pd.Series) -> pd.Series | None:
    """Return a column of dates, periods, times or ISO text in pandas's own type; else None."""
    if series.dtype.kind in "mM":
        arrow = isinstance(series.dtype, pd.ArrowDtype)
        return as_dates(series.astype(object)) if arrow else series
    if isinstance(series.dtype, pd.PeriodDtype):
        return series.dt.to_timestamp()
    present = series.dropna()
    if series.dtype.kind in "biufc" or not len(present):
        return None
    kind = pd.api.types.infer_dtype(present.iloc[:100].astype(object))
    if kind == "period":
        return as_dates(series.astype(object).astype(pd.PeriodDtype(present.iloc[0].freq)))
    if kind in ("date", "datetime", "datetime64"):
        zones = {getattr(moment, "tzinfo", None) for moment in present.unique()}
        return _parsed(series, to_datetimes, utc=len(zones) > 1)
    if kind in ("timedelta", "timedelta64", "time"):
        return _parsed(series.astype(object).map(str, na_action="ignore"), pd.to_timedelta)
    if kind != "string" or not _mostly(_ISO, texts := [*map(str, present.iloc[:100])]):
        return None
    if all(map(_is_two_years, filter(_ISO.fullmatch, texts))):
        return None
    zoned = any(map(_ZONED.search, texts))
    form = "mixed" if any("Q" in text for text in texts) else "ISO8601"
    return _parsed(series, to_datetimes, format=form, utc=zoned)


def to_datetimes(values: pd.Series, **options: Any) -> pd.Series:
    """Do as `pandas.to_datetime`, also outside 1677 to 2262, where pandas 2 cannot."""
    try:
        return pd.to_datetime(values, **options)
    except pd.errors.OutOfBoundsDatetime:
        moments = pd.Series([*map(pd.Timestamp, values)], values.index, object, values.name)
        return moments.astype("datetime64[us, UTC]" if options.get("utc") else "datetime64[us]")


def _is_two_years(text: str) -> bool:
    """Return whether text is a school year or a survey cycle, such as 2009-10."""
    return text.strip()[4:] == f"-{(int(text.strip()[:4]) + 1) % 100:02}"


def _mostly(pattern: re.Pattern[str], texts: Any) -> bool:
    texts = [text for text in texts if text.strip()]
    return 2 * sum(pattern.fullmatch(text) is not None for text in texts) > len(texts)


def _parsed(series: pd.Series, parse: Any, **options: Any) -> pd.Series:
    plain = series.astype(object).map(lambda x: x.strip() or None if isinstance(x, str) else x)
    with suppress(ValueError, TypeError):
        return parse(plain, **options)
    dates = parse(plain, errors="coerce", **options)
    if len(stray := np.flatnonzero(dates.isna() & plain.notna())):
        raise InputError(
            f"Column {series.name!r} holds dates, but row {stray[0] + 1} has "
            f"{str(plain.iloc[stray[0]])[:80]!r}. Correct it, or list it in na_values if it means "
            "missing. If the column is a factor, put it inside C() in the formula."
        )
    return dates


def look_like_dates(levels: tuple[str, ...]) -> bool:
    """Return whether text seems to be dates whose order of day and month is not certain.

    >>> look_like_dates(("01/02/2020", "3-Feb-20")), look_like_dates(("1-5", "6-10"))
    (True, False)
    """
    return _mostly(_AMBIGUOUS, levels[:100])


def to_days(dates: pd.Series) -> np.ndarray:
    """Return durations in days, or dates as days since 1970, with NaN where missing."""
    if dates.dtype.kind == "M" and dates.dt.tz:
        dates = dates.dt.tz_convert(None)
    ticks = dates.dt.as_unit("ms").to_numpy().view("int64")
    return np.where(dates.isna(), np.nan, ticks / _DAY)


def from_days(days: np.ndarray, dtype: Any) -> pd.Series:
    """Undo `to_days`, given the type that the dates had."""
    ticks = np.rint(np.nan_to_num(days) * _DAY).astype("int64")
    dates = pd.Series(ticks.view(f"{dtype.kind}8[ms]")).mask(np.isnan(days))
    zone = getattr(dtype, "tz", None)
    return dates.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else dates


def refusal(text: str, spelt: str, dtype: Any) -> InputError:
    """Return the error for dates or durations where numbers are needed."""
    if not re.fullmatch(r"[\w.]+(\(.*\))?|`[^`]*`", spelt):
        spelt = f"({spelt})"
    what, days = "durations", f"days with I({spelt}.dt.total_seconds() / 86400)"
    if dtype.kind == "M":
        what, days = "dates", f"days since the first with I(({spelt} - {spelt}.min()).dt.days)"
    return InputError(
        f"{text!r} holds {what}, which a model cannot use as they are. In a formula, count {days}, "
        f"or give each value its own level with C({spelt}). Or leave it out."
    )

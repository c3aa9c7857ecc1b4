"""Dates as datetime64, however a file holds them."""

import re
from collections.abc import Iterable
from contextlib import suppress

import pandas as pd

from bayes_dr.io.columns import MISSING_WORDS
from bayes_dr.io.dates import to_datetimes

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# The spellings that leave no doubt of the day, the month or the century.
_DATE = re.compile(
    rf"(\d{{4}}-\d\d-\d\d|\d\d?[- ]?{_MONTH}[- ]?\d{{4}}|{_MONTH} \d\d?, \d{{4}})"
    r"([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(?P<zone>Z|[+-]\d\d:?\d\d)?)?",
    re.IGNORECASE,
)
# The display formats by which Stata, and SPSS or SAS, mark a number as a day or as a moment.
_FORMATS = {
    "extra_date_formats": re.compile(
        r"%-?t?d.*|([AEJS]?DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|MONYY|(WORD|WEEK)DAT[EX]"
        r"|(YYMM|MMYY|YYQR?)[CDNPS]?|YYMON|(E|B|IS)8601DA)[\d.]*"
    ),
    "extra_datetime_formats": re.compile(
        r"%-?t[cC](?!HH|hh).*|(DATETIME|DATEAMPM|YMDHMS|(E|B|IS)8601DT)[\d.]*"
    ),
}


def date_formats(formats: Iterable[str | None]) -> dict[str, list[str]]:
    """Return the options that tell pyreadstat of a file's date formats, of which it knows few."""
    known = {text for text in formats if text}
    return {key: sorted(filter(pattern.fullmatch, known)) for key, pattern in _FORMATS.items()}


def convert_dates(frame: pd.DataFrame) -> None:
    """Turn columns of date objects or of dates as text into datetime64."""
    for position, (_, column) in enumerate(frame.items()):
        if column.dtype.kind not in "OU" or isinstance(column.dtype, pd.CategoricalDtype):
            continue
        kind = pd.api.types.infer_dtype(column.dropna())
        if kind in ("date", "datetime"):
            frame.isetitem(position, to_datetimes(column))
        elif kind == "string" and any(map(_DATE.fullmatch, column.dropna().iloc[:100])):
            given = column.mask(column.str.casefold().isin([*MISSING_WORDS, ""]))
            if (dates := _from_text(given)) is not None:
                frame.isetitem(position, dates)


def _from_text(column: pd.Series) -> pd.Series | None:
    matches = [_DATE.fullmatch(text) for text in column.dropna().unique()]
    zoned = {bool(match["zone"]) for match in matches if match}
    if all(matches) and len(zoned) == 1:
        with suppress(ValueError):  # such as 30 February
            return to_datetimes(column, format="mixed", utc=zoned.pop())
    return None

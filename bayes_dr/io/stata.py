"""A table in the names and types that Stata has, ready for pandas to write."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataParser

from bayes_dr.io.columns import TRUTH, label, listing

Labels = dict[float, str]

_LARGEST_LONG = 2_147_483_620  # those above it stand for missing values
_NAME_LENGTH, _TITLE_LENGTH = 32, 80


def for_stata(
    table: pd.DataFrame, labels: Mapping[Any, Labels], titles: Mapping[Any, str]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the table and the options of `DataFrame.to_stata`, warning of whatever changes.

    `labels` holds the value labels of numeric columns, and `titles` the labels of columns.
    """
    names = _names([str(name) for name in table.columns])
    columns, dates, value_labels, variable_labels = {}, {}, {}, {}
    for name, (old, column) in zip(names, table.reset_index(drop=True).items(), strict=True):
        texts = labels.get(old, {})
        if isinstance(column.dtype, pd.CategoricalDtype):
            column, texts = _uncategorised(column)
        column = columns[name] = _storable(column)
        if column.dtype.kind == "M":
            dates[name] = "td" if column.equals(column.dt.normalize()) else "tc"
        elif texts and column.dtype.kind in "iuf":
            value_labels[name] = _whole_codes(str(old), texts)
        variable_labels[name] = titles.get(old, "" if name == old else str(old))[:_TITLE_LENGTH]
    if renamed := [f"{a} as {b}" for a, b in zip(table, names, strict=True) if str(a) != b]:
        _warn(f"Stata does not allow some of the names, so it gets {listing(renamed)}.")
    return pd.DataFrame(columns), {
        "version": 118,  # the first with Unicode, of Stata 14
        "convert_dates": dates,
        "value_labels": {name: texts for name, texts in value_labels.items() if texts},
        "variable_labels": variable_labels,
    }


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

    kept, found = {name for name in names if legal(name) == name}, {}
    for position, name in enumerate(names):
        new, count = legal(name), 1
        while new in found or (new != name and new in kept):
            count += 1
            new = f"{legal(name)[: _NAME_LENGTH - len(str(count)) - 1]}_{count}"
        found[new] = position
    return list(found)


def _uncategorised(column: pd.Series) -> tuple[pd.Series, Labels]:
    """Return categories of numbers as those numbers, and words as labelled codes from 0."""
    levels = column.cat.categories
    if pd.api.types.infer_dtype(levels) != "string":
        return column.astype(object), {}
    codes = [TRUTH.get(text.strip().casefold(), -1) for text in levels]
    if min(codes, default=0) < 0:
        codes = list(range(len(levels)))
    numbers = np.append(codes, np.nan)[column.cat.codes]
    return pd.Series(numbers).astype("Int32"), dict(zip(codes, levels, strict=True))


def _storable(column: pd.Series) -> pd.Series:
    """Return a column as whole numbers, floats, dates or text."""
    kind = pd.api.types.infer_dtype(column.dropna())
    if column.dtype.kind == "M" or kind in ("date", "datetime", "datetime64"):
        dates = pd.to_datetime(column.astype(object))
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

"""Writing a table for R or Stata, with its codes, dates and gaps."""

import os
import re
import warnings
from functools import partial
from typing import Any

import pandas as pd
from pandas.io.stata import StataWriter, StataWriter117, StataWriterUTF8

from bayes_dr.errors import InputError
from bayes_dr.io.columns import listing
from bayes_dr.io.stata import for_stata
from bayes_dr.output import as_path, defused, write_atomically, write_csv

_WRITERS = {114: StataWriter, 117: StataWriter117}


def write(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table, without its index, as CSV for R or as a Stata file.

    A labelled column that came from `read` goes back as its codes, and in Stata with its labels.
    Whatever the format cannot hold as it is gets a warning.

    Parameters
    ----------
    table : DataFrame
        Such as ``fit.imputations(20, long="stata")``.
    path : str or Path
        Ends in ``.csv`` or ``.dta``. The file is written whole or not at all.
    """
    if not isinstance(table, pd.DataFrame):
        problem = f"`table` must be a DataFrame, not a {type(table).__name__}."
        if isinstance(table, list):
            problem += " To stack imputations, ask for long='mice' or long='stata'."
        raise InputError(problem)
    suffix = as_path(path).suffix.lower()
    if suffix == ".csv":
        _write_for_r(table, path)
    elif suffix == ".dta":
        with write_atomically(path) as temporary:
            _write_for_stata(table, temporary, write_index=False)
    else:
        raise InputError(f"Cannot tell how to write {path}. End it in .csv or .dta.")


class Portable(pd.DataFrame):
    """A DataFrame whose own `to_csv` and `to_stata` keep codes and gaps, as `write` does."""

    @property
    def _constructor(self) -> type["Portable"]:
        return Portable

    def to_csv(self, *args: Any, **options: Any) -> Any:
        """Write as pandas does, but codes for labels and NA for gaps: R takes "" for text."""
        return _for_r(self).to_csv(*args, **{"na_rep": "NA", **options})

    def to_stata(self, path: Any, **options: Any) -> None:
        """Write as pandas does, but with a labelled column's own codes, and with any dtype."""
        _write_for_stata(self, path, **options)


def _recorded(table: pd.DataFrame, key: str) -> dict[Any, Any]:
    return dict(table.attrs.get("bayes_dr", {}).get(key, {}))


def _codes(table: pd.DataFrame) -> dict[Any, dict[Any, float]]:
    """Return the codes of each column that still holds nothing but its labels."""
    codes = _recorded(table, "codes")
    return {
        name: codes[name]
        for name, column in table.items()
        if name in codes and set(column.dropna().unique()) <= codes[name].keys()
    }


def _coded(table: pd.DataFrame) -> pd.DataFrame:
    plain, codes = pd.DataFrame(table).copy(deep=False), _codes(table)
    for position, (name, column) in enumerate(table.items()):
        if name in codes:
            numbers = column.astype(object).map(codes[name]).astype(float)
            plain.isetitem(position, numbers.convert_dtypes().array)
    return plain


def _for_r(table: pd.DataFrame) -> pd.DataFrame:
    plain = _coded(table)
    for position, (_, column) in enumerate(table.items()):
        if pd.api.types.infer_dtype(column.dropna()) == "boolean":  # R takes True for text
            plain.isetitem(position, column.astype("string").str.upper().array)
    return plain


def _write_for_r(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    plain = _for_r(table)
    cells = [(name, set(map(str, c.dropna()))) for name, c in plain.items() if c.dtype.kind in "OU"]
    if unclear := [name for name, texts in cells if "NA" in texts]:
        warnings.warn(
            f"R will take the text 'NA' in {listing(unclear)} for a missing value. If it is none, "
            "spell it another way, or write a .dta file.",
            stacklevel=3,
        )
    if marked := [name for name, texts in cells if any(defused(t) != t for t in {name, *texts})]:
        warnings.warn(
            f"Text in {listing(marked)} was changed so that no spreadsheet takes it for a formula: "
            "an apostrophe comes before a leading =, +, - or @. A .dta file keeps it as it is.",
            stacklevel=3,
        )
    formats = _recorded(table, "formats")
    numbers = plain.select_dtypes("number")
    if periods := [name for name in numbers if re.match("%-?t[wmqh]", formats.get(name, ""))]:
        warnings.warn(
            f"R gets {listing(periods)} as Stata's count of weeks, months, quarters or half-years "
            "since 1960. A .dta file keeps their formats.",
            stacklevel=3,
        )
    write_csv(plain, path, missing="NA")


def _write_for_stata(table: pd.DataFrame, path: Any, **options: Any) -> None:
    codes, declared = _codes(table), _recorded(table, "labels")
    # A column that was read as labels and has since been recoded has no claim to them.
    recoded = _recorded(table, "codes").keys() - codes.keys()
    labels = {name: dict(pairs) for name, pairs in declared.items() if name not in recoded}
    for name, own in codes.items():
        labels[name] = {code: str(text) for text, code in own.items()} | labels.get(name, {})
    titles, formats = _recorded(table, "titles"), _recorded(table, "formats")
    frame, ours, times = for_stata(_coded(table), labels, titles, formats)
    if options.get("write_index", True):
        frame.index = table.index
    for key, value in options.items():
        ours[key] = ours[key] | dict(value or {}) if isinstance(ours.get(key), dict) else value
    version = ours.pop("version")
    try:
        writer = _WRITERS.get(version, partial(StataWriterUTF8, version=version))(
            path, frame, **ours
        )
        for position, name in enumerate(writer.varlist):  # `to_stata` has no option for formats
            writer.fmtlist[position] = times.get(name, writer.fmtlist[position])
        writer.write_file()
    except ValueError as error:
        raise InputError(
            f"Stata cannot hold this table: {' '.join(str(error).split())} Correct that column or "
            "leave it out, or write a .csv file."
        ) from error

"""Reading a table from a local file, through the library made for its format."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bayes_dr.core.findings import Findings, warning
from bayes_dr.errors import InputError, suggestion
from bayes_dr.io import limits
from bayes_dr.io.codes import declared, split
from bayes_dr.io.columns import label, listing
from bayes_dr.io.read import dta
from bayes_dr.io.read.dates import convert_dates, date_formats
from bayes_dr.io.read.delimited import read_delimited, windows_1252
from bayes_dr.io.read.excel import read_excel
from bayes_dr.io.read.extras import library
from bayes_dr.io.read.grid import is_number
from bayes_dr.io.read.transport import one_member
from bayes_dr.io.table import Table, remark, remarks
from bayes_dr.output import as_path

_STATISTICAL = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
_UNREAD = {
    ".nc": "If it is a saved fit, open it in Python with bayes_dr.load.",
    ".zip": "Unpack it first.",
    **dict.fromkeys((".json", ".pkl", ".rds", ".rdata", ".ods"), "Export it as CSV or Parquet."),
}


class Source(NamedTuple):
    """A file that is yet to be read, with the options of `read`."""

    path: str | os.PathLike[str]
    options: Mapping[str, Any]


def read(
    path: str | os.PathLike[str],
    *,
    na_values: Any = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    labels: bool = True,
    catalog: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Stata, SPSS, SAS or Parquet file, as every function here does.

    Parameters
    ----------
    path : str or Path
        A local file. Its extension gives the format; any other is read as delimited text.
    na_values : list, or dict of lists by column
        Further values that mean missing, such as ``[-99, "refused"]`` or ``{"age": [999]}``.
    encoding, delimiter, decimal : str
        Found from the file unless given. `decimal` is "." or ",".
    header : int
        The row that names the columns, counting from 1. Found from the file unless given.
    sheet : str
        The worksheet of an Excel file, or the member of a SAS transport file. By default the
        first, leaving out hidden sheets and a cover.
    labels : bool
        Whether a Stata, SPSS or SAS column whose values all have labels becomes a factor,
        ordered by its codes.
    catalog : str or Path
        The .sas7bcat file that holds a SAS file's value labels.
    """
    file = local_file(path)
    suffix = file.suffix.lower()
    options: dict[str, Any] = {
        "encoding": encoding,
        "delimiter": delimiter,
        "decimal": decimal,
        "header": header,
        "sheet": sheet,
        "labels": None if labels else False,
        "catalog": catalog,
    }
    for name in ("encoding", "delimiter", "decimal", "sheet"):
        if not isinstance(options[name], str | None):
            raise InputError(f"`{name}` is {options[name]!r}. Give a name or a character, as text.")
    if decimal not in (None, ".", ","):
        raise InputError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    if labels not in (True, False):
        raise InputError(f"`labels` is {labels!r}. Give True or False.")
    if suffix in _UNREAD:
        raise InputError(
            f"{file.name} is not in a format of tables that is read. {_UNREAD[suffix]}"
        )
    reader: Any
    if suffix == ".xpt":
        reader, takes = _transport, {"labels", "encoding", "catalog", "sheet"}
    elif suffix in _STATISTICAL:
        reader, takes = _statistical, {"labels"}
        takes |= {"encoding"} if suffix != ".por" else set()
        takes |= {"catalog"} if suffix == ".sas7bdat" else set()
    elif suffix in (".xlsx", ".xlsm", ".xls"):
        reader, takes = read_excel, {"header", "sheet", "decimal"}
    elif suffix in (".parquet", ".pq"):
        reader, takes = _parquet, set()
    else:
        reader, takes = read_delimited, {"encoding", "delimiter", "decimal", "header"}
    given = {name: value for name, value in options.items() if value is not None}
    if idle := sorted(given.keys() - takes):
        raise InputError(f"`{idle[0]}` does not apply to a file like {file.name}. Leave it out.")
    try:
        frame = reader(file, **given)
        convert_dates(frame)
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None
    except Exception as error:  # each library has its own ways of failing on a damaged file
        raise InputError(
            f"Cannot read {file.name}: {str(error)[:200] or type(error).__name__}. Check that the "
            "file is whole and that its extension matches its format, or export it again."
        ) from error
    if na_values is not None:
        _declare_missing(frame, na_values)
    return frame


def _declare_missing(frame: pd.DataFrame, na_values: Any) -> None:
    """Blank the declared codes, and keep each column's findings for the fits that use it."""
    everywhere, by_column = split(na_values)
    table = Table(frame, [by_column, *(_by_column(code, frame) for code in everywhere)])
    findings = {"": table.findings}
    for position, name in enumerate(table.names):
        if table.names.count(name) == 1:
            table.findings = findings[name] = Findings()
            frame.isetitem(position, table.series(name))
    remarks(frame)["findings"] = {}
    for name, own in findings.items():
        remark(frame, *own, column=name)


def _by_column(code: Any, frame: pd.DataFrame) -> Any:
    """Return the command line's ``y=77,99`` as ``{"y": ["77", "99"]}``, unless it is a cell."""
    words = re.fullmatch(r"([^=]*[^<>=])=(.+)", code) if isinstance(code, str) else None
    if not words:
        return code
    if words[1] not in frame and any(declared(x, [code], {}).any() for _, x in frame.items()):
        return code
    several = words[2].split(",")
    return {words[1]: several if all(map(is_number, several)) else [words[2]]}


def local_file(path: str | os.PathLike[str], *, limit: bool = True) -> Path:
    """Return the path of a file that exists on this computer; with `limit`, not too large."""
    file = as_path(path)
    if re.match(r"[A-Za-z][\w+.-]+://", os.fspath(path)):
        raise InputError(f"{path} is a URL, and only local files are read. Download it first.")
    try:
        if not file.exists():
            others = sorted(p.name for p in file.parent.glob(f"*{file.suffix}") if p.is_file())
            near = suggestion(file.name, others) if others else "Check the path."
            raise InputError(f"There is no file {path}. {near}")
        if not file.is_file():
            raise InputError(f"{path} is a folder, a pipe or a device. Name a file.")
        if limit:
            limits.check_bytes(file.stat().st_size)
    except OSError as error:
        raise InputError(f"Cannot open {str(path)[:200]}: {error.strerror}.") from None
    return file


def _parquet(file: Path) -> pd.DataFrame:
    with file.open("rb") as stream:
        source = library("pyarrow.parquet").ParquetFile(stream)
        about = source.metadata
        limits.check_table(about.num_rows, about.num_columns)
        groups = map(about.row_group, range(about.num_row_groups))
        limits.check_bytes(sum(group.total_byte_size for group in groups))
        return source.read().to_pandas()


def _transport(file: Path, sheet: str | None = None, **options: Any) -> pd.DataFrame:
    with one_member(file, sheet) as (member, notes):
        frame = _statistical(member, **options)
    remark(frame, *notes)
    return frame


def _statistical(
    file: Path, labels: bool = True, catalog: str | None = None, **options: str
) -> pd.DataFrame:
    """Read a Stata, SPSS or SAS file. What the file declares as missing becomes missing."""
    readstat = library("pyreadstat")
    reader = getattr(readstat, _STATISTICAL[file.suffix.lower()])
    try:
        frame, about = _within_limits(reader, file, **options)
    except UnicodeDecodeError:  # a transport file records no encoding
        if options:
            raise
        frame, about = _within_limits(reader, file, encoding="WINDOWS-1252")
        remark(frame, windows_1252(file))
    if file.suffix.lower() == ".dta":
        dta.check_whole(file)
        formats = about.original_variable_types.items()
        remarks(frame)["formats"] = {
            k: shown for k, shown in formats if re.match("%-?t", shown or "")
        }
    labelled = about.variable_value_labels
    if catalog is not None:
        sets = readstat.read_sas7bcat(str(local_file(catalog)))[1].value_labels
        labelled = {name: sets.get(key, {}) for name, key in about.variable_to_label.items()}
    for name, texts in labelled.items() if labels else ():
        _apply_labels(frame, name, texts)
    # For `write`. Each value's label is a pair, since pandas may keep attrs as JSON.
    remarks(frame)["titles"] = {k: text for k, text in about.column_names_to_labels.items() if text}
    remarks(frame)["labels"] = {
        name: [[float(code), text] for code, text in texts.items() if not isinstance(code, str)]
        for name, texts in labelled.items()
    }
    return frame


def _within_limits(reader: Any, file: Path, **options: str) -> tuple[pd.DataFrame, Any]:
    _, about = reader(str(file), metadataonly=True, **options)
    limits.check_table(about.number_rows or 0, about.number_columns)
    dates = date_formats(about.original_variable_types.values())
    frame, about = reader(str(file), **options, **dates)
    limits.check_table(*frame.shape)
    return frame, about


def _apply_labels(frame: pd.DataFrame, name: str, texts: dict[Any, str]) -> None:
    values = sorted(value for value in frame[name].dropna().unique() if value != "")
    used = {value: texts[value] for value in values if texts.get(value, "").strip()}
    if used and len(used) == len(values):
        shown = list(used.values())
        used = {v: t if shown.count(t) == 1 else f"{t} ({label(v)})" for v, t in used.items()}
        frame[name] = pd.Categorical(frame[name].map(used), list(used.values()), ordered=True)
        if not isinstance(values[0], str):
            remarks(frame)["codes"][name] = {text: float(value) for value, text in used.items()}
    elif used:
        pairs = listing(f"{label(value)} = {text}" for value, text in used.items())
        doubt = (
            f"Column {name!r} has labels for only some values ({pairs}), so its codes were used "
            "as they are. If any of them means missing, list it in na_values."
        )
        remark(frame, warning("partly-labelled", doubt), column=name)

"""Workbooks, read cell by cell so that an error such as #DIV/0! is not taken for a gap."""

import io
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_dr.core.findings import note
from bayes_dr.errors import InputError, suggestion
from bayes_dr.io import limits
from bayes_dr.io.columns import label, listing
from bayes_dr.io.read.extras import library
from bayes_dr.io.read.grid import is_number, to_frame, with_points
from bayes_dr.io.table import remark

Rows = Iterator[Sequence[Any]]


def read_excel(
    file: Path, sheet: str | None = None, header: int | None = None, decimal: str | None = None
) -> pd.DataFrame:
    """Read one sheet: by default the first that is visible and is no cover."""
    with file.open("rb") as stream:
        if stream.read(2) == b"PK":  # only the start tells: an .xls holds its theme as a zip
            with zipfile.ZipFile(stream) as archive:
                limits.check_bytes(sum(member.file_size for member in archive.infolist()))
            book = library("openpyxl").load_workbook(stream, read_only=True, data_only=True)
            sheets = {page.title: page.sheet_state == "visible" for page in book.worksheets}
            rows = partial(_xlsx_rows, book)
        else:
            book = library("xlrd").open_workbook(str(file), logfile=io.StringIO())
            sheets = {page.name: page.visibility == 0 for page in book.sheets()}
            rows = partial(_xls_rows, book)
        if sheet is not None and sheet not in sheets:
            raise InputError(f"There is no sheet {sheet!r}. {suggestion(sheet, sheets)}")
        chosen = sheet or _choose([name for name in sheets if sheets[name]] or [*sheets], rows)
        guessed = sheet is None and len(sheets) > 1
        which = f"Read the sheet {chosen!r}, of {listing(sheets)}."
        try:
            cells = enumerate(_as_text(rows(chosen), decimal), start=1)
            frame = to_frame(cells, header=header, decimal=".", ragged=True)
        except InputError as error:
            if not guessed:
                raise
            raise InputError(
                f"{error} {which} For another, give bayes_dr.read a `sheet`."
            ) from None
    if guessed:
        remark(frame, note("sheet-chosen", which))
    return frame


def _choose(names: list[str], rows: Callable[[str], Rows]) -> str:
    if len(names) == 1 or _holds_data(rows(names[0])):
        return names[0]
    tables = [name for name in names[1:] if _holds_data(rows(name))]
    if len(tables) > 1:
        raise InputError(
            f"The sheet {names[0]!r} holds no table, and each of {listing(tables)} does. To "
            "choose one, give bayes_dr.read a `sheet`."
        )
    return (tables or names)[0]


def _holds_data(rows: Rows) -> bool:
    """Return whether a sheet has numbers side by side, or a column of numbers or of levels."""

    def filled(cells: Iterable[str]) -> list[str]:
        return [cell for cell in cells if cell]

    def is_variable(cells: list[str]) -> bool:
        values = sum(is_number(cell) or cells.count(cell) > 1 for cell in cells)
        return values >= 3 and 2 * values > len(cells)

    top = [[_text(cell).strip() for cell in row] for row in islice(rows, 200)]
    columns = map(filled, zip_longest(*top, fillvalue=""))
    return any(sum(map(is_number, row)) > 1 for row in top) or any(map(is_variable, columns))


def _text(cell: Any) -> str:
    return "" if cell is None else label(cell)


def _as_text(rows: Rows, decimal: str | None) -> list[list[str]]:
    """Return the cells as text. Numbers that were typed as text get a decimal point too."""
    cells: list[list[str]] = []
    typed: dict[int, dict[int, str]] = {}  # by column, then by row
    for i, row in enumerate(rows):
        limits.check_table(i, len(row))
        cells.append([_text(cell) for cell in row])
        for j, cell in enumerate(row):
            if isinstance(cell, str) and is_number(cell.strip()):
                typed.setdefault(j, {})[i] = cell.strip()
    columns = {_letters(j): list(column.values()) for j, column in typed.items()}
    for (j, column), plain in zip(typed.items(), with_points(columns, decimal), strict=True):
        for i, text in zip(column, plain, strict=True):
            cells[i][j] = text
    return cells


def _letters(position: int) -> str:
    """Return a column's name in Excel.

    >>> _letters(0), _letters(27)
    ('A', 'AB')
    """
    return _letters(position // 26 - 1) + chr(65 + position % 26) if position >= 0 else ""


def _xlsx_rows(book: Any, sheet: str) -> Rows:
    page = book[sheet]
    page.reset_dimensions()  # some programs record them wrongly
    return page.iter_rows(values_only=True)


def _xls_rows(book: Any, sheet: str) -> Rows:
    xlrd = library("xlrd")

    def moment(days: float) -> Any:
        stamp = xlrd.xldate_as_datetime(days, book.datemode)
        return stamp.time() if 0 <= days < 1 else stamp

    convert = {
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_DATE: moment,
    }
    for row in book.sheet_by_name(sheet).get_rows():
        yield [convert[c.ctype](c.value) if c.ctype in convert else c.value for c in row]

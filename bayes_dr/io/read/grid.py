"""Rows of text from a CSV file or a worksheet: finding the header, and the numbers."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from itertools import chain, islice

import numpy as np
import pandas as pd

from bayes_dr.core.findings import Findings, warning
from bayes_dr.errors import InputError
from bayes_dr.io import limits
from bayes_dr.io.columns import MISSING_WORDS, TRUTH, listing
from bayes_dr.io.table import remark

Row = tuple[int, list[str]]  # with its line number
Shortcut = Callable[[int, int], list[np.ndarray] | None]  # from the header's line and width

TEXT = np.dtypes.StringDType()
_GROUPING = " \u00a0\u202f'’"
_NUMBER = {
    mark: re.compile(
        rf"[+\-−]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_GROUPING}][0-9]{{3}})+)"
        rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = {
    mark: str.maketrans({**dict.fromkeys(other + _GROUPING), mark: ".", "−": "-"})
    for mark, other in (".,", ",.")
}
_NARROW = str.maketrans(
    "０１２３４５６７８９．－＋", "0123456789.-+"
)  # as typed with East Asian keyboards
_YEAR = re.compile(r"(19|20)[0-9]{2}")
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)


def to_frame(
    rows: Iterator[Row],
    *,
    header: int | None,
    decimal: str | None,
    european: bool = False,
    ragged: bool = False,
    shortcut: Shortcut | None = None,
) -> pd.DataFrame:
    """Return the table that rows of cells hold.

    `european` says that the decimal mark is likely a comma. `ragged` lets a row end early.
    `shortcut` may give the columns whole, with plain numbers already parsed.
    """
    top = list(islice(rows, 200 + (header if isinstance(header, int) and header > 0 else 0)))
    at = _header(top, header)
    names = [unicodedata.normalize("NFC", cell.strip()) for cell in top[at][1]]
    if ragged:
        names += [""] * (max(len(row) for _, row in top[at:]) - len(names))
    cells = shortcut(top[at][0], len(names)) if shortcut and len(names) > 1 else None
    if cells is None or _needs_text(names, cells):
        cells = _columns(chain(top[at + 1 :], rows), names, top[at][0], ragged)
    filled = np.any([_filled(column) for column in cells], axis=0)
    if not filled.any():
        raise InputError("There is a header but 0 rows of data. Check the export.")
    # In a file of one column, an empty line is how a missing value looks.
    single = len(names) == 1
    keep = np.arange(np.flatnonzero(filled)[-1] + 1) if single else filled
    last = [str(column[np.flatnonzero(filled)[-1]]) for column in cells]
    wanted = [j for j, name in enumerate(names) if name or _filled(cells[j]).any()]
    marks = [decimal or _decimal_mark(cells[j]) for j in wanted]
    shown = {mark for mark in marks if mark in (".", ",")}
    parsed = {}
    for j, mark in zip(wanted, marks, strict=True):
        if mark not in shown:
            mark = _settle(names[j], mark, shown, european)
        parsed[j], cells[j] = _parse(cells[j][keep], mark), cells[j][:0]
    frame = pd.DataFrame(parsed)
    frame.columns = pd.Index([names[j] or f"Unnamed: {j}" for j in wanted])

    findings = Findings()
    if any("".join(row).strip() for _, row in top[:at]) and header is None:
        findings.note(
            "title-skipped", f"Line {top[at][0]} is the header; the text above it was skipped."
        )
    if single and not filled[keep].all():
        findings.warn(
            "empty-lines-missing",
            "Empty lines in this one-column file were read as missing values.",
        )
    if len(shown) > 1:
        commas = listing(names[j] for j, mark in zip(wanted, marks, strict=True) if mark == ",")
        findings.warn(
            "mixed-decimal-marks",
            f"The commas in {commas} were read as decimal marks, though other columns use points.",
        )
    remark(frame, *findings)
    for j, name in zip(wanted, frame.columns, strict=True):
        if not names[j]:
            text = f"Column {name!r} has no name in the file: is it a row number?"
            remark(frame, warning("unnamed-column", text), column=name)
        if _TOTAL.fullmatch(last[j]) and (frame.iloc[:, wanted.index(j)] == last[j]).sum() == 1:
            raise InputError(
                f"The last row says {last[j]!r}, so it may be a summary rather than a unit. "
                "Delete that row, or reword the cell."
            )
    return frame


def _filled(cells: np.ndarray) -> np.ndarray:
    return cells != "" if cells.dtype == TEXT else ~np.isnan(cells)


def _needs_text(names: list[str], cells: list[np.ndarray]) -> bool:
    """Return whether it matters how parsed numbers were spelt: 1.234 beside 0,5, or NA for ""."""
    filled = np.array([_filled(column) for column in cells])
    return (
        not filled.any(axis=0).all()
        or not all(name or column.any() for name, column in zip(names, filled, strict=True))
        or any("," in _decimal_mark(column) for column in cells)
    )


def is_number(cell: str) -> bool:
    """Return whether a cell spells a number, with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def _looks_like_data(cells: list[str]) -> bool:
    numbers = [cell for cell in cells if is_number(cell) and not _YEAR.fullmatch(cell)]
    return 2 * len(numbers) > len(cells)


def _header(top: list[Row], given: int | None) -> int:
    """Return the header's position: the fullest row before the data begin."""
    if given is not None:
        lines = [line for line, row in top if "".join(row).strip()]
        if given not in lines:
            raise InputError(f"header={given!r} is not a line with text. Lines count from 1.")
        return [line for line, _ in top].index(given)
    filled = [[cell.strip() for cell in row if cell.strip()] for _, row in top]
    width = max(map(len, filled), default=0)
    if not width:
        raise InputError("The file is empty. Check the export.")
    best = None
    for at, cells in enumerate(filled):
        if not cells or re.fullmatch(r"sep=.?|#\s.*", cells[0]):
            continue
        most = 0 if best is None else len(filled[best])
        numbers = [is_number(cell) or cell.casefold() in MISSING_WORDS for cell in cells]
        if any(numbers) and (2 * most >= width or (all(numbers) and 2 * len(cells) > width)):
            break
        if len(cells) > most and not all(numbers):
            best = at
    if best is None or _looks_like_data(filled[best]):
        raise InputError(
            "No row of column names comes before the numbers. Add one, or if the names are "
            "numbers, give bayes_dr.read their line as `header`."
        )
    return best


def _columns(rows: Iterator[Row], names: list[str], header: int, ragged: bool) -> list[np.ndarray]:
    """Return the trimmed cells of each column, checking the limits as the rows arrive."""
    width, count = len(names), 0
    named = max(j for j, name in enumerate(names) if name) + 1
    limits.check_table(0, width)
    parts: list[list[np.ndarray]] = [[np.array([], dtype=TEXT)] for _ in names]
    while chunk := list(islice(rows, 1 + 50_000 // width)):
        count += len(chunk)
        limits.check_table(count, width)
        for line, row in chunk:
            if len(row) == width:
                continue
            short = len(row) < named and not ragged and "".join(row).strip()
            if short or "".join(row[width:]).strip():
                raise InputError(
                    f"Line {line:,} has {len(row)} cell{'s' * (len(row) != 1)}, but the header on "
                    f"line {header} has {width}, so it is unclear which column each belongs to. "
                    f"Correct or delete the line (it starts {row[0][:40]!r}), and quote cells that "
                    "hold a delimiter."
                )
            row[:] = (row + [""] * width)[:width]
        for part, cells in zip(parts, zip(*(row for _, row in chunk), strict=True), strict=True):
            part.append(np.array(list(map(str.strip, cells)), dtype=TEXT))
    return [np.concatenate(parts.pop(0)) for _ in names]


def _decimal_mark(cells: np.ndarray) -> str:
    """Return "." or "," if a column shows its mark; else a cell that reads both ways, or ""."""
    unclear = ""
    if cells.dtype != TEXT:
        return unclear
    marked = cells[(np.strings.find(cells, ".") >= 0) | (np.strings.find(cells, ",") >= 0)]
    for cell in marked:
        fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        if len(fits) == 1:
            return fits[0]
        if fits:
            unclear = unclear or cell
    return unclear


def _settle(name: str, unclear: str, shown: set[str], european: bool) -> str:
    """Return the mark of a column that does not show it, from the rest of the file."""
    if not unclear:
        return "."
    if len(shown) == 1 and (european or shown == {"."}):
        return next(iter(shown))
    own = "," if "," in unclear else "."
    if shown <= {own} and (shown or european == (own == ",")):
        return own
    raise InputError(
        f"{unclear!r} in column {name!r} is ambiguous: its {own!r} may mark decimals or thousands. "
        "Save the file without thousands separators, or give bayes_dr.read a `decimal`."
    )


def with_points(columns: dict[str, list[str]], decimal: str | None) -> list[list[str]]:
    """Respell with a decimal point the columns of numbers whose mark is a comma.

    >>> with_points({"a": ["1.234,5", "2,125"], "b": ["0.5"]}, None)
    [['1234.5', '2.125'], ['0.5']]
    """
    marks = [decimal or _decimal_mark(np.array(cells, dtype=TEXT)) for cells in columns.values()]
    shown = {mark for mark in marks if mark in (".", ",")}
    plain = []
    for (name, cells), mark in zip(columns.items(), marks, strict=True):
        if (mark if mark in shown else _settle(name, mark, shown, european=False)) == ",":
            cells = [c.translate(_PLAIN[","]) if _NUMBER[","].fullmatch(c) else c for c in cells]
        plain.append(cells)
    return plain


def _parse(cells: np.ndarray, mark: str) -> np.ndarray | pd.Series:
    """Return a column as numbers if all its cells are; else as text, keeping words such as NA."""
    if cells.dtype != TEXT:
        return cells
    if mark == "." and (numbers := _plain_numbers(cells)) is not None:
        return numbers
    codes, distinct = pd.factorize(cells.astype(object))
    texts = [unicodedata.normalize("NFC", text) for text in distinct]
    narrow = (text if text.isascii() else text.translate(_NARROW) for text in texts)
    texts = [
        n if n != t and _NUMBER[mark].fullmatch(n) else t
        for n, t in zip(narrow, texts, strict=True)
    ]
    absent = np.array([not text or text.casefold() in MISSING_WORDS for text in texts])
    numeric = np.array([_NUMBER[mark].fullmatch(text) is not None for text in texts])
    if 2 * numeric[codes].sum() >= (~absent[codes]).sum():
        # Any stray word stays, to be refused with its row if the column is used.
        texts = [t.translate(_PLAIN[mark]) if n else t for t, n in zip(texts, numeric, strict=True)]
    elif any(t.casefold() not in TRUTH for t, gap in zip(texts, absent, strict=True) if not gap):
        absent = np.array([not text for text in texts])
    values = np.array(texts, dtype=object)
    values[absent] = ""
    if (numbers := _plain_numbers(values.astype(TEXT))) is not None and not (
        mark == "," and (~numeric & ~absent).any()
    ):
        return numbers[codes]
    values[absent] = None
    return pd.Series(values[codes])


def _plain_numbers(cells: np.ndarray) -> np.ndarray | None:
    """Return cells that are all empty or spelt as Python spells numbers, else None."""
    if (np.strings.find(cells, "_") >= 0).any():  # Python reads 1_2 as 12
        return None
    empty = (cells == "") | (cells == "NA")
    numbers = np.full(len(cells), np.nan)
    try:
        with np.errstate(over="ignore"):
            numbers[~empty] = cells[~empty].astype(float)
    except ValueError:
        return None
    if (numbers == np.round(numbers)).all():
        try:
            return cells.astype(np.int64)
        except OverflowError:  # long IDs, which floats would merge
            return None if np.strings.isdigit(cells).all() else numbers
        except ValueError:
            pass
    return numbers

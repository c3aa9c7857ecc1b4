"""Delimited text: finding its encoding and its delimiter."""

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from bayes_dr.core.findings import Finding, note
from bayes_dr.errors import InputError
from bayes_dr.io import limits
from bayes_dr.io.read.fast_csv import is_regular, regular_columns
from bayes_dr.io.read.grid import to_frame
from bayes_dr.io.table import remark

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DELIMITERS = "\t;|,"  # in a tie the comma comes last, since it may be the decimal mark
_GZIP = b"\x1f\x8b"
_BLOCK = 1 << 20


def read_delimited(
    file: Path,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
) -> pd.DataFrame:
    """Read CSV or TSV, plain or gzipped."""
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter  # a shell has no easy tab
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"`delimiter` must be one character, such as ';', not {delimiter!r}.")
    with _unpacked(file) as stream:
        codec = _encoding(stream, encoding)
        stream.seek(0)
        text = io.TextIOWrapper(stream, encoding=codec, newline=None)
        delimiter = delimiter or _delimiter(list(islice(_lines(text), 200)))
        text.seek(0)
        rows = _rows(_lines(text), delimiter)
        plain = delimiter in ",\t|" and decimal != ","
        shortcut = partial(_shortcut, file, codec, delimiter) if plain else None
        frame = to_frame(
            rows, header=header, decimal=decimal, european=delimiter == ";", shortcut=shortcut
        )
    if encoding is None and codec == "cp1252":
        remark(frame, windows_1252(file))
    if _ends_within_a_line(file):
        said = (
            f"The last line of {file.name} has no line break, as if the file was cut short. Check "
            f"that {len(frame):,} rows are all that it should have."
        )
        remark(frame, note("last-line-open", said))
    return frame


def windows_1252(file: Path) -> Finding:
    """Return the note on a file whose encoding had to be guessed."""
    return note(
        "encoding-guessed",
        f"{file.name} is not UTF-8, and was read as Windows-1252. If accents look wrong, "
        "save it as UTF-8, or give bayes_dr.read an `encoding`.",
    )


def _ends_within_a_line(file: Path) -> bool:
    """Return whether the last line has no end. A gzipped file checks its own length."""
    with file.open("rb") as raw:
        zipped = raw.read(2) == _GZIP
        raw.seek(max(file.stat().st_size - 8, 0))
        return not (zipped or raw.read().rstrip(b"\0\x1a").endswith((b"\n", b"\r")))


@contextmanager
def _unpacked(file: Path) -> Iterator[Any]:
    with file.open("rb") as raw:
        zipped = raw.read(2) == _GZIP
        raw.seek(0)
        yield gzip.GzipFile(fileobj=raw) if zipped else raw


def _shortcut(
    file: Path, encoding: str, delimiter: str, header: int, width: int
) -> list[np.ndarray] | None:
    with _unpacked(file) as stream:
        text = io.TextIOWrapper(stream, encoding=encoding, newline=None)
        lines = islice(_lines(text), header - 1, None)
        if is_regular(islice(lines, 1), delimiter, width) and is_regular(lines, delimiter, width):
            return regular_columns(text, delimiter, header)
    return None


def _encoding(stream: IO[bytes], given: str | None) -> str:
    start = stream.read(4096)
    candidates = [name for mark, name in _MARKS if start.startswith(mark)][:1]
    if given is not None:
        try:
            "".encode(given)
        except LookupError:
            raise InputError(f"encoding={given!r} is unknown. Try 'utf-8' or 'cp1252'.") from None
        candidates = [given]
    elif not candidates and 4 * start.count(0) > len(start):
        candidates = ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
    for name in candidates or ["utf-8", "cp1252"]:
        if _decodes(stream, name):
            return name
        if name == "utf-8":
            _refuse_stray_bytes(stream)
    raise InputError(
        f"This is not text in {given or 'UTF-8, UTF-16 or Windows-1252'}, or it holds "
        "a NUL character. Save it as UTF-8 CSV, give bayes_dr.read its `encoding`, or give it the "
        "extension of its format (.xlsx, .xls, .dta, .sav, .por, .sas7bdat, .xpt or .parquet)."
    )


def _decodes(stream: IO[bytes], encoding: str) -> bool:
    stream.seek(0)
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        while block := stream.read(_BLOCK):
            limits.check_bytes(stream.tell())
            if "\0" in decoder.decode(block):
                return False
        decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    return True


def _refuse_stray_bytes(stream: IO[bytes]) -> None:
    """Raise if a file is UTF-8 but for a few bytes, which another encoding would hide."""
    stream.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    accents = strays = 0
    line = 1
    while block := stream.read(_BLOCK):
        limits.check_bytes(stream.tell())
        text = decoder.decode(block)
        line += 0 if strays else text.partition("\ufffd")[0].count("\n")
        strays += text.count("\ufffd")
        accents += len(text) - len(text.encode("ascii", "ignore"))
    if 0 < 2 * strays < accents:
        raise InputError(f"The file is UTF-8 but for a byte on line {line:,}. Correct that line.")


def _lines(text: IO[str]) -> Iterator[str]:
    """Yield lines without byte-order marks or the end-of-file mark of DOS."""
    while line := text.readline(limits.LINE_CHARACTERS):
        if len(line) == limits.LINE_CHARACTERS:
            raise InputError(f"A line has over {len(line):,} characters, so this is not a table.")
        yield line.lstrip("\ufeff").rstrip("\x1a")


def _delimiter(lines: list[str]) -> str:
    """Return the delimiter that splits the most lines into the same number of cells."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\n', lines[0])):
        return declared[1]

    def agreement(delimiter: str) -> int:
        try:
            rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            widths = Counter(len(row) for row in rows if "".join(row).strip())
        except csv.Error:
            return 0
        return max((count for width, count in widths.items() if width > 1), default=0)

    best = max(_DELIMITERS, key=agreement)
    if not agreement(best) and agreement(" ") > 1 and " " in lines[0].strip():
        return " "
    return best if agreement(best) > 1 or any(best in line for line in lines[:1]) else ","


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with the line that it starts on."""
    taken: list[str] = []

    def watched() -> Iterator[str]:
        for line in lines:
            taken.append(line)
            yield line
        taken.append("")

    reader = csv.reader(watched(), delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for row in reader:
            if len(taken) > 1:  # a quoted cell spans lines, or a stray quote has swallowed them
                padded = rf'" +(?=[{re.escape(delimiter)}\n])'
                list(csv.reader([re.sub(padded, '"', "".join(taken))], reader.dialect, strict=True))
            yield start, row
            start = reader.line_num + 1
            taken.clear()
    except csv.Error:
        raise InputError(
            f"A cell on line {start:,} has a quote that is never closed, or over "
            f"{csv.field_size_limit():,} characters. Correct that line."
        ) from None

"""SAS transport files, which may hold several tables, or members, one after another."""

import mmap
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

from bayes_dr.core.findings import Finding, note
from bayes_dr.errors import InputError, suggestion
from bayes_dr.io.columns import listing

_RECORD = 80  # bytes
_HEADER = re.compile(rb"HEADER RECORD\*{7}(LIBRARY |LIBV8   |MEMBER  |MEMBV8  )HEADER RECORD!{7}")
_ROWS = re.compile(rb"HEADER RECORD\*{7}OBS(?:     |V8   )HEADER RECORD!{7} *(\d{0,15})")
_NAME_BYTES = {b"MEMBER  ": 8, b"MEMBV8  ": 32}


@contextmanager
def one_member(file: Path, name: str | None) -> Iterator[tuple[Path, list[Finding]]]:
    """Yield a file that holds only this member, by default the first, and any note on the choice.

    ReadStat would take the headers and rows of later members for more rows of the first.
    """
    with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        heads = [(m.start(), m[1]) for m in _HEADER.finditer(data) if m.start() % _RECORD == 0]
        members = []
        for (start, kind), (end, _) in pairwise([*heads, (len(data), b"")]):
            if kind in _NAME_BYTES:
                _check_whole(data, start, end)
                at = start + 2 * _RECORD + 8
                members.append((data[at : at + _NAME_BYTES[kind]].decode("latin-1"), start, end))
        names = [own.strip() for own, _, _ in members]
        if name is not None and name not in names:
            raise InputError(f"There is no member {name!r}. {suggestion(name, names)}")
        if len(members) < 2:
            yield file, []
            return
        chosen = names[0] if name is None else name
        text = (
            f"Read the member {chosen!r}, of {listing(names)}. For another, give bayes_dr.read "
            "its name as `sheet`."
        )
        _, start, end = members[names.index(chosen)]
        with TemporaryDirectory() as folder:
            alone = Path(folder, file.name)
            alone.write_bytes(data[: 3 * _RECORD] + data[start:end])
            yield alone, [note("member-chosen", text)] if name is None else []


def _check_whole(data: mmap.mmap, start: int, end: int) -> None:
    """Refuse a member that does not end with a whole row, padded to a whole record.

    ReadStat would give the rows that are there. Only version 8 may say how many there should be.
    """
    whole = False
    if not end % _RECORD and (header := _ROWS.search(data, start, end)):
        first = start + 5 * _RECORD  # of the columns' descriptions, each of `size` bytes
        size, columns = int(data[start + 75 : start + 78]), int(data[first - 27 : first - 22])
        width = sum(struct.unpack_from(">H", data, first + j * size + 4)[0] for j in range(columns))
        rows, left = divmod(end - header.start() - _RECORD, max(width, 1))
        padded = left < _RECORD and not data[end - left : end].strip(b" \0")
        whole = padded and rows >= int(header[1] or 0)
    if not whole:
        raise InputError("The file was cut short. Download or export it again.")

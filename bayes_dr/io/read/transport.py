"""SAS transport files, which may hold several tables, or members, one after another."""

import mmap
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

from bayes_dr.errors import InputError, suggestion
from bayes_dr.io.columns import listing

_RECORD = 80  # bytes
_HEADER = re.compile(rb"HEADER RECORD\*{7}(LIBRARY |LIBV8   |MEMBER  |MEMBV8  )HEADER RECORD!{7}")
_NAME_BYTES = {b"MEMBER  ": 8, b"MEMBV8  ": 32}


@contextmanager
def one_member(file: Path, name: str | None) -> Iterator[tuple[Path, list[str]]]:
    """Yield a file that holds only this member, by default the first, and any note on the choice.

    ReadStat would take the headers and rows of later members for more rows of the first.
    """
    with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        heads = [(m.start(), m[1]) for m in _HEADER.finditer(data) if m.start() % _RECORD == 0]
        members = []
        for (start, kind), (end, _) in pairwise([*heads, (len(data), b"")]):
            if kind in _NAME_BYTES:
                at = start + 2 * _RECORD + 8
                members.append((data[at : at + _NAME_BYTES[kind]].decode("latin-1"), start, end))
        names = [own.strip() for own, _, _ in members]
        if name is not None and name not in names:
            raise InputError(f"There is no member {name!r}. {suggestion(name, names)}")
        if len(members) < 2:
            yield file, []
            return
        chosen = names[0] if name is None else name
        note = (
            f"Read the member {chosen!r}, of {listing(names)}. For another, give bayes_dr.read "
            "its name as `sheet`."
        )
        _, start, end = members[names.index(chosen)]
        with TemporaryDirectory() as folder:
            alone = Path(folder, file.name)
            alone.write_bytes(data[: 3 * _RECORD] + data[start:end])
            yield alone, [note] if name is None else []

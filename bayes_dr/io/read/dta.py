"""Whether a Stata file is whole. Its value labels come last, and ReadStat does without them."""

import mmap
import struct
from pathlib import Path

from bayes_dr.errors import InputError

_NUMBER_BYTES = {251: 1, 252: 2, 253: 4, 254: 4, 255: 8}  # any other type is text of that length
_FORMAT_BYTES = {113: 12, 114: 49, 115: 49}  # of a display format, in the files of Stata 8 to 12


def check_whole(file: Path) -> None:
    """Refuse a file that was cut short after its last row."""
    with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if data[:11] == b"<stata_dta>":
            whole = data.rfind(b"</stata_dta>") >= 0
        else:
            whole = data[0] not in _FORMAT_BYTES or _end_of_labels(data) <= len(data)
    if not whole:
        raise InputError("The file was cut short. Download or export it again.")


def _end_of_labels(data: mmap.mmap) -> int:
    """Return where a file of Stata 8 to 12 should end, by the lengths that its parts state."""
    order = ">" if data[1] == 1 else "<"
    columns, rows = struct.unpack_from(f"{order}HI", data, 4)
    width = sum(_NUMBER_BYTES.get(kind, kind) for kind in data[109 : 109 + columns])
    # The header; then each column's type, name, sort order, format, set of labels and own label.
    at = 111 + columns * (1 + 33 + 2 + _FORMAT_BYTES[data[0]] + 33 + 81)
    while data[at]:  # the characteristics
        at += 5 + struct.unpack_from(f"{order}I", data, at + 1)[0]
    at += 5 + rows * width
    while at < len(data):  # each set of labels
        at += 40 + int.from_bytes(data[at : at + 4], "big" if order == ">" else "little")
    return at

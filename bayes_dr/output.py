"""What leaves the program: files whole or not at all, and text that its reader can take."""

import codecs
import os
import re
import secrets
import shutil
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from bayes_dr.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")
_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_SIGNS = {
    **{"\u0302": "-hat", "×": "x", "·": "*", "±": "+/-", "≥": ">=", "≤": "<=", "≈": "~"},
    **{"√": "sqrt ", "²": "^2", "³": "^3", "–": "-", "—": "-", "−": "-", "’": "'"},
}


def _stand_in(character: str) -> str:
    """Return ASCII for a sign, a Greek letter or an accented one, and otherwise an escape."""
    if character in _SIGNS:
        return _SIGNS[character]
    if greek := re.fullmatch(r"GREEK (\w+) LETTER (\w+)", unicodedata.name(character, "")):
        name = greek[2].lower().replace("lamda", "lambda")
        return name if greek[1] == "SMALL" else name.title()
    bare = "".join(
        c for c in unicodedata.normalize("NFKD", character) if not unicodedata.combining(c)
    )
    return bare if bare.isascii() else character.encode("ascii", "backslashreplace").decode()


def _stand_ins(error: Any) -> tuple[str, int]:
    return "".join(map(_stand_in, error.object[error.start : error.end])), error.end


STAND_INS = "bayes_dr.stand_ins"  # as the `errors` of a stream, or of str.encode
codecs.register_error(STAND_INS, _stand_ins)


def printable(text: str) -> str:
    """Return text with stand-ins, such as "pi", for what the encoding of stdout lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, STAND_INS).decode(encoding)


def as_path(path: object) -> Path:
    """Return a path, with ``~`` expanded where it names a home folder."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not a {type(path).__name__}.")
    if not os.fspath(path):
        raise InputError("The path is empty. Name a file.")
    try:
        return Path(path).expanduser()
    except RuntimeError:  # a name that merely starts with ~
        return Path(path)


def writable(path: str | os.PathLike[str]) -> Path:
    """Return the file that a path leads to, or refuse one that could not be written."""
    target = Path(os.path.realpath(as_path(path)))
    if not os.path.isdir(target.parent):  # noqa: PTH112  (which never raises)
        raise InputError(f"Cannot write {path}: its folder does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: its folder is read-only. Choose another place.")
    if os.access(target, os.F_OK) and not target.is_file():
        raise InputError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    if os.access(target, os.F_OK) and not os.access(target, os.W_OK):
        raise InputError(
            f"Cannot write {path}: the file is read-only. Make it writable, or choose another name."
        )
    return target


@contextmanager
def write_atomically(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` only if the block finishes."""
    target = writable(path)
    temporary = target.with_name(f".{target.stem[:40]}-{secrets.token_hex(4)}{target.suffix}")
    try:
        temporary.touch(exist_ok=False)
        try:
            if target.exists():
                shutil.copymode(target, temporary)
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:  # such as a full disk, or on Windows a file that is open elsewhere
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Close it in other programs, or "
            "choose another place."
        ) from error


def write_csv(
    frame: "pd.DataFrame", destination: str | os.PathLike[str] | IO[str], missing: str = ""
) -> None:
    """Write a table without its index, in UTF-8. No cell can become a spreadsheet formula."""
    safe = frame.rename(columns=defused)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufcmM":
            cells = frame.iloc[:, position].astype(object)
            safe.isetitem(position, cells.map(defused, na_action="ignore").to_numpy())
    if isinstance(destination, str | os.PathLike):
        with write_atomically(destination) as temporary:
            safe.to_csv(
                temporary, index=False, na_rep=missing, encoding="utf-8", lineterminator="\n"
            )
    else:
        safe.to_csv(destination, index=False, na_rep=missing, lineterminator="\n")


def defused(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would calculate.

    >>> defused("=1+1"), defused("-2.5")
    ("'=1+1", '-2.5')
    """
    if not isinstance(cell, str):
        return cell
    text = re.sub("\r\n?", "\n", cell)  # a bare return would start a new row, unquoted
    return f"'{text}" if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else text

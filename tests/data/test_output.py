import csv
import errno
import io
import os

import pandas as pd
import pytest

from bayes_dr.errors import InputError
from bayes_dr.output import write_atomically, write_csv


def test_text_cannot_become_a_formula_and_numbers_stay_numbers(tmp_path):
    cells = ["=1+1", "+A1", "-A1", "@A1", " =1", "\t1", "a\r=1", "-2.5", "é"]
    frame = pd.DataFrame({"=name": cells, "level": pd.Categorical(cells), "x": -1.5})
    write_csv(frame, tmp_path / "out.csv")
    write_csv(frame, stream := io.StringIO())
    assert (tmp_path / "out.csv").read_text(encoding="utf-8") == stream.getvalue()
    header, *rows = csv.reader(io.StringIO(stream.getvalue()))
    expected = [*(f"'{cell}" for cell in cells[:6]), "a\n=1", "-2.5", "é"]
    assert header == ["'=name", "level", "x"]
    assert rows == [[cell, cell, "-1.5"] for cell in expected]
    assert list(frame["=name"]) == cells


def test_an_interrupted_write_changes_nothing(tmp_path):
    path = tmp_path / "out.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), write_atomically(path) as temporary:
        temporary.write_text("new")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_replaced_file_keeps_its_permissions(tmp_path):
    path = tmp_path / "out.txt"
    path.touch(mode=0o600)
    before = path.stat().st_mode
    with write_atomically(path) as temporary:
        temporary.write_text("new")
    assert (path.read_text(), path.stat().st_mode) == ("new", before)


def test_a_place_that_cannot_be_written_is_explained(tmp_path):
    for path in tmp_path, tmp_path / "absent" / "out.csv":
        with pytest.raises(InputError, match="folder"):
            write_csv(pd.DataFrame(), path)


def test_a_read_only_file_is_refused_and_kept(tmp_path, monkeypatch):
    path = tmp_path / "out.csv"
    path.write_text("old")
    path.chmod(0o444)
    if os.access(path, os.W_OK):  # as it is to an administrator
        access = os.access
        monkeypatch.setattr(os, "access", lambda *x: x != (path, os.W_OK) and access(*x))
    with pytest.raises(InputError, match="file is read-only"):
        write_csv(pd.DataFrame({"a": [1]}), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_failure_of_the_disk_is_explained_and_leaves_no_file(tmp_path):
    with pytest.raises(InputError, match="No space"), write_atomically(tmp_path / "out.csv"):
        raise OSError(errno.ENOSPC, "No space left on device")
    assert not list(tmp_path.iterdir())

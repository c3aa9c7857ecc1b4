"""The notebooks run, in their quick mode, and are committed with clean outputs of a full run."""

import json
import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def assert_clean(notebook):
    assert [o for o in outputs(notebook) if o.get("name") == "stderr" or "traceback" in o] == []
    assert sum("image/png" in output.get("data", {}) for output in outputs(notebook)) >= 3


@pytest.mark.slow
@each_notebook
@pytest.mark.study
def test_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.setenv("BAYES_DR_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)  # so that the kernel shows plots inline
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    assert_clean(notebook)


@each_notebook
def test_committed_outputs_come_from_one_clean_run(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert_clean(notebook)
    for output in outputs(notebook):
        output.get("data", {}).pop("image/png", None)
    assert not re.search(r"/(home|Users|root|tmp|work)/|site-packages", json.dumps(notebook))

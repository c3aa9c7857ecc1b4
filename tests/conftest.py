import gc
import os
import sys
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import settings

from tests.stacks import on_both

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")
gc.set_threshold(20_000)  # at the default, collections take a tenth of Numba's time to compile


def pytest_configure(config):
    config.addinivalue_line("markers", "stacks: could tell the stacks apart (see tests/stacks.py)")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Begin with the files that have slow tests, so that workers end together on quick ones."""
    slow = Counter(item.path for item in items if item.get_closest_marker("slow"))
    items.sort(key=lambda item: -slow[item.path])
    for item in filter(on_both, items):
        item.add_marker("stacks")
    for item in items:
        if item.get_closest_marker("study"):
            item.add_marker("slow")


@pytest.fixture(autouse=True)
def close_figures():
    """No test sees the figures of another, whatever the order in which they run."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of reference data sets, which their licences keep out of this repository."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("BAYES_DR_DATA", default))
    if not (folder / "answers.csv").exists():
        reason = "the reference data are absent: put them in ../shared/data or set BAYES_DR_DATA"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return folder

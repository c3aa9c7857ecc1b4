"""Which tests CI repeats on its second stack: those that could tell the two stacks apart."""

import inspect
import re

import pytest

# Whole files. `test_pinned` has every method's numbers, and the doctests reach most modules.
FILES = (
    "bayes_dr/",
    "tests/data/",
    "tests/cli/test_fitting.py",
    "tests/bayes/flex/test_graph.py",
    "tests/bayes/test_densities.py",
    "tests/bayes/test_gibbs.py",
    "tests/bayes/test_given_draws.py",
    "tests/bayes/test_own_model.py",
    "tests/bayes/test_pymc.py",
    "tests/results/test_saving.py",
    "tests/simulation/test_study.py",
    "tests/test_api.py",
    "tests/test_families.py",
    "tests/test_layout.py",
    "tests/test_pinned.py",
    "tests/test_surface.py",
)
# Any other quick test whose own code names PyMC, ArviZ, xarray or what is built on them.
NAMED = re.compile(
    r"\b(pm|pymc|az|xr|xarray|idata|no_compiler|no_nuts|sample_prior|loo)\b|arviz"
    r"|\.(save|load|report)\(|\.models\[|assert_frame_equal"
)
# The other slow tests compare the same graphs with the same shortcuts, or study coverage.
SLOW = (
    "tests/bayes/test_against_nuts.py::test_one_compiled_model",
    "tests/bayes/test_nuts_process.py::test_ctrl_c",
    "tests/diagnostics/test_tables.py::test_the_prior_is_wider",
    "tests/test_documentation.py::test_code_on_a_page_runs[docs/methods/bayesian.md]",
    "tests/test_notebooks.py::test_notebook_runs[2_",
)


def on_both(item: pytest.Item) -> bool:
    if item.nodeid.startswith(FILES + SLOW):
        return True
    if item.get_closest_marker("slow") or not isinstance(item, pytest.Function):
        return False
    return bool(NAMED.search(inspect.getsource(item.function)))

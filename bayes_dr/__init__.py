"""Means and treatment effects when the outcome is missing for some units.

The names in ``__all__`` are the public interface, and load on first use. Submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayes_dr.api.entry import (
        coefficients,
        compare,
        effect,
        load,
        mean,
        propensity,
        quantile,
        total,
    )
    from bayes_dr.core.findings import Finding
    from bayes_dr.core.priors import Prior
    from bayes_dr.data.population import Population
    from bayes_dr.diagnostics.tables import Diagnostics
    from bayes_dr.errors import InputError
    from bayes_dr.io.read.files import read
    from bayes_dr.io.write import write
    from bayes_dr.options.methods import Method
    from bayes_dr.results.comparison import Comparison
    from bayes_dr.results.confounding import Confounding
    from bayes_dr.results.pooling import pool
    from bayes_dr.results.regressions import Coefficients, Propensity
    from bayes_dr.results.result import Result
    from bayes_dr.results.sensitivity import Sensitivity
    from bayes_dr.simulation.populations import kang_schafer
    from bayes_dr.simulation.runner import simulate
    from bayes_dr.simulation.study import Study

__version__ = "0.5.0"

__all__ = [
    "Coefficients",
    "Comparison",
    "Confounding",
    "Diagnostics",
    "Finding",
    "InputError",
    "Method",
    "Population",
    "Prior",
    "Propensity",
    "Result",
    "Sensitivity",
    "Study",
    "coefficients",
    "compare",
    "effect",
    "kang_schafer",
    "load",
    "mean",
    "pool",
    "propensity",
    "quantile",
    "read",
    "simulate",
    "total",
    "write",
]

_HOMES = {
    "api.entry": (
        "coefficients",
        "compare",
        "effect",
        "load",
        "mean",
        "propensity",
        "quantile",
        "total",
    ),
    "data.population": ("Population",),
    "core.findings": ("Finding",),
    "core.priors": ("Prior",),
    "io.read.files": ("read",),
    "io.write": ("write",),
    "diagnostics.tables": ("Diagnostics",),
    "errors": ("InputError",),
    "options.methods": ("Method",),
    "results.comparison": ("Comparison",),
    "results.confounding": ("Confounding",),
    "results.pooling": ("pool",),
    "results.regressions": ("Coefficients", "Propensity"),
    "results.result": ("Result",),
    "results.sensitivity": ("Sensitivity",),
    "simulation.populations": ("kang_schafer",),
    "simulation.runner": ("simulate",),
    "simulation.study": ("Study",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""The table of plots, by the names that `Result.plot` takes."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_dr.errors import InputError, suggestion
from bayes_dr.fitting import Analysis
from bayes_dr.results.plots import overlap, paper, posterior

KINDS: dict[str, Callable[..., list[Any]]] = {
    "outcome": paper.outcome,
    "covariates": paper.by_group,
    "residuals": paper.residuals,
    "overlap": overlap.overlap,
    "weights": overlap.weights,
    "balance": overlap.balance,
    "calibration": overlap.calibration,
    "links": overlap.links,
    "posterior": posterior.estimand,
    "trace": posterior.trace,
    "predictive": posterior.predictive,
    "spline": posterior.spline,
    "imputed": posterior.imputed,
}


def plot(analysis: Analysis, kind: str, ax: Any = None, **options: Any) -> Any:
    """Draw one kind of plot. Return its axes, or an array of them if it has several panels."""
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"There is no plot {kind!r}. {suggestion(kind, KINDS)}")
    known = list(inspect.signature(KINDS[kind]).parameters)[1:]
    for key in options.keys() - set(known):
        raise InputError(f"The plot {kind!r} has no option {key!r}. {suggestion(key, known)}")
    axes = KINDS[kind](analysis.models(), ax, **options)
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)

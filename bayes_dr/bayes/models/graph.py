"""Pieces that the PyMC models share. Importing this module imports PyMC.

A model's free variables are those of `idata`, with the same names, axes and units. Whatever NUTS
needs for its geometry is in their transforms.

A *reusable* model takes every array as `pm.Data`, so that one compiled sampler serves data sets of
any length. In the model that users get, priors rest on constants: PyMC 5 takes a `pm.Data` that
`idata` lacks for a changed one, and would silently draw whatever depends on it from the prior.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval
from pymc.logprob.transforms import Transform

from bayes_dr.bayes.priors import declare
from bayes_dr.core.priors import Prior

Data = Callable[[str, Any], Any]  # `pm.Data` or `constant`


def constant(name: str, value: Any) -> Any:
    """Return numbers as a fixed part of a graph."""
    return pt.constant(np.asarray(value, dtype=float), name=name)


class NonCentred(Transform):
    """Lets a sampler move a normal variable in units of its own SD, which avoids a funnel."""

    name = "standard"
    ndim_supp = 0

    def forward(self, value: Any, *inputs: Any) -> Any:
        """Divide by the SD, which is a normal's last input."""
        return value / inputs[-1]

    def backward(self, value: Any, *inputs: Any) -> Any:
        """Multiply by the SD."""
        return value * inputs[-1]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        """Return the log of the SD, for each value."""
        return pt.zeros_like(value) + pt.log(inputs[-1])


def parameter(name: str, prior: Prior, least: float, dims: Any) -> Any:
    """Declare a free variable whose excess over `least` has this prior."""
    if not least:
        return declare(prior, name, positive=True, dims=dims)

    def dist(least: Any, size: Any) -> Any:
        return least + getattr(pm, prior.name).dist(**prior.parameters, size=size)

    return pm.CustomDist(name, least, dist=dist, default_transform=Interval(least), dims=dims)


def positive(name: str, prior: Prior, least: float, dims: str | None) -> Any:
    """Declare a parameter whose excess over `least` is a free variable with this prior."""
    if not least:
        return declare(prior, name, positive=True, dims=dims)
    extra = declare(prior, f"extra_{name}", positive=True, dims=dims)
    return pm.Deterministic(name, least + extra, dims=dims)


def observe(
    name: str,
    likelihood: tuple[Any, Mapping[str, Any]],
    values: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray | None,
) -> None:
    """Declare a weighted likelihood from a class and its arguments. `rows` label it, if given."""
    if rows is not None:
        pm.modelcontext(None).add_coord("row", rows)
    observed, (distribution, arguments) = pm.Data(f"{name}_observed", values), likelihood
    variable = distribution(
        name, **arguments, observed=observed, dims=None if rows is None else "row"
    )
    weight_likelihood(variable, observed, weights)


def weight_likelihood(variable: Any, observed: Any, weights: np.ndarray) -> None:
    """Raise each row's likelihood to the power of its survey weight."""
    if np.any(weights != 1):
        extra = pm.Data("weights", weights) - 1
        pm.Potential("weighting", (extra * pm.logp(variable, observed)).sum())

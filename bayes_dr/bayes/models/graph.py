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


class _NonCentred(Transform):
    """Divides a variable by its one parameter, which follows the size among its inputs."""

    name = "standard"
    ndim_supp = 0

    def forward(self, value: Any, *inputs: Any) -> Any:
        return value / inputs[1]

    def backward(self, value: Any, *inputs: Any) -> Any:
        return value * inputs[1]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros_like(value) + pt.log(inputs[1])


def non_centred(name: str, sd: Any, dims: Any) -> Any:
    """Declare a Normal(0, sd) that samplers move in units of `sd`, which avoids a funnel."""

    def dist(sd: Any, size: Any) -> Any:
        return pm.Normal.dist(0, sd, size=size)

    def logp(value: Any, sd: Any) -> Any:  # PyTensor 2 never ends simplifying pm.Normal's own
        return -((value / sd) ** 2 + np.log(2 * np.pi)) / 2 - pt.log(sd)

    return pm.CustomDist(name, sd, dist=dist, logp=logp, default_transform=_NonCentred(), dims=dims)


def parameter(name: str, prior: Prior, least: float, dims: Any) -> Any:
    """Declare a free variable whose excess over `least` has this prior."""
    if not least:
        return declare(prior, name, positive=True, dims=dims)

    def dist(least: Any, size: Any) -> Any:
        return least + getattr(pm, prior.name).dist(**prior.parameters, size=size)

    return pm.CustomDist(name, least, dist=dist, default_transform=Interval(least), dims=dims)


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
    if np.any(weights != 1):  # each row's likelihood is raised to the power of its weight
        extra = pm.Data("weights", weights) - 1
        pm.Potential("weighting", (extra * pm.logp(variable, observed)).sum())

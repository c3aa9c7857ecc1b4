"""Pieces that the PyMC models share. Importing this module imports PyMC.

A model's free variables are those of `idata`, with the same names, axes and units. Whatever NUTS
needs for its geometry is in their transforms.

A *reusable* model takes every array as `pm.Data`, so that one compiled sampler serves data sets of
any length. In the model that users get, priors rest on constants: PyMC 5 takes a `pm.Data` that
`idata` lacks for a changed one, and would silently draw whatever depends on it from the prior.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval
from pymc.logprob.transforms import Transform

from bayes_dr.core.priors import Prior
from bayes_dr.models.bayes.priors import declare

Data = Callable[[str, Any], Any]  # `pm.Data` or `constant`


def constant(name: str, value: Any) -> Any:
    """Return numbers as a fixed part of a graph."""
    return pt.constant(np.asarray(value, dtype=float), name=name)


@dataclass(eq=False)
class _NonCentred(Transform):
    """Divides a variable by its prior SD, which follows the size among its inputs.

    If the data's information about it comes next, the divisor is its posterior SD instead.
    """

    informed: bool
    name = "standard"
    ndim_supp = 0

    def _scale(self, inputs: tuple) -> Any:
        sd = inputs[1]
        return sd / pt.sqrt(1 + inputs[2] * sd**2) if self.informed else sd

    def forward(self, value: Any, *inputs: Any) -> Any:
        return value / self._scale(inputs)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return value * self._scale(inputs)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros_like(value) + pt.log(self._scale(inputs))


def non_centred(name: str, sd: Any, dims: Any, *information: Any) -> Any:
    """Declare a Normal(0, sd) that samplers move in units of `sd`, which avoids a funnel."""

    def dist(sd: Any, *others: Any) -> Any:
        return pm.Normal.dist(0, sd, size=others[-1])

    # PyTensor 2 never ends simplifying pm.Normal's own
    def logp(value: Any, sd: Any, *_: Any) -> Any:
        return -((value / sd) ** 2 + np.log(2 * np.pi)) / 2 - pt.log(sd)

    transform = _NonCentred(bool(information))
    return pm.CustomDist(
        name, sd, *information, dist=dist, logp=logp, default_transform=transform, dims=dims
    )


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

"""Regression coefficients as one PyMC variable in the data's units. Importing this imports PyMC.

Their prior is that of independent *sources* s, with ``coefficients = offset + s @ matrix``. A
sampler moves in the sources, through the variable's transform, so the data's units cost it nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.transforms import Transform

from bayes_dr.core.design import Design
from bayes_dr.core.priors import Prior
from bayes_dr.models.bayes.graphs.graph import Data
from bayes_dr.models.bayes.priors import declare, sources_of


@dataclass(frozen=True, eq=False)
class _Run:
    """Neighbouring sources that have one prior."""

    prior: Prior
    place: slice
    transform: Any  # PyMC's own, onto the real line; None if the prior has no bounds

    def dist(self, size: Any = None) -> Any:
        return getattr(pm, self.prior.name).dist(**self.prior.parameters, size=size)

    def apply(self, method: str, values: Any) -> Any:
        own = values[..., self.place]
        if self.transform:
            return getattr(self.transform, method)(own, *self.dist().owner.inputs)
        return pt.zeros_like(own) if method == "log_jac_det" else own


@dataclass(eq=False)
class _ToSources(Transform):
    """From coefficients to their sources on the real line, less `middle` and over `step`."""

    runs: list[_Run]
    offset: Any
    matrix: Any
    inverse: Any
    log_volume: Any  # of `matrix`
    middle: Any = 0.0
    step: Any = 1.0
    name = "sources"
    ndim_supp = 1

    def each(self, method: str, values: Any) -> Any:
        return pt.concatenate([run.apply(method, values) for run in self.runs], axis=-1)

    def forward(self, value: Any, *inputs: Any) -> Any:
        sources = (value - self.offset) @ self.inverse
        return (self.each("forward", sources) - self.middle) / self.step

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.offset + self.each("backward", self.middle + self.step * value) @ self.matrix

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        own = self.each("log_jac_det", self.middle + self.step * value) + pt.log(self.step)
        return own.sum(axis=-1) + self.log_volume


def coefficients(
    symbol: str,
    design: Design,
    priors: Mapping[str, Prior],
    dims: tuple[str, ...],
    data: Data,
    *,
    origin: float = 0.0,
    unit: float = 1.0,
    spread: Any = 1.0,
    start: tuple[np.ndarray, np.ndarray] | None = None,
) -> Any:
    """Declare `symbol`, and return it on standardised columns. The last of `dims` is the term.

    The linear predictor is ``origin + unit * (x @ standardised)``. `spread` multiplies the prior's
    scale. `start` is where chains begin, on standardised columns, and the posterior's precision
    there, which scales the jitter that samplers add to it. Both are constants of the graph.
    """
    own = sources_of(symbol, design, priors, origin, unit)
    runs, factor, shift = [_run(*run) for run in own.runs], own.factor, own.shift
    first = np.eye(len(factor))[0]
    to_standard = (np.diag(design.scale) + np.outer(design.center, first)) / unit
    matrix, inverse = unit * design.in_data_units(factor.T), to_standard @ np.linalg.inv(factor.T)
    volume = np.linalg.slogdet(factor)[1] + np.log(unit / design.scale).sum()
    parts = {"offset": shift * first, "matrix": matrix, "inverse": inverse, "volume": volume}
    given = [data(f"{symbol}_{name}", value) for name, value in parts.items()]
    transform, support_point = _ToSources(runs, *given), None
    if start:
        sources = own.at(start[0])
        beside = sources + np.diag(factor.T @ start[1] @ factor) ** -0.5
        middle = transform.each("forward", pt.constant(sources))
        step = pt.abs(transform.each("forward", pt.constant(beside)) - middle)
        inside = pt.lt(step, np.inf)  # or else the prior rules that start out
        transform.middle, transform.step = pt.switch(inside, middle, 0), pt.switch(inside, step, 1)

        def support_point(variable: Any, *_: Any) -> Any:
            return transform.backward(pt.zeros(len(factor)))

    def dist(offset: Any, matrix: Any, inverse: Any, volume: Any, spread: Any, size: Any) -> Any:
        rows = tuple(spread.shape if rv_size_is_none(size) else size)
        drawn = [run.dist((*rows, run.place.stop - run.place.start)) for run in runs]
        return offset + (spread[..., None] * pt.concatenate(drawn, axis=-1)) @ matrix

    def logp(value: Any, offset: Any, matrix: Any, inverse: Any, volume: Any, spread: Any) -> Any:
        sources = (value - offset) @ inverse / spread[..., None]
        each = [pm.logp(run.dist(), sources[..., run.place]).sum(axis=-1) for run in runs]
        return sum(each) - volume - len(factor) * pt.log(spread)

    variable = pm.CustomDist(
        symbol, *given, spread, dist=dist, logp=logp, support_point=support_point,
        signature="(p),(p,p),(p,p),(),()->(p)", default_transform=transform, dims=dims,
    )  # fmt: skip
    centred = variable - data(f"{symbol}_origin", origin * first)
    return centred @ data(f"{symbol}_to_standard", to_standard)


def _run(key: str | None, prior: Prior, place: slice) -> _Run:
    if key is None:
        return _Run(prior, place, None)
    with pm.Model(model=None) as scratch:
        return _Run(prior, place, scratch.rvs_to_transforms[declare(prior, key)])

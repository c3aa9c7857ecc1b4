"""Pieces that the PyMC models share. Importing this module imports PyMC.

Every array enters as `pm.Data`, so one compiled sampler serves data sets of any length.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_dr.bayes.priors import INTERCEPT_SD, SLOPE_SD, declare, prior_factor
from bayes_dr.core.design import Design
from bayes_dr.core.priors import Prior


def coefficients(
    symbol: str,
    design: Design,
    priors: Mapping[str, Prior],
    dims: tuple[str, str],
    *,
    origin: Any = 0.0,
    unit: Any = 1.0,
    spread: Any = 1.0,
) -> Any:
    """Declare a matrix of coefficients on standardised columns, with one row per regression.

    The linear predictor in the data's units is ``origin + unit * (x @ row)``. `spread` multiplies
    the default prior's scale. The variable named `symbol` reports them in the data's units.
    """
    center, scale = pm.Data("column_center", design.center), pm.Data("column_scale", design.scale)
    if not any(key.split("[")[0] == symbol for key in priors):
        decorrelated = pm.Normal("decorrelated", 0, spread, dims=dims)
        matrix = decorrelated @ pm.Data("prior_factor", prior_factor(design)).T
    else:
        columns = []
        for j, name in enumerate(design.names):
            if prior := priors.get(f"{symbol}[{name}]"):
                stated = declare(prior, f"{symbol}_{j}", dims=dims[0])
                columns.append((stated - origin) / unit if j == 0 else stated * scale[j] / unit)
            else:
                default = Prior("Normal", mu=0, sigma=SLOPE_SD if j else INTERCEPT_SD)
                prior = priors.get(symbol, default) if j else default
                columns.append(declare(prior, f"{symbol}_{j}", dims=dims[0]))
        matrix = pt.stack(columns, axis=1)
    matrix = pm.Deterministic("standardised", matrix, dims=dims)
    raw = unit * matrix / scale
    pm.Deterministic(symbol, pt.inc_subtensor(raw[:, 0], origin - raw @ center), dims=dims)
    return matrix


def positive(name: str, prior: Prior, least: float, dims: str | None) -> Any:
    """Declare a parameter whose excess over `least` has this prior."""
    if not least:
        return declare(prior, name, positive=True, dims=dims)
    extra = declare(prior, f"extra_{name}", positive=True, dims=dims)
    return pm.Deterministic(name, least + extra, dims=dims)


def weight_likelihood(variable: Any, observed: Any, weights: np.ndarray) -> None:
    """Raise each row's likelihood to the power of its survey weight."""
    if np.any(weights != 1):
        extra = pm.Data("weights", weights) - 1
        pm.Potential("weighting", (extra * pm.logp(variable, observed)).sum())

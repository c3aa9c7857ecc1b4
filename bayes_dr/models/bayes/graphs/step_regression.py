"""The propensity model in PyMC. Importing this module imports PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_dr.core.priors import Prior
from bayes_dr.models.bayes.graphs import graph
from bayes_dr.models.bayes.graphs.coefficients import coefficients
from bayes_dr.models.bayes.graphs.intercepts import group_sds, intercepts
from bayes_dr.models.bayes.modes import Start
from bayes_dr.models.bayes.priors import declare
from bayes_dr.models.bayes.step_regression import NU_NAMES, SYMBOLS, StepRegression

# A double-exponential rule for the integral of exp(-u) g(u) over u > 0.
_STEPS = np.arange(-19, 21) * 0.165
_NODES = np.exp(_STEPS - np.exp(-_STEPS))
_WEIGHTS = 0.165 * _NODES * (1 + np.exp(-_STEPS)) * np.exp(-_NODES)
_SERIES_BELOW = 0.05
_INFORMATION = 0.2  # roughly that of one row about its log-odds


def robit4_log_tail(size: Any) -> Any:
    """Return log P(T > size) for Student's t with 4 degrees of freedom and size ≥ 0.

    With s = size / √(4 + size²) the tail is (1 - s)² (2 + s) / 4, and 1 - s is rewritten so that
    nothing cancels.
    """
    root = pt.sqrt(4 + size**2)
    return np.log(4) - 2 * pt.log(root * (root + size)) + pt.log(2 + size / root)


def robit_log_tail(size: Any, nu: Any) -> Any:
    """Return log P(T > size) for Student's t and size ≥ 0, with finite gradients in size and ν.

    The tail over the density at x is (1 + x²/ν) ∫ exp(-u) / √(x² + ν - ν exp(-2u/ν)) du, which
    neither underflows nor cancels. Near 0, where that integrand is sharp, a series takes over.
    """
    near = size < _SERIES_BELOW
    far, small = pt.switch(near, 1.0, size), pt.switch(near, size, 0.0)
    integral = (1 / pt.sqrt(far[:, None] ** 2 - nu * pt.expm1(-2 * _NODES / nu))) @ _WEIGHTS
    log_peak = pt.gammaln((nu + 1) / 2) - pt.gammaln(nu / 2) - pt.log(np.pi * nu) / 2
    series = 1 - (nu + 1) / nu * small**2 * (1 / 6 - (nu + 3) / nu * small**2 / 40)
    return pt.switch(
        near,
        pt.log(0.5 - pt.exp(log_peak) * small * series),
        log_peak - (nu - 1) / 2 * pt.log1p(far**2 / nu) + pt.log(integral),
    )


def log_odds(eta: Any, link: str, nu: Any) -> Any:
    """Return logit(F(η)), which carries any link into a Bernoulli likelihood without rounding."""
    if link == "logit":
        return eta
    size = pt.switch(eta < 0, -eta, eta)  # unlike abs, this has a slope at 0
    if link == "probit":
        log_tail = pt.log(pt.erfcx(size / np.sqrt(2)) / 2) - size**2 / 2
    elif isinstance(nu, float) and nu == 4:
        log_tail = robit4_log_tail(size)
    else:
        log_tail = robit_log_tail(size, nu)
    odds = log_tail - pt.log1p(-pt.exp(log_tail))
    return pt.switch(eta < 0, odds, -odds)


def step_model(
    regression: StepRegression, rows: np.ndarray | None = None, start: Start | None = None
) -> Any:
    """Return the PyMC model of one step's regression.

    It is reusable, unless it is given the `rows` that label its observations.
    """
    term, data = f"{regression.role}_term", pm.Data if rows is None else graph.constant
    coords = {"level": regression.labels[1:]} if len(regression.labels) > 2 else {}
    coords[term] = regression.design.names
    with pm.Model(coords=coords) as model:
        x = pm.Data("x", regression.design.matrix[regression.rows])
        matrix = coefficients(
            SYMBOLS[regression.role], regression.design, regression.priors, tuple(coords), data,
            start=start[:2] if start else None,
        )  # fmt: skip
        if rows is None:
            pm.Deterministic("standardised", pt.atleast_2d(matrix))
        eta = x @ matrix.T
        if (design := regression.design).groupings:
            symbol, dims = SYMBOLS[regression.role], tuple(coords)[:-1]
            sds = group_sds(design, symbol, regression.priors, dims)
            eta += intercepts(design, symbol, sds, dims, regression.rows, _INFORMATION, data).T
        if len(regression.labels) == 2:
            nu = regression.nu
            if isinstance(nu, Prior):
                nu = declare(nu, NU_NAMES[regression.role], positive=True)
                if start and pm.logp(nu, start.nu).eval(mode="FAST_COMPILE") > -np.inf:
                    model.set_initval(nu, start.nu)
            likelihood = pm.Bernoulli, {"logit_p": log_odds(eta, regression.link, nu)}
        else:
            eta = pt.concatenate([pt.zeros((x.shape[0], 1)), eta], axis=1)
            likelihood = pm.Categorical, {"logit_p": eta}
        name = "t" if regression.role == "propensity" else "observed"
        graph.observe(name, likelihood, regression.category, regression.weights, rows)
    return model

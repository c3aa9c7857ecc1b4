"""The default prior on regression coefficients, and any `Prior` as a PyMC variable."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bayes_dr.core.design import Design
from bayes_dr.core.links import log_t_density
from bayes_dr.core.priors import Prior
from bayes_dr.errors import InputError, suggestion

INTERCEPT_SD = 5.0
SLOPE_SD = 2.5


def declare(prior: Prior, name: str, *, positive: bool = False, **keywords: Any) -> Any:
    """Add a random variable with this prior to the PyMC model that is being built."""
    import pymc as pm

    known = {
        key: value
        for key, value in vars(pm.distributions.continuous).items()
        if key in pm.distributions.continuous.__all__
    }
    if prior.name not in known:
        raise InputError(
            f"The prior for {name!r} names {prior.name!r}, which is not a continuous distribution "
            f"of PyMC. {suggestion(prior.name, known)}"
        )
    try:
        distribution = known[prior.name].dist(**prior.parameters)
        with np.errstate(all="ignore"):
            below_zero = pm.logp(distribution, -1e-9).eval(mode="FAST_COMPILE") > -np.inf
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The prior for {name!r}, {prior!r}, is not valid: {error}. "
            f"See the parameters of pymc.{prior.name}."
        ) from error
    if positive and below_zero:
        raise InputError(
            f"{name!r} must be positive, but {prior!r} allows negative values. "
            "Use a prior such as HalfNormal, Gamma or Exponential."
        )
    return known[prior.name](name, **prior.parameters, **keywords)


def log_density(prior: Prior, x: np.ndarray) -> np.ndarray:
    """Return the log density of a family's default prior, up to a constant, without PyMC."""
    forms: dict[str, Callable[..., np.ndarray]] = {
        "HalfStudentT": lambda nu, sigma: log_t_density(x / sigma, nu),
        "Gamma": lambda alpha, beta: (alpha - 1) * np.log(x) - beta * x,
        "LogNormal": lambda mu, sigma: -(((np.log(x) - mu) / sigma) ** 2) / 2 - np.log(x),
    }
    return forms[prior.name](**prior.parameters)


def coefficient_keys(symbol: str, design: Design) -> list[str]:
    """Return the keys of `priors` that replace the default prior on a model's coefficients."""
    return [symbol, *(f"{symbol}[{name}]" for name in design.names)]


def prior_factor(design: Design) -> np.ndarray:
    """Return L such that the default prior of the standardised coefficients is N(0, L Lᵀ).

    The slopes are independent once the columns have been decorrelated, so that a polynomial is
    shrunk no more than unrelated covariates are. Their scale is per SD of a column, or per step of
    a column that has only two values.
    """
    x = design.matrix
    values, vectors = np.linalg.eigh((x.T @ x)[1:, 1:] / len(x))
    whiten = (vectors / np.sqrt(np.maximum(values, 1e-14))) @ vectors.T
    low, high = x.min(axis=0)[1:], x.max(axis=0)[1:]
    two_valued = ((x[:, 1:] == low) | (x[:, 1:] == high)).all(axis=0)
    factor = np.zeros((x.shape[1],) * 2)
    factor[0, 0] = INTERCEPT_SD
    factor[1:, 1:] = whiten * SLOPE_SD / np.where(two_valued, high - low, 1.0)
    return factor


def describe_coefficients(symbol: str, priors: Mapping[str, Prior], unit: str) -> dict[str, str]:
    """Return the priors of one model's coefficients, in words."""
    given = {key: repr(prior) for key, prior in priors.items() if key.split("[")[0] == symbol}
    columns = "standardised" if given else "standardised, decorrelated"
    return {
        f"{symbol}[Intercept]": f"Normal(0, {INTERCEPT_SD:g}) at the covariates' means, in {unit}",
        symbol: f"Normal(0, {SLOPE_SD:g}) on {columns} columns, in {unit}",
        **given,
    }

"""The default prior on regression coefficients, and any `Prior` as a PyMC variable."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_dr.core.design import Design
from bayes_dr.core.priors import Prior
from bayes_dr.errors import InputError, suggestion
from bayes_dr.models.bayes.densities import density_of
from bayes_dr.models.bayes.samplers.latent import Stated

INTERCEPT_SD = 5.0
SLOPE_SD = 2.5

_STANDARD = Prior("Normal", mu=0, sigma=1)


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
    return density_of(prior).kernel(x)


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
    if design.slope_sds is not None:
        factor[1:, 1:] = whiten * design.slope_sds
    return factor


@dataclass(frozen=True, eq=False)
class Sources:
    """A model's coefficients in terms of sources s, which are independent under the prior.

    The linear predictor is ``shift + unit * (x @ factor @ s)``. A source is standard normal unless
    the user has stated its prior.
    """

    factor: np.ndarray  # (p, p)
    shift: float
    offset: float  # what that adds to the standardised intercept
    runs: list[tuple[str | None, Prior, slice]]  # neighbours with one prior, by its key if stated

    @property
    def stated(self) -> list[tuple[Prior, slice]]:
        """The runs whose prior is the user's."""
        return [(prior, place) for key, prior, place in self.runs if key]

    @property
    def base(self) -> np.ndarray:
        """Each source's prior SD, or infinity if its prior is stated."""
        base = np.ones(len(self.factor))
        for _, place in self.stated:
            base[place] = np.inf
        return base

    def densities(self) -> list[Stated]:
        """Return the stated priors as densities, or raise `NoDensityError`."""
        every = np.arange(len(self.factor))
        return [Stated(density_of(prior), every[place]) for prior, place in self.stated]

    def coefficients(self, sources: np.ndarray) -> np.ndarray:
        """Return the standardised coefficients, (..., p)."""
        return sources @ self.factor.T + self.offset * np.eye(len(self.factor))[0]

    def at(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the sources of these standardised coefficients, (p,)."""
        return np.linalg.solve(
            self.factor, coefficients - self.offset * np.eye(len(self.factor))[0]
        )


def sources_of(
    symbol: str, design: Design, priors: Mapping[str, Prior], origin: float = 0.0, unit: float = 1.0
) -> Sources:
    """Return the sources of a predictor that is ``origin + unit * (x @ standardised)``."""
    size = len(design.names)
    if not any(key.split("[")[0] == symbol for key in priors):
        return Sources(prior_factor(design), origin, 0.0, [(None, _STANDARD, slice(0, size))])
    keys = [f"{symbol}[{name}]" for name in design.names]
    groups: dict[str | None, list[int]] = {}
    scales = np.array([INTERCEPT_SD, *[SLOPE_SD] * (size - 1)])
    for j, key in enumerate(keys):
        stated = key if key in priors else symbol if j and symbol in priors else None
        groups.setdefault(stated, []).append(j)
        if stated:
            scales[j] = design.scale[j] / unit if stated == key else 1.0
    runs, order = [], list[int]()
    for stated, members in groups.items():
        place = slice(len(order), len(order) + len(members))
        runs.append((stated, priors[stated] if stated else _STANDARD, place))
        order += members
    shift = 0.0 if keys[0] in priors else origin
    return Sources(np.diag(scales)[:, order], shift, (shift - origin) / unit, runs)


def describe_coefficients(symbol: str, priors: Mapping[str, Prior], unit: str) -> dict[str, str]:
    """Return the priors of one model's coefficients, in words."""
    given = {key: repr(prior) for key, prior in priors.items() if key.split("[")[0] == symbol}
    columns = "standardised" if given else "standardised, decorrelated"
    return {
        f"{symbol}[Intercept]": f"Normal(0, {INTERCEPT_SD:g}) at the covariates' means, in {unit}",
        symbol: f"Normal(0, {SLOPE_SD:g}) on {columns} columns, in {unit}",
        **given,
    }

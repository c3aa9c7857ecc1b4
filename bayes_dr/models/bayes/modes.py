"""The modes of the posterior of a step's regression. Only a robit can have more than one."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from bayes_dr.core.posterior import STAGES
from bayes_dr.core.priors import Prior
from bayes_dr.core.robit import robit_starts
from bayes_dr.models.bayes.densities import density_of
from bayes_dr.models.bayes.priors import prior_factor, sources_of
from bayes_dr.models.bayes.samplers.laplace import Mode, find_modes, shares
from bayes_dr.models.bayes.step_regression import NU_NAMES, SYMBOLS, StepRegression, posterior

_REAL_SHARE = 0.01
_TRIED_NU = (1.01, 2.01, 4.01, 8.01, 30.01)  # no chain can begin on a prior's round bound


class Start(NamedTuple):
    """Where chains begin that cannot cross between modes."""

    coefficients: np.ndarray  # on standardised columns
    precision: np.ndarray  # of the posterior there
    nu: float


def _starts(regression: StepRegression, nu: float) -> list[np.ndarray]:
    """Return the coefficients to climb from, other than zero."""
    if regression.link != "robit":
        return []
    x = regression.design.matrix[regression.rows]
    return robit_starts(x, regression.category == 1, regression.weights, nu)[1:]


def default_modes(regression: StepRegression, factor: np.ndarray) -> list[Mode]:
    """Return the modes under the default prior, whose factor is given, and a fixed ν."""
    starts = [
        np.linalg.solve(factor, start) for start in _starts(regression, cast(float, regression.nu))
    ]
    return find_modes(posterior(regression, factor), starts)


def nuts_start(regression: StepRegression, model: Any) -> tuple[Start | None, list[Mode]]:
    """Return `best_start` under the priors of a PyMC model."""
    import pymc as pm

    def log_density(name: str, value: Any) -> float:
        if name == SYMBOLS[regression.role]:
            value = regression.design.in_data_units(value)
        return float(pm.logp(model[name], value).eval(mode="FAST_COMPILE"))

    return best_start(regression, log_density)


def shortcut_start(regression: StepRegression) -> tuple[Start | None, list[Mode]]:
    """Return `best_start` without PyMC, or raise `NoDensityError`."""
    sources = sources_of(SYMBOLS[regression.role], regression.design, regression.priors)

    def log_density(name: str, value: Any) -> float:
        if name != SYMBOLS[regression.role]:
            return float(density_of(cast(Prior, regression.nu)).log(np.array(value)))
        own = sources.at(value)
        return sum(density_of(prior).log(own[place]).sum() for _, prior, place in sources.runs)

    return best_start(regression, log_density)


def best_start(
    regression: StepRegression, log_density: Callable[[str, Any], float]
) -> tuple[Start | None, list[Mode]]:
    """Return the best start if rows are far off, and the modes at its ν, the weightiest first.

    Modes are located under the default prior, and weighed by `log_density`, which gives the prior
    of ν or of the standardised coefficients, by name.
    """
    if not _starts(regression, 4.0):
        return None, []
    factor, by_nu = prior_factor(regression.design), {}

    def log_prior(name: str, value: Any) -> float:
        return max(log_density(name, value), -1e12)

    def weighed(mode: Mode, extra: float) -> Mode:
        own = log_prior(SYMBOLS[regression.role], factor @ mode.center)
        return mode._replace(log_mass=mode.log_mass + mode.center @ mode.center / 2 + own + extra)

    name, free = NU_NAMES[regression.role], isinstance(regression.nu, Prior)
    for nu in _TRIED_NU if free else [cast(float, regression.nu)]:
        extra = log_prior(name, nu) + np.log(nu) if free else 0.0
        modes = [weighed(mode, extra) for mode in default_modes(replace(regression, nu=nu), factor)]
        by_nu[nu] = sorted(modes, key=lambda mode: -mode.log_mass)
    nu = max(by_nu, key=lambda nu: by_nu[nu][0].log_mass)
    root = by_nu[nu][0].root @ np.linalg.inv(factor)
    return Start(factor @ by_nu[nu][0].center, root.T @ root, nu), by_nu[nu]


def unvisited(regression: StepRegression, modes: list[Mode]) -> list[str]:
    """Return a warning if chains that began at the first mode may have missed real mass."""
    if not modes or (rest := 1 - shares(modes)[0]) < _REAL_SHARE:
        return []
    return [
        f"The posterior of {STAGES[regression.role]} has {len(modes)} modes, as a robit may either "
        "fit or give up rows with far-off covariates. The chains began at the largest, and may "
        f"have missed the others, which hold about {rest:.0%} of it. Correct or transform the "
        "far-off values, or use link='logit'."
    ]

"""What the checks of a Bayesian fit need from its models: LOO, predictive draws and the spline."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_dr.core.families import FAMILIES, family_of
from bayes_dr.core.posterior import Posterior
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tiles import blocks
from bayes_dr.errors import InputError
from bayes_dr.models.bayes.prior_draws import draw_prior
from bayes_dr.models.bayes.propensity import StepDraws
from bayes_dr.models.bayes.psis import log_sum_exp, smoothed_weights
from bayes_dr.models.bayes.regression_surface import RegressionSurface

FEWEST_DRAWS_FOR_LOO = 25  # ArviZ fits a Pareto tail to a fifth of them, and wants five
_MOST_PRIOR_VALUES = 20_000_000


class Loo(NamedTuple):
    """Leave-one-out cross-validation by Pareto-smoothed importance sampling, for each row."""

    elpd: np.ndarray
    pareto_k: np.ndarray
    parameters: np.ndarray  # each row's part in the effective number of them


def outcome_loo(sample: Sample, settings: Settings, posterior: Posterior, rows: np.ndarray) -> Loo:
    """Cross-validate the outcome model in these observed rows."""
    family = family_of(settings.family, sample)

    def density(draws: np.ndarray, tile: np.ndarray) -> np.ndarray:
        found = np.empty((len(draws), len(tile)))
        for arm in np.unique(sample.group[tile]).tolist():
            mine = sample.group[tile] == arm
            predictor = posterior.surface.predictor(sample, arm, draws, tile[mine])
            noise = posterior.surface.noise(sample, arm, draws, tile[mine])
            y = sample.y[tile[mine]]
            found[:, mine] = family.log_density(y, predictor, noise)
        return found

    return _loo(density, posterior.stages["outcome"].likelihood_weights(sample), settings, rows)


def propensity_loo(sample: Sample, settings: Settings, fitted: StepDraws, rows: np.ndarray) -> Loo:
    """Cross-validate the propensity model in these rows."""
    weights = fitted.stage.likelihood_weights(sample)
    return _loo(partial(fitted.log_likelihood, sample), weights, settings, rows)


def _loo(
    density: Callable[[np.ndarray, np.ndarray], np.ndarray],
    weights: np.ndarray,
    settings: Settings,
    rows: np.ndarray,
) -> Loo:
    every = np.arange(settings.chains * settings.draws)
    if len(every) < FEWEST_DRAWS_FOR_LOO:
        raise InputError(f"LOO needs {FEWEST_DRAWS_FOR_LOO} draws or more. Raise `draws`.")
    found = [np.empty((3, 0))]
    for tile in blocks(rows, len(every), wide=True):
        values = np.ascontiguousarray(density(every, tile).T)
        # A row left out takes its survey weight with it.
        logs, shapes = smoothed_weights(-weights[tile, None] * values)
        elpd = log_sum_exp(logs + values) - log_sum_exp(logs)
        found.append(np.array([elpd, shapes, log_sum_exp(values) - np.log(len(every)) - elpd]))
    return Loo(*np.hstack(found))


def some_draws(settings: Settings, count: int) -> np.ndarray:
    """Return the positions of up to `count` draws, spread over all chains."""
    total = settings.chains * settings.draws
    return np.linspace(0, total - 1, min(count, total)).astype(int)


def posterior_predictive(
    sample: Sample, settings: Settings, posterior: Posterior, arm: int, rows: np.ndarray, count: int
) -> np.ndarray:
    """Draw this arm's outcome in these rows, (up to count, rows)."""
    draws, surface = some_draws(settings, count), posterior.surface
    predictor = surface.predictor(sample, arm, draws, rows)
    noise = surface.noise(sample, arm, draws, rows)
    return family_of(settings.family, sample).draw(
        predictor, noise, settings.rng(f"replicates {arm}")
    )


def prior_predictive(
    sample: Sample, settings: Settings, posterior: Posterior, rows: np.ndarray, count: int
) -> np.ndarray:
    """Draw the outcome in these observed rows from the PyMC model's prior, (up to count, rows)."""
    model, observed = posterior.surface.model(sample, settings), np.flatnonzero(sample.observed)
    count = min(count, max(_MOST_PRIOR_VALUES // len(observed), 20))
    family, rng = FAMILIES[settings.family], settings.rng("prior predictive")
    drawn = draw_prior(model, (), count, rng, family)["y"]
    return drawn[:, np.searchsorted(observed, rows)].astype(float)


class Curve(NamedTuple):
    """One arm's spline, centred in each draw on its mean over the rows that it was fitted to."""

    inverse: bool  # whether the argument is 1/π rather than η
    argument: np.ndarray  # (rows,) posterior mean
    grid: np.ndarray
    values: np.ndarray  # (draws, grid), in the units of the outcome model's linear predictor


def has_spline(posterior: Posterior | None) -> bool:
    """Return whether the outcome model is a regression with a spline in the propensity."""
    surface = posterior.surface if posterior else None
    return isinstance(surface, RegressionSurface) and bool(surface.spline.size)


def spline_curve(
    sample: Sample, settings: Settings, surface: RegressionSurface, arm: int, rows: np.ndarray
) -> Curve:
    """Evaluate an arm's spline over the range of its argument in these rows."""
    model, draws = surface.regression, some_draws(settings, 1000)
    basis, place = model.basis(sample, arm)
    argument = model.argument(sample, arm, some_draws(settings, 100), rows).mean(axis=0)
    grid = np.linspace(argument.min(), argument.max(), 300)
    values = model.unit * surface.spline[draws, place] @ basis.columns(grid).T
    fitted = sample.seen(arm)[rows]
    nearest = np.searchsorted(grid, argument[fitted] if fitted.any() else argument)
    values -= values[:, np.minimum(nearest, len(grid) - 1)].mean(axis=1, keepdims=True)
    return Curve(basis.kind == "inverse", argument, grid, values)

"""The missing outcomes under one posterior draw."""

from collections.abc import Iterator, Sequence

import numpy as np

from bayes_dr.core.families import FAMILIES, family_of
from bayes_dr.fitting import Analysis
from bayes_dr.methods import METHODS


def completed_outcomes(
    analysis: Analysis, draws: Sequence[int], rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield every row's outcome under each of these draws."""
    return (_outcomes(analysis, draw, rng) for draw in draws)


def _outcomes(analysis: Analysis, draw: int, rng: np.random.Generator) -> np.ndarray:
    """Return every row's outcome in its own arm: observed, or drawn."""
    sample, posterior, one = analysis.sample, analysis.estimate.sampled, np.array([draw])
    y = sample.y.copy()
    for arm in sample.arms:
        own = sample.group == arm if sample.treatment else True
        if (rows := np.flatnonzero(~sample.observed & own)).size:
            predictor = posterior.surface.predictor(sample, arm, one, rows)
            if METHODS[analysis.method.name].corrects_draws:
                predictor = predictor + _correction(analysis, arm, one, rng)
            noise = posterior.surface.noise(sample, arm, one, rows)
            y[rows] = family_of(analysis.settings.family, sample).draw(predictor, noise, rng)[0]
    return y


def _correction(analysis: Analysis, arm: int, one: np.ndarray, rng: np.random.Generator) -> float:
    """Return the offset that zeroes the residuals, weighted to resemble the missing rows."""
    from scipy.optimize import brentq

    sample, posterior = analysis.sample, analysis.estimate.sampled
    rows, selection = np.flatnonzero(sample.seen(arm)), posterior.selection
    assert selection
    if sample.treatment is None:
        chance = selection.clipped(selection.groups(sample, one, rows))[1, 0]
    else:
        chance = selection.responds(sample, arm, one, rows)[0]
    weights = sample.weights[rows] * rng.standard_exponential(len(rows))
    weights *= (1 - chance) / np.maximum(chance, 1e-150)
    predictor = posterior.surface.predictor(sample, arm, one, rows)[0]

    def residual(offset: float) -> float:
        mean = FAMILIES[analysis.settings.family].mean(predictor + offset)
        return float(np.average(sample.y[rows] - mean, weights=weights))

    if FAMILIES[analysis.settings.family].linear:
        return residual(0)
    # With no events, or only events, no offset zeroes them, and the prior alone speaks.
    return brentq(residual, -30, 30) if residual(-30) > 0 > residual(30) else 0.0

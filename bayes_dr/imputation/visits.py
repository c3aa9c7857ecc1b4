"""The missing outcomes at every visit, under one posterior draw.

They are drawn forward in time from the outcome model. Those of each arm and visit then move
together by the method's correction, and are brought to values that the outcome can take.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from bayes_dr.core.tiles import thinned
from bayes_dr.fitting import Analysis
from bayes_dr.imputation import donors
from bayes_dr.inference.followed import staying_floor

_DRAWS_FOR_THE_CORRECTION = 100


def _corrections(analysis: Analysis, arm: int, rows: np.ndarray) -> np.ndarray:
    """Return what the correction adds to the mean of an arm's missing outcomes, (visits,)."""
    sample, posterior, settings = analysis.sample, analysis.fit.sampled, analysis.settings
    if not posterior.correction:
        return np.zeros(len(sample.times))
    total, weights = settings.chains * settings.draws, sample.weights[rows]
    some = thinned(total, _DRAWS_FOR_THE_CORRECTION)
    weighted, unweighted = (
        posterior.surface.terms(sample, arm, some, rows, floor)[1].mean(axis=0)
        for floor in (staying_floor(sample, posterior, arm), np.inf)
    )
    missing = weights @ np.isnan(sample.visits.values[rows][:, sample.visits.outcomes])
    return np.roll(weights @ (weighted - unweighted), -1) / np.where(missing > 0, missing, 1)


def completed_visits(
    analysis: Analysis,
    draws: Sequence[int],
    shifts: Sequence[Mapping[int, float]],
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Yield every outcome, (n, visits), under each draw and its shift in each arm."""
    sample, visits = analysis.sample, analysis.sample.visits
    observed = visits.values[:, visits.outcomes]
    support = donors.support_of(observed[~np.isnan(observed)])
    arms = {arm: np.flatnonzero(sample.group == arm) for arm in sample.arms}
    corrections = {arm: _corrections(analysis, arm, rows) for arm, rows in arms.items()}
    for draw, shift in zip(draws, shifts, strict=True):
        y = analysis.fit.sampled.surface.completed(sample, draw, shift, rng)[:, visits.outcomes]
        for arm, own in arms.items():
            for visit in np.flatnonzero(np.isnan(observed[own]).any(axis=0)):
                rows = own[np.isnan(observed[own, visit])]
                values, weights = y[rows, visit], sample.weights[rows]
                mean = np.average(values, weights=weights) + corrections[arm][visit]
                moved = donors.moved_to(mean, values, weights, support, False)
                y[rows, visit] = support.rounded(moved, rng)
        yield y

"""The missing outcomes under one posterior draw."""

from collections.abc import Iterator, Sequence

import numpy as np

from bayes_dr.bayes.completion import imputed_means
from bayes_dr.core.families import FAMILIES
from bayes_dr.fitting import Analysis
from bayes_dr.imputation import donors


def completed_outcomes(
    analysis: Analysis, draws: Sequence[int], rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield every row's outcome in its own arm, observed or drawn, under each of these draws."""
    sample = analysis.sample
    means = imputed_means(sample, analysis.settings, analysis.estimate)
    for draw in draws:
        y = sample.y.copy()
        for arm, mean in means.items():
            rows = np.flatnonzero(
                ~sample.observed & (sample.group == arm if sample.treatment else True)
            )
            y[rows] = _impute(analysis, arm, rows, np.array([draw]), mean[draw], rng)
        yield y


def _impute(
    analysis: Analysis,
    arm: int,
    rows: np.ndarray,
    draw: np.ndarray,
    mean: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw one arm's outcome in these rows, so that its expectation over them is `mean`."""
    sample, surface = analysis.sample, analysis.estimate.sampled.surface
    family, seen = FAMILIES[analysis.settings.family], np.flatnonzero(sample.seen(arm))
    y, weights, support = (
        sample.y[seen],
        sample.weights[rows],
        donors.support_of(sample.y[sample.observed]),
    )
    theirs, own = (family.mean(surface.predictor(sample, arm, draw, r)[0]) for r in (seen, rows))

    if family.binary or len(support.levels) == 2:  # then a row's mean says all
        ends = np.array([0.0, 1.0]) if family.binary else support.levels
        least = 1e-12 if family.binary else 1e-3  # a line may predict beyond the ends
        chance = np.clip((own - ends[0]) / np.ptp(ends), least, 1 - least)
        logits = np.log(np.column_stack([1 - chance, chance]))
        return donors.choose(np.tile(ends, (len(rows), 1)), logits, weights, mean, rng)

    near = donors.nearest(theirs, own, rng)
    beyond = (own < theirs.min()) | (own > theirs.max())
    if family.linear:
        given = (
            surface.noise(sample, arm, draw, r)["sigma"][0] * np.ones(len(r)) for r in (seen, rows)
        )
        their_sd, own_sd = given
        own = own + mean - np.average(own, weights=weights)
        moved = own[:, None] + ((y - theirs) / their_sd)[near] * own_sd[:, None]
    else:
        moved = own[:, None] * (y / theirs)[near]
    values = donors.possible(moved, y[near], beyond, sample.y[sample.observed], support)
    return support.rounded(donors.choose(values, np.zeros(1), weights, mean, rng), rng)

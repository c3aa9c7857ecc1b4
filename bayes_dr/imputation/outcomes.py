"""The missing outcomes under one posterior draw."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bayes_dr.core.families import FAMILIES, Family
from bayes_dr.errors import InputError
from bayes_dr.fitting import Analysis
from bayes_dr.imputation import donors
from bayes_dr.imputation.visits import completed_visits
from bayes_dr.inference.completion import imputed_means


class Departure(NamedTuple):
    """How one arm's missing outcomes differ from those that are missing at random."""

    family: Family  # whose link gives `shift` its scale
    shift: float
    tilt: float = 0.0  # what a unit of the outcome takes off the log of a donor's probability


def completed_outcomes(
    analysis: Analysis,
    draws: Sequence[int],
    rng: np.random.Generator,
    departure: Callable[[int, int], Departure | None] = lambda position, arm: None,
) -> Iterator[np.ndarray]:
    """Yield every row's outcome in its own arm, observed or drawn, under each of these draws.

    Each is (n,), or with visits (n, visits), and has NaN in the rows of a population.
    `departure` is asked about each position in `draws`, and each arm.
    """
    sample = analysis.sample
    if sample.follow_up:
        asked = ({arm: departure(j, arm) for arm in sample.arms} for j in range(len(draws)))
        shifts = [{arm: x.shift for arm, x in each.items() if x} for each in asked]
        yield from completed_visits(analysis, draws, shifts, rng)
        return
    means = imputed_means(sample, analysis.settings, analysis.fit)
    for position, draw in enumerate(draws):
        y = sample.y.copy()
        for arm, mean in means.items():
            in_arm = sample.group == arm if sample.treatment else sample.in_sample
            rows = np.flatnonzero(in_arm & ~sample.observed)
            apart = departure(position, arm)
            y[rows] = _impute(analysis, arm, rows, np.array([draw]), mean[draw], apart, rng)
        yield y


def _impute(
    analysis: Analysis,
    arm: int,
    rows: np.ndarray,
    draw: np.ndarray,
    mean: float,
    departure: Departure | None,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw one arm's outcome in these rows, with the expectation `mean` before any departure."""
    sample, surface = analysis.sample, analysis.fit.sampled.surface
    family, seen = FAMILIES[analysis.settings.family], np.flatnonzero(sample.seen(arm))
    y, weights, support = (
        sample.y[seen],
        sample.weights[rows],
        donors.support_of(sample.y[sample.observed]),
    )
    theirs, own = (family.mean(surface.predictor(sample, arm, draw, r)[0]) for r in (seen, rows))
    goal = mean
    if departure:
        scale, after = departure.family, departure.family.linked(own) + departure.shift
        before, after = (np.average(x, weights=weights) for x in (own, scale.mean(after)))
        goal = float(scale.mean(scale.linked(np.array([mean, after, before])) @ [1, 1, -1]))
        _check_reach(sample.outcome_name, support, mean, goal)

    if family.binary or len(support.levels) == 2:  # then a row's mean says all
        ends = np.array([0.0, 1.0]) if family.binary else support.levels
        least = 1e-12 if family.binary else 1e-3  # a line may predict beyond the ends
        probability = np.clip((own - ends[0]) / np.ptp(ends), least, 1 - least)
        logits = np.log(np.column_stack([1 - probability, probability]))
        return donors.choose(np.tile(ends, (len(rows), 1)), logits, weights, goal, rng)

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
    logits = np.zeros(1)
    if departure:
        logits = -departure.tilt * values
        # The donors move as far as the mean does, which leaves `choose` the same gap to close.
        wanted = np.average(values.mean(axis=1), weights=weights) + goal - mean
        probabilities = softmax(logits, axis=1) * weights[:, None]
        values = donors.moved_to(
            wanted, values, probabilities, support, not departure.family.linear
        )
    return support.rounded(donors.choose(values, logits, weights, goal, rng), rng)


def _check_reach(name: str, support: donors.Support, mean: float, goal: float) -> None:
    if not min(support.low, mean) <= goal <= max(support.high, mean):
        raise InputError(
            f"This departure takes the mean of the missing values of {name!r} from {mean:.3g} to "
            f"{goal:.3g}, but imputed values stay between {support.low:g} and {support.high:g}, as "
            "the observed ones do. Use a smaller one, or give the fit a `family` such as "
            "'bernoulli' or 'gamma', whose shifts are in log odds or logs."
        )

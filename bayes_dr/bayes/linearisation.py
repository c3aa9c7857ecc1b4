"""The design-based variance of a posterior mean, and a posterior that is made to have it.

The likelihoods take rows as independent. With clusters or unequal weights that is too confident.
"""

from dataclasses import dataclass

import numpy as np

from bayes_dr.core.estimands import estimands_of
from bayes_dr.core.families import Family, family_of
from bayes_dr.core.linear_algebra import power
from bayes_dr.core.posterior import Surface, WeightModel
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tiles import blocks


@dataclass(frozen=True)
class Fitted:
    """Posterior means for each row."""

    prediction: np.ndarray  # (n, arms)
    propensity: np.ndarray | None  # (n, groups)
    response: np.ndarray | None  # (n, groups)


def linearise(
    sample: Sample,
    settings: Settings,
    surface: Surface,
    selection: WeightModel | None,
    fitted: Fitted,
    expected: np.ndarray,
    correction: bool,
) -> np.ndarray:
    """Return the derivative of each posterior mean in the log of each row's weight, (n, k).

    A row counts once as a member of the population, and again through the fit of the y-model. The
    second part is the posterior covariance of its log-likelihood with the mean or, with the
    correction, its weighted residual.
    """
    every = np.arange(len(expected))
    wanted, centred = estimands_of(sample, settings), expected - expected.mean(axis=0)
    groups, family = np.empty(0), family_of(settings.family, sample)
    if selection and fitted.propensity is not None:
        groups = selection.clipped(fitted.propensity.T)
    base = wanted[0].tilted(sample.weights, groups)
    influence = np.zeros((sample.n, len(wanted)))
    for j, target in enumerate(wanted):
        seen, mean = sample.seen(target.arm), fitted.prediction[:, sample.arms.index(target.arm)]
        inside, filled = target.inside(sample.group), np.where(seen, sample.y, mean)
        share = base * inside / (base @ inside)
        influence[:, j] = share * (filled - share @ filled)
        if correction and (missing := share @ ~seen) > 0:
            responds = 1.0 if fitted.response is None else fitted.response[:, target.arm]
            standing = sample.weights * seen * target.odds(np.maximum(groups, 1e-100), responds)
            standing /= standing.sum()
            influence[:, j] += missing * standing * (filled - mean - standing @ (filled - mean))
    for arm in () if correction else sample.arms:
        for rows in blocks(np.flatnonzero(sample.seen(arm)), len(every)):
            predictor = surface.predictor(sample, arm, every, rows)
            noise = surface.noise(sample, arm, every, rows)
            density = family.log_density(sample.y[rows], predictor, noise)
            influence[rows] += sample.weights[rows, None] * (density.T @ centred) / len(every)
    return influence


def match_design(draws: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Stretch (draws, k) about their mean, as little as can be, to the design's covariance.

    No mean's own SD is reduced, since the design knows nothing of doubt about extrapolation.
    """
    center, own = draws.mean(axis=0), draws.std(axis=0, ddof=1)
    wanted = np.sqrt(np.diag(design))
    free = (own > 0) & (wanted > 0)
    if not free.any():
        return draws
    standard = (draws - center)[:, free] / own[free]
    correlation = (design / np.outer(*2 * [np.where(free, wanted, 1)]))[np.ix_(free, free)]
    have = np.atleast_2d(np.cov(standard.T))
    root, unroot = power(have, 0.5), power(have, -0.5)
    stretch = unroot @ power(root @ correlation @ root, 0.5) @ unroot
    matched = draws.copy()
    matched[:, free] = center[free] + standard @ stretch * np.maximum(own, wanted)[free]
    return matched


def keep_in_range(stretched: np.ndarray, original: np.ndarray, family: Family) -> np.ndarray:
    """Where stretching took a risk or a rate out of its range, stretch on the link's scale."""
    if family.linear:
        return stretched
    upper, link = family.high, family.linked
    kept = stretched.copy()
    for j, (new, old) in enumerate(zip(stretched.T, original.T, strict=True)):
        if (new.min() < 0 or new.max() > upper) and old.min() > 0 and old.max() < upper:
            linked = np.sort(link(old))
            wider = family.mean(linked.mean() + (linked - linked.mean()) * new.std() / old.std())
            kept[np.argsort(new), j] = wider
    return kept

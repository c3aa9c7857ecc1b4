"""A check of what the interval would be if the groups of ``(1 | g)`` had been sampled whole.

A table does not show how it was drawn, so this is a doubt for the user to settle. It is raised
when the sandwich between groups is much wider than the posterior.
"""

import numpy as np
from scipy.special import chdtri

from bayes_dr.core.fit import Fit
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.inference.design import unexplained
from bayes_dr.inference.linearisation import linearise

_LARGEST_RATIO = 1.3  # of two SDs; a 95% interval that is so much too narrow covers 87%
_SIGNIFICANCE = 0.01


def understatement(parts: np.ndarray, codes: np.ndarray, variance: float) -> float:
    """Return the SD of Σ `parts` between groups over √`variance`, or 1 if that casts no doubt.

    Sampling rows from many groups leaves most of them with one row, and takes many from a very
    large one, such as a capital. In such a sample the doubt must stand without the largest group.

    >>> round(understatement(np.repeat([-1.0, 1.0], 50), np.arange(100) // 4, 100), 1)
    2.0
    """
    sizes, squares = np.bincount(codes), np.bincount(codes, parts) ** 2
    degrees = max(int(np.count_nonzero(sizes)) - 1, 1)
    between = judged = squares.sum() * (1 + 1 / degrees)
    if np.median(sizes[sizes > 0]) == 1:
        judged -= squares[sizes.argmax()] - np.sum(parts[codes == sizes.argmax()] ** 2)
    limit = max(_LARGEST_RATIO**2, chdtri(degrees, _SIGNIFICANCE) / degrees)
    return float(np.sqrt(between / variance)) if min(between, judged) > limit * variance > 0 else 1


def sampling_warnings(
    sample: Sample, settings: Settings, fit: Fit, modelled: np.ndarray
) -> list[str]:
    """Return a warning for the grouping that matters most. `modelled` is that of `Means`."""
    groupings, survey = sample.groupings, sample.survey
    settled = settings.finite_sample or (survey and survey.clustered)
    if settled or not groupings or not fit.estimands[0].within_sample:
        return []
    assert fit.covariance is not None
    influence, arms = fit.influence, len(sample.arms)
    if influence is None:
        influence = linearise(sample, settings, fit, modelled).total
    strata = np.zeros(sample.n, dtype=int)
    if survey:
        influence, strata = unexplained(influence, survey), survey.stratum[survey.unit]
    ratios = dict.fromkeys(groupings, 1.0)
    for contrast in np.eye(arms)[1:] - np.eye(arms)[0] if arms > 1 else np.eye(1):
        parts = influence[:, :arms] @ contrast
        parts -= np.bincount(strata, parts)[strata] / np.bincount(strata)[strata]
        variance = contrast @ fit.covariance[:arms, :arms] @ contrast
        for name, codes in groupings.items():
            ratios[name] = max(ratios[name], understatement(parts, codes, variance))
    name = max(ratios, key=ratios.__getitem__)
    return [
        f"If the groups of {name!r} are a sample of such groups, this interval is too narrow: add "
        f"cluster={name!r}, which makes it about {ratios[name]:.1f} times as wide. It is right as "
        "it stands if the rows were sampled one by one, or if the question is about these groups "
        "alone, as when they are all that the population has."
    ] * (ratios[name] > 1)

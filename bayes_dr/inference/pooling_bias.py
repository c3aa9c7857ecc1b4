"""A check that the groups' intercepts are unrelated to who shows the outcome, as pooling assumes.

If they are related, shrinking a small group toward the others leaves a bias (Yuan and Little
2007). Let an intercept's prior mean be γ c, with c its group's share of rows that show the outcome
(Mundlak 1978). The score test of γ = 0, and one Newton step in γ, need only the fit's own draws.
"""

import numpy as np

from bayes_dr.core.design import bars
from bayes_dr.core.families import Family
from bayes_dr.core.fit import Fit
from bayes_dr.core.sample import Sample
from bayes_dr.models.bayes.intercepts import names
from bayes_dr.models.bayes.regression import part_of

_LARGEST_Z = 3.0
_LARGEST_BIAS = 0.5  # in posterior SDs


def missed(intercepts: np.ndarray, sd: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Return what each intercept would gain under the fitted γ, or zeros if chance explains γ."""
    prior = np.mean(sd**2)
    vague = np.minimum(intercepts.var(axis=0) / prior, 1)
    centred = share - np.average(share, weights=1 - vague + 1e-12)
    score, information = centred @ intercepts.mean(axis=0), centred**2 @ (1 - vague)
    if not score**2 > _LARGEST_Z**2 * information * prior > 0:
        return np.zeros(len(share))
    return score / information * centred * vague


def pooling_warnings(sample: Sample, family: Family, fit: Fit) -> list[str]:
    """Return a warning for each term whose pooling moves the estimand by much."""
    if not sample.outcome.groupings:
        return []
    assert fit.prediction is not None and fit.covariance is not None
    drawn, arms, found = fit.sampled.stages["outcome"].variables, len(sample.arms), []
    contrasts = np.eye(arms)[1:] - np.eye(arms)[0] if arms > 1 else np.eye(1)
    se = np.sqrt(np.diag(contrasts @ fit.covariance[:arms, :arms] @ contrasts.T))
    for column, called in names(sample.outcome).items():
        codes, bias = sample.outcome.groupings[column], np.zeros(arms)
        for j, target in enumerate(fit.estimands[:arms]):
            seen, members = sample.seen(target.arm), sample.weights * target.inside(sample.group)
            values, sd = drawn[called.intercepts].values, drawn[called.sd].values
            if sd.ndim > 1:
                values, sd = (each[:, part_of(sample, target.arm)] for each in (values, sd))
            everyone = np.bincount(codes, None if target.within_sample else members)
            shown = np.bincount(codes, seen)
            gain = missed(values, sd, shown / np.maximum(everyone, np.maximum(shown, 1)))[codes]
            gain = (gain - gain[seen].mean()) * family.slope(fit.prediction[:, j])
            bias[j] = -np.average(gain * ~seen, weights=members)
        if (size := np.abs(contrasts @ bias / np.maximum(se, 1e-300)).max()) > _LARGEST_BIAS:
            shows = "share of rows in each arm" if sample.treatment else "response rate"
            found.append(
                f"The intercepts of {bars([column])} go with each group's {shows}, which partial "
                f"pooling assumes they do not. That may bias the estimate by {size:.1f} posterior "
                f"SDs or more. Add each group's {shows} to the outcome model as a column, and "
                "give a `propensity` formula without it."
            )
    return found

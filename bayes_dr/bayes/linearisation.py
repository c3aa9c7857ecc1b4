"""How far each row moves a posterior mean, and so the sandwich variance of that mean.

A likelihood takes rows as independent, and their variance as the family's. The sandwich does not.
"""

from typing import NamedTuple

import numpy as np

from bayes_dr.bayes.averaging import floors, odds
from bayes_dr.core.estimands import clipped
from bayes_dr.core.estimate import Estimate
from bayes_dr.core.families import family_of
from bayes_dr.core.posterior import Posterior, within_sets
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tiles import blocks

_LARGEST_LEVERAGE = 0.5


class Influence(NamedTuple):
    """Each row's part, (n, k), in the errors of k means."""

    as_member: np.ndarray  # of the population
    on_imputations: np.ndarray  # through the y-model's fit, and through any correction
    beyond: np.ndarray  # (k, k): the covariance that is due to no row, as of an extrapolation

    @property
    def total(self) -> np.ndarray:
        """Both parts."""
        return self.as_member + self.on_imputations

    def within_sample(self, noise: np.ndarray | float) -> "Influence":
        """Return that on the means of these very rows, whose imputations add this covariance."""
        return Influence(0 * self.as_member, self.on_imputations, self.beyond + noise)


def through_fit(
    sample: Sample, settings: Settings, posterior: Posterior, expected: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each row's pull through the y-model on k values, whose draws are `expected`.

    That is the row's score times the posterior covariance of its predictor with the value: the
    infinitesimal jackknife of Giordano and Broderick (2023). With it, (n, k), come each row's
    1 / (1 - leverage), and the covariance of the values that no row accounts for.
    """
    family = family_of(settings.family, sample)
    every, centred = np.arange(len(expected)), expected - expected.mean(axis=0)
    fitted, freed = np.zeros((sample.n, expected.shape[1])), np.ones(sample.n)
    # A covariance is a row's weight only while the hyperparameters and π stay the same.
    beyond, sets = centred.T @ centred / len(every), posterior.stages["outcome"].sets
    free = max(len(every) - (0 if sets is None else sets.max()) - 1, 1)
    # Under a full correction, a change in the fit cancels to first order.
    for arm in () if posterior.correction == "odds" else sample.arms:
        for rows in blocks(np.flatnonzero(sample.seen(arm)), len(every)):
            drawn = posterior.surface.predictor(sample, arm, every, rows)
            given = posterior.surface.noise(sample, arm, every, rows)
            eta, noise = drawn.mean(axis=0), {key: v.mean(axis=0) for key, v in given.items()}
            drawn = within_sets(drawn, sets)
            weights, pull = sample.weights[rows], drawn.T @ centred / free
            information = weights * family.information(eta, noise)
            fitted[rows] = pull * (weights * family.score(sample.y[rows], eta, noise))[:, None]
            beyond -= (pull.T * information) @ pull
            leverage = information * np.einsum("dr,dr->r", drawn, drawn) / free
            freed[rows] = 1 / (1 - np.minimum(leverage, _LARGEST_LEVERAGE))
    return fitted, freed, beyond


def linearise(
    sample: Sample, settings: Settings, estimate: Estimate, expected: np.ndarray
) -> Influence:
    """Return about how much leaving each row out would lower each mean, whose draws are `expected`.

    Whatever comes from its residual is divided by 1 less its leverage, as in the HC3 sandwich.
    """
    assert estimate.prediction is not None
    posterior = estimate.sampled
    fitted, freed, beyond = through_fit(sample, settings, posterior, expected)
    groups = None if estimate.propensity is None else clipped(estimate.propensity.T, settings.clip)
    as_member = np.zeros_like(fitted)
    for j, estimand in enumerate(estimate.estimands):
        arm = estimand.arm
        seen, m = sample.seen(arm), estimate.prediction[:, sample.arms.index(arm)]
        residual, share = (
            np.where(seen, sample.y - m, 0),
            estimand.members(sample.weights, sample.group, groups),
        )
        share = share / share.sum()
        lacking = share @ ~seen
        as_member[:, j] = share * (m + residual * (freed if lacking else 1))
        as_member[:, j] -= share * as_member[:, j].sum()
        if posterior.correction and lacking and groups is not None:
            responds = 1.0 if estimate.response is None else estimate.response[:, arm]
            w = (
                sample.weights
                * seen
                * odds(estimand, groups, responds, floors(sample, posterior)[arm])
            )
            fitted[:, j] += lacking * w / w.sum() * (residual - w @ residual / w.sum())
    return Influence(as_member, fitted * freed[:, None], beyond)

"""The influence function of a posterior mean, and so the sandwich variance of that mean.

A likelihood takes rows as independent, and their variance as the family's. The sandwich does not.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_dr.core.estimands import clipped
from bayes_dr.core.families import family_of
from bayes_dr.core.fit import Fit
from bayes_dr.core.posterior import Combinable, Posterior, Surface, within_sets
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.threads import each
from bayes_dr.core.tiles import MANY_ROWS, blocks
from bayes_dr.inference.averaging import floors, odds
from bayes_dr.inference.sums import FEW_DRAWS
from bayes_dr.models.bayes.participation import through_participation
from bayes_dr.progress import track

_LARGEST_LEVERAGE = 0.5


class Influence(NamedTuple):
    """Each row's part, (n, k), in the errors of k means."""

    as_member: np.ndarray  # of the population
    on_imputations: np.ndarray  # through the outcome model's fit, and through any correction
    unexplained: np.ndarray  # (k, k): the covariance that is due to no row, as of an extrapolation

    @property
    def total(self) -> np.ndarray:
        """Both parts."""
        return self.as_member + self.on_imputations

    def finite_sample(self, noise: np.ndarray | float) -> "Influence":
        """Return that on the means of these very rows, whose imputations add this covariance."""
        return Influence(0 * self.as_member, self.on_imputations, self.unexplained + noise)


class _Moments(NamedTuple):
    """The posterior of some rows' predictors. Covariances are taken within sets."""

    mean: np.ndarray
    variance: np.ndarray
    pull: np.ndarray  # (rows, k) the covariance with each value


def _of_draws(
    drawn: np.ndarray, centred: np.ndarray, sets: np.ndarray | None, free: int
) -> _Moments:
    within = within_sets(drawn, sets)
    variance = np.einsum("dr,dr->r", within, within) / free
    return _Moments(drawn.mean(axis=0), variance, within.T @ centred / free)


def _condensed(
    surface: Combinable, centred: np.ndarray, sets: np.ndarray, free: int
) -> tuple[Surface, int, Callable[[np.ndarray], _Moments]]:
    """Return a surface with few draws, their number, and how to read the moments from them.

    The covariance of a predictor is the predictor of its coefficients' covariance. So each set
    needs only its mean, that mean moved by the covariance with each value, and some real draws.
    Sets that have `one_design` need those only once between them.
    """
    pools = np.zeros_like(sets) if getattr(surface, "one_design", False) else sets
    first, sizes = np.unique(pools, return_index=True)[1], np.bincount(pools)
    k, real = centred.shape[1], min(-(-FEW_DRAWS // len(first)), sizes.min())
    unit = np.where(np.ptp(centred, axis=0) > 0, centred.std(axis=0), 1)
    shares = within_sets(centred / unit, sets) / free

    def mix(values: np.ndarray) -> np.ndarray:
        found = []
        within = within_sets(values.reshape(len(sets), -1), sets).reshape(values.shape)
        for mine in np.equal.outer(np.arange(len(first)), pools):
            own, mean = within[mine], values[mine].mean(axis=0, keepdims=True)
            some = own[np.arange(real) * len(own) // real]
            found += [mean, mean + np.tensordot(shares[mine].T, own, 1), mean + some]
        return np.concatenate(found)

    def read(drawn: np.ndarray) -> _Moments:
        drawn = drawn.reshape(len(first), 1 + k + real, -1)
        moved = drawn[:, 1:] - drawn[:, :1]
        variance = (moved[:, k:] ** 2).mean(axis=(0, 1)) * len(sets) / free
        return _Moments(
            sizes @ drawn[:, 0] / len(sets), variance, moved[:, :k].sum(axis=0).T * unit
        )

    like = np.repeat(first, 1 + k + real)
    return surface.combined(mix, like), len(like), read


def infinitesimal_jackknife(
    sample: Sample, settings: Settings, posterior: Posterior, expected: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each row's pull through the outcome model on k values, whose draws are `expected`.

    That is the row's score times the posterior covariance of its predictor with the value: the
    infinitesimal jackknife of Giordano and Broderick (2023). With it, (n, k), come each row's
    1 / (1 - leverage), and the covariance of the values that no row accounts for.
    """
    family = family_of(settings.family, sample)
    every, centred = np.arange(len(expected)), expected - expected.mean(axis=0)
    fitted, leverage_factors = np.zeros((sample.n, expected.shape[1])), np.ones(sample.n)
    # A covariance is a row's weight only while the hyperparameters and π stay the same.
    unexplained, sets = centred.T @ centred / len(every), posterior.stages["outcome"].sets
    if posterior.correction == "odds":  # under which a change in the fit cancels to first order
        return fitted, leverage_factors, unexplained
    free = max(len(every) - (0 if sets is None else sets.max()) - 1, 1)
    surface, draws, some = posterior.surface, every, every
    read: Callable[[np.ndarray], _Moments] = partial(
        _of_draws, centred=centred, sets=sets, free=free
    )
    if sample.n > MANY_ROWS and sets is not None and isinstance(surface, Combinable):
        smaller, count, reading = _condensed(surface, centred, sets, free)
        if count < len(every):
            surface, draws, read = smaller, np.arange(count), reading
            some = every[:: max(len(every) // FEW_DRAWS, 1)]

    def of_tile(tile: tuple[int, np.ndarray]) -> np.ndarray:
        arm, rows = tile
        eta, variance, pull = read(surface.predictor(sample, arm, draws, rows))
        given = posterior.surface.noise(sample, arm, some, rows)
        weights = posterior.stages["outcome"].likelihood_weights(sample)[rows]
        noise = {key: v.mean(axis=0) for key, v in given.items()}
        information = weights * family.information(eta, noise)
        fitted[rows] = pull * (weights * family.score(sample.y[rows], eta, noise))[:, None]
        leverage_factors[rows] = 1 / (1 - np.minimum(information * variance, _LARGEST_LEVERAGE))
        return (pull.T * information) @ pull

    seen = {arm: np.flatnonzero(sample.seen(arm)) for arm in sample.arms}
    tiles = [(arm, rows) for arm in seen for rows in blocks(seen[arm], len(draws), wide=True)]
    found = each(of_tile, tiles, len(tiles) > 2)
    for explained in track(
        found, "Finding each row's influence", settings.progressbar, len(tiles), 0.9
    ):
        unexplained -= explained
    return fitted, leverage_factors, unexplained


def linearise(sample: Sample, settings: Settings, fit: Fit, expected: np.ndarray) -> Influence:
    """Return about how much leaving each row out would lower each mean, whose draws are `expected`.

    Whatever comes from its residual is divided by 1 less its leverage, as in the HC3 sandwich.
    """
    assert fit.prediction is not None
    posterior = fit.sampled
    fitted, leverage_factors, unexplained = infinitesimal_jackknife(
        sample, settings, posterior, expected
    )
    groups = None if fit.propensity is None else clipped(fit.propensity.T, settings.clip)
    as_member = np.zeros_like(fitted)
    for j, estimand in enumerate(fit.estimands):
        arm = estimand.arm
        seen, m = sample.seen(arm), fit.prediction[:, sample.arms.index(arm)]
        residual, share = (
            np.where(seen, sample.y - m, 0),
            estimand.members(sample.weights, sample.group, groups),
        )
        share = share / share.sum()
        lacking = share @ ~seen
        as_member[:, j] = share * (m + residual * (leverage_factors if lacking else 1))
        as_member[:, j] -= share * as_member[:, j].sum()
        if posterior.correction and lacking and groups is not None:
            responds = 1.0 if fit.response is None else fit.response[:, arm]
            w = (
                sample.weights
                * seen
                * odds(estimand, groups, responds, floors(sample, posterior)[arm])
            )
            pull = lacking * w / w.sum() * (residual - w @ residual / w.sum())
            fitted[:, j] += pull + through_participation(sample, settings, fit, pull)
    return Influence(as_member, fitted * leverage_factors[:, None], unexplained)


def influence_of(sample: Sample, settings: Settings, fit: Fit) -> np.ndarray:
    """Return the influence function, (n, k), of a fit that did not need it for its draws."""
    assert fit.draws is not None
    return linearise(sample, settings, fit, fit.draws).total

"""Tests and measures of how well the propensity model and the outcome model fit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from bayes_dr.core import links

Covariance = Callable[[np.ndarray], np.ndarray]  # of the column sums of an (n, k) array


class ScoreTest(NamedTuple):
    """A χ² test. With no degrees of freedom there was nothing to test, and `p` is NaN."""

    statistic: float
    df: int
    p: float


UNTESTED = ScoreTest(np.nan, 0, np.nan)


def added_terms_test(
    x: np.ndarray,  # (n, p): the model's terms
    added: np.ndarray,  # (n, k)
    score: np.ndarray,  # (n,): each row's weighted score in its linear predictor
    information: np.ndarray,  # (n,): minus the expected derivative of that score
    covariance: Covariance | None,  # None trusts `information` for the scores' variance
) -> ScoreTest:
    """Return the score test that the coefficients of the added terms are 0."""
    size = np.sqrt(information @ added**2)
    added = added[:, size > 0] / size[size > 0]
    if x.shape[1]:
        weighted = x.T * information
        added = added - x @ np.linalg.lstsq(weighted @ x, weighted @ added, rcond=1e-13)[0]
    left, directions = np.linalg.eigh((added.T * information) @ added)
    new = left > 1e-6  # the directions that the model's own terms do not span
    parts = (added @ (directions[:, new] / np.sqrt(left[new]))) * score[:, None]
    total = parts.sum(axis=0)
    if covariance and new.any():
        variances, directions = np.linalg.eigh(covariance(parts))
        varies = variances > 1e-10 * variances.max()
        total = total @ directions[:, varies] / np.sqrt(variances[varies])
    if not len(total):
        return UNTESTED
    statistic = float(total @ total)
    return ScoreTest(statistic, len(total), float(chdtrc(len(total), statistic)))


def link_test(
    x: np.ndarray,
    event: np.ndarray,
    eta: np.ndarray,
    weights: np.ndarray,
    link: str,
    nu: float,
    covariance: Covariance | None = None,
) -> ScoreTest:
    """Return Hinkley's test of a binary regression: does η² add to it?

    Known probabilities have no terms in `x`, and are tested against a quadratic in η.
    """
    up = links.log_cdf_derivatives(eta, link, nu)[0]
    down = links.log_cdf_derivatives(-eta, link, nu)[0]
    added = eta[:, None] ** ([2] if x.shape[1] else [0, 1, 2])
    score = weights * np.where(event, up, -down)
    return added_terms_test(x, added, score, weights * up * down, covariance)


def trend_terms(eta: np.ndarray) -> np.ndarray:
    """Return a linear spline in η with knots at its quartiles, (n, 4)."""
    ordered = np.sort(eta)
    knots = ordered[np.arange(4) * len(eta) // 4]
    return np.maximum(eta[:, None] - knots, 0)


def deviance_residuals(event: np.ndarray, probability: np.ndarray) -> np.ndarray:
    """Return each row's signed root of its deviance, given the probability of what it did.

    >>> deviance_residuals(np.array([True, False]), np.exp([-2.0, -0.5]))
    array([ 2., -1.])
    """
    return np.where(event, 1, -1) * np.sqrt(-2 * np.log(probability))


def calibration(
    event: np.ndarray, probability: np.ndarray, weights: np.ndarray, classes: int = 10
) -> np.ndarray:
    """Return the rows, the mean probability and the share of events in each class, (classes, 3).

    The classes are cut at quantiles of the probability. Ties stay together, so there may be fewer.
    """
    cuts = np.quantile(probability, np.arange(1, classes) / classes)
    label = np.unique(np.searchsorted(cuts, probability), return_inverse=True)[1]
    means = [
        np.bincount(label, weights * v) / np.bincount(label, weights) for v in (probability, event)
    ]
    return np.column_stack([np.bincount(label), *means])


def r_squared(y: np.ndarray, prediction: np.ndarray, weights: np.ndarray) -> float:
    """Return the share of y's variance that the predictions explain; NaN if it has none."""
    if not np.ptp(y):
        return np.nan
    spread = (y - np.average(y, weights=weights)) ** 2
    return float(1 - weights @ (y - prediction) ** 2 / (weights @ spread))

"""How far an omitted variable can bias a mean or a difference of means.

From Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, "Long story short: omitted variable bias in
causal machine learning". Let m be the outcome model and α the weight of a row's outcome in the
estimand, such as t / π, both given the covariates. Adding the omitted variable changes each, and
the bias is the covariance of the two changes. So, with ρ their correlation::

    |bias| = ρ √(cf_y cf_d / (1 - cf_d)) S,      S² = σ² ν²,   σ² = E t (y - m)²,   ν² = E α²

The variable takes the share cf_y off σ², and makes up the share cf_d of the larger ν².
"""

from typing import Any, NamedTuple

import numpy as np


class Moments(NamedTuple):
    """Each row's term, (n,), in the sums behind S. All include the row's survey weight."""

    members: np.ndarray  # of the population
    residual: np.ndarray  # t (y - m)²
    expected: np.ndarray  # a member's |α| in each arm, added up: its mean is ν² if π is right
    realised: np.ndarray  # α², whose mean is also ν² then


def bias_scale(moments: Moments, debiased: bool) -> tuple[float, np.ndarray]:
    """Return S, and each row's influence on it.

    An error in π has only a second-order effect on the `debiased` ν², but huge weights ruin it.

    >>> ones = np.ones(4)
    >>> bias_scale(Moments(ones, 9 * ones, 4 * ones, 4 * ones), debiased=True)[0]
    6.0
    """
    weighting = 2 * moments.expected - moments.realised if debiased else moments.expected
    terms = np.array([moments.residual, weighting, moments.members])
    sums = terms.sum(axis=1)
    value = float(np.sqrt(sums[0] * sums[1]) / sums[2])
    return value, value * (np.array([0.5, 0.5, -1]) / np.where(sums, sums, 1)) @ terms


def gains(full: Moments, reduced: Moments) -> tuple[float, float]:
    """Return the cf_y and cf_d of an omitted variable as strong as what `reduced` leaves out.

    That is, one that would gain as much again, counted in shares of the reduced models' σ² and ν².
    Noise can put either below 0, and a covariate that has no possible equal puts it above 1.
    The debiased ν² is too noisy to take differences of.
    """
    return (
        float(reduced.residual.sum() / full.residual.sum() - 1),
        float(full.expected.sum() / reduced.expected.sum() - 1),
    )


def strength(cf_y: Any, cf_d: Any) -> np.ndarray:
    """Return the largest bias, in units of S.

    >>> float(strength(0.25, 0.8).round(9))
    1.0
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(cf_y > 0, np.sqrt(np.divide(cf_y * cf_d, 1 - cf_d)), 0.0)


def multiple(needed: float, cf_y: float, cf_d: float) -> float:
    """Return by how much to multiply both shares for this `strength`. cf_y stops at 1.

    >>> round(multiple(1.0, 0.125, 0.4), 9)
    2.0
    """
    if needed == 0 or min(cf_y, cf_d) <= 0:
        return np.inf if needed else 0.0
    share = 2 / (1 + np.sqrt(1 + 4 * cf_y / cf_d / needed**2))
    return float(max(share, 1 / (1 + needed**-2)) / cf_d)

"""The one place where posterior draws of means are changed after sampling, and the record of it.

Draws are (draws, k). Each step but `narrow` keeps their mean, is bounded, and narrows no contrast.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from bayes_dr.core.linear_algebra import covariance_of, power
from bayes_dr.core.survey import Survey
from bayes_dr.inference.design import between_units, design_covariance, unexplained, unit_totals

LARGEST_STRETCH = 2.5  # of an SD, besides what a survey design could account for
_FEWEST_DEGREES = 4
_ROUNDS = 20
_WIDEST_LOG_ODDS = 5.0  # as an SD
_LARGEST_SKEW = 0.5  # which multiplies an SD by 1.2


class Record(NamedTuple):
    """What was done to the draws."""

    growth: float = 1.0  # the largest factor on the SD of a mean or a contrast
    capped: bool = False  # whether the sandwich asked for more than `LARGEST_STRETCH`
    skewed: bool = False
    cut: float = 0.0  # the largest share of an SD that calibration or replicates took away


def widen(
    draws: np.ndarray,
    influence: np.ndarray,
    remainder: np.ndarray,
    survey: Survey | None,
    skew: bool,
    center: np.ndarray | None = None,
    reached: np.ndarray | None = None,
) -> tuple[np.ndarray, Record]:
    """Give one mean, or the arms' means, the spread of their sandwich, and if `skew` its shape.

    `influence` is (n, k). `remainder` is the unexplained covariance, which no row accounts for, as
    of an extrapolation, and is added to the sandwich. The Bayesian bootstrap knows a design's units
    and strata alone. Its draws come with a `center`, the estimates under the sample's own weights,
    and first close in on that by whatever the rest of the design gains. `reached` is as for
    `design_covariance`.
    """
    axes, growth, skewed, cut = np.eye(draws.shape[1]), 1.0, False, 0.0
    contrasts = axes[1:] - axes[0] if len(axes) > 1 else axes
    units, worst, sandwich = influence, 1.0, design_covariance(influence, survey, reached)
    if survey:
        units = unit_totals(unexplained(influence, survey), survey)
        units[survey.fraction[survey.stratum] == 1] = 0  # a census has no sampling error
        worst = (np.bincount(survey.unit, survey.weights) ** 2).sum() / len(influence)
    if survey and not survey.plain and center is not None:
        drawn = between_units(unit_totals(influence, survey), survey)
        spread = (draws @ contrasts.T).std(axis=0)
        draws, excess = narrow(draws, center, drawn + remainder, sandwich + remainder)
        lost = spread - (draws @ contrasts.T).std(axis=0)
        worst, cut = worst * excess, float(np.max(lost / (spread + 1e-300), initial=0))
    doubt = max(map(satterthwaite_factor, contrasts @ units.T)) if skew else 1
    wider, capped = stretch(
        draws, sandwich * doubt**2 + remainder, LARGEST_STRETCH * np.sqrt(worst)
    )
    for contrast in contrasts:
        values, before = wider @ contrast, (draws @ contrast).std()
        if not before > 1e-12 * np.abs(draws).mean():
            continue
        parts = units @ contrast
        error = np.sqrt(parts @ parts + contrast @ remainder @ contrast + 1e-300)
        change = skewing(values, ((parts / error) ** 3).sum() if skew else 0.0)
        # Each mean takes the part of the change that its regression on the contrast gives it.
        wider = wider + np.outer(
            change, (values - values.mean()) @ wider / len(wider) / values.var()
        )
        growth = max(growth, (wider @ contrast).std() / before)
        skewed |= bool(change.any())
    return wider, Record(growth, capped, skewed, cut)


def narrow(
    draws: np.ndarray, center: np.ndarray, had: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, float]:
    """Shrink the draws toward `center` in each direction in which `wanted` is less than `had`.

    They shrink as the one covariance does to the other, and so keep any excess of their own over
    `had`, in proportion. Also return the largest ratio of `wanted` to `had`, or 1.

    >>> narrow(np.array([[0.0], [8.0]]), np.array([2.0]), np.array([[4.0]]), np.eye(1))[0].ravel()
    array([1., 5.])
    """
    unroot = power(had, -0.5)
    ratios, axes = np.linalg.eigh(unroot @ wanted @ unroot)
    lost = unroot @ (axes * (1 - np.sqrt(np.clip(ratios, 0, 1)))) @ axes.T @ power(had, 0.5)
    return draws - (draws - center) @ lost, max(float(ratios.max()), 1.0)


def satterthwaite_factor(parts: np.ndarray) -> float:
    """Return the factor on an SD that allows for its resting on few large `parts`.

    It is Student's 97.5% point over the normal's, with Satterthwaite's (1946) degrees of freedom.

    >>> round(satterthwaite_factor(np.append(np.zeros(99), 5.0)), 2)
    1.42
    """
    shares = (parts / (np.linalg.norm(parts) or 1)) ** 2
    freedom = 2 / max(shares @ shares - 1 / len(parts), 1e-12)
    return float(stdtrit(max(freedom, _FEWEST_DEGREES), 0.975) / ndtri(0.975))


def stretch(draws: np.ndarray, wanted: np.ndarray, most: float) -> tuple[np.ndarray, bool]:
    """Stretch the draws in each direction in which `wanted` exceeds their covariance.

    No direction shrinks, and none grows by more than `most`. Also return whether one would have.

    >>> stretch(np.array([[-1.0], [0.0], [1.0]]), np.array([[4.0]]), 3)[0].ravel()
    array([-2.,  0.,  2.])
    """
    center, scale = draws.mean(axis=0), np.where(np.ptp(draws, axis=0) > 0, draws.std(axis=0), 1)
    standard = (draws - center) / scale
    own = covariance_of(standard)
    unroot = power(own, -0.5)
    ratios, axes = np.linalg.eigh(unroot @ (wanted / np.outer(scale, scale)) @ unroot)
    factors = np.sqrt(np.clip(ratios, 1, most**2))
    standard = standard @ unroot @ (axes * factors) @ axes.T @ power(own, 0.5)
    return center + standard * scale, bool(ratios.max() > most**2)


def skewing(values: np.ndarray, skewness: float) -> np.ndarray:
    """Return what to add to draws of an estimate whose sampling distribution has this skewness, γ.

    A sample that lacks its large values has both a low mean and a small spread, so both ends of an
    interval belong γ (2z² + 1) / 6 SDs further toward the tail (Johnson 1978). At z = 1.96 the
    bend (exp(γz) - 1) / γ does that. It gives draws a skewness of 3γ, so any that they have counts.
    """
    wanted = np.clip(skewness, -_LARGEST_SKEW, _LARGEST_SKEW)
    own = np.mean(((values - values.mean()) / values.std()) ** 3) / 3
    bend = np.clip(wanted - own, min(wanted, 0), max(wanted, 0))
    if abs(bend) < 0.02:
        return np.zeros_like(values)
    z = _normal_scores(values)
    change = values.std() * (np.expm1(bend * z) / bend - z)
    return change - change.mean()


def all_into_range(draws: np.ndarray, low: float, high: float) -> tuple[np.ndarray, bool]:
    """Return draws, (draws, k), with each column brought `into_range`, and whether any moved."""
    kept = np.column_stack([into_range(column, low, high) for column in draws.T])
    return kept.clip(low, high), bool((kept != draws).any())  # the clip mends only rounding


def into_range(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """Return draws of a mean as they are, unless some are out of range.

    Then they become log-normal in their distance from the nearer end, or in its odds if there are
    two, in the same order and with about the same mean and SD. A mean that is itself within half
    an SD of that end, or beyond it, moves to there, but never past the middle.
    """
    rounding = 1e-12 * np.abs(values).max()
    if low - rounding <= values.min() and values.max() <= high + rounding:
        return values
    if high - values.mean() < values.mean() - low:
        return -into_range(-values, -high, -low)
    distance = min(max(values.mean() - low, values.std() / 2, 1e-300), (high - low) / 2)
    scores = _normal_scores(values)
    spread = np.sqrt(np.log1p((values.std() / distance) ** 2))
    for _ in range(1 if np.isinf(high) else _ROUNDS):  # a second end takes some of the spread
        odds = np.exp(spread * scores)
        for _ in range(_ROUNDS):  # the odds' scale that gives the mean
            odds *= distance / np.mean(odds / (1 + odds / (high - low)))
        moved = odds / (1 + odds / (high - low))
        spread = min(spread * values.std() / max(moved.std(), 1e-300), _WIDEST_LOG_ODDS)
    return low + moved


def _normal_scores(values: np.ndarray) -> np.ndarray:
    return ndtri((values.argsort().argsort() + 0.5) / len(values))

"""From a method's means to the quantities that a user reads, with their intervals."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from bayes_dr.core.estimands import estimands_of
from bayes_dr.core.estimate import Estimate
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.errors import InputError

_POPULATIONS = {"all": "population", 0: "nonrespondents", 1: "respondents"}


@dataclass(frozen=True, eq=False)
class Quantity:
    """One row of a result. Its `se` and limits are NaN if no standard error was asked for."""

    name: str
    estimate: float
    se: float
    low: float
    high: float
    draws: np.ndarray | None = None  # posterior or bootstrap


def contrast(means: np.ndarray, scale: str) -> np.ndarray:
    """Compare each arm with the first: (..., arms) to (..., arms - 1).

    >>> contrast(np.array([0.5, 0.75]), "odds-ratio")
    array([3.])
    """
    if scale == "difference":
        return means[..., 1:] - means[..., :1]
    with np.errstate(divide="ignore", invalid="ignore"):
        values = means / (1 - means) if scale == "odds-ratio" else means
        return values[..., 1:] / values[..., :1]


def critical_value(sample: Sample, level: float) -> float:
    """Return the normal quantile of an interval, or under a survey design Student's."""
    upper = (1 + level) / 2
    return float(
        stdtrit(sample.survey.degrees_of_freedom, upper) if sample.survey else ndtri(upper)
    )


def describe(
    name: str, value: float, variance: float, draws: np.ndarray | None, level: float, z: float
) -> Quantity:
    """Return a quantity with the percentiles of its draws, or else with a symmetric interval."""
    se = float(np.sqrt(max(variance, 0))) if not np.isnan(variance) else np.nan
    if draws is None:
        return Quantity(name, float(value), se, float(value - z * se), float(value + z * se))
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])
    return Quantity(name, float(value), float(draws.std(ddof=1)), float(low), float(high), draws)


def quantities(sample: Sample, settings: Settings, estimate: Estimate) -> list[Quantity]:
    """Return every quantity, the estimand first. For an effect: contrasts, then each arm's mean."""
    wanted, level = estimands_of(sample, settings), settings.level
    z = critical_value(sample, level)
    k, draws = len(wanted), estimate.draws
    covariance = np.full((k, k), np.nan) if estimate.covariance is None else estimate.covariance
    means = [
        describe(
            f"mean[{sample.labels[target.arm]}]" if sample.treatment else _POPULATIONS[target.over],
            estimate.means[j], covariance[j, j], None if draws is None else draws[:, j], level, z,
        )
        for j, target in enumerate(wanted)
    ]  # fmt: skip
    if sample.treatment is None:
        return sorted(means, key=lambda quantity: quantity.name != settings.estimand)

    scale, m = settings.scale, estimate.means
    values = contrast(m, scale)
    drawn = None if draws is None else contrast(draws, scale)
    if drawn is not None and estimate.posterior is not None:
        values = drawn.mean(axis=0)
    slope = np.ones(k) if scale == "difference" else 1 / (m * (1 - m if scale != "ratio" else 1))
    contrasts = []
    for arm in range(1, k):
        gradient = slope * (np.eye(k)[arm] - np.eye(k)[0])
        versus = f"[{sample.labels[arm]} vs {sample.labels[0]}]" if k > 2 else ""
        name, value, variance = (
            settings.estimand + versus,
            values[arm - 1],
            gradient @ covariance @ gradient,
        )
        if scale == "difference" or drawn is not None:
            own = None if drawn is None else drawn[:, arm - 1]
            contrasts.append(describe(name, value, variance, own, level, z))
        else:  # a ratio's interval is symmetric on the log scale
            log = describe(name, np.log(value), variance, None, level, z)
            low, high = np.exp([log.low, log.high]).tolist()
            contrasts.append(Quantity(name, float(value), float(value * log.se), low, high))
    return contrasts + means


def contrast_warnings(sample: Sample, settings: Settings, estimate: Estimate) -> list[str]:
    """Refuse a ratio of means outside its range, and warn if some of their draws are."""
    if settings.scale == "difference":
        return []
    upper, needs = (np.inf, "above 0") if settings.scale == "ratio" else (1, "between 0 and 1")
    for label, mean in zip(sample.labels, estimate.means, strict=True):
        if not 0 < mean < upper:
            raise InputError(
                f"The {settings.scale} needs each arm's mean to be {needs}, but that of "
                f"{label!r} is {mean:.4g}. Use scale='difference'."
            )
    if estimate.draws is None:
        return []
    if not np.isfinite(contrast(estimate.draws, settings.scale)).all():
        raise InputError(
            f"The {settings.scale} is infinite in some draws, because an arm has too few events. "
            "Use scale='difference'."
        )
    outside = int(((estimate.draws <= 0) | (estimate.draws >= upper)).any(axis=1).sum())
    if not outside:
        return []
    return [
        f"In {outside} of {len(estimate.draws)} draws an arm's mean is not {needs}, so the "
        f"{settings.scale} is unstable. Prefer scale='difference'."
    ]

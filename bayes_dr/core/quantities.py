"""From a method's means to the quantities that a user reads, with their intervals."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logit, ndtri, stdtrit

from bayes_dr.core.asked import cells, degrees, part, replaces_means
from bayes_dr.core.estimands import Estimand, asked_of, estimands_of
from bayes_dr.core.estimate import Estimate
from bayes_dr.core.sample import REFERENCE, Sample
from bayes_dr.core.settings import Settings
from bayes_dr.errors import InputError

_POPULATIONS = {"all": "population", REFERENCE: "population", 0: "nonrespondents", 1: "respondents"}
_ROUNDING = 1e-7  # of the outcomes' size: about as near to 0 as a separated fit brings a mean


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


def mean_name(sample: Sample, target: Estimand) -> str:
    """Return the name of a mean's row in a result."""
    return f"mean[{sample.labels[target.arm]}]" if sample.treatment else _POPULATIONS[target.over]


def reported(sample: Sample, settings: Settings, means: np.ndarray) -> dict[str, np.ndarray]:
    """Return the estimand, or each contrast, by name. `means` is (k,), or draws of them."""
    name, (first, *others) = settings.estimand, sample.labels
    if sample.treatment is None:
        populations = [target.over for target in estimands_of(sample, settings)]
        return {name: means[..., populations.index(asked_of(sample, settings))]}
    names = [f"{name}[{label} vs {first}]" for label in others] if others[1:] else [name]
    return dict(zip(names, contrast(means, settings.scale).T, strict=True))


def gradients(sample: Sample, settings: Settings, means: np.ndarray) -> dict[str, np.ndarray]:
    """Return the derivative in the means of each value that is `reported`."""
    signs = reported(sample, replace(settings, scale="difference"), np.eye(len(means)))
    if settings.scale == "difference":
        return signs
    slope = 1 / (means if settings.scale == "ratio" else means * (1 - means))
    return {k: value * signs[k] * slope for k, value in reported(sample, settings, means).items()}


def critical_value(sample: Sample, level: float, degrees: float | None = None) -> float:
    """Return the normal quantile of an interval, or Student's with `degrees` or a design's."""
    upper = (1 + level) / 2
    if degrees is None and sample.survey:
        degrees = sample.survey.degrees_of_freedom
    return float(stdtrit(degrees, upper) if degrees else ndtri(upper))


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
    if estimate.asked and replaces_means(sample, settings):
        return _in_domain(sample, settings, estimate.asked, 0)
    return _of_arms(
        sample, settings, estimate, critical_value(sample, settings.level, estimate.degrees)
    )


def estimand_rows(sample: Sample, settings: Settings, estimate: Estimate) -> list[Quantity]:
    """Return the estimand: with several arms each contrast, and that for each quantile."""
    each = len(settings.q) if estimate.asked and settings.q else 1
    return quantities(sample, settings, estimate)[: each * (len(sample.labels) - 1)]


def domain_estimands(
    sample: Sample, settings: Settings, asked: Estimate, domain: int
) -> list[Quantity]:
    """Return the same as `estimand_rows` for one subgroup, counting from 1."""
    count = (len(settings.q) or 1) * (len(sample.labels) - 1)
    return _in_domain(sample, settings, asked, domain)[:count]


def subgroup_rows(sample: Sample, settings: Settings, estimate: Estimate) -> list[Quantity]:
    """Return the estimand in every subgroup, under names that say which."""
    if not (estimate.asked and sample.domains):
        return []
    return [
        replace(row, name=f"{row.name}[{name}]")
        for domain, name in enumerate(sample.domains.names, 1)
        for row in domain_estimands(sample, settings, estimate.asked, domain)
    ]


def answer_rows(sample: Sample, settings: Settings, estimate: Estimate) -> list[Quantity]:
    """Return what methods are compared on: the estimand, and then that in every subgroup."""
    return [*estimand_rows(sample, settings, estimate), *subgroup_rows(sample, settings, estimate)]


def _in_domain(sample: Sample, settings: Settings, asked: Estimate, domain: int) -> list[Quantity]:
    own = degrees(sample, domain) if domain or (sample.domains and sample.domains.subset) else None
    fewest = min(filter(None, (own, asked.degrees)), default=None)
    z, first = critical_value(sample, settings.level, fewest), len(sample.labels) - 1
    ratio = settings.scale != "difference"
    found: tuple[list[Quantity], list[Quantity]] = [], []
    for j, positions in enumerate(cells(sample, settings)[..., domain]):
        with np.errstate(all="ignore"):
            rows = _of_arms(sample, settings, part(asked, positions), z)
        for i, row in enumerate(rows):
            name, compared = row.name, (0, i + 1) if i < first and ratio else ()
            if not all(
                _has_ratio(sample, settings.scale, a, rows[first + a].estimate) for a in compared
            ):
                unknown = None if row.draws is None else np.full(len(row.draws), np.nan)
                row = Quantity(name, np.nan, np.nan, np.nan, np.nan, unknown)
            if settings.q and sample.treatment and i < first:
                name += f"[q={settings.q[j]:g}]"
            elif settings.functional != "mean":
                arm = name.removeprefix("mean") if sample.treatment else ""
                name = settings.functional + (f"[{settings.q[j]:g}]" if settings.q else "") + arm
            found[i >= first].append(replace(row, name=name))
    return [*found[0], *found[1]]


def _of_arms(sample: Sample, settings: Settings, estimate: Estimate, z: float) -> list[Quantity]:
    wanted, level = estimate.estimands, settings.level
    k, draws = len(wanted), estimate.draws
    covariance = np.full((k, k), np.nan) if estimate.covariance is None else estimate.covariance
    means = [
        describe(
            mean_name(sample, target),
            estimate.means[j], covariance[j, j], None if draws is None else draws[:, j], level, z,
        )
        for j, target in enumerate(wanted)
    ]  # fmt: skip
    if (limits := estimate.limits) is not None:
        means = [
            replace(m, low=a, high=b) for m, (a, b) in zip(means, limits.tolist(), strict=True)
        ]
    if sample.treatment is None:
        return sorted(means, key=lambda quantity: quantity.name != settings.estimand)

    drawn = {} if draws is None else reported(sample, settings, draws)
    slopes, contrasts = gradients(sample, settings, estimate.means), []
    ratio = settings.scale != "difference"
    for arm, (name, at_means) in enumerate(reported(sample, settings, estimate.means).items(), 1):
        value = float(drawn[name].mean() if drawn and estimate.posterior else at_means)
        variance = slopes[name] @ covariance @ slopes[name]
        found = describe(name, value, variance, drawn.get(name), level, z)
        if limits is not None:
            onto = {"difference": np.asarray, "ratio": np.log, "odds-ratio": logit}[settings.scale]
            ends = combined(onto(estimate.means), onto(limits), covariance, arm, 0)
            low, high = (np.exp(ends) if ratio else ends).tolist()
            found = replace(found, low=low, high=high)
        elif ratio and not drawn:  # symmetric on the log scale
            with np.errstate(over="ignore"):
                low, high = (value * np.exp(np.array([-z, z]) * found.se / value)).tolist()
            found = replace(found, low=low, high=high)
        contrasts.append(found)
    return contrasts + means


def _has_ratio(sample: Sample, scale: str, arm: int, value: float) -> bool:
    """Return whether an arm's value lies within the range of a ratio by more than rounding."""
    least = _ROUNDING * np.abs(sample.y[sample.seen(arm)]).mean()
    return bool(least < value < (np.inf if scale == "ratio" else 1 - _ROUNDING))


def combined(
    values: np.ndarray, limits: np.ndarray, covariance: np.ndarray, a: Any, b: Any
) -> np.ndarray:
    """Return the limits, (..., 2), of `values[a] - values[b]`, from those of the values, (k, 2).

    Each end takes the variances that the values' intervals imply on its side (Zou and Donner 2008).

    >>> combined(np.array([10.0, 0]), np.array([[7.0, 15], [-12, 4]]), np.eye(2), 0, 1)
    array([ 5., 23.])
    """
    scale = np.sqrt(covariance[a, a] * covariance[b, b])
    correlation = np.asarray(covariance[a, b] / np.where(scale > 0, scale, 1))[..., None]
    reach = np.abs(limits - values[:, None])
    one, other = reach[a], reach[b][..., ::-1]
    both = np.sqrt((one**2 + other**2 - 2 * correlation * one * other).clip(0))
    both[np.isinf(one + other)] = np.inf
    return np.asarray(np.asarray(values[a] - values[b])[..., None] + both * [-1, 1])


def check_events(sample: Sample, scale: str) -> None:
    """Refuse a ratio that the outcomes cannot give, whatever the method."""
    if scale == "difference":
        return
    name, y = sample.outcome_name, sample.y[sample.observed]
    if scale == "odds-ratio" and (y.min() < 0 or y.max() > 1):
        raise InputError(
            f"An odds ratio needs an outcome between 0 and 1, but {name!r} runs from {y.min():g} "
            f"to {y.max():g}. Use scale='difference' or 'ratio'."
        )
    for arm in sample.arms:
        y = sample.y[sample.seen(arm) & (sample.weights > 0)]
        if (y <= 0).all():
            fault = f"no events: {name!r} is above 0 in none"
        elif scale == "odds-ratio" and (y == 1).all():
            fault = f"only events: {name!r} is 1 in all"
        else:
            continue
        raise InputError(
            f"The arm {sample.treatment} = {sample.labels[arm]} has {fault} of its {len(y):,} "
            f"observed rows, so the data give no {scale}. Use scale='difference'."
        )


def contrast_warnings(sample: Sample, settings: Settings, estimate: Estimate) -> list[str]:
    """Refuse a ratio of means at or beyond the edge of its range, and warn if they may be."""
    if settings.scale == "difference":
        return []
    upper, needs = (np.inf, "above 0") if settings.scale == "ratio" else (1, "between 0 and 1")
    outcomes = [sample.y[sample.seen(arm)] for arm in sample.arms]
    for arm, (label, mean) in enumerate(zip(sample.labels, estimate.means, strict=True)):
        if not _has_ratio(sample, settings.scale, arm, mean):
            edge = f", which is {round(mean)} but for rounding" if 0 < mean < upper else ""
            raise InputError(
                f"The {settings.scale} needs each arm's mean to be {needs}, but that of "
                f"{label!r} is {mean:.4g}{edge}. Use scale='difference'."
            )
    if estimate.draws is None:
        errors = (
            np.nan if estimate.covariance is None else np.abs(estimate.covariance.diagonal()) ** 0.5
        )
        lows = estimate.means - critical_value(sample, settings.level) * errors
        return [  # the interval is made on the log scale, which suits only a positive outcome
            f"The mean of arm {label!r} cannot be told from 0, so the ratio may be of any size or "
            "sign, whatever its interval. Prefer scale='difference'."
            for label, low, y in zip(sample.labels, lows, outcomes, strict=True)
            if low <= 0 and y.min() < 0
        ]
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

"""From each arm's estimates to the rows that a user reads: their names, order and contrasts."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_dr.core.domains import domain_rows, main_domain, subgroups
from bayes_dr.core.estimands import (
    EVERYONE,
    MEAN,
    Estimand,
    estimands_of,
    functionals,
    targets,
)
from bayes_dr.core.estimates import Estimates, Quantity, contrast, contrast_slopes
from bayes_dr.core.fit import Fit
from bayes_dr.core.sample import REFERENCE, Sample
from bayes_dr.core.settings import Settings
from bayes_dr.errors import InputError

_POPULATIONS = {"all": "population", REFERENCE: "population", 0: "nonrespondents", 1: "respondents"}
_ROUNDING = 1e-7  # of the outcomes' size: about as near to 0 as a separated fit brings a mean


class Row(NamedTuple):
    """What one row of a result is: an estimand, or its contrast with that of the reference arm."""

    name: str
    estimand: Estimand
    reference: Estimand | None = None

    def __str__(self) -> str:
        return self.name


def value_name(sample: Sample, estimand: Estimand) -> str:
    """Return the name of one arm's row, such as "mean[1]" or "quantile[0.5]"."""
    name, when = str(estimand.functional), _when(sample, estimand)
    if sample.levels and name == MEAN.name:
        name = "share"
    if sample.treatment:
        return f"{name}[{sample.labels[estimand.arm]}]{when}"
    return (_POPULATIONS[estimand.over] if name == MEAN.name else name) + when


def _when(sample: Sample, estimand: Estimand) -> str:
    """Return which of several times an estimand is at, such as "[week=8]", or which level."""
    if sample.levels:
        return f"[{sample.levels[estimand.functional.at]}]"
    if not sample.follow_up or len(sample.times) == 1:
        return ""
    return f"[{sample.follow_up.clock}={sample.times[estimand.functional.at]}]"


def _answers(sample: Sample, settings: Settings, arms: Sequence[Estimand]) -> list[Row]:
    """Return the one arm of a mean, or else each arm's contrast with the first."""
    if sample.treatment is None:
        return [Row(value_name(sample, arms[0]), arms[0])]
    rows = []
    for estimand in arms[1:]:
        name = settings.estimand
        if len(arms) > 2:
            name += f"[{sample.labels[estimand.arm]} vs {sample.labels[0]}]"
        if estimand.functional.q is not None:
            name += f"[q={estimand.functional.q:g}]"
        rows.append(Row(name + _when(sample, estimand), estimand, arms[0]))
    return rows


def overall_layout(sample: Sample, settings: Settings) -> list[Row]:
    """Return the mean or the effect over everyone, whatever else was asked for."""
    return _answers(sample, settings, targets(sample, settings))


def estimand_layout(sample: Sample, settings: Settings, domain: int | None = None) -> list[Row]:
    """Return the answer in a domain, by default the main one: each contrast, at each quantile."""
    domain = main_domain(sample) if domain is None else domain
    each = (
        targets(sample, settings, domain, functional)
        for functional in functionals(sample, settings)
    )
    return [row for arms in each for row in _answers(sample, settings, arms)]


def main_layout(sample: Sample, settings: Settings) -> list[Row]:
    """Return the answer, and then each arm's value, or a plain mean's other populations."""
    rows, domain = estimand_layout(sample, settings), main_domain(sample)
    each = [x for f in functionals(sample, settings) for x in targets(sample, settings, domain, f)]
    if domain == EVERYONE and settings.functional == "mean":
        each = list(dict.fromkeys([*estimands_of(sample, settings), *each]))
    listed = {row.estimand for row in rows if not row.reference}
    return rows + [Row(value_name(sample, x), x) for x in each if x not in listed]


def subgroup_layout(sample: Sample, settings: Settings) -> list[Row]:
    """Return the answer in every subgroup, under names that say which."""
    return [
        row._replace(name=f"{row.name}[{name}]")
        for domain, name in subgroups(sample).items()
        for row in estimand_layout(sample, settings, domain)
    ]


def answer_layout(sample: Sample, settings: Settings) -> list[Row]:
    """Return what methods are compared on: the answer, and then that in every subgroup."""
    return estimand_layout(sample, settings) + subgroup_layout(sample, settings)


def estimands_in(rows: Iterable[Row]) -> list[Estimand]:
    """Return the estimands that these rows are made of, each once, with a reference arm first."""
    return list(dict.fromkeys(x for row in rows for x in (row.reference, row.estimand) if x))


def compared(labels: Sequence[Estimand], rows: Sequence[Row]) -> tuple[np.ndarray, np.ndarray]:
    """Return where each row's estimand stands among `labels`, and its reference, or else -1."""
    position = {None: -1} | {label: j for j, label in enumerate(labels)}
    first = np.array([position[row.estimand] for row in rows])
    return first, np.array([position[row.reference] for row in rows])


def tabulated(sample: Sample, scale: str, estimates: Estimates, rows: Sequence[Row]) -> Estimates:
    """Return the estimates of these rows. A ratio is NaN if an arm is at the edge of its range."""
    arms = replace(estimates, influence=None).select(estimands_in(rows))
    if not any(row.reference for row in rows):
        return replace(arms, labels=tuple(rows))
    first, second = compared(arms.labels, rows)
    table = arms.contrasts(rows, first, second, scale)
    defined = _has_ratio(sample, scale, arms)
    if not (undefined := (second >= 0) & ~(defined[first] & defined[second])).any():
        return table
    blank = np.where(undefined, np.nan, 1)
    return table.rescaled(table.values * blank, blank)


def quantities(sample: Sample, settings: Settings, fit: Fit) -> list[Quantity]:
    """Return the rows of `main_layout`."""
    return _quantities(sample, settings, fit, main_layout(sample, settings))


def estimand_rows(sample: Sample, settings: Settings, fit: Fit) -> list[Quantity]:
    """Return the rows of `estimand_layout`."""
    return _quantities(sample, settings, fit, estimand_layout(sample, settings))


def subgroup_rows(sample: Sample, settings: Settings, fit: Fit) -> list[Quantity]:
    """Return the rows of `subgroup_layout`."""
    return _quantities(sample, settings, fit, subgroup_layout(sample, settings))


def answer_rows(sample: Sample, settings: Settings, fit: Fit) -> list[Quantity]:
    """Return the rows of `answer_layout`."""
    return _quantities(sample, settings, fit, answer_layout(sample, settings))


def overall_rows(sample: Sample, settings: Settings, fit: Fit) -> list[Quantity]:
    """Return the rows of `overall_layout`."""
    return _quantities(sample, settings, fit, overall_layout(sample, settings))


def _quantities(sample: Sample, settings: Settings, fit: Fit, rows: list[Row]) -> list[Quantity]:
    return tabulated(sample, settings.scale, fit.estimates, rows).quantities() if rows else []


def reported(sample: Sample, settings: Settings, means: np.ndarray) -> dict[str, np.ndarray]:
    """Return the rows of `overall_layout` by name, given the means over everyone, (..., k)."""
    column = dict(zip(estimands_of(sample, settings), np.moveaxis(means, -1, 0), strict=True))
    return {
        name: contrast(column[own], column[other], settings.scale) if other else column[own]
        for name, own, other in overall_layout(sample, settings)
    }


def gradients(sample: Sample, settings: Settings, means: np.ndarray) -> dict[str, np.ndarray]:
    """Return the derivative, (k,), of each value that is `reported` in the means, (k,)."""
    labels, rows = estimands_of(sample, settings), overall_layout(sample, settings)
    slopes = contrast_slopes(means, *compared(labels, rows), settings.scale)
    return {row.name: along for row, along in zip(rows, slopes, strict=True)}


def _has_ratio(sample: Sample, scale: str, arms: Estimates) -> np.ndarray:
    """Return which arms' values lie within the range of a ratio by more than rounding."""
    if scale == "difference":
        return np.ones(len(arms.values), bool)
    least = {arm: _ROUNDING * np.abs(sample.y[sample.seen(arm)]).mean() for arm in sample.arms}
    above = arms.values > [least[estimand.arm] for estimand in arms.labels]
    return above & (arms.values < (np.inf if scale == "ratio" else 1 - _ROUNDING))


def indicator_text(sample: Sample) -> str:
    """Return the first level's indicator, as the left of a formula."""
    name, level = sample.outcome_name, sample.levels[0]
    spelt = name if "(" in name or name.isidentifier() else f"`{name}`"
    return f"I({spelt} == {level if level.lstrip('-').isdecimal() else repr(level)})"


def check_events(sample: Sample, scale: str) -> None:
    """Refuse a ratio that the outcomes cannot give, whatever the method."""
    if scale == "difference":
        return
    if len(sample.levels) > 1:
        for level in sample.indicators:
            check_events(replace(level, outcome_name=indicator_text(level)), scale)
        return
    inside = domain_rows(sample, main_domain(sample)) & (sample.weights > 0)
    name, y = sample.outcome_name, sample.y[sample.observed & inside]
    if scale == "odds-ratio" and ((y < 0) | (y > 1)).any():
        raise InputError(
            f"An odds ratio needs an outcome between 0 and 1, but {name!r} runs from {y.min():g} "
            f"to {y.max():g}. Use scale='difference' or 'ratio'."
        )
    for arm in sample.arms:
        y = sample.y[sample.seen(arm) & inside]
        if len(y) and (y <= 0).all():
            fault = f"no events: {name!r} is above 0 in none"
        elif len(y) and scale == "odds-ratio" and (y == 1).all():
            fault = f"only events: {name!r} is 1 in all"
        else:
            continue
        raise InputError(
            f"The arm {sample.treatment} = {sample.labels[arm]} has {fault} of its {len(y):,} "
            f"observed rows, so the data give no {scale}. Use scale='difference'."
        )


def contrast_warnings(sample: Sample, settings: Settings, fit: Fit) -> list[str]:
    """Refuse a ratio of means at or beyond the edge of its range, and warn if they may be."""
    if settings.scale == "difference":
        return []
    domain, functional = main_domain(sample), functionals(sample, settings)[0]
    arms = fit.estimates.select(targets(sample, settings, domain, functional))
    upper, needs = (np.inf, "above 0") if settings.scale == "ratio" else (1, "between 0 and 1")
    for arm in np.flatnonzero(~_has_ratio(sample, settings.scale, arms)):
        value = arms.values[arm]
        edge = f", which is {round(value)} but for rounding" if 0 < value < upper else ""
        raise InputError(
            f"The {settings.scale} needs each arm's {functional.name} to be {needs}, but that of "
            f"{sample.labels[arm]!r} is {value:.4g}{edge}. Use scale='difference'."
        )
    if functional != MEAN:  # whose checks are those of any domain
        return []
    if arms.draws is None:
        inside = domain_rows(sample, domain)
        return [  # the interval is made on the log scale, which suits only a positive outcome
            f"The mean of arm {sample.labels[arm]!r} cannot be told from 0, so the ratio may be of "
            "any size or sign, whatever its interval. Prefer scale='difference'."
            for arm in sample.arms
            if arms.intervals[arm, 0] <= 0 and (sample.y[sample.seen(arm) & inside] < 0).any()
        ]
    if not np.isfinite(contrast(arms.draws[:, 1:], arms.draws[:, :1], settings.scale)).all():
        raise InputError(
            f"The {settings.scale} is infinite in some draws, because an arm has too few events. "
            "Use scale='difference'."
        )
    outside = int(((arms.draws <= 0) | (arms.draws >= upper)).any(axis=1).sum())
    if not outside:
        return []
    return [
        f"In {outside} of {len(arms.draws)} draws an arm's mean is not {needs}, so the "
        f"{settings.scale} is unstable. Prefer scale='difference'."
    ]

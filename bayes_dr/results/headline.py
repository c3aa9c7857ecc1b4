"""What a reader needs first: the answer, whom it is about, the adjustment, and how far to trust it.

The summary, the notebook's display and the report all open with these words.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from bayes_dr.core.domains import domain_rows, main_domain
from bayes_dr.core.estimates import Quantity
from bayes_dr.core.follow_up import FollowUp
from bayes_dr.core.quantities import (
    check_events,
    contrast_warnings,
    estimand_rows,
    quantities,
)
from bayes_dr.core.sample import Sample
from bayes_dr.core.text import capital, count, p_value, series
from bayes_dr.errors import InputError
from bayes_dr.fitting import Analysis
from bayes_dr.options.arguments import WEIGHTINGS
from bayes_dr.options.methods import Method, traits
from bayes_dr.results import follow_up, text
from bayes_dr.results.groups import Groups
from bayes_dr.results.outcome_words import is_risk, outcome_words
from bayes_dr.results.wording import wording

_MOST_NAMES = 30


class Estimates(NamedTuple):
    """A fit's quantities, named in words."""

    contrasts: dict[str, list[Quantity]]  # by scale, the one that was asked for first
    levels: list[Quantity]  # the means, totals or quantiles
    remark: str = ""  # why a binary outcome has no risk ratio

    def table(self, *, ratios: bool) -> list[Quantity]:
        """Return the ratios, or else all that is in the outcome's units."""
        chosen = (rows for key, rows in self.contrasts.items() if (key != "difference") == ratios)
        contrasts = [row for rows in chosen for row in rows]
        return contrasts if ratios else contrasts + self.levels

    def tables(self) -> dict[bool, list[Quantity]]:
        """Return the tables that have rows, the estimand's first, by whether they hold ratios."""
        first = next(iter(self.contrasts), "difference") != "difference"
        return {key: rows for key in (first, not first) if (rows := self.table(ratios=key))}


def arm_name(sample: Sample, arm: int) -> str:
    """Name an arm in the user's terms."""
    return f"{sample.treatment} = {sample.labels[arm]}"


def estimates(analysis: Analysis) -> Estimates:
    """Return the fit's quantities. A binary outcome has both its risk difference and its ratio."""
    sample, settings, fit = analysis.sample, analysis.settings, analysis.fit
    rows, each = quantities(sample, settings, fit), outcome_words(sample, settings).short
    if sample.treatment is None:
        return Estimates({}, rows if sample.single and not settings.q else _named(rows, each))
    scales, remark = [settings.scale], ""
    if is_risk(sample, settings) and not sample.levels:
        remark = "" if settings.scale == "ratio" else _why_no_ratio(analysis)
        scales += ["difference"] if remark else ["difference", "ratio"]
    contrasts = {
        other.scale: _named(estimand_rows(sample, other, fit), text.estimand_names(sample, other))
        for other in (replace(settings, scale=scale) for scale in scales)
    }
    names = [f"{what} with {arm_name(sample, arm)}" for what, arm in product(each, sample.arms)]
    return Estimates(contrasts, _named(rows[-len(names) :], names), remark)


def _named(rows: list[Quantity], names: list[str]) -> list[Quantity]:
    return [replace(row, name=name) for row, name in zip(rows, names, strict=True)]


def _why_no_ratio(analysis: Analysis) -> str:
    sample, fit = analysis.sample, analysis.fit
    settings = replace(analysis.settings, scale="ratio")
    try:
        check_events(sample, settings.scale)
        if not contrast_warnings(sample, settings, fit):
            return ""
    except InputError:
        pass
    return "No risk ratio is given, because an arm's risk may be 0."


def leading(analysis: Analysis) -> int:
    """Return how many values get a sentence: each contrast and quantile, at the first time."""
    sample, settings = analysis.sample, analysis.settings
    contrasts = len(sample.labels) - 1 if sample.treatment else 1
    return len(outcome_words(sample, settings).spoken) * contrasts


def answer(analysis: Analysis, named: Estimates, units: str = "") -> list[str]:
    """Return the estimand and its interval in a sentence, and then what it comes from."""
    sample, settings = analysis.sample, analysis.settings
    words, risk = outcome_words(sample, settings), is_risk(sample, settings)
    phrases, count = words.phrases[: len(words.spoken)], leading(analysis)
    unit = "%" if risk else f" {units}".rstrip()
    kind = "credible" if analysis.fit.posterior else "confidence"

    def shown(value: float, ratio: bool = False) -> str:
        places = text.decimals([row.se for row in named.table(ratios=ratio)], ratios=ratio)
        if risk and not ratio:
            return text.fixed(100 * value, None if places is None else max(places - 2, 0))
        return text.fixed(value, places)

    def whole(row: Quantity, unit: str, ratio: bool = False) -> str:
        fit, low, high = (shown(x, ratio) for x in (row.estimate, row.low, row.high))
        sign = "%" if risk and unit == "%" else ""
        interval = f" ({100 * settings.level:g}% {kind} interval {low}{sign} to {high}{sign})"
        return fit + unit + ("" if math.isnan(row.low) else interval)

    if sample.treatment is None and sample.levels:
        largest = int(np.argmax([row.estimate for row in named.levels]))
        return [
            f"The {phrases[largest]} is estimated at {whole(named.levels[largest], unit)}.",
            f"That is the largest of the {len(phrases)} levels.",
        ]
    if sample.treatment is None:
        pairs = zip(words.spoken, named.levels, strict=False)
        return [f"The {name} is estimated at {whole(row, unit)}." for name, row in pairs]

    def contrast(row: Quantity, ratio: bool) -> str:
        suffix = "" if ratio else " percentage points" if risk else unit
        name = f"{row.name}," if len(sample.labels) > 2 else row.name
        return f"The {name} is estimated at {whole(row, suffix, ratio)}."

    first, *others = (
        [contrast(row, scale != "difference") for row in rows[:count]]
        for scale, rows in named.contrasts.items()
    )
    if sample.levels:  # whose shares in each arm are left to the table
        return first
    verb, k, levels = "would be" if _adjusts(analysis.method) else "is", len(sample.labels), []
    for j, what in enumerate(phrases):
        rows = named.levels[j * k :][:k]
        arms = [f"{shown(r.estimate)}{unit} with {arm_name(sample, a)}" for a, r in enumerate(rows)]
        levels.append(f"The {what} {verb} {series(arms[1:] + arms[:1])}.")
    return [
        *first,
        *levels,
        *(said for rest in others for said in rest),
        *filter(None, [named.remark]),
    ]


class Subgroups(NamedTuple):
    """The subgroups of a fit with `by`."""

    rows: list[Quantity]  # named by subgroup
    sizes: list[int]
    remark: str  # what the values are, and whether they differ


def subgroups(analysis: Analysis) -> Subgroups | None:
    """Return the estimand in each subgroup, if there are any."""
    sample, settings = analysis.sample, analysis.settings
    if not (sample.domains and sample.domains.by):
        return None
    groups, each = Groups(analysis), text.estimand_names(sample, settings)
    names = [f"{a}: {b}" if each[1:] else a for a, b in product(sample.domains.names, each)]
    remark = f"The {text.axis_name(sample, settings)}, in each subgroup."
    if settings.functional != "total" and not math.isnan(p := groups.homogeneity()):
        differ = "They differ by more than" if p < 0.05 else "They differ by no more than"
        remark += f" {differ} chance could explain ({p_value(p)})."
    rows = _named(groups.estimates.quantities(), names)
    return Subgroups(rows, groups.table()["n"].tolist(), remark)


def facts(
    analysis: Analysis, doubts: Sequence[str] = (), warnings: Sequence[str] | None = None
) -> dict[str, str]:
    """Return whom the answer is about, how it was reached, and whether to trust it.

    `warnings` are those that will be shown, if they are not the fit's own.
    """
    weighting = analysis.settings.weighting
    weights = f", with weights from {WEIGHTINGS[weighting]}" if weighting else ""
    return {
        "About": _about(analysis),
        "Adjusted for": _adjusted_for(analysis),
        "Method": f"{capital(method_name(analysis.method, analysis.sample.follow_up))}{weights}.",
        "Trust": _trust(analysis, doubts, analysis.warnings if warnings is None else warnings),
    }


def method_name(method: Method, followed: FollowUp | None = None) -> str:
    """Return a method in words, and then by its label.

    >>> method_name(Method("ols"))
    'regression adjustment (ols)'
    """
    title = follow_up.method_title(method.name, followed)
    return f"{title[:-1]}; {method.label})" if title[-1] == ")" else f"{title} ({method.label})"


def _adjusts(method: Method) -> bool:
    return traits(method).uses_outcome or traits(method).uses_propensity


def _about(analysis: Analysis) -> str:
    sample, settings = analysis.sample, analysis.settings
    words = wording(sample, settings)
    inside = domain_rows(sample, main_domain(sample)) & sample.in_sample
    part = {
        "nonrespondents": f"those who lack {sample.outcome_name}, in ",
        "respondents": f"those who have {sample.outcome_name}, in ",
        "att": f"those with {arm_name(sample, 1)}, in ",
        "atc": f"those with {arm_name(sample, 0)}, in ",
        "ato": "those who could well have been in any arm, in ",
    }
    said = [capital(f"{part.get(settings.estimand, '')}{words.whole}.")]
    if sample.domains and sample.domains.subset:
        said.append(f"Only the part where {sample.domains.subset}: {count(inside.sum(), 'row')}.")
    if sample.treatment:
        sizes = [
            f"{(inside & (sample.group == arm)).sum():,} with {arm_name(sample, arm)}"
            for arm in sample.arms
        ]
        said.append(f"There are {series(sizes[1:] + sizes[:1])}.")
    if sample.follow_up:
        return " ".join([*said, follow_up.followed(sample, sample.follow_up, inside)])
    if sample.has_events:
        said.append(
            f"The observed events ({sample.outcome_name} = 1) are {_events(sample, inside)}."
        )
    if lacking := (inside & ~sample.observed).sum():
        used = _adjusts(analysis.method) and words.models_missing
        fate = "which the estimate allows for" if used else "which the estimate does not use"
        said.append(f"The outcome is missing in {count(lacking, 'row')}, {fate}.")
    return " ".join(said)


def _events(sample: Sample, inside: np.ndarray) -> str:
    each = []
    for arm in sample.arms:
        where = f" with {arm_name(sample, arm)}" if sample.treatment else ""
        each.append(f"{events(sample, inside, arm)}{where}")
    return series(each[1:] + each[:1])


def events(sample: Sample, inside: np.ndarray, arm: int) -> str:
    """Return an arm's events over its rows that have the outcome, unweighted, such as 15/93."""
    y = sample.y[inside & sample.seen(arm)]
    return f"{y.sum():,.0f}/{len(y):,}"


def _adjusted_for(analysis: Analysis) -> str:
    """Name the columns of the models that this method uses."""
    sample, settings, entry = analysis.sample, analysis.settings, traits(analysis.method)
    complete = sample.observed.all() and not sample.follow_up
    if sample.treatment is None and (complete or settings.estimand == "respondents"):
        design = f" but the design ({sample.survey.description})" if sample.survey else ""
        return f"Nothing{design}: every row that the answer is about has its outcome."
    own_model = settings.model or settings.outcome_draws
    by_outcome = entry.uses_outcome and not own_model
    designs, others = [sample.outcome] if by_outcome else [], []
    if own_model:
        others.append("whatever the analyst's own model of the outcome holds")
    if entry.uses_propensity:
        given = settings.propensity_draws or sample.known_propensity is not None
        if given:
            others.append("the propensities that the analyst gave")
        modelled = (step for step in sample.steps if not (given and step.role == "propensity"))
        designs += filter(None, (step.design for step in modelled))
        designs += sample.follow_up.designs if sample.follow_up else []
    by_steps = len(designs) > by_outcome
    names = [
        each.name
        for each in sample.covariates
        if (by_outcome and each.in_outcome) or (by_steps and each.in_steps)
    ]
    names = list(dict.fromkeys([*names, *(name for each in designs for name in each.groupings)]))
    if len(names) > _MOST_NAMES + 1:
        names[_MOST_NAMES:] = [f"{len(names) - _MOST_NAMES} more"]
    if any("," in name for name in names):
        return f"{'; '.join(names + others)}."
    return f"{series(names + others) or 'Nothing'}."


def _trust(analysis: Analysis, doubts: Sequence[str], warnings: Sequence[str]) -> str:
    sample, y = analysis.sample, analysis.sample.outcome_name
    said = list(doubts)
    if number := len(warnings):
        said.insert(0, f"See the {number} warnings." if number > 1 else "See the warning.")
    said.insert(0, "Treat it with caution." if said else "The checks raised no warning.")
    untestable = []
    if sample.treatment:
        untestable.append(f"nothing else affects both {sample.treatment} and {y}")
    untestable += wording(sample, analysis.settings).untestable
    lacking = (sample.in_sample & ~sample.observed).any()
    if lacking and sample.follow_up:
        untestable.append(follow_up.assumption(sample.follow_up)[1])
    elif lacking and analysis.settings.estimand != "respondents":
        untestable.append(f"rows that lack {y} are like similar rows that have it")
    if untestable:
        said.append(f"It assumes that {', and that '.join(untestable)}. No check can test that.")
    return " ".join(said)

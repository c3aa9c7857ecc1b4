"""What a reader needs first: the answer, whom it is about, the adjustment, and how far to trust it.

The summary, the notebook's display and the report all open with these words.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from bayes_dr.core.quantities import Quantity, check_events, contrast_warnings, estimand_rows, quantities
from bayes_dr.core.sample import Sample
from bayes_dr.core.text import capital, series
from bayes_dr.diagnostics.checks import count
from bayes_dr.errors import InputError
from bayes_dr.fitting import Analysis
from bayes_dr.methods import METHODS, Method, traits
from bayes_dr.results import text

_MOST_NAMES = 30


class Estimates(NamedTuple):
    """Quantities named in words, in tables that each have one kind of unit."""

    amounts: list[Quantity]  # differences and means, in the outcome's units
    ratios: list[Quantity]
    remark: str = ""  # why a binary outcome has no risk ratio


def arm_name(sample: Sample, arm: int) -> str:
    """Name an arm in the user's terms."""
    return f"{sample.treatment} = {sample.labels[arm]}"


def estimates(analysis: Analysis) -> Estimates:
    """Return the fit's quantities. A binary outcome has both its risk difference and its ratio."""
    sample, settings = analysis.sample, analysis.settings
    rows = quantities(sample, settings, analysis.estimate)
    if sample.treatment is None:
        return Estimates(rows, [])
    scales, remark = [settings.scale], ""
    if text.is_binary(sample):
        remark = "" if settings.scale == "ratio" else _why_no_ratio(analysis)
        scales = list(dict.fromkeys([*scales, "difference", *["ratio"] * (not remark)]))
    contrasts = {scale: _contrasts(analysis, scale) for scale in scales}
    what = "risk" if text.is_binary(sample) else "mean"
    means = [
        replace(row, name=f"{what} with {arm_name(sample, arm)}")
        for arm, row in zip(sample.arms, rows[len(sample.labels) - 1 :], strict=False)
    ]
    differences = contrasts.pop("difference", [])
    return Estimates(differences + means, [row for r in contrasts.values() for row in r], remark)


def _contrasts(analysis: Analysis, scale: str) -> list[Quantity]:
    sample = analysis.sample
    rows = estimand_rows(sample, replace(analysis.settings, scale=scale), analysis.estimate)
    return [replace(row, name=text.contrast_name(sample, scale, row.name)) for row in rows]


def _why_no_ratio(analysis: Analysis) -> str:
    settings = replace(analysis.settings, scale="ratio")
    try:
        check_events(analysis.sample, settings.scale)
        if not contrast_warnings(analysis.sample, settings, analysis.estimate):
            return ""
    except InputError:
        pass
    return "No risk ratio is given, because an arm's risk may be 0."


def answer(analysis: Analysis, found: Estimates, units: str = "") -> list[str]:
    """Return the estimand and its interval in a sentence, and then what it comes from."""
    sample, settings = analysis.sample, analysis.settings
    binary, y, k = text.is_binary(sample), sample.outcome_name, len(sample.labels) - 1
    kind = (
        f"{100 * settings.level:g}% {'credible' if analysis.estimate.posterior else 'confidence'}"
    )

    def shown(value: float, among: list[Quantity]) -> str:
        places = text.decimals([row.se for row in among])
        if binary and among is found.amounts:
            return text.fixed(100 * value, None if places is None else max(places - 2, 0))
        return text.fixed(value, places)

    def whole(row: Quantity, among: list[Quantity], unit: str) -> str:
        estimate, low, high = (shown(x, among) for x in (row.estimate, row.low, row.high))
        sign = "%" * (unit == "%")
        interval = f" ({kind} interval {low}{sign} to {high}{sign})"
        return estimate + unit + ("" if math.isnan(row.low) else interval)

    unit = "%" if binary else f" {units}".rstrip()
    if sample.treatment is None:
        what = f"share with {y} = 1" if binary else "mean"
        return [f"The {what} is estimated at {whole(found.amounts[0], found.amounts, unit)}."]

    def contrasts(scale: str) -> str:
        among = found.amounts if scale == "difference" else found.ratios
        suffix = (" percentage points" if binary else unit) * (scale == "difference")
        name = text.measure(sample, scale)
        values = [whole(row, among, suffix) for row in among if row.name.startswith(name)]
        if k > 1:
            name += f" against {sample.labels[0]}"
            values = [f"{v} for {arm}" for v, arm in zip(values, sample.labels[1:], strict=False)]
        return f"The {name} is estimated at {series(values)}." if values else found.remark

    means = [
        f"{shown(row.estimate, found.amounts)}{unit} with {arm_name(sample, arm)}"
        for arm, row in enumerate(found.amounts[-k - 1 :])
    ]
    scales = dict.fromkeys([settings.scale, *["difference", "ratio"] * binary])
    first, *others = map(contrasts, scales)
    verb = "would be" if _adjusts(analysis.method) else "is"
    what = f"risk of {y}" if binary else f"mean of {y}"
    return [first, f"The {what} {verb} {series(means[1:] + means[:1])}.", *others]


def facts(analysis: Analysis, doubts: Sequence[str] = ()) -> dict[str, str]:
    """Return whom the answer is about, how it was reached, and whether to trust it."""
    return {
        "About": _about(analysis),
        "Adjusted for": _adjusted_for(analysis),
        "Method": f"{capital(method_name(analysis.method))}.",
        "Trust": _trust(analysis, doubts),
    }


def method_name(method: Method) -> str:
    """Return a method in words, and then by its label.

    >>> method_name(Method("ols"))
    'regression (ols)'
    """
    return f"{METHODS[method.name].title} ({method.label})"


def _adjusts(method: Method) -> bool:
    return traits(method).uses_outcome or traits(method).uses_propensity


def _about(analysis: Analysis) -> str:
    sample, settings = analysis.sample, analysis.settings
    rows, lacking = f"{sample.n:,} rows", int((~sample.observed).sum())
    whole = f"the {rows} of this sample"
    if not settings.finite_sample:
        whole = f"the population that these {rows} stand for"
        whole += ", under the survey's design" * bool(sample.survey)
    part = {
        "nonrespondents": f"those who lack {sample.outcome_name}, in ",
        "respondents": f"those who have {sample.outcome_name}, in ",
        "att": f"those with {arm_name(sample, 1)}, in ",
        "atc": f"those with {arm_name(sample, 0)}, in ",
        "ato": "those who could well have been in any arm, in ",
    }
    whole += f" (the {settings.estimand.upper()})" * bool(sample.treatment)
    said = [capital(f"{part.get(settings.estimand, '')}{whole}.")]
    if sample.treatment:
        sizes = [f"{(sample.group == a).sum():,} with {arm_name(sample, a)}" for a in sample.arms]
        said.append(f"There are {series(sizes[1:] + sizes[:1])}.")
    if lacking:
        kept = _adjusts(analysis.method) and settings.estimand != "respondents"
        fate = "which still count" if kept else "which this estimate does not use"
        said.append(f"The outcome is missing in {count(lacking, 'row')}, {fate}.")
    return " ".join(said)


def _adjusted_for(analysis: Analysis) -> str:
    """Name the columns of the models that this method uses."""
    sample, settings, entry = analysis.sample, analysis.settings, traits(analysis.method)
    if sample.treatment is None and (sample.observed.all() or settings.estimand == "respondents"):
        return "Nothing: every row that the answer is about has its outcome."
    designs, others = [], []
    if settings.model or settings.outcome_draws:
        others.append("whatever the analyst's own model of the outcome holds")
    elif entry.uses_outcome:
        designs.append(sample.outcome)
    if entry.uses_propensity:
        if settings.propensity_draws or sample.known_propensity is not None:
            others.append("the propensities that the analyst gave")
        elif sample.propensity:
            designs.append(sample.propensity)
        designs += filter(None, [sample.response])
    terms = " ".join(design.formula for design in designs)
    columns = dict.fromkeys([*(each.name for each in sample.covariates), *sample.groupings])
    names = [name for name in columns if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", terms)]
    if len(names) > _MOST_NAMES + 1:
        names[_MOST_NAMES:] = [f"{len(names) - _MOST_NAMES} more"]
    return f"{series(names + others) or 'Nothing'}."


def _trust(analysis: Analysis, doubts: Sequence[str]) -> str:
    sample, y, found = analysis.sample, analysis.sample.outcome_name, len(analysis.warnings)
    said = list(doubts)
    if found:
        said.insert(0, f"See the {f'{found} warnings' if found > 1 else 'warning'}.")
    said.insert(0, "Treat it with caution." if said else "The checks raised no warning.")
    untestable = []
    if sample.treatment:
        untestable.append(f"nothing else affects both {sample.treatment} and {y}")
    if not sample.observed.all() and analysis.settings.estimand != "respondents":
        untestable.append(f"rows that lack {y} are like similar rows that have it")
    if untestable:
        said.append(f"It assumes that {', and that '.join(untestable)}. No check can test that.")
    return " ".join(said)

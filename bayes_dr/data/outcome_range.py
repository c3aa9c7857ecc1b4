"""Whether the observed outcomes suit a family."""

import numpy as np

from bayes_dr.core.families import FAMILIES, Family
from bayes_dr.core.findings import Finding, Findings, warning
from bayes_dr.core.sample import Sample
from bayes_dr.errors import InputError
from bayes_dr.io.columns import count_rows, label


def check_outcome(sample: Sample, family: str) -> list[Finding]:
    """Raise if the outcome is outside the family's range, and return any warnings about it."""
    _check_range(sample, FAMILIES[family])
    findings = Findings()
    for arm in sample.constant_arms:
        seen = sample.y[sample.seen(arm)]
        where = f" with {sample.treatment} = {sample.labels[arm]}" if sample.treatment else ""
        findings.warn(
            "constant-outcome",
            f"The outcome {sample.outcome_name!r} is {label(seen[0])} in all {len(seen):,} "
            f"observed rows{where}, so the data cannot show its spread and the interval may be too "
            "narrow.",
        )
    return findings + _constant_at_other_times(sample)


def _constant_at_other_times(sample: Sample) -> list[Finding]:
    """Warn once of the horizons or visits, after the answer's, at which an arm has no spread."""
    if (follow_up := sample.follow_up) is None:
        return []
    times = []
    for at, time in list(enumerate(follow_up.times))[1:]:
        each = (follow_up.outcome(at)[sample.entered(arm)] for arm in sample.arms)
        if any(np.unique(y[~np.isnan(y)]).size < 2 for y in each):
            times.append(time)
    text = (
        f"At {follow_up.clock} = {', '.join(times)}, the outcome is the same in all observed rows"
        f"{' of an arm' if sample.treatment else ''}, so the interval there may be too narrow."
    )
    return [warning("constant-outcome", text)] if times else []


def _check_range(sample: Sample, family: Family) -> None:
    y, name = sample.y[sample.observed], sample.outcome_name
    bad = (y < family.low) | (y > family.high) | (family.whole & (y != np.round(y)))
    if bad.any():
        raise InputError(
            f"family={family.name!r} needs {family.needs}, but the outcome {name!r} has other "
            f"values, such as {label(y[bad][0])}, in "
            f"{count_rows(sample.rows[sample.observed][bad])}. {_cure(name, y, family)}"
        )


def _cure(name: str, y: np.ndarray, family: Family) -> str:
    plain = "(" in name or name.replace(".", "_").isidentifier()
    spelt = name if plain else f"`{name}`"
    values = np.unique(y)
    if not family.binary:
        return "Correct it, or use family='gaussian'."
    if len(values) == 2:
        return f"Choose the event, as in 'I({spelt} == {label(values[1])}) ~ ...'."
    if values[0] >= 0 and values[-1] <= 1:
        return "For the mean of a proportion, use family='gaussian'."
    cut = label(values[(len(values) - 1) // 2])
    return (
        f"For its mean, use family='gaussian'. For the probability of an event, write one such "
        f"as 'I({spelt} > {cut}) ~ ...'. If a value means missing, list it in na_values."
    )

"""Whether the observed outcomes suit a family."""

import numpy as np

from bayes_dr.core.families import FAMILIES, Family
from bayes_dr.core.findings import Findings
from bayes_dr.core.sample import Sample
from bayes_dr.errors import InputError
from bayes_dr.io.columns import count_rows, label


def check_outcome(sample: Sample, family: str) -> Findings:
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
    return findings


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

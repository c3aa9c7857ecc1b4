"""The target population as the checks see it: the sample's own rows, a reference, or its totals."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_dr.core.estimands import POPULATIONS
from bayes_dr.core.sample import Sample


@dataclass(frozen=True, eq=False)
class Target:
    """What the checks compare, and the words for it.

    The sides are the groups that weighting should make alike, numbered as `Sample.labels`. They
    are the arms; for a mean, the respondents and either the nonrespondents or the reference rows.
    """

    sides: np.ndarray  # (n,) each row's side, or -1
    units: np.ndarray  # (n,) bool: all rows but those that were made up to match known totals
    standardising: tuple[int, ...]  # the sides whose variances standardise a mean difference
    compared: str  # what the verdict on balance is about
    columns: str = "between_smd"  # of the balance table, which hold those differences
    label: str = ""  # of the target in Table 1, unless it is a side or made of them
    restricting: str = ", which changes the population"  # ends the advice on poor overlap


def target_of(sample: Sample, estimand: str) -> Target:
    """Return the target of this estimand."""
    over = POPULATIONS[estimand]
    target = Target(
        sides=sample.group,
        units=np.ones(sample.n, dtype=bool),
        standardising=(over,) if isinstance(over, int) else tuple(range(len(sample.labels))),
        compared="the arms" if sample.treatment else "respondents and nonrespondents",
    )
    if not sample.population:
        if sample.treatment and estimand != "ato":
            return replace(target, restricting=", or use estimand='ato'")
        return target

    totals = sample.population.margins
    target = replace(target, units=sample.in_sample if totals else target.units, columns="smd")
    if sample.treatment:
        return replace(target, compared="an arm and the population", label="the target population")
    return replace(
        target,
        sides=np.where(sample.group == 1, 1, np.where(sample.in_sample, -1, 0)),
        standardising=(1,) if totals else (0,),  # totals give no variance
        compared="respondents and the population",
    )

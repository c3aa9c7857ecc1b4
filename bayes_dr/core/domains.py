"""The domains of a sample: the sets of rows that an estimand can be about.

They are numbered: everyone, the rows of `subset`, and then each subgroup of `by`.
"""

import numpy as np

from bayes_dr.core.estimands import EVERYONE
from bayes_dr.core.partition import Partition
from bayes_dr.core.sample import Sample

SUBSET, FIRST_SUBGROUP = 1, 2


def everyone(sample: Sample) -> Partition:
    """Return the one domain that has every row."""
    return Partition(np.zeros(sample.n, int), ("everyone",))


def partitions(sample: Sample) -> list[Partition]:
    """Return the domain that the answer is about, and then any subgroups of it."""
    domains, wanted = sample.domains, [everyone(sample)]
    if domains and domains.subset:
        wanted = [Partition(domains.inside - 1, (domains.subset,), SUBSET, domains.subset_columns)]
    if domains and domains.codes is not None:
        wanted.append(
            Partition(domains.codes, tuple(domains.names), FIRST_SUBGROUP, domains.columns)
        )
    return wanted


def main_domain(sample: Sample) -> int:
    """Return the number of the domain that the answer is about."""
    return SUBSET if sample.domains and sample.domains.subset else EVERYONE


def subgroups(sample: Sample) -> dict[int, str]:
    """Return the name of each subgroup, by its number."""
    return dict(enumerate(sample.domains.names if sample.domains else (), FIRST_SUBGROUP))


def domain_rows(sample: Sample, domain: int) -> np.ndarray:
    """Return which rows are in a domain, (n,) bool."""
    if domain == EVERYONE:
        return np.ones(sample.n, bool)
    assert sample.domains
    if domain == SUBSET:
        return sample.domains.inside
    return np.asarray(sample.domains.codes == domain - FIRST_SUBGROUP)


def degrees_within(sample: Sample, rows: np.ndarray) -> float:
    """Return some rows' degrees of freedom: by the design, or by their outcomes in each arm."""
    if sample.survey:
        return sample.survey.degrees_within(rows)
    seen = min(int(np.count_nonzero(rows & sample.seen(arm))) for arm in sample.arms)
    if not seen:  # then the outcome model speaks, and it saw every row
        return np.inf
    return max(seen - 1, 1)


def degrees(sample: Sample, domain: int = EVERYONE) -> float:
    """Return those of a domain's interval. Without a design, that of every row is normal."""
    if domain != EVERYONE and not (rows := domain_rows(sample, domain)).all():
        return degrees_within(sample, rows)
    return sample.survey.degrees_of_freedom if sample.survey else np.inf


def observed_rows(sample: Sample, arm: int) -> str:
    """Name the rows that show an arm's outcome."""
    if sample.treatment is None:
        return "respondents"
    return f"observed rows with {sample.treatment} = {sample.labels[arm]}"

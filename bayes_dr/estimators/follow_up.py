"""What the classical estimators of a censored time and of visits share: the step of the arm."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayes_dr.core.estimands import Estimand
from bayes_dr.core.partition import Partition
from bayes_dr.core.sample import Sample
from bayes_dr.core.tape import Node
from bayes_dr.estimators.classical import Parts
from bayes_dr.estimators.domains import ArmRows
from bayes_dr.models.target import TargetRows


def arm_weights(p: TargetRows) -> Node:
    """Return how many members each row of the arm stands for, with its case weight, (n,)."""
    return p.cases if p.complete else p.cases * p.inverse


def scaled_within(weights: Node, like: Node, domains: Partition) -> Node:
    """Return the weights, scaled to the same sum as `like` in each domain."""
    total = domains.sums(weights)
    ratios = domains.sums(like) / (total + (total.value == 0))
    return weights * ratios.take(domains.codes.clip(0))


def augmented(
    p: TargetRows, domains: Partition, m: Node, phi: Node, correction: str = "ipw"
) -> Parts:
    """Add the arm's weighted mean of φ - m_0 to the mean of m_0.

    The weights are scaled to add up to the members if that is asked for, and in any subgroup.
    """
    weights = arm_weights(p)
    if correction == "normalized" or (domains.codes != 0).any():
        weights = scaled_within(weights, p.members, domains)
    return Parts(p.members * m + weights * (phi - m), p.members)


@dataclass(frozen=True, eq=False)
class FollowedRows(ArmRows):
    """An arm's rows, whose mean in each domain has a formula of its own.

    The other fields describe the rows that show the outcome, for the checks.
    """

    formula: Callable[[Partition], Node] | None = None

    def mean(self, domains: Partition) -> Node:
        assert self.formula
        return self.formula(domains)


def followed_rows(
    sample: Sample,
    target: Estimand,
    cases: Node,
    members: Node,
    formula: Callable[[Partition], Node],
    regression: Node | None = None,
) -> FollowedRows:
    """Return a target's rows. `regression` has the predictions of a method that has no weights."""
    assert sample.follow_up
    y = sample.follow_up.outcome(target.functional.at)
    seen = sample.entered(target.arm) & ~np.isnan(y)
    # The residuals of the rows that stayed are no fair check of a regression.
    y = np.where(seen, y, 0) if regression is None else regression.value
    odds = cases * seen if regression is None else None
    return FollowedRows(
        sample,
        target.arm,
        y,
        seen,
        cases,
        members,
        members * seen,
        odds,
        regression,
        formula=formula,
    )

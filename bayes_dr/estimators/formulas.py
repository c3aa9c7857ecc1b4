"""A frequentist method's formulas for a sample's kind of outcome, as the evaluator uses them."""

from copy import copy
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from bayes_dr.core.domains import everyone
from bayes_dr.core.estimands import Estimand
from bayes_dr.core.linear_algebra import power
from bayes_dr.core.partition import Partition
from bayes_dr.core.sample import Sample
from bayes_dr.core.tape import Node
from bayes_dr.estimators import censored, classical, visits
from bayes_dr.estimators.classical import Parts
from bayes_dr.estimators.domains import ArmRows
from bayes_dr.estimators.follow_up import followed_rows
from bayes_dr.models.context import Context
from bayes_dr.models.target import TargetRows
from bayes_dr.options.methods import METHODS

# The module that has the `ESTIMATORS` of each kind of follow-up, and its `completed` outcomes
OF_FOLLOW_UP: dict[str, ModuleType] = {"censored": censored, "visits": visits}


class SeenOnce:
    """The formulas for an outcome that is observed or missing."""

    def __init__(self, name: str, options: dict[str, Any]) -> None:
        self._name, self._options, self._entry = name, options, METHODS[name]

    def parts(self, context: Context, target: Estimand) -> Parts:
        """Apply the estimator to a target. One whose outcomes are all known needs no model."""
        rows = TargetRows(context, target)
        if rows.complete:
            return classical.naive(rows)
        return classical.ESTIMATORS[self._name](rows, **self._options)

    def rows(self, context: Context, target: Estimand) -> ArmRows:
        """Return a target's rows, from which its value in any domain follows."""
        own = copy(context)
        own.predictions = {}  # which are to be those of this target
        with np.errstate(all="ignore"):
            terms = self.parts(own, target)
            p, odds, prediction = TargetRows(own, target), None, None
            known = p.members if p.complete else p.known
            if not p.complete and self._entry.uses_outcome:
                prediction = own.predictions[target.arm]
                odds = p.cases * p.odds if self._entry.uses_propensity else None
            elif not p.complete:  # an outcome of 1 leaves each row's weight as its total
                p.y = np.ones(len(p.y))
                known, odds = (
                    0 * p.members,
                    classical.ESTIMATORS[self._name](p, **self._options).total,
                )
        suit = partial(
            self._suited, context, doubly_robust=not (odds is None or prediction is None)
        )
        return ArmRows(
            context.sample,
            target.arm,
            own.y,
            p.seen,
            own.weights,
            p.members,
            known,
            odds,
            prediction,
            terms,
            suit,
        )

    def _suited(self, context: Context, domains: Partition, doubly_robust: bool) -> np.ndarray:
        """Return the domains in which the method's own formula holds.

        A fit that balances the residuals of everyone does not balance those of a subgroup. Nor do
        a correction's weights add up to a subgroup's size, unless the propensity model has a term
        for it.
        """
        sample = context.sample
        sizes, design = domains.add(np.ones(sample.n)), sample.propensity
        if not doubly_robust:
            return np.ones(len(sizes), bool)
        if design is None or "correction" not in self._entry.options:
            return np.asarray(sizes == sample.n)
        x = design.matrix
        root = context.shared(("inverse root", design), lambda: power(x.T @ x, -0.5))
        explained = ((domains.add(x) @ root) ** 2).sum(axis=1)
        placed = domains.add(1.0 * sample.in_sample) > 0
        return np.asarray((sizes - explained < 1e-4) & placed | (sizes == sample.n))


class OverTime:
    """The formulas for an outcome that unfolds over time, which are applied in each domain."""

    def __init__(self, kind: str, name: str, options: dict[str, Any]) -> None:
        self._estimator = partial(OF_FOLLOW_UP[kind].ESTIMATORS[name], **options)
        self._regression = METHODS[name].uses_outcome and not METHODS[name].uses_propensity

    def parts(self, context: Context, target: Estimand) -> Parts:
        """Apply the estimator to a target."""
        return self._estimator(TargetRows(context, target), everyone(context.sample))

    def rows(self, context: Context, target: Estimand) -> ArmRows:
        """Return a target's rows, from which its value in any domain follows."""
        p, own, regression = TargetRows(context, target), copy(context), None

        def mean(domains: Partition) -> Node:
            total, mass = self._estimator(p, domains)
            return domains.sums(total) / domains.sums(mass)

        if self._regression:
            own.predictions = {}
            self.parts(own, target)
            regression = own.predictions[target.arm]
        return followed_rows(context.sample, target, context.weights, p.members, mean, regression)


def formulas_of(sample: Sample, name: str, options: dict[str, Any]) -> SeenOnce | OverTime:
    """Return a method's formulas."""
    if sample.follow_up:
        return OverTime(sample.follow_up.kind, name, options)
    return SeenOnce(name, options)

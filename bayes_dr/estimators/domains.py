"""The mean of any function of the outcome, in each of several domains, from a fit's pieces.

In a domain, let t mark the members that show the outcome, z be the function and m its prediction.
With w the odds weights by which those rows stand for the members that do not show it::

    mean = (Σ t z  +  Σ (1 - t) m  +  Σ (1 - t) × Σ t w (z - m) / Σ t w) / Σ 1

This is Kang and Schafer's (8) in its nonrespondent form. Every sum is over the domain alone, so the
mean is doubly robust there, though the models were fitted to everyone. A method without an outcome
model has m = 0, and a regression has no last term. Both evaluators work from this formula.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayes_dr.core.partition import Partition
from bayes_dr.core.sample import Sample
from bayes_dr.core.tape import Node


@dataclass(frozen=True, eq=False)
class ArmRows:
    """One arm's n rows as a method sees them. Every weight includes the row's case weight."""

    sample: Sample
    arm: int
    y: np.ndarray  # 0 where it is missing
    seen: np.ndarray
    cases: Node  # the case weights themselves, of all rows
    members: Node
    known: Node  # the part of `members` that shows the outcome
    odds_weights: Node | None  # t w, if the method weights
    prediction: Node | None  # if the method has an outcome model
    terms: tuple[Node, Node] | None = None  # each row's total and mass in the method's own formula
    terms_suit: Callable[[Partition], np.ndarray] | None = None  # the domains where that holds

    def keeps_terms(self, domains: Partition) -> np.ndarray:
        """Return the domains whose mean is the method's own formula, summed over their rows."""
        return self.terms_suit(domains) if self.terms_suit else np.zeros(len(domains.names), bool)

    def mean(self, domains: Partition) -> Node:
        """Return each domain's mean outcome."""
        kept = self.keeps_terms(domains)
        if self.terms is None or not kept.any():
            return self.mean_of(self.y, self.prediction, domains)
        own = domains.sums(self.terms[0]) / domains.sums(self.terms[1])
        if kept.all():
            return own
        return own * kept + self.mean_of(self.y, self.prediction, domains) * ~kept

    def mean_of(self, z: np.ndarray | Node, m: Node | None, domains: Partition) -> Node:
        """Return each domain's mean of a function of the outcome, (n,), given its prediction."""
        lacking = self.members - self.known
        total = domains.sums(self.known * z if m is None else self.known * z + lacking * m)
        if self.odds_weights is not None:
            residuals = self.odds_weights * (z if m is None else z - m)
            weight, unseen = domains.sums(self.odds_weights), domains.sums(lacking)
            needless = (weight.value == 0) & ((unseen.value == 0) | (m is not None))
            correction = domains.sums(residuals) / (weight + needless)
            # A domain that only the population's rows can be placed in takes that of everyone.
            if (unplaced := domains.add(1.0 * self.sample.in_sample) == 0).any():
                correction = correction + residuals.sum() / self.odds_weights.sum() * unplaced
            total = total + unseen * correction
        return total / domains.sums(self.members)

    def size(self, domains: Partition) -> Node:
        """Return each domain's estimated number of members.

        Without a design the number of rows is fixed, and adds nothing to the variance.
        """
        sample, weight = self.sample, domains.sums(self.members)
        if sample.survey:
            return weight * sample.weight_unit
        return weight * (sample.n / self.cases.sum())

    def weights(self, domains: Partition) -> np.ndarray:
        """Return how many of its domain's members each row's outcome stands for, (n,)."""
        odds = (
            self.cases.value * self.seen if self.odds_weights is None else self.odds_weights.value
        )
        lacking, total = domains.add(self.members.value - self.known.value), domains.add(odds)
        return self.known.value + odds * domains.spread(lacking / (total + (total == 0)))

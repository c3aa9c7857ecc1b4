"""The mean of any function of the outcome, in each of several groups, from a fit's pieces.

In a group, let t mark the members that show the outcome, z be the function and m its prediction.
With w the odds by which those rows stand for the members that do not show it::

    mean = (Σ t z  +  Σ (1 - t) m  +  Σ (1 - t) × Σ t w (z - m) / Σ t w) / Σ 1

This is Kang and Schafer's (8) in its nonrespondent form. Every sum is over the group alone, so the
mean is doubly robust there, though the models were fitted to everyone. A method without a y-model
has m = 0, and a regression has no last term.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayes_dr.core.estimands import Estimand
from bayes_dr.core.partition import Partition
from bayes_dr.core.tape import Node
from bayes_dr.errors import InputError


@dataclass(frozen=True, eq=False)
class Rows:
    """One arm's rows as a method sees them. Every weight includes the row's case weight."""

    y: np.ndarray  # 0 where it is missing
    seen: np.ndarray
    cases: Node  # the case weights themselves, of all rows
    members: Node
    known: Node  # the part of `members` that shows the outcome
    standing: Node | None  # t w, if the method weights
    prediction: Node | None  # if the method has a y-model
    who: str  # the rows that show the outcome, in words
    own: tuple[Node, Node] | None = None  # each row's total and mass in the method's own formula
    own_in_groups: bool = False  # whether that formula suits a part of the rows too

    def sizes(self, groups: Partition) -> Node:
        """Return each group's weight of members."""
        sizes = groups.sums(self.members)
        for g in np.flatnonzero(~(sizes.value > 0)):
            raise InputError(
                f"No row of the estimand's population has {groups.names[g]}. Merge that level with "
                "another, leave it out with `subset`, or choose another `estimand`."
            )
        return sizes

    def require_outcomes(self, groups: Partition, reason: str) -> None:
        """Refuse a group that shows no outcome."""
        for g in np.flatnonzero(groups.add(self.cases.value * self.seen) == 0):
            raise InputError(
                f"There are no {self.who} with {groups.names[g]}, and {reason}. Merge that level "
                "with another, or leave it out with `subset`."
            )

    def mean(self, groups: Partition) -> Node:
        """Return each group's mean outcome."""
        self.sizes(groups)
        if self.prediction is None:
            self.require_outcomes(groups, "this method has no y-model to predict their outcome")
        if self.own and (self.own_in_groups or not groups.codes.any()):
            return groups.sums(self.own[0]) / groups.sums(self.own[1])
        return self.mean_of(self.y, self.prediction, groups)

    def mean_of(self, z: np.ndarray, m: Node | None, groups: Partition) -> Node:
        """Return each group's mean of a function of the outcome, given its prediction."""
        lacking = self.members - self.known
        total = groups.sums(self.known * z if m is None else self.known * z + lacking * m)
        if self.standing is not None:
            residual = groups.sums(self.standing * (z if m is None else z - m))
            standing = groups.sums(self.standing)
            total = total + groups.sums(lacking) * residual / (standing + (standing.value == 0))
        return total / self.sizes(groups)

    def weights(self, groups: Partition) -> np.ndarray:
        """Return how many of its group's members each row's outcome stands for."""
        standing = self.cases.value * self.seen if self.standing is None else self.standing.value
        lacking, total = groups.add(self.members.value - self.known.value), groups.add(standing)
        return self.known.value + standing * groups.spread(lacking / (total + (total == 0)))


# Each partition's values, for every quantile and arm in turn, given the rows of a target
Formula = Callable[[Callable[[Estimand], Rows]], list[tuple[Node, Partition]]]

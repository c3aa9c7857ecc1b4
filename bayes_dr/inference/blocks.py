"""What an evaluator is asked for, beside the means over everyone: blocks of estimands."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from bayes_dr.core.estimands import Estimand, Functional
from bayes_dr.core.fit import Fit
from bayes_dr.core.partition import Partition
from bayes_dr.core.tape import Node
from bayes_dr.estimators.domains import ArmRows
from bayes_dr.estimators.quantiles import CdfEstimator

MOST_INFLUENCE_CELLS = 2_000_000  # beyond it, a fit keeps no influence function for its subgroups


class Block(NamedTuple):
    """One arm's mean, total or distribution function, in each domain of a partition."""

    target: Estimand  # the arm, the population and the time
    functional: Functional
    domains: Partition
    cut: float | None = None  # for a quantile, where its distribution function is evaluated

    @property
    def estimands(self) -> list[Estimand]:
        """The label of each value."""
        arm, over = self.target.arm, self.target.over
        return [Estimand(arm, over, number, self.functional) for number in self.domains.numbers]

    def values(self, rows: ArmRows) -> Node:
        """Return the values, (domains,)."""
        if self.cut is not None:
            return CdfEstimator(rows).at(self.cut, self.domains)
        if self.functional.name == "total":
            return rows.mean(self.domains) * rows.size(self.domains)
        return rows.mean(self.domains)


class Evaluator(Protocol):
    """A method's fitted models, ready to give any estimand with its uncertainty."""

    def rows(self, target: Estimand, domains: Partition) -> ArmRows:
        """Return an arm's rows at the fitted values, as they serve these domains."""
        ...

    def estimate(self, blocks: Sequence[Block]) -> Fit:
        """Return the fit, whose estimates are the means over everyone and then these blocks."""
        ...


def kept_influence(influence: np.ndarray, leading: int) -> np.ndarray:
    """Return an influence function, (n, k), or if it is large its `leading` columns."""
    return influence if influence.size <= MOST_INFLUENCE_CELLS else influence[:, :leading].copy()

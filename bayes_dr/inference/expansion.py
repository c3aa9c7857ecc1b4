"""What the Bayesian evaluator and a method's draws need to know of each other."""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from bayes_dr.core.estimands import MEAN, Estimand
from bayes_dr.core.estimates import Estimates
from bayes_dr.core.fit import Fit
from bayes_dr.core.partition import Partition
from bayes_dr.core.tape import Node
from bayes_dr.estimators.domains import ArmRows

SIZE = replace(MEAN, name="size")  # of a domain, which with its mean makes its total


class Expansion(NamedTuple):
    """k values at the posterior means of the models, with their derivatives there."""

    labels: list[Estimand]
    values: np.ndarray  # (k,)
    influence: np.ndarray  # (n, k)
    slopes: list[np.ndarray]  # of each value, in what the models give the rows of its arm


class Draws(Protocol):
    """The draws of a method's models."""

    @property
    def fit(self) -> Fit:
        """The fitted values, with any means that are known exactly in each draw."""
        ...

    @property
    def widened(self) -> bool:
        """Whether first-order draws are to get the spread of their sandwich."""
        ...

    def corrects(self, domains: Partition) -> bool:
        """Return whether these domains are corrected by their own weighted residuals."""
        ...

    def rows(self, target: Estimand, cases: Node, corrected: bool) -> tuple[ArmRows, Node | None]:
        """Return an arm's rows at the posterior means, and the vector that the models give them."""
        ...

    def moves(self, expansion: Expansion, corrected: bool) -> np.ndarray:
        """Return what each draw of the models adds to each value, (draws, k)."""
        ...

    def through_fit(self, moves: np.ndarray, corrected: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' influence through the models, (n, k), and the covariance beyond it."""
        ...

    def finished(self, estimates: Estimates) -> tuple[Estimates, str]:
        """Return first-order draws as they are to be reported, and words for what was done."""
        ...

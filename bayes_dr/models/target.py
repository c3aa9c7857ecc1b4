"""One target in the paper's terms: who is averaged over, who shows y, and with what weights.

For a mean over everyone, `members` is 1, `shown` is t, `inverse` is 1/π and `odds` is (1 - π)/π.
The same formulas then serve every arm and estimand.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayes_dr.core import links
from bayes_dr.core.estimands import Estimand
from bayes_dr.core.tape import Node
from bayes_dr.models.balancing import balancing_weight
from bayes_dr.models.context import Context
from bayes_dr.models.propensity import propensities, responses, weights_key


class TargetRows:
    """The rows of one target. Nothing is fitted until a formula asks for it."""

    def __init__(self, context: Context, target: Estimand) -> None:
        self.context, self.y = context, context.y
        self.estimand, self.arm, self.over = target, target.arm, target.over
        self.at = target.functional.at
        self.seen, self.inside, self.cases, self.complete = context.shared(target, self._rows)

    def _rows(self) -> tuple[np.ndarray, np.ndarray, Node, bool]:
        sample, present = self.context.sample, self.context.present
        seen = sample.entered(self.arm) & present
        inside = (self.context.weights.value > 0) & self.estimand.inside(sample.group)
        return seen, inside, self.context.weights * seen, bool((seen == inside).all())

    def of(self, arm: int) -> "TargetRows":
        """Return the same population, for another arm's outcome."""
        return (
            self if arm == self.arm else TargetRows(self.context, replace(self.estimand, arm=arm))
        )

    @property
    def _groups(self) -> list[Node]:
        return propensities(self.context).groups

    @property
    def _response(self) -> Node | float:
        return responses(self.context).get(self.arm, 1.0)

    def _tilted(self, values: Node) -> Node:
        return self.estimand.tilted(values, self._groups) if self.over == "overlap" else values

    @cached_property
    def members(self) -> Node:
        """Each row's weight in the population."""
        weights = self.context.weights
        return self._tilted(weights if isinstance(self.over, str) else weights * self.inside)

    @cached_property
    def shown(self) -> Node:
        """The case weights of the rows that show the outcome, tilted as the population is."""
        return self._tilted(self.cases)

    @property
    def known(self) -> Node:
        """The part of `members` that shows the outcome."""
        return self.shown * float(self.estimand.includes_seen)

    @cached_property
    def lacking(self) -> Node:
        """The part of `members` that does not."""
        return self.members * ~self.seen

    @cached_property
    def inverse(self) -> Node:
        """How many members a row stands for, if it shows the outcome: the POP weight."""
        if self._balanced:
            return self._balancing(nr=False)
        return self.estimand.inverse(self._groups, self._response)

    @property
    def odds(self) -> Node:
        """How many members without the outcome it stands for: the NR weight."""
        if self._balanced:
            return self._balancing(nr=True)
        return self.estimand.odds(self._groups, self._response)

    @property
    def _balanced(self) -> bool:
        """With another population, it is the participation model that is balanced."""
        return bool(self.context.settings.weighting and self.estimand.within_sample)

    def _balancing(self, *, nr: bool) -> Node:
        if self.complete:
            return Node(np.full(len(self.y), float(not nr)))
        return balancing_weight(self.context, self.estimand, nr=nr)

    @property
    def _eta(self) -> Node | None:
        """The propensity model's linear predictor, if it alone decides who shows the outcome."""
        eta = propensities(self.context).eta
        return None if self.arm in responses(self.context) else eta

    @property
    def score(self) -> Node:
        """The balancing score: η, or with several arms or missing outcomes its like."""
        if eta := self._eta:
            return _finite(eta, links.CERTAIN / 2)
        probability = self.estimand.probability(self._groups, self._response)
        if isinstance(self.over, str):
            probability = probability / (1 - probability).clip(1e-100, 1)
        return _finite(probability.log(), 200)

    @property
    def score_key(self) -> Hashable:
        """What `score` depends on."""
        return weights_key(self.context), None if self._eta else (self.arm, self.over)


def _finite(score: Node, limit: float) -> Node:
    """Return a score whose separated rows, those beyond ± `limit`, lie 1 beyond all the others."""
    above, below = score.value > limit, score.value < -limit
    if not (above | below).any():
        return score
    inside = np.flatnonzero(~(above | below))
    lowest, highest = inside[np.argsort(score.value[inside])[[0, -1]]]
    return score * ~(above | below) + (score[highest] + 1) * above + (score[lowest] - 1) * below

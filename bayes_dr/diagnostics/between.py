"""Balance between the groups, by the conventions of cobalt (Greifer).

A difference is the later group's mean less the earlier one's, over an SD that is the same before
and after weighting.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bayes_dr.diagnostics import balance
from bayes_dr.diagnostics.models import Models

MEASURES = ("smd", "variance_ratio", "ks")


class Side(NamedTuple):
    """One group's weights, each (n,) with a sum of 1."""

    who: str
    before: np.ndarray
    after: np.ndarray


@dataclass(frozen=True, eq=False)
class Groups:
    """The groups that the weights should make alike."""

    sides: list[Side]
    yardsticks: list[np.ndarray]  # the weights under which variances are taken, and then averaged

    @property
    def pairs(self) -> Iterator[tuple[int, int]]:
        """The positions of each two groups."""
        return combinations(range(len(self.sides)), 2)

    def scale(self, x: np.ndarray) -> float:
        """Return the SD that standardises x; where that is 0, the SD of all rows."""
        variance = np.mean([balance.sample_variance(x, weights) for weights in self.yardsticks])
        return float(np.sqrt(variance or x.var()) or 1)

    def compared(self, x: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
        """Return each pair's `MEASURES`, before and after weighting, (3, 2)."""
        x = x - x[0]
        scale, measures = self.scale(x), {}
        for i, j in self.pairs:
            measures[i, j] = np.column_stack(
                [
                    _measures(x, a, b, scale)
                    for a, b in zip(self.sides[i][1:], self.sides[j][1:], strict=True)
                ]
            )
        return measures


def _measures(x: np.ndarray, a: np.ndarray, b: np.ndarray, scale: float) -> list[float]:
    below = 0 if balance.two_valued(x) else balance.sample_variance(x, a)
    ratio = balance.sample_variance(x, b) / below if below else np.nan
    return [x @ (b - a) / scale, ratio, *balance.ks_distances(x, [b], a)]


def groups_of(models: Models) -> Groups:
    """Return the arms; for a mean, the nonrespondents and the respondents who are weighted to them.

    A respondent's weight 1/π is 1 for itself and (1 - π)/π for nonrespondents, so it is that
    second part which must make the respondents resemble them. Another population takes the place
    of the nonrespondents.
    """
    sample, target, over = models.sample, models.target, models.estimands[0].over
    each = [(arm.who, sample.weights * arm.seen, arm.weights) for arm in models.arms]
    if sample.treatment is None:
        (who, own, weights), absent = each[0], sample.weights * (target.sides == 0)
        lent = np.maximum(weights - models.arms[0].members * sample.observed, 0)
        each = [(sample.labels[0], absent, absent), (who, own, lent if lent.any() else own)]
        kind = models.traits.weighting == "pop" and over == "all" and models.settings.weighting
        if kind in ("cbps", "entropy"):
            # These weight both groups up to everyone, and match them there.
            whole = absent / models.propensity[:, 0] if kind == "cbps" else sample.weights
            each = [(sample.labels[0], absent, whole), (who, own, weights)]
    if over == "overlap":
        yardsticks = [np.sum([arm.weights for arm in models.arms], axis=0)]
    else:
        yardsticks = [sample.weights * (target.sides == side) for side in target.standardising]
    return Groups([Side(who, a / a.sum(), b / b.sum()) for who, a, b in each], yardsticks)


def farthest(compared: dict[tuple[int, int], np.ndarray], group: int) -> np.ndarray:
    """Return each measure at its worst among the pairs that include this group, (3, 2)."""
    values = np.array([each for pair, each in compared.items() if group in pair])
    size = np.abs(values)
    with np.errstate(divide="ignore"):
        size[:, 1] = np.nan_to_num(np.abs(np.log(values[:, 1])), nan=-1)
    return np.take_along_axis(values, size.argmax(axis=0)[None], axis=0)[0]

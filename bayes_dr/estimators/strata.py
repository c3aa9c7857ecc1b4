"""Quantiles, and the classes that they cut, as steps of the tape.

A class's membership jumps as the score or a cut moves, but its sums are smooth in expectation.
Their derivatives are estimated from the rows in a window about each cut. The values stay exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bayes_dr.core.tape import Input, Node


class Quantiles:
    """Weighted quantiles of a score. With equal weights they are `numpy.quantile`'s.

    >>> Quantiles(Node(np.arange(5.0)), Node(np.ones(5)), [0.3, 0.5]).values
    array([1.2, 2. ])
    """

    def __init__(self, score: Node, weights: Node, levels: Sequence[float]) -> None:
        self.score, self._weights, self._levels = score, weights, np.asarray(levels)
        rows = np.flatnonzero(weights.value)
        order = rows[np.argsort(score.value[rows])]
        self.ordered, self._ranks = score.value[order], np.cumsum(weights.value[order])
        self._ranks *= len(rows) / self._ranks[-1]
        self.values = self._at(self._levels)
        low, high = self.ordered[0], self.ordered[-1]
        self.tolerance = 1e-13 * max(abs(low), abs(high))  # values this close differ by rounding

    def _at(self, levels: np.ndarray) -> np.ndarray:
        position = levels * (len(self.ordered) - 1)
        whole = np.floor(position + 1e-9)
        found = self._ranks.searchsorted(np.add.outer((1e-6, 1 + 1e-6), whole))
        below, above = self.ordered[np.minimum(found, len(self.ordered) - 1)]
        return below + np.maximum(position - whole, 0) * (above - below)

    @cached_property
    def windows(self) -> list[tuple[np.ndarray, float]]:
        """For each quantile, the rows near it and the window's width; 0 if it is held by ties."""
        z, weights, levels = self.score.value, self._weights.value, self._levels
        n, found = len(self.ordered), []
        room = np.minimum(levels, 1 - levels)
        reach = np.minimum(0.4 * n**-0.2, room / 2)
        lows, highs = self._at(levels - reach), self._at(levels + reach)
        for value, low, high, tail in zip(self.values, lows, highs, room, strict=True):
            tied = np.flatnonzero((np.abs(z - value) <= self.tolerance) & (weights > 0))
            near = np.flatnonzero((z >= low) & (z <= high) & (weights > 0))
            # Ties hold a quantile if they outnumber the sampling error of its rank.
            if (
                len(tied) > max(np.sqrt(n * tail), 1)
                or high - low <= self.tolerance
                or not near.size
            ):
                found.append((tied if tied.size else np.argsort(np.abs(z - value))[:1], 0.0))
            else:
                found.append((near, high - low))
        return found

    def __getitem__(self, j: int) -> Node:
        """Return one quantile, which moves with the scores near it and with the weights."""
        weights = self._weights.value

        def by_score(g: float) -> np.ndarray:
            near, slope = self.windows[j][0], np.zeros(len(weights))
            if total := weights[near].sum():
                slope[near] = g * weights[near] / total
            return slope

        def by_weight(g: float) -> np.ndarray:
            near, width = self.windows[j]
            above = self.score.value > self.values[j]
            sparsity = width / weights[near].sum() if width else 0.0
            return g * sparsity * (above - above @ weights / weights.sum())

        return Node(self.values[j], (self.score, by_score), (self._weights, by_weight))


@dataclass(frozen=True, eq=False)
class _Axis:
    """The classes along one score."""

    quantiles: Quantiles
    cuts: list[int]  # which of the quantiles part them
    position: np.ndarray  # (n,) each row's class

    @cached_property
    def margins(self) -> Node:
        """How far each row lies above each cut, (cuts, n). Only its slopes are ever read."""
        inputs: list[Input] = [(self.quantiles.score, lambda g: g.sum(axis=0))]
        inputs += [(self.quantiles[cut], partial(_minus_sum, j)) for j, cut in enumerate(self.cuts)]
        return Node(np.broadcast_to(0.0, (len(self.cuts), len(self.position))), *inputs)


def _minus_sum(j: int, slopes: np.ndarray) -> float:
    return -slopes[j].sum()


@dataclass(frozen=True, eq=False)
class Classes:
    """A partition of the rows by the quantiles of a score, or by those of two."""

    label: np.ndarray  # (n,)
    count: int
    axes: tuple[tuple[_Axis, int], ...]  # each with the step in `label` between its neighbours

    def cross(self, other: "Classes") -> "Classes":
        """Return the cells of the table whose rows are these classes, numbered row by row."""
        own = [(axis, stride * other.count) for axis, stride in self.axes]
        label = self.label * other.count + other.label
        return Classes(label, self.count * other.count, (*own, *other.axes))

    def spread(self, values: Node) -> Node:
        """Give each row the value of its class."""
        return Node(
            values.value[self.label],
            (values, lambda g: np.bincount(self.label, g, self.count)),
            *[(a.margins, partial(self._gain, a, s, by_class=values.value)) for a, s in self.axes],
        )

    def sums(self, values: Node) -> Node:
        """Add up the rows of each class."""
        return Node(
            np.bincount(self.label, values.value, self.count),
            (values, lambda g: g[self.label]),
            *[(a.margins, partial(self._gain, a, s, values.value)) for a, s in self.axes],
        )

    def _gain(
        self, axis: _Axis, stride: int, by_row: np.ndarray, by_class: np.ndarray
    ) -> np.ndarray:
        """Return how fast Σ by_row × by_class[label] grows as each row rises past each cut."""
        gain = np.zeros((len(axis.cuts), len(self.label)))
        for j, cut in enumerate(axis.cuts):
            rows, width = axis.quantiles.windows[cut]
            if width:
                beneath = self.label[rows] + (j - axis.position[rows]) * stride
                jump = by_class[beneath + stride] - by_class[beneath]
                gain[j, rows] = by_row[rows] * jump / width
        return gain


def classify(score: Node, weights: Node, count: int) -> Classes:
    """Cut a score into `count` classes of equal weight, or fewer where ties join them.

    A row on a cut belongs to the class below, unless no row would be left above.

    >>> classify(Node(np.array([3.0, 1, 2, 4])), Node(np.ones(4)), 2).label
    array([1, 0, 0, 1])
    """
    quantiles = Quantiles(score, weights, [j / count for j in range(1, count)])
    ordered, tolerance = quantiles.ordered, quantiles.tolerance
    cuts = np.minimum(quantiles.values + tolerance, ordered[-1] - tolerance)
    beneath = ordered.searchsorted(cuts, side="right").tolist()
    kept = [
        j for j, rows in enumerate(beneath) if 0 < rows < len(ordered) and rows not in beneath[:j]
    ]
    label = cuts[kept].searchsorted(score.value)
    return Classes(label, len(kept) + 1, ((_Axis(quantiles, kept, label), 1),))

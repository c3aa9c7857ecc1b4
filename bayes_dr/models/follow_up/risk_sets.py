"""Who is at risk at each time of event, within cells, as sums on the tape."""

import numpy as np

from bayes_dr.core.tape import Node, linear


class RiskSets:
    """The K distinct times of event within each cell. Each cell opens with a time that has none.

    `event`, (n,) bool, marks the rows that end in one. A row that `leaves_first` is not at risk at
    its own time.
    """

    def __init__(
        self, time: np.ndarray, event: np.ndarray, cell: np.ndarray, leaves_first: np.ndarray
    ) -> None:
        self.event, self._times = event, np.unique(time[event])
        self._span = len(self._times) + 1
        openings = np.arange(cell.max() + 1) * self._span
        own = cell[event] * self._span + np.searchsorted(self._times, time[event], "right")
        self._keys = np.union1d(openings, own)
        starts = np.searchsorted(self._keys, openings)
        self._first = starts[self._keys // self._span]
        self._next = np.append(starts[1:], len(self._keys))[self._keys // self._span]
        self.last = np.where(leaves_first, self.before(cell, time), self.through(cell, time))

    def before(self, cell: np.ndarray | int, time: np.ndarray) -> np.ndarray:
        """Return the position of a cell's last time of event below `time`."""
        return self._position(cell, np.searchsorted(self._times, time, "left"))

    def through(self, cell: np.ndarray | int, time: np.ndarray) -> np.ndarray:
        """Return the position of a cell's last time of event up to and including `time`."""
        return self._position(cell, np.searchsorted(self._times, time, "right"))

    def _position(self, cell: np.ndarray | int, rank: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._keys, cell * self._span + rank, "right") - 1

    def leaving(self, values: np.ndarray) -> np.ndarray:
        """Add up the rows' values, (n,), by the last time at which each is at risk, (K,)."""
        return np.bincount(self.last, values, len(self._keys))

    def running(self, values: np.ndarray) -> np.ndarray:
        """Add up values, (K,), from the start of their cell."""
        sums = np.append(0, np.cumsum(values))
        return sums[1:] - sums[self._first]

    def remaining(self, values: np.ndarray) -> np.ndarray:
        """Add up values, (K,), from the end of their cell."""
        sums = np.append(np.cumsum(values[::-1])[::-1], 0)
        return sums[:-1] - sums[self._next]

    def hazards(self, weights: Node, risk: Node | float = 1.0) -> Node:
        """Return the weight of the events at each time over the risk of those at risk, (K,)."""
        events, leaving = (
            linear(values, self.leaving, lambda g: g[self.last])
            for values in (weights * self.event, weights * risk)
        )
        at_risk = linear(leaving, self.remaining, self.running)
        return events / (at_risk + (events.value == 0))

    def cumulative(self, hazards: Node) -> Node:
        """Return the sums of hazards up to and including each time, (K,)."""
        return linear(hazards, self.running, self.remaining)

    def product_limit(self, weights: Node) -> Node:
        """Return minus the log of the Kaplan–Meier curve, (K,). At 0 the curve is kept above it."""
        return self.cumulative(0 - (1 - self.hazards(weights)).clip(1e-12, 2).log())

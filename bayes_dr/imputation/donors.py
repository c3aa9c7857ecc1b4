"""Draw outcomes that look like the observed ones, around means that a model gives.

Each row borrows from the observed rows whose means are nearest its own. A donor's outcome is moved
by the gap between the two means (Schenker and Taylor's 1996 local residual draws), so it keeps the
data's zeros, skew and local spread, whatever the family. The donors' probabilities are then tilted
until the outcomes have the mean that is asked for.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

_DONORS = 40
_MOST_LEVELS = 12
_LARGEST_TILT = 12  # in log odds per SD of the donors' outcomes


@dataclass(frozen=True)
class Support:
    """The values that an outcome can take, as far as the observed ones show."""

    low: float
    high: float
    whole: bool
    levels: np.ndarray  # all of them, if they are few; else empty

    def rounded(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return a possible value next to each, at random so that its expectation is kept."""
        if self.levels.size:
            place = np.interp(values, self.levels, np.arange(len(self.levels)))
            return self.levels[np.floor(place + rng.random(len(place))).astype(int)]
        return np.floor(values + rng.random(len(values))) if self.whole else values


def support_of(y: np.ndarray) -> Support:
    """Return the support. An end at which values heap up is a bound, and so are 0 and a share's 1.

    >>> support_of(np.array([0.0, 0.0, 0.0, 2.5, 40.0]))
    Support(low=0.0, high=inf, whole=False, levels=array([], dtype=float64))
    """
    values, counts = np.unique(y, return_counts=True)
    few = len(values) <= min(_MOST_LEVELS, max(len(y) / 3, 2))
    heaped = few | (counts[[0, -1]] >= max(3, 0.02 * len(y)))
    low = values[0] if heaped[0] else 0 if values[0] >= 0 else -np.inf
    high = values[-1] if heaped[1] else 1 if low >= 0 and values[-1] <= 1 else np.inf
    return Support(float(low), float(high), bool((y == np.round(y)).all()), values[: few * len(y)])


def nearest(donors: np.ndarray, means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the positions, (rows, donors), of the donors about each mean. Ties fall at random."""
    order = np.lexsort([rng.random(len(donors)), donors])
    first, last = (np.searchsorted(donors[order], means, side) for side in ("left", "right"))
    count = min(_DONORS, len(donors))
    slack = np.maximum(last - first - count, 0)  # of tied donors, beyond those that are needed
    start = (first + last - count - slack) // 2 + rng.integers(slack + 1)
    return order[np.clip(start, 0, len(donors) - count)[:, None] + np.arange(count)]


def possible(
    moved: np.ndarray, own: np.ndarray, beyond: np.ndarray, y: np.ndarray, support: Support
) -> np.ndarray:
    """Return the donors' `moved` outcomes, (rows, donors), or where those will not do their `own`.

    Only a row whose mean is `beyond` all the donors' may leave the range of the observed `y`. A
    small move takes no outcome off a bound, so a heap there stays a heap.
    """
    low, high = np.where(beyond[:, None], [support.low, support.high], [y.min(), y.max()]).T
    heaped = np.isin(own, [support.low, support.high]) & (np.abs(moved - own) < y.std() / 2)
    return np.where((low[:, None] < moved) & (moved < high[:, None]) & ~heaped, moved, own)


def moved_to(
    mean: float, values: np.ndarray, weights: np.ndarray, support: Support, by_factor: bool
) -> np.ndarray:
    """Move all values by one amount, or factor, to this weighted mean. They stop at a bound.

    >>> moved_to(1.0, np.array([1.0, 5.0]), np.ones(2), support_of(np.arange(99)), False).round(6)
    array([0., 2.])
    """
    size = np.ptp(values) + abs(mean - np.average(values, weights=weights))

    def moved(step: float) -> np.ndarray:
        there = values * np.exp(30 * step) if by_factor else values + size * step
        return there.clip(support.low, support.high)

    def excess(step: float) -> float:
        return float(np.average(moved(step), weights=weights) - mean)

    if excess(-1) < 0 < excess(1):
        return moved(brentq(excess, -1, 1, xtol=1e-14))
    return moved(-np.sign(excess(0)))


def choose(
    values: np.ndarray,
    logits: np.ndarray,
    weights: np.ndarray,
    mean: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw one of each row's `values`, with `logits` tilted toward this weighted mean."""
    standard = values - values.mean(axis=1, keepdims=True)
    standard /= standard.std() or 1

    def excess(tilt: float) -> float:
        expected = np.vecdot(softmax(logits + tilt * standard, axis=1), values)
        return float(np.average(expected, weights=weights) - mean)

    ends = excess(-_LARGEST_TILT), excess(_LARGEST_TILT)
    tilt = -np.sign(ends[0]) * _LARGEST_TILT
    if ends[0] < 0 < ends[1]:
        tilt = brentq(excess, -_LARGEST_TILT, _LARGEST_TILT, xtol=1e-4)
    picked = (logits + tilt * standard + rng.gumbel(size=values.shape)).argmax(axis=1)
    return values[np.arange(len(values)), picked]

"""Expected events on a grid of times, given hazards and the weights of those still followed.

Arrays have the J bins of the grid along their first axis, and rows along their last. Any axes
between are posterior draws.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Grid(NamedTuple):
    """Bins of time, each of which ends at an event. If `exact`, each holds one time of event."""

    ends: np.ndarray  # (J,)
    middles: np.ndarray  # (J,) the mean time of each bin's events
    exact: bool

    def exits(self, time: np.ndarray, event: np.ndarray) -> np.ndarray:
        """Return the last bin for which each row is at risk: -1 if none, and J if it outlasts all.

        A censored row is at risk for a bin if it reaches its middle, as in a life table.
        """
        reached = np.searchsorted(self.middles, time, "right") - 1
        return np.where(event, np.searchsorted(self.ends, time), reached)


def grid_of(event_times: np.ndarray, horizons: Sequence[float], most: int) -> Grid:
    """Return about `most` bins at most, up to the last horizon. None reaches across a horizon.

    >>> grid_of(np.array([1.0, 2, 3, 5, 9]), [6], most=2).middles
    array([1.5, 4. ])
    """
    times = np.sort(event_times[event_times <= max(horizons)])
    ends = np.unique(times)
    if len(ends) <= most:
        return Grid(ends, ends, True)
    even = np.arange(1, most + 1) * len(times) // most
    counts = np.concatenate([even, np.searchsorted(times, horizons, "right")])
    ends = np.unique(times[counts[counts > 0] - 1])
    place = np.searchsorted(ends, times)
    means = np.bincount(place, times) / np.bincount(place)
    return Grid(ends, np.minimum(means, ends), False)


class Transitions(NamedTuple):
    """What happens in each bin to a unit that enters it free of any event."""

    stays: np.ndarray  # the probability of no event
    fails: np.ndarray  # that of the event of interest


def transitions(own: np.ndarray, total: np.ndarray) -> Transitions:
    """Return the probabilities, given the hazard within each bin: of the cause, and in all."""
    stays = np.exp(-total)
    return Transitions(stays, (1 - stays) * (own / np.maximum(total, 1e-300)))


def imputed_mass(stays: np.ndarray, weights: np.ndarray, ended: np.ndarray) -> np.ndarray:
    """Return how much of each row enters each bin by the model, rather than as observed.

    `weights` are the W_k with which a row is followed into each bin, or 0 once it has left, and
    `ended` marks the bin of its event. Whatever weight is not carried on goes to the model::

        M_k = s_{k-1} M_{k-1} + W_{k-1} (1 - ended_{k-1}) - W_k,       M_0 = 1 - W_0

    So with no weights M is the survival curve, and with weights of 1 it is that curve from the
    time of censoring on. The doubly robust term φ is then the observed event's W z, plus Σ M f z.
    """
    mass = np.empty(np.broadcast_shapes(stays.shape, weights.shape))
    mass[:1] = 1 - weights[:1]
    mass[1:] = weights[:-1] * ~ended[:-1] - weights[1:]
    for k in range(1, len(mass)):
        mass[k] += stays[k - 1] * mass[k - 1]
    return mass


def expected_worth(moves: Transitions, worth: np.ndarray) -> np.ndarray:
    """Return m_k, (J + 1, rows): the expected `worth`, (J,), of a row that enters each bin."""
    expected = np.zeros((len(worth) + 1, moves.stays.shape[1]))
    for k in reversed(range(len(worth))):
        expected[k] = moves.fails[k] * worth[k] + moves.stays[k] * expected[k + 1]
    return expected

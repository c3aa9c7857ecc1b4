"""Weights that reproduce known totals (Deville and Särndal 1992)."""

from typing import NamedTuple

import numpy as np

from bayes_dr.core.linear_algebra import cross_products, solve
from bayes_dr.core.newton import climb

# Each method's F and its derivative
CALIBRATIONS = {"raking": (np.exp, np.exp), "linear": (lambda u: 1 + u, np.ones_like)}
_REACHED = 1e-10


class _Point(NamedTuple):
    u: np.ndarray
    weights: np.ndarray
    gap: np.ndarray


def calibrate(start: np.ndarray, x: np.ndarray, sums: np.ndarray, method: str) -> np.ndarray | None:
    """Return the weights w = d F(x'b) for which Σ w x is `sums`, or None if there are none.

    The d are `start`, and F(u) is exp(u) for raking and 1 + u for the linear method, whose weights
    may be negative. The columns of `x`, (n, p), should be of like size.

    >>> calibrate(np.ones(3), np.array([[1.0, 0], [1, 0], [0, 1]]), np.array([6.0, 2]), "raking")
    array([3., 3., 2.])
    """
    factor, slope = CALIBRATIONS[method]
    tolerance = _REACHED * np.linalg.norm(sums)

    def at(u: np.ndarray) -> _Point:
        weights = start * factor(u)
        return _Point(u, weights, sums - weights @ x)

    def step_at(point: _Point) -> np.ndarray | None:
        if np.linalg.norm(point.gap) <= tolerance:
            return None
        return solve(cross_products(x.T, start * slope(point.u), x.T), point.gap)

    def moved(point: _Point, step: np.ndarray) -> _Point | None:
        trial = at(point.u + x @ step * (start != 0))
        return trial if np.linalg.norm(trial.gap) < np.linalg.norm(point.gap) else None

    with np.errstate(over="ignore", invalid="ignore"):
        last, _ = climb(at(np.zeros(len(x))), step_at, moved, range(50), halvings=20)
    return last.weights if np.linalg.norm(last.gap) <= tolerance else None

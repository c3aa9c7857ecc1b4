"""Weights that reproduce known totals (Deville and Särndal 1992).

From starting weights d, each method returns w = d F(x'b) such that Σ w x = totals, or else None.
"""

import numpy as np

from bayes_dr.core.linear_algebra import cross_products, solve
from bayes_dr.core.raking import rake


def raked(start: np.ndarray, x: np.ndarray, totals: np.ndarray) -> np.ndarray | None:
    """Calibrate with F(u) = exp(u). `x` is (n, p)."""
    found = rake(x.T, start, totals)
    return None if found is None else start * found.ratios


def linear(start: np.ndarray, x: np.ndarray, totals: np.ndarray) -> np.ndarray | None:
    """Calibrate with F(u) = 1 + u, which may make weights negative.

    >>> linear(np.ones(2), np.array([[1.0, 0], [1, 1]]), np.array([4.0, 5])).round(9)
    array([-1.,  5.])
    """
    slopes = solve(cross_products(x.T, start, x.T), totals - start @ x)
    weights = start if slopes is None else start * (1 + x @ slopes)
    return weights if np.linalg.norm(weights @ x - totals) < 1e-8 * np.linalg.norm(totals) else None


CALIBRATIONS = {"raking": raked, "linear": linear}

"""Weights w exp(x'b) under which the terms x add up to given totals (Deville and Särndal 1992).

b maximises the concave b'T - Σ w exp(x'b). Terms are (p, n), and the first is the intercept.
"""

from typing import NamedTuple

import numpy as np

from bayes_dr.core.linear_algebra import cross_products, independent, solve
from bayes_dr.core.newton import damped_newton

_MET = 1e-11  # how near a total must come, relative to the size of its terms
_IMPLIED = 1e-7  # the same for a collinear term, which the others must bring along


class Raking(NamedTuple):
    """The solution. Weights may be 0 but for rounding, if the totals leave no room for a row."""

    coefficients: np.ndarray  # of the terms that are kept
    kept: np.ndarray  # (p,) bool: those that are not collinear in these rows
    ratios: np.ndarray  # (n,) exp(x'b)


def rake(
    x: np.ndarray, weights: np.ndarray, totals: np.ndarray, ridge: np.ndarray | None = None
) -> Raking | None:
    """Solve Σ w exp(x'b) x = totals, or return None if no weights above 0 can give them.

    With a `ridge` R, (p, p), the sums fall short of the totals by R b.

    >>> x = np.array([[1.0, 1, 1], [0, 0, 1]])
    >>> rake(x, np.ones(3), np.array([10.0, 4.0])).ratios.round(9)
    array([3., 3., 4.])
    >>> rake(x, np.ones(3), np.array([10.0, 11.0])) is None
    True
    """
    gram, whole = cross_products(x, weights, x), weights.sum()
    if not whole > 0:
        return None
    kept, growth = independent(gram), totals[0] / whole
    size = np.sqrt(gram.diagonal() * whole) * max(abs(growth), 1e-6) + np.abs(totals)
    z, wanted, start = x[kept], totals[kept], np.zeros(kept.sum())
    ridge = np.zeros((len(x), len(z))) if ridge is None else ridge[:, kept]
    if growth > 0 and (x[0] == 1).all():
        start[0] = np.log(growth)
    else:  # the first total then says nothing of the size of the weights
        size += np.sqrt(gram.diagonal() * whole)

    def at(b: np.ndarray) -> Raking:
        return Raking(b, kept, np.exp(np.where(weights > 0, b @ z, 0)))

    def step_at(point: Raking) -> np.ndarray | None:
        raked = weights * point.ratios
        gap = wanted - z @ raked - ridge[kept] @ point.coefficients
        met = (np.abs(gap) <= _MET * size[kept]).all()
        return None if met else solve(cross_products(z, raked, z) + ridge[kept], gap)

    def moved(point: Raking, step: np.ndarray) -> Raking | None:
        trial = at(point.coefficients + step)
        gain = step @ wanted - weights @ (trial.ratios - point.ratios)
        gain -= step @ ridge[kept] @ (point.coefficients + step / 2)
        return trial if gain >= -1e-13 * size[0] else None

    with np.errstate(all="ignore"):  # a step that overflows is halved
        end, _ = damped_newton(at(start), step_at, moved)
        gaps = np.abs(totals - x @ (weights * end.ratios) - ridge @ end.coefficients)
    return end if (gaps <= _IMPLIED * size).all() else None


def obstacles(x: np.ndarray, weights: np.ndarray, totals: np.ndarray) -> list[int]:
    """Return terms whose totals `rake` cannot reach together, though it can without any one.

    The intercept is always matched, and is not listed.

    >>> x = np.array([[1.0, 1, 1, 1], [0, 1, 0, 0], [1, 2, 4, 3], [0, 0, 1, 0]])
    >>> obstacles(x, np.ones(4), np.array([10.0, 6, 25, 6]))
    [1, 3]
    """

    def fails(terms: list[int]) -> bool:
        return rake(x[[0, *terms]], weights, totals[[0, *terms]]) is None

    left = list(range(1, len(x)))
    if alone := next(([j] for j in left if fails([j])), None):
        return alone
    for j in left[::-1]:
        if fails(rest := [k for k in left if k != j]):
            left = rest
    return left

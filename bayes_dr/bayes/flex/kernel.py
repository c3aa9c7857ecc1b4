"""The Matérn-5/2 kernel, on inputs that are already divided by their length scales."""

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.lapack import dtrtri

JITTER = 1e-8


def _distance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return √5 times the distance from each row of `a` to each row of `b`."""
    left = np.column_stack([-10 * a, 5 * (a**2).sum(axis=1), np.ones(len(a))])
    right = np.column_stack([b, np.ones(len(b)), 5 * (b**2).sum(axis=1)])
    squared = left @ right.T
    return np.sqrt(np.abs(squared, out=squared), out=squared)


def matern(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the correlation of each row of `a` with each row of `b`.

    >>> matern(np.array([[0.0]]), np.array([[0.0], [1.0]])).round(3)
    array([[1.   , 0.524]])
    """
    r = _distance(a, b)
    value = r / 3
    value += 1
    value *= r
    value += 1
    value *= np.exp(np.negative(r, out=r), out=r)
    return value


def matern_slope(a: np.ndarray) -> np.ndarray:
    """Return the derivative of `matern(a, a)` in the squared distance."""
    r = _distance(a, a)
    slope = np.exp(-r)
    r += 1
    slope *= r
    slope *= -5 / 6
    return slope


def kernel_root(points: np.ndarray) -> np.ndarray:
    """Return the upper Cholesky factor of the correlations among the points."""
    return cholesky(matern(points, points) + JITTER * np.eye(len(points)), check_finite=False)


def whitener(points: np.ndarray) -> np.ndarray:
    """Return W such that ``matern(x, points) @ W`` has independent standard normal weights."""
    return dtrtri(kernel_root(points))[0]


def choose_points(
    pool: np.ndarray, tolerance: float, most: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the positions of inducing points, by randomly pivoted Cholesky factorisation.

    Each is drawn in proportion to the variance that the earlier ones leave unexplained, until its
    mean over the pool falls below `tolerance` (Chen, Epperly, Tropp and Webber 2025).
    """
    factor, left = np.empty((min(most, len(pool)), len(pool))), np.ones(len(pool))
    chosen: list[int] = []
    while len(chosen) < len(factor) and left.mean() > max(tolerance, 100 * JITTER):
        batch = rng.choice(len(pool), 16, p=left / left.sum())
        before = left[batch] * rng.random(len(batch))
        for pivot, needed, row in zip(batch, before, matern(pool[batch], pool), strict=True):
            count = len(chosen)
            if count < len(factor) and left[pivot] > max(needed, JITTER):
                factor[count] = (row - factor[:count, pivot] @ factor[:count]) / left[pivot] ** 0.5
                left = np.maximum(left - factor[count] ** 2, 0)
                chosen.append(pivot)
    return np.array(chosen)

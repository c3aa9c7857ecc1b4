"""The Matérn-5/2 kernel, on inputs that are already divided by their length scales."""

import numpy as np

from bayes_dr.core.triangular import divide, invert, lower_root, multiply, squared

JITTER = 1e-8

_CELLS = 2**16  # which stay in the processor's cache
_LATEST = 16


def _squared_distance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return 5 times the squared distance from each row of `a` to each row of `b`."""
    left, right = np.ones((a.shape[1] + 2, len(a))), np.ones((a.shape[1] + 2, len(b)))
    np.multiply(a.T, -10, out=left[:-2])
    right[:-2] = b.T
    left[-2], right[-1] = 5 * np.einsum("ij,ij->i", a, a), 5 * np.einsum("ij,ij->i", b, b)
    return left.T @ right


def matern(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the correlation of each row of `a` with each row of `b`.

    >>> matern(np.array([[0.0]]), np.array([[0.0], [1.0]])).round(3)
    array([[1.   , 0.524]])
    """
    whole, height = _squared_distance(a, b), max(_CELLS // max(len(b), 1), 1)
    for start in range(0, len(a), height):
        value = whole[start : start + height]
        r = np.sqrt(np.abs(value, out=value))
        value *= 1 / 3
        value += r
        value += 1
        value *= np.exp(np.negative(r, out=r), out=r)
    return whole


def matern_slope(a: np.ndarray) -> np.ndarray:
    """Return the derivative of `matern(a, a)` in the squared distance."""
    r = _squared_distance(a, a)
    np.sqrt(np.abs(r, out=r), out=r)
    slope = np.exp(-r)
    r += 1
    slope *= r
    slope *= -5 / 6
    return slope


def kernel_root(points: np.ndarray) -> np.ndarray:
    """Return the upper Cholesky factor of the correlations among the points."""
    among = matern(points, points)
    among.flat[:: len(points) + 1] += JITTER
    return lower_root(among).T


def whitener(points: np.ndarray) -> np.ndarray:
    """Return W such that ``matern(x, points) @ W`` has independent standard normal weights."""
    return invert(kernel_root(points).T).T


class Basis:
    """Functions that interpolate a process between its values u at the inducing points.

    They come from the kernel at one `relevance`, whose matrix among the points is L L'. The process
    is ``at(x).T @ w``, with u = L w. Any other relevance changes only the prior of w.
    """

    def __init__(self, points: np.ndarray, relevance: np.ndarray) -> None:
        self.points, self.relevance = points, relevance
        self.root = kernel_root(points * relevance).T
        self.whiten = invert(self.root.copy()).T

    def at(self, inputs: np.ndarray) -> np.ndarray:
        """Return the functions at these inputs, (points, rows)."""
        correlations = matern(self.points * self.relevance, inputs * self.relevance)
        return multiply(self.whiten.T, correlations)

    def standardiser(self, relevance: np.ndarray) -> np.ndarray:
        """Return the lower triangular R that makes R w standard normal, under this relevance."""
        return divide(kernel_root(self.points * relevance).T, self.root.copy())

    def precision(self, relevance: np.ndarray) -> np.ndarray:
        """Return the prior precision of w under this relevance, for an amplitude of 1."""
        return squared(self.standardiser(relevance))


def choose_points(
    pool: np.ndarray, tolerance: float, most: int, rng: np.random.Generator, least_gain: float = 0
) -> np.ndarray:
    """Return the positions of inducing points, by randomly pivoted Cholesky factorisation.

    Each is drawn in proportion to the variance that the earlier ones leave unexplained, until its
    mean over the pool falls below `tolerance` (Chen, Epperly, Tropp and Webber 2025). With many
    inputs, what is left lies in countless faint directions. So the choice also ends once the latest
    points have each explained less than `least_gain`.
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
        latest = factor[len(chosen) - _LATEST : len(chosen)]
        if len(chosen) >= 2 * _LATEST and np.mean(latest**2) < least_gain:
            break
    return np.array(chosen)

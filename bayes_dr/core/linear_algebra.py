"""Cross-products, taken a chunk of rows at a time, and what is done with them."""

import numpy as np
from scipy.linalg import lapack

_COLLINEAR = 1e-10  # share of a column's sum of squares that the columns before it must leave
_ROWS = 2048  # with a few dozen terms, these stay in the processor's cache


def cross_products(a: np.ndarray, weights: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the weighted sums of the products of the terms `a`, (p, n), and `b`, (q, n).

    >>> cross_products(np.array([[1.0, 2.0]]), np.array([1.0, 10.0]), np.array([[3.0, 4.0]]))
    array([[83.]])
    """
    if len(weights) <= _ROWS:
        return (a * weights) @ b.T
    total = np.zeros((len(a), len(b)))
    for start in range(0, len(weights), _ROWS):
        rows = slice(start, start + _ROWS)
        total += (a[:, rows] * weights[rows]) @ b[:, rows].T
    return total


def terms_in(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return some rows of an (n, p) matrix as (p, rows). `rows` ascend, and name none twice."""
    if len(rows) == len(matrix) > _ROWS:
        return matrix.T  # a copy is quicker to work on only while it is small
    terms = np.empty((matrix.shape[1], len(rows)))
    for start in range(0, len(rows), _ROWS):
        terms[:, start : start + _ROWS] = matrix.take(rows[start : start + _ROWS], axis=0).T
    return terms


def solve(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray | None:
    """Solve a symmetric system, or return None unless it is safely positive definite."""
    factor, solved, failed = lapack.dposv(matrix, vector)
    safe = not failed and (factor.diagonal() ** 2 > 1e-15 * matrix.diagonal()).all()
    return solved if safe else None


def independent(gram: np.ndarray, floor: np.ndarray | None = None) -> np.ndarray:
    """Return which columns add something to those before them, given their cross-products.

    `floor` is the sum of squares that each must add. By default it is a tiny share of its own.

    >>> x = np.array([[1.0, 1, 1], [2, 2, 2], [0, 1, 2]])
    >>> independent(x @ x.T)
    array([ True, False,  True])
    """
    floor = _COLLINEAR * gram.diagonal() if floor is None else floor
    factor, failed = lapack.dpotrf(gram)
    kept = factor.diagonal() ** 2 > floor
    if failed or not kept.all():
        left = gram.copy()
        for j in range(len(gram)):
            kept[j] = left[j, j] > floor[j]
            if kept[j]:
                left[j:, j:] -= np.outer(left[j:, j], left[j, j:] / left[j, j])
    return kept


def null_space(gram: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis, (p, k), of the combinations that vanish, given cross-products.

    The columns must be on like scales.

    >>> np.abs(null_space(np.diag([2.0, 0.0])))
    array([[0.],
           [1.]])
    """
    factor, failed = lapack.dpotrf(gram)
    if not failed and factor.diagonal().min() ** 2 > 1e-6 * gram.diagonal().max():
        return np.empty((len(gram), 0))
    values, vectors = np.linalg.eigh(gram)
    return vectors[:, values <= 1e-12 * values[-1]]


def covariance_of(draws: np.ndarray) -> np.ndarray:
    """Return the covariance of draws, (draws, k), as a matrix even if k is 1."""
    return np.atleast_2d(np.cov(draws.T))


def power(matrix: np.ndarray, exponent: float, tolerance: float = 1e-14) -> np.ndarray:
    """Return a power of a covariance matrix, leaving its null directions at zero."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > tolerance * max(values.max(), 0)
    return (vectors[:, kept] * values[kept] ** exponent) @ vectors[:, kept].T

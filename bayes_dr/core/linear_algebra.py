"""Work on the rows of a design a chunk at a time, so that no temporary is as large as it is."""

import numpy as np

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

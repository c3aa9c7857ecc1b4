"""Varying intercepts in bayes-flex: which rows are learnt from together, and their elimination."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from bayes_dr.core.design import Design, bars
from bayes_dr.errors import InputError

_RUN = 10  # rows of a group that are picked or left together
_MOST_DENSE = 1000


def members(design: Design, rows: np.ndarray) -> np.ndarray:
    """Return these rows' levels, (terms, rows)."""
    return np.array([codes[rows] for codes in design.groupings.values()], int).reshape(
        -1, len(rows)
    )


def check_levels(design: Design) -> None:
    """Refuse more levels than the dense part of the precision can take."""
    if (dense := sum(map(len, [*design.levels.values()][1:]))) > _MOST_DENSE:
        raise InputError(
            f"bayes-flex takes any number of levels in one term, and {_MOST_DENSE:,} in the others "
            f"together, but {bars([*design.levels][1:])} has {dense:,}. Remove a term, or use "
            "method='bayes-dr'."
        )


def in_runs(design: Design, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return an order of the rows, in shuffled runs from one group each.

    The first few thousand then have rows that share a group, and many groups however large.
    """
    if not design.groupings:
        return np.arange(len(rows))
    codes = members(design, rows)[0]
    order = np.argsort(codes, kind="stable")
    rank = np.arange(len(rows)) - np.searchsorted(codes[order], codes[order])
    run = np.cumsum(rank % _RUN == 0) - 1
    return order[np.argsort(rng.permutation(run[-1] + 1)[run], kind="stable")]


def together(design: Design, rows: np.ndarray) -> np.ndarray:
    """Return an order of shuffled rows that keeps each group whole, and any that it lies in."""
    if not design.groupings:
        return np.arange(len(rows))
    firsts = []  # the position of the first row in each row's group
    for codes in members(design, rows):
        _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
        firsts.append(first[inverse])
    return np.lexsort([first[firsts[0]] for first in firsts])


def indicators(codes: np.ndarray, values: np.ndarray, levels: int) -> csr_array:
    """Return a matrix, (rows, levels), with each row's value in the column of its level."""
    return csr_array((values, codes, np.arange(len(codes) + 1)), (len(codes), levels))


@dataclass(frozen=True, eq=False)
class Eliminated:
    """Intercepts given the other coefficients b: independent, about ``level - slopes @ b``.

    Their block of the precision is diagonal, so b's own precision is its Schur complement.
    """

    level: np.ndarray  # (levels,)
    slopes: np.ndarray  # (levels, coefficients)
    variance: np.ndarray  # (levels,)

    def draw(self, coefficients: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the intercepts, (draws, levels), for each draw of the coefficients."""
        z = rng.standard_normal((len(coefficients), len(self.level)))
        return self.level - coefficients @ self.slopes.T + np.sqrt(self.variance) * z

"""A size for a model's coefficients that no coding, order or name of its terms can change.

It is the sum, over the terms, of the variance of each one's part in the linear predictor. Where the
data leave a direction open, the smallest coefficients give a factor's unseen level the mean effect
of its other levels, weighted by their rows, and give a constant column no slope.
"""

from collections import defaultdict

import numpy as np
from scipy.linalg import null_space, orth

from bayes_dr.core.design import Design

_PRIOR_VARIANCE = 4.0


def term_penalty(design: Design, x: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return P, (p, p), such that b'Pb is the size of the coefficients b of the columns `other`.

    `x`, (n, p), holds rows of the design, and `other` the same rows in any basis of its span. An
    interaction counts for what its lower terms leave. Columns that the design left out as collinear
    count like the rest, since their names decided which those were.
    """
    q, r = np.linalg.qr(x)
    columns = dict(zip(design.names, r[1:].T, strict=True))  # centred, in orthonormal coordinates
    for name, parts in design.aliases.items():
        if parts.keys() <= columns.keys():
            columns[name] = np.sum([share * columns[part] for part, share in parts.items()], axis=0)
    terms = defaultdict(list)
    for name in list(columns)[1:]:
        terms[frozenset(design.factors(name))].append(columns[name])
    spread = np.zeros((len(r) - 1,) * 2)
    for factors, own in terms.items():
        lower = [column for term in terms if term < factors for column in terms[term]]
        for sign, spanning in (1, own + lower), (-1, lower):
            if spanning:
                basis = orth(np.transpose(spanning), 1e-8)
                spread += sign * basis @ basis.T
    coordinates = q[:, 1:].T @ other / np.sqrt(len(x))
    return coordinates.T @ np.linalg.solve(spread, coordinates)


def weak_ridge(penalty: np.ndarray, rows: int) -> np.ndarray:
    """Return each row's share, (p, p), of the precision of a weak normal prior on the slopes.

    Under it, the variances of the terms' parts in the linear predictor add up to about 4.
    """
    return penalty * (len(penalty) - 1) / _PRIOR_VARIANCE / rows


def complement(null: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """Return a basis, (p, p - k), of the coefficients that are smallest along `null`, (p, k).

    The intercept, which has no size, stays first.

    >>> complement(np.array([[1.0], [1.0]]), np.diag([0.0, 1.0]))
    array([[1.],
           [0.]])
    """
    slopes = null_space((penalty @ null)[1:].T, rcond=0)
    basis = np.eye(len(null), 1 + slopes.shape[1])
    basis[1:, 1:] = slopes
    return basis

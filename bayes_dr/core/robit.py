"""Where to start the search for a robit regression's highest mode.

A robit's loss grows only as log |η|. So a group of rows with far-off covariates is either fitted,
by bending the slopes, or given up, and each choice can be a mode. That takes rows that hold much of
the variance in some direction, so that their loss can outweigh the curvature of the rest.
"""

import numpy as np

from bayes_dr.core import likelihoods, links
from bayes_dr.core.linear_algebra import cross_products, power, solve
from bayes_dr.core.newton import damped_newton

_FAR = 6  # robust SDs from the median
_SHARE = 0.5  # of the variance, which the far rows must hold
_GROUPS = 6  # the most that are told apart
_ROWS = 2000  # enough for a median and a spread


def robit_starts(
    x: np.ndarray, event: np.ndarray, weights: np.ndarray, nu: float
) -> list[np.ndarray]:
    """Return coefficients to start from, for terms `x`, (n, p), whose first is the intercept.

    The first start has no slopes, and is the only one unless some rows are far off. The others fit
    the remaining rows: alone, with each far group, and with all far groups but one.

    >>> x = np.column_stack([np.ones(41), [*np.linspace(-1, 1, 40), 100]])
    >>> event = np.arange(41) % 3 == 0
    >>> [len(robit_starts(x[:n], event[:n], np.ones(n), 4)) for n in (40, 41)]
    [1, 2]
    """
    flat = np.zeros(x.shape[1])
    flat[0] = links.quantile(event @ weights / weights.sum(), "robit", nu)
    group = far_groups(x, weights)
    far = frozenset(range(1, group.max() + 1))
    choices = [frozenset[int](), *(frozenset({g}) for g in far), *(far - {g} for g in far)]
    unit = links.quantile(np.array(0.75), "robit", nu) / np.log(3)  # of η, for one of log odds
    kept = [np.isin(group, [0, *choice]) for choice in dict.fromkeys(choices) if choice != far]
    kept = [rows for rows in kept if rows.any()]  # in a wide table, every row may be far off
    return [flat, *(unit * _logit(x[rows].T, event[rows], weights[rows]) for rows in kept)]


def far_groups(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return 0 for each ordinary row of `x`, (n, p), and 1, 2, ... for the groups far from them."""
    group = np.zeros(len(x), dtype=int)
    terms = np.ascontiguousarray(x.T[1:])
    terms = terms[((terms > terms.min(1)[:, None]) & (terms < terms.max(1)[:, None])).any(axis=1)]
    for _ in range(_GROUPS if len(terms) else 0):  # far rows may hide nearer ones
        rows = np.flatnonzero(group == 0)
        sides = _far_sides(terms.take(rows, axis=1), weights[rows])
        for side in sides:
            group[rows[side & (group[rows] == 0)]] = min(group.max() + 1, _GROUPS)
        if not sides or group.astype(bool).mean() > 0.25:
            break
    return group


def _far_sides(terms: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """Return the far rows at each end of each term, and of the line to the most unusual row."""
    centred = terms - terms.mean(axis=1, keepdims=True)
    white = power(centred @ centred.T, -0.5) @ centred
    lines = np.vstack([terms, white[:, np.einsum("ij,ij->j", white, white).argmax()] @ white])
    some = np.sort(lines[:, :: 1 + len(weights) // _ROWS])
    count = some.shape[1]
    middle = some[:, [count // 2]]
    gaps = np.sort(np.abs(some - middle))
    # Rows on the median tell nothing of the spread. 80% of a normal lies within 1.28 SDs.
    spread = gaps[np.arange(len(gaps)), count - 1 - (gaps > 0).sum(axis=1) // 5] / 1.28
    lines -= middle
    squares = lines * lines
    far = squares > (_FAR * spread[:, None]) ** 2
    shares = (squares * far) @ weights / np.maximum(squares @ weights, 1e-300)
    heavy = [j for j in np.argsort(-shares) if shares[j] > _SHARE]
    return [far[j] & (sign * lines[j] > 0) for j in heavy for sign in (1, -1)]


def _logit(terms: np.ndarray, event: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Fit a logit, which has one mode, with just enough of a ridge to keep it finite."""
    likelihood = likelihoods.binary(event.astype(float), "logit")
    ridge = 1e-2 * weights.mean() * (terms.var(axis=1) + 1e-12)

    def at(beta: np.ndarray) -> tuple[np.ndarray, float, np.ndarray | None]:
        value, score, curvature = likelihood((beta @ terms)[None])
        slope = terms @ (weights * score[0]) - ridge * beta
        information = cross_products(terms, weights * curvature[0, 0], terms) + np.diag(ridge)
        step = solve(information, slope)
        arrived = step is None or slope @ step < 1e-4 * weights.mean()
        return beta, value @ weights - ridge @ beta**2 / 2, None if arrived else step

    return damped_newton(
        at(np.zeros(len(terms))),
        lambda point: point[2],
        lambda point, step: new if (new := at(point[0] + step))[1] > point[1] else None,
    )[0][0]

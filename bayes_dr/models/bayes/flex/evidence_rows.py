"""What the scales are learnt from: each distinct row once, with gross outliers pulled in.

A flexible surface can pass through a row and its copy, or climb to one wild outcome, and the
marginal likelihood rewards both. The surface itself is then fitted to every row as it stands.
"""

import numpy as np

from bayes_dr.core.sample import Sample

OUTLYING = 4.0  # SDs
_MOST_TIED = 0.8  # of an arm's outcomes. Huber's scale falls to 0 once 15 in 16 are alike


def without_copies(sample: Sample, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return these rows less their exact copies, if those are far more than chance would make.

    Rows of few distinct values are often alike, and then each is evidence. Shuffling every column
    by itself shows how often.
    """
    columns = [sample.y, sample.group, *(covariate.values for covariate in sample.covariates)]
    columns += sample.outcome.groupings.values()
    if any(len(np.unique(column[rows])) == len(rows) for column in columns):
        return rows
    table = np.column_stack([column[rows] for column in columns])
    first = _first_of_each(table)
    if len(first) == len(rows):
        return rows
    shuffled = rng.permuted(table, axis=0)
    if sample.outcome.groupings:  # a group's rows may well share all their covariates
        shuffled[:, 1:] = table[:, 1:]
    by_chance = len(rows) - len(_first_of_each(shuffled))
    return rows[first] if len(rows) - len(first) > 3 * by_chance else rows


def _first_of_each(table: np.ndarray) -> np.ndarray:
    as_bytes = np.ascontiguousarray(table).view(f"V{table.itemsize * table.shape[1]}")
    return np.sort(np.unique(as_bytes.ravel(), return_index=True)[1])


def mostly_tied(sample: Sample) -> bool:
    """Return whether nearly all the outcomes of some arm are one value, as for a rare event.

    The other values are then all that there is to learn from, and no outliers. And a Gaussian
    likelihood grows without bound as σ goes to 0 among the tied rows.
    """
    outcomes = (sample.y[sample.seen(arm)] for arm in sample.arms)
    return any(len(y) and _MOST_TIED < np.mean(y == np.median(y)) < 1 for y in outcomes)


def winsorised(y: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Return y, at most `OUTLYING` SDs from its predictions. The SDs' scale is Huber's (1964).

    >>> y = np.append(np.resize([-1.0, 1.0], 99), 50)
    >>> float(winsorised(y, np.zeros(100), np.ones(100)).max().round(1))
    4.3
    """
    z, limit = np.abs(y - mean) / sd, np.inf
    for _ in range(6):
        limit = OUTLYING * np.sqrt(np.mean(np.minimum(z, limit) ** 2))
    return np.clip(y, mean - limit * sd, mean + limit * sd)

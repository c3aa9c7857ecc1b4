"""Dirichlet weights of the Bayesian bootstrap, a tile of rows at a time."""

from collections.abc import Iterator

import numpy as np

from bayes_dr.core.survey import Survey
from bayes_dr.core.tiles import blocks
from bayes_dr.inference.design import unit_totals

_LARGEST_UNITS = 1000  # which keep weights of their own in `bootstrap_sums`


def concentration(units: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    """Return the Dirichlet parameter under which a stratum's mean has its design variance.

    Dirichlet(a) weights on G units give a mean the variance s² (G - 1) / (G (G a + 1)). This is
    set equal to (1 - f) s² / G, as nearly as a positive, finite `a` allows.

    >>> concentration(np.array([10.0]), np.array([0.0]))
    array([0.8])
    """
    shape = np.maximum(((units - 1) / np.maximum(1 - fraction, 1e-12) - 1) / units, 0.02)
    return np.where(units > 1, shape, 1.0)  # a lone unit has the whole of its stratum's weight


def weight_variances(n: int, survey: Survey | None) -> np.ndarray:
    """Return the variance of each row's random factor, whose mean is 1."""
    if survey is None:
        return np.ones(n)
    sizes = np.bincount(survey.stratum)
    variances = (sizes - 1) / (sizes * concentration(sizes, survey.fraction) + 1)
    return variances[survey.stratum[survey.unit]]


def _runs(survey: Survey, draws: int) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """Yield runs of units, each with its rows in tiles."""
    order, count = np.argsort(survey.unit, kind="stable"), len(survey.stratum)
    first_row = np.searchsorted(survey.unit[order], np.arange(count + 1))
    for units in blocks(np.arange(count), draws):
        yield units, list(blocks(order[first_row[units[0]] : first_row[units[-1] + 1]], draws))


def bootstrap_tiles(n: int, survey: Survey | None, draws: int) -> list[np.ndarray]:
    """Return the positions of the rows that `bootstrap_weights` will yield."""
    if survey is None:
        return list(blocks(np.arange(n), draws))
    return [rows for _, tiles in _runs(survey, draws) for rows in tiles]


def bootstrap_weights(
    n: int, survey: Survey | None, draws: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the positions of some rows with their (draws, rows) weights, until all are done.

    The weights are not normalised. Under a survey design the rows of a cluster share one random
    factor, the factors of a stratum have a fixed sum, and each multiplies the row's own weight.
    """
    if survey is None:
        for rows in bootstrap_tiles(n, survey, draws):
            yield rows, rng.standard_exponential((draws, len(rows)))
        return

    sizes = np.bincount(survey.stratum)
    shape = concentration(sizes, survey.fraction)[survey.stratum]
    runs, seed = list(_runs(survey, draws)), int(rng.integers(2**63))

    def factors(units: np.ndarray) -> np.ndarray:
        stream = np.random.default_rng([seed, int(units[0])])
        return stream.standard_gamma(shape[units], (draws, len(units)))

    # The factors are drawn twice, first for their totals, rather than all held at once.
    totals = np.zeros((draws, len(sizes)))
    for units, _ in runs:
        strata, starts = np.unique(survey.stratum[units], return_index=True)
        totals[:, strata] += np.add.reduceat(factors(units), starts, axis=1)
    for units, tiles in runs:
        strata = survey.stratum[units]
        scaled = factors(units) * sizes[strata] / totals[:, strata]
        for rows in tiles:
            yield rows, scaled[:, survey.unit[rows] - units[0]] * survey.weights[rows]


def normal_sums(values: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Return draws of Σ z × values, (draws, q), where each row has a standard normal z."""
    root = np.linalg.qr(values, mode="r")
    return rng.standard_normal((draws, len(root))) @ root


def bootstrap_sums(
    values: np.ndarray, survey: Survey | None, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Return draws of the column sums of `values`, (n, q), under the bootstrap's random factors.

    The units with the largest values keep their own factors. The others of a stratum have one
    between them, the sum of theirs, and their deviations from its mean take the normal limit. The
    mean and the covariance are exact.
    """
    totals, stratum = values, np.zeros(len(values), int)
    if survey:
        totals, stratum = unit_totals(values, survey), survey.stratum
    sizes = np.bincount(stratum)
    shape = concentration(sizes, survey.fraction) if survey else np.ones(1)
    scale = np.linalg.norm(totals, axis=0)
    size = np.linalg.norm(totals / np.where(scale > 0, scale, 1), axis=1)
    largest = np.argsort(-size, kind="stable")[:_LARGEST_UNITS]
    key = stratum * (_LARGEST_UNITS + 1)
    key[largest] += 1 + np.arange(len(largest))
    _, first, merged, counts = np.unique(key, True, True, True)
    means = np.column_stack([np.bincount(merged, column) for column in totals.T]) / counts[:, None]

    spread = np.sqrt(sizes / (sizes * shape + 1))[stratum, None]
    sums = normal_sums((totals - means[merged]) * spread, draws, rng)
    strata, step = stratum[first], max(2**18 // len(first), 1)
    starts = np.flatnonzero(np.diff(strata, prepend=-1))
    for some in np.split(sums, range(step, draws, step)):
        factors = rng.standard_gamma(shape[strata] * counts, (len(some), len(first)))
        some += factors * (sizes / np.add.reduceat(factors, starts, axis=1))[:, strata] @ means
    return sums

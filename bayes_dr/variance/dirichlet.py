"""Dirichlet weights of the Bayesian bootstrap, a tile of rows at a time."""

from collections.abc import Iterator

import numpy as np

from bayes_dr.core.survey import Survey
from bayes_dr.core.tiles import blocks


def concentration(units: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    """Return the Dirichlet parameter under which a stratum's mean has its design variance.

    Dirichlet(a) weights on G units give a mean the variance s² (G - 1) / (G (G a + 1)). This is
    set equal to (1 - f) s² / G, as nearly as a positive, finite `a` allows.

    >>> concentration(np.array([10.0]), np.array([0.0]))
    array([0.8])
    """
    shape = np.maximum(((units - 1) / np.maximum(1 - fraction, 1e-12) - 1) / units, 0.02)
    return np.where(units > 1, shape, 1.0)  # a lone unit has the whole of its stratum's weight


def bootstrap_weights(
    n: int, survey: Survey | None, draws: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the positions of some rows with their (draws, rows) weights, until all are done.

    The weights are not normalised. Under a survey design the rows of a cluster share one random
    factor, the factors of a stratum have a fixed sum, and each multiplies the row's own weight.
    """
    if survey is None:
        for rows in blocks(np.arange(n), draws):
            yield rows, rng.standard_exponential((draws, len(rows)))
        return

    sizes = np.bincount(survey.stratum)
    shape = concentration(sizes, survey.fraction)[survey.stratum]
    runs, seed = list(blocks(np.arange(len(shape)), draws)), int(rng.integers(2**63))

    def factors(units: np.ndarray) -> np.ndarray:
        stream = np.random.default_rng([seed, int(units[0])])
        return stream.standard_gamma(shape[units], (draws, len(units)))

    # The factors are drawn twice, first for their totals, rather than all held at once.
    totals = np.zeros((draws, len(sizes)))
    for units in runs:
        strata, starts = np.unique(survey.stratum[units], return_index=True)
        totals[:, strata] += np.add.reduceat(factors(units), starts, axis=1)
    order = np.argsort(survey.unit, kind="stable")
    first_row = np.searchsorted(survey.unit[order], np.arange(len(shape) + 1))
    for units in runs:
        strata = survey.stratum[units]
        scaled = factors(units) * sizes[strata] / totals[:, strata]
        for rows in blocks(order[first_row[units[0]] : first_row[units[-1] + 1]], draws):
            yield rows, scaled[:, survey.unit[rows] - units[0]] * survey.weights[rows]

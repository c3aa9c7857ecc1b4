"""How closely one weighted set of rows resembles another, covariate by covariate.

Each function takes two weights for every row: in the rows that show the outcome, and in the
population that they represent. A weight of 0 leaves the row out.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from bayes_dr.core.sample import Covariate


def indicators(covariates: Iterable[Covariate]) -> Iterator[tuple[str, np.ndarray]]:
    """Yield a number as it is, and a factor as 0/1 columns: one a level, or one if it has two."""
    for covariate in covariates:
        if not covariate.levels:
            yield covariate.name, covariate.values
        for code, level in enumerate(covariate.levels):
            if code or len(covariate.levels) > 2:
                yield f"{covariate.name} = {level}", (covariate.values == code) * 1.0


def moments(x: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return the weighted mean and variance."""
    total = weights.sum()
    mean = x @ weights / total
    return float(mean), float((x - mean) ** 2 @ weights / total)


def standardised_difference(x: np.ndarray, shown: np.ndarray, population: np.ndarray) -> float:
    """Return the difference in means, in SDs of the population, or of all rows if it has none.

    >>> standardised_difference(np.array([0.0, 2.0]), np.array([0.0, 1.0]), np.ones(2))
    1.0
    """
    x = x - x[population.argmax()]  # so that a constant has a variance of exactly 0
    mean, variance = moments(x, population)
    scale = np.sqrt(variance or x.var())
    return float((x @ shown / shown.sum() - mean) / scale) if scale else 0.0


def variance_ratio(x: np.ndarray, shown: np.ndarray, population: np.ndarray) -> float:
    """Return the variance over that of the population; NaN if x is constant there."""
    x = x - x[population.argmax()]
    variance = moments(x, population)[1]
    return moments(x, shown)[1] / variance if variance else np.nan


def sample_variance(x: np.ndarray, weights: np.ndarray) -> float:
    """Return cobalt's variance: p (1 - p) for two values, and otherwise the unbiased one.

    >>> [round(sample_variance(np.arange(n), np.ones(n)), 9) for n in (2, 3)]
    [0.25, 1.0]
    """
    variance, shares = moments(x - x[weights.argmax()], weights)[1], weights / weights.sum()
    return variance if two_valued(x) else variance / max(float(1 - shares @ shares), 1e-12)


def two_valued(x: np.ndarray) -> bool:
    """Return whether a column has two values at most."""
    return bool(((x == x.min()) | (x == x.max())).all())


def ks_distances(x: np.ndarray, each: Iterable[np.ndarray], population: np.ndarray) -> list[float]:
    """Return the largest gap between the distribution functions, for each set of weights.

    >>> ks_distances(np.array([1.0, 2.0, 2.0, 3.0]), [np.array([0.0, 1.0, 0.0, 0.0])], np.ones(4))
    [0.25]
    """
    rank, share = np.unique(x, return_inverse=True)[1], population / population.sum()
    gaps = (np.bincount(rank, shown / shown.sum() - share).cumsum() for shown in each)
    return [float(np.abs(gap).max()) for gap in gaps]

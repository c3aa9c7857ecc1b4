"""Covariates that are the outcome again: in other units, rounded, or transformed."""

from collections.abc import Iterable

import numpy as np

from bayes_dr.core.sample import Covariate

_FEWEST = 20  # rows; with fewer, an honest predictor may put them in order by chance
_GLANCE = 64  # rows that decide whether a covariate needs a closer look


def outcome_copies(y: np.ndarray, name: str, covariates: Iterable[Covariate]) -> list[str]:
    """Return a warning for each covariate that all but equals the outcome where both are known."""
    seen = np.flatnonzero(~np.isnan(y))
    few = seen[:: max(len(seen) // _GLANCE, 1)]
    few = few[np.argsort(y[few])]
    lag = max(len(few) // 4, 1)
    rises = y[few[lag:]] > y[few[:-lag]]
    lower, upper = few[:-lag][rises], few[lag:][rises]
    warnings = []
    for covariate in covariates:
        x = covariate.values
        x = np.where(x < 0, np.nan, x) if covariate.levels else x
        steps = x[upper] - x[lower]
        if min(np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)) > len(steps) / 20:
            continue
        both = seen[~np.isnan(x[seen])]
        if is_copy(x[both], y[both]):
            warnings.append(
                f"Column {covariate.name!r} all but equals the outcome {name!r}, up to units, "
                "rounding or a transformation. Adjusting for it hides any effect and understates "
                "the uncertainty. If it was derived from the outcome, remove it from the formulas."
            )
    return warnings


def is_copy(x: np.ndarray, y: np.ndarray) -> bool:
    """Return whether x puts the rows in y's order, or its reverse, more exactly than a predictor.

    However strong a predictor is, its noise swaps neighbouring rows. Rounding only ties them.

    >>> y = np.linspace(1, 9, 30)
    >>> is_copy(np.log(y), y), is_copy(y.round(), y), is_copy(y + np.resize([0.3, -0.3], 30), y)
    (True, True, False)
    """
    if len(x) < 8 or x.min() == x.max() or y.min() == y.max():
        return False
    if len(x) < _FEWEST:
        return bool(np.corrcoef(x, y)[0, 1] ** 2 > 0.9999)
    (x, x_values), (y, y_values) = _ranks(x), _ranks(y)
    rho = np.corrcoef(x, y)[0, 1]
    if abs(rho) < 0.9 or rho**2 > 0.999:
        return bool(abs(rho) > 0.9)
    x = np.sign(rho) * x
    order = np.lexsort((x, y))
    dx, dy = np.diff(x[order]), np.diff(y[order])
    if np.count_nonzero(dx < 0) > y_values / 100:
        return False
    # Two coarse scales can agree in order by nature, unless one is a function of the other.
    coarser = min(x_values, y_values)
    pairs = 1 + int(np.count_nonzero((dx != 0) | (dy != 0)))
    return coarser >= 12 or (coarser >= 4 and pairs == max(x_values, y_values))


def _ranks(values: np.ndarray) -> tuple[np.ndarray, int]:
    """Return ranks, which ties share, and the number of different values."""
    _, position, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[position], len(counts)

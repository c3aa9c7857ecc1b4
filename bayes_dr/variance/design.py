"""The sampling variance of a sum over rows, with or without a survey design."""

import numpy as np

from bayes_dr.core.survey import Survey


def design_covariance(influence: np.ndarray, survey: Survey | None) -> np.ndarray:
    """Return the covariance, (k, k), of the column sums of `influence`, (n, k).

    The weights are already in `influence`, whose columns add up to the estimates' errors. Without
    a design this is the plain sandwich, with no small-sample factor. With one, it is the variance
    between the sampling units of each stratum, times 1 less the sampled fraction.

    >>> design_covariance(np.array([[-1.0], [1.0]]), None)
    array([[2.]])
    """
    if survey is None:
        return influence.T @ influence
    totals = _sums(survey.unit, influence, len(survey.stratum))
    units = np.bincount(survey.stratum)
    totals -= (_sums(survey.stratum, totals, len(units)) / units[:, None])[survey.stratum]
    factor = (1 - survey.fraction) * units / np.maximum(units - 1, 1)
    return totals.T @ (totals * factor[survey.stratum, None])


def _sums(label: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    return np.column_stack([np.bincount(label, column, size) for column in values.T])

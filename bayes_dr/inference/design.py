"""The sampling variance of a sum over rows, with or without a survey design."""

import numpy as np
from scipy.sparse import csc_array

from bayes_dr.core.survey import Survey


def design_covariance(influence: np.ndarray, survey: Survey | None) -> np.ndarray:
    """Return the covariance, (k, k), of the column sums of `influence`, (n, k).

    The weights are already in `influence`, whose columns add up to the estimates' errors. Without
    a design this is the plain sandwich, with no small-sample factor. With one, it is the variance
    between replicates, or else between the sampling units of each stratum, of what calibration
    leaves unexplained.

    >>> design_covariance(np.array([[-1.0], [1.0]]), None)
    array([[2.]])
    """
    if survey is None:
        return influence.T @ influence
    if survey.samples:
        return np.sum([design_covariance(*each) for each in survey.apart(influence)], axis=0)
    if survey.replicates is not None:
        return between_replicates(replicate_changes(influence, survey), survey)
    totals = unit_totals(unexplained(influence, survey), survey)
    covariance = between_units(totals, survey) * survey.inflation
    if survey.lonely == "adjust":
        lone = totals[survey.alone[survey.stratum]] - totals.mean(axis=0)
        covariance += lone.T @ (lone * (1 - survey.fraction[survey.alone, None]))
    return covariance


def unexplained(influence: np.ndarray, survey: Survey) -> np.ndarray:
    """Return the influence that calibration leaves (Deville and Särndal 1992).

    For an influence w u, that is w (u - x'B), where B regresses u on the calibrated columns x under
    the starting weights.
    """
    if survey.margins is None or survey.start is None:
        return influence
    slopes = (survey.margins.T * (survey.start / survey.weights)) @ influence
    return influence - (survey.margins * survey.weights[:, None]) @ slopes


def unit_totals(influence: np.ndarray, survey: Survey) -> np.ndarray:
    """Return the sums, (U, k), over each sampling unit's rows."""
    return _sums(survey.unit, influence, len(survey.stratum))


def between_units(totals: np.ndarray, survey: Survey) -> np.ndarray:
    """Return Σ (1 - f) G / (G - 1) (z - z̄)(z - z̄)', over the G units' totals z in each stratum."""
    units = np.bincount(survey.stratum)
    totals = totals - (_sums(survey.stratum, totals, len(units)) / units[:, None])[survey.stratum]
    factor = (1 - survey.fraction) * units / np.maximum(units - 1, 1)
    return totals.T @ (totals * factor[survey.stratum, None])


def replicate_changes(influence: np.ndarray, survey: Survey) -> np.ndarray:
    """Return how far each replicate moves the estimates, (R, k), to first order."""
    assert survey.replicates is not None
    return survey.replicates @ (influence / survey.weights[:, None]) - influence.sum(axis=0)


def between_replicates(changes: np.ndarray, survey: Survey) -> np.ndarray:
    """Return Σ scale (θ_r - centre)(θ_r - centre)', given each θ_r less the estimate, (R, k)."""
    scale = survey.replicate_scale
    assert scale is not None
    if survey.replicate_center == "mean":
        changes = changes - changes[scale > 0].mean(axis=0)
    return changes.T @ (changes * scale[:, None])


def _sums(label: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    n = len(label)
    return csc_array((np.ones(n), label, np.arange(n + 1)), (size, n)) @ values

"""The sampling variance of a sum over rows, with or without a survey design."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csc_array

from bayes_dr.core.domains import domain_rows
from bayes_dr.core.sample import Sample
from bayes_dr.core.survey import Survey
from bayes_dr.core.tiles import MANY_ROWS, blocks


def design_covariance(
    influence: np.ndarray, survey: Survey | None, reached: np.ndarray | None = None
) -> np.ndarray:
    """Return the covariance, (k, k), of the column sums of an influence function, (n, k).

    The weights are already in `influence`, whose columns add up to the estimates' errors. Without
    a design this is the plain sandwich, with no small-sample factor. With one, it is the variance
    between replicates, or else between the sampling units of each stratum, of what calibration
    leaves unexplained. `reached` is that of `strata_reached`; by default all count.

    >>> design_covariance(np.array([[-1.0], [1.0]]), None)
    array([[2.]])
    """
    terms = deviations(influence, survey, reached)
    return terms.T @ terms


def deviations(
    influence: np.ndarray, survey: Survey | None, reached: np.ndarray | None = None
) -> np.ndarray:
    """Return the terms, (units or replicates, k), whose cross-products are the covariance."""
    if survey is None:
        return influence
    if survey.samples:
        return np.vstack([deviations(*each) for each in survey.apart(influence)])
    if survey.replicates is not None:
        return _replicate_terms(replicate_changes(influence, survey), survey)
    totals = unit_totals(unexplained(influence, survey), survey)
    terms = _unit_terms(totals, survey) * inflation(survey, reached) ** 0.5
    if survey.lonely != "adjust":
        return terms
    return np.vstack([terms, lone_terms(influence, survey, reached)])


def lone_terms(influence: np.ndarray, survey: Survey, reached: np.ndarray | None) -> np.ndarray:
    """Return how far each stratum of one unit lies from the mean of all units, (strata, k)."""
    totals = unit_totals(unexplained(influence, survey), survey)
    counted = (survey.reached[:, None] if reached is None else reached)[survey.stratum]
    everywhere = counted | ~survey.reached[survey.stratum, None]  # with the units of weight 0
    center, lone = totals.sum(axis=0) / everywhere.sum(axis=0), survey.alone[survey.stratum]
    return (
        (totals[lone] - center) * counted[lone] * np.sqrt(1 - survey.fraction[survey.alone, None])
    )


def normal_draws(
    influence: np.ndarray,
    survey: Survey | None,
    reached: np.ndarray | None,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return normal errors, (count, k), that have the `design_covariance`.

    Each unit has a multiplier of its own, so that no column's draws depend on the other columns.
    With many units only their joint distribution is kept, which is far quicker.
    """
    terms = deviations(influence, survey, reached)
    if len(terms) > MANY_ROWS:
        terms = np.asarray(np.linalg.qr(terms, mode="r"))
    draws = np.zeros((count, terms.shape[1]))
    for units in blocks(np.arange(len(terms)), count):
        draws += rng.standard_normal((count, len(units))) @ terms[units]
    return draws


def strata_reached(
    sample: Sample, domains: Sequence[int], influence: np.ndarray | None
) -> np.ndarray | None:
    """Return which strata bear on each value, (H, k), if the rule for lone units asks.

    They are those of its domain, and any that sway it through a fitted model.
    """
    survey = sample.survey
    if not (survey and survey.lonely) or influence is None:
        return None
    rows = np.column_stack([domain_rows(sample, domain) for domain in domains])
    rows |= np.abs(influence) > 1e-12 * np.abs(influence).max(axis=0)
    return _sums(survey.stratum[survey.unit], 1.0 * rows, len(survey.fraction)) > 0


def inflation(survey: Survey, reached: np.ndarray | None = None) -> np.ndarray:
    """Return the factor on each variance that gives a stratum of one unit the others' average."""
    if survey.lonely != "average":
        return np.ones(1)
    reached = survey.reached[:, None] if reached is None else reached
    return np.asarray(reached.sum(axis=0) / reached[~survey.alone].sum(axis=0).clip(1))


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
    terms = _unit_terms(totals, survey)
    return terms.T @ terms


def _unit_terms(totals: np.ndarray, survey: Survey) -> np.ndarray:
    units = np.bincount(survey.stratum)
    totals = totals - (_sums(survey.stratum, totals, len(units)) / units[:, None])[survey.stratum]
    factor = (1 - survey.fraction) * units / np.maximum(units - 1, 1)
    return totals * np.sqrt(factor)[survey.stratum, None]


def replicate_changes(influence: np.ndarray, survey: Survey) -> np.ndarray:
    """Return how far each replicate moves the estimates, (R, k), to first order."""
    assert survey.replicates is not None
    return survey.replicates @ (influence / survey.weights[:, None]) - influence.sum(axis=0)


def between_replicates(changes: np.ndarray, survey: Survey) -> np.ndarray:
    """Return Σ scale (θ_r - centre)(θ_r - centre)', given each θ_r less the estimate, (R, k)."""
    terms = _replicate_terms(changes, survey)
    return terms.T @ terms


def _replicate_terms(changes: np.ndarray, survey: Survey) -> np.ndarray:
    scale = survey.replicate_scale
    assert scale is not None
    if survey.replicate_center == "mean":
        changes = changes - changes[scale > 0].mean(axis=0)
    return changes * np.sqrt(scale)[:, None]


def _sums(label: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    n = len(label)
    return csc_array((np.ones(n), label, np.arange(n + 1)), (size, n)) @ values

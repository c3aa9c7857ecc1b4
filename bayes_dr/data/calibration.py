"""A survey's weights, calibrated to a population's totals."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from bayes_dr.core.calibration import CALIBRATIONS
from bayes_dr.core.raking import obstacles
from bayes_dr.core.survey import Survey
from bayes_dr.data.population import Population
from bayes_dr.data.totals import margins
from bayes_dr.errors import InputError
from bayes_dr.io.columns import count_rows, listing
from bayes_dr.io.table import Table

_FEWEST_ROWS_PER_TOTAL = 10
_NO_WEIGHT = 1e-8  # of its own: raking leaves less to a row for which the totals have no room


def calibrated(
    survey: Survey, table: Table, rows: np.ndarray, known: Any, method: str, weighted: bool
) -> Survey:
    """Return the design with its weights, and each replicate's, calibrated to `known` totals."""
    if not isinstance(known, Population) or known.totals is None:
        raise InputError(
            "`calibrate` takes a population's totals, as in calibrate=bayes_dr.Population(totals="
            "{'sex': {'f': 5100, 'm': 4900}}). For a survey of the population, use `population`."
        )
    target, n = margins(known, table, rows), len(rows)
    if target.size is None:
        unsized = "The totals do not give the population's size"
        cure = "Give the Population a `size`, or a factor's counts."
        if not weighted:
            raise InputError(f"{unsized}, and there are no `weights` to estimate it. {cure}")
        table.findings.warn(
            "calibration-without-size",
            f"{unsized}, so the weights reproduce the sums of those columns but not their means, "
            f"and a mean gains little precision. {cure}",
        )
    # Weights of mean 1 are made to reach the totals of a population of about n units.
    unit, start, root = (target.size or survey.size) / n, survey.weights, np.sqrt(survey.weights)
    q, r = np.linalg.qr(target.matrix * root[:, None])
    x, sums = q / root[:, None], solve_triangular(r.T, target.sums / unit, lower=True)
    weights = CALIBRATIONS[method](start, x, sums)
    raked = weights if weights is not None and weights.min() > 0 else None
    raked = CALIBRATIONS["raking"](start, x, sums) if raked is None else raked
    if weights is None or raked is None or (raked / start).min() < _NO_WEIGHT:
        blamed = obstacles(target.matrix.T, start, target.sums) if target.size else []
        columns = [target.names[j] for j in blamed] if raked is None and blamed else known.totals
        raise InputError(
            f"No positive weights reach the totals of {listing(columns)}: the sample lacks the "
            "combinations of values that they need. Check the totals, merge rare levels, or "
            "calibrate to fewer columns."
        )
    if len(negative := rows[weights <= 0]):
        raise InputError(
            f"Linear calibration gives a negative weight to {count_rows(negative)}, and no model "
            "can be fitted under those. Use calibration='raking', whose weights are positive."
        )
    change = weights / start * (unit * n / survey.size if weighted else 1)
    table.findings.note(
        "calibrated",
        f"Calibration multiplied {'the' if weighted else 'equal'} weights by {change.min():.3g} to "
        f"{change.max():.3g}, so that these {n:,} rows stand for the whole population.",
    )
    if (worth := weights.sum() ** 2 / (weights @ weights)) < _FEWEST_ROWS_PER_TOTAL * len(sums):
        table.findings.warn(
            "calibrated-weights-extreme",
            f"The calibrated weights are worth {worth:,.0f} equal rows, which is few for "
            f"{len(sums)} totals, so the standard error may be much too small. Merge rare levels, "
            "or calibrate to fewer columns.",
        )
    mean = weights.mean()
    survey = replace(
        survey,
        weights=weights / mean,
        size=float(weights.sum() * unit),
        calibration=method,
        start=start / mean,
        margins=x * np.sqrt(mean),
    )
    if survey.replicates is None:
        return survey
    return replace(survey, replicates=_each_replicate(survey, survey.replicates / mean, table))


def _each_replicate(survey: Survey, replicates: np.ndarray, table: Table) -> np.ndarray:
    """Calibrate each replicate. One that cannot be is moved as linearisation would move it."""
    x, start = survey.margins, survey.start
    assert x is not None
    assert start is not None
    sums, failed = survey.weights @ x, []
    for r, given in enumerate(replicates):
        weights = CALIBRATIONS[survey.calibration](given, x, sums)
        if weights is None:
            failed.append(r + 1)
            weights = given * survey.weights / start
            weights += start * (x @ (sums - weights @ x))
        replicates[r] = weights
    if failed:
        table.findings.warn(
            "replicates-not-calibrated",
            f"The rows of {len(failed)} of the {len(replicates)} replicates (the first is number "
            f"{failed[0]}) cannot reach the totals. Those were calibrated to first order, so the "
            "standard error may be too small. Merge the levels that few sampling units have.",
        )
    return replicates

"""The E-value: how strong a confounder must be, in risk ratios, to bring a fit to a threshold."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_dr.core.domains import domain_rows
from bayes_dr.core.quantities import answer_rows, check_events, contrast_warnings
from bayes_dr.core.sample import Sample
from bayes_dr.errors import InputError
from bayes_dr.fitting import Analysis
from bayes_dr.sensitivity.bounds import Bound, outcome_range
from bayes_dr.sensitivity.scope import threshold_of

_LOG_RATIO_PER_SD = 0.91


def e_value(ratio: float, null: float = 1.0) -> float:
    """Return the E-value of VanderWeele and Ding (2017) for moving a ratio of means to `null`.

    A confounder needs a risk ratio of that size with both the outcome and the arm.

    >>> e_value(1.8), e_value(1.0)
    (3.0, 1.0)
    """
    if min(ratio, null) <= 0:
        return np.inf
    apart = max(ratio / null, null / ratio)
    return float(apart + np.sqrt(apart * (apart - 1)))


def e_values(ratio: float, low: float, high: float, null: float = 1.0) -> tuple[float, float]:
    """Return the E-values of an estimate, and of the point of its interval nearest `null`."""
    return e_value(ratio, null), e_value(float(np.clip(null, low, high)), null)


def risk_ratio(difference: np.ndarray) -> np.ndarray:
    """Return VanderWeele and Ding's approximate risk ratio for a difference in SDs."""
    with np.errstate(over="ignore"):
        return np.exp(_LOG_RATIO_PER_SD * difference)


def as_ratios(
    analysis: Analysis, bounds: Sequence[Bound], threshold: float | None
) -> tuple[list[np.ndarray], str]:
    """Return each estimate, its limits and the threshold as ratios of means, and how in words.

    For a mean, the ratio is of the nonrespondents' mean to that which would give the threshold.
    """
    sample, settings, fit = analysis.sample, analysis.settings, analysis.fit
    binary = outcome_range(analysis).binary
    if threshold is None:
        return [], ""
    if sample.treatment and binary and settings.scale != "ratio":
        if threshold != threshold_of(analysis, None):
            return [], "There is no E-value, since this threshold is no one risk ratio."
        settings, threshold = replace(settings, scale="ratio"), 1.0
        if not _has_ratio(replace(analysis, settings=settings)):
            return [], "There is no E-value, since an arm has too few events for a risk ratio."
    elif settings.scale == "odds-ratio":
        return [], "There is no E-value for the odds ratio of an outcome that is not 0 or 1."
    elif settings.scale == "ratio" and np.nanmin(sample.y) < 0:
        return [], "There is no E-value for the ratio of an outcome that can be below 0."
    exact, ratios = binary or settings.scale == "ratio", []
    for bound, row in zip(bounds, answer_rows(sample, settings, fit), strict=True):
        values = np.array([row.estimate, row.low, row.high, threshold]) / bound.size
        ratios.append(_ratios(sample, bound, values, exact))
    whose = "" if sample.treatment else " among nonrespondents"
    if exact:
        return (
            ratios,
            f"The E-value is that of the ratio of {'risks' if binary else 'means'}{whose}.",
        )
    return ratios, (
        f"The E-value is approximate: it reads a difference{whose} of d SDs of "
        f"{sample.outcome_name} as a risk ratio of exp(0.91 d)."
    )


def _ratios(sample: Sample, bound: Bound, values: np.ndarray, exact: bool) -> np.ndarray:
    """Return a row's estimate, limits and threshold, (4,), as ratios; NaN with too few rows."""
    estimand = bound.row.estimand
    weights, y = sample.weights * domain_rows(sample, estimand.domain), sample.y[sample.observed]
    seen = weights[sample.observed]
    with np.errstate(all="ignore"):
        if sample.treatment is None and estimand.over == "all":
            values = (values * weights.sum() - seen @ y) / weights[~sample.observed].sum()
        if exact:
            return values
        spread = np.sqrt(np.cov(y, aweights=seen)) if np.count_nonzero(seen) > 1 else np.nan
        return risk_ratio((values - values[3]) / spread)


def _has_ratio(analysis: Analysis) -> bool:
    try:
        check_events(analysis.sample, "ratio")
        return not contrast_warnings(analysis.sample, analysis.settings, analysis.fit)
    except InputError:
        return False

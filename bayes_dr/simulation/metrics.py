"""How well estimates did over replicates, with Monte Carlo standard errors."""

import numpy as np

STATISTICS = ("bias", "pct_bias", "rmse", "mae", "coverage", "width", "rmse_ratio")

Measured = tuple[float, float]  # a value and its Monte Carlo standard error
_UNKNOWN = (np.nan, np.nan)


def performance(
    error: np.ndarray, low: np.ndarray, high: np.ndarray, full: np.ndarray
) -> dict[str, float]:
    """Return each statistic, then its standard error as ``<name>_mcse``; NaN where undefined.

    The arguments have one entry for each replicate, and the truth has been subtracted from all of
    them: the estimate, its interval's limits, and the full-data estimate.

    >>> error = np.array([-1.0, 1.0, 3.0])
    >>> figures = performance(error, error - 2, error + 2, error / 2)
    >>> [round(figures[name], 2) for name in STATISTICS]
    [1.0, 50.0, 1.91, 1.0, 0.67, 4.0, 2.0]
    """
    figures = dict.fromkeys(STATISTICS, _UNKNOWN)
    if len(error):
        figures |= {"bias": _mean(error), "pct_bias": _pct_bias(error), "rmse": _rms(error)}
        figures |= {"mae": _median(np.abs(error)), "rmse_ratio": _rms_ratio(error, full)}
        if not np.isnan(high - low).any():
            figures |= {"coverage": _mean((low <= 0) & (high >= 0)), "width": _mean(high - low)}
    values = {name: float(value) for name, (value, _) in figures.items()}
    return values | {f"{name}_mcse": float(se) for name, (_, se) in figures.items()}


def _se(influence: np.ndarray) -> float:
    """Return the standard error of a statistic that moves as the mean of these values does."""
    return influence.std(ddof=1) / np.sqrt(len(influence)) if len(influence) > 1 else np.nan


def _mean(values: np.ndarray) -> Measured:
    return values.mean(), _se(values)


def _pct_bias(error: np.ndarray) -> Measured:
    if np.ptp(error) == 0:
        return _UNKNOWN
    sd = error.std(ddof=1)
    ratio, z = error.mean() / sd, (error - error.mean()) / sd
    return 100 * ratio, 100 * _se(z - ratio * z**2 / 2)


def _rms(error: np.ndarray) -> Measured:
    rms = np.sqrt(np.mean(error**2))
    return rms, _se(error**2) / (2 * rms) if rms else 0.0


def _median(values: np.ndarray) -> Measured:
    """Its standard error is a quarter of the gap between the ranks 2 SDs to either side."""
    reach = min(1 / np.sqrt(len(values)), 0.5)
    low, median, high = np.quantile(values, [0.5 - reach, 0.5, 0.5 + reach])
    return median, (high - low) / 4 if len(values) > 1 else np.nan


def _rms_ratio(error: np.ndarray, other: np.ndarray) -> Measured:
    """Both come from the same samples, so the ratio is far steadier than either."""
    above, below = np.mean(error**2), np.mean(other**2)
    if not below > 0:
        return _UNKNOWN
    ratio = np.sqrt(above / below)
    return ratio, ratio / 2 * _se(error**2 / above - other**2 / below) if above else 0.0

"""Whether the user's draws can be what they are given as: each row's mean, in the table's order.

`draws` is (chains, draws, n), and `y` is what they predict, with NaN where it is not seen.
"""

import numpy as np

from bayes_dr.core.families import Family
from bayes_dr.errors import InputError

_CLEAR = 5  # standard errors, since a fitted model's own residuals have next to no level or slope
_FEWEST_ROWS = 20
_LEAST_GAP = 0.1  # SDs of y
_SLOPES = 0.5, 2.0
_NOISY = 0.8  # draws' variance over the residuals': about p / n for means, 1 or more for outcomes


def check_range(what: str, draws: np.ndarray, family: Family) -> None:
    """Refuse values that cannot be this family's means."""
    if draws.min() < family.low or draws.max() > family.high:
        need = "a probability" if family.binary else "a mean of 0 or more"
        raise InputError(
            f"{what} runs from {draws.min():.3g} to {draws.max():.3g}, but must be {need}. If it "
            f"is on the scale of a link, such as the {family.link}, apply the inverse link."
        )


def check_means(
    what: str, draws: np.ndarray, y: np.ndarray, weights: np.ndarray, family: Family
) -> list[str]:
    """Refuse what cannot be draws of the mean of y, and return warnings of what hardly can."""
    check_range(what, draws, family)
    seen = ~np.isnan(y)
    y, mean = y[seen], draws.mean(axis=(0, 1))[seen]
    varies = np.ptp(draws, axis=(0, 1)).any()
    if varies and not (draws[:, 0] % 1).any() and not (draws % 1).any():
        raise InputError(
            f"{what} has only whole numbers, as draws from a posterior predictive distribution "
            "do. Give draws of their mean or probability, such as Bambi's 'mu' or 'p'."
        )
    if varies and np.ptp(y) and (draws[0, 0, seen] == y).all():
        raise InputError(
            f"{what} repeats the observed values, as completed data sets do. Give draws of the "
            "model's mean, also in the rows that are observed."
        )
    warnings = []
    if not varies:
        warnings.append(
            f"{what} is the same in every draw, so the interval leaves out that model's "
            "uncertainty. Give posterior draws."
        )
    if len(y) < _FEWEST_ROWS or not np.ptp(y):
        return warnings
    if draws.shape[1] == draws.shape[2]:
        across = _evidence(draws.mean(axis=(0, 2))[seen], y)
        if across > _CLEAR and across > 2 * _evidence(mean, y):
            raise InputError(
                f"{what} follows the data along its second axis, and not along its last. "
                "Transpose it to (chain, draw, row)."
            )
    residual = y - mean
    if not family.binary and draws.var(axis=1)[:, seen].mean() > _NOISY * residual.var() > 0:
        warnings.append(
            f"{what} varies between draws as much as the outcomes do around it, as posterior "
            "predictive draws would. Those make the interval too wide. Give draws of the mean."
        )
    # The model may have been fitted with the survey weights or without.
    plain, weighted = (_miscalibrated(what, mean, y, w) for w in (np.ones_like(y), weights[seen]))
    return warnings + plain if weighted else warnings


def _evidence(x: np.ndarray, y: np.ndarray) -> float:
    """Return the correlation of two arrays, in standard errors."""
    return float(np.corrcoef(x, y)[0, 1] * np.sqrt(len(y))) if x.std() > 0 else 0.0


def _miscalibrated(what: str, mean: np.ndarray, y: np.ndarray, weights: np.ndarray) -> list[str]:
    """Regress y on its predictions, which should give their level and a slope of 1."""
    w = weights / weights.sum()
    gap, centred = w @ (y - mean), mean - w @ mean
    causes = "its scale, the order of its rows, and which level or arm it is for"
    if abs(gap) > max(_CLEAR * np.linalg.norm(w * (y - mean - gap)), _LEAST_GAP * y.std()):
        return [
            f"{what} averages {w @ mean:.4g} where the data average {w @ y:.4g}, so the "
            f"estimate may be far off. Check {causes}."
        ]
    if mean.std() <= 1e-9 * y.std():
        return []
    parts = w * centred / (w @ centred**2)
    slope = parts @ y
    error = np.linalg.norm(parts * (y - w @ y - slope * centred))
    if _SLOPES[0] < slope < _SLOPES[1] or abs(slope - 1) < _CLEAR * error:
        return []
    return [
        f"{what} does not follow the data: their slope on it is {slope:.2f}, not 1, so the "
        f"estimate may be far off. Check {causes}."
    ]

"""Put a variable on a scale on which it is near standard normal, however skewed it was."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

_KNOTS = 200
_WAVES = 12
_BULK = 2.3  # the normal score beyond which a value has no say in the straightening
_LARGEST_MISFIT = 0.1  # in variance; a uniform variable has 0.05


@dataclass(frozen=True, eq=False)
class Scores:
    """A table from a variable's values to their scores."""

    values: np.ndarray
    scores: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the scores, which stay level beyond the values in the table."""
        return np.interp(x, self.values, self.scores)

    @property
    def waves(self) -> int:
        """How many columns a curve in this variable has."""
        return min(len(self.values) - 1, _WAVES) if len(self.values) > 2 else 0


def score(x: np.ndarray) -> Scores:
    """Return normal scores of mid-ranks, smoothed. A variable with two values gets -1 and 1.

    >>> score(np.array([1.0, 10.0, 1000.0])).scores.round(2)
    array([-0.97,  0.  ,  0.97])
    """
    values, counts = np.unique(x, return_counts=True)
    if len(values) == 2:
        return Scores(values, np.array([-1.0, 1.0]))
    normal = ndtri((np.cumsum(counts) - counts / 2) / len(x))
    if len(values) > _KNOTS:
        kept = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], _KNOTS)))
        values, normal = values[kept], normal[kept]
    return Scores(values, _smoothed(values, normal))


def _smoothed(values: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Return the curve of Johnson's form, a + b asinh((x - c) / d), nearest the normal scores.

    Ranks jitter with the sample, and would make a smooth surface look rough. These curves run from
    a line to a logarithm. Where none comes near, as with separate clumps, the ranks are kept.
    """
    mass = np.diff(ndtr(np.concatenate([[-np.inf], (normal[1:] + normal[:-1]) / 2, [np.inf]])))
    bulk = mass * (np.abs(normal) < _BULK)
    if np.count_nonzero(bulk) < 5:
        return normal
    bulk /= bulk.sum()
    low, middle, high = np.interp([-1, 0, 1], normal, values)
    u = (values - middle) / (high - low)

    gaps, widths = np.geomspace(0.002, 4, 12), np.geomspace(0.01, 10, 13)
    inner = np.interp(np.linspace(-2, 2, 17), normal, u)
    centers = np.concatenate([inner, u[0] - gaps, u[-1] + gaps])
    curves = np.arcsinh((u - centers[:, None, None]) / widths[:, None]).reshape(-1, len(u))
    near = np.geomspace(3e-5, 0.03, 10)[:, None]
    curves = np.vstack([curves, np.log(u - u[0] + near), np.log(u[-1] - u + near)])
    curves -= (curves @ bulk)[:, None]
    slopes = curves @ (bulk * normal) / (curves**2 @ bulk + 1e-300)
    curves = bulk @ normal + slopes[:, None] * curves
    # An outlier may lie only so far beyond its rank's score.
    curves = np.clip(curves, np.minimum(normal, 0) - 1, np.maximum(normal, 0) + 1)
    misfit = (curves - normal) ** 2 @ mass
    return curves[misfit.argmin()] if misfit.min() < _LARGEST_MISFIT else normal

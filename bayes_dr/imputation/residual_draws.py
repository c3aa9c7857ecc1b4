"""The regression that imputes a number which the other columns all but determine.

The nearest observed value would be too coarse there. So each gap gets its own prediction, plus the
residual of a row whose prediction is near (Schenker and Taylor 1996).
"""

import numpy as np

_TIGHT = 0.25  # the residual SD, as a share of the number's own
_NEIGHBOURS = 20


def _decomposed(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an orthonormal basis of centred predictors, and the matrix that takes them to it."""
    basis, sizes, axes = np.linalg.svd(z, full_matrices=False)
    kept = sizes > 1e-7 * sizes.max(initial=0)
    return basis[:, kept], axes[kept].T / sizes[kept]


def is_tight(z: np.ndarray, x: np.ndarray) -> bool:
    """Return whether enough rows show that predictors, (rows, p), leave little of x."""
    if len(x) < max(4 * z.shape[1], 30):
        return False
    basis, x = _decomposed(z - z.mean(axis=0))[0], x - x.mean()
    left = x - basis @ (x @ basis)
    return bool(left @ left / (len(x) - 1 - basis.shape[1]) < _TIGHT**2 * x.var())


def draw(
    z: np.ndarray, x: np.ndarray, new: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return each new row's donor among the rows of centred `z`, and what to add to its x."""
    (basis, into), n = _decomposed(z), len(x)
    slopes = (x - x.mean()) @ basis
    fitted = x.mean() + basis @ slopes
    residuals = (x - fitted) * np.sqrt(n / (n - 1 - len(slopes)))
    noise = residuals.std() * rng.standard_normal(1 + len(slopes))
    predicted = x.mean() + noise[0] / np.sqrt(n) + new @ into @ (slopes + noise[1:])
    order = np.argsort(fitted)
    start = np.clip(
        np.searchsorted(fitted[order], predicted) - _NEIGHBOURS // 2, 0, n - _NEIGHBOURS
    )
    donors = order[start + rng.integers(_NEIGHBOURS, size=len(new))]
    return donors, _possible(predicted + residuals[donors], x) - x[donors]


def _possible(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Keep whole numbers whole and in their range. Others pass neither 0 nor a power of ten.

    >>> _possible(np.array([-0.1, 0.1, 0.95, 1.2]), np.array([0.2, 0.9]))
    array([0.2 , 0.1 , 0.95, 0.9 ])
    """
    within = values.clip(seen.min(), seen.max())
    if (seen == seen.round()).all():
        return within.round()
    low, high = (
        sign * 10 ** np.ceil(np.log10(end)) if end > 0 else 0
        for sign, end in ((-1, -seen.min()), (1, seen.max()))
    )
    return np.where((low < values) & (values < high), values, within)

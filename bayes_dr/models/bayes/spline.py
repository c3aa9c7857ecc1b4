"""Functions of the propensity as covariates of the outcome model (Little and An 2004).

Knots and scaling are set once, from the posterior mean of η. The columns themselves are evaluated
at each draw of η, which is how the propensity model's uncertainty reaches the outcome model.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

_INTERVALS = 10
_CELLS = 2**15  # which stay in the processor's cache
_KNOT_QUANTILES = {
    "quintiles": (0.2, 0.4, 0.6, 0.8),
    "linear": (0.25, 0.5, 0.75),
    "quadratic": (0.5,),
    "inverse": (),
}


@dataclass(frozen=True, eq=False)
class Basis:
    """Unpenalised columns, then penalised ones. The argument is η, or for "inverse" 1/π."""

    kind: str
    knots: np.ndarray
    kept: np.ndarray  # which of the kind's unpenalised columns add something to the outcome model
    center: np.ndarray  # of the kept columns
    scale: np.ndarray
    curves: np.ndarray  # (knots, k): the penalised columns' values at the knots

    @property
    def penalised(self) -> np.ndarray:
        """Which columns are penalised."""
        return np.arange(len(self.kept) + self.curves.shape[1]) >= len(self.kept)

    def columns(self, eta: np.ndarray) -> np.ndarray:
        """Return the columns, (..., rows, k), for η of shape (..., rows)."""
        if not self.curves.size:
            return self._free(eta)
        left, share = self._locate(eta)
        curved = np.take(np.diff(self.curves, axis=0), left, axis=0)
        curved *= share[..., None]
        curved += np.take(self.curves, left, axis=0)
        return np.concatenate([self._free(eta), curved], axis=-1) if self.kept.size else curved

    def evaluate(self, eta: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Return each draw's spline, (draws, rows), from its η and its (draws, k) coefficients."""
        free, curved = np.split(coefficients, [len(self.kept)], axis=1)
        total = np.einsum("drk,dk->dr", self._free(eta), free)
        values, step = curved @ self.curves.T, max(_CELLS // max(eta.shape[1], 1), 1)
        for start in range(0, len(eta) if self.curves.size else 0, step):
            draws = slice(start, start + step)
            left, share = self._locate(eta[draws])
            left += len(self.knots) * np.arange(len(left))[:, None]
            share *= np.diff(values[draws].ravel()).take(left)
            share += values[draws].take(left)
            total[draws] += share
        return total

    def _free(self, eta: np.ndarray) -> np.ndarray:
        if not self.kept.size:
            return np.empty((*eta.shape, 0))
        return (raw_columns(self.kind, eta, self.knots)[..., self.kept] - self.center) / self.scale

    def _locate(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the knot left of η, and how far η is toward the next. Flat beyond the ends."""
        share, passed = np.clip(eta, *self.knots[[0, -1]]), np.zeros(eta.shape, np.int8)
        for knot in self.knots[1:-1]:  # for so few, quicker than a search
            passed += (share >= knot).view(np.int8)
        left = passed.astype(np.intp)
        share -= self.knots.take(left)
        share /= np.diff(self.knots).take(left)
        return left, share


def raw_columns(kind: str, eta: Any, knots: np.ndarray, xp: Any = np) -> Any:
    """Return a kind's unpenalised columns. `xp` is NumPy, or PyTensor's like of it."""
    eta = eta[..., None]
    if kind == "quintiles":
        return (eta > knots).astype("float64")
    if kind == "linear":
        return xp.concatenate([eta, xp.maximum(eta - knots, 0)], axis=-1)
    if kind == "quadratic":
        return xp.concatenate([eta, eta**2, xp.maximum(eta - knots, 0) ** 2], axis=-1)
    return eta


def make_basis(kind: str, eta: np.ndarray, seen: np.ndarray, x: np.ndarray) -> Basis:
    """Lay a basis over `eta`, (n,), for an outcome model with design `x`, fitted where `seen`."""
    if kind == "penalized":
        knots = _spread_knots(eta, seen)
        curves = _bends(knots, np.quantile(eta[seen], np.linspace(0, 1, 201)))
    else:
        knots = np.unique(np.quantile(eta, _KNOT_QUANTILES[kind]))
        curves = np.empty((len(knots), 0))
    raw = raw_columns(kind, eta, knots)
    center, scale = raw.mean(axis=0), raw.std(axis=0)
    centred = raw - center
    unexplained = centred - x @ np.linalg.lstsq(x.T @ x, x.T @ centred, rcond=None)[0]
    varies = scale > 1e-9 * (1 + np.abs(center))
    kept = np.flatnonzero(varies & (unexplained.var(axis=0) > 1e-3 * scale**2))
    return Basis(kind, knots, kept, center[kept], scale[kept], curves)


def _spread_knots(eta: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return knots across the respondents' range, between even spacing and the rows' quantiles."""
    low, high = eta[seen].min(), eta[seen].max()
    if high - low < 1e-9:
        return np.array([low])
    grid = np.linspace(0, 1, _INTERVALS + 1)
    return 0.75 * np.quantile(np.clip(eta, low, high), grid) + 0.25 * (low + (high - low) * grid)


def _bends(knots: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """Return a linear spline whose independent coefficients penalise its changes of slope.

    Over `eta` the columns are orthogonal to each other and to a straight line, and their mean
    squares add up to 1.
    """
    if len(knots) < 3:
        return np.empty((len(knots), 0))
    at_knots = np.abs(knots[:, None] - knots[1:-1]) * np.sqrt(knots[2:] - knots[:-2])
    at_rows = np.column_stack([np.interp(eta, knots, column) for column in at_knots.T])
    line = np.polynomial.polynomial.polyfit(eta - eta.mean(), at_rows, 1)
    at_knots -= line[0] + np.outer(knots - eta.mean(), line[1])
    at_rows -= line[0] + np.outer(eta - eta.mean(), line[1])
    _, sizes, directions = np.linalg.svd(at_rows / np.sqrt(len(eta)), full_matrices=False)
    if sizes[0] < 1e-6 * np.abs(at_knots).max():  # η takes two values, so nothing can bend
        return np.empty((len(knots), 0))
    signs = np.sign((at_knots @ directions.T)[0])
    return at_knots @ directions.T * signs / np.linalg.norm(sizes)

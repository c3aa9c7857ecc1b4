"""Independent draws from a Gaussian regression with a penalised spline, from cross-products.

The model, on whitened columns::

    y | θ, σ  ~  Normal(Z θ, σ²)            σ² / σ₀²  ~  InverseGamma(1/2, 1/2)
    θⱼ | σ    ~  Normal(0, σ²)              for an unpenalised column
    θⱼ | σ, λ ~  Normal(0, σ² λ²)           for a penalised one;  λ ~ HalfStudentT(3, 1)

The columns of the spline differ from draw to draw. θ and σ integrate out, which leaves one
dimension, λ, to be drawn by inverting its CDF on a fine grid.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

SAMPLER = "independent conjugate draws"
PRIOR_ROWS = 1.0  # the prior on σ is worth this many rows
ROUGHNESS_DF = 3.0

_LOG_ROUGHNESS = np.linspace(-9, 7, 129)


@dataclass(frozen=True)
class CrossProducts:
    """Weighted sums of products. Z is the fixed design with y as one more column; S the spline."""

    zz: np.ndarray  # (p + 1, p + 1)
    zs: np.ndarray  # (draws, p + 1, k)
    ss: np.ndarray  # (draws, k, k)
    free: int  # how many of the spline's columns, which come first, are unpenalised
    count: float  # the sum of the weights


def sample_conjugate(
    sums: CrossProducts, guess: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return draws of the fixed coefficients, the spline's coefficients, σ and λ. `guess` is σ₀."""
    draws, p, free = len(sums.ss), len(sums.zz) - 1, sums.free

    # Integrate out the fixed columns, leaving the cross-products of [spline, y].
    root = np.linalg.cholesky(sums.zz[:p, :p] + np.eye(p))
    unroot = solve_triangular(root, np.eye(p), lower=True)
    right = np.concatenate([sums.zs, np.broadcast_to(sums.zz[:, p:], (draws, p + 1, 1))], axis=2)
    fixed = unroot @ right[:, :p]
    left = np.concatenate([sums.ss, sums.zs[:, p, :, None]], axis=2)
    rest = np.concatenate([left, right[:, p:]], axis=1) - fixed.mT @ fixed

    # Then the spline's unpenalised columns.
    free_root = np.linalg.cholesky(rest[:, :free, :free] + np.eye(free))
    loose = np.linalg.solve(free_root, rest[:, :free, free:])
    rest = rest[:, free:, free:] - loose.mT @ loose

    # In the eigenbasis of what is left, the penalised coefficients are independent.
    strength, axes = np.linalg.eigh(rest[:, :-1, :-1])
    strength = np.maximum(strength, 0)
    signal = (rest[:, -1:, :-1] @ axes)[:, 0]
    floor = PRIOR_ROWS * guess**2
    total, df = np.maximum(rest[:, -1, -1], 0) + floor, sums.count + PRIOR_ROWS

    def residual(precision: np.ndarray) -> np.ndarray:
        return np.maximum(total - (signal**2 / precision).sum(axis=1), floor)

    def log_density(log_roughness: float) -> np.ndarray:
        variance = np.exp(2 * log_roughness)
        precision = strength + 1 / variance
        prior = log_roughness - (ROUGHNESS_DF + 1) / 2 * np.log1p(variance / ROUGHNESS_DF)
        volume = np.log(precision * variance).sum(axis=1)
        return prior - volume / 2 - df / 2 * np.log(residual(precision))

    roughness = np.ones(draws)
    if strength.shape[1]:
        densities = np.column_stack([log_density(point) for point in _LOG_ROUGHNESS])
        roughness = np.exp(_draw_on_grid(densities, _LOG_ROUGHNESS, rng))
    precision = strength + 1 / roughness[:, None] ** 2
    sigma = np.sqrt(residual(precision) / rng.chisquare(df, draws))

    def noise(size: int) -> np.ndarray:
        return sigma[:, None, None] * rng.standard_normal((draws, size, 1))

    precision = precision[..., None]
    curved = axes @ (signal[..., None] / precision + noise(signal.shape[1]) / np.sqrt(precision))
    unpenalised = np.linalg.solve(
        free_root.mT, loose[..., -1:] - loose[..., :-1] @ curved + noise(free)
    )
    spline = np.concatenate([unpenalised, curved], axis=1)
    theta = (fixed[..., -1:] - fixed[..., :-1] @ spline + noise(p))[..., 0] @ unroot
    return theta, spline[..., 0], sigma, roughness


def _draw_on_grid(
    log_density: np.ndarray, grid: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return one draw for each row of densities, taken as constant around each grid point."""
    cumulative = np.exp(log_density - log_density.max(axis=1, keepdims=True)).cumsum(axis=1)
    cell = (cumulative < rng.random((len(cumulative), 1)) * cumulative[:, -1:]).sum(axis=1)
    return grid[cell] + (grid[1] - grid[0]) * (rng.random(len(cell)) - 0.5)

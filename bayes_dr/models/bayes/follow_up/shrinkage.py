"""A regression whose blocks of coefficients are normal about 0, with scales learnt from the data.

The scales are set where the Laplace approximation of their posterior is highest, by the fixed point
of MacKay (1992). Given them, the coefficients are drawn from a normal approximation that is moved
to the posterior mean.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.special import expit, log_expit

from bayes_dr.core.newton import damped_newton

PRIOR_ROWS = 1  # the weight of the prior on a residual variance, which is centred on its estimate
_ROUNDS, _UPDATES = 10, 4
_FIRST_SCALE = 0.2
_PROBES = 32


class Block(NamedTuple):
    """Columns whose coefficients share a scale."""

    labels: list[str]
    columns: np.ndarray  # (rows, width)
    sd: np.ndarray | float  # of each coefficient's prior; if the scale is learnt, at most
    # 0 if the scale is fixed. Otherwise about how large the block is expected to be, in units of
    # its sampling variance. The scale's prior has a Cauchy's tail, for those that are larger.
    size: float = 0.0
    center: float = 0.0


class Prior(NamedTuple):
    """Independent normals, each array (p,)."""

    center: np.ndarray
    sd: np.ndarray


class Likelihood(Protocol):
    """A concave log-likelihood. `theta` is (draws, p) unless it is one `point`, (p,)."""

    @property
    def weights(self) -> np.ndarray: ...
    def pointwise(self, theta: np.ndarray) -> np.ndarray: ...
    def gradient(self, theta: np.ndarray) -> np.ndarray: ...
    def information(self, point: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Logistic:
    """A logistic regression."""

    x: np.ndarray  # (rows, p)
    y: np.ndarray
    weights: np.ndarray

    def pointwise(self, theta: np.ndarray) -> np.ndarray:
        return np.asarray(log_expit((theta @ self.x.T) * (2 * self.y - 1)))

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        return np.asarray((self.weights * (self.y - expit(theta @ self.x.T))) @ self.x)

    def information(self, point: np.ndarray) -> np.ndarray:
        p = expit(self.x @ point)
        return np.asarray((self.x.T * (self.weights * p * (1 - p))) @ self.x)


@dataclass(frozen=True, eq=False)
class Normal:
    """A linear regression, at an estimate of its residual SD that has so many `degrees`."""

    x: np.ndarray  # (rows, p)
    y: np.ndarray
    weights: np.ndarray
    sigma: float = 1.0
    degrees: float = np.inf

    def pointwise(self, theta: np.ndarray, sigma: np.ndarray | None = None) -> np.ndarray:
        sd = self.sigma if sigma is None else sigma[:, None]
        return np.asarray(
            -(((self.y - theta @ self.x.T) / sd) ** 2 + np.log(2 * np.pi * sd**2)) / 2
        )

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        return np.asarray((self.weights * (self.y - theta @ self.x.T)) @ self.x / self.sigma**2)

    def information(self, point: np.ndarray) -> np.ndarray:
        return np.asarray((self.x.T * self.weights) @ self.x / self.sigma**2)

    def at_residuals(self, point: np.ndarray, used: float) -> "Normal":
        """Return it with the SD of the residuals, given the fit's effective number of terms."""
        degrees = max(self.weights.sum() - used, 1)
        squares = self.weights @ (self.y - self.x @ point) ** 2
        return replace(self, sigma=max(np.sqrt(squares / degrees), 1e-5), degrees=degrees)


def _precision(information: np.ndarray, prior: Prior) -> tuple[np.ndarray, bool]:
    return cho_factor(information + np.diag(prior.sd**-2))  # type: ignore[no-any-return]


def _slope(likelihood: Likelihood, prior: Prior, theta: np.ndarray) -> np.ndarray:
    return np.asarray(likelihood.gradient(theta) - (theta - prior.center) / prior.sd**2)


def find_mode(
    likelihood: Likelihood, prior: Prior, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior mode, (p,), and the likelihood's information there, (p, p)."""
    information = likelihood.information(start)
    if isinstance(likelihood, Normal):  # for which one step is exact
        slope = _slope(likelihood, prior, start[None])[0]
        return start + cho_solve(_precision(information, prior), slope), information

    def step_at(point: np.ndarray) -> np.ndarray | None:
        nonlocal information
        information = information if point is start else likelihood.information(point)
        slope = _slope(likelihood, prior, point[None])[0]
        step = cho_solve(_precision(information, prior), slope)
        return None if slope @ step < 1e-4 else step

    def moved(point: np.ndarray, step: np.ndarray) -> np.ndarray | None:
        theta = np.array([point, point + step])
        with np.errstate(over="ignore", invalid="ignore"):
            heights = likelihood.pointwise(theta) @ likelihood.weights
        heights -= (((theta - prior.center) / prior.sd) ** 2).sum(axis=1) / 2
        return theta[1] if heights[1] >= heights[0] else None

    return damped_newton(start, step_at, moved)[0], information


class Learnt(NamedTuple):
    """A prior whose scales are settled, and the fit under it."""

    prior: Prior
    mode: np.ndarray
    used: float  # the effective number of coefficients
    sigma: float  # the residual SD of a `Normal`, or 1


def learn(likelihood: Likelihood, blocks: list[Block]) -> Learnt:
    """Settle the scale s of each block, whose w coefficients θ have the posterior variances v::

    s² = (Σ θ² + size / Σ information) / (Σ (1 - v / s²) + 1)
    """
    widths = [len(block.labels) for block in blocks]
    group, sizes = np.repeat(np.arange(len(blocks)), widths), np.array([b.size for b in blocks])
    widest = np.concatenate([np.broadcast_to(b.sd, len(b.labels)) for b in blocks])
    center = np.array([block.center for block in blocks])[group]
    scales = np.where(sizes > 0, _FIRST_SCALE, 1.0)
    mode, sigma = center, 1.0

    def sums(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, values, len(blocks))

    for _ in range(_ROUNDS):
        prior, before = Prior(center, widest * scales[group]), np.log([*scales, sigma])
        mode, information = find_mode(likelihood, prior, mode)
        pull = information @ (mode - center) + likelihood.gradient(mode[None])[0]
        floors = sizes / np.maximum(sums(information.diagonal() * widest**2), 1e-12)
        for _ in range(_UPDATES if sizes.any() else 1):
            prior = Prior(center, widest * scales[group])
            covariance = cho_solve(_precision(information, prior), np.eye(len(mode)))
            shift, used = covariance @ pull, 1 - covariance.diagonal() / prior.sd**2
            wanted = np.sqrt((sums((shift / widest) ** 2) + floors) / (sums(used) + 1))
            scales = np.where(sizes > 0, wanted.clip(1e-8, 1), 1.0)
        if isinstance(likelihood, Normal):
            likelihood = likelihood.at_residuals(center + shift, used.sum())
            sigma = likelihood.sigma
        if np.abs(np.log([*scales, sigma]) - before).max() < 0.05:
            break
    return Learnt(prior, mode, float(used.sum()), sigma)


def draw(
    likelihood: Likelihood, learnt: Learnt, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return draws of the coefficients, (count, p), and of a `Normal`'s residual SD, or else 1."""
    prior, sigma, stretch = learnt.prior, np.ones(count), np.ones(count)
    if isinstance(likelihood, Normal):
        likelihood = replace(likelihood, sigma=learnt.sigma)
    mode, information = find_mode(likelihood, prior, learnt.mode)
    factor = _precision(information, prior)

    def offsets(z: np.ndarray) -> np.ndarray:
        return np.asarray(solve_triangular(factor[0], z.T).T)

    if isinstance(likelihood, Normal):
        fitted = likelihood.at_residuals(mode, learnt.used)
        degrees = fitted.degrees + PRIOR_ROWS
        sigma = fitted.sigma * np.sqrt(degrees / rng.chisquare(degrees, count))
        stretch = sigma / learnt.sigma
    else:
        # The slope averages 0 over the posterior. Its curvature about the mode gives the mean.
        probes = offsets(rng.choice([-0.5, 0.5], (_PROBES, len(mode))))
        around = np.mean(
            [_slope(likelihood, prior, mode + np.array([x, -x])) for x in probes], (0, 1)
        )
        at_mode = _slope(likelihood, prior, mode[None])[0]
        mode = mode + cho_solve(factor, at_mode + 4 * (around - at_mode))
    return mode + stretch[:, None] * offsets(rng.standard_normal((count, len(mode)))), sigma

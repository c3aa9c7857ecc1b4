"""A regression's posterior together with the family's parameters, for the Laplace sampler.

Derivatives are central differences, row by row. They only shape proposals, so their error does not
reach the draws.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_dr.core.families import Family
from bayes_dr.models.bayes.priors import log_density
from bayes_dr.models.bayes.samplers.summing import summed

_STEP = 1e-3  # in a parameter's log, and in about one row's standard errors of η


@dataclass(frozen=True, eq=False)
class WithNoise:
    """θ is the coefficients, which have a standard normal prior, then a log for each parameter."""

    x: np.ndarray  # (n, p)
    weights: np.ndarray  # (n,)
    y: np.ndarray  # (n,)
    family: Family
    origin: float  # η is origin + unit * x θ
    unit: float
    relative_sd: np.ndarray  # (n,) multiplies the parameters that have the units of y
    start: np.ndarray

    def noise(self, logs: np.ndarray, relative_sd: Any = 1.0) -> dict[str, np.ndarray]:
        """Return the parameters in the data's units, from their logs along the first axis."""
        return {
            each.name: each.least + np.exp(log) * (self.unit * relative_sd if each.scaled else 1)
            for each, log in zip(self.family.parameters, logs, strict=True)
        }

    def _rows(self, eta: np.ndarray, logs: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        """Return the log-likelihood, (draws, rows), given logs of shape (draws, parameters)."""
        noise = self.noise(logs.T[..., None], self.relative_sd[rows])
        return self.family.log_density(self.y[rows], self.origin + self.unit * eta, noise)

    def _log_prior(self, logs: np.ndarray) -> np.ndarray:
        pairs = zip(self.family.parameters, logs.T, strict=True)
        return logs.sum(axis=1) + sum(log_density(each.prior, np.exp(log)) for each, log in pairs)

    def log_posterior(self, theta: np.ndarray, show: bool = False) -> np.ndarray:
        """Return the unnormalised log posterior at each row of `theta`."""
        beta, logs = np.hsplit(theta, [self.x.shape[1]])

        def of_tile(draws: slice, rows: np.ndarray) -> np.ndarray:
            return self._rows(beta[draws] @ self.x[rows].T, logs[draws], rows) @ self.weights[rows]

        with np.errstate(all="ignore"):
            total = self._log_prior(logs) - 0.5 * (beta**2).sum(axis=1)
            total += summed(of_tile, len(theta), len(self.x), show)
        return np.where(np.isfinite(total), total, -np.inf)

    def _slopes(self, theta: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Return the weighted slopes in η and each log, (moves, 1 + parameters, rows).

        Each is taken after one of `moves`, in steps, and is per step. Those in the logs include
        the prior's, shared among the rows.
        """
        beta, logs = np.split(theta, [self.x.shape[1]])
        axes = np.eye(moves.shape[1])
        points = (moves[:, None] + np.stack([axes, -axes])[:, None]).reshape(-1, len(axes))
        eta = self.x @ beta + points[:, :1] * self._steps(theta)[0]
        logs = logs + _STEP * points[:, 1:]
        values = self._rows(eta, logs) * self.weights + self._log_prior(logs)[:, None] / len(self.x)
        above, below = values.reshape(2, len(moves), len(axes), -1)
        return (above - below) / 2

    def _steps(self, theta: np.ndarray) -> np.ndarray:
        scale = np.exp(theta[self.x.shape[1]]) if self.family.parameters[0].scaled else 1.0
        return _STEP * np.array([scale, *np.ones(len(self.family.parameters))])

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        """Return the gradient of the log posterior."""
        with np.errstate(all="ignore"):
            steps = self._steps(theta)
            slopes = self._slopes(theta, np.zeros((1, len(steps))))[0] / steps[:, None]
            return np.append(slopes[0] @ self.x - theta[: self.x.shape[1]], slopes[1:].sum(axis=1))

    def precision_root(self, theta: np.ndarray) -> np.ndarray:
        """Return the upper Cholesky factor of the curvature, made positive where it is not."""
        steps, p = self._steps(theta), self.x.shape[1]
        with np.errstate(all="ignore"):
            axes = np.eye(len(steps))
            bend = (self._slopes(theta, -axes) - self._slopes(theta, axes)) / 2
            bend = np.nan_to_num(bend / np.outer(steps, steps)[..., None], posinf=0, neginf=0)
        mixed = bend[0, 1:] @ self.x
        own = (self.x.T * bend[0, 0]) @ self.x + np.eye(p)
        values, vectors = np.linalg.eigh(np.block([[own, mixed.T], [mixed, bend[1:, 1:].sum(-1)]]))
        root = np.linalg.qr(np.sqrt(np.maximum(np.abs(values), 0.05))[:, None] * vectors.T, "r")
        return root * np.sign(np.diag(root))[:, None]

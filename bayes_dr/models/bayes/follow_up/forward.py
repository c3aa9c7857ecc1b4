"""A chain of regressions, each on the columns before it, run forward in time.

Column k has the linear predictor f_k + Σ_{j<k} γ_kj y_j. It is normal about that with the SD σ_k,
or 0 or 1 with those log odds.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

_MOST_PATHS = 16
_SWEEPS = 3


class Chain(NamedTuple):
    """The regressions in one arm, for some draws and rows."""

    base: np.ndarray  # f, (draws, rows, K)
    lags: np.ndarray  # γ, (draws, K, K), with a row for each column that is explained
    sigma: np.ndarray  # (draws, K)
    binary: np.ndarray  # (K,)

    def within(self, rows: np.ndarray) -> "Chain":
        """Return it for some of its rows."""
        return self._replace(base=self.base[:, rows])

    def predictors(self, history: np.ndarray) -> np.ndarray:
        """Return what the first k columns, (draws, rows, k), make of every column's predictor."""
        return np.asarray(self.base + history @ self.lags[:, :, : history.shape[-1]].swapaxes(1, 2))

    def expected(self, history: np.ndarray) -> np.ndarray:
        """Return the mean of every column, (draws, rows, K), given the first k.

        Before a binary column, each path splits in two: at 0 and 1, or at one SD either side of the
        mean. Past `_MOST_PATHS` each takes one side, by numbers that are the same in every draw.
        """
        known, means = history.shape[-1], np.empty_like(self.base)
        means[..., :known] = history
        eta, share = self.predictors(history)[None, ..., known:], np.ones((1, 1, 1))
        for k in range(known, len(self.binary)):
            value = expit(eta[..., 0]) if self.binary[k] else eta[..., 0]
            means[..., k], eta = (share * value).sum(axis=0), eta[..., 1:]
            if self.binary[k + 1 :].any():
                low, high, up = 0 * value, 0 * value + 1, value
                if not self.binary[k]:
                    sigma = self.sigma[:, k, None]
                    low, high, up = value - sigma, value + sigma, 0 * value + 0.5
                if len(eta) < _MOST_PATHS:
                    eta, value = np.concatenate([eta, eta]), np.concatenate([low, high])
                    share = np.concatenate([share * (1 - up), share * up])
                else:
                    cuts = np.random.default_rng(k).random((_MOST_PATHS, 1, up.shape[-1]))
                    value = np.where(cuts < up, high, low)
            eta = eta + value[..., None] * self.lags[:, None, k + 1 :, k]
        return means

    def drawn(self, values: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
        """Return a draw of column k, (draws, rows), given the earlier `values`."""
        eta = self.predictors(values[..., :k])[..., k]
        if self.binary[k]:
            return 1.0 * (rng.random(eta.shape) < expit(eta))
        return np.asarray(eta + self.sigma[:, k, None] * rng.standard_normal(eta.shape))

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """Return that of each column given the earlier ones, (draws, rows, K)."""
        eta, sigma = self.predictors(values), self.sigma[:, None]
        normal = -(((values - eta) / sigma) ** 2 + np.log(2 * np.pi * sigma**2)) / 2
        return np.where(self.binary, log_expit(eta * (2 * values - 1)), normal)

    def refilled(
        self, values: np.ndarray, gaps: np.ndarray, followed: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return the values, (draws, rows, K), with their `gaps`, (rows, K), drawn again in turn.

        Each is drawn given the row's other columns that were `followed`. A normal one comes from
        its conditional under the normal columns, and any binary ones accept or reject that.
        """
        for k in np.tile(np.flatnonzero(gaps.any(axis=0)), _SWEEPS):
            proposed, judges = values.copy(), followed & (self.binary | self.binary[k])
            if self.binary[k]:
                proposed[..., k] = 1 - values[..., k]
                luck = rng.logistic(size=values.shape[:-1])
            else:
                slopes = (np.eye(len(self.binary))[k] - self.lags[:, :, k])[:, None]
                weights = slopes * (followed & ~self.binary) / self.sigma[:, None] ** 2
                precision = np.maximum((weights * slopes).sum(axis=-1), 1e-300)
                pull = (weights * (values - self.predictors(values))).sum(axis=-1)
                noise = rng.standard_normal(pull.shape)
                proposed[..., k] += noise / np.sqrt(precision) - pull / precision
                luck = rng.standard_exponential(pull.shape)
            proposed = np.where(gaps[:, k, None], proposed, values)
            gain = ((self.log_density(proposed) - self.log_density(values)) * judges).sum(axis=-1)
            values = np.where((gain + luck > 0)[..., None], proposed, values)
        return values


def after_dropout(
    own: Chain, reference: Chain, values: np.ndarray, seen: np.ndarray, assumption: str
) -> np.ndarray:
    """Return what an assumption adds to the mean of each value after dropout, (draws, rows, K).

    `seen`, (rows,), counts each row's columns before it left. With μ an arm's means given the
    covariates alone, and d the last of those columns (Carpenter, Roger and Kenward 2013):

    - copy-reference continues the history by the reference arm's regressions;
    - jump-to-reference does so for the history less μ_own plus μ_reference;
    - copy-increments adds μ_own - μ_reference at d to that.
    """
    apart = own.expected(values[..., :0]) - reference.expected(values[..., :0])
    change = np.zeros_like(values)
    for count in np.unique(seen[seen < values.shape[-1]]):
        rows = np.flatnonzero(seen == count)
        history, gained = values[:, rows, :count], apart[:, rows, :count]
        means = reference.within(rows).expected(
            history if assumption == "copy-reference" else history - gained
        )
        if assumption == "copy-increments" and count:
            means += gained[..., -1:]
        change[:, rows, count:] = (means - own.within(rows).expected(history))[..., count:]
    return change

"""The regression that imputes a column: the odds-ratio model of Chen, Xie and Qian (2011).

A column's observed values fall into classes k, each with a few features s_k. Given a row's
predictors z::

    P(class k | z) ∝ exp(a_k + s_k' B z)

With a contrast for each level as its features, this is the multinomial logit. With a number as its
feature it holds the normal, Poisson and gamma regressions, since the free a_k give the column any
shape. If the outcome is linear in x and x², then x given the outcome is of this form, with those
two as its features, however skewed x is.

The slopes B are normal about 0. They come in kinds, and each kind's scale is learnt from the data
(MacKay 1992), with room for a few large slopes among many small ones.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from bayes_dr.core.newton import damped_newton

_SMALLEST_GAIN = 0.05  # in log posterior
_DAMPING = 1e-4
_LEAST_CURVATURE = 0.04  # of an a_k that is drawn, which has none if its class is separated
_GUESS_WORTH = 2  # slopes: how much a kind's guessed scale counts
_KIND_WORTH = 3  # and how much a kind's scale counts, beside a slope's own size


class _Point(NamedTuple):
    theta: np.ndarray  # the a_k, and then B row after row
    probabilities: np.ndarray  # (classes, rows)
    height: float  # the log posterior


class OddsRatio:
    """The posterior for some rows' classes, which follows their predictors as those change."""

    def __init__(
        self, classes: np.ndarray, features: np.ndarray, kinds: np.ndarray, guesses: np.ndarray
    ) -> None:
        """`features` is (classes, r), `kinds` is (r, p), and `guesses` has each kind's scale."""
        self._classes, self._features = classes, features
        self._kinds, self._guesses = kinds.ravel(), guesses**2
        self._counts = np.bincount(classes).astype(float)
        self._variance = self._guesses[self._kinds]
        self._theta = np.concatenate([np.log(self._counts), np.zeros(kinds.size)])

    def learn(self, z: np.ndarray, rounds: int) -> None:
        """Find the mode and the slopes' scales in turn, given the predictors, (rows, p)."""
        self._climb(z)
        for _ in range(rounds):
            slopes, kinds = self._theta[len(self._counts) :], self._kinds
            root = cholesky(self._precision(_DAMPING), check_finite=False)
            inverse = solve_triangular(root, np.eye(len(root)), check_finite=False)
            unsure = np.einsum("ij,ij->i", inverse, inverse)[len(self._counts) :]
            squares, known = (
                np.bincount(kinds, values, len(self._guesses))
                for values in (slopes**2, 1 - unsure / self._variance)
            )
            shared = (squares + _GUESS_WORTH * self._guesses) / (known + _GUESS_WORTH)
            self._variance = (slopes**2 + unsure + _KIND_WORTH * shared[kinds]) / (1 + _KIND_WORTH)
            self._climb(z)

    def follow(self, z: np.ndarray) -> None:
        """Move to the mode for predictors that are much like the last, with their curvature."""
        self._climb(z, like_before=True)

    def parameters(self, rng: np.random.Generator) -> np.ndarray:
        """Return one draw from the normal approximation about the mode."""
        k = len(self._counts)
        change = solve_triangular(
            self._drawing_root, rng.standard_normal(len(self._theta)), check_finite=False
        )
        theta = self._theta + change
        # A normal draw would favour rare classes, so the a_k are set to give each a fair count.
        moved = self._information[:k] @ change
        wanted = self._counts * np.exp(
            (moved - self._information.diagonal()[:k] / 2 / self._counts) / self._counts
        )
        probabilities, factors = self._at(theta, self._z).probabilities, np.ones(k)
        for _ in range(4):
            factors = wanted / (probabilities @ (1 / (factors @ probabilities)) + 1e-100)
        theta[:k] += np.log(factors)
        return theta

    def draw(self, theta: np.ndarray, new: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return a class for each row of predictors, under these parameters."""
        logits = self._logits(theta, new)
        below = np.exp(logits - logits.max(axis=0)).cumsum(axis=0)
        return (below < rng.random(len(new)) * below[-1]).sum(axis=0)

    def _logits(self, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
        k, r = self._features.shape
        return self._features @ (theta[k:].reshape(r, z.shape[1]) @ z.T) + theta[:k, None]

    def _at(self, theta: np.ndarray, z: np.ndarray) -> _Point:
        logits = self._logits(theta, z)
        logits -= logits.max(axis=0)
        height = logits[self._classes, np.arange(len(z))].sum()
        probabilities = np.exp(np.maximum(logits, -100, out=logits), out=logits)
        totals = probabilities.sum(axis=0)
        probabilities /= totals
        penalty = theta[len(self._counts) :] ** 2 @ (1 / self._variance) / 2
        return _Point(theta, probabilities, height - np.log(totals).sum() - penalty)

    def _climb(self, z: np.ndarray, *, like_before: bool = False) -> None:
        """Take Newton's steps. With `like_before`, the first few use the curvature in hand."""
        stale, k, last = 5 * like_before, len(self._counts), np.zeros(len(self._theta))

        def step_at(point: _Point) -> np.ndarray | None:
            nonlocal stale
            if (stale := stale - 1) < 0:
                self._set_curvature(point.probabilities, z)
            residuals = self._features[self._classes].T - self._features.T @ point.probabilities
            slopes = (residuals @ z).ravel() - point.theta[k:] / self._variance
            gradient = np.concatenate([self._counts - point.probabilities.sum(axis=1), slopes])
            step = cho_solve((self._root, False), gradient, check_finite=False)
            if gradient @ step / 2 > _SMALLEST_GAIN * (1 + 9 * like_before):
                return step
            last[:] = step  # which is too small to need checking
            return None

        def moved(point: _Point, step: np.ndarray) -> _Point | None:
            trial = self._at(point.theta + step, z)
            return trial if trial.height > point.height else None

        top, _ = damped_newton(self._at(self._theta, z), step_at, moved)
        self._theta, self._z = top.theta + last, z

    def _set_curvature(self, probabilities: np.ndarray, z: np.ndarray) -> None:
        s, (k, r), p = self._features, self._features.shape, z.shape[1]
        expected, blocks = s.T @ probabilities, [slice(k + j * p, k + j * p + p) for j in range(r)]
        upper = np.zeros((len(self._theta), len(self._theta)))
        upper[:k, :k] = np.diag(probabilities.sum(axis=1)) - probabilities @ probabilities.T
        sums = probabilities @ z
        for i in range(r):
            upper[:k, blocks[i]] = s[:, i, None] * sums - (probabilities * expected[i]) @ z
            for j in range(i, r):
                covariance = (s[:, i] * s[:, j]) @ probabilities - expected[i] * expected[j]
                upper[blocks[i], blocks[j]] = (z.T * covariance) @ z
        self._information = np.triu(upper) + np.triu(upper, 1).T
        self._root, self._drawing_root = (
            cholesky(self._precision(least), check_finite=False)
            for least in (_DAMPING, _LEAST_CURVATURE)
        )

    def _precision(self, least: float) -> np.ndarray:
        """Return the posterior's, with `least` added for each a_k."""
        prior = np.concatenate([np.full(len(self._counts), least), 1 / self._variance])
        return self._information + np.diag(prior + 1e-9 * self._information.diagonal())

"""Exact sampling of a GLM's posterior by Metropolis steps from its Laplace approximation.

The coefficients have a standard normal prior: scale the design by the prior's factor first. The
approximation only proposes, and each proposal is accepted or rejected against the true posterior.
Proposals are independent if their importance weights show a good fit, and otherwise follow short
Hamiltonian paths. Where those fail too the sampler declines, so that NUTS can take over.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.special import softmax

from bayes_dr.core import likelihoods
from bayes_dr.core.newton import climb
from bayes_dr.core.tiles import blocks
from bayes_dr.progress import track

SAMPLER = "Metropolis steps from a Laplace approximation"

_TAIL_DF = 20.0  # the proposal is a multivariate t, whose tails cover a skewed posterior
_PILOT = 400
_LEAST_EFFICIENCY = 0.1
_WARM_UP = 80
_PATH_LENGTH = 1.7  # about a quarter turn, after which a normal posterior is forgotten
_SMALLEST_STEP = 0.1


@dataclass(frozen=True)
class Likelihood:
    """Each row's log-likelihood as a function of k linear predictors.

    `value` maps the predictors, (k, draws, rows), and the positions of their rows to (draws, rows).
    `terms` gives the derivatives in all rows, at one draw.
    """

    x: np.ndarray  # (n, p)
    weights: np.ndarray  # (n,)
    value: Callable[[np.ndarray, np.ndarray], np.ndarray]
    terms: likelihoods.Likelihood
    k: int = 1

    def log_posterior(self, theta: np.ndarray, show: bool = False) -> np.ndarray:
        """Return the unnormalised log posterior at each row of `theta`, (draws, k p)."""
        total = -0.5 * (theta**2).sum(axis=1)
        stacked = np.ascontiguousarray(theta.reshape(len(theta), self.k, -1).swapaxes(0, 1))
        tiles = list(blocks(np.arange(len(self.x)), len(theta)))
        with np.errstate(over="ignore", invalid="ignore"):
            for rows in track(tiles, "Sampling", show):
                total += self.value(stacked @ self.x[rows].T, rows) @ self.weights[rows]
        return np.where(np.isnan(total), -np.inf, total)

    def _terms(self, theta: np.ndarray) -> likelihoods.Terms:
        return self.terms(theta.reshape(self.k, -1) @ self.x.T)

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        """Return the gradient of the log posterior."""
        return ((self._terms(theta)[1] * self.weights) @ self.x).ravel() - theta

    def precision_root(self, theta: np.ndarray) -> np.ndarray:
        """Return the upper Cholesky factor of the curvature, made positive where it is not."""
        bend = self._terms(theta)[2] * self.weights

        def factor(bend: np.ndarray) -> np.ndarray:
            matrix = np.block([[(self.x.T * b) @ self.x for b in row] for row in bend])
            return cho_factor(matrix + np.eye(len(theta)))[0]

        try:
            return factor(bend)
        except np.linalg.LinAlgError:  # the robit likelihood is not log-concave
            return factor(np.maximum(bend, 0))


def find_mode(likelihood: Likelihood) -> np.ndarray:
    """Return the posterior mode."""

    def step_at(theta: np.ndarray) -> np.ndarray | None:
        gradient = likelihood.gradient(theta)
        step = cho_solve((likelihood.precision_root(theta), False), gradient)
        return None if gradient @ step < 1e-6 else step

    def moved(theta: np.ndarray, step: np.ndarray) -> np.ndarray | None:
        before, after = likelihood.log_posterior(np.array([theta, theta + step]))
        return theta + step if after >= before else None

    return climb(np.zeros(likelihood.k * likelihood.x.shape[1]), step_at, moved)[0]


def efficiency(log_weights: np.ndarray) -> float:
    """Return the share of importance draws that count: 1 if the proposal is the posterior."""
    if not np.isfinite(log_weights).any():
        return 0.0
    return float(1 / (len(log_weights) * (softmax(log_weights) ** 2).sum()))


def metropolis(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Run independence chains over proposals, (chains, steps); return the state at each step."""
    thresholds = (log_weights + rng.standard_exponential(log_weights.shape)).tolist()
    states = np.empty(log_weights.shape, dtype=int)
    for chain, (weights, needed) in enumerate(zip(log_weights.tolist(), thresholds, strict=True)):
        state, path = 0, []
        for step, threshold in enumerate(needed):
            if threshold > weights[state]:
                state = step
            path.append(state)
        states[chain] = path
    return states


def _hamiltonian(
    likelihood: Likelihood,
    center: np.ndarray,
    root: np.ndarray,
    chains: int,
    draws: int,
    rng: np.random.Generator,
    show: bool,
) -> np.ndarray | None:
    """Run short Hamiltonian paths with the approximation as their metric; None if steps get tiny.

    Independent proposals fail when several directions are skewed, as by levels with few rows.
    """
    factor, step, kept = solve_triangular(root, np.eye(len(center))), 0.4, []
    for count in track([*range(-_WARM_UP, draws)] * chains, "Sampling", show):
        if count == -_WARM_UP:  # each chain starts afresh, so that R̂ means what it should
            theta = center + factor @ rng.standard_normal(len(center)) / 2
            height = likelihood.log_posterior(theta[None])[0]
            pull = likelihood.gradient(theta) @ factor
        momentum, size = rng.standard_normal(len(center)), step * rng.uniform(0.8, 1.2)
        start, moved, force = height - momentum @ momentum / 2, theta, pull
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(int(np.ceil(_PATH_LENGTH / step))):
                momentum = momentum + size / 2 * force
                moved = moved + size * (factor @ momentum)
                force = likelihood.gradient(moved) @ factor
                momentum = momentum + size / 2 * force
            reached = likelihood.log_posterior(moved[None])[0]
            chance = np.nan_to_num(np.exp(min(reached - momentum @ momentum / 2 - start, 0)))
        if rng.random() < chance:
            theta, height, pull = moved, reached, force
        if count >= 0:
            kept.append(theta)
        elif (step := step * np.exp(0.08 * (chance - 0.85))) < _SMALLEST_STEP:
            return None
    return np.reshape(kept, (chains * draws, likelihood.k, -1))


def sample_laplace(
    likelihood: Likelihood, chains: int, draws: int, rng: np.random.Generator, show: bool = False
) -> np.ndarray | None:
    """Return (chains × draws, k, p) posterior draws, or None if the approximation is poor."""
    center = find_mode(likelihood)
    root = likelihood.precision_root(center)
    size = len(center)

    # The mean gradient around the mode moves the proposal to the mean of a skewed posterior.
    offsets = solve_triangular(root, rng.standard_normal((size, 12))).T
    with np.errstate(over="ignore", invalid="ignore"):
        pull = np.mean([likelihood.gradient(center + o) for o in (*offsets, *-offsets)], axis=0)
    if not np.isfinite(pull).all():
        return None
    center = center + cho_solve((root, False), pull)
    df = _TAIL_DF + 4 * size

    def propose(count: int) -> tuple[np.ndarray, np.ndarray]:
        z = rng.standard_normal((count, size)) * np.sqrt(df / rng.chisquare(df, (count, 1)))
        theta = center + solve_triangular(root, z.T).T
        log_proposal = -(df + size) / 2 * np.log1p((z**2).sum(axis=1) / df)
        return theta, likelihood.log_posterior(theta, show) - log_proposal

    expected = efficiency(propose(_PILOT)[1])
    if expected < _LEAST_EFFICIENCY:
        return _hamiltonian(likelihood, center, root, chains, draws, rng, show)
    thin = min(int(np.ceil(0.85 / expected**1.5)), 12)
    steps = (draws + 10) * thin
    theta, log_weights = propose(chains * steps)
    if efficiency(log_weights) * thin < 0.5:  # the pilot missed a heavy tail
        return _hamiltonian(likelihood, center, root, chains, draws, rng, show)
    states = metropolis(log_weights.reshape(chains, steps), rng)[:, 10 * thin :: thin]
    kept = (states + steps * np.arange(chains)[:, None]).ravel()
    return theta[kept].reshape(len(kept), likelihood.k, -1)

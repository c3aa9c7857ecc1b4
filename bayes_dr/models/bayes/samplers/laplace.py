"""Exact sampling of a GLM's posterior by Metropolis steps from its Laplace approximation.

The coefficients have a standard normal prior: scale the design by the prior's factor first. The
approximation only proposes, and each proposal is accepted or rejected against the true posterior.
Proposals are independent if their importance weights show a good fit, and otherwise follow short
Hamiltonian paths. Where those fail too the sampler declines, so that NUTS can take over.
Independent proposals come from every mode that is given, so those chains move between modes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.special import softmax

from bayes_dr.core import likelihoods
from bayes_dr.core.newton import damped_newton
from bayes_dr.models.bayes.samplers.noise import WithNoise
from bayes_dr.models.bayes.samplers.summing import summed
from bayes_dr.progress import track

METROPOLIS = "Metropolis steps from a Laplace approximation"
HAMILTONIAN = "Hamiltonian Monte Carlo with a Laplace approximation as its metric"

_TAIL_DF = 20.0  # the proposal is a multivariate t, whose tails cover a skewed posterior
_PILOT = 400
_LEAST_EFFICIENCY = 0.1
_MOST_THINNING = 12
_WARM_UP = 80
_PATH_LENGTH = 1.7  # about a quarter turn, after which a normal posterior is forgotten
_SMALL_STEP = 0.1
_SMALLEST_STEP = 0.025  # at 68 gradients a path, NUTS would do as well
_DIVERGENCE = 1000.0  # the error in a path's energy that counts as one, as in Stan and PyMC
_LEAST_SHARE = 1e-5  # of the posterior, for a mode to count


class Mode(NamedTuple):
    """A normal approximation of one peak of the posterior."""

    center: np.ndarray
    root: np.ndarray  # the precision's upper Cholesky factor
    log_mass: float  # up to a constant that all modes share


class Drawn(NamedTuple):
    """Draws, chain after chain, and how they were made."""

    theta: np.ndarray
    sampler: str
    stats: dict[str, np.ndarray]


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

    @property
    def start(self) -> np.ndarray:
        """Where the search for a mode begins."""
        return np.zeros(self.k * self.x.shape[1])

    def log_posterior(self, theta: np.ndarray, show: bool = False) -> np.ndarray:
        """Return the unnormalised log posterior at each row of `theta`, (draws, k p)."""
        stacked = np.ascontiguousarray(theta.reshape(len(theta), self.k, -1).swapaxes(0, 1))

        def of_tile(draws: slice, rows: np.ndarray) -> np.ndarray:
            return self.value(stacked[:, draws] @ self.x[rows].T, rows) @ self.weights[rows]

        with np.errstate(over="ignore", invalid="ignore"):
            total = summed(of_tile, len(theta), len(self.x), show) - 0.5 * (theta**2).sum(axis=1)
        return np.where(np.isnan(total), -np.inf, total)

    def _terms(self, theta: np.ndarray) -> likelihoods.RowLikelihood:
        return self.terms(theta.reshape(self.k, -1) @ self.x.T)

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        """Return the gradient of the log posterior."""
        return ((self._terms(theta)[1] * self.weights) @ self.x).ravel() - theta

    def precision_root(self, theta: np.ndarray) -> np.ndarray:
        """Return the upper Cholesky factor of the curvature, made positive where it is not."""
        bend = self._terms(theta)[2] * self.weights

        def factor(bend: np.ndarray) -> np.ndarray:
            matrix = np.block([[(self.x.T * b) @ self.x for b in row] for row in bend])
            return np.triu(cho_factor(matrix + np.eye(len(theta)))[0])

        try:
            return factor(bend)
        except np.linalg.LinAlgError:  # the robit likelihood is not log-concave
            return factor(np.maximum(bend, 0))


Target = Likelihood | WithNoise


def find_modes(likelihood: Target, starts: Sequence[np.ndarray] = ()) -> list[Mode]:
    """Return the modes above the usual start and these others, the weightiest first."""

    def step_at(theta: np.ndarray) -> np.ndarray | None:
        gradient = likelihood.gradient(theta)
        if not np.isfinite(gradient).all():
            return None
        step = cho_solve((likelihood.precision_root(theta), False), gradient)
        return None if gradient @ step < 1e-6 else step

    def moved(theta: np.ndarray, step: np.ndarray) -> np.ndarray | None:
        before, after = likelihood.log_posterior(np.array([theta, theta + step]))
        return theta + step if after >= before else None

    modes: list[Mode] = []
    for start in (likelihood.start, *starts):
        center = damped_newton(start, step_at, moved)[0]
        if all(np.linalg.norm(mode.root @ (center - mode.center)) > 0.1 for mode in modes):
            root, height = likelihood.precision_root(center), likelihood.log_posterior(center[None])
            modes.append(Mode(center, root, height[0] - np.log(np.diag(root)).sum()))
    return sorted(modes, key=lambda mode: -mode.log_mass)


def shares(modes: Sequence[Mode]) -> np.ndarray:
    """Return about how much of the posterior each mode holds."""
    return softmax([mode.log_mass for mode in modes])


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
    likelihood: Target,
    mode: Mode,
    chains: int,
    draws: int,
    rng: np.random.Generator,
    show: bool,
) -> Drawn | None:
    """Run short Hamiltonian paths with the approximation as their metric; None if they fail.

    Independent proposals fail when several directions are skewed, as by levels with few rows. A
    level that lies wholly in one category puts a wall beside the mode, which needs small steps.
    Those are trusted only while no path diverges, and not in the funnel of a family's parameter.
    """
    center, step, small, kept, diverging = mode.center, 0.4, False, [], []
    smallest = _SMALL_STEP if isinstance(likelihood, WithNoise) else _SMALLEST_STEP
    factor = solve_triangular(mode.root, np.eye(len(center)))
    for count in track([*range(-_WARM_UP, draws)] * chains, "Sampling", show, share=0.3):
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
            gain = reached - momentum @ momentum / 2 - start
            acceptance = np.nan_to_num(np.exp(min(gain, 0)))
        if rng.random() < acceptance:
            theta, height, pull = moved, reached, force
        if count >= 0:
            kept.append(theta)
            diverging.append(not gain > -_DIVERGENCE)
        else:
            step *= np.exp(0.08 * (acceptance - 0.85))
            small |= step < _SMALL_STEP
        if step < smallest or (small and any(diverging)):
            return None
    return Drawn(np.array(kept), HAMILTONIAN, {"diverging": np.array(diverging)})


def _recentred(likelihood: Target, mode: Mode, rng: np.random.Generator) -> Mode | None:
    """Move to the mean of a skewed peak, by the mean gradient around it, if that is finite."""
    offsets = solve_triangular(mode.root, rng.standard_normal((len(mode.center), 12))).T
    with np.errstate(over="ignore", invalid="ignore"):
        pull = np.mean([likelihood.gradient(mode.center + o) for o in (*offsets, *-offsets)], 0)
    if not np.isfinite(pull).all():
        return None
    return mode._replace(center=mode.center + cho_solve((mode.root, False), pull))


def sample_laplace(
    likelihood: Target,
    chains: int,
    draws: int,
    rng: np.random.Generator,
    show: bool = False,
    modes: Sequence[Mode] = (),
) -> Drawn | None:
    """Return chains × draws posterior draws, or None if the approximation is poor."""
    modes = modes or find_modes(likelihood)
    modes = modes[: max((shares(modes) > _LEAST_SHARE).sum(), 1)]
    peaks = [peak for mode in modes if (peak := _recentred(likelihood, mode, rng))]
    if len(peaks) < len(modes):
        return None
    size = len(peaks[0].center)
    probabilities = 0.8 * shares(peaks) + 0.2 / len(peaks)
    # The log of a family's parameter has a long tail wherever the data cannot bound it.
    df, care = (size, 3) if isinstance(likelihood, WithNoise) else (_TAIL_DF + 4 * size, 1)

    def propose(count: int) -> tuple[np.ndarray, np.ndarray]:
        z = rng.standard_normal((count, size)) * np.sqrt(df / rng.chisquare(df, (count, 1)))
        which = rng.choice(len(peaks), count, p=probabilities) if peaks[1:] else 0
        around = np.array([center + solve_triangular(root, z.T).T for center, root, _ in peaks])
        theta, log_proposal = around[which, np.arange(count)], np.full(count, -np.inf)
        for (center, root, _), probability in zip(peaks, probabilities, strict=True):
            distance = (((theta - center) @ root.T) ** 2).sum(axis=1)
            own = np.log(np.diag(root)).sum() - (df + size) / 2 * np.log1p(distance / df)
            log_proposal = np.logaddexp(log_proposal, np.log(probability) + own)
        return theta, likelihood.log_posterior(theta, show) - log_proposal

    expected = efficiency(propose(_PILOT)[1])
    if expected < _LEAST_EFFICIENCY:
        return _hamiltonian(likelihood, peaks[0], chains, draws, rng, show)
    thin = min(int(np.ceil(care * 0.85 / expected**1.5)), _MOST_THINNING * care)
    while thin <= _MOST_THINNING * care:
        steps = (draws + 10) * thin
        theta, log_weights = propose(chains * steps)
        if efficiency(log_weights) * thin >= 0.5:
            states = metropolis(log_weights.reshape(chains, steps), rng)[:, 10 * thin :: thin]
            kept = theta[(states + steps * np.arange(chains)[:, None]).ravel()]
            return Drawn(kept, METROPOLIS, {})
        thin *= 3  # the pilot missed a heavy tail
    return _hamiltonian(likelihood, peaks[0], chains, draws, rng, show)

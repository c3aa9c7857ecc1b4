"""Sample a `LatentModel` by Metropolis within Gibbs: tune the moves, run them, and check the draws.

Many short runs advance together, which is what makes NumPy quick, and each chain is several of them
end to end. Where a spline's columns depend on π, a run goes to a new draw of π for each of its own
draws. z then carries over, since it has nearly the same posterior under each, and the run iterates
until it has forgotten where it was.
"""

from collections.abc import Callable
from math import ceil
from typing import NamedTuple

import numpy as np

from bayes_dr.models.bayes.convergence import statistic
from bayes_dr.models.bayes.samplers.approximation import approximate
from bayes_dr.models.bayes.samplers.latent import LatentModel
from bayes_dr.models.bayes.samplers.moves import Runs
from bayes_dr.progress import track

SAMPLER = "Metropolis and Hamiltonian steps within Gibbs"

_MOST_DENSE = 400  # elements of x outside the finest grouping
_CELLS = 2**15  # runs × rows, which stay in the processor's cache
_FEWEST_RUNS, _MOST_RUNS = 8, 40
_WARM_UP = (8, 8, 16, 32)  # iterations between updates of the proposal for φ
_STAY = 8  # of them under one draw of π, of which the second half have settled
_PILOT = 24  # iterations that measure the autocorrelation
_MEMORY = 0.45  # the autocorrelation that may remain between draws
_MEMORY_OF_PI = 0.3  # and between those under different draws of π
_ACCEPTANCE = 0.85  # of a path
_ACCEPTANCE_UNKICKED = 0.96  # below which a run would stick in a tail that the normal lacks
_LEAST_EFFECTIVE = 0.15  # of the draws
_JUDGED = 1000  # draws, from which that can be told
_MOST_KICKS = 63
_MOST_ITERATIONS = 24  # for each draw


class Splines(NamedTuple):
    """A spline whose columns depend on the draw of π."""

    columns: Callable[[np.ndarray], np.ndarray]  # under some draws of π, (draws, columns, n)
    paired: np.ndarray  # the draw of π that each draw is to be conditional on


class Drawn(NamedTuple):
    """Draws, chain after chain."""

    latent: np.ndarray  # (draws, size)
    logs: np.ndarray  # (draws, hyperparameters)


def sample_gibbs(
    model: LatentModel,
    chains: int,
    draws: int,
    rng: np.random.Generator,
    show: bool = False,
    splines: Splines | None = None,
) -> Drawn | None:
    """Return chains × draws posterior draws, or None if they would mix too slowly or diverge.

    With `splines`, the model's own spline is a typical one, at which the surrogate is fitted.
    """
    if model.size - model.finest > _MOST_DENSE:
        return None
    wanted = min(max(_CELLS // (len(model.x) + model.size), _FEWEST_RUNS), _MOST_RUNS)
    places = _places(chains, draws, wanted)
    with np.errstate(all="ignore"):
        if (fitted := approximate(model, rng)) is None:
            return None
        runs = Runs(fitted, len(places), rng)
        _warm_up(runs, splines)
        return _until_mixed(runs, splines, places, show)


def _places(chains: int, draws: int, runs: int) -> np.ndarray:
    """Return which draw each step of about so many runs fills, (runs, steps).

    >>> _places(2, 5, 4).tolist()
    [[0, 1, 2], [3, 4, 4], [5, 6, 7], [8, 9, 9]]
    """
    steps = ceil(draws / ceil(runs / chains))
    within = np.minimum(np.arange(ceil(draws / steps) * steps), draws - 1).reshape(-1, steps)
    return np.vstack([chain * draws + within for chain in range(chains)])


def _wander(runs: Runs, splines: Splines | None) -> None:
    """Go to any draws of π."""
    if splines:
        runs.condition_on(splines.columns(runs.rng.choice(splines.paired, len(runs.z))))


def _warm_up(runs: Runs, splines: Splines | None) -> None:
    """Fit the proposal for φ to its draws, and tune its stride and the number of kicks."""
    tuning = runs.tuning
    for count in _WARM_UP:
        misfits, seen, kicks = [], [], []
        for iteration in range(count):
            if iteration % _STAY == 0:
                _wander(runs, splines)
            outcome = runs.iterate()
            tuning.stride = min(tuning.stride * np.exp(outcome.of_logs - 0.3), 1)
            tuning.kicks *= np.exp(_ACCEPTANCE - outcome.of_paths)
            tuning.kicks = min(max(tuning.kicks, 1), _MOST_KICKS + 1)
            kicks.append(tuning.kicks)
            if iteration % _STAY >= _STAY // 2:
                misfits.append(np.broadcast_to(runs.outline.misfit, (len(runs.z), 1)))
                seen.append(runs.logs[:, runs.joint])
        misfit, logs = np.vstack(misfits), np.vstack(seen)
        centred = misfit - misfit.mean()
        tuning.trend = (centred.T @ (logs - logs.mean(axis=0)))[0] / max((centred**2).sum(), 1e-12)
        logs -= misfit * tuning.trend
        tuning.center = logs.mean(axis=0)
        covariance = (logs - tuning.center).T @ (logs - tuning.center) / len(logs)
        tuning.root = np.linalg.cholesky(0.9 * covariance + 0.05 * tuning.root @ tuning.root.T)
    tuning.kicks = ceil(np.mean(kicks) - 0.2)
    if tuning.kicks == 1:
        tuning.kicks = 0
        if np.mean([runs.move_along_paths()[0] for _ in range(5)]) < _ACCEPTANCE_UNKICKED:
            tuning.kicks = 1


def _until_mixed(
    runs: Runs, splines: Splines | None, places: np.ndarray, show: bool
) -> Drawn | None:
    """Sample, and begin again with more care if a path diverges or a run sticks in a tail."""
    tuning, fewest = runs.tuning, 1
    while tuning.kicks <= _MOST_KICKS:
        finer = 2 * tuning.kicks + 1
        if (needed := _pilot(runs, splines)) is not None:
            if needed > _MOST_ITERATIONS:
                return None
            iterations = max(int(needed), fewest)
            if drawn := _keep(runs, splines, places, iterations, show):
                fewest = ceil(1.5 * iterations)
                if fewest > _MOST_ITERATIONS or finer > _MOST_KICKS or _mixed(drawn, splines):
                    return drawn
                tuning.reach *= 2
        tuning.kicks = finer
    return None


def _pilot(runs: Runs, splines: Splines | None) -> float | None:
    """Return how many iterations it takes to forget a state, or None if a path diverges."""
    seen = []
    for iteration in range(_PILOT):
        if iteration % 3 == 0:
            _wander(runs, splines)
        if runs.iterate().diverged:
            return None
        seen.append(np.hstack([runs.detrended, runs.held, runs.z[:, : runs.surrogate.free]]))
    states = np.array(seen)
    change = (np.diff(states, axis=0) ** 2).mean(axis=(0, 1))
    memory = np.max(1 - change / (2 * states.var(axis=(0, 1))))
    if not memory < 1:
        return np.inf
    allowed = _MEMORY_OF_PI if splines else _MEMORY
    return np.ceil(np.log(allowed) / np.log(max(memory, allowed)))


def _keep(
    runs: Runs, splines: Splines | None, places: np.ndarray, iterations: int, show: bool
) -> Drawn | None:
    """Return the draws whose `places` the runs fill, or None if a path diverges."""
    total = places.max() + 1
    latent = np.empty((total, runs.surrogate.model.size))
    logs, given = np.empty((total, runs.logs.shape[1])), np.empty(0)
    for step in track(places.T, "Sampling", show, share=0.4):
        count = iterations
        if splines and not np.array_equal(given, splines.paired[step]):
            given, count = splines.paired[step], max(count, 2)
            runs.condition_on(splines.columns(given))
        if any(runs.iterate().diverged for _ in range(count)) or np.isinf(runs.height).any():
            return None
        latent[step], logs[step] = runs.latent, runs.logs
    return Drawn(latent, logs)


def _mixed(drawn: Drawn, splines: Splines | None) -> bool:
    """Return whether φ and the slowest element of x have enough effective draws.

    Few draws cannot tell, and nor can draws that share those of π.
    """
    total = len(drawn.logs)
    if total < _JUDGED or (splines and len(np.unique(splines.paired)) < total):
        return True
    batches = drawn.latent[: total - total % 20].reshape(-1, 20, drawn.latent.shape[1])
    slowest = np.argmax(batches.mean(axis=1).var(axis=0) / drawn.latent.var(axis=0))
    watched = np.column_stack([drawn.logs, drawn.latent[:, slowest]])
    return bool(statistic("ess_bulk", watched, 1).min() > _LEAST_EFFECTIVE * total)

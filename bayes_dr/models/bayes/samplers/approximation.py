"""Fit the sites of a `Surrogate`. They steer the sampler, and their error does not reach its draws.

Three updates take turns: the rows' sites, by Gaussian variational inference (Opper and Archambeau
2009); the priors' sites, by expectation propagation (Minka 2001); and φ, by the variational bound.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from scipy import sparse
from scipy.optimize import minimize_scalar

from bayes_dr.core.newton import damped_newton
from bayes_dr.models.bayes.samplers.latent import LatentModel
from bayes_dr.models.bayes.samplers.surrogate import Layout, PriorSites, RowSites, Surrogate
from bayes_dr.models.bayes.samplers.tilted import Tilted, tilt

_ROUNDS = 15
_SETTLED = 0.3  # posterior SDs
_POINTS = 8  # at which the variational bound is evaluated
_KNOTS = 10  # each way from the centre of a noise parameter
_WIDEST = 2.0  # the SD of η over which a row is averaged. Beyond it exp η would swamp all else
_NODES = np.linspace(-3, 3, 7)
_MASSES = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_NONE = np.empty(0, dtype=int)


@dataclass(frozen=True, eq=False)
class Approximation:
    """The sites, and roughly where φ and the held sources lie."""

    layout: Layout
    logs: np.ndarray  # (hyperparameters,)
    spread: np.ndarray  # about their SDs
    held: list[Tilted]


def approximate(model: LatentModel, rng: np.random.Generator) -> Approximation | None:
    """Return the approximation of a model that has one spline, or None if there is none."""
    latent = np.zeros(model.size)
    latent[: len(model.start)] = model.start
    logs = np.array([_inside(each.start, *each.bounds) for each in model.hyperparameters])
    spread, width = np.full(len(logs), 0.5), np.full_like(model.predictor(latent[None]), 1e-6)
    priors, z = _weak_sites(model), rng.standard_normal((_POINTS, model.size))
    for turn in range(_ROUNDS):
        latent = _mean(model, priors, latent, logs, width)
        rows = _row_sites(model, latent, logs, width, np.clip(1.5 * spread, 0.05, 1.5))
        surrogate = Surrogate(model, Layout(model, rows, priors, _NONE))
        before = logs
        logs, spread = _best_logs(surrogate, logs, spread, z)
        factor = surrogate.factor(logs[None])
        if not np.isfinite(factor.log_volume).all():
            return None
        mean = surrogate.latent(factor, np.zeros((1, model.size)), np.empty((1, 0)))
        gaps = surrogate.latent(factor, z, np.empty((_POINTS, 0))) - mean
        width = np.clip(np.sqrt((model.predictor(gaps) ** 2).mean(axis=0))[None], 1e-12, _WIDEST)
        variance = (factor.unroot[0] ** 2).sum(axis=0)
        priors, tilted, moved = _prior_sites(model, priors, mean[0], variance)
        if turn and max(moved, *np.abs(logs - before) / spread, 0) < _SETTLED:
            break
    if not all(each.resolved for each in tilted.values()):
        return None
    held = np.array([place for place, each in tilted.items() if not each.normal], dtype=int)
    latent = _mean(model, priors, latent, logs, width)
    rows = _row_sites(model, latent, logs, width, np.clip(spread / 2, 1e-3, 0.5), priors)
    priors.precision[held] = priors.shift[held] = 0
    layout = Layout(model, rows, priors, held)
    return Approximation(layout, logs, spread, [tilted[place] for place in held])


def _inside(value: float, low: float, high: float) -> float:
    margin = min((high - low) / 4, 0.1)
    return min(max(value, low + margin), high - margin)


def _weak_sites(model: LatentModel) -> PriorSites:
    """Return sites that keep the first search finite, each worth a tenth of a row's precision."""
    precision, shift = np.zeros((2, model.size))
    for _, places in model.stated:
        precision[places] = 0.1 * (model.x[:, places] ** 2).mean(axis=0) + 1e-100
        shift[places] = precision[places] * model.start[places]
    return PriorSites(precision, shift)


def _expected(
    model: LatentModel, eta: np.ndarray, logs: np.ndarray, width: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's score, (k, n), and curvature, (k, k, n), averaged over η ± width.

    The curvature is the slope of the score on η, by Stein's lemma, and is made non-negative.
    """
    k = eta.shape[1]
    score, curvature = np.zeros(eta.shape[1:]), np.empty((k, *eta.shape[1:]))
    slopes = _MASSES * _NODES / (_MASSES @ _NODES**2)
    for j, axis in enumerate(np.eye(k)):
        nodes = eta + np.multiply.outer(_NODES, axis[:, None] * width[0])
        scores = model.score(nodes, logs[None]) * model.weights
        score += np.tensordot(_MASSES, scores, 1) / k
        curvature[j] = -np.tensordot(slopes, scores, 1) / width[0, j]
    if k == 1:
        return score, np.maximum(curvature, 0)
    values, vectors = np.linalg.eigh(np.nan_to_num(curvature.T))
    return score, ((vectors * np.maximum(values, 0)[:, None]) @ vectors.mT).T


def _row_sites(
    model: LatentModel,
    latent: np.ndarray,
    logs: np.ndarray,
    width: np.ndarray,
    step: np.ndarray,
    priors: PriorSites | None = None,
) -> RowSites:
    """Return the rows' sites about `latent`, with knots a `step` apart in each noise φ.

    There is one knot each way. Given the `priors` there are several, and x follows φ to each, as a
    robit's coefficients must: they grow without bound as ν falls.
    """
    eta, step, count = model.predictor(latent[None]), step[: model.noise], _KNOTS if priors else 1
    score, bend = _expected(model, eta, logs, width)
    curvature = sparse.block_array([[sparse.diags_array(b) for b in row] for row in bend]).tocsr()
    middle = score.ravel() + curvature @ eta.ravel()
    log_factors = np.zeros((len(step), 2 * count + 1))
    changes = np.zeros((*log_factors.shape, len(middle)))
    for j, side in product(range(len(step)), (-1, 1)):
        followed, wide = latent, width
        for knot in range(side, side * (count + 1), side):
            moved = logs + knot * step[j] * np.eye(len(logs))[j]
            followed = _mean(model, priors, followed, moved, wide) if priors else latent
            eta = model.predictor(followed[None])
            score, other = _expected(model, eta, moved, wide)
            if 0 < (factor := other.sum() / bend.sum()) < np.inf:
                wide = np.minimum(width / np.sqrt(factor), _WIDEST)
                log_factors[j, count + knot] = np.log(factor)
                changes[j, count + knot] = score.ravel() / factor + curvature @ eta.ravel() - middle
    shift = np.vstack([middle, *changes])
    return RowSites(curvature, shift, log_factors, logs[: len(step)], step)


def _mean(
    model: LatentModel, priors: PriorSites, start: np.ndarray, logs: np.ndarray, width: np.ndarray
) -> np.ndarray:
    """Return the x that maximises the posterior, with each row averaged over η ± width."""
    precision = model.precision(logs[None])[0] + priors.precision

    def height(latent: np.ndarray) -> float:
        nodes = model.predictor(latent[None]) + _NODES[:, None, None] * width
        rows = _MASSES @ model.value(nodes, logs[None]) @ model.weights
        return rows + latent @ (priors.shift - precision * latent / 2)

    def step_at(point: tuple[np.ndarray, float]) -> np.ndarray | None:
        rows = _row_sites(model, point[0], logs, width, np.empty(0))
        surrogate = Surrogate(model, Layout(model, rows, priors, _NONE))
        factor, origin = surrogate.factor(logs[None]), np.zeros((1, model.size))
        step = surrogate.latent(factor, origin, origin[:, :0])[0] - point[0]
        change = model.predictor(step[None]).ravel()
        distance = change @ (rows.curvature @ change) + precision @ step**2
        return step if distance > _SETTLED**2 else None

    def moved(point: tuple[np.ndarray, float], step: np.ndarray) -> tuple[np.ndarray, float] | None:
        reached = height(point[0] + step)
        return (point[0] + step, reached) if reached > point[1] else None

    return damped_newton((start, height(start)), step_at, moved, range(30), halvings=20)[0][0]


def _best_logs(
    surrogate: Surrogate, logs: np.ndarray, spread: np.ndarray, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return φ after one sweep up the variational bound, and about its SDs."""
    model, priors = surrogate.model, surrogate.layout.priors
    logs, spread = logs.copy(), spread.copy()
    z = np.vstack([z[:2], -z[:2]])

    def loss(j: int, value: float) -> float:
        trial = np.where(np.arange(len(logs)) == j, value, logs)[None]
        factor = surrogate.factor(trial)
        latent = surrogate.latent(factor, z, z[:, :0])
        sites = latent @ priors.shift - latent**2 @ priors.precision / 2
        bound = (model.log_unstated(latent, trial) + sites + factor.log_volume).mean()
        return float(-bound) if np.isfinite(bound) else 1e100

    for j, each in enumerate(model.hyperparameters):
        window = np.clip(logs[j] + np.array([-2.0, 2.0]), *each.bounds)
        close = {"xatol": min(spread[j], np.ptp(window)) / 10}
        best = minimize_scalar(partial(loss, j), bounds=window, method="bounded", options=close)
        logs[j] = best.x
        spread[j] = _half_width(partial(loss, j), best.x, best.fun, min(4 * spread[j], 2))
    return logs, spread


def _half_width(loss: Callable[[float], float], best: float, least: float, step: float) -> float:
    """Return the longest of `step` and its halves over which a loss rises by under 1, one way."""
    while step > 1e-9 and min(loss(best - step), loss(best + step)) > least + 1:
        step /= 2
    return step


def _prior_sites(
    model: LatentModel, sites: PriorSites, mean: np.ndarray, variance: np.ndarray
) -> tuple[PriorSites, dict[int, Tilted], float]:
    """Return new sites, each stated source's tilted distribution, and the most that one moved.

    A site gives its source the tilted mean and, unless that takes a negative precision, variance.
    """
    precision, shift = sites.precision.copy(), sites.shift.copy()
    tilted, moved = {}, 0.0
    for density, places in model.stated:
        for j in places.tolist():
            cavity = max(1 / variance[j] - precision[j], 1e-10 / variance[j])
            center = mean[j] + (precision[j] * mean[j] - shift[j]) / cavity
            tilted[j] = each = tilt(density, center, cavity**-0.5)
            precision[j] = max(each.sd**-2 - cavity, 1e-6 * cavity)
            shift[j] = precision[j] * each.mean + cavity * (each.mean - center)
            narrowed = np.log((cavity + precision[j]) * variance[j]) / 2
            moved = max(moved, abs(each.mean - mean[j]) / each.sd, abs(narrowed))
    return PriorSites(precision, shift), tilted, moved

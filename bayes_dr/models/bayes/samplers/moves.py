"""Markov chains on a `LatentModel`, in the coordinates of its `Surrogate`, advancing together.

An iteration makes three moves, each accepted or rejected against the true posterior. The first two
keep z fixed, so that x follows what moves (as in Knorr-Held and Rue 2002).

1. φ. The spline's SD is proposed from its marginal under the surrogate, and the rest about a t.
2. The held sources, proposed by a sweep under the surrogate (delayed acceptance).
3. z, along a Hamiltonian path whose normal part is solved exactly (Shahbaba and others 2014).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayes_dr.models.bayes.samplers.approximation import Approximation
from bayes_dr.models.bayes.samplers.surrogate import Factor, Surrogate
from bayes_dr.models.bayes.samplers.tilted import propose_on_grid

_TAIL_DF = 5.0
_DIVERGENCE = 1000.0  # the error in a path's energy that counts as one, as in Stan and PyMC
_GRID = 2 * np.sinh(np.linspace(-5, 5, 61))  # for the log of the spline's SD, in its own SDs
_FARTHEST = 150.0  # of that log, whose exponential must have a square


@dataclass
class Tuning:
    """The proposals. The t's centre follows the spline's misfit."""

    center: np.ndarray
    root: np.ndarray  # the lower Cholesky factor of the t's scale
    trend: np.ndarray  # of the centre, in the misfit
    stride: float = 1.0  # at 1 the proposal is independent of the present φ
    kicks: float = 1.0  # gradients in a path, once rounded. With none, z is proposed afresh
    reach: float = 1.0  # paths are up to this many times as long as a right angle


class Outcome(NamedTuple):
    """What became of an iteration."""

    of_logs: float  # the mean acceptance probability of the proposals for φ
    of_paths: float
    diverged: bool


class Runs:
    """The state of all runs, along the first axis of each array."""

    def __init__(self, fitted: Approximation, count: int, rng: np.random.Generator) -> None:
        self.fitted, self.rng, model = fitted, rng, fitted.layout.model
        self.joint = np.arange(len(fitted.logs))  # the places in φ that the t proposes
        if model.penalised.size:
            self.joint = np.delete(self.joint, model.noise)
            edges = fitted.logs[model.noise] + fitted.spread[model.noise] * _GRID
            edges = edges.clip(*model.hyperparameters[model.noise].bounds)
            self._edges = np.unique(edges.clip(-_FARTHEST, _FARTHEST))
        self._typical = np.array([each.mean for each in fitted.held])
        self.surrogate = Surrogate(model, fitted.layout)
        self.outline = self.surrogate.outline(fitted.logs, self._typical)
        self.tuning = Tuning(
            fitted.logs[self.joint], np.diag(fitted.spread[self.joint]), np.zeros(len(self.joint))
        )
        self.logs, self.held = np.tile(fitted.logs, (count, 1)), np.tile(self._typical, (count, 1))
        self.z = np.zeros((count, self.surrogate.size))
        self.factor = self.surrogate.factor(self.logs)
        self.height = self._height(self.factor, self.z, self.held, self.logs)

    @property
    def latent(self) -> np.ndarray:
        """x, (runs, size)."""
        return self.surrogate.latent(self.factor, self.z, self.held)

    @property
    def detrended(self) -> np.ndarray:
        """φ less what the misfit explains of it."""
        logs = self.logs.copy()
        logs[:, self.joint] -= self.outline.misfit * self.tuning.trend
        return logs

    def condition_on(self, spline: np.ndarray) -> None:
        """Go to other draws of π, under which the spline has these columns."""
        layout, moved = self.fitted.layout, self.detrended
        self.surrogate = Surrogate(replace(layout.model, spline=spline), layout)
        self.outline = self.surrogate.outline(self.fitted.logs, self._typical)
        moved[:, self.joint] += self.outline.misfit * self.tuning.trend
        low, high = np.reshape([each.bounds for each in layout.model.hyperparameters], (-1, 2)).T
        self.logs = np.where((low < moved) & (moved < high), moved, self.logs)
        self.factor = self.surrogate.factor(self.logs)
        self.height = self._height(self.factor, self.z, self.held, self.logs)

    def iterate(self) -> Outcome:
        """Make each move that the model needs, once."""
        of_logs = self._move_logs() if self.logs.size else 1.0
        if self.held.size:
            self._move_held()
        return Outcome(of_logs, *self.move_along_paths())

    def _height(
        self, factor: Factor, z: np.ndarray, held: np.ndarray, logs: np.ndarray
    ) -> np.ndarray:
        """Return the log posterior in these coordinates."""
        latent = self.surrogate.latent(factor, z, held)
        height = self.surrogate.model.log_density(latent, logs) + factor.log_volume
        return np.where(np.isfinite(height), height, -np.inf)

    def _accept(self, height: np.ndarray, correction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return which runs move to a proposal of this height, and the log acceptance ratios."""
        gain = height - self.height + correction
        gain[np.isnan(gain)] = -np.inf
        moves = gain > -self.rng.standard_exponential(len(gain))
        self.height = np.where(moves, height, self.height)
        return moves, gain

    def _move_logs(self) -> float:
        logs, correction = self.logs.copy(), np.zeros(len(self.logs))
        if self.joint.size:
            logs[:, self.joint], correction = self._propose_jointly()
        if (model := self.surrogate.model).penalised.size:
            logs[:, model.noise], more = self._propose_spline_sd()
            correction += more
        factor = self.surrogate.factor(logs)
        moves, gain = self._accept(self._height(factor, self.z, self.held, logs), correction)
        for present, new in zip((self.logs, *self.factor), (logs, *factor), strict=True):
            present[moves] = new[moves]
        return _acceptance(gain)

    def _propose_jointly(self) -> tuple[np.ndarray, np.ndarray]:
        """Return an autoregressive step that leaves the t invariant, and Hastings' correction."""
        tuning, df = self.tuning, _TAIL_DF + len(self.joint)
        center = tuning.center + self.outline.misfit * tuning.trend
        white = np.linalg.solve(tuning.root, (self.logs[:, self.joint] - center).T).T
        distance = _TAIL_DF + (white**2).sum(axis=1)
        scale = tuning.stride * np.sqrt(distance / self.rng.chisquare(df, len(white)))
        proposed = np.sqrt(1 - tuning.stride**2) * white
        proposed += scale[:, None] * self.rng.standard_normal(white.shape)
        farther = np.log((_TAIL_DF + (proposed**2).sum(axis=1)) / distance)
        return center + proposed @ tuning.root.T, df / 2 * farther

    def _propose_spline_sd(self) -> tuple[np.ndarray, np.ndarray]:
        """Return its log, as if the rest of φ were at the t's centre, and Hastings' correction."""
        model, central = self.surrogate.model, self.logs.copy()
        central[:, self.joint] = self.tuning.center + self.outline.misfit * self.tuning.trend
        middles = (self._edges[1:] + self._edges[:-1]) / 2
        strength = self.fitted.layout.rows.at(central)[0]
        heights = self.outline.log_evidence(strength[:, None], middles)
        heights += model.hyperparameters[model.noise].log_prior(middles, central)
        return propose_on_grid(self._edges, heights, self.logs[:, model.noise], self.rng)

    def _move_held(self) -> None:
        """Sweep in either order, so that the proposal is reversible under the surrogate."""
        precision, shift = self.factor.held_precision, self.factor.held_shift
        held, order = self.held.copy(), list(enumerate(self.fitted.held))
        for j, tilted in order if self.rng.random() < 0.5 else order[::-1]:
            own = precision[:, j, j]
            given = shift[:, j] - (precision[:, j] * held).sum(axis=1) + own * held[:, j]
            held[:, j] = tilted.step(held[:, j], own, given, self.rng)
        middle = (precision @ (held + self.held)[..., None])[..., 0] / 2
        expected = ((held - self.held) * (shift - middle)).sum(axis=1)
        for j, tilted in order:
            expected += tilted.density.log(held[:, j]) - tilted.density.log(self.held[:, j])
        moves, _ = self._accept(self._height(self.factor, self.z, held, self.logs), -expected)
        self.held[moves] = held[moves]

    def move_along_paths(self) -> tuple[float, bool]:
        """Turn z and its momentum through a right angle, kicked by what the surrogate leaves out.

        Return the acceptance, and whether a path diverged.
        """
        surrogate, kicks = self.surrogate, round(self.tuning.kicks)
        momentum = self.rng.standard_normal(self.z.shape)
        phase, angle = self.z + 1j * momentum, np.pi / 2 / max(kicks, 1)
        angles = angle * self.rng.uniform(0.85, 1.15 * self.tuning.reach, (len(phase), 1))
        half_turn = np.exp(-0.5j * angles)
        for _ in range(max(kicks, 1)):
            phase *= half_turn
            if kicks:
                latent = surrogate.latent(self.factor, phase.real, self.held)
                force = surrogate.in_z(self.factor, surrogate.model.gradient(latent, self.logs))
                phase.imag += angles * (force + phase.real)
            phase *= half_turn
        height = self._height(self.factor, phase.real, self.held, self.logs)
        moves, gain = self._accept(height, (momentum**2 - phase.imag**2).sum(axis=1) / 2)
        self.z[moves] = phase.real[moves]
        return _acceptance(gain), bool(kicks and gain.min() < -_DIVERGENCE)


def _acceptance(gain: np.ndarray) -> float:
    return float(np.exp(np.minimum(gain, 0)).mean())

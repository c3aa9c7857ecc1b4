"""A normal stand-in for the posterior of a `LatentModel`'s x, given φ and a draw of π.

Each row's log-likelihood is replaced by a quadratic in η, and each stated prior by a normal: the
*sites* of expectation propagation. With D = [X S Z] and Λ the priors' precision, x is then normal::

    precision = f(φ) D' B D + Λ(φ)          precision @ mean = f(φ) D' h(φ) + the priors' shift

That gives a map from a standard normal z to x, in which the posterior has no funnel. Sources whose
posterior is far from normal are *held*: they keep their own prior, and the map is given them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from bayes_dr.models.bayes.samplers.latent import LatentModel


@dataclass(frozen=True, eq=False)
class RowSites:
    """The likelihood as ``f(φ) (h(φ)' η - η' B η / 2)``.

    h and log f are sums over the likelihood's m elements of φ, each linear between even knots.
    Beyond the last knots h is constant, and log f goes straight on, as it truly does in log σ.
    """

    curvature: sparse.csr_array  # (N, N), B
    shift: np.ndarray  # (1 + m × knots, N): h at the middle, and then what each knot adds to it
    log_factor: np.ndarray  # (m, knots)
    center: np.ndarray  # (m,) the middle knots
    step: np.ndarray  # (m,) between knots

    def at(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return f, (points,), and the multipliers of the rows of `shift` that make f h."""
        knots = np.arange(self.log_factor.shape[1]) - self.log_factor.shape[1] // 2
        position = (logs[:, : len(self.center)] - self.center) / self.step
        within = np.clip(position, knots[0], knots[-1])
        hats = np.maximum(1 - np.abs(within[..., None] - knots), 0).reshape(len(logs), -1)
        first, last = np.diff(self.log_factor)[:, [0, -1]].T
        beyond = (position - within) * np.where(position < 0, first, last)
        factor = np.exp(hats @ self.log_factor.ravel() + beyond.sum(axis=1))
        return factor, factor[:, None] * np.column_stack([np.ones(len(logs)), hats])


class PriorSites(NamedTuple):
    """The stated priors as ``shift' x - precision' x² / 2``. Both are 0 for other elements."""

    precision: np.ndarray  # (size,)
    shift: np.ndarray


class Factor(NamedTuple):
    """The normal at each point's φ. The finest grouping, whose precision is diagonal, is apart."""

    strength: np.ndarray  # (points, 1) f
    level_variance: np.ndarray  # (points, levels) given all else
    level_shift: np.ndarray  # (points, levels)
    unroot: np.ndarray  # (points, free, free): L⁻¹, where L L' is the free elements' precision
    offset: np.ndarray  # (points, free): L' times their mean, if the held ones are 0
    coupling: np.ndarray  # (points, free, held): what the held ones take from that
    held_precision: np.ndarray  # (points, held, held): of the likelihood, with the rest integrated
    held_shift: np.ndarray  # (points, held)
    log_volume: np.ndarray  # (points,) of the map from z to x; NaN if there is no such normal


class Outline(NamedTuple):
    """How the best φ depends on the draw of π."""

    misfit: np.ndarray  # (points, 1) the log of the sites' sum of squares, which the noise follows
    # The likelihood of the penalised coefficients at f = 1, on axes where they are independent
    precision: np.ndarray  # (points, penalised)
    shift: np.ndarray

    def log_evidence(self, strength: np.ndarray, log_sds: np.ndarray) -> np.ndarray:
        """Return the marginal likelihood of each prior SD of theirs, (points, SDs), given f."""
        variance = np.exp(2 * log_sds)
        gain = 1 + (strength * self.precision)[..., None] * variance
        explained = (strength * self.shift)[..., None] ** 2 * variance / gain
        return (explained - np.log(gain)).sum(axis=1) / 2


@dataclass(frozen=True, eq=False)
class Layout:
    """What does not depend on the draw of π."""

    model: LatentModel
    rows: RowSites
    priors: PriorSites
    held: np.ndarray

    @cached_property
    def levels(self) -> slice:
        """The places in x of the finest grouping."""
        first = self.model.size - self.model.groups.shape[1]
        return slice(first, first + self.model.finest)

    @cached_property
    def dense(self) -> np.ndarray:
        """The other places: the free ones, and then the held."""
        every = np.arange(self.model.size)
        return np.r_[np.setdiff1d(every, np.r_[every[self.levels], self.held]), self.held]

    @cached_property
    def fixed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows of D' B D in `dense`, with 0 for the spline; the rest of its diagonal; D' h."""
        model, curvature = self.model, self.rows.curvature
        p, first, last = model.x.shape[1], self.levels.start, self.levels.stop
        among_levels = model.groups.T @ curvature @ model.groups
        gram = np.zeros((model.size - model.finest, model.size))
        gram[:p] = model.transposed((curvature @ model.x).T[None])[0]
        gram[first:, :p] = gram[:p, last:].T
        gram[first:, first:] = among_levels.tocsr()[model.finest :].toarray()
        row_of = np.where(self.dense < first, self.dense, self.dense - model.finest)
        shift = model.transposed(self.rows.shift[None])[0]
        return gram[row_of], among_levels.diagonal()[: model.finest], shift


class Surrogate:
    """The stand-in under the model's present spline, which may differ between the points."""

    def __init__(self, model: LatentModel, layout: Layout) -> None:
        self.model, self.layout = model, layout
        dense, (gram, self._diagonal, shift) = layout.dense, layout.fixed
        count, columns = model.spline.shape[:2]
        gram, self._shift = np.tile(gram, (count, 1, 1)), np.tile(shift, (count, 1, 1))
        if columns:
            places = model.x.shape[1] + np.arange(columns)
            own = model.transposed(model.spline * layout.rows.curvature.diagonal())
            gram[:, :, places] = own[:, :, dense].mT
            gram[:, np.isin(dense, places)] = own
            self._shift[:, :, places] = layout.rows.shift @ model.spline.mT
        self._gram = np.ascontiguousarray(gram[:, :, dense])
        self._cross = np.ascontiguousarray(gram[:, :, layout.levels])
        self.free = len(dense) - len(layout.held)
        self.size = self.free + model.finest  # of z

    def factor(self, logs: np.ndarray) -> Factor:
        """Return the normal at each point's φ."""
        layout, free = self.layout, self.free
        strength, terms = layout.rows.at(logs)
        strength = strength[:, None]
        prior = self.model.precision(logs) + layout.priors.precision
        shift = (terms[:, None] @ self._shift)[:, 0] + layout.priors.shift
        precision, own = strength[..., None] * self._gram, shift[:, layout.dense]
        precision.reshape(len(logs), -1)[:, :: len(layout.dense) + 1] += prior[:, layout.dense]
        variance = 1 / (strength * self._diagonal + prior[:, layout.levels])
        if variance.size:
            scaled = self._cross * (strength * np.sqrt(variance))[:, None]
            precision -= scaled @ scaled.mT
            own -= strength * _times(self._cross, variance * shift[:, layout.levels])

        unroot = _inverse_roots(precision[:, :free, :free])
        offset, coupling = _times(unroot, own[:, :free]), unroot @ precision[:, :free, free:]
        diagonal = unroot.diagonal(axis1=1, axis2=2)
        return Factor(
            strength,
            variance,
            shift[:, layout.levels],
            unroot,
            offset,
            coupling,
            precision[:, free:, free:] - coupling.mT @ coupling,
            own[:, free:] - _times(coupling.mT, offset),
            np.log(diagonal).sum(axis=1) + np.log(variance).sum(axis=1) / 2,
        )

    def latent(self, factor: Factor, z: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Return x, (points, size), at standard normal coordinates and the held sources."""
        whitened = z[:, : self.free] + factor.offset
        if held.size:
            whitened -= _times(factor.coupling, held)
        dense = np.concatenate([_times(factor.unroot.mT, whitened), held], axis=1)
        latent = np.empty((len(dense), self.model.size))
        latent[:, self.layout.dense] = dense
        if self.model.finest:
            shift = factor.level_shift - factor.strength * _times(self._cross.mT, dense)
            noise = np.sqrt(factor.level_variance) * z[:, self.free :]
            latent[:, self.layout.levels] = factor.level_variance * shift + noise
        return latent

    def in_z(self, factor: Factor, gradient: np.ndarray) -> np.ndarray:
        """Return a gradient in x as one in z."""
        free = gradient[:, self.layout.dense[: self.free]]
        if not self.model.finest:
            return _times(factor.unroot, free)
        levels = gradient[:, self.layout.levels]
        free -= factor.strength * _times(
            self._cross[:, : self.free], factor.level_variance * levels
        )
        return np.hstack([_times(factor.unroot, free), np.sqrt(factor.level_variance) * levels])

    def outline(self, logs: np.ndarray, held: np.ndarray) -> Outline:
        """Return what each spline makes of φ, seen from a typical φ and typical held sources."""
        count, rows = len(self._gram), self.layout.rows
        factor = self.factor(np.tile(logs, (count, 1)))
        mean = self.latent(factor, np.zeros((count, self.size)), np.tile(held, (count, 1)))
        misfit, places = np.zeros((count, 1)), self.model.penalised
        if self.model.noise and self.model.spline.size:
            curvature = rows.curvature.diagonal()
            residuals = rows.shift[0] - curvature * self.model.predictor(mean)[:, 0]
            misfit[:, 0] = np.log(residuals**2 @ (1 / (curvature + 0.01 * curvature.mean())))
        unroot = factor.unroot[:, :, np.searchsorted(self.layout.dense[: self.free], places)]
        variance, axes = np.linalg.eigh(np.nan_to_num(unroot.mT @ unroot))
        precision = np.maximum(1 / variance - self.model.precision(logs[None])[:, places], 0)
        shift = _times(axes.mT, mean[:, places]) / variance
        return Outline(misfit, precision / factor.strength, shift / factor.strength)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _inverse_roots(matrices: np.ndarray) -> np.ndarray:
    """Return the inverse of each matrix's lower Cholesky factor, or NaN where it has none."""
    inverses = np.full(matrices.shape, np.nan)
    for matrix, inverse in zip(matrices if matrices.size else (), inverses, strict=False):
        root, failed = lapack.dpotrf(matrix, lower=1)
        if not failed:
            inverse[:] = lapack.dtrtri(root, lower=1, overwrite_c=1)[0]
    return inverses

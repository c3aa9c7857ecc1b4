"""The marginal likelihood of the hyperparameters, with the surface integrated out exactly.

Hyperparameters are the logarithms of scales, in one vector θ.
"""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg.lapack import dpotrs

from bayes_dr.core.triangular import factorise, invert, multiply, squared
from bayes_dr.models.bayes.flex.groups import indicators
from bayes_dr.models.bayes.flex.kernel import matern, matern_slope
from bayes_dr.models.bayes.flex.terms import Columns

NUGGET = 1e-8  # added to every variance, so that an outcome without noise can be fitted


@dataclass(frozen=True, eq=False)
class Places:
    """Where in θ each scale is. Position -1 stands for a scale that is fixed at 1."""

    features: np.ndarray  # (features,)
    inputs: np.ndarray  # (inputs,)
    amplitude: int
    noise: np.ndarray  # (groups,)
    trend: np.ndarray  # of the noise along the last inputs, which are the log-odds of π
    on: np.ndarray  # (θ,) False for a scale that this form of the model fixes at 0
    intercepts: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # (terms,) their SDs

    def sizes(self, theta: np.ndarray) -> np.ndarray:
        """Return the prior SD of each feature's coefficient."""
        return scales(np.where(self.on, theta, -np.inf), self.features)

    def height(self, theta: np.ndarray) -> float:
        """Return the amplitude of the Gaussian process."""
        return float(np.exp(theta[self.amplitude]) * self.on[self.amplitude])


def scales(theta: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the scales at these places."""
    return np.exp(np.append(theta, 0.0))[places]


def noise_design(places: Places, size: int, group: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Return the matrix that takes θ, of this size, to the log of each row's noise scale."""
    design = np.equal.outer(places.noise[group], np.arange(size)).astype(float)
    design[:, places.trend] = inputs[:, inputs.shape[1] - len(places.trend) :]
    return design


@dataclass(frozen=True, eq=False)
class Batch:
    """Rows whose outcomes are Gaussian, or stand in for outcomes that are not."""

    columns: Columns
    group: np.ndarray
    y: np.ndarray
    variance: np.ndarray  # of each y, before its group's noise scale
    members: Iterable[np.ndarray] = ()  # each row's level, in each term of varying intercepts


class Evidence:
    """One batch under one value of θ."""

    def __init__(self, batch: Batch, places: Places, theta: np.ndarray) -> None:
        self._places, self._size = places, len(theta)
        sizes = places.sizes(theta)
        self._feature_places = places.features[on := sizes > 0]
        self._features = np.compress(on, batch.columns.features, axis=1) * sizes[on]
        self._inputs = batch.columns.inputs * scales(theta, places.inputs)
        self._design = noise_design(places, len(theta), batch.group, batch.columns.inputs)
        self._sigma_squared = np.exp(2 * (self._design @ theta))
        self._height = places.height(theta) ** 2
        covariance = self._features @ self._features.T
        if self._height:
            self._kernel = matern(self._inputs, self._inputs)
            self._kernel *= self._height
            covariance += self._kernel
        self._shared = [
            sd**2 * np.equal.outer(codes, codes)
            for sd, codes in zip(scales(theta, places.intercepts), batch.members, strict=True)
        ]
        for shared in self._shared:
            covariance += shared
        self._surface = covariance
        self._observe(batch)

    def _observe(self, batch: Batch) -> None:
        self._batch, self._noise = batch, batch.variance * self._sigma_squared
        self._root, self._inverted, self._precision = self._surface.copy(), False, np.empty(0)
        self._root.flat[:: len(self._root) + 1] += self._noise + NUGGET
        self.value = -np.inf
        if factorise(self._root):
            self._alpha = dpotrs(self._root.T, batch.y)[0]
            self.value = -0.5 * batch.y @ self._alpha - np.log(self._root.diagonal()).sum()

    def given(self, y: np.ndarray, variance: np.ndarray) -> "Evidence":
        """Return that of other stand-ins for the same rows."""
        other = copy(self)
        other._observe(replace(self._batch, y=y, variance=variance))
        return other

    def _inverse_root(self) -> np.ndarray:
        if not self._inverted:
            self._root, self._inverted = invert(self._root), True
        return self._root

    @property
    def precision(self) -> np.ndarray:
        """The inverse of the outcomes' covariance."""
        if not self._precision.size:  # cached_property would let in one thread at a time
            self._precision = squared(self._inverse_root())
        return self._precision

    def _diagonal(self) -> np.ndarray:
        """Return that of `precision`, for half the work."""
        return np.einsum("ij,ij->j", self._inverse_root(), self._inverse_root())

    def marginals(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior mean and variance of the surface at each row."""
        noise = self._noise + NUGGET
        variance = noise - noise**2 * self._diagonal()
        return self._batch.y - noise * self._alpha, np.maximum(variance, 0)

    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and SD of each outcome, given the others."""
        precision = self._diagonal()
        return self._batch.y - self._alpha / precision, precision**-0.5

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient in θ and the average information (Gilmour, Thompson and Cullis 1995).

        With C the covariance and α = C⁻¹y, both follow from the vectors (∂C/∂θ) α and the traces
        of C⁻¹ ∂C/∂θ, so no matrix is formed for any one hyperparameter.
        """
        places, alpha, precision = self._places, self._alpha, self.precision
        x, u, unroot = self._features, self._inputs, self._inverse_root()

        def by_scale(values: np.ndarray, of_columns: np.ndarray) -> np.ndarray:
            """Add up the last axis into θ's. Position -1 is dropped."""
            marks = indicators(
                of_columns % (self._size + 1), np.ones(len(of_columns)), self._size + 1
            )
            return (values @ marks)[..., :-1]

        moved = by_scale(x * (alpha @ x), self._feature_places)
        whitened = multiply(unroot, x.copy())
        trace = by_scale(np.einsum("ij,ij->j", whitened, whitened), self._feature_places)

        of_noise = self._noise[:, None] * self._design
        moved += alpha[:, None] * of_noise
        trace += precision.diagonal() @ of_noise

        for place, shared in zip(places.intercepts, self._shared, strict=True):
            moved[:, place] += shared @ alpha
            trace[place] += np.vdot(precision, shared)

        if self._height:
            moved[:, places.amplitude] += self._kernel @ alpha
            trace[places.amplitude] += np.vdot(precision, self._kernel)

            slope, (own, block) = matern_slope(u), np.unique(places.inputs, return_inverse=True)
            marks = indicators(block, np.ones(len(block)), len(own))
            squares, weighted = u**2 @ marks, slope * alpha
            bent = squares * weighted.sum(axis=1, keepdims=True) + weighted @ squares
            bent -= 2 * ((u * (weighted @ u)) @ marks)
            slope *= precision
            bent_trace = 2 * (
                slope.sum(axis=1) @ squares - np.einsum("ij,ij->j", u, slope @ u) @ marks
            )
            moved[:, own] += self._height * bent
            trace[own] += self._height * bent_trace
        gradient, whitened = alpha @ moved - trace, multiply(unroot, np.ascontiguousarray(moved))
        return gradient, 2 * (whitened.T @ whitened)

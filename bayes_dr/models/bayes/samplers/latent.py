"""A regression as a latent Gaussian model, with its log density and gradient at many points.

::

    y_i | x, φ  ~  p(y_i | η_i, φ), raised to a weight        η = X s + S c + Z u,  x = (s, c, u)
    x_j | φ     ~  Normal(0, base_j exp φ[owner_j]), or else a prior of the user's
    exp φ       ~  the hyperparameters' priors

s are the sources of the coefficients, c a spline's coefficients, and u varying intercepts. The
first axis of every argument counts the points, which are the chains of a sampler.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayes_dr.core.priors import Prior
from bayes_dr.models.bayes.densities import Density, NoDensityError, density_of

OfRows = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of η, (points, k, n), and of φ


class Hyperparameter(NamedTuple):
    """A positive parameter whose log is φ. Its prior is that of ``unit * exp(power * φ)``."""

    density: Density
    start: float = 0.0  # where the search for φ begins
    unit: float = 1.0
    power: float = 1.0
    relative_to: int | None = None  # another hyperparameter, which divides that

    @property
    def bounds(self) -> np.ndarray:
        """The ends of the range of φ."""
        with np.errstate(divide="ignore"):
            return np.log(np.array([self.density.low, self.density.high]) / self.unit) / self.power

    def log_prior(self, own: np.ndarray, logs: np.ndarray) -> np.ndarray:
        """Return the log prior of its φ at `own`, (points, values), given all of φ."""
        log = self.power * own
        if self.relative_to is not None:
            log = log - logs[:, self.relative_to, None]
        return self.density.log(self.unit * np.exp(log)) + log


def positive(prior: Prior, start: float, unit: float = 1.0) -> Hyperparameter:
    """Return the hyperparameter whose value, ``unit * exp(φ)``, has this prior."""
    density = density_of(prior)
    if density.low < 0:
        raise NoDensityError(prior)
    return Hyperparameter(density, start, unit)


class Stated(NamedTuple):
    """Sources that have one prior of the user's."""

    density: Density
    places: np.ndarray


class Block(NamedTuple):
    """The normal prior of some neighbouring elements of x."""

    base: np.ndarray  # their SDs if exp φ is 1; infinite where the prior is stated
    owner: np.ndarray | int = -1  # the place of that φ, or -1 for none


@dataclass(frozen=True, eq=False)
class LatentModel:
    """The model above. With k predictors for each of n rows, η has N = k n elements."""

    x: np.ndarray  # (N, sources)
    spline: np.ndarray  # (points or 1, columns, N), as each point may have its own draw of π
    groups: sparse.csr_array  # (N, levels), Z
    finest: int  # how many of its columns, which come first, share no row with each other
    weights: np.ndarray  # (n,)
    value: OfRows  # each row's log-likelihood, (points, n)
    score: OfRows  # its derivatives in η, (points, k, n)
    blocks: Sequence[Block]  # in the order of x
    stated: Sequence[Stated]
    hyperparameters: Sequence[Hyperparameter]
    noise: int  # how many of them, which come first, are the likelihood's. Next is any spline's
    start: np.ndarray  # (sources,) where the search for them begins

    @cached_property
    def _base(self) -> np.ndarray:
        return np.concatenate([block.base for block in self.blocks]) ** -2.0

    @cached_property
    def _owner(self) -> np.ndarray:
        return np.concatenate([np.full(len(block.base), block.owner) for block in self.blocks])

    @cached_property
    def _counts(self) -> np.ndarray:
        """How many elements of x each hyperparameter scales."""
        return np.bincount(self._owner + 1, minlength=len(self.hyperparameters) + 1)[1:]

    @property
    def size(self) -> int:
        """The length of x."""
        return len(self._base)

    @cached_property
    def penalised(self) -> np.ndarray:
        """The places in x of the spline's coefficients that have a scale of their own."""
        places = self.x.shape[1] + np.arange(self.spline.shape[1])
        return places[self._owner[places] >= self.noise]

    def split(self, latent: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return s, c and u."""
        first, second = self.x.shape[1], self.x.shape[1] + self.spline.shape[1]
        return latent[..., :first], latent[..., first:second], latent[..., second:]

    def predictor(self, latent: np.ndarray) -> np.ndarray:
        """Return η, (points, k, n)."""
        sources, spline, intercepts = self.split(latent)
        eta = sources @ self.x.T
        if spline.size:
            eta += (spline[:, None] @ self.spline)[:, 0]
        if intercepts.size:
            eta += (self.groups @ intercepts.T).T
        return eta.reshape(len(latent), -1, len(self.weights))

    def transposed(self, by_row: np.ndarray) -> np.ndarray:
        """Return ``by_row @ [X S Z]``, from (points or 1, r, N) to (points or 1, r, size)."""
        flat, spline = by_row.reshape(-1, len(self.x)), by_row @ self.spline.mT
        product = np.empty((*spline.shape[:2], self.size))
        of_sources, of_spline, of_intercepts = self.split(product)
        of_sources[:] = (flat @ self.x).reshape(*by_row.shape[:2], self.x.shape[1])
        of_spline[:] = spline
        if of_intercepts.size:
            of_intercepts[:] = (flat @ self.groups).reshape(*by_row.shape[:2], -1)
        return product

    def precision(self, logs: np.ndarray) -> np.ndarray:
        """Return the precision of each element of x under its normal prior, (points, size)."""
        factors = np.ones((len(logs), logs.shape[1] + 1))
        factors[:, :-1] = np.exp(-2 * logs)
        return self._base * factors[:, self._owner]

    def log_unstated(self, latent: np.ndarray, logs: np.ndarray) -> np.ndarray:
        """Return `log_density` less the stated priors of the sources."""
        total = self.value(self.predictor(latent), logs) @ self.weights
        total -= (self.precision(logs) * latent**2).sum(axis=1) / 2 + logs @ self._counts
        for j, each in enumerate(self.hyperparameters):
            total += each.log_prior(logs[:, j, None], logs)[:, 0]
        return total

    def log_density(self, latent: np.ndarray, logs: np.ndarray) -> np.ndarray:
        """Return the log posterior of x and φ up to a constant, (points,)."""
        total = self.log_unstated(latent, logs)
        for density, places in self.stated:
            total += density.log(latent[:, places]).sum(axis=1)
        return total

    def gradient(self, latent: np.ndarray, logs: np.ndarray) -> np.ndarray:
        """Return its gradient in x, (points, size)."""
        score = self.score(self.predictor(latent), logs) * self.weights
        total = self.transposed(score.reshape(len(latent), 1, -1))[:, 0]
        total -= self.precision(logs) * latent
        for density, places in self.stated:
            total[:, places] += density.slope(latent[:, places])
        return total

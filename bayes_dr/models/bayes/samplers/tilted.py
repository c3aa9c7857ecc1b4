"""One source's prior times a normal likelihood, on a grid: the tilted distribution.

The grid is fine where the prior peaks, where the product does, and toward each bound. So it sees a
kink, a bound, and both modes where a heavy-tailed prior is in conflict with the data.
"""

from dataclasses import dataclass

import numpy as np

from bayes_dr.models.bayes.densities import Density

_AROUND = np.sinh(np.linspace(-7, 7, 71))  # in scales
_BULK = np.linspace(-5, 5, 41)
_FROM_BOUND = np.geomspace(1e-12, 1, 40)
_NEARLY_NORMAL = 0.01  # Kullback–Leibler divergence
_FAR_BOUND = 7.0  # SDs
_END_MASS = 1e-3


@dataclass(frozen=True, eq=False)
class Tilted:
    """The density ``prior(x) exp(shift x - precision x² / 2)``, taken as constant in each cell."""

    density: Density
    edges: np.ndarray  # (cells + 1,)
    middles: np.ndarray
    log_prior: np.ndarray  # at the middles
    mass: np.ndarray

    @property
    def mean(self) -> float:
        """Its mean."""
        return float(self.mass @ self.middles)

    @property
    def sd(self) -> float:
        """Its standard deviation."""
        within = np.diff(self.edges) ** 2 / 12
        return float(np.sqrt(self.mass @ ((self.middles - self.mean) ** 2 + within)))

    @property
    def resolved(self) -> bool:
        """Whether the grid holds it, as it does not if it piles up on a bound or has no end."""
        return bool(self.mass[[0, -1]].max() < _END_MASS)

    @property
    def normal(self) -> bool:
        """Whether a normal can stand in for it."""
        some = self.mass > 1e-300
        entropy = -self.mass[some] @ np.log(self.mass[some] / np.diff(self.edges)[some])
        divergence = np.log(2 * np.pi * np.e * self.sd**2) / 2 - entropy
        room = min(self.mean - self.density.low, self.density.high - self.mean)
        return bool(divergence < _NEARLY_NORMAL and room > _FAR_BOUND * self.sd)

    def step(
        self, x: np.ndarray, precision: np.ndarray, shift: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return x, (points,), after a Metropolis step that the grid proposes.

        Each point has a likelihood of its own. The step leaves the exact product invariant.
        """
        gaps, slope = self.middles - x[:, None], shift - precision * x
        heights = self.log_prior + gaps * (slope[:, None] - precision[:, None] / 2 * gaps)
        proposed, gain = propose_on_grid(self.edges, heights, x, rng)
        gain += self.density.log(proposed) - self.density.log(x)
        gain += (proposed - x) * (slope - precision / 2 * (proposed - x))
        return np.where(gain > -rng.standard_exponential(len(x)), proposed, x)


def propose_on_grid(
    edges: np.ndarray, heights: np.ndarray, x: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return a draw from each row of log densities, (points, cells), and Hastings' correction."""
    widths, points = np.diff(edges), np.arange(len(x))
    cumulative = (np.exp(heights - heights.max(axis=1, keepdims=True)) * widths).cumsum(axis=1)
    cell = (cumulative < rng.random((len(x), 1)) * cumulative[:, -1:]).sum(axis=1)
    proposed = edges[cell] + widths[cell] * rng.random(len(x))
    return proposed, heights[points, np.searchsorted(edges[1:-1], x)] - heights[points, cell]


def tilt(density: Density, mean: float, sd: float) -> Tilted:
    """Return a prior times the likelihood Normal(mean, sd).

    >>> from bayes_dr.core.priors import Prior
    >>> from bayes_dr.models.bayes.densities import density_of
    >>> product = tilt(density_of(Prior("Normal", mu=10, sigma=1)), mean=0, sd=1)
    >>> round(product.mean, 2), round(product.sd**2, 1), product.normal
    (5.0, 0.5, True)
    """
    center, scale = mean, sd
    for _ in range(4):
        points = [center + scale * _AROUND, center + scale * _BULK, mean + sd * _BULK[::2]]
        points.append(density.center + density.scale * _AROUND)
        points += [density.low + scale * _FROM_BOUND, density.high - scale * _FROM_BOUND]
        edges = np.unique(np.clip(np.concatenate(points), density.low, density.high))
        edges = edges[np.isfinite(edges)]
        middles = (edges[1:] + edges[:-1]) / 2
        log_prior = density.log(middles)
        heights = log_prior - ((middles - mean) / sd) ** 2 / 2
        mass = np.exp(heights - heights.max()) * np.diff(edges)
        tilted = Tilted(density, edges, middles, log_prior, mass / mass.sum())
        if abs(tilted.mean - center) < scale < 2 * tilted.sd:
            break
        center, scale = tilted.mean, tilted.sd
    return tilted

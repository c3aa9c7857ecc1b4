"""Gaussian stand-ins for each row's likelihood, so that one algorithm serves every family.

A stand-in has the slope and curvature of the log-likelihood, averaged over the row's posterior.
At their fixed point the posterior is the Gaussian variational approximation. Laplace's, taken at
the mode alone, would overstate the mean of a count.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_dr.bayes.flex.hyperpriors import Hyperprior
from bayes_dr.bayes.flex.terms import Terms
from bayes_dr.bayes.regression import Regression
from bayes_dr.core.families import GAUSSIAN, Family, family_of
from bayes_dr.core.sample import Sample

_NODES, _MASS = np.polynomial.hermite_e.hermegauss(9)
_MASS = _MASS / _MASS.sum()
_STEP = 1e-3
_DAMPING = 0.3


class Sites(NamedTuple):
    """Stand-in outcomes, on the scale of the standardised surface."""

    y: np.ndarray
    variance: np.ndarray  # for a Gaussian outcome, before the scale σ


class Belief(NamedTuple):
    """The posterior of the standardised surface at each row."""

    mean: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Some observed rows. A continuous y is standardised."""

    family: Family
    prior: Hyperprior
    y: np.ndarray
    offset: np.ndarray  # the prior mean of the linear predictor
    arm: np.ndarray  # positions in `Sample.arms`
    variance: np.ndarray  # relative
    scores: np.ndarray  # (rows, trends) the normal scores of the log-odds of π
    weights: np.ndarray

    def first_sites(self) -> Sites:
        """Return stand-ins that need no fit: exact for a Gaussian outcome, else a start."""
        if self.family.linear:
            sigma = np.exp(self.prior.scales["sigma"].start) if self.family is not GAUSSIAN else 1.0
            return Sites(self.y - self.offset, self.variance * sigma**2)
        if self.family.binary:
            return Sites(4 * self.y - 2 - self.offset, np.full(len(self.y), 4.0))
        extra = 0.5 if self.family.parameters else 0.0
        return Sites(np.log(self.y + 0.5) - self.offset, 1 / (self.y + 0.5) + extra)

    def _noise(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        noise = {}
        for name in self.family.names:
            scale = self.prior.scales[name]
            noise[name] = scale.values(theta)[self.arm] / scale.unit
        if "sigma" in noise:
            noise["sigma"] = noise["sigma"] * np.sqrt(self.variance) * self.trend(theta)
        return noise

    def trend(self, theta: np.ndarray) -> np.ndarray:
        """Return the factor on each row's σ that comes from its propensity."""
        places = self.prior.places.trend
        return np.exp(self.scores[:, : len(places)] @ theta[places])

    def _log_density(self, theta: np.ndarray, belief: Belief, shift: float = 0.0) -> np.ndarray:
        """Return the log-likelihood at the quadrature's nodes, (nodes, rows)."""
        at = self.offset + belief.mean + shift + _NODES[:, None] * np.sqrt(belief.variance)
        return self.family.log_density(self.y, np.minimum(at, 300), self._noise(theta))

    def next_sites(self, sites: Sites, theta: np.ndarray, belief: Belief) -> Sites:
        """Move the stand-ins most of the way to those that this posterior implies."""
        if self.family is GAUSSIAN:
            return sites
        noise = self._noise(theta)
        step = _STEP * float(np.min(noise.get("sigma", 1.0)))
        low, middle, high = (_MASS @ self._log_density(theta, belief, s) for s in (-step, 0, step))
        curvature = np.maximum((2 * middle - low - high) / step**2, 1e-6)
        if self.family.own_information:  # not log-concave, so take the expected information
            curvature = self.family.information(self.offset + belief.mean, noise)
        pull = curvature * belief.mean + (high - low) / (2 * step)
        precision = _DAMPING / sites.variance + (1 - _DAMPING) * curvature
        pull = _DAMPING * sites.y / sites.variance + (1 - _DAMPING) * pull
        return Sites(pull / precision, 1 / precision)

    def expected(self, theta: np.ndarray, belief: Belief) -> float:
        """Return the posterior mean of the log-likelihood."""
        return float(_MASS @ self._log_density(theta, belief) @ self.weights)

    def derivatives(self, theta: np.ndarray, belief: Belief) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient of `expected` in θ, and the outer product of the rows' scores."""
        gradient, information = np.zeros(len(theta)), np.zeros((len(theta),) * 2)
        places = [self.prior.scales[name].places for name in self.family.names]
        scores = []
        for place in places:
            step = _STEP * np.isin(np.arange(len(theta)), place)
            rise = self._log_density(theta + step, belief) - self._log_density(theta - step, belief)
            scores.append(rise / (2 * _STEP))

        def by_arm(values: np.ndarray) -> np.ndarray:
            return np.bincount(self.arm, _MASS @ values * self.weights, len(places[0]))

        for place, score in zip(places, scores, strict=True):
            gradient[place] = by_arm(score)
            for other_place, other in zip(places, scores, strict=True):
                information[place, other_place] = by_arm(score * other)
        return gradient, information


def outcomes(
    sample: Sample,
    base: Regression,
    prior: Hyperprior,
    terms: Terms,
    rows: np.ndarray,
    weights: np.ndarray,
) -> Outcomes:
    """Return these observed rows."""
    y, offset = sample.y[rows], sample.outcome.matrix[rows] @ terms.shift
    if (family := family_of(base.family, sample)).linear:
        y = (y - base.origin) / base.unit
    else:
        offset += base.origin
    variance = np.ones(len(rows)) if sample.variance is None else sample.variance[rows]
    arm = sample.group[rows] - sample.arms[0]
    return Outcomes(family, prior, y, offset, arm, variance, terms.scores(sample, rows), weights)

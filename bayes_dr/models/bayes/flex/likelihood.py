"""Gaussian stand-ins for each row's likelihood, so that one algorithm serves every family.

A stand-in has the slope and curvature of the log-likelihood, averaged over the row's posterior.
At their fixed point the posterior is the Gaussian variational approximation (Khan and Lin
2017). Laplace's, taken at the mode alone, would overstate the mean of a count.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve

from bayes_dr.core.families import GAUSSIAN, Family, family_of
from bayes_dr.core.sample import Sample
from bayes_dr.models.bayes.flex.groups import members
from bayes_dr.models.bayes.flex.hyperpriors import Hyperprior
from bayes_dr.models.bayes.flex.link import bent, knee_of
from bayes_dr.models.bayes.flex.terms import FlexTerms
from bayes_dr.models.bayes.regression import Regression

_NODES, _MASS = np.polynomial.hermite_e.hermegauss(5)
_MASS = _MASS / _MASS.sum()
_STEP = 1e-3
_DAMPING = 0.3
_HALVINGS = 20
_ROUNDING = 1e-3  # in log posterior, from derivatives that are differences
_LOWEST = -300  # a logit or a log whose exponential and its square are still finite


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
    knee: float
    members: np.ndarray  # (terms, rows) each row's level, in each term of varying intercepts

    @property
    def own_places(self) -> np.ndarray:
        """Where in θ the parameters of the noise are."""
        return np.flatnonzero(self.prior.marks(*self.family.names, "noise_trend"))

    def first_sites(self) -> Sites:
        """Return stand-ins that need no fit: exact for a Gaussian outcome, else a start."""
        if self.family.linear:
            sigma = np.exp(self.prior.scales["sigma"].start) if self.family is not GAUSSIAN else 1.0
            return Sites(self.y - self.offset, self.variance * sigma**2)
        if self.family.binary:
            return Sites(4 * self.y - 2 - self.offset, np.full(len(self.y), 4.0))
        return Sites(np.log(self.y / np.exp(self.offset) + 1) - 0.5, np.ones(len(self.y)))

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

    def _nodes(self, belief: Belief) -> np.ndarray:
        """Return the surface at the quadrature's nodes, (nodes, rows)."""
        return self.offset + belief.mean + _NODES[:, None] * np.sqrt(belief.variance)

    def _eta(self, surface: np.ndarray) -> np.ndarray:
        return surface if self.family.linear else np.maximum(bent(surface, self.knee), _LOWEST)

    def _log_density(self, theta: np.ndarray, belief: Belief) -> np.ndarray:
        eta = self._eta(self._nodes(belief))
        return self.family.log_density(self.y, eta, self._noise(theta))

    def next_sites(self, sites: Sites, theta: np.ndarray, belief: Belief) -> Sites:
        """Move the stand-ins most of the way to those that this posterior implies."""
        if self.family is GAUSSIAN:
            return sites
        family, noise, surface = self.family, self._noise(theta), self._nodes(belief)
        eta, slope = self._eta(surface), 1 / (1 + np.maximum(surface - self.knee, 0))
        score, curvature = family.score(self.y, eta, noise), family.information(eta, noise)
        if not (family.linear or family.canonical):
            # Far above its mean, an outcome would overshoot under the expected curvature.
            observed = (score - family.score(self.y, eta + _STEP, noise)) / _STEP
            curvature = np.maximum(observed, curvature / 4)
        curvature = np.maximum(_MASS @ (curvature * slope**2), 1e-6)
        pull = curvature * belief.mean + _MASS @ (score * slope)
        precision = _DAMPING / sites.variance + (1 - _DAMPING) * curvature
        pull = _DAMPING * sites.y / sites.variance + (1 - _DAMPING) * pull
        return Sites(pull / precision, 1 / precision)

    def expected(self, theta: np.ndarray, belief: Belief) -> float:
        """Return the posterior mean of the log-likelihood."""
        return float(_MASS @ self._log_density(theta, belief) @ self.weights)

    def derivatives(self, theta: np.ndarray, belief: Belief) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient of `expected` in θ, and the outer product of the rows' scores."""
        gradient, information = np.zeros(len(theta)), np.zeros((len(theta),) * 2)
        free, here = self.own_places, self._log_density(theta, belief)
        moved = [
            self._log_density(theta + step, belief) for step in 1e-5 * np.eye(len(theta))[free]
        ]
        scores = (np.reshape(moved, (len(free), here.size)) - here.ravel()) / 1e-5
        mass = np.outer(_MASS, self.weights).ravel()
        # An outlier adds curvature in proportion to its score, not to the square of that.
        damped = mass / np.maximum(np.abs(scores).max(axis=0, initial=0) / 4, 1)
        gradient[free] = scores @ mass
        information[np.ix_(free, free)] = (scores * damped) @ scores.T
        return gradient, information

    def noise_step(
        self, theta: np.ndarray, belief: Belief, whole: bool
    ) -> tuple[np.ndarray, float]:
        """Return a Newton step in θ for the noise parameters alone, and its predicted gain.

        The outer product of the scores is the curvature only if the family is right. Light tails,
        as of a rating scale, make it far smaller, and whole steps would swing about the mode for
        ever. So unless `whole`, a step is halved until it gains a tenth of what its slope promises
        (Armijo's rule).
        """

        def height(theta: np.ndarray) -> float:
            return self.expected(theta, belief) + self.prior.log_density(theta).sum()

        gradient, information = self.derivatives(theta, belief)
        slope, bend = self.prior.derivatives(theta)
        gradient, curvature = gradient + slope, information + np.diag(bend + 1)
        free, newton = self.own_places, np.zeros(len(theta))
        newton[free] = solve(curvature[np.ix_(free, free)], gradient[free])
        before = height(theta)
        for share in 0.5 ** np.arange(_HALVINGS):
            step = share * newton / max(np.abs(newton).max(), 1)
            if whole or height(theta + step) - before > gradient @ step / 10 - _ROUNDING:
                break
        return step, share * (gradient @ newton) / 2


def outcomes(
    sample: Sample,
    base: Regression,
    prior: Hyperprior,
    terms: FlexTerms,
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
    return Outcomes(
        family, prior, y, offset, arm, variance, terms.scores(sample, rows), weights, knee_of(base),
        members(sample.outcome, rows),
    )  # fmt: skip

"""The surface given the hyperparameters: a Gaussian posterior, from all rows, a tile at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve, solve_triangular
from scipy.linalg.blas import dtrmm

from bayes_dr.bayes.flex.evidence import NUGGET, Places, scales
from bayes_dr.bayes.flex.kernel import matern, whitener
from bayes_dr.bayes.flex.likelihood import Belief, Outcomes, Sites
from bayes_dr.bayes.flex.surface import Correction
from bayes_dr.bayes.flex.terms import Columns, Terms, join, log_odds
from bayes_dr.core.families import GAUSSIAN
from bayes_dr.core.sample import Sample

_TILE = 1024
_KEPT_CELLS = 20_000_000
_MOST_PASSES = 30


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A posterior of coefficients whose prior is standard normal."""

    mean: np.ndarray
    root: np.ndarray  # upper Cholesky factor of the precision


@dataclass(frozen=True, eq=False)
class Conditional:
    """All the observed rows, sorted by arm, with the model that they are to fit."""

    sample: Sample
    terms: Terms
    points: np.ndarray
    rows: np.ndarray
    outcomes: Outcomes

    def _make_tiles(self) -> Iterator[tuple[slice, int, Columns, np.ndarray]]:
        terms, ends = self.terms, np.cumsum(np.bincount(self.outcomes.arm))
        for column, (first, last) in enumerate(zip([0, *ends], ends, strict=False)):
            for start in range(first, last, _TILE):
                tile = slice(start, min(start + _TILE, last))
                rows, arm = self.rows[tile], self.sample.arms[column]
                eta = log_odds(terms.selection, self.sample, terms.paired, rows)
                yield tile, column, terms.of_covariates(self.sample, arm, rows), eta

    @cached_property
    def _kept_tiles(self) -> list[tuple[slice, int, Columns, np.ndarray]]:
        cells = len(self.rows) * len(self.outcomes.prior.places.features)
        return list(self._make_tiles()) if cells < _KEPT_CELLS else []

    def _multipliers(self, places: Places, theta: np.ndarray) -> tuple[np.ndarray, ...]:
        relevance = scales(theta, places.inputs)
        whiten = places.height(theta) * whitener(self.points * relevance)
        return places.sizes(theta), relevance, whiten

    def _designs(
        self, multipliers: tuple[np.ndarray, ...], paired: int | None
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield columns whose coefficients are standard normal, under one draw of π or the mean."""
        sizes, relevance, whiten = multipliers
        for tile, column, own, eta in self._kept_tiles or self._make_tiles():
            chosen = eta.mean(axis=0) if paired is None else eta[paired]
            features, inputs = join(own, self.terms.of_propensity(column, chosen))
            near = matern(inputs * relevance, self.points * relevance)
            whitened = dtrmm(1.0, whiten, near.T, trans_a=True, overwrite_b=True).T
            yield tile, np.hstack([features * sizes, whitened])

    def _fit(
        self, theta: np.ndarray, sites: Sites, designs: Iterator[tuple[slice, np.ndarray]]
    ) -> Gaussian:
        places = self.outcomes.prior.places
        sigma = scales(theta, places.noise)[self.sample.group[self.rows]]
        noise = sites.variance * (sigma * self.outcomes.trend(theta)) ** 2
        root_weight = np.sqrt(self.outcomes.weights / (noise + NUGGET))
        size = len(places.features) + len(self.points)
        precision, pull = np.eye(size), np.zeros(size)
        for tile, design in designs:
            design *= root_weight[tile, None]
            precision += design.T @ design
            pull += (root_weight[tile] * sites.y[tile]) @ design
        precision.flat[:: size + 1] *= 1 + 1e-13  # against rounding, when there is no noise
        root = cholesky(precision, check_finite=False)
        return Gaussian(cho_solve((root, False), pull, check_finite=False), root)

    def settle(self, places: Places, theta: np.ndarray) -> tuple[np.ndarray, Sites, bool]:
        """Refit the family's parameters and the stand-ins to all rows, with the rest of θ fixed.

        Also return whether they converged.
        """
        outcomes, theta, sites = self.outcomes, theta.copy(), self.outcomes.first_sites()
        names, prior = outcomes.family.names, outcomes.prior
        free = np.array([place for name in names for place in prior.scales[name].places], dtype=int)
        multipliers, before = self._multipliers(places, theta), np.full(len(self.rows), np.inf)
        for _ in range(_MOST_PASSES):
            fit = self._fit(theta, sites, self._designs(multipliers, None))
            belief = Belief(*np.empty((2, len(self.rows))))
            for tile, design in self._designs(multipliers, None):
                belief.mean[tile] = design @ fit.mean
                spread = solve_triangular(fit.root, design.T, trans="T", check_finite=False)
                belief.variance[tile] = np.einsum("fr,fr->r", spread, spread)
            start = theta.copy()
            for _ in range(3 if names else 0):
                gradient, information = outcomes.derivatives(theta, belief)
                slope, bend = prior.derivatives(theta)
                information = (information + np.diag(bend + 1))[np.ix_(free, free)]
                theta[free] += np.clip(solve(information, (gradient + slope)[free]), -1, 1)
            sites = outcomes.next_sites(sites, theta, belief)
            moved = np.mean((belief.mean - before) ** 2) / belief.variance.mean()
            if np.abs(theta - start).max() < 0.03 and (outcomes.family is GAUSSIAN or moved < 1e-4):
                return theta, sites, True
            before = belief.mean
        return theta, sites, False

    def correction(
        self, places: Places, theta: np.ndarray, sites: Sites, trust: np.ndarray
    ) -> Correction:
        """Return the fit of the same model to its own residuals.

        With standard normal priors, that is the posterior covariance times the posterior mean.
        Each term counts by the `trust` in its scale, from 0 to 1, so that one which only fits
        noise stays shrunk. So does one whose prior is fixed, such as by the user.
        """
        sizes, relevance, whiten = multipliers = self._multipliers(places, theta)
        fit = self._fit(theta, sites, self._designs(multipliers, None))
        every = np.append(places.features, np.full(len(whiten), places.amplitude))
        learnt = np.append(trust, 0.0)[every]
        step = cho_solve((fit.root, False), fit.mean * learnt)
        return Correction(step[: len(sizes)] * sizes, whiten @ step[len(sizes) :], relevance)

    def draw(
        self,
        places: Places,
        theta: np.ndarray,
        sites: Sites,
        paired: int,
        count: int,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return draws of the features' coefficients and of the inducing points' heights."""
        sizes, _, whiten = multipliers = self._multipliers(places, theta)
        fit = self._fit(theta, sites, self._designs(multipliers, paired))
        z = rng.standard_normal((count, len(fit.mean)))
        drawn = fit.mean + solve_triangular(fit.root, z.T, check_finite=False).T
        return drawn[:, : len(sizes)] * sizes, drawn[:, len(sizes) :] @ whiten.T

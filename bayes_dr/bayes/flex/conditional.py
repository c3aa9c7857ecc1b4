"""The surface given the hyperparameters: a Gaussian posterior, from all rows, a tile at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve, solve_triangular
from scipy.linalg.blas import dtrmm

from bayes_dr.bayes.flex.evidence import NUGGET, Places, scales
from bayes_dr.bayes.flex.groups import Eliminated, indicators
from bayes_dr.bayes.flex.kernel import matern, whitener
from bayes_dr.bayes.flex.likelihood import Belief, Outcomes, Sites
from bayes_dr.bayes.flex.terms import Columns, Terms, join, log_odds
from bayes_dr.core.families import GAUSSIAN
from bayes_dr.core.sample import Sample

_TILE = 1024
_KEPT_CELLS = 20_000_000
_MOST_PASSES = 40
_SMALLEST_GAIN = 0.1  # in log posterior
_SMALLEST_MOVE = 2e-3  # squared, in posterior SDs of the surface


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A posterior of coefficients whose prior is standard normal."""

    mean: np.ndarray
    root: np.ndarray  # upper Cholesky factor of the precision
    groups: Eliminated | None  # the varying intercepts of the term with most levels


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

    @cached_property
    def _levels(self) -> list[int]:
        return [len(levels) for levels in self.sample.outcome.levels.values()]

    def _multipliers(self, places: Places, theta: np.ndarray) -> tuple[np.ndarray, ...]:
        relevance, height = scales(theta, places.inputs), places.height(theta)
        whiten = (
            height * whitener(self.points * relevance)
            if height
            else np.empty((len(self.points), 0))
        )
        return places.sizes(theta), relevance, whiten, scales(theta, places.intercepts)

    def _designs(
        self, multipliers: tuple[np.ndarray, ...], paired: int | None
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield columns whose coefficients are standard normal, under one draw of π or the mean."""
        sizes, relevance, whiten, sds = multipliers
        for tile, column, own, eta in self._kept_tiles or self._make_tiles():
            chosen = eta.mean(axis=0) if paired is None else eta[paired]
            features, inputs = join(own, self.terms.of_propensity(column, chosen))
            whitened = np.empty((len(inputs), 0))
            if whiten.size:  # else the form has no process
                near = matern(inputs * relevance, self.points * relevance)
                whitened = dtrmm(1.0, whiten, near.T, trans_a=True, overwrite_b=True).T
            others = [*zip(sds, self.outcomes.members, self._levels, strict=True)][1:]
            dense = [sd * (codes[tile, None] == np.arange(count)) for sd, codes, count in others]
            yield tile, np.hstack([features * sizes, whitened, *dense])

    def _fit(
        self, theta: np.ndarray, sites: Sites, designs: Iterable[tuple[slice, np.ndarray]]
    ) -> Gaussian:
        places = self.outcomes.prior.places
        sigma = scales(theta, places.noise)[self.sample.group[self.rows]]
        noise = sites.variance * (sigma * self.outcomes.trend(theta)) ** 2
        root_weight = np.sqrt(self.outcomes.weights / (noise + NUGGET))
        precision, pull, mixed = np.zeros((3, 1))
        for tile, design in designs:
            design = design * root_weight[tile, None]
            precision = precision + design.T @ design
            pull = pull + (root_weight[tile] * sites.y[tile]) @ design
            if self._levels:
                codes = self.outcomes.members[0]
                mixed = (
                    mixed + indicators(codes[tile], root_weight[tile], self._levels[0]).T @ design
                )
        size, groups = len(pull), None
        precision += np.eye(size)
        precision.flat[:: size + 1] *= 1 + 1e-13  # against rounding, when there is no noise
        if self._levels:
            own, sums = (np.bincount(codes, root_weight**2 * y, len(mixed)) for y in (1, sites.y))
            variance = 1 / (own + scales(theta, places.intercepts)[0] ** -2)
            groups = Eliminated(variance * sums, variance[:, None] * mixed, variance)
            precision, pull = precision - mixed.T @ groups.slopes, pull - groups.level @ mixed
        root = cholesky(precision, check_finite=False)
        return Gaussian(cho_solve((root, False), pull, check_finite=False), root, groups)

    def settle(
        self, places: Places, theta: np.ndarray, sites: Sites | None = None
    ) -> tuple[np.ndarray, Sites, bool]:
        """Refit the noise and the stand-ins to all rows as they are, with the rest of θ fixed.

        `sites` are a start. Also return whether they converged.
        """
        outcomes, theta, sites = self.outcomes, theta.copy(), sites or self.outcomes.first_sites()
        free, before = outcomes.own_places, np.full(len(self.rows), np.inf)
        designs = partial(self._designs, self._multipliers(places, theta), None)
        kept = list(designs()) if len(self.rows) * len(self.points) < _KEPT_CELLS else []
        for _ in range(_MOST_PASSES):
            fit = self._fit(theta, sites, kept or designs())
            belief = Belief(*np.empty((2, len(self.rows))))
            for tile, design in kept or designs():
                level = variance = np.zeros(1)
                if groups := fit.groups:
                    codes = outcomes.members[0, tile]
                    design = design - groups.slopes[codes]
                    level, variance = groups.level[codes], groups.variance[codes]
                belief.mean[tile] = design @ fit.mean + level
                spread = solve_triangular(fit.root, design.T, trans="T", check_finite=False)
                belief.variance[tile] = np.einsum("fr,fr->r", spread, spread) + variance
            gain = 0.0
            for _ in range(2 if free.size else 0):
                gradient, information = outcomes.derivatives(theta, belief)
                slope, bend = outcomes.prior.derivatives(theta)
                gradient = (gradient + slope)[free]
                step = solve((information + np.diag(bend + 1))[np.ix_(free, free)], gradient)
                theta[free] += step / max(np.abs(step).max(), 1)
                gain += gradient @ step / 2
            sites = outcomes.next_sites(sites, theta, belief)
            moved = np.mean((belief.mean - before) ** 2) / belief.variance.mean()
            if gain < _SMALLEST_GAIN and (outcomes.family is GAUSSIAN or moved < _SMALLEST_MOVE):
                return theta, sites, True
            before = belief.mean
        return theta, sites, False

    def draw(
        self,
        places: Places,
        theta: np.ndarray,
        sites: Sites,
        paired: int,
        count: int,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, ...]:
        """Return draws of the coefficients, the points' heights, and each term's intercepts."""
        sizes, _, whiten, sds = multipliers = self._multipliers(places, theta)
        fit = self._fit(theta, sites, self._designs(multipliers, paired))
        z = rng.standard_normal((count, len(fit.mean)))
        drawn = fit.mean + solve_triangular(fit.root, z.T, check_finite=False).T
        ends = np.cumsum([len(sizes), whiten.shape[1], *self._levels[1:]])[:-1]
        coefficients, process, *dense = np.hsplit(drawn, ends)
        intercepts = [fit.groups.draw(drawn, rng)] if fit.groups else []
        intercepts += [sd * each for sd, each in zip(sds[1:], dense, strict=True)]
        return coefficients * sizes, process @ whiten.T, *intercepts

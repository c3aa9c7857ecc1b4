"""The surface given the hyperparameters: a Gaussian posterior, from all rows, a tile at a time.

The design X is the same under any hyperparameters θ. Its columns are the features, a basis that
interpolates the process between the inducing points, and any dense intercepts. So the rows are
summed once, and a value of θ costs one factorisation of::

    Σ_a c_a(θ) X_a' W X_a  +  prior precision(θ)

where c_a is what θ makes of the noise in arm a. A draw of π replaces a few of the columns.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from bayes_dr.core.families import GAUSSIAN
from bayes_dr.core.sample import Sample
from bayes_dr.core.threads import each
from bayes_dr.core.triangular import invert, lower_root, multiply
from bayes_dr.models.bayes.flex.evidence import NUGGET, Places, scales
from bayes_dr.models.bayes.flex.groups import Eliminated, indicators
from bayes_dr.models.bayes.flex.kernel import Basis
from bayes_dr.models.bayes.flex.likelihood import Belief, Outcomes, Sites
from bayes_dr.models.bayes.flex.terms import FlexTerms
from bayes_dr.progress import track

T = TypeVar("T")

_TILE = 1024
_KEPT_CELLS = 40_000_000
_MOST_PASSES = 40
_SMALLEST_GAIN = 0.1  # in log posterior
_SMALLEST_MOVE = 2e-3  # squared, in posterior SDs of the surface
_SLIGHT = 0.1  # a change in the log of the noise that leaves a fit to many rows as it was


class Sums(NamedTuple):
    """Weighted products of the columns that one form has, which end with y."""

    places: Places
    active: np.ndarray  # positions of those columns in the design, but for y
    theta: np.ndarray  # whose noise is in the weights
    y: np.ndarray  # (rows,)
    weight: np.ndarray  # (rows,)
    gram: np.ndarray  # (arms, columns, columns), but for y
    pull: np.ndarray  # (arms, columns) their products with y
    by_level: np.ndarray  # (arms, levels, columns), for the term of intercepts with most levels


class Settled(NamedTuple):
    """One form, fitted to all rows."""

    theta: np.ndarray
    sites: Sites
    sums: Sums
    converged: bool


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A posterior of the coefficients of some columns of the design."""

    mean: np.ndarray
    root: np.ndarray  # lower Cholesky factor of the precision
    groups: Eliminated | None  # the varying intercepts of the term with most levels
    active: np.ndarray  # which columns
    whiten: np.ndarray  # the basis's
    ends: np.ndarray  # of the features, the process and each term of other intercepts

    def draw(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Return draws of the coefficients, the points' heights, and each term's intercepts."""
        z = rng.standard_normal((count, len(self.mean)))
        drawn = self.mean + solve_triangular(self.root.T, z.T, check_finite=False).T
        whole = np.zeros((count, self.ends[-1]))
        whole[:, self.active] = drawn
        coefficients, process, *dense = np.hsplit(whole, self.ends[:-1])
        intercepts = [self.groups.draw(drawn, rng)] if self.groups else []
        return [coefficients, process @ self.whiten.T, *intercepts, *dense]


@dataclass(frozen=True, eq=False)
class Conditional:
    """All the observed rows, sorted by arm, with the model that they are to fit."""

    sample: Sample
    terms: FlexTerms
    basis: Basis
    rows: np.ndarray
    outcomes: Outcomes
    many: bool  # whether the rows are so many that a pass over them is most of the work
    show: bool = False

    @cached_property
    def _tiles(self) -> list[slice]:
        ends = np.cumsum(np.bincount(self.outcomes.arm)).tolist()
        return [
            slice(start, min(start + _TILE, last))
            for first, last in zip([0, *ends], ends, strict=False)
            for start in range(first, last, _TILE)
        ]

    @cached_property
    def _levels(self) -> list[int]:
        return [len(levels) for levels in self.sample.outcome.levels.values()]

    @cached_property
    def _ends(self) -> np.ndarray:
        features = len(self.outcomes.prior.places.features)
        return np.cumsum([features, len(self.basis.points), *self._levels[1:]])

    @cached_property
    def _mean_scores(self) -> np.ndarray:
        """Each arm's mean of the scores along which the noise has a trend, (arms, trends)."""
        outcomes = self.outcomes
        inside = np.equal.outer(np.arange(len(self.sample.arms)), outcomes.arm)
        scores = outcomes.scores[:, : len(outcomes.prior.places.trend)]
        return inside @ scores / np.maximum(inside.sum(axis=1, keepdims=True), 1)

    def _make_design(self, tile: slice) -> np.ndarray:
        """Return a tile's design, (columns, rows), with π at its posterior mean."""
        arm = self.sample.arms[self.outcomes.arm[tile.start]]
        features, inputs = self.terms.central(self.sample, arm, self.rows[tile])
        others = [*zip(self.outcomes.members, self._levels, strict=True)][1:]
        dense = [np.arange(count)[:, None] == codes[tile] for codes, count in others]
        return np.vstack([features.T, self.basis.at(inputs), *dense])

    @cached_property
    def _kept(self) -> list[np.ndarray]:
        few = len(self.rows) * self._ends[-1] < _KEPT_CELLS
        return list(each(self._make_design, self._tiles)) if few else []

    def _whole(self, index: int) -> np.ndarray:
        return self._kept[index] if self._kept else self._make_design(self._tiles[index])

    def _design(self, index: int, active: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return some columns of a tile's design, and then y. They are the caller's to change."""
        tile, whole = self._tiles[index], self._whole(index)
        design = np.empty((len(active) + 1, whole.shape[1]))
        np.take(whole, active, axis=0, out=design[:-1], mode="clip")  # which needs no buffer
        design[-1] = y[tile]
        return design

    def _sizes(self, places: Places, theta: np.ndarray) -> np.ndarray:
        """Return the prior's scale for each column of the design."""
        others = [places.height(theta), *scales(theta, places.intercepts)[1:]]
        return np.append(places.sizes(theta), np.repeat(others, np.diff(self._ends)))

    def _noise(self, theta: np.ndarray) -> np.ndarray:
        """Return the variance of the noise in the middle of each arm, relative to the sites'."""
        places = self.outcomes.prior.places
        sigma = scales(theta, places.noise)[list(self.sample.arms)]
        return (sigma * np.exp(self._mean_scores @ theta[places.trend])) ** 2 + NUGGET

    def sums(self, places: Places, theta: np.ndarray, sites: Sites) -> Sums:
        """Return the sums of one form, from a pass over the rows."""
        outcomes, active = self.outcomes, np.flatnonzero(self._sizes(places, 0 * theta))
        sigma = scales(theta, places.noise)[self.sample.group[self.rows]] * outcomes.trend(theta)
        weight = outcomes.weights / (sites.variance * sigma**2 + NUGGET)
        arms, width = len(self.sample.arms), len(active) + 1
        gram = np.zeros((arms, width, width))
        by_level = np.zeros((arms, self._levels[0] if self._levels else 0, width))

        def of_tile(index: int) -> tuple[np.ndarray, ...]:
            design, tile = self._design(index, active, sites.y), self._tiles[index]
            design *= (root_weight := np.sqrt(weight[tile]))
            if not self._levels:
                return design @ design.T, np.empty(0, int), np.empty((0, width))
            levels, codes = np.unique(outcomes.members[0, tile], return_inverse=True)
            marks = indicators(codes, root_weight, len(levels)).T
            return design @ design.T, levels, marks @ design.T

        parts = self._tracked(each(of_tile, self._indices))
        for (products, levels, of_levels), tile in zip(parts, self._tiles, strict=True):
            gram[outcomes.arm[tile.start]] += products
            by_level[outcomes.arm[tile.start], levels] += of_levels
        own = gram[:, :-1, :-1].copy(), gram[:, -1, :-1].copy()
        return Sums(places, active, theta.copy(), sites.y, weight, *own, by_level)

    @property
    def _indices(self) -> range:
        """The tiles' positions. Their designs are made first, so that no two threads make them."""
        return range(len(self._kept or self._tiles))

    def _tracked(self, tiles: Iterator[T]) -> Iterator[T]:
        show = self.show and self.many
        return track(tiles, "Fitting the outcome model", show, len(self._tiles), 0.15)

    def _solve(
        self,
        sums: Sums,
        theta: np.ndarray,
        precision: np.ndarray,
        pull: np.ndarray,
        by_level: np.ndarray,
        weight: np.ndarray,
    ) -> Gaussian:
        """Return the posterior, from the products of the columns over all arms under `weight`.

        `precision` is the data's part of it, and is used up.
        """
        places, active = sums.places, sums.active
        inverse = self._sizes(places, theta)[active] ** -2.0
        first, last = np.searchsorted(active, self._ends[:2])
        if last > first:
            own = self.basis.precision(scales(theta, places.inputs))
            own *= inverse[first]
            precision[first:last, first:last] += own
            inverse[first:last] = 0
        diagonal, groups = np.einsum("ii->i", precision), None
        diagonal[:] = (diagonal + inverse) * (1 + 1e-13)  # against rounding, when there is no noise
        if self._levels:
            mixed = by_level[:, :-1]
            own = np.bincount(self.outcomes.members[0], weight, len(mixed))
            variance = 1 / (own + scales(theta, places.intercepts)[0] ** -2)
            level, slopes = variance * by_level[:, -1], variance[:, None] * mixed
            groups = Eliminated(level, slopes, variance)
            precision, pull = precision - mixed.T @ slopes, pull - level @ mixed
        root = lower_root(precision)
        mean = cho_solve((root.T, False), pull, check_finite=False)
        return Gaussian(mean, root, groups, active, self.basis.whiten, self._ends)

    def _belief(self, sums: Sums, fit: Gaussian) -> Belief:
        """Return the posterior at each row.

        Gaussian noise feels the variances through the sum of the leverages, which is known. So
        many such rows share that equally.
        """
        unroot = invert(fit.root.copy())
        even = self.many and self.outcomes.family is GAUSSIAN and not fit.groups
        if even:
            fitted = np.vdot(unroot, unroot @ sums.gram.sum(axis=0))
            leverage = np.clip(fitted, 0, len(unroot)) / len(self.rows)

        def of_tile(index: int) -> tuple[np.ndarray, np.ndarray]:
            tile, design = self._tiles[index], self._design(index, fit.active, sums.y)[:-1]
            if even:
                return fit.mean @ design, leverage / sums.weight[tile]
            level = variance = np.zeros(1)
            if groups := fit.groups:
                codes = self.outcomes.members[0, tile]
                design -= groups.slopes[codes].T
                level, variance = groups.level[codes], groups.variance[codes]
            mean, spread = fit.mean @ design + level, multiply(unroot, design)
            return mean, np.einsum("fr,fr->r", spread, spread) + variance

        parts = self._tracked(each(of_tile, self._indices))
        return Belief(*map(np.concatenate, zip(*parts, strict=True)))

    def _refit_noise(self, theta: np.ndarray, belief: Belief, first: bool) -> float:
        """Move the noise parameters in θ by Newton steps, and return the gain.

        With many rows a pass costs far more than a step, so the steps go on until they arrive. The
        `first` pass begins far from the mode, where one step that overshoots is no sign of a cycle.
        """
        free, gain = self.outcomes.own_places, 0.0
        for count in range((20 if self.many else 2) if free.size else 0):
            step, more = self.outcomes.noise_step(theta, belief, whole=first and not count)
            theta += step
            gain += more
            if self.many and more < _SMALLEST_GAIN / 10:
                break
        return gain

    def settle(self, places: Places, theta: np.ndarray, sites: Sites | None = None) -> Settled:
        """Refit the noise and the stand-ins to all rows as they are, with the rest of θ fixed.

        `sites` are a start.
        """
        outcomes, theta, sites = self.outcomes, theta.copy(), sites or self.outcomes.first_sites()
        exact, before = outcomes.family is GAUSSIAN, np.full(len(self.rows), np.inf)
        for count in range(_MOST_PASSES):
            sums = self.sums(places, theta, sites)
            belief = self._belief(sums, next(self.posteriors(sums, theta[None])))
            gain = self._refit_noise(theta, belief, not count)
            sites = outcomes.next_sites(sites, theta, belief)
            moved = np.mean((belief.mean - before) ** 2) / belief.variance.mean()
            slight = exact and self.many and np.abs(theta - sums.theta).max() < _SLIGHT
            if converged := slight or (gain < _SMALLEST_GAIN and (exact or moved < _SMALLEST_MOVE)):
                break
            before = belief.mean
        sums = sums if exact else self.sums(places, theta, sites)
        return Settled(theta, sites, sums, bool(converged))

    def posteriors(
        self, sums: Sums, thetas: np.ndarray, paired: np.ndarray | None = None
    ) -> Iterator[Gaussian]:
        """Yield the posterior under each θ, and its draw of π if those are `paired`."""
        factors = self._noise(sums.theta) / np.array([self._noise(theta) for theta in thetas])
        if paired is not None:
            place, across, of_levels = self._carried(sums, factors, paired)
        for j, (theta, factor) in enumerate(zip(thetas, factors, strict=True)):
            gram, pull = np.tensordot(factor, sums.gram, 1), factor @ sums.pull
            by_level = np.tensordot(factor, sums.by_level, 1)
            if paired is not None:
                gram[place], gram[:, place] = across[j, :, :-1], across[j, :, :-1].T
                pull[place], by_level[:, place] = across[j, :, -1], of_levels[j].T
            weight = sums.weight * factor[self.outcomes.arm] if self._levels else sums.weight
            yield self._solve(sums, theta, gram, pull, by_level, weight)

    def _carried(
        self, sums: Sums, factors: np.ndarray, paired: np.ndarray
    ) -> tuple[slice, np.ndarray, np.ndarray]:
        """Return where π's q columns are, and their products under each of these draws.

        Those are with every column, (draws, q, columns), and each level, (draws, q, levels).
        """
        across, among, of_levels = [], [], []
        for index, tile in enumerate(self._tiles):
            column, whole = self.outcomes.arm[tile.start], self._whole(index)
            own = self.terms.under(self.sample, column, paired, self.rows[tile]).features.mT
            start = self._ends[0] - own.shape[1]
            place = slice(*np.searchsorted(sums.active, [start, self._ends[0]]))
            own = own[:, sums.active[place] - start]
            weights = factors[:, column, None, None] * sums.weight[tile]
            weighted = np.multiply(own, weights, order="C")
            flat = weighted.reshape(-1, weighted.shape[-1])
            across.append(np.column_stack([(flat @ whole.T)[:, sums.active], flat @ sums.y[tile]]))
            among.append(weighted @ own.mT)
            if self._levels:
                codes = self.outcomes.members[0, tile]
                of_levels.append(flat @ indicators(codes, np.ones(len(codes)), self._levels[0]))
            else:
                of_levels.append(flat[:, :0])
        shape = len(paired), place.stop - place.start, -1
        products = np.sum(across, axis=0).reshape(shape)
        products[..., place] = np.sum(among, axis=0)
        return place, products, np.sum(of_levels, axis=0).reshape(shape)

"""The surface given the hyperparameters: a Gaussian posterior, from all rows, a tile at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from bayes_dr.core.families import GAUSSIAN
from bayes_dr.core.sample import Sample
from bayes_dr.core.threads import each
from bayes_dr.core.triangular import invert, lower_root, multiply
from bayes_dr.models.bayes.flex.evidence import NUGGET, Places, scales
from bayes_dr.models.bayes.flex.groups import Eliminated, indicators
from bayes_dr.models.bayes.flex.kernel import matern, whitener
from bayes_dr.models.bayes.flex.likelihood import Belief, Outcomes, Sites
from bayes_dr.models.bayes.flex.terms import Columns, FlexTerms, log_odds
from bayes_dr.progress import track

T = TypeVar("T")

_TILE = 2048
_KEPT_CELLS = 40_000_000
_MOST_PASSES = 40
_SMALLEST_GAIN = 0.1  # in log posterior
_SMALLEST_MOVE = 2e-3  # squared, in posterior SDs of the surface
_SLIGHT = 0.1  # a change in the log of the noise that leaves a fit to many rows as it was


class _Kernel(NamedTuple):
    """The basis of the process."""

    relevance: np.ndarray
    whiten: np.ndarray  # (points, points), or no columns if the form has no process
    paired: int | None  # the draw of π that is its input, or None for the mean
    kept: Sequence[np.ndarray] = ()  # each tile's design, if there will be many passes


class _Sums(NamedTuple):
    """Weighted products of the design's columns, which end with y.

    The last three are for further draws of π, each with q columns to put in the place of π's.
    """

    gram: np.ndarray  # (columns, columns)
    by_level: np.ndarray  # (levels, columns), for the term of intercepts with most levels
    across: np.ndarray  # (draws, q, columns)
    among: np.ndarray  # (draws, q, q)
    others_by_level: np.ndarray  # (levels, draws × q)

    def under(self, draw: int, place: slice) -> "_Sums":
        """Return the sums with π's columns, in this place, those of a further draw."""
        gram, by_level, q = self.gram.copy(), self.by_level.copy(), self.among.shape[-1]
        gram[place], gram[:, place] = self.across[draw], self.across[draw].T
        gram[place, place] = self.among[draw]
        by_level[:, place] = self.others_by_level[:, draw * q : (draw + 1) * q]
        return self._replace(gram=gram, by_level=by_level)


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A posterior of coefficients whose prior is standard normal."""

    mean: np.ndarray
    root: np.ndarray  # lower Cholesky factor of the precision
    groups: Eliminated | None  # the varying intercepts of the term with most levels
    sizes: np.ndarray  # what multiplies each column of the design
    whiten: np.ndarray  # the kernel's
    ends: np.ndarray  # of the features, the process and all but the last term of other intercepts

    def draw(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Return draws of the coefficients, the points' heights, and each term's intercepts."""
        z = rng.standard_normal((count, len(self.mean)))
        drawn = self.mean + solve_triangular(self.root.T, z.T, check_finite=False).T
        coefficients, process, *dense = np.hsplit(drawn * self.sizes, self.ends)
        intercepts = [self.groups.draw(drawn, rng)] if self.groups else []
        return [coefficients, process @ self.whiten.T, *intercepts, *dense]


@dataclass(frozen=True, eq=False)
class Conditional:
    """All the observed rows, sorted by arm, with the model that they are to fit."""

    sample: Sample
    terms: FlexTerms
    points: np.ndarray
    rows: np.ndarray
    outcomes: Outcomes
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

    def _make_columns(self, tile: slice) -> tuple[Columns, np.ndarray]:
        terms, rows = self.terms, self.rows[tile]
        arm = self.sample.arms[self.outcomes.arm[tile.start]]
        eta = log_odds(terms.propensities, self.sample, terms.paired, rows)
        return terms.of_covariates(self.sample, arm, rows), eta

    @cached_property
    def _kept_columns(self) -> list[tuple[Columns, np.ndarray]]:
        cells = len(self.rows) * (len(self.outcomes.prior.places.features) + len(self.points))
        return list(each(self._make_columns, self._tiles)) if cells < _KEPT_CELLS else []

    def _kernel(self, places: Places, theta: np.ndarray, paired: int | None) -> _Kernel:
        relevance, none = scales(theta, places.inputs), np.empty((len(self.points), 0))
        whiten = whitener(self.points * relevance) if places.height(theta) else none
        return _Kernel(relevance, whiten, paired)

    def _design(
        self, index: int, kernel: _Kernel, further: Sequence[int] = ()
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a tile's design, (columns, rows), and π's columns under `further` draws.

        The design is the caller's to change, and has one more column at the end, for y.
        """
        tile, (relevance, whiten, paired, kept) = self._tiles[index], kernel
        none = np.empty((0, 0, tile.stop - tile.start))
        if kept:
            return kept[index].copy(), none
        own, eta = self._kept_columns[index] if self._kept_columns else self._make_columns(tile)
        of_pi = partial(self.terms.of_propensity, self.outcomes.arm[tile.start])
        features, inputs = of_pi(eta.mean(axis=0) if paired is None else eta[paired])
        parts = [own.features.T, features.T]
        if whiten.size:
            inputs = np.hstack([own.inputs, inputs]) * relevance
            parts.append(multiply(whiten.T, matern(self.points * relevance, inputs)))
        others = [*zip(self.outcomes.members, self._levels, strict=True)][1:]
        parts += [np.arange(count)[:, None] == codes[tile] for codes, count in others]
        design = np.empty((sum(map(len, parts)) + 1, eta.shape[1]))
        np.concatenate(parts, out=design[:-1])
        return design, of_pi(eta[list(further)]).features.mT if further else none

    def _root_weight(self, theta: np.ndarray, sites: Sites) -> np.ndarray:
        sigma = scales(theta, self.outcomes.prior.places.noise)[self.sample.group[self.rows]]
        noise = sites.variance * (sigma * self.outcomes.trend(theta)) ** 2
        return np.sqrt(self.outcomes.weights / (noise + NUGGET))

    def _sums(
        self, kernel: _Kernel, root_weight: np.ndarray, sites: Sites, further: Sequence[int] = ()
    ) -> _Sums:
        def of_tile(index: int) -> tuple[np.ndarray, _Sums]:
            design, others = self._design(index, kernel, further)
            tile = self._tiles[index]
            design[-1] = sites.y[tile]
            design *= root_weight[tile]
            others = np.multiply(others, root_weight[tile], order="C")
            flat = others.reshape(-1, others.shape[-1])
            across = (flat @ design.T).reshape(*others.shape[:2], len(design))
            levels, by_level = np.empty(0, int), [np.empty((0, len(x))) for x in (design, flat)]
            if self._levels:
                levels, codes = np.unique(self.outcomes.members[0, tile], return_inverse=True)
                marks = indicators(codes, root_weight[tile], len(levels)).T
                by_level = [marks @ x.T for x in (design, flat)]
            among = others @ others.mT
            return levels, _Sums(design @ design.T, by_level[0], across, among, by_level[1])

        total, count = None, len(self._tiles)
        for levels, part in self._tracked(each(of_tile, range(count)), 0.4 if further else 0.1):
            if total is None:
                height = self._levels[0] if self._levels else 0
                tall = [np.zeros((height, x.shape[1])) for x in (part.by_level, part[-1])]
                total = part._replace(by_level=tall[0], others_by_level=tall[1])
            else:
                for name in ("gram", "across", "among"):
                    getattr(total, name)[...] += getattr(part, name)
            total.by_level[levels] += part.by_level
            total.others_by_level[levels] += part.others_by_level
        assert total
        return total

    def _tracked(self, tiles: Iterator[T], share: float) -> Iterator[T]:
        show = self.show and self.terms.shared
        return track(tiles, "Fitting the outcome model", show, len(self._tiles), share)

    def _solve(
        self, places: Places, theta: np.ndarray, kernel: _Kernel, sums: _Sums, weight: np.ndarray
    ) -> Gaussian:
        features, sds = places.sizes(theta), scales(theta, places.intercepts)
        widths = [kernel.whiten.shape[1], *self._levels[1:]]
        sizes = np.append(features, np.repeat([places.height(theta), *sds[1:]], widths))
        precision, pull = sums.gram[:-1, :-1] * sizes, sums.gram[-1, :-1] * sizes
        precision *= sizes[:, None]
        diagonal, groups = np.einsum("ii->i", precision), None
        diagonal[:] = (diagonal + 1) * (1 + 1e-13)  # against rounding, when there is no noise
        if self._levels:
            mixed = sums.by_level[:, :-1] * sizes
            own = np.bincount(self.outcomes.members[0], weight, len(mixed))
            variance = 1 / (own + sds[0] ** -2)
            level, slopes = variance * sums.by_level[:, -1], variance[:, None] * mixed
            groups = Eliminated(level, slopes, variance)
            precision, pull = precision - mixed.T @ slopes, pull - level @ mixed
        root, ends = lower_root(precision), np.cumsum([len(features), *widths])[:-1]
        mean = cho_solve((root.T, False), pull, check_finite=False)
        return Gaussian(mean, root, groups, sizes, kernel.whiten, ends)

    def _fit(
        self, places: Places, theta: np.ndarray, kernel: _Kernel, sites: Sites
    ) -> tuple[Gaussian, np.ndarray]:
        """Return the posterior, and the rows' weights in it."""
        root_weight = self._root_weight(theta, sites)
        sums, weight = self._sums(kernel, root_weight, sites), root_weight**2
        return self._solve(places, theta, kernel, sums, weight), weight

    def _belief(self, kernel: _Kernel, fit: Gaussian, weight: np.ndarray) -> Belief:
        """Return the posterior at each row.

        Gaussian noise feels the variances through the sum of the leverages, which is known. So
        many such rows share that equally.
        """
        unroot = invert(fit.root.copy())
        even = self.terms.shared and self.outcomes.family is GAUSSIAN and not fit.groups
        leverage = (len(unroot) - np.vdot(unroot, unroot)) / len(weight)

        def of_tile(index: int) -> tuple[np.ndarray, np.ndarray]:
            tile, design = self._tiles[index], self._design(index, kernel)[0][:-1]
            if even:
                return (fit.mean * fit.sizes) @ design, leverage / weight[tile]
            design *= fit.sizes[:, None]
            level = variance = np.zeros(1)
            if groups := fit.groups:
                codes = self.outcomes.members[0, tile]
                design -= groups.slopes[codes].T
                level, variance = groups.level[codes], groups.variance[codes]
            mean, spread = fit.mean @ design + level, multiply(unroot, design)
            return mean, np.einsum("fr,fr->r", spread, spread) + variance

        parts = self._tracked(each(of_tile, range(len(self._tiles))), 0.1)
        return Belief(*map(np.concatenate, zip(*parts, strict=True)))

    def _refit_noise(self, theta: np.ndarray, belief: Belief, first: bool) -> float:
        """Move the noise parameters in θ by Newton steps, and return the gain.

        With many rows a pass costs far more than a step, so the steps go on until they arrive. The
        `first` pass begins far from the mode, where one step that overshoots is no sign of a cycle.
        """
        free, gain = self.outcomes.own_places, 0.0
        for count in range((20 if self.terms.shared else 2) if free.size else 0):
            step, more = self.outcomes.noise_step(theta, belief, whole=first and not count)
            theta += step
            gain += more
            if self.terms.shared and more < _SMALLEST_GAIN / 10:
                break
        return gain

    def settle(
        self, places: Places, theta: np.ndarray, sites: Sites | None = None
    ) -> tuple[np.ndarray, Sites, bool]:
        """Refit the noise and the stand-ins to all rows as they are, with the rest of θ fixed.

        `sites` are a start. Also return whether they converged.
        """
        outcomes, theta, sites = self.outcomes, theta.copy(), sites or self.outcomes.first_sites()
        kernel, before = self._kernel(places, theta, None), np.full(len(self.rows), np.inf)
        exact = outcomes.family is GAUSSIAN
        if self._kept_columns:
            made = each(partial(self._design, kernel=kernel), range(len(self._tiles)))
            kernel = kernel._replace(kept=[design for design, _ in made])
        for count in range(_MOST_PASSES):
            belief = self._belief(kernel, *self._fit(places, theta, kernel, sites))
            earlier, gain = theta.copy(), self._refit_noise(theta, belief, not count)
            sites = outcomes.next_sites(sites, theta, belief)
            moved = np.mean((belief.mean - before) ** 2) / belief.variance.mean()
            slight = self.terms.shared and np.abs(theta - earlier).max() < _SLIGHT
            if (exact and slight) or (gain < _SMALLEST_GAIN and (exact or moved < _SMALLEST_MOVE)):
                return theta, sites, True
            before = belief.mean
        return theta, sites, False

    def posteriors(
        self, places: Places, settled: np.ndarray, sites: Sites, sets: dict[int, np.ndarray]
    ) -> Iterator[Gaussian]:
        """Yield the posterior of each set, given its draw of π and its θ.

        If the kernel is `shared`, it and the rows' weights are those of the `settled` θ.
        """

        def alone(paired: int) -> Gaussian:
            theta = sets[paired]
            return self._fit(places, theta, self._kernel(places, theta, paired), sites)[0]

        if not self.terms.shared:
            return each(alone, list(sets))
        kernel, root_weight = self._kernel(places, settled, None), self._root_weight(settled, sites)
        sums, thetas = self._sums(kernel, root_weight, sites, list(sets)), list(sets.values())
        of_pi = slice(len(places.features) - sums.among.shape[-1], len(places.features))

        def sharing(j: int) -> Gaussian:
            return self._solve(places, thetas[j], kernel, sums.under(j, of_pi), root_weight**2)

        return each(sharing, range(len(thetas)))

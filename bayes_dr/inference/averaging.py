"""Step 3: each draw's mean of the completed outcomes, under the Bayesian bootstrap (Rubin 1981).

In one draw, let ξ be a row's bootstrap weight times its weight in the population, t mark the rows
that show the outcome, and m be the outcome model's mean. With g the family's link::

    μ = (Σ ξ t y  +  Σ ξ (1 - t) × g⁻¹(g(m̄) + ε)) / Σ ξ,    m̄ = Σ ξ (1 - t) m / Σ ξ (1 - t)

Without a correction ε is 0, and each imputation has its predictive noise too. With one, the rows
that show the outcome are weighted by w, their odds of not showing it, to resemble the others::

    ε = g(Σ ξ t w y / Σ ξ t w) - g(Σ ξ t w m / Σ ξ t w)

If the outcome model is right, ε tends to 0. If π is right, m̄ cancels, and the weighted mean of y
is left. Under the identity link this is Kang and Schafer's (8) in its nonrespondent form, taken
draw by draw as in Saarela, Belzile and Stephens (2016). Under the others it cannot leave the
outcome's range. With varying intercepts, each m in ε is the prediction from the other rows.

All arms share each draw's ξ, so a contrast between them has the right variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from bayes_dr.core.estimands import Estimand
from bayes_dr.core.families import Family, family_of
from bayes_dr.core.posterior import Posterior
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tiles import MANY_ROWS
from bayes_dr.inference.sums import FEW_DRAWS, Noise, Part, Sums, Tile, Watched, over_all, over_some
from bayes_dr.models.bayes.intercepts import left_out

_FEWEST_EVENTS = 100  # outcomes of an arm that differ from its median, for sums to be near normal


class Means(NamedTuple):
    """Draws, each (draws, estimands), and the outcome model's posterior mean, (n, arms)."""

    population: np.ndarray  # μ
    expected: np.ndarray  # μ under the sample's own weights, without predictive noise
    modelled: np.ndarray  # the same, with those weights in ε too
    noise: np.ndarray  # what predictive noise adds to `expected`
    offset: np.ndarray  # ε
    prediction: np.ndarray
    picked: int  # how many rows saw every draw, if not all; see `sums`


@dataclass
class _Completed:
    """The sums of μ, each (draws, estimands), under one set of weights."""

    size: np.ndarray  # Σ ξ
    known: np.ndarray  # Σ ξ t y
    lacking: np.ndarray  # Σ ξ (1 - t)
    imputed: np.ndarray  # Σ ξ (1 - t) m
    noise: np.ndarray
    weight: np.ndarray  # Σ ξ t w
    observed: np.ndarray  # Σ ξ t w y
    fitted: np.ndarray  # Σ ξ t w m

    def offset(self, family: Family) -> np.ndarray:
        """Return ε. With no weights, or no events, the outcome model alone speaks."""
        gap = family.linked(self.observed / self.weight) - family.linked(self.fitted / self.weight)
        return np.where(np.isfinite(gap), gap, 0)

    def mean(self, family: Family, offset: np.ndarray) -> np.ndarray:
        corrected = family.mean(family.linked(self.imputed / self.lacking) + offset)
        return (self.known + np.where(self.lacking > 0, self.lacking * corrected, 0)) / self.size


_SUMS = [field.name for field in fields(_Completed)]
_DIVISORS = ["size", "size", "lacking", "lacking", "size", "weight", "weight", "weight"]


def floors(sample: Sample, posterior: Posterior) -> dict[int, float]:
    """Return what each arm's weights add to π: for a bounded correction, 3 √m / n with m seen.

    No row then stands for more than n / (3 √m), and the bias of that fades as the sample grows.
    """
    bounded = posterior.correction == "bounded"
    return {arm: bounded * 3 * np.sqrt(sample.seen(arm).sum()) / sample.size for arm in sample.arms}


def odds(estimand: Estimand, groups: np.ndarray, responds: Any, floor: float) -> np.ndarray:
    """Return w."""
    groups = np.maximum(groups, 1e-100)
    return estimand.odds(groups, responds) / (1 + floor / (groups[estimand.arm] * responds))


class _Arm(NamedTuple):
    """One arm's outcome model, at some draws and rows."""

    arm: int
    draws: np.ndarray
    rows: np.ndarray
    seen: np.ndarray
    predictor: np.ndarray
    m: np.ndarray


@dataclass(frozen=True, eq=False)
class _Terms:
    """Each row's terms in the sums of `_Completed`, which lie estimand within field."""

    sample: Sample
    posterior: Posterior
    family: Family
    wanted: Sequence[Estimand]
    noisy: np.ndarray  # (estimands,) whether each takes predictive noise
    floor: dict[int, float]

    @property
    def count(self) -> int:
        return len(_SUMS) * len(self.wanted)

    @cached_property
    def _by_arm(self) -> dict[int, list[int]]:
        arms = [estimand.arm for estimand in self.wanted]
        return {arm: [j for j, own in enumerate(arms) if own == arm] for arm in sorted(set(arms))}

    def slots(self, names: Sequence[str], estimands: Sequence[int]) -> np.ndarray:
        first = [len(self.wanted) * _SUMS.index(name) for name in names]
        return np.add.outer(first, estimands).ravel()

    def tiles(self, draws: np.ndarray, runs: list[np.ndarray]) -> list[Tile]:
        sample, rows, ends = self.sample, np.concatenate(runs), np.cumsum([*map(len, runs)])[:-1]
        tiles = [Tile([], [], [], np.zeros((len(run), len(sample.arms)))) for run in runs]
        tilts = [self._tilt(tile, draws, run) for tile, run in zip(tiles, runs, strict=True)]
        for arm in self._by_arm:
            predictors = np.hsplit(self.posterior.surface.predictor(sample, arm, draws, rows), ends)
            for tile, run, tilt, predictor in zip(tiles, runs, tilts, predictors, strict=True):
                m = self.family.mean(predictor)
                tile.prediction[:, sample.arms.index(arm)] = m.mean(axis=0)
                seen = sample.observed[run] & (sample.group[run] == arm)
                self._complete(tile, _Arm(arm, draws, run, seen, predictor, m), tilt)
                self._correct(tile, _Arm(arm, draws, run, seen, predictor, m))
        return tiles

    def _tilt(self, tile: Tile, draws: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
        """Return the overlap weights, if the population has them."""
        selection, estimand = self.posterior.selection, self.wanted[0]
        if not selection or estimand.over != "overlap":
            return None
        tilt = estimand.tilted(1.0, selection.clipped(selection.groups(self.sample, draws, rows)))
        tile.watched.append(lambda: Watched(slice(None), tilt, tilt.mean(axis=0) ** 2))
        return tilt

    def _complete(self, tile: Tile, given: _Arm, tilt: np.ndarray | None) -> None:
        """Add the terms of the known and the imputed outcomes."""
        (arm, draws, rows, seen, predictor, m), sample, family = given, self.sample, self.family
        mine, every = self._by_arm[arm], slice(None)
        inside = np.column_stack([self.wanted[j].inside(sample.group[rows]) for j in mine]) * 1.0
        y, gaps = np.where(seen, sample.y[rows], 0), inside * ~seen[:, None]
        columns = np.hstack([inside, inside * y[:, None], gaps])
        plain, tilted = (np.ones((1, len(rows))), m) if tilt is None else (tilt, tilt * m)
        tile.parts.append(Part(every, plain, columns, self.slots(_SUMS[:3], mine)))
        tile.parts.append(Part(every, tilted, gaps, self.slots(["imputed"], mine)))

        def variance(at: np.ndarray) -> np.ndarray:
            noise = self.posterior.surface.noise(sample, arm, draws, rows[at])
            return (family.variance(m[:, at], noise) * plain[:, at] ** 2).mean(axis=0)

        def watched(j: int, at: np.ndarray) -> Watched:
            values = m[:, at] * plain[:, at].mean(axis=0)
            if self.noisy[j] or (sample.treatment and self.wanted[j].within_sample):
                return Watched(at, values, variance(at))
            # The spread of m between rows cancels in a contrast, and may under calibration.
            if sample.treatment or (sample.survey and not sample.survey.plain):
                return Watched(at, values, np.zeros(len(at)))
            center = values.mean(axis=0)
            return Watched(at, values, (center - center.sum() / max(len(at), 1)) ** 2)

        tile.watched.extend(
            partial(watched, j, np.flatnonzero(g)) for j, g in zip(mine, gaps.T, strict=True)
        )
        if self.noisy[mine].any():
            some = np.flatnonzero(gaps @ self.noisy[mine])
            noise = self.posterior.surface.noise(sample, arm, draws, rows[some])
            eta = predictor.take(some, axis=1)
            mean = eta if family.linear else m.take(some, axis=1)

            def errors(rng: np.random.Generator) -> np.ndarray:
                found = family.draw(eta, noise, rng) - mean
                return found if tilt is None else found * tilt[:, some]

            columns, slots = gaps[some] * self.noisy[mine], self.slots(["noise"], mine)
            tile.noises.append(Noise(some, errors, partial(variance, some), columns, slots))

    def _correct(self, tile: Tile, given: _Arm) -> None:
        """Add the terms of ε."""
        (arm, draws, rows, seen, predictor, m), sample = given, self.sample
        if not (self.posterior.correction and (selection := self.posterior.selection)):
            return
        at = np.flatnonzero(seen)
        rows, fitted, ones = rows[at], m.take(at, axis=1), np.ones((len(at), 1))
        groups, y = selection.clipped(selection.groups(sample, draws, rows)), sample.y[rows]
        responds = selection.responds(sample, arm, draws, rows)
        if sample.outcome.groupings:
            noise = self.posterior.surface.noise(sample, arm, draws, rows)
            weights = self.posterior.stages["outcome"].likelihood_weights(sample)[rows]
            fitted = left_out(self.family, y, weights, predictor[:, at], noise)

        def watched(w: np.ndarray) -> Watched:
            residuals = w * (y - fitted)
            return Watched(at, residuals, residuals.mean(axis=0) ** 2)

        for j in self._by_arm[arm]:
            w = odds(self.wanted[j], groups, responds, self.floor[arm])
            columns = np.column_stack([ones, y])
            tile.parts.append(Part(at, w, columns, self.slots(["weight", "observed"], [j])))
            tile.parts.append(Part(at, w * fitted, ones, self.slots(["fitted"], [j])))
            tile.watched.append(partial(watched, w))


def average(
    sample: Sample,
    settings: Settings,
    posterior: Posterior,
    wanted: Sequence[Estimand],
    rng: np.random.Generator,
) -> Means:
    """Return the draws of these means."""
    family, draws = family_of(settings.family, sample), settings.chains * settings.draws
    noisy = np.array([_adds_noise(estimand, settings, posterior) for estimand in wanted])
    terms = _Terms(sample, posterior, family, wanted, noisy, floors(sample, posterior))
    if draws > 4 * FEW_DRAWS and _may_pick(sample, posterior):
        bases = terms.slots(_DIVISORS, range(len(wanted)))
        sums = over_some(terms, draws, bases, rng, settings.progressbar)
        if sums and np.isfinite((means := _means(family, sums))[:3]).all():
            return means
    return _means(family, over_all(terms, draws, rng, settings.progressbar))


def _may_pick(sample: Sample, posterior: Posterior) -> bool:
    """Return whether rows are many, outcomes are not rare, and no row needs to be `left_out`."""
    if sample.n <= MANY_ROWS or (posterior.correction and sample.outcome.groupings):
        return False
    outcomes = (sample.y[sample.seen(arm)] for arm in sample.arms)
    return all(len(y) and (y != np.median(y)).sum() >= _FEWEST_EVENTS for y in outcomes)


def _means(family: Family, sums: Sums) -> Means:
    drawn, own = (_Completed(*np.hsplit(values, len(_SUMS))) for values in sums[:2])
    with np.errstate(invalid="ignore", divide="ignore"):
        offset = drawn.offset(family)
        return Means(
            population=drawn.mean(family, offset) + drawn.noise / drawn.size,
            expected=own.mean(family, offset),
            modelled=own.mean(family, own.offset(family)),
            noise=own.noise / own.size,
            offset=offset,
            prediction=sums.prediction,
            picked=sums.picked,
        )


def _adds_noise(estimand: Estimand, settings: Settings, posterior: Posterior) -> bool:
    """Return whether to impute predictive draws, or else their means.

    Predictive noise belongs where observed and imputed outcomes are averaged together. For a
    population that shows none of the arm's outcomes, or once the residuals are bootstrapped by the
    correction, it would count the residual variance twice.
    """
    return settings.finite_sample or (estimand.includes_seen and not posterior.correction)

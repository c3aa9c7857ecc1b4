"""A regression of each visit on the covariates and the earlier visits, and one for staying.

With a formula that names the treatment, the normal regressions together are a mixed model for
repeated measures with an unstructured covariance. Otherwise each arm has its own. A gap before a
later visit is a parameter, and is drawn in turn with the rest (Tanner and Wong 1987).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from bayes_dr.core.sample import Sample
from bayes_dr.models.bayes.follow_up.forward import Chain, after_dropout
from bayes_dr.models.bayes.follow_up.hazard import bounded_inverse
from bayes_dr.models.bayes.follow_up.shrinkage import Block, Logistic, Normal, draw, learn
from bayes_dr.models.bayes.follow_up.terms import (
    PRODUCT,
    SLOPE,
    WEAK,
    Fitted,
    Terms,
    fitted,
    titled,
)
from bayes_dr.models.follow_up.sequential import parts_of

SETS, _WARM_UP = 200, 10  # of draws of the gaps


@dataclass(frozen=True, eq=False)
class VisitDraws:
    """The posterior of the visits. The regressions are of (value - origin) / unit."""

    outcome: tuple[Fitted, ...]  # for each column, and each arm that has its own model
    staying: tuple[Fitted, ...]  # likewise where any leave, if the method weights
    origin: np.ndarray  # (K,)
    unit: np.ndarray  # (K,)
    binary: np.ndarray  # (K,)
    gaps: np.ndarray  # (draws, gaps), standardised, row after row

    def work(self, sample: Sample) -> int:
        """Return about how many values one draw of one row in one arm takes."""
        count = len(self.binary)
        paths = 2 ** min(count - 1, 4) if self.binary.any() else 2
        return count * count * paths // 2

    @cached_property
    def _mean_gaps(self) -> np.ndarray:
        return np.asarray(self.gaps.mean(axis=0, keepdims=True))

    def standardised(self, sample: Sample, gaps: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return some rows' values, (draws, rows, K), with these draws of the gaps, and else 0."""
        visits = sample.visits
        known = np.nan_to_num((visits.values[rows] - self.origin) / self.unit)
        values, own = np.tile(known, (len(gaps), 1, 1)), visits.gaps[rows]
        if own.any():
            places = (np.cumsum(visits.gaps).reshape(visits.gaps.shape) - 1)[rows]
            values[:, own] = gaps[:, places[own]]
        return values

    def chain(self, sample: Sample, arm: int, draws: np.ndarray, rows: np.ndarray) -> Chain:
        """Return the regressions of an arm."""
        models = [model for model in self.outcome if arm in model.terms.arms]
        return self.chain_of(models, models[0].terms.matrix(sample, arm, rows), arm, draws)

    def chain_of(self, models: list[Fitted], x: np.ndarray, arm: int, draws: np.ndarray) -> Chain:
        """Return these regressions of an arm, for rows that have the terms `x`."""
        count, weights = len(models), np.append(1, models[0].terms.contrasts(arm))
        lags, sigma = np.zeros((len(draws), count, count)), np.ones((len(draws), count))
        for k, model in enumerate(models):
            own = model.theta[draws, x.shape[1] :].reshape(len(draws), len(weights), k)
            lags[:, k, :k] = weights @ own
            sigma[:, k] = 1 if model.sigma is None else model.sigma[draws]
        base = np.stack([model.theta[draws, : x.shape[1]] @ x.T for model in models], axis=-1)
        return Chain(base, lags, sigma, self.binary)

    def log_likelihood(
        self, sample: Sample, draws: np.ndarray, rows: np.ndarray, *, smooth: bool = False
    ) -> np.ndarray:
        """Return that of each row's observed values given its gaps, (draws, rows).

        If `smooth`, the gaps count too, at their posterior means. That has the same slope in the
        coefficients as the likelihood of the observed values alone.
        """
        visits, total = sample.visits, np.zeros((len(draws), len(rows)))
        counted = visits.followed if smooth else ~np.isnan(visits.values)
        for arm in sample.arms:
            own = rows[in_arm := sample.group[rows] == arm]
            values = self.standardised(sample, self._mean_gaps if smooth else self.gaps[draws], own)
            density = self.chain(sample, arm, draws, own).log_density(values) - np.log(self.unit)
            total[:, in_arm] = (density * counted[own]).sum(axis=-1)
        return total

    def departure(
        self, sample: Sample, arm: int, draws: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """Return what `dropout` adds to each value of some rows of an arm, (draws, rows, K)."""
        visits, values = sample.visits, self.standardised(sample, self.gaps[draws], rows)
        if visits.dropout == "mar" or arm == 0:
            return 0 * values
        # Increments are copied in the outcome's own units, which differ between the visits.
        seen = visits.followed[rows].sum(axis=1)
        own, reference = (self._in_own_units(self.chain(sample, x, draws, rows)) for x in (arm, 0))
        return after_dropout(own, reference, values * self.unit, seen, visits.dropout) / self.unit

    def _in_own_units(self, chain: Chain) -> Chain:
        lags = chain.lags * np.divide.outer(self.unit, self.unit)
        return chain._replace(base=chain.base * self.unit, lags=lags)

    def terms(
        self, sample: Sample, arm: int, draws: np.ndarray, rows: np.ndarray, floor: float | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return m_0 and φ, as `HazardDraws.terms` does.

        Each row's `departure` is added to φ at its posterior mean. So the posterior keeps the
        spread that it has under missing at random: it is information-anchored (Cro, Carpenter and
        Kenward 2019).
        """
        visits, own = sample.visits, np.flatnonzero(sample.group[rows] == arm)
        chain = self.chain(sample, arm, draws, rows)
        m = chain.expected(chain.base[..., :0])
        rows, chain, before = rows[own], chain.within(own), m[:, own]
        phi = before + self.departure(sample, arm, draws, rows).mean(axis=0)
        values, stays = self.standardised(sample, self.gaps[draws], rows), np.ones(1)
        for k in range(len(self.binary)) if floor is not None else ():
            for model in self.staying:
                if model.step == k and arm in model.terms.arms:
                    x = model.terms.matrix(sample, arm, rows)
                    stays = stays * expit(model.theta[draws] @ x.T).mean(axis=0)
            weights = visits.followed[rows, k] * bounded_inverse(stays, floor or 0)
            after = chain.expected(values[..., : k + 1])
            phi, before = phi + weights[..., None] * (after - before), after
        asked = [visits.column(at) for at in range(len(visits.times))]
        return tuple((self.origin + self.unit * x)[..., asked] for x in (m, phi))  # type: ignore[return-value]

    def completed(
        self, sample: Sample, draw: int, shifts: Mapping[int, float], rng: np.random.Generator
    ) -> np.ndarray:
        """Return every value, (n, K), with those after dropout from one posterior predictive draw.

        `shifts` is added to the mean, or the log odds, of each arm's outcomes after dropout.
        """
        visits, draws = sample.visits, np.array([draw])
        completed = np.full(visits.values.shape, np.nan)
        for arm in sample.arms:
            rows = np.flatnonzero(sample.group == arm)
            chain, left = self.chain(sample, arm, draws, rows), ~visits.followed[rows]
            values = self.standardised(sample, self.gaps[draws], rows)
            moved = values.copy()  # a shift is added to each visit once, and is not carried on
            shifted = chain._replace(base=chain.base + shifts.get(arm, 0) / self.unit)
            for k in range(len(self.binary)):
                stream = int(rng.integers(2**63))
                for target, model in ((values, chain), (moved, shifted)):
                    drawn = model.drawn(values, k, np.random.default_rng(stream))
                    target[:, left[:, k], k] = drawn[:, left[:, k]]
            moved += self.departure(sample, arm, draws, rows)
            completed[rows] = self.origin + self.unit * moved[0]
        return np.where(np.isnan(visits.values), completed, visits.values)


class _Regression:
    """One column's regression in some arms, whose earlier columns change as the gaps do."""

    def __init__(self, sample: Sample, terms: Terms, k: int, draws: VisitDraws) -> None:
        visits = sample.visits
        self.rows = np.flatnonzero(np.isin(sample.group, terms.arms) & visits.followed[:, k])
        self.k, self.terms, self._binary = k, terms, draws.binary[k]
        self.title = titled(sample, terms, visits.names[k])
        self._x, self._weights = terms.own_matrix(sample, self.rows), sample.weights[self.rows]
        self._factors = lag_factors(sample, terms, self.rows)
        self.blocks = terms.blocks(sample, terms.arms[0], self.rows[:0], draws.unit[k])
        none, names = np.empty((0, 0)), visits.names[:k]
        self.blocks += [Block([name], none, WEAK, SLOPE * terms.flexible) for name in names]
        for arm in terms.arms[1:] if terms.flexible and k else ():
            labels = [f"{sample.labels[arm]} × {name}" for name in names]
            self.blocks.append(Block(labels, none, WEAK, PRODUCT))

    def likelihood(self, values: np.ndarray) -> Logistic | Normal:
        """Return it for some standardised values, (n, K)."""
        own = values[self.rows]
        x = np.hstack(
            [self._x, *(own[:, : self.k] * factor[:, None] for factor in self._factors.T)]
        )
        return (Logistic if self._binary else Normal)(x, own[:, self.k], self._weights)


def lag_factors(sample: Sample, terms: Terms, rows: np.ndarray) -> np.ndarray:
    """Return what multiplies the earlier columns, (rows, sets of slopes): 1, and any contrasts."""
    by_arm = np.array([np.append(1, terms.contrasts(arm)) for arm in range(len(sample.labels))])
    return np.asarray(by_arm[sample.group[rows]])


def fit_visits(
    sample: Sample, parts: list[Terms], binary: bool, count: int, rng: np.random.Generator
) -> VisitDraws:
    """Sample each column's regression in each of these `parts`, and the gaps."""
    visits, every = sample.visits, np.arange(sample.n)
    is_binary = np.isin(np.arange(len(visits.names)), visits.outcomes) & binary
    spread = np.nanstd(visits.values, axis=0)
    origin = np.where(is_binary, 0, np.nanmean(visits.values, axis=0))
    unit = np.where(is_binary | (spread == 0), 1, spread)
    draws = VisitDraws((), (), origin, unit, is_binary, np.zeros((1, visits.gaps.sum())))
    values = draws.standardised(sample, draws.gaps, every)[0]
    models = [_Regression(sample, terms, k, draws) for terms in parts for k in range(len(unit))]
    gapped = {
        arm: np.flatnonzero(visits.gaps.any(axis=1) & (sample.group == arm)) for arm in sample.arms
    }
    matrices = {
        arm: terms.matrix(sample, arm, gapped[arm]) for terms in parts for arm in terms.arms
    }

    gap_arms = sample.group[np.nonzero(visits.gaps)[0]]
    sizes = np.bincount(np.arange(count) * min(SETS if visits.gaps.any() else 1, count) // count)
    sets: list[tuple[list[Fitted], np.ndarray]] = []
    for number in range(-2 * _WARM_UP if visits.gaps.any() else 0, len(sizes)):
        likelihoods, size = [model.likelihood(values) for model in models], sizes[max(number, 0)]
        if not sets or number in (-_WARM_UP, 0):
            sets, learnt = (
                [],
                [learn(x, model.blocks) for x, model in zip(likelihoods, models, strict=True)],
            )
        drawn = []
        for model, likelihood, own in zip(models, likelihoods, learnt, strict=True):
            theta, sigma = draw(likelihood, own, size, rng)
            one = fitted(model.title, model.k, model.terms, model.blocks, own, theta)
            drawn.append(one if is_binary[model.k] else replace(one, sigma=sigma))
        gaps = np.tile(values[visits.gaps], (size, 1))
        for arm, rows in ((arm, rows) for arm, rows in gapped.items() if len(rows)):
            own_models = [one for one in drawn if arm in one.terms.arms]
            chain = draws.chain_of(own_models, matrices[arm], arm, np.arange(size))
            own_gaps, start = visits.gaps[rows], np.tile(values[rows], (size, 1, 1))
            refilled = chain.refilled(start, own_gaps, visits.followed[rows], rng)
            gaps[:, gap_arms == arm], values[rows] = refilled[:, own_gaps], refilled[0]
        sets.append((drawn, gaps))
    outcome = tuple(map(_joined, zip(*(drawn for drawn, _ in sets), strict=True)))
    return replace(draws, outcome=outcome, gaps=np.vstack([gaps for _, gaps in sets]))


def _joined(sets: tuple[Fitted, ...]) -> Fitted:
    sigmas = [one.sigma for one in sets if one.sigma is not None]
    theta = np.vstack([one.theta for one in sets])
    return replace(sets[0], theta=theta, sigma=np.concatenate(sigmas) if sigmas else None)


def staying_likelihood(sample: Sample, terms: Terms, k: int) -> Logistic:
    """Return that of being seen at step k or later, among those who were at the one before."""
    followed = sample.visits.followed
    rows = np.flatnonzero(np.isin(sample.group, terms.arms) & (followed[:, k - 1] if k else True))
    return Logistic(terms.own_matrix(sample, rows), 1.0 * followed[rows, k], sample.weights[rows])


def fit_staying(
    sample: Sample, flexible: bool, count: int, rng: np.random.Generator
) -> tuple[Fitted, ...]:
    """Sample a logistic regression for each step and arm at which any leave."""
    visits, models = sample.visits, []
    for k, design in enumerate(visits.staying):
        for arms in parts_of(design, sample.arms) if design else ():
            assert design
            terms = Terms(design, arms, flexible)
            if (likelihood := staying_likelihood(sample, terms, k)).y.all():
                continue
            blocks = terms.blocks(sample, arms[0], np.empty(0, int))
            learnt = learn(likelihood, blocks)
            theta = draw(likelihood, learnt, count, rng)[0]
            title = titled(sample, terms, visits.names[k])
            models.append(fitted(title, k, terms, blocks, learnt, theta))
    return tuple(models)

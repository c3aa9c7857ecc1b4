"""Piecewise-constant hazards for each cause of event, and for censoring.

In interval b of follow-up, a row's hazard is that of all rows together times::

    exp(x'β + α_b + v'φ_b)

x holds the `Terms`. The default also has v, the arm and the chief covariates, whose effects φ are
smooth in time. Measuring exposure by the pooled Nelson–Aalen curve lets few intervals follow a
baseline of any shape, with ties and spikes. A row's events in the intervals are then Poisson.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from bayes_dr.core import hazards
from bayes_dr.core.follow_up import CENSORED, Durations
from bayes_dr.core.sample import Sample
from bayes_dr.models.bayes.follow_up.shrinkage import Block, draw, learn
from bayes_dr.models.bayes.follow_up.terms import (
    LEADING,
    PRODUCT,
    WEAK,
    Fitted,
    Terms,
    fitted,
    titled,
)
from bayes_dr.models.follow_up.cox import informative_censoring

_MOST_INTERVALS = 20
_BASELINE_SD = 1.0
_TRENDS = 3
_BINS = 24


@dataclass(frozen=True, eq=False)
class Clock:
    """The T times at which anything of one kind happened, in B intervals."""

    times: np.ndarray  # (T,)
    hazards: np.ndarray  # (T,) pooled
    interval: np.ndarray  # (T,)

    @cached_property
    def exposure(self) -> np.ndarray:
        """That in each interval, (T + 1, B), of being at risk for none, one, … of the times."""
        steps = np.equal.outer(self.interval, np.arange(self.interval[-1] + 1))
        return np.pad(np.cumsum(steps * self.hazards[:, None], axis=0), ((1, 0), (0, 0)))

    def through(self, time: np.ndarray) -> np.ndarray:
        """Return the exposure up to and including these times, (times, B)."""
        return np.asarray(self.exposure[np.searchsorted(self.times, time, "right")])

    def before(self, time: np.ndarray) -> np.ndarray:
        """Return the exposure up to these times, without them, (times, B)."""
        return np.asarray(self.exposure[np.searchsorted(self.times, time, "left")])


def _happened(durations: Durations, cause: int) -> np.ndarray:
    """Return the rows whose time is on a cause's clock, which all events share."""
    return informative_censoring(durations) if cause == CENSORED else durations.cause != CENSORED


def _at_risk_at_own_time(durations: Durations, cause: int) -> np.ndarray:
    return (durations.cause == CENSORED) | (cause != CENSORED)


def clock_of(sample: Sample, durations: Durations, cause: int) -> Clock:
    """Return a cause's clock. Its intervals hold more events the later they come."""
    weights, happened = sample.weights * sample.in_sample, _happened(durations, cause)
    happened = happened & sample.in_sample
    times, place = np.unique(durations.time[happened], return_inverse=True)
    ends = (np.searchsorted(times, durations.time, side) for side in ("right", "left"))
    last = np.where(_at_risk_at_own_time(durations, cause), *ends)
    at_risk = np.cumsum(np.bincount(last, weights, len(times) + 1)[::-1])[::-1][1:]
    events, counts = np.bincount(place, weights[happened]), np.bincount(place)
    intervals = int(np.clip(np.sqrt(counts.sum() / 2), 1, _MOST_INTERVALS))
    earlier = (np.cumsum(counts) - counts) / counts.sum()
    interval = np.unique((np.sqrt(earlier) * intervals).astype(int), return_inverse=True)[1]
    return Clock(times, events / (at_risk - events / 2), interval)


def _varying(terms: Terms, sample: Sample, arm: int, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Return v, by name, after the 1 that α multiplies."""
    contrasts = zip(terms.arms[1:], terms.contrasts(arm), strict=False) if terms.scorers else ()
    arms = {f"{sample.treatment} = {sample.labels[a]}": np.full(len(rows), x) for a, x in contrasts}
    return {"": np.ones(len(rows)), **arms, **dict([*terms.scores(sample, rows).items()][:LEADING])}


def _profiles(intervals: int, varying: int) -> np.ndarray:
    """Return the map from α and the coefficients of φ to their values, (p, varying × B)."""
    waves = np.arange(1, min(_TRENDS, intervals - 1) + 1)[:, None]
    place = ((np.arange(intervals) + 0.5) / intervals) ** 2  # as a share of the events
    return np.asarray(
        block_diag(np.eye(intervals), *[np.cos(np.pi * waves * place) / waves] * (varying - 1))
    )


@dataclass(frozen=True, eq=False)
class LogHazard:
    """Some rows' columns."""

    x: np.ndarray  # (rows, p)
    v: np.ndarray  # (rows, q)
    profiles: np.ndarray

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        """Return the log hazard ratios, (B, draws, rows)."""
        constant, varying = np.hsplit(theta, [self.x.shape[1]])
        tables = (varying @ self.profiles).reshape(len(theta), self.v.shape[1], -1)
        return np.asarray(np.moveaxis(tables, 2, 0) @ self.v.T + constant @ self.x.T)


def log_hazard(terms: Terms, clock: Clock, sample: Sample, arm: int, rows: np.ndarray) -> LogHazard:
    """Return the columns of some rows in one arm."""
    v = np.column_stack([*_varying(terms, sample, arm, rows).values()])
    profiles = _profiles(clock.exposure.shape[1], v.shape[1])
    return LogHazard(terms.matrix(sample, arm, rows), v, profiles)


@dataclass(frozen=True, eq=False)
class Piecewise:
    """The likelihood of one cause."""

    columns: LogHazard
    events: np.ndarray  # (B, rows)
    exposure: np.ndarray  # (B, rows)
    weights: np.ndarray

    def pointwise(self, theta: np.ndarray) -> np.ndarray:
        eta = self.columns(theta)
        return np.asarray(
            (self.events[:, None] * eta - self.exposure[:, None] * np.exp(eta)).sum(0)
        )

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        expected = self.exposure[:, None] * np.exp(self.columns(theta))
        residuals = (self.events[:, None] - expected) * self.weights
        tables = np.moveaxis(residuals @ self.columns.v, 0, 2).reshape(len(theta), -1)
        return np.hstack([residuals.sum(axis=0) @ self.columns.x, tables @ self.columns.profiles.T])

    def information(self, point: np.ndarray) -> np.ndarray:
        x, v, profiles = self.columns.x, self.columns.v, self.columns.profiles
        expected = self.exposure * np.exp(self.columns(point[None])[:, 0]) * self.weights
        across = np.stack([x.T @ (v * own[:, None]) for own in expected], axis=-1)
        within = np.einsum("bqr,bc->qbrc", (v.T * expected[:, None]) @ v, np.eye(len(expected)))
        size = profiles.shape[1]
        across = across.reshape(-1, size) @ profiles.T
        within = profiles @ within.reshape(size, size) @ profiles.T
        return np.block([[(x.T * expected.sum(axis=0)) @ x, across], [across.T, within]])


def likelihood_of(
    sample: Sample, terms: Terms, clock: Clock, cause: int, rows: np.ndarray
) -> Piecewise:
    """Return a cause's likelihood in some rows of the terms' arms.

    A row is exposed to half of the hazard at the time of its own event, as in a life table.
    """
    durations = sample.durations
    time, happened = durations.time[rows], _happened(durations, cause)[rows]
    before = clock.before(time)
    own = clock.through(time) - before
    share = np.where(happened, 0.5, _at_risk_at_own_time(durations, cause)[rows])
    events = (own > 0) & (happened & (durations.cause[rows] == cause))[:, None]
    in_arms = [
        log_hazard(terms, clock, sample, arm, rows[sample.group[rows] == arm]) for arm in terms.arms
    ]
    back = np.argsort(np.argsort(sample.group[rows], kind="stable"))
    x, v = (np.vstack([getattr(each, name) for each in in_arms])[back] for name in ("x", "v"))
    columns = LogHazard(x, v, in_arms[0].profiles)
    return Piecewise(
        columns, 1.0 * events.T, (before + own * share[:, None]).T, sample.weights[rows]
    )


def fit_hazard(
    sample: Sample, terms: Terms, clock: Clock, cause: int, count: int, rng: np.random.Generator
) -> Fitted:
    """Sample the hazard of one cause, or of censoring, in the terms' arms."""
    rows, none = np.flatnonzero(np.isin(sample.group, terms.arms)), np.empty((0, 0))
    blocks, intervals = terms.blocks(sample, terms.arms[0], rows[:0]), clock.exposure.shape[1]
    starts = clock.times[np.unique(clock.interval, return_index=True)[1]]
    blocks.append(Block([f"from {time:.10g}" for time in starts], none, _BASELINE_SD))
    for name in list(_varying(terms, sample, terms.arms[0], rows[:0]))[1:]:
        labels = [f"{name} × time {j + 1}" for j in range(min(_TRENDS, intervals - 1))]
        blocks.append(Block(labels, none, WEAK, PRODUCT))
    likelihood = likelihood_of(sample, terms, clock, cause, rows)
    learnt, causes = learn(likelihood, blocks), sample.durations.causes
    title = titled(sample, terms, f"status {causes[cause - 1]}" if cause and causes[1:] else "")
    return fitted(title, cause, terms, blocks, learnt, draw(likelihood, learnt, count, rng)[0])


@dataclass(frozen=True, eq=False)
class HazardDraws:
    """The posterior of a censored time."""

    outcome: tuple[Fitted, ...]  # for each cause, and each arm that has its own model
    staying: tuple[Fitted, ...]  # that of censoring, if the method weights and any row is censored
    clocks: tuple[Clock, ...]  # of the events, and then of any censoring

    def work(self, sample: Sample) -> int:
        """Return about how many values one draw of one row in one arm takes."""
        return _BINS + len(sample.times)

    def likelihood(self, sample: Sample, model: Fitted, rows: np.ndarray) -> Piecewise:
        """Return that of one of the models, in some rows of its arms."""
        return likelihood_of(sample, model.terms, self.clocks[not model.step], model.step, rows)

    def log_likelihood(
        self, sample: Sample, draws: np.ndarray, rows: np.ndarray, *, smooth: bool = False
    ) -> np.ndarray:
        """Return that of each row's events, (draws, rows)."""
        total = np.zeros((len(draws), len(rows)))
        for model in self.outcome:
            own = np.isin(sample.group[rows], model.terms.arms)
            total[:, own] += self.likelihood(sample, model, rows[own]).pointwise(model.theta[draws])
        return total

    def _cumulative(
        self, model: Fitted, exposure: np.ndarray, at: tuple[Sample, int, np.ndarray, np.ndarray]
    ) -> np.ndarray:
        """Return the hazards that go with each exposure, (J, B), as (J, draws, rows)."""
        sample, arm, draws, rows = at
        eta = log_hazard(model.terms, self.clocks[not model.step], sample, arm, rows)
        return np.tensordot(exposure, np.exp(eta(model.theta[draws]).clip(max=50)), 1)

    def terms(
        self, sample: Sample, arm: int, draws: np.ndarray, rows: np.ndarray, floor: float | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return m_0 in these rows, and φ in those that are in the arm, (draws, rows, times).

        The weights come from the posterior mean of the probability of staying, plus `floor`. If
        that is None there is no correction, and φ is m_0.
        """
        durations, times = sample.durations, range(len(sample.times))
        event, own = durations.cause != CENSORED, sample.group[rows] == arm
        grid = hazards.grid_of(durations.time[event], durations.horizons, _BINS)
        exposure = np.diff(self.clocks[0].through(grid.ends), axis=0, prepend=0)
        rates = [
            self._cumulative(model, exposure, (sample, arm, draws, rows))
            for model in self.outcome
            if arm in model.terms.arms
        ]
        stays, fails = hazards.transitions(rates[0], np.sum(rates, axis=0))
        worth = np.column_stack([durations.worth(grid.middles, at) for at in times])
        offsets, signs = np.transpose([durations.scale(at) for at in times])

        def expected(stays: np.ndarray, fails: np.ndarray, *followed: np.ndarray) -> np.ndarray:
            return np.tensordot(hazards.imputed_mass(stays, *followed) * fails, worth, (0, 0))

        nowhere = np.zeros((len(worth), 1, 1), bool)
        m = offsets + signs * expected(stays, fails, 0.0 * nowhere, nowhere)
        if floor is None:
            return m, m[:, own]
        rows, bins = rows[own], np.arange(len(worth))[:, None, None]
        exits = grid.exits(durations.time[rows], event[rows])
        weights, ended = 1.0 * (bins <= exits), (bins == exits) & event[rows]
        for model in self.staying:
            exposure = self.clocks[1].before(grid.middles)
            hazard = self._cumulative(model, exposure, (sample, arm, draws, rows))
            weights = weights * bounded_inverse(np.exp(-hazard).mean(axis=1, keepdims=True), floor)
        loss = np.column_stack([durations.loss(at)[rows] for at in times])
        observed = (weights * ended).sum(axis=0)[..., None] * loss
        phi = observed + expected(stays[..., own], fails[..., own], weights, ended)
        return m, offsets + signs * phi


def bounded_inverse(probability: np.ndarray, floor: float) -> np.ndarray:
    """Return 1 plus the odds of leaving, with `floor` added to the probability of staying.

    >>> bounded_inverse(np.array([1.0, 0.5, 0.0]), 0.1).round(2)
    array([ 1.  ,  1.83, 11.  ])
    """
    return 1 + (1 - probability) / (probability + max(floor, 1e-100))

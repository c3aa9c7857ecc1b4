"""Outcomes that unfold over time, once a unit is in its arm: a censored time, or visits.

Each time or visit is one more step of the observation process, which a unit passes by staying under
follow-up. With R_k for passing step k, π_k for its probability, and m_k for the expected outcome
given all that is known after it, every doubly robust estimate averages::

    φ = m_0 + Σ_k W_k (m_k - m_{k-1}),      W_k = Π_{j ≤ k} R_j / π_j,      m_K = z(Y)

An outcome is asked for `at` one of several times, of which the first is the answer's.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from bayes_dr.core.design import Design

MEASURES = {
    "risk": "risk",
    "survival": "survival probability",
    "rmst": "restricted mean survival time",
    "rmtl": "restricted mean time lost",
}
DROPOUT = ("mar", "jump-to-reference", "copy-reference", "copy-increments")
CENSORED, OF_INTEREST = 0, 1


@dataclass(frozen=True, eq=False)
class Durations:
    """Times to an event, some of them censored. At one time, events come before censoring."""

    kind: ClassVar[str] = "censored"
    clock: ClassVar[str] = "horizon"
    binary: ClassVar[bool] = False  # whether what is modelled is 0 or 1; here it is a time

    time: np.ndarray  # (n,) 0 in the rows of a population
    cause: np.ndarray  # (n,) `CENSORED`, `OF_INTEREST`, or from 2 on a competing cause
    causes: tuple[str, ...]  # the status that the user gave each cause, from 1 on
    horizons: tuple[float, ...]
    measure: str
    censoring: Design

    @property
    def times(self) -> tuple[str, ...]:
        """The horizons, as text."""
        return tuple(f"{horizon:.10g}" for horizon in self.horizons)

    @property
    def designs(self) -> list[Design]:
        """Those of the models for staying under follow-up."""
        return [self.censoring]

    def worth(self, time: np.ndarray, at: int) -> np.ndarray:
        """Return what an event at these times adds to the risk, or to the time lost."""
        horizon = self.horizons[at]
        if self.measure in ("risk", "survival"):
            return 1.0 * (time <= horizon)
        return np.maximum(horizon - time, 0)

    def loss(self, at: int) -> np.ndarray:
        """Return the `worth` of each row's event of interest, or 0 if none was seen, (n,)."""
        return self.worth(self.time, at) * (self.cause == OF_INTEREST)

    def scale(self, at: int) -> tuple[float, float]:
        """Return the offset and the sign that turn a `loss` into the measure."""
        offsets = {"survival": 1.0, "rmst": self.horizons[at]}
        return (offsets[self.measure], -1.0) if self.measure in offsets else (0.0, 1.0)

    def lost(self, at: int) -> np.ndarray:
        """Return which rows were censored before the horizon, (n,) bool."""
        return (self.cause == CENSORED) & (self.time < self.horizons[at])

    def counts(self, rows: np.ndarray) -> tuple[int, int, int]:
        """Return some rows' events, competing events and censorings by the first horizon."""
        cause = self.cause[rows & (self.time <= self.horizons[0])]
        events, competing = np.sum(cause == OF_INTEREST), np.sum(cause > OF_INTEREST)
        return int(events), int(competing), int(self.lost(0)[rows].sum())

    def outcome(self, at: int) -> np.ndarray:
        """Return each row's value of the measure, (n,), or NaN if it is `lost`."""
        offset, sign = self.scale(at)
        return np.where(self.lost(at), np.nan, offset + sign * self.loss(at))

    def limits(self, at: int) -> tuple[float, float]:
        """Return the range of the measure."""
        return 0.0, float(self.worth(np.zeros(1), at)[0])

    def ordered(self, values: np.ndarray) -> np.ndarray:
        """Return the measure at each horizon, (..., horizons), rearranged to be monotone."""
        direction = -1 if self.measure == "survival" else 1
        ranks = np.argsort(np.argsort(self.horizons))
        return direction * np.sort(direction * values, axis=-1)[..., ranks]

    def predictors(self) -> list[np.ndarray]:
        """Return what a model that imputes covariates should know of the outcome, each (n,).

        They are the causes and the Nelson–Aalen hazard (White and Royston 2009).
        """
        _, place, leaving = np.unique(self.time, return_inverse=True, return_counts=True)
        events = np.bincount(place, self.cause != CENSORED)
        hazard = np.cumsum(events / np.cumsum(leaving[::-1])[::-1])
        return [hazard[place], *(1.0 * (self.cause == j + 1) for j in range(len(self.causes)))]


@dataclass(frozen=True, eq=False)
class Visits:
    """What was measured after treatment, in order: the outcome at each visit, and auxiliaries."""

    kind: ClassVar[str] = "visits"

    clock: str  # the column of visits; empty if the outcome is measured once
    visits: tuple[str, ...]  # in order
    values: np.ndarray  # (n, K) NaN where missing
    names: tuple[str, ...]  # (K,)
    outcomes: tuple[int, ...]  # which of the K columns is the outcome at each visit
    staying: tuple[Design | None, ...]  # (K,) of the model for being seen; None if all are
    formula: str  # of those models, for display
    dropout: str = "mar"
    # Each row of a long table: its unit, or -1 if that was left out, and its visit
    cells: np.ndarray | None = None  # (2, rows)

    @property
    def times(self) -> tuple[str, ...]:
        """The last visit, and then the others."""
        return self.visits[-1], *self.visits[:-1]

    @property
    def designs(self) -> list[Design]:
        """Those of the models for staying under follow-up."""
        return [design for design in self.staying if design]

    def column(self, at: int) -> int:
        """Return which column holds the outcome at one of `times`."""
        return self.outcomes[at - 1]

    @cached_property
    def unbroken(self) -> np.ndarray:
        """Whether each row has every value up to each column, (n, K) bool."""
        return np.logical_and.accumulate(~np.isnan(self.values), axis=1)

    @cached_property
    def followed(self) -> np.ndarray:
        """Whether each row has a value in each column or a later one, (n, K) bool."""
        return np.logical_or.accumulate(~np.isnan(self.values[:, ::-1]), axis=1)[:, ::-1]

    @cached_property
    def gaps(self) -> np.ndarray:
        """Which values are missing though a later one is not, (n, K) bool."""
        return self.followed & np.isnan(self.values)

    def lost(self, at: int) -> np.ndarray:
        """Return which rows had left for good by a visit, (n,) bool."""
        return ~self.followed[:, self.column(at)]

    def outcome(self, at: int) -> np.ndarray:
        """Return each row's outcome at a visit, (n,), NaN where it is missing."""
        return self.values[:, self.column(at)]

    @cached_property
    def binary(self) -> bool:
        """Whether the outcome is 0 or 1 at every visit."""
        outcomes = self.values[:, self.outcomes]
        return bool(np.isin(outcomes[~np.isnan(outcomes)], (0, 1)).all())

    def limits(self, at: int) -> tuple[float, float]:
        """Return the range of outcomes that are all 0 or 1, never negative, or neither."""
        least = np.nanmin(self.values[:, self.outcomes])
        return 0 if least >= 0 else -np.inf, 1 if self.binary else np.inf

    def ordered(self, values: np.ndarray) -> np.ndarray:
        """Return the means at the visits as they are, since they may rise or fall."""
        return values

    def predictors(self) -> list[np.ndarray]:
        """Return what a model that imputes covariates should know beside the last outcome.

        They are the other columns, with their mean where they are missing, and how many each has.
        """
        centred = np.nan_to_num(self.values - np.nanmean(self.values, axis=0))
        return [*centred.T[:-1], 1.0 * self.followed.sum(axis=1)]


FollowUp = Durations | Visits


def by_reference(follow_up: FollowUp | None) -> bool:
    """Return whether the outcomes after dropout are taken from the reference arm."""
    return isinstance(follow_up, Visits) and follow_up.dropout != "mar"

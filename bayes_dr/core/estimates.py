"""A labelled vector of estimates with its uncertainty, and operations that keep the two in step.

Whatever made them, a sandwich, replicates or a posterior, estimates are selected, contrasted,
transformed and given their intervals here.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayes_dr.core import links, special
from bayes_dr.core.linear_algebra import covariance_of

SCALE_LINKS = {"difference": "identity", "ratio": "log", "odds-ratio": "logit"}


@dataclass(frozen=True, eq=False)
class Quantity:
    """One row of a result. Its `se` and limits are NaN if no standard error was asked for."""

    name: str
    estimate: float
    se: float
    low: float
    high: float
    draws: np.ndarray | None = None  # posterior or bootstrap


@dataclass(frozen=True, eq=False)
class Estimates:
    """k estimates. The fields from `how` on have an entry for each, or are given one for all.

    An interval is the value's `limits` if it has any. Otherwise it is the percentiles of its draws,
    or else symmetric, on the log scale if the value is `logged`.

    >>> risks = Estimates(("a", "b"), np.array([0.2, 0.4]), np.eye(2) / 2500, 0.95)
    >>> ratio = risks.contrasts(["b / a"], np.array([1]), np.array([0]), "ratio")
    >>> ratio.values, ratio.intervals.round(2)
    (array([2.]), array([[1.61, 2.49]]))
    """

    labels: tuple[Any, ...]
    values: np.ndarray  # (k,)
    covariance: np.ndarray | None  # (k, k); None if no standard error was asked for
    level: float  # of the intervals
    draws: np.ndarray | None = None  # (draws, k): posterior, chain after chain, or bootstrap
    influence: np.ndarray | None = None  # (n, j): the influence function of the first j, or NaN
    how: Any = ""  # how the uncertainty was computed, in words
    degrees: Any = np.inf  # of freedom
    limits: Any = np.nan  # (k, 2)
    logged: Any = False
    averaged: Any = False  # whether the value is the mean of its draws, as a posterior's is

    def __post_init__(self) -> None:
        k = len(self.labels)
        each = {name: np.full(k, getattr(self, name)) for name in ("logged", "averaged")}
        each["degrees"] = np.full(k, self.degrees, float)
        each["limits"] = np.full((k, 2), self.limits, float)
        vars(self).update(each, how=(self.how,) * k if isinstance(self.how, str) else self.how)

    @classmethod
    def of_draws(
        cls, labels: Iterable[Any], draws: np.ndarray, level: float, **rest: Any
    ) -> "Estimates":
        """Return the posterior means of draws, (draws, k)."""
        values, covariance = draws.mean(axis=0), covariance_of(draws)
        return cls(tuple(labels), values, covariance, level, draws, averaged=True, **rest)

    @property
    def errors(self) -> np.ndarray:
        """The standard errors, (k,)."""
        if self.covariance is None:
            return np.full(len(self.values), np.nan)
        return np.sqrt(self.covariance.diagonal().clip(0))

    @cached_property
    def correlation(self) -> np.ndarray:
        """The correlations, (k, k). A value without error has none with the others."""
        assert self.covariance is not None
        errors = np.where(self.errors > 0, self.errors, 1)
        correlation = self.covariance / np.outer(errors, errors)
        np.fill_diagonal(correlation, 1)
        return correlation

    @property
    def has_limits(self) -> np.ndarray:
        """Which values have an interval of their own, as a quantile has Woodruff's."""
        return ~np.isnan(self.limits).all(axis=1)

    @cached_property
    def intervals(self) -> np.ndarray:
        """The equal-tailed intervals, (k, 2)."""
        with np.errstate(all="ignore"):
            if self.draws is None:
                values = self.values[:, None]
                steps = np.outer(critical_value(self.level, self.degrees) * self.errors, [-1, 1])
                ends = np.where(
                    self.logged[:, None], values * np.exp(steps / values), values + steps
                )
            else:
                ends = percentiles(self.draws, self.level)
        return np.where(self.has_limits[:, None], self.limits, ends)

    def quantities(self) -> list[Quantity]:
        """Return a row for each value."""
        numbers = np.column_stack([self.values, self.errors, self.intervals]).tolist()
        draws = [None] * len(numbers) if self.draws is None else self.draws.T
        rows = zip(self.labels, numbers, draws, strict=True)
        return [Quantity(str(label), *row, draws=drawn) for label, row, drawn in rows]  # type: ignore[misc]

    def positions(self, labels: Iterable[Any]) -> np.ndarray:
        """Return where these labels stand."""
        known = {label: j for j, label in enumerate(self.labels)}
        return np.array([known[label] for label in labels], dtype=int)

    def select(self, labels: Iterable[Any]) -> "Estimates":
        """Return the estimates that have these labels, in this order."""
        if (labels := tuple(labels)) == self.labels:
            return self
        chosen, draws, influence = self.positions(labels), None, None
        if self.draws is not None and not self.has_limits[chosen].all():
            draws = self.draws[:, chosen]
        if self.influence is not None and (chosen < self.influence.shape[1]).all():
            influence = (
                None if np.isnan(self.influence[0, chosen]).any() else self.influence[:, chosen]
            )
        return Estimates(
            labels,
            self.values[chosen],
            None if self.covariance is None else self.covariance[np.ix_(chosen, chosen)],
            self.level,
            draws,
            influence,
            tuple(self.how[j] for j in chosen),
            self.degrees[chosen],
            self.limits[chosen],
            self.logged[chosen],
            self.averaged[chosen],
        )

    def joined(self, other: "Estimates") -> "Estimates":
        """Return these and some other estimates, whose draws go with theirs one to one."""
        assert self.draws is not None and other.draws is not None
        draws, influence = np.hstack([self.draws, other.draws]), self.influence
        if other.influence is not None:
            unknown = np.full((len(other.influence), len(self.values)), np.nan)
            influence = np.hstack([unknown if influence is None else influence, other.influence])
        names = "values", "degrees", "limits", "logged", "averaged"
        both = {key: np.concatenate([getattr(self, key), getattr(other, key)]) for key in names}
        return Estimates(
            labels=self.labels + other.labels,
            covariance=covariance_of(draws),
            level=self.level,
            draws=draws,
            influence=influence,
            how=self.how + other.how,
            **both,
        )

    def rescaled(self, values: np.ndarray, factors: np.ndarray) -> "Estimates":
        """Return the estimates moved to `values`, with their errors times `factors`, each (k,)."""
        covariance, draws, influence = self.covariance, self.draws, self.influence
        offsets = values - factors * self.values
        return replace(
            self,
            values=values,
            covariance=None if covariance is None else covariance * np.outer(factors, factors),
            draws=None if draws is None else offsets + factors * draws,
            influence=None if influence is None else influence * factors[: influence.shape[1]],
            limits=np.sort(offsets[:, None] + factors[:, None] * self.limits),
        )

    def mapped(
        self,
        labels: Sequence[Any],
        function: Callable[[np.ndarray], np.ndarray],
        slopes: np.ndarray,
    ) -> "Estimates":
        """Return m smooth functions of the estimates: of each draw, or else by the delta method.

        `function` maps (..., k) to (..., m), and `slopes` is its Jacobian at the values, (m, k).
        """
        values, used = function(self.values), slopes != 0
        draws = covariance = influence = None
        averaged = ~(used & ~self.averaged).any(axis=1) & self.averaged.any()
        if self.draws is not None:
            draws = function(self.draws)
            covariance = covariance_of(draws)
            values = np.where(averaged & ~np.isnan(values), draws.mean(axis=0), values)
        elif self.covariance is not None:
            covariance = slopes @ np.nan_to_num(self.covariance) @ slopes.T
        if (
            covariance is not None
            and self.covariance is not None
            and np.isnan(self.covariance).any()
        ):
            unknown = 1.0 * np.isnan(self.covariance)
            covariance[used @ unknown @ used.T > 0] = np.nan
        if self.influence is not None and self.influence.shape[1] == len(self.values):
            influence = self.influence @ slopes.T
        degrees = np.where(used, self.degrees, np.inf).min(axis=1)
        how = tuple(self.how[j] for j in used.argmax(axis=1))
        return Estimates(
            tuple(labels),
            values,
            covariance,
            self.level,
            draws,
            influence,
            how,
            degrees,
            averaged=averaged,
        )

    def contrasts(
        self, labels: Sequence[Any], first: np.ndarray, second: np.ndarray, scale: str
    ) -> "Estimates":
        """Compare the values at the positions `first` with those at `second`, each (m,).

        A value whose `second` is -1 is kept as it is.
        """
        compared = second >= 0
        a, b = first[compared], second[compared]

        def function(values: np.ndarray) -> np.ndarray:
            mapped = values[..., first]
            mapped[..., compared] = contrast(values[..., a], values[..., b], scale)
            return mapped

        slopes, limits = contrast_slopes(self.values, first, second, scale), self.limits[first]
        with np.errstate(all="ignore"):
            mapped = self.mapped(labels, function, slopes)
            if self.has_limits.any():
                limits[compared] = self.mover_intervals(a, b, scale)
        return replace(mapped, limits=limits, logged=compared & (scale != "difference"))

    def half_widths(self, link: str = "identity") -> np.ndarray:
        """Return how far each interval reaches below and above its value, (k, 2), after a link."""
        center = links.link_of(self.values, link)
        return np.abs(links.link_of(self.intervals, link) - center[:, None])

    def mover_intervals(self, first: np.ndarray, second: np.ndarray, scale: str) -> np.ndarray:
        """Return the intervals, (m, 2), of contrasts, from those of the values compared."""
        link, pairs = SCALE_LINKS[scale], np.column_stack([first, second])
        signs = np.tile([1.0, -1.0], (len(pairs), 1))
        center = links.link_of(self.values, link)[pairs] @ [1, -1]
        ends = center[:, None] + self.mover_steps(pairs, signs, self.half_widths(link))
        return ends if scale == "difference" else np.exp(ends)

    def mover_steps(self, used: np.ndarray, slopes: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Return the steps, (m, 2), from m linear combinations to the ends of their intervals.

        Each has `slopes` in the values at the positions `used`, both (m, r). Each end takes the
        variances that the values' half-`widths`, (k, 2), imply on its side. This is the MOVER
        interval of Zou and Donner (2008), and for symmetric intervals it is the delta method's.
        """
        if self.covariance is None:
            return np.full((len(used), 2), np.nan)
        sides = np.where(slopes[..., None] > 0, widths[used], widths[used][..., ::-1])
        terms = slopes[..., None] * sides
        among = self.correlation[used[:, :, None], used[:, None, :]]
        steps = np.sqrt(np.einsum("mis,mij,mjs->ms", terms, among, terms).clip(0))
        return np.where(np.isinf(terms).any(axis=1), np.inf, steps) * [-1, 1]


def contrast(first: np.ndarray, second: np.ndarray, scale: str) -> np.ndarray:
    """Return the difference, the ratio or the odds ratio of `first` to `second`.

    >>> float(contrast(np.array(0.75), np.array(0.5), "odds-ratio"))
    3.0
    """
    if scale == "difference":
        return first - second
    with np.errstate(divide="ignore", invalid="ignore"):
        if scale == "odds-ratio":
            return (first / (1 - first)) / (second / (1 - second))
        return first / second


def contrast_slopes(
    values: np.ndarray, first: np.ndarray, second: np.ndarray, scale: str
) -> np.ndarray:
    """Return the Jacobian, (m, k), of `Estimates.contrasts` at these values, (k,)."""
    compared, link = second >= 0, SCALE_LINKS[scale]
    a, b = first[compared], second[compared]
    slopes = np.zeros((len(first), len(values)))
    slopes[~compared, first[~compared]] = 1
    with np.errstate(all="ignore"):
        outer = 1 if scale == "difference" else contrast(values[a], values[b], scale)
        slopes[compared, a] = outer / links.slope_at(values[a], link)
        slopes[compared, b] = -outer / links.slope_at(values[b], link)
    return slopes


def critical_value(level: float, degrees: Any) -> np.ndarray:
    """Return Student's quantile for a two-sided interval; with infinite `degrees`, the normal's."""
    upper = (1 + level) / 2
    student = special.stdtrit(np.minimum(degrees, 1e9), upper)
    return np.where(np.less(degrees, 1e9), student, special.ndtri(upper))


def percentiles(draws: np.ndarray, level: float) -> np.ndarray:
    """Return the equal-tailed intervals, (k, 2), of draws, (draws, k)."""
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0).T

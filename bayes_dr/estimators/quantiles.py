"""Quantiles, by inverting a doubly robust distribution function (Zhang and others 2012).

F(c) is the mean of `domains` for z = 1{y ≤ c}. With m a row's predicted outcome, K the distribution
of the observed residuals and s the normal score of m, the prediction of z is::

    logit P(y ≤ c) = a + b logit K(c - m) + d s(m)

If y is m plus noise of any one shape, that is right with a = d = 0 and b = 1. These three are
fitted anew at each c, to all rows, which follows a spread that changes with m. No family's shape is
assumed.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit, logit, ndtr

from bayes_dr.core.newton import damped_newton
from bayes_dr.core.partition import Partition
from bayes_dr.core.tape import Node, solution
from bayes_dr.estimators.domains import ArmRows
from bayes_dr.models.regression import fitted_mean

_HEAP = 5  # rows with one value
_SCORES = np.linspace(-3, 3, 25)
_GRID = ndtr(np.linspace(-3.2, 3.2, 41))
# Normal priors on a, b and d, which matter only where the data would send them to infinity
_CENTER, _PRECISION = np.array([0.0, 1.0, 0.0]), np.array([0.01, 1.0, 0.25])


@dataclass(frozen=True)
class Distribution:
    """One domain's observed outcomes in order, and the share of its members up to each."""

    values: np.ndarray
    shares: np.ndarray
    interpolate: bool = False  # whether a quantile may lie between two outcomes

    @classmethod
    def weighted(
        cls, y: np.ndarray, weights: np.ndarray, interpolate: bool = False
    ) -> "Distribution":
        """Return the distribution of some outcomes under their weights."""
        order = np.argsort(y, kind="stable")
        return cls(y[order], np.sort(weights[order].cumsum() / weights.sum()), interpolate)

    def inverse(self, shares: np.ndarray | float) -> np.ndarray:
        """Return the smallest values that reach these shares, or with `interpolate` points between.

        >>> Distribution(np.array([1.0, 2, 4]), np.array([0.25, 0.5, 1])).inverse([0.5, 0.75])
        array([2., 4.])
        """
        if self.interpolate:
            return np.asarray(np.interp(shares, self.shares, self.values))
        reached = self.shares.searchsorted(np.asarray(shares) - 1e-12)
        return np.asarray(self.values[np.minimum(reached, len(self.values) - 1)])

    def share(self, values: np.ndarray | float) -> np.ndarray:
        """Return the share of members up to these values."""
        return np.asarray(np.append(0, self.shares)[self.values.searchsorted(values, "right")])

    def evaluation_point(self, q: float) -> float:
        """Return the cut at which F is to be measured for a quantile: as a rule, its value.

        If F jumps from near q to far above it there, or to 1, it is the outcome before that.
        """
        value = float(self.inverse(q))
        if not (position := int(self.values.searchsorted(value))):
            return value
        over, under = self.share(value) - q, q - self.shares[position - 1]
        far = over > max(under, np.sqrt(q * (1 - q) / len(self.values)))
        return float(self.values[position - 1]) if far or value == self.values[-1] else value

    def bracketed(self, q: float, error: float) -> float:
        """Return the share that a quantile's interval is centred on, given F's standard error.

        It is F at the quantile, unless F jumps well past q there, at a value that many rows share.
        """
        value = float(self.inverse(q))
        share = float(self.share(value))
        return q if abs(share - q) > error or self.evaluation_point(q) != value else share

    def exceeded(self, low: float, high: float) -> bool:
        """Return whether these shares reach past an end that is not a value of many rows."""
        rare = [np.count_nonzero(self.values == self.values[end]) < _HEAP for end in (0, -1)]
        return bool((low < 0 and rare[0]) or (high > 1 + 1e-9 and rare[1]))


class CdfEstimator:
    """F in one arm. A `domain` is a partition with one group."""

    def __init__(self, rows: ArmRows) -> None:
        self._rows = rows
        self._seen = seen = np.flatnonzero(rows.seen)
        if (m := rows.prediction) is not None:
            self._residuals = np.quantile(rows.y[seen] - m.value[seen], ndtr(_SCORES))
            self._score = _curve(m, np.quantile(m.value, ndtr(_SCORES[::4])), _SCORES[::4])

    def at(self, cut: float, domain: Partition) -> Node:
        """Return the share of a domain's members whose outcome is at most `cut`."""
        rows, z = self._rows, 1.0 * (self._rows.y <= cut)
        if rows.prediction is None:
            return rows.mean_of(z, None, domain)
        shifted = _curve(cut - rows.prediction, self._residuals, logit(ndtr(_SCORES)))
        terms = [Node(np.ones(len(z))), shifted, self._score]
        return rows.mean_of(z, _probability(terms, z, rows.cases, self._seen), domain)

    def distribution(self, domain: Partition) -> Distribution:
        """Return a domain's F: that of its weighted outcomes, plus what the outcome model changes.

        The change is computed on a grid of cuts, and interpolated. Sorting then makes F rise
        (Chernozhukov, Fernández-Val and Galichon 2010).
        """
        rows, own = self._rows, self._seen[domain.codes[self._seen] == 0]
        plain = Distribution.weighted(rows.y[own], rows.weights(domain)[own])
        if rows.prediction is None:
            return plain
        cuts = np.unique(plain.inverse(_GRID))
        modelled = np.concatenate([self.at(cut, domain).value for cut in cuts])
        change = np.interp(plain.shares, plain.share(cuts), modelled - plain.share(cuts))
        return Distribution(plain.values, np.sort(plain.shares + change))


def _curve(x: Node, knots: np.ndarray, values: np.ndarray) -> Node:
    """Join points by lines, flat beyond them. Knots that differ only by rounding become one."""
    tied = np.append(0, np.diff(knots) > 1e-9 * np.abs(knots).max()).cumsum()
    knots, values = (np.bincount(tied, each) / np.bincount(tied) for each in (knots, values))
    slopes = np.r_[0, np.diff(values) / np.diff(knots), 0]
    return Node(
        np.interp(x.value, knots, values), (x, lambda g: g * slopes[knots.searchsorted(x.value)])
    )


def _probability(terms: list[Node], z: np.ndarray, cases: Node, seen: np.ndarray) -> Node:
    """Return every row's probability of z, from a logit on these terms in the rows `seen`."""
    x, events = np.array([term.value[seen] for term in terms]), z[seen]
    scale = np.zeros(len(z))
    scale[seen] = 1 / cases.value[seen].mean()
    weights = (cases.value * scale)[seen]

    def height(theta: np.ndarray) -> tuple[np.ndarray, float]:
        fit = weights @ log_expit((2 * events - 1) * (theta @ x))
        return theta, fit - _PRECISION @ (theta - _CENTER) ** 2 / 2

    def information(theta: np.ndarray) -> np.ndarray:
        p = expit(theta @ x)
        return np.asarray((x * (np.abs(weights) * p * (1 - p))) @ x.T + np.diag(_PRECISION))

    def step_at(point: tuple[np.ndarray, float]) -> np.ndarray | None:
        theta = point[0]
        score = x @ (weights * (events - expit(theta @ x))) - _PRECISION * (theta - _CENTER)
        step = np.linalg.solve(information(theta), score)
        return step if step @ score > 1e-10 else None

    def moved(point: tuple[np.ndarray, float], by: np.ndarray) -> tuple[np.ndarray, float] | None:
        return higher if (higher := height(point[0] + by))[1] > point[1] else None

    def fitted(theta: Node | np.ndarray) -> Node:
        return fitted_mean(terms[0] * theta[0] + terms[1] * theta[1] + terms[2] * theta[2], "logit")

    theta = damped_newton(height(_CENTER), step_at, moved)[0][0]
    residuals = cases * scale * (z - fitted(theta))
    scores = [((term * residuals).sum(), lambda g, j=j: g[j]) for j, term in enumerate(terms)]
    return fitted(solution(theta, Node(np.zeros(3), *scores), lambda: information(theta)))

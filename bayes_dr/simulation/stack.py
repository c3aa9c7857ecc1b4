"""Samples of one shape side by side, so that each step of an estimator serves them all at once.

The estimators' formulas run unchanged, on arrays with a last axis for the sample: (n, samples)
where they had (n,). Only the fits and the classes have a form of their own here, and it covers the
ordinary case alone. A sample with anything to drop, to warn of or to refuse gets NaN instead, and
must be estimated by itself. There are no derivatives, and so no standard errors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import lapack

from bayes_dr.core import likelihoods, links
from bayes_dr.core.design import Design
from bayes_dr.core.fit import Cache
from bayes_dr.core.robit import far_groups
from bayes_dr.core.sample import Sample
from bayes_dr.core.tape import Node
from bayes_dr.estimators import cells
from bayes_dr.io.columns import MISSING_CODES
from bayes_dr.models import outcome, propensity
from bayes_dr.models.context import Context
from bayes_dr.models.target import TargetRows

# Each is far stricter than a single fit's limit, so that no close call is decided here.
_ITERATIONS = 10
_COLLINEAR = 1e-6
_TIED = 1e-9

_WIDEST = 50  # terms; with more, the time goes on arithmetic, and a stack saves none


def suits_sample(sample: Sample) -> bool:
    """Return whether a sample has two groups, numeric covariates, both models and nothing else."""
    extras = sample.survey or sample.response or sample.pooled or sample.variance is not None
    if extras or sample.warnings or not sample.propensity or len(sample.labels) != 2:
        return False
    narrow = max(len(sample.outcome.names), len(sample.propensity.names)) <= _WIDEST
    return (
        narrow
        and not sample.groupings
        and not any(covariate.levels for covariate in sample.covariates)
    )


def stacked(joined: Sample, count: int, cache: Cache) -> tuple[Sample, np.ndarray]:
    """Part a sample into `count` runs of rows, and say which would draw no remark if read alone.

    Each run stays contiguous in memory, and the kernels here undo the transposes.
    """
    assert joined.propensity
    (y_terms, full_rank), (pi_terms, also_full_rank) = (
        cache.get(("stacked", design), partial(_stacked_design, design, count))
        for design in (joined.outcome, joined.propensity)
    )
    y, group = joined.y.reshape(count, -1).T, joined.group.reshape(count, -1).T
    sample = replace(joined.with_designs(outcome=y_terms, propensity=pi_terms), y=y, group=group)
    ordinary = full_rank & also_full_rank & group.any(axis=0) & ~group.all(axis=0)
    for arm in sample.arms:
        low, high = _ends(np.where(group == arm, y, np.nan))
        ordinary &= low < high
    columns = [y, *(covariate.values.reshape(count, -1).T for covariate in joined.covariates)]
    return sample, ordinary & ~np.isin(list(map(_ends, columns)), [*MISSING_CODES]).any(axis=(0, 1))


def _stacked_design(design: Design, count: int) -> tuple[Design, np.ndarray]:
    x = np.ascontiguousarray(design.matrix.reshape(count, -1, len(design.names)).swapaxes(1, 2))
    return replace(design, matrix=x.T), ~np.isnan(_solve(_cross(x, x), x[:, :, :1])[:, 0])


def _ends(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.fmin.reduce(values), np.fmax.reduce(values)


class Stack(Context):
    """The context of a `stacked` sample."""

    def fit(self, model: Callable[..., Any], *arguments: object) -> Any:
        """Fit the model to all the samples at once."""
        return _FORMS[model](*arguments)


def _fit_groups(context: Context) -> tuple[list[Node], Node]:
    """Fit the propensity model, where full Newton steps reach the maximum."""
    assert context.sample.propensity
    x, group = context.sample.propensity.matrix.T, context.sample.group.T.astype(float)
    link, nu = context.settings.link, context.settings.nu
    likelihood, beta = likelihoods.binary(group, link, nu), np.zeros(x.shape[:2])
    beta[:, 0] = links.quantile(group.mean(axis=1), link, nu)
    log_likelihood, active = np.full(len(x), -np.inf), np.ones(len(x), dtype=bool)
    for _ in range(_ITERATIONS):
        value, score, curvature = likelihood(_combined(beta, x)[None])
        step = _solve(_cross(x * curvature[0, 0, :, None], x), _cross(x, score[0, :, None]))
        before, log_likelihood = log_likelihood, value.sum(axis=1)
        step[log_likelihood < before - 1e-12 * np.abs(before)] = np.nan
        beta[active] += step[active]
        active &= np.abs(step).max(axis=1) >= 1e-7 * (1 + np.abs(beta).max(axis=1))
        if not active.any():
            break
    if link == "robit":  # which may have a higher mode
        active |= [far_groups(terms.T, np.ones(terms.shape[1])).any() for terms in x]
    beta[active] = np.nan
    eta = _combined(beta, x).T
    return [Node(links.cdf(side, link, nu)) for side in (-eta, eta)], Node(eta)


def _fit_arms(p: TargetRows, arms: tuple[int], variant: outcome.Variant) -> dict[int, Node]:
    """Fit the outcome model by weighted least squares. The weights are 0 where y is not seen."""
    x, w, y = p.context.sample.outcome.matrix.T, variant.weights(p).value.T, p.y.T
    if added := variant.terms(p):
        x = np.concatenate([x, *(term.value.T[:, None] for term in added)], axis=1)
    mean = (w * y).sum(axis=1) / w.sum(axis=1)
    weighted = x * w[:, None]
    beta = _solve(_cross(weighted, x), _cross(weighted, (y - mean[:, None])[:, None]))
    beta[:, 0] += mean
    beta[p.seen.sum(axis=0) <= x.shape[1]] = np.nan
    return {p.arm: Node(_combined(beta, x).T)}


def _fit_classes(p: TargetRows, score: Node, count: int, what: str) -> "StackedClasses":
    """Cut a score into classes of equal size, if no cut meets a tie and each has a row seen."""
    z = score.value.T
    ordered, label = np.sort(z), np.zeros(z.shape, dtype=int)
    last = np.arange(1, count) * (z.shape[1] - 1) // count  # of the rows beneath each cut
    for cut in ordered.T[last]:
        label += z > cut[:, None]
    gaps = ordered[:, last + 1] - ordered[:, last]
    apart = (gaps > _TIED * np.abs(ordered[:, [0, -1]]).max(axis=1, keepdims=True)).all(axis=1)
    classes = StackedClasses(label, count, apart & np.isfinite(ordered[:, -1]))
    return replace(classes, ordinary=(classes.sums(Node(p.seen)).value > 0).all(axis=0))


@dataclass(frozen=True, eq=False)
class StackedClasses:
    """What `strata.Classes` is to one sample. A value for each class is (classes, samples)."""

    label: np.ndarray  # (samples, n)
    count: int
    ordinary: np.ndarray  # (samples,) bool; the others get NaN

    @cached_property
    def _position(self) -> np.ndarray:
        return self.label + self.count * np.arange(len(self.label))[:, None]

    def _voided(self, by_class: np.ndarray) -> np.ndarray:
        return np.where(self.ordinary[:, None], by_class, np.nan)

    def cross(self, other: "StackedClasses") -> "StackedClasses":
        """Return the cells of the table whose rows are these classes, numbered row by row."""
        label = self.label * other.count + other.label
        return StackedClasses(label, self.count * other.count, self.ordinary & other.ordinary)

    def spread(self, values: Node) -> Node:
        """Give each row the value of its class."""
        return Node(self._voided(values.value.T).take(self._position).T)

    def sums(self, values: Node) -> Node:
        """Add up the rows of each class."""
        size = len(self.label) * self.count
        sums = np.bincount(self._position.ravel(), values.value.T.ravel(), size)
        return Node(self._voided(sums.reshape(-1, self.count)).T)


def _fit_cells(p: TargetRows, table: StackedClasses, x: np.ndarray, count: int) -> Node:
    shown, totals = (table.sums(values).value.T[:, None] for values in (p.shown, p.shown * p.y))
    return Node(_combined(_solve(_cross(x * shown, x), _cross(x, totals)), x).T)


_FORMS: dict[object, Callable[..., Any]] = {
    propensity.fit_groups: _fit_groups,
    outcome.fit_arms: _fit_arms,
    cells.fit_classes: _fit_classes,
    cells.fit_cells: _fit_cells,
}


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the sums of products of (..., p, n) and (..., q, n), as (..., p, q)."""
    return a @ b.swapaxes(-1, -2)


def _combined(coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the linear predictors of (samples, p) on (samples, p, n), as (samples, n)."""
    return (coefficients[:, None] @ x)[:, 0]


def _solve(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Solve symmetric (samples, p, p) for (samples, p, 1); NaN unless clearly positive definite."""
    factors, solved, failed = map(np.array, zip(*map(lapack.dposv, matrices, columns), strict=True))
    clear = factors.diagonal(0, 1, 2) ** 2 > _COLLINEAR * matrices.diagonal(0, 1, 2)
    return np.where((clear.all(axis=1) & (failed == 0))[:, None], solved[:, :, 0], np.nan)

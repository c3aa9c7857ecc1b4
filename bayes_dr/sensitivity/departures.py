"""Each estimand when the unseen outcomes differ from what the covariates predict.

These are plain estimators with sandwich influences. Only their change from a departure of 0 is
used, and it is added to the user's own fit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from bayes_dr.core.domains import domain_rows
from bayes_dr.core.estimands import Estimand
from bayes_dr.core.families import Family
from bayes_dr.core.posterior import Surface
from bayes_dr.core.raking import rake
from bayes_dr.core.tape import Node, gradient
from bayes_dr.core.tiles import blocks
from bayes_dr.errors import InputError
from bayes_dr.estimators.quantiles import Distribution
from bayes_dr.inference.design import design_covariance
from bayes_dr.models.context import Context
from bayes_dr.models.outcome import predict
from bayes_dr.models.propensity import propensities, responses
from bayes_dr.models.target import TargetRows

_LOGITS = np.linspace(-30, 30, 601)


@dataclass(frozen=True)
class Curve:
    """One estimand's mean as a function of the departure."""

    mean: Callable[[float], Node]
    stand_in: np.ndarray | None = None  # (n,) unseen mass that each seen row stands for, at 0
    draws: Callable[[float], np.ndarray] | None = None  # the mean in each draw of the outcome model
    noise: Callable[[float], float] | None = None  # the SD that drawing 0s and 1s adds to the mean


class Members:
    """An estimand's members, by what is known of their outcome. Each weight is (n,).

    `affected` is the part of `lacking` that the departure applies to.
    """

    def __init__(self, context: Context, estimand: Estimand, on: str) -> None:
        self.target = rows = TargetRows(context, Estimand(estimand.arm, estimand.over))
        self.on, self.inside = on, domain_rows(context.sample, estimand.domain)
        self.all_affected = rows.members * (0.0 if rows.complete else _probability(rows, on))
        self.weights, self.known = rows.members * self.inside, rows.known * self.inside
        self.lacking, self.affected = rows.lacking * self.inside, self.all_affected * self.inside
        self.size = self.weights.sum()
        if estimand.functional.name == "total":  # which keeps the error in its size
            fixed = Node(self.size.value)
            self.size = (
                fixed if context.sample.survey else fixed * context.weights.sum() / len(rows.y)
            )

    @property
    def terms(self) -> np.ndarray:
        """Those of the model that a tilt departs from, (n, p)."""
        sample = self.target.context.sample
        design = (sample.response if self.on == "missing" else None) or sample.propensity
        return (design or sample.outcome).at(self.target.arm)


def _probability(rows: TargetRows, on: str) -> Node | np.ndarray:
    """Return each row's probability that the departure applies to its outcome in this arm.

    Had they been in this arm, the rows of other arms would have lost outcomes at its rate.
    """
    sample, arm = rows.context.sample, rows.arm
    others = 1.0 * (sample.group != arm)
    if sample.treatment and on == "missing":
        responds = responses(rows.context).get(arm, 1.0)
        return (1 - responds) * others + (1 - others) * ~sample.observed
    if rows.estimand.within_sample:
        return others
    return 1 - propensities(rows.context).groups[arm]  # a reference row stands for every group


def shifted(
    members: Members,
    family: Family,
    prediction: np.ndarray | None = None,
    posterior: tuple[Surface, int] | None = None,
) -> Curve:
    """Move the mean of the affected outcomes, on the scale of the family's link."""
    size, mass, known = members.size, members.affected, (members.known * members.target.y).sum()
    if family.linear:
        return Curve(lambda shift: mass.sum() / size * shift)
    m = predict(members.target) if posterior is None else Node(prediction)
    m = m.clip(0, 1) if family.binary else m

    def mean(shift: float) -> Node:
        moved = m * np.exp(shift)
        moved = moved / (1 - m + moved) if family.binary else moved
        return (known + (members.lacking * m + mass * (moved - m)).sum()) / size

    def noise(shift: float) -> float:
        lacking, p = members.lacking.value, m.value
        ones = lacking * p + mass.value * (p / (p + (1 - p) * np.exp(-shift)) - p)
        return float(np.sqrt(max(ones @ (lacking - ones), 0)) / size.value)

    if posterior is None:
        return Curve(mean)
    draws = _shifted_draws(members, family, *posterior)
    return Curve(mean, draws=draws, noise=noise if family.binary else None)


def _shifted_draws(
    members: Members, family: Family, surface: Surface, count: int
) -> Callable[[float], np.ndarray]:
    """Pass over draws × rows once. Logits go into a fine histogram, which any shift can use."""
    lacking, mass, every = members.lacking.value, members.affected.value, np.arange(count)
    target = members.target
    fixed = np.full(count, members.known.value @ target.y)
    moving = np.zeros((count, len(_LOGITS) if family.binary else 1))
    for rows in blocks(np.flatnonzero(lacking), count):
        predictor = surface.predictor(target.context.sample, target.arm, every, rows)
        mean = family.mean(predictor)
        fixed += mean @ (lacking - mass)[rows]
        if not family.binary:
            moving[:, 0] += mean @ mass[rows]
            continue
        place = (predictor - _LOGITS[0]) / (_LOGITS[1] - _LOGITS[0])
        place = np.clip(place, 0, len(_LOGITS) - 1.001)
        cell, upper = place.astype(int) + len(_LOGITS) * every[:, None], place % 1 * mass[rows]
        np.add.at(moving.reshape(-1), cell.ravel(), (mass[rows] - upper).ravel())
        np.add.at(moving.reshape(-1), cell.ravel() + 1, upper.ravel())

    def draws(shift: float) -> np.ndarray:
        values = expit(_LOGITS + shift) if family.binary else np.exp([shift])
        return (fixed + moving @ values) / members.size.value

    return draws


class _StandIns:
    """The seen rows, weighted to resemble some unseen mass in the terms x and in the domain.

    The log odds of being seen are x'β + tilt · y, with β chosen to balance x.
    """

    def __init__(self, members: Members, unseen: Node, x: np.ndarray, tilt: float) -> None:
        rows, inside = members.target, members.inside
        seen, y, self._cases = rows.seen, rows.y, rows.cases
        if not (inside & seen).any():  # then the other rows must stand in for the domain's
            unseen, inside = unseen * inside, np.ones(len(y), bool)
        self._x = x = x if inside.all() else np.column_stack([x, inside])
        self._unseen, self._inside, self._seen = unseen, inside, seen
        self._weights = np.zeros(len(y))
        if (amount := unseen.value.sum()) > 1e-9 < unseen.value @ inside:
            start = softmax(np.log(rows.cases.value[seen]) - tilt * (y[seen] - y[seen].mean()))
            if (raked := rake(x[seen].T, start, unseen.value @ x / amount)) is None:
                raise InputError(
                    f"At tilt={tilt:g}, no weights make the {rows.context.who(rows.arm)} resemble "
                    "the rows that lack their outcome. Use smaller tilts (they are per unit of the "
                    "outcome), fewer terms in `propensity`, larger subgroups, or `shift` instead."
                )
            self._weights[seen] = amount * start * raked.ratios
        self.weights = self._weights * inside

    def total(self, z: np.ndarray) -> Node:
        """Return the sum of a function of the outcome, (n,), over the domain's unseen mass."""
        x, seen, z = self._x, self._seen, z * self._inside
        root = np.sqrt(self._weights[seen])
        fitted = x @ np.linalg.lstsq(x[seen] * root[:, None], z[seen] * root, rcond=1e-8)[0]
        slope = self._weights * (z - fitted) / np.where(seen, self._cases.value, 1)
        inputs = (self._cases, lambda g: g * slope), (self._unseen, lambda g: g * fitted)
        return Node(self._weights @ z, *inputs)


def tilted(members: Members) -> Curve:
    """Let the outcome itself bear on being seen."""
    x, y, mass = members.terms, members.target.y, members.all_affected
    rest = _StandIns(members, members.target.lacking - mass, x, 0)
    fixed = (members.known * y).sum() + rest.total(y)
    return Curve(
        lambda tilt: (fixed + _StandIns(members, mass, x, tilt).total(y)) / members.size,
        rest.weights + _StandIns(members, mass, x, 0).weights,
    )


class Quantile(NamedTuple):
    """A quantile, with what Woodruff's interval needs."""

    value: float
    mixture: Distribution
    center: float  # the share of members about which the interval lies
    error: float  # of that share

    def at(self, scores: np.ndarray) -> np.ndarray:
        """Return the outcomes at which the distribution function is so many errors away."""
        return self.mixture.inverse(self.center + scores * self.error)


def quantile(
    members: Members, x: np.ndarray, departed: np.ndarray, tilt: float, q: float
) -> Quantile:
    """Return a quantile under a shift or a tilt.

    The seen rows stand in for the affected ones with their outcomes as `departed`, (n,).
    """
    rows, mass = members.target, members.all_affected
    context, y = rows.context, rows.y
    rest, moved = _StandIns(members, rows.lacking - mass, x, 0), _StandIns(members, mass, x, tilt)
    values = np.concatenate([y, departed])
    weights = np.concatenate([members.known.value + rest.weights, moved.weights])
    held = weights > 0
    mixture = Distribution.weighted(values[held], weights[held], context.settings.interpolate)
    cut = mixture.evaluation_point(q)
    below = (members.known * (y <= cut)).sum() + rest.total(y <= cut)
    share = (below + moved.total(departed <= cut)) / members.size
    influence = gradient(share, context.weights) * context.weights.value
    error = design_covariance(influence[:, None], context.sample.survey).item() ** 0.5
    return Quantile(float(mixture.inverse(q)), mixture, mixture.bracketed(q, error), error)

"""Each target's mean when the unseen outcomes differ from what the covariates predict.

These are plain estimators with sandwich influences. Only their change from a departure of 0 is
used, and it is added to the user's own fit.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

from bayes_dr.core.families import Family
from bayes_dr.core.posterior import Surface
from bayes_dr.core.raking import rake
from bayes_dr.core.tape import Node
from bayes_dr.core.tiles import blocks
from bayes_dr.errors import InputError
from bayes_dr.models.outcome import predict
from bayes_dr.models.propensity import responses
from bayes_dr.models.target import TargetRows

_LOGITS = np.linspace(-30, 30, 601)


@dataclass(frozen=True)
class Curve:
    """One target's mean as a function of the departure."""

    mean: Callable[[float], Node]
    stand_in: np.ndarray | None = None  # (n,) unseen mass that each seen row stands for, at 0
    draws: Callable[[float], np.ndarray] | None = None  # the mean in each draw of the y-model
    noise: Callable[[float], float] | None = None  # the SD that drawing 0s and 1s adds to the mean


def affected(population: TargetRows, on: str) -> Node:
    """Return each row's weight in the population, times its chance of the departure.

    Had they been in this arm, the rows of other arms would have lost outcomes at its rate.
    """
    sample, arm = population.context.sample, population.arm
    others = sample.group != arm
    if sample.treatment is None or on == "counterfactual":
        return population.members * others
    responds = responses(population.context).get(arm)
    if responds is None:
        return population.members * 0.0
    return population.members * ((1 - responds) * others + (~others & ~sample.observed))


def shifted(
    population: TargetRows,
    mass: Node,
    family: Family,
    prediction: np.ndarray | None,
    posterior: tuple[Surface, int] | None,
) -> Curve:
    """Move the mean of the affected outcomes, on the scale of the family's link."""
    size, known = population.members.sum(), (population.known * population.y).sum()
    if family.linear:
        return Curve(lambda shift: mass.sum() / size * shift)
    m = predict(population) if posterior is None else Node(prediction)
    m = m.clip(0, 1) if family.binary else m

    def mean(shift: float) -> Node:
        moved = m * np.exp(shift)
        moved = moved / (1 - m + moved) if family.binary else moved
        return (known + (population.lacking * m + mass * (moved - m)).sum()) / size

    def noise(shift: float) -> float:
        lacking, p = population.lacking.value, m.value
        ones = lacking * p + mass.value * (p / (p + (1 - p) * np.exp(-shift)) - p)
        return float(np.sqrt(max(ones @ (lacking - ones), 0)) / size.value)

    if posterior is None:
        return Curve(mean)
    draws = _shifted_draws(population, mass.value, family, *posterior)
    return Curve(mean, draws=draws, noise=noise if family.binary else None)


def _shifted_draws(
    population: TargetRows, mass: np.ndarray, family: Family, surface: Surface, count: int
) -> Callable[[float], np.ndarray]:
    """Pass over draws × rows once. Logits go into a fine histogram, which any shift can use."""
    sample, lacking, every = population.context.sample, population.lacking.value, np.arange(count)
    fixed = np.full(count, population.known.value @ population.y)
    moving = np.zeros((count, len(_LOGITS) if family.binary else 1))
    for rows in blocks(np.flatnonzero(lacking), count):
        predictor = surface.predictor(sample, population.arm, every, rows)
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
        return (fixed + moving @ values) / population.members.value.sum()

    return draws


def tilted(population: TargetRows, mass: Node, x: np.ndarray) -> Curve:
    """Let the log odds of being seen be x'β + tilt · y, with β chosen to balance x."""
    seen, y = population.seen, population.y
    size, rest = population.members.sum(), population.lacking - mass

    def total(unseen: Node, tilt: float) -> tuple[Node, np.ndarray]:
        """Return the sum of y over an unseen mass, from the seen rows weighted to resemble it."""
        stand_in, cases = np.zeros(len(y)), population.cases
        if (amount := unseen.value.sum()) < 1e-9:
            return Node(0.0), stand_in
        offset = np.log(cases.value[seen]) - tilt * (y[seen] - y[seen].mean())
        start = softmax(offset)
        if (raked := rake(x[seen].T, start, unseen.value @ x / amount)) is None:
            raise InputError(
                f"At tilt={tilt:g}, no weights make the {population.context.who(population.arm)} "
                "resemble the rows that lack their outcome. Use smaller tilts (they are per unit "
                "of the outcome), fewer terms in `propensity`, or `shift` instead."
            )
        share = start * raked.ratios
        stand_in[seen], root = amount * share, np.sqrt(share)
        fitted = x @ np.linalg.lstsq(x[seen] * root[:, None], y[seen] * root, rcond=1e-8)[0]
        slope = stand_in * (y - fitted) / np.where(seen, cases.value, 1)
        inputs = (cases, lambda g: g * slope), (unseen, lambda g: g * fitted)
        return Node(stand_in @ y, *inputs), stand_in

    others, standing = total(rest, 0)
    fixed = (population.known * y).sum() + others
    return Curve(lambda tilt: (fixed + total(mass, tilt)[0]) / size, standing + total(mass, 0)[1])

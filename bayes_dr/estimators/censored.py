"""The classical estimators of a risk, or of the time lost, by a horizon τ.

Y is 1, or τ - T, if the event of interest comes by τ, and otherwise 0. G(t) is the probability of
being uncensored through t, and p that of the arm. Survival and the restricted mean are what is left
of 1 and of τ. The conventions are those of Ozenne and others (2020).
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

from bayes_dr.core.partition import Partition
from bayes_dr.core.tape import Node
from bayes_dr.estimators.classical import Parts
from bayes_dr.estimators.follow_up import arm_weights, augmented
from bayes_dr.models.follow_up.cox import Hazard, censoring_model, kaplan_meier_of_censoring
from bayes_dr.models.follow_up.expected_loss import expected_loss
from bayes_dr.models.target import TargetRows


def _as_measure(estimator: Callable[..., Parts]) -> Callable[..., Parts]:
    """Turn an estimator of the mean of Y into one of the measure that was asked for."""

    @wraps(estimator)
    def measured(p: TargetRows, domains: Partition, **options: Any) -> Parts:
        offset, sign = p.context.sample.durations.scale(p.at)
        total, mass = estimator(p, domains, **options)
        return Parts(offset * mass + sign * total, mass)

    return measured


def _hazard_before(model: Hazard, arm: int, time: np.ndarray) -> Node:
    """Return each row's cumulative hazard up to its `time`, but for that time itself, (n,)."""
    return model.baseline.take(model.sets.before(model.cell, time)) * model.risk[arm]


def _uncensored(p: TargetRows, model: Hazard) -> Node:
    """Return Y / G(T-), (n,), in the arm's rows."""
    durations = p.context.sample.durations
    loss = durations.loss(p.at) * p.seen
    return (_hazard_before(model, p.arm, durations.time) * (loss > 0)).exp() * loss


def _product_limit(p: TargetRows, weights: Node, domains: Partition) -> Parts:
    """Return the Aalen–Johansen curve in each domain, which with one cause is Kaplan–Meier's.

    It is the mean of Y / G(T-), with G a product-limit curve under the same weights (Satten and
    Datta 2001).
    """
    model = kaplan_meier_of_censoring(
        p.context.sample.durations, weights, domains.codes + 1, (p.arm,)
    )
    return Parts(weights * _uncensored(p, model), weights)


def _loss(p: TargetRows, use: str, shift: float = 0.0) -> Node:
    context, durations = p.context, p.context.sample.durations
    key = ("loss", context.sample.outcome, durations, p.arm, p.at, use, shift)
    return context.shared(key, lambda: expected_loss(context, durations, p.arm, p.at, use, shift))


def _predicted(p: TargetRows) -> Node:
    """Return m_0, and leave it for the diagnostics."""
    (offset, sign), m = p.context.sample.durations.scale(p.at), _loss(p, "none")
    p.context.predictions.setdefault(p.arm, offset + sign * m)
    return m


@_as_measure
def kaplan_meier(p: TargetRows, domains: Partition) -> Parts:
    """Take the arm's own curve."""
    return _product_limit(p, p.cases, domains)


@_as_measure
def weighted_curve(p: TargetRows, domains: Partition) -> Parts:
    """Take the curve under the weights 1 / p (Xie and Liu 2005)."""
    return _product_limit(p, arm_weights(p), domains)


@_as_measure
def ipcw(p: TargetRows, domains: Partition) -> Parts:
    """Average Y / (p G(T-)), and divide by the size of the population."""
    model = censoring_model(p.context, p.context.sample.durations)
    return Parts(arm_weights(p) * _uncensored(p, model), p.members)


@_as_measure
def g_formula(p: TargetRows, domains: Partition) -> Parts:
    """Average the Cox models' predictions, m_0."""
    return Parts(p.members * _predicted(p), p.members)


@_as_measure
def aipw(p: TargetRows, domains: Partition, correction: str = "ipw") -> Parts:
    """Average m_0 + (φ - m_0) / p (Robins and Rotnitzky 1992). With Q(t) = E[Y | T > t]::

    φ = Y / G(T-) + Σ_t Q(t) (censored at t - at risk of that × its hazard) / G(t)
    """
    return augmented(p, domains, _predicted(p), _loss(p, "weighted"), correction)


def completed(p: TargetRows, shift: float) -> Node:
    """Return the outcomes of the arm's rows, (n,), if censoring adds `shift` to the log hazard."""
    durations = p.context.sample.durations
    offset, sign = durations.scale(p.at)
    return offset + sign * (durations.loss(p.at) + _loss(p, "censored", shift))


def final_weights(p: TargetRows, method: str) -> np.ndarray:
    """Return 1 / G just before the event or the horizon, (n,), or 0 for a row that was lost."""
    durations = p.context.sample.durations
    if ESTIMATORS.get(method) is weighted_curve:
        model = kaplan_meier_of_censoring(durations, arm_weights(p), 0 * durations.cause, (p.arm,))
    else:
        model = censoring_model(p.context, durations)
    end = np.minimum(durations.time, durations.horizons[p.at])
    hazard = _hazard_before(model, p.arm, end).value
    return np.where(p.seen & ~durations.lost(p.at), np.exp(hazard.clip(max=700)), 0)


def uncensored_at_horizon(p: TargetRows) -> np.ndarray:
    """Return G(τ-), (n,), in the arm's rows."""
    durations = p.context.sample.durations
    model = censoring_model(p.context, durations)
    return np.exp(-_hazard_before(model, p.arm, np.array(durations.horizons[p.at])).value)


ESTIMATORS: dict[str, Callable[..., Parts]] = {
    "naive": kaplan_meier,
    "ipw-pop": weighted_curve,
    "ht": ipcw,
    "ols": g_formula,
    "bc-ols": aipw,
}

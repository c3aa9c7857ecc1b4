"""Cox models, with Breslow's ties, for each cause of event and for censoring.

A row's cumulative hazard is exp(x'β) Λ(t). Both β and Λ are steps of the tape, so a standard error
allows for them.
"""

from typing import NamedTuple

import numpy as np

from bayes_dr.core.design import Design
from bayes_dr.core.follow_up import CENSORED, Durations
from bayes_dr.core.linear_algebra import solve
from bayes_dr.core.newton import damped_newton
from bayes_dr.core.tape import Node, solution
from bayes_dr.models.context import Context
from bayes_dr.models.follow_up.risk_sets import RiskSets
from bayes_dr.models.sparse import outcome_gap, pool_or_refuse

_RIDGE = 1e-4  # which only keeps β finite where the partial likelihood has no maximum
_FEWEST_EVENTS = 3  # for each coefficient


class Hazard(NamedTuple):
    """A fitted model. A row's cumulative hazard is its `risk` times its cell's `baseline`."""

    sets: RiskSets
    baseline: Node  # (K,)
    risk: dict[int, Node]  # (n,) in each arm
    cell: np.ndarray  # (n,)


class _Partial(NamedTuple):
    """The partial likelihood at some coefficients."""

    beta: np.ndarray
    height: float
    residuals: np.ndarray  # (n, p) each row's part in the score
    information: np.ndarray


def _partial(x: np.ndarray, weights: np.ndarray, sets: RiskSets, beta: np.ndarray) -> _Partial:
    eta = np.where(weights > 0, x @ beta, -np.inf)
    eta -= eta.max()
    risk, events = np.exp(eta), sets.leaving(weights * sets.event)
    at_risk = sets.remaining(sets.leaving(weights * risk)) + (events == 0)
    hazards, means = events / at_risk, np.empty((len(events), x.shape[1]))
    for j, column in enumerate(x.T):
        means[:, j] = sets.remaining(sets.leaving(weights * risk * column)) / at_risk
    weighted = np.cumsum(hazards[:, None] * means, axis=0)[sets.last]
    expected = risk * np.cumsum(hazards)[sets.last]
    residuals = sets.event[:, None] * (x - means[sets.last])
    residuals -= expected[:, None] * x - risk[:, None] * weighted
    information = (x.T * (weights * expected)) @ x - (means.T * events) @ means
    height = weights[sets.event] @ eta[sets.event] - events @ np.log(at_risk)
    return _Partial(
        beta,
        height - _RIDGE * (beta @ beta) / 2,
        residuals,
        information + _RIDGE * np.eye(len(beta)),
    )


def _maximum(x: np.ndarray, weights: np.ndarray, sets: RiskSets) -> tuple[_Partial, bool]:
    """Return the partial likelihood at its maximum, and whether that was reached."""

    def step_at(fit: _Partial) -> np.ndarray | None:
        score = weights @ fit.residuals - _RIDGE * fit.beta
        step = solve(fit.information, score)
        return None if step is None or score @ step < 1e-14 else step

    def moved(fit: _Partial, step: np.ndarray) -> _Partial | None:
        trial = _partial(x, weights, sets, fit.beta + step)
        usable = np.isfinite(trial.information).all()
        return trial if usable and trial.height >= fit.height - 1e-12 * abs(fit.height) else None

    with np.errstate(all="ignore"):
        start = _partial(x, weights, sets, np.zeros(x.shape[1]))
        fit, ending = damped_newton(start, step_at, moved)
    return fit, ending == "arrived"


def _cox(context: Context, design: Design, rows: np.ndarray, sets: RiskSets, model: str) -> Hazard:
    """Fit a Cox model to some rows, (n,) bool."""
    sample, weights, x = context.sample, context.weights * rows, design.matrix[:, 1:]
    cell, ones = np.zeros(sample.n, int), Node(np.ones(sample.n))
    if not (x.shape[1] and sets.event.any()):
        baseline = sets.cumulative(sets.hazards(weights))
        return Hazard(sets, baseline, dict.fromkeys(sample.arms, ones), cell)
    fit, arrived = _maximum(x, weights.value, sets)
    if not arrived:
        context.findings.warn(
            "not-converged",
            f"The fit of {model} stopped before it converged, so neither the estimate nor its "
            "standard error can be trusted. Use fewer terms.",
        )
    score = Node(np.zeros(x.shape[1]), (weights, lambda g: fit.residuals @ g))
    beta = solution(fit.beta, score, lambda: fit.information)
    top = (x[rows] @ fit.beta).max()

    def risk(matrix: np.ndarray) -> Node:
        return (matrix[:, 1:] @ beta - top).clip(-700, 100).exp()

    baseline = sets.cumulative(sets.hazards(weights, risk(design.matrix)))
    return Hazard(sets, baseline, {arm: risk(design.at(arm)) for arm in sample.arms}, cell)


def event_models(context: Context, durations: Durations, arm: int) -> list[Hazard]:
    """Return the model of each cause that serves an arm, that of interest first."""
    sample, design = context.sample, context.sample.outcome
    arms = sample.arms if sample.pooled else (arm,)
    model = "the Cox model"
    if len(arms) < len(sample.arms):
        model += f" of arm {sample.labels[arm]!r}"

    def fit() -> list[Hazard]:
        rows, none = context.present & np.isin(sample.group, arms), np.zeros(sample.n, bool)
        if gap := outcome_gap(context, arms, rows):
            pool_or_refuse(context, gap)
        fitted = []
        for cause in range(1, len(durations.causes) + 1):
            event = rows & (durations.cause == cause)
            sets = RiskSets(durations.time, event, 0 * event, none)
            fitted.append(_cox(context, design, rows, sets, model))
        events, terms = fitted[0].sets.event.sum(), len(design.names) - 1
        if events < _FEWEST_EVENTS * terms:
            context.findings.warn(
                "few-events",
                f"There are {events:,} events for the {terms:,} coefficients of {model}, too few "
                "for its predictions or their standard error to be trusted. Use fewer terms, one "
                "model for all arms, or a Bayesian method.",
            )
        return fitted

    return context.shared(("cox", design, arms), fit)


def kaplan_meier_of_censoring(
    durations: Durations, weights: Node, cell: np.ndarray, arms: tuple[int, ...]
) -> Hazard:
    """Return the product-limit curve of remaining uncensored in each cell, under these weights."""
    censored = durations.cause == CENSORED
    sets = RiskSets(durations.time, censored & (weights.value != 0), cell, ~censored)
    ones = Node(np.ones(len(cell)))
    return Hazard(sets, sets.product_limit(weights), dict.fromkeys(arms, ones), cell)


def cells_of(design: Design, rows: np.ndarray) -> np.ndarray | None:
    """Return each row's cell, (n,), if among `rows` the design only names cells."""
    key = design.matrix @ np.sqrt(np.arange(2, len(design.names) + 2))
    distinct = np.unique(key[rows].round(9))
    if len(distinct) > len(design.names):
        return None
    return np.searchsorted(distinct, key.round(9)).clip(max=len(distinct) - 1)


def censoring_model(context: Context, durations: Durations) -> Hazard:
    """Return a Cox model of censoring; or if its terms only name cells, a curve for each."""
    sample, design, rows = context.sample, durations.censoring, context.present

    def fit() -> Hazard:
        if (cell := cells_of(design, sample.in_sample)) is not None:
            return kaplan_meier_of_censoring(durations, context.weights * rows, cell, sample.arms)
        censored = durations.cause == CENSORED
        sets = RiskSets(
            durations.time, rows & informative_censoring(durations), 0 * rows, ~censored
        )
        return _cox(context, design, rows, sets, "the Cox model of censoring")

    return context.shared(("censoring", design), fit)


def informative_censoring(durations: Durations) -> np.ndarray:
    """Return which rows were censored, but for those at the very end of follow-up.

    There all that remain are censored, whatever their covariates, and no weight depends on it.
    """
    return (durations.cause == CENSORED) & (durations.time < durations.time.max())

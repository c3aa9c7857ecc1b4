"""The classical estimators of the mean outcome at a visit, under monotone dropout.

R_k marks the rows that are seen at every step up to k, and P_k is the probability of that. From
Q_{K+1} = Y backwards, Q_k is the regression of Q_{k+1} on the covariates and the steps before k,
among those with R_k (Bang and Robins 2005). The first Q is m_0.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from bayes_dr.core.families import FAMILIES
from bayes_dr.core.findings import warning
from bayes_dr.core.partition import Partition
from bayes_dr.core.tape import Node
from bayes_dr.estimators.classical import Parts
from bayes_dr.estimators.follow_up import arm_weights, augmented
from bayes_dr.models import glm
from bayes_dr.models.follow_up.sequential import regress, staying
from bayes_dr.models.propensity import weights_key
from bayes_dr.models.regression import fitted_coefficients, fitted_mean
from bayes_dr.models.target import TargetRows

_GRAVE_LOSS = 0.05  # of the values: if more are left out after gaps, that is a warning


class _Chain(NamedTuple):
    """The regressions of one arm, each (n,)."""

    first: Node  # m_0, for every row
    steps: list[Node]  # Q_1 to Q_{K+1}, each row in its own arm


def _outcome(p: TargetRows) -> np.ndarray:
    return np.nan_to_num(p.context.sample.visits.outcome(p.at))


def _report_gaps(p: TargetRows) -> None:
    visits = p.context.sample.visits
    seen = ~np.isnan(visits.values)
    unused = seen & ~visits.unbroken
    if not unused.any():
        return
    grave = max(unused.sum() / seen.sum(), unused[:, -1].sum() / seen[:, -1].sum()) > _GRAVE_LOSS
    said = (
        f"This method needs monotone dropout, so it leaves out {unused.sum():,} of the "
        f"{seen.sum():,} values, which follow a gap, {unused[:, -1].sum():,} of them at the last "
        "visit. A Bayesian method uses them all."
    )
    finding = warning("values-after-gaps", said, unused=int(unused.sum()))
    p.context.findings.append(finding if grave else replace(finding, severity="note"))


def stay_weights(p: TargetRows, k: int) -> Node:
    """Return W_k = R_k / P_k, (n,)."""
    _report_gaps(p)
    return p.context.sample.visits.unbroken[:, k] / staying(p.context, p.context.sample.visits, k)


def _chain(p: TargetRows, form: str) -> _Chain:
    """Return the regressions: "plain", "weighted" by W_k / p, or "targeted" under those weights."""
    context, sample = p.context, p.context.sample
    arms = sample.arms if sample.pooled else (p.arm,)
    weighted = form != "plain" and (p.over, weights_key(context))
    key = (
        "chain",
        sample.outcome,
        p.context.sample.visits,
        context.settings.family,
        arms,
        p.at,
        form,
        weighted,
    )
    _report_gaps(p)
    chain = context.shared(key, lambda: _run_backwards([p.of(arm) for arm in arms], form))[p.arm]
    context.predictions.setdefault(p.arm, chain.first)
    return chain


def _run_backwards(each: list[TargetRows], form: str) -> dict[int, _Chain]:
    context, visits, at = each[0].context, each[0].context.sample.visits, each[0].at
    link, low, span = FAMILIES[context.settings.family].link, 0.0, 1.0
    if form == "targeted":
        seen = visits.outcome(at)[visits.unbroken[:, visits.column(at)] & context.present]
        link, low, span = "logit", seen.min(), np.ptp(seen) or 1.0
    steps, arms = [Node((_outcome(each[0]) - low) / span)], tuple(p.arm for p in each)
    for k in reversed(range(visits.column(at) + 1)):
        weights = {p.arm: p.cases for p in each}
        if form != "plain":
            weights = {p.arm: arm_weights(p) * stay_weights(p, k) for p in each}
        fitting = reduce(add, weights.values()) if form == "weighted" else context.weights
        etas = regress(context, visits, k, arms, steps[0], fitting, link)
        if form == "targeted":
            etas = {
                arm: eta + _fluctuation(eta, steps[0], weights[arm]) for arm, eta in etas.items()
            }
        means = {arm: fitted_mean(eta, link) for arm, eta in etas.items()}
        steps.insert(0, reduce(add, [means[p.arm] * p.seen for p in each]))
    unscaled = [low + span * step for step in steps]
    return {arm: _Chain(low + span * means[arm], unscaled) for arm in arms}


def _fluctuation(eta: Node, response: Node, weights: Node) -> Node:
    """Return the ε that solves Σ w (response - expit(η + ε)) = 0."""
    rows = np.flatnonzero(weights.value)
    eta, response, weights = eta[rows], response[rows], weights[rows]
    ones = np.ones((1, len(rows)))
    fit = glm.fit_shift(ones, response.value, weights.value, eta.value, "logit")
    if fit.escape is not None:  # every response is at one end of the range, and so is the limit
        return Node(fit.coefficients[0])
    return fitted_coefficients(fit, weights, offset=eta, response=response)[0]


def _phi(p: TargetRows, chain: _Chain) -> Node:
    changes = zip(chain.steps, chain.steps[1:], strict=False)
    terms = [stay_weights(p, k) * (after - before) for k, (before, after) in enumerate(changes)]
    return reduce(add, terms, chain.first)


def observed_mean(p: TargetRows, domains: Partition) -> Parts:
    """Average the outcomes that were seen at the visit."""
    weights = p.cases * ~np.isnan(p.context.sample.visits.outcome(p.at))
    return Parts(weights * _outcome(p), weights)


def hajek(p: TargetRows, domains: Partition) -> Parts:
    """Weight by W_K / p, and divide by the sum of the weights."""
    weights = arm_weights(p) * stay_weights(p, p.context.sample.visits.column(p.at))
    return Parts(weights * _outcome(p), weights)


def horvitz_thompson(p: TargetRows, domains: Partition) -> Parts:
    """Weight by W_K / p, and divide by the size of the population."""
    return Parts(hajek(p, domains).total, p.members)


def regression(p: TargetRows, domains: Partition) -> Parts:
    """Average m_0."""
    return Parts(p.members * _chain(p, "plain").first, p.members)


def aipw(p: TargetRows, domains: Partition, correction: str = "ipw") -> Parts:
    """Average m_0 + Σ_k W_k (Q_{k+1} - Q_k) / p."""
    chain = _chain(p, "plain")
    return augmented(p, domains, chain.first, _phi(p, chain), correction)


def _balanced(form: str) -> Callable[..., Parts]:
    def estimator(p: TargetRows, domains: Partition) -> Parts:
        """Average an m_0 whose weighted residuals add up to 0 at each step, over everyone."""
        chain = _chain(p, form)
        return augmented(p, domains, chain.first, _phi(p, chain))

    return estimator


def final_weights(p: TargetRows, method: str) -> np.ndarray:
    """Return W_K, (n,), which is the same for every method."""
    return np.asarray(stay_weights(p, p.context.sample.visits.column(p.at)).value)


def completed(p: TargetRows, shift: float) -> Node:
    """Return the outcomes of the arm's rows, (n,), with `shift` added after dropout.

    For a binary family it is added to the log odds. Otherwise only the change in the outcomes is
    right, and no model is needed.
    """
    visits, y = p.context.sample.visits, _outcome(p)
    lost = visits.lost(p.at)
    if not FAMILIES[p.context.settings.family].binary:
        return Node(y + shift * lost)
    left_at = visits.unbroken.sum(axis=1).clip(max=visits.column(p.at) + 1)
    steps = _chain(p, "plain").steps
    m = reduce(add, [step * (left_at == k) for k, step in enumerate(steps)])
    odds = m * np.exp(shift * lost)
    return odds / (1 - m + odds)


ESTIMATORS: dict[str, Callable[..., Parts]] = {
    "naive": observed_mean,
    "ipw-pop": hajek,
    "ht": horvitz_thompson,
    "ols": regression,
    "bc-ols": aipw,
    "wls": _balanced("weighted"),
    "tmle": _balanced("targeted"),  # van der Laan and Gruber (2012), on the observed range of Y
}

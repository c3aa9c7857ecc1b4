"""The models for staying at each visit, and the regressions that run backwards from the last.

Both need monotone dropout, so a row counts as having left at its first missing value.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from bayes_dr.core import likelihoods
from bayes_dr.core.design import Design
from bayes_dr.core.follow_up import Visits
from bayes_dr.core.linear_algebra import independent
from bayes_dr.core.tape import Node
from bayes_dr.errors import InputError
from bayes_dr.formula.support import find_gap
from bayes_dr.io.columns import listing
from bayes_dr.models import glm
from bayes_dr.models.context import Context
from bayes_dr.models.regression import fitted_coefficients, fitted_mean
from bayes_dr.models.sparse import pool_or_refuse, unseen

_PRIOR_SD = 2.5  # of a standardised slope, where a likelihood has no maximum


def _fit_or_shrink(
    fit: Callable[..., glm.LikelihoodFit], x: np.ndarray
) -> tuple[glm.LikelihoodFit, bool]:
    """Return the maximum likelihood, or under separation that with a weak ridge, and say which."""
    plain = fit(ridge=None)
    if plain.converged and plain.escape is None:
        return plain, False
    precision = np.append(1e-2, np.ones(len(x) - 1)) / _PRIOR_SD**2
    return replace(fit(ridge=np.diag(precision) / len(plain.weights)), escape=None), True


def _at_risk(context: Context, visits: Visits, k: int) -> np.ndarray:
    return context.present & visits.unbroken[:, k - 1] if k else context.present


def staying(context: Context, visits: Visits, k: int) -> Node:
    """Return P_k, (n,): the probability of being seen at every step up to k, in the own arm.

    For a row that left sooner, it is that of every step up to the one at which it did.
    """

    def compute() -> Node:
        sample, design = context.sample, visits.staying[k]
        product = staying(context, visits, k - 1) if k else Node(np.ones(sample.n))
        for arms in parts_of(design, sample.arms) if design else ():
            at_risk = _at_risk(context, visits, k) & np.isin(sample.group, arms)
            stays = at_risk & visits.unbroken[:, k]
            if design and stays.any() and (at_risk != stays).any():
                product = product * (_stays(context, design, at_risk, stays) * at_risk + ~at_risk)
        return product

    return context.shared(("staying", *visits.staying[: k + 1], context.settings.link), compute)


def parts_of(design: Design, arms: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Return the arms that are fitted together: all if the design names the treatment."""
    return [arms] if design.by_arm else [(arm,) for arm in arms]


def _stays(context: Context, design: Design, at_risk: np.ndarray, stays: np.ndarray) -> Node:
    link, nu, rows = context.settings.link, context.settings.nu, np.flatnonzero(at_risk)
    x = design.matrix[:, independent(design.matrix[rows].T @ design.matrix[rows])]
    weights, terms = context.weights[rows], x[rows].T
    choice = partial(glm.fit_choice, terms, 1 * stays[rows], 2, weights.value, link, nu)
    fit, shrunk = _fit_or_shrink(choice, terms)
    if shrunk:
        context.findings.note(
            "staying-model-shrunk",
            "At some visit the terms can tell perfectly who stays, as they often can where few "
            "leave. A weak ridge settled the slopes of that model.",
        )
    return fitted_mean(x @ fitted_coefficients(fit, weights), link, nu).clip(1e-100, 1)


def regress(
    context: Context,
    visits: Visits,
    k: int,
    arms: tuple[int, ...],
    response: Node,
    weights: Node,
    link: str,
) -> dict[int, Node]:
    """Regress a response, (n,), on the covariates and the columns before k, in those seen at k.

    Return every row's linear predictor in each of these arms, which share the regression.
    """
    sample, design = context.sample, context.conditioned(context.sample.outcome)
    in_arms = np.isin(sample.group, arms)
    used = context.present & in_arms & visits.unbroken[:, k]
    who = f"{context.who(arms[0]) if len(arms) < len(sample.arms) else 'rows'} with "
    who += repr(visits.names[k])
    if used.sum() <= len(design.names) + k:
        raise InputError(
            f"The {used.sum():,} {who} and no earlier gap are too few for a regression on "
            f"{len(design.names) + k:,} terms. Use fewer covariates or visits, name the treatment "
            "in the formula to pool the arms, or use a Bayesian method."
        )
    at_risk = _at_risk(context, visits, k)
    needed = {arm: at_risk & (sample.group == arm) if k else unseen(context, arm) for arm in arms}
    basis = np.eye(len(design.names))
    if gap := find_gap(sample, sample.outcome, used, needed, who):
        pool_or_refuse(context, gap)
        basis = (
            basis
            if (left := context.pooled(sample.outcome, design.matrix[used], None)) is None
            else left
        )

    earlier = visits.values[:, :k]
    earlier = np.nan_to_num((earlier - earlier[used].mean(axis=0)) / _spread(earlier[used]))
    rows = np.flatnonzero(used)
    terms = np.hstack([design.matrix[rows] @ basis, earlier[rows]]).T
    kept = independent(terms @ terms.T)
    idle = list(compress(visits.names, ~kept[basis.shape[1] :]))
    wider = np.hstack([design.matrix @ basis, earlier])[at_risk & in_arms]
    if idle and (independent(wider.T @ wider) & ~kept)[basis.shape[1] :].any():
        context.findings.warn(
            "poor-follow-up",
            f"The {who} do not show how {listing(idle)} bears on the outcome, though those who "
            "left differ in it. It was left out, so their outcomes are an extrapolation.",
        )
    elif idle:
        said = f"Among the {who}, {listing(idle)} adds nothing to the other terms, and is left out."
        context.findings.note("redundant-terms", said)
    terms, weights, response = terms[kept], weights[rows], response[rows]
    start = glm.LikelihoodFit(
        likelihoods.residual(response.value, link), (terms,), weights.value, np.zeros(len(terms))
    )
    fit, shrunk = _fit_or_shrink(lambda ridge: glm.maximize(replace(start, ridge=ridge)), terms)
    if shrunk:
        context.findings.warn(
            "outcome-separation",
            f"Among the {who}, the terms can predict the outcome perfectly in some rows. A weak "
            "ridge settled the slopes, and the standard error may be too small. Use fewer terms, "
            "or a Bayesian method.",
        )
    beta = fitted_coefficients(fit, weights, response=response)
    return {arm: np.hstack([design.at(arm) @ basis, earlier])[:, kept] @ beta for arm in arms}


def _spread(values: np.ndarray) -> np.ndarray:
    return np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1)

"""The y-model by maximum likelihood: in one arm or pooled, plain, weighted or with added terms."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from bayes_dr.core.families import FAMILIES
from bayes_dr.core.linear_algebra import independent, terms_in
from bayes_dr.data.support import unsupported
from bayes_dr.errors import InputError
from bayes_dr.frequentist import glm
from bayes_dr.frequentist.population import Population
from bayes_dr.frequentist.regression import fitted_coefficients, fitted_mean
from bayes_dr.frequentist.tape import Node


class Variant(NamedTuple):
    """How an estimator changes the y-model. Each function is asked about one arm at a time."""

    key: Hashable = None  # everything that the functions' answers depend on
    weights: Callable[[Population], Node] = lambda population: population.cases
    terms: Callable[[Population], list[Node]] = lambda population: []


_PLAIN = Variant()


def predict(population: Population, variant: Variant = _PLAIN) -> Node:
    """Return every row's predicted outcome in the population's arm."""
    context = population.context
    sample, settings = context.sample, context.settings
    arms = sample.arms if sample.pooled else (population.arm,)
    # A mean's targets share one fit, which must serve everyone.
    over = population.over if sample.treatment and population.over != "overlap" else "all"
    model = (sample.outcome, settings.family, settings.outcome_link, sample.variance is None)
    key = ("y", model, arms, over, variant.key)
    fitted = context.shared(key, lambda: context.fit(fit_arms, population, arms, variant))
    context.predictions.setdefault(population.arm, fitted[population.arm].value)
    return fitted[population.arm]


def fit_arms(population: Population, arms: tuple[int, ...], variant: Variant) -> dict[int, Node]:
    """Fit one y-model to the rows of these arms, and return its predictions in each."""
    context = population.context
    sample, family = context.sample, FAMILIES[context.settings.family]
    link = context.settings.outcome_link or family.link
    design, each = context.conditioned(sample.outcome), [population.of(arm) for arm in arms]
    model = "the y-model"
    if sample.treatment and not sample.pooled:
        model += f" of arm {sample.labels[population.arm]!r}"

    rows, x, own = context.shared(("terms", design, arms), lambda: _rows_and_terms(each))
    if len(rows) <= len(x) or not own.all():
        _check_support(each, rows, own)
        absent = ", ".join(repr(design.names[j]) for j in np.flatnonzero(~own))
        context.notes.append(f"Left out of {model}, being collinear in its rows: {absent}.")

    # An added term acts within its own arm, so that each arm's mean is doubly robust.
    added = [(one.arm, term) for one in each for term in variant.terms(one)]
    columns = [term[rows] for _, term in added]
    if sample.pooled:
        columns = [c * (sample.group[rows] == a) for c, (a, _) in zip(columns, added, strict=True)]
    if added:
        x = np.vstack([x, *(column.value for column in columns)])
        useful = independent(x @ x.T)
        if not useful.all():
            _check_added(each, x, own, added, useful)
            context.notes.append(
                f"{(~useful).sum()} of the {len(added)} propensity terms were collinear with the "
                f"rest of {model}, and were dropped. The predictions are the same without them."
            )
            x, chosen = x[useful], np.flatnonzero(useful[-len(added) :])
            added, columns = [added[j] for j in chosen], [columns[j] for j in chosen]

    weights = variant.weights(each[0])
    for other in each[1:]:
        weights = weights + variant.weights(other)
    weights = weights[rows] if sample.variance is None else weights[rows] / sample.variance[rows]
    fit = glm.fit_glm(x, context.y[rows], weights.value, family, link)
    p = len(x) - len(added)
    beta = fitted_coefficients(fit, weights, dict(enumerate(columns, p)))

    predictions = {}
    for arm in arms:
        eta = (design.at(arm) if own.all() else design.at(arm)[:, own]) @ beta[:p]
        for j, (owner, term) in enumerate(added, p):
            eta = eta + term * beta[j] if owner == arm else eta
        predictions[arm] = fitted_mean(eta, link)
    _remark(population, fit, model, link, predictions)
    return predictions


def _rows_and_terms(each: list[Population]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows to fit, the terms not collinear there as (p, rows), and which these are."""
    context = each[0].context
    rows = np.flatnonzero(np.any([one.seen for one in each], axis=0))
    x = terms_in(context.conditioned(context.sample.outcome).matrix, rows)
    kept = independent(x @ x.T)
    return rows, x if kept.all() else x[kept], kept


def _check_support(each: list[Population], rows: np.ndarray, kept: np.ndarray) -> None:
    """Refuse to predict in a direction that the fitted rows do not span."""
    context = each[0].context
    sample, design = context.sample, context.conditioned(context.sample.outcome)
    parts = [design.matrix[rows], *(design.at(one.arm)[one.inside] for one in each)]
    wanted = independent(np.sum([part.T @ part for part in parts], axis=0))
    if len(rows) > kept.sum() == wanted.sum():
        return
    who = "rows with an outcome" if sample.pooled else context.who(each[0].arm)
    fitted = np.isin(np.arange(sample.n), rows)
    if gap := unsupported(sample, sample.outcome, fitted, each[0].inside, who):
        raise InputError(gap)
    if len(rows) <= len(kept):
        raise InputError(
            f"The y-model has {len(kept)} coefficients, but only {len(rows)} {who} show "
            f"{sample.outcome_name!r}. Use fewer terms."
        )
    names = ", ".join(repr(design.names[j]) for j in np.flatnonzero(wanted & ~kept))
    raise InputError(
        f"Among the {who}, {names} cannot be told apart from the other terms, but the predictions "
        "depend on it. Remove that term, or merge its levels."
    )


def _check_added(
    each: list[Population],
    x: np.ndarray,
    own: np.ndarray,
    added: list[tuple[int, Node]],
    useful: np.ndarray,
) -> None:
    """Refuse to drop a propensity term that is collinear only where the outcome is seen."""
    context = each[0].context
    design, gram = context.conditioned(context.sample.outcome), x @ x.T
    for one in each:
        if not one.complete:
            terms = [term.value * (arm == one.arm) for arm, term in added]
            wanted = np.vstack([design.at(one.arm).T[own], *terms])[:, one.inside]
            gram = gram + wanted @ wanted.T
    if independent(gram).sum() > useful.sum():
        raise InputError(
            f"Over part of the range of π̂, too few rows show {context.sample.outcome_name!r} to "
            "fit the propensity terms. Use basis='quintiles' with fewer `classes`, or fewer terms."
        )


def _remark(
    population: Population,
    fit: glm.LikelihoodFit,
    model: str,
    link: str,
    predictions: dict[int, Node],
) -> None:
    context, family = population.context, FAMILIES[population.context.settings.family]
    context.check_convergence(fit, model)
    if fit.escape is not None:
        context.warnings.append(
            f"Separation in {model}: its terms predict {context.sample.outcome_name!r} perfectly "
            "in some rows. Predictions there are at the edge of their range, and the standard "
            "error is too small. Use fewer terms, or a Bayesian method."
        )
    if "dispersion" in family.names and len(fit.designs) == 1:
        context.notes.append(f"The counts are not overdispersed about {model}, so it is Poisson.")
    if not family.linear and link in ("identity", "log"):
        values = np.array([node.value for node in predictions.values()])
        outside = ((values < family.low) | (values > family.high)).any(axis=0)
        if outside.any():
            context.warnings.append(
                f"Under the {link} link, {model} predicts outside the range of a {family.name} "
                f"outcome in {outside.sum()} rows. Leave out `outcome_link`."
            )

"""The y-model by maximum likelihood: in one arm or pooled, plain, weighted or with added terms."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from bayes_dr.core.families import BERNOULLI, FAMILIES, family_of
from bayes_dr.core.linear_algebra import independent
from bayes_dr.core.tape import Node
from bayes_dr.errors import InputError
from bayes_dr.models import glm
from bayes_dr.models.context import Context
from bayes_dr.models.outcome_terms import Terms, formula_terms, without_collinear
from bayes_dr.models.regression import culprits, fitted_mean
from bayes_dr.models.target import TargetRows


class Variant(NamedTuple):
    """How an estimator changes the y-model. Each function is asked about one arm at a time."""

    key: Hashable = None  # everything that the functions' answers depend on
    weights: Callable[[TargetRows], Node] = lambda population: population.cases
    terms: Callable[[TargetRows], list[Node]] = lambda population: []


_PLAIN = Variant()
_BEYOND = 0.2  # share of the predicted total that may lie above the largest outcome


def predict(population: TargetRows, variant: Variant = _PLAIN) -> Node:
    """Return every row's predicted outcome in the population's arm."""
    context = population.context
    sample, settings = context.sample, context.settings
    arms = sample.arms if sample.pooled else (population.arm,)
    # A mean's targets share one fit, which must serve everyone.
    over = population.over if sample.treatment and population.over != "overlap" else "all"
    model = (sample.outcome, settings.family, settings.outcome_link, sample.variance is None)
    key = ("y", model, arms, over, variant.key)
    fitted = context.shared(key, lambda: context.fit(fit_arms, population, arms, variant))
    context.predictions = fitted | context.predictions
    return fitted[population.arm]


def canonical(context: Context) -> bool:
    """Return whether the y-model's own score equations make each arm's residuals add up to 0."""
    family = FAMILIES[context.settings.family]
    usual = context.settings.outcome_link in (None, family.link) and context.sample.variance is None
    return family.canonical and usual and (not context.sample.pooled or _spans_arms(context))


def _spans_arms(context: Context) -> bool:
    """Return whether a pooled model has an intercept for each arm, however it is written."""
    sample, design = context.sample, context.conditioned(context.sample.outcome)

    def compute() -> bool:
        rows = sample.observed & context.present
        x = np.hstack([design.matrix[rows], sample.group[rows, None] == sample.arms[1:]])
        return not independent(x.T @ x)[len(design.names) :].any()

    return context.shared(("spans arms", design), compute)


def fit_arms(population: TargetRows, arms: tuple[int, ...], variant: Variant) -> dict[int, Node]:
    """Fit one y-model to the rows of these arms, and return its predictions in each."""
    context, each = population.context, [population.of(arm) for arm in arms]
    sample, family = context.sample, family_of(context.settings.family, context.sample)
    link, model = context.settings.outcome_link or family.link, "the y-model"
    if sample.treatment and not sample.pooled:
        model += f" of arm {sample.labels[population.arm]!r}"

    terms = formula_terms(each, model)
    if added := tuple((one.arm, term) for one in each for term in variant.terms(one)):
        terms = without_collinear(replace(terms, added=added), each, model)
    weights = reduce(add, map(variant.weights, each))[terms.rows]
    precise = weights if sample.variance is None else weights / sample.variance[terms.rows]
    scale = link
    if family.hurdle and not context.y[terms.rows].all():
        means = _two_parts(context, terms, precise, link, model)
        scale = link if link == "identity" else "log"
        etas = {
            a: m if scale == "identity" else m.clip(1e-300, np.inf).log() for a, m in means.items()
        }
    else:
        etas = _regress(context, terms, precise, link, model)
        means = {arm: fitted_mean(eta, link) for arm, eta in etas.items()}
    if variant is not _PLAIN and not canonical(context):
        means = _balanced(context, replace(terms, added=added), weights, etas, scale)
    _check_predictions(each, [means[arm].value for arm in arms], terms.rows, link, model)
    return means


def _check_predictions(
    each: list[TargetRows], means: list[np.ndarray], rows: np.ndarray, link: str, model: str
) -> None:
    """Warn of predictions outside the family's range, or that a log link has blown up."""
    context = each[0].context
    family, values = FAMILIES[context.settings.family], np.array(means)
    if outside := ((values < family.low) | (values > family.high)).any(axis=0).sum():
        context.findings.warn(
            "predictions-out-of-range",
            f"Under the {link} link, {model} predicts outside the range of a {family.name} "
            f"outcome in {outside} rows. Leave out `outcome_link`.",
        )
    if link == "log" and (top := context.y[rows].max()) > 0:
        wanted = values[:, each[0].inside]
        if ((wanted - top).clip(0).sum(axis=1) > _BEYOND * wanted.sum(axis=1)).any():
            context.findings.warn(
                "log-link-extrapolation",
                f"Under the log link, {model} extrapolates: it predicts up to {wanted.max():.3g} "
                f"where the largest outcome is {top:.3g}, and {(wanted > top).any(axis=0).sum():,} "
                "such rows drive its mean. Use fewer terms, or transform skewed covariates. If the "
                "method adds terms of π̂, try 'wls'.",
            )


def _regress(
    context: Context, terms: Terms, weights: Node, link: str, model: str
) -> dict[int, Node]:
    """Fit the family by maximum likelihood, and return the linear predictors."""
    family = FAMILIES[context.settings.family]
    fit = glm.fit_glm(terms.x, context.y[terms.rows], weights.value, family, link)
    context.check_convergence(fit, model)
    if fit.separated.any():
        context.findings.warn("outcome-separation", _separation(context, terms, fit, model))
    if "dispersion" in family.names and len(fit.designs) == 1:
        context.findings.note(
            "no-overdispersion",
            f"The counts are not overdispersed about {model}, so it is Poisson.",
        )
    return terms.predictors(fit, weights)


def _two_parts(
    context: Context, terms: Terms, weights: Node, link: str, model: str
) -> dict[int, Node]:
    """Return P(y > 0) × E(y | y > 0), from a logit and the family's fit to the rows above 0."""
    name, above = context.sample.outcome_name, context.y[terms.rows] > 0
    context.findings.note(
        "two-part-model",
        f"{name!r} has zeros, so {model} has two parts with the same terms: a logit for being "
        f"above 0, times a {context.settings.family} regression ({link} link) on the rows above 0.",
    )
    fit = glm.fit_glm(terms.x, 1.0 * above, weights.value, BERNOULLI, "logit")
    context.check_convergence(fit, f"the logit part of {model}")
    never = fit.separated & ~above
    if never.any():
        context.findings.warn(
            "outcome-separation", _separation(context, terms, fit, f"the logit part of {model}")
        )
    elif fit.separated.any():
        context.findings.note(
            "never-zero", f"In {model}, {fit.separated.sum():,} rows are of a kind never at 0."
        )
    chances = {a: fitted_mean(eta, "logit") for a, eta in terms.predictors(fit, weights).items()}
    if not above.any():
        return chances

    positive, possible = terms.within(above), terms.x[:, ~never]
    kept = independent(positive.x @ positive.x.T)
    if above.sum() <= kept.sum() or kept.sum() < independent(possible @ possible.T).sum():
        raise InputError(
            f"The {above.sum():,} rows with {name!r} above 0 are too few, or too alike, for the "
            f"{len(kept)} coefficients of {model}. Use fewer terms, or family='gaussian'."
        )
    etas = _regress(context, positive.keeping(kept), weights[above], link, model)
    return {arm: chances[arm] * fitted_mean(eta, link) for arm, eta in etas.items()}


def _balanced(
    context: Context, terms: Terms, weights: Node, etas: dict[int, Node], link: str
) -> dict[int, Node]:
    """Return m = g⁻¹(η + ε'h), with the ε that solves Σ w h (y - m) = 0 in each arm.

    η is the fitted predictor, g the link, w the estimator's weights, and h is 1 and the terms that
    the estimator adds. Double robustness rests on these sums, which a canonical fit has at ε = 0.
    Any other weights its residuals by a function of its own predictions, or by their variances.
    """
    inside = np.array([terms.arm == arm for arm in etas], dtype=float)
    shape = context.sample.n, len(etas)
    ones = {a: np.broadcast_to(row, shape) for a, row in zip(etas, np.eye(len(etas)), strict=True)}
    h = replace(terms, fixed=inside, everywhere=ones)
    h = h.keeping(independent((h.x * (weights.value > 0)) @ h.x.T))
    offset = reduce(add, [eta[h.rows] * (h.arm == arm) for arm, eta in etas.items()])
    fit = glm.fit_shift(h.x, context.y[h.rows], weights.value, offset.value, link)
    context.check_convergence(fit, "the step that balances the y-model's residuals")
    context.findings.note(
        "residuals-balanced",
        "The y-model's fit weights its residuals unequally, or has no intercept for each arm, so "
        "its predictions were then shifted, on the scale of its link, until they balance the "
        "residuals as double robustness needs.",
    )
    shifts = h.predictors(fit, weights, offset)
    return {arm: fitted_mean(eta + shifts[arm], link) for arm, eta in etas.items()}


def _separation(context: Context, terms: Terms, fit: glm.LikelihoodFit, model: str) -> str:
    assert fit.escape is not None
    design = context.sample.outcome  # as the user wrote it, where `terms` may be rotated
    x = np.vstack([design.matrix[terms.rows].T, terms.x[len(terms.fixed) :]])
    names = np.array([*design.names, *["a propensity term"] * len(terms.added)])
    kept = independent(x @ x.T)
    direction = np.linalg.lstsq(x[kept].T, fit.predictors(fit.escape)[0])[0]
    return (
        f"Separation in {model}: {culprits(names[kept], direction)} can predict "
        f"{context.sample.outcome_name!r} perfectly in {fit.separated.sum():,} of its "
        f"{len(terms.rows):,} rows. Predictions there are at the edge of their range, and the "
        "standard error is too small. Remove or coarsen these terms, or use a Bayesian method."
    )

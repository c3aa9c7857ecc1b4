"""The outcome model by maximum likelihood: in one arm or all, weighted or with added terms."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from bayes_dr.core.families import BERNOULLI, FAMILIES, Family, family_of
from bayes_dr.core.linear_algebra import independent, null_space
from bayes_dr.core.tape import Node
from bayes_dr.errors import InputError
from bayes_dr.formula.support import find_gap
from bayes_dr.models import glm
from bayes_dr.models.context import Context
from bayes_dr.models.outcome_terms import OutcomeTerms, formula_terms, without_collinear
from bayes_dr.models.penalty import weak_ridge
from bayes_dr.models.regression import culprits, fitted_mean
from bayes_dr.models.sparse import pool_or_refuse, unseen
from bayes_dr.models.target import TargetRows


class Variant(NamedTuple):
    """How an estimator changes the outcome model. Each function takes one arm at a time."""

    key: Hashable = None  # everything that the functions' answers depend on
    weights: Callable[[TargetRows], Node] = lambda population: population.cases
    terms: Callable[[TargetRows], list[Node]] = lambda population: []


_PLAIN = Variant()
_SHRUNK = "outcome-model-shrunk"
_NO_WEIGHT = 1e-80  # a separated row's weight is 0, or for safety's sake 1e-100
_NEVER = 1e-6  # a probability that separation has sent to 0
_BEYOND = 0.2  # share of the predicted total that may lie above the largest outcome


def predict(population: TargetRows, variant: Variant = _PLAIN) -> Node:
    """Return every row's predicted outcome in the population's arm."""
    context = population.context
    sample, settings = context.sample, context.settings
    arms = sample.arms if sample.pooled else (population.arm,)
    # A mean's targets share one fit, which must serve everyone.
    over = population.over if sample.treatment else "all"
    model = (sample.outcome, settings.family, settings.outcome_link, sample.variance is None)
    key = ("y", model, arms, over, variant.key)
    fitted = context.shared(key, lambda: context.fit(fit_arms, population, arms, variant))
    context.predictions = fitted | context.predictions
    return fitted[population.arm]


def canonical(context: Context) -> bool:
    """Return whether the model's own score equations make each arm's residuals add up to 0."""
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
    """Fit one outcome model to the rows of these arms, and return its predictions in each."""
    context, sample = population.context, population.context.sample
    each = [population.of(arm) for arm in arms]
    family = family_of(context.settings.family, sample)
    link = context.settings.outcome_link or family.link
    model = "the outcome model"
    if sample.treatment and not sample.pooled:
        model += f" of arm {sample.labels[population.arm]!r}"

    weights = reduce(add, map(variant.weights, each))
    no_weight = np.abs(weights.value) < _NO_WEIGHT
    used = np.any([one.seen for one in each], axis=0) & ~no_weight
    terms = formula_terms(context, arms, used, model)
    if added := tuple((one.arm, term) for one in each for term in variant.terms(one)):
        terms = without_collinear(context, replace(terms, added=added), model)
    weights = weights[terms.rows]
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
    shrunk = sample.pooled and any(each.code == _SHRUNK for each in context.findings)
    if variant is not _PLAIN and (shrunk or not canonical(context)):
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


def _fit(
    context: Context,
    terms: OutcomeTerms,
    y: np.ndarray,
    weights: np.ndarray,
    kind: tuple[Family, str],
    model: str,
) -> glm.LikelihoodFit:
    """Fit a family and link. Under sparse="pool", a ridge settles what separation leaves open."""
    fit = glm.fit_glm(terms.x, y, weights, *kind)
    if context.settings.sparse == "pool" and np.ptp(y) and not _settled(context, terms, fit):
        penalty = context.penalty(context.sample.outcome, terms.basis)
        ridge = np.pad(weak_ridge(penalty, len(y)), (0, len(terms.added)))
        fit = glm.fit_glm(terms.x, y, weights, *kind, ridge)
        context.findings.warn(
            _SHRUNK,
            f"The outcome model's terms can predict {context.sample.outcome_name!r} perfectly in "
            "some rows, so its likelihood has no maximum. Under sparse='pool' its slopes were "
            "shrunk by a ridge, whose bias only a doubly robust method corrects.",
        )
    context.check_convergence(fit, model)
    return fit


def _settled(context: Context, terms: OutcomeTerms, fit: glm.LikelihoodFit) -> bool:
    """Return whether a fit decides the predictions that are needed.

    Under separation it does so for a row that runs off just as a fitted one does, as in a level
    without events. Where the rest end up depends on the optimiser's path.
    """
    from scipy.spatial import KDTree

    if fit.escape is None:
        return fit.converged
    finite = terms.x[:, ~fit.separated]
    if not (null := null_space(finite @ finite.T)).size:
        return False
    fitted = np.vstack([np.zeros(null.shape[1]), terms.x[:, fit.separated].T @ null])
    wanted = [terms.in_arm(arm)[:, unseen(context, arm)].T @ null for arm in terms.everywhere]
    nearest = KDTree(np.unique(fitted.round(6), axis=0)).query(np.vstack(wanted))[0]
    return bool(np.all(nearest < 1e-4))


def _regress(
    context: Context, terms: OutcomeTerms, weights: Node, link: str, model: str
) -> dict[int, Node]:
    """Fit the family by maximum likelihood, and return the linear predictors."""
    family = FAMILIES[context.settings.family]
    fit = _fit(context, terms, context.y[terms.rows], weights.value, (family, link), model)
    if fit.separated.any():
        context.findings.warn("outcome-separation", _separation(context, terms, fit, model))
    if "dispersion" in family.names and len(fit.designs) == 1:
        context.findings.note(
            "no-overdispersion",
            f"The counts are not overdispersed about {model}, so it is Poisson.",
        )
    return terms.predictors(fit, weights)


def _two_parts(
    context: Context, terms: OutcomeTerms, weights: Node, link: str, model: str
) -> dict[int, Node]:
    """Return P(y > 0) × E(y | y > 0), from a logit and the family's fit to the rows above 0."""
    name, above = context.sample.outcome_name, context.y[terms.rows] > 0
    context.findings.note(
        "two-part-model",
        f"{name!r} has zeros, so {model} has two parts with the same terms: a logit for being "
        f"above 0, times a {context.settings.family} regression ({link} link) on the rows above 0.",
    )
    part = f"the logit part of {model}"
    fit = _fit(context, terms, 1.0 * above, weights.value, (BERNOULLI, "logit"), part)
    never = fit.separated & ~above
    if never.any():
        context.findings.warn("outcome-separation", _separation(context, terms, fit, part))
    elif fit.separated.any():
        context.findings.note(
            "never-zero", f"In {model}, {fit.separated.sum():,} rows are of a kind never at 0."
        )
    probabilities = {
        a: fitted_mean(eta, "logit") for a, eta in terms.predictors(fit, weights).items()
    }
    if not above.any():
        return probabilities

    positive = terms.within(above).identified(context)
    positive = positive.keeping(independent(positive.x @ positive.x.T))
    if above.sum() <= len(positive.x):
        raise InputError(
            f"The {above.sum():,} rows with {name!r} above 0 are too few for the "
            f"{len(terms.x)} coefficients of {model}. Use fewer terms, or family='gaussian'."
        )
    if len(positive.x) < len(terms.x):
        sample = context.sample
        used = np.isin(np.arange(sample.n), positive.rows)
        needed = {
            arm: unseen(context, arm) & (p.value > _NEVER) for arm, p in probabilities.items()
        }
        who = f"{context.who_shows([*probabilities])} that have {name!r} above 0"
        if gap := find_gap(sample, sample.outcome, used, needed, who):
            pool_or_refuse(context, gap)
    etas = _regress(context, positive, weights[above], link, model)
    return {arm: probabilities[arm] * fitted_mean(eta, link) for arm, eta in etas.items()}


def _balanced(
    context: Context, terms: OutcomeTerms, weights: Node, etas: dict[int, Node], link: str
) -> dict[int, Node]:
    """Return m = g⁻¹(η + ε'h), with the ε that solves Σ w h (y - m) = 0 in each arm.

    η is the fitted predictor, g the link, w the estimator's weights, and h is 1 and the terms that
    the estimator adds. Double robustness rests on these sums, which a canonical fit has at ε = 0.
    Any other weights its residuals by a function of its own predictions, or by their variances.
    """
    inside = np.array([terms.arm == arm for arm in etas], dtype=float)
    shape = context.sample.n, len(etas)
    ones = {a: np.broadcast_to(row, shape) for a, row in zip(etas, np.eye(len(etas)), strict=True)}
    h = replace(terms, fixed=inside, everywhere=ones, case_weights=None)
    h = h.keeping(independent((h.x * (weights.value > 0)) @ h.x.T))
    offset = reduce(add, [eta[h.rows] * (h.arm == arm) for arm, eta in etas.items()])
    fit = glm.fit_shift(h.x, context.y[h.rows], weights.value, offset.value, link)
    context.check_convergence(fit, "the step that balances the outcome model's residuals")
    context.findings.note(
        "residuals-balanced",
        "The outcome model's fit weights its residuals unequally, or has no intercept for each "
        "arm, so its predictions were then shifted, on the scale of its link, until they balance "
        "the residuals as double robustness needs.",
    )
    shifts = h.predictors(fit, weights, offset)
    return {arm: fitted_mean(eta + shifts[arm], link) for arm, eta in etas.items()}


def _separation(context: Context, terms: OutcomeTerms, fit: glm.LikelihoodFit, model: str) -> str:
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

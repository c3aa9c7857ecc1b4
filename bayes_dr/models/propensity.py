"""The π-model and the model for being observed, by maximum likelihood."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from bayes_dr.core import links
from bayes_dr.core.design import Design
from bayes_dr.core.linear_algebra import independent, terms_in
from bayes_dr.core.process import Participation, Response, Step
from bayes_dr.core.tape import Node
from bayes_dr.errors import InputError
from bayes_dr.formula.support import unsupported
from bayes_dr.models import glm, participation
from bayes_dr.models.context import Context
from bayes_dr.models.regression import culprits, fitted_coefficients, fitted_mean

_TINY = 1e-100  # keeps 1/π and its derivative finite in the rows where they count for nothing


@dataclass(frozen=True, eq=False)
class Propensities:
    """Each row's chance of each group, within the bounds of `clip`."""

    groups: list[Node]
    eta: Node | None  # the linear predictor, if there are two groups
    fitted: np.ndarray  # (n, groups), unclipped


def selection_key(context: Context) -> Hashable:
    """Return everything that the propensities and the chances of being observed depend on."""
    sample, settings = context.sample, context.settings
    known = sample.known_propensity is not None
    fitting = settings.link, settings.nu, settings.clip, settings.weighting
    return *(step.design for step in sample.steps), known, fitting


def propensities(context: Context) -> Propensities:
    """Return the known or the fitted propensities."""
    found = context.shared(("clipped", selection_key(context)), lambda: _clipped(context))
    context.chances["propensity"] = found.fitted
    return found


def _clipped(context: Context) -> Propensities:
    sample, link, nu = context.sample, context.settings.link, context.settings.nu
    eta: Node | None
    if (known := sample.known_propensity) is not None:
        groups = [Node(1 - known), Node(known)]
        eta = Node(links.quantile(np.clip(known, 1e-15, 1 - 1e-15), link, nu))
    elif any(isinstance(x, Participation) and x.role == "propensity" for x in sample.steps):
        groups, eta = participation.fit_groups(context)
    else:
        key = ("π", sample.propensity, link, nu)
        groups, eta = context.shared(key, lambda: context.fit(fit_groups, context))
    fitted = np.array([group.value for group in groups]).swapaxes(0, 1)

    if context.settings.clip:
        low, high = context.settings.clip
        bounded = fitted[:, 1:] if eta else fitted
        moved = int(((bounded < low) | (bounded > high)).any(axis=1).sum())
        said = f"Clipping π̂ to [{low:g}, {high:g}], as asked, moved {moved} of {sample.n} rows."
        if moved:
            context.findings.warn("propensity-clipped", f"{said} This trades variance for bias.")
        else:
            context.findings.note("propensity-clipped", said)
        if eta:
            groups = [groups[0].clip(1 - high, 1 - low), groups[1].clip(low, high)]
            eta = eta.clip(*links.quantile(np.clip([low, high], _TINY, 1), link, nu))
        else:
            groups = [group.clip(low, high) for group in groups]
    if (fitted < _TINY).any():
        groups = [group.clip(_TINY, 1) for group in groups]
    return Propensities(groups, eta, fitted)


def fit_groups(context: Context) -> tuple[list[Node], Node | None]:
    """Return each group's fitted chance, and the linear predictor if there are two groups."""
    sample, link, nu = context.sample, context.settings.link, context.settings.nu
    assert sample.propensity
    count, x = len(sample.labels), context.conditioned(sample.propensity).matrix
    rows = np.flatnonzero(context.present)
    terms, kept = _usable_terms(x, rows)
    weights = context.weights[rows]
    fit = glm.fit_choice(terms, sample.group[rows], count, weights.value, link, nu)
    if fit.escape is not None:
        raise InputError(_separation(context, sample.propensity, kept, fit.escape))
    context.check_convergence(fit, "the π-model")

    beta, p = fitted_coefficients(fit, weights), len(terms)
    x = x if kept.all() else x[:, kept]
    etas = [x @ beta[j * p : (j + 1) * p] for j in range(count - 1)]
    if count == 2:
        return [fitted_mean(0 - etas[0], link, nu), fitted_mean(etas[0], link, nu)], etas[0]
    top = np.maximum(np.max([eta.value for eta in etas], axis=0), 0)
    odds = [Node(np.exp(-top)), *((eta - top).exp() for eta in etas)]
    total = reduce(add, odds)
    return [part / total for part in odds], None


def _usable_terms(x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the terms that are not collinear in these rows, as (p, rows), and which they are."""
    terms = terms_in(x, rows)
    kept = independent(terms @ terms.T)
    return terms if kept.all() else terms[kept], kept


def _separation(context: Context, design: Design, kept: np.ndarray, escape: np.ndarray) -> str:
    sample = context.sample
    for factor in sample.covariates:
        if not factor.levels or not any(factor.name in name for name in design.names):
            continue
        counts = np.zeros((len(factor.levels), len(sample.labels)), dtype=int)
        np.add.at(counts, (factor.values[context.present], sample.group[context.present]), 1)
        for level, group in np.argwhere((counts == 0) & counts.any(axis=1, keepdims=True)):
            return (
                f"Column {factor.name!r} has level {factor.levels[level]!r} in "
                f"{counts[level].sum():,} rows but in none of the {context.who(group)}. This is "
                "separation in the π-model, whose likelihood then has no maximum. Merge it with "
                "another level, or remove those rows (the estimate then describes the rest only)."
            )
    what = repr(sample.treatment) if sample.treatment else "whether the outcome is missing"
    names = culprits(np.array(design.names)[kept], escape)
    return (
        f"Separation in the π-model: {names} can tell {what} perfectly "
        "in some rows, so the groups do not overlap there and the likelihood has no maximum. "
        "Remove or coarsen these terms in `propensity`, or keep only the rows that overlap."
    )


def responses(context: Context) -> dict[int, Node]:
    """Return each row's probability, (n,), of passing every step but that of its group.

    It is by arm, and leaves out the arms in which no row can fail.
    """
    sample, product = context.sample, dict[int, Node]()
    others = [step for step in sample.steps if step.role != "propensity" and step.design]
    for step in others:
        for arm, passes in _FITS[type(step)](context, step).items():
            product[arm] = product[arm] * passes if arm in product else passes
    if others:
        context.chances["response"] = np.ones((sample.n, len(sample.labels)))
        for arm, passes in product.items():
            context.chances["response"][:, arm] = passes.value
    return product


def _binary_step(context: Context, step: Step) -> dict[int, Node]:
    key = (step.role, step.design, context.settings.link, context.settings.nu)
    return context.shared(key, lambda: _fit_response(context, step))


_FITS = {Participation: participation.in_arms, Response: _binary_step}


def _fit_response(context: Context, step: Step) -> dict[int, Node]:
    sample, link, nu = context.sample, context.settings.link, context.settings.nu
    assert step.design
    failed = context.present & step.at_risk(sample) & (step.passed(sample) == 0)
    if not (arms := np.unique(sample.group[failed]).tolist()):
        return {}
    design = context.conditioned(step.design)
    rows = np.flatnonzero(context.present & np.isin(sample.group, arms))
    terms, kept = _usable_terms(design.matrix, rows)
    weights = context.weights[rows]
    fit = glm.fit_choice(terms, step.passed(sample)[rows], 2, weights.value, link, nu)
    context.check_convergence(fit, "the model for being observed")
    if fit.escape is not None:
        names = culprits(np.array(design.names)[kept], fit.escape)
        said = f"Separation in the model for being observed, by {names}"
        if links.cdf(fit.coefficients @ terms, link, nu).min() < 1e-6:
            gap = unsupported(sample, design, sample.observed, context.present, "observed rows")
            raise InputError(
                f"{said}: some kinds of row never have {sample.outcome_name!r}. "
                f"{gap or 'Remove or coarsen these terms in `response`, or remove those rows.'}"
            )
        context.findings.note(
            "always-observed", f"{said}: some kinds of row are always observed, and count as such."
        )

    beta = fitted_coefficients(fit, weights)
    chances = {}
    for arm in arms:
        x = design.at(arm) if kept.all() else design.at(arm)[:, kept]
        chances[arm] = fitted_mean(x @ beta, link, nu).clip(_TINY, 1)
    return chances

"""The propensity model and the model for being observed, by maximum likelihood."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from bayes_dr.core import links
from bayes_dr.core.process import Participation, Response, Step
from bayes_dr.core.tape import Node
from bayes_dr.models import participation
from bayes_dr.models.context import Context
from bayes_dr.models.regression import fitted_coefficients, fitted_mean
from bayes_dr.models.sparse import StepFit, can_fail, fit_step

_TINY = 1e-100  # keeps 1/π and its derivative finite in the rows where they count for nothing


@dataclass(frozen=True, eq=False)
class Propensities:
    """Each row's probability of each group, within the bounds of `clip`."""

    groups: list[Node]
    eta: Node | None  # the linear predictor, if there are two groups
    fitted: np.ndarray  # (n, groups), unclipped


def weights_key(context: Context) -> Hashable:
    """Return everything that the propensities and the probabilities of being observed depend on."""
    sample, settings = context.sample, context.settings
    known = sample.known_propensity is not None
    fitting = settings.link, settings.nu, settings.clip, settings.weighting, settings.estimand
    return *(step.design for step in sample.steps), known, fitting


def propensities(context: Context) -> Propensities:
    """Return the known or the fitted propensities."""
    clipped = context.shared(("clipped", weights_key(context)), lambda: _clipped(context))
    context.probabilities["propensity"] = clipped.fitted
    return clipped


def _clipped(context: Context) -> Propensities:
    sample, link, nu = context.sample, context.settings.link, context.settings.nu
    eta: Node | None
    if (known := sample.known_propensity) is not None:
        groups = [Node(1 - known), Node(known)]
        eta = Node(links.quantile(np.clip(known, 1e-15, 1 - 1e-15), link, nu))
    elif any(isinstance(x, Participation) and x.role == "propensity" for x in sample.steps):
        groups, eta = participation.fit_groups(context)
    else:
        key = ("groups", sample.propensity, link, nu, context.settings.estimand)
        groups, eta = context.shared(key, lambda: context.fit(fit_groups, context))
    fitted = np.array([group.value for group in groups]).swapaxes(0, 1)

    if context.settings.clip:
        low, high = context.settings.clip
        bounded = fitted[:, 1:] if eta else fitted
        moved = int(((bounded < low) | (bounded > high)).any(axis=1).sum())
        text = f"Clipping π̂ to [{low:g}, {high:g}], as asked, moved {moved} of {sample.n} rows."
        if moved:
            context.findings.warn("propensity-clipped", f"{text} This trades variance for bias.")
        else:
            context.findings.note("propensity-clipped", text)
        if eta:
            groups = [groups[0].clip(1 - high, 1 - low), groups[1].clip(low, high)]
            eta = eta.clip(*links.quantile(np.clip([low, high], _TINY, 1), link, nu))
        else:
            groups = [group.clip(low, high) for group in groups]
    if (fitted < _TINY).any():
        groups = [group.clip(_TINY, 1) for group in groups]
    return Propensities(groups, eta, fitted)


def fit_groups(context: Context) -> tuple[list[Node], Node | None]:
    """Return each group's fitted probability, and the linear predictor if there are two groups."""
    fitted, settings = fit_step(context, context.sample.step("propensity"))[None], context.settings
    beta = fitted_coefficients(fitted.fit, context.weights[fitted.rows])
    if len(context.sample.labels) == 2:
        eta = _binary_predictor(fitted, beta)
        return [fitted_mean(side, settings.link, settings.nu) for side in (0 - eta, eta)], eta
    slopes = np.arange(len(beta.value)).reshape(-1, fitted.x.shape[1])
    etas = [Node(np.zeros(len(fitted.x))), *(fitted.x @ beta[own] for own in slopes)]
    etas = [eta - links.CERTAIN * out for eta, out in zip(etas, ~fitted.possible.T, strict=True)]
    top = np.max([eta.value for eta in etas], axis=0)
    odds = [(eta - top).exp() for eta in etas]
    total = reduce(add, odds)
    return [part / total for part in odds], None


def _binary_predictor(fitted: StepFit, beta: Node) -> Node:
    """Return each row's η, which is ± `links.CERTAIN` where it is separated."""
    if fitted.possible.all():
        return fitted.x @ beta
    return fitted.x @ beta + fitted.possible @ [-links.CERTAIN, links.CERTAIN]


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
        context.probabilities["response"] = np.ones((sample.n, len(sample.labels)))
        for arm, passes in product.items():
            context.probabilities["response"][:, arm] = passes.value
    return product


def _binary_step(context: Context, step: Step) -> dict[int, Node]:
    settings = context.settings
    key = (step.role, step.design, settings.link, settings.nu, settings.estimand)
    return context.shared(key, lambda: _fit_response(context, step))


_FITS = {Participation: participation.in_arms, Response: _binary_step}


def _fit_response(context: Context, step: Step) -> dict[int, Node]:
    if not can_fail(context, step):
        return {}
    by_arm, settings = fit_step(context, step), context.settings
    own = by_arm[None]
    beta = fitted_coefficients(own.fit, context.weights[own.rows])
    arms = np.unique(context.sample.group[own.rows]).tolist()
    etas = {arm: _binary_predictor(by_arm.get(arm, own), beta) for arm in arms}
    return {
        arm: fitted_mean(eta, settings.link, settings.nu).clip(_TINY, 1)
        for arm, eta in etas.items()
    }

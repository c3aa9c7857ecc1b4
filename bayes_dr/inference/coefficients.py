"""Population regression coefficients from incomplete data (section 2.1 and equation 9)."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayes_dr.core.design import Design
from bayes_dr.core.domains import everyone
from bayes_dr.core.estimands import EVERYONE, Estimand
from bayes_dr.core.families import FAMILIES, POISSON
from bayes_dr.core.fit import Cache, Fit
from bayes_dr.core.linear_algebra import independent
from bayes_dr.core.links import inverse_link
from bayes_dr.core.partition import Partition
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tape import Node, solution
from bayes_dr.errors import InputError
from bayes_dr.estimators.classical import ESTIMATORS
from bayes_dr.formula.support import unsupported
from bayes_dr.inference.frequentist import evaluate, parts
from bayes_dr.models import glm
from bayes_dr.models.context import Context
from bayes_dr.options.combinations import check_combination
from bayes_dr.options.methods import Method


def coefficients(
    name: str, sample: Sample, target: Design, settings: Settings, cache: Cache, **options: Any
) -> Fit:
    """Return the coefficients, in the data's units, that `target` would have with no y missing.

    The regression is linear, logistic or log-linear as the family is. Counts and amounts take
    the Poisson quasi-score, whatever their dispersion.
    """
    if name not in ESTIMATORS:
        raise InputError(
            f"Coefficients need a frequentist method, not {name!r}. Use 'bc-ols' or 'ipw-pop'."
        )
    check_combination(sample, Method(name), settings)
    family = POISSON if FAMILIES[settings.family].link == "log" else FAMILIES[settings.family]
    link, z = family.link, np.ascontiguousarray(target.matrix.T)
    to_data_units = target.in_data_units(np.eye(len(z))).T

    whole = everyone(sample)

    def solve(context: Context) -> list[tuple[Node, Partition]]:
        if family is not FAMILIES[settings.family]:
            context.findings.note(
                "quasi-poisson-score",
                f"The coefficients solve the Poisson quasi-score Σ z (y - exp z'β) = 0, not the "
                f"{settings.family} score. family={settings.family!r} applies to the outcome "
                "model only.",
            )
        total, mass = parts(name, context, Estimand(1, "all"), options)
        rows = mass.value > 0
        _check_support(context, target, rows)
        y = total.value[rows] / mass.value[rows]
        fit = glm.fit_glm(z[:, rows], y, mass.value[rows], family, link)
        if fit.escape is not None:
            raise InputError(
                f"Separation in the regression on {target.formula}: its terms predict "
                f"{sample.outcome_name!r} perfectly in some rows, so a coefficient is infinite. "
                "Use fewer terms, or merge rare levels."
            )
        context.check_convergence(fit, "the population regression")
        equations = z @ (total - mass * inverse_link(fit.coefficients @ z, link))
        beta = to_data_units @ solution(fit.coefficients, equations, lambda: fit.information)
        return [(beta[j], whole) for j in range(len(z))]

    # Each row's influence is on coefficients here, and the diagnostics would take it for a mean's.
    fit = evaluate(solve, target.names, [EVERYONE] * len(z), Context(sample, settings, cache))
    return replace(fit, estimates=replace(fit.estimates, influence=None))


def _check_support(context: Context, target: Design, rows: np.ndarray) -> None:
    """Refuse a coefficient about which the respondents say nothing."""
    sample = context.sample
    seen = rows & sample.observed
    x = context.conditioned(target).matrix[seen]
    kept = independent(x.T @ x)
    if not kept.all():
        names = ", ".join(repr(target.names[j]) for j in np.flatnonzero(~kept))
        raise InputError(
            unsupported(sample, target, seen, context.present, "respondents")
            or f"The {seen.sum()} respondents cannot give a coefficient for {names}. Remove it."
        )

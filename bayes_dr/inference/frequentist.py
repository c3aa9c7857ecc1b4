"""From an estimator's formula to an `Estimate`, with its sandwich or its bootstrap."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayes_dr.core.design import bars
from bayes_dr.core.estimands import Estimand, estimands_of
from bayes_dr.core.estimate import Cache, Estimate
from bayes_dr.core.findings import (
    distinct,
)
from bayes_dr.core.linear_algebra import covariance_of
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tape import Node, gradient
from bayes_dr.errors import InputError
from bayes_dr.estimators.classical import ESTIMATORS, Parts, naive
from bayes_dr.estimators.supported import check_supported
from bayes_dr.inference.design import design_covariance
from bayes_dr.inference.resampling import bootstrap, replicate
from bayes_dr.models.context import Context
from bayes_dr.models.nuisance import predictions
from bayes_dr.models.participation import unsampled_part
from bayes_dr.models.target import TargetRows

Formula = Callable[[Context], list[Node]]


def estimate(
    name: str, sample: Sample, settings: Settings, cache: Cache, **options: Any
) -> Estimate:
    """Return one estimator's answer for every target."""
    found = evaluate(partial(means, name, options), sample, settings, cache)
    return replace(found, estimands=estimands_of(sample, settings))


def means(name: str, options: dict[str, Any], context: Context) -> list[Node]:
    """Apply an estimator to every target."""
    _refuse_intercepts(context.sample)
    wanted = estimands_of(context.sample, context.settings)
    each = [parts(name, context, target, options) for target in wanted]
    return [total.sum() / mass.sum() for total, mass in each]


def parts(name: str, context: Context, target: Estimand, options: dict[str, Any]) -> Parts:
    """Apply an estimator to a target. One whose outcomes are all known needs no model."""
    population = TargetRows(context, target)
    check_supported(name, options, population)
    return naive(population) if population.complete else ESTIMATORS[name](population, **options)


def evaluate(formula: Formula, sample: Sample, settings: Settings, cache: Cache) -> Estimate:
    """Return the values of a formula, with the uncertainty that the settings ask for."""
    _refuse_intercepts(sample)
    context = Context(sample, settings, cache)
    results, values = _compute(formula, context)
    prediction = predictions(context) if context.predictions else None
    covariance = draws = influence = None
    how = "no standard error"

    def refit(weights: np.ndarray) -> np.ndarray:
        return _refit(formula, Context(sample, settings, Cache(), weights))

    if settings.se == "sandwich":
        influence = _influence(results, context)
        covariance = design_covariance(unsampled_part(context, influence), sample.survey)
        how = "stacked sandwich" + (", linearised over the survey design" if sample.survey else "")
        if sample.survey and sample.survey.replicates is not None:
            covariance, how, failures = replicate(refit, values, influence, sample, settings)
            context.findings.warn("replicates-failed", *failures)
    elif settings.se == "bootstrap":
        draws, failures = bootstrap(refit, sample, settings)
        context.findings.warn("resamples-failed", *failures)
        covariance = covariance_of(draws)
        how = f"bootstrap, {len(draws)} resamples{' of units within strata' * bool(sample.survey)}"
        with suppress(InputError):  # the bootstrap is the way out when the bread is singular
            influence = _influence(results, context)
    return Estimate(
        means=values,
        covariance=covariance,
        how=how,
        draws=draws,
        influence=influence,
        propensity=context.chances.get("propensity"),
        response=context.chances.get("response"),
        prediction=prediction,
        findings=distinct(context.findings),
    )


def _refuse_intercepts(sample: Sample) -> None:
    if sample.groupings:
        raise InputError(
            f"Only the Bayesian methods fit {bars(sample.groupings)}. Use one such as "
            "'bayes-flex', or remove the term: give large groups C(), and sampled ones `cluster`."
        )


def _compute(formula: Formula, context: Context) -> tuple[list[Node], np.ndarray]:
    with np.errstate(all="ignore"):
        results = formula(context)
    return results, _finite(np.array([node.value for node in results]), "estimate", context)


def _refit(formula: Formula, context: Context) -> np.ndarray:
    sample = context.sample
    for group in sample.arms if sample.population else np.unique(sample.group).tolist():
        rows = sample.seen(group) if group in sample.arms else sample.group == group
        if not (rows & context.present).any():
            raise InputError(f"No {context.who(group)} were drawn.")
    return _compute(formula, context)[1]


def _influence(results: list[Node], context: Context) -> np.ndarray:
    with np.errstate(all="ignore"):
        slopes = np.column_stack([gradient(node, context.weights) for node in results])
    return _finite(slopes * context.weights.value[:, None], "standard error", context)


def _finite(values: np.ndarray, what: str, context: Context) -> np.ndarray:
    if not np.isfinite(values).all():
        raise InputError(
            f"The {what} for {context.sample.outcome_name!r} is not finite: some propensities are "
            "0 or 1, or the y-model extrapolates without bound. Bound the propensities with "
            "`clip`, or transform the covariates that have extreme values."
        )
    return values

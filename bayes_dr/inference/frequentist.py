"""The frequentist evaluator: an estimator's formula, under the sandwich, replicates or a bootstrap.

Every estimate is a function of the rows' weights. The sandwich differentiates it on the tape, and
replicates and the bootstrap compute it again, models and all, under other weights.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from bayes_dr.core.domains import FIRST_SUBGROUP, degrees, everyone
from bayes_dr.core.estimands import Estimand, estimands_of
from bayes_dr.core.estimates import Estimates
from bayes_dr.core.findings import distinct
from bayes_dr.core.fit import Cache, Fit
from bayes_dr.core.linear_algebra import covariance_of
from bayes_dr.core.partition import Partition, Slopes, gradients
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tape import Node
from bayes_dr.errors import InputError
from bayes_dr.estimators.classical import Parts
from bayes_dr.estimators.domains import ArmRows
from bayes_dr.estimators.formulas import formulas_of
from bayes_dr.inference.blocks import MOST_INFLUENCE_CELLS, Block, kept_influence
from bayes_dr.inference.design import design_covariance, strata_reached
from bayes_dr.inference.resampling import bootstrap, replicate, with_lone_strata
from bayes_dr.models.context import Context
from bayes_dr.models.nuisance import predictions
from bayes_dr.models.participation import unsampled_part
from bayes_dr.options.methods import Method, method_options

# The values under one set of weights: a number for everyone, or a vector for some domains
Formula = Callable[[Context], Iterable[tuple[Node, Partition]]]


def means(name: str, options: dict[str, Any], context: Context) -> list[Node]:
    """Apply an estimator to every mean over everyone."""
    wanted = estimands_of(context.sample, context.settings)
    each = [parts(name, context, target, options) for target in wanted]
    return [total.sum() / mass.sum() for total, mass in each]


def parts(name: str, context: Context, target: Estimand, options: dict[str, Any]) -> Parts:
    """Apply an estimator to a target."""
    return formulas_of(context.sample, name, options).parts(context, target)


class Frequentist:
    """A frequentist method on a sample, as an `Evaluator`."""

    def __init__(self, sample: Sample, method: Method, settings: Settings, cache: Cache) -> None:
        self._sample, self._settings, self._cache = sample, settings, cache
        self._name, self._options = method.name, method_options(method)
        self._formulas = formulas_of(sample, self._name, self._options)
        self._fitted_rows: dict[Estimand, ArmRows] = {}

    def rows(self, target: Estimand, domains: Partition) -> ArmRows:
        """Return an arm's rows under the sample's own weights."""
        if target not in self._fitted_rows:
            context = Context(self._sample, self._settings, self._cache)
            self._fitted_rows[target] = self._formulas.rows(context, target)
        return self._fitted_rows[target]

    def estimate(self, blocks: Sequence[Block]) -> Fit:
        """Return the fit, whose estimates are the means over everyone and then these blocks."""
        sample, whole = self._sample, everyone(self._sample)

        def formula(context: Context) -> Iterator[tuple[Node, Partition]]:
            for mean in means(self._name, self._options, context):
                yield mean, whole
            rows = cache(partial(self._formulas.rows, context))
            for block in blocks:
                yield block.values(rows(block.target)), block.domains

        labels = [*estimands_of(sample, self._settings), *(x for b in blocks for x in b.estimands)]
        domains = [estimand.domain for estimand in labels]
        return evaluate(formula, labels, domains, Context(sample, self._settings, self._cache))


def evaluate(
    formula: Formula, labels: Sequence[Any], domains: Sequence[int], context: Context
) -> Fit:
    """Return the k values of a formula, with the uncertainty that the settings ask for.

    `labels` and `domains` have an entry for each value.
    """
    sample, settings, survey = context.sample, context.settings, context.sample.survey
    leading = sum(domain < FIRST_SUBGROUP for domain in domains)
    values, slopes = _differentiate(formula, context, settings.se)
    prediction = predictions(context) if context.predictions else None
    covariance = draws = influence = None
    how, gaps = "no standard error", set[int]()

    def refit(weights: np.ndarray) -> np.ndarray:
        """Return the values under other weights. A domain that they leave empty is linearised."""
        again = _refit(formula, Context(sample, settings, Cache(), weights))
        undefined = ~np.isfinite(again)
        if influence is None or undefined[np.equal(domains, 0)].any():
            return _finite(again, "estimate", sample)
        gaps.update(np.compress(undefined, domains).tolist())
        again[undefined] = (
            values[undefined] + (weights / sample.weights - 1) @ influence[:, undefined]
        )
        return again

    if (
        slopes
        and not survey
        and settings.se == "sandwich"
        and sample.n * len(values) > MOST_INFLUENCE_CELLS
    ):
        joined = Slopes.joined(slopes)  # the same sandwich, without a column for every subgroup
        covariance, influence = joined.products(), joined.dense(slice(leading)).T
    elif slopes:
        influence = np.vstack([each.dense() for each in slopes]).T * sample.weights[:, None]
    reached = strata_reached(sample, domains, influence)
    if settings.se == "sandwich":
        assert influence is not None
        how = (
            "stacked sandwich, linearised over the survey design" if survey else "stacked sandwich"
        )
        _finite(influence, "standard error", sample)
        if survey and survey.replicates is not None:
            covariance, how, failures = replicate(refit, values, influence, sample, settings)
            context.findings.warn("replicates-failed", *failures)
        elif covariance is None:
            covariance = design_covariance(unsampled_part(context, influence), survey, reached)
    elif settings.se == "bootstrap":
        draws, failures = bootstrap(refit, sample, settings)
        context.findings.warn("resamples-failed", *failures)
        if survey and survey.lonely:
            draws = with_lone_strata(draws, influence, survey, reached, settings.rng("lonely"))
        covariance, how = covariance_of(draws), f"bootstrap, {len(draws)} resamples"
        how += " of units within strata" if survey else ""
    if gaps:
        context.findings.warn(
            "domain-empty-in-replicates",
            f"Some replicates or resamples left {len(gaps)} of the subgroups without rows or "
            "outcomes. Their values there were linearised, so their intervals may be too narrow.",
        )
    freedom = {domain: degrees(sample, domain) for domain in set(domains)}
    estimates = Estimates(
        tuple(labels),
        values,
        covariance,
        settings.level,
        draws,
        None if influence is None else kept_influence(influence, leading),
        how,
        [freedom[domain] for domain in domains],
    )
    return Fit(
        estimates,
        propensity=context.probabilities.get("propensity"),
        response=context.probabilities.get("response"),
        prediction=prediction,
        findings=distinct(context.findings),
    )


def _differentiate(formula: Formula, context: Context, se: str) -> tuple[np.ndarray, list[Slopes]]:
    """Return the values, (k,), and their derivatives in the rows' weights, if those are wanted.

    The bootstrap does without them if the bread is singular, since it is the way out then.
    """
    values, slopes, wanted = [], [], se != "none"
    with np.errstate(all="ignore"):
        for node, domains in formula(context):
            values.append(_finite(np.atleast_1d(node.value), "estimate", context.sample))
            try:
                slopes += [gradients(node, domains, context.weights)] if wanted else []
            except InputError:
                if se == "sandwich":
                    raise
                wanted = False
    usable = wanted and (se == "sandwich" or all(np.isfinite(x.shared).all() for x in slopes))
    return np.concatenate(values), slopes if usable else []


def _refit(formula: Formula, context: Context) -> np.ndarray:
    sample = context.sample
    for step in sample.steps:  # a step that sets the groups needs rows in each
        for group in np.unique(sample.group[step.at_risk(sample) & sample.in_sample]).tolist():
            rows = sample.seen(group) if group in sample.arms else sample.group == group
            if not (rows & context.present).any():
                raise InputError(f"No {context.who(group)} were drawn.")
    with np.errstate(all="ignore"):
        return np.concatenate([np.atleast_1d(node.value) for node, _ in formula(context)])


def _finite(values: np.ndarray, what: str, sample: Sample) -> np.ndarray:
    if not np.isfinite(values).all():
        raise InputError(
            f"The {what} for {sample.outcome_name!r} is not finite: some propensities are 0 or 1, "
            "or the outcome model extrapolates without bound. Bound the propensities with `clip`, "
            "or transform the covariates that have extreme values."
        )
    return values

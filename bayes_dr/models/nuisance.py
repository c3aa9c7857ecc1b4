"""The fitted values of the propensity, response and outcome models, as arrays."""

import numpy as np

from bayes_dr.core.estimands import Estimand, estimands_of
from bayes_dr.core.fit import Cache
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.errors import InputError
from bayes_dr.models.context import Context
from bayes_dr.models.outcome import predict
from bayes_dr.models.propensity import propensities, responses
from bayes_dr.models.target import TargetRows


def fitted_propensity(sample: Sample, settings: Settings, cache: Cache) -> np.ndarray:
    """Return each row's unclipped probability of each group, (n, groups)."""
    if sample.treatment is None and sample.entered(1).all():
        return np.tile([0.0, 1.0], (sample.n, 1))
    return propensities(Context(sample, settings, cache)).fitted


def fitted_response(sample: Sample, settings: Settings, cache: Cache) -> np.ndarray | None:
    """Return each row's probability of being observed in each arm, (n, groups), if modelled."""
    context = Context(sample, settings, cache)
    responses(context)
    return context.probabilities.get("response")


def fitted_outcome(sample: Sample, settings: Settings, cache: Cache) -> np.ndarray:
    """Return the outcome model's prediction for each row in each arm, (n, arms)."""
    return predictions(Context(sample, settings, cache))


def predictions(context: Context) -> np.ndarray:
    """Return the predictions that an estimator used, and the plain model's for other arms."""
    sample, used = context.sample, context.predictions
    targets = estimands_of(sample, context.settings)[: len(sample.arms)]
    return np.column_stack(
        [used[t.arm].value if t.arm in used else _unused_prediction(context, t) for t in targets]
    )


def _unused_prediction(context: Context, target: Estimand) -> np.ndarray:
    """Predict for the diagnostics alone, so that the model's troubles stay out of the result."""
    population = TargetRows(context.aside(), target)
    try:
        with np.errstate(all="ignore"):
            return predict(population).value
    except InputError:
        if not population.complete:
            raise
    context.findings.note(
        "outcome-model-unfitted",
        f"The outcome model cannot be fitted to the {context.who(target.arm)}. The estimate does "
        "not need it there, and the diagnostics use their mean instead.",
    )
    return np.full(context.sample.n, np.average(context.y, weights=population.cases.value))

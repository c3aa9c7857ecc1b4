"""The rows that move the estimate most.

A derivative in each row's weight finds the candidates. It misses a row that has nearly all the
weight, so a frequentist method is then computed again without each of them, and without the
heaviest rows.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_dr.core.fit import Cache
from bayes_dr.core.quantities import gradients, reported
from bayes_dr.diagnostics.frames import frame
from bayes_dr.diagnostics.models import Models
from bayes_dr.errors import InputError
from bayes_dr.inference.evaluation import estimate_means
from bayes_dr.inference.frequentist import parts
from bayes_dr.inference.linearisation import influence_of
from bayes_dr.models.context import Context
from bayes_dr.options import methods

_SHOWN = 5
_MOST_ROWS_TO_REFIT = 20_000  # beyond it, only each arm's heaviest row is worth a refit


def influential(models: Models) -> pd.DataFrame:
    """Return the rows whose removal would change each estimand most."""
    sample, fit, rows = models.sample, models.fit, []
    slopes, covariance = derivatives(models)
    slopes = np.nan_to_num(slopes) * sample.in_sample[:, None]
    if fit.posterior and models.traits.weighting == "nr":
        # Leaving a row out of a weighted mean changes it by the derivative over the others' share.
        for arm in models.incomplete:
            odds = np.maximum(arm.weights - arm.members, 0)
            slopes = slopes / np.maximum(1 - odds / (odds.sum() or 1), 1e-6)[:, None]
    weights = np.full(sample.n, np.nan)
    for arm in models.incomplete:
        weights[arm.seen] = arm.weights[arm.seen]
    before = reported(sample, models.settings, fit.means)
    along = gradients(sample, models.settings, fit.means)
    changes = {name: -slopes @ gradient for name, gradient in along.items()}

    suspects = {int(arm.weights.argmax()) for arm in models.incomplete}
    if few := sample.n <= _MOST_ROWS_TO_REFIT:
        suspects |= {i for change in changes.values() for i in _largest(change, _SHOWN + 2)}
    suspects = {i for i in suspects if sample.in_sample[i]}
    for i in () if fit.posterior else suspects:
        with suppress(InputError):  # with no estimate without the row, the derivative must do
            for name, after in reported(sample, models.settings, _without(models, i)).items():
                if np.isfinite(after) and (after > 0 or models.settings.scale == "difference"):
                    changes[name][i] = after - before[name]

    listed = np.array(sorted(suspects)) if few else np.flatnonzero(sample.in_sample)
    for name, change in changes.items():
        se = np.sqrt(abs(along[name] @ covariance @ along[name])) or np.nan
        for i in listed[_largest(change[listed], _SHOWN)]:
            group = sample.labels[sample.group[i]]
            rows.append(
                (name, sample.rows[i], group, sample.y[i], weights[i], change[i], change[i] / se)
            )
    return frame(rows if slopes.any() else [], "quantity row group y weight change change_in_se")


def _largest(values: np.ndarray, count: int) -> list[int]:
    return np.argsort(-np.abs(values), kind="stable")[:count].tolist()


def derivatives(models: Models) -> tuple[np.ndarray, np.ndarray]:
    """Return about how far each row moves each mean, (n, k), and the means' covariance."""
    sample, fit, k = models.sample, models.fit, len(models.fit.means)
    if fit.influence is None and fit.posterior is None:
        with_errors = replace(models.settings, se="sandwich")
        try:
            fit = estimate_means(sample, models.method, with_errors, models.cache)
        except InputError:  # the sandwich is singular, so no row has a finite derivative
            return np.full((sample.n, k), np.nan), np.zeros((k, k))
    assert fit.covariance is not None
    slopes = fit.influence
    if slopes is None:
        slopes = influence_of(sample, models.settings, fit)
    return slopes, fit.covariance


def _without(models: Models, row: int) -> np.ndarray:
    sample, method, weights = models.sample, models.method, models.sample.weights.copy()
    weights[row] = 0
    if not weights @ (sample.group == sample.group[row]):
        raise InputError("The row is the last of its group.")
    context = Context(sample, models.settings, Cache(), weights)
    options = methods.method_options(method)
    each = [parts(method.name, context, t, options) for t in models.fit.estimands]
    return np.array([total.value.sum() / mass.value.sum() for total, mass in each])

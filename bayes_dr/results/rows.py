"""A fit's values for each row: of the user's table, or of a new one."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_dr.core import links
from bayes_dr.core.domains import degrees
from bayes_dr.core.estimates import contrast_slopes, critical_value
from bayes_dr.core.families import FAMILIES, family_of
from bayes_dr.core.quantities import compared, estimand_layout, estimands_in
from bayes_dr.core.sample import Sample
from bayes_dr.core.tiles import blocks
from bayes_dr.data.new_rows import extend
from bayes_dr.diagnostics.follow_up import staying_weights
from bayes_dr.errors import InputError
from bayes_dr.fitting import Analysis, with_influence
from bayes_dr.inference.predictions import Refit
from bayes_dr.io.columns import count_rows
from bayes_dr.options.combinations import check_seen_once
from bayes_dr.options.methods import METHODS, method_options

_DRAWS_FOR_PROPENSITY = 200


class _Fitted(NamedTuple):
    groups: np.ndarray  # (rows, groups) propensities
    values: np.ndarray  # (4, rows, arms): prediction, se, low, high


def rows(analysis: Analysis) -> pd.DataFrame:
    """Return each row's propensity, weight, prediction and influence, on the user's index."""
    sample, fit = analysis.sample, analysis.fit
    every, two = np.arange(sample.n), len(sample.labels) == 2
    # Some outcome models treat a row apart if its outcome is seen. These are their imputations.
    unseen = replace(sample, y=np.full(sample.n, np.nan)) if fit.posterior else sample
    fitted = (
        _as_kept(analysis)
        if sample.follow_up
        else _fitted(analysis, unseen, every, intervals=False)
    )
    groups, (prediction, *_) = fitted

    weight = np.full(sample.n, np.nan)
    if _has_propensity(analysis):
        models = replace(analysis.models(), fit=replace(fit, propensity=groups))
        weight = models.row_weights() * staying_weights(models) * sample.weight_unit
    influences = _influences(analysis)

    found = {
        "propensity": groups[every, 1 if two else sample.group],
        "weight": weight,
        "prediction": prediction[every, sample.group if sample.treatment else 0],
        "influence": influences[0],
    }
    if not two:
        found |= _named("propensity", sample.labels, groups.T)
    if sample.treatment:
        found |= _named("prediction", sample.labels, prediction.T)
    if not two:
        contrasts = [f"{label} vs {sample.labels[0]}" for label in sample.labels[1:]]
        found |= _named("influence", contrasts, influences)
    assert sample.table is not None
    table = pd.DataFrame(found, sample.rows).reindex(range(len(sample.table)))
    return table.set_axis(sample.table.index.copy())


def _as_kept(analysis: Analysis) -> _Fitted:
    """Return the fitted values that a fit holds, which are NaN where it has no such model."""
    sample, fit = analysis.sample, analysis.fit
    groups = np.full((sample.n, len(sample.labels)), np.nan)
    values = np.full((1, sample.n, len(sample.arms)), np.nan)
    if _has_propensity(analysis):
        groups = analysis.models().propensity
    return _Fitted(groups, values if fit.prediction is None else fit.prediction[None])


def _influences(analysis: Analysis) -> np.ndarray:
    """Return each row's influence on the estimand, or on each contrast; at the first of any `q`."""
    sample, settings = analysis.sample, analysis.settings
    rows = estimand_layout(sample, settings)[: len(sample.labels) - 1]
    arms = with_influence(analysis, estimands_in(rows))
    slopes = contrast_slopes(arms.values, *compared(arms.labels, rows), settings.scale)
    assert arms.influence is not None
    return np.asarray(slopes @ arms.influence.T)


def predict(analysis: Analysis, new: Any) -> pd.DataFrame:
    """Return predictions with their intervals, and propensities, on the index of `new`."""
    sample, method = analysis.sample, analysis.method
    instead = "use rows() for the fit's own rows, or give the others' table as `population`"
    check_seen_once(sample, "predict()", instead)
    for key in analysis.settings.user_models:
        raise InputError(
            f"With `{key}`, the fit knows that model only by its draws in the table's own rows, so "
            "it cannot predict for others. Use rows() for those, and your model for new ones."
        )
    roles = ["outcome"] * METHODS[method.name].uses_outcome
    roles += ["propensity", "known_propensity"] * _has_propensity(analysis)
    if not roles:
        raise InputError(f"{method.label!r} has no model to predict from. Use one such as 'ols'.")
    if analysis.fit.response is not None and "outcome" in roles:
        roles.append("response")
    roles += ["selection"] * ("outcome" in roles)
    longer, index = extend(sample, new, roles)
    groups, values = _fitted(analysis, longer, np.arange(sample.n, longer.n), intervals=True)
    if analysis.fit.posterior and sample.survey and sample.survey.own.informative:
        warnings.warn(
            "The intervals of these predictions come from the outcome model's posterior, which is "
            "not stretched to the survey design, so they may be too narrow. A frequentist method "
            "such as 'wls' gives intervals that allow for the design.",
            stacklevel=3,
        )

    found: dict[str, Any] = {}
    names = "prediction", "se", "low", "high"
    for column, arm in enumerate(sample.arms):
        suffix = f"[{sample.labels[arm]}]" if sample.treatment else ""
        found |= {name + suffix: x for name, x in zip(names, values[..., column], strict=True)}
    if len(sample.labels) == 2:
        found["propensity"] = groups[:, 1]
    else:
        found |= _named("propensity", sample.labels, groups.T)
    return pd.DataFrame(found, index.copy())


def _named(name: str, labels: Iterable[str], columns: Iterable[Any]) -> dict[str, Any]:
    return {f"{name}[{label}]": column for label, column in zip(labels, columns, strict=True)}


def _has_propensity(analysis: Analysis) -> bool:
    """Return whether the method uses π, as all do for the ATO."""
    return METHODS[analysis.method.name].uses_propensity or analysis.fit.propensity is not None


def _fitted(analysis: Analysis, longer: Sample, rows: np.ndarray, *, intervals: bool) -> _Fitted:
    """Evaluate the fit in some rows of a sample that starts with its own. The rest is NaN."""
    sample = analysis.sample
    groups = np.full((len(rows), len(sample.labels)), np.nan)
    values = np.full((4, len(rows), len(sample.arms)), np.nan)
    if _has_propensity(analysis) and sample.treatment is None and sample.observed.all():
        groups[:] = 0, 1
    fill = _from_posterior if analysis.fit.posterior else _by_sandwich
    with np.errstate(all="ignore"):
        fill(analysis, longer, rows, intervals, _Fitted(groups, values))
    if len(wild := np.flatnonzero(np.isinf(values[0]).any(axis=1))) and intervals:
        raise InputError(
            f"The prediction is not finite in {count_rows(wild)} of the new table. Those rows lie "
            "far beyond the fitted ones: check their values and units."
        )
    return _Fitted(groups, values)


def _by_sandwich(
    analysis: Analysis, longer: Sample, rows: np.ndarray, intervals: bool, out: _Fitted
) -> None:
    sample, method, settings = analysis.sample, analysis.method, analysis.settings
    refit = Refit(method.name, method_options(method), sample, longer, settings)
    means, size = refit.means(), np.nanmax(np.abs(sample.y))
    if not np.allclose(means, analysis.fit.means[: len(means)], 1e-6, 1e-6 * size):
        raise InputError(
            "This version of bayes_dr does not give the estimate that the fit holds, so their "
            "predictions would differ too. Fit the model again to the original table."
        )
    if analysis.fit.propensity is not None:
        out.groups[:] = refit.propensity()[rows]
    family = FAMILIES[settings.family]
    link, z = settings.outcome_link or family.link, critical_value(settings.level, degrees(sample))
    for column in range(len(sample.arms) if METHODS[method.name].uses_outcome else 0):
        mean, se = refit.prediction(column, rows, intervals and settings.se != "none")
        slope = links.slope_at(mean, link)
        eta = links.link_of(mean, link) + np.outer([-z, z], se / slope)
        limits = np.where(slope == 0, mean + 0 * se, links.inverse_link(eta, link))
        out.values[..., column] = mean, se, *limits.clip(family.low, family.high)


def _from_posterior(
    analysis: Analysis, longer: Sample, rows: np.ndarray, intervals: bool, out: _Fitted
) -> None:
    settings, posterior = analysis.settings, analysis.fit.sampled
    family = family_of(settings.family, analysis.sample)
    every = np.arange(settings.chains * settings.draws)
    some = every[:: max(len(every) // _DRAWS_FOR_PROPENSITY, 1)]
    tails = (1 - settings.level) / 2, (1 + settings.level) / 2
    for tile in blocks(np.arange(len(rows)), len(every)):
        if posterior.selection:
            out.groups[tile] = posterior.selection.groups(longer, some, rows[tile]).mean(axis=1).T
        for column, arm in enumerate(longer.arms):
            draws = family.mean(posterior.predictor(longer, arm, every, rows[tile]))
            out.values[0, tile, column] = draws.mean(axis=0)
            if intervals:
                out.values[1, tile, column] = draws.std(axis=0, ddof=1)
                out.values[2:, tile, column] = np.quantile(np.sort(draws.T), tails, axis=1)

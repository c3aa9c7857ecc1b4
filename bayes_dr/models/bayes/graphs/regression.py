"""The outcome model in PyMC. Importing this module imports PyMC."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_dr.core.families import GAUSSIAN, family_of
from bayes_dr.core.priors import Prior
from bayes_dr.core.sample import Sample
from bayes_dr.models.bayes.graphs import graph
from bayes_dr.models.bayes.graphs.coefficients import coefficients
from bayes_dr.models.bayes.graphs.intercepts import group_sds, intercepts
from bayes_dr.models.bayes.graphs.spline import spline_design
from bayes_dr.models.bayes.priors import SLOPE_SD, declare
from bayes_dr.models.bayes.regression import Regression, part_labels, part_of
from bayes_dr.models.bayes.samplers.conjugate import PRIOR_ROWS, ROUGHNESS_DF


def outcome_model(
    regression: Regression,
    sample: Sample,
    priors: Mapping[str, Prior],
    *,
    reusable: bool = False,
    prefix: str = "",
) -> Any:
    """Return the model of the observed outcomes, in the data's own units.

    A reusable model has a spline's columns as the data ``columns``. Any other computes them from
    the propensity model's parameters, which it names with `prefix`.
    """
    rows, family = np.flatnonzero(sample.observed), family_of(regression.family, sample)
    data, labels = pm.Data if reusable else graph.constant, part_labels(sample)
    arm = ("arm",) if len(labels) > 1 else ()  # a single regression has no such axis
    with pm.Model(coords={"term": sample.outcome.names} | dict.fromkeys(arm, labels)) as model:
        origin, unit = data("origin", regression.origin), data("unit", regression.unit)
        x = pm.Data("x", sample.outcome.matrix[rows])
        part = pm.Data("part", part_of(sample, sample.group[rows]).astype("int64")) if arm else None

        noise, spread = {}, pt.ones((len(labels),) * len(arm))
        for each in family.parameters:
            if each.name in priors:
                value = declare(priors[each.name], each.name, positive=True, dims=arm or None)
            elif family is GAUSSIAN and not any(key.startswith("beta") for key in priors):
                guess = data("sigma_guess", regression.unit * np.squeeze(regression.guess))
                value = _conjugate_sigma(guess, arm)
                spread = value / guess
            elif each.scaled:
                given = each.prior.parameters | {"sigma": each.prior.parameters["sigma"] * unit}
                value = getattr(pm, each.prior.name)(each.name, **given, dims=arm or None)
            else:
                value = graph.parameter(each.name, each.prior, each.least, arm or None)
            noise[each.name] = value

        matrix = coefficients(
            "beta", sample.outcome, priors, (*arm, "term"), data,
            origin=regression.origin, unit=regression.unit, spread=spread,
        )  # fmt: skip
        eta = origin + unit * ((x * matrix[part]).sum(axis=1) if arm else x @ matrix)
        if reusable:
            pm.Deterministic("standardised", pt.atleast_2d(matrix))
        if sample.outcome.groupings:
            sds = group_sds(sample.outcome, "", priors, arm, unit)
            each_row = regression.information / len(labels)
            varying = intercepts(sample.outcome, "", sds, arm, rows, each_row, data)
            eta += varying[part, pt.arange(x.shape[0])] if arm else varying
        if regression.penalised.size:
            model.add_coord("basis", regression.column_labels(sample))
            columns = (
                pm.Data("columns", regression.spline_design(sample, 0))
                if reusable
                else spline_design(regression, sample, prefix)
            )
            sigma = noise.get("sigma", 1.0)
            eta += columns @ _spline(regression, sample, priors, arm, sigma, unit * spread)

        noise = {name: value[part] if arm else value for name, value in noise.items()}
        if sample.variance is not None:
            noise["sigma"] *= pm.Data("relative_sd", np.sqrt(sample.variance[rows]))
        y = sample.y[rows].astype("int64" if family.whole else float)
        named = None if reusable else sample.rows[rows]
        weights = regression.likelihood_weights(sample)[rows]
        graph.observe("y", family.graph(pm, eta, noise), y, weights, named)
    return model


def _conjugate_sigma(guess: Any, dims: tuple[str, ...]) -> Any:
    def dist(guess: Any, size: Any) -> Any:
        return guess * pt.sqrt(pm.InverseGamma.dist(PRIOR_ROWS / 2, PRIOR_ROWS / 2, size=size))

    log = pm.distributions.transforms.log
    return pm.CustomDist("sigma", guess, dist=dist, default_transform=log, dims=dims or None)


def _spline(
    regression: Regression,
    sample: Sample,
    priors: Mapping[str, Prior],
    arm: tuple[str, ...],
    sigma: Any,
    unit: Any,
) -> Any:
    def by_column(value: Any) -> Any:
        return value[part_of(sample, regression.column_arms(sample))] if arm else value

    scale = SLOPE_SD * by_column(unit)
    if regression.penalised.any():
        if "spline_sd" in priors:
            size = declare(priors["spline_sd"], "spline_sd", positive=True, dims=arm or None)
        else:
            size = pm.HalfStudentT("spline_sd", nu=ROUGHNESS_DF, sigma=sigma, dims=arm or None)
        scale = pt.switch(regression.penalised, by_column(size), scale)
    return graph.non_centred("spline", scale, "basis")

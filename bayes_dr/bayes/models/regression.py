"""The y-model in PyMC. Importing this module imports PyMC."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_dr.bayes.models import graph
from bayes_dr.bayes.priors import SLOPE_SD, declare
from bayes_dr.bayes.regression import Regression, part_labels, part_of
from bayes_dr.bayes.samplers.conjugate import PRIOR_ROWS, ROUGHNESS_DF
from bayes_dr.core.families import GAUSSIAN, Family, family_of
from bayes_dr.core.priors import Prior
from bayes_dr.core.sample import Sample


def outcome_model(regression: Regression, sample: Sample, priors: Mapping[str, Prior]) -> Any:
    """Return the model of the observed outcomes. Its likelihood is in the data's own units."""
    rows, family = np.flatnonzero(sample.observed), family_of(regression.family, sample)
    coords = {"arm": part_labels(sample), "term": sample.outcome.names}
    with pm.Model(coords=coords) as model:
        origin, unit = pm.Data("origin", regression.origin), pm.Data("unit", regression.unit)
        x = pm.Data("x", sample.outcome.matrix[rows])
        single = len(coords["arm"]) == 1  # then nothing is indexed by row, which compiles faster
        part = 0 if single else pm.Data("part", part_of(sample, sample.group[rows]).astype("int64"))
        observed = pm.Data("observed", sample.y[rows].astype("int64" if family.whole else float))

        sigma, spread = _scales(regression, family, priors, unit)
        matrix = graph.coefficients(
            "beta", sample.outcome, priors, ("arm", "term"),
            origin=origin, unit=unit, spread=spread[:, None],
        )  # fmt: skip
        eta = x @ matrix[0] if single else (x * matrix[part]).sum(axis=1)
        if regression.penalised.size:
            spline = _spline(regression, sample, priors, unit, sigma, spread)
            eta += pm.Data("basis", regression.spline_design(sample, 0)) @ spline
        eta = origin + unit * eta

        noise = {"sigma": sigma[part]}
        if sample.variance is not None:
            noise["sigma"] *= pm.Data("relative_sd", np.sqrt(sample.variance[rows]))
        for each in family.parameters:
            if not each.scaled:
                prior, least = (
                    priors.get(each.name, each.prior),
                    each.least * (each.name not in priors),
                )
                noise[each.name] = graph.positive(each.name, prior, least, "arm")[part]
        y = family.declare(pm, eta, noise, observed)
        graph.weight_likelihood(y, observed, sample.weights[rows])
    return model


def _scales(
    regression: Regression, family: Family, priors: Mapping[str, Prior], unit: Any
) -> tuple[Any, Any]:
    """Return σ, and the factor on the scale of the coefficients' prior, for each part."""
    ones = pt.ones(len(regression.guess))
    if not family.linear:
        return ones, ones
    if "sigma" in priors:
        return declare(priors["sigma"], "sigma", positive=True, dims="arm"), ones
    if family is not GAUSSIAN or any(key.startswith("beta") for key in priors):
        standard = pm.HalfStudentT("standardised_sigma", nu=3, sigma=1, dims="arm")
        return pm.Deterministic("sigma", unit * standard, dims="arm"), ones
    half = PRIOR_ROWS / 2
    ratio = pt.sqrt(pm.InverseGamma("variance_ratio", half, half, dims="arm"))
    guess = pm.Data("sigma_guess", regression.guess)
    return pm.Deterministic("sigma", unit * guess * ratio, dims="arm"), ratio


def _spline(
    regression: Regression,
    sample: Sample,
    priors: Mapping[str, Prior],
    unit: Any,
    sigma: Any,
    spread: Any,
) -> Any:
    part, penalised = part_of(sample, regression.column_arms(sample)), regression.penalised
    if not part.any():
        part = 0
    scale = SLOPE_SD * spread[part]
    if penalised.any():
        if "spline_sd" in priors:
            size = declare(priors["spline_sd"], "spline_sd", positive=True, dims="arm")
        else:
            roughness = pm.HalfStudentT("roughness", nu=ROUGHNESS_DF, sigma=1, dims="arm")
            size = pm.Deterministic("spline_sd", sigma * roughness, dims="arm")
        scale = pt.switch(penalised, size[part] / unit, scale)
    return pm.Deterministic("standardised_spline", scale * pm.Normal("bend", shape=len(penalised)))

"""Small fits of every form of the regression methods, and their PyMC models at given draws."""

import numpy as np
import pymc as pm
import pytensor
from pymc.model.transform.conditioning import remove_value_transforms
from scipy.special import expit

import bayes_dr as bd
from tests.populations import FORMULA, nonresponse, trial, with_family

QUIET = {"random_seed": 1, "progressbar": False}


def outcomes(table, family):
    """Return `with_family`'s table and the family. Amounts have shape 3; "hurdle" adds zeros."""
    if family not in ("gamma", "hurdle"):
        return with_family(table, family, seed=5), family
    rng, mean = np.random.default_rng(5), np.exp(0.3 + 0.5 * table.x1 - 0.3 * table.x2)
    above = expit(0.8 * np.log(mean) + 0.5) if family == "hurdle" else 1.0
    y = (rng.random(len(table)) < above) * mean / above * rng.gamma(3, 1 / 3, len(table))
    return table.assign(y=y.where(table.y.notna())), "gamma"


def fit(question="mean", family="gaussian", method="bayes-linear", n=90, **options):
    """Fit a mean, or an effect: of "2" or "3" arms, "pooled", or with "gaps" in the outcome."""
    table = nonresponse(n) if question == "mean" else trial(n, arms=2 + (question == "3"))
    if question == "gaps":
        table["y"] = table.y.mask(table.index % 4 == 0)
    table, family = outcomes(table, family)
    table = table.assign(w=1 + table.index % 3, p=expit(table.x1), x2=50 + 10 * table.x2)
    if family in ("gaussian", "t"):
        table["y"] = 200 + 30 * table.y
    options = {"method": method, "family": family, "draws": 50, "chains": 2} | QUIET | options
    if question == "mean":
        return bd.mean(table, FORMULA, **options)
    return bd.effect(table, FORMULA + " + a" * (question == "pooled"), treatment="a", **options)


def log_density(model, variables, without=()):
    """Return a model's joint log density at each of these draws of its variables, by name.

    The priors of variables whose names begin with `without` are left out.
    """
    model = remove_value_transforms(model)
    terms = [v for v in (*model.basic_RVs, *model.potentials) if not v.name.startswith(without)]
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        function = model.compile_logp(terms, mode="FAST_COMPILE")
        names = [variable.name for variable in model.free_RVs]
        points = zip(*(variables[name] for name in names), strict=True)
        return np.array([function(dict(zip(names, point, strict=True))) for point in points])


def in_python():
    """Return new options each time, since PyMC writes into them."""
    return {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}


def computed(fit, role):
    """Return the pointwise log-likelihood that PyMC computes at a few of the fit's draws."""
    few = fit.idata.isel(draw=slice(5), missing_dims="ignore")
    model = fit.models[role]
    found = pm.stats.compute_log_likelihood(
        few, model=model, extend_inferencedata=False, **in_python()
    )
    return found[model.observed_RVs[0].name]


def assert_log_likelihood(fit, role="outcome"):
    found = computed(fit, role)
    own = fit.idata.log_likelihood[found.name].isel(draw=slice(5))
    np.testing.assert_array_equal(found["row"], own["row"])
    np.testing.assert_allclose(found, own, rtol=1e-6, atol=1e-8)

"""The posterior's width against closed forms, the sandwich, and published answers."""

import numpy as np
import pandas as pd
import pytest

import bayes_dr as bd
from bayes_dr.core.survey import Survey
from bayes_dr.inference.dirichlet import bootstrap_weights
from tests.populations import FORMULA, nonresponse, trial, with_family

QUIET = {"random_seed": 1, "progressbar": False}
METHODS = ["bayes-linear", "bayes-spline", "bayes-dr"]
SD_ERROR = 4 / np.sqrt(2 * 4000)  # four Monte Carlo errors of an SD from 4,000 independent draws

ACTG = (
    "cd496 ~ age + wtkg + hemo + homo + drugs + karnof + oprior + preanti + race + gender + str2"
    " + symptom + cd40 + cd80 + cd420 + cd820 + offtrt + treat"
)
NHEFS = (
    "wt82_71 ~ sex + race + age + I(age**2) + C(education) + smokeintensity + I(smokeintensity**2)"
    " + smokeyrs + I(smokeyrs**2) + C(exercise) + C(active) + wt71 + I(wt71**2)"
)


def assert_like_sandwich(posterior, reference):
    """Under right models the two agree asymptotically; a tenth allows for Monte Carlo and n."""
    a, b = posterior.tidy(), reference.tidy()
    assert list(a.quantity) == list(b.quantity)
    np.testing.assert_array_less(np.abs(a.estimate - b.estimate), 0.35 * b.se)
    np.testing.assert_allclose(a.se, b.se, rtol=0.1)


def twin(method):
    return "bc-ols(correction=nr)" if method == "bayes-dr" else "ols"


@pytest.mark.parametrize("method", ["bayes-linear", "bayes-dr"])
def test_means_are_as_wide_as_the_sandwich(method):
    table = nonresponse(1500, noise=4)
    fit = bd.mean(table, FORMULA, method=method, **QUIET)
    assert_like_sandwich(fit, bd.mean(table, FORMULA, method=twin(method)))


@pytest.mark.parametrize("method", ["bayes-linear", "bayes-dr"])
@pytest.mark.parametrize("estimand", ["ate", "att", "atc", "ato"])
def test_effects_are_as_wide_as_the_sandwich(method, estimand):
    table, options = trial(1500, base=-1.0), {"treatment": "a", "estimand": estimand}
    table.loc[::7, "y"] = np.nan
    fit = bd.effect(table, FORMULA, method=method, draws=500, **options, **QUIET)
    assert_like_sandwich(fit, bd.effect(table, FORMULA, method=twin(method), **options))


@pytest.mark.parametrize("formula", [FORMULA, FORMULA + " + C(a)"])
@pytest.mark.parametrize("method", METHODS)
def test_three_arms(method, formula):
    fit = bd.effect(trial(600, arms=3), formula, treatment="a", method=method, draws=200, **QUIET)
    contrasts = fit.tidy().iloc[:2]
    assert list(contrasts.quantity) == ["ate[1 vs 0]", "ate[2 vs 0]"]
    np.testing.assert_array_less(np.abs(contrasts.estimate - [3, 6]), 3.5 * contrasts.se)
    assert fit.idata.posterior["effect"].shape == (4, 200, 2)


@pytest.mark.parametrize("scale", ["difference", "ratio", "odds-ratio"])
def test_binary_outcome_on_each_scale(scale):
    table = with_family(trial(1500), "bernoulli")
    options = {"treatment": "a", "family": "bernoulli", "scale": scale}
    fit = bd.effect(table, FORMULA, method="bayes-linear", draws=500, **options, **QUIET)
    assert_like_sandwich(fit, bd.effect(table, FORMULA, method="ols", **options))


@pytest.mark.parametrize("method", METHODS)
def test_the_samples_own_mean_has_its_closed_form(method):
    table = nonresponse(1000)
    y, n = table.y.dropna(), len(table)
    fit = bd.mean(table, "y ~ 1", method=method, finite_sample=True, **QUIET)
    assert fit.se == pytest.approx(y.std() * np.sqrt(1 / len(y) - 1 / n), rel=SD_ERROR)
    respondents = fit.tidy().set_index("quantity").loc["respondents"]
    assert respondents.estimate == pytest.approx(y.mean()) and respondents.se < 1e-9


def test_with_nothing_missing_it_is_rubins_bootstrap():
    table = nonresponse().assign(y=lambda t: t.full)
    fit = bd.mean(table, FORMULA, **QUIET)
    assert fit.se == pytest.approx(table.y.std(ddof=0) / np.sqrt(401), rel=SD_ERROR)
    assert fit.estimate == pytest.approx(table.y.mean(), abs=4 * fit.se / np.sqrt(4000))
    assert any("missing" in note for note in fit.notes + fit.warnings)


def test_clipping_is_reported():
    fit = bd.mean(nonresponse(), FORMULA, method="bayes-dr", clip=(0.4, 1), draws=200, **QUIET)
    plain = bd.mean(nonresponse(), FORMULA, method="bayes-dr", draws=200, **QUIET)
    assert any("clipped to [0.4, 1]" in warning for warning in fit.warnings)
    assert fit.estimate != plain.estimate


def test_bootstrap_weights_have_the_design_variance():
    rng, sizes, fraction = np.random.default_rng(0), np.array([2, 5, 300]), np.array([0.5, 0, 0.8])
    stratum = np.repeat(np.arange(3), sizes)
    unit = rng.permutation(np.repeat(np.arange(307), 2))
    survey = Survey(np.ones(614), unit, stratum, fraction, "")
    weights = np.empty((20_000, 614))
    for rows, tile in bootstrap_weights(614, survey, 20_000, rng):
        weights[:, rows] = tile
    y = rng.standard_normal(614)
    for h in range(3):
        mine, totals = stratum[unit] == h, np.bincount(unit, y)[stratum == h]
        np.testing.assert_allclose(weights[:, mine].sum(axis=1), 2 * sizes[h])
        expected = (1 - fraction[h]) * sizes[h] * totals.var(ddof=1)
        assert (weights[:, mine] @ y[mine]).var() == pytest.approx(
            expected, rel=4 * np.sqrt(2 / 20_000)
        )


@pytest.mark.parametrize("method", ["bayes-linear", "bayes-dr"])
def test_clustered_residuals_widen_the_posterior(method):
    rng, table = np.random.default_rng(0), nonresponse(1500)
    table["c"], table["w"] = np.arange(1500) // 15, rng.uniform(1, 4, 1500)
    table["y"] += 3 * rng.standard_normal(100)[table.c]
    design = {"cluster": "c", "weights": "w"}
    fit = bd.mean(table, FORMULA, method=method, **design, **QUIET)
    assert_like_sandwich(fit, bd.mean(table, FORMULA, method=twin(method), **design))
    scaled = bd.mean(table.assign(w=1000 * table.w), FORMULA, method=method, **design, **QUIET)
    assert scaled.interval == pytest.approx(fit.interval)


@pytest.mark.parametrize(
    ("name", "design", "mean", "se"),
    [
        ("apiclus1", {"cluster": "dnum"}, 644.17, 23.542),
        ("apistrat", {"strata": "stype"}, 662.29, 9.4089),
    ],
)
def test_school_surveys(shared_data, name, design, mean, se):
    fit = bd.mean(
        shared_data / f"{name}.csv", "api00 ~ 1", weights="pw", fpc="fpc", **design, **QUIET
    )
    assert fit.se == pytest.approx(se, rel=SD_ERROR)
    assert fit.estimate == pytest.approx(mean, abs=0.15 * se)  # a ratio's mean is off by O(1/units)


def test_actg175(shared_data):
    methods = ["bayes-linear"] + [
        f"{name}(link={link})" for name in METHODS[1:] for link in ("logit", "probit", "robit")
    ]
    table = bd.compare(shared_data / "actg175.csv", ACTG, methods=methods, **QUIET)
    assert table.estimate[0] == pytest.approx(309.68, abs=4 * 4.71 / np.sqrt(4000))
    np.testing.assert_allclose(table.estimate, 309.68, atol=4.71 / 2)
    np.testing.assert_allclose(table.se, 4.71, rtol=SD_ERROR)
    assert not table.warnings.str.contains("R-hat|diverg|effective draws").any()


def test_nhefs_effect_is_as_wide_as_the_sandwich(shared_data):
    table = pd.read_csv(shared_data / "nhefs.csv").dropna(subset="wt82_71")
    fit = bd.effect(table, NHEFS, treatment="qsmk", method="bayes-dr", **QUIET)
    assert fit.se == pytest.approx(0.48, rel=0.1)
    assert fit.estimate == pytest.approx(3.373, abs=0.1)

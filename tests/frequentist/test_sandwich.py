"""A row's influence is the derivative of the estimate in its weight, so differences check it."""

from dataclasses import replace

import numpy as np
import pytest

from bayes_dr.core.fit import Cache
from bayes_dr.core.settings import Settings
from bayes_dr.core.survey import Survey
from bayes_dr.data.prepare import prepare
from bayes_dr.inference.coefficients import coefficients
from tests.frequentist.variants import EVERY, SMOOTH, WITH_QUANTILES, run
from tests.populations import FORMULA, nonresponse, trial, with_family


def reweighted(sample, weights):
    rows = np.arange(sample.n)
    return replace(sample, survey=Survey(weights, rows, 0 * rows, np.zeros(1), "weights"))


def check_influence(sample, method, **settings):
    rng = np.random.default_rng(1)
    base, direction = rng.uniform(0.5, 1.5, sample.n), rng.standard_normal(sample.n)
    influence = run(reweighted(sample, base), method, **settings).influence
    up, down = (
        run(reweighted(sample, base * np.exp(step * direction)), method, se="none", **settings)
        for step in (1e-5, -1e-5)
    )
    np.testing.assert_allclose(direction @ influence, (up.means - down.means) / 2e-5, 1e-5, 1e-7)
    np.testing.assert_allclose(influence.sum(axis=0), 0, atol=1e-8)


def with_gaps(table, arms):
    gone = np.random.default_rng(2).random(len(table)) < 0.25 + 0.15 * np.tanh(table["x2"])
    return table.assign(y=table["y"].mask(gone & table["a"].isin(arms)))


@pytest.mark.parametrize("method", SMOOTH)
@pytest.mark.parametrize(
    "settings",
    [{}, {"link": "probit"}, {"link": "robit"}, {"link": "robit", "nu": 2.5}, {"clip": (0.3, 0.8)}],
    ids=str,
)
def test_means(method, settings):
    check_influence(prepare(nonresponse(bend=1), FORMULA), method, **settings)


@pytest.mark.parametrize("method", SMOOTH)
@pytest.mark.parametrize("estimand", ["ate", "att", "atc", "ato"])
@pytest.mark.parametrize(
    ("arms", "gaps", "formula"),
    [(2, [], FORMULA), (2, [1], "y ~ a * x1 + x2"), (3, [0, 1, 2], FORMULA)],
)
def test_effects(method, estimand, arms, gaps, formula):
    table = with_gaps(trial(arms=arms), gaps)
    sample = prepare(table, formula, treatment="a", reference=0 if arms > 2 else None)
    check_influence(sample, method, estimand=estimand)


@pytest.mark.parametrize("method", ["ols", "bc-ols", "wls", "inv-pi-cov"])
@pytest.mark.parametrize(
    ("family", "link"),
    [
        ("bernoulli", None),
        ("bernoulli", "probit"),
        ("poisson", None),
        ("negativebinomial", None),
        ("gaussian", "log"),
    ],
)
def test_families(method, family, link):
    table = with_family(nonresponse(), "poisson" if link == "log" else family)
    check_influence(
        prepare(table, "y ~ x1", propensity="x1 + x2"), method, family=family, outcome_link=link
    )


@pytest.mark.parametrize("method", ["ols", "bc-ols", "wls"])
def test_unequal_variances_and_known_propensities(method):
    table = nonresponse(bend=1).eval("v = exp(x2)").eval("p = 1 / (1 + exp(-0.5 - 0.8 * x1))")
    check_influence(prepare(table, FORMULA, variance="v", known_propensity="p"), method)


@pytest.mark.parametrize("method", WITH_QUANTILES[1:7])
def test_classes_that_ties_hold_in_place_are_smooth(method):
    table = nonresponse(bend=1).eval("u = x1 > 0").eval("v = x2 > 0")
    formula = "y ~ v" if method == "strat-pi-m" else FORMULA
    check_influence(prepare(table, formula, propensity="u"), method)


@pytest.mark.slow
@pytest.mark.parametrize("method", WITH_QUANTILES)
@pytest.mark.study
def test_smoothed_influence_predicts_what_reweighting_does(method):
    sample = prepare(nonresponse(4000, bend=1), "y ~ x2", propensity="x1 + x2")
    sandwich = run(sample, method).covariance[0, 0]
    resampled = run(sample, method, se="bootstrap", resamples=300).covariance[0, 0]
    # The log of a variance from B resamples has the standard error √(2 / B).
    assert abs(np.log(sandwich / resampled)) < 3.5 * np.sqrt(2 / 300)


@pytest.mark.parametrize("method", ["ht", "ipw-pop", "bc-ols", "wls"])
@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "poisson"])
def test_coefficients(method, family):
    table = with_family(nonresponse(120), family)
    sample, target = prepare(table, FORMULA), prepare(table, "y ~ x1").outcome

    def solve(weights, se):
        settings = Settings(family=family, se=se)
        return coefficients(method, reweighted(sample, weights), target, settings, Cache())

    fit = solve(np.ones(120), "sandwich")
    slopes = np.array([solve(1 + 1e-6 * row, "none").means - fit.means for row in np.eye(120)])
    np.testing.assert_allclose(fit.covariance, 120 * np.cov(slopes.T / 1e-6), 1e-4)


@pytest.mark.parametrize("method", EVERY)
def test_asking_for_a_standard_error_never_changes_the_estimate(method):
    sample = prepare(nonresponse(), FORMULA)
    fits = [run(sample, method, se=se, resamples=20) for se in ("none", "sandwich", "bootstrap")]
    assert fits[0].means.tolist() == fits[1].means.tolist() == fits[2].means.tolist()
    assert fits[0].covariance is None


@pytest.mark.slow
@pytest.mark.study
def test_intervals_cover_under_correct_models():
    replicates, chosen = 300, ["ipw-pop", "ols", "bc-ols", "wls", "pi-cov", "wls(form=coarsened)"]
    covered = np.zeros(len(chosen))
    for seed in range(replicates):
        sample, cache = prepare(nonresponse(1000, seed), FORMULA), Cache()
        for j, method in enumerate(chosen):
            fit = run(sample, method, cache)
            covered[j] += abs(fit.means[0] - 10) < 1.96 * np.sqrt(fit.covariance[0, 0])
    assert np.abs(covered / replicates - 0.95).max() < 3 * np.sqrt(0.95 * 0.05 / replicates)

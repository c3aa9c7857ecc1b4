"""bayes-flex through the public API, on data whose answers are known."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import bayes_dr as bd
from bayes_dr.models.bayes.flex import plan
from bayes_dr.simulation.populations import kang_schafer
from tests.populations import FORMULA, nonresponse, trial, with_family

QUICK = {"method": "bayes-flex", "draws": 250, "chains": 2, "random_seed": 0, "progressbar": False}


def test_it_is_far_nearer_the_full_data_than_ols_when_both_formulas_are_wrong():
    errors = []
    for seed in range(6):
        table = kang_schafer(400, seed, swapped=True)
        both = [
            bd.mean(table, "y ~ x1 + x2 + x3 + x4", **how) for how in (QUICK, {"method": "ols"})
        ]
        errors.append([fit.estimate - table["y_full"].mean() for fit in both])
    flex, ols = np.sqrt(np.mean(np.square(errors), axis=0))
    assert flex < 36.3 / 400**0.5  # the full data's own standard error
    assert flex < ols / 3


def test_it_agrees_with_least_squares_when_the_formula_is_right():
    table = nonresponse(500)
    flex, ols = bd.mean(table, FORMULA, **QUICK), bd.mean(table, FORMULA, method="ols")
    assert flex.estimate == pytest.approx(ols.estimate, abs=0.3 * ols.se)
    assert flex.se == pytest.approx(ols.se, rel=0.12)


def test_a_right_propensity_rescues_a_formula_without_the_confounder():
    table = nonresponse(1500, bend=1.0)
    fit = bd.mean(table, "y ~ 1", propensity="x1", **QUICK)
    assert abs(table["y"].mean() - table["full"].mean()) > 6 * fit.se
    assert fit.estimate == pytest.approx(table["full"].mean(), abs=1.5 * fit.se)


def test_a_jump_is_found_and_reported():
    table = nonresponse(400, noise=0.3)
    jump = 3.0 * (table["x1"] < -0.6)
    fit = bd.mean(table.assign(y=table["y"] + jump), FORMULA, finite_sample=True, **QUICK)
    assert "found 1 step" in fit.summary()
    assert fit.estimate == pytest.approx((table["full"] + jump).mean(), abs=3 * fit.se)
    assert fit.se < 0.03


@pytest.mark.parametrize("formula", [FORMULA, "y ~ C(a) + x1 + x2"])
def test_three_arms_with_effects_that_vary(formula):
    table = trial(600, arms=3, noise=0.5)
    extra = table["x1"] ** 2
    table["y"] += (table["a"] == 2) * extra
    rows = bd.effect(table, formula, treatment="a", **QUICK).tidy().iloc[:2]
    error = rows["estimate"].to_numpy() - [3, 6 + extra.mean()]
    assert (np.abs(error) < 3 * rows["se"].to_numpy()).all()
    assert rows["se"].max() < 0.12


@pytest.mark.parametrize("estimand", ["att", "atc", "ato"])
def test_each_estimand_averages_over_its_own_population(estimand):
    table = trial(700, noise=0.3)
    table["y"] += 2 * table["a"] * table["x1"]
    chance = smf.logit("a ~ x1 + x2", table).fit(disp=0).predict()
    weights = {"att": table["a"], "atc": 1 - table["a"], "ato": chance * (1 - chance)}[estimand]
    fit = bd.effect(table, FORMULA, treatment="a", estimand=estimand, **QUICK)
    assert fit.estimate == pytest.approx(np.average(3 + 2 * table["x1"], weights=weights), abs=0.08)


@pytest.mark.parametrize("family", ["t", "bernoulli", "poisson", "negativebinomial"])
def test_other_families_learn_a_curve_that_the_formula_lacks(family):
    table = nonresponse(700, seed=1).assign(y=0.0)
    curved = with_family(table.assign(x1=2.5 * np.cos(1.5 * table["x1"])), family)
    seen = np.random.default_rng(2).random(700) < expit(1.5 - 1.3 * table["x1"] ** 2)
    table["y"] = curved["y"].where(seen)
    fit, linear = (
        bd.mean(table, FORMULA, family=family, **QUICK),
        bd.mean(table, FORMULA, method="ols"),
    )
    assert abs(linear.estimate - curved["y"].mean()) > 2.5 * linear.se
    assert fit.estimate == pytest.approx(curved["y"].mean(), abs=2 * fit.se)
    assert not any("converge" in warning for warning in fit.warnings)


def test_a_few_extreme_draws_do_not_decide_the_mean_of_a_count():
    table = with_family(nonresponse(40), "poisson")
    fit = bd.mean(table, "y ~ x1", family="poisson", **{**QUICK, "draws": 2000})
    low, high = fit.interval
    assert low < fit.estimate < high
    assert fit.se < (high - low) / 3  # a normal posterior has 1 / 3.9
    assert "and linear above that" in " ".join(fit.summary().split())


def test_the_scale_of_x_and_y_changes_nothing():
    table = nonresponse(150, bend=0.5)
    moved = table.assign(y=1e6 + 1e3 * table["y"], x1=5 + 1e-6 * table["x1"], x2=1e9 * table["x2"])
    plain, scaled = bd.mean(table, FORMULA, **QUICK), bd.mean(moved, FORMULA, **QUICK)
    assert (scaled.estimate - 1e6) / 1e3 == pytest.approx(plain.estimate, abs=0.01 * plain.se)
    assert scaled.se / 1e3 == pytest.approx(plain.se, rel=0.01)


def test_a_seed_fixes_the_answer_and_any_tile_gives_the_same_values():
    table = trial(120)
    first, second = (bd.effect(table, FORMULA, treatment="a", **QUICK) for _ in range(2))
    assert first.estimate == second.estimate
    surface, sample = first._analysis.fit.posterior.surface, first._analysis.sample
    whole = surface.predictor(sample, 0, np.arange(500), np.arange(120))
    draws, rows = np.array([499, 3, 3]), np.array([77, 5])
    assert surface.predictor(sample, 0, draws, rows) == pytest.approx(whole[np.ix_(draws, rows)])


def test_without_covariates_it_is_the_mean_of_the_respondents():
    table = nonresponse(300)
    fit = bd.mean(table, "y ~ 1", **QUICK)
    assert fit.estimate == pytest.approx(table["y"].mean(), abs=4 * fit.se / 500**0.5)
    assert fit.se == pytest.approx(table["y"].sem(), rel=0.12)


def test_an_outcome_without_noise_is_imputed_exactly():
    table = nonresponse(200, noise=0.0)
    fit = bd.mean(table, FORMULA, finite_sample=True, **QUICK)
    assert fit.estimate == pytest.approx(table["full"].mean(), abs=1e-3)


@pytest.mark.parametrize(
    ("y", "family"),
    [
        ([1.0, 2.5, None, 4.0, None, 3.0], "gaussian"),
        ([7.0, 7.0, None, 7.0, None, 7.0], "gaussian"),
        ([1.0, 2.5, None, 4.0, None, 3.0], "t"),
        ([0, 0, None, 0, None, 0], "bernoulli"),
        ([0, 3, None, 1, None, 0], "poisson"),
    ],
)
def test_tiny_samples_with_ties_give_an_answer_that_holds_the_observed_mean(y, family):
    table = pd.DataFrame({"y": np.array(y, float), "x": [1, 1, 1, 2, 2, 3], "g": list("ababab")})
    low, high = bd.mean(table, "y ~ x", family=family, **QUICK).interval
    assert low - 1e-9 <= table["y"].mean() <= high + 1e-9 < 20


def test_the_interval_widens_where_there_is_no_overlap():
    table = nonresponse(400, bend=0.5)
    patterns = (table["x1"].index % 2 == 0, table["x1"] > 0)
    even, split = (
        bd.mean(table.assign(y=table["full"].where(seen)), FORMULA, finite_sample=True, **QUICK)
        for seen in patterns
    )
    assert split.se > 3 * even.se
    assert any("overlap" in warning or "separat" in warning for warning in split.warnings)


def test_noise_in_the_rows_that_count_most_widens_the_interval():
    """One stratum in three is seldom observed and noisy. The stratified mean has a closed form."""
    rng = np.random.default_rng(3)
    g = np.arange(1500) % 3
    seen = rng.random(1500) < np.array([0.9, 0.15, 0.9])[g]
    y = np.where(seen, 4 * (g == 1) + np.array([1, 5, 1])[g] * rng.standard_normal(1500), np.nan)
    table = pd.DataFrame({"y": y, "g": g})
    fit = bd.mean(table, "y ~ C(g)", propensity="1", **QUICK)
    strata = table.groupby("g")["y"]
    exact = np.sqrt((strata.sem() ** 2).sum() / 9 + strata.mean().var(ddof=0) / 1500)
    assert fit.se == pytest.approx(exact, rel=0.15)
    assert "widened" in fit.summary()


def test_survey_weights_reach_the_y_model():
    """Rows with a hidden trait are oversampled, and only the weights show it."""
    table = nonresponse(600, noise=0.3)
    trait = np.arange(600) % 2
    table = table.assign(y=table["y"] + 2 * trait, w=np.where(trait, 1.0, 4.0))
    fit = bd.mean(table, FORMULA, weights="w", **QUICK)
    truth = np.average(table["full"] + 2 * trait, weights=table["w"])
    assert fit.estimate == pytest.approx(truth, abs=0.08)  # ignoring them in the model adds 0.24


def test_beyond_the_learning_rows_the_surface_still_uses_all(monkeypatch):
    monkeypatch.setattr(plan, "LEARNING_ROWS", 150)
    table = nonresponse(4000, bend=1.0)
    fit = bd.mean(table, FORMULA, finite_sample=True, **QUICK)
    assert "learnt from 150 of" in " ".join(fit.summary().split())
    assert fit.estimate == pytest.approx(table["full"].mean(), abs=3 * fit.se)
    assert fit.se < 0.025  # from 150 rows it would exceed 0.03


def test_an_arm_may_be_absent_from_a_batch_and_outcomes_may_be_missing(monkeypatch):
    monkeypatch.setattr(plan, "_BATCH", 20)
    table = trial(300, noise=0.3, base=-3.0)
    table["y"] = table["y"].where(table.index % 5 > 0)
    fit = bd.effect(table, FORMULA, treatment="a", estimand="att", **QUICK)
    assert fit.estimate == pytest.approx(3, abs=3 * fit.se)
    assert fit.se < 0.2


def test_known_variances_weight_the_rows():
    table = nonresponse(300, noise=0.0).assign(v=np.where(np.arange(300) % 2, 1e-4, 4.0))
    noise = np.sqrt(table["v"]) * np.random.default_rng(1).standard_normal(300)
    fit = bd.mean(table.assign(y=table["y"] + noise), FORMULA, variance="v", **QUICK)
    imputed = fit._analysis.fit.prediction[:, 0]
    assert np.std(imputed - table["full"]) < 0.02  # about 0.2 if the rows counted equally


def test_priors_are_honoured():
    table = nonresponse(200)
    priors = {
        "beta[x2]": bd.Prior("Normal", mu=-0.5, sigma=0.001),
        "sigma": bd.Prior("LogNormal", mu=np.log(3), sigma=0.01),
    }
    posterior = bd.mean(table, FORMULA, priors=priors, **QUICK).idata.posterior
    assert float(posterior["beta"].sel(term="x2").mean()) == pytest.approx(-0.5, abs=0.001)
    assert float(posterior["sigma"].mean()) == pytest.approx(3, rel=0.03)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"amplitud": bd.Prior("HalfNormal", sigma=1)}, "Did you mean 'amplitude'"),
        ({"dispersion": bd.Prior("HalfNormal", sigma=1)}, "no parameter"),
        ({"amplitude": bd.Prior("Normal", mu=0, sigma=1)}, "must be positive"),
    ],
)
def test_bad_priors_are_refused(priors, message):
    with pytest.raises(bd.InputError, match=message):
        bd.mean(nonresponse(100), FORMULA, priors=priors, **QUICK)

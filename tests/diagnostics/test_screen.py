"""The warnings that a fit gets unasked."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayes_dr as bd
from bayes_dr.options.methods import METHODS
from tests.diagnostics.cases import costs
from tests.populations import FORMULA, nonresponse, trial, with_family

FREQUENTIST = [name for name, entry in METHODS.items() if not entry.bayesian and name != "naive"]
WRONG = "y ~ x1 + x2 + x3 + x4"
QUICK = {"draws": 400, "random_seed": 1, "progressbar": False}

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def said(fit):
    return " ".join(fit.warnings)


@pytest.mark.parametrize("method", FREQUENTIST)
def test_a_clean_design_is_quiet(method):
    assert bd.mean(nonresponse(1000), FORMULA, method=method).warnings == []
    assert bd.effect(trial(1500, arms=3), FORMULA, treatment="a", method=method).warnings == []


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "negativebinomial"])
def test_a_right_glm_has_no_trend_and_a_wrong_one_has(family):
    table = with_family(nonresponse(5000), family)
    assert bd.mean(table, FORMULA, method="ols", family=family).warnings == []
    bent = table.assign(x1=np.exp(table["x1"]))
    assert "trend" in said(bd.mean(bent, FORMULA, method="ols", family=family))


@pytest.mark.parametrize("zeros", [0, 0.3])
def test_costs_have_a_trend_only_under_a_wrong_model(zeros):
    table = costs(2000, zeros)
    assert bd.mean(table, FORMULA, method="ols", family="gamma").warnings == []
    bent = table.assign(x1=np.exp(table["x1"]))
    assert "trend" in said(bd.mean(bent, FORMULA, method="ols", family="gamma"))


def test_the_largest_costs_do_not_drown_a_trend():
    def warned(seed):
        table, noise = (
            nonresponse(1000, seed),
            np.random.default_rng(seed + 999).gamma(1, size=1000),
        )
        table["y"] = (np.exp(table.eval("5 + x1 + x2 + x1**2 / 4")) * noise).where(table["t"])
        return "trend" in said(bd.mean(table, FORMULA, method="ols", family="gamma", se="none"))

    # The power is 0.9, or 36 ± 2 of these. With the residuals weighted alike, it is 0.6.
    assert sum(map(warned, range(40))) > 30


def test_the_rates_of_warnings():
    def fits(**population):
        study = bd.simulate(
            "kang-schafer", n=1000, reps=100, methods=["bc-ols"], random_seed=7, progressbar=False,
            **population,
        )  # fmt: skip
        return study.replicates().assign(warned=lambda rows: rows["warnings"] != "")

    wrong = fits(outcome_model="wrong", propensity_model="wrong")
    missed = wrong[(wrong["estimate"] - 210).abs() > 3 * 1.72]  # OLS's RMSE in Table 3
    assert len(missed) > 30
    assert missed["warned"].mean() > 0.75
    clean = fits(outcome_model="correct", propensity_model="correct", selection=0.5, noise=20)
    assert clean["warned"].mean() < 0.05


def test_each_method_hears_of_what_it_rests_on():
    bent_y = nonresponse(2000, bend=1.0)
    assert "trend" in said(bd.mean(bent_y, FORMULA, method="ols"))
    assert "trend" in said(bd.mean(bent_y, FORMULA, method="bayes-linear", **QUICK))
    assert bd.mean(bent_y, FORMULA, method="strat-pi").warnings == []
    assert bd.mean(bent_y, FORMULA, method="pi-cov").warnings == []

    chance = expit(0.6 * bent_y["x1"] + 0.5 * bent_y["x1"] ** 2)
    shown = np.random.default_rng(1).random(2000) < chance
    bent_pi = bent_y.assign(y=nonresponse(2000)["full"].where(shown))
    assert "link test" in said(bd.mean(bent_pi, FORMULA, method="ipw"))
    assert bd.mean(bent_pi, FORMULA, method="ols").warnings == []
    assert bd.mean(bent_pi, FORMULA, method="wls").warnings == []

    both = bent_y.assign(y=bent_y["full"].where(shown))
    assert "Both models" in said(bd.mean(both, FORMULA, method="wls"))


def test_large_weights_concern_only_the_methods_that_use_them():
    table = bd.kang_schafer(1000, random_seed=3)
    table.loc[table["x1"].idxmax(), "y"] = table["y_full"][table["x1"].idxmax()]
    for method in ("ipw", "ipw-nr", "ht", "bc-ols", "wls", "inv-pi-cov"):
        assert "weights are extreme" in said(bd.mean(table, WRONG, method=method))
    truncate_and_shrink = (
        "ipw(truncate=0.9)",
        "ipw(clip=(0.2, 0.8))",
        "bc-ols(correction=stratified)",
    )
    for method in ("ols", "strat-pi", "pi-cov", "wls(form=coarsened)", *truncate_and_shrink):
        assert "weights are extreme" not in said(bd.mean(table, WRONG, method=method))


def test_imbalance_is_named():
    table = nonresponse(2000)
    assert "'x1'" in said(bd.mean(table, FORMULA, method="naive"))
    assert "after weighting" in said(bd.mean(table, FORMULA, propensity="x2", method="ipw"))
    assert bd.mean(table, "y ~ x2", method="naive").warnings == []


def test_known_propensities_are_checked_against_who_responded():
    table = nonresponse(1000).assign(p=lambda rows: expit(0.5 + 0.8 * rows["x1"]))
    assert bd.mean(table, FORMULA, known_propensity="p", method="ipw").warnings == []
    flipped = table.assign(p=1 - table["p"])
    assert "known propensities" in said(
        bd.mean(flipped, FORMULA, known_propensity="p", method="ipw")
    )


@pytest.mark.parametrize("method", ["naive", "ols", "bayes-linear", "bayes-spline"])
def test_separation_is_no_overlap(method):
    table = nonresponse(200).assign(y=lambda rows: rows["full"].where(rows["x1"] > 0))
    options = QUICK | {"draws": 100} if method.startswith("bayes") else {}
    fit = bd.mean(table, FORMULA, method=method, **options)
    assert f"no overlap for {table['y'].isna().sum()} rows" in said(fit)


def test_separation_matters_only_inside_the_estimands_population():
    table = trial().assign(rare=lambda rows: (rows.index < 40) & (rows["a"] == 0))
    given = {"treatment": "a", "propensity": "x1 + rare", "method": "ols"}
    assert f"no overlap for {table['rare'].sum()} rows" in said(bd.effect(table, FORMULA, **given))
    assert bd.effect(table, FORMULA, estimand="att", **given).warnings == []


def test_rows_that_are_never_observed_have_no_overlap():
    table = trial().assign(y=lambda rows: rows["y"].where(rows["x2"] < 1))
    assert "no overlap" in said(bd.effect(table, FORMULA, treatment="a", method="ols"))


def test_even_the_ato_needs_some_overlap():
    table = trial(200).assign(a=lambda rows: rows["x1"] > 0)
    fit = bd.effect(table, FORMULA, treatment="a", estimand="ato", method="bayes-linear", **QUICK)
    assert "even the ATO" in said(fit)


def test_a_low_response_rate_is_not_poor_overlap():
    table = nonresponse(20_000)
    shown = np.random.default_rng(1).random(20_000) < expit(-4.5 + 0.3 * table["x1"])
    assert bd.mean(table.assign(y=table["full"].where(shown)), FORMULA, method="wls").warnings == []


def test_clusters_do_not_pass_for_evidence_of_misfit():
    table = nonresponse(60, seed=2)
    copies = pd.concat([table.assign(school=table.index)] * 40)
    assert "trend" in said(bd.mean(copies, FORMULA, method="ols"))
    assert "trend" not in said(bd.mean(copies, FORMULA, method="ols", cluster="school"))


def test_an_exact_fit_has_no_trend_in_its_rounding_errors():
    table = nonresponse(noise=0.0)
    for shift in (0, 1e9):
        assert bd.mean(table.assign(y=table["y"] + shift), FORMULA, method="ols").warnings == []


@pytest.mark.parametrize("method", ["ols", "bc-ols"])
def test_lalonde_supports_the_att_and_not_the_ate(shared_data, method):
    def fit(estimand):
        file = shared_data / "lalonde_psid.csv"
        return bd.effect(file, "re78 ~ .", treatment="treat", estimand=estimand, method=method)

    assert "cannot support the ATE" in said(fit("ate"))
    assert "cannot support" not in said(fit("att"))
    assert fit("ato").warnings == []

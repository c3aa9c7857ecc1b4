"""Each row's propensity, weight, prediction and influence, against statsmodels and refits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import bayes_dr as bd
from bayes_dr.options.methods import METHODS
from tests.populations import FORMULA, nonresponse, trial
from tests.results.make_fixtures import SHORT

PLAIN = ["propensity", "weight", "prediction", "influence"]
close = np.testing.assert_allclose


def weighted_mean(y, weight):
    return (y * weight).sum() / weight.sum()


@pytest.mark.parametrize("estimand", ["ate", "att", "atc", "ato"])
@pytest.mark.parametrize("survey", [False, True])
def test_the_weights_are_those_of_the_estimand(estimand, survey):
    table = trial().assign(w=np.resize([10, 20, 50], 600) if survey else 1)
    options = {"weights": "w"} if survey else {}
    fit = bd.effect(table, FORMULA, treatment="a", method="ipw", estimand=estimand, **options)
    repeated = table.loc[table.index.repeat(table.w // table.w.min())]
    p = smf.logit("a ~ x1 + x2", repeated).fit(disp=0).predict(table)
    tilt = {"ate": 1, "att": p, "atc": 1 - p, "ato": p * (1 - p)}[estimand]
    rows = fit.rows()
    assert [*rows] == [*PLAIN, "prediction[0]", "prediction[1]"]
    close(rows.propensity, p)
    close(rows.weight, table.w * tilt / p.where(table.a == 1, 1 - p))
    assert rows.filter(like="prediction").isna().all(axis=None)


@pytest.mark.parametrize(
    "method",
    [
        "ipw",
        "ipw-nr",
        "ipw(truncate=0.9)",
        "ipw-nr(shrink=0.3)",
        "ipw(clip=(0.3, 0.7))",
        "strat-pi",
    ],
)
def test_a_plain_weighted_mean_gives_the_estimate(method):
    table = nonresponse()
    for estimand in "population", "nonrespondents", "respondents":
        fit = bd.mean(table, FORMULA, method=method, estimand=estimand)
        assert weighted_mean(table.y, fit.rows().weight) == pytest.approx(fit.estimate)
    table = trial(arms=3).assign(y=lambda t: t.y.mask(t.index % 7 == 0))
    for estimand in "ate", "att", "ato":
        fit = bd.effect(table, FORMULA, treatment="a", method=method, estimand=estimand)
        weight = fit.rows().weight
        means = [weighted_mean(part.y, weight[part.index]) for _, part in table.groupby("a")]
        close(means, fit.tidy().estimate.iloc[2:])


def test_the_predictions_are_the_regression_and_average_to_the_estimate():
    table = nonresponse()
    fit = bd.mean(table, FORMULA, method="ols")
    rows = fit.rows()
    assert [*rows] == PLAIN
    close(rows.prediction, smf.ols(FORMULA, table).fit().predict(table))
    assert rows.prediction.mean() == pytest.approx(fit.estimate)
    assert rows[["propensity", "weight"]].isna().all(axis=None)


@pytest.mark.parametrize("method", ["ols", "wls", "pi-cov", "inv-pi-cov"])
@pytest.mark.parametrize("formula", [FORMULA, "y ~ C(a) + x1"])
def test_several_arms_have_a_column_each(method, formula):
    table = trial(arms=3)
    fit = bd.effect(table, formula, treatment="a", method=method, reference=2)
    rows, own = fit.rows(), (table.index, table.a)
    by_arm = rows[[f"prediction[{arm}]" for arm in range(3)]]
    close(by_arm.mean().iloc[[2, 0, 1]], fit.tidy().estimate.iloc[2:])
    close(rows.prediction, by_arm.to_numpy()[own])
    errors = np.linalg.norm(rows[["influence[0 vs 2]", "influence[1 vs 2]"]], axis=0)
    close(errors, fit.tidy().se.iloc[:2])
    if method != "ols":
        p = smf.mnlogit("a ~ x1" + " + x2" * (formula == FORMULA), table).fit(disp=0).predict()
        close(rows[[f"propensity[{arm}]" for arm in range(3)]], p)
        close(rows.propensity, p[own])


@pytest.mark.parametrize("scale", ["difference", "ratio"])
@pytest.mark.parametrize("se", ["sandwich", "none"])
def test_the_influences_give_the_se_and_what_leaving_a_row_out_does(scale, se):
    table, options = trial(), {"treatment": "a", "method": "aipw", "scale": scale}
    fit = bd.effect(table, FORMULA, **options)
    influence = bd.effect(table, FORMULA, se=se, **options).rows().influence
    assert np.linalg.norm(influence) == pytest.approx(fit.se)
    without = [bd.effect(table.drop(i), FORMULA, **options).estimate for i in range(5)]
    close(fit.estimate - np.array(without), influence[:5], rtol=0.1)  # less each row's leverage


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(np.arange(400) // 2),
        pd.Index(np.random.default_rng(0).permutation(400), name="id"),
        pd.MultiIndex.from_product([["b", "a"], range(200)], names=["site", "id"]),
    ],
)
def test_rows_left_out_stay_on_the_index(index):
    table = nonresponse().assign(w=lambda t: 1 * (t.index % 9 > 0))
    table.loc[[3, 50], "x2"] = np.nan
    kept = (table.x2.notna() & (table.w > 0)).to_numpy()
    options = {"method": "aipw", "weights": "w", "missing_covariates": "drop"}
    rows = bd.mean(table.set_axis(index), FORMULA, **options).rows()
    pd.testing.assert_index_equal(rows.index, index)
    assert rows[~kept].isna().all(axis=None)
    close(rows[kept], bd.mean(table[kept], FORMULA, method="aipw").rows(), atol=1e-10)


def test_a_prediction_that_an_arm_cannot_give_is_nan():
    table = trial().assign(g=lambda t: np.where((t.a == 0) & (t.x2 > 1), "rare", "usual"))
    fit = bd.effect(table, "y ~ x1 + g", treatment="a", method="ols", estimand="att")
    for found in fit.rows(), fit.predict(table):
        assert found["prediction[1]"].isna().equals(table.g == "rare")
        assert found["prediction[0]"].notna().all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("complete", [False, True])
def test_each_method_has_the_columns_of_its_models(method, complete):
    table, entry = nonresponse(150), METHODS[method]
    table["y"] = table.full if complete else table.y
    fit = bd.mean(table, FORMULA, method=method, **(SHORT if entry.bayesian else {}))
    rows = fit.rows()
    wanted = [entry.uses_propensity, entry.uses_propensity, entry.uses_outcome, True]
    assert rows.notna().all().tolist() == rows.notna().any().tolist() == wanted
    # The SD of 50 draws has a relative error of 0.1.
    assert np.linalg.norm(rows.influence) == pytest.approx(fit.se, rel=0.35 * entry.bayesian + 1e-9)

"""Balance between the groups, against cobalt's published tables and against pandas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from scipy.special import expit

import bayes_dr as bd
from tests.populations import FORMULA, nonresponse, trial

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SMD = ["between_smd_before", "between_smd_after"]


def first_arm(fit):
    return fit.diagnostics().balance.drop_duplicates("covariate").set_index("covariate")


@pytest.mark.parametrize(
    ("estimand", "published"),
    [  # Diff.Un and Diff.Adj of age, educ, re74 and re75, in the README of WeightIt
        ("ate", [[-0.2419, -0.1676], [0.0448, 0.1296], [-0.5958, -0.2740], [-0.2870, -0.1579]]),
        ("att", [[-0.3094, 0.1188], [0.0550, -0.0284], [-0.7211, -0.0021], [-0.2903, 0.0110]]),
    ],
)
def test_lalonde_matches_cobalt(shared_data, estimand, published):
    formula = "re78 ~ age + educ + race + married + nodegree + re74 + re75"
    given = {"treatment": "treat", "estimand": estimand, "method": "ipw"}
    found = first_arm(bd.effect(shared_data / "lalonde_614.csv", formula, **given))
    numbers = found.loc[["age", "educ", "re74", "re75"]]
    assert numbers[SMD].to_numpy() == pytest.approx(np.array(published), abs=5e-5)
    ratios = numbers["between_variance_ratio_before"].tolist()
    assert ratios == pytest.approx([0.4400, 0.4959, 0.5181, 0.9563], abs=5e-5)
    assert numbers["between_ks_before"]["age"] == pytest.approx(0.1577, abs=5e-5)
    if estimand == "att":
        assert found["between_smd_before"]["married"] == pytest.approx(-0.8263, abs=5e-5)


@pytest.mark.parametrize("estimand", ["ate", "att", "atc", "ato"])
def test_each_effect_has_its_own_sd(estimand):
    table = trial().assign(x1=lambda t: np.exp(t.x1))
    x, treated = table.x1, table.a == 1
    p = smf.logit("a ~ x2", table).fit(disp=0).predict(table)
    w = {"ate": 1, "att": p, "atc": 1 - p, "ato": p * (1 - p)}[estimand] / p.where(treated, 1 - p)
    variances = {"att": x[treated].var(), "atc": x[~treated].var(), "ato": np.cov(x, aweights=w)}
    sd = np.sqrt(variances.get(estimand, x.groupby(treated).var().mean()))
    gaps = [(x * v).groupby(treated).sum() / v.groupby(treated).sum() for v in (w**0, w)]
    given = {"treatment": "a", "propensity": "x2", "estimand": estimand, "method": "ipw"}
    fit = bd.effect(table, FORMULA, **given)
    expected = [gap.diff().iloc[1] / sd for gap in gaps]
    assert first_arm(fit).loc["x1", SMD].tolist() == pytest.approx(expected)
    assert f"'x1', by a standardised mean difference of {expected[1]:.2f}" in " ".join(fit.warnings)


@pytest.mark.parametrize("method", ["ipw-pop", "ipw-nr"])
@pytest.mark.parametrize("estimand", ["population", "nonrespondents"])
def test_respondents_weighted_by_the_odds_are_set_against_nonrespondents(method, estimand):
    table = nonresponse().astype({"t": int})
    p, seen = smf.logit("t ~ x1 + x2", table).fit(disp=0).predict(table), table.t == 1
    x, others = table.x1[seen], table.x1[~seen]
    sd = others.std() if estimand == "nonrespondents" else np.sqrt((x.var() + others.var()) / 2)
    means = np.array([x.mean(), np.average(x, weights=(1 / p - 1)[seen])])
    row = first_arm(bd.mean(table, FORMULA, method=method, estimand=estimand)).loc["x1"]
    assert row[SMD].tolist() == pytest.approx((means - others.mean()) / sd)
    assert row["between_ks_before"] == pytest.approx(stats.ks_2samp(x, others).statistic)


def test_several_arms_show_their_widest_gap():
    table = trial(arms=3).assign(x2=lambda t: t.x2 + t.a.map({0: 0, 1: 0.5, 2: -1}))
    found = bd.effect(table, FORMULA, treatment="a", method="ols").diagnostics().balance
    m, sd = table.groupby("a").x2.mean(), np.sqrt(table.groupby("a").x2.var().mean())
    expected = np.array([m[2] - m[0], m[2] - m[1], m[2] - m[1]]) / sd
    assert found.query("covariate == 'x2'")[SMD[0]].tolist() == pytest.approx(expected)


@pytest.mark.parametrize("method", ["naive", "ipw"])
@pytest.mark.parametrize("question", ["mean", "effect"])
def test_groups_too_far_apart_fail_though_each_is_near_the_population(question, method):
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    t = rng.random(20_000) < expit(0.15 * x)
    table = pd.DataFrame({"x": x, "t": t, "y": x + rng.normal(size=20_000)})
    given = {"method": method, "propensity": "1"}
    if question == "mean":
        fit = bd.mean(table.assign(y=table.y.where(t)), "y ~ x", **given)
    else:
        fit = bd.effect(table, "y ~ x", treatment="t", **given)
    found = fit.diagnostics()
    assert found.balance["smd_after"].abs().max() < 0.1
    assert found.verdicts.set_index("topic")["status"]["balance"] == "warning"
    drawn = np.ravel(fit.plot("balance"))[0].lines[1].get_xdata()
    assert drawn == pytest.approx([(x[t].mean() - x[~t].mean()) / x.std()], rel=0.01)


def test_arms_that_are_alike_must_still_resemble_the_population():
    table = trial(3000).assign(a=lambda t: t.index % 2, y=lambda t: t.y.where(t.x2 < 1))
    fit = bd.effect(table, FORMULA, treatment="a", method="naive")
    assert "differ from the population" in " ".join(fit.warnings)

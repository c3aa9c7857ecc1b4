"""`Result.diagnostics`, against the same numbers worked out another way."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import bayes_dr as bd
from bayes_dr.models.bayes.inference_data import import_arviz
from tests.diagnostics.cases import CASES, QUICK, case, costs
from tests.populations import FORMULA, nonresponse, trial, with_family

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def statuses(fit):
    return fit.diagnostics().verdicts.set_index("topic")["status"].to_dict()


@pytest.mark.parametrize("name", CASES)
def test_every_fit_has_verdicts_that_agree_with_its_warnings(name):
    fit = case(name)
    found = fit.diagnostics()
    assert (found.verdicts["status"] == "warning").any() == bool(fit.warnings)
    assert ("caution" in found.verdict) == bool(fit.warnings)
    assert "nan" not in found.summary().split()
    assert found.convergence.empty == ("bayes" not in fit.method)
    assert np.isfinite(found.influential["change"].to_numpy(float)).all()
    assert "<script>" not in found._repr_html_()


def test_an_unstable_ratio_has_its_verdict():
    table = trial(200)
    table["y"] -= bd.effect(table, FORMULA, treatment="a", method="ols").tidy().estimate[1] - 0.1
    fit = bd.effect(table, FORMULA, treatment="a", method="bayes-linear", scale="ratio", **QUICK)
    findings = fit.diagnostics().verdicts.set_index("topic")["finding"]
    assert "ratio is unstable" in findings["data and fitting"]
    assert "effective draws" not in findings["data and fitting"]


def test_tables_of_a_mean_match_statsmodels():
    table = nonresponse().astype({"t": int})
    found, seen = bd.mean(table, FORMULA, method="ols").diagnostics(), table["t"] == 1
    chance = smf.logit("t ~ x1 + x2", table).fit(disp=0).predict(table)
    w, x = 1 / chance[seen], table["x1"]

    assert found.propensity["median"].tolist() == pytest.approx(
        chance.groupby(seen).median().tolist()
    )
    assert (
        found.overlap["outside"].item()
        == (~chance.between(*chance[seen].agg(["min", "max"]))).sum()
    )
    assert found.weights["effective_rows"].item() == pytest.approx(w.sum() ** 2 / (w**2).sum())
    assert found.weights["largest_share"].item() == pytest.approx(w.max() / w.sum())
    row = found.balance.set_index("covariate").loc["x1"]
    assert row["smd_after"] == pytest.approx(
        (np.average(x[seen], weights=w) - x.mean()) / x.std(ddof=0)
    )
    assert row["ks_before"] == pytest.approx(stats.ks_2samp(x[seen], x).statistic)
    assert found.outcome_fit["r_squared"].item() == pytest.approx(
        smf.ols(FORMULA, table).fit().rsquared
    )
    assert found.calibration["rows"] @ found.calibration["actual"] == pytest.approx(seen.sum())


@pytest.mark.parametrize("estimand", ["ate", "att", "atc", "ato"])
@pytest.mark.parametrize("method", ["ipw", "ipw-nr", "ipw(shrink=0.3)", "ipw(clip=(0.3, 0.7))"])
def test_the_weights_examined_are_those_that_the_method_used(method, estimand):
    table = trial().assign(w=np.arange(600) % 3 + 1)
    table["y"] = table["x2"].where(np.arange(600) % 7 > 0)
    fit = bd.effect(table, FORMULA, treatment="a", method=method, estimand=estimand, weights="w")
    arms = fit.diagnostics()._models.arms
    means = [np.average(table["x2"], weights=arm.weights) for arm in arms]
    assert means == pytest.approx(fit.tidy()["estimate"][1:].tolist())


def test_overlap_weights_balance_the_arms_exactly():
    found = bd.effect(trial(), FORMULA, treatment="a", estimand="ato", method="ipw").diagnostics()
    gaps = found.balance.pivot(index="covariate", columns="arm", values="smd_after")
    assert gaps["0"].tolist() == pytest.approx(gaps["1"].tolist(), abs=1e-8)


@pytest.mark.parametrize(
    ("method", "scale"), [("bc-ols", "difference"), ("ols(se=none)", "ratio"), ("wls", "ratio")]
)
def test_the_most_influential_row_moves_the_estimate_as_stated(method, scale):
    table = trial()
    table.loc[:9, "x2"] = np.nan  # so that positions in the table and in the sample differ
    given = {"treatment": "a", "scale": scale, "method": method, "missing_covariates": "drop"}
    fit = bd.effect(table, FORMULA, **given)
    top = fit.diagnostics().influential.iloc[0]
    without = bd.effect(table.drop(index=top["row"]), FORMULA, **given)
    assert top["y"] == table["y"][top["row"]]
    assert without.estimate - fit.estimate == pytest.approx(top["change"], rel=1e-5)


@pytest.mark.parametrize("method", ["ipw", "wls", "bayes-dr"])
def test_a_row_with_nearly_all_the_weight_heads_the_list(method):
    table = nonresponse(1000)
    table.loc[5, ["x1", "y"]] = -14, 30
    fit, without = (
        bd.mean(rows, FORMULA, method=method, random_seed=1)
        for rows in (table, table.drop(index=5))
    )
    top = fit.diagnostics().influential.iloc[0]
    assert top["row"] == 5
    error = 0.5 if method == "bayes-dr" else 1e-5  # a posterior is not sampled again
    assert top["change"] == pytest.approx(without.estimate - fit.estimate, rel=error)


def test_a_posterior_has_the_influence_of_its_frequentist_twin():
    table = nonresponse(1000)
    table.loc[table["x1"][table["t"]].idxmin(), "y"] += 15
    bayes, ols = (
        bd.mean(table, FORMULA, method=method, random_seed=1).diagnostics().influential.iloc[0]
        for method in ("bayes-linear", "ols")
    )
    assert bayes["row"] == ols["row"]
    assert bayes["change"] == pytest.approx(ols["change"], rel=0.2)


def test_a_failed_check_is_a_note_where_the_method_does_not_rest_on_it():
    table = nonresponse(2000, bend=1.0)
    assert statuses(bd.mean(table, FORMULA, method="ols"))["y-model"] == "warning"
    assert statuses(bd.mean(table, FORMULA, method="pi-cov"))["y-model"] == "note"
    assert set(statuses(bd.mean(nonresponse(), FORMULA, method="wls")).values()) == {"ok"}


def test_convergence_and_loo_are_those_of_arviz():
    fit, az = case("spline"), import_arviz()
    found = fit.diagnostics()
    sigma = found.convergence.set_index("parameter").loc["sigma"]
    assert sigma["r_hat"] == pytest.approx(float(az.rhat(fit.idata)["sigma"]))
    assert sigma["ess_bulk"] == pytest.approx(float(az.ess(fit.idata)["sigma"]))
    assert sigma["mcse_mean"] == pytest.approx(float(az.mcse(fit.idata)["sigma"]))
    theirs, ours = az.loo(fit.idata, reff=1.0), found.loo.iloc[0]
    elpd = theirs.elpd if hasattr(theirs, "elpd") else theirs.elpd_loo
    assert ours["elpd"] == pytest.approx(elpd)
    assert ours["se"] == pytest.approx(theirs.se, rel=1 / ours["rows"])  # ArviZ 1 divides by n - 1


def test_divergences_and_bfmi_are_read_from_the_sampler():
    analysis = case("spline")._analysis
    posterior, energy = analysis.fit.posterior, np.arange(200.0)
    stage = replace(posterior.stages["outcome"], stats={"diverging": energy < 3, "energy": energy})
    estimate = replace(analysis.fit, posterior=replace(posterior, stages={"outcome": stage}))
    found = bd.Result(replace(analysis, fit=estimate)).diagnostics()
    assert found.samplers["divergences"].item() == 3
    assert found.samplers["bfmi"].item() == pytest.approx(1 / energy[:100].var(), rel=0.02)


def test_missing_information_of_a_plain_mean_is_the_missing_share():
    table = nonresponse(1000)
    found = bd.mean(table, "y ~ 1", method="bayes-linear", random_seed=1).diagnostics()
    share = found.missing_information["share_of_variance"].item()
    assert share == pytest.approx(table["y"].isna().mean(), abs=3 * 0.5 / np.sqrt(1000))


def test_predictive_checks_tell_a_wrong_family():
    table = with_family(nonresponse(1200), "negativebinomial")
    wrong = bd.mean(
        table, FORMULA, method="bayes-linear", family="poisson", draws=250, random_seed=1
    )
    assert statuses(wrong)["predictive check"] == "note"
    right = bd.mean(nonresponse(), FORMULA, method="bayes-linear", random_seed=1)
    assert statuses(right)["predictive check"] == "ok"


def test_skewed_amounts_are_pointed_to_the_gamma_family():
    fit = bd.mean(costs(400, 0), FORMULA, method="bayes-linear", draws=250, random_seed=1)
    assert "family='gamma'" in fit.diagnostics().verdicts["finding"].iloc[-1]


def test_a_gamma_model_reproduces_its_zeros_and_its_skew():
    found, y = case("costs").diagnostics(), costs(200, 0.3)["y"].dropna()
    table = found.posterior_predictive.set_index("statistic")
    assert table["observed"]["share of zeros"] == pytest.approx((y == 0).mean())
    assert table["observed"]["skewness"] == pytest.approx(stats.skew(y))
    assert table["p"].min() > 0.01
    with pytest.raises(bd.InputError, match="density"):
        found.compare_outcome_models(["bayes-flex", "bayes-linear(family=gaussian)"])


def test_the_chains_of_an_effect_are_judged_by_the_effect():
    options = {"method": "bayes-dr", "draws": 100, "chains": 2, "random_seed": 1}
    analysis = bd.effect(trial(100), FORMULA, treatment="a", **options)._analysis
    draws = np.random.default_rng(0).standard_normal((200, 2))
    draws[100:, 1] += 5  # the control arm's mean mixes, and the effect does not
    estimates = replace(analysis.fit.estimates, draws=draws)
    moved = replace(analysis, fit=replace(analysis.fit, estimates=estimates))
    assert bd.Result(moved).diagnostics().convergence.set_index("parameter")["r_hat"]["ate"] > 1.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["costs", "spline", "counts", "odds", "flex"])
def test_the_prior_is_wider_than_the_posterior(name):
    found = case(name).diagnostics()
    prior, posterior = found.prior_predictive().iloc[0], found.posterior_predictive.iloc[0]
    assert prior["observed"] == posterior["observed"]
    assert prior["low"] < posterior["low"] < posterior["high"] < prior["high"]


def test_loo_prefers_the_models_that_made_the_data():
    rng = np.random.default_rng(0)
    x = 2 * rng.standard_normal(1500)
    shown = rng.random(1500) < stats.t.cdf(3 * x, 1)
    table = pd.DataFrame({"x": x, "y": np.where(shown, x**2 + rng.standard_normal(1500), np.nan)})
    found = bd.mean(table, "y ~ x", method="bayes-linear", **QUICK).diagnostics()
    links = found.compare_links(["probit", "robit(nu=2)"])
    models = found.compare_outcome_models(["bayes-linear", "bayes-spline"])
    assert [links["link"][0], models["method"][0]] == ["robit(nu=2)", "bayes-spline"]
    for ranked in (links, models):
        assert ranked["elpd_diff"][1] == pytest.approx(ranked["elpd"][1] - ranked["elpd"][0])
        assert ranked["elpd_diff"][1] < -2 * ranked["se_diff"][1]


@pytest.mark.parametrize(
    ("name", "ask", "message"),
    [
        ("ols", lambda d: d.prior_predictive(), "needs a posterior"),
        ("ols", lambda d: d.compare_outcome_models(["wls"]), "needs a posterior"),
        ("ols", lambda d: d.compare_links(["cloglog"]), "link"),
        ("ols", lambda d: d.compare_links([]), "nothing to compare"),
        ("known", lambda d: d.compare_links(), "no propensity model"),
        (
            "counts",
            lambda d: d.compare_outcome_models(["bayes-linear", "bayes-dr(family=t)"]),
            "density",
        ),
    ],
)
def test_what_cannot_be_checked_is_refused(name, ask, message):
    with pytest.raises(bd.InputError, match=message):
        ask(case(name).diagnostics())


def test_a_loaded_fit_has_the_same_diagnostics(tmp_path):
    fit = case("awkward names")
    fit.save(tmp_path / "fit.nc")
    assert bd.load(tmp_path / "fit.nc").diagnostics().summary() == fit.diagnostics().summary()

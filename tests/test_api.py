import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import bayes_dr as bd
from bayes_dr.cli import main
from bayes_dr.models.bayes import propensity as selection
from bayes_dr.options.methods import METHODS
from tests.populations import FORMULA, nonresponse, trial


def quick(method):
    return {"method": method, "random_seed": 1, "progressbar": False} | (
        {"draws": 100} if METHODS[method].bayesian else {}
    )


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_the_same_kind_of_mean(method):
    table = nonresponse()
    before = table.copy()
    fit = bd.mean(table, FORMULA, **quick(method))
    tidy = fit.tidy()
    assert list(tidy.columns) == ["quantity", "estimate", "se", "low", "high", "method"]
    assert list(tidy.quantity) == ["population", "nonrespondents", "respondents"]
    assert fit.interval[0] < fit.estimate < fit.interval[1]
    truth = table.y.mean() if method == "naive" else table.full.mean()
    assert fit.estimate == pytest.approx(truth, abs=3 * fit.se)
    assert (fit.n, fit.n_observed) == (400, table.t.sum())
    assert method in fit.summary()
    assert (fit.idata is not None) == METHODS[method].bayesian
    pd.testing.assert_frame_equal(table, before)
    pd.testing.assert_frame_equal(bd.mean(table, FORMULA, **quick(method)).tidy(), tidy)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).tidy(), tidy)


@pytest.mark.parametrize("method", [name for name in METHODS if name != "naive"])
@pytest.mark.parametrize("estimand", ["ate", "att", "atc", "ato"])
def test_every_method_gives_every_effect(method, estimand):
    fit = bd.effect(trial(400), FORMULA, treatment="a", estimand=estimand, **quick(method))
    contrast, control, treated = fit.tidy().estimate
    assert contrast == pytest.approx(treated - control)
    assert contrast == pytest.approx(3, abs=3.5 * fit.se)


def test_the_estimand_leads():
    fit = bd.mean(nonresponse(), FORMULA, estimand="nonrespondents", level=0.5, **quick("bayes-dr"))
    mu = np.asarray(fit.idata.posterior["mu"])
    assert fit.tidy().quantity[0] == "nonrespondents"
    assert fit.interval == pytest.approx(np.quantile(mu, [0.25, 0.75]))
    assert mu.mean() < float(fit.idata.posterior["mu_population"].mean())


def test_a_ratio_has_its_interval_on_the_log_scale():
    table = trial()
    fit = bd.effect(table, "y ~ 1", treatment="a", method="naive", scale="ratio")
    arms = table.groupby("a").y
    log_se = np.sqrt((arms.var(ddof=0) / arms.size() / arms.mean() ** 2).sum())
    expected = arms.mean()[1] / arms.mean()[0] * np.exp(np.array([-1, 1]) * 1.959964 * log_se)
    assert fit.interval == pytest.approx(expected)
    with pytest.raises(bd.InputError, match="above 0"):
        bd.effect(
            table.assign(y=table.y - 11), "y ~ 1", treatment="a", method="naive", scale="ratio"
        )


def risks(control, treated):
    """Two arms of 100 rows, with so many events in each."""
    table = trial(200).assign(a=np.repeat(["old", "new"], 100), row=np.arange(200) % 100)
    return table.assign(y=(table.row < np.repeat([control, treated], 100)) * 1)


ARMS = {"treatment": "a", "treated": "new"}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("events", "scale", "message"),
    [
        ((0, 10), "ratio", "a = old has no events"),
        ((10, 0), "ratio", "a = new has no events"),
        ((0, 10), "odds-ratio", "a = old has no events"),
        ((10, 100), "odds-ratio", "a = new has only events"),
    ],
)
def test_a_ratio_without_events_is_refused_unfitted(method, events, scale, message, monkeypatch):
    monkeypatch.delattr("bayes_dr.inference.evaluation.estimate")
    with pytest.raises(bd.InputError, match=message):
        bd.effect(risks(*events), FORMULA, **ARMS, scale=scale, method=method)


def test_a_risk_ratio_may_have_only_events_in_an_arm():
    fit = bd.effect(risks(10, 100), "y ~ 1", **ARMS, scale="ratio", method="naive")
    assert fit.estimate == pytest.approx(10)


def test_a_denominator_that_is_or_may_be_zero():
    def ratio(table):
        return bd.effect(table, "y ~ 1", treatment="a", scale="ratio", method="ols")

    table = trial()
    centred = table.y - table.y[table.a == 0].mean()
    with pytest.raises(bd.InputError, match="0 but for rounding"):
        ratio(table.assign(y=centred + 1e-13))
    assert "'0' cannot be told from 0" in ratio(table.assign(y=centred + 0.1)).warnings[0]
    assert ratio(table.assign(y=centred + 2)).warnings == []
    tiny = table.assign(y=np.where(table.a, 1, 1e-12) * table.y)
    means = tiny.groupby("a").y.mean()
    assert ratio(tiny).estimate == pytest.approx(means[1] / means[0])


@pytest.mark.parametrize(
    ("scale", "value"),
    [("risk-ratio", 3), ("relative-risk", 3), ("risk-difference", 0.4), ("odds-ratio", 6)],
)
def test_a_scale_goes_by_its_usual_names(scale, value, tmp_path):
    table = risks(20, 60)
    for word in (scale, scale.replace("-", "_"), scale.replace("-", " ").title()):
        fit = bd.effect(table, "y ~ 1", **ARMS, scale=word, method="naive")
        assert fit.estimate == pytest.approx(value)
    table.to_csv(path := tmp_path / "risks.csv")
    flags = f"--outcome y~1 --treatment a --treated new --method naive --scale {scale} --json"
    printed = CliRunner().invoke(main, ["effect", str(path), *flags.split()]).stdout
    assert json.loads(printed)["estimate"] == pytest.approx(value)


@pytest.mark.parametrize(
    "given", [{"scale": "hazard-ratio"}, {"scale": "log-odds-ratio"}, {"estimand": "atu"}]
)
def test_no_other_quantity_is_suggested(given):
    with pytest.raises(bd.InputError, match=r"here\. Choose from"):
        bd.effect(risks(20, 60), "y ~ 1", **ARMS, **given)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "bayes-splin"}, "Did you mean 'bayes-spline'"),
        ({"method": "ols(classes=3)"}, "no option 'classes'"),
        ({"method": "wls(classes=3)"}, "form='coarsened'"),
        ({"method": "wls(form"}, "Cannot read"),
        ({"method": "ols", "draws": 100}, "no effect"),
        ({"method": "ols", "clip": (0.1, 0.9)}, "no effect"),
        ({"method": "bayes-dr", "se": "bootstrap"}, "no effect"),
        ({"method": "ipw", "nu": 7}, "link='robit'"),
        ({"method": "ipw", "resamples": 50}, "se='bootstrap'"),
        ({"method": "ipw", "link": "robit", "nu": bd.Prior("HalfFlat")}, "a number"),
        ({"method": "ols", "family": "t"}, "Bayesian"),
        ({"method": "ipw", "variance": "full"}, "variance"),
        ({"clip": (0.9, 0.1)}, "bounds"),
        ({"level": 95}, "between 0 and 1"),
        ({"draws": 10.5}, "whole number"),
        ({"random_seed": -1}, "random_seed"),
        ({"seed": 1}, "mean 'random_seed'"),
        ({"weight": "full"}, "mean 'weights'"),
        ({"methods": ["ols"]}, "mean 'method'"),
        ({"method": ["ols", "wls"]}, "use `compare`"),
        ({"family": "binomial"}, "mean 'bernoulli'"),
        ({"sheet": "one"}, "bayes_dr.read"),
        ({"clip": "01"}, "bounds"),
        ({"basis": "linear"}, "with its method"),
        ({"estimand": "att"}, "population"),
        ({"treatment": "t"}, "effect"),
        ({"scale": "ratio"}, "effect"),
        ({"known_propensity": "p", "link": "probit"}, "Leave out `link`"),
        ({"finite_sample": True, "weights": "full"}, "finite_sample"),
    ],
)
def test_an_argument_is_refused_rather_than_ignored(options, message):
    with pytest.raises(bd.InputError, match=message):
        bd.mean(nonresponse().assign(p=0.6), FORMULA, **options)


@pytest.mark.parametrize("method", ["ols", "wls", "bayes-linear", "bayes-flex"])
def test_three_arms_refuse_a_link_for_two(method):
    with pytest.raises(bd.InputError, match="3 arms, and a probit"):
        bd.effect(trial(arms=3), FORMULA, treatment="a", method=method, link="probit")


def test_three_arms_have_no_links_to_compare():
    fit = bd.effect(trial(arms=3), FORMULA, treatment="a", method="wls")
    with pytest.raises(bd.InputError, match="3 arms, and a probit"):
        fit.diagnostics().compare_links()


def test_a_propensity_of_three_arms_refuses_a_link_for_two():
    with pytest.raises(bd.InputError, match="3 arms, and a robit"):
        bd.propensity(trial(arms=3), "a ~ x1", link="robit")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"finite_sample": True}, "every method"),
        ({"nu": 3}, "link='robit'"),
        ({"method": "ols"}, "mean 'methods'"),
        ({"methods": 3}, "Give a list"),
        ({"methods": "ols, wls"}, "several methods"),
    ],
)
def test_compare_refuses_what_its_methods_cannot_share(options, message):
    with pytest.raises(bd.InputError, match=message):
        bd.compare(nonresponse(), FORMULA, **{"methods": ["ols", "bayes-linear"], **options})


@pytest.mark.parametrize("function", [bd.mean, bd.compare, bd.propensity, bd.coefficients])
def test_the_formula_first_as_in_statsmodels_is_explained(function):
    with pytest.raises(bd.InputError, match="table comes first"):
        function(FORMULA, nonresponse())


def test_of_several_arms_the_treated_one_leads_and_is_named():
    table = trial(arms=3)
    fit = bd.effect(table, FORMULA, treatment="a", treated=2, estimand="att", method="ols")
    tidy = fit.tidy().set_index("quantity")
    assert tidy.index[0] == "att[2 vs 0]" and "among those in arm 2" in fit.summary()
    assert tidy.estimate["mean[2]"] == pytest.approx(table.y[table.a == 2].mean())


def test_compare_gives_what_each_method_gives_and_fits_a_shared_model_once(monkeypatch):
    calls, sample = [], selection._sample
    monkeypatch.setattr(selection, "_sample", lambda *args: calls.append(1) or sample(*args))
    methods = ["ols", bd.Method("wls", form="nr", label="mine"), "bayes-spline", "bayes-dr"]
    table = bd.compare(nonresponse(), FORMULA, methods=methods, draws=100, random_seed=1)
    assert len(calls) == 1
    assert isinstance(table, pd.DataFrame)
    assert list(table.method) == ["ols", "mine", "bayes-spline", "bayes-dr"]
    assert table.estimate[3] == bd.mean(nonresponse(), FORMULA, **quick("bayes-dr")).estimate
    assert table.disagreements == []
    assert type(table[table.se > 0]) is type(table.tidy()) is pd.DataFrame


def test_compare_keeps_going_past_a_failure_and_reports_disagreement():
    methods = ["strat-pi(classes=3000)", "ols", "bc-ols"]
    table = bd.compare(nonresponse(4000, bend=2), FORMULA, methods=methods)
    assert table.error[0] and np.isnan(table.estimate[0])
    assert table.estimate[1:].notna().all() and not any(table.error[1:])
    assert "ols gives" in table.disagreements[0]
    assert "disagree" in table.summary() and "disagree" in table.warnings[1]
    assert table._repr_html_() is None and "Warnings:" in repr(table)


def test_differing_from_the_naive_mean_marks_no_method():
    table = nonresponse(1000)
    found = bd.compare(table, FORMULA, methods=["ols", bd.Method("naive", label="raw"), "wls"])
    assert found.low[1] > found.high[0]
    assert found.disagreements == [] and found.warnings[0] == found.warnings[2] == ""
    assert "Adjusting matters" in found.summary()


def loaded_by(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return set(done.stdout.split())


def test_light_work_loads_nothing_heavy():
    heavy = {"pymc", "pytensor", "arviz", "matplotlib", "statsmodels"}
    helped = loaded_by("from bayes_dr.cli import main; main(['--help'], standalone_mode=False)")
    assert not helped & (heavy | {"pandas", "scipy"})
    fit = (
        "import bayes_dr as bd; bd.mean(bd.kang_schafer(200, 1), 'y ~ x1', method='aipw').summary()"
    )
    assert not loaded_by(fit) & heavy

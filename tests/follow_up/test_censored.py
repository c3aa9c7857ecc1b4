"""Censored times: against statsmodels, closed forms, numerical derivatives and known truths."""

import re

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

import bayes_dr as bd
from bayes_dr.models.follow_up import expected_loss
from tests.follow_up import populations
from tests.follow_up.populations import RIGHT, cohort

QUICK = {"draws": 150, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
BAYESIAN = ["bayes-linear", "bayes-dr", "bayes-spline", "bayes-flex"]


def effect(table, terms=f"t + {RIGHT}", method="aipw", horizon=5, **options):
    options = QUICK | options if method.startswith("bayes") else options
    formula = f"Surv(time, status) ~ {terms}"
    return bd.effect(table, formula, treatment="t", horizon=horizon, method=method, **options)


def codes(fit, severity="warning"):
    return {finding.code for finding in fit.findings if finding.severity == severity}


@pytest.fixture(scope="module")
def small():
    table = cohort(300, np.random.default_rng(1), competing=0.05)
    return table.assign(time=table["time"].round(1), g=1 * (table["z4"] > 0))


@pytest.fixture(scope="module")
def single(small):
    return small.assign(status=1 * (small["status"] == 1))


@pytest.fixture(scope="module")
def large():
    return cohort(6000, np.random.default_rng(2))


def test_each_subgroup_has_its_own_kaplan_meier_curve_and_greenwood_error(single):
    fit = bd.mean(
        single, "Surv(time, status) ~ 1", horizon=4, measure="survival", by="g", method="naive"
    )
    for level, rows in single.groupby("g"):
        curve = SurvfuncRight(rows["time"], rows["status"])
        last = np.searchsorted(curve.surv_times, 4, "right") - 1
        wanted = curve.surv_prob[last], curve.surv_prob_se[last]
        assert np.allclose(fit.groups().loc[level, ["estimate", "se"]], wanted)
    subset = bd.mean(
        single,
        "Surv(time, status) ~ 1",
        horizon=4,
        measure="survival",
        subset="g == 1",
        method="naive",
    )
    assert subset.estimate == pytest.approx(wanted[0])


def test_a_competing_cause_gives_the_cumulative_incidence(small):
    curve = CumIncidenceRight(small["time"], small["status"])
    last = np.searchsorted(curve.times, 4, "right") - 1
    for cause in (1, 2):
        fit = bd.mean(small, "Surv(time, status) ~ 1", horizon=4, cause=cause, method="naive")
        assert fit.estimate == pytest.approx(curve.cinc[cause - 1][last])


def test_the_g_formula_in_each_arm_is_that_of_statsmodels(single):
    fit, x = effect(single, RIGHT, "ols"), single[RIGHT.split(" + ")].to_numpy()
    for arm, rows in single.groupby("t"):
        beta = PHReg(rows["time"], x[rows.index], rows["status"]).fit().params
        risk, time = np.exp(x[rows.index] @ beta), rows["time"].to_numpy()
        events = time[(rows["status"] == 1) & (time <= 5)]
        baseline = sum(1 / risk[time >= at].sum() for at in events)
        wanted = np.mean(-np.expm1(-baseline * np.exp(x @ beta)))
        assert fit.tidy()["estimate"][1 + arm] == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "aipw", "measure": "rmst"},
        {"method": "aipw", "terms": RIGHT, "censoring": "t * g", "estimand": "att"},
        {"method": "aipw", "subset": "g == 1", "weighting": "tilting"},
        {"method": "ht", "measure": "survival", "scale": "ratio"},
        {"method": "ipw", "subset": "g == 1", "estimand": "ato"},
    ],
    ids=str,
)
def test_a_rows_influence_is_the_derivative_in_its_weight(small, options):
    influence = effect(small, cause=1, **options).rows()["influence"]
    direction = np.random.default_rng(0).standard_normal(len(small))
    up, down = (
        effect(small.assign(w=1 + step * direction), cause=1, weights="w", se="none", **options)
        for step in (1e-4, -1e-4)
    )
    assert (up.estimate - down.estimate) / 2e-4 == pytest.approx(influence @ direction, rel=1e-3)


def test_several_horizons_are_each_the_fit_alone_and_have_their_covariance(single):
    both = bd.mean(single, "Surv(time, status) ~ z1", horizon=[4, 2], method="aipw")
    alone = [bd.mean(single, "Surv(time, status) ~ z1", horizon=x, method="aipw") for x in (4, 2)]
    assert list(both.tidy()["quantity"]) == ["population[horizon=4]", "population[horizon=2]"]
    assert np.allclose(both.tidy()["estimate"], [fit.estimate for fit in alone])
    between = both.hypothesis(lambda q: q["population[horizon=4]"] - q["population[horizon=2]"])
    apart = alone[0].rows()["influence"] - alone[1].rows()["influence"]
    assert between["se"][0] == pytest.approx(np.linalg.norm(apart), rel=1e-4)


@pytest.mark.parametrize("measure", ["risk", "rmst"])
def test_a_grid_of_times_is_announced_and_moves_the_answer_by_under_a_fiftieth_of_its_error(
    measure, monkeypatch
):
    table = cohort(2500, np.random.default_rng(3))
    exact = effect(table, measure=measure)
    monkeypatch.setattr(expected_loss, "_MOST_CELLS", 0)
    binned = effect(table, measure=measure)
    assert "time-grid" in codes(binned, "note") - codes(exact, "note")
    gaps = (binned.tidy()["estimate"] - exact.tidy()["estimate"]) / exact.tidy()["se"]
    assert 0 < gaps.abs().max() < 0.02


def assert_near(fit, control, treated):
    tidy = fit.tidy()
    errors = (tidy["estimate"] - [treated - control, control, treated]) / tidy["se"]
    assert errors.abs().max() < 3.3, tidy


@pytest.mark.parametrize("method", ["ht", "ols", "aipw", *BAYESIAN])
@pytest.mark.study
def test_right_models_find_the_truth(large, method):
    assert_near(effect(large, method=method), *populations.RISKS)


@pytest.mark.parametrize("method", ["aipw", "bayes-dr"])
@pytest.mark.parametrize(
    "wrong", [{"terms": "t", "propensity": RIGHT}, {"propensity": "1", "censoring": "1"}], ids=str
)
def test_either_the_hazard_or_the_weights_may_be_wrong(large, method, wrong):
    assert_near(effect(large, method=method, measure="rmst", **wrong), *populations.RMSTS)


def test_the_same_wrong_hazard_alone_is_far_off_and_says_so(large):
    fit = effect(large, "t", "ols", propensity=RIGHT)
    assert abs(fit.estimate - np.diff(populations.RISKS)[0]) > 5 * fit.se
    assert "differs-from-aipw" in codes(fit)
    assert not codes(effect(large, method="ols"))


@pytest.mark.parametrize("method", ["aipw", "bayes-linear", "bayes-flex"])
@pytest.mark.study
def test_competing_causes_find_the_truth(method):
    table = cohort(3000, np.random.default_rng(4), competing=0.05)
    assert_near(effect(table, method=method, cause=1), *populations.COMPETING_RISKS)


def test_the_default_learns_a_curve_and_an_effect_that_changes_with_time():
    """The hazard is U-shaped in x, which confounds. The arm trebles it until 1, then thirds it."""
    rng, n = np.random.default_rng(5), 3000
    x = rng.standard_normal(n)
    t = 1 * (rng.random(n) < 0.25 + 0.5 * (np.abs(x) > 0.8))

    def time(t, x, size):
        rate, early, late = 0.1 * np.exp(np.minimum(x**2, 3) / 1.5), 3.0**t, 3.0**-t
        total = rng.exponential(size=size) / rate
        return np.where(total < early, total / early, 1 + (total - early) / late)

    own, lost = time(t, x, n), rng.uniform(0, 8, n)
    table = pd.DataFrame({"x": x, "t": t, "time": np.minimum(own, lost), "status": own < lost})
    many = rng.standard_normal(400_000)
    truths = [
        (time(1, many, len(many)) < h).mean() - (time(0, many, len(many)) < h).mean()
        for h in (1, 5)
    ]
    flexible, linear = (
        effect(table, "t + x", m, [1, 5]).tidy()[:2] for m in ("bayes-flex", "bayes-linear")
    )
    assert ((flexible["estimate"] - truths).abs() < 3.3 * flexible["se"]).all()
    assert ((linear["estimate"] - truths).abs() > 4 * linear["se"]).any()


@pytest.mark.parametrize("method", BAYESIAN)
@pytest.mark.parametrize("measure", ["risk", "survival"])
def test_every_drawn_curve_is_monotone_and_in_range(single, method, measure):
    horizons = [3, 0.1, 0.2, 5.9, 5.8]
    fit = effect(single[:120], "t + z1", method, horizons, measure=measure)
    draws = fit.idata.posterior["mu"].sel(horizon=[f"{x:g}" for x in sorted(horizons)])
    steps = draws.diff("horizon") * (1 if measure == "risk" else -1)
    assert steps.min() >= 0
    assert 0 <= draws.min() < draws.max() <= 1


def test_heavily_tied_times_do_not_bias_the_posterior(large):
    """Without covariates, the posterior of the risk is that of Kaplan and Meier."""
    yearly = large.assign(time=np.ceil(large["time"]))
    given = {"outcome": "Surv(time, status) ~ 1", "horizon": [1, 3.5]}
    plain = bd.mean(yearly, method="naive", **given).tidy()
    for method in ("bayes-linear", "bayes-flex"):
        drawn = bd.mean(yearly, method=method, **given, **QUICK).tidy()
        assert np.allclose(drawn["estimate"], plain["estimate"], atol=0.25 * plain["se"].min())
        assert np.allclose(drawn["se"], plain["se"], rtol=0.15)  # 300 draws: 4% each


def test_a_prior_on_the_hazard_ratio_holds_it(single):
    prior = {"beta[t]": bd.Prior("Normal", mu=0.5, sigma=0.01)}
    beta = effect(single, method="bayes-linear", priors=prior).idata.posterior["beta"]
    assert float(beta.sel(term="t").mean()) == pytest.approx(0.5, abs=0.01)


def test_a_hazard_that_changes_at_censoring_runs_between_the_two_bounds(single):
    fit = bd.mean(single, "Surv(time, status) ~ 1", horizon=5, method="naive")
    low, same, high = fit.sensitivity([-20, 0, 20]).tidy()["estimate"]
    events, lost = (
        single.eval(x).mean() for x in ("status == 1 and time <= 5", "status == 0 and time < 5")
    )
    last = single.query("status == 1 and time <= 5")["time"].max()
    never = single.eval(f"status == 0 and {last} <= time < 5").mean()  # no hazard is left for them
    assert same == fit.estimate
    # The change is that of a Breslow curve, which lies within 0.002 of Kaplan and Meier's.
    assert [low, high] == pytest.approx([events, events + lost - never], abs=0.002)


def test_rows_that_could_not_have_been_followed_are_warned_of(single):
    late = single.assign(late=1 * (single["z2"] > 0.5))
    late["status"] *= (late["late"] == 0) | (late["time"] <= 2)
    late["time"] = late["time"].where(late["late"] == 0, late["time"].clip(upper=2))
    for method in ("naive", "aipw", "bayes-flex"):
        assert "poor-follow-up" in codes(effect(late, "t + late + z1", method))
    assert "poor-follow-up" not in codes(effect(late, "t + late + z1", horizon=1.5))
    assert "few-at-risk" in codes(effect(single[:50], "t"))


def test_the_table_of_follow_up_counts_every_row_once(small):
    table = effect(small, cause=2).diagnostics().follow_up.set_index("arm")
    by_five = small.query("time <= 5 and t == 1")
    assert table.loc["1", ["events", "competing"]].tolist() == [
        (by_five.status == x).sum() for x in (2, 1)
    ]
    assert (
        table[["events", "competing", "censored", "event_free"]].sum(axis=1) == table["rows"]
    ).all()


def test_the_plot_is_the_curve_with_the_numbers_at_risk(single):
    ax = effect(single, method="naive", measure="survival").plot("curves")
    rows = single.query("t == 1")
    curve, (x, y) = SurvfuncRight(rows["time"], rows["status"]), ax.lines[1].get_data()
    places = np.searchsorted(curve.surv_times, x[1:], "right")
    assert np.allclose(y[1:], np.append(1, curve.surv_prob)[places])
    counts = [label.get_text() for label in ax.child_axes[1].get_xticklabels()]
    assert counts == [str((rows["time"] >= at).sum()) for at in range(6)]


@pytest.mark.parametrize(
    "left",
    [
        "Surv(time, status == 1)",
        "Surv(`time`, event=died)",
        "Surv(2 * time / 2, yes)",
        "Surv(time, one - 1)",
    ],
)
def test_the_status_may_be_written_in_many_ways(small, single, left):
    died = small["status"] == 1
    table = small.assign(died=died, yes=np.where(died, "yes", "no"), one=died + 1)
    wanted = bd.mean(single, "Surv(time, status) ~ z1", horizon=3, method="aipw")
    assert bd.mean(table, f"{left} ~ z1", horizon=3, method="aipw").estimate == pytest.approx(
        wanted.estimate
    )


@pytest.mark.parametrize(
    ("left", "options", "cure"),
    [
        ("Surv(time, status)", {"horizon": 6.5}, "Choose a horizon up to 6"),
        ("Surv(time, status)", {"horizon": None}, "needs a `horizon`"),
        ("Surv(time, status)", {"horizon": [1, -1]}, "positive number"),
        ("Surv(time + 1, status)", {"horizon": 0.5}, "in the units of the times"),
        ("Surv(time - 1, status)", {}, "negative in .* from the start"),
        ("Surv(time, status + 1)", {}, "never 0.* If 1 means censored"),
        ("Surv(status, time)", {}, "a status of 0 for censored"),
        ("Surv(z1, time, status)", {}, "delayed entry.* Count the time from entry"),
        ("Surv(time)", {}, "Write Surv"),
        ("Surv(time, status * (1 + g))", {}, "Choose one with `cause`"),
        ("Surv(time, status)", {"cause": 2}, "Choose from 1"),
        ("Surv(time, word)", {}, "word == 'dead'"),
        ("Surv(gappy, status)", {}, "missing in 1 row"),
        ("Surv(time, status)", {"measure": "hazard"}, "`measure` cannot"),
        ("Surv(time, status)", {"method": "tmle"}, "no form for a censored time"),
        ("Surv(time, status)", {"family": "gamma"}, "Leave it out"),
        ("Surv(time, status)", {"auxiliary": "z2"}, "does not apply"),
        ("time", {}, "is for a censored time"),
    ],
)
def test_bad_input_names_its_cure(single, left, options, cure):
    table = single.assign(word=np.where(single["status"], "dead", "alive"))
    table["gappy"] = table["time"].mask(table.index == 3)
    with pytest.raises(bd.InputError, match=cure):
        bd.effect(
            table, f"{left} ~ z1", treatment="t", **{"horizon": 5, "method": "aipw"} | options
        )


@pytest.mark.parametrize("method", ["ipw", "ht"])
def test_the_rows_weights_give_the_estimate(single, method):
    fit = effect(single, method=method)
    weights, lost = fit.rows()["weight"] * single["t"], single.eval("status == 0 and time < 5")
    size = len(single) if method == "ht" else weights.sum()
    assert not weights[lost].any()
    assert weights @ single.eval("status == 1 and time <= 5") / size == pytest.approx(
        fit.tidy()["estimate"][2]
    )


def test_the_time_and_the_status_are_no_covariates(single):
    for terms in ("z1 + status", "log(time + 1)"):
        with pytest.raises(bd.InputError, match="is part of the outcome"):
            effect(single, terms)
    copied = single.assign(alive=1 - single["status"])
    assert "covariate-copies-outcome" in codes(effect(copied, "t + alive", "ols", censoring="1"))
    entered = single.assign(exit=single["time"] + single["z1"])
    fit = bd.effect(
        entered, "Surv(exit - z1, status) ~ t + z1", treatment="t", horizon=4.95, method="ols"
    )
    assert fit.estimate == pytest.approx(effect(single, "t + z1", "ols", 4.95).estimate, abs=0.005)


@pytest.mark.parametrize("method", ["ols", "ht"])
def test_times_too_coarse_for_a_cox_model_are_warned_of(method):
    rng, n = np.random.default_rng(6), 6000
    own, lost = np.ceil(rng.exponential(1 / 0.4, n)), np.ceil(rng.exponential(1 / 0.6, n))
    table = pd.DataFrame({"time": np.minimum(own, lost), "status": own <= lost})
    table = table.assign(t=np.arange(n) % 2, x=rng.standard_normal(n))
    assert "differs-from-aipw" in codes(effect(table, "t + x", method, 3))


def test_a_horizon_before_an_arms_first_event_is_warned_of(single):
    later = single.assign(time=single["time"] + 0.5 * single["t"])
    assert "constant-outcome" in codes(effect(later, horizon=[5, 0.4])) - codes(effect(later))


def test_the_cures_for_dates_and_for_a_labelled_status_work(single):
    start = pd.Timestamp("2020-01-01")
    table = single.assign(start=start, end=start + pd.to_timedelta(single["time"], "D"))
    table["state"] = pd.Categorical(single["status"] + 1)
    wanted = bd.mean(single, "Surv(time, status) ~ 1", horizon=4.95, method="naive").estimate
    for left, pattern in {
        "Surv(end - start, status)": r"days with (I\(.*86400\))",
        "Surv(time, state)": r'write "Surv\(time, (.*)\)"',
    }.items():
        with pytest.raises(bd.InputError, match=pattern) as refusal:
            bd.mean(table, f"{left} ~ 1", horizon=4.95, method="naive")
        cure = re.search(pattern, str(refusal.value))[1]
        cured = re.sub(r"end - start|state", lambda _, cure=cure: cure, left)
        assert bd.mean(
            table, f"{cured} ~ 1", horizon=4.95, method="naive"
        ).estimate == pytest.approx(wanted)

"""A censored time as the outcome, and an outcome that censoring left missing."""

import numpy as np
import pandas as pd
import pytest

import bayes_dr as bd
from bayes_dr.data.prepare import prepare


def cohort(n=1500, seed=0):
    """The treatment does nothing, and the treated are followed for less time."""
    rng = np.random.default_rng(seed)
    x, t = rng.normal(size=n), rng.integers(2, size=n)
    life = rng.exponential(8 * np.exp(0.3 * x))
    potential = rng.uniform(2, np.where(t, 8, 16))
    table = pd.DataFrame({"x": x, "t": t, "sex": rng.choice(["f", "m"], n)})
    return table.assign(time=np.minimum(life, potential), event=1 * (life <= potential)), potential


def named(table, formula, code="censored-outcome", **options):
    findings = prepare(table, formula, **options).findings
    return [each.values["column"] for each in findings if each.code == code]


def test_a_fit_warns_that_its_time_is_censored():
    fit = bd.effect(cohort()[0], "time ~ x", treatment="t", method="aipw")
    assert fit.interval[1] < 0
    assert any("'event'" in text and "censored" in text for text in fit.warnings)


@pytest.mark.parametrize("time", ["time", "os_months", "y"])
@pytest.mark.parametrize("event", ["status", "v7"])
@pytest.mark.parametrize("codes", [(0, 1), (1, 0), (1, 2), (False, True), ("C", "D"), (None, "mi")])
def test_the_indicator_is_found_whatever_it_is_called_or_coded(time, event, codes):
    table = cohort()[0]
    table = table.assign(event=table.event.map(dict(enumerate(codes))))
    assert named(table.rename(columns={"time": time, "event": event}), f"{time} ~ x") == [event]


@pytest.mark.parametrize(
    "formula",
    [
        "np.log(time) ~ x",
        "log_time ~ x",
        "I(time / 12) ~ x",
        "time ~ x + event",
        "I(time > 5) ~ x",
        "I((time <= 5) & (event == 1)) ~ x",
        "I((left - entered).dt.days) ~ x",
    ],
)
def test_a_function_of_the_time_is_censored_too(formula):
    table = cohort()[0].assign(entered=pd.Timestamp("2001-01-01"))
    table["left"] = table.entered + pd.to_timedelta(table.time * 365, "D")
    assert named(table.assign(log_time=np.log(table.time)), formula, treatment="t") == ["event"]


def test_a_time_that_is_blank_where_censored_is_questioned():
    table = cohort()[0]
    assert named(table.assign(time=table.time.where(table.event == 1)), "time ~ x") == ["event"]


def test_other_outcomes_of_a_cohort_and_times_that_are_not_censored_pass():
    table, rng = cohort()[0], np.random.default_rng(1)
    table["marker"] = rng.gamma(3, 1 + (table.event == 0))
    assert named(table, "marker ~ x") == named(table, "event ~ x") == []
    for _ in range(20):
        smoker = rng.integers(2, size=500)
        stay = pd.DataFrame({"smoker": smoker, "marital_status": rng.integers(3, size=500)})
        assert named(stay.assign(days=rng.lognormal(1 + smoker / 2, 0.7)), "days ~ 1") == []


@pytest.mark.parametrize("time", ["time", "v3"])
@pytest.mark.parametrize("outcome", ["died", "survived", "restricted"])
def test_an_outcome_that_is_missing_where_follow_up_was_short(time, outcome):
    table = cohort()[0]
    died = (table.event == 1) & (table.time <= 5)
    y = {"died": died * 1.0, "survived": 1.0 - died, "restricted": table.time.clip(upper=5)}
    table = table.assign(y=y[outcome].where(died | (table.time > 5))).drop(columns="event")
    table = table.rename(columns={"time": time})
    assert named(table, "y ~ x", "missing-by-follow-up", treatment="t") == [time]


def test_a_measurement_is_questioned_only_if_its_gaps_go_by_follow_up():
    table, rng = cohort()[0], np.random.default_rng(1)
    late = table.assign(y=table.x.where(table.time > 3))
    assert named(late, "y ~ sex", "missing-by-follow-up") == ["time"]
    at_random = table.assign(y=table.x.where(rng.random(len(table)) < 0.7))
    assert named(at_random, "y ~ sex", "missing-by-follow-up") == []
    year = rng.integers(1990, 2020, len(table))
    asked_later = table.assign(year=year, y=table.x.where(year > 2000))
    assert named(asked_later, "y ~ sex", "missing-by-follow-up") == []


@pytest.mark.parametrize("left", ["Surv(time, event)", "survival::Surv(time, event == 1)"])
def test_a_survival_formula_asks_for_its_horizon(left):
    with pytest.raises(bd.InputError, match="censored time needs a `horizon`"):
        bd.effect(cohort()[0], f"{left} ~ x", treatment="t", method="aipw")


def test_the_cure_finds_no_effect_and_draws_no_warning():
    table, potential = cohort(6000)
    formula = "I((time <= 5) & (event == 1)) ~ x"
    fit = bd.effect(table[potential > 5], formula, treatment="t", method="aipw")
    assert abs(fit.estimate) < 3 * fit.se and not fit.warnings


@pytest.mark.parametrize(
    ("name", "time", "event"),
    [
        ("rotterdam", "dtime", "death"),
        ("gbsg", "rfstime", "status"),
        ("pbc", "time", "status"),
        ("bmt", "time", "cause"),
        ("actg175", "days", "cens"),
    ],
)
def test_real_cohorts(shared_data, name, time, event):
    table = pd.read_csv(shared_data / f"{name}.csv")
    assert named(table, f"{time} ~ age") == named(table, f"np.log({time}) ~ age") == [event]
    assert named(table.rename(columns={event: "v"}), f"{time} ~ age") == ["v"]
    assert named(table, "age ~ 1") == []


def test_a_marker_that_predicts_the_event_is_not_its_time(shared_data):
    assert named(pd.read_csv(shared_data / "actg175.csv"), "cd496 ~ age", treatment="treat") == []
    assert named(pd.read_csv(shared_data / "pbc.csv"), "protime ~ age") == []

"""Repeated rows of a subject, and groups that were treated whole, with no `cluster`."""

import numpy as np
import pandas as pd
import pytest

import bayes_dr as bd
from bayes_dr.data.prepare import prepare


def clustered(count=150, size=4, shared=2.0, seed=0):
    """Whole clusters are treated, and share an error with the SD `shared`."""
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(count), size)
    x, noise = rng.normal(size=(2, len(unit)))
    y = x + shared * rng.normal(size=count)[unit] + noise
    return pd.DataFrame({"patient": unit, "arm": rng.integers(2, size=count)[unit], "x": x, "y": y})


def named(table, formula="y ~ x", **options):
    findings = prepare(table, formula, **options).findings
    return [each.values["column"] for each in findings if each.code == "unmodelled-clusters"]


def test_the_warning_names_the_cure_and_how_much_it_matters():
    options = {"treatment": "arm", "method": "aipw"}
    plain = bd.effect(clustered(), "y ~ x", **options)
    cured = bd.effect(clustered(), "y ~ x", cluster="patient", **options)
    (finding,) = (each for each in plain.findings if each.severity == "warning")
    assert "cluster='patient'" in finding.text and not cured.warnings
    assert finding.values["design_effect"] == pytest.approx((cured.se / plain.se) ** 2, rel=0.05)


@pytest.mark.parametrize("options", [{}, {"treatment": "arm"}], ids=["mean", "effect"])
@pytest.mark.parametrize("name", ["USUBJID", "v1"])
@pytest.mark.parametrize("spelt", [int, float, "P{}".format])
@pytest.mark.parametrize("share", [1, 0.7])
def test_repeated_rows_in_any_order_under_any_name(options, name, spelt, share):
    table = clustered().sample(frac=share, random_state=0)
    table[name] = table.pop("patient").map(spelt)
    assert named(table.assign(y=table.y.mask(table.x > 1)), **options) == [name]


@pytest.mark.parametrize("name", ["class", "v1"])
def test_classes_that_were_treated_whole(name):
    table = clustered(24, 30, shared=0.5).rename(columns={"patient": name})
    assert named(table, treatment="arm") == [name]


def test_an_identifier_that_a_dot_took_for_a_number():
    assert named(clustered(), "y ~ .", treatment="arm") == ["patient"]


def test_a_long_table_in_random_order():
    table = clustered(30_000, 3).sample(frac=1, random_state=0).rename(columns={"patient": "v1"})
    assert named(table) == named(table, treatment="arm") == ["v1"]


def test_independent_rows_seldom_draw_it():
    """The test's level is 0.5%, so more than 4 in 200 has a probability of 0.004."""
    tables = [clustered(40, 5, shared=0, seed=seed) for seed in range(200)]
    assert sum(bool(named(table, treatment="arm")) for table in tables) <= 4


def test_nothing_is_said_where_the_interval_is_not_too_narrow():
    table = clustered()
    assert named(table, "y ~ x + (1 | patient)", treatment="arm") == []
    assert named(table, "y ~ x + C(patient)") == named(table, strata="patient") == []
    assert named(table.assign(arm=np.arange(len(table)) % 2), treatment="arm") == []


def test_a_predictor_that_the_model_leaves_out_is_no_identifier():
    rng = np.random.default_rng(0)
    age, school, region = (rng.integers(*ends, 600) for ends in ((18, 80), (6, 19), (0, 9)))
    table = pd.DataFrame({"age": age, "school": school, "region": [f"r{j}" for j in region]})
    y = age / 10 + school / 3 + rng.normal(size=9)[region] + rng.normal(size=600)
    table = table.assign(y=y, lists=[[j] for j in age])
    assert named(table, "y ~ 1") == named(table.assign(t=age > 50), "y ~ 1", treatment="t") == []


def test_real_trials_and_a_cluster_sample(shared_data):
    depression, lungs, schools = (
        pd.read_csv(shared_data / f"{name}.csv") for name in ("antidepressant", "fev", "apiclus1")
    )
    assert named(depression, "CHANGE ~ BASVAL", treatment="THERAPY", treated="DRUG") == ["PATIENT"]
    assert named(lungs, "FEV1 ~ AVISIT", treatment="ARMCD", treated="TRT") == ["USUBJID"]
    assert named(lungs, "FEV1 ~ AVISIT") == ["USUBJID"]
    assert named(schools, "api00 ~ 1", weights="pw") == ["dnum"]
    assert named(pd.read_csv(shared_data / "apistrat.csv"), "api00 ~ 1") == []
    assert named(pd.read_csv(shared_data / "nhefs.csv"), "wt82_71 ~ age", treatment="qsmk") == []

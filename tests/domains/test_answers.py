"""Domains, totals and quantiles against R's survey package and DoubleML."""

import numpy as np
import pandas as pd
import pytest

import bayes_dr as bd

DESIGN = ("weights", "strata", "cluster", "fpc")


@pytest.fixture(scope="module")
def answers(shared_data):
    table = pd.read_csv(shared_data / "answers_more.csv")
    options = [dict(pair.split("=", 1) for pair in text.split(";")) for text in table["options"]]
    return [(row, own) for row, own in zip(table.itertuples(), options, strict=True)]


def reproduce(row, options, table, method):
    """Return our estimate, standard error and limits for a row of the answers."""
    kind, _, detail = row.estimand.removesuffix("]").partition("[")
    outcome = f"I({row.outcome} == {detail!r})" if kind in ("count", "proportion") else row.outcome
    arguments = {key: options[key] for key in DESIGN if key in options}
    arguments |= {"method": method, "random_seed": 1, "progressbar": False}
    function = {"total": bd.total, "count": bd.total, "quantile": bd.quantile}.get(kind, bd.mean)
    if kind == "quantile":
        arguments |= {"q": float(detail), "interpolate": options["rule"] == "hf4"}
    if options.get("rows") == "complete":
        table = table.assign(
            **{options["weights"]: table[options["weights"]] * table[outcome].notna()}
        )
    by, _, level = options.get("domain", "").partition(":")
    fit = function(table, f"{outcome} ~ 1", by=by or None, **arguments)
    if kind == "domain_difference":
        return fit.differences().loc[tuple(level.split(f" minus {by}:"))]
    return fit.groups().rename(str).loc[level] if by else fit.tidy().iloc[0]


def plain_designs(answers):
    estimators = "weighted_mean", "weighted_total", "weighted_quantile"
    return [
        (row, options)
        for row, options in answers
        if row.estimator in estimators and not options.keys() & {"lonely", "replicates"}
    ]


def test_the_survey_package_is_reproduced(answers, shared_data):
    rows = plain_designs(answers)
    assert len(rows) == 33
    for row, options in rows:
        table = pd.read_csv(shared_data / f"{row.dataset}.csv")
        found = reproduce(row, options, table, "aipw")
        assert found["estimate"] == pytest.approx(row.estimate, abs=row.tolerance), row
        assert found["se"] == pytest.approx(row.se, abs=float(options["se_tolerance"])), row
        if "interval" in options:
            limits = [float(end) for end in options["interval"].split(":")]
            assert [found["low"], found["high"]] == pytest.approx(limits, abs=1e-4), row


def test_the_default_gives_the_design_s_answers_when_nothing_is_missing(answers, shared_data):
    """Student's t with 149 degrees of freedom adds 1% to an SD, and 4,000 draws err by 1.1%."""
    rows = [pair for pair in plain_designs(answers) if pair[0].dataset == "apistrat"]
    for row, options in rows:
        found = reproduce(row, options, pd.read_csv(shared_data / "apistrat.csv"), "bayes-flex")
        assert found["estimate"] == pytest.approx(row.estimate, abs=row.tolerance), row
        if "quantile" not in row.estimand:
            assert found["se"] == pytest.approx(row.se, rel=0.07), row


def test_a_subset_keeps_every_row_in_the_design(shared_data):
    table, design = pd.read_csv(shared_data / "apistrat.csv"), {"weights": "pw", "strata": "stype"}
    fit = bd.total(
        table, "enroll ~ 1", subset="sch.wide == 'No'", method="naive", fpc="fpc", **design
    )
    assert (fit.estimate, fit.se) == pytest.approx((1013067.42, 133475.2), abs=1)


def test_subgroup_effects_are_those_of_doubleml(answers, shared_data):
    """DoubleML's standard error takes the models as known. Ours is near it, and checked apart."""
    rows = [row for row, options in answers if row.dataset == "nhefs" and "domain" in options]
    table = pd.read_csv(shared_data / "nhefs.csv").dropna(subset="wt82_71")
    formula = f"wt82_71 ~ {rows[0].outcome_model}"
    fit = bd.effect(table, formula, treatment="qsmk", method="aipw", by="sex")
    assert fit.groups()["estimate"].tolist() == pytest.approx([r.estimate for r in rows], abs=1e-5)

    each, y, treated = fit.rows(), table["wt82_71"], table["qsmk"]
    m0, m1, p = each["prediction[0]"], each["prediction[1]"], each["propensity"]
    terms = m1 - m0 + treated * (y - m1) / p - (1 - treated) * (y - m0) / (1 - p)
    known = terms.groupby(table["sex"]).agg(lambda t: np.std(t) / np.sqrt(len(t)))
    assert known.tolist() == pytest.approx([r.se for r in rows], abs=1e-5)
    assert fit.groups()["se"].tolist() == pytest.approx(known.tolist(), rel=0.05)

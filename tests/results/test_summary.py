"""The summary and the opening of a report, as someone reads them who did not run the analysis."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import bayes_dr as bd
from bayes_dr.core.findings import note, warning
from bayes_dr.results import headline, plain_findings
from bayes_dr.results.table_one import table_one
from tests.diagnostics.cases import case
from tests.populations import FORMULA, nonresponse, trial


def plain(fit):
    return " ".join(fit.summary().partition("Technical details")[0].split())


def events(controls, treated, n=100):
    y = np.r_[np.arange(n) < controls, np.arange(n) < treated]
    return pd.DataFrame({"y": y * 1, "a": np.repeat([0, 1], n), "old": np.arange(2 * n) % 2})


@pytest.mark.parametrize("scale", ["difference", "ratio", "odds-ratio"])
def test_a_binary_outcome_has_its_risk_difference_and_its_ratio(scale):
    fit = bd.effect(events(20, 50), "y ~ 1", treatment="a", method="naive", scale=scale)
    # Katz's interval: log 2.5 ± 1.96 √(0.5 / 50 + 0.8 / 20). Wald's: 0.3 ± 1.96 √0.0041.
    assert "risk ratio is estimated at 2.50 (95% confidence interval 1.61 to 3.88)" in plain(fit)
    assert "30 percentage points (95% confidence interval 17 to 43)" in plain(fit)
    assert "50% with a = 1 and 20% with a = 0" in plain(fit)
    assert list(fit.tidy()["quantity"]) == ["ate", "mean[0]", "mean[1]"]


def test_ratios_have_two_decimals_wherever_they_are_shown():
    given = {"treatment": "a", "scale": "ratio"}
    fit = bd.effect(events(20, 50), "y ~ 1", method="naive", by="old", **given)
    table = bd.compare(events(20, 50), "y ~ 1", methods=["naive", "ols"], **given)
    assert re.search(r"risk ratio 2\.50 0\.56 1\.61 3\.88", plain(fit))
    assert "old=1 100 2.50" in plain(fit)
    assert "1.61 to 3.88" in fit._repr_html_()
    assert re.search(r"2\.50 +0\.56", str(table))


def test_events_are_counted_among_the_outcomes_that_are_asked_about():
    table = events(20, 50).assign(y=lambda t: t.y.where(t.index % 100 < 90))
    fit = bd.effect(table, "y ~ 1", treatment="a", method="ols")
    for shown in (plain(fit), fit._repr_html_()):
        assert "50/90 with a = 1 and 20/90 with a = 0" in shown
    part = bd.effect(table, "y ~ 1", treatment="a", method="ols", subset="old == 1")
    assert "25/45 with a = 1 and 10/45 with a = 0" in plain(part)
    assert "70/180" in plain(bd.mean(table, "y ~ a", method="ols"))
    assert "events" not in plain(case("ols"))


def test_no_ratio_is_given_without_events_among_those_asked_about():
    table = events(20, 50).assign(y=lambda t: t.y.mask((t.a == 0) & (t.old == 1), 0))
    given = {"treatment": "a", "method": "ols"}
    assert "risk ratio is estimated" in plain(bd.effect(table, "y ~ 1", **given))
    said = plain(bd.effect(table, "y ~ 1", subset="old == 1", **given))
    assert "No risk ratio is given" in said and "where old == 1: 100 rows" in said


def test_a_table_has_one_number_of_decimals():
    table = trial(arms=3)
    table["y"] *= np.where(table["a"] == 2, 12, 1)
    lines = bd.effect(table, FORMULA, treatment="a", method="ols").summary().split("\n\n")[2]
    cells = [cell for line in lines.splitlines()[1:] for cell in line.split()[-4:]]
    assert len(cells) == 20 and len({len(cell.partition(".")[2]) for cell in cells}) == 1


def test_jargon_comes_last_and_is_not_lost():
    fit = case("flex")
    assert not re.search("y-model|π|forms|surface|sandwich", plain(fit).partition("Warnings")[0])
    assert "forms of the outcome model" not in plain(fit)
    assert all(note in " ".join(fit.summary().split()) for note in fit.notes)


@pytest.mark.parametrize(
    ("method", "names"),
    [("naive", "Nothing"), ("ols", "x1"), ("ipw", "x10"), ("wls", "x1 and x10")],
)
def test_only_what_the_method_uses_counts_as_adjusted_for(method, names):
    table = nonresponse().rename(columns={"x2": "x10"})
    fit = bd.mean(table, "y ~ x1", propensity="x10", method=method)
    assert headline.facts(fit._analysis)["Adjusted for"] == f"{names}."


def test_a_column_named_like_a_function_is_not_taken_for_adjusted():
    table = nonresponse().assign(exp=lambda t: t.x2)
    fit = bd.mean(table, "y ~ exp", propensity="exp(x1)", method="ipw")
    assert headline.facts(fit._analysis)["Adjusted for"] == "x1."


def test_a_finding_is_reworded_by_its_code():
    findings = [warning("poor-overlap", ""), warning("new", "overlap"), note("imbalance", "")]
    known, unknown = plain_findings.plain(findings, "warning", {})
    assert "extrapolation" in known and unknown == plain_findings.UNEXPLAINED
    assert not plain_findings.plain(findings, "note", {})


def test_trust_follows_the_warnings():
    assert "caution" in plain(case("separated")) and case("separated").warnings
    assert "raised no warning" in plain(case("ols")) and not case("ols").warnings


def test_the_question_says_whom_and_what():
    table = nonresponse().assign(w=2.0, g=np.arange(len(nonresponse())) % 2)
    first = lambda fit: fit.summary().splitlines()[0]  # noqa: E731
    median = bd.quantile(table, FORMULA, q=0.5, subset="x1 > 0", method="wls")
    assert first(median) == "Median of y in the population, where x1 > 0"
    total = bd.total(table, FORMULA, weights="w", by="g", method="wls")
    assert first(total) == "Total of y in the population"
    assert re.search(rf"g=1 {len(table) // 2} {total.groups().estimate[1]:,.0f}", plain(total))
    other = bd.mean(table, FORMULA, population=bd.Population(nonresponse(300)), method="ols")
    assert first(other) == "Mean of y in the target population"
    assert f"a sample of {len(table):,} rows" in plain(other)


def test_table_1_matches_pandas_and_statsmodels():
    table = trial().assign(g=lambda t: np.where(t.x2 > 0.5, "high", "low"))
    fit = bd.effect(table, "y ~ x1 + g", treatment="a", method="ipw")
    found, chance = fit.diagnostics(), smf.logit("a ~ x1 + g", table).fit(disp=0).predict()
    table["w"] = 1 / np.where(table["a"], chance, 1 - chance)
    shown = table_one(fit._analysis.models(), found.baseline, found.balance)
    rows = {row[0]: row[1:] for row in shown.rows}
    for arm, own in table.groupby("a"):
        assert rows["Rows"][arm] == str(len(own))
        assert rows["g = low"][arm] == f"{(own.g == 'low').mean():.1%}"
        assert rows["g = low"][3 + arm] == f"{np.average(own.g == 'low', weights=own.w):.1%}"
        x1 = found.baseline.query("covariate == 'x1'").iloc[arm, 3:].to_numpy(float)
        after = np.average(own.x1, weights=own.w), np.sqrt(np.cov(own.x1, aweights=own.w))
        assert x1 == pytest.approx([own.x1.mean(), own.x1.std(), *after], abs=1e-6)
    by_arm = table.groupby("a")["x1"]
    assert rows["x1"][2] == f"{by_arm.mean().diff()[1] / np.sqrt(by_arm.var().mean()):.2f}"


def test_printed_diagnostics_fit_a_screen_and_the_summary_has_the_tables():
    found = case("ols").diagnostics()
    assert len(str(found).splitlines()) <= 24
    assert list(found.verdicts["topic"][3:]) == ["π-model", "y-model"]
    for topic in [*found.verdicts["topic"][:3], "propensity model", "outcome model"]:
        assert f"\n{topic}  " in str(found)
    assert "pareto_k" not in str(found) and "pareto_k" in found.summary()

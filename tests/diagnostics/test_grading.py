"""One finding for each cause, graded by how far it could move the answer."""

from dataclasses import replace

import numpy as np
import pytest

import bayes_dr as bd
from bayes_dr.core.findings import note, warning
from bayes_dr.diagnostics.grading import SAMPLING, graded
from tests.diagnostics.cases import QUICK, case
from tests.populations import FORMULA, nonresponse, trial

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def with_rare(table, **sizes):
    """Add factors whose level "rare" is in so many rows of one arm: in the treated, if above 0."""
    for j, (name, size) in enumerate(sizes.items()):
        rows = table.index[table["a"] == (size > 0)][50 * j :][: abs(size)]
        table[name] = np.where(table.index % 2, "odd", "even")[
            np.argsort(table["x2"] * (j + 1) % 1)
        ]
        table.loc[rows, name] = "rare"
    return table


def fitted(table, formula="y ~ .", **options):
    return bd.effect(table, formula, treatment="a", method="bayes-linear", **QUICK, **options)


def of_the_data(fit):
    return [each for each in fit.findings if each.code not in SAMPLING and each.severity != "note"]


def overlap(fit):
    (finding,) = (each for each in fit.findings if each.code == "poor-overlap")
    return finding


def statuses(fit):
    return fit.diagnostics().verdicts.set_index("topic")["status"]


def test_rare_levels_and_directions_in_both_arms_are_one_warning_that_names_each_column():
    table = with_rare(trial(1500), town=12, job=-9, ward=7)
    table["boats"] = np.where(table.index.isin(table.index[table["a"] == 0][-5:]), table["x1"], 0)
    fit = fitted(table)
    (finding,) = of_the_data(fit)
    assert finding.code == "poor-overlap" and finding.values["rows"] == 12 + 9 + 7 + 5
    assert set(finding.values["columns"]) == {"town", "job", "ward", "boats"}
    assert all(repr(name) in finding.text for name in finding.values["columns"])
    assert statuses(fit)["overlap"] == "warning" and "data and fitting" not in statuses(fit)


@pytest.mark.parametrize(("size", "severity"), [(3, "note"), (40, "warning")])
def test_the_grade_is_how_far_wrong_outcomes_there_would_move_the_estimate(size, severity):
    table = with_rare(trial(1500), town=size)
    fit = fitted(table)
    controls = table["y"] - 3 * table["a"]
    moved = controls + 2 * table["y"].std(ddof=0) * (table["town"] == "rare")
    unadjusted = table["y"].std(ddof=0) * np.sqrt((1 / table["a"].value_counts()).sum())
    expected = (moved.mean() - controls.mean()) / min(fit.se, unadjusted)
    assert overlap(fit).values["standard_errors"] == pytest.approx(expected)
    assert overlap(fit).severity == statuses(fit)["overlap"] == severity
    assert "'town' has level 'rare'" in " ".join(str(fit).partition("Technical")[0].split())


def test_rows_that_cannot_move_the_whole_can_move_their_subgroup():
    table = with_rare(trial(1500), town=3)
    table["small"] = (table["town"] == "rare") | (table.index < 30)
    formula = f"{FORMULA} + town"
    assert overlap(fitted(table, formula, by="small")).severity == "warning"
    assert overlap(fitted(table, formula, subset="small")).severity == "warning"
    assert overlap(fitted(table, formula, subset="~small")).values["standard_errors"] == 0


def test_a_pooled_model_is_unsupported_only_in_the_arm_that_lacks_the_level():
    fit = fitted(with_rare(trial(1500), town=3), "y ~ a * town + x1 + x2", propensity="x1")
    assert of_the_data(fit) == [] and overlap(fit).values["rows"] == 3


def test_a_level_without_treated_rows_does_not_concern_the_att():
    fit = fitted(with_rare(trial(), town=-30), estimand="att")
    assert "poor-overlap" not in [each.code for each in fit.findings]


def test_a_covariate_that_determines_the_treatment_is_one_warning():
    fit = fitted(trial().eval("copy = 2 * a"), "y ~ a + x1 + copy")
    finding = overlap(fit)
    assert finding.severity == "warning" and finding.values["also"] == ("unsupported-terms",)
    assert "determined by 'copy'" in finding.text and "cannot support" in finding.text


def test_fewer_respondents_than_coefficients_are_warned_of():
    table = nonresponse(60).assign(y=lambda t: t["full"].where(t.index < 4))
    fit = bd.mean(table, "y ~ x1 * x2 + I(x1**2)", method="bayes-linear", **QUICK)
    assert "too few" in fit.warnings[0] and "prior decides" in fit.warnings[0]


@pytest.mark.parametrize(("width", "severity"), [(3, "warning"), (40, "note")])
def test_a_redundant_term_suggests_a_slip_only_in_a_short_formula(width, severity):
    noise = np.random.default_rng(1).standard_normal((width, 600))
    table = trial().assign(twice=lambda t: 2 * t["x1"], **{f"z{j}": z for j, z in enumerate(noise)})
    fit = bd.effect(table, "y ~ .", treatment="a", method="ols")
    assert [x.severity for x in fit.findings if x.code == "redundant-terms"] == [severity]


def test_signs_of_one_cause_are_joined_and_the_gravest_cause_is_first():
    given = [
        note("two-part-model", "N."),
        warning("term-without-effect", "A."),
        warning("few-effective-draws", "B."),
        warning("high-r-hat", "C."),
        warning("suspect-code", "D."),
        warning("suspect-code", "E."),
    ]
    models = case("ols")._analysis.models()
    findings = graded(given, models)
    assert [each.text for each in findings] == ["D.", "E.", "C. B.", "A.", "N."]
    assert findings[2].values["also"] == ("few-effective-draws",)
    assert graded(findings, models) == findings


def test_verdicts_go_by_the_code_whatever_the_text():
    findings = tuple(warning(code, "Same.") for code in ("divergences", "imbalance", "heavy-tail"))
    status = statuses(bd.Result(replace(case("spline")._analysis, findings=findings)))
    assert set(status.index[status == "warning"]) == {"sampling", "balance", "data and fitting"}


def test_a_graded_finding_is_saved_with_its_values(tmp_path):
    fit = fitted(with_rare(trial(), town=20))
    fit.save(tmp_path / "fit.nc")
    assert overlap(bd.load(tmp_path / "fit.nc")).values == overlap(fit).values

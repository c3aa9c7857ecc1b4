"""Missing-value codes that pass for data, and covariates that are the outcome again."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

import bayes_dr as bd
from bayes_dr.data.prepare import prepare
from bayes_dr.data.regressions import prepare_indicator
from bayes_dr.errors import InputError
from tests.data.tables import table

CODED = np.arange(60) % 10 == 3
ANSWERS = np.resize([1.0, 2, 2, 1, 1], 60)


def with_code(form, folder):
    """Return a table whose column q has two answers, and a code in the rows CODED."""
    import pyreadstat

    code, text = form
    if text is None:
        answers = np.where(ANSWERS == 1, "agree", "disagree") if isinstance(code, str) else ANSWERS
        return table().assign(q=pd.Series(answers).mask(CODED, code))
    labels = {"q": {1: "agree", 2: "disagree", code: text}}
    data = table().assign(q=np.where(CODED, code, ANSWERS))
    pyreadstat.write_sav(data, str(folder / "q.sav"), variable_value_labels=labels)
    return folder / "q.sav"


FORMS = [
    *((code, None) for code in (-99, -9, 9, 77, 9999, "Refused", "DON'T KNOW", "-99")),
    (3, "Refused"), (0, "Don’t know"), (8, "Not applicable"), (-9, "keine Angabe"),
]  # fmt: skip


@pytest.mark.parametrize("form", FORMS, ids=str)
@pytest.mark.parametrize("formula", ["q ~ x", "I(q == q.max()) ~ x", "y ~ q", "y ~ C(q)", "y ~ x"])
def test_a_code_gets_a_warning_whose_cure_works(form, formula, tmp_path):
    if formula == "q ~ x" and isinstance(form[0], str):
        formula = "I(q == 'agree') ~ x"
    data, options = with_code(form, tmp_path), {"missing_covariates": "drop"}
    if formula == "y ~ x":
        options |= {"treatment": "q", "treated": "disagree" if isinstance(form[0], str) else 2}
    (warning,) = prepare(data, formula, **options).warnings
    assert "'q'" in warning
    assert "6 rows" in warning
    cure = ast.literal_eval(re.search(r"na_values=(\{.*\})", warning)[1])
    sample = prepare(data, formula, na_values=cure, **options)
    used = sample.rows if formula.startswith("y") else sample.rows[sample.observed]
    np.testing.assert_array_equal(used, np.flatnonzero(~CODED))
    assert not any("na_values" in text for text in sample.warnings)


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_a_code_is_never_the_reference_arm_unasked(form, tmp_path):
    data = with_code(form, tmp_path)
    for sample in prepare(data, "x ~ z", treatment="q"), prepare_indicator(data, "q ~ z"):
        np.testing.assert_array_equal(sample.group, np.where(CODED, 2, ANSWERS - 1))
        assert "na_values" in sample.warnings[0]
    asked = prepare(data, "x ~ z", treatment="q", reference=form[0])
    np.testing.assert_array_equal(asked.group == 0, CODED)


def test_a_code_is_not_the_control_of_a_labelled_pair(tmp_path):
    import pyreadstat

    labels = {"t": {0: "Refused", 1: "drug"}}
    pyreadstat.write_dta(table(), str(tmp_path / "t.dta"), variable_value_labels=labels)
    with pytest.raises(InputError, match="Say which is the treated"):
        prepare(tmp_path / "t.dta", "y ~ x", treatment="t")


def test_one_gross_code_is_enough():
    data = table().assign(x=lambda t: t.x.mask(t.index == 4, -999))
    assert "-999 in 1 row," in prepare(data, "y ~ x").warnings[0]


@pytest.mark.parametrize(
    "values",
    [range(10), [0, 0, 0, 1, 1, 2, 3, 9], range(-9, 3), ["Unknown", "known", "refuse tip"]],
)
def test_ordinary_values_get_no_warning(values):
    assert prepare(table().assign(q=np.resize(values, 60)), "y ~ q").warnings == ()


@pytest.mark.parametrize("code", [99.9, 99_999_999])
@pytest.mark.parametrize("stored", ["float32", "Float32", "float64", "category"])
def test_declared_codes_match_in_single_precision(code, stored):
    y = pd.Series(np.where(CODED, code, table().x), dtype="float32").astype(stored)
    sample = prepare(table().assign(y=y), "y ~ z", na_values=[code])
    np.testing.assert_array_equal(sample.observed, ~CODED)


def test_a_neighbour_of_a_declared_code_is_kept():
    y = np.where(CODED, float(np.float32(99.9)), table().x)
    assert prepare(table().assign(y=y), "y ~ z", na_values=[99.9]).observed.all()


@pytest.mark.parametrize("declared", [9, "9", 9.0, "Refused"])
def test_a_labelled_code_is_declared_by_code_or_label(declared, tmp_path):
    sample = prepare(with_code((9, "Refused"), tmp_path), "q ~ x", na_values=[declared])
    np.testing.assert_array_equal(sample.y, np.where(CODED, np.nan, ANSWERS))


def test_a_column_with_a_few_labels_is_doubted_until_each_is_declared(tmp_path):
    import pyreadstat

    path, labels = tmp_path / "q.dta", {"q": {0: "never", 11: "Refused", 12: "Don't know"}}
    data = table().assign(q=np.arange(60.0) % 13)
    pyreadstat.write_dta(data, str(path), variable_value_labels=labels)
    assert "Don't know" in prepare(path, "q ~ x", na_values=["Refused"]).warnings[0]
    sample = prepare(path, "q ~ x", na_values=["Refused", 12])
    np.testing.assert_array_equal(sample.observed, data.q < 11)
    assert sample.warnings == ()


def weighed(n, seed=1):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"kg": 70 + 1.5 * rng.normal(size=n), "noise": rng.normal(size=n)})


COPIES = {
    "other units": lambda d: (d.kg * 2.2046).round(1),
    "coarsely rounded": lambda d: d.kg.round(),
    "log": lambda d: np.log(d.kg),
    "falling": lambda d: 1 / d.kg,
    "steep": lambda d: np.exp(3 * (d.kg - 70)),
    "jittered": lambda d: d.kg + 0.005 * d.noise,
    "with gaps": lambda d: d.kg.mask(d.index % 4 == 0),
}


@pytest.mark.parametrize("n", [40, 3000])
@pytest.mark.parametrize("kind", COPIES)
def test_a_copy_of_the_outcome_is_named(kind, n):
    data = weighed(n).assign(again=COPIES[kind], kg=lambda d: d.kg.round(2).mask(d.index % 7 == 1))
    for formula, terms in ("kg ~ .", None), ("log(kg) ~ noise", "again"):
        sample = prepare(data, formula, propensity=terms, missing_covariates="indicator")
        (warning,) = (text for text in sample.warnings if "all but equals" in text)
        assert "'again'" in warning


def test_a_yes_no_outcome_under_another_name_is_named():
    data = table().assign(status=lambda t: t.t.map({0: "alive", 1: "dead"}))
    assert "'status' all but equals" in prepare(data, "t ~ x + status").warnings[0]


@pytest.mark.parametrize("n", [12, 40, 300, 3000])
def test_a_strong_baseline_is_not_a_copy(n):
    for seed in range(10):
        data = weighed(n, seed).assign(before=lambda d: d.kg + 0.2 * d.noise)  # correlation 0.99
        assert prepare(data, "kg ~ before").warnings == ()
    # A stage that can only rise, and seldom does
    stage = np.arange(3000) % 5
    data = pd.DataFrame({"before": stage, "y": stage + (np.arange(3000) % 11 == 0)})
    assert prepare(data, "y ~ before").warnings == ()


def test_padding_is_not_printed_with_a_level():
    frame = table().assign(t=lambda x: np.where(x.t, " Yes", "No "), g=lambda x: x.g + "  ")
    fit = bd.effect(frame, "y ~ x", treatment="t", reference="No ", method="ols", by="g")
    assert not re.search(r"No [.):,]|=  Yes|g=north  [.,:]", str(fit))
    assert "t = No." in " ".join(str(fit).split())
    whole = bd.effect(frame, "y ~ x", treatment="t", method="ols")
    padded, bare = (whole.sensitivity([1], arms={level: 1}).tidy() for level in ("No ", "No"))
    pd.testing.assert_frame_equal(padded, bare)

import numpy as np
import pandas as pd
import pytest

from bayes_dr.data.outcome_range import check_outcome
from bayes_dr.data.prepare import prepare
from bayes_dr.errors import InputError
from bayes_dr.formula.support import unsupported
from tests.data.tables import assert_same, assert_same_span, table

FORMULA = "y ~ x + g"
SAME = {
    "None": lambda t: t.assign(y=t.y.astype(object).where(t.y.notna(), None)),
    "pd.NA": lambda t: t.assign(y=t.y.astype(object).where(t.y.notna(), pd.NA)),
    "nullable": lambda t: t.convert_dtypes(),
    "arrow": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "duplicate index": lambda t: t.set_axis([0] * 60),
    "shuffled index": lambda t: t.set_axis(range(60, 0, -1)),
    "object": lambda t: t.astype(object),
    "string": lambda t: t.astype({"g": "string"}),
    "category": lambda t: t.assign(g=pd.Categorical(t.g, ["west", "unused", "südost", "north"])),
    "unused gaps": lambda t: t.assign(z=np.nan, other=np.inf, when=pd.Timestamp(0)),
    "bool": lambda t: t.astype({"t": bool}),
    "float": lambda t: t.astype({"t": float}),
    "yes/no": lambda t: t.assign(t=np.resize(["no", "YES", "No", "yes"], 60)),
    "true/false": lambda t: t.assign(t=np.resize(["FALSE", "True"], 60)),
    "dict": lambda t: t.to_dict("list"),
}


@pytest.mark.parametrize("kind", SAME)
def test_other_forms_give_the_same_sample(kind):
    sample = prepare(SAME[kind](table()), FORMULA, treatment="t")
    assert_same(sample, prepare(table(), FORMULA, treatment="t"))
    assert sample.n == 60
    assert sample.warnings == ()


def test_the_callers_frame_is_unchanged_and_not_followed():
    data = table().assign(x=lambda t: t.x.mask(t.index == 2, -99))
    before = data.copy()
    sample = prepare(
        data, "y ~ . + t", treatment="t", missing_covariates="indicator", na_values=-99
    )
    pd.testing.assert_frame_equal(data, before)
    assert data.attrs == {}
    data.loc[0, ["y", "z"]] = 0
    assert (sample.y[0], sample.table.z[0]) == (before.y[0], before.z[0])


def test_small_integers_do_not_overflow():
    data = table().assign(age=np.arange(60, dtype=np.int8))
    assert prepare(data, "y ~ I(age**2)").outcome.center[1] == pytest.approx(59 * 119 / 6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"x": lambda t: t.x.mask(t.index > 56)},
            r"'x' in 3 rows \(the first is row 58.*indicator.*drop",
        ),
        ({"g": lambda t: t.g.mask(t.index == 0, " ")}, "'g' in 1 row"),
        ({"t": lambda t: t.t.mask(t.index < 2)}, "treatment 't' is missing in 2 rows.*drop"),
        ({"x": lambda t: t.x.mask(t.index < 2, np.inf)}, "'x' is infinite in 2 rows"),
        ({"y": lambda t: t.y.fillna(-np.inf)}, "'y' is infinite in 12 rows"),
        ({"y": np.nan}, "observed in 0 of the 30 rows"),
        ({"y": None}, "observed in 0 of the 30 rows"),
        ({"x": np.nan}, "missing in all 60"),
        ({"x": lambda t: t.x.astype(object).mask(t.index == 6, "oops")}, r"row 7\): 'oops'"),
        ({"y": lambda t: t.y.astype(object).mask(t.index == 6, "?")}, r"row 7\): '\?'"),
        ({"x": ["5%", "10%"] * 30}, "should hold numbers"),
        ({"x": ["1.5-", "2.5-", "3"] * 20}, "should hold numbers"),
        ({"x": lambda t: t.x * 1e200}, "too large"),
        ({"x": pd.Timestamp(0)}, "days since"),
        ({"x": [[1]] * 60}, "compound"),
        ({"y": ["dead", "alive"] * 30}, "choose the event"),
        ({"t": lambda t: t.t + 1}, "'1', '2'.*treated"),
        ({"t": ["A", "B"] * 30}, "'A', 'B'.*treated"),
        ({"t": ["A", "B", "b "] * 20}, "letter case"),
        ({"t": 1}, "nothing to compare"),
        ({"t": lambda t: t.z}, "continuous"),
    ],
)
def test_bad_columns_are_explained(change, message):
    with pytest.raises(InputError, match=message):
        prepare(table().assign(**change), FORMULA, treatment="t")


def test_bad_tables_are_explained():
    for data, message in (
        (table()[:0], "0 rows"),
        (table().rename(columns={"z": "x"}), "2 columns are named 'x'"),
        (table().to_numpy(), "must be a DataFrame"),
    ):
        with pytest.raises(InputError, match=message):
            prepare(data, FORMULA)


@pytest.mark.parametrize("twin", ["North", "north.", "north ", "ｎｏｒｔｈ"])
def test_levels_that_look_alike_get_a_warning(twin):
    assert repr(twin) in prepare(table().replace("west", twin), FORMULA).warnings[0]


def test_nothing_missing_gets_a_note():
    assert "plain mean" in prepare(table().dropna(), FORMULA).notes[0]


def test_binary_outcomes_keep_their_gaps():
    data = table()
    expected = (data.y > 10).astype(float).where(data.y.notna())
    words = data.assign(y=expected.map({0: "no", 1: "Yes"}))
    for frame, left in (
        (data, "I(y > 10)"),
        (words, "y"),
        (words, "I(y == 'Yes')"),
        (data.assign(y=expected.astype("boolean")), "y"),
    ):
        np.testing.assert_array_equal(prepare(frame, f"{left} ~ x").y, expected)


def test_treated_picks_the_arm():
    data = table().assign(t=["A", "B"] * 30)
    one, other = (prepare(data, FORMULA, treatment="t", treated=level) for level in "BA")
    assert (one.labels, other.labels) == (("A", "B"), ("B", "A"))
    np.testing.assert_array_equal([one.group, 1 - other.group], [table().t] * 2)
    assert one.notes == ("Treated means t = B.",)
    assert prepare(
        table().assign(t=[1.0, 2.0] * 30), FORMULA, treatment="t", treated="1"
    ).labels == ("2", "1")
    with pytest.raises(InputError, match="Choose from 'A', 'B'"):
        prepare(data, FORMULA, treatment="t", treated="C")


def test_several_arms_are_in_natural_order_after_the_reference():
    doses = ["0 daily", "1-5 daily", "6-10 daily", "11+ daily"]
    data = table().assign(t=doses[::-1] * 15)
    assert prepare(data, FORMULA, treatment="t").labels == tuple(doses)
    sample = prepare(data, FORMULA, treatment="t", reference=doses[2])
    assert sample.labels == (doses[2], *doses[:2], doses[3])
    assert [sample.labels[arm] for arm in sample.group] == list(data.t)
    chosen = prepare(data, FORMULA, treatment="t", treated=doses[3])
    assert chosen.labels == (doses[0], doses[3], *doses[1:3])
    with pytest.raises(InputError, match="same arm"):
        prepare(data, FORMULA, treatment="t", treated=doses[1], reference=doses[1])


def test_dropping_says_what_it_dropped():
    data = table().assign(x=lambda t: t.x.mask(t.g == "west"))
    sample = prepare(data, FORMULA, missing_covariates="drop")
    assert_same(sample, prepare(data[data.g != "west"], FORMULA))
    np.testing.assert_array_equal(sample.rows, np.flatnonzero(data.g != "west"))
    assert "Dropped 20 of 60 rows" in sample.warnings[0]


def test_indicators_make_the_filled_value_irrelevant():
    data = table().assign(x=lambda t: t.x.mask(t.index < 9), g=lambda t: t.g.mask(t.index > 55))
    sample = prepare(data, "y ~ x * z + exp(x) + g", missing_covariates="indicator")
    by_hand = data.assign(m=data.x.isna(), x=data.x.fillna(2), g=data.g.fillna("?"))
    assert_same_span(
        sample.outcome.matrix, prepare(by_hand, "y ~ (x + m) * z + exp(x) + g").outcome.matrix
    )
    assert "4 in 'g'" in sample.warnings[0]
    assert "9 in 'x'" in sample.warnings[0]


@pytest.mark.parametrize("code", [-99, -999, 9999])
def test_missing_value_codes_are_noticed_and_can_be_declared(code):
    data = table().fillna(code)
    assert f"{code} in 12 rows" in prepare(data, FORMULA).warnings[0]
    for declared in [code], str(code), {"y": [code]}:
        assert_same(prepare(data, FORMULA, na_values=declared), prepare(table(), FORMULA))


def test_99_among_its_neighbours_is_a_number():
    assert prepare(table().assign(y=np.resize(range(80, 100), 60)), FORMULA).warnings == ()


def test_declaring_a_word_leaves_numbers():
    data = table().assign(x=lambda t: t.x.astype(str).mask(t.index == 0, "refused"))
    sample = prepare(data, FORMULA, na_values=["refused"], missing_covariates="drop")
    assert_same(sample, prepare(table()[1:], FORMULA))


def test_a_survey_design_as_in_r():
    data = table().assign(
        c=np.arange(60) // 15, w=lambda t: 10.0 + t.t, n=lambda t: t.g.map(len) * 4
    )
    survey = prepare(data, "y ~ x", weights="w", cluster="c", strata="g", fpc="n").survey
    assert survey.degrees_of_freedom == 12 - 3
    assert (np.diff(survey.stratum) >= 0).all()
    np.testing.assert_allclose(survey.weights, data.w / 10.5)
    np.testing.assert_allclose(survey.fraction[survey.stratum[survey.unit]], 4 / data.n)
    fractions = prepare(data.assign(n=4 / data.n), "y ~ x", cluster="c", strata="g", fpc="n").survey
    np.testing.assert_allclose(fractions.fraction, survey.fraction)
    np.testing.assert_allclose(fractions.weights, data.n / data.n.mean())


@pytest.mark.parametrize(
    ("values", "role", "message"),
    [
        ([-1, 1] * 30, "weights", "must be positive.*30 rows"),
        (0, "weights", "0 in every row"),
        ([-1, 1] * 30, "variance", "must be positive"),
        ([None, 1] * 30, "weights", "missing in 30 rows"),
        ([None, "a", "b"] * 20, "cluster", "missing in 20 rows"),
        (1, "cluster", "only one cluster"),
        (["alone"] + ["rest"] * 59, "strata", "stratum 'alone'"),
        (59, "fpc", "59 units where 60"),
        (60, "fpc", "every unit"),
        ([100, 200] * 30, "fpc", "varies"),
        ([0.5, 1] * 30, "known_propensity", "strictly between"),
    ],
)
def test_bad_design_columns_are_explained(values, role, message):
    with pytest.raises(InputError, match=message):
        prepare(table().assign(d=values), FORMULA, **{role: "d"})


def lack(sample):
    return unsupported(
        sample, sample.outcome, sample.observed, np.ones(sample.n, bool), "respondents"
    )


@pytest.mark.parametrize("level", ["north", "west"])
def test_a_level_without_respondents_is_named_even_if_it_is_the_reference(level):
    sample = prepare(table().assign(y=lambda t: t.y.mask(t.g == level)), FORMULA)
    assert f"'g' has level '{level}' in 20 rows but in none of the respondents" in lack(sample)
    assert (
        unsupported(sample, sample.outcome, sample.observed, table().g.to_numpy() != level, "")
        is None
    )


def test_a_direction_without_respondents_is_named():
    data = table().assign(w=lambda t: t.x.where(t.y.notna(), 0.0))
    assert lack(prepare(data, "y ~ w + x + z")).startswith("'w', 'x' are collinear among")
    assert lack(prepare(table(), FORMULA)) is None
    assert "3 respondents for the 4 coefficients" in lack(prepare(table()[:4], FORMULA))


def test_an_empty_cell_of_a_pooled_model_is_not_assumed_away():
    data = table().assign(t=lambda t: t.t.mask(t.g == "west", 0))
    assert "'west'" in lack(prepare(data, "y ~ t * g", treatment="t"))
    assert "collinear" in lack(prepare(data.assign(copy=data.t), "y ~ t + copy", treatment="t"))


def test_the_outcome_must_suit_the_family():
    for family in "bernoulli", "poisson", "negativebinomial":
        with pytest.raises(InputError, match=family):
            check_outcome(prepare(table(), FORMULA), family)
        assert check_outcome(prepare(table(), "t ~ x"), family) == []
    assert (
        "is 0 in all 60"
        in check_outcome(prepare(table().assign(y=0), FORMULA), "bernoulli")[0].text
    )

"""Expressions in formulas against pandas, for columns of every type."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest

from bayes_dr.data.prepare import prepare
from bayes_dr.errors import InputError
from tests.data.tables import assert_same_span, table

HEALTH = ["poor", "fair", "good", "very good", "excellent"]
DAYS = pd.date_range("2020-12-25", periods=5, freq="3D")
ORDERED = {
    "float64": pd.Series([-1.5, 0.1, 0.3, 2.0, 7.7]),
    "float32": pd.Series([-1.5, 0.1, 0.3, 2.0, 7.7], dtype="float32"),
    **{
        dtype: pd.Series([0, 1, 2, 10, 100], dtype=dtype)
        for dtype in ("int8", "uint16", "int64", "Int32", "Float64", "int64[pyarrow]", "object")
    },
    **{dtype: pd.Series([False, True], dtype=dtype) for dtype in ("bool", "boolean")},
    "bool[pyarrow]": pd.Series([False, True], dtype="bool[pyarrow]"),
    "text objects": pd.Series(HEALTH, dtype=object),
    **{dtype: pd.Series(HEALTH, dtype=dtype) for dtype in ("str", "string", "string[pyarrow]")},
    "ordered text": pd.Series(pd.Categorical(HEALTH, [*HEALTH, "unused"], ordered=True)),
    "ordered numbers": pd.Series(pd.Categorical([10, 2, 3], [10, 3, 2], ordered=True)),
    "datetime64": pd.Series(DAYS),
    "zoned": pd.Series(DAYS.tz_localize("Asia/Tokyo")),
    "timedelta64": pd.Series(DAYS - DAYS[0]),
}
UNORDERED = {
    "category of text": pd.Series(HEALTH, dtype="category"),
    "category of integers": pd.Series([1, 2, 10], dtype="category"),
    "category of floats": pd.Series([0.5, 1.0, 2.5], dtype="category"),
    "category of booleans": pd.Series([False, True], dtype="category"),
}
POOLS = ORDERED | UNORDERED


def condition(name, kind, rng):
    """Return a random condition on a column, as a user would type it."""
    pool = POOLS[kind]
    plain = pool.astype(str) if pool.dtype.kind in "mM" else pool
    a, b = (
        repr(round(value, 4) if isinstance(value, float) else value)
        for value in plain.sample(2, random_state=rng).tolist()
    )
    forms = [f"{name} == {a}", f"{a} != {name}", f"{name}.ne({a})"]
    if pool.dtype.kind not in "mM" and kind != "float32":  # where pandas's isin matches nothing
        forms += [f"{name}.isin([{a}, {b}])", f"np.isin({name}, [{a}])"]
    if kind in ORDERED:
        forms += [f"{name} >= {a}", f"{name} < {a}", f"{a} < {name}", f"{name}.le({a})"]
        forms += [f"{name}.between({a}, {b})"]
    if pool.dtype.kind == "b":
        forms += [name, f"~{name}"] * 3
    return rng.choice(forms)


@pytest.mark.parametrize("kind", POOLS)
def test_conditions_agree_with_pandas_on_both_sides(kind):
    rng = np.random.default_rng([*POOLS].index(kind))
    for _ in range(12):
        other = rng.choice([*POOLS])
        data = table()[["x", "y"]]
        for name, pool in ("u", POOLS[kind]), ("v", POOLS[other]):
            data[name] = pool.array.take(rng.permutation(60) % len(pool))
        first, second = condition("u", kind, rng), condition("v", other, rng)
        form = rng.choice(["{}", "({}) & ({})", "({}) | ~({})", "({}) ^ ({})"])
        code = form.format(first, second)
        expected = np.asarray(eval(code, {"np": np, **dict(data.items())}), dtype=float)
        np.testing.assert_array_equal(prepare(data, f"I({code}) ~ x").y, expected, code)
        design = prepare(data, f"y ~ I(x + ({code}))").outcome
        ours = design.matrix[:, 1] * design.scale[1] + design.center[1]
        np.testing.assert_allclose(ours, data.x + expected, atol=1e-9, err_msg=code)
        gappy = data.assign(u=data.u.array.take([*range(59), -1], allow_fill=True))
        np.testing.assert_array_equal(prepare(gappy, f"I({code}) ~ x").y, [*expected[:59], np.nan])


def typed():
    return table().assign(
        health=pd.Categorical(HEALTH * 12, HEALTH, ordered=True),
        grade=pd.Categorical([1, 2, 10, 2] * 15),
        kind=lambda t: t.g.astype("category"),
        a=lambda t: t.x > 0,
        b=lambda t: t.z > 0,
    )


@pytest.mark.parametrize(
    "code",
    [
        "grade.astype(float) ** 2", "grade.map({1: 5, 2: 6, 10: 9})", "health.cat.codes",
        "health.map({'poor': 1, 'fair': 2, 'good': 4, 'very good': 8, 'excellent': 9})",
        "x.where(a, 0)", "x.mask(a & b, other=1)", "np.where(~a, x, z)", "kind == g", "x > z",
        "g.str.upper() == 'WEST'", "g.replace('west', 'north') == 'north'", "a * x",
        "a.map({True: 3, False: 5})", "np.sign(x) == 1", "x.clip(0, 1) >= 0.5", "t & a",
    ],
)  # fmt: skip
def test_other_expressions_agree_with_pandas(code):
    expected = np.asarray(eval(code, {"np": np, **dict(typed().items())}), dtype=float)
    np.testing.assert_allclose(prepare(typed(), f"I({code}) ~ 1").y, expected)


def test_booleans_add_as_zeros_and_ones():
    data = typed()
    np.testing.assert_array_equal(prepare(data, "I(a + b) ~ 1").y, data.a * 1 + data.b * 1)


@pytest.mark.parametrize("base", ["True", "1"])
def test_a_boolean_names_the_reference_level(base):
    design = prepare(typed(), f"y ~ C(a, Treatment({base}))").outcome
    np.testing.assert_array_equal(design.matrix[:, 1] > 0, ~typed().a)


@pytest.mark.parametrize("side", ["I({}) ~ x", "y ~ I({})"])
@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("g == 'wset'", "Did you mean 'west'"),
        ("'wset' != kind", "Did you mean 'west'"),
        ("g.isin(['north', 'wset'])", "Did you mean 'west'"),
        ("g.isin(values={'wset'})", "Did you mean 'west'"),
        ("np.isin(kind, ['wset'])", "Did you mean 'west'"),
        ("g.isin(np.array(['wset']))", "Did you mean 'west'"),
        ("g.eq('wset')", "Did you mean 'west'"),
        ("g.replace({'wset': 'north'}) == 'north'", "Did you mean 'west'"),
        ("g.str.upper() == 'west'", "Did you mean 'WEST'"),
        ("health >= 'god'", "Did you mean 'good'"),
        ("health.between('fair', 'great')", "'great' is not among"),
        ("grade == 3", "('1', '2', '10')"),
        ("g == 1", "1 is not among"),
        ("x == '1'", "is text"),
        ("a == 'True'", "is text"),
        ("g == x", "one side holds numbers"),
        ("x == np.nan", ".isna()"),
        ("grade > 1", ".astype(float)"),
        ("grade * 2", "grade.astype(float)"),
        ("~x", "true or false"),
        ("x > 0 & z > 0", "parentheses"),
        ("a and b", "for 'and'"),
        ("g in ['west']", "isin"),
    ],
)
def test_a_comparison_that_cannot_hold_is_an_error(side, code, message):
    with pytest.raises(InputError, match=re.escape(message)):
        prepare(typed(), side.format(code))


def test_a_level_of_the_treatment_may_be_absent_from_an_arm():
    data = table().assign(t=["no", "yes"] * 30)
    design = prepare(data, "y ~ I(t == 'yes') * x", treatment="t").outcome
    plain = prepare(table(), "y ~ t * x", treatment="t").outcome
    assert_same_span(np.vstack(design.by_arm), np.vstack(plain.by_arm))


def test_the_gaps_of_a_factor_are_on_neither_side_of_a_comparison():
    data = typed().assign(health=lambda t: t.health.mask(t.index < 9))
    design = prepare(data, "y ~ I(health >= 'good')", missing_covariates="indicator").outcome
    by_hand = np.column_stack([np.ones(60), data.health >= "good", data.health.isna()])
    assert_same_span(design.matrix, by_hand)


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    import pyreadstat

    data = table().assign(edu=[1.0, 2, 3, 2] * 15, later=[2.0, 2, 3] * 20)
    labels = {1: "low", 2: "medium", 3: "high"}
    path = tmp_path_factory.mktemp("labelled") / "data.sav"
    pyreadstat.write_sav(data, str(path), variable_value_labels={"edu": labels, "later": labels})
    return path, data


@pytest.mark.parametrize(
    ("code", "on_codes"),
    [
        *(
            (code, code)
            for code in (
                "edu == 1", "edu >= 2", "edu.isin([1, 3])", "edu.between(2, 3)", "edu < later",
                "edu == later", "edu > t + 1", "edu.astype(float) * 2", "edu.replace({3: 2})",
                "edu.map({1: 8, 2: 12, 3: 16})",
            )
        ),
        ("edu == 'high'", "edu == 3"),
        ("edu >= 'medium'", "edu >= 2"),
        ("edu.isin([1, 'high'])", "edu != 2"),
    ],
)  # fmt: skip
def test_a_labelled_column_compares_by_label_or_code(labelled, code, on_codes):
    path, data = labelled
    np.testing.assert_array_equal(prepare(path, f"I({code}) ~ 1").y, eval(on_codes, dict(data)))


def test_labelled_levels_keep_the_order_of_their_codes(labelled):
    path, data = labelled
    for term in "C(edu)", "C(edu, contr.poly)", "C(edu, Treatment(2))", "C(edu, levels=[3, 1, 2])":
        ours, theirs = (prepare(source, f"y ~ {term}").outcome.matrix for source in (path, data))
        np.testing.assert_allclose(ours, theirs)
    assert prepare(path, "y ~ x", treatment="edu").labels == ("low", "medium", "high")
    with pytest.raises(InputError, match="'1 = low', '2 = medium', '3 = high'"):
        prepare(path, "I(edu == 4) ~ 1")


MONTHS = pd.Series(pd.date_range("2020-01-01", periods=12, freq="MS").repeat(5))
DATES = {
    "datetime64": MONTHS,
    "zoned": MONTHS.dt.tz_localize("Asia/Tokyo"),
    "date objects": MONTHS.dt.date,
    "datetime objects": MONTHS.astype(object),
    "arrow": MONTHS.dt.date.astype("date32[pyarrow]"),
    "periods": MONTHS.dt.to_period("M"),
    "period objects": MONTHS.dt.to_period("M").astype(object),
    "ISO days": MONTHS.dt.strftime("%Y-%m-%d"),
    "ISO months": MONTHS.dt.strftime("%Y-%m"),
    "ISO times": MONTHS.dt.strftime("%Y-%m-%dT%H:%M:%SZ"),
    "category": MONTHS.dt.strftime("%Y-%m-%d").astype("category"),
}


@pytest.mark.parametrize("kind", DATES)
def test_dates_are_refused_with_cures_that_work(kind):
    data = table().assign(**{"the day": DATES[kind]})
    for formula in "y ~ .", "`the day` ~ x", "y ~ x:`the day`":
        with pytest.raises(InputError, match="'the day' holds dates") as caught:
            prepare(data, formula)
    number, factor = re.search(r"with (I\(.*\)), or .* with (C\(.*\))", str(caught.value)).groups()
    by_hand = table().assign(days=(MONTHS - MONTHS[0]).dt.days)
    for cure, plain in (number, "days"), (factor, "C(days)"):
        sample = prepare(data, f"y ~ {cure}")
        np.testing.assert_allclose(
            sample.outcome.matrix, prepare(by_hand, f"y ~ {plain}").outcome.matrix
        )
        assert sample.warnings == ()
    late = prepare(data, "I(`the day` >= '2020-10-01') ~ 1").y
    np.testing.assert_array_equal(late, MONTHS >= "2020-10-01")


def test_durations_are_not_a_factor_either():
    data = table().assign(start=MONTHS[0], end=MONTHS, hour=[datetime.time(h) for h in (8, 9)] * 30)
    for term in "I(end - start)", "hour":
        with pytest.raises(InputError, match="holds durations") as caught:
            prepare(data, f"y ~ {term}")
        cure = re.search(r"with (I\(.*86400\))", str(caught.value))[1]
        days = (MONTHS - MONTHS[0]).dt.days.mean() if "end" in term else 8.5 / 24
        assert prepare(data, f"y ~ {cure}").outcome.center[1] == pytest.approx(days)


def test_text_that_is_nearly_dates():
    data = table().assign(day=DATES["ISO days"].mask(MONTHS.index == 6, "soon"))
    with pytest.raises(InputError, match="row 7 has 'soon'"):
        prepare(data, "y ~ I(day.dt.month)")
    sample = prepare(data, "y ~ I(day.dt.month)", na_values="soon", missing_covariates="drop")
    assert sample.n == 59
    assert len(prepare(data[7:], "y ~ C(day.str[:7])").outcome.names) == 11
    local = table().assign(day=MONTHS.dt.strftime("%d/%m/%Y"))
    assert "seems to hold dates" in prepare(local, "y ~ day").warnings[0]
    cycles = table().assign(g=["2007-08", "2009-10", "2011-12"] * 20)
    np.testing.assert_array_equal(
        prepare(cycles, "y ~ g").outcome.matrix, prepare(table(), "y ~ g").outcome.matrix
    )

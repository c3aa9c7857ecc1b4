import tracemalloc

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayes_dr.data.prepare import prepare
from bayes_dr.data.regressions import prepare_indicator, target_design
from bayes_dr.errors import InputError
from bayes_dr.io import limits
from tests.data.tables import assert_same, assert_same_span, table


@pytest.mark.parametrize(
    "right",
    [
        "1", "x * g", "x:g", "g:C(t)", "g / x", "0 + g", "(x + z + g)**2", "x + I(x**2) + {x * z}",
        "bs(x, df=5) + poly(z, 3)", "cr(x, df=4)", "C(g, Sum) * scale(z)", "np.abs(x) + I(z > 0)",
        "C(g, contr.helmert) + x.clip(0, 1)", "I(g == 'west') + center(x):z",
    ],
)  # fmt: skip
def test_the_design_spans_what_formulaics_does(right):
    theirs = formulaic.model_matrix(right, table()).to_numpy(float)
    assert_same_span(prepare(table(), f"y ~ {right}").outcome.matrix, theirs)


def test_coefficients_in_data_units_match_statsmodels():
    import statsmodels.formula.api as smf

    data, formula = table().dropna(), "y ~ C(g, Treatment('west')) * x + I(z ** 2)"
    design = prepare(data, formula).outcome
    ours = design.in_data_units(np.linalg.lstsq(design.matrix, data.y)[0])
    np.testing.assert_allclose(ours, smf.ols(formula, data).fit().params[list(design.names)])


@pytest.mark.parametrize(
    "name", ["avg.ed", "body mass", "größe", "class", "1", "log", "a:b", "a~b", "C", "x'"]
)
def test_any_name_works(name):
    data = table()[["y", "x", "z"]].rename(columns={"x": name})
    expected = prepare(table(), "y ~ x + z").outcome.matrix
    for right in ".", f"`{name}` + z", f"Q({name!r}) + z", f"I(2 * `{name}`) + z":
        assert_same_span(prepare(data, f"y ~ {right}").outcome.matrix, expected)
    assert prepare(data, f"y ~ . - `{name}`").outcome.names == ("Intercept", "z")
    assert prepare(data, f"`{name}` ~ z").outcome_name == name


def test_a_dotted_name_needs_no_quotes():
    data = table().rename(columns={"x": "avg.ed", "y": "sch.wide"})
    assert prepare(data, "sch.wide ~ exp(avg.ed)").outcome.names[1] == "exp(avg.ed)"


def test_a_dot_leaves_out_columns_that_have_another_role():
    data = table().assign(w=2.0 + table().t, p=0.5, v=1.0, c=np.arange(60) // 6, n=99)
    roles = {"weights": "w", "known_propensity": "p", "variance": "v", "cluster": "c", "fpc": "n"}
    sample = prepare(data, "log(y) ~ .", treatment="t", strata="g", **roles)
    assert sample.outcome.names == ("Intercept", "x", "z")
    assert sample.outcome.formula == "x + z"
    assert sample.propensity is None


def test_text_from_the_data_is_never_evaluated(capsys):
    code = "print('ran')"
    data = table().rename(columns={"x": code, "z": f"`+{code}+`"}).replace("west", f"{{{code}}}")
    for right in ".", "(.)**2", "C(g, Sum) + . - g":
        assert code in prepare(data, f"y ~ {right}", treatment="t").outcome.names
    assert capsys.readouterr().out == ""


@given(st.permutations(["x", "g", "z:x", "I(2 * x)", "I(z**2)", "g:z"]))
def test_term_order_changes_nothing(terms):
    sample = prepare(table(), "y ~ " + " + ".join(terms))
    assert_same(sample, prepare(table(), "y ~ x + g + x:z + I(z**2) + z:g"), atol=0)
    assert sample.warnings == ("Left out as collinear with other terms: 'I(2 * x)'.",)


@pytest.mark.parametrize(
    "extra", [0.1, 1e9 + 0.1, "same", 2 * table().x, table().x - table().z + 3]
)
def test_a_redundant_column_is_left_out_and_named(extra):
    sample = prepare(table().assign(zz=extra), "y ~ zz + x + z")
    assert_same(sample, prepare(table(), "y ~ x + z"))
    assert "'zz'" in sample.warnings[0]


@pytest.mark.parametrize("right", [".", "0 + ."])
def test_a_full_set_of_dummies_loses_one(right):
    sample = prepare(pd.get_dummies(table()[["y", "g"]]), f"y ~ {right}")
    assert sample.outcome.names == ("Intercept", "g_north", "g_südost")
    assert "g_west" in sample.warnings[0]


@pytest.mark.parametrize("change", [lambda x: x + 1e9, lambda x: x * 1e6, lambda x: x * 1e-9])
def test_units_do_not_change_the_design(change):
    moved = table().assign(x=lambda t: change(t.x))
    assert_same(prepare(moved, "y ~ x + z"), prepare(table(), "y ~ x + z"), atol=1e-6)
    curved = "y ~ x * z * t + I(x**2) + I(x**3) + g * x"
    designs = [prepare(data, curved, treatment="t").outcome for data in (moved, table())]
    assert_same_span(*(np.vstack(design.by_arm) for design in designs), atol=1e-4)


def test_a_model_that_depends_on_the_origin_keeps_it():
    data = table().assign(x=lambda t: t.x + 2000)
    expected = np.column_stack([np.ones(60), data.x * data.z])
    assert_same_span(prepare(data, "y ~ x:z").outcome.matrix, expected)


def test_one_design_serves_both_models_when_it_can():
    sample = prepare(table(), "y ~ x + z", propensity="z + x")
    assert sample.propensity is sample.outcome


def test_naming_the_treatment_pools_the_outcome_model():
    right = "t * x + I(t * z) + C(t):g + center(t):I(z**2)"
    sample = prepare(table(), f"y ~ {right}", treatment="t")
    spec = formulaic.model_matrix(right, table()).model_spec
    theirs = np.vstack([spec.get_model_matrix(table().assign(t=arm)) for arm in (0, 1)])
    assert_same_span(np.vstack(sample.outcome.by_arm), theirs)
    assert sample.propensity.names == ("Intercept", "x")
    assert sample.response.names == ("Intercept", "t", "x")
    assert not prepare(table(), "y ~ x", treatment="t").pooled


def test_the_response_model_has_full_rank_in_the_arms_with_gaps():
    data = table().assign(y=lambda t: t.y.where(t.t == 1, 1.0))
    assert prepare(data, "y ~ x", treatment="t").response.names == ("Intercept", "x")
    assert prepare(data.dropna(), "y ~ x", treatment="t").response is None


def test_covariates_are_the_raw_columns():
    found = prepare(table(), "y ~ exp(x) + C(t)", propensity="z").covariates
    assert [(c.name, c.levels, c.in_outcome) for c in found] == [
        ("t", ("0", "1"), True), ("x", (), True), ("z", (), False),
    ]  # fmt: skip
    np.testing.assert_array_equal(found[1].values, table().x)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ wieght", {}, "Did you mean 'weight'"),
        ("y ~ log(wieght)", {}, "Did you mean 'weight'"),
        ("y ~ x", {"cluster": "wieght"}, "Did you mean 'weight'"),
        ("y ~ sqrt(x)", {}, "np.sqrt"),
        ("y ~ log(t)", {}, r"'log\(t\)' is infinite or undefined in 30 rows"),
        ("log(t) ~ x", {}, "30 rows"),
        ("log(x) ~ z", {}, "undefined"),
        ("y ~ log(g)", {}, "'g' holds text"),
        ("y ~ 0 + x", {}, "no intercept"),
        ("y ~ x +", {}, "Cannot read"),
        ("y ~ x | z", {}, "A bar gives varying intercepts only"),
        ("y ~ ", {}, "y ~ 1"),
        ("x + z", {}, "needs a column"),
        ("y - x ~ z", {}, "inside I"),
        ("y - (x) ~ z", {}, "inside I"),
        ("y + x ~ z", {}, "inside I"),
        ("y ~ y + x", {}, "among the outcome model's terms"),
        ("y ~ x.mean()", {}, "one value for each row"),
        ("y ~ C(g, levels=['west'])", {}, "'north'"),
        ("y ~ x", {"propensity": "y ~ x"}, "only a right-hand side"),
        ("y ~ x", {"treatment": "t", "propensity": "t + x"}, "cannot predict itself"),
        ("y ~ I(t - t.mean())", {"treatment": "t"}, "other rows"),
        ("y ~ x", {"treated": 1}, "only with a `treatment`"),
        (None, {}, "must be a formula"),
    ],
)
def test_bad_formulas_are_explained(formula, options, message):
    with pytest.raises(InputError, match=message):
        prepare(table().assign(weight=1), formula, **options)


def test_any_text_gives_a_sample_or_an_input_error():
    rng, data = np.random.default_rng(0), table()
    pieces = [
        *"xzgt.+-*:/^()`'{}|~,012 ",
        "**",
        "C(",
        "I(",
        "Q(",
        "bs(",
        "log(",
        "%in%",
        "_column9_",
        "\\",
    ]
    made = 0
    for _ in range(1500):
        try:
            sample = prepare(data, "y ~ " + "".join(rng.choice(pieces, rng.integers(1, 7))))
        except InputError:
            continue
        made += 1
        assert np.isfinite(sample.outcome.matrix).all()
    assert made > 20


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("id", "'id' has 5,000 different values"),
        ("C(x0)", "looks like an ID"),
        ("(. - id)**9", "expands to more than"),
        ("*".join(f"x{j}" for j in range(25)), "expands to more than"),
        ("a:b", "limit is 2,000"),
        ("bs(x0, df=100000)", "limit is 2,000"),
    ],
)
def test_huge_designs_are_refused_before_the_memory_is_taken(right, message):
    data = pd.DataFrame(np.random.default_rng(0).random((5000, 26))).add_prefix("x")
    data = data.assign(id=data.index.map("p{}".format), a=(data.index % 500).map("a{}".format))
    data["b"] = data.a.to_numpy()[::-1]
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            prepare(data, f"x25 ~ {right}")
        assert tracemalloc.get_traced_memory()[1] < 15e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("limit", ["ROWS", "COLUMNS", "TABLE_CELLS", "DESIGN_CELLS"])
def test_each_limit_is_applied(limit, monkeypatch):
    monkeypatch.setattr(limits, limit, 4)
    with pytest.raises(InputError, match="limit is 4"):
        prepare(table(), "y ~ x")


def test_a_propensity_model_alone():
    sample = prepare_indicator(table(), "y.notna() ~ . - t")
    np.testing.assert_array_equal(sample.group, table().y.notna())
    assert [c.name for c in sample.covariates] == ["g", "x", "z"]


def test_the_target_regression_uses_the_samples_rows():
    data = table().assign(z=lambda t: t.z.mask(t.index < 3))
    sample = prepare(data, "y ~ x + z", missing_covariates="drop")
    design = target_design(data, "y ~ z", sample)
    np.testing.assert_allclose(design.matrix[:, 1] * design.scale[1] + design.center[1], data.z[3:])
    with pytest.raises(InputError, match="must be complete"):
        target_design(data, "y ~ z", prepare(data, "y ~ x"))
    with pytest.raises(InputError, match="collinear"):
        target_design(data, "y ~ x + I(2 * x)", sample)

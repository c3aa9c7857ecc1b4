"""Terms that would vanish from a formula, and spellings that belong to R."""

import re

import numpy as np
import pandas as pd
import pytest

import bayes_dr as bd
from bayes_dr.data.outcome_range import check_outcome
from bayes_dr.data.prepare import prepare
from bayes_dr.data.regressions import prepare_indicator, target_design
from bayes_dr.errors import InputError
from tests.data.tables import assert_same, table

ARGUMENTS = {
    "outcome": lambda right: prepare(table(), f"y ~ {right}"),
    "propensity": lambda right: prepare(table(), "y ~ x", propensity=right),
    "response": lambda right: prepare(table(), "y ~ x", treatment="t", response=right),
    "π-model alone": lambda right: prepare_indicator(table(), f"t ~ {right}"),
    "target": lambda right: target_design(table(), f"y ~ {right}", prepare(table(), "y ~ x + z")),
}


@pytest.mark.parametrize("argument", ARGUMENTS)
@pytest.mark.parametrize(
    ("right", "message"),
    [
        *((f"x + {term}", "I(x**2)") for term in ("x**2", "x^2", "x:x", "x*x", "x:z:x", "x/x")),
        ("z * (x)^3", "I(x**3)"),
        ("exp(x)**2", "I(exp(x)**2)"),
        ("(x:z)**2", "I((x * z)**2)"),
        (". - zz", "Did you mean 'z'"),
        ("x - exp(zz)", "Did you mean 'z'"),
        ("x - z", "subtracts 'z'"),
        ("-z + x + z", "subtracts 'z'"),
        ("C(g) + x - g", "subtracts 'g'"),
        (". - x:z", "subtracts 'x:z'"),
        ("x + g - (g + z)", "subtracts 'z'"),
        ("x + (-z)", "subtracts 'z'"),
        ("x**0.5", "I(x**0.5)"),
    ],
)
def test_an_operator_that_does_nothing_is_refused(argument, right, message):
    with pytest.raises(InputError, match=re.escape(message)):
        ARGUMENTS[argument](right)


@pytest.mark.parametrize("right", ["x * (x + z)", "x * z * x"])
def test_a_square_lost_among_other_products_gets_a_warning(right):
    for sample in ARGUMENTS["outcome"](right), prepare(table(), "y ~ x * z", propensity=right):
        assert "I(x**2)" in sample.warnings[0]


@pytest.mark.parametrize(
    ("right", "fitted"),
    [
        ("(x + z)**2", "x + z + x:z"),
        ("(x + z)^3", "x + z + x:z"),
        ("(x + z) * (x + z)", "(x + z) * (x + z)"),
        ("(x + z + g)**2 - z:x - g:z", "g + x + z + g:x"),
        ("x * (. - g)", "x + z + x:z"),
        (". - t - y - g", "x + z"),
        ("x / z", "x + x:z"),
        ("0 + g", "0 + g"),
        ("z * x", "z * x"),
    ],
)
def test_other_formulas_pass_and_show_their_terms(right, fitted):
    sample = prepare(table(), f"y ~ {right}", treatment="t")
    assert (sample.outcome.formula, sample.warnings) == (fitted, ())
    assert_same(sample, prepare(table(), f"y ~ {fitted}", treatment="t"))


def test_the_summary_shows_the_terms_that_were_fitted():
    data = table().assign(one=1, z=lambda t: t.z.mask(t.index < 7))
    fit = bd.mean(data, "y ~ x + one + z", method="ols", missing_covariates="indicator")
    assert "gaussian: `missing(z)` + x + z\n" in str(fit.summary())


@pytest.mark.parametrize(
    ("term", "cure"),
    [
        ("factor(x)", "C(x)"),
        ("as.factor(x)", "C(x)"),
        ("relevel(g, ref='west')", "Treatment("),
        ("as.numeric(x)", "I(x.astype(float))"),
        ("ifelse(x > 0, a, b)", "np.where(x > 0, a, b)"),
        ("ns(x, 4)", "cr(x, df=4, constraints='center')"),
        ("splines::bs(x)", "bs(x, df=5)"),
        ("cut(x, 3)", "C(np.digitize(x, [10, 20], right=True))"),
        ("sqrt(x)", "np.sqrt"),
        ("pmin(a, b)", "np.minimum(a, b)"),
        ("I(x %in% c(1, 2))", "x.isin([1, 2])"),
        ("I(!a)", "I(~a)"),
        ("I(a && b)", "(a > 0) & (b > 0)"),
        ("poly(x, 2, raw=TRUE)", "True"),
        ("data$x", "without its table"),
        ("I(x^2)", "I(x**2)"),
        ("I(2^x)", "I(x**2)"),
        ("log(x, 2)", "np.log2(x)"),
        ("log(x, base=10)", "np.log10(x)"),
    ],
)
def test_a_spelling_from_r_gets_a_cure_that_works(term, cure):
    data = table().assign(x=np.arange(60) // 2 + 1, a=lambda t: t.t > 0, b=lambda t: t.z > 0)
    with pytest.raises(InputError, match=re.escape(cure)):
        prepare(data, f"y ~ {term}")
    if re.fullmatch(r"[\w.]+\(.*\)", cure):
        assert prepare(data, f"y ~ {cure}").warnings == ()


def test_more_coefficients_than_rows_are_counted():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 51))).add_prefix("v")
    with pytest.raises(InputError, match="30 rows for the 51 coefficients"):
        prepare(data, "v0 ~ .")


@pytest.mark.parametrize(
    ("values", "events"), [([0.2, 0.5, 0.997], None), ([1, 2], [0, 1]), ([0, 1, 2], [0, 0, 1])]
)
def test_an_outcome_that_is_not_binary_gets_a_cure_that_works(values, events):
    data = table().assign(**{"my y": np.resize(values, 60)})
    with pytest.raises(InputError) as caught:
        check_outcome(prepare(data, "`my y` ~ x"), "bernoulli")
    cure = re.search(r"'(I\(.*\)) ~", str(caught.value))
    if events is None:
        assert not cure
        assert "proportion, use family='gaussian'" in str(caught.value)
    else:
        np.testing.assert_array_equal(prepare(data, f"{cure[1]} ~ x").y, np.resize(events, 60))

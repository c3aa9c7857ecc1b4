"""The y-model: two parts for amounts, double robustness in any family, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import bayes_dr as bd
from bayes_dr.data.prepare import prepare
from bayes_dr.formula.support import unsupported
from tests.frequentist.test_sandwich import check_influence
from tests.frequentist.variants import run

USING_IT = ["ols", "strat-pi-m", "bc-ols", "wls", "pi-cov", "inv-pi-cov"]
GAMMA = sm.families.Gamma(sm.families.links.Log())


def amounts(n=500, zeros=True, bend=0.0):
    """`full` is the outcome, `y` is that where `a` is 1, and `p` is the chance of that."""
    rng = np.random.default_rng(0)
    x, z = rng.uniform(-2, 2, (2, n))
    p, mean = expit(0.3 + 0.7 * x), np.exp(0.8 * x + bend * x**2 - 0.2 * z)
    full = rng.gamma(3, mean / 3) * (rng.random(n) < (expit(1 + 0.5 * z) if zeros else 1))
    a = 1 * (rng.random(n) < p)
    table = pd.DataFrame({"x": x, "z": z, "p": p, "a": a, "full": full})
    return table.assign(y=table["full"].where(a == 1))


def two_parts(rows, terms, y):
    positive = smf.glm(f"{y} ~ {terms}", rows[rows[y] > 0], family=GAMMA).fit(tol=1e-13)
    if rows[y].all():
        return positive.predict
    logit = smf.logit(f"I(1 * ({y} > 0)) ~ {terms}", rows).fit(disp=0)
    return lambda table: logit.predict(table) * positive.predict(table)


@pytest.mark.parametrize("zeros", [False, True])
def test_gamma_is_statsmodels_regression_in_one_part_or_two(zeros):
    table = amounts(zeros=zeros)
    fit = run(prepare(table, "y ~ x + z"), "ols", family="gamma")
    expected = two_parts(table.dropna(), "x + z", "y")(table)
    np.testing.assert_allclose(fit.prediction[:, 0], expected, rtol=1e-6)
    assert any("two parts" in note for note in fit.notes) == zeros
    assert not fit.warnings


def test_a_pooled_model_has_two_parts():
    table = amounts()
    fit = run(prepare(table, "full ~ a * x + z", treatment="a"), "ols", family="gamma")
    predict = two_parts(table, "a * x + z", "full")
    np.testing.assert_allclose(fit.means, [predict(table.assign(a=a)).mean() for a in (0, 1)], 1e-6)


def test_levels_and_arms_with_only_zeros_or_with_none():
    table = amounts().assign(g=np.arange(500) % 3)
    table["y"] = table["y"] * (table["g"] != 1) + (table["g"] == 2)
    fit = bd.mean(table, "y ~ C(g)", propensity="x", method="ols", family="gamma")
    assert fit.estimate == pytest.approx(table.groupby("g")["y"].transform("mean").mean())
    assert any("Separation in the logit part" in warning for warning in fit.warnings)
    table["y"] = (table["full"] + 1) * table["a"]
    fit = bd.effect(table, "y ~ 1", treatment="a", method="wls", family="gamma")
    assert fit.estimate == pytest.approx(table["y"][table["a"] == 1].mean())


def test_too_few_amounts_above_zero_are_refused():
    table = amounts()
    table["y"] *= table.index.isin(table.index[table["y"] > 0][:2])
    with pytest.raises(bd.InputError, match="The 2 rows with 'y' above 0 are too few"):
        bd.mean(table, "y ~ x + z", method="ols", family="gamma")


@pytest.mark.parametrize("method", ["ols", "bc-ols", "wls", "wls(form=nr)", "inv-pi-cov"])
@pytest.mark.parametrize("zeros", [False, True])
def test_gamma_influence(method, zeros):
    table = amounts(zeros=zeros, bend=0.2)
    check_influence(prepare(table, "y ~ x + z"), method, family="gamma")
    pooled = prepare(table, "full ~ a + x", treatment="a")
    check_influence(pooled, method, family="gamma", estimand="att")


def test_the_bootstrap_of_two_parts_agrees_with_the_sandwich():
    sample = prepare(amounts(), "y ~ x + z")
    sandwich, resampled = (
        run(sample, "wls", family="gamma", se=se, resamples=150).covariance[0, 0]
        for se in ("sandwich", "bootstrap")
    )
    assert abs(np.log(sandwich / resampled)) < 3.5 * np.sqrt(2 / 150)


def test_coefficients_say_which_score_they_solve():
    table = amounts()
    options = {"known_propensity": "p", "family": "gamma", "method": "ols"}
    fit = bd.coefficients(table, "y ~ x", outcome="y ~ x + z", **options)
    table["m"] = two_parts(table.dropna(), "x + z", "y")(table)
    expected = smf.glm("m ~ x", table, family=sm.families.Poisson()).fit().params
    np.testing.assert_allclose(fit.tidy()["estimate"], expected, atol=1e-6)
    assert "Poisson quasi-score" in fit.summary()


NOT_CANONICAL = [
    ("gamma", None, lambda y: y),
    ("gamma", None, lambda y: y + 0.1),
    ("negativebinomial", None, np.round),
    ("gaussian", "log", lambda y: y),
    ("poisson", "identity", lambda y: np.round(y) + 9),
    ("bernoulli", "probit", lambda y: np.sign(np.floor(y))),
]


@pytest.mark.parametrize(("family", "link", "recode"), NOT_CANONICAL)
@pytest.mark.parametrize("method", ["wls", "inv-pi-cov", "pi-cov"])
def test_the_right_residuals_add_up_to_zero_in_any_family(method, family, link, recode):
    table = amounts(bend=0.4)
    y = table["y"] = recode(table["full"])
    sample = prepare(table, "y ~ a + x", treatment="a", known_propensity="p")
    fit = run(sample, method, family=family, outcome_link=link)
    for arm, chance in enumerate([1 - table["p"], table["p"]]):
        h = pd.get_dummies(pd.qcut(chance, 5)).T if method == "pi-cov" else 1 / chance
        residuals = (table["a"] == arm) * (y - fit.prediction[:, arm])
        np.testing.assert_allclose(h.to_numpy(float) @ residuals, 0, atol=1e-6)
        assert fit.means[arm] == pytest.approx(fit.prediction[:, arm].mean())


@pytest.mark.parametrize(("family", "link", "recode"), NOT_CANONICAL[:4])
def test_a_right_pi_model_mends_a_wrong_y_model_in_any_family(family, link, recode):
    table = amounts(30_000, bend=0.4)
    table["y"] = recode(table["y"])
    sample, truth = prepare(table, "y ~ x"), recode(table["full"]).mean()
    for method in ("ols", "wls", "inv-pi-cov", "pi-cov(basis=linear)"):
        fit = run(sample, method, family=family, outcome_link=link)
        error = abs(fit.means[0] - truth) / np.sqrt(fit.covariance[0, 0])
        assert (error < 3) == (method != "ols"), (method, error)


def test_unequal_variances_leave_the_residuals_balanced():
    table = amounts(bend=0.4).eval("v = exp(x)")
    fit = run(prepare(table, "y ~ x", variance="v", known_propensity="p"), "wls")
    assert ((table["y"] - fit.prediction[:, 0]) / table["p"]).sum() == pytest.approx(0, abs=1e-8)


def test_weighted_regression_keeps_its_slopes_doubly_robust():
    table = amounts(30_000, bend=0.4)
    fit = bd.coefficients(table, "y ~ x", method="wls", family="gamma").tidy()
    truth = smf.glm("full ~ x", table, family=sm.families.Poisson()).fit().params.to_numpy()
    assert (np.abs(fit["estimate"] - truth) < 3 * fit["se"]).all()


def test_a_log_link_that_blows_up_says_so():
    table = amounts()
    table.loc[table.index[table["a"] == 0][0], "x"] = 12
    fit = run(prepare(table, "y ~ x + z"), "ols", family="gamma")
    assert fit.means[0] > 5 * table["full"].mean()
    assert "extrapolates" in fit.warnings[0]


def determined():
    rng, k = np.random.default_rng(1), np.arange(240)
    x, u, y = rng.standard_normal((3, 240))
    t, left = 1 * (k % 6 < 3), 1 * (rng.random(240) < 0.5)
    columns = {"site": np.array(list("ABCDEF"))[k % 6], "copy": 2.5 * t + 7, "v": t - 3 * u}
    columns |= {"left": left, "right": left ^ t, "short": (t - 3 * u).astype("float32")}
    columns |= {"three": k % 3, "dose": 10.0 * (k % 3), "ward": np.where(k % 3 == 2, "a", "b")}
    return pd.DataFrame({"x": x, "u": u, "y": y + x, "t": t, **columns})


@pytest.mark.parametrize(
    ("terms", "treatment", "names"),
    [
        ("t + x + site", "t", ["site"]),
        ("t * x + copy", "t", ["copy"]),
        ("t * site + x", "t", ["site"]),
        ("t + x + u + v", "t", ["u", "v"]),
        ("t + x + u + short", "t", ["u", "short"]),
        ("t + x + left * right", "t", ["left", "right"]),
        ("t:x + copy:x + x", "t", ["copy"]),
        ("three + x + site", "three", ["site"]),
        ("three + x + dose", "three", ["dose"]),
        ("three + x + ward", "three", ["ward"]),
    ],
)
def test_a_covariate_that_determines_the_treatment_is_named(terms, treatment, names):
    sample = prepare(determined(), f"y ~ {terms}", treatment=treatment, propensity="x")
    said = unsupported(sample, sample.outcome, sample.observed, sample.observed, "rows")
    for method in USING_IT:
        for estimand in ("ate", "att", "ato"):
            with pytest.raises(bd.InputError) as refusal:
                run(sample, method, estimand=estimand)
            for text in (said, str(refusal.value)):
                plain = text.replace("x:", "").replace(":x", "")
                assert all(repr(name) in plain for name in [treatment, *names]), text


def test_a_covariate_that_nearly_determines_it_is_fitted():
    table = determined()
    table.loc[0, "t"] = 0
    fit = bd.effect(table, "y ~ t + x + site", treatment="t", propensity="x", method="ols")
    assert fit.estimate == pytest.approx(smf.ols("y ~ t + x + site", table).fit().params["t"])


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "negativebinomial"])
@pytest.mark.parametrize("terms", ["x + rare", "x + near + rare"])
def test_separation_names_its_terms_and_counts_its_rows(family, terms):
    table = amounts().assign(rare=1 * (np.arange(500) < 30)).eval("near = x + 0.001 * z")
    y = np.round(table["y"]) * (1 - table["rare"])
    table["y"] = y.clip(upper=1) if family == "bernoulli" else y
    fit = run(prepare(table, f"y ~ {terms}"), "ols", family=family)
    rows = f"{table['a'][:30].sum()} of its {table['a'].sum()} rows"
    assert f"model: 'rare' can predict 'y' perfectly in {rows}" in fit.warnings[0]


@pytest.mark.parametrize("method", ["wls", "inv-pi-cov", "pi-cov"])
def test_a_pooled_model_without_an_intercept_for_each_arm_is_still_doubly_robust(method):
    table = amounts(20_000)
    table["y"] = 3 * table.a + table.x + np.random.default_rng(1).standard_normal(len(table))
    options = {"treatment": "a", "method": method}
    fit = bd.effect(table, "y ~ x + a:x", **options)
    assert abs(fit.estimate - 3) < 4 * fit.se < 0.15
    assert any("shifted" in note for note in fit.notes)
    for formula in "y ~ a * x", "y ~ x + I(1 - a)":
        assert not any("shifted" in note for note in bd.effect(table, formula, **options).notes)

"""The estimators against the paper's formulas written out with statsmodels, and their algebra."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

from bayes_dr.core.fit import Cache
from bayes_dr.data.prepare import prepare
from tests.frequentist.variants import EVERY, run
from tests.populations import FORMULA, nonresponse, trial

seeds, every = st.integers(0, 10_000), st.sampled_from(EVERY)


@pytest.fixture(scope="module")
def by_hand():
    d = nonresponse(403, bend=1)
    d["eta"] = sm.Logit(d["t"] * 1, sm.add_constant(d[["x1", "x2"]])).fit(disp=0).fittedvalues
    d["w"] = 1 + np.exp(-d["eta"])
    d["m"] = smf.ols(FORMULA, d).fit().predict(d)
    d["e"], d["s"] = d["y"] - d["m"], pd.qcut(d["eta"], 5, labels=False)
    d["c"], d["coarse"] = (
        pd.qcut(d["m"], 5, labels=False),
        1 / d.groupby("s")["t"].transform("mean"),
    )
    r, rate = d[d["t"]], d["t"].mean()
    knots = d["eta"].quantile([0.25, 0.5, 0.75]).tolist()
    hinges = [f"np.maximum(eta - {knot}, 0)" for knot in knots]

    def regress(extra="", weights=1.0):
        return smf.wls(FORMULA + extra, r, weights=weights).fit().predict(d)

    def combined(nonrespondents):
        return rate * r["y"].mean() + (1 - rate) * nonrespondents

    cells = d.groupby(["s", "c"])["y"].transform("mean")
    assert cells.isna().any()
    found = {
        "naive": r["y"].mean(),
        "ht": (r["w"] * r["y"]).sum() / len(d),
        "ipw-pop": np.average(r["y"], weights=r["w"]),
        "ipw-pop(truncate=0.9)": np.average(r["y"], weights=r["w"].clip(0, r["w"].quantile(0.9))),
        "ipw-pop(shrink=0.25)": np.average(r["y"], weights=3 * r["w"] + r["w"].mean()),
        "ipw-nr": combined(np.average(r["y"], weights=r["w"] - 1)),
        "strat-pi": d.groupby("s")["y"].transform("mean").mean(),
        "strat-pi(form=nr)": combined(d.groupby("s")["y"].transform("mean")[~d["t"]].mean()),
        "strat-pi(classes=3)": d["y"].groupby(pd.qcut(d["eta"], 3, False)).transform("mean").mean(),
        "ols": d["m"].mean(),
        "strat-pi-m": cells.fillna(smf.ols("y ~ C(s) + C(c)", r).fit().predict(d)).mean(),
        "bc-ols": d["m"].mean() + (r["w"] * r["e"]).sum() / len(d),
        "bc-ols(correction=normalized)": d["m"].mean() + np.average(r["e"], weights=r["w"]),
        "bc-ols(correction=nr)": combined(
            d["m"][~d["t"]].mean() + np.average(r["e"], weights=r["w"] - 1)
        ),
        "bc-ols(correction=stratified)": (d["m"] + d.groupby("s")["e"].transform("mean")).mean(),
        "wls": regress(weights=r["w"]).mean(),
        "wls(form=nr)": combined(regress(weights=r["w"] - 1)[~d["t"]].mean()),
        "wls(form=coarsened)": regress(weights=r["coarse"]).mean(),
        "pi-cov": regress("+ C(s)").mean(),
        "pi-cov(basis=linear)": regress("+" + "+".join(hinges)).mean(),
        "pi-cov(basis=quadratic)": regress(f"+ I(eta**2) + I({hinges[1]}**2)").mean(),
        "inv-pi-cov": regress("+ w").mean(),
    }
    return prepare(d, FORMULA), found


def test_every_estimator_is_its_formula(by_hand):
    sample, expected = by_hand
    found = {method: run(sample, method).means[0] for method in expected}
    assert found == pytest.approx(expected, abs=1e-8)


def test_unequal_variances_weight_the_regression():
    d = nonresponse(bend=1).eval("v = exp(x1)")
    expected = smf.wls(FORMULA, d, weights=1 / d["v"]).fit().predict(d).mean()
    assert run(prepare(d, FORMULA, variance="v"), "ols").means[0] == pytest.approx(expected)


def test_overlap_weights_balance_the_covariates_exactly():
    d = trial().eval("z = 3 * x1 - x2")
    means = run(prepare(d, "z ~ x1 + x2", treatment="a"), "ipw-pop", estimand="ato").means
    assert means[0] == pytest.approx(means[1], abs=1e-9)


@pytest.mark.parametrize("method", [m for m in EVERY if m.startswith(("bc", "wls", "pi", "inv"))])
@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.parametrize("formula", ["y ~ x2", "y ~ a + x2"])
def test_a_right_selection_model_repairs_a_wrong_y_model(method, estimand, formula):
    d = trial(6000)
    gone = np.random.default_rng(1).logistic(size=6000) > 1.5 + d["x1"] * (d["a"] - 0.5)
    d["y"] = d["y"].mask(gone)
    sample = prepare(d, formula, treatment="a", propensity="x1", response="a * x1")
    fit, contrast = run(sample, method, estimand=estimand), np.array([-1, 1])
    bias = run(sample, "ols", estimand=estimand).means @ contrast - 3
    left = 0.1 * bias if method in EVERY[12:] else 0  # five classes remove nine tenths of it
    assert bias > 1
    assert abs(fit.means @ contrast - 3) < left + 3 * np.sqrt(contrast @ fit.covariance @ contrast)


@given(seeds, every)
def test_a_mean_is_one_arm_of_an_effect(seed, method):
    d = nonresponse(seed=seed, bend=1)
    mean, both = run(prepare(d, FORMULA), method), prepare(d, "full ~ x1 + x2", treatment="t")
    for j, estimand in enumerate(["ate", "atc", "att"]):
        effect = run(both, method, estimand=estimand)
        assert effect.means[1] == pytest.approx(mean.means[j])
        assert effect.covariance[1, 1] == pytest.approx(mean.covariance[j, j])


@given(seeds, st.sampled_from([m for m in EVERY if m != "ht"]))
def test_units_and_row_order_do_not_matter(seed, method):
    d = nonresponse(seed=seed, bend=1)
    moved = d.eval("y = y * 1e6 + 1e9").eval("x1 = x1 * 1e6").eval("x2 = x2 + 1e9")[::-1]
    plain, fit = run(prepare(d, FORMULA), method), run(prepare(moved, "y ~ x2 + x1"), method)
    np.testing.assert_allclose((fit.means - 1e9) / 1e6, plain.means, 1e-6)
    np.testing.assert_allclose(fit.covariance / 1e12, plain.covariance, 1e-4, 1e-7)


@given(seeds, every, st.floats(1e-6, 1e6))
def test_the_scale_of_survey_weights_does_not_matter(seed, method, factor):
    d = nonresponse(seed=seed).eval("w = exp(x2 / 3)")
    one, other = (
        run(prepare(d.assign(w=d["w"] * k), FORMULA, weights="w"), method) for k in (1, factor)
    )
    np.testing.assert_allclose(one.means, other.means)
    np.testing.assert_allclose(one.covariance, other.covariance, 1e-6)


@given(seeds, every)
def test_a_constant_propensity_corrects_nothing(seed, method):
    sample = prepare(nonresponse(seed=seed), FORMULA, propensity="1")
    fit = run(sample, method)
    if method != "strat-pi-m":
        assert fit.means == pytest.approx(
            run(sample, "naive" if fit.prediction is None else "ols").means
        )
    assert np.isfinite(fit.covariance).all()


@given(seeds)
def test_identities(seed):
    sample = prepare(nonresponse(seed=seed, bend=1), FORMULA)
    rate = sample.observed.mean()
    for one, other in [
        ("strat-pi", "strat-pi(form=nr)"),
        ("strat-pi(classes=1)", "naive"),
        ("ipw-pop(shrink=1)", "naive"),
        ("pi-cov(classes=1)", "ols"),
    ]:
        assert run(sample, one).means == pytest.approx(run(sample, other).means)
    for method in (
        "ipw-nr",
        "ols",
        "bc-ols(correction=nr)",
        "wls(form=nr)",
        "pi-cov",
        "strat-pi-m",
    ):
        everyone, missing, seen = run(sample, method).means
        assert everyone == pytest.approx((1 - rate) * missing + rate * seen)
    for method in ("wls", "inv-pi-cov"):  # their weighted residuals vanish, so they solve (8)
        fit = run(sample, method)
        assert np.nansum((sample.y - fit.prediction[:, 0]) / fit.propensity[:, 1]) == pytest.approx(
            0, abs=1e-7
        )


@pytest.mark.parametrize("formula", [FORMULA, "y ~ a + x1"])
def test_a_shared_cache_changes_nothing(formula):
    d = trial()
    sample, cache = (
        prepare(d.assign(y=d["y"].mask(d.index % 7 == 0)), formula, treatment="a"),
        Cache(),
    )
    for settings in [
        {},
        {"estimand": "att"},
        {"estimand": "ato"},
        {"clip": (0.3, 0.7)},
        {"link": "probit"},
        {},
    ]:
        for method in EVERY:
            alone, shared = run(sample, method, **settings), run(sample, method, cache, **settings)
            np.testing.assert_allclose(shared.influence, alone.influence, atol=1e-14)
            for field in ("means", "propensity", "response", "prediction", "warnings", "notes"):
                np.testing.assert_equal(getattr(shared, field), getattr(alone, field))

"""What the estimators refuse, and what they say they did."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import bayes_dr as bd
from bayes_dr.core.tape import Node, gradient, solution
from bayes_dr.models import glm
from tests.frequentist.variants import EVERY
from tests.populations import FORMULA, nonresponse, trial, with_family


def says(fit, words):
    return words in " ".join(fit.summary().split())


@pytest.mark.parametrize("method", EVERY)
def test_with_nothing_missing_the_answer_is_the_mean(method):
    d = nonresponse()
    fit = bd.mean(d, "full ~ x1", method=method)
    assert (fit.estimate, fit.se) == pytest.approx((d["full"].mean(), d["full"].sem(ddof=0)))


@pytest.mark.parametrize("link", ["logit", "probit", "robit"])
@pytest.mark.parametrize("cause", ["x1 > 0", "t & (x1 < 1)"])
def test_separation_is_refused_by_name(link, cause):
    d = nonresponse()
    d = d.assign(y=d["full"].where(d.eval(cause)), z=np.maximum(d["x1"] - 1, 0))
    term = "x1" if cause == "x1 > 0" else "z"
    with pytest.raises(bd.InputError, match=f"(?i)(?=.*separation).*'{term}'"):
        bd.mean(d, FORMULA, propensity=f"x2 + {term}", method="ipw", link=link)


@pytest.mark.parametrize("method", ["ols", "ipw-pop", "bc-ols", "wls", "pi-cov"])
@pytest.mark.parametrize("level", ["aside", "zone"])  # the reference level, and another
def test_a_level_without_respondents_is_refused(method, level):
    d = nonresponse()
    d["region"] = np.where(~d["t"] & (d["x2"] > 1), level, np.where(d.index % 2, "n", "s"))
    with pytest.raises(bd.InputError, match=f"'region'.*'{level}'"):
        bd.mean(d, "y ~ x1 + region", method=method)
    with pytest.raises(bd.InputError, match=f"'region'.*'{level}'"):
        bd.mean(d, "y ~ x1", propensity="region", method="ipw")


def test_a_level_in_one_arm_is_refused_only_where_it_is_needed():
    d = trial()
    d["region"] = np.where((d["a"] == 0) & (d["x2"] > 1), "north", "south")
    with pytest.raises(bd.InputError, match=r"'region'.*'north'"):
        bd.effect(d, "y ~ x1 + region", treatment="a", method="ols")
    fit = bd.effect(d, "y ~ x1 + region", treatment="a", method="ols", estimand="att")
    model, treated = smf.ols("y ~ x1 + region", d[d["a"] == 0]).fit(), d[d["a"] == 1]
    assert fit.estimate == pytest.approx((treated["y"] - model.predict(treated)).mean())


def test_the_att_needs_no_model_of_the_treated():
    d = trial()
    d = d[(d["a"] == 0) | (d["a"].cumsum() <= 3)]
    fit = bd.effect(d, FORMULA, treatment="a", method="ols", estimand="att")
    assert abs(fit.estimate - 3) < 4 * fit.se
    with pytest.raises(bd.InputError, match=r"3 .*3 "):
        bd.effect(d, FORMULA, treatment="a", method="ols")


@pytest.mark.parametrize("method", ["ipw-pop", "bc-ols", "wls", "pi-cov(basis=linear)"])
def test_collinear_columns_change_nothing(method):
    d = nonresponse(bend=1).eval("x3 = 2 * x1").eval("year = 2000 + 10 * x1")
    for odd, plain in [
        ("y ~ x3 + x1 + x2", FORMULA),
        ("y ~ year + I(year**2) + x2", "y ~ x1 + I(x1**2) + x2"),
    ]:
        fit, expected = bd.mean(d, odd, method=method), bd.mean(d, plain, method=method)
        assert (fit.estimate, fit.se) == pytest.approx((expected.estimate, expected.se))


@pytest.mark.parametrize("method", [m for m in EVERY if "strat" in m or "coars" in m] + ["pi-cov"])
def test_an_empty_stratum_says_how_to_use_fewer(method):
    d = nonresponse()
    d["y"] = d["y"].mask(d["x1"] < d["x1"].quantile(0.21))
    with pytest.raises(bd.InputError, match=r"Stratum 1 of 5 .* empty.*classes=3"):
        bd.mean(d, FORMULA, propensity="x1", method=method)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"method": "ipw", "clip": (0.3, 0.9)}, "Clipping π̂ to [0.3, 0.9], as asked, moved"),
        ({"method": "ht(truncate=0.9)"}, "truncated at their 0.9 quantile"),
        ({"method": "ipw-nr(shrink=0.5)"}, "shrunk 50%"),
        ({"method": "strat-pi-m"}, "filled by the additive"),
        ({"method": "pi-cov(basis=linear)"}, "1 of the 4 propensity terms"),
        ({"method": "strat-pi", "propensity": "I(x1 > -1.3)"}, "leave 2 of the 5 classes"),
    ],
)
def test_what_was_done_is_said(arguments, words):
    assert says(bd.mean(nonresponse(), FORMULA, **arguments), words)


def test_an_optimiser_that_stops_early_warns(monkeypatch):
    monkeypatch.setattr(glm, "MAX_ITERATIONS", 1)
    fit = bd.mean(nonresponse(), FORMULA, method="ipw")
    assert any("stopped before it converged" in warning for warning in fit.warnings)


def test_a_singular_bread_is_reported():
    leaf = Node(np.ones(2))
    with pytest.raises(bd.InputError, match="singular"):
        gradient(solution(np.zeros(2), leaf, lambda: np.ones((2, 2))).sum(), leaf)


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "negativebinomial"])
def test_a_level_without_events_is_predicted_as_none(family):
    d = with_family(nonresponse(), family).eval("g = x2 > 1")
    d["y"] *= ~d["g"]
    fit = bd.mean(d, "y ~ g", method="ols", family=family)
    linear = bd.mean(d, "y ~ g", method="ols")  # saturated, so the family does not matter
    assert (fit.estimate, fit.se) == pytest.approx((linear.estimate, linear.se))
    assert says(fit, "Separation in the outcome model")


def test_the_response_model_allows_rows_that_always_respond_but_not_those_that_never_do():
    d = trial().eval("g = x2 > 1")
    lost = d.index % 5 == 0
    always = d.assign(y=d["y"].mask(lost & ~d["g"]))
    fit = bd.effect(always, "y ~ x1", treatment="a", response="g", method="aipw")
    assert says(fit, "always observed")
    with pytest.raises(bd.InputError, match="never have 'y'"):
        bd.effect(
            d.assign(y=d["y"].mask(lost | d["g"])),
            "y ~ x1",
            treatment="a",
            response="g",
            method="aipw",
        )


def test_the_bootstrap_is_seeded_and_counts_its_failures():
    d = nonresponse()
    d["rare"] = d.index.isin([*d.index[d["t"]][:2], *d.index[~d["t"]][:9]])
    first, again, other = (
        bd.mean(d, "y ~ x1 + rare", method="ols", se="bootstrap", resamples=60, random_seed=seed)
        for seed in (1, 1, 2)
    )
    assert first.interval == again.interval != other.interval
    assert says(first, "of 60 bootstrap resamples failed")


def test_the_bootstrap_follows_the_survey_design():
    d = nonresponse(600).assign(unit=np.arange(600) // 50, stratum=np.arange(600) // 150, size=6)
    d["y"] += 3 * np.sin(d["unit"]) + 10 * d["stratum"]
    design = {"cluster": "unit", "strata": "stratum", "fpc": "size", "method": "bc-ols"}
    linear = bd.mean(d, "y ~ x1 + stratum", **design)
    resampled = bd.mean(
        d, "y ~ x1 + stratum", **design, se="bootstrap", resamples=400, random_seed=0
    )
    assert resampled.se == pytest.approx(linear.se, rel=3 / np.sqrt(2 * 400))


@pytest.mark.parametrize("method", EVERY)
def test_an_intercept_alone_is_the_mean(method):
    d = nonresponse(bend=1)
    beta = bd.coefficients(d, "y ~ 1", outcome=FORMULA, method=method)
    mean = bd.mean(d, FORMULA, method=method)
    assert (beta.estimate.iloc[0], beta.se.iloc[0]) == pytest.approx((mean.estimate, mean.se))


@pytest.mark.parametrize(
    ("family", "theirs"),
    [
        ("gaussian", sm.families.Gaussian),
        ("bernoulli", sm.families.Binomial),
        ("poisson", sm.families.Poisson),
    ],
)
def test_weighted_coefficients_are_statsmodels(family, theirs):
    d = with_family(nonresponse(), family).eval("p = 1 / (1 + exp(-0.5 - 0.8 * x1))")
    d["z"] = 50 + 10 * d["x1"]
    fit = bd.coefficients(d, "y ~ z", method="ipw", known_propensity="p", family=family)
    r = d.dropna()
    expected = smf.glm("y ~ z", r, family=theirs(), var_weights=1 / r["p"]).fit(
        cov_type="HC0", tol=1e-12
    )
    np.testing.assert_allclose(fit.estimate, expected.params, 1e-6)
    np.testing.assert_allclose(fit.se, expected.bse, 1e-6)


def test_augmented_coefficients_solve_equation_9():
    d = nonresponse(bend=1)
    m = smf.ols(FORMULA, d).fit().predict(d)
    p = smf.logit("I(1 * t) ~ x1 + x2", d).fit(disp=0).predict(d)
    expected = smf.ols("u ~ x1", d.assign(u=m + ((d["y"] - m) / p).fillna(0))).fit().params
    np.testing.assert_allclose(bd.coefficients(d, "y ~ x1", outcome=FORMULA).estimate, expected)


def test_a_large_sampled_fraction_warns_only_if_outcomes_are_unseen():
    d = nonresponse().assign(size=800)
    assert says(bd.mean(d, FORMULA, method="ols", fpc="size"), "Leave out `fpc`")
    assert not says(bd.mean(d, "full ~ 1", method="ols", fpc="size"), "Leave out `fpc`")


def test_an_arm_without_events_has_a_risk_of_zero():
    d = with_family(trial(), "bernoulli").eval("y = y * a")
    fit = bd.effect(d, FORMULA, treatment="a", method="aipw", family="bernoulli")
    treated = bd.mean(
        d.assign(y=d["y"].where(d["a"] == 1)), FORMULA, method="aipw", family="bernoulli"
    )
    assert (fit.estimate, fit.se) == pytest.approx((treated.estimate, treated.se))
    assert says(fit, "Separation in the outcome model of arm '0'")

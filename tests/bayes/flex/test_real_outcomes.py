"""bayes-flex on outcomes that are binary, counted, skewed, wild or repeated."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import bayes_dr as bd
from bayes_dr.data.prepare import prepare
from bayes_dr.models.bayes.flex import fitting
from bayes_dr.models.bayes.flex.evidence_rows import without_copies
from tests.populations import FORMULA, nonresponse, trial

QUICK = {"draws": 250, "chains": 2, "random_seed": 1, "progressbar": False}
OUTCOMES = {
    "bernoulli": lambda x, rng: rng.random(len(x)) < expit(x - 1),
    "negativebinomial": lambda x, rng: rng.poisson(np.exp(0.4 * x) * rng.gamma(1, 2, len(x))),
    "gamma": lambda x, rng: (
        (rng.random(len(x)) < 0.7) * np.exp(4 + 0.5 * x + rng.normal(size=len(x)))
    ),
    "gaussian": lambda x, rng: x + rng.exponential(size=len(x)),
}


def deleted(outcome, n, seed=0, columns=1):
    """Rows with a large x0 seldom respond, and the logit in x0 is right."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, columns))
    full = 1.0 * outcome(x[:, 0], rng)
    table = pd.DataFrame(x).add_prefix("x")
    return table.assign(y=np.where(rng.random(n) < expit(0.4 - 0.8 * x[:, 0]), full, np.nan)), full


def family(fit):
    return fit._analysis.settings.family


@pytest.mark.parametrize("name", OUTCOMES)
def test_the_family_is_chosen_and_named(name):
    table = deleted(OUTCOMES[name], 150)[0]
    fit = bd.mean(table, "y ~ x0", **QUICK)
    assert (
        f"outcome model     {name}" in fit.summary()
        and f"so the outcome model is {name}" in fit.notes[0]
    )
    assert fit.estimate == bd.mean(table, "y ~ x0", family=name, **QUICK).estimate
    assert family(bd.mean(table, "y ~ x0", method="bayes-dr", **QUICK)) == "gaussian"


@pytest.mark.parametrize("y", [np.arange(1, 6), 100 + np.arange(5) ** 3, np.arange(5) / 4])
def test_scales_shares_and_amounts_far_from_zero_are_gaussian(y):
    table = deleted(lambda x, rng: rng.choice(y, len(x)), 100)[0]
    assert family(bd.mean(table, "y ~ x0", **QUICK)) == "gaussian"


def test_arguments_in_the_outcomes_units_keep_their_meaning():
    table = deleted(OUTCOMES["gamma"], 100)[0].assign(v=1.0)
    prior = {"beta[x0]": bd.Prior("Normal", mu=30, sigma=10)}
    for given in ({"variance": "v"}, {"priors": prior}):
        assert family(bd.mean(table, "y ~ x0", **given, **QUICK)) == "gaussian"
    fit = bd.mean(table, "y ~ x0", **QUICK)
    moved = fit.sensitivity(50).tidy().estimate.item() - fit.estimate
    assert moved == pytest.approx(50 * table.y.isna().mean(), rel=0.01)


def test_a_rare_event_gets_an_interval_of_proportions():
    for seed in range(4):
        table = deleted(lambda x, rng: rng.random(len(x)) < expit(2.6 * x - 6), 500, seed)[0]
        low, high = bd.mean(table, "y ~ x0", **QUICK).interval
        assert 0 <= low < high < 0.25


def test_a_risk_ratio_of_few_events_is_positive():
    table = trial(300).assign(y=0)
    table.loc[[*table.index[table.a == 1][:8], *table.index[table.a == 0][:4]], "y"] = 1
    fit = bd.effect(table, FORMULA, treatment="a", scale="ratio", **QUICK)
    assert 0 < fit.interval[0] < fit.estimate < fit.interval[1]


def test_an_arm_without_events_does_not_inflate_a_difference():
    table = trial(150)
    table["y"] = (table.a == 0) & (np.random.default_rng(3).random(150) < 0.2)
    fit, wls = (
        bd.effect(table, FORMULA, treatment="a", **how) for how in (QUICK, {"method": "wls"})
    )
    assert fit.se < 2 * wls.se


def test_poisson_allows_for_overdispersion_and_says_so():
    table = deleted(OUTCOMES["negativebinomial"], 500, columns=6)[0]
    fit = bd.mean(table, "y ~ .", family="poisson", **QUICK)
    wls = bd.mean(table, "y ~ .", family="poisson", method="wls")
    assert "overdispersion" in fit.notes[0]
    assert fit.estimate == pytest.approx(wls.estimate, abs=0.5 * wls.se)
    assert fit.se == pytest.approx(wls.se, rel=0.25)
    plain = deleted(lambda x, rng: rng.poisson(np.exp(0.4 * x)), 200)[0]
    assert family(bd.mean(plain, "y ~ x0", family="poisson", **QUICK)) == "poisson"


@pytest.mark.parametrize("method", ["bayes-flex", "bayes-dr", "bayes-spline"])
def test_a_t_likelihood_still_estimates_the_mean(method):
    """The median of this outcome is 2.7 and its mean 4.7."""
    table = deleted(lambda x, rng: np.exp(1 + 0.3 * x + rng.normal(size=len(x))), 1200)[0]
    wls = bd.mean(table, "y ~ x0", method="wls")
    known = table.assign(p=expit(0.4 - 0.8 * table.x0))
    short = {"known_propensity": "p"} if method == "bayes-spline" else {}
    fit = bd.mean(known, "y ~ x0", family="t", method=method, **QUICK, **short)
    assert fit.estimate == pytest.approx(wls.estimate, abs=wls.se)
    assert "corrected by weighted residuals" in " ".join(fit.summary().split())
    completed = table.y.fillna(fit.predict(known).prediction).mean()
    assert completed == pytest.approx(fit.estimate, abs=0.2 * fit.se)


@pytest.mark.parametrize("method", ["bayes-linear", "bayes-dr", "bayes-flex"])
def test_a_model_that_fits_the_median_warns(method):
    skewed = deleted(lambda x, rng: np.exp(1 + 0.3 * x + rng.normal(size=len(x))), 600)[0]
    even = deleted(lambda x, rng: x + rng.standard_t(3, len(x)), 600)[0]
    for table, warned in ((skewed, True), (even, False)):
        fit = bd.mean(table, "y ~ x0", family="t", method=method, **QUICK)
        assert any("residuals average" in warning for warning in fit.warnings) == warned
        assert ("residuals-off-centre" in [each.code for each in fit.findings]) == warned


@pytest.mark.parametrize(("lowest", "options"), [(0, {"family": "gaussian"}), (1, {})])
def test_a_gaussian_model_of_a_rare_event_is_as_steady_as_wls(lowest, options):
    """Coded as 1 and 2, such an outcome is taken as gaussian by default."""
    for seed in range(3):
        table = deleted(lambda x, rng: rng.random(len(x)) < expit(3 * x - 6), 800, seed)[0]
        table["y"] += lowest
        fit, wls = (
            bd.mean(table, "y ~ x0", **options, **QUICK),
            bd.mean(table, "y ~ x0", method="wls"),
        )
        assert family(fit) == "gaussian" and "tied-outcomes" in [x.code for x in fit.findings]
        assert abs(fit.estimate - wls.estimate) < 3 * wls.se and fit.se < 3 * wls.se
        assert np.ptp(fit.rows()["prediction"]) < 2


@pytest.mark.parametrize(
    ("method", "events", "warned"),
    [("ols", 4, True), ("aipw", 4, True), ("aipw", 5, False), ("bayes-flex", 4, False)],
)
def test_few_events_are_warned_of_unless_the_posterior_allows_for_them(method, events, warned):
    table = deleted(lambda x, rng: 0 * x, 200)[0]
    table.loc[table.dropna().index[:events], "y"] = 1
    fit = bd.mean(table, "y ~ x0", method=method, **QUICK if method == "bayes-flex" else {})
    assert ("few-events" in [each.code for each in fit.findings]) == warned


def test_a_wrong_log_link_leaves_no_bias():
    """Half the outcomes are 0 where x0 is low, and the rest are near 40 everywhere."""
    table, full = deleted(
        lambda x, rng: (rng.random(len(x)) < expit(1 - 2 * x)) * rng.normal(40, 5, len(x)), 1500
    )
    fit = bd.mean(table, "y ~ 1", propensity="x0", family="gamma", **QUICK)
    assert fit.estimate == pytest.approx(full.mean(), abs=1.5 * fit.se)


def test_a_far_row_is_predicted_linearly_not_exponentially():
    table = deleted(lambda x, rng: rng.poisson(np.exp(1 + 0.7 * x)), 300)[0]
    table.loc[0] = 12.0, np.nan
    fit = bd.mean(table, "y ~ x0", **QUICK)
    assert fit.rows().prediction[0] < np.exp(1 + 0.7 * 12) / 50


@pytest.mark.parametrize("copies", [75, 300])
def test_repeated_rows_leave_the_noise_and_the_interval_as_they_are(copies):
    rng = np.random.default_rng(2)
    table = pd.DataFrame(rng.normal(size=(300, 6))).add_prefix("x")
    table = table.assign(t=rng.random(300) < expit(table.x0), y=table.x0 + rng.normal(size=300))
    table = pd.concat([table, table.head(copies)])
    fit, wls = (
        bd.effect(table, "y ~ .", treatment="t", **how) for how in (QUICK, {"method": "wls"})
    )
    assert fit.se == pytest.approx(wls.se, rel=0.25)
    assert float(fit.idata.posterior["sigma"].mean()) == pytest.approx(1, abs=0.15)
    assert f"leaving aside {copies}" in " ".join(fit.notes)


def test_rows_that_are_alike_by_chance_all_count():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(2, size=(200, 4)), columns=[*"abcy"])
    assert len(without_copies(prepare(table, "y ~ ."), np.arange(200), rng)) == 200


def test_one_wild_outcome_does_not_bend_the_surface_or_go_unmentioned():
    table = nonresponse(300)
    table.loc[table.x1.where(table.t).idxmin(), "y"] = 500
    fit, wls = (bd.mean(table, FORMULA, **how) for how in (QUICK, {"method": "wls"}))
    assert fit._analysis.fit.posterior.surface.forms["linear"] > 0.5
    assert fit.se < 3 * wls.se and "pulled in" in " ".join(fit.notes)
    assert all("too heavy" in " ".join(each.warnings) for each in (fit, wls))


def test_noise_that_grows_as_response_falls_is_learnt():
    table = deleted(lambda x, rng: x + np.exp(0.4 * x) * rng.normal(size=len(x)), 800)[0]
    trend = bd.mean(table, "y ~ x0", **QUICK).idata.posterior["noise_trend"]
    assert np.log(float(trend.mean())) == pytest.approx(-0.4, abs=3 / np.sqrt(2 * 450))


@pytest.mark.parametrize("sign", [1, -1])
def test_an_interval_reaches_further_toward_the_tail(sign):
    """Johnson's correction, with the skewness of the respondents' mean as a lower bound."""
    table = deleted(lambda x, rng: sign * (rng.lognormal(0, 1.3, len(x)) - 1), 200)[0]
    fit = bd.mean(table, "y ~ x0", **QUICK | {"draws": 2000})
    shift = (np.mean(fit.interval) - fit.estimate) / fit.se
    assert sign * shift > 0.8 * abs(stats.skew(table.y.dropna())) / np.sqrt(table.y.count())


def test_the_respondents_own_mean_is_not_widened():
    table = deleted(lambda x, rng: np.exp(x) * rng.normal(size=len(x)), 300)[0]
    fit = bd.mean(table, "y ~ x0", propensity="1", **QUICK | {"draws": 2000})
    assert "widened" in fit.summary()
    own = fit.tidy().set_index("quantity").se["respondents"]
    assert own == pytest.approx(table.y.sem(), rel=4 / np.sqrt(4000))


@pytest.mark.parametrize("method", ["bayes-flex", "bayes-linear", "bayes-spline", "bayes-dr"])
def test_weights_that_are_all_one_change_nothing(method):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(300, 2)), columns=["x1", "x2"]).assign(w=1.0)
    table["a"] = rng.random(300) < expit(3 * table.x1)
    table["y"] = 10 * table.x2 + 2 * np.sin(2 * table.x1) + table.a + rng.normal(size=300)
    options = QUICK | {"treatment": "a", "method": method, "draws": 2000}
    plain, weighted = (bd.effect(table, FORMULA, **options, **w) for w in ({}, {"weights": "w"}))
    assert weighted.se == pytest.approx(plain.se, rel=4 / np.sqrt(4000))


@pytest.mark.parametrize("given", ["bernoulli", "gaussian"])
def test_a_corrected_risk_stays_a_risk(given):
    rng = np.random.default_rng(2)
    x = rng.normal(size=150)
    events = rng.random(150) < expit(x - 3)
    y = np.where(rng.random(150) < expit(-1.5 * x), events, np.nan)
    fit = bd.mean(pd.DataFrame({"x": x, "y": y}), "y ~ x", family=given, method="bayes-dr", **QUICK)
    assert fit._analysis.fit.draws.min() >= 0
    assert ("bent into" in " ".join(fit.summary().split())) == (given == "gaussian")


@pytest.mark.parametrize("many_rows", [False, True])
@pytest.mark.parametrize(
    ("values", "name"),
    [(range(1, 11), "gaussian"), ([1, 10], "gaussian"), ([1, 10], "gamma"), ([2, 3, 4], "t")],
    ids=str,
)
def test_the_noise_of_a_light_tailed_outcome_is_found(monkeypatch, values, name, many_rows):
    """The outcome is unrelated to x, so its noise is that of a weighted fit of a constant."""
    if many_rows:
        monkeypatch.setattr(fitting, "MANY_ROWS", 100)
    table = deleted(lambda x, rng: rng.choice(values, len(x)), 800)[0]
    table["w"] = np.random.default_rng(1).lognormal(0, 0.5, 800)
    fit, seen = bd.mean(table, "y ~ x0", weights="w", family=name, **QUICK), table.dropna()
    assert "not-converged" not in {finding.code for finding in fit._analysis.findings}
    mean = np.average(seen.y, weights=seen.w)
    if name == "gamma":
        shapes = np.linspace(0.5, 3, 251)[:, None]
        density = stats.gamma.logpdf(seen.y, shapes, scale=mean / shapes)
        expected, drawn = shapes[np.argmax(density @ seen.w), 0], fit.idata.posterior["shape"]
    else:
        expected = np.sqrt(np.average((seen.y - mean) ** 2, weights=seen.w))
        drawn = fit.idata.posterior["sigma"]
    assert abs(drawn.median() - expected) < drawn.std()

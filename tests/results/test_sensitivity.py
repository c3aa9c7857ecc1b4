import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import bayes_dr as bd
from tests.populations import FORMULA, nonresponse, trial, with_family

SHORT = {"draws": 500, "chains": 4, "random_seed": 1, "progressbar": False}
COLUMNS = ["estimate", "se", "low", "high"]


def with_dropout(n=500, seed=0):
    table = trial(n, seed)
    lost = np.random.default_rng(seed + 1).random(n) < expit(-1 + 0.5 * table.a + 0.6 * table.x1)
    return table.assign(y=table.y.mask(lost))


def jackknife_se(table, statistic):
    values = [statistic(table.drop(index=i)) for i in table.index]
    return np.sqrt((len(table) - 1) * np.var(values))


def test_tilt_reproduces_the_wihs_answers(shared_data):
    answers = pd.read_csv(shared_data / "answers.csv").query("estimator == 'ipw_mnar'")
    assert len(answers) == 3
    for row in answers.itertuples():
        options = dict(pair.split("=") for pair in row.options.split(";"))
        fit = bd.mean(shared_data / "wihs_cd4.csv", f"{row.outcome} ~ 1", method="ipw")
        found = fit.sensitivity(tilt=float(options["alpha"])).tidy().iloc[0]
        assert found.estimate == pytest.approx(row.estimate, abs=row.tolerance)
        assert found.se == pytest.approx(row.se, abs=float(options["se_tolerance"]))


def test_a_posterior_agrees_with_the_wihs_answer(shared_data):
    fit = bd.mean(shared_data / "wihs_cd4.csv", "cd42 ~ 1", method="bayes-linear", **SHORT)
    found = fit.sensitivity(tilt=0.01).tidy().iloc[0]
    assert found.estimate == pytest.approx(397.073, abs=4 * fit.se / np.sqrt(2000))
    assert found.se == pytest.approx(8.158, rel=4 / np.sqrt(2 * 2000))


@pytest.mark.parametrize("form", ["shift", "tilt"])
@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "poisson"])
@pytest.mark.parametrize(
    "method", ["wls", "ols(se=bootstrap, resamples=40)", "bayes-dr(draws=100)"]
)
def test_no_departure_gives_the_fit(method, family, form):
    fit = bd.mean(
        with_family(nonresponse(200), family), FORMULA, method=method, family=family, random_seed=0
    )
    found = fit.sensitivity(**{form: 0}).tidy()
    np.testing.assert_allclose(found[COLUMNS].iloc[0], fit.tidy()[COLUMNS].iloc[0], rtol=1e-9)


def test_a_shift_moves_a_mean_by_the_missing_share():
    table = nonresponse()
    for estimand, share in ("population", table.y.isna().mean()), ("nonrespondents", 1):
        fit = bd.mean(table, FORMULA, method="bc-ols", estimand=estimand)
        found = fit.sensitivity([-2, 3]).tidy()
        np.testing.assert_allclose(found.estimate, fit.estimate + share * found["shift"])


def test_a_binary_shift_is_on_the_log_odds_of_statsmodels_predictions():
    import statsmodels.formula.api as smf

    table = with_family(nonresponse(), "bernoulli")
    eta = logit(smf.logit(FORMULA, table).fit(disp=0).predict(table))
    fit = bd.mean(table, FORMULA, method="ols", family="bernoulli")
    expected = [table.y.fillna(expit(eta + shift)).mean() for shift in (-20, 1.5, 20)]
    np.testing.assert_allclose(fit.sensitivity([-20, 1.5, 20]).tidy().estimate, expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "departure"),
    [("gaussian", {"tilt": 0.4}), ("bernoulli", {"shift": 2}), ("poisson", {"shift": 1})],
)
def test_the_sandwich_agrees_with_the_jackknife(family, departure):
    def moved(table):
        fit = bd.mean(table, "y ~ x1", method="ols", family=family)
        return fit.sensitivity(**departure).tidy().iloc[0]

    table = with_family(nonresponse(150), family)
    # The two differ by terms of order coefficients / respondents.
    assert moved(table).se == pytest.approx(
        jackknife_se(table, lambda t: moved(t).estimate), rel=0.08
    )


@pytest.mark.parametrize("form", ["shift", "tilt"])
@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "poisson"])
def test_the_posterior_agrees_with_the_sandwich(family, form):
    table = with_family(nonresponse(1500), family)
    fits = [
        bd.mean(table, FORMULA, method="bayes-linear", family=family, **SHORT),
        bd.mean(table, FORMULA, method="ols", family=family),
    ]
    size = {"shift": -2 if family != "gaussian" else 6, "tilt": 0.5}[form]
    bayes, plain = (fit.sensitivity(**{form: size}).tidy().iloc[0] for fit in fits)
    assert bayes.estimate == pytest.approx(plain.estimate, abs=0.2 * plain.se)
    assert bayes.se == pytest.approx(plain.se, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("departure", [{"shift": -0.5}, {"tilt": 0.5}])
@pytest.mark.study
def test_intervals_cover_an_effect_at_the_true_departure(departure):
    """For a normal outcome with variance 1, a tilt of 0.5 is a shift of -0.5."""
    covered, reps = 0, 150
    for seed in range(reps):
        rng = np.random.default_rng(seed)
        x = rng.standard_normal(600)
        a = rng.random(600) < expit(0.4 * x)
        lost = rng.random(600) < np.where(a, 0.4, 0.2)
        y = x + 2 * a + rng.standard_normal(600)
        table = pd.DataFrame({"y": np.where(lost, np.nan, y), "a": a, "x": x})
        fit = bd.effect(table, "y ~ x", treatment="a", method="bc-ols")
        row = fit.sensitivity(**departure).tidy().iloc[0]
        covered += row.low < 2 - 0.5 * 0.4 < row.high
    assert covered / reps == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / reps))


def test_arms_take_their_own_multipliers():
    fit = bd.effect(with_dropout(), FORMULA, treatment="a", method="wls")

    def change(**options):
        return fit.sensitivity(1, **options).tidy().estimate[0] - fit.estimate

    assert change() == change(arms=1) > 0 > change(arms="0")
    assert change(arms={1: 2, 0: -1}) == pytest.approx(2 * change(arms=1) - change(arms=0))


@pytest.mark.parametrize(("estimand", "slope"), [("att", -1), ("atc", 1), ("ate", None)])
def test_counterfactual_outcomes_move_when_nothing_is_missing(estimand, slope):
    table = trial()
    fit = bd.effect(table, FORMULA, treatment="a", method="wls", estimand=estimand)
    found = fit.sensitivity(2)
    assert found.tidy().estimate[0] - fit.estimate == pytest.approx(
        2 * (slope or 1 - table.a.mean())
    )
    assert "counterfactual" in found.summary()


def test_each_contrast_of_three_arms_has_a_row():
    fit = bd.effect(trial(arms=3), FORMULA, treatment="a", method="bayes-linear", **SHORT)
    found = fit.sensitivity([0, 1], arms=2).tidy()
    assert list(found.quantity) == ["ate[1 vs 0]", "ate[2 vs 0]"] * 2
    assert found.estimate[2] == pytest.approx(found.estimate[0])
    assert found.estimate[3] > found.estimate[1] + 0.5


@pytest.mark.parametrize("method", ["ols", "bayes-linear"])
def test_the_tipping_point_is_where_the_interval_meets_the_threshold(method):
    fit = bd.effect(with_dropout(), FORMULA, treatment="a", method=method, random_seed=0)
    found = fit.sensitivity(np.linspace(-12, 12, 7))
    at = fit.sensitivity([found.tipping_point, found.reversal_point]).tidy()
    assert (at.low[0], at.estimate[1]) == pytest.approx((0, 0), abs=1e-6)
    assert found.reversal_point < found.tipping_point < 0
    assert fit.sensitivity([0, 1]).tipping_point is None


def test_a_cluster_design_reaches_the_standard_error():
    table = nonresponse().assign(
        school=lambda t: (t.x1.rank() // 21).astype(int), w=lambda t: 1 + (t.x2 > 0)
    )
    design = {"cluster": "school", "weights": "w"}
    fit = bd.mean(table.assign(y=table.y * 0 + table.x2 * 1e-9), "y ~ 1", method="naive", **design)
    share = bd.mean(table.assign(y=table.y.isna()), "y ~ 1", method="naive", **design)
    found = fit.sensitivity(1).tidy().iloc[0]
    assert (found.estimate, found.se) == pytest.approx((share.estimate, share.se), rel=1e-6)


@pytest.mark.parametrize("method", ["ols", "bayes-linear"])
def test_a_prior_adds_its_variance(method):
    table = nonresponse()
    fit = bd.mean(table, FORMULA, method=method, random_seed=0)
    found = fit.sensitivity(bd.Prior("Normal", mu=-1, sigma=0.8)).tidy().iloc[0]
    middle = fit.sensitivity(-1).tidy().iloc[0]
    assert found.estimate == pytest.approx(middle.estimate, abs=0.01)
    expected = np.hypot(middle.se, 0.8 * table.y.isna().mean())
    assert found.se == pytest.approx(expected, rel=4 / np.sqrt(2 * 4000))


def test_binary_means_stay_in_range_at_any_shift():
    table = with_family(nonresponse(), "bernoulli")
    fit = bd.mean(
        table, FORMULA, method="bayes-dr", family="bernoulli", estimand="nonrespondents", **SHORT
    )
    found = fit.sensitivity([-15, 15]).tidy()
    assert 0 < found.low[0] < found.high[0] < 1e-4
    assert 1 - 1e-4 < found.low[1] < found.high[1] < 1
    assert "bernoulli" in bd.mean(table, FORMULA, method="ols").sensitivity().warnings[0]


def test_the_plot_shows_the_table_with_names_as_text():
    from matplotlib.figure import Figure

    table = with_dropout().rename(columns={"y": r"$\cost$"})
    fit = bd.effect(table, "Q('$\\\\cost$') ~ x1", treatment="a", method="ols")
    for found in fit.sensitivity(bd.Prior("Uniform", lower=-9, upper=0)), fit.sensitivity():
        ax = found.plot(Figure().subplots())
        ax.figure.draw_without_rendering()
    np.testing.assert_allclose(ax.lines[0].get_ydata(), found.tidy().estimate)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shift": 1, "tilt": 1}, "not both"),
        ({"shift": []}, "0 values"),
        ({"shift": [np.nan]}, "finite"),
        ({"shift": "big"}, "finite"),
        ({"arms": 7}, "not an arm"),
        ({"arms": {1: 0}}, "nothing to move"),
        ({"on": "all"}, "counterfactual"),
        ({"shift": bd.Prior("Normal", sd=1)}, "sigma"),
        ({"shift": bd.Prior("Uniform", lower=1, upper=0)}, "positive spread"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(bd.InputError, match=message):
        bd.effect(with_dropout(), FORMULA, treatment="a", method="ols").sensitivity(**options)


def test_a_mean_without_imputed_outcomes_is_refused():
    with pytest.raises(bd.InputError, match="nothing to move"):
        bd.mean(nonresponse(), "full ~ x1", method="ols").sensitivity()


def test_a_tilt_without_overlap_is_refused():
    table = nonresponse().assign(y=lambda t: t.full.where(t.x1 > 0))
    with pytest.raises(bd.InputError, match="no weights"):
        bd.mean(table, FORMULA, method="ols").sensitivity(tilt=0.1)


@pytest.mark.parametrize(
    "departure", [{"shift": [-6, 0]}, {"tilt": [0.1]}, {"shift": bd.Prior("Normal", sigma=2)}]
)
@pytest.mark.parametrize("method", ["wls", "bayes-linear(draws=50)"])
def test_a_pickled_analysis_gives_the_same_answers(method, departure):
    fit = bd.effect(trial(200), FORMULA, treatment="a", method=method, progressbar=False)
    found = fit.sensitivity(**departure)
    copy = pickle.loads(pickle.dumps(found))
    assert copy.tipping_point == found.tipping_point
    assert copy.summary() == found.summary()

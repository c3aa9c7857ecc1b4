"""Means and effects in another population, against nonprobsvy and against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import fsolve
from scipy.special import expit

import bayes_dr as bd

QUICK = {"draws": 250, "chains": 2, "random_seed": 1, "progressbar": False}
RNG = np.random.default_rng(5)
N = 8000
PEOPLE = pd.DataFrame(
    {"x": RNG.normal(size=N), "g": RNG.choice([*"abc"], N), "t": RNG.random(N) < 0.5}
)
PEOPLE["y"] = 3 * PEOPLE.x + (PEOPLE.g == "b") + PEOPLE.t * (2 + 2 * PEOPLE.x) + RNG.normal(size=N)
SAMPLE = PEOPLE[RNG.random(N) < expit(-3 + 0.7 * PEOPLE.x + 0.5 * (PEOPLE.g == "c"))].copy()
SAMPLE["gappy"] = SAMPLE.y.where(RNG.random(len(SAMPLE)) < expit(1.5 - SAMPLE.x / 2))
REFERENCE = PEOPLE[["x", "g"]].sample(250, random_state=1).assign(pw=N / 250)
SURVEY = bd.Population(REFERENCE, weights="pw")
TOTALS = bd.Population(totals={"g": PEOPLE.g.value_counts(), "x": PEOPLE.x.sum()})
CELLS = bd.Population(PEOPLE.groupby("g").size().reset_index(name="n"), weights="n", census=True)


def mean(sample=SAMPLE, formula="y ~ x + g", population=SURVEY, method="aipw", **options):
    return bd.mean(sample, formula, population=population, method=method, **options)


def effect(formula="gappy ~ x + g", population=SURVEY, method="aipw", **options):
    return bd.effect(
        SAMPLE, formula, treatment="t", population=population, method=method, **options
    )


def surveyed(**columns):
    return bd.Population(REFERENCE.assign(**columns), weights="pw")


def test_nonprobsvy_and_the_two_sample_errors_are_reproduced(shared_data):
    register = bd.read(shared_data / "nonprob_admin.csv")
    survey = bd.Population(shared_data / "nonprob_jvs.csv", weights="weight", strata="size")
    totals = bd.Population(totals=shared_data / "nonprob_totals.csv")
    methods = {
        "ipw_ht": "ht",
        "ipw_hajek": "ipw",
        "ipw_calibrated": "ipw(weighting=tilting)",
        "regression": "ols",
        "aipw": "aipw",
        "aipw_hajek": "aipw(correction=normalized)",
        "calibrated_raking": "ipw(weighting=entropy)",
    }
    answers = pd.read_csv(shared_data / "answers_more.csv")
    answers = answers[answers["options"].str.match("capability=2;(?!.*se_is_target=no)", na=False)]
    assert len(answers) == 12
    formula = "single_shift ~ C(region) + private + C(nace) + C(size)"
    for row in answers.itertuples():
        options = dict(pair.split("=") for pair in row.options.split(";"))
        family = "bernoulli" if "outcome_family" in options else "gaussian"
        population = survey if "reference" in options else totals
        fit = mean(register, formula, population, methods[row.estimator], family=family)
        assert fit.estimate == pytest.approx(row.estimate, abs=row.tolerance), row
        if row.estimator == "calibrated_raking":  # whose error is that of a calibrated design
            fit = bd.mean(register, formula, method="naive", calibrate=totals)
        elif (row.estimator, options["se"]) == ("aipw", "nonprobsvy"):
            continue  # the package leaves out the fit of the y-model, which `two_sample` has
        assert fit.se == pytest.approx(row.se, abs=float(options["se_tolerance"])), row


@pytest.mark.parametrize("population", [CELLS, TOTALS], ids=["cells", "totals"])
@pytest.mark.parametrize("method", ["ht", "ipw", "ols", "aipw", "wls"])
def test_one_factor_gives_post_stratification(population, method):
    groups, counts, n = SAMPLE.groupby("g").y, PEOPLE.g.value_counts(), len(SAMPLE)
    unsampled = 1 if method == "ols" else 1 - groups.size() / counts
    variance = ((counts / N) ** 2 * unsampled * groups.var(ddof=0) / groups.size()).sum()
    fit = mean(formula="y ~ g", population=population, method=method)
    assert fit.estimate == pytest.approx((counts * groups.mean()).sum() / N)
    assert fit.se == pytest.approx(np.sqrt(variance * n / (n - 1)))
    assert (fit.n, fit.warnings) == (n, [])


def test_a_carried_effect_and_its_error_follow_from_the_estimating_equations():
    own, other = (np.c_[np.ones(len(table)), table.x] for table in (SAMPLE, REFERENCE))
    t, seen, y = SAMPLE.t.to_numpy(), SAMPLE.gappy.notna().to_numpy(), SAMPLE.y.to_numpy()
    both = np.c_[own, t]

    def equations(theta):
        joins, treats, responds, means = np.split(theta, [2, 4, 7])
        e, r = expit(own @ treats), expit(both @ responds)
        weights = seen / (expit(own @ joins) * r) * np.array([~t / (1 - e), t / e])
        first = np.c_[
            own, own * (t - e)[:, None], both * (seen - r)[:, None],
            (weights * (y - means[:, None])).T,
        ]  # fmt: skip
        return first, np.pad(-N / 250 * expit(other @ joins)[:, None] * other, ((0, 0), (0, 7)))

    def total(theta):
        return sum(part.sum(axis=0) for part in equations(theta))

    root = fsolve(total, np.r_[-3, np.zeros(8)], xtol=1e-12)
    slopes = np.array([total(root + step) - total(root - step) for step in 1e-6 * np.eye(9)]) / 2e-6
    along = np.linalg.solve(slopes, np.r_[np.zeros(7), -1, 1])
    variance = sum(len(part) * np.var(part @ along, ddof=1) for part in equations(root))
    fit = effect("gappy ~ x", method="ipw")
    assert (fit.estimate, fit.se) == pytest.approx((root[8] - root[7], np.sqrt(variance)), rel=1e-5)


@pytest.mark.parametrize("population", [SURVEY, TOTALS], ids=["survey", "totals"])
@pytest.mark.parametrize("ask", [mean, effect])
def test_the_default_agrees_with_aipw_where_both_models_are_right(ask, population):
    fit, other = (
        ask(population=population, method="bayes-flex", **QUICK),
        ask(population=population),
    )
    assert fit.estimate == pytest.approx(other.estimate, abs=0.5 * other.se)
    assert 0.9 < fit.se / other.se < 1.25
    assert fit.method == ("bayes-dr" if population is TOTALS else "bayes-flex")
    assert any("in place of" in note for note in fit.notes) == (population is TOTALS)
    first = fit.rows().filter(like="prediction").iloc[:3, -1]
    assert np.allclose(fit.predict(SAMPLE[:3]).filter(like="prediction").iloc[:, -1], first)


def test_a_corrected_posterior_has_the_surveys_error_in_what_its_y_model_misses():
    small = bd.Population(REFERENCE[:80].assign(pw=N / 80), weights="pw")
    given = {"formula": "y ~ 1", "propensity": "x", "population": small}
    fit, other = mean(**given, method="bayes-dr", **QUICK), mean(**given, method="ipw")
    assert fit.se == pytest.approx(other.se, rel=0.15)
    chances = fit.rows()["propensity"] / other.rows()["propensity"]
    assert chances.between(0.95, 1.05).all()


def test_cells_with_varying_intercepts_predict_a_group_that_has_no_volunteer():
    rng = np.random.default_rng(2)
    levels, counts = rng.normal(size=25), np.r_[rng.integers(100, 300, 24), 4000]
    town = rng.integers(24, size=400)
    sample = pd.DataFrame({"town": town, "y": rng.random(400) < expit(levels[town])})
    cells = pd.DataFrame({"town": np.arange(25).astype(str), "n": counts})
    fits = [
        bd.mean(sample, "y ~ (1 | town)", population=census, **QUICK)
        for census in (bd.Population(x, weights="n", census=True) for x in (cells[:24], cells))
    ]
    assert (
        abs(fits[0].estimate - np.average(expit(levels[:24]), weights=counts[:24])) < 3 * fits[0].se
    )
    assert fits[0].se < 0.035  # about √(0.2 / 400), with nothing for the cells
    share, unknown = counts[-1] / counts.sum(), fits[1].predict(cells[24:])["se"].item()
    assert unknown > 3 * fits[0].se
    assert fits[1].se == pytest.approx(np.hypot(share * unknown, (1 - share) * fits[0].se), rel=0.2)


def test_post_stratified_groups_borrow_from_each_other():
    rng = np.random.default_rng(4)
    town = np.r_[rng.integers(20, size=300), 20]
    sample = pd.DataFrame({"town": town, "y": rng.normal(size=21)[town] + rng.normal(size=301)})
    cells = pd.DataFrame({"town": range(22), "n": 500})
    census = bd.Population(cells, weights="n", census=True)
    fit = bd.mean(sample, "y ~ (1 | town)", population=census, by="town", **QUICK)
    groups, predicted = fit.groups(), fit.predict(cells)
    error = groups["se"].to_numpy() / 500**0.5  # of Monte Carlo, in the whole that they average to
    assert (np.abs(groups["estimate"].to_numpy() - predicted["prediction"]) < 3 * error).all()
    assert groups["se"][:20].max() < groups["se"][20] < groups["se"][21]
    alone = bd.mean(sample, "y ~ (1 | town)", population=census, subset="town == 20", **QUICK)
    assert (alone.estimate, alone.se) == pytest.approx(tuple(groups.loc[20, ["estimate", "se"]]))


def test_subgroups_and_totals_are_of_the_population():
    counts, means = PEOPLE.g.value_counts().sort_index(), SAMPLE.groupby("g").y.mean()
    groups = mean(formula="y ~ g", population=CELLS, by="g").groups()
    assert groups["estimate"].tolist() == pytest.approx(means.tolist())
    assert groups["n"].tolist() == SAMPLE.groupby("g").size().tolist()
    total = bd.total(SAMPLE, "y ~ g", population=CELLS, method="aipw", subset="g != 'a'")
    assert total.estimate == pytest.approx((counts * means)[1:].sum())


def test_rows_without_an_outcome_count_as_outside_the_sample():
    fit, complete = mean(formula="gappy ~ x + g"), mean(SAMPLE.dropna(), "gappy ~ x + g")
    assert fit.estimate == pytest.approx(complete.estimate)
    assert (fit.n, fit.n_observed) == (len(SAMPLE), complete.n)


def test_storage_and_the_populations_own_outcomes_change_nothing():
    codes = {"a": 1, "b": 2, "c": 3}
    stored = surveyed(g=REFERENCE.g.map(codes).map("{:02}".format), x=REFERENCE.x.map(repr), y=99)
    fit = mean(SAMPLE.assign(g=SAMPLE.g.map(codes) * 1.0), "y ~ x + C(g)", stored)
    assert (fit.estimate, fit.se) == pytest.approx((mean().estimate, mean().se))
    assert "The population's own values of 'y' were not used." in fit.notes


def test_a_population_of_unknown_size_may_have_fewer_rows_than_the_sample():
    fit, large = effect(population=bd.Population(REFERENCE)), effect(population=surveyed(pw=1e9))
    assert len(REFERENCE) < fit.n
    assert (fit.estimate, fit.se) == pytest.approx((large.estimate, large.se), rel=1e-3)
    assert "weights of mean 1" in mean(population=surveyed(pw=1.0)).warnings[0]


def test_the_interval_has_the_degrees_of_freedom_of_a_few_clusters():
    few = bd.Population(REFERENCE.assign(psu=np.arange(250) % 5), weights="pw", cluster="psu")
    fit = mean(population=few)
    assert (fit.interval[1] - fit.estimate) / fit.se == pytest.approx(2.776445)


def test_a_result_describes_the_sample_against_the_population(tmp_path):
    fit = mean(formula="gappy ~ x + g", method="ipw(weighting=tilting)")
    rows, seen = fit.rows(), SAMPLE.gappy.notna()
    assert rows.index.equals(SAMPLE.index)
    assert rows["weight"] @ SAMPLE.x == pytest.approx(REFERENCE.pw @ REFERENCE.x)
    balance = fit.diagnostics().balance.set_index("covariate")
    gap = (SAMPLE.x[seen].mean() - REFERENCE.x.mean()) / REFERENCE.x.std(ddof=0)
    assert balance.loc["x", "smd_before"] == pytest.approx(gap)
    assert balance["smd_after"].abs().max() < 1e-8
    assert "250 rows for 8,000 units" in " ".join(fit.summary().split())
    fit.save(tmp_path / "fit.nc")
    again = bd.load(tmp_path / "fit.nc")
    assert again.summary() == fit.summary()
    pd.testing.assert_frame_equal(again.predict(REFERENCE), fit.predict(REFERENCE))


def test_the_link_test_is_of_being_in_the_sample():
    census, rng = bd.Population(PEOPLE, census=True), np.random.default_rng(3)
    bent = PEOPLE[rng.random(N) < expit(-3 + 0.5 * PEOPLE.x + 0.4 * PEOPLE.x**2)]
    right, wrong = (mean(x, population=census, method="ipw") for x in (SAMPLE, bent))
    assert right.warnings == []
    assert any("link test rejects the participation model" in x for x in wrong.warnings)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"sample": SAMPLE[SAMPLE.x > 0], "method": "ols"}, "'x' lies outside the sample's range"),
        ({"population": surveyed(x=REFERENCE.x.clip(-9, 1)), "method": "ols"}, "of the sample: it"),
        ({"population": surveyed(pw=2.5), "method": "bayes-dr", **QUICK}, "reconcile it with"),
        (
            {"sample": SAMPLE.assign(x=SAMPLE.x.where(SAMPLE.t)), "missing_covariates": "drop"},
            "The rest stand for the population",
        ),
        (
            {"sample": SAMPLE.round(), "population": surveyed(x=REFERENCE.x.round()),
             "method": "strat-pi"},
            "cut among tied values",
        ),
    ],
)  # fmt: skip
def test_doubts_are_warned_of(options, said):
    assert any(said in warning for warning in mean(**options).warnings)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"population": surveyed(g=REFERENCE.g.replace("a", "A"))}, "sample has 'a'.*has 'A'"),
        ({"population": surveyed(g=REFERENCE.g.replace("a", "b"))}, "'a' in the sample, but nowh"),
        ({"sample": SAMPLE[SAMPLE.g != "c"], "method": "bayes-flex"}, "'c' in the population, but"),
        ({"sample": SAMPLE[SAMPLE.g != "c"], "population": TOTALS}, "totals have 'c' for 'g'"),
        (
            {"formula": "y ~ (1 | g)", "population": surveyed(g=REFERENCE.g.replace("a", "A "))},
            "levels of 'g' do not match",
        ),
        ({"population": surveyed(x=REFERENCE.x.where(REFERENCE.x < 2))}, "population's table: Cov"),
        ({"population": surveyed(x=REFERENCE.x + 50)}, "outside the sample's range for 100%"),
        ({"population": surveyed(pw=0.004)}, "sample alone has"),
        ({"population": surveyed(pw=2.5)}, "of being in the sample"),
        ({"population": REFERENCE}, "must be a bayes_dr.Population"),
        ({"formula": "y ~ x + t"}, "table has no column 't'"),
        ({"formula": "y ~ t", "population": TOTALS}, "no totals for 't'"),
        ({"formula": "y ~ x * g", "population": TOTALS}, r"do not give those of 'g\[T.b\]:x'"),
        ({"formula": "y ~ x + I(x**2)", "population": TOTALS}, r"do not give those of 'I\(x"),
        ({"formula": "t ~ x", "population": TOTALS, "family": "bernoulli"}, "mean of a linear"),
        (
            {"formula": "t ~ x", "population": TOTALS, "family": "bernoulli", "method": "bayes-dr"},
            "mean of a linear",
        ),
        ({"population": TOTALS, "method": "pi-cov"}, "its totals do not give"),
        ({"population": TOTALS, "method": "bayes-spline"}, "its totals do not give"),
        ({"population": TOTALS, "by": "g"}, "only the whole population"),
        ({"estimand": "respondents"}, "asks about some of the sample"),
        ({"link": "probit"}, "is a logit"),
    ],
)  # fmt: skip
def test_what_cannot_be_answered_is_refused(options, said):
    with pytest.raises(bd.InputError, match=said):
        mean(**options)

"""`sensitivity` and `confounding` for subsets, subgroups, totals, quantiles and populations."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq
from scipy.special import expit

import bayes_dr as bd
from tests.domains.test_identities import assert_same, fit, study
from tests.populations import FORMULA, nonresponse, trial

BOTH = pytest.mark.parametrize("method", ["aipw", "bayes-dr"])
QUIET = {"random_seed": 1, "progressbar": False}


def moved(result, **departure):
    rows = result.sensitivity(**departure).tidy().set_index("quantity")["estimate"]
    return rows - result.tidy().set_index("quantity")["estimate"][rows.index]


@BOTH
def test_a_shift_moves_each_subgroup_by_its_own_share_of_gaps(method):
    table = study().assign(y=lambda t: t.y.mask(t.high & (t.index % 3 == 0)))
    gaps = table["y"].isna()
    means = moved(fit(method, "mean", table=table, by="high"), shift=2)
    np.testing.assert_allclose(means, 2 * np.r_[gaps.mean(), gaps.groupby(table.high).mean()])
    totals = moved(fit(method, "total", "clusters", table, by="high"), shift=2)
    lacking = table["pw"] * gaps
    np.testing.assert_allclose(totals, 2 * np.r_[lacking.sum(), lacking.groupby(table.high).sum()])


def test_a_shifted_total_has_the_error_of_the_table_that_was_filled_in_so():
    """With y ~ 1 and no weights in the model, the filled table is known in closed form."""
    table = study()
    row = fit("ols", "total", "clusters", formula="y ~ 1").sensitivity(50).tidy().iloc[0]
    seen, w = table["y"].notna(), table["pw"]
    mean = np.average(table["y"][seen], weights=w[seen])
    parts = w * (mean + 50 * ~seen + (table["y"] - mean).fillna(0) * w.sum() / w[seen].sum())
    sums = parts.groupby(table["school"]).sum()
    assert (row["estimate"], row["se"]) == pytest.approx((sums.sum(), 20**0.5 * sums.std()))


@BOTH
@pytest.mark.parametrize("question", ["mean", "quantile", "effect"])
@pytest.mark.parametrize("departure", [{"shift": 1}, {"tilt": 0.3}], ids=str)
def test_a_subset_departs_as_its_subgroup_does(method, question, departure):
    alone = fit(method, question, subset="high").sensitivity(**departure).tidy()
    split = fit(method, question, by="high").sensitivity(**departure).tidy()
    assert_same(alone, split[-len(alone) :])
    assert (moved(fit(method, question, subset="high"), **departure).abs() > 0.01).all()


def test_the_true_tilt_gives_each_subgroup_and_quantile_its_true_value():
    rng = np.random.default_rng(0)
    x, g = rng.standard_normal(20_000), rng.integers(2, size=20_000)
    full = x + 2 * g + rng.standard_normal(20_000)
    seen = rng.random(20_000) < expit(0.8 * full - 0.5 * x - g)
    table = pd.DataFrame({"x": x, "g": g, "y": np.where(seen, full, np.nan)})
    for function in bd.mean, bd.quantile:  # which agree within a subgroup, where y is normal
        result = function(table, "y ~ x + g", method="aipw", by="g")
        rows = result.sensitivity(tilt=0.8).tidy()[1:]
        assert (np.abs(rows["estimate"] - [0, 2]) < 3 * rows["se"]).all()
        assert (result.groups()["estimate"] - [0, 2] > 6 * rows["se"].to_numpy()).all()


@pytest.mark.parametrize("method", ["ipw", "aipw", "bayes-dr"])
def test_a_shifted_quantile_is_that_of_the_mixture(method):
    """Half of y is missing completely at random, and is then 3 higher."""
    y = np.random.default_rng(0).standard_normal(4000)
    table = pd.DataFrame({"y": np.where(np.arange(4000) % 2, y, np.nan), "x": np.sin(y * 99)})
    result = bd.quantile(table, "y ~ x", q=[0.25, 0.5], method=method, **QUIET)
    rows = result.sensitivity(3).tidy()
    mixture = lambda c: (stats.norm.cdf(c) + stats.norm.cdf(c - 3)) / 2  # noqa: E731
    truth = [brentq(lambda c, q=q: mixture(c) - q, -9, 9) for q in (0.25, 0.5)]
    assert (np.abs(rows["estimate"] - truth) < 3 * rows["se"]).all()
    assert rows["se"][1] > 1.3 * result.tidy()["se"][1]  # the median now lies between the modes
    averaged = result.sensitivity(bd.Prior("Normal", mu=3, sigma=1))
    assert averaged.tidy()["se"][1] > 0.4 and "0.25 quantile of y" in averaged.sentence


@BOTH
def test_a_tied_quantile_gains_an_interval_where_a_shift_brings_it_to_a_jump(method):
    """The median is 1 beyond doubt. With half of the outcomes 10 higher it is either 2 or 10."""
    rng = np.random.default_rng(0)
    y = np.where(np.arange(600) % 2, rng.choice([0, 1, 2], 600, p=[0.2, 0.6, 0.2]), np.nan)
    table = pd.DataFrame({"y": y, "x": rng.normal(size=600)})
    result = bd.quantile(table, "y ~ x", method=method, family="gaussian", **QUIET)
    rows = result.sensitivity([0, 10]).tidy()
    assert rows[["low", "high"]].to_numpy().tolist() == [[1, 1], [2, 10]]
    assert rows["se"][1] > 1


def test_the_interval_of_a_shifted_quantile_covers():
    rng, covered = np.random.default_rng(0), []
    truth = brentq(lambda c: stats.norm.cdf(c) + stats.norm.cdf(c - 2) - 1.8, -9, 9)
    for _ in range(400):
        x = rng.normal(size=400)
        y = np.where(rng.random(400) < 0.5, (x + rng.normal(size=400)) / 2**0.5, np.nan)
        result = bd.quantile(pd.DataFrame({"y": y, "x": x}), "y ~ x", q=0.9, method="aipw")
        row = result.sensitivity(2).tidy().iloc[0]
        covered.append(row["low"] <= truth <= row["high"])
    assert np.mean(covered) == pytest.approx(0.95, abs=3 * (0.95 * 0.05 / 400) ** 0.5)


def test_a_narrow_prior_keeps_the_lopsided_interval_of_a_quantile():
    result = fit("aipw", "quantile", table=study().assign(y=lambda t: np.exp(t.y)))
    rows, own = result.sensitivity(bd.Prior("Normal", sigma=1e-9)).tidy(), result.tidy()
    np.testing.assert_allclose(rows["estimate"], own["estimate"])
    for end in "low", "high":  # a 2.5% point of 10,000 draws has an error of 1.4%
        np.testing.assert_allclose(rows[end] - rows["estimate"], own[end] - own["estimate"], 0.05)


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_a_quantile_of_whole_numbers_takes_a_tilt_and_no_shift_of_their_mean(family):
    table = study().assign(y=lambda t: (t.y // 10).clip(0, 1))
    result = fit("aipw", "quantile", table=table, family=family)
    assert set(result.sensitivity(tilt=[-3, 3]).tidy()["estimate"]) == {0, 1}
    with pytest.raises(bd.InputError, match="Use `tilt`"):
        result.sensitivity(1)


@pytest.mark.parametrize("options", [{}, {"q": 0.5}, {"by": "high"}], ids=str)
def test_the_default_grid_of_a_ratio_keeps_its_means_positive(options):
    table = study().assign(y=lambda t: np.exp(t.y / 2))
    rows = fit("aipw", table=table, scale="ratio", **options).sensitivity().tidy()
    assert rows["shift"].nunique() == 21 and rows["estimate"][0] > 0


def test_the_bounds_of_a_count_of_members_stop_at_their_number():
    table = study().assign(y=lambda t: (t.y > 11).where(t.y.notna()).astype(float))
    result = fit("aipw", "total", table=table, by="high")
    rows = result.confounding(cf_y=0.9, cf_d=0.99).tidy()
    assert rows["upper_bound"].tolist() == pytest.approx([300, *result.groups()["n"]])
    with pytest.raises(bd.InputError, match="between 0 and 300"):
        result.confounding(threshold=350)


@BOTH
def test_a_shift_moves_the_part_of_another_population_that_is_not_in_the_sample(method):
    volunteers, survey = nonresponse(600).dropna(), nonresponse(400, seed=1).assign(people=10)
    population = bd.Population(survey[["x1", "x2", "people"]], weights="people")
    result = bd.mean(volunteers, FORMULA, method=method, population=population, **QUIET)
    assert_same(result.sensitivity(0).tidy(), result.tidy())
    assert moved(result, shift=2).item() == pytest.approx(2 * (1 - len(volunteers) / 4000))
    assert moved(result, tilt=0.5).item() == pytest.approx(-0.5, abs=0.15)  # -tilt × variance
    effect = bd.effect(
        trial(400), FORMULA, treatment="a", method=method, population=population, **QUIET
    )
    assert moved(effect, shift=2).item() == pytest.approx(2 * (1 - 400 / 4000))
    assert 0.8 < moved(effect, shift=2, on="counterfactual").item() < 1.2  # about half are controls


@BOTH
def test_bounds_for_a_subset_a_subgroup_and_a_total_agree(method):
    def bounds(question, **options):
        return fit(method, question, **options).confounding(cf_y=0.1, cf_d=0.1).tidy()

    ends = ["estimate", "lower_bound", "upper_bound", "low", "high"]
    split = bounds("effect", by="high")
    assert split["quantity"].tolist() == ["ate", "ate[high=False]", "ate[high=True]"]
    np.testing.assert_allclose(split[ends][:1], bounds("effect")[ends])
    np.testing.assert_allclose(split[ends][2:], bounds("effect", subset="high")[ends])
    np.testing.assert_allclose(bounds("total")[ends], 300 * bounds("mean")[ends], rtol=1e-3)


def test_a_subgroup_s_bounds_are_those_of_its_own_table():
    """With every term apart in the two, the subgroups share nothing."""
    table = trial(800).assign(g=np.arange(800) % 2, y=lambda t: t.y * (1 + 4 * t.g))
    options = {"treatment": "a", "method": "aipw"}
    split = bd.effect(table, "y ~ g * (x1 + x2)", by="g", **options).confounding("x1", times=1)
    alone = bd.effect(table[table.g == 1], FORMULA, **options).confounding("x1", times=1)
    columns = ["cf_y", "cf_d", "lower_bound", "upper_bound", "robustness_value", "e_value"]
    np.testing.assert_allclose(split.tidy()[columns][2:], alone.tidy()[columns], rtol=1e-6)
    assert "g=1" in split.summary()


def test_bounds_for_a_population_are_the_formula_s():
    """Volunteers at random: S is the residual SD, whatever the population's size."""
    survey = nonresponse(3000, seed=1).assign(people=1000)
    population = bd.Population(survey[["x1", "x2", "people"]], weights="people")
    table = nonresponse(3000, noise=2)
    result = bd.mean(table, "full ~ x1 + x2", method="aipw", population=population)
    row = result.confounding(cf_y=0.25, cf_d=0.5).tidy().iloc[0]
    assert row["upper_bound"] - row["estimate"] == pytest.approx(0.5 * 2, rel=4 / 6000**0.5)
    assert "being in the sample" in result.confounding("x1", threshold=9).summary()

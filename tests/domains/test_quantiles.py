"""Quantiles and totals when outcomes are missing."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats
from scipy.special import expit

import bayes_dr as bd
from bayes_dr.cli import main
from tests.populations import FORMULA, nonresponse, trial

QUICK = {"draws": 250, "chains": 2, "random_seed": 1, "progressbar": False}
Q = [0.9, 0.25, 0.5]


def incomes(n, rng):
    """log y is standard normal, and half of its variance is due to x."""
    x = rng.standard_normal(n)
    y = np.exp((x + rng.standard_normal(n)) / np.sqrt(2))
    return pd.DataFrame({"x": x, "y": np.where(rng.random(n) < expit(0.5 - x), y, np.nan)})


@pytest.mark.parametrize("method", ["naive", "ols", "wls", "bayes-flex"])
def test_complete_data_give_the_sample_s_own_quantiles(method):
    table = nonresponse(101)
    fit = bd.quantile(table, "full ~ x1", q=Q, method=method, random_seed=1)
    expected = np.quantile(table["full"], Q, method="inverted_cdf")
    assert fit.tidy()["estimate"].tolist() == expected.tolist()
    assert fit.tidy()["quantity"].tolist() == ["quantile[0.9]", "quantile[0.25]", "quantile[0.5]"]
    between = bd.quantile(table, "full ~ x1", q=Q, method=method, interpolate=True).tidy()
    expected = np.quantile(table["full"], Q, method="interpolated_inverted_cdf")
    np.testing.assert_allclose(between["estimate"], expected)


@pytest.mark.parametrize("method", ["ipw", "aipw", "bayes-dr", "bayes-flex"])
def test_the_quantiles_of_a_skewed_outcome_need_no_gaussian_shape(method):
    options = QUICK if method.startswith("bayes") else {}
    table = incomes(2500, np.random.default_rng(1))
    found = bd.quantile(table, "y ~ x", q=Q, method=method, **options).tidy()
    truth = stats.lognorm(1).ppf(Q)
    assert (np.abs(found["estimate"] - truth) < 3 * found["se"]).all()
    assert (found["se"] < 0.1 * truth).all()
    assert (table["y"].quantile(Q) < truth - 3 * found["se"].to_numpy()).all()


@pytest.mark.parametrize("method", ["ols", "aipw", "bayes-linear"])
def test_a_right_y_model_is_enough_whatever_the_shape_of_its_noise(method):
    rng = np.random.default_rng(2)
    x, other = rng.standard_normal((2, 5000))
    full = 2 * x + rng.exponential(size=5000)
    table = pd.DataFrame(
        {"y": np.where(rng.random(5000) < expit(x), full, np.nan), "x": x, "u": other}
    )
    options = QUICK if method.startswith("bayes") else {}
    found = bd.quantile(table, "y ~ x", propensity="u", q=Q, method=method, **options).tidy()
    truth = stats.exponnorm(0.5, scale=2).ppf(Q)
    assert (np.abs(found["estimate"] - truth) < 3 * found["se"]).all() and found["se"].max() < 0.1


@pytest.mark.slow
@pytest.mark.study
def test_the_intervals_cover_and_their_width_is_the_spread():
    truth = dict(zip([f"quantile[{q}]" for q in Q], stats.lognorm(1).ppf(Q), strict=True))
    study = bd.simulate(
        incomes, 400, 150, "aipw", outcome="y ~ x", q=Q, truth=truth, screen=False, random_seed=1,
        progressbar=False,
    )  # fmt: skip
    found = study.tidy().set_index("quantity").drop("quantile[0.9]")
    assert (found["coverage"] > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 150)).all()
    assert (found["width"] / (3.92 * found["rmse"])).between(0.82, 1.18).all()


def test_quantile_effects_by_subgroup():
    """The treatment doubles the spread, so its effect is 3 at the median and more above."""
    table = trial(3000, noise=1.0).assign(g=np.arange(3000) % 2)
    table["y"] += table["a"] * (table["y"] - 13)
    for method, options in {"wls": {}, "bayes-dr": QUICK}.items():
        fit = bd.effect(table, FORMULA, treatment="a", q=Q, by="g", method=method, **options)
        found, truth = fit.groups(), 3 + np.sqrt(6) * stats.norm.ppf(Q)
        assert (np.abs(found["estimate"] - np.tile(truth, 2)) < 3 * found["se"]).all()
        assert abs(fit.estimate - truth[0]) < 3 * fit.se < 1
        assert fit.tidy()["quantity"].tolist()[2:4] == ["ate[q=0.5]", "quantile[0.9][0]"]
    assert fit.idata.posterior["effect_by"].shape == (2, 250, 2, 3)


def test_a_count_s_interval_brackets_q_and_not_the_jump_past_it():
    """49% are at most 2, so the median may be 2 or 3. F jumps to 80% at 3."""
    table = pd.DataFrame({"y": np.repeat([1, 2, 3, 4], [20, 29, 31, 20])})
    fit = bd.quantile(table, "y ~ 1", method="naive")
    assert (fit.estimate, fit.interval) == (3, (2, 3))


def test_a_quantile_at_the_largest_value_keeps_its_uncertainty():
    """89% are below the top, and a sample of 100 cannot tell that from 90%."""
    table = pd.DataFrame({"y": np.repeat([1, 2, 3], [40, 49, 11])})
    fit = bd.quantile(table, "y ~ 1", q=0.9, method="naive")
    assert (fit.estimate, fit.interval, fit.warnings) == (3, (2, 3), [])


def test_a_quantile_beyond_the_data_is_warned_of():
    fit = bd.quantile(nonresponse(100), FORMULA, q=[0.5, 0.01], method="aipw")
    assert ["beyond the 0.01 quantile" in text for text in fit.warnings] == [True]


@pytest.mark.parametrize("method", ["aipw", "wls", "bayes-flex"])
def test_a_total_is_the_mean_times_a_size_that_the_design_fixes(method):
    table = nonresponse(300).assign(h=np.arange(300) % 2, w=lambda t: 10 + 30 * t["h"])
    options = {"method": method, "weights": "w", "strata": "h", "random_seed": 1}
    total, mean = bd.total(table, FORMULA, by="h", **options), bd.mean(table, FORMULA, **options)
    assert total.estimate == pytest.approx(7500 * mean.estimate)
    assert total.se == pytest.approx(7500 * mean.se)
    assert total.groups()["estimate"].sum() == pytest.approx(total.estimate, abs=total.se / 3)


def test_a_total_without_weights_is_of_the_rows_and_says_so():
    table = nonresponse(300)
    total, mean = (each(table, FORMULA, method="aipw") for each in (bd.total, bd.mean))
    assert (total.estimate, total.se) == pytest.approx((300 * mean.estimate, 300 * mean.se))
    assert any("give `weights`" in note for note in total.notes)
    shares = bd.total(table.assign(w=1 / 300), FORMULA, method="aipw", weights="w")
    assert any("count only 1 members" in note for note in shares.notes)


def test_the_commands(tmp_path):
    table = nonresponse(300)
    table.to_csv(path := tmp_path / "t.csv", index=False)

    def run(*words):
        words = [*words, "--outcome", FORMULA, "--method", "aipw", "--json", str(path)]
        return [
            row["estimate"] for row in json.loads(CliRunner().invoke(main, words).stdout)["tidy"]
        ]

    fit = bd.quantile(table, FORMULA, q=[0.2, 0.7], method="aipw")
    assert run("quantile", "--q", "0.2", "0.7") == pytest.approx(fit.tidy()["estimate"].tolist())
    assert run("total") == pytest.approx([bd.total(table, FORMULA, method="aipw").estimate])

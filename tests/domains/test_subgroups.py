"""`by` and `subset`: the values, their covariance, and what is refused or warned of."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats
from scipy.special import expit

import bayes_dr as bd
from bayes_dr.cli import main
from bayes_dr.core.fit import Cache
from bayes_dr.core.partition import Partition, Slopes, gradients
from bayes_dr.core.tape import gradient
from bayes_dr.inference.frequentist import Frequentist
from bayes_dr.models.context import Context
from bayes_dr.options.methods import METHODS
from bayes_dr.results.groups import Groups
from tests.populations import FORMULA, nonresponse, trial

FREQUENTIST = [name for name, entry in METHODS.items() if not entry.bayesian]
QUICK = {"draws": 250, "chains": 2, "random_seed": 1, "progressbar": False}


def grouped(table, count=3, seed=0):
    return table.assign(g=np.random.default_rng(seed).integers(count, size=len(table)))


def hidden_difference(n):
    """y is 3 higher in the subgroup `b`, of which no model is told. The π-model is right."""
    table = nonresponse(n, seed=3)
    b = np.random.default_rng(4).random(n) < expit(table["x1"])
    return table.assign(g=np.where(b, "b", "a"), y=table["y"] + 3 * b, full=table["full"] + 3 * b)


@pytest.fixture(scope="module")
def posterior():
    table = grouped(trial(500))
    return table, bd.effect(table, FORMULA, treatment="a", by="g", **QUICK)


@pytest.mark.parametrize(
    "method", ["ipw", "aipw", "wls", "pi-cov", "inv-pi-cov", "strat-pi-m", "tmle", "bayes-dr"]
)
def test_each_subgroup_is_doubly_robust_by_itself(method):
    table = hidden_difference(6000)
    options = QUICK if method.startswith("bayes") else {}
    found = bd.mean(table, FORMULA, method=method, by="g", **options).groups()
    error = found["estimate"] - table.groupby("g")["full"].mean()
    assert (error.abs() < 3 * found["se"]).all() and (found["se"] < 0.12).all()


def test_a_subgroup_that_neither_model_knows_of_is_corrected_by_its_own_rate():
    table = hidden_difference(4000)
    table["y"] = table["y"].mask((table["g"] == "b") & (table.index % 3 > 0))
    found = bd.mean(table, FORMULA, method="aipw", by="g").groups()
    assert ((found["estimate"] - table.groupby("g")["full"].mean()).abs() < 3 * found["se"]).all()
    fit = bd.mean(table, FORMULA, method="ht", subset="g == 'b'")
    assert any("do not add up to the number" in text for text in fit.warnings)
    (about_subset,) = (each for each in fit.findings if "do not add up" in each.text)
    assert about_subset.code == "propensity-model-misfit"


def test_an_uncorrected_posterior_has_the_errors_of_its_subgroups_respondents():
    rng = np.random.default_rng(0)
    y = np.where(rng.random(3000) < 0.5, rng.standard_normal(3000), np.nan)
    table = pd.DataFrame({"y": y, "g": list("abcdef") * 500})
    fit = bd.mean(table, "y ~ g", method="bayes-linear", by="g", random_seed=1)
    errors = table.groupby("g")["y"].sem().to_numpy()
    slack = 0.1  # σ is pooled, and a subgroup's own SD has an error of 4.5% at 250 rows
    np.testing.assert_allclose(fit.groups()["se"], errors, rtol=slack)
    gap = fit.hypothesis(lambda q: q["population[g=a]"] - q["population[g=b]"])
    assert gap["se"].item() == pytest.approx(np.hypot(*errors[:2]), rel=slack)


def test_a_plain_mean_is_not_blamed_on_a_propensity_model():
    table = hidden_difference(400).assign(w=lambda t: 1 + t.index % 3)
    fit = bd.mean(table, FORMULA, method="naive", by="g", weights="w")
    assert "propensity-model-misfit" not in [each.code for each in fit.findings]


def test_a_regression_that_hides_the_difference_says_so():
    table = hidden_difference(2000)
    fit = bd.mean(table, FORMULA, method="ols", by="g")
    assert any("do not include 'g'" in text for text in fit.warnings)
    assert any("'g=a', 'g=b', the outcome model misses" in text for text in fit.warnings)
    assert bd.mean(table, FORMULA + " + g", method="ols", by="g").warnings == []


def test_the_default_does_not_shrink_a_small_subgroup_s_effect_away():
    table = grouped(trial(1500, noise=1.0), 10)
    table["y"] += 1.0 * table["a"] * (table["g"] == 0)
    found = bd.effect(table, FORMULA, treatment="a", by="g", **QUICK).groups()
    error = found["estimate"] - np.where(found.index == 0, 4, 3)
    assert (error.abs() < 3 * found["se"]).all() and found["se"][0] < 0.25


@pytest.mark.parametrize("method", FREQUENTIST)
@pytest.mark.parametrize("estimand", ["ate", "ato"])
def test_all_groups_at_once_have_the_derivatives_of_each_alone(method, estimand):
    table = trial(400)
    analysis = bd.effect(table, FORMULA, treatment="a", method=method, estimand=estimand)._analysis
    sample, settings, cache = analysis.sample, analysis.settings, Cache()
    context = Context(sample, settings, cache)
    groups = Partition(np.arange(400) % 21 - 1, tuple("abcdefghijklmnopqrst"))
    engine = Frequentist(sample, analysis.method, settings, cache)
    means = engine.rows(analysis.fit.estimands[1], groups).mean(groups)
    alone = np.column_stack([gradient(means[g], context.weights) for g in range(20)])
    slopes = gradients(means, groups, context.weights)
    np.testing.assert_allclose(slopes.dense().T, alone, atol=1e-10)
    np.testing.assert_allclose(Slopes.joined([slopes]).products(), alone.T @ alone, atol=1e-10)


@pytest.mark.parametrize("method", ["ipw", "ols", "wls"])
def test_the_sandwich_of_a_difference_is_its_derivative_in_the_weights(method):
    table = grouped(nonresponse(200, bend=0.5), 2)

    def fit(rows, **options):
        return bd.mean(rows, FORMULA, method=method, by="g", **options).differences().iloc[0]

    whole, h = fit(table), 1e-5
    rows = np.random.default_rng(0).standard_normal((3, len(table)))
    analysis = bd.mean(table, FORMULA, method=method, subset="g == 0")._analysis
    other = bd.mean(table, FORMULA, method=method, subset="g == 1")._analysis
    influence = (analysis.fit.estimates.influence - other.fit.estimates.influence)[:, -1]
    assert whole["se"] == pytest.approx(np.linalg.norm(influence))
    for direction in rows:
        moved = fit(table.assign(w=1 + h * direction), weights="w")["estimate"]
        assert (moved - whole["estimate"]) / h == pytest.approx(influence @ direction, rel=1e-3)


def test_the_whole_is_as_without_subgroups(posterior):
    table, fit = posterior
    plain = bd.effect(table, FORMULA, treatment="a", **QUICK)
    assert (fit.estimate, fit.interval) == (plain.estimate, plain.interval)
    assert fit.groups()["n"].to_dict() == table["g"].value_counts().to_dict()
    assert fit.tidy()["quantity"].tolist()[-3:] == ["ate[g=0]", "ate[g=1]", "ate[g=2]"]


def test_a_posterior_s_subgroups_agree_with_its_draws_and_with_the_sandwich(posterior):
    table, fit = posterior
    draws = az.extract(fit.idata, var_names="effect_by").transpose("sample", ...).to_numpy()
    np.testing.assert_allclose(draws.mean(axis=0), fit.groups()["estimate"])
    np.testing.assert_allclose(np.cov(draws.T), fit.group_covariance())
    assert fit.differences().loc[(0, 2), "se"] == pytest.approx(np.std(draws @ [1, 0, -1], ddof=1))
    whole = az.extract(fit.idata, var_names="effect").to_numpy()
    assert np.corrcoef(draws @ fit.groups()["n"], whole)[0, 1] > 0.95
    plain = bd.effect(table, FORMULA, treatment="a", by="g", method="aipw").groups()
    assert (fit.groups()["se"] / plain["se"]).between(0.85, 1.25).all()


def test_subgroups_are_saved_plotted_and_reported(posterior, tmp_path):
    _, fit = posterior
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bd.load(tmp_path / "fit.nc").differences(), fit.differences())
    labels = [tick.get_text() for tick in fit.plot("groups").get_yticklabels()]
    assert labels == ["g=0", "g=1", "g=2", "all"]


def test_a_subset_is_the_subgroup_of_the_same_rows():
    table = nonresponse(600).assign(old=lambda t: t["x2"] > 0.5)
    found = bd.mean(table, FORMULA, method="wls", by="old").groups().loc[True]
    for subset in ("x2 > 0.5", "old", "not (x2 <= 0.5)", "0.5 < x2 < 99 & old", "old in [1]"):
        fit = bd.mean(table, FORMULA, method="wls", subset=subset)
        assert (fit.estimate, fit.se, *fit.interval) == pytest.approx(tuple(found[:4]))


def test_a_gap_matters_to_a_condition_only_where_it_could_change_the_answer():
    table = nonresponse(600).assign(band=lambda t: pd.cut(t["x2"], [-9, 0, 9]).astype(str))
    table["is wed"] = np.resize(["yes", "no", "yes", None], 600)

    def size(subset):
        return bd.total(table.assign(one=1), "one ~ 1", method="naive", subset=subset).estimate

    with pytest.raises(bd.InputError, match=r'since \'is wed\' is .* "`is wed`.notna\(\) and'):
        size("x1.notna() and x2 > 0 and not `is wed`")
    expected = ((table["x2"] > 0) & (table["is wed"] == "no")).sum()
    assert size("`is wed`.notna() and (band == '(0, 9]' and not `is wed`)") == pytest.approx(
        expected
    )
    assert size("x2 > -99 or `is wed`") == pytest.approx(600)


def test_few_members_and_another_table_s_units_are_warned_of():
    table = nonresponse(400).assign(g=lambda t: t["t"] | (t.index < 8), age=np.arange(400) % 50)
    fit = bd.mean(table, FORMULA, method="wls", subset="g", estimand="nonrespondents")
    assert any("members have an effective sample size below 15" in text for text in fit.warnings)
    months = bd.Population(table[["x1", "x2"]].assign(age=12 * table["age"], w=9), weights="w")
    fit = bd.mean(table, FORMULA, method="wls", subset="age < 30", population=months)
    assert any("'age' lies outside the sample's range" in text for text in fit.warnings)


def test_the_test_of_two_subgroups_is_that_of_their_difference_if_each_arm_has_the_rows():
    table = grouped(trial(400), 2)
    fit = bd.effect(table, FORMULA, treatment="a", method="aipw", by="g")
    gap = fit.differences().iloc[0]
    expected = 2 * stats.norm.sf(abs(gap["estimate"]) / gap["se"])
    assert Groups(fit._analysis).homogeneity() == pytest.approx(expected)
    few = table[(table["g"] == 0) | (table["a"] == 0) | (table.index < 60)]
    fit = bd.effect(few, FORMULA, treatment="a", method="aipw", by="g")
    assert np.isnan(Groups(fit._analysis).homogeneity())


def test_weights_that_skew_the_outcomes_but_not_the_residuals_bring_no_warning():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x, noise = rng.standard_normal((2, 1500))
        a = rng.random(1500) < expit(x)
        table = grouped(pd.DataFrame({"x": x, "a": a, "y": 2 * x + a + noise}), 2, seed)
        fit = bd.effect(table, "y ~ x", treatment="a", method="aipw", by="g")
        assert not any("heavy a tail" in text for text in fit.warnings)


def test_the_command_line_s_missing_codes_reach_the_population(tmp_path):
    table = nonresponse(300)
    table.to_csv(own := tmp_path / "own.csv", index=False)
    table.assign(x1=table["x1"].mask(table.index < 9, 99)).to_csv(other := tmp_path / "other.csv")
    words = ["mean", str(own), "--outcome", FORMULA, "--method", "ols", "--population", str(other)]
    printed = CliRunner().invoke(main, [*words, "--na-values", "99"])
    assert printed.exit_code == 2 and "x1" in printed.stderr and "9 " in printed.stderr


def test_several_columns_and_arms():
    table = grouped(trial(900, arms=3), 2).assign(side=lambda t: np.where(t["x2"] > 0, "r", "l"))
    fit = bd.effect(table, FORMULA, treatment="a", method="aipw", by=["g", "side"])
    found = fit.groups()
    assert found.index.names == ["g", "side", "quantity"] and len(found) == 8
    truth = np.tile([3, 6], 4)
    assert (np.abs(found["estimate"] - truth) < 3 * found["se"]).all()
    np.testing.assert_allclose(np.sqrt(np.diag(fit.group_covariance())), found["se"])
    assert len(fit.differences()) == 12 and len(fit.differences(reference=(0, "l"))) == 6


def test_ratios_are_divided_and_a_subgroup_without_events_has_none():
    table = grouped(trial(900))
    table["y"] = 1.0 * (table["y"] > 11) * ((table["g"] < 2) | (table["a"] == 1))
    fit = bd.effect(table, FORMULA, treatment="a", method="ipw", by="g", scale="ratio")
    found, row = fit.groups(), fit.differences().loc[(0, 1)]
    assert row["estimate"] == pytest.approx(found["estimate"][0] / found["estimate"][1])
    assert row["low"] * row["high"] == pytest.approx(row["estimate"] ** 2)
    assert found.loc[2, ["estimate", "se", "low", "high"]].isna().all()
    assert any("'g=2'" in text and "undefined" in text for text in fit.warnings)


def test_few_or_no_respondents_are_named():
    table = grouped(nonresponse(400), 2)
    table.loc[table.index[~table["t"]][:9], "g"] = 7
    table.loc[table.index[table["t"]][:4], "g"] = 8
    for method, options in {"aipw": {}, "bayes-flex": QUICK}.items():
        fit = bd.mean(table, FORMULA, method=method, by="g", **options)
        assert any("For 'g=7', there are no respondents" in text for text in fit.warnings)
        assert any("For 'g=8', the respondents have an effective" in text for text in fit.warnings)
        assert fit.groups().notna().all(axis=None)
    with pytest.raises(
        bd.InputError, match="no respondents with g=7, and this method has no outcome"
    ):
        bd.mean(table, FORMULA, method="ipw", by="g")
    with pytest.raises(bd.InputError, match="No row of the estimand's population has g=8"):
        bd.mean(table, FORMULA, method="aipw", by="g", estimand="nonrespondents")


def test_one_respondent_does_not_give_a_posterior_of_no_spread():
    """Ten alike rows of which one responds: its residual, of SD 1, decides nine tenths of them."""
    table = nonresponse(400).assign(g=0)
    few = pd.DataFrame({"y": [10.5, *[np.nan] * 9], "x1": 0.0, "x2": 0.0, "g": 1})
    fit = bd.mean(pd.concat([table, few]), FORMULA, by="g", **QUICK)
    assert fit.groups()["se"][1] == pytest.approx(0.9, rel=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "gaps"}, r"'gaps' \(by\) is missing in 1 row"),
        ({"by": "x1"}, "400 subgroups of 400 rows"),
        ({"by": "y"}, "cannot use the outcome"),
        ({"by": ["g", "g"]}, "each once"),
        ({"by": "G"}, "no column 'G'"),
        ({"subset": "gaps > 0"}, "cannot tell whether 1 row"),
        ({"subset": "y > 3"}, "cannot use the outcome"),
        ({"subset": "g = 1"}, "Test for equality with =="),
        ({"subset": "g"}, "not true or false"),
        ({"subset": "g > 5"}, "No row has g > 5"),
        ({"subset": np.ones(400, bool)}, "must be text"),
        ({"q": 0.5}, "Use `quantile`"),
    ],
)
def test_bad_arguments(options, message):
    table = grouped(nonresponse()).assign(gaps=[np.nan, *[1] * 399])
    with pytest.raises(bd.InputError, match=message):
        bd.mean(table, FORMULA, method="aipw", **options)


def test_gaps_in_by_can_be_left_out_as_the_error_says():
    table = grouped(nonresponse()).assign(g=lambda t: t["g"].mask(t.index < 10))
    found = bd.mean(table, FORMULA, method="aipw", by="g", subset="g.notna()").groups()
    assert found.index.tolist() == [0, 1, 2] and found["n"].sum() == 390


def test_compare_and_the_command_line(tmp_path):
    table = grouped(nonresponse(), 2)
    expected = bd.mean(table, FORMULA, method="aipw", by="g")
    compared = bd.compare(table, FORMULA, methods=["ols", "aipw"], by="g")
    assert compared["estimate"].tolist()[4:] == pytest.approx(
        expected.groups()["estimate"].tolist()
    )
    table.to_csv(path := tmp_path / "t.csv", index=False)
    words = ["mean", str(path), "--outcome", FORMULA, "--method", "aipw", "--by", "g", "--json"]
    printed = json.loads(CliRunner().invoke(main, words).stdout)
    assert [row["level"] for row in printed["groups"]] == [0, 1]
    assert printed["differences"][0]["se"] == pytest.approx(expected.differences()["se"].iloc[0])


def test_a_study_measures_each_subgroup_against_its_own_truth():
    table = hidden_difference(3000).assign(y=lambda t: t["full"])
    study = bd.simulate(
        table, 400, 60, ["aipw", "ols"], outcome=FORMULA, observe="expit(x1)", by="g", screen=False,
        random_seed=1, progressbar=False,
    )  # fmt: skip
    truths = study.replicates().groupby("quantity")["truth"].first()
    assert truths.tolist() == pytest.approx([table["y"].mean(), *table.groupby("g")["y"].mean()])
    found = study.tidy().set_index(["method", "quantity"])
    assert (found.loc["aipw", "bias"].abs() < 3.5 * found.loc["aipw", "bias_mcse"]).all()
    assert found.loc[("ols", "population[g=a]"), "bias"] > 1
    assert "population[g=b]" in study.summary()

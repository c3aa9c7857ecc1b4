"""The shares of a categorical outcome, against closed forms and against each level's own fit."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from click.testing import CliRunner

import bayes_dr as bd
from bayes_dr.cli import main
from bayes_dr.inference.shares import paired
from bayes_dr.options.methods import METHODS

LEVELS = ["poor", "fair", "good"]
SHARES = [f"share[{level}]" for level in LEVELS]
QUICK = {"draws": 500, "chains": 2, "random_seed": 1, "progressbar": False}


@cache
def people(n=600):
    rng = np.random.default_rng(7)
    x, t = rng.normal(size=n), rng.integers(2, size=n)
    code = np.digitize(x + 0.5 * t + rng.logistic(size=n), [-1, 0.7])
    seen = rng.random(n) < 1 / (1 + np.exp(-0.8 - 0.7 * x))
    full = pd.Series(pd.Categorical.from_codes(code, LEVELS, ordered=True))
    design = {"w": rng.uniform(5, 20, n), "stratum": np.arange(n) % 4, "psu": np.arange(n) % 60}
    others = {"x": x, "t": t, "sex": rng.choice(["f", "m"], n), "code": code + 1}
    return pd.DataFrame({"full": full, "y": full.where(seen), **others, **design})


def covariance(fit):
    return fit._table().covariance


def codes(fit):
    return {finding.code for finding in fit.findings}


@pytest.mark.parametrize("function", [bd.mean, bd.total])
def test_a_design_gives_the_linearised_covariance(function):
    table = people()
    marks = pd.get_dummies(table["full"]).astype(float)
    expected, terms = marks.T @ table["w"], marks.mul(table["w"], axis=0)
    if function is bd.mean:
        expected = expected / table["w"].sum()
        terms = (marks - expected).mul(table["w"] / table["w"].sum(), axis=0)
    units = terms.groupby([table["stratum"], table["psu"]]).sum()
    variance = sum(len(each) * each.cov() for _, each in units.groupby("stratum"))
    design = {"weights": "w", "strata": "stratum", "cluster": "psu"}
    fit = function(table, "full ~ 1", method="aipw", **design)
    np.testing.assert_allclose(fit.tidy()["estimate"], expected)
    np.testing.assert_allclose(covariance(fit), variance, atol=1e-12)

    posterior = function(table, "full ~ 1", **design, **QUICK)
    np.testing.assert_allclose(posterior.tidy()["estimate"], expected)
    drawn, wanted = posterior._table().correlation, fit._table().correlation
    error = (1 - wanted**2) / np.sqrt(1000)  # of a correlation between draws
    assert (abs(drawn - wanted) <= 4 * error + 1e-9).all()


def test_replicates_give_the_covariance_of_the_replicated_shares():
    table = people()
    weights = {f"r{j}": table["w"] * (table["psu"] % 10 != j) / 0.9 for j in range(10)}
    marks = pd.get_dummies(table["full"]).to_numpy(float)
    each = np.array([np.average(marks, axis=0, weights=w) for w in weights.values()])
    gaps = each - np.average(marks, axis=0, weights=table["w"])
    given = {"weights": "w", "replicates": list(weights), "replicate_scale": 0.9}
    fit = bd.mean(table.assign(**weights), "full ~ 1", method="ipw", **given)
    np.testing.assert_allclose(covariance(fit), 0.9 * gaps.T @ gaps)


@pytest.mark.parametrize("method", [name for name, entry in METHODS.items() if not entry.bayesian])
def test_each_share_is_the_mean_of_its_indicator(method):
    fit = bd.mean(people(), "y ~ x + t", method=method, by="sex")
    for level in LEVELS:
        alone = bd.mean(people(), f"I(y == '{level}') ~ x + t", method=method, by="sex")
        row = fit.tidy().set_index("quantity").loc[f"share[{level}]"]
        assert (row["estimate"], row["se"]) == pytest.approx((alone.estimate, alone.se))
        own = fit.groups().xs(f"share[{level}]", level="quantity")
        pd.testing.assert_frame_equal(own, alone.groups())
    sums = [fit.tidy()["estimate"][:3].sum(), *fit.groups()["estimate"].groupby("sex").sum()]
    assert np.allclose(sums, 1, atol=1e-6) != ("shares-do-not-add-up" in codes(fit))


@pytest.mark.parametrize("options", [{}, {"se": "bootstrap", "resamples": 50, "random_seed": 1}])
def test_a_sum_of_shares_is_the_share_of_either_level(options):
    fit = bd.mean(people(), "y ~ x", method="aipw", **options)
    either = bd.mean(people(), "I(y != 'fair') ~ x", method="aipw", **options)
    row = fit.hypothesis(lambda q: q["share[poor]"] + q["share[good]"]).iloc[0]
    assert (row["estimate"], row["se"]) == pytest.approx((either.estimate, either.se))


@pytest.mark.parametrize("method", [name for name, entry in METHODS.items() if entry.bayesian])
def test_a_posterior_lies_on_the_simplex_with_the_spread_of_the_sandwich(method):
    fit = bd.mean(people(), "y ~ x + sex", method=method, by="sex", **QUICK)
    draws = fit._table().draws.reshape(1000, 3, 3)
    assert draws.min() >= 0
    np.testing.assert_allclose(draws.sum(axis=2), 1)
    plain = bd.mean(people(), "y ~ x + sex", method="aipw", by="sex")

    def gaps(q):
        return [
            q["share[good]"] - q["share[poor]"],
            q["share[fair][sex=f]"] - q["share[good][sex=f]"],
        ]

    own, wanted = fit.hypothesis(gaps), plain.hypothesis(gaps)
    assert (abs(own["estimate"] - wanted["estimate"]) < wanted["se"]).all()
    # An SD of 1,000 draws errs by 2.2%, and a posterior is up to a tenth wider than its sandwich.
    assert (own["se"] / wanted["se"]).between(1 - 0.09, 1.1 + 0.09).all()

    alone = bd.mean(people(), "I(y == 'fair') ~ x + sex", method=method, by="sex", **QUICK)
    between = fit.differences().loc[("f", "m", "share[fair]"), "se"]
    assert between == pytest.approx(alone.differences()["se"].item(), rel=4 * 0.022 * np.sqrt(2))


def test_pairing_keeps_each_level_and_gives_the_correlation_between_them():
    rng = np.random.default_rng(1)
    draws = rng.normal(size=(4000, 2, 2)) @ [[1, 0.8], [0, 0.6]]
    errors = rng.normal(size=(4000, 1, 2)) * [[1], [-1]]
    found = paired(draws, errors, rng)
    np.testing.assert_array_equal(np.sort(found, axis=0), np.sort(draws, axis=0))
    np.testing.assert_array_equal(found[:, 0, 0], draws[:, 0, 0])
    wanted = np.kron([[1, -1], [-1, 1]], [[1, 0.8], [0.8, 1]])
    np.testing.assert_allclose(np.corrcoef(found.reshape(-1, 4).T), wanted, atol=4 * 0.36 / 63)


def test_an_effect_has_a_contrast_for_each_level():
    given = {"treatment": "t", "method": "aipw", "scale": "ratio"}
    rows = bd.effect(people(), "y ~ x", **given).tidy().set_index("quantity")
    for level in LEVELS:
        alone = bd.effect(people(), f"I(y == '{level}') ~ x", **given)
        assert tuple(rows.loc[f"ate[{level}]", ["low", "high"]]) == pytest.approx(alone.interval)
    table = people().query("not (y == 'good' and t == 0)")
    with pytest.raises(bd.InputError, match=r"no events: \"I\(y == 'good'\)\""):
        bd.effect(table, "y ~ x", **given)


def test_imputed_covariates_are_drawn_given_every_level():
    table = people().assign(z=lambda d: 4 * (d["full"] == "good") + d["x"])
    table.loc[::3, "z"] = np.nan
    fit = bd.mean(table, "full ~ z", method="ols", missing_covariates="impute", m=5, random_seed=1)
    assert fit.tidy()["estimate"].sum() == pytest.approx(1)
    filled = fit._analysis.sample.covariates[0].values[::3]
    means = pd.Series(filled).groupby(table["code"].to_numpy()[::3]).mean()
    assert means[3] - means[2] > 3  # about 4.6, and 0 if only the first level were known


def stata(folder, labels, values):
    path = folder / "survey.dta"
    table = pd.DataFrame({"y": values, "x": people()["x"]})
    pyreadstat.write_dta(table, str(path), variable_value_labels={"y": labels})
    return path


def test_what_is_categorical(tmp_path):
    table, code = people(), people()["code"]

    def answer(data, left="y"):
        return bd.mean(data, f"{left} ~ x", method="ols").tidy().set_index("quantity")["estimate"]

    labelled = stata(tmp_path, dict(enumerate(LEVELS, 1)), code)
    assert answer(labelled).index.tolist() == SHARES
    note = next(x for x in bd.mean(labelled, "y ~ x", method="ols").notes if "categorical" in x)
    left = note.partition("write '")[2].partition(" ~")[0]
    assert answer(labelled, left)["population"] == pytest.approx(code.mean())
    assert bd.quantile(labelled, "y ~ x", method="ipw").estimate == code.median()
    assert sorted(answer(table.assign(y=table["y"].astype(object))).index) == sorted(SHARES)
    assert answer(table, "C(code)").index.tolist() == ["share[1]", "share[2]", "share[3]"]
    assert len(answer(stata(tmp_path, {1: "man", 2: "woman"}, 1 + table["t"]))) == 2

    assert "population" in answer(stata(tmp_path, {0: "man", 1: "woman"}, table["t"]))
    assert "population" in answer(stata(tmp_path, {1: "Yes", 2: "No"}, 1 + table["t"]))
    partly = stata(tmp_path, {99: "refused"}, code.mask(table["x"] > 2, 99))
    assert "population" in answer(partly)
    assert "population" in bd.mean(
        pd.read_stata(partly), "y ~ x", method="ols", na_values=["refused"]
    ).tidy()["quantity"].tolist()  # fmt: skip
    with pytest.raises(bd.InputError, match="has 100 levels"):
        answer(table.assign(y=[f"job {j % 100}" for j in range(len(table))]))


def test_a_fit_is_shown_saved_and_compared(tmp_path):
    fit = bd.mean(people(), "y ~ x", method="bayes-linear", **QUICK)
    assert "share of each level of y" in fit.summary().lower()
    assert fit.idata["posterior"]["mu"].coords["category"].values.tolist() == LEVELS
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.summary() == fit.summary()
    np.testing.assert_array_equal(covariance(loaded), covariance(fit))
    page = loaded.report(tmp_path / "r.html", methods=["aipw"]).read_text(encoding="utf-8")
    assert "Share of good" in page
    table = bd.compare(people(), "y ~ x", methods=["ipw", "aipw"])
    assert table["quantity"].tolist() == SHARES * 2
    for refused in (fit.rows, fit.imputations, fit.sensitivity, fit.confounding):
        with pytest.raises(bd.InputError, match=r"I\(y == 'poor'\)"):
            refused()


def test_the_command_line_gives_the_shares(tmp_path):
    path = stata(tmp_path, dict(enumerate(LEVELS, 1)), people()["code"])
    words = ["mean", str(path), "--outcome", "y ~ x", "--method", "aipw", "--json"]
    rows = json.loads(CliRunner().invoke(main, words).stdout)["tidy"]
    expected = people()["full"].value_counts(normalize=True)
    assert {row["quantity"]: row["estimate"] for row in rows} == pytest.approx(
        {f"share[{level}]": expected[level] for level in LEVELS}
    )

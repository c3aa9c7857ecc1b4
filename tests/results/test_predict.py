"""Predictions for new rows: their values, their errors, their encoding, and what is refused."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import bayes_dr as bd
from bayes_dr.options.methods import METHODS
from bayes_dr.storage import format3, netcdf
from tests.frequentist.test_y_model import amounts
from tests.populations import FORMULA, nonresponse, trial, with_family
from tests.results.make_fixtures import FOLDER, SHORT

NEW = pd.DataFrame({"x1": [-2.0, 0.3, 1.5], "x2": [0.5, -1.0, 2.0]}, index=["c", "a", "a"])
close = np.testing.assert_allclose


def mixed():
    table = nonresponse(240)
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(table.index * 3, "D")
    return table.assign(
        g=list("abc") * 80,
        k=[1, 2, 3, 4] * 60,
        b=table.index % 5 < 2,
        day=days,
        year=2000 + table.x2,
    )


def ols(table, formula, **options):
    return bd.mean(table, formula, method="ols", **options)


def agrees_with_rows(fit, table):
    rows, found = fit.rows(), fit.predict(table)
    shared = [name for name in found if name.startswith(("prediction", "propensity"))]
    pd.testing.assert_frame_equal(found[shared], rows[shared], rtol=1e-6)
    pd.testing.assert_frame_equal(fit.predict(table.iloc[[7]]), found.iloc[[7]], rtol=1e-6)
    return found


@pytest.mark.parametrize(
    ("family", "theirs"),
    [("gaussian", "Gaussian"), ("bernoulli", "Binomial"), ("poisson", "Poisson")],
)
def test_a_regression_agrees_with_statsmodels(family, theirs):
    table, formula = with_family(nonresponse(), family, 1), "y ~ x1 * x2"
    found = ols(table, formula, family=family, level=0.9).predict(NEW)
    model = smf.glm(formula, table, family=getattr(sm.families, theirs)()).fit(cov_type="HC0")
    assert [*found] == ["prediction", "se", "low", "high", "propensity"]
    assert found.index.equals(NEW.index)
    close(found.iloc[:, :4], model.get_prediction(NEW).summary_frame(alpha=0.1), rtol=1e-5)


def test_clusters_enter_the_errors():
    table = nonresponse().assign(y=lambda t: t.full, c=lambda t: t.index // 10)
    robust = {"groups": table.c, "use_correction": False}
    model = smf.ols(FORMULA, table).fit(cov_type="cluster", cov_kwds=robust)
    found = ols(table, FORMULA, cluster="c").predict(NEW)
    close(found.se, model.get_prediction(NEW).se_mean * np.sqrt(40 / 39))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "family"),
    [("wls", "gaussian"), ("inv-pi-cov", "gaussian"), ("ols", "gamma"), ("inv-pi-cov", "gamma")],
)
def test_the_errors_are_derivatives_in_the_weights_through_every_model(method, family):
    table, new = amounts(70), pd.DataFrame({"x": [-1.0, 1.5], "z": [0.5, 0.0]})
    options = {"method": method, "family": family, "propensity": "x + z"}
    found = bd.mean(table, "y ~ x", **options).predict(new)
    moved = [
        bd.mean(
            table.assign(w=1 + 1e-4 * (table.index == i)),
            "y ~ x",
            weights="w",
            se="none",
            **options,
        )
        .predict(new)
        .prediction
        for i in table.index
    ]
    close(found.se, np.linalg.norm((np.array(moved) - [found.prediction]) / 1e-4, axis=0), 1e-3)
    assert family == "gaussian" or (found.low > 0).all()


def test_a_class_that_is_never_at_zero_leaves_the_errors_near_those_without_zeros():
    table, options = amounts(2000, zeros=False), {"method": "pi-cov", "family": "gamma"}
    zeros = table.assign(y=table.y * ~((table.x < 0.6) & (table.index % 100 == 0)))
    fits = [bd.mean(each, "y ~ x + z", **options) for each in (table, zeros)]
    assert any("never at 0" in note for note in fits[1].notes)
    ratio = fits[1].predict(table).se / fits[0].predict(table).se
    assert ratio.min() > 0.5
    assert ratio.median() < 2


def test_classes_of_the_propensity_keep_their_cuts():
    table = nonresponse().assign(p=lambda t: expit(t.x1))
    new = NEW.assign(p=expit(NEW.x1))
    cuts = table.p.quantile([0.2, 0.4, 0.6, 0.8])
    table, new = (t.assign(fifth=np.digitize(t.p, cuts)) for t in (table, new))
    model = smf.ols("y ~ x2 + C(fifth)", table).fit()
    fit = bd.mean(table, "y ~ x2", method="pi-cov", known_propensity="p")
    close(fit.predict(new).prediction, model.predict(new))
    close(fit.predict(new).propensity, new.p)
    with pytest.raises(bd.InputError, match="no column 'p'"):
        fit.predict(NEW)


@pytest.mark.parametrize("method", [*[*METHODS][1:], "pi-cov(basis=linear)", "wls(form=coarsened)"])
def test_every_method_predicts_its_own_rows(method):
    entry = METHODS[method.partition("(")[0]]
    options = {"method": method, **(SHORT if entry.bayesian else {})}
    table = mixed()
    found = agrees_with_rows(bd.mean(table, "y ~ x1 + g", **options), table[["g", "x1"]])
    assert found.notna().all().tolist() == [entry.uses_outcome] * 4 + [entry.uses_propensity]
    table = trial(400, arms=3).assign(y=lambda t: t.y.mask(t.index % 7 == 0))
    fit = bd.effect(table, "y ~ C(a) * x1 + x2", treatment="a", estimand="att", **options)
    found = agrees_with_rows(fit, table[["x1", "x2"]])
    assert (found["low[2]"] < found["high[2]"]).all() == entry.uses_outcome


def test_a_posterior_prediction_is_that_of_the_coefficients():
    table = with_family(nonresponse(), "poisson")
    fit = bd.mean(table, FORMULA, method="bayes-linear", family="poisson", **SHORT)
    beta = fit._analysis.fit.posterior.stages["outcome"].variables["beta"].values
    draws = np.exp(beta.reshape(50, 3) @ sm.add_constant(NEW).to_numpy().T)
    wanted = [draws.mean(axis=0), draws.std(axis=0, ddof=1), *np.quantile(draws, [0.025, 0.975], 0)]
    close(fit.predict(NEW).iloc[:, :4].T, wanted)


@pytest.mark.parametrize(
    "terms",
    [
        "bs(x1, df=5) + cr(x2, df=3, constraints='center')",
        "poly(x1, 3) + scale(x2):g + center(k)",
        "C(k, Sum) + C(g, Treatment('b')) + b",
        "year + I(year**2) + x1:year + x1",
        "I((x1 - x1.mean())**2) + I(x2 > np.median(x2))",
        "C(np.digitize(x1, x1.quantile([0.3, 0.6])))",
        "I((day - day.min()).dt.days) + C(day.dt.quarter)",
        "I(g.isin(['a', 'b']) & (k > 2)) + np.log1p(x1.abs()) + g.map({'a': 1, 'b': 2, 'c': 7})",
        "x1 + I(2 * x1) + I(0 * k)",
        ". - day - full - t - year",
    ],
)
def test_some_rows_in_any_dtype_are_encoded_as_in_the_whole_table(terms, tmp_path):
    table = mixed()
    fit = bd.mean(table, f"y ~ {terms}", method="wls")
    whole = agrees_with_rows(fit, table)
    some = table[(table.g == "c") & (table.k > 2)].iloc[::-1]
    some.to_csv(tmp_path / "new.csv", index=False)
    kinds = {"g": "category", "k": "Float64", "b": int, "x1": object}
    for new in some, some.astype(kinds), some.astype(str), tmp_path / "new.csv":
        close(fit.predict(new), whole.loc[some.index], rtol=1e-6)


def test_labels_and_their_codes_name_the_same_levels(tmp_path):
    table = nonresponse().assign(smokes=[1, 2] * 200)
    table.to_stata(tmp_path / "t.dta", value_labels={"smokes": {1: "No", 2: "Yes"}})
    fit = ols(tmp_path / "t.dta", "y ~ x1 + smokes")
    wanted = smf.ols("y ~ x1 + smokes", table).fit().predict(table)
    for new in tmp_path / "t.dta", table, table.assign(smokes=["no", "yes"] * 200):
        close(fit.predict(new).prediction, wanted)
        close(ols(table, "y ~ x1 + smokes").predict(tmp_path / "t.dta").prediction, wanted)


def test_a_posterior_says_that_its_intervals_ignore_the_design():
    table = nonresponse().assign(c=lambda t: t.index // 10)
    fit = bd.mean(table, FORMULA, method="bayes-linear", cluster="c", **SHORT)
    with pytest.warns(UserWarning, match="survey design"):
        fit.predict(NEW)


def test_gaps_and_codes_are_read_as_in_the_fit():
    table = mixed()
    table.loc[:19, "x1"], table.loc[30:59, "g"] = -99, None
    codes = {"x1": [-99, np.inf], "y": [-1]}
    fit = bd.mean(
        table, "y ~ x1 + x2 + g", method="aipw", missing_covariates="indicator", na_values=codes
    )
    whole = agrees_with_rows(fit, table.drop(columns="y"))
    close(fit.predict(table.loc[[35]].assign(g=np.nan)), whole.loc[[35]])
    close(fit.predict(table.loc[[2]].assign(x1=None)), whole.loc[[2]])
    with pytest.raises(bd.InputError, match="'x2' is missing in 1 row"):
        fit.predict(table.loc[[2]].assign(x2=np.nan))


@pytest.mark.parametrize(
    ("terms", "change", "said"),
    [
        ("g", {"g": "d"}, "'g' has the level 'd'"),
        ("g", {"g": "A"}, "'g' has the level 'A'"),
        ("C(k)", {"k": 9}, "'k' has the level '9'"),
        ("C(k // 2)", {"k": 9}, "value '4'"),
        ("I(g == 'a')", {"g": "d"}, "level 'd'"),
        ("g", {"g": None}, "'g' is missing"),
        ("x1", {"x1": "high"}, "'x1' should hold numbers"),
        ("np.log(k)", {"k": 0}, "undefined in 3 rows .the first is row 1"),
        ("I(day.dt.month)", {"day": 3}, "'day' was of type"),
        ("x1 + I(k > 9)", {"k": 10}, r"left out 'I\(k > 9\)'"),
        ("x1 + C(k > 9)", {"k": 10}, r"left out 'C\(k > 9\)'"),
        ("x1.rank()", {}, "cannot be computed for new rows"),
        ("np.cumsum(x1)", {}, "cannot be computed for new rows"),
        ("I(k.isin(k * 2))", {}, "cannot be computed for new rows"),
        ("I(x1 - x1[0])", {}, "cannot be computed for new rows"),
    ],
)
def test_what_cannot_be_predicted_is_named(terms, change, said):
    table = mixed()
    fit = ols(table, f"y ~ {terms}")
    with pytest.raises(bd.InputError, match=said):
        fit.predict(table.head(3).assign(**change))
    assert fit.rows().prediction.mean() == pytest.approx(fit.estimate)


def test_only_the_methods_own_models_need_columns():
    table = nonresponse()
    assert len(ols(table, "y ~ x1", propensity="x2").predict(NEW[["x1"]])) == 3
    with pytest.raises(bd.InputError, match="no column 'x2'"):
        bd.mean(table, "y ~ x1", propensity="x2", method="wls").predict(NEW[["x1"]])
    with pytest.raises(bd.InputError, match="no model"):
        bd.mean(table, FORMULA, method="naive").predict(NEW)


@pytest.mark.parametrize("path", sorted((FOLDER / "format-1").glob("*.nc")), ids=lambda p: p.stem)
def test_files_of_format_1_predict(path):
    fit = bd.load(path)
    sample, stored = fit._analysis.sample, fit._analysis.fit.prediction
    found = agrees_with_rows(fit, sample.table).filter(like="prediction").to_numpy()
    unseen = ~np.column_stack([sample.seen(arm) for arm in sample.arms])
    close(found[unseen], stored[unseen], rtol=1e-6)


def doctored(tmp_path, formula):
    analysis = ols(mixed(), "y ~ x1 + g")._analysis
    given = replace(analysis.sample.specification, outcome=formula)
    sample = replace(analysis.sample, specification=given)
    netcdf.save(replace(analysis, sample=sample), tmp_path / "fit.nc")
    return bd.load(tmp_path / "fit.nc")


@pytest.mark.parametrize(
    "term",
    [
        "I(x1 + len(open('ran', 'w').name))",
        "I(x1.to_csv('ran'))",
        "I(x1.agg('to_csv', 0, 'ran'))",
        "I(x1.values.tofile('ran'))",
        "I(np.savetxt('ran', x1))",
        "I(x1.map(lambda v: open('ran', 'w')))",
        "I(g.map(eval))",
        "I([open('ran', 'w') for _ in x1])",
        "I(x1.__class__.to_csv(x1, 'ran'))",
        "center(x1 + (g != 'a\"'))",
        "I(x1 + 9**9**9**9)",
    ],
)
def test_a_doctored_formula_is_not_run(term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = doctored(tmp_path, f"y ~ x1 + g + {term}")
    with pytest.raises(bd.InputError, match=r"cannot be computed for new rows|cannot be read"):
        fit.predict(mixed())
    assert not (tmp_path / "ran").exists()


def test_the_call_of_an_earlier_format_is_read_and_not_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert format3._specification("fit = bd.mean(data, open('ran', 'w'))") is None
    assert not (tmp_path / "ran").exists()
    given = format3._specification("fit = bd.mean(data, 'y ~ x', na_values=[float('inf')], m=2)")
    assert (given.outcome, given.na_values) == ("y ~ x", [np.inf])


def test_a_doctored_table_is_not_believed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    analysis = ols(mixed(), FORMULA)._analysis
    sample = replace(analysis.sample, table=mixed().assign(x1=lambda t: t.x1 + 0.01))
    netcdf.save(replace(analysis, sample=sample), "fit.nc")
    with pytest.raises(bd.InputError, match=r"does not give back.*fit the model again"):
        bd.load("fit.nc").predict(NEW)

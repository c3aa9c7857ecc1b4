import numpy as np
import pandas as pd
import pytest

import bayes_dr as bd
from bayes_dr.results.pooling import pool
from tests.populations import FORMULA, nonresponse, trial, with_family

SHORT = {"method": "bayes-linear", "draws": 100, "random_seed": 1, "progressbar": False}


def test_tables_keep_the_users_columns_index_and_observed_values():
    table = nonresponse(60).assign(name="a").set_axis([7, 3] * 30)
    fit, before = bd.mean(table, FORMULA, **SHORT), table.copy()
    table.iloc[:, 1] = 0.0  # later changes do not reach the fit
    first, second = fit.imputations(2)
    seen = before.y.notna().to_numpy()
    pd.testing.assert_frame_equal(first[seen], before[seen])
    pd.testing.assert_frame_equal(first.drop(columns="y"), before.drop(columns="y"))
    assert first.y.notna().all()
    assert (first.y != second.y)[~seen].all()
    pd.testing.assert_frame_equal(fit.imputations(2)[0], first)
    assert not fit.imputations(2, random_seed=5)[0].equals(first)


@pytest.mark.parametrize(("long", "names"), [(True, [".imp", ".id"]), ("stata", ["mi_m", "mi_id"])])
def test_the_long_form_starts_with_the_incomplete_data(long, names):
    table = nonresponse(50)
    fit = bd.mean(table.fillna(-99), FORMULA, na_values=[-99], **SHORT)
    stacked = fit.imputations(3, long=long)
    assert stacked[names].to_numpy().tolist() == [[m, i + 1] for m in range(4) for i in range(50)]
    pd.testing.assert_frame_equal(stacked.iloc[:50, 2:], table)
    np.testing.assert_array_equal(stacked.y[150:], fit.imputations(3)[2].y)


@pytest.mark.parametrize(
    "recode",
    [
        lambda y: y.map({0: "No", 1: "Yes"}),
        lambda y: y.astype("boolean"),
        lambda y: y.astype("Int8"),
    ],
)
def test_binary_imputations_use_the_columns_own_values(recode):
    table = with_family(nonresponse(80), "bernoulli").assign(y=lambda t: recode(t.y))
    filled = bd.mean(table, FORMULA, family="bernoulli", **SHORT).imputations(1)[0]
    assert filled.y.dtype == table.y.dtype
    assert set(filled.y) == set(table.y.dropna())


def test_counts_stay_counts_under_the_correction():
    table = with_family(nonresponse(80), "poisson").astype({"y": "Int64"})
    y = (
        bd.mean(table, FORMULA, family="poisson", **SHORT | {"method": "bayes-dr"})
        .imputations(1)[0]
        .y
    )
    assert y.dtype == "Int64"
    assert y.min(skipna=False) >= 0


def test_a_transformed_outcome_gets_its_own_column_and_dropped_rows_stay_out():
    table = nonresponse(80).assign(x2=lambda t: t.x2.mask(t.index < 5))
    filled = bd.mean(table, "log(y) ~ x2", missing_covariates="drop", **SHORT).imputations(1)[0]
    pd.testing.assert_frame_equal(filled.drop(columns="log(y)"), table[5:])
    assert filled["log(y)"].between(1, 4).all()


def test_an_effect_imputes_each_row_in_its_own_arm():
    table = trial(300, noise=0.01)
    fit = bd.effect(
        table.assign(y=table.y.mask(table.index % 4 == 0)), FORMULA, treatment="a", **SHORT
    )
    np.testing.assert_allclose(fit.imputations(1)[0].y, table.y, atol=0.1)


@pytest.mark.parametrize(
    ("method", "bend"), [("bayes-linear", 0), ("bayes-spline", 1), ("bayes-dr", 1)]
)
@pytest.mark.study
def test_rubins_rules_agree_with_the_posterior(method, bend):
    m, table = 400, nonresponse(800, bend=bend, noise=3)
    fit = bd.mean(table, FORMULA, method=method, random_seed=0)
    y = np.array([filled.y for filled in fit.imputations(m)])
    pooled = pool(y.mean(axis=1), se=y.std(axis=1, ddof=1) / np.sqrt(800)).iloc[0]
    assert pooled.estimate == pytest.approx(fit.estimate, abs=4 * fit.se / np.sqrt(m))
    assert pooled.se == pytest.approx(fit.se, rel=3 / np.sqrt(2 * m))


def test_pooling_statsmodels_fits_matches_statsmodels_own_pooling():
    import statsmodels.api as sm
    from statsmodels.imputation.bayes_mi import MI

    tables = bd.mean(nonresponse(), FORMULA, **SHORT).imputations(5)

    class Replay:
        queue = iter(tables)

        def update(self):
            self.data = next(self.queue)

    def arguments(table):
        return table.y, sm.add_constant(table.x1)

    theirs = MI(Replay(), sm.OLS, arguments, burn=0, nrep=5, skip=0).fit()
    ours = pool(sm.OLS(*arguments(table)).fit() for table in tables)
    assert list(ours.quantity) == ["const", "x1"]
    np.testing.assert_allclose(ours[["estimate", "se"]].T, [theirs.params, theirs.bse])


@pytest.mark.parametrize("model", ["ols", "glm", "gee"])
def test_pooling_takes_a_clustered_fits_degrees_of_freedom(model):
    import statsmodels.formula.api as smf

    groups, fits = np.arange(120) % 6, []
    for seed in range(3):
        table = pd.DataFrame(np.random.default_rng(seed).normal(size=(120, 2)), columns=["x", "y"])
        if model == "gee":
            fits.append(smf.gee("y ~ x", groups, table).fit())
        else:
            clustered = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
            fits.append(getattr(smf, model)("y ~ x", table).fit(**clustered))
    pd.testing.assert_frame_equal(pool(fits), pool(fits, df=5))


@pytest.mark.parametrize(
    ("column", "imputed", "expected"),
    [
        (pd.Series(["No", "Yes", None]), 1, pd.Series(["No", "Yes", "Yes"])),
        (pd.Series(["No", "Yes", None]), 0.5, pd.Series([0, 1, 0.5])),
        (pd.Series(pd.Categorical([0, 1, None])), 0, pd.Series(pd.Categorical([0, 1, 0]))),
        (pd.Series(pd.Categorical([0, 1, None])), 2, pd.Series([0.0, 1, 2])),
        (pd.Series([0, 1, None], dtype="Int8"), 7, pd.Series([0, 1, 7], dtype="Int8")),
        (pd.Series([0, 1, None], dtype="Int8"), 300, pd.Series([0, 1, 300], dtype="Int64")),
        (pd.Series([0, 1, None], dtype="UInt8"), -1, pd.Series([0, 1, -1], dtype="Int64")),
        (pd.Series([0, 1, None], dtype="Int8"), 0.5, pd.Series([0, 1, 0.5])),
        (pd.Series([0, 1, -99]), 2, pd.Series([0, 1, 2], dtype="Int64")),
        (pd.Series([0, 1, None], dtype="float32"), 0.5, pd.Series([0, 1, 0.5], dtype="float32")),
    ],
)
def test_the_values_decide_the_dtype_and_not_the_family(column, imputed, expected, monkeypatch):
    table = pd.DataFrame({"y": column.repeat(4)})
    fit = bd.mean(table, "y ~ 1", na_values=[-99], **SHORT)
    drawn = [np.repeat([0.0, 1, imputed], 4)]
    monkeypatch.setattr("bayes_dr.imputation.tables.completed_outcomes", lambda *_: drawn)
    pd.testing.assert_series_equal(fit.imputations(1)[0].y, expected.repeat(4).rename("y"))
    assert (
        fit.imputations(1, long=True).y.isna().tolist() == [False] * 8 + [True] * 4 + [False] * 12
    )


def test_small_sample_degrees_of_freedom_by_hand():
    # Between 4/3 and total 7/3, so the share is 4/7; old df 49/8; observed df 11/13 · 10 · 3/7.
    row = pool([1, 2, 3], se=[1, 1, 1], df=10).iloc[0]
    assert row.df == pytest.approx(1 / (8 / 49 + 91 / 330))
    assert row.missing_information == pytest.approx((4 / 3 + 2 / (row.df + 3)) / (7 / 3))
    assert pool([2, 2], se=[1, 1]).high[0] == pytest.approx(2 + 1.959964)


def test_ratios_are_pooled_as_logs():
    fits = [
        bd.effect(trial(seed=s), FORMULA, treatment="a", method="ols", scale="ratio")
        for s in (0, 1)
    ]
    pooled = pool(fits)
    assert pooled.estimate[0] == pytest.approx(np.sqrt(fits[0].estimate * fits[1].estimate))
    assert pooled.low[0] * pooled.high[0] == pytest.approx(pooled.estimate[0] ** 2)
    assert pooled.estimate[1] == pytest.approx(np.mean([fit.tidy().estimate[1] for fit in fits]))


@pytest.mark.parametrize(
    "arguments", [([1.0], [1.0]), ([1, 2], None), ([1, 2], [1]), ([1, 2], [1, -1])]
)
def test_bad_pooling_is_refused(arguments):
    with pytest.raises(bd.InputError):
        pool(*arguments)


def test_what_cannot_be_imputed_is_refused():
    table = nonresponse(60)
    with pytest.raises(bd.InputError, match="bayes-linear"):
        bd.mean(table, FORMULA, method="ols").imputations(5)
    with pytest.raises(bd.InputError, match="No value of 'full' is missing"):
        bd.mean(table, "full ~ x1", **SHORT).imputations(5)
    fit = bd.mean(table.assign(mi_m=1), FORMULA, **SHORT)
    for options in {"m": 0}, {"m": 401}, {"m": 2.5}, {"long": "sas"}, {"long": "stata"}:
        with pytest.raises(bd.InputError):
            fit.imputations(**options)


def test_clusters_get_a_warning():
    fit = bd.mean(nonresponse(60).assign(c=np.arange(60) // 6), FORMULA, cluster="c", **SHORT)
    with pytest.warns(UserWarning, match="cluster"):
        fit.imputations(2)


def test_coefficients_are_pooled_as_their_numbers_are():
    fits = [bd.coefficients(nonresponse(n), FORMULA) for n in (200, 300, 400)]
    plain = bd.pool([fit.estimate for fit in fits], [fit.se for fit in fits])
    pd.testing.assert_frame_equal(bd.pool(fits), plain)
    with pytest.raises(bd.InputError, match="at least 2"):
        bd.pool(fits[0])


def volunteers():
    """Return a sample with every outcome, the same with gaps, and a population far from it."""
    rng = np.random.default_rng(0)
    x, t = rng.normal(1, 1, 600), rng.integers(2, size=600)
    whole = pd.DataFrame({"x": x, "t": t, "y": 3 * x + 2 * t + rng.normal(size=600)})
    gaps = whole.assign(y=whole.y.where(rng.random(600) < 1 / (1 + np.exp(x / 2 - 1.5))))
    survey = pd.DataFrame({"x": rng.normal(size=400), "w": 50.0, "psu": np.arange(400) // 10})
    return whole, gaps, survey


@pytest.mark.parametrize(
    ("method", "treatment", "known"),
    [
        ("bayes-linear", None, "rows"),
        ("bayes-dr", None, "rows"),
        ("bayes-dr", None, "totals"),
        ("bayes-flex", None, "rows"),
        ("bayes-dr", "t", "rows"),
    ],
)
def test_with_a_population_the_samples_own_outcomes_are_imputed(method, treatment, known):
    whole, gaps, survey = volunteers()
    population = bd.Population(survey, weights="w", cluster="psu")
    if known == "totals":
        population = bd.Population(totals={"x": 0}, size=20_000)
    options = SHORT | {"method": method, "population": population}
    fit = (
        bd.effect(gaps, "y ~ x", treatment="t", **options)
        if treatment
        else bd.mean(gaps, "y ~ x", **options)
    )
    with pytest.warns(UserWarning, match="describe the sample") as caught:
        tables, long = fit.imputations(20), fit.imputations(2, long="stata")
    assert len({str(each.message) for each in caught}) == 1
    assert long["mi_id"].tolist() == [*range(1, 601)] * 3
    lost = gaps.y.isna()
    pd.testing.assert_frame_equal(tables[0][~lost], gaps[~lost])
    errors = np.array([(table.y - whole.y)[lost] for table in tables])
    sd = 1 if treatment else 2**0.5  # of y about the model's line
    # The lost rows' own noise, and at most twice as much again from estimating the line
    assert abs(errors.mean()) < 4 * sd * (3 / lost.sum()) ** 0.5
    assert errors.std() == pytest.approx(sd * 2**0.5, rel=4 / (2 * lost.sum()) ** 0.5)


@pytest.mark.parametrize(("method", "complete"), [("aipw", True), ("bayes-linear", False)])
def test_with_a_population_the_samples_own_covariates_are_imputed(method, complete):
    whole, gaps, survey = volunteers()
    table = (whole if complete else gaps).assign(x=whole.x.mask(whole.index % 6 == 0))
    options = {"missing_covariates": "impute", "m": 3, "random_seed": 1, "progressbar": False}
    population = bd.Population(survey, weights="w")
    fit = bd.mean(table, "y ~ x", method=method, population=population, **options)
    with pytest.warns(UserWarning, match="describe the sample"):
        long = fit.imputations(long=True)
    pd.testing.assert_frame_equal(pd.DataFrame(long.iloc[:600, 2:]), table)
    assert len(long) == 4 * 600 and long[600:].notna().all(axis=None)
    assert set(long.x[600:]) == set(table.x.dropna())

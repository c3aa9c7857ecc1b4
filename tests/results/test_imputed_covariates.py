"""A fit with imputed covariates, against the same analysis done table by table."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import bayes_dr as bd
from bayes_dr.inference.rubin import mixture

FORMULA = "y ~ x + g"
IMPUTE = {"missing_covariates": "impute", "random_seed": 0, "progressbar": False}


def study(n=300, seed=0):
    """The effect is 1, and x goes missing where the outcome is high."""
    rng = np.random.default_rng(seed)
    x, g = rng.normal(size=n), rng.choice(["a", "b"], n)
    t = rng.binomial(1, expit(-x))
    y = t + x + (g == "b") + rng.normal(size=n)
    x[rng.random(n) < expit(y - 2.3)] = np.nan
    return pd.DataFrame(
        {"y": y, "t": t, "x": x, "g": g, "w": rng.uniform(1, 2, n), "c": np.arange(n) % 12}
    )


def effect(table, **options):
    return bd.effect(table, FORMULA, treatment="t", **options)


@pytest.fixture(scope="module")
def posterior():
    table = study(200)
    table.loc[::8, "y"] = np.nan
    table.loc[::15, "g"] = None
    return effect(table, m=4, draws=400, chains=2, **IMPUTE)


def test_the_known_answers_of_mice(shared_data):
    answers = pd.read_csv(shared_data / "answers_more.csv").query(
        "dataset == 'lalonde_614_missing'"
    )
    table, terms = (
        shared_data / "lalonde_614_missing.csv",
        answers.propensity_model.dropna().iloc[0],
    )
    fit = bd.effect(
        table, f"re78 ~ {terms}", treatment="treat", method="ipw", estimand="att", **IMPUTE
    )
    pooled = bd.pool(smf.ols(f"re78 ~ treat + {terms}", x).fit() for x in fit.imputations())
    found = {"ATT": fit, "coefficient": pooled.set_index("quantity").loc["treat"]}
    assert len(answers) == 4
    for row in answers.itertuples():
        assert found[row.estimand].estimate == pytest.approx(row.estimate, abs=row.tolerance)
        assert found[row.estimand].se == pytest.approx(row.se, abs=5)


def test_imputing_removes_the_bias_of_dropping_and_marking():
    table = study(20_000)
    fit = effect(table, method="aipw", m=5, **IMPUTE)
    assert abs(fit.estimate - 1) < 3 * fit.se < 0.07
    for policy in "drop", "indicator":
        other = effect(table, method="aipw", missing_covariates=policy)
        assert abs(other.estimate - 1) > 4 * other.se


@pytest.mark.parametrize("design", [{}, {"weights": "w", "cluster": "c"}])
def test_the_answer_is_rubins_rules_over_its_own_tables(design):
    options = {"method": "aipw", "by": "g", **design}
    fit = effect(study(), m=4, **options, **IMPUTE)
    each = [effect(table, **options) for table in fit.imputations()]
    pooled, columns = bd.pool(each), ["estimate", "se", "low", "high"]
    np.testing.assert_allclose(fit.tidy()[columns[:2]], pooled[columns[:2]])
    np.testing.assert_allclose(fit.interval, pooled.loc[0, ["low", "high"]].astype(float))
    between = 1.25 * np.var([one.estimate for one in each], ddof=1)
    share = fit.diagnostics().imputed_covariates.share_of_variance[0]
    assert share == pytest.approx(between / fit.se**2)
    assert any(f"make {share:.0%} of the variance" in note for note in fit.notes)
    assert any("tables are too few" in warning for warning in fit.warnings)

    np.testing.assert_allclose(fit.rows(), np.mean([one.rows() for one in each], axis=0))
    new = pd.DataFrame({"x": [2.0], "g": ["a"]})
    own = pd.concat(one.predict(new) for one in each)
    expected = bd.pool(own["prediction[1]"], own["se[1]"], df=11 if design else None)
    found = fit.predict(new)[["prediction[1]", "se[1]", "low[1]", "high[1]"]]
    np.testing.assert_allclose(found, expected[columns])


def test_quantiles_and_sensitivity_are_pooled_too():
    fit = effect(study(), method="aipw", q=0.5, m=3, **IMPUTE)
    each = [effect(table, method="aipw", q=0.5) for table in fit.imputations()]
    np.testing.assert_allclose([fit.estimate, fit.se], bd.pool(each).iloc[0, 1:3].astype(float))
    assert np.ptp(fit.interval) > np.mean([np.ptp(one.interval) for one in each])

    fit = effect(study(), method="aipw", m=3, **IMPUTE)
    moved = pd.concat(effect(x, method="aipw").sensitivity(1.0).tidy() for x in fit.imputations())
    expected = bd.pool(moved.estimate, moved.se)[["estimate", "se"]]
    np.testing.assert_allclose(fit.sensitivity(1.0).tidy()[["estimate", "se"]], expected)


def test_compare_shares_the_tables_and_a_bootstrap_agrees_with_the_sandwich():
    methods = ["ols", "ols(se=bootstrap, resamples=400)", "ols(se=none)"]
    found = bd.compare(study(), FORMULA, treatment="t", methods=methods, m=5, **IMPUTE)
    alone = effect(study(), method="ols", m=5, **IMPUTE)
    np.testing.assert_allclose(found.estimate, alone.estimate)
    assert found.se[0] == alone.se
    assert found.se[1] == pytest.approx(alone.se, rel=4 / 800**0.5)


def test_without_gaps_it_is_the_plain_fit_and_the_error_offers_it():
    whole = study().dropna()
    assert effect(whole, method="aipw", **IMPUTE).interval == effect(whole, method="aipw").interval
    with pytest.raises(bd.InputError, match="missing_covariates='impute'"):
        effect(study(), method="aipw")
    with pytest.raises(bd.InputError, match="only in a table that has an outcome"):
        bd.propensity(study(), "t ~ x", missing_covariates="impute")
    with pytest.raises(bd.InputError, match="cannot follow imputed"):
        effect(study(), method="bayes-dr", propensity_draws=np.full((2, 50, 300), 0.5), **IMPUTE)


def test_a_mixture_has_rubins_variance():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(3000, 1))
    noise -= noise.mean()
    draws = mixture([np.tile(noise, (3, 1)) - 2, noise, noise + 2], chains=1)
    assert draws.var() == pytest.approx(noise.var() + 4 / 3 * 4)


def test_each_draw_of_the_posterior_comes_from_its_own_table(posterior):
    idata, each = posterior.idata, posterior._analysis.fit.each
    effects, table = idata.posterior["effect"].values, idata.sample_stats["table"].values
    assert effects.shape == (2, 400)
    assert effects.mean() == pytest.approx(posterior.estimate)
    for j, one in enumerate(each):
        own = one.draws[:, 1] - one.draws[:, 0]
        if j:
            assert np.ptp(effects[table == j] - own) < 1e-12
        slopes = one.sampled.stages["propensity"].variables["alpha"].values
        assert np.isin(idata.posterior["alpha"].values[table == j], slopes).all()
    assert np.isfinite(idata.log_likelihood["y"]).all()
    assert not [warning for warning in posterior.warnings if "`draws`" in warning]
    assert sum("No family was given" in note for note in posterior.notes) == 1


def test_borrowing_the_first_tables_shape_gives_what_a_whole_fit_does(posterior):
    last = posterior._analysis.each[-1]
    whole = effect(last.sample.table, draws=400, chains=2, random_seed=0, progressbar=False)
    own = last.fit.draws @ [-1, 1]
    assert own.mean() == pytest.approx(whole.estimate, abs=0.4 * whole.se)  # 200 draws in 2 sets
    assert own.std() == pytest.approx(whole.se, rel=0.25)


def test_completed_tables_fill_the_covariates_and_the_outcome(posterior):
    given, tables = posterior._analysis.sample.table, posterior.imputations()
    assert len(tables) == 4
    for table, own in zip(tables, posterior._analysis.sample.completed, strict=True):
        assert table.notna().all(axis=None)
        assert ((table == given) | given.isna()).all(axis=None)
        np.testing.assert_array_equal(table.x, own.covariates[1].values)
    stacked = posterior.imputations(2, long=True)
    assert stacked.isna().groupby(stacked[".imp"]).sum().x.tolist() == [given.x.isna().sum(), 0, 0]
    with pytest.raises(bd.InputError, match="4 imputed tables, not 5"):
        posterior.imputations(5)


def test_saving_diagnostics_and_plots(posterior, tmp_path):
    posterior.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.summary() == posterior.summary()
    pd.testing.assert_frame_equal(
        loaded.imputations()[3], posterior.imputations()[3], check_dtype=False
    )
    assert "first of the 4 imputed tables" in loaded.diagnostics().verdicts.finding[0]
    assert "first of 4 imputed tables" in loaded.plot("overlap").get_title("left")
    curves, bars = loaded.plot("imputed_covariates")
    given, last = posterior._analysis.sample.table, posterior.imputations()[3]
    assert set(curves.lines[3].get_xdata()) == set(last.x[given.x.isna()])
    shares = given.g.value_counts(normalize=True).sort_index()
    np.testing.assert_allclose([bar.get_height() for bar in bars.patches], shares)

"""The imputations themselves: their model, their values, and what is refused."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from click.testing import CliRunner
from scipy.special import expit

import bayes_dr as bd
from bayes_dr.cli import main
from bayes_dr.imputation.covariates import filled, prepare_imputed
from bayes_dr.imputation.odds_ratio import OddsRatio


def impute(table, formula, m=3, **options):
    return prepare_imputed(table, formula, rng=np.random.default_rng(0), m=m, **options)


def tables(sample):
    return [filled(sample.table, each.donors, each.shifts) for each in sample.completed]


def study(n=200, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    t = rng.binomial(1, expit(x))
    return pd.DataFrame({"y": t + x + z + rng.normal(size=n), "t": t, "x": x, "z": z}), rng


def test_with_two_classes_the_draws_are_those_of_a_logistic_regression():
    rng = np.random.default_rng(1)
    z = rng.normal(size=(600, 2))
    event = rng.binomial(1, expit(z @ [1.0, -0.5]))
    model = OddsRatio(event, np.array([[-0.5], [0.5]]), np.zeros((1, 2), int), np.array([100.0]))
    model.learn(z, 1)
    new = np.tile([1.0, 0.5], (20_000, 1))
    shares = np.array([model.draw(model.parameters(rng), new, rng).mean() for _ in range(200)])
    exact = sm.GLM(event, sm.add_constant(z), sm.families.Binomial()).fit()
    expected = exact.get_prediction([1, 1, 0.5])
    error = expected.se_mean[0]
    assert shares.mean() == pytest.approx(expected.predicted_mean[0], abs=4 * error / 200**0.5)
    assert shares.std() == pytest.approx(error, rel=4 / 400**0.5)


def test_each_arm_has_its_own_slope_and_the_outcome_informs_it():
    """Given y, x is normal about y / 2 in one arm and -y / 2 in the other, with variance 1 / 2."""
    table, rng = study(4000)
    table = table.assign(t=rng.integers(2, size=4000))
    table["y"] = (2 * table.t - 1) * table.x + rng.normal(size=4000)
    lost = rng.random(4000) < expit(table.y - 1)
    sample = impute(table.assign(x=table.x.mask(lost)), "y ~ x", m=5, treatment="t")
    drawn = pd.concat(each[lost] for each in tables(sample))
    for arm, slope in enumerate([-0.5, 0.5]):
        fit = sm.OLS.from_formula("x ~ y", drawn[drawn.t == arm]).fit()
        assert fit.params["y"] == pytest.approx(slope, abs=0.06)  # 4 SEs of the donors' slope
        assert fit.scale == pytest.approx(0.5, abs=0.09)


def test_subgroups_inform_the_imputations():
    """Without them, the high outcomes of one subgroup would be put down to x."""
    table, rng = study(2000)
    table = table.assign(g=np.arange(2000) % 2, y=table.y + 2 * (np.arange(2000) % 2))
    lost = rng.random(2000) < 0.4
    drawn = tables(impute(table.assign(x=table.x.mask(lost)), "y ~ x + z", by="g"))[0][lost]
    assert abs(np.ptp(drawn.groupby("g").x.mean())) < 0.3  # SE 0.08; it would be 0.6


def test_a_slope_that_differs_by_subgroup_is_kept_by_the_imputations():
    table, rng = study(2000)
    sign = np.resize([1, -1], 2000)
    table = table.assign(g=sign, y=2 * sign * table.x + rng.standard_normal(2000))
    lost = rng.random(2000) < 0.4
    drawn = tables(impute(table.assign(x=table.x.mask(lost)), "y ~ x + z", by="g"))[0][lost]
    assert drawn.x.corr(drawn.y * drawn.g) == pytest.approx(2 / 5**0.5, abs=0.05)  # SE 0.01


def test_lacking_the_outcome_informs_a_covariate():
    table, rng = study(3000)
    seen, lost = rng.random(3000) < expit(1.5 * table.x), rng.random(3000) < 0.4
    sample = impute(table.assign(y=table.y.where(seen), x=table.x.mask(lost)), "y ~ x + z")
    assert all(np.array_equal(each.observed, seen) for each in sample.completed)
    drawn = np.mean([each.x[lost & ~seen] for each in tables(sample)])
    assert drawn == pytest.approx(table.x[~seen].mean(), abs=0.15)  # which is -0.5, with SE 0.035


def test_values_are_observed_ones_in_their_own_type_and_terms_follow_them():
    table, rng = study()
    table = table.assign(
        count=pd.array(rng.poisson(2, 200), dtype="Int8"),
        grade=pd.Categorical(rng.choice(["low", "high"], 200), ["low", "high"], ordered=True),
        town=rng.choice([*"abc"], 200),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(900, size=200), "D"),
        code=rng.integers(1, 50, 200),
        text=rng.integers(1, 50, 200).astype(str),
        name=[f"row {i}" for i in range(200)],
    ).set_axis(np.arange(200) // 2)
    holes = {name: rng.random(200) < 0.1 for name in table.columns[2:] if name != "z"}
    marks = {"code": -99, "text": "refused"}
    gappy = table.assign(**{k: table[k].mask(hole, marks.get(k)) for k, hole in holes.items()})
    before = gappy.copy()
    formula = "y ~ x + I(x**2) + count + grade + town + I(day.dt.year) + log(code) + text"
    sample = impute(gappy, formula, m=2, treatment="t", na_values=[-99, "refused"])
    pd.testing.assert_frame_equal(gappy, before)
    assert sample.warnings == ()
    assert sum("because of na_values" in note for note in sample.notes) == 2
    for each, done in zip(sample.completed, tables(sample), strict=True):
        assert done.name.isna().sum() == holes["name"].sum()
        for name in holes.keys() - {"name", "text"}:
            assert done[name].dtype == gappy[name].dtype
            assert done[name].isin(table[name][~holes[name]]).all()
            assert (done[name] == table[name])[~holes[name]].all()
        design = each.outcome
        raw = dict(zip(design.names, (design.matrix * design.scale + design.center).T, strict=True))
        np.testing.assert_allclose(raw["I(x ** 2)"], done.x**2, atol=1e-12)
        np.testing.assert_allclose(raw["text"], done.text.astype(float))


def test_units_and_unused_columns_change_nothing():
    table, rng = study()
    table["x"] = table.x.mask(rng.random(200) < 0.3)
    other = table.assign(x=1e6 * table.x, y=table.y + 1e6, id=np.arange(200), note=None)
    first, second = (impute(each, "y ~ x + z", treatment="t") for each in (table, other))
    np.testing.assert_array_equal(first.donors["x"], second.donors["x"])


def test_rows_of_weight_zero_neither_give_nor_take_and_weights_predict():
    table, rng = study(600)
    table["w"] = np.exp(table.x).where(np.arange(600) >= 50, 0)
    lost = (rng.random(600) < 0.3) & (table.w > 0)
    gappy = table.assign(x=table.x.mask(lost).where(table.w > 0, [1e9, np.nan] * 300))
    sample = impute(gappy, "y ~ x", treatment="t", weights="w")
    assert min(each.donors["x"].min() for each in sample.completed) >= 50
    assert np.corrcoef(tables(sample)[0].x[lost], table.x[lost])[0, 1] > 0.95


def test_groups_inform_their_rows_and_keep_one_value_of_their_own():
    table, rng = study(600)
    school = np.arange(600) // 10
    table = table.assign(school=school, size=rng.normal(size=60)[school])
    table["x"] = 3 * rng.normal(size=60)[school] + table.x
    lost = rng.random(600) < 0.2
    gappy = table.assign(x=table.x.mask(lost), size=table["size"].mask(lost | (school < 8)))
    for each in tables(impute(gappy, "y ~ x + size + (1 | school)", treatment="t")):
        assert np.corrcoef(each.x[lost], table.x[lost])[0, 1] > 0.8
        assert (each.groupby("school")["size"].nunique() == 1).all()
        assert (each["size"] == table["size"])[school >= 8].all()


def test_columns_that_determine_each_other_still_vary_between_tables():
    table, rng = study(400)
    lost = rng.random(400) < 0.2
    table = table.assign(a=(table.x > 0) * 1.0, b=(table.x <= 0) * 1.0)
    table.loc[lost, ["a", "b"]] = np.nan
    drawn = np.array([x[lost][["a", "b"]] for x in tables(impute(table, "y ~ a + b", m=6))])
    assert (drawn.sum(axis=2) == 1).mean() > 0.97
    assert (drawn[1:] != drawn[:-1]).mean() > 0.25


@pytest.mark.parametrize("dtype", ["float32", "Float64", "Int16", object])
def test_a_number_that_others_determine_is_recovered_in_its_own_type(dtype):
    table, rng = study()
    table = table.assign(a=(40 * table.x).round(), b=(40 * table.z).round())
    total, lost = table.a + table.b, rng.random(200) < 0.3
    lost[[total.argmin(), total.argmax()]] = False
    gappy = table.assign(total=total.mask(lost).astype(dtype))
    for each in tables(impute(gappy, "y ~ a + b + total", treatment="t")):
        np.testing.assert_array_equal(each.total.astype(float), total)
        assert each.total.dtype == (float if dtype is object else dtype)


def test_a_tight_fit_reaches_beyond_the_observed_values():
    table, rng = study(400)
    table["y"] = table.x + table.z + 0.01 * rng.normal(size=400)
    lost = table.x > 1.5
    drawn = tables(impute(table.assign(x=table.x.mask(lost)), "y ~ x + z", treatment="t"))[0]
    assert 0.005 < np.sqrt(np.mean((drawn.x - table.x)[lost] ** 2)) < 0.025  # near 0.01 √2


def test_rare_levels_stay_rare_among_many():
    table, rng = study(1500)
    level = np.where(np.arange(1500) < 60, 40 + np.arange(1500) // 2, rng.integers(40, size=1500))
    lost = (rng.random(1500) < 0.3) & (np.arange(1500) >= 60)
    table = table.assign(g=pd.Series(level).mask(lost), y=table.y + 3 * (level % 2))
    drawn = pd.concat(each[lost] for each in tables(impute(table, "y ~ z + C(g)", m=5)))
    assert (drawn.g >= 40).mean() == pytest.approx(60 / (~lost).sum(), abs=0.025)
    assert np.corrcoef(drawn.g % 2, drawn.y)[0, 1] > 0.5  # it is 0.65 in the full table


@pytest.mark.parametrize(
    ("formula", "options", "said"),
    [
        ("y ~ z", {"treatment": "g"}, "The treatment 'g' is missing in 20 rows"),
        ("y ~ z + C(g)", {"strata": "g"}, "not imputed, because it is the `strata`"),
        ("y ~ x", {"cluster": "g"}, r"'g' \(cluster\) is missing in 20 rows"),
        ("y ~ z + (1 | g)", {}, "not imputed, because it names groups"),
        ("I(y - x) ~ x", {}, "part of the outcome"),
        ("y ~ empty", {}, "missing in all 200 rows"),
        ("y ~ treated", {"treatment": "t"}, "missing in all .* rows with t = 0"),
        ("y ~ C(x)", {}, "looks like an ID"),
        ("y ~ x", {"m": 1}, "`m` is 1"),
    ],
)
def test_what_is_never_imputed(formula, options, said):
    table, _ = study()
    first = np.arange(200) < 20
    table = table.assign(x=table.x.mask(first), g=(table.t * 1.0).mask(first), empty=np.nan)
    with pytest.raises(bd.InputError, match=said):
        impute(table.assign(treated=table.z.where(table.t == 1)), formula, **options)


def test_little_to_learn_from_and_values_out_of_reach_are_warned_of():
    table, rng = study(600)
    mostly = impute(table.assign(x=table.x.mask(rng.random(600) < 0.8)), "y ~ x", treatment="t")
    assert any("leans on the imputations" in warning for warning in mostly.warnings)
    table["y"] = table.x + 0.2 * table.z
    cut = impute(table.assign(x=table.x.mask(table.y > 1)), "y ~ x", treatment="t")
    assert any("may lie above all that were observed" in warning for warning in cut.warnings)


@pytest.mark.parametrize("policy", ["impute", "indicator"])
def test_rows_that_lack_the_treatment_are_dropped_on_request(policy):
    table, rng = study()
    table = table.assign(x=table.x.mask(rng.random(200) < 0.2), t=table.t.mask(table.index < 7))
    options = {"treatment": "t", "method": "aipw", "missing_covariates": policy, "random_seed": 1}
    with pytest.raises(bd.InputError, match=r"in 7 rows.*missing_treatment='drop'"):
        bd.effect(table, "y ~ x + z", **options)

    fit = bd.effect(table, "y ~ x + z", missing_treatment="drop", **options)
    by_hand = bd.effect(table[7:], "y ~ x + z", **options)
    assert (fit.n, fit.estimate, fit.se) == pytest.approx((193, by_hand.estimate, by_hand.se))
    (dropped,) = (each for each in fit.findings if each.code == "rows-dropped")
    assert dropped.severity == "warning" and "7 of 200 rows" in dropped.text
    pd.testing.assert_frame_equal(
        fit.predict(table[7:].dropna()), by_hand.predict(table[7:].dropna())
    )


def test_the_command_line_drops_rows_that_lack_the_treatment(tmp_path):
    table, _ = study()
    table = table.assign(x=table.x.mask(table.index > 180), t=table.t.mask(table.index < 7))
    table.to_csv(tmp_path / "study.csv", index=False)
    words = ["effect", str(tmp_path / "study.csv"), "--outcome", "y ~ x", "--treatment", "t"]
    words += ["--method", "ols", "--missing-covariates", "impute"]
    refused = CliRunner().invoke(main, words)
    assert refused.exit_code == 2 and "--missing-treatment drop" in refused.stderr
    done = CliRunner().invoke(main, [*words, "--missing-treatment", "drop"])
    assert done.exit_code == 0 and "Dropped 7 of 200 rows" in done.stderr

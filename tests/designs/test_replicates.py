"""Replicate weights."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import bayes_dr as bd
from bayes_dr.data.prepare import prepare
from bayes_dr.inference.design import design_covariance
from tests.designs.tables import DESIGN, SHORT, fay, survey

DATA, REPLICATES = fay(survey())
COLUMNS = [f"r{r}" for r in range(1, 33)]


@pytest.mark.parametrize("rho", [0, 0.5])
def test_balanced_halves_give_sums_their_design_covariance(rho):
    data, replicates = fay(survey(), rho)
    parts = data[["x", "full"]].to_numpy() * data[["w"]].to_numpy()
    found, expected = (prepare(data, "y ~ x", **each).survey for each in (replicates, DESIGN))
    np.testing.assert_allclose(design_covariance(parts, found), design_covariance(parts, expected))
    assert (len(found.stratum), found.degrees_of_freedom) == (62, 31)
    assert found.degrees_within((data["h"] < 2).to_numpy()) == 2  # 4 units less 2 strata


@pytest.mark.parametrize("center", ["estimate", "mean"])
def test_the_model_is_fitted_afresh_in_each_replicate(center):
    def regression(name):
        rows = DATA[DATA[name] > 0]
        model = smf.wls("y ~ x", rows, weights=rows[name]).fit()
        return np.average(model.predict(rows), weights=rows[name])

    each = np.array([regression(name) for name in COLUMNS])
    middle = regression("w") if center == "estimate" else each.mean()
    fit = bd.mean(DATA, "y ~ x", method="ols", **REPLICATES, replicate_center=center)
    assert fit.se == pytest.approx(np.sqrt(np.mean((each - middle) ** 2)), rel=1e-9)
    assert "32 replicates, each refitted" in fit.summary()


@pytest.mark.parametrize("names", [COLUMNS, DATA.columns[-32:], "r1..r32", "r*", r"r\d+"])
def test_ways_to_name_the_columns_and_a_dot_skips_them(names):
    data = DATA[["y", "x", "w", *COLUMNS]]
    fit = bd.mean(data, "y ~ .", method="ols", **REPLICATES | {"replicates": names})
    assert fit.se == bd.mean(data, "y ~ x", method="ols", **REPLICATES).se
    assert len(fit.predict(data[["x"]].head(2))) == 2


def test_a_posterior_finds_clusters_that_the_replicates_hide():
    """Each row's weights are disturbed, as by rounding, so that no two rows are treated alike."""
    data, replicates = fay(survey(), 0.5)
    data[COLUMNS] = data[COLUMNS].round(1)
    assert len(prepare(data, "y ~ x", **replicates).survey.stratum) > 300
    fit, plain = (bd.mean(data, "full ~ x", **each, **SHORT) for each in (replicates, DESIGN))
    assert fit.se == pytest.approx(plain.se, rel=0.07)  # 3 Monte Carlo errors of an SD
    assert not fit.warnings


def test_a_posterior_finds_strata_that_the_replicates_hide():
    data = DATA.assign(y=DATA["y"] + DATA["h"])
    fit = bd.mean(data, "y ~ x + h", method="bayes-linear", **REPLICATES, **SHORT)
    assert fit.se == pytest.approx(bd.mean(data, "y ~ x + h", method="ols", **DESIGN).se, rel=0.07)
    assert "narrowed" in fit.summary()


def test_negative_weights_are_linearised():
    data, replicates = fay(survey(), -0.1)
    fit = bd.mean(data, "y ~ x", method="aipw", **replicates)
    assert fit.se == pytest.approx(bd.mean(data, "y ~ x", method="aipw", **DESIGN).se)
    assert "32 of them linearised" in fit.summary()


def test_a_replicate_that_cannot_be_fitted_is_linearised_with_a_warning():
    data = DATA.assign(y=DATA["full"].where(DATA["psu"].isin([0, 2])))
    fit = bd.mean(data, "y ~ 1", method="naive", **REPLICATES)
    assert any("failed in 8 of 32 replicates" in text for text in fit.warnings)


def test_rows_that_are_left_out_leave_every_replicate():
    gone = DATA.index % 7 == 0
    expected = bd.mean(DATA[~gone], "y ~ x", method="aipw", **REPLICATES).se
    gaps, zeros = DATA.assign(x=DATA["x"].mask(gone)), DATA.assign(w=DATA["w"].mask(gone, 0))
    for data in gaps, zeros.assign(r1=DATA["r1"].mask(gone)):
        fit = bd.mean(data, "y ~ x", method="aipw", missing_covariates="drop", **REPLICATES)
        assert fit.se == pytest.approx(expected)


@pytest.mark.parametrize(("scale", "words"), [(31 / 32, "31 times"), (1 / 128, "0.25 times")])
def test_a_scale_of_another_scheme_is_warned_of(scale, words):
    fit = bd.mean(DATA, "y ~ x", method="ols", **REPLICATES | {"replicate_scale": scale})
    assert any(f"`replicate_scale` is {words}" in text for text in fit.warnings)


def test_replicates_of_another_weight_are_warned_of():
    data, replicates = fay(survey(), 0.9)
    data["w"] *= np.where(data["g"] == "a", 1.15, 0.85)
    assert "go together" in bd.mean(data, "y ~ x", method="ols", **replicates).warnings[0]


MULTIPLIERS = dict(DATA[COLUMNS].div(DATA["w"], axis=0))


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (MULTIPLIERS, {}, "multipliers"),
        (MULTIPLIERS | {"w": DATA["w"] / DATA["w"].mean()}, {}, "multipliers"),
        ({"w": DATA["w"] / 1000}, {}, "rescaled"),
        ({}, {"weights": None}, "Give `weights` too"),
        ({}, {"replicate_scale": None}, "suggest about 0.0312"),
        ({}, {"replicate_scale": [1, 2]}, "each of the 32"),
        ({}, {"replicate_scale": -1}, "positive"),
        ({}, {"replicate_center": "median"}, "'mean'"),
        ({}, {"replicates": None}, "only with `replicates`"),
        ({}, {"replicates": "r1..r33"}, "no column 'r33'"),
        ({}, {"replicates": "rep("}, "No columns match"),
        ({}, {"replicates": ["r1", "r2", "r1"]}, "each once"),
        ({}, {"replicates": DATA[COLUMNS]}, "must name columns"),
        ({}, {"cluster": "psu"}, "already hold"),
        ({}, {"se": "bootstrap"}, "take the place"),
        ({"r2": DATA["r2"].replace(0, np.nan)}, {}, "'r2' .* with 0"),
        (dict.fromkeys(COLUMNS, DATA["w"]), {}, "no variance"),
    ],
)
def test_mistakes_are_refused(columns, options, message):
    with pytest.raises(bd.InputError, match=message):
        bd.mean(DATA.assign(**columns), "y ~ x", method="ols", **REPLICATES | options)

"""Calibration to known totals."""

import numpy as np
import pandas as pd
import pytest

import bayes_dr as bd
from bayes_dr.data.prepare import prepare
from bayes_dr.inference.adjustments import narrow
from bayes_dr.inference.design import design_covariance
from bayes_dr.inference.resampling import resample_weights
from tests.designs.tables import DESIGN, KNOWN, SHORT, fay, survey

DATA = survey()
COLUMNS = np.column_stack([DATA["x"], DATA["g"] == "a", DATA["g"] == "b"])


@pytest.mark.parametrize("method", ["raking", "linear"])
def test_weights_replicates_and_resamples_all_reach_the_totals(method):
    data, replicates = fay(DATA, 0.5)
    known = {"calibrate": KNOWN, "calibration": method}
    sample, other = (prepare(data, "y ~ x", **each, **known) for each in (DESIGN, replicates))
    drawn = resample_weights(sample, np.random.default_rng(0))
    each = np.vstack([sample.weights, drawn, other.survey.replicates]) * sample.survey.size / 372
    np.testing.assert_allclose(each @ COLUMNS - [0, 4000, 2000], 0, atol=1e-5)
    u = {"raking": np.log, "linear": np.array}[method](sample.weights / data["w"])
    assert np.linalg.lstsq(COLUMNS, u, rcond=None)[1] < 1e-20


def test_post_stratification_needs_no_weights():
    known = bd.Population(totals={"g": {"a": 4000, "b": 2000}})
    cells, shares = DATA.groupby("g")["full"], np.array([2 / 3, 1 / 3])
    fit = bd.mean(DATA, "full ~ 1", method="naive", calibrate=known)
    assert fit.estimate == pytest.approx(shares @ cells.mean())
    assert fit.se**2 == pytest.approx(shares**2 @ (cells.var(ddof=0) / cells.size()) * 372 / 371)
    weighted = bd.mean(DATA, "y ~ g", method="ipw-pop", calibrate=known)
    assert weighted.rows()["weight"].sum() == pytest.approx(6000)


def test_the_units_of_weights_and_columns_do_not_matter():
    data = DATA.assign(w=DATA["w"] / 1e4, x=DATA["x"] * 1e6 + 1e9)
    known = bd.Population(totals=KNOWN.totals | {"x": 6e12})
    fit = bd.total(data, "y ~ x", method="aipw", **DESIGN, calibrate=known)
    expected = bd.total(DATA, "y ~ x", method="aipw", **DESIGN, calibrate=KNOWN)
    assert (fit.estimate, fit.se) == pytest.approx((expected.estimate, expected.se))


def test_every_way_to_the_variance_has_the_gain():
    data, replicates = fay(DATA, 0.5)
    common = {"outcome": "y ~ x + g", "calibrate": KNOWN}
    expected = bd.mean(data, method="aipw", **common, **DESIGN)
    assert expected.se < 0.5 * bd.mean(data, "y ~ x + g", method="aipw", **DESIGN).se
    for options in (
        {"method": "aipw", **replicates},
        {"method": "aipw", "se": "bootstrap", "resamples": 200, "random_seed": 0, **DESIGN},
        {"method": "bayes-dr", **SHORT, **replicates},
        {"method": "bayes-linear", **SHORT, **DESIGN},
        SHORT | DESIGN,
    ):
        fit = bd.mean(data, **common, **options)
        assert fit.se == pytest.approx(expected.se, rel=0.15)  # 3 errors of 200 resamples' SD
        assert fit.estimate == pytest.approx(expected.estimate, abs=0.3 * expected.se)


def test_an_effects_arms_are_narrowed_and_their_difference_is_not():
    common = {"treatment": "a", "calibrate": KNOWN, **DESIGN}
    fit = bd.effect(DATA, "y ~ x + g", method="bayes-dr", **common, **SHORT)
    expected = bd.effect(DATA, "y ~ x + g", method="aipw", **common)
    np.testing.assert_allclose(fit.tidy()["se"], expected.tidy()["se"], rtol=0.15)


def test_narrowing_maps_one_covariance_to_the_other_and_widens_nothing():
    draws = np.random.default_rng(0).normal(size=(100, 2)) @ [[3, 1], [0, 1]]
    had, wanted = np.cov(draws.T), np.array([[0.5, -0.1], [-0.1, 0.2]])
    np.testing.assert_allclose(np.cov(narrow(draws, np.zeros(2), had, wanted)[0].T), wanted)
    same, excess = narrow(draws, np.zeros(2), had, 9 * had)
    np.testing.assert_allclose(same, draws)
    assert excess == pytest.approx(9)


def test_a_saved_fit_keeps_its_design(tmp_path):
    data, replicates = fay(DATA, 0.5)
    fit = bd.mean(data, "y ~ x", method="aipw", calibrate=KNOWN, **replicates)
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(data.head()), fit.predict(data.head()))
    assert loaded.summary() == fit.summary()


def test_a_replicate_without_a_level_is_calibrated_to_first_order():
    data, replicates = fay(DATA.assign(g=np.where(DATA["psu"] == 0, "b", "a")))
    known = bd.Population(totals={"g": {"a": 5900, "b": 100}})
    found, expected = (prepare(data, "y ~ x", **d, calibrate=known) for d in (replicates, DESIGN))
    parts = (found.weights * data["full"].to_numpy())[:, None]
    assert "16 of the 32 replicates" in found.warnings[0]
    assert design_covariance(parts, found.survey) == pytest.approx(
        design_covariance(parts, expected.survey), rel=0.05
    )


@pytest.mark.parametrize(
    ("totals", "words"),
    [
        ({"x": 100}, "do not give the population's size"),
        ({"psu": dict.fromkeys(range(62), 100)}, "few for 62 totals"),
    ],
)
def test_doubtful_calibrations_are_warned_of(totals, words):
    sample = prepare(DATA, "y ~ x", weights="w", calibrate=bd.Population(totals=totals))
    assert any(words in text for text in sample.warnings)


@pytest.mark.parametrize(
    ("totals", "options", "message"),
    [
        ({"x": 9000}, {"calibration": "linear"}, "negative weight.*'raking'"),
        ({"x": -6000, "big": {0: 600, 1: 5400}}, {}, "totals of 'x', 'big = 0'"),
        ({"x": -6000, "big": {0: 600, 1: 5400}}, {"calibration": "linear"}, "No positive"),
        ({"x": 0}, {"calibration": "logit"}, "'raking', 'linear'"),
        ({"x": 0}, {"calibrate": {"x": 0}}, "takes a population's totals"),
        ({"x": 0}, {"calibrate": bd.Population(DATA)}, "use `population`"),
        ({"x": 0}, {"calibrate": bd.Population(totals={"x": 0})}, "no `weights`"),
        ({"x": 0}, {"calibrate": None, "calibration": "linear"}, "only with `calibrate`"),
    ],
)
def test_mistakes_are_refused(totals, options, message):
    known = {"calibrate": bd.Population(totals=totals, size=6000)}
    with pytest.raises(bd.InputError, match=message):
        prepare(DATA.assign(big=DATA["x"] > 0), "y ~ x", **known | options)

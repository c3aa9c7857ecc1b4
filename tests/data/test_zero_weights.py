"""Rows of weight zero, and strata that were wholly sampled."""

import numpy as np
import pandas as pd
import pytest

import bayes_dr as bd
from bayes_dr.data.prepare import prepare
from bayes_dr.data.regressions import prepare_indicator
from bayes_dr.errors import InputError
from bayes_dr.inference.dirichlet import bootstrap_weights
from bayes_dr.inference.resampling import resample_weights
from bayes_dr.options.methods import METHODS
from tests.data.tables import assert_same

DESIGN = {"weights": "w", "strata": "h", "cluster": "psu", "fpc": "N"}


def survey():
    """A certainty unit and four strata of six, where three units and a stratum have no weight."""
    rng, psu = np.random.default_rng(0), np.arange(300) // 12
    h, x = (psu + 5) // 6, rng.normal(size=300)
    inside = (rng.random(300) < 0.8) & ~np.isin(psu, [1, 2, 9]) & (h < 4)
    return pd.DataFrame(
        {
            "y": x + rng.normal(size=25)[psu] + rng.normal(size=300),
            "x": x,
            "g": rng.choice(["a", "b"], 300),
            "t": rng.random(300) < 0.5,
            "w": inside * rng.uniform(1, 3, 300),
            "h": h,
            "psu": psu,
            "N": np.where(h == 0, 1, 70),
        }
    )


def by_hand(data):
    """Return a domain's mean and its standard error, by the textbook's linearisation."""
    mean = np.average(data.y, weights=data.w)
    totals = (data.w * (data.y - mean) / data.w.sum()).groupby([data.h, data.psu]).sum()
    units, sizes = totals.groupby("h").size(), data.groupby("h").N.first()
    return mean, np.sqrt(((1 - units / sizes) * units * totals.groupby("h").var()).sum())


@pytest.mark.parametrize("clustered", [True, False])
def test_units_without_weight_count_in_the_variance(clustered):
    data = survey() if clustered else survey().assign(psu=range(300), N=lambda t: t.N * 12)
    design = DESIGN if clustered else DESIGN | {"cluster": None}
    fit = bd.mean(data, "y ~ 1", method="naive", **design)
    assert (fit.estimate, fit.se) == pytest.approx(by_hand(data))
    assert fit.se != pytest.approx(by_hand(data[data.w > 0])[1])
    assert any("is 0 in" in note for note in fit.notes)


def test_degrees_of_freedom_count_the_units_with_weight():
    assert prepare(survey(), "y ~ 1", **DESIGN).survey.degrees_of_freedom == 16 - 4


def test_nothing_in_a_row_without_weight_matters():
    data = survey()
    out = data.w == 0
    spoilt = data.assign(
        y=data.y.mask(out, -np.inf),
        x=data.x.astype(object).mask(out, "not asked").mask(out & data.t, None),
        g=data.g.mask(out, "Refused"),
        t=data.t.astype(object).mask(out, -99),
    )
    formula, options = "I(y - y.mean()) ~ bs(x, df=4) + g", {"treatment": "t"}
    sample = prepare(spoilt, formula, **options, **DESIGN)
    assert_same(sample, prepare(data[~out], formula, **options))
    np.testing.assert_array_equal(sample.rows, np.flatnonzero(~out))
    assert sample.warnings == ()
    assert prepare(data, formula, **options, **DESIGN).labels == ("False", "True")
    np.testing.assert_array_equal(prepare_indicator(spoilt, "t ~ x", weights="w").rows, sample.rows)
    with pytest.raises(InputError, match=r"'x' in 1 row \(row 200\)"):
        prepare(data.assign(x=data.x.mask(data.index == 199)), "y ~ x", weights="w")


def test_replicate_weights_give_a_total_its_design_variance():
    data, rng, draws = survey(), np.random.default_rng(1), 4000
    sample, (mean, se) = prepare(data, "y ~ 1", **DESIGN), by_hand(data)
    dirichlet = np.zeros((draws, sample.n))
    for rows, weights in bootstrap_weights(sample.n, sample.survey, draws, rng):
        dirichlet[:, rows] = weights
    for weights in dirichlet, np.array([resample_weights(sample, rng) for _ in range(draws)]):
        spread = (weights @ (sample.y - mean)).std() / sample.n
        assert spread == pytest.approx(se, rel=4 / np.sqrt(2 * draws))
        certain = sample.survey.unit == 0
        np.testing.assert_allclose(weights[:, certain] / sample.weights[certain], 1)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_a_weight_of_zero_as_the_limit_of_small_ones(method):
    data = survey().assign(y=lambda t: t.y.mask(t.index % 4 == 1))
    options = {"draws": 200, "random_seed": 1} if method.startswith("bayes") else {}
    fit = bd.mean(data, "y ~ x", method=method, progressbar=False, **options, **DESIGN)
    tiny = data.assign(w=data.w + 1e-12)
    limit = bd.mean(tiny, "y ~ x", method="wls" if options else method, **DESIGN)
    if options:  # other estimators of the same mean, which differ by less than its error
        assert fit.estimate == pytest.approx(limit.estimate, abs=limit.se / 2)
        assert fit.se == pytest.approx(limit.se, rel=4 / np.sqrt(2 * 200))
    elif method in ("strat-pi", "strat-pi-m", "pi-cov", "tmle"):  # classes, or y's range, of rows
        without = bd.mean(data[data.w > 0], "y ~ x", method=method, **DESIGN)
        assert fit.estimate == pytest.approx(without.estimate)
        assert fit.se != pytest.approx(without.se)
    else:
        assert (fit.estimate, fit.se) == pytest.approx((limit.estimate, limit.se))


def test_a_design_that_leaves_no_variance_is_refused():
    data = survey()
    for change, design, message in (
        ({"w": data.w * (data.psu == 3)}, DESIGN, "only one cluster of 'psu' with a positive"),
        ({"N": 70}, DESIGN, "stratum '0'"),
        ({}, DESIGN | {"fpc": None}, "say so with `fpc`"),
        ({"w": data.w * (data.h == 0), "N": data.N * 12}, DESIGN | {"cluster": None}, "every unit"),
    ):
        with pytest.raises(InputError, match=message):
            prepare(data.assign(**change), "y ~ 1", **design)

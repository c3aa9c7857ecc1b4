"""Imputations look like the data, whatever the family, and carry the posterior's uncertainty."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import bayes_dr as bd

QUICK = {"draws": 250, "chains": 2, "random_seed": 1, "progressbar": False}
KINDS = {
    "costs": lambda x, e: (e[1] < 0.5) * np.exp(4 + 0.5 * x + e[0]),
    "cell counts": lambda x, e: np.round(np.exp(5 + 0.4 * x + 0.6 * e[0])),
    "yes or no": lambda x, e: x + e[0] > 1,
    "scale": lambda x, e: 10 * np.clip(np.round(3 + x + e[0]), 1, 5),
    "share": lambda x, e: expit(2 * x + 2 * e[0]),
    "score with a ceiling": lambda x, e: np.minimum(80 + 15 * x + 15 * e[0], 100),
}


@pytest.mark.parametrize("method", ["bayes-flex", "bayes-linear", "bayes-dr"])
@pytest.mark.parametrize("kind", KINDS)
def test_imputations_resemble_the_outcomes_that_they_replace(kind, method):
    rng = np.random.default_rng(0)
    x = rng.normal(size=700)
    full, seen = (
        1.0 * KINDS[kind](x, rng.normal(size=(2, 700))),
        rng.random(700) < expit(0.4 - 0.5 * x),
    )
    fit = bd.mean(
        pd.DataFrame({"x": x, "y": np.where(seen, full, np.nan)}), "y ~ x", method=method, **QUICK
    )
    imputed = np.concatenate([table.y[~seen] for table in fit.imputations(20)]).astype(float)

    assert imputed.min() >= 0 and imputed.max() <= {"share": 1, "score with a ceiling": 100}.get(
        kind, np.inf
    )
    if len(np.unique(full)) < 10:
        assert set(imputed) == set(full)
    assert (imputed == imputed.round()).all() == (full == full.round()).all()
    # The 0.1% point of the distance between the 400 seen and the 300 unseen, were they alike
    assert stats.ks_2samp(imputed, full[~seen]).statistic < 1.95 * np.sqrt(1 / 400 + 1 / 300)
    unseen = fit.tidy().set_index("quantity").loc["nonrespondents"]
    assert imputed.mean() == pytest.approx(unseen.estimate, abs=4 * unseen.se / np.sqrt(20))


def unequal_noise():
    rng, g = np.random.default_rng(3), np.arange(1500) % 3
    y = 4 * (g == 1) + np.array([1, 5, 1])[g] * rng.normal(size=1500)
    seen = rng.random(1500) < np.array([0.9, 0.15, 0.9])[g]
    return pd.DataFrame({"y": np.where(seen, y, np.nan), "x": g.astype(str)}), {"propensity": "1"}


def costs():
    rng = np.random.default_rng(1)
    x = rng.normal(size=400)
    y = KINDS["costs"](x, rng.normal(size=(2, 400)))
    return pd.DataFrame({"y": np.where(rng.random(400) < expit(-x), y, np.nan), "x": x}), {}


@pytest.mark.parametrize("make", [unequal_noise, costs])
def test_pooled_imputations_agree_with_the_posterior(make):
    """The SD of 300 skewed draws is good to about 6%."""
    table, options = make()
    fit = bd.mean(table, "y ~ x", **options, **QUICK)
    tables = fit.imputations(300)
    pooled = bd.pool([t.y.mean() for t in tables], se=[t.y.sem() for t in tables])
    assert pooled.se.item() == pytest.approx(fit.se, rel=0.18)
    assert pooled.estimate.item() == pytest.approx(fit.estimate, abs=4 * fit.se / np.sqrt(300))


def test_rows_beyond_the_observed_ones_are_extrapolated():
    x = np.linspace(0, 10, 200)
    y = np.where(x < 7, 5 + 3 * x + 0.1 * np.random.default_rng(0).normal(size=200), np.nan)
    fit = bd.mean(pd.DataFrame({"x": x, "y": y}), "y ~ x", method="bayes-linear", **QUICK)
    assert np.abs(fit.imputations(1)[0].y - 5 - 3 * x).max() < 0.5

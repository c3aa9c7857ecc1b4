"""A robit's likelihood has several modes where rows lie far off, and the fit is the highest."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import bayes_dr as bd
from bayes_dr.core.robit import robit_starts
from bayes_dr.models import glm


def contaminated(rng, n, share, places):
    """Return covariates and events. At each (column, value), some rows go against the trend."""
    x, slopes = rng.standard_normal((n, 3)), np.array([1.5, -1, 0.1])
    t = rng.random(n) < special.expit(x @ slopes)
    for rows, (j, value) in zip(
        np.array_split(np.arange(int(share * n)), len(places)), places, strict=True
    ):
        x[rows, j], t[rows] = value * rng.uniform(1, 1.1, len(rows)), value * slopes[j] < 0
    return x, 1 * t


def by_brute_force(x, t, nu, rng):
    def loss(b):
        return -np.log(special.stdtr(nu, (2 * t - 1) * (b[0] + x @ b[1:]))).sum()

    starts = rng.normal(size=(8, 4)) * (rng.random((8, 4)) < 0.7)
    return min((optimize.minimize(loss, start) for start in starts), key=lambda found: found.fun)


@pytest.mark.parametrize(
    ("share", "places", "nu"),
    [
        (0.005, [(0, 100)], 4),
        (0.005, [(0, -1e3)], 7),
        (0.01, [(0, 60), (1, -100)], 4),
        (0.01, [(0, 30), (0, -1e3)], 2),
        (0.02, [(0, 100), (2, 100)], 2),  # where it is best to give up one group and fit the other
        (0.02, [(0, 50), (1, 50), (2, -50)], 1),
        (0.05, [(0, 20)], 1),
        (0.05, [(0, 100)], 4),  # too many to give up
    ],
)
def test_the_fit_is_the_highest_mode(share, places, nu):
    rng = np.random.default_rng(0)
    x, t = contaminated(rng, 600, share, places)
    terms = np.vstack([np.ones(600), ((x - x.mean(axis=0)) / x.std(axis=0)).T])
    fit = glm.fit_choice(terms, t, 2, np.ones(600), "robit", nu)
    assert fit.converged
    assert fit.terms[0].sum() > -by_brute_force(x, t, nu, rng).fun - 1e-6


def test_both_models_of_selection_resist_outliers():
    rng = np.random.default_rng(0)
    x, t = contaminated(rng, 1000, 0.005, [(0, 100)])
    best = by_brute_force(x, t, 4, rng).x
    chance, y = special.stdtr(4, best[0] + x @ best[1:]), np.clip(x[:, 0], -3, 3)
    table = pd.DataFrame(x, columns=["u", "v", "w"]).assign(y=np.where(t, y, np.nan), p=0.5)
    fit = bd.mean(table, "y ~ 1", propensity="u + v + w", method="ipw", link="robit")
    assert best[1] > 0.5
    assert fit.estimate == pytest.approx(np.average(y, weights=t / chance), abs=1e-4)

    both = pd.concat([table.assign(a=0, y=np.arange(1000) % 3 - 1.0), table.assign(a=1)])
    roles = {"treatment": "a", "known_propensity": "p", "response": "u + v + w"}
    effect = bd.effect(both, "y ~ 1", method="ipw", link="robit", **roles)
    assert effect.estimate == pytest.approx(fit.estimate + 0.001, abs=1e-4)


def test_clean_covariates_and_rare_levels_need_one_start():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(500), rng.normal(size=(500, 5)), np.arange(500) < 5])
    assert len(robit_starts(x, rng.random(500) < 0.4, np.ones(500), 4)) == 1

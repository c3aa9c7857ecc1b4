"""Replicates computed together, against the same replicates computed one at a time."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import bayes_dr as bd
from bayes_dr.inference import evaluation
from bayes_dr.simulation import runner, stacking
from tests.frequentist.variants import EVERY

POINTS = {"se": "none", "screen": False, "random_seed": 2}
WRONG = {"outcome_model": "wrong", "propensity_model": "wrong"}
STACKED = [name for name in EVERY if not any(k in name for k in ("shrink", "truncate", "basis"))]


@pytest.fixture
def compared(monkeypatch):
    """Check that stacks change no row of a study. Return its rows, and how many were made alone."""

    def compare(*arguments, **options):
        alone, real = [], evaluation.estimate
        monkeypatch.setattr(
            evaluation, "estimate", lambda *a, **k: alone.append(a) or real(*a, **k)
        )
        together = bd.simulate(*arguments, **POINTS, **options).replicates()
        count = len(alone)
        monkeypatch.setattr(stacking, "stack_size", lambda *shape: 1)
        singly = bd.simulate(*arguments, **POINTS, **options).replicates()
        assert_frame_equal(together, singly, rtol=1e-8, atol=0)
        return together, count

    return compare


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        ("kang-schafer", {}),
        ("kang-schafer", {"estimand": "nonrespondents", "link": "probit", **WRONG}),
        ("kang-schafer", {"estimand": "respondents", **WRONG}),
        (
            "kang-schafer",
            {"link": "robit", "outcome": "y ~ z1 * z2 + I(z3**2)", "propensity": "z1"},
        ),
        *(("kang-schafer-effect", {"estimand": e, **WRONG}) for e in ("ate", "att", "atc", "ato")),
    ],
)
def test_ordinary_samples_need_no_fit_of_their_own(compared, scenario, options):
    methods = [*STACKED, "strat-pi(classes=1)", "pi-cov(classes=3)"]
    assert compared(scenario, 501, 3, methods, **options)[1] == 0


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        ("kang-schafer", {"n": [5, 12, 30], **WRONG}),
        ("kang-schafer", {"n": 60, "selection": 4, **WRONG}),
        ("kang-schafer-effect", {"n": 30, **WRONG}),
        ("bang-robins", {"n": 25, "outcome_model": "correct"}),  # whose π̂ has ties
    ],
)
def test_small_samples_fail_as_they_do_alone(compared, scenario, options):
    rows, _ = compared(scenario, reps=12, **options)
    assert 0 < (rows["error"] != "").mean() < 1


@pytest.mark.parametrize(
    "options",
    [
        {"methods": EVERY},
        {"clip": (0.3, 0.7)},
        {"outcome_link": "log"},
        {"outcome": "y ~ bs(z1, df=4)"},
        {"outcome": "I(y - y.mean() + 1) ~ z1", "scenario": bd.kang_schafer, "truth": 1},
        {"propensity": "I(z1 > z1.median()) + z2"},
        {"scenario": "kang-schafer-effect", "scale": "ratio"},
        {"scenario": "kang-schafer-effect", "outcome": "y ~ t + z1"},
        {"scenario": bd.kang_schafer, "truth": 210, "weights": "x1"},
        {"scenario": lambda n, rng: bd.kang_schafer(n + rng.poisson(9), rng), "truth": 210},
    ],
)
def test_what_a_stack_cannot_do_is_done_alone(compared, options):
    plain = {"scenario": "kang-schafer", "outcome": "y ~ z1", "propensity": "z1 + z2"}
    assert compared(n=120, reps=3, **plain | options)[1] > 0


def test_a_fault_in_one_sample_is_reported_for_that_sample(compared):
    def faulty(n, rng):
        x, w, y = rng.standard_normal((3, n))
        y[rng.random(n) < 0.4] = np.nan
        match rng.integers(8):
            case 0:
                w[:] = 0.1
            case 1:
                w = 2 * x
            case 2:
                y = 0 * y + 3
            case 3:
                y[1:] = np.nan
            case 4:
                y = x + 1
            case 5:  # which is far from this sample's other values, but not from all the samples'
                w[:2] = 99
            case 6:
                w *= 100
        return pd.DataFrame({"x": x, "w": w, "y": y + 10})

    methods = ["naive", "ipw-pop", "ols", "wls"]
    rows, alone = compared(faulty, 60, 40, methods, outcome="y ~ x + w", truth=10)
    said = " ".join(rows["warnings"] + rows["error"])
    for fault in ("as constant", "as collinear", "is 13 in all", "at least 2", "holds 99"):
        assert fault in said
    assert alone < 0.8 * len(rows)


def test_slow_methods_and_wide_tables_keep_their_batches_small():
    def largest(*arguments, **options):
        plan = bd.simulate(*arguments, **POINTS, **options)._plan
        return max(map(len, runner._batches(plan, [(200, k) for k in range(500)], 2)))

    wide = pd.DataFrame(np.random.default_rng(0).random((200, 2000))).add_prefix("x")
    assert largest("kang-schafer", 200, 1, ["ols", lambda table: 0]) == 4
    assert largest(wide, 200, 1, "ols", outcome="x0 ~ x1", observe=0.5) == 5


def test_a_robit_with_far_off_rows_is_fitted_alone(compared):
    def outlying(n, rng):
        x = rng.standard_normal(n)
        y = np.where(x + rng.logistic(size=n) / 2 > 0, x + rng.standard_normal(n), np.nan)
        x[:3], y[:3] = rng.choice([1, 100]) * rng.uniform(1, 1.1, 3), np.nan
        return pd.DataFrame({"x": x, "y": y})

    _, alone = compared(outlying, 600, 12, ["ipw-pop"], outcome="y ~ x", truth=0, link="robit")
    assert 0 < alone < 12

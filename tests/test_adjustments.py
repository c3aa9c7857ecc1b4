"""What is done to posterior draws is bounded, keeps their mean, and narrows no contrast."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayes_dr as bd
from bayes_dr.diagnostics.second_opinion import second_opinion
from bayes_dr.inference.adjustments import (
    LARGEST_STRETCH,
    into_range,
    satterthwaite_factor,
    skewing,
    stretch,
    widen,
)
from tests.populations import FORMULA, nonresponse


@given(st.integers(0, 1000), st.integers(1, 4))
def test_a_stretch_narrows_nothing_and_has_a_limit(seed, k):
    rng = np.random.default_rng(seed)
    draws = rng.normal(size=(200, k)) @ rng.normal(size=(k, k))
    root, contrasts = rng.normal(size=(k, k)) * rng.lognormal(), rng.normal(size=(k, 50))
    wider, capped = stretch(draws, root.T @ root, 3)
    before, after = ((each @ contrasts).std(axis=0, ddof=1) for each in (draws, wider))
    np.testing.assert_allclose(wider.mean(axis=0), draws.mean(axis=0), atol=1e-9)
    assert (after >= before * (1 - 1e-9)).all() and (after <= 3 * before * (1 + 1e-9)).all()
    assert capped or (after >= np.linalg.norm(root @ contrasts, axis=0) * (1 - 1e-9)).all()


def test_a_wild_row_widens_only_to_the_limit_and_that_is_recorded():
    draws = np.random.default_rng(0).normal(size=(500, 1))
    wider, record = widen(draws, np.array([[1e6], [0], [0]]), np.zeros((1, 1)), None, False)
    assert wider.std() / draws.std() == pytest.approx(LARGEST_STRETCH) == record.growth
    assert record.capped


def test_skewing_moves_both_ends_as_johnson_says():
    values = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    moved = np.quantile(values + skewing(values, 0.1), [0.025, 0.975]) - [-1.96, 1.96]
    assert moved.mean() == pytest.approx(0.1 * (2 * 1.96**2 + 1) / 6, rel=0.05)
    assert not skewing(np.exp(values), 0.1).any()  # which is skewed enough already


def test_the_allowance_for_normal_parts_is_students():
    parts = np.random.default_rng(0).normal(size=400)
    assert satterthwaite_factor(parts) - 1 == pytest.approx(
        stats.t.ppf(0.975, 400) / 1.959964 - 1, rel=0.35
    )


@pytest.mark.parametrize(("mean", "high"), [(0.03, 1), (0.97, 1), (0.03, np.inf)])
def test_draws_come_into_range_in_order_and_with_their_moments(mean, high):
    values = np.random.default_rng(0).normal(mean, 0.02, 4000)
    kept = into_range(values, 0, high)
    assert 0 < kept.min() < kept.max() < high and (kept.argsort() == values.argsort()).all()
    assert kept.mean() == pytest.approx(values.mean())
    assert kept.std() == pytest.approx(values.std(), rel=0.1)
    assert into_range(kept, 0, high) is kept


def test_draws_far_wider_than_the_range_fill_it():
    kept = into_range(np.random.default_rng(0).normal(-1, 20, 4000), 0, 1)
    assert kept.mean() == pytest.approx(0.5, abs=0.01) and kept.std() > 0.3


@pytest.mark.parametrize(
    ("shift", "factor", "words"), [(0, 1, ""), (2, 1, "is far from"), (0, 4, "times the standard")]
)
def test_a_posterior_unlike_wls_says_so(shift, factor, words):
    options = {"method": "bayes-dr", "draws": 100, "random_seed": 1}
    models = bd.mean(nonresponse(), FORMULA, **options)._analysis.models()
    moved = models.fit.estimates.rescaled(models.fit.means + shift, np.full(3, factor))
    found = second_opinion(replace(models, fit=replace(models.fit, estimates=moved)))
    assert len(found) == bool(words) and words in " ".join(map(str, found))


@pytest.mark.parametrize(("mean", "sd"), [(0.5, 0.14), (0.3, 0.1), (0.85, 0.08)])
def test_draws_that_are_bent_between_two_ends_keep_their_mean_and_spread(mean, sd):
    from bayes_dr.inference.adjustments import into_range

    draws = np.random.default_rng(0).normal(mean, sd, 20_000)
    bent = into_range(draws, 0, 1)
    assert not 0 <= draws.min() < draws.max() <= 1
    assert 0 < bent.min() < bent.max() < 1
    assert [bent.mean(), bent.std()] == pytest.approx([draws.mean(), draws.std()], rel=1e-3)

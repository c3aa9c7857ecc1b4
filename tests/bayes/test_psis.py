"""Pareto smoothing of many rows at once, against ArviZ's of one at a time."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.special import log_softmax

from bayes_dr.models.bayes.psis import smoothed_weights


@pytest.mark.parametrize("draws", [100, 4000])
def test_the_weights_and_shapes_are_arvizs(draws):
    rng = np.random.default_rng(0)
    densities = -((rng.standard_t(5, (12, draws)) * np.geomspace(0.01, 1, 12)[:, None]) ** 2)
    logs, shapes = smoothed_weights(-densities)
    for row, ours, shape in zip(densities, log_softmax(logs, axis=1), shapes, strict=True):
        with np.errstate(all="ignore"):
            theirs, k = array_stats.psislw(row)
        np.testing.assert_allclose(ours, theirs, atol=1e-8)
        np.testing.assert_allclose(shape, k, atol=1e-8)


def test_tied_ratios_are_left_as_they_are():
    ratios = np.array([[0.0] * 100, [0.0] * 50 + [-1.0] * 50])
    logs, shapes = smoothed_weights(ratios)
    assert np.array_equal(logs, ratios) and np.isnan(shapes).all()


def test_a_tail_too_heavy_to_fit_has_an_infinite_shape():
    assert smoothed_weights(np.arange(100.0)[None] * 1000)[1] == np.inf

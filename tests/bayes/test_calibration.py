import pytest

from bayes_dr.models.bayes.samplers import conjugate
from benchmarks.calibration import CASES, ranks, uniformity

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["gaussian", "spline", "logit", "robit"])
@pytest.mark.study
def test_ranks_are_uniform(name):
    assert uniformity(ranks(CASES[name], 200, seed=0)) > 0.001


def test_so_they_are_for_a_binary_spline():
    assert uniformity(ranks(CASES["bernoulli spline"], 100, seed=0)) > 0.001


def test_an_overconfident_sampler_is_caught(monkeypatch):
    right = conjugate.sample_conjugate

    def narrow(*args):
        theta, *rest = right(*args)
        return (theta + theta.mean(axis=0)) / 2, *rest

    monkeypatch.setattr(conjugate, "sample_conjugate", narrow)
    assert uniformity(ranks(CASES["gaussian"], 200, seed=0)) < 0.001

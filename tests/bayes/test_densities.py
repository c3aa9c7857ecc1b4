import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from bayes_dr.models.bayes.graphs.step_regression import log_odds

ETA = np.array(
    [-1e9, -1e4, -40, -6, -1.8, -1.5, -0.3, -0.01, 0, 1e-9, 1e-4, 0.05, 0.7, 1.7, 3, 25, 1e9]
)


def compile_likelihood(link, nu):
    eta, free = pt.vector(), pt.scalar()
    log_p = -pt.softplus(-log_odds(eta, link, free if nu is None else nu))
    slopes = pt.grad(log_p.sum(), [eta, free], disconnected_inputs="ignore")
    return pytensor.function(
        [eta, free], [log_p, *slopes], mode="FAST_COMPILE", on_unused_input="ignore"
    )


@pytest.fixture(scope="module")
def any_nu():
    return compile_likelihood("robit", None)


def assert_matches(value, slope, reference, eta=ETA):
    np.testing.assert_allclose(value, reference.logcdf(eta), rtol=1e-8, atol=1e-15)
    expected = np.exp(reference.logpdf(eta) - reference.logcdf(eta))
    np.testing.assert_allclose(slope, expected, rtol=1e-6, atol=1e-15)


def test_robit_closed_form_matches_scipy_in_both_tails():
    assert_matches(*compile_likelihood("robit", 4.0)(ETA, 0)[:2], stats.t(4))


@pytest.mark.parametrize("nu", [0.5, 1.0, 2.5, 7.0, 30.0])
def test_robit_matches_scipy_in_both_tails(any_nu, nu):
    value, slope, nu_slope = any_nu(ETA, nu)
    assert_matches(value, slope, stats.t(nu))
    step = 1e-5
    change = stats.t.logcdf(ETA, nu + step) - stats.t.logcdf(ETA, nu - step)
    assert nu_slope == pytest.approx(change.sum() / (2 * step), rel=1e-5)


def test_robit_stays_finite_where_the_cdf_underflows(any_nu):
    assert all(np.isfinite(part).all() for part in any_nu(ETA, 500.0))
    inner = ETA[np.abs(ETA) < 30]
    assert_matches(*any_nu(inner, 500.0)[:2], stats.t(500), inner)


def test_probit_matches_scipy():
    eta = ETA[np.abs(ETA) < 100]
    assert_matches(*compile_likelihood("probit", 4.0)(eta, 0)[:2], stats.norm, eta)

import numpy as np
import pytest
from scipy import stats

from bayes_dr.core import links

CASES = [
    ("logit", 4.0, stats.logistic()),
    ("probit", 4.0, stats.norm()),
    ("robit", 4.0, stats.t(4)),
    ("robit", 7.5, stats.t(7.5)),
    ("robit", 1.0, stats.t(1)),
]
ETA = np.array([-1e9, -2e3, -30, -4, -0.3, 0, 0.3, 4, 30, 2e3, 1e9])


@pytest.mark.parametrize(("link", "nu", "reference"), CASES)
def test_values_are_scipys(link, nu, reference):
    np.testing.assert_allclose(links.cdf(ETA, link, nu), reference.cdf(ETA), rtol=1e-10)
    np.testing.assert_allclose(links.log_cdf(ETA, link, nu), reference.logcdf(ETA), 1e-10, 1e-15)
    p = np.array([1e-9, 0.2, 0.5, 0.99])
    np.testing.assert_allclose(links.quantile(p, link, nu), reference.ppf(p), 1e-8, 1e-12)


@pytest.mark.parametrize(("link", "nu"), [case[:2] for case in CASES] + [("robit", 200.0)])
def test_derivatives_are_differences(link, nu):
    step = 1e-5 * np.maximum(np.abs(ETA), 1)
    first, second = links.log_cdf_derivatives(ETA, link, nu)
    assert np.isfinite([first, second, links.log_cdf(ETA, link, nu)]).all()
    rise = links.log_cdf(ETA + step, link, nu) - links.log_cdf(ETA - step, link, nu)
    np.testing.assert_allclose(first, rise / (2 * step), 1e-5, 1e-10)
    up, down = (links.log_cdf_derivatives(ETA + s, link, nu)[0] for s in (step, -step))
    np.testing.assert_allclose(second, (up - down) / (2 * step), 1e-5, 1e-10)


def test_each_draw_may_have_its_own_degrees_of_freedom():
    nu = np.array([[4.0], [2.5]])
    np.testing.assert_allclose(
        links.log_cdf(ETA, "robit", nu), stats.t.logcdf(ETA, nu), 1e-9, 1e-15
    )

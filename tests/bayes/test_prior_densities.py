"""The priors that the shortcuts take are PyMC's, and so is the robit under any ν."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from bayes_dr import Prior
from bayes_dr.models.bayes import robit_table
from bayes_dr.models.bayes.densities import NoDensityError, density_of

POINTS = np.array([-7.0, -0.4, 0.03, 0.3, 0.55, 0.9, 1.7, 2.5, 40.0])
USUAL = [
    Prior("Normal"),
    Prior("Normal", mu=1, tau=4),
    Prior("HalfNormal", sigma=2),
    Prior("TruncatedNormal", mu=1, sigma=2, upper=2),
    Prior("StudentT", nu=3, mu=-1, sigma=2),
    Prior("StudentT", nu=5, lam=9),
    Prior("HalfStudentT", nu=4, sigma=0.5),
    Prior("Cauchy", alpha=1, beta=3),
    Prior("HalfCauchy", beta=2),
    Prior("Laplace", mu=0.5, b=2),
    Prior("Exponential", lam=3),
    Prior("Exponential", scale=3),
    Prior("Gamma", alpha=0.5, beta=2),
    Prior("Gamma", mu=2, sigma=0.5),
    Prior("InverseGamma", alpha=3, beta=2),
    Prior("InverseGamma", alpha=3),
    Prior("InverseGamma", mu=2, sigma=3),
    Prior("LogNormal", mu=1, sigma=0.5),
    Prior("Beta", alpha=2, beta=0.5),
    Prior("Beta", mu=0.3, sigma=0.1),
    Prior("Beta", mu=0.3, nu=7),
    Prior("Uniform", lower=-1, upper=2),
    Prior("Flat"),
    Prior("HalfFlat"),
]


@pytest.mark.parametrize("prior", USUAL, ids=repr)
def test_a_density_and_its_slope_are_pymcs(prior):
    law, step = getattr(pm, prior.name).dist(**prior.parameters), 1e-6
    with np.errstate(all="ignore"):
        below, at, above = pm.logp(law, POINTS + step * np.c_[[-1, 0, 1]]).eval(mode="FAST_COMPILE")
    density, inside = density_of(prior), np.isfinite(at)
    np.testing.assert_array_equal(np.isfinite(density.log(POINTS)), inside)
    own, theirs = density.log(POINTS[inside]), at[inside]
    # PyMC keeps some parameters in single precision.
    np.testing.assert_allclose(own - own[0], theirs - theirs[0], rtol=1e-6, atol=1e-6)
    slopes = (above[inside] - below[inside]) / (2 * step)
    np.testing.assert_allclose(density.slope(POINTS[inside]), slopes, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "prior",
    [
        Prior("Weibull", alpha=2, beta=1),
        Prior("Normal", sigma=-1),
        Prior("Normal", sigma=1, tau=1),
        Prior("Normal", sd=1),
        Prior("HalfNormal", mu=1),
        Prior("HalfCauchy", mu=1, beta=1),
        Prior("Exponential", scale=0),
        Prior("Gamma", alpha=2, sigma=1),
        Prior("Beta", mu=0.5, sigma=0.6),
        Prior("Uniform", lower=1, upper=0),
        Prior("Uniform", lower=0, upper=np.inf),
    ],
    ids=repr,
)
def test_any_other_is_left_to_pymc(prior):
    with pytest.raises(NoDensityError):
        density_of(prior)


def test_the_tabled_robit_is_scipys():
    nu = np.c_[[0.2, 1, 2.5, 8, 50, 1000]]
    eta = np.tile(np.r_[np.linspace(-9, 9, 999), -25, 1e4], (len(nu), 1))
    eta[:3, 0] = -1e6
    found = robit_table.log_cdf(eta, nu)
    np.testing.assert_allclose(found, stats.t.logcdf(eta, nu), rtol=1e-6, atol=5e-6)

"""Every part of each family's record, against SciPy or against its own draws."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from bayes_dr.core.families import FAMILIES, GAMMA

ETA, DRAWS = np.array(0.4), 200_000
MEAN = np.exp(ETA)
NOISE = {"sigma": 1.5, "df": 9.0, "dispersion": 2.0, "shape": 3.0}
NOISE |= {"hurdle_odds": 2.0, "hurdle_power": 0.5}
REFERENCES = {
    "gaussian": stats.norm(ETA, 1.5),
    "t": stats.t(9, ETA, 1.5),
    "bernoulli": stats.bernoulli(expit(ETA)),
    "poisson": stats.poisson(MEAN),
    "negativebinomial": stats.nbinom(2, 2 / (2 + MEAN)),
    "gamma": stats.gamma(3, scale=MEAN / 3),
}
RECORDS = FAMILIES | {"hurdle": GAMMA.with_zeros(1.0)}


def draws(family):
    return family.draw(np.full(DRAWS, ETA), NOISE, np.random.default_rng(0))


def assert_averages(values, expected):
    assert values.mean() == pytest.approx(expected, abs=4 * stats.sem(values) + 1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_is_scipys(name):
    family, reference = FAMILIES[name], REFERENCES[name]
    y, log_density = draws(family), reference.logpmf if family.whole else reference.logpdf
    np.testing.assert_allclose(family.log_density(y[:99], ETA, NOISE), log_density(y[:99]))
    for point in (0, 1, 3):
        assert_averages(y <= point, reference.cdf(point))


def test_the_hurdle_is_a_coin_and_a_gamma():
    y, above = draws(RECORDS["hurdle"])[:99], expit(np.log(2) + 0.5 * (ETA - 1))
    expected = np.where(y > 0, above * stats.gamma(3, scale=MEAN / above / 3).pdf(y), 1 - above)
    np.testing.assert_allclose(RECORDS["hurdle"].log_density(y, ETA, NOISE), np.log(expected))


@pytest.mark.parametrize("name", RECORDS)
def test_the_moments_and_the_information_are_those_of_the_draws(name):
    family = RECORDS[name]
    y, mean = draws(family), family.mean(ETA)
    assert family.low <= y.min() < y.max() <= family.high
    assert family.linked(mean) == pytest.approx(ETA)
    assert_averages(y, mean)
    assert_averages((y - mean) ** 2, family.variance(mean, NOISE))
    low, high = (family.log_density(y, ETA + step, NOISE) for step in (-1e-5, 1e-5))
    assert_averages((high - low) / 2e-5, 0)
    assert_averages(((high - low) / 2e-5) ** 2, family.information(ETA, NOISE))


@pytest.mark.parametrize("name", RECORDS)
def test_the_pymc_likelihood_is_the_same(name):
    import pymc as pm

    family = RECORDS[name]
    y = draws(family)[:99]
    distribution, arguments = family.graph(pm, pm.math.constant(ETA), NOISE)
    variable = distribution.dist(**arguments)
    theirs = pm.logp(variable, y).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(theirs, family.log_density(y, ETA, NOISE), atol=1e-6)

"""A robit's posterior, when some rows have far-off covariates."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, softmax

import bayes_dr as bd
from bayes_dr.core import links
from bayes_dr.core.settings import Settings
from bayes_dr.data.prepare import prepare
from bayes_dr.models.bayes import modes
from bayes_dr.models.bayes.convergence import statistic
from bayes_dr.models.bayes.graphs.step_regression import step_model
from bayes_dr.models.bayes.samplers import laplace
from bayes_dr.models.bayes.step_regression import step_regressions
from tests.bayes.grid import QUIET


def table(far, n=1000):
    rng = np.random.default_rng(0)
    x = rng.standard_normal(n)
    t = 1 * (rng.random(n) < expit(1.5 * x))
    x[:far], t[:far] = 100 + np.arange(far), 0
    return pd.DataFrame({"x": x, "t": t, "y": np.where(t, x, np.nan)})


def quadrature(data):
    """Return slopes, and the posterior's mass at each."""
    slopes = np.r_[np.arange(-0.06, 0.06, 0.001), np.arange(0.06, 1.5, 0.01)]
    a, b = np.meshgrid(np.linspace(-0.8, 0.8, 33), slopes)
    x, sign = data.x.to_numpy(), 2 * data.t.to_numpy() - 1
    logs = links.log_cdf(sign * (a[..., None] + b[..., None] * x), "robit").sum(axis=-1)
    logs += stats.norm.logpdf(a + b * x.mean(), 0, 5) + stats.norm.logpdf(b * x.std(), 0, 2.5)
    return slopes, softmax(logs + np.log(np.gradient(slopes))[:, None]).sum(axis=1)


def slope(fit):
    return fit.idata.posterior["alpha"].values[..., 1].reshape(-1, 1)


def start(data, **settings):
    sample = prepare(data, "y ~ x")
    regression = step_regressions(sample, Settings(link="robit", **settings))["propensity"]
    found = modes.nuts_start(regression, step_model(regression))
    return regression, *found


EVEN = {"far": 4, "n": 400}  # fitting the far rows and giving them up are about as likely


@pytest.mark.parametrize("case", [{"far": 5}, EVEN], ids=["one mode counts", "two do"])
def test_the_shortcut_gives_each_mode_its_mass(case):
    fit = bd.propensity(table(**case), "t ~ x", link="robit", **QUIET)
    slopes, mass = quadrature(table(**case))
    assert mass[slopes > 0.2].sum() > 0.1 and (case != EVEN or mass[slopes < 0.2].sum() > 0.1)
    error = statistic("mcse_mean", slope(fit), 4)[0]
    assert slope(fit).mean() == pytest.approx(mass @ slopes, abs=4 * error)
    assert not fit.warnings


def test_chains_that_cannot_cross_between_modes_say_so(monkeypatch):
    monkeypatch.setattr(laplace, "_LEAST_EFFICIENCY", 2)
    fit = bd.propensity(table(**EVEN), "t ~ x", link="robit", draws=50, chains=1, **QUIET)
    assert "Hamiltonian" in fit.summary() and "has 2 modes" in " ".join(fit.warnings)


@pytest.mark.parametrize(
    ("settings", "low", "high"),
    [
        ({}, 0.7, 0.8),
        ({"nu": bd.Prior("Gamma", alpha=2, beta=0.1)}, 0.7, 2),
        ({"priors": {"alpha[x]": bd.Prior("HalfNormal", sigma=1)}}, 0.7, 0.8),
        ({"priors": {"alpha[x]": bd.Prior("Normal", mu=0, sigma=0.02)}}, -0.02, 0.02),
    ],
    ids=["default", "free ν", "bounded", "tight"],
)
def test_nuts_begins_at_the_highest_mode_under_its_own_prior(settings, low, high):
    regression, best, _ = start(table(5), **settings)
    model = step_model(regression, start=best)
    point = model.initial_point()
    assert np.isfinite(model.compile_logp(mode="FAST_COMPILE")(point))
    alpha = model.replace_rvs_by_values([model["alpha"]])[0]
    for jitter in (-1, 0, 1):
        value = {model.value_vars[0]: point["alpha_sources__"] + jitter}
        found = alpha.eval(value, mode="FAST_COMPILE")[1]
        assert low - 0.1 * abs(jitter) < found < high + 0.1 * abs(jitter)


def test_without_far_rows_there_is_nothing_to_choose():
    assert start(table(0))[1:] == (None, [])


@pytest.mark.slow
@pytest.mark.study
def test_nuts_stays_at_the_highest_mode():
    fit = bd.propensity(table(5), "t ~ x", link="robit", sampler="nutpie", **QUIET)
    slopes, mass = quadrature(table(5))
    error = statistic("mcse_mean", slope(fit), 4)[0]
    assert slope(fit).mean() == pytest.approx(mass @ slopes, abs=4 * error)

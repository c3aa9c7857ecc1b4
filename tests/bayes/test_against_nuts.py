"""Each shortcut samples the very posterior that NUTS finds for the PyMC model."""

import numpy as np
import pytest
from scipy.special import expit, log_expit, softmax

import bayes_dr as bd
from bayes_dr.core.fit import Cache
from bayes_dr.core.settings import Settings
from bayes_dr.data.prepare import prepare
from bayes_dr.fitting import run
from bayes_dr.models.bayes.convergence import statistic
from bayes_dr.models.bayes.samplers import laplace
from tests.bayes.agreement import assert_same_posterior
from tests.bayes.grid import assert_log_likelihood, outcomes
from tests.bayes.grouped import grouped
from tests.populations import FORMULA, nonresponse, trial, with_family

pytestmark = pytest.mark.slow
QUIET = {"random_seed": 1, "progressbar": False}


def both(function, *args, nuts="nutpie", **options):
    fits = [function(*args, sampler=sampler, **QUIET, **options) for sampler in ("auto", nuts)]
    assert "NUTS" not in fits[0].summary()
    assert f"nuts ({nuts})" in fits[1].summary().lower().replace("\n" + " " * 10, " ")
    return fits


@pytest.mark.parametrize("link", ["logit", "probit", "robit"])
@pytest.mark.study
def test_propensity(link):
    assert_same_posterior(
        *both(bd.propensity, nonresponse(80), "t ~ x1 + x2", link=link), ["alpha"]
    )


@pytest.mark.study
def test_weighted_multinomial_propensity():
    table = trial(150, arms=3).assign(w=np.tile([1, 3], 75))
    assert_same_posterior(*both(bd.propensity, table, "a ~ x1", weights="w"), ["alpha"])


@pytest.mark.study
def test_gaussian_regression_in_each_arm_by_pymc():
    table = trial(40).assign(v=np.tile([1, 3], 20))
    options = {"treatment": "a", "method": "bayes-linear", "variance": "v", "cores": 1}
    fits = both(bd.effect, table, FORMULA, nuts="pymc", **options)
    assert_same_posterior(*fits, ["beta", "sigma", "effect"])


@pytest.mark.study
def test_penalised_spline():
    table = nonresponse(120, bend=0.4).assign(p=lambda t: 1 / (1 + np.exp(-0.5 - 0.8 * t.x1)))
    fits = both(bd.mean, table, "y ~ x2", method="bayes-spline", known_propensity="p")
    assert_same_posterior(*fits, ["beta", "sigma", "spline", "spline_sd", "mu"])


@pytest.mark.study
def test_spline_over_draws_of_the_propensity():
    fast, slow = both(bd.mean, nonresponse(200, bend=0.5), FORMULA, method="bayes-spline")
    assert_same_posterior(fast, slow, ["mu", "mu0"])
    assert slow.diagnostics().samplers.bfmi[0] == pytest.approx(1, abs=0.4)  # interleaved, it is 2
    assert_log_likelihood(slow)


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
@pytest.mark.study
def test_generalised_regression(family):
    table = with_family(nonresponse(120), family)
    fits = both(bd.mean, table, FORMULA, method="bayes-linear", family=family)
    assert_same_posterior(*fits, ["beta", "mu"])


@pytest.mark.parametrize("family", ["t", "negativebinomial", "hurdle"])
@pytest.mark.study
def test_regression_with_the_familys_own_parameters(family):
    table, name = outcomes(nonresponse(150), family)
    fits = both(bd.mean, table, FORMULA, method="bayes-linear", family=name)
    assert_same_posterior(*fits, [v.name for v in fits[0].models["outcome"].free_RVs])


@pytest.mark.study
def test_a_binary_spline_with_varying_intercepts_and_priors():
    table = grouped(150, 12).assign(p=lambda t: expit(0.4 + 0.7 * t.x))
    table["y"] = (table.y > 1).where(table.y.notna()).astype(float)
    priors = {"beta[x]": bd.Prior("Laplace", mu=0, b=0.5), "beta[z]": bd.Prior("HalfNormal")}
    options = {"method": "bayes-spline", "family": "bernoulli", "known_propensity": "p"}
    fits = both(bd.mean, table, "y ~ x + z + (1 | g)", priors=priors, **options)
    assert_same_posterior(*fits, ["beta", "spline", "spline_sd", "1|g", "1|g_sigma", "mu"])


@pytest.mark.study
def test_a_robit_with_priors_on_nu_and_a_slope():
    options = {"link": "robit", "nu": bd.Prior("Gamma", alpha=2, beta=0.3)}
    priors = {"alpha[x2]": bd.Prior("Exponential", lam=2)}
    fits = both(bd.propensity, nonresponse(80), "t ~ x1 + x2", priors=priors, **options)
    assert_same_posterior(*fits, ["alpha", "nu"])


def walls(steepness, count):
    """A posterior with a soft wall beside its mode in each of some independent directions."""

    def terms(eta):
        p = expit(-steepness * eta)
        return log_expit(steepness * eta[0]), steepness * p, (steepness**2 * p * (1 - p))[None]

    def value(eta, rows):
        return log_expit(steepness * eta[0])

    return laplace.Likelihood(np.eye(count), np.ones(count), value, terms)


@pytest.mark.parametrize(("steepness", "count"), [(5, 60), (100, 30)], ids=["long", "small steps"])
def test_hamiltonian_paths_match_quadrature_where_independent_proposals_fail(steepness, count):
    target, grid = walls(steepness, count), np.linspace(-8, 8, 16001)
    theta, name, stats = laplace.sample_laplace(target, 4, 500, np.random.default_rng(0))
    mass = softmax(log_expit(steepness * grid) - grid**2 / 2)
    assert name.startswith("Hamiltonian") and stats["diverging"].shape == (2000,)
    for power in (1, 2):
        moment = (theta**power).mean(axis=1, keepdims=True)
        error = statistic("mcse_mean", moment, 4)[0]
        assert moment.mean() == pytest.approx(mass @ grid**power, abs=4 * error)


def test_the_shortcut_declines_a_posterior_that_is_far_from_normal():
    assert laplace.sample_laplace(walls(10_000, 30), 2, 100, np.random.default_rng(0)) is None


def test_one_compiled_model_serves_samples_of_any_size():
    programs, method = {}, bd.Method("bayes-linear")
    for seed, n in enumerate([60, 150]):
        sample = prepare(nonresponse(n, seed).assign(y=lambda t, n=n: n * t.y), FORMULA)
        nuts = run(sample, method, Settings(sampler="nutpie"), Cache(programs))
        exact = run(sample, method, Settings(), Cache())
        assert_same_posterior(bd.Result(nuts), bd.Result(exact), ["beta", "sigma"])
    assert len(programs) == 1

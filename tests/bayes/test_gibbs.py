"""The sampler for priors, splines and varying intercepts: its target, and then its draws."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import log_expit, softmax

import bayes_dr as bd
from bayes_dr import Prior
from bayes_dr.models.bayes import propensity, regression_draws
from bayes_dr.models.bayes.convergence import statistic
from bayes_dr.models.bayes.inference_data import import_arviz
from bayes_dr.models.bayes.samplers import gibbs
from tests.bayes import grid
from tests.bayes.agreement import assert_same_posterior
from tests.bayes.grid import QUIET
from tests.bayes.grouped import grouped
from tests.populations import FORMULA, nonresponse, with_family

SPLINE, STEP = "bayes-spline", 1e-5
SLOPE = {"beta[x1]": Prior("StudentT", nu=3, mu=1, sigma=2)}
STATED = {
    "beta": Prior("Laplace", mu=0, b=2),
    "beta[x2]": Prior("Uniform", lower=-30, upper=30),
    "beta[Intercept]": Prior("Gamma", mu=450, sigma=50),
    "sigma": Prior("InverseGamma", alpha=3, beta=60),
    "spline_sd": Prior("HalfCauchy", beta=5),
}
GROUPED = grouped(60, 14).assign(a=lambda d: d.index % 2, b=lambda d: d.index % 3)
GROUPED = GROUPED.assign(w=GROUPED.b + 1.0, count=GROUPED.y.abs().round())


class NeedsNutsError(Exception):
    pass


@pytest.fixture(autouse=True)
def refuse_nuts(monkeypatch):
    def refuse(*_):
        raise NeedsNutsError

    for module in (propensity, regression_draws):
        monkeypatch.setattr(module, "_nuts", refuse)


@pytest.fixture
def scattered(monkeypatch):
    """Has the sampler return three random points, each between two that are a `STEP` away.

    Lists its own log density at all nine, and its slope toward the next.
    """
    found = []

    def scatter(model, chains, draws, rng, show=False, splines=None):
        model = replace(model, spline=splines.columns(splines.paired)) if splines else model
        start = np.r_[model.start, np.zeros(model.size - len(model.start))]
        latent = np.repeat(start + 0.1 * rng.standard_normal((3, model.size)), 3, axis=0)
        toward = np.repeat(rng.standard_normal((3, model.size)), 3, axis=0)
        latent += STEP * np.tile([-1, 0, 1], 3)[:, None] * toward
        logs = [each.start + 0.3 * rng.standard_normal(3) for each in model.hyperparameters]
        logs = np.repeat(np.reshape(logs, (-1, 3)).T, 3, axis=0)
        slopes = (model.gradient(latent, logs) * toward).sum(axis=1)
        found.append([model.log_density(latent, logs) - logs.sum(axis=1), slopes])
        return gibbs.Drawn(latent, logs)

    monkeypatch.setattr(gibbs, "sample_gibbs", scatter)
    monkeypatch.setattr(regression_draws, "_pairing", lambda *_: (np.arange(3), np.arange(9) // 3))
    return found


def assert_is_the_graph(fit, role, found):
    """The shortcut moves in the logs of the scales, so `found` is without their Jacobian."""
    model, (own, slopes) = fit.models[role], np.sum(found, axis=0)
    values = {v.name: fit.idata.posterior[v.name].values[0] for v in model.free_RVs}
    theirs = grid.log_density(model, values, without="paired_")
    assert np.ptp(theirs - own) < 1e-5 < np.ptp(own)
    differences = (theirs[2::3] - theirs[::3]) / (2 * STEP)
    np.testing.assert_allclose(slopes[1::3], differences, rtol=1e-4, atol=1e-4)


NINE = {"chains": 1, "draws": 9}


@pytest.mark.parametrize(
    ("question", "family", "options"),
    [
        ("mean", "gaussian", {"priors": STATED, "variance": "p", "link": "robit"}),
        ("2", "gaussian", {"priors": {"spline_sd": Prior("Exponential", lam=0.1)}}),
        ("pooled", "gaussian", {"priors": {"sigma": Prior("HalfNormal", sigma=30)}}),
        ("mean", "gaussian", {"priors": SLOPE, "method": "bayes-linear"}),
        ("gaps", "bernoulli", {"weights": "w"}),
        ("3", "poisson", {"method": "bayes-spline(basis=quadratic)"}),
        ("mean", "negativebinomial", {"priors": {"dispersion": Prior("Gamma", mu=2, sigma=1)}}),
        ("2", "t", {"variance": "p"}),
        ("mean", "t", {"priors": {"df": Prior("Exponential", lam=0.1)}}),
        ("mean", "gamma", {"priors": {"beta[Intercept]": Prior("Cauchy", alpha=0, beta=1)}}),
        ("mean", "hurdle", {"known_propensity": "p"}),
    ],
    ids=str,
)
def test_an_outcome_models_target_is_its_graph(scattered, question, family, options):
    fit = grid.fit(question, family, **{"method": SPLINE} | NINE | options)
    assert len(scattered) == {"2": 2, "gaps": 2, "3": 3}.get(question, 1)
    assert_is_the_graph(fit, "outcome", scattered)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + (1 | c) + (1 | g)", {"weights": "w", "method": "bayes-dr"}),
        ("y ~ x + (1 | g)", {"treatment": "a", "priors": {"1|g_sigma": Prior("HalfNormal")}}),
        ("count ~ x + a + (1 | g)", {"treatment": "a", "family": "poisson"}),
    ],
    ids=str,
)
def test_so_it_is_with_varying_intercepts(scattered, formula, options):
    ask = bd.effect if "treatment" in options else bd.mean
    fit = ask(GROUPED, formula, **{"method": SPLINE} | NINE | QUIET | options)
    assert_is_the_graph(fit, "outcome", scattered)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("a ~ x + z", {"priors": {"alpha[z]": Prior("Cauchy", alpha=0, beta=1)}, "weights": "w"}),
        ("a ~ x", {"link": "robit", "nu": Prior("Gamma", alpha=2, beta=0.1)}),
        ("a ~ x + (1 | g)", {"link": "robit", "nu": 2.5}),
        ("a ~ x + (1 | g)", {"link": "robit", "priors": {"alpha": Prior("Normal", sigma=0.5)}}),
        ("a ~ x + (1 | c)", {"link": "probit", "priors": {"alpha_1|c_sigma": Prior("LogNormal")}}),
        ("b ~ x + (1 | g) + (1 | c)", {"priors": {"alpha[x]": Prior("Laplace", mu=1, b=1)}}),
    ],
    ids=str,
)
def test_a_propensity_models_target_is_its_graph(scattered, formula, options):
    fit = bd.propensity(GROUPED, formula, **NINE | QUIET | options)
    assert_is_the_graph(fit, "propensity", scattered)


def flat(fit, name):
    values = fit.idata.posterior[name].values
    return values.reshape(values.shape[0] * values.shape[1], -1)


def assert_mean(values, expected):
    values = values.reshape(len(values), -1) * 1.0
    error = statistic("mcse_mean", values, 4)
    np.testing.assert_array_less(np.abs(values.mean(axis=0) - expected), 4 * error)


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (Prior("Cauchy", alpha=0, beta=0.005), stats.cauchy(0, 0.005)),
        (Prior("Uniform", lower=-1, upper=0.5), stats.uniform(-1, 1.5)),
        (Prior("Laplace", mu=0, b=0.1), stats.laplace(0, 0.1)),
        (Prior("InverseGamma", alpha=2, beta=0.3), stats.invgamma(2, scale=0.3)),
    ],
    ids=["spike and slab", "bound", "kink", "skew"],
)
def test_a_slopes_draws_match_quadrature(prior, law):
    table = nonresponse(80)
    fit = bd.propensity(table, "t ~ x1", priors={"alpha[x1]": prior}, **QUIET)
    edges = 0.001 * np.sinh(np.linspace(-8, 9, 1500))
    a, b = np.meshgrid(np.linspace(-1.5, 2.5, 41), (edges[1:] + edges[:-1]) / 2)
    x, sign = (table.x1 - table.x1.mean()).to_numpy(), 2 * table.t.to_numpy() - 1
    logs = log_expit(sign * (a[..., None] + b[..., None] * x)).sum(axis=-1) - (a / 5) ** 2 / 2
    mass = softmax(logs).sum(axis=1) * np.diff(law.cdf(edges))
    probabilities = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    quantiles = np.interp(probabilities, mass.cumsum() / mass.sum(), edges[1:])
    assert_mean(flat(fit, "alpha")[:, 1:] < quantiles, probabilities)


@pytest.mark.parametrize("noise", [1.0, 0.02])
def test_a_spline_follows_each_draw_of_pi_as_the_conjugate_draws_do(monkeypatch, noise):
    """Both samplers get the same draws of π, so a draw that lagged behind its own would show."""
    table = nonresponse(150, bend=1.0, noise=noise)
    exact = bd.mean(table, FORMULA, method=SPLINE, **QUIET)
    monkeypatch.setattr(regression_draws, "_conjugate", regression_draws._gibbs)
    own = bd.mean(table, FORMULA, method=SPLINE, **QUIET)
    assert gibbs.SAMPLER in own.idata.posterior.attrs["outcome_sampler"]
    assert_same_posterior(own, exact, ["beta", "sigma", "spline", "spline_sd", "mu"])
    alpha = flat(exact, "alpha")
    slant = stats.zscore(np.abs(alpha[:, 2] / alpha[:, 1]))[
        :, None
    ]  # which the spline cannot follow
    for name in ("sigma", "spline_sd"):
        assert_mean(slant * np.log(flat(own, name) / flat(exact, name)), 0)
    assert (
        np.corrcoef(slant[:, 0], flat(exact, "sigma")[:, 0])[0, 1] > 0.2
    )  # so there is something to follow


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gaussian", {"priors": SLOPE, "nu": Prior("Gamma", alpha=2, beta=0.1)}),
        ("bernoulli", {}),
    ],
)
def test_a_bare_summary_is_clean_and_each_draw_has_its_own_pi(family, options):
    table = with_family(nonresponse(200), family, seed=5)
    fit = bd.mean(table, FORMULA, method=SPLINE, link="robit", family=family, **options, **QUIET)
    summary = import_arviz().summary(fit.idata, round_to="none")
    assert summary.r_hat.max() < 1.01 and summary.ess_bulk.min() > 400
    assert "NUTS" not in fit.summary() and not summary.index.str.startswith("paired").any()


@pytest.mark.parametrize(("chains", "draws"), [(1, 4), (3, 37), (50, 4)])
def test_any_number_of_chains_and_draws_is_filled(chains, draws):
    fit = grid.fit(method=SPLINE, priors=SLOPE, chains=chains, draws=draws)
    assert len(np.unique(flat(fit, "beta")[:, 0])) > 0.7 * chains * draws
    assert (np.abs(stats.zscore(flat(fit, "sigma"))) < 6).all()


@pytest.mark.parametrize(
    ("formula", "priors"),
    [
        ("t ~ x1", {"alpha[x1]": Prior("Logistic", mu=0, s=1)}),
        ("t ~ x2", {"alpha[x2]": Prior("Gamma", alpha=0.001, beta=0.001)}),
        ("t ~ x1 + (1 | g) + (1 | h)", {}),
    ],
    ids=["another prior", "all mass on a bound", "many crossed levels"],
)
def test_what_it_cannot_sample_goes_to_nuts(formula, priors):
    table = nonresponse(1000).assign(g=lambda d: d.index % 450, h=lambda d: d.index // 2)
    with pytest.raises(NeedsNutsError):
        bd.propensity(table, formula, priors=priors, **QUIET)

"""Each fitter against statsmodels, or against a general optimiser."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

from bayes_dr.core import families
from bayes_dr.models import glm
from tests.populations import nonresponse, trial, with_family

LINKS = {
    "identity": sm.families.links.Identity(),
    "log": sm.families.links.Log(),
    "logit": sm.families.links.Logit(),
    "probit": sm.families.links.Probit(),
}
FAMILIES = {
    "gaussian": sm.families.Gaussian,
    "bernoulli": sm.families.Binomial,
    "poisson": sm.families.Poisson,
}


def design(table):
    return sm.add_constant(table[["x1", "x2"]].to_numpy())


@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
@pytest.mark.parametrize(
    ("family", "link"),
    [("gaussian", link) for link in LINKS]
    + [("bernoulli", link) for link in LINKS]
    + [("poisson", "log"), ("poisson", "identity")],
)
def test_generalised_linear_models(family, link):
    rng, x = np.random.default_rng(0), design(nonresponse(800))
    mean, weights = 0.4 + 0.08 * np.tanh(x[:, 1]), rng.uniform(0.5, 2, 800)
    draw = {"gaussian": rng.normal(mean, 0.1), "poisson": rng.poisson(10 * mean)}
    y = 1.0 * draw.get(family, rng.random(800) < mean)
    fit = glm.fit_glm(x.T, y, weights, families.FAMILIES[family], link)
    model = sm.GLM(y, x, FAMILIES[family](LINKS[link], check_link=False), var_weights=weights)
    np.testing.assert_allclose(fit.coefficients, model.fit(tol=1e-13).params, atol=1e-7)
    np.testing.assert_allclose(
        fit.information, -model.hessian(fit.coefficients, 1, True), 1e-5, 1e-5
    )
    assert fit.converged


def test_negative_binomial():
    table = with_family(nonresponse(1000), "negativebinomial").dropna()
    x, y = design(table), table["y"].to_numpy()
    fit = glm.fit_glm(x.T, y, np.ones(len(y)), families.NEGATIVE_BINOMIAL, "log")
    *beta, alpha = sm.NegativeBinomial(y, x).fit(disp=0, gtol=1e-9, maxiter=200).params
    np.testing.assert_allclose(fit.coefficients, [*beta, -np.log(alpha)], atol=1e-6)


def test_counts_without_overdispersion_get_the_poisson_fit():
    x, y = design(nonresponse()), 1.0 * np.random.default_rng(0).binomial(4, 0.5, 400)
    fit = glm.fit_glm(x.T, y, np.ones(400), families.NEGATIVE_BINOMIAL, "log")
    np.testing.assert_allclose(fit.coefficients, sm.Poisson(y, x).fit(disp=0).params, atol=1e-8)


@pytest.mark.parametrize(("link", "model"), [("logit", sm.Logit), ("probit", sm.Probit)])
@pytest.mark.parametrize("treated", [10, 400])
def test_binary_choice_however_rare(link, model, treated):
    x = design(nonresponse(1010))
    t = 1 * (stats.rankdata(x[:, 1] + np.random.default_rng(5).logistic(size=1010)) <= treated)
    fit = glm.fit_choice(x.T, t, 2, np.ones(1010), link, 4)
    np.testing.assert_allclose(fit.coefficients, model(t, x).fit(disp=0).params, atol=1e-8)
    assert fit.converged
    assert fit.escape is None


@pytest.mark.parametrize("nu", [1.0, 4.0, 7.0])
def test_robit(nu):
    table = nonresponse()
    x, t = design(table), table["t"].to_numpy(int)
    best = optimize.minimize(lambda b: -stats.t.logcdf((2 * t - 1) * (x @ b), nu).sum(), [0, 0, 0])
    fit = glm.fit_choice(x.T, t, 2, np.ones(400), "robit", nu)
    np.testing.assert_allclose(fit.coefficients, best.x, atol=1e-5)


def test_multinomial():
    table = trial(arms=4)
    x, arm = design(table), table["a"].to_numpy()
    fit, theirs = (
        glm.fit_choice(x.T, arm, 4, np.ones(600), "logit", 4),
        sm.MNLogit(arm, x).fit(disp=0),
    )
    np.testing.assert_allclose(fit.coefficients, theirs.params.T.ravel(), atol=1e-8)
    np.testing.assert_allclose(np.linalg.inv(fit.information), theirs.cov_params(), atol=1e-8)


@pytest.mark.parametrize(
    ("link", "nu"), [("logit", 4), ("probit", 4), ("robit", 4), ("robit", 1), ("robit", 30)]
)
def test_separation_is_found_when_a_linear_program_finds_it(link, nu):
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(60):
        n = rng.integers(15, 80)
        x = np.column_stack([np.ones(n), rng.standard_normal((n, 2)), np.arange(n) < 4])
        t = 1 * (3 * x[:, 1] + rng.logistic(size=n) > 0)
        signed = x * (2 * t - 1)[:, None]
        program = optimize.linprog(-signed.sum(axis=0), -signed, np.zeros(n), bounds=(-1, 1))
        verdicts.append(program.fun < -1e-7)
        fit = glm.fit_choice(x.T, t, 2, np.ones(n), link, nu)
        if verdicts[-1]:
            assert fit.escape is not None
        elif fit.escape is not None:  # a maximum exists, but only where some rows are all but sure
            assert fit.terms[0][np.abs(x @ fit.escape) > 1e-3].min() > -1e-8
    assert 10 < sum(verdicts) < 50

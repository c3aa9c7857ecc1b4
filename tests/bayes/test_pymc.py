"""`models` and `idata` work together in PyMC and ArviZ."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import log_expit

import bayes_dr as bd
from bayes_dr.models.bayes.inference_data import import_arviz
from bayes_dr.models.bayes.regression_surface import build_model
from bayes_dr.models.bayes.samplers import laplace
from bayes_dr.models.bayes.samplers.nuts import Chains
from tests.bayes import grid
from tests.bayes.grid import QUIET, in_python
from tests.populations import nonresponse, trial

SPLINE = "bayes-spline"
OLD_FILES = Path(__file__).parents[1] / "results" / "fixtures" / "format-1"
PRIORS = {
    "beta": bd.Prior("Laplace", mu=0, b=2),
    "beta[x2]": bd.Prior("Uniform", lower=-3, upper=-1),
    "beta[Intercept]": bd.Prior("Gamma", mu=150, sigma=5),
    "sigma": bd.Prior("HalfNormal", sigma=30),
}


pytestmark = pytest.mark.usefixtures("no_compiler")


@pytest.mark.parametrize(
    ("question", "options"),
    [
        ("mean", {}),
        ("mean", {"method": SPLINE, "link": "robit"}),
        ("mean", {"method": SPLINE, "known_propensity": "p", "variance": "w"}),
        ("mean", {"method": "bayes-spline(basis=inverse)", "link": "probit"}),
        ("2", {"method": "bayes-spline(basis=quadratic)", "clip": (0.3, 0.6)}),
        ("3", {"method": SPLINE, "clip": (0.2, 0.5)}),
        ("gaps", {"method": SPLINE, "weights": "w"}),
        ("gaps", {"method": SPLINE, "known_propensity": "p"}),
        ("pooled", {"method": "bayes-spline(basis=quintiles)"}),
        ("2", {"family": "t"}),
        *(("mean", {"family": f}) for f in ("bernoulli", "negativebinomial", "gamma", "hurdle")),
    ],
    ids=str,
)
def test_pymc_computes_the_log_likelihood_that_idata_has(question, options):
    grid.assert_log_likelihood(grid.fit(question, **options))


@pytest.mark.parametrize("name", ["corrected", "prior", "spline"])
def test_so_it_does_for_a_file_of_format_1(name):
    grid.assert_log_likelihood(bd.load(OLD_FILES / f"{name}.nc"))


@pytest.mark.parametrize("arms", [2, 3])
def test_so_it_does_for_a_propensity_alone(arms):
    fit = bd.propensity(trial(60, arms=arms), "a ~ x1", draws=20, **QUIET)
    grid.assert_log_likelihood(fit, "propensity")


def test_the_model_for_being_observed_reads_its_own_draws():
    fit = grid.fit("gaps", method="bayes-dr")
    sample, found = fit._analysis.sample, grid.computed(fit, "response")
    x = sample.response.matrix * sample.response.scale + sample.response.center
    eta = fit.idata.posterior["gamma"].values[:, :5] @ x.T
    np.testing.assert_allclose(found, log_expit(np.where(sample.observed, eta, -eta)))
    names = [variable.name for model in fit.models.values() for variable in model.free_RVs]
    assert sorted(names) == ["alpha", "beta", "gamma", "sigma"]


def test_draws_that_share_few_of_the_propensity_carry_those_with_them():
    analysis = grid.fit("gaps", method=SPLINE)._analysis
    posterior = analysis.fit.posterior
    surface = replace(posterior.surface, paired=np.arange(100) % 4 * 25)
    estimate = replace(analysis.fit, posterior=replace(posterior, surface=surface))
    fit = bd.Result(replace(analysis, fit=estimate))
    grid.assert_log_likelihood(fit)
    assert len(np.unique(fit.idata.posterior["alpha"][..., 0])) > 50


@pytest.mark.filterwarnings("ignore:The effect of Potentials")
@pytest.mark.parametrize("role", ["outcome", "propensity", "response"])
@pytest.mark.parametrize("method", ["bayes-dr", SPLINE])
def test_pymc_predicts_from_the_posterior(method, role):
    fit = grid.fit("gaps", method=method, n=200, weights="w")
    model, sample = fit.models[role], fit._analysis.sample
    name = model.observed_RVs[0].name
    drawn = pm.sample_posterior_predictive(fit.idata, model=model, random_seed=1, **in_python())
    drawn = drawn.posterior_predictive[name].values.reshape(100, -1)
    if role == "outcome":
        own = fit.idata.posterior_predictive["y"].values.reshape(100, -1)
    else:
        fitted = fit._analysis.fit.posterior.selection.fitted[role]
        chance = fitted.probabilities(getattr(sample, role), np.arange(100), np.arange(200))[1]
        own = 1 * (np.random.default_rng(0).random(chance.shape) < chance)
    gaps = drawn - own  # given a draw, these are independent and centred
    assert np.abs(gaps.mean(axis=0) / stats.sem(gaps)).max() < 5
    assert stats.ttest_rel(drawn.var(axis=1), own.var(axis=1)).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("question", ["mean", "2"])
@pytest.mark.parametrize("priors", [{}, PRIORS], ids=["default", "stated"])
def test_nuts_gets_the_density_that_users_do(question, priors):
    fit = grid.fit(question, method=SPLINE, known_propensity="p")
    analysis, rng = fit._analysis, np.random.default_rng(0)
    given = analysis.fit.posterior.surface.regression, analysis.sample
    settings = replace(analysis.settings, priors=priors)
    shown, run = (build_model(*given, settings, reusable=flag) for flag in (False, True))
    start = run.initial_point()
    point = {name: value + 0.1 * rng.normal(size=value.shape) for name, value in start.items()}
    height = run.compile_logp()(point)
    assert np.isfinite(height) and height == pytest.approx(shown.compile_logp()(point))

    # The transforms' Jacobian, by differences
    values = run.compile_fn(run.replace_rvs_by_values(run.free_RVs), inputs=run.value_vars)
    ends = np.cumsum([value.size for value in point.values()])

    def natural(flat):
        pieces = zip(point.items(), np.split(flat, ends[:-1]), strict=True)
        found = values({name: piece.reshape(value.shape) for (name, value), piece in pieces})
        return np.concatenate([np.ravel(each) for each in found])

    flat = np.concatenate([np.ravel(value) for value in point.values()])
    slopes = [(natural(flat + h) - natural(flat - h)) / 2e-5 for h in 1e-5 * np.eye(len(flat))]
    jacobian = height - run.compile_logp(jacobian=False)(point)
    assert jacobian == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-4)


def test_stated_priors_are_in_their_documented_units():
    analysis = grid.fit()._analysis
    sample, regression = analysis.sample, analysis.fit.posterior.surface.regression
    model = build_model(regression, sample, replace(analysis.settings, priors=PRIORS))
    beta, design = pm.draw(model["beta"], 400, random_seed=1), sample.outcome
    per_sd = stats.laplace(0, 2 * np.nanstd(sample.y) / design.scale[1])
    sources = [
        (beta[:, 0] + beta @ design.center, stats.gamma(900, scale=1 / 6)),
        (beta[:, 1], per_sd),
        (beta[:, 2], stats.uniform(-3, 2)),
    ]
    assert min(stats.kstest(values, law.cdf).pvalue for values, law in sources) > 1e-3
    expected = sum(law.logpdf(values) for values, law in sources)
    gaps = pm.logp(model["beta"], beta).eval() - expected
    assert np.ptp(gaps) < 1e-6 and abs(gaps[0]) < 1e-3  # PyMC has the constant in single precision


def test_the_prior_groups_are_those_of_the_stated_defaults():
    fit = grid.fit("gaps", "t", "bayes-dr")
    idata, y = fit.sample_prior(300), fit.idata.observed_data["y"].values
    assert idata is fit.idata
    assert set(idata.prior.data_vars) == {"beta", "sigma", "df", "alpha", "gamma"}
    for name in idata.prior.data_vars:
        assert idata.prior[name].dims == idata.posterior[name].dims
    assert idata.prior_predictive["y"].shape == (1, 300, len(y))
    df, sigma = (idata.prior[name].values.ravel() for name in ("df", "sigma"))
    assert stats.kstest(df, stats.gamma(2, 2, 10).cdf).pvalue > 1e-3
    assert stats.kstest(sigma / y.std(), lambda x: 2 * stats.t.cdf(x, 3) - 1).pvalue > 1e-3
    first, again, other = (fit.sample_prior(1, seed).prior["df"].values for seed in (3, 3, 4))
    assert (first == again).all() and (first != other).all()


@pytest.mark.parametrize("method", [SPLINE, "bayes-flex"])
def test_other_methods_have_prior_groups(method):
    idata = grid.fit(method=method).sample_prior(20)
    assert {"sigma", "alpha"} <= set(idata.prior.data_vars)
    assert idata.prior_predictive["y"].std() > idata.posterior_predictive["y"].std()


def test_a_prior_that_cannot_be_drawn_is_refused():
    with pytest.raises(bd.InputError, match="frequentist"):
        bd.mean(nonresponse(50), "y ~ x1", method="ols").sample_prior()
    for draws, message in ((0, "whole number"), (10**7, "or fewer")):
        with pytest.raises(bd.InputError, match=message):
            grid.fit().sample_prior(draws)


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "negativebinomial"])
def test_discrete_outcomes_are_integers(family):
    idata = grid.fit(family=family).sample_prior(50)
    for group in ("observed_data", "posterior_predictive", "prior_predictive"):
        assert idata[group]["y"].dtype.kind == "i" and idata[group]["y"].min() >= 0


def test_arviz_summarises_every_variable_and_is_told_of_weights():
    fit = grid.fit("gaps", method=SPLINE, weights="w")
    names = {"effect", "mu", "beta", "sigma", "spline", "spline_sd", "alpha", "gamma"}
    assert set(fit.idata.posterior.data_vars) == names
    assert not import_arviz().summary(fit.idata, round_to="none").isna().any(axis=None)
    assert "diagnostics().loo" in fit.idata.log_likelihood.attrs["survey_weights"]
    assert "survey_weights" not in grid.fit().idata.log_likelihood.attrs


def test_a_fall_back_to_nuts_is_named_with_its_divergences(monkeypatch):
    def nuts(model, settings, rng, **_):
        stats = {"diverging": np.arange(100) < 2, "energy": rng.normal(size=100)}
        return Chains("NUTS", {"standardised": rng.normal(size=(100, 1, 3)) / 10}, stats)

    monkeypatch.setattr(laplace, "sample_laplace", lambda *_: None)
    for module in ("propensity", "regression_draws"):
        monkeypatch.setattr(f"bayes_dr.models.bayes.{module}.sample_nuts", nuts)
    for sampler, said in (("auto", True), ("nutpie", False)):
        fit = grid.fit(family="poisson", method="bayes-dr", sampler=sampler)
        for words in fit.diagnostics().samplers.sampler:
            assert words.endswith("2 divergences") and ("fitted too poorly" in words) == said

"""Each shortcut's density is its PyMC model's, up to a constant. Nothing here runs a chain."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from bayes_dr.core.families import family_of
from bayes_dr.core.fit import Cache
from bayes_dr.models.bayes import regression_draws
from bayes_dr.models.bayes.inference_data import step_models
from bayes_dr.models.bayes.propensity import sample_steps
from bayes_dr.models.bayes.samplers import conjugate, laplace
from tests.bayes import grid

WEIGHTS = {"weights": "w"}


def parts(fit):
    analysis = fit._analysis
    return analysis.sample, analysis.settings, analysis.fit.posterior


def drawn(stage):
    return {name: variable.values for name, variable in stage.variables.items()}


@pytest.fixture
def heights(monkeypatch):
    """Has the Laplace sampler return random points, and lists its own log density at them."""
    found = []

    def scatter(target, chains, draws, rng, *_):
        theta = target.start + 0.1 * rng.standard_normal((chains * draws, len(target.start)))
        found.append(target.log_posterior(theta))
        return laplace.Drawn(theta, laplace.METROPOLIS, {})

    monkeypatch.setattr(laplace, "sample_laplace", scatter)
    return found


@pytest.mark.parametrize("options", [{}, WEIGHTS])
@pytest.mark.parametrize(
    ("question", "link"),
    [
        ("3", {}),
        *(("gaps", {"link": link}) for link in ("logit", "probit", "robit")),
        ("mean", {"link": "robit", "nu": 2.5}),
    ],
)
def test_laplace_for_the_selection_model(heights, question, link, options):
    fit = grid.fit(question, method="bayes-dr", draws=4, **link, **options)
    sample, settings, _ = parts(fit)
    heights.clear()
    fitted = sample_steps(sample, settings, Cache()).fitted
    models = step_models(sample, settings)
    assert len(fitted) == 1 + (question == "gaps")
    for (role, draws), own in zip(fitted.items(), heights, strict=True):
        assert np.ptp(grid.log_density(models[role], drawn(draws.stage)) - own) < 1e-6 < np.ptp(own)


@pytest.mark.parametrize(
    ("question", "options"), [("mean", {}), ("pooled", WEIGHTS), ("2", WEIGHTS), ("3", {})]
)
@pytest.mark.parametrize(
    "family", ["bernoulli", "poisson", "negativebinomial", "t", "gamma", "hurdle"]
)
def test_laplace_for_the_y_model(heights, family, question, options):
    variance = {"variance": "p"} if family == "t" else {}
    fit = grid.fit(question, family, draws=4, **options, **variance)
    sample, settings, posterior = parts(fit)
    values, own = drawn(posterior.stages["outcome"]), sum(heights)
    for each in family_of(settings.family, sample).parameters:  # the shortcut moves in their logs
        own -= np.log(values[each.name] - each.least).reshape(len(own), -1).sum(axis=1)
    assert np.ptp(grid.log_density(fit.models["outcome"], values) - own) < 1e-6 < np.ptp(own)


class Noise:
    """A generator that keeps what it drew."""

    def __init__(self):
        self.rng, self.normals = np.random.default_rng(0), []

    def chisquare(self, df, size):
        self.df, self.square = df, self.rng.uniform(0.5, 2, size) * df
        return self.square

    def standard_normal(self, shape):
        self.normals.append(self.rng.standard_normal(shape))
        return self.normals[-1]


def conjugate_with_density(monkeypatch):
    """Have the conjugate sampler list the density of each draw, by a change of variables.

    λ takes two values. Given λ and σ, the coefficients are linear in σ times the normal noise.
    """
    found, sample, on_grid = [], conjugate.sample_conjugate, []

    def two_points(log_density, points, rng):
        cell = 60 + 15 * (np.arange(len(log_density)) % 2)
        on_grid.append(log_density[np.arange(len(cell)), cell])
        return points[cell]

    def recorded(sums, guess, rng):
        noise = Noise()
        theta, spline, sigma, roughness = sample(sums, guess, noise)
        z, both = np.hstack(noise.normals)[..., 0], np.hstack([theta, spline])
        own = stats.norm.logpdf(z).sum(axis=1) - z.shape[1] * np.log(sigma)
        own += stats.chi2.logpdf(noise.square, noise.df) + np.log(noise.square / sigma)
        for mine in (roughness == value for value in np.unique(roughness)):
            inputs = np.column_stack([np.ones(len(z)), sigma[:, None] * z])[mine]
            own[mine] -= np.linalg.slogdet(np.linalg.lstsq(inputs, both[mine])[0][1:])[1]
        found.append(own + on_grid.pop() - np.log(sigma * roughness) if on_grid else own)
        return theta, spline, sigma, roughness

    monkeypatch.setattr(conjugate, "_draw_on_grid", two_points)
    monkeypatch.setattr(conjugate, "sample_conjugate", recorded)
    return found


@pytest.mark.parametrize(
    ("question", "options"),
    [("mean", {"variance": "p"}), ("pooled", WEIGHTS), ("gaps", WEIGHTS), ("3", {})],
)
@pytest.mark.parametrize(
    "basis", [None, "penalized", "quintiles", "linear", "quadratic", "inverse"]
)
def test_conjugate_draws(monkeypatch, basis, question, options):
    method = f"bayes-spline(basis={basis})" if basis else "bayes-linear"
    fit = grid.fit(question, method=method, draws=25, **options)
    sample, settings, posterior = parts(fit)
    regression, values = posterior.surface.regression, {}
    if basis:  # every draw gets the first of π, so that all have one normalising constant
        first, same = np.zeros(50, dtype=int), {}
        for role, draws in regression.propensities.fitted.items():
            same[role] = replace(draws, coefficients=draws.coefficients[first])
            values |= {name: each[first] for name, each in drawn(draws.stage).items()}
        regression = replace(regression, propensities=replace(regression.propensities, fitted=same))
    found = conjugate_with_density(monkeypatch)
    values |= drawn(regression_draws.fit_outcome(regression, sample, settings, Cache())[1])
    few, own = {name: each[:6] for name, each in values.items()}, sum(found)[:6]
    assert np.ptp(grid.log_density(fit.models["outcome"], few) - own) < 1e-5 < np.ptp(own)

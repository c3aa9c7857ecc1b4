"""The forms of the y-model, and the probabilities with which they are averaged."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit, logsumexp, softmax

import bayes_dr as bd
from bayes_dr.core import families
from bayes_dr.core.fit import Cache
from bayes_dr.core.settings import Settings
from bayes_dr.data.prepare import prepare
from bayes_dr.estimators import flex as estimate
from bayes_dr.models.bayes.flex import plan

QUICK = {"draws": 250, "chains": 2, "random_seed": 0, "progressbar": False}


def skewed(n, surface, family="gaussian"):
    rng = np.random.default_rng(0)
    z = rng.standard_normal((n, 2))
    table = pd.DataFrame({"x1": np.exp(z[:, 0]), "x2": z[:, 1]})
    y = families.FAMILIES[family].draw(surface(table)[None].astype(float), {"sigma": 0.5}, rng)[0]
    return table.assign(y=np.where(rng.random(n) < expit(1 - 0.5 * z[:, 0]), y, np.nan))


def line(table):
    return (0.5 * table["x1"] + table["x2"]).to_numpy()


def logarithm(table):
    return (2 * np.log(table["x1"]) + table["x2"]).to_numpy()


def line_and_wave(table):
    return (table["x1"] + 2 * np.sin(2 * table["x2"])).to_numpy()


def forms(table, **options):
    fit = bd.mean(table, "y ~ x1 + x2", **QUICK, **options)
    found = fit._analysis.fit.posterior.surface.forms
    assert all(f"{name} {found[name]:.0%}" in " ".join(fit.summary().split()) for name in found)
    return found


@pytest.mark.parametrize(
    ("surface", "family", "expected"),
    [
        (line, "gaussian", "linear"),
        (logarithm, "gaussian", "scores"),
        (line_and_wave, "gaussian", "full"),
        (line, "bernoulli", "linear"),
        (logarithm, "bernoulli", "scores"),
    ],
)
def test_the_form_that_made_the_data_is_the_likeliest(surface, family, expected):
    assert forms(skewed(500, surface, family), family=family).get(expected, 0) > 0.5


@pytest.fixture
def plans(monkeypatch):
    """Lists each plan that is made, with no steps in it."""
    made, make_plan = [], plan.make_plan
    monkeypatch.setattr(plan, "find_steps", lambda *given: given[4])
    monkeypatch.setattr(estimate, "make_plan", lambda *a: made.append(make_plan(*a)) or made[-1])
    return made


def test_batches_do_not_change_the_probabilities(monkeypatch, plans):
    """Charged for in each of four batches, the wave would lose by far more than a factor of e²."""
    table = skewed(300, lambda t: line(t) + 0.25 * np.sin(2 * t["x2"].to_numpy()))
    forms(table)
    monkeypatch.setattr(plan, "_BATCH", 60)
    forms(table)
    whole, batched = (logit(each.probabilities[-1]) for each in plans)
    assert whole < 0 and batched == pytest.approx(whole, abs=2)


def test_the_formula_alone_is_not_chosen_on_some_of_the_rows(monkeypatch):
    monkeypatch.setattr(plan, "LEARNING_ROWS", 150)
    assert "linear" not in forms(skewed(500, line))


def test_a_stated_prior_keeps_its_scale_in_every_form():
    assert "linear" not in forms(
        skewed(200, line), priors={"curve_sd": bd.Prior("Exponential", lam=1)}
    )


@pytest.mark.slow
@pytest.mark.study
def test_the_probabilities_agree_with_averaging_the_likelihood_over_the_prior(plans):
    """Laplace's method is allowed a factor of e in the odds, where 3 is barely worth a mention."""
    table = skewed(35, lambda t: np.sqrt(t["x1"].to_numpy())).assign(known=0.7)
    sample = prepare(table, "y ~ x1", known_propensity="known")
    estimate.bayes_flex(sample, Settings(draws=16, chains=1), Cache())

    rng, prior = np.random.default_rng(1), plans[0].prior
    grid = prior.peak + np.linspace(-12, 8, 400)[:, None]
    density = softmax([prior.log_density(theta) for theta in grid], axis=0)
    drawn = np.column_stack(
        [rng.choice(g, 5000, p=p) for g, p in zip(grid.T, density.T, strict=True)]
    )
    log_prior = np.array([prior.log_density(theta).sum() for theta in drawn])
    exact = [
        np.log(fit.form.probability)
        + logsumexp([fit.objective.at(t)[0] for t in drawn] - log_prior)
        for fit in plans[0].fits
    ]
    assert np.ptp(np.log(plans[0].probabilities) - exact) < 1


def test_a_bounded_prior_rules_out_the_forms_that_lack_its_scale(monkeypatch, plans):
    monkeypatch.setattr(estimate, "sample_by_nuts", lambda *given: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        forms(skewed(60, line), priors={"amplitude": bd.Prior("Uniform", lower=2, upper=3)})
    assert [fit.form.name for fit in plans[0].fits] == ["full", "scores"]

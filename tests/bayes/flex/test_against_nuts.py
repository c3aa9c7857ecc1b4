"""The shortcut and the PyMC model describe one posterior."""

import numpy as np
import pytest
from scipy import stats

from bayes_dr.bayes.convergence import statistic
from bayes_dr.bayes.flex.estimate import bayes_flex
from bayes_dr.bayes.flex.hyperpriors import make_hyperprior
from bayes_dr.bayes.flex.kernel import whitener
from bayes_dr.core import families
from bayes_dr.core.estimate import Cache
from bayes_dr.core.priors import Prior
from bayes_dr.core.settings import Settings
from bayes_dr.data.prepare import prepare
from bayes_dr.errors import InputError
from bayes_dr.simulation.populations import kang_schafer
from tests.populations import FORMULA, nonresponse, trial, with_family


@pytest.mark.slow
def test_the_shortcut_agrees_with_nuts(monkeypatch):
    """The posteriors themselves are compared: with no bootstrap, and before any widening."""
    monkeypatch.setattr(
        "bayes_dr.bayes.flex.estimate.widen", lambda sample, settings, estimate: estimate
    )
    table = nonresponse(40, bend=0.6).assign(known=lambda t: stats.logistic.cdf(0.5 + 0.8 * t.x1))
    sample = prepare(table, "y ~ x1", known_propensity="known")
    common = {"finite_sample": True, "chains": 2, "cores": 1}
    quick = bayes_flex(sample, Settings(draws=4000, **common), Cache())
    nuts = bayes_flex(
        sample,
        Settings(sampler="nutpie", draws=400, tune=200, target_accept=0.85, **common),
        Cache(),
    )
    assert "NUTS" in nuts.posterior.stages["outcome"].sampler

    draws = nuts.draws[:, :1]
    sd, effective = draws.std(), statistic("ess_bulk", draws, 2)[0]
    assert quick.means[0] == pytest.approx(nuts.means[0], abs=4 * sd / effective**0.5)
    quartiles = [stats.iqr(fit.draws[:, 0]) for fit in (quick, nuts)]
    assert quartiles[0] == pytest.approx(quartiles[1], rel=4 * 1.17 / effective**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "t", "bernoulli", "negativebinomial"])
def test_the_model_gives_a_draw_the_likelihood_that_the_surface_does(family):
    table = with_family(trial(80), family).assign(
        g=list("pqrs") * 20, known=np.linspace(0.2, 0.8, 80)
    )
    sample = prepare(table, f"{FORMULA} + g", treatment="a", known_propensity="known")
    # A stated prior keeps a scale in every form, so these leave only the full one.
    priors = dict.fromkeys(["amplitude", "linear_sd"], Prior("HalfNormal", sigma=1))
    settings = Settings(estimand="ate", family=family, draws=8, chains=1, priors=priors)
    posterior = bayes_flex(sample, settings, Cache()).posterior
    surface, first = posterior.surface, np.array([0])
    model = surface.model(sample, settings)

    values = {name: v.values[0] for name, v in posterior.stages["outcome"].variables.items()}
    prior = make_hyperprior(sample, surface.base, surface.terms, {})
    sizes = np.hstack([*(values[name] / scale.unit for name, scale in prior.scales.items()), 1])
    whiten = whitener(surface.points * sizes[prior.places.inputs]) * sizes[prior.places.amplitude]
    values["standard"] = surface.coefficients[0] / sizes[prior.places.features]
    values["process"] = np.linalg.solve(whiten, surface.heights[0])
    values["extra_df"] = values.get("df", 3) - 2
    point = {
        v.name: np.log(values[rv.name]) if v.name.endswith("_log__") else values[rv.name]
        for rv, v in zip(model.free_RVs, model.value_vars, strict=True)
    }
    found = model.compile_fn(
        model.logp(model["y"], sum=False),
        inputs=model.value_vars,
        on_unused_input="ignore",
        mode="FAST_COMPILE",
    )(point)[0]

    for arm in sample.arms:
        rows = np.flatnonzero(sample.seen(arm))
        predictor, noise = (f(sample, arm, first, rows) for f in (surface.predictor, surface.noise))
        expected = families.FAMILIES[family].log_density(sample.y[rows], predictor, noise)[0]
        assert found[rows] == pytest.approx(expected, abs=1e-4)


def test_nuts_is_refused_where_it_would_take_hours():
    table = kang_schafer(2000, 0).assign(known=0.5)
    sample = prepare(table, "y ~ x1 + x2 + x3 + x4", known_propensity="known")
    with pytest.raises(InputError, match="would take hours"):
        bayes_flex(sample, Settings(sampler="nutpie"), Cache())

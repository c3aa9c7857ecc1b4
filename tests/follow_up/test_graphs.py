"""The shortcuts of follow-up against their PyMC graphs."""

import numpy as np
import pytest

import bayes_dr as bd
from bayes_dr.models.bayes.follow_up import stages, visits
from bayes_dr.models.bayes.inference_data import import_arviz
from tests.follow_up.populations import cohort, small_trial
from tests.follow_up.test_censored import QUICK


def censored(method, **options):
    table = cohort(200, np.random.default_rng(1), competing=0.05)
    table["w"] = np.random.default_rng(0).uniform(0.5, 2, len(table))
    formula, given = "Surv(time, status) ~ z1 + z2", {"horizon": 4, "cause": 1, **QUICK, **options}
    return bd.effect(table, formula, treatment="t", method=method, **given)


def followed(method, formula="y ~ base", gaps=0.1, **options):
    table = small_trial(90, np.random.default_rng(2), visits=3, gaps=gaps)
    table["w"], given = 1 + table["id"] % 2, {"subject": "id", "visit": "visit", **QUICK, **options}
    return bd.effect(table, formula, treatment="t", method=method, **given)


def own_log_density(sample, draws, role, draw):
    """Return the shortcut's log posterior of one stage, up to a constant."""
    total, some = 0.0, np.array([draw])
    for model in stages.roles_of(draws)[role]:
        theta, rows = model.theta[some], np.flatnonzero(np.isin(sample.group, model.terms.arms))
        total -= (((theta - model.center) / model.sd) ** 2).sum() / 2
        if model.sigma is not None:  # its square is inverse-gamma
            total -= 2 * np.log(model.sigma[draw]) + (model.guess / model.sigma[draw]) ** 2 / 2
        if role == "response":
            own = visits.staying_likelihood(sample, model.terms, model.step)
            total += own.pointwise(theta)[0] @ own.weights
        elif not isinstance(draws, visits.VisitDraws):
            total += (
                draws.likelihood(sample, model, rows).pointwise(theta)[0] @ sample.weights[rows]
            )
    for arm in sample.arms if isinstance(draws, visits.VisitDraws) and role == "outcome" else ():
        rows = np.flatnonzero(sample.group == arm)
        values = draws.standardised(sample, draws.gaps[some], rows)
        density = draws.chain(sample, arm, some, rows).log_density(values)[0]
        total += sample.weights[rows] @ (density * sample.follow_up.followed[rows]).sum(axis=1)
    return total


@pytest.mark.parametrize(
    "fitted",
    [
        lambda: censored("bayes-flex", weights="w"),
        lambda: followed("bayes-flex", weights="w"),
        lambda: followed("bayes-dr", "I(y > 0) ~ base", family="bernoulli"),
    ],
    ids=["hazards", "visits", "binary"],
)
def test_each_graph_has_the_shortcuts_density_at_the_draws_in_idata(fitted):
    import pymc as pm

    fit = fitted()
    sample, draws = fit._analysis.sample, fit._analysis.fit.posterior.surface
    for role in stages.roles_of(draws):
        graph = pm.model.transform.conditioning.remove_value_transforms(fit.models[role])
        density = graph.compile_logp(mode="FAST_COMPILE")
        points = (
            {x.name: fit.idata.posterior[x.name].values[0, d] for x in graph.free_RVs}
            for d in (0, 70, 140)
        )
        gaps = [
            density(x) - own_log_density(sample, draws, role, d)
            for x, d in zip(points, (0, 70, 140), strict=True)
        ]
        assert np.ptp(gaps) < 1e-6


def test_a_hazards_gradient_and_information_are_those_of_its_likelihood():
    fit = censored("bayes-flex", weights="w")
    sample, draws = fit._analysis.sample, fit._analysis.fit.posterior.surface
    own, point = (
        draws.likelihood(sample, draws.outcome[0], np.arange(sample.n)),
        draws.outcome[0].theta[0],
    )
    step = 1e-6 * np.random.default_rng(0).standard_normal(len(point))
    ends = np.array([point - step, point + step])
    assert np.diff(own.pointwise(ends) @ own.weights) / 2 == pytest.approx(
        own.gradient(point[None]) @ step
    )
    assert np.allclose(
        np.diff(own.gradient(ends), axis=0) / -2, own.information(point) @ step, atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("fitted", [censored, followed])
@pytest.mark.study
def test_the_shortcut_agrees_with_nuts(fitted):
    """2,000 draws each give a mean to 0.04 SD and an SD to 3%. The gaps' 200 sets add as much."""
    quick, exact = (fitted("bayes-linear", draws=1000, sampler=x) for x in ("auto", "nutpie"))
    assert "NUTS" in exact.summary()
    ours, theirs = quick.tidy(), exact.tidy()
    assert ((ours["estimate"] - theirs["estimate"]).abs() < 0.2 * theirs["se"]).all()
    assert np.allclose(ours["se"], theirs["se"], rtol=0.12)


@pytest.mark.parametrize("fitted", [censored, followed])
def test_a_bare_arviz_summary_has_no_red_flag(fitted):
    fit = fitted("bayes-flex", draws=500, chains=4)
    assert import_arviz().summary(fit.idata)["r_hat"].astype(float).max() <= 1.05
    assert fit.idata.log_likelihood["y"].shape == (4, 500, fit.n)

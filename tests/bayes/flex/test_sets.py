"""Many cheap sets of hyperparameters: each one's posterior, and how the draws then mix."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag

import bayes_dr as bd
from bayes_dr.estimators import flex as estimate
from bayes_dr.models.bayes import convergence
from bayes_dr.models.bayes.flex import fitting, plan
from bayes_dr.models.bayes.flex.evidence import scales
from bayes_dr.models.bayes.flex.interweaving import moved_scales
from bayes_dr.models.bayes.flex.kernel import JITTER, matern
from bayes_dr.models.bayes.inference_data import import_arviz
from tests.populations import FORMULA, trial

QUIET = {"random_seed": 1, "progressbar": False}


@pytest.fixture
def plans(monkeypatch):
    made, make_plan = [], plan.make_plan
    monkeypatch.setattr(estimate, "make_plan", lambda *a: made.append(make_plan(*a)) or made[-1])
    return made


@pytest.mark.parametrize("groups", ["", " + (1 | g) + (1 | h)"])
def test_a_set_has_the_posterior_of_its_own_scales_noise_and_propensity(plans, groups):
    """The plain way is to condition a normal prior of the rows' means on their outcomes."""
    table = trial(150).assign(g=np.arange(150) % 12, h=np.arange(150) // 50)
    fit = bd.effect(table, FORMULA + groups, treatment="a", propensity="x1", draws=20, **QUIET)
    sample, (made,), rng = fit._analysis.sample, plans, np.random.default_rng(0)
    conditional = fitting._conditional(sample, fit._analysis.fit.sampled.surface.base, made, False)
    places, outcomes, rows = made.prior.places, conditional.outcomes, conditional.rows
    settled = conditional.settle(places, made.fits[0].mode.theta)
    thetas = settled.theta + rng.normal(0, 0.5, (3, len(settled.theta)))
    thetas[:, places.trend] = settled.sums.theta[places.trend]
    paired = made.terms.paired[:3]

    features, inputs = made.terms.observed(sample, rows)
    points, jitter = made.points * made.relevance, JITTER * np.eye(len(made.points))
    between = matern(inputs * made.relevance, points)
    interpolating = np.linalg.solve(matern(points, points) + jitter, between.T).T
    marks = [np.eye(codes.max() + 1)[codes] for codes in outcomes.members]
    found = conditional.posteriors(settled.sums, thetas, paired)
    for theta, draw, posterior in zip(thetas, paired, found, strict=True):
        for arm in sample.arms:
            mine = outcomes.arm == arm
            of_pi = made.terms.under(sample, arm, draw[None], rows[mine]).features[0]
            features[mine, -of_pi.shape[1] :] = of_pi
        own, sds = made.points * scales(theta, places.inputs), scales(theta, places.intercepts)
        design = np.hstack([features, interpolating, *marks])
        prior = block_diag(
            np.diag(places.sizes(theta) ** 2),
            places.height(theta) ** 2 * (matern(own, own) + jitter),
            *(sd**2 * np.eye(x.shape[1]) for sd, x in zip(sds, marks, strict=True)),
        )
        surface = design @ prior @ design.T
        noise = (scales(theta, places.noise)[outcomes.arm] * outcomes.trend(theta)) ** 2
        gain = np.linalg.solve(surface + np.diag(noise), surface).T
        mean, variance = gain @ outcomes.y, (surface - gain @ surface).diagonal()

        drawn = np.hstack(posterior.draw(4000, rng)) @ np.hstack([features, between, *marks]).T
        assert np.abs((drawn.mean(axis=0) - mean) / np.sqrt(variance / 4000)).max() < 4.5
        assert np.abs(drawn.var(axis=0) / variance - 1).max() < 4.5 * np.sqrt(2 / 4000)


def test_moving_the_scales_keeps_their_joint_distribution_with_the_coefficients(plans):
    bd.mean(bd.kang_schafer(60, 1), "y ~ x1", draws=20, **QUIET)
    prior, rng = plans[0].prior, np.random.default_rng(0)
    theta, marginals = np.zeros((4000, len(prior.start))), {}
    for name in ("linear_sd", "curve_sd", "score_sd"):
        scale = prior.scales[name]
        marginals[scale.places[0]] = law = stats.halfcauchy(
            scale=scale.prior.parameters["sigma"] / scale.unit
        )
        theta[:, scale.places[0]] = np.log(law.rvs(4000, random_state=rng))
    on = ~prior.marks("score_sd")
    sizes = np.array([replace(prior.places, on=on).sizes(each) for each in theta])
    coefficients = sizes * rng.standard_normal(sizes.shape)
    moved = moved_scales(prior, theta, coefficients, rng)
    for place, law in marginals.items():
        assert (moved[:, place] != theta[:, place]).mean() > 0.7
        assert stats.kstest(np.exp(moved[:, place]), law.cdf).pvalue > 0.001
        if on[place]:
            standard = coefficients[:, prior.places.features == place][:, 0]
            assert stats.kstest(standard / np.exp(moved[:, place]), "norm").pvalue > 0.001


def test_a_bare_summary_at_the_defaults_has_no_high_r_hat():
    fit = bd.mean(bd.kang_schafer(200, 1), "y ~ x1 + x2 + x3 + x4", **QUIET)
    posterior, az = fit.idata.posterior, import_arviz()
    assert az.summary(fit.idata, round_to="none")["r_hat"].max() < 1.05
    assert (np.diff(posterior["set"].values.ravel()) >= 0).all()  # so nothing is shuffled
    assert len(np.unique(posterior["score_sd"][..., 0])) > 3000
    assert "few-sets" not in [finding.code for finding in fit.findings]
    (panel,) = np.ravel(fit.plot("trace", var_names="amplitude"))
    assert "one value in each of 400" in panel.get_title("left")


def test_a_costly_surface_has_fewer_sets_and_says_so(monkeypatch):
    monkeypatch.setattr(fitting, "_MOST_WORK", 1)
    fit = bd.mean(bd.kang_schafer(100, 1), "y ~ x1", **QUIET)
    (said,) = (finding.text for finding in fit.findings if finding.code == "few-sets")
    assert "only 64 independent draws" in said and "`relevance`" in said


@pytest.mark.parametrize("fault", ["apart", "wider", "slow"])
def test_the_worst_of_many_parameters_is_found_without_ranking_them_all(fault):
    draws = np.random.default_rng(0).standard_normal((2000, 100))
    if fault == "slow":
        draws[:, 37] = np.repeat(draws[:200, 37], 10)
    else:
        draws[:500, 37] = draws[:500, 37] + 0.6 if fault == "apart" else 2 * draws[:500, 37]
    (found,) = convergence.check_draws({f"b{j}": x for j, x in enumerate(draws.T)}, 4, "it")
    assert "b37" in found.text

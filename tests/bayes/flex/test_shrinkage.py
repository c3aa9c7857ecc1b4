"""The default's propensity model on a wide table."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import sqrtm
from scipy.special import expit

import bayes_dr as bd
from bayes_dr.core.settings import Settings
from bayes_dr.data.prepare import prepare
from bayes_dr.models.bayes.flex.shrinkage import learn_sds
from bayes_dr.models.bayes.samplers.laplace import METROPOLIS
from bayes_dr.models.bayes.step_regression import step_regressions

SHORT = {"treatment": "t", "draws": 50, "chains": 2, "random_seed": 1, "progressbar": False}


def normal_table(slopes, rows):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((rows, len(slopes)))
    treated = (rng.random(rows) < expit(x @ slopes)) * 1
    return pd.DataFrame(x).add_prefix("x").assign(t=treated, y=x[:, 0] + rng.normal(size=rows))


def learnt(slopes):
    sample = prepare(normal_table(slopes, 2000), "y ~ .", treatment="t")
    return learn_sds(step_regressions(sample, Settings())["propensity"])[0]


@pytest.mark.parametrize("spread", [0.1, 0.25])
def test_the_prior_is_about_as_wide_as_the_slopes_are(spread):
    """An SD from 60 noisy slopes is good to about 12%."""
    slopes = spread * stats.norm.ppf(np.arange(0.5, 60) / 60)
    assert np.sqrt(np.mean(learnt(slopes) ** 2)) == pytest.approx(spread, rel=0.25)


def test_one_strong_confounder_is_let_go_while_the_rest_are_shrunk():
    sds = learnt(np.append(1.5, np.zeros(59)))
    information = stats.norm.expect(lambda x: stats.logistic.pdf(1.5 * x))  # of one row
    assert sds[0] > 0.5 and 0 < sds[1:].max() < (2000 * information) ** -0.5


@pytest.fixture(scope="module")
def rare_levels():
    """Twenty levels have two rows each, and half of those lie wholly in one arm."""
    level = np.append(np.arange(40) // 2 + 1, np.zeros(160, int))
    return normal_table(np.array([1.0]), 200).assign(level=level.astype(str))


def test_rare_levels_need_only_metropolis_steps_and_the_graph_has_the_same_prior(
    rare_levels, no_compiler, tmp_path
):
    import pymc as pm

    bd.effect(rare_levels, "y ~ .", **SHORT).save(tmp_path / "fit.nc")
    fit = bd.load(tmp_path / "fit.nc")
    assert "slopes-shrunk" in [finding.code for finding in fit.findings]
    selection, design = fit._analysis.fit.sampled.selection, fit._analysis.sample.propensity
    assert selection.propensity.stage.sampler == METROPOLIS
    drawn = selection.propensity.coefficients[::20, 0]
    decorrelated = drawn @ sqrtm(design.matrix.T @ design.matrix / 200)
    ours = stats.norm.logpdf(decorrelated, 0, [5, *selection.slope_sds["propensity"]]).sum(axis=1)
    alpha = fit.models["propensity"]["alpha"]
    theirs = [pm.logp(alpha, design.in_data_units(one)).eval(mode="FAST_COMPILE") for one in drawn]
    assert np.ptp(ours - theirs) < 1e-6 < np.ptp(ours)


def test_a_prior_of_the_users_or_a_narrow_table_is_left_alone(rare_levels):
    priors = {"alpha": bd.Prior("Normal", sigma=0.1)}
    for formula, given in (("y ~ .", {"priors": priors}), ("y ~ x0", {})):
        fit = bd.effect(rare_levels, formula, **given, **SHORT)
        assert not fit._analysis.fit.sampled.selection.slope_sds

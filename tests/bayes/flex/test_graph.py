"""bayes-flex's PyMC model, its `idata` and its shortcut describe one posterior."""

from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bayes_dr as bd
from bayes_dr.estimators import flex as estimate
from bayes_dr.models.bayes.flex import plan
from bayes_dr.models.bayes.flex.evidence import Batch, Evidence
from bayes_dr.models.bayes.flex.kernel import matern, whitener
from bayes_dr.models.bayes.graphs.flex import flex_model
from bayes_dr.models.bayes.inference_data import import_arviz
from tests.bayes import grid
from tests.bayes.grid import QUIET, in_python
from tests.bayes.grouped import grouped

FLEX = {"method": "bayes-flex", "n": 60}
OLD_FILES = Path(__file__).parents[2] / "results" / "fixtures" / "format-1"


pytestmark = pytest.mark.usefixtures("no_compiler")


@pytest.fixture
def every_form(monkeypatch):
    """Gives each form draws, and lists each plan."""
    made, make_plan = [], plan.make_plan
    monkeypatch.setattr(plan, "_probabilities", lambda fits, _: np.full(len(fits), 1 / len(fits)))
    monkeypatch.setattr(estimate, "make_plan", lambda *a: made.append(make_plan(*a)) or made[-1])
    return made


@pytest.mark.parametrize(
    ("question", "options"),
    [
        ("mean", {"variance": "w", "link": "robit"}),
        ("3", {"weights": "w"}),
        ("gaps", {"family": "t"}),
        ("pooled", {"known_propensity": "p"}),
        ("2", {"family": "hurdle"}),
        *(("mean", {"family": f}) for f in ("bernoulli", "poisson", "negativebinomial", "gamma")),
    ],
    ids=str,
)
def test_pymc_computes_the_log_likelihood_that_idata_has(every_form, question, options):
    idata = (fit := grid.fit(question, **FLEX, **options)).idata
    some = idata.isel(draw=slice(0, None, 6), missing_dims="ignore")
    assert len(np.unique(some.posterior["form"])) == 3
    found = pm.stats.compute_log_likelihood(
        some, model=fit.models["outcome"], extend_inferencedata=False, **in_python()
    )
    np.testing.assert_allclose(found["y"], some.log_likelihood["y"], atol=1e-4)


@pytest.mark.parametrize("name", ["flex", "flex-effect", "flex-count"])
def test_so_it_does_for_a_file_of_format_1(name):
    fit = bd.load(OLD_FILES / f"{name}.nc")
    own = fit.idata.log_likelihood["y"].isel(draw=slice(5))
    np.testing.assert_allclose(grid.computed(fit, "outcome"), own, atol=1e-4)


def test_pymc_predicts_from_the_posterior(every_form):
    fit = grid.fit(**FLEX)
    drawn = pm.sample_posterior_predictive(
        fit.idata, model=fit.models["outcome"], random_seed=1, **in_python()
    )
    gaps = (drawn.posterior_predictive["y"] - fit.idata.posterior_predictive["y"]).values
    sigma = float(fit.idata.posterior["sigma"].mean())
    assert gaps.std() == pytest.approx(np.sqrt(2) * sigma, rel=0.15)


@pytest.mark.parametrize("question", ["mean", "2"])
@pytest.mark.parametrize("form", range(3))
def test_the_shortcuts_target_is_the_graphs_with_the_surface_integrated_out(
    every_form, question, form
):
    """p(θ, y) = p(θ, z, y) / p(z | θ, y) at any z, and the process is exact at its own points."""
    fit, rng = grid.fit(question, **FLEX), np.random.default_rng(0)
    sample, surface = fit._analysis.sample, fit._analysis.fit.posterior.surface
    (one, objective, mode), rows = every_form[0].fits[form], np.flatnonzero(sample.observed)
    columns, places, base = surface.terms.observed(sample, rows), one.places, surface.base
    model = flex_model(sample, base, surface.terms, columns.inputs, {}, np.inf, [one.name], False)
    y, prior = (sample.y[rows] - base.origin) / base.unit, objective.prior
    batch = Batch(columns, sample.group[rows], y, np.ones(len(rows)))

    points, ours = [], []
    for theta in mode.theta + 0.3 * rng.standard_normal((4, len(mode.theta))):
        inputs = columns.inputs * np.exp(theta[places.inputs])
        root = places.height(theta) * matern(inputs, inputs) @ whitener(inputs)
        design, evidence = (
            np.hstack([columns.features * places.sizes(theta), root]),
            Evidence(batch, places, theta),
        )
        gain = design.T @ evidence.precision
        given = stats.multivariate_normal(gain @ y, np.eye(len(gain)) - gain @ design)
        z = given.rvs(random_state=rng)
        values = {
            n: s.values(theta) if s.dim else s.values(theta)[0] for n, s in prior.scales.items()
        }
        points.append(values | {"standard": z[: -len(rows)], "process": z[-len(rows) :]})
        ours.append(evidence.value + (prior.log_density(theta) - theta).sum() + given.logpdf(z))
    theirs = grid.log_density(model, {name: [p[name] for p in points] for name in points[0]})
    assert np.ptp(theirs - ours) < 1e-3 < np.ptp(ours)


@pytest.mark.parametrize("noise", [1.0, 30.0], ids=["one form", "several"])
def test_arviz_summarises_every_variable(noise):
    table = bd.kang_schafer(80, 1, noise=noise)
    fit = bd.mean(table, "y ~ z1 + z2 + z3 + z4", draws=100, chains=2, **QUIET)
    assert not import_arviz().summary(fit.idata, round_to="none").isna().any(axis=None)


def test_var_names_leave_out_the_long_vectors_and_nothing_else():
    table = grouped(80, 20)
    idata = bd.mean(table, "y ~ x + (1 | g)", draws=50, chains=2, **QUIET).idata
    names = idata.posterior.var_names
    assert set(idata.posterior.data_vars) - {*names, "form"} == {
        "standard",
        "process",
        "1|g",
    }
    assert import_arviz().summary(idata, var_names=names).index[0] == "mu"


@pytest.mark.parametrize("imputed", [False, True])
def test_a_draws_set_is_a_coordinate_and_no_row_of_a_summary(imputed):
    table, options = bd.kang_schafer(120, 1), {"draws": 100, "chains": 2, **QUIET}
    if imputed:
        table["x2"] = table.x2.mask(table.index % 9 == 0)
        options |= {"missing_covariates": "impute", "m": 3}
    idata, az = bd.mean(table, "y ~ x1 + x2", **options).idata, import_arviz()
    assert "set" not in az.summary(idata, kind="stats").index
    assert idata.posterior["set"].dims == ("chain", "draw")
    if az.__version__.startswith("0."):
        assert "set" in idata.to_dataframe(groups="posterior")
        assert az.from_dict(**idata.to_dict()).posterior["set"].shape == (2, 100)
    drawn = az.extract(idata, var_names="amplitude").to_dataframe()
    drawn["table"] = idata.sample_stats["table"].values.ravel() if imputed else 0
    by_set = drawn.groupby(["table", "set"])["amplitude"]
    assert (by_set.nunique() == 1).all() and by_set.ngroups == drawn["amplitude"].nunique() > 2


def test_arvizs_monte_carlo_error_is_the_spread_between_seeds():
    """With eight seeds, a spread is within 0.35 to 2 times the truth but once in 300."""
    table, az = bd.kang_schafer(300, 1), import_arviz()
    fits = [
        bd.mean(table, "y ~ x1 + x2", random_seed=s, draws=500, progressbar=False) for s in range(8)
    ]
    assert len(np.unique(fits[0].idata.posterior["sigma"])) == 2000
    for name in ("mu", "sigma", "amplitude"):
        spread = np.std([float(fit.idata.posterior[name].mean()) for fit in fits], ddof=1)
        errors = [float(az.mcse(fit.idata, var_names=[name])[name]) for fit in fits]
        assert 0.35 < spread / np.mean(errors) < 2, name

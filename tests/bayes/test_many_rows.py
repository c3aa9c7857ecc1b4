"""What is done for many rows, against the same fit with nothing left out."""

import numpy as np
import pytest
from scipy import stats

import bayes_dr as bd
from bayes_dr.core.survey import Survey
from bayes_dr.inference import averaging, dirichlet, linearisation, sums
from bayes_dr.inference.design import design_covariance
from bayes_dr.models.bayes import regression_draws
from bayes_dr.models.bayes.flex import fitting
from tests.populations import FORMULA, nonresponse, trial, with_family

QUIET = {"random_seed": 1, "progressbar": False}
DRAWS = 2000
SD_ERROR = 4 / np.sqrt(DRAWS)  # four Monte Carlo errors of a ratio of two SDs


@pytest.fixture
def many(monkeypatch):
    """Has a few hundred rows count as many."""
    for module in (averaging, linearisation, regression_draws, fitting):
        monkeypatch.setattr(module, "MANY_ROWS", 50)
    monkeypatch.setattr(sums, "_FEWEST_PICKED", 300)
    monkeypatch.setattr(dirichlet, "_LARGEST_UNITS", 50)


def parts(fit):
    analysis = fit._analysis
    return analysis.sample, analysis.settings, analysis.fit.sampled


def fitted(question, **options):
    options = {"draws": DRAWS // 2, "chains": 2, **QUIET, **options}
    table = nonresponse(3000, bend=0.5) if question == "mean" else trial(3000)
    if "family" in options:
        table = with_family(table, options["family"])
    table = table.assign(w=1 + table.index % 3, c=table.index % 300, h=table.index % 4)
    if question == "mean":
        return bd.mean(table, FORMULA, **options)
    return bd.effect(table, FORMULA, treatment="a", **options)


@pytest.mark.parametrize(
    ("question", "options"),
    [
        ("mean", {"method": "bayes-linear"}),
        ("mean", {"method": "bayes-dr", "family": "poisson", "finite_sample": True}),
        ("effect", {"method": "bayes-dr", "estimand": "ato"}),
        ("effect", {"method": "bayes-linear", "weights": "w", "cluster": "c", "strata": "h"}),
    ],
    ids=str,
)
def test_sums_from_some_rows_match_those_from_all(many, question, options):
    fit = fitted(question, **options)
    sample, settings, posterior = parts(fit)
    given = sample, settings, posterior, fit._analysis.fit.estimands
    some = averaging.average(*given, np.random.default_rng(0))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(averaging, "MANY_ROWS", np.inf)
        every = averaging.average(*given, np.random.default_rng(1))
    assert 0 == every.picked < some.picked < sample.n / 2
    assert any("For speed" in note for note in fit.notes)

    def reported(means):
        draws = means.expected + means.noise if settings.finite_sample else means.population
        return draws @ [[-1], [1]] if sample.treatment else draws[:, :2]

    ours, theirs = reported(some), reported(every)
    np.testing.assert_allclose(ours.std(axis=0), theirs.std(axis=0), rtol=SD_ERROR)
    gaps = (ours - theirs).mean(axis=0) / theirs.std(axis=0)
    np.testing.assert_allclose(gaps, 0, atol=SD_ERROR * np.sqrt(2))
    # Each draw stays that of its own draw of the models. The error is of the variance allowed.
    error = ((some.modelled - every.modelled) ** 2).mean(axis=0)
    assert (error < 4 * sums.TOLERANCE * every.population.var(axis=0)).all()


def test_rare_events_and_a_wild_row_take_every_draw_at_every_row(many):
    table, options = nonresponse(1500), {"method": "bayes-linear", "draws": 150, **QUIET}
    rare = table.assign(y=(table.y > 15.5).where(table.y.notna()) * 1.0)
    wild = table.copy()
    wild.loc[table.y.isna().idxmax(), "x2"] = 1000
    for changed, picked in ((table, True), (rare, False), (wild, False)):
        notes = bd.mean(changed, FORMULA, **options).notes
        assert any("For speed" in note for note in notes) == picked


def test_picking_keeps_the_variance_allowed_and_each_rows_chance():
    rng = np.random.default_rng(0)
    variances = rng.lognormal(0, 2, (50_000, 1))
    rows, p = sums.pick(variances, 2 * variances.sum(axis=0), rng)
    assert len(rows) < 12_000
    assert variances.argmax() in rows[p == 1]
    assert (variances[rows, 0] / p**2) @ (1 - p) < 2 * variances.sum()
    assert (1 / p).sum() == pytest.approx(50_000, abs=4 * np.sqrt((1 - p) @ p**-2))


def test_bootstrap_sums_have_the_design_variance(many):
    rng, stratum = np.random.default_rng(0), np.repeat(np.arange(5), [1, 2, 97, 200, 100])
    survey = Survey(np.ones(1200), np.arange(1200) % 400, stratum, np.array([1, 0, 0.5, 0, 1]), "")
    values = rng.standard_normal((1200, 2)) @ [[1, 1], [0, 1]] + stratum[survey.unit, None]
    drawn = dirichlet.bootstrap_sums(values, survey, 20_000, rng)
    wanted = design_covariance(values, survey)
    np.testing.assert_allclose(np.cov(drawn.T), wanted, rtol=4 * np.sqrt(3 / 20_000))
    error = np.sqrt(wanted.diagonal().max() / 20_000)
    np.testing.assert_allclose(drawn.mean(axis=0), values.sum(axis=0), atol=4 * error)


def test_bootstrap_sums_keep_the_shape_that_a_few_rows_give_them(many):
    """Three rows' share of a flat Dirichlet is a beta variable."""
    values = np.column_stack([np.ones(5000), np.arange(5000) < 3])
    whole, few = dirichlet.bootstrap_sums(values, None, 4000, np.random.default_rng(0)).T
    assert stats.kstest(few / whole, stats.beta(3, 4997).cdf).pvalue > 0.001


@pytest.mark.parametrize("method", ["bayes-flex", "bayes-spline"])
def test_influence_from_a_condensed_surface_is_that_from_every_draw(many, monkeypatch, method):
    fit = bd.effect(trial(300), FORMULA, treatment="a", method=method, draws=400, **QUIET)
    given = *parts(fit), fit._analysis.fit.draws
    pull, leverage_factors, beyond = linearisation.infinitesimal_jackknife(*given)
    monkeypatch.setattr(linearisation, "MANY_ROWS", np.inf)
    exact = linearisation.infinitesimal_jackknife(*given)
    np.testing.assert_allclose(pull, exact[0], atol=0.03 * exact[0].std(), rtol=0.03)  # for σ
    np.testing.assert_allclose(beyond, exact[2], atol=0.03 * np.cov(given[-1].T).max())
    ratios = (1 - 1 / leverage_factors) / (1 - 1 / exact[1])
    assert 0 < np.abs(ratios - 1).max() < 5 * np.sqrt(2 / sums.FEW_DRAWS)


def test_a_propensity_at_its_mean_is_told_saved_and_in_the_pymc_graph(many, no_compiler, tmp_path):
    from tests.bayes import grid

    fit = bd.mean(nonresponse(200, bend=1), FORMULA, draws=20, **QUIET)
    sample, _, posterior = parts(fit)
    assert "π at its posterior mean" in posterior.stages["outcome"].sampler
    grid.assert_log_likelihood(fit)
    fit.save(tmp_path / "fit.nc")
    where = sample, 1, np.arange(80), np.arange(200)
    loaded = parts(bd.load(tmp_path / "fit.nc"))[2]
    np.testing.assert_allclose(loaded.predictor(*where), posterior.predictor(*where))
    assert "nan" not in str(fit.diagnostics())


def test_a_spline_in_sets_keeps_its_posterior(many, monkeypatch):
    fit = fitted("mean", method="bayes-spline")
    assert len(np.unique(parts(fit)[2].surface.paired)) == 250
    monkeypatch.setattr(regression_draws, "MANY_ROWS", np.inf)
    exact = fitted("mean", method="bayes-spline")
    assert fit.estimate == pytest.approx(exact.estimate, abs=SD_ERROR * np.sqrt(2) * exact.se)
    assert fit.se == pytest.approx(exact.se, rel=SD_ERROR)

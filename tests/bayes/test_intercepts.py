"""Varying intercepts: their posterior, their PyMC graphs, and all that is done with a fit."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from scipy.special import expit

import bayes_dr as bd
from bayes_dr.core.families import GAMMA, GAUSSIAN, STUDENT
from bayes_dr.data.prepare import prepare
from bayes_dr.diagnostics.checks import SIGNIFICANCE
from bayes_dr.estimators import flex as estimate
from bayes_dr.models.bayes import propensity as selection
from bayes_dr.models.bayes import regression_draws
from bayes_dr.models.bayes.flex import fitting, groups, plan
from bayes_dr.models.bayes.flex.evidence import Batch, Evidence
from bayes_dr.models.bayes.graphs.flex import flex_model
from bayes_dr.models.bayes.intercepts import left_out
from bayes_dr.models.bayes.samplers.nuts import Chains
from tests.bayes import grid
from tests.bayes.grid import QUIET, in_python
from tests.bayes.grouped import grouped

FORMULA, BOTH = "y ~ x + z + (1 | g)", "y ~ x + (1 | g) + (1 | c)"
TABLE = grouped(500, 125)
SMALL = grouped(70, 18).assign(a=lambda d: d.index % 2, b=lambda d: d.index % 3)
SHORT = {"draws": 20, "chains": 2, **QUIET}


@pytest.fixture(scope="module")
def fit():
    return bd.mean(TABLE, FORMULA, draws=500, **QUIET)


@pytest.fixture(scope="module")
def mixed():
    return smf.mixedlm("y ~ x + z", TABLE.dropna(), groups="g").fit()


@pytest.fixture
def no_nuts(monkeypatch, no_compiler):
    """Has NUTS return points near its start, which is enough to compare two evaluations."""

    def scatter(model, settings, rng, *, data=None, **_):
        pm.set_data(dict(data or {}), model=model)
        wanted, total = [*model.free_RVs, *model.deterministics], settings.chains * settings.draws
        values = model.compile_fn(model.replace_rvs_by_values(wanted), inputs=model.value_vars)
        start = model.initial_point()
        drawn = [
            values({name: x + 0.1 * rng.normal(size=x.shape) for name, x in start.items()})
            for _ in range(total)
        ]
        found = {v.name: np.array(x) for v, x in zip(wanted, zip(*drawn, strict=True), strict=True)}
        return Chains(
            "NUTS", found, {"diverging": np.zeros(total, bool), "energy": rng.random(total)}
        )

    for module in (regression_draws, selection, fitting):
        monkeypatch.setattr(module, "sample_nuts", scatter)
    monkeypatch.setattr(regression_draws, "NUTS_RUNS", 2)


@pytest.fixture
def plans(monkeypatch):
    made, make_plan = [], plan.make_plan
    monkeypatch.setattr(estimate, "make_plan", lambda *a: made.append(make_plan(*a)) or made[-1])
    return made


def flat(fit, name):
    return fit.idata.posterior[name].stack(sample=("chain", "draw")).transpose("sample", ...)


def assert_like_mixedlm(fit, mixed):
    """A posterior mean and REML differ by a small part of a posterior SD."""
    for name, theirs in {"1|g_sigma": mixed.cov_re.iloc[0, 0], "sigma": mixed.scale}.items():
        assert abs(flat(fit, name).mean() - np.sqrt(theirs)) < 0.5 * flat(fit, name).std(), name
    own = flat(fit, "1|g").sel(g_level=[*map(str, mixed.random_effects)]).values
    theirs = np.ravel([*mixed.random_effects.values()])
    assert np.sqrt(np.mean((own.mean(axis=0) - theirs) ** 2)) < 0.2 * own.std(axis=0).mean()
    spread = np.sqrt(np.ravel([*mixed.random_effects_cov.values()]))
    assert np.mean(own.std(axis=0) / spread) == pytest.approx(1, abs=0.06)


def test_the_default_agrees_with_mixedlm(fit, mixed):
    assert_like_mixedlm(fit, mixed)
    assert "x + z + (1 | g)" in fit.summary()
    assert [warning for warning in fit.warnings if "cluster='g'" not in warning] == []


def test_a_regression_agrees_with_mixedlm_and_the_default(fit, mixed):
    run = bd.mean(TABLE, FORMULA, method="bayes-linear", chains=2, **QUIET)
    assert_like_mixedlm(run, mixed)
    assert abs(run.estimate - fit.estimate) < 0.3 * fit.se

    # Henderson's equations give the error of the imputations' mean, at REML's variances.
    design, seen = (
        np.column_stack([np.ones(500), TABLE.x, TABLE.z, np.eye(125)[TABLE.g]]),
        TABLE.y.notna(),
    )
    prior = np.diag(np.repeat([0, 1 / mixed.cov_re.iloc[0, 0]], [3, 125]))
    precision, along = (
        design[seen].T @ design[seen] / mixed.scale + prior,
        design[~seen].mean(axis=0),
    )
    sample, surface = run._analysis.sample, run._analysis.fit.posterior.surface
    drawn = surface.predictor(sample, 1, np.arange(2000), np.flatnonzero(~seen)).mean(axis=1)
    assert drawn.var() == pytest.approx(along @ np.linalg.solve(precision, along), rel=0.15)


def test_a_group_without_respondents_is_drawn_from_the_distribution_of_groups(fit):
    empty = TABLE.groupby("g").y.count().loc[lambda count: count == 0].index
    z = flat(fit, "1|g").sel(g_level=[*map(str, empty)]) / flat(fit, "1|g_sigma")
    assert len(empty) > 3 and stats.kstest(z.values.ravel(), "norm").pvalue > 1e-3


def test_rows_of_a_group_share_each_draw_of_its_intercept():
    """Half of the rows are in one group without respondents, so its intercept is half the mean."""
    absent = TABLE.assign(g=-1, y=np.nan)
    both = bd.mean(pd.concat([TABLE, absent]), FORMULA, draws=250, **QUIET)
    assert both.se == pytest.approx(float(flat(both, "1|g_sigma").mean()) / 2, rel=0.15)


def test_with_clusters_the_interval_has_the_variance_between_groups():
    table = grouped(600, 40, sd=2.0)
    full = bd.mean(table, "full ~ 1", method="naive", cluster="g")
    own = bd.mean(table, FORMULA, cluster="g", draws=250, **QUIET)
    assert 0.95 < own.se / full.se < 1.25


@pytest.mark.parametrize("family", [GAUSSIAN, STUDENT], ids=["leverage", "importance"])
def test_a_row_left_out_is_predicted_from_the_rest_of_its_group(family):
    """With σ = τ = 1, a group of three has mean Σy / 4 and variance 1 / 4; of two, mean Σy / 3."""
    y = np.array([-0.5, 0.3, 1.4])
    draws = np.tile(stats.norm(y.sum() / 4, 0.5).ppf((np.arange(4000) + 0.5) / 4000), (3, 1)).T
    found = left_out(family, y, np.ones(3), draws, {"sigma": np.ones((4000, 1)), "df": 1e6})
    np.testing.assert_allclose(found.mean(axis=0), (y.sum() - y) / 3, atol=0.01)


def test_a_row_left_out_of_a_variational_fit_has_its_prior_mean():
    """The log of its mean is Normal(0, 0.5) a priori. It is 1.2, from a gamma of shape 2."""
    y, center, variance = np.array([1.2]), 0.0, 0.25
    for _ in range(50):
        curvature = 2 * y * np.exp(variance / 2 - center)
        variance = 1 / (4 + curvature)
        center = variance * (curvature * (1 + center) - 2)
    draws = stats.norm(center, variance**0.5).ppf((np.arange(4000)[:, None] + 0.5) / 4000)
    found = left_out(GAMMA, y, np.ones(1), draws, {"shape": np.full((4000, 1), 2.0)})
    assert found.mean() == pytest.approx(np.exp(0.25 / 2), abs=0.01)


def test_a_right_propensity_corrects_a_line_that_weights_would_bend():
    """Heavy rows have larger outcomes, and an intercept takes up most of a heavy row's residual."""
    table, rng = grouped(3000, 1500, sd=1.5), np.random.default_rng(1)
    table["w"] = rng.choice([1, 9], len(table), p=[0.8, 0.2])
    table = table.assign(y=table.y + 3 * (table.w > 1), full=table.full + 3 * (table.w > 1))
    own = bd.mean(table, FORMULA, weights="w", draws=250, **QUIET)
    plain = bd.mean(table, "y ~ x + z", weights="w", method="bc-ols")
    assert abs(own.estimate - plain.estimate) < plain.se


def test_response_that_goes_with_the_intercepts_is_warned_of_and_the_cure_works():
    table = grouped(1500, 400, sd=1.5, drawn_by_intercept=1.5)
    table["rate"] = table.y.notna().groupby(table.g).transform("mean")
    pooled = bd.mean(table, FORMULA, draws=250, **QUIET)
    cured = bd.mean(table, FORMULA + " + rate", propensity="x + z", draws=250, **QUIET)
    assert pooled.estimate - table.full.mean() > pooled.se
    assert any("response rate" in warning for warning in pooled.warnings)
    assert abs(cured.estimate - table.full.mean()) < 1.5 * cured.se
    assert not any("response rate" in warning for warning in cured.warnings)


def test_learning_keeps_groups_whole_and_sees_many_of_them():
    design, rng = prepare(grouped(3000, 60), BOTH).outcome, np.random.default_rng(0)
    rows = rng.permutation(3000)
    for codes in groups.members(design, rows[groups.together(design, rows)]):
        assert np.count_nonzero(np.diff(codes)) == codes.max()
    first = groups.members(design, rows[groups.in_runs(design, rows, rng)][:600])[0]
    assert len(set(first)) > 30 and np.median(np.unique(first, return_counts=True)[1]) >= 10


def linear_form(fit, made):
    """Return a fit's linear form, with its rows, its evidence, and all its columns at θ."""
    sample, surface = fit._analysis.sample, fit._analysis.fit.posterior.surface
    one, _, mode = made.fits[-1]
    rows = np.concatenate([np.flatnonzero(sample.seen(arm)) for arm in sample.arms])
    columns, members = surface.terms.observed(sample, rows), groups.members(sample.outcome, rows)
    y = (sample.y[rows] - surface.base.origin) / surface.base.unit
    batch = Batch(columns, sample.group[rows], y, np.ones(len(rows)), members)

    def design(theta):
        each = zip(
            theta[one.places.intercepts], sample.outcome.levels.values(), members, strict=True
        )
        dummies = [np.exp(log) * np.eye(len(levels))[codes] for log, levels, codes in each]
        return [columns.features * one.places.sizes(theta), *dummies]

    return sample, surface, one, mode.theta, batch, design


def test_the_evidence_is_the_graphs_with_the_intercepts_integrated_out(plans, no_compiler):
    fit, rng = bd.mean(SMALL, BOTH, **SHORT), np.random.default_rng(0)
    sample, surface, one, mode, batch, design = linear_form(fit, plans[0])
    prior, points, ours = plans[0].prior, [], []
    for theta in mode + 0.3 * rng.standard_normal((4, len(mode))):
        evidence, parts = Evidence(batch, one.places, theta), design(theta)
        gain = np.hstack(parts).T @ evidence.precision
        given = stats.multivariate_normal(
            gain @ batch.y, np.eye(len(gain)) - gain @ np.hstack(parts)
        )
        z = given.rvs(random_state=rng)
        standard, *varying = np.split(z, np.cumsum([part.shape[1] for part in parts])[:-1])
        point = {
            n: s.values(theta) if s.dim else s.values(theta)[0] for n, s in prior.scales.items()
        }
        height = evidence.value + (prior.log_density(theta) - theta).sum() + given.logpdf(z)
        for name, values in zip(("1|g", "1|c"), varying, strict=True):
            point[name] = values * point[f"{name}_sigma"]
            height -= len(values) * np.log(point[f"{name}_sigma"])
        points.append(point | {"standard": standard, "process": np.zeros(len(surface.points))})
        ours.append(height)
    given = surface.base, surface.terms, surface.points, {}, np.inf, [one.name], False
    model = flex_model(sample, *given)
    theirs = grid.log_density(model, {name: [p[name] for p in points] for name in points[0]})
    assert one.name == "linear" and np.ptp(theirs - ours) < 1e-4 < np.ptp(ours)

    steps = 1e-5 * np.eye(len(mode))[one.places.intercepts]
    values = [[Evidence(batch, one.places, mode + by).value for by in (h, -h)] for h in steps]
    gradient = Evidence(batch, one.places, mode).derivatives()[0][one.places.intercepts]
    np.testing.assert_allclose(gradient, -np.diff(values)[:, 0] / 2e-5, atol=1e-4)


def test_eliminating_the_intercepts_gives_the_dense_posterior(plans):
    fit = bd.effect(SMALL, BOTH, treatment="a", **SHORT)
    sample, surface, one, theta, batch, _ = linear_form(fit, plans[0])
    conditional = fitting._conditional(sample, surface.base, plans[0], False)
    sites, rng = conditional.outcomes.first_sites(), np.random.default_rng(0)
    (posterior,) = conditional.posteriors(conditional.sums(one.places, theta, sites), theta[None])
    coefficients, _, *varying = posterior.draw(4000, rng)
    drawn = coefficients @ batch.columns.features.T
    drawn += sum(values[:, codes] for values, codes in zip(varying, batch.members, strict=True))
    mean, variance = Evidence(batch, one.places, theta).marginals()
    assert np.abs((drawn.mean(axis=0) - mean) / np.sqrt(variance / 4000)).max() < 4.5
    assert np.abs(drawn.var(axis=0) / variance - 1).max() < 4.5 * np.sqrt(2 / 4000)


@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "negativebinomial"])
def test_the_defaults_graph_computes_the_log_likelihood_that_idata_has(no_compiler, family):
    y = {"gaussian": 50 * SMALL.y, "bernoulli": SMALL.y > 1}.get(
        family, np.exp(SMALL.y / 2).round()
    )
    fit = bd.effect(
        SMALL.assign(y=y * 1.0).mask(SMALL.isna()), BOTH, treatment="a", family=family, **SHORT
    )
    own = fit.idata.log_likelihood["y"].isel(draw=slice(5))
    np.testing.assert_allclose(grid.computed(fit, "outcome"), own, atol=1e-4)


@pytest.mark.parametrize(
    ("method", "formula", "roles"),
    [
        ("bayes-linear", BOTH, {}),
        ("bayes-dr", BOTH + " + a", {"treatment": "a"}),
        (
            "bayes-spline",
            FORMULA,
            {"treatment": "b", "propensity": "(1|c)", "response": "b + (1|g)"},
        ),
        ("bayes-spline", "y ~ z", {"propensity": "x + (1 | g)", "link": "robit"}),
        ("bayes-flex", FORMULA, {"propensity": "x + (1 | g)"}),
    ],
    ids=str,
)
def test_so_do_the_graphs_that_nuts_samples(no_nuts, tmp_path, method, formula, roles):
    ask = bd.effect if "treatment" in roles else bd.mean
    fit = ask(SMALL, formula, method=method, sampler="nutpie", **roles, **SHORT | {"draws": 6})
    fit.save(tmp_path / "fit.nc")
    own = fit.idata.log_likelihood["y"].isel(draw=slice(5))
    np.testing.assert_allclose(
        grid.computed(bd.load(tmp_path / "fit.nc"), "outcome"), own, atol=1e-4
    )
    if "response" in roles:
        drawn, seen = fit.idata.posterior.isel(draw=slice(5)), SMALL.y.notna().to_numpy()
        eta = drawn["gamma"].values @ np.column_stack([SMALL.b > -1, SMALL.b == 1, SMALL.b == 2]).T
        chance = expit(eta + drawn["gamma_1|g"].sel(g_level=[*map(str, SMALL.g)]).values)
        np.testing.assert_allclose(
            np.exp(grid.computed(fit, "response")), np.where(seen, chance, 1 - chance)
        )
        sample, models = fit._analysis.sample, fit._analysis.fit.posterior.selection
        own = np.array(
            [models.responds(sample, b, np.arange(1), np.arange(70))[0] for b in range(3)]
        )
        np.testing.assert_allclose(own[SMALL.b, np.arange(70)], chance[0, 0])


@pytest.mark.parametrize("sampler", ["auto", "nutpie"])
@pytest.mark.parametrize("arms", ["a", "b"])
def test_so_does_a_propensity_alone(no_nuts, arms, sampler):
    priors = {"alpha_1|g_sigma": bd.Prior("Uniform", lower=2, upper=3)}
    fit = bd.propensity(SMALL, f"{arms} ~ x + (1 | g)", priors=priors, sampler=sampler, **SHORT)
    grid.assert_log_likelihood(fit, "propensity")
    assert (abs(fit.idata.posterior["alpha_1|g_sigma"] - 2.5) < 0.5).all()
    assert "alpha_1|g_sigma" in fit.summary() and "alpha_1|g[" not in fit.summary()


def test_the_sd_takes_a_prior(no_compiler):
    prior = bd.Prior("LogNormal", mu=np.log(3), sigma=0.01)
    fit = bd.mean(SMALL, FORMULA, priors={"1|g_sigma": prior}, **SHORT)
    assert float(flat(fit, "1|g_sigma").mean()) == pytest.approx(3, abs=0.03)
    drawn = fit.sample_prior(50).prior["1|g"]
    assert stats.kstest(drawn.values.ravel() / 3, "norm").pvalue > 1e-3


def test_pymc_predicts_from_the_intercepts_posterior(no_compiler):
    fit = bd.mean(grouped(70, 10, sd=5.0), FORMULA, **SHORT)
    drawn = pm.sample_posterior_predictive(
        fit.idata, fit.models["outcome"], random_seed=1, **in_python()
    )
    gaps = (drawn.posterior_predictive["y"] - fit.idata.posterior_predictive["y"]).values
    assert gaps.std() == pytest.approx(np.sqrt(2) * float(flat(fit, "sigma").mean()), rel=0.15)


def test_predictions_and_imputations_follow_the_groups(fit, mixed, tmp_path):
    seen, rows = TABLE.y.notna(), fit.rows()
    assert (rows.prediction[seen] - mixed.fittedvalues).std() < 0.15
    fit.save(tmp_path / "fit.nc")
    some = TABLE.iloc[::-7].assign(g=lambda d: d.g.astype(str))
    again = bd.load(tmp_path / "fit.nc").predict(some)
    np.testing.assert_allclose(again.prediction, rows.prediction[some.index])
    with pytest.raises(bd.InputError, match=r"level '999' .* never saw"):
        fit.predict(some.assign(g=999))

    filled = np.mean([table.y[~seen] for table in fit.imputations(20)], axis=0)
    assert (filled - rows.prediction[~seen]).std() < 1.5 * 1.3 / np.sqrt(20)


@pytest.mark.slow
def test_the_diagnostics_the_report_and_sensitivity_work(fit, tmp_path):
    found = fit.diagnostics()
    assert set(found.balance.covariate) == {"x", "z"}
    assert "1|g_sigma" in set(found.convergence.parameter) and len(found.convergence) < 40
    page = fit.report(tmp_path / "fit.html").read_text(encoding="utf-8")
    assert "(1 | g)" in page and "Only the Bayesian" not in page
    moved = fit.sensitivity(shift=[0, 1]).tidy().estimate
    np.testing.assert_allclose(
        moved, fit.estimate + np.array([0, TABLE.y.isna().mean()]), atol=0.01
    )


def test_the_link_test_allows_for_groups_that_respond_together():
    table = grouped(3000, 30, drawn_by_intercept=2.0)

    def p(formula):
        models = bd.mean(table, formula, **SHORT)._analysis.models()
        return models.link_test(next(models.choices())).p

    assert p("y ~ z") < SIGNIFICANCE < p("y ~ z + (1 | g)")


@pytest.mark.parametrize(("formula", "failures"), [("y ~ x", 0), ("y ~ x + (1 | g)", 4)])
def test_a_study_that_stacks_its_samples_does_not_skip_the_term(formula, failures):
    def draw(n, rng):
        return grouped(n, 20, rng)

    options = {"outcome": formula, "truth": 1.0, "se": "none", "screen": False, **QUIET}
    study = bd.simulate(draw, 100, 4, ["ols"], **options)
    assert study.replicates().estimate.isna().sum() == failures


def test_frequentist_methods_refuse_the_term():
    for roles in ({"outcome": FORMULA}, {"outcome": "y ~ x", "propensity": "(1 | g)"}):
        with pytest.raises(bd.InputError, match=r"Only the Bayesian methods fit \(1 \| g\)"):
            bd.mean(SMALL, method="ipw", **roles)
        with pytest.raises(bd.InputError, match="Only the Bayesian"):
            bd.coefficients(SMALL, "y ~ x", **roles)
    with pytest.raises(bd.InputError, match="population regression cannot"):
        bd.coefficients(SMALL, FORMULA, outcome="y ~ x")
    table = bd.compare(SMALL, FORMULA, methods=["ols", "bayes-flex"], **SHORT).tidy()
    assert table.estimate.isna().tolist() == [True, False]


def informative(n, levels, outcome=lambda y: y):
    """Rows with low outcomes are the likeliest to be sampled, so the heaviest have high ones."""
    table, rng = grouped(6 * n, levels), np.random.default_rng(1)
    inclusion = 0.02 + 0.45 * expit(-(table.full - table.x))
    table = table.assign(w=1 / inclusion, full=1.0 * outcome(table.full))
    table["y"] = table.full.where(table.y.notna())
    return table[rng.random(6 * n) < inclusion]


@pytest.mark.parametrize(
    ("family", "outcome"),
    [
        ("bernoulli", lambda y: y > 1),
        (None, lambda y: y > 1),
        ("negativebinomial", lambda y: np.floor(np.exp(y / 2))),
        ("gamma", lambda y: np.exp(y / 2)),
        ("t", lambda y: y),
    ],
)
def test_every_family_takes_informative_weights(family, outcome):
    """The propensity model is right, so weighting alone is an independent answer."""
    table = informative(1000, 300, outcome)
    own = bd.mean(table, FORMULA, weights="w", family=family, draws=100, chains=2, **QUIET)
    weighted = bd.mean(table, "y ~ x + z", weights="w", method="bc-ols")
    assert abs(own.estimate - weighted.estimate) < weighted.se
    assert weighted.estimate - table.full.mean() > 4 * weighted.se
    assert "weights-scaled" in {finding.code for finding in own._analysis.findings}


@pytest.mark.parametrize("method", ["bayes-linear", "bayes-spline"])
def test_a_regression_is_corrected_for_the_weights_that_scaling_loses(method):
    table, options = informative(1000, 700), {"draws": 250, "chains": 1}
    own = bd.mean(table, FORMULA, weights="w", method=method, **options, **QUIET)
    weighted = bd.mean(table, "y ~ x + z", weights="w", method="bc-ols")
    assert abs(own.estimate - weighted.estimate) < weighted.se / 2
    assert own.se == pytest.approx(weighted.se, rel=0.25)


def test_weights_that_say_nothing_leave_the_variances_as_they_are(mixed):
    """Unscaled, they would put a heavy row's noise into its intercept, and lower σ."""
    table = TABLE.assign(w=np.random.default_rng(0).lognormal(size=len(TABLE)))
    sigma = flat(bd.mean(table, FORMULA, weights="w", draws=250, **QUIET), "sigma")
    assert abs(sigma.mean() - np.sqrt(mixed.scale)) < 2 * sigma.std()


@pytest.mark.parametrize("method", ["bayes-flex", "bayes-flex(sampler=nutpie)", "bayes-dr"])
def test_the_graphs_have_the_scaled_weights(no_nuts, tmp_path, method):
    table = SMALL.assign(w=SMALL.b + 1.0)
    options = {"method": method, "propensity": "x + (1 | c)", "weights": "w"}
    bd.mean(table, BOTH, **options, **SHORT | {"draws": 6}).save(tmp_path / "fit.nc")
    models = bd.load(tmp_path / "fit.nc").models
    for role, column, rows in (("outcome", "g", table.y.notna()), ("propensity", "c", table.w > 0)):
        scaled = table.groupby(column).w.transform(lambda w: w * w.sum() / (w**2).sum())
        np.testing.assert_allclose(models[role]["weights"].get_value(), scaled[rows])


def test_weights_that_are_equal_within_groups_leave_the_likelihood_unweighted():
    table = SMALL.assign(w=1.0 + SMALL.g % 4)
    model = bd.mean(table, FORMULA, weights="w", **SHORT).models["outcome"]
    assert not model.potentials or np.allclose(model["weights"].get_value(), 1)


def test_too_many_levels_are_refused_at_once():
    table = grouped(6000, 2000).assign(c=lambda d: d.index % 1500)
    with pytest.raises(bd.InputError, match="1,000 in the others"):
        bd.mean(table, BOTH, **SHORT)
    with pytest.raises(bd.InputError, match="Lower `draws`"):
        bd.mean(table, FORMULA, draws=20_000, **QUIET)


@pytest.mark.parametrize("key", ["outcome_draws", "propensity_draws"])
def test_the_users_own_draws_do_not_pass_for_a_model_with_the_term(no_nuts, key):
    given = {key: np.random.default_rng(0).random((2, 20, 70))}
    with pytest.raises(bd.InputError, match="takes the place of the model"):
        bd.mean(SMALL, FORMULA, propensity="(1 | g)", method="bayes-dr", **given, **QUIET)

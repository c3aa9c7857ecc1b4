"""`model=`: the user's PyMC y-model."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import bayes_dr as bd
from bayes_dr.models.bayes import user_model as own
from bayes_dr.models.bayes.samplers.nuts import Chains
from tests.populations import FORMULA, nonresponse, trial, with_family

TABLE, QUIET = nonresponse(120), {"random_seed": 1, "progressbar": False}


def declare(mean=lambda data, b: b * data["x1"].to_numpy(), also=lambda data: None, name="mu"):
    def build(data):
        with pm.Model() as model:
            pm.Deterministic(name, mean(data, pm.Normal("b")))
            also(data)
        return model

    return build


@pytest.fixture
def prior_for_posterior(monkeypatch):
    """Stand in for NUTS, where a test is about the graph."""

    def sample(model, settings, rng):
        wanted = [*model.free_RVs, *model.deterministics]
        count = settings.chains * settings.draws
        values = pm.draw(wanted, count, random_seed=rng, mode="FAST_COMPILE")
        return Chains("prior", dict(zip((each.name for each in wanted), values, strict=True)), {})

    monkeypatch.setattr(own, "sample_nuts", sample)


def at(model, variable, **values):
    return variable.eval({model[k]: v for k, v in values.items()}, mode="FAST_COMPILE")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_regression_agrees_with_least_squares_and_works_with_pymc(tmp_path):
    def build(data):
        assert list(data) == ["x1", "x2", "a"]
        with pm.Model(coords={"arm": [7, 9], "term": [1, 2], "row": data.index}) as model:
            x, width = pm.Data("x", data[["x1", "x2"]]), pm.Data("width", 100.0)
            alpha, b = (
                pm.Normal("alpha", 0, width, dims="arm"),
                pm.Normal("b", 0, width, dims="term"),
            )
            pm.HalfNormal("sigma", 10)
            pm.Deterministic("mu", alpha[data["a"].to_numpy()] + x @ b, dims="row")
        return model

    table = trial(300).sample(frac=1, random_state=0)
    table["y"] = table["y"].mask(table["x2"] > 0.7)
    options = {"treatment": "a", "method": "bayes-dr", "chains": 2, "draws": 600, **QUIET}
    fit = bd.effect(table, FORMULA, model=build, **options)
    ols, posterior = smf.ols("y ~ 0 + C(a) + x1 + x2", table).fit(), fit.idata["posterior"]
    drawn = np.dstack([posterior["outcome_alpha"], posterior["b"]]).reshape(-1, 4)
    assert (abs(drawn.mean(axis=0) - ols.params) < 4 * ols.bse / 400**0.5).all()
    ours = bd.effect(table, FORMULA + " + a", **options)
    assert fit.estimate == pytest.approx(ours.estimate, abs=4 * ours.se * (2 / 400) ** 0.5)
    assert fit.se == pytest.approx(ours.se, rel=4 / 400**0.5)
    assert "'alpha' is 'outcome_alpha'" in fit.summary()

    model, quick = fit.models["outcome"], {"compile_kwargs": {"mode": "FAST_COMPILE"}}
    quick |= {"model": model, "progressbar": False, "extend_inferencedata": False}
    some = fit.idata.isel(draw=slice(50))
    density = pm.compute_log_likelihood(some, **quick)
    density = density["y"] if "y" in density else density["log_likelihood"]["y"]
    np.testing.assert_allclose(density, some["log_likelihood"]["y"])
    y = pm.sample_posterior_predictive(some, random_seed=1, **quick)["posterior_predictive"]["y"]
    assert (y.values - ols.fittedvalues.values).std() == pytest.approx(ols.scale**0.5, rel=0.05)
    assert fit.sample_prior(200)["prior"]["b"].std() == pytest.approx(100, rel=4 / 800**0.5)

    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.summary() == fit.summary()
    assert loaded.idata["posterior"].equals(posterior)
    pd.testing.assert_frame_equal(loaded.imputations(2)[1], fit.imputations(2)[1])
    assert "model=build," in loaded.report(tmp_path / "fit.html", methods=[]).read_text("utf-8")
    for ask in lambda: loaded.models["outcome"], loaded.sample_prior:
        with pytest.raises(bd.InputError, match="need the function `build`"):
            ask()


def test_the_likelihood_has_the_observed_rows_with_their_weights(prior_for_posterior):
    table = TABLE.assign(w=np.arange(120) % 3, v=np.linspace(1, 2, 120)).iloc[::-1]
    build = declare(also=lambda data: pm.Deterministic("sigma", pm.math.exp(data["x2"].values)))
    options = {"weights": "w", "variance": "v", "draws": 10, **QUIET}
    fit = bd.mean(table, FORMULA, method="bayes-linear", model=build, **options)
    model, used = fit.models["outcome"], table[table["w"] > 0]
    sd = np.exp(used["x2"]) * np.sqrt(used["v"] / used["v"].mean())
    each = stats.norm.logpdf(used["y"], 0.3 * used["x1"], sd) * used["w"] / used["w"].mean()
    found = model.compile_logp(mode="FAST_COMPILE")({"b": 0.3})
    assert found == pytest.approx(np.nansum(each) + stats.norm.logpdf(0.3))
    b = fit.idata["posterior"]["b"].values[..., None]
    expected = stats.norm.logpdf(used["y"], b * used["x1"].values, sd)[..., used["t"]]
    np.testing.assert_allclose(fit.idata["log_likelihood"]["y"], expected)


@pytest.mark.parametrize("family", ["t", "bernoulli", "negativebinomial"])
def test_mu_is_the_mean_in_every_family(family, prior_for_posterior):
    table = with_family(TABLE, family)
    build = declare(lambda data, b: pm.math.sigmoid(b * data["x1"].to_numpy()))
    fit = bd.mean(
        table, FORMULA, method="bayes-linear", family=family, model=build, draws=5, **QUIET
    )
    model, seen = fit.models["outcome"], table.dropna()
    point = {each.name: fit.idata["posterior"][each.name].values[0, 0] for each in model.free_RVs}
    m, size = 1 / (1 + np.exp(-point["b"] * seen["x1"])), point.get("dispersion", 1)
    expected = {
        "t": lambda: stats.t.logpdf(seen["y"], point["df"], m, point["sigma"]),
        "bernoulli": lambda: stats.bernoulli.logpmf(seen["y"], m),
        "negativebinomial": lambda: stats.nbinom.logpmf(seen["y"], size, size / (size + m)),
    }[family]()
    np.testing.assert_allclose(at(model, pm.logp(model["y"], seen["y"].values), **point), expected)
    np.testing.assert_allclose(fit.idata["log_likelihood"]["y"][0, 0], expected)


def test_the_table_has_the_users_values_and_no_gaps(prior_for_posterior):
    table = trial(60).assign(
        g=[3, 5, 8] * 20, s=["u", "v", None, "u"] * 15, h=[1, 1, 2] * 20, leak=1.0
    )
    table = table.assign(
        a=table["a"].map({0: "old", 1: "new"}), x2=table["x2"].mask(table.index < 9)
    )
    given = []
    build = declare(lambda data, b: b * (data["a"] == "new").to_numpy(), given.append)
    options = {"treatment": "a", "treated": "new", "missing_covariates": "indicator", "draws": 5}
    bd.effect(
        table, "y ~ x2 + C(g) + s + C(h)", method="bayes-linear", model=build, **options, **QUIET
    )
    data = given[0]
    assert data["a"].tolist() == ["old"] * 60 + ["new"] * 60
    assert data["g"].tolist() == [3, 5, 8] * 40
    assert data["h"].tolist() == [1, 1, 2] * 40
    assert data["x2"][69:].tolist() == table["x2"][9:].tolist()
    assert data["s"][:2].tolist() == ["u", "v"]
    assert data.notna().all().all()
    assert not {"y", "leak", "x1"} & {*data}
    with pytest.raises(bd.InputError, match="no effect"):
        bd.effect(trial(60), FORMULA, treatment="a", method="bayes-dr", model=declare(), draws=5)


def test_levels_may_be_numbered_in_their_order_of_appearance(prior_for_posterior):
    def mean(data, b):
        codes, levels = pd.factorize(data["g"])
        return b + pm.Normal("u", shape=len(levels))[codes]

    table = TABLE.assign(g=list("abc") * 40)
    fit = bd.mean(table, "y ~ g", method="bayes-linear", model=declare(mean), draws=5, **QUIET)
    assert fit.rows()["prediction"].groupby(table["g"]).nunique().eq(1).all()


@pytest.mark.parametrize(
    ("build", "said"),
    [
        (pm.Model(), "must be a function"),
        (lambda data: None, "return model"),
        (declare(name="mean"), "no variable 'mu'"),
        (declare(lambda data, b: b), r"shape \(\)"),
        (declare(lambda data, b: b * data["x1"].to_numpy()[:, None]), r"shape \(120, 1\)"),
        (declare(lambda data, b: b * data["y"].to_numpy()), "never the outcome"),
        (declare(lambda data, b: b * data.full.to_numpy()), "'x1', 'x2'"),
        (declare(lambda data, b: b * TABLE["x1"].to_numpy()), "order of the rows"),
        (declare(lambda data, b: b * data.sort_values("x2")["x1"].to_numpy()), "order of the rows"),
        (declare(lambda data, b: b * data["x1"].where(data["x1"] > 0).to_numpy()), "NaN"),
        (declare(lambda data, b: b * data["x1"].to_numpy() * pm.Bernoulli("k", 0.5)), "NUTS"),
        (declare(also=lambda data: pm.Normal("y", observed=TABLE["full"])), "Leave it out"),
        (declare(also=lambda data: pm.HalfNormal("sd")), "'sd' has no bearing"),
        (declare(also=lambda data: pm.HalfNormal("sigma", shape=2)), "'sigma' has the shape"),
        (declare(also=lambda data: pm.Data("sigma", 1.0)), "random variable or"),
    ],
)
def test_a_broken_contract_is_refused_before_sampling(build, said, monkeypatch):
    monkeypatch.delattr(own, "sample_nuts")
    with pytest.raises(bd.InputError, match=said):
        bd.mean(TABLE, FORMULA, method="bayes-linear", model=build, **QUIET)


def test_a_linear_predictor_is_not_taken_for_a_mean():
    table = with_family(TABLE, "poisson")
    with pytest.raises(bd.InputError, match="inverse link"):
        bd.mean(table, FORMULA, method="bayes-linear", family="poisson", model=declare())
    with pytest.raises(bd.InputError, match="'bayes-flex' builds its outcome model"):
        bd.mean(table, FORMULA, model=declare())


def test_a_pi_model_alone_has_a_prior():
    fit = bd.propensity(TABLE, "t ~ x1", draws=50, **QUIET)
    prior = fit.sample_prior(400)["prior"]["alpha"].copy()
    assert prior.shape == (1, 400, 2)
    direct = pm.draw(fit.models["propensity"]["alpha"], 400, random_seed=1, mode="FAST_COMPILE")
    assert stats.ks_2samp(prior[0, :, 1], direct[:, 1]).pvalue > 0.001
    assert prior.equals(fit.sample_prior(400)["prior"]["alpha"])
    assert not prior.equals(fit.sample_prior(400, random_seed=2)["prior"]["alpha"])


def test_initial_values_reach_the_sampled_model_and_stay_in_the_users(prior_for_posterior):
    built = []

    def build(data):
        with pm.Model() as model:
            level = pm.Normal("alpha", initval=2 * pm.Data("start", 1.5))
            ordered = pm.distributions.transforms.ordered
            slopes = pm.Normal("b", shape=2, transform=ordered, initval=[-1, 1])
            pm.HalfNormal("sigma", initval="support_point")
            pm.Deterministic("mu", level + data[["x1", "x2"]].to_numpy() @ slopes)
        built.append(model)
        return model

    fit = bd.mean(TABLE, FORMULA, method="bayes-linear", model=build, draws=20, **QUIET)
    start = fit.models["outcome"].initial_point()
    assert start["outcome_alpha"] == built[0].initial_point()["alpha"] == 3
    assert start["b_ordered__"] == pytest.approx([-1, np.log(2)])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("sampler", ["nutpie", "pymc"])
def test_a_model_in_pymc_dims_agrees_with_least_squares(sampler):
    import pymc.dims as pmd

    def build(data):
        with pm.Model(coords={"row": data.index, "term": ["x1", "x2"]}) as model:
            x = pmd.Data("x", data[["x1", "x2"]].to_numpy(), dims=("row", "term"))
            slopes = pmd.Normal("b", 0, 100, dims=("term",))
            pmd.HalfNormal("sigma", 10)
            pmd.Deterministic("mu", pmd.Normal("alpha", 0, 100, initval=1.0) + x.dot(slopes))
        return model

    options = {"sampler": sampler, "draws": 400, "chains": 2, "cores": 1, **QUIET}
    fit = bd.mean(TABLE, FORMULA, method="bayes-linear", model=build, **options)
    ols, slopes = smf.ols(FORMULA, TABLE).fit(), fit.idata["posterior"]["b"]
    assert slopes.dims == ("chain", "draw", "term")
    assert (abs(slopes.mean(["chain", "draw"]) - ols.params[1:]) < 4 * ols.bse[1:] / 200**0.5).all()
    assert fit.estimate == pytest.approx(ols.predict(TABLE).mean(), abs=4 * fit.se / 200**0.5)


def test_the_function_gets_the_zeros_of_pandas_read_sas_as_zeros(prior_for_posterior):
    table = trial(100).assign(g=lambda t: (t["x2"] > 0) * 1.0, a=lambda t: t["a"] * 1.0)
    seen = []
    build = declare(lambda data, b: b * data["a"].to_numpy(), also=seen.append)
    options = {"treatment": "a", "method": "bayes-linear", "draws": 20, **QUIET}
    bd.effect(table.replace(0.0, 16.0**-65), "y ~ C(g)", model=build, **options)
    assert set(seen[0]["a"]) == set(seen[0]["g"]) == {0, 1}

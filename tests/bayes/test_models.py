import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from scipy.special import expit

import bayes_dr as bd
from bayes_dr.models.bayes.inference_data import import_arviz
from bayes_dr.models.bayes.spline import make_basis
from tests.bayes.grid import outcomes
from tests.populations import FORMULA, nonresponse, with_family

QUIET = {"random_seed": 1, "progressbar": False}
METHODS = ["bayes-linear", "bayes-spline", "bayes-dr"]


def draws(fit, name):
    values = np.asarray(fit.idata.posterior[name])
    return values.reshape(-1, *values.shape[2:])


def assert_near_maximum_likelihood(posterior, reference):
    """At n = 2,000 the posterior's mean and SD differ from these by O(1/√n) standard errors."""
    np.testing.assert_array_less(
        np.abs(posterior.mean(axis=0) - reference.params), 0.15 * reference.bse
    )
    np.testing.assert_allclose(posterior.std(axis=0), reference.bse, rtol=0.08)


@pytest.fixture(scope="module")
def fit():
    return bd.mean(nonresponse(), FORMULA, method="bayes-spline", **QUIET)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_propensity_agrees_with_statsmodels(link):
    table = nonresponse(2000).assign(t=lambda t: 1 * t.t, x1=lambda t: 50 + 10 * t.x1)
    posterior = bd.propensity(table, "t ~ x1 + x2", link=link, **QUIET)
    reference = getattr(smf, link)("t ~ x1 + x2", table).fit(disp=0)
    assert_near_maximum_likelihood(draws(posterior, "alpha"), reference)
    np.testing.assert_allclose(posterior.probabilities["1"], reference.predict(), atol=0.005)


def test_near_flat_priors_agree_with_least_squares_and_a_named_one_is_in_the_datas_units():
    table = nonresponse(2000).assign(x2=lambda t: 100 * t.x2)
    flat, fixed = bd.Prior("Normal", mu=0, sigma=1000), bd.Prior("Normal", mu=-0.02, sigma=1e-6)
    priors = {"beta": flat, "beta[Intercept]": flat, "beta[x2]": fixed}
    priors["sigma"] = bd.Prior("HalfFlat")
    beta = draws(bd.mean(table, FORMULA, method="bayes-linear", priors=priors, **QUIET), "beta")
    assert_near_maximum_likelihood(beta[:, :2], smf.ols("I(y + 0.02 * x2) ~ x1", table).fit())
    assert beta[:, 2].mean() == pytest.approx(-0.02, abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["gamma", "hurdle"])
def test_gamma_recovers_known_parameters(kind, method):
    spline = method == "bayes-spline"
    table, _ = outcomes(nonresponse(400 if spline else 2000), kind)
    known = {"known_propensity": "p"} if spline else {}
    table["p"] = expit(0.5 + 0.8 * table.x1)
    fit = bd.mean(table, FORMULA, method=method, family="gamma", draws=500, **known, **QUIET)
    truth = {"beta": [0.3, 0.5, -0.3], "shape": 3, "mu": np.exp(0.3 + (0.5**2 + 0.3**2) / 2)}
    if kind == "hurdle":
        truth |= {"hurdle_power": 0.8, "hurdle_odds": np.exp(0.5) * table.y.mean() ** 0.8}
    for name, value in truth.items():
        found = draws(fit, name)
        np.testing.assert_array_less(np.abs(found.mean(axis=0) - value), 3.5 * found.std(axis=0))
        np.testing.assert_array_less(found.std(axis=0), 0.4 * np.abs(value))
    replicated = np.asarray(fit.idata.posterior_predictive["y"])
    zeros = (replicated == 0).mean(axis=-1)
    assert zeros.min() <= (table.y.dropna() == 0).mean() <= zeros.max() and replicated.min() >= 0


def test_negative_binomial_agrees_with_statsmodels():
    table = with_family(nonresponse(2000), "negativebinomial")
    fit = bd.mean(table, FORMULA, method="bayes-linear", family="negativebinomial", **QUIET)
    posterior = np.column_stack([draws(fit, "beta"), 1 / draws(fit, "dispersion")])
    assert_near_maximum_likelihood(posterior, smf.negativebinomial(FORMULA, table).fit(disp=0))


def test_student_t_agrees_with_statsmodels():
    from statsmodels.miscmodels.tmodel import TLinearModel

    table = with_family(nonresponse(2000), "t")
    fit = bd.mean(table, FORMULA, method="bayes-linear", family="t", **QUIET)
    seen = table.dropna()
    reference = TLinearModel(seen.y.to_numpy(), sm.add_constant(seen[["x1", "x2"]].to_numpy()))
    reference = reference.fit(method="bfgs", disp=0)
    error = np.abs(draws(fit, "beta").mean(axis=0) - reference.params[:3])
    np.testing.assert_array_less(error, 0.15 * reference.bse[:3])
    assert np.median(draws(fit, "df")) == pytest.approx(reference.params[3], abs=reference.bse[3])


def test_a_prior_on_nu_is_sampled_and_links_compare_by_loo():
    table, az = nonresponse(200), import_arviz()
    prior = bd.Prior("Gamma", alpha=2, beta=0.1)
    robit = bd.propensity(table, "t ~ x1", link="robit", nu=prior, draws=500, **QUIET)
    nu = draws(robit, "nu")
    assert 5 < np.median(nu) < 30 and nu.std() > 5  # 200 rows say little about the tails
    wrong = bd.propensity(table, "t ~ x2", draws=500, **QUIET)
    assert az.compare({"wrong": wrong.idata, "robit": robit.idata}).index[0] == "robit"


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"sigmaa": bd.Prior("HalfNormal", sigma=1)}, "Did you mean 'sigma'"),
        ({"sigma": bd.Prior("HalfNormall", sigma=1)}, "Did you mean 'HalfNormal'"),
        ({"sigma": bd.Prior("Normal", mu=0, sigma=1)}, "must be positive"),
        ({"sigma": bd.Prior("HalfNormal", scale=1)}, "not valid"),
        ({"sigma": 3}, "bayes_dr.Prior"),
    ],
)
def test_bad_priors_are_refused(priors, message):
    with pytest.raises(bd.InputError, match=message):
        bd.mean(nonresponse(), FORMULA, method="bayes-linear", priors=priors)


def test_changing_y_leaves_the_propensity_untouched(fit):
    other = bd.mean(nonresponse(bend=3, noise=9), FORMULA, method="bayes-spline", **QUIET)
    np.testing.assert_array_equal(draws(fit, "alpha"), draws(other, "alpha"))
    assert other.estimate != fit.estimate


def test_each_draw_has_its_own_draw_of_the_propensity(fit):
    surface = fit._analysis.fit.posterior.surface
    assert len(set(surface.paired)) == len(surface.paired) == 4000


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e9)])
def test_rescaling_rescales_the_answer(method, scale, shift):
    table = nonresponse(150)
    moved = table.assign(y=table.y * scale + shift, x1=table.x1 * scale + shift)
    plain, other = (bd.mean(t, FORMULA, method=method, draws=100, **QUIET) for t in (table, moved))
    assert (other.estimate - shift) / scale == pytest.approx(plain.estimate, abs=1e-4)
    assert other.se / scale == pytest.approx(plain.se, rel=1e-3)


def test_arviz_works_on_the_result(fit):
    az = import_arviz()
    assert az.summary(fit.idata).loc["mu", "r_hat"] is not None
    assert float(az.rhat(fit.idata)["mu"]) < 1.01
    assert np.isfinite(np.asarray(az.loo(fit.idata, pointwise=True).pareto_k)).all()
    assert az.plot_trace(fit.idata, var_names=["mu"]) is not None
    assert draws(fit, "mu").mean() == pytest.approx(fit.estimate)
    assert list(fit.idata.posterior["term"].values) == ["Intercept", "x1", "x2"]
    assert {name: type(model) for name, model in fit.models.items()} == {
        "outcome": pm.Model,
        "propensity": pm.Model,
    }


def test_the_pointwise_likelihood_is_in_the_units_of_the_data():
    table = nonresponse(50)
    fit, seen = bd.mean(table, FORMULA, method="bayes-linear", **QUIET), table.dropna()
    mean = draws(fit, "beta") @ sm.add_constant(seen[["x1", "x2"]]).to_numpy().T
    expected = stats.norm.logpdf(seen.y, mean, draws(fit, "sigma")[:, None])
    found = np.asarray(fit.idata.log_likelihood["y"]).reshape(expected.shape)
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("method", ["bayes-spline", "bayes-dr"])
def test_a_right_propensity_repairs_a_wrong_regression(method):
    table = nonresponse(4000, bend=2)
    wrong, repaired = (
        bd.mean(table, FORMULA, method=m, draws=100, **QUIET) for m in (METHODS[0], method)
    )
    assert abs(wrong.estimate - table.full.mean()) > 4 * wrong.se
    assert abs(repaired.estimate - table.full.mean()) < 2 * repaired.se


def test_the_spline_is_flat_beyond_the_respondents():
    eta = np.linspace(-9, 3, 200)
    basis = make_basis("penalized", eta, eta > -2, np.column_stack([np.ones(200), eta]))
    coefficients = np.random.default_rng(0).standard_normal((1, len(basis.penalised)))
    curve = basis.evaluate(eta[None], coefficients)[0]
    np.testing.assert_allclose(curve, basis.columns(eta) @ coefficients[0], atol=1e-12)
    assert np.ptp(curve[eta < -2]) == 0 < np.ptp(curve)


@pytest.mark.parametrize("basis", ["quintiles", "linear", "quadratic", "inverse"])
def test_the_papers_bases_agree_with_their_frequentist_twins(basis):
    table = nonresponse(3000, bend=1).assign(p=lambda t: 1 / (1 + np.exp(-0.5 - 0.8 * t.x1)))
    twin = "inv-pi-cov" if basis == "inverse" else f"pi-cov(basis={basis})"
    fit = bd.mean(
        table,
        FORMULA,
        method=f"bayes-spline(basis={basis})",
        known_propensity="p",
        draws=250,
        **QUIET,
    )
    reference = bd.mean(table, FORMULA, method=twin, known_propensity="p")
    assert fit.estimate == pytest.approx(reference.estimate, abs=4 * fit.se / np.sqrt(1000))


def test_a_level_only_among_nonrespondents_runs_warns_and_widens():
    table = nonresponse().assign(g=lambda t: np.where(t.y.isna() & (t.x2 > 0.5), "new", "old"))
    fit = bd.mean(table, FORMULA + " + g", method="bayes-linear", **QUIET)
    assert any("'g'" in w and "new" in w for w in fit.warnings)
    assert fit.se > 2 * bd.mean(table, FORMULA, method="bayes-linear", **QUIET).se


@pytest.mark.slow
def test_separation_runs_and_warns():
    table = nonresponse(150).assign(y=lambda t: t.full.where(t.x1 > 0))
    fit = bd.mean(table, FORMULA, method="bayes-spline", **QUIET)
    assert np.isfinite(fit.estimate)
    assert any("overlap" in warning for warning in fit.warnings)


def test_a_prior_carries_fewer_respondents_than_coefficients():
    table = nonresponse(30).assign(y=lambda t: t.full.where(t.index < 2))
    fit = bd.mean(table, FORMULA, method="bayes-linear", **QUIET)
    assert np.isfinite(fit.estimate)
    assert any("prior" in warning for warning in fit.warnings)

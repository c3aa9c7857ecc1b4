"""`outcome_draws` and `propensity_draws`."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy.special import expit, logit

import bayes_dr as bd
from bayes_dr.cli import main
from bayes_dr.options.methods import METHODS
from tests.populations import FORMULA, nonresponse, trial, with_family

TABLE, TRIAL = nonresponse(300), trial(300)
SHAPE, QUIET = (2, 400), {"random_seed": 1, "progressbar": False}
DIMS = "chain", "draw", "unit"


def around(centre, sd=0.05, seed=0, shape=SHAPE):
    """Draws that share one shift in all rows."""
    return np.asarray(centre) + sd * np.random.default_rng(seed).standard_normal((*shape, 1))


def line(table):
    return 10 + 2 * table["x1"] - table["x2"]


M = around(line(TABLE))
P = expit(around(0.5 + 0.8 * TABLE["x1"], seed=1))
ARMS = {arm: around(line(TRIAL) + 3 * arm, seed=arm) for arm in (0, 1)}


def mean(table=TABLE, method="bayes-dr", **options):
    return bd.mean(table, FORMULA, method=method, **QUIET, **options)


def effect(table=TRIAL, method="bayes-dr", **options):
    return bd.effect(table, FORMULA, treatment="a", method=method, **QUIET, **options)


def about_draws(fit):
    return " ".join(said for said in fit.warnings if "_draws`" in said)


def error_of(fit):
    return 4 * fit.se / np.sqrt(np.prod(SHAPE))


def drawn(fit, of="outcome"):
    """Return a fit's own draws of each row's mean in each arm, or of its chance of each group."""
    analysis = fit._analysis
    sample, posterior = analysis.sample, analysis.fit.posterior
    every, rows = np.arange(np.prod(SHAPE)), np.arange(sample.n)
    if of == "propensity":
        return posterior.selection.groups(sample, every, rows).reshape(-1, *SHAPE, sample.n)
    each = [posterior.surface.predictor(sample, arm, every, rows) for arm in sample.arms]
    return np.reshape(each, (-1, *SHAPE, sample.n))


def test_imputing_alone_has_the_closed_form():
    fit = mean(method="bayes-linear", outcome_draws=M, finite_sample=True)
    seen = TABLE["t"].to_numpy()
    completed = np.where(seen, TABLE["y"], M).mean(axis=2)
    noise = np.mean((TABLE["y"].to_numpy() - M)[..., seen] ** 2) * (~seen).sum() / len(seen) ** 2
    assert fit.estimate == pytest.approx(completed.mean(), abs=error_of(fit))
    assert fit.se == pytest.approx(np.sqrt(completed.var() + noise), abs=error_of(fit) / 2**0.5)
    assert not about_draws(fit)


def test_the_correction_has_the_closed_form_and_mends_a_wrong_y_model():
    wrong = around(10.7 - TABLE["x2"])
    fit, seen, y = (
        mean(outcome_draws=wrong, propensity_draws=P),
        TABLE["t"].values,
        TABLE["y"].values,
    )
    odds = (1 / P - 1)[..., seen]
    residual = (odds * (y - wrong)[..., seen]).sum(axis=2) / odds.sum(axis=2)
    expected = np.where(seen, y, wrong + residual[..., None]).mean()
    assert fit.estimate == pytest.approx(expected, abs=error_of(fit))
    assert abs(fit.estimate - 10) < 2 * fit.se < abs(np.where(seen, y, wrong).mean() - 10)
    assert fit.rows()["propensity"].to_numpy() == pytest.approx(P[:, ::4].mean(axis=(0, 1)))


@pytest.mark.parametrize("given", ["outcome", "propensity", "outcome propensity"])
@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "negativebinomial"])
def test_our_own_draws_give_our_own_answer(family, given):
    table, sizes = with_family(TABLE, family, seed=5), {"chains": 2, "draws": 400, "family": family}
    ours = mean(table, **sizes)
    inverse = {"gaussian": np.asarray, "bernoulli": expit, "negativebinomial": np.exp}[family]
    draws = {"outcome": inverse(drawn(ours)[0]), "propensity": drawn(ours, "propensity")[1]}
    fit = mean(table, family=family, **{f"{role}_draws": draws[role] for role in given.split()})
    columns = ["estimate", "se", "low", "high"]
    np.testing.assert_allclose(fit.tidy()[columns], ours.tidy()[columns], rtol=1e-8)
    assert not about_draws(fit)
    if family == "negativebinomial":
        theirs = ours.idata["posterior"]["dispersion"]
        found = fit._analysis.fit.posterior.surface.parameters["dispersion"].mean()
        assert abs(found - theirs.mean()) < theirs.std()


@pytest.mark.parametrize(
    ("arms", "options"),
    [(2, {"estimand": "att"}), (2, {"estimand": "ato", "clip": (0.3, 0.7)}), (3, {"weights": "w"})],
)
def test_our_own_draws_give_our_own_effect(arms, options):
    table = trial(300, arms=arms).assign(w=np.linspace(1, 3, 300))
    table = table.assign(y=table["y"].mask(np.arange(300) % 7 == 0))
    ours = effect(table, chains=2, draws=400, **options)
    m, p = dict(enumerate(drawn(ours))), drawn(ours, "propensity")
    p = p[1] if arms == 2 else dict(reversed([*enumerate(p)]))
    fit = effect(table, outcome_draws=m, propensity_draws=p, **options)
    columns = ["estimate", "se", "low", "high"]
    np.testing.assert_allclose(fit.tidy()[columns], ours.tidy()[columns], rtol=1e-8)
    assert not about_draws(fit)


def test_arms_go_by_level_and_not_by_position():
    expected = effect(outcome_draws=ARMS).estimate
    named = TRIAL.assign(a=TRIAL["a"].map({0: "placebo", 1: "drug"}))
    array = xr.DataArray([ARMS[1], ARMS[0]], {"arm": ["drug", "placebo"]}, ("arm", *DIMS))
    assert effect(named, treated="drug", outcome_draws=array.T).estimate == pytest.approx(expected)
    assert effect(TRIAL.astype({"a": bool}), outcome_draws=ARMS).estimate == pytest.approx(expected)
    flipped = effect(treated=0, outcome_draws=ARMS)
    assert flipped.estimate == pytest.approx(-expected, abs=2 * error_of(flipped))
    assert "which level or arm" in about_draws(effect(outcome_draws={0: ARMS[1], 1: ARMS[0]}))


def test_rows_go_by_label_unless_the_labels_only_count_them():
    expected, order = mean(outcome_draws=M).estimate, np.random.default_rng(0).permutation(300)
    named = TABLE.set_axis([f"id{i}" for i in range(300)])
    shuffled = xr.DataArray(M, {"unit": list(named.index)}, DIMS).isel(unit=order)
    assert mean(named, outcome_draws=shuffled.transpose("unit", ...)).estimate == expected
    with pytest.raises(bd.InputError, match="not the table's index"):
        mean(outcome_draws=shuffled)
    counted = xr.DataArray(M, {"unit": np.arange(300)}, DIMS)
    assert mean(TABLE.set_axis(order), outcome_draws=counted).estimate == expected


def test_rows_that_are_left_out_may_be_given_or_not():
    kept = np.arange(300) % 5 > 0
    expected = mean(TABLE[kept], outcome_draws=M[..., kept]).estimate
    table = TABLE.assign(x1=TABLE["x1"].where(kept))
    for draws in np.where(kept, M, np.nan), M[..., kept]:
        fit = mean(table, outcome_draws=draws, missing_covariates="drop")
        assert fit.estimate == expected
        assert (fit.rows()["prediction"].notna() == kept).all()


def test_the_longer_chains_are_thinned_and_the_fit_says_so():
    fit = mean(outcome_draws=M, propensity_draws=P[:, :100])
    assert fit.estimate == mean(outcome_draws=M[:, ::4], propensity_draws=P[:, :100]).estimate
    assert "`outcome_draws` was thinned from 400 to 100 in each chain." in fit.notes


SQUARE = around(line(TABLE), shape=(2, 300))
BINARY = with_family(TABLE, "bernoulli")
NOISE = np.random.default_rng(2).standard_normal(M.shape)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"outcome_draws": M[0]}, r"draws\[None\]"),
        ({"outcome_draws": M.swapaxes(0, 1)}, "400 chains of 2 draws"),
        ({"outcome_draws": M.swapaxes(1, 2)}, "transpose it"),
        ({"outcome_draws": SQUARE.swapaxes(1, 2)}, "second axis"),
        ({"outcome_draws": M[..., TABLE["t"]]}, "as many as one group"),
        ({"outcome_draws": np.where(TABLE["t"], M, np.nan)}, "missing or infinite in 1"),
        ({"outcome_draws": np.ma.masked_greater(M, 14)}, "missing or infinite"),
        ({"outcome_draws": np.where(TABLE["t"], TABLE["y"], M)}, "repeats the observed"),
        ({"outcome_draws": M.astype(str)[:, :4]}, "array of numbers"),
        ({"outcome_draws": xr.DataArray(M)}, "needs 'chain'"),
        ({"outcome_draws": xr.Dataset({"mu": (DIMS, M)})}, "one variable"),
        ({"outcome_draws": {1: M}}, "a mean has none"),
        ({"outcome_draws": M - 10, "table": BINARY, "family": "bernoulli"}, "inverse link"),
        ({"outcome_draws": NOISE > 0, "table": BINARY}, "posterior predictive"),
        ({"propensity_draws": logit(P)}, "inverse link"),
        ({"propensity_draws": P * (TABLE["x1"] > 0).to_numpy()}, "infinite"),
        ({"outcome_draws": M, "propensity_draws": P[:1]}, "2 chains"),
        ({"outcome_draws": M, "draws": 500}, "Leave out `chains` and `draws`"),
        ({"outcome_draws": M, "model": print}, "Give one of them"),
        ({"outcome_draws": M, "priors": {"sigma": bd.Prior("HalfNormal")}}, "where it is made"),
        ({"propensity_draws": P, "priors": {"alpha": bd.Prior("Normal")}}, "alpha"),
        ({"propensity_draws": P, "table": TABLE.assign(p=0.5), "known_propensity": "p"}, "both"),
        ({"outcome_draws": M, "table": TABLE.assign(y=TABLE["full"])}, "no effect"),
        ({"outcome_draws": M, "method": "bayes-linear", "table": TABLE.assign(w=2), "weights": "w"},
         "survey design"),
    ],
)  # fmt: skip
def test_what_cannot_be_right_is_refused(options, said):
    with pytest.raises(bd.InputError, match=said):
        mean(**options)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"outcome_draws": M}, "each of the arms"),
        ({"outcome_draws": {1: M}}, "each of the arms"),
        ({"outcome_draws": {0: M, 1: M}}, "no effect"),
        ({"outcome_draws": {0: M, 2: M}}, "the arm 2"),
        ({"outcome_draws": {**ARMS, "1": M}}, "twice"),
        ({"outcome_draws": {0: M, 1: M[:1]}}, "differ in shape"),
        ({"propensity_draws": {0: P, 1: P}}, "add up to 1"),
        ({"propensity_draws": P, "table": trial(300, arms=3)}, "each of the arms"),
    ],
)
def test_arms_that_cannot_be_right_are_refused(options, said):
    with pytest.raises(bd.InputError, match=said):
        effect(**options)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"outcome_draws": M + NOISE}, "posterior predictive"),
        ({"outcome_draws": np.log(M)}, "its scale"),
        ({"outcome_draws": M[..., ::-1]}, "order of its rows"),
        ({"outcome_draws": around(line(TABLE), sd=0)}, "same in every draw"),
        ({"propensity_draws": 1 - P}, "which level"),
    ],
)
def test_what_is_hardly_right_is_warned_of(options, said):
    assert said in about_draws(mean(**options))


def test_a_model_may_have_been_fitted_with_the_survey_weights_or_without():
    table = TABLE.assign(w=np.where(TABLE["x1"] > 0.5, 10, 1))
    for weights in table["w"], np.ones(300):
        level = np.average(table["y"].fillna(0), weights=weights * table["t"])
        assert not about_draws(mean(table, weights="w", outcome_draws=around(np.full(300, level))))


def test_chains_that_disagree_are_told_of():
    apart = np.array([0, 0.02])[:, None, None]
    fit = mean(outcome_draws=M + 5 * apart, propensity_draws=P * (1 - 2 * apart))
    told = [finding for finding in fit.findings if finding.code == "high-r-hat"]
    assert sum("_average" in finding.text for finding in told) == 2
    assert len({finding.severity for finding in told}) == 1


@pytest.mark.parametrize("name", METHODS)
def test_each_method_takes_them_or_says_why_not(name):
    for key, value in {"outcome_draws": M, "propensity_draws": P}.items():
        if name == "bayes-dr" or (name, key) == ("bayes-linear", "outcome_draws"):
            assert "given as draws" in mean(method=name, **{key: value}).summary()
        else:
            with pytest.raises(bd.InputError, match=f"here: '{name}' .* Use .*'bayes-dr'"):
                mean(method=name, **{key: value})


def test_compare_hands_them_to_the_methods_that_take_them():
    other = bd.Method("bayes-linear", outcome_draws=M + 0.1, label="other")
    found = bd.compare(
        TABLE, FORMULA, methods=["ols", "bayes-linear", other], outcome_draws=M, **QUIET
    )
    ols, first, second = found["estimate"]
    assert ols == mean(method="ols").estimate
    assert first == mean(method="bayes-linear", outcome_draws=M).estimate
    assert second - first == pytest.approx(0.1 * (~TABLE["t"]).mean(), abs=0.002)
    for options in {"methods": [other]}, {"methods": "bayes-dr", "model": print}:
        with pytest.raises(bd.InputError, match="A study does not take"):
            bd.simulate("kang-schafer", 100, 2, **options)


def test_a_saved_fit_has_all_but_predictions_and_models(tmp_path):
    table, draws = TABLE.assign(w=np.linspace(1, 2, 300)), M.copy()
    fit = mean(table, outcome_draws=draws, propensity_draws=P, weights="w")
    rows = fit.rows()
    draws += 100
    fit.save(tmp_path / "fit.nc")
    for copy in fit, bd.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit)):
        assert copy.summary() == fit.summary()
        assert "outcome_draws=outcome_draws," in copy._analysis.call
        pd.testing.assert_frame_equal(copy.rows(), rows)
        filled = copy.imputations(2)[0]
        assert (filled["y"] - line(TABLE))[~TABLE["t"]].std() == pytest.approx(1, abs=4 / 250**0.5)
        with pytest.raises(bd.InputError, match="only by its draws"):
            copy.predict(TABLE)
    for ask in lambda: fit.models["outcome"], fit.sample_prior:
        with pytest.raises(bd.InputError, match="given as `outcome_draws`"):
            ask()


@pytest.mark.slow
@pytest.mark.parametrize("given", ["outcome_draws", "propensity_draws"])
def test_diagnostics_and_the_report(given, tmp_path):
    draws = {"outcome_draws": ARMS, "propensity_draws": expit(around(0.6 * TRIAL["x1"]))}
    fit = effect(TRIAL.assign(y=TRIAL["y"].mask(TRIAL.index % 7 == 0)), **{given: draws[given]})
    assert set(fit.diagnostics().samplers["stage"]) == {"outcome", "propensity", "response"}
    assert fit.idata["posterior"][given.replace("draws", "average")].shape[:2] == SHAPE
    assert fit.sensitivity([0.0, 1.0]).tidy()["estimate"].iloc[0] == pytest.approx(fit.estimate)
    page = fit.report(tmp_path / "fit.html", methods=["ols", "bayes-linear"]).read_text("utf-8")
    assert "given as draws" in page
    if given == "propensity_draws":
        assert set(fit.models) == {"outcome", "response"}
        assert set(fit.sample_prior(5)["prior"].data_vars) == {"beta", "sigma", "gamma"}


def test_flags_read_files_and_unpickle_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TRIAL.to_csv("trial.csv", index=False)
    np.save("m0.npy", ARMS[0])
    xr.DataArray(ARMS[1], dims=DIMS, name="mu").T.to_netcdf("m1.nc")
    np.save("objects.npy", ARMS[0][:, :4].astype(object))

    def run(*files):
        words = ["effect", "trial.csv", "--outcome", FORMULA, "--treatment", "a", "--seed", "1"]
        words += ["--method", "bayes-dr", "--json", "--save", "fit.nc", "--outcome-draws", *files]
        return CliRunner().invoke(main, words)

    found = json.loads(run("0=m0.npy", "1=m1.nc").stdout)
    assert found["estimate"] == pytest.approx(effect(outcome_draws=ARMS).estimate)
    assert "outcome_draws={'0': 'm0.npy', '1': 'm1.nc'}" in bd.load("fit.nc")._analysis.call
    for file in "objects.npy", "trial.csv":
        assert "Cannot read --outcome-draws" in run(f"0={file}", "1=m1.nc").output

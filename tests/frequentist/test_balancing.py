"""Balancing weights and TMLE, against published answers, their own equations and differences."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog, root
from scipy.special import expit, logit

import bayes_dr as bd
from bayes_dr.core.estimands import estimands_of
from bayes_dr.core.fit import Cache
from bayes_dr.core.raking import obstacles, rake
from bayes_dr.core.settings import Settings
from bayes_dr.data.prepare import prepare
from bayes_dr.models.context import Context
from bayes_dr.models.target import TargetRows
from benchmarks.balancing import reproduce
from tests.frequentist.test_answers import plugged_in_se
from tests.frequentist.test_sandwich import check_influence, with_gaps
from tests.frequentist.variants import run
from tests.populations import FORMULA, nonresponse, trial, with_family

KINDS = ["entropy", "cbps", "tilting"]
WEIGHTED = ["ht", "ipw-pop", "ipw-nr", "bc-ols", "wls", "wls(form=nr)", "inv-pi-cov", "tmle"]
NAMES = {"entropy_balancing": "entropy", "cbps_exact": "cbps", "tilting": "tilting"}


def answers(shared_data, estimators):
    """Yield the rows of answers_more.csv for these estimators, with their options and tables."""
    rows = pd.read_csv(shared_data / "answers_more.csv", keep_default_na=False)
    ours = rows["options"].str.contains("capability=3") & rows["estimator"].isin(estimators)
    for row in rows[ours].itertuples():
        options = dict(pair.split("=", 1) for pair in row.options.split(";"))
        table = pd.read_csv(shared_data / f"{row.dataset}.csv")
        if "observed" in options:
            table[row.outcome] = table[row.outcome].where(table[options["observed"]] == 1)
        if options.get("rows") == "complete":
            table = table.dropna(subset=[row.outcome])
        yield row, options, table


def test_the_known_answers_of_balancing_weights(shared_data):
    found = list(answers(shared_data, [*NAMES, "ipw_hajek"]))
    assert len(found) == 13
    for row, options, table in found:
        formula = f"{row.outcome} ~ {row.outcome_model or 1}"
        given = {"propensity": row.propensity_model, "weighting": NAMES.get(row.estimator)}
        given["method"] = "wls" if row.outcome_model else "ipw"
        if row.treatment:
            fit = bd.effect(table, formula, treatment=row.treatment, estimand=row.estimand, **given)
            arms = fit.rows()["weight"].groupby(table[row.treatment])
            sizes = [w.sum() ** 2 / (w @ w) for _, w in arms]
            assert sizes == pytest.approx([*map(float, options["ess"].split(":"))], abs=0.006), row
        else:
            fit = bd.mean(table, formula, **given)
        assert fit.estimate == pytest.approx(float(row.estimate), abs=float(row.tolerance)), row
        if options.get("se") == "stacked":  # the others hold the covariates' means fixed
            assert fit.se == pytest.approx(float(row.se), abs=float(options["se_tolerance"])), row


def test_the_known_answers_of_tmle(shared_data):
    found = list(answers(shared_data, ["tmle"]))
    assert len(found) == 8
    for row, options, table in found:
        roles = {"propensity": row.propensity_model, "response": options.get("missingness_model")}
        formula = f"{row.outcome} ~ {row.outcome_model}"
        sample = prepare(table, formula, treatment=row.treatment, **roles)
        family = "bernoulli" if "outcome_family" in options else "gaussian"
        fit = run(sample, f"tmle(targeting={options['targeting']})", family=family)
        (control, treated), ratio = fit.means, row.estimand == "risk_ratio"
        estimate = treated / control if ratio else treated - control
        assert estimate == pytest.approx(float(row.estimate), abs=float(row.tolerance)), row
        # The sources take the fitted values as known.
        se = plugged_in_se(
            "influence", sample, fit, [-1, 1] / (fit.means if ratio else np.ones(2)), None
        )
        assert se == pytest.approx(float(row.se), abs=float(options["se_tolerance"])), row


@pytest.mark.parametrize("seed", range(20))
def test_raking_succeeds_just_where_a_linear_program_finds_weights(seed):
    rng = np.random.default_rng(seed)
    x = np.vstack([np.ones(25), rng.standard_normal((4, 25)) * [[1], [1e6], [1e-4], [1]]])
    weights, totals = rng.uniform(0.5, 2, 25), 900 * (x.mean(axis=1) + x.std(axis=1) * 0.6)
    found = rake(x, weights, totals)

    def possible(terms):
        size = np.abs(x[terms]).max(axis=1)
        return linprog(
            np.zeros(25), A_eq=x[terms] / size[:, None], b_eq=totals[terms] / size
        ).success

    assert (found is not None) == possible([*range(5)])
    if found:
        np.testing.assert_allclose(x @ (weights * found.ratios), totals, 1e-9)
    else:
        terms = obstacles(x, weights, totals)
        assert not possible([0, *terms])
        assert all(possible([0, *(k for k in terms if k != j)]) for j in terms)


@pytest.mark.parametrize("kind", KINDS)
def test_a_weighted_mean_solves_its_equations(kind):
    table = nonresponse(bend=1).assign(w=np.random.default_rng(3).uniform(1, 5, 400))
    x, t, w = table.assign(one=1)[["one", "x1", "x2"]].to_numpy(), table["t"], table["w"]

    def inverse(b):
        return np.exp(x @ b) if kind == "entropy" else 1 / expit(x @ b)

    def equations(b):
        other = ~t / expit(-x @ b) if kind == "cbps" else 1
        return (w * (t * inverse(b) - other)) @ x

    weights = w * t * inverse(root(equations, np.zeros(3), tol=1e-12).x)
    fit = bd.mean(table, FORMULA, method="ipw", weighting=kind, weights="w")
    assert fit.estimate == pytest.approx(np.average(table["full"], weights=weights), abs=1e-8)
    np.testing.assert_allclose(fit.rows()["weight"], weights, 1e-7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
@pytest.mark.parametrize(("arms", "gaps"), [(2, []), (2, [0, 1]), (3, [1])])
def test_effects_are_balanced_exactly_and_have_their_sandwich(kind, estimand, arms, gaps):
    table = with_gaps(trial(300, arms=arms), gaps).eval("y = y + x1 ** 2")
    given = {"treatment": "a", "reference": 0 if arms > 2 else None}
    if (kind, estimand, arms) == ("cbps", "ate", 3):
        with pytest.raises(bd.InputError, match=r"3 arms.*'tilting'"):
            bd.effect(table, FORMULA, method="ipw", weighting=kind, **given)
        return
    sample, settings = prepare(table, FORMULA, **given), Settings(estimand, weighting=kind)
    context, x = Context(sample, settings, Cache()), table[["x1", "x2"]].to_numpy()
    each = [TargetRows(context, target) for target in estimands_of(sample, settings)]
    means = np.array([np.average(x, 0, (p.cases * p.inverse).value) for p in each])
    mutual = (kind, estimand) == ("cbps", "ate")
    goal = means[0] if mutual else np.average(x, 0, each[0].members.value)
    np.testing.assert_allclose(means - goal, 0, atol=1e-9)
    for method in ("ipw-nr", "wls"):
        check_influence(sample, method, estimand=estimand, weighting=kind)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", WEIGHTED)
def test_the_sandwich_of_a_mean(method, kind):
    check_influence(prepare(nonresponse(bend=1), FORMULA), method, weighting=kind)


@pytest.mark.parametrize("method", ["tmle", "tmle(targeting=weight)"])
@pytest.mark.parametrize("estimand", ["ate", "att", "ato"])
@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "poisson"])
def test_the_sandwich_of_tmle(method, estimand, family):
    table = with_gaps(with_family(trial(300, arms=3), family), [1])
    sample = prepare(table, "y ~ C(a) + x1", propensity="x1 + x2", treatment="a", reference=0)
    check_influence(sample, method, estimand=estimand, family=family)


def test_tmle_is_one_logistic_step_and_says_what_it_clipped():
    table = with_family(nonresponse(), "bernoulli").eval("y = y * (x1 > -0.5)")
    plain = bd.mean(table, FORMULA, method="bc-ols").rows()
    start, weight, y = plain["prediction"], plain["weight"], table["y"].fillna(0)
    eta = logit(start.clip(0.0005, 0.9995))
    step = root(lambda e: weight @ (y - expit(eta + e[0])), [0.0], tol=1e-13).x
    fit = bd.mean(table, FORMULA, method="tmle(targeting=weight)")
    np.testing.assert_allclose(fit.rows()["prediction"], expit(eta + step[0]), 1e-7)
    np.testing.assert_allclose(fit.predict(table)["prediction"], expit(eta + step[0]), 1e-7)
    assert fit.estimate == pytest.approx(expit(eta + step[0]).mean())
    moved = (~start.between(0.0005, 0.9995)).sum()
    assert moved
    assert f"TMLE clipped {moved} of the predictions" in " ".join(fit.summary().split())


def test_tmle_takes_an_arm_without_events():
    table = with_family(trial(), "bernoulli").eval("y = y * a")
    means = run(prepare(table, FORMULA, treatment="a"), "tmle").means
    assert means[0] == 0
    assert 0.4 < means[1] < 0.7


def test_methods_that_share_a_cache_keep_their_own_weights():
    table, names = nonresponse(bend=1), ["wls", *(f"wls(weighting={kind})" for kind in KINDS)]
    names += ["tmle", "bc-ols"]
    alone = [bd.mean(table, FORMULA, method=name).estimate for name in names]
    assert len(set(alone)) == 6
    assert bd.compare(table, FORMULA, methods=names).tidy()["estimate"].tolist() == alone


@pytest.mark.parametrize("kind", KINDS)
def test_the_bootstrap_balances_again(kind):
    table = nonresponse(noise=0.0)  # so that only the covariates' means vary
    fit = run(prepare(table, FORMULA), "ipw", weighting=kind, se="bootstrap", resamples=100)
    se = np.sqrt(run(prepare(table, FORMULA), "ipw", weighting=kind).covariance[0, 0])
    assert abs(np.log(fit.draws[:, 0].std() / se)) < 3.5 / np.sqrt(2 * 100)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("column", "named"),
    [
        (lambda d: d["a"] * 10 + d["x2"].clip(-1, 1), "'u'"),
        (lambda d: np.where((d["a"] == 1) & (d["x2"] > 1), "east", "west"), "'u' has level 'east'"),
        (lambda d: 0.1 * d["a"] - d["x1"] + 0.01 * np.sin(d["y"]), "'u', 'x1'"),
    ],
)
def test_balance_out_of_reach_names_the_covariate(kind, column, named):
    table = trial().assign(u=column)
    with pytest.raises(bd.InputError, match=f"Balance cannot be reached.*{named}"):
        bd.effect(table, f"{FORMULA} + u", treatment="a", method="ipw", weighting=kind)


def test_controls_unlike_any_treated_row_get_no_weight():
    table = trial().eval("u = (a == 0) & (x2 > 1)")
    given = {"treatment": "a", "method": "ipw", "weighting": "entropy", "estimand": "att"}
    fit, without = bd.effect(table, f"{FORMULA} + u", **given), table[~table["u"]]
    assert fit.estimate == pytest.approx(bd.effect(without, FORMULA, **given).estimate, abs=1e-7)
    assert f"{table['u'].sum()} of the" in fit.summary()


def test_the_population_is_matched_even_if_the_nonrespondents_cannot_be():
    rng = np.random.default_rng(0)
    x = np.append(rng.uniform(0, 1, 180), [0.5, 0.7, *rng.uniform(1, 1.5, 18)])
    table = pd.DataFrame({"x": x, "y": np.where(np.arange(200) < 180, 2 * x, np.nan)})
    fit = bd.mean(table, "y ~ x", method="ipw", weighting="entropy")
    assert fit.estimate == pytest.approx(2 * x.mean())
    assert "match the nonrespondents alone" in " ".join(fit.summary().split())
    with pytest.raises(bd.InputError, match=f"mean of {x[180:].mean():.6g} in 'x'"):
        bd.mean(table, "y ~ x", method="ipw", weighting="entropy", estimand="nonrespondents")


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        ({"method": "bayes-flex"}, "Bayesian.*method='ipw-pop'"),
        ({"method": "ols"}, "does not weight"),
        ({"method": "wls(form=coarsened)"}, "in this form does not weight"),
        ({"method": "bc-ols(correction=stratified, weighting=cbps)"}, "in this form"),
        ({"method": "pi-cov(weighting=cbps)"}, "does not weight"),
        ({"link": "robit"}, "no other `link`"),
        ({"clip": (0.1, 0.9)}, "undo the balance"),
        ({"estimand": "ato"}, "ATO"),
        ({"known_propensity": "p"}, "known_propensity"),
        ({"weighting": "ebal"}, "Did you mean 'entropy'"),
    ],
)
def test_refusals_give_the_reason(given, reason):
    given = {"method": "ipw", "weighting": "cbps"} | given
    with pytest.raises(bd.InputError, match=reason):
        bd.effect(trial().assign(p=0.5), FORMULA, treatment="a", **given)


def test_a_short_study_gives_the_reference_bias_and_rmse(shared_data):
    found = reproduce(shared_data, [200], reps=150, seed=1)
    assert len(found) == 10
    assert found["agrees"].all(), found

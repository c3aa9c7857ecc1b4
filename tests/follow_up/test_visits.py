"""Visits and auxiliary columns: against published figures, likelihoods and known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import bayes_dr as bd
from tests.follow_up import populations
from tests.follow_up.populations import RIGHT, small_trial, trial
from tests.follow_up.test_censored import BAYESIAN, QUICK, codes

LONG = {"subject": "id", "visit": "visit"}
CLASSICAL = ["ipw", "ht", "ols", "aipw", "wls", "tmle"]


def effect(table, formula="y ~ t + base + sex", method="aipw", **options):
    options = QUICK | options if method.startswith("bayes") else options
    return bd.effect(table, formula, treatment="t", method=method, **LONG | options)


@pytest.fixture(scope="module")
def small():
    return small_trial(160, np.random.default_rng(1))


@pytest.fixture(scope="module")
def large():
    return trial(5000, np.random.default_rng(2))


@pytest.mark.parametrize(
    ("dropout", "estimate", "se"),
    [
        ("mar", -2.830, 1.123),
        ("jump-to-reference", -2.148, 1.135),
        ("copy-reference", -2.394, 1.112),
        ("copy-increments", -2.479, 1.112),
    ],
)
def test_the_published_bayesian_imputations(shared_data, dropout, estimate, se):
    fit = bd.effect(
        shared_data / "antidepressant.csv",
        "CHANGE ~ THERAPY + BASVAL + GENDER",
        treatment="THERAPY",
        reference="PLACEBO",
        subject="PATIENT",
        visit="VISIT",
        dropout=dropout,
        method="bayes-linear",
        random_seed=1,
    )
    # A tenth of the SE for rbmi's other priors and its one slope for GENDER, which here has one at
    # each visit, and two Monte Carlo errors of 4,000 draws
    assert fit.estimate == pytest.approx(estimate, abs=se / 10 + 2 * se / 4000**0.5)
    assert fit.se == pytest.approx(se, abs=se / 10 + 2 * se / 8000**0.5)
    assert ("anchored to the information under MAR" in " ".join(fit.summary().split())) == (
        dropout != "mar"
    )


def test_a_shift_after_dropout_moves_the_effect_and_its_error_as_in_rbmi(shared_data):
    """At a shift of 5 the jackknife's SE grows from 1.1067 to 1.1470. Its SEs are 2% above ours."""
    fit = bd.effect(
        shared_data / "antidepressant.csv",
        "CHANGE ~ THERAPY + BASVAL",
        treatment="THERAPY",
        reference="PLACEBO",
        subject="PATIENT",
        visit="VISIT",
        method="ols",
    )
    moved = fit.sensitivity([5])
    assert moved.tidy()["estimate"][0] - fit.estimate == pytest.approx(5 * 0.2414, rel=0.02)
    assert moved.tidy()["se"][0] - fit.se == pytest.approx(1.1470 - 1.1067, abs=0.005)
    assert fit.sensitivity([moved.tipping_point]).tidy()["high"][0] == pytest.approx(0, abs=1e-6)


def mixed_model(table):
    """Return each visit's effect by maximum likelihood, with an unstructured covariance."""
    y = table.pivot(index="id", columns="visit", values="y")
    x = table.groupby("id").first().assign(one=1).loc[y.index, ["one", "t", "base"]].to_numpy()
    y, k = y.to_numpy(), y.shape[1]
    patterns, which = np.unique(~np.isnan(y), axis=0, return_inverse=True)

    def deviance(theta):
        root, total = np.zeros((k, k)), 0
        root[np.tril_indices(k)] = theta[3 * k :]
        residuals = y - x @ theta[: 3 * k].reshape(3, k)
        for j, seen in enumerate(patterns):
            own, spread = (
                residuals[which.ravel() == j][:, seen],
                (root @ root.T)[np.ix_(seen, seen)],
            )
            total += len(own) * np.linalg.slogdet(spread)[1] + np.sum(
                own.T * np.linalg.solve(spread, own.T)
            )
        return total / 2

    fit = minimize(deviance, np.r_[np.zeros(3 * k), np.eye(k)[np.tril_indices(k)]], jac="3-point")
    return fit.x[k : 2 * k], np.sqrt(fit.hess_inv.diagonal()[k : 2 * k])


def test_the_linear_posterior_is_the_mixed_model_and_uses_the_visits_after_a_gap():
    table = small_trial(400, np.random.default_rng(3), visits=3, gaps=0.35)
    effects, errors = (np.roll(x, 1) for x in mixed_model(table))
    fit = effect(table, "y ~ t + base", "bayes-linear", draws=1000).tidy()[:3]
    # The 200 sets of gaps leave a Monte Carlo error of about 0.05 SD.
    assert np.allclose(fit["estimate"], effects, atol=0.15 * errors)
    assert np.allclose(fit["se"], errors, rtol=0.12)
    classical = effect(table, "y ~ t + base", "ols")
    assert "values-after-gaps" in codes(classical)
    assert classical.se > 1.1 * fit["se"][0]


@pytest.mark.parametrize("method", CLASSICAL + BAYESIAN)
@pytest.mark.study
def test_right_models_find_the_truth_at_each_visit(large, method):
    tidy = effect(large, f"y ~ {RIGHT}", method).tidy()
    assert list(tidy["quantity"][:3]) == ["ate[visit=3]", "ate[visit=1]", "ate[visit=2]"]
    errors = (tidy["estimate"][:5] - [6, 2, 4, *populations.MEANS]) / tidy["se"][:5]
    assert errors.abs().max() < 3.3, tidy


@pytest.mark.parametrize("method", ["aipw", "wls", "tmle", "bayes-dr"])
def test_a_right_model_of_staying_makes_up_for_a_wrong_one_of_the_outcome(large, method):
    fit = effect(large, "y ~ z4", method, response=f"{RIGHT} + lag(y)")
    assert abs(fit.estimate - 6) < 3.3 * fit.se
    alone = effect(large, "y ~ z4", "ols", response=f"{RIGHT} + lag(y)")
    assert abs(alone.estimate - 6) > 4 * alone.se
    assert "differs-from-aipw" in codes(alone)


@pytest.mark.parametrize("dropout", populations.BY_REFERENCE)
def test_each_assumption_moves_the_effect_as_its_closed_form_does(large, dropout):
    mar, moved = (
        effect(large, f"y ~ t + {RIGHT}", "bayes-linear", dropout=x) for x in ("mar", dropout)
    )
    # The change is a share, at most 0.4, of effects that are each known to about `se`.
    change = populations.BY_REFERENCE[dropout] - 6
    assert moved.estimate - mar.estimate == pytest.approx(change, abs=3.3 * 0.4 * mar.se)
    assert moved.se == pytest.approx(mar.se, rel=0.2)


def binary_trial(n, rng, visits, complete=False):
    x, t = rng.standard_normal(n), rng.integers(2, size=n)
    y, stays, outcomes, seen = np.zeros(n), np.ones(n, bool), [], []
    for _ in range(visits):
        stays = stays & (complete | (rng.random(n) < expit(3 - 2 * y)))
        y = 1.0 * (rng.random(n) < expit(-1.5 + x + 0.7 * t + 2.5 * y))
        outcomes.append(y)
        seen.append(stays)
    return populations.stacked(pd.DataFrame({"x": x, "t": t}), outcomes, seen)


@pytest.mark.parametrize(
    ("method", "visits"),
    [("tmle", 3), ("aipw", 3), ("bayes-linear", 3), ("bayes-linear", 7), ("bayes-flex", 3)],
)
@pytest.mark.study
def test_a_binary_outcome_finds_the_truth(method, visits):
    whole = binary_trial(200_000, np.random.default_rng(0), visits, complete=True)
    truths = whole.query("visit == @visits").groupby("t")["y"].mean()
    table = binary_trial(2500, np.random.default_rng(4), visits)
    family = {} if method == "bayes-flex" else {"family": "bernoulli"}
    arms, plain = (
        fit.tidy()[visits : visits + 2]
        for fit in (effect(table, "y ~ t + x", method, **family), effect(table, "y ~ 1", "naive"))
    )
    assert (np.abs(arms["estimate"] - truths.to_numpy()) < 3.3 * arms["se"]).all()
    assert (np.abs(plain["estimate"] - truths.to_numpy()) > 3.3 * plain["se"]).any()


@pytest.mark.parametrize(
    "options",
    [{"method": x} for x in CLASSICAL]
    + [
        {"method": "wls", "formula": "y ~ base", "response": "t * lag(y)", "estimand": "att"},
        {"method": "tmle", "formula": "I(y > 0) ~ base", "subset": "sex == 1"},
        {"method": "aipw", "formula": "I(y > 0) ~ t + base", "family": "bernoulli"},
    ],
    ids=str,
)
def test_a_subjects_influence_is_the_derivative_in_its_weight(small, options):
    influence = effect(small, baseline="base", **options).rows()["influence"].fillna(0)
    direction = np.random.default_rng(0).standard_normal(len(small))[small["id"]]
    up, down = (
        effect(
            small.assign(w=1 + step * direction), baseline="base", weights="w", se="none", **options
        )
        for step in (1e-4, -1e-4)
    )
    assert (up.estimate - down.estimate) / 2e-4 == pytest.approx(influence @ direction, rel=2e-3)


@pytest.mark.parametrize("method", ["aipw", "bayes-linear", "bayes-flex"])
def test_an_auxiliary_mends_the_dropout_and_leaves_the_effect(method):
    """The arm moves `early`, which moves both y and who has y. The effect is 2 + 1."""
    rng, n = np.random.default_rng(5), 3000
    x, t = rng.standard_normal(n), rng.integers(2, size=n)
    early = x + 2 * t + 2 * rng.standard_normal(n)
    kept = np.where(rng.random(n) < expit(early), "yes", "no")
    y = np.where(rng.random(n) < expit(2 - early), early + t + rng.standard_normal(n), np.nan)
    table = pd.DataFrame({"x": x, "t": t, "early": early, "kept": kept, "y": y})
    given = {"treatment": "t", "method": method} | (QUICK if method != "aipw" else {})
    fit = bd.effect(table, "y ~ .", auxiliary="early + kept", **given)
    assert abs(fit.estimate - 3) < 3.3 * fit.se
    for formula in ("y ~ x", "y ~ x + early"):
        assert abs(bd.effect(table, formula, **given).estimate - 3) > 3.3 * fit.se
    with pytest.raises(bd.InputError, match="would adjust the effect away"):
        bd.effect(table, "y ~ x + early", auxiliary="early", **given)


def test_an_auxiliary_at_each_visit_informs_the_later_ones():
    """Subjects leave by a marker that foretells the next outcome, and that no outcome shows."""
    rng, n = np.random.default_rng(6), 3000
    t, marker = rng.integers(2, size=n), rng.standard_normal(n)
    outcomes = [rng.standard_normal(n), t + 2 * marker + rng.standard_normal(n)]
    seen = [np.ones(n, bool), rng.random(n) < expit(1 - 1.5 * t * marker)]
    table = populations.stacked(pd.DataFrame({"t": t}), outcomes, seen)
    table["marker"] = np.where(table["visit"] == 1, marker[table["id"]], rng.random(len(table)))
    for method in ("wls", "bayes-flex"):
        fit = effect(table, "y ~ 1", method, auxiliary="marker")
        assert (
            abs(fit.estimate - 1) < 3.3 * fit.se < abs(effect(table, "y ~ 1", method).estimate - 1)
        )


@pytest.mark.parametrize("method", ["aipw", "bayes-flex"])
def test_absent_rows_and_missing_outcomes_mean_the_same_in_any_order(small, method):
    every = pd.MultiIndex.from_product([range(160), range(1, 5)], names=["id", "visit"])
    padded = small.set_index(["id", "visit"]).reindex(every).reset_index()
    padded["visit"] = padded["visit"].map({1: "week 2", 2: "week 4", 3: "week 8", 4: "week 12"})
    wanted, fit = (
        effect(small, method=method),
        effect(padded[::-1].sort_values("id"), method=method),
    )
    assert fit.tidy()["quantity"][0] == "ate[visit=week 12]"
    assert (fit.n, fit.n_observed) == (160, small.query("visit == 4")["y"].count())
    assert np.allclose(fit.tidy()["estimate"], wanted.tidy()["estimate"])


@pytest.mark.parametrize("method", CLASSICAL + BAYESIAN)
@pytest.mark.parametrize("leavers", [1, 2])
def test_a_visit_at_which_one_or_two_leave_does_not_stop_the_fit(method, leavers):
    table = small_trial(60, np.random.default_rng(7))
    table = table[table.groupby("id")["y"].transform("count") == 4]
    worst = table.query("visit == 3").nlargest(leavers, "y")["id"]
    fit = effect(table[~(table["id"].isin(worst) & (table["visit"] == 4))], method=method)
    whole = effect(table, method=method)
    assert abs(fit.estimate - whole.estimate) < whole.se
    assert fit.interval[0] < whole.estimate < fit.interval[1] < np.inf


def test_completed_tables_have_the_users_layout_and_the_fits_answer(small):
    table = small.assign(note=small["visit"] * 10, site=(small["id"] % 3).astype(str))
    fit = effect(table, method="bayes-linear", dropout="jump-to-reference")
    tables = fit.imputations(60)
    first = tables[0].set_index(["id", "visit"])
    assert list(tables[0].columns) == list(table.columns)
    assert len(first) == 160 * 4
    assert first[["y", "t", "base", "site"]].notna().all(axis=None)
    assert first["note"].isna().sum() == 160 * 4 - len(table)
    seen = table.dropna(subset="y").set_index(["id", "visit"])["y"]
    assert first["y"][seen.index].equals(seen)

    def answers(tables):
        lasts = (each.query("visit == 4") for each in tables)
        return np.array(
            [np.linalg.lstsq(x[["t", "base", "sex"]].assign(a=1), x["y"])[0][0] for x in lasts]
        )

    plain = answers(tables)
    assert abs(plain.mean() - fit.estimate) < 3.3 * np.hypot(
        plain.std() / 60**0.5, fit.se / 300**0.5
    )
    moved = answers(fit.imputations(60, shift=2)) - plain
    wanted = fit.sensitivity([2]).tidy()["estimate"][0] - fit.estimate
    assert np.allclose(moved, wanted, atol=0.03)


def test_the_table_and_the_plot_say_who_was_seen_when():
    table = small_trial(200, np.random.default_rng(8), gaps=0.1)
    fit, wide = (
        effect(table, method="ols"),
        table.query("t == 1").pivot(index="id", columns="visit", values="y"),
    )
    counts = fit.diagnostics().follow_up.query("arm == '1'")
    assert counts["seen"].tolist() == wide.count().tolist()
    assert counts["left"].tolist() == [wide.loc[:, k:].isna().all(axis=1).sum() for k in wide]
    ax, tidy = fit.plot("visits"), fit.tidy().set_index("quantity")["estimate"]
    assert np.allclose(ax.lines[2].get_ydata(), [tidy[f"mean[1][visit={k}]"] for k in wide])
    assert np.allclose(ax.lines[3].get_ydata(), wide.mean())


@pytest.mark.parametrize(
    ("change", "options", "cure"),
    [
        (lambda x: pd.concat([x, x[5:6]]), {}, "two rows for visit.*Keep one"),
        (lambda x: x.assign(t=x["t"].where(x.index != 200, 1 - x["t"])), {}, "'t' changes within"),
        (lambda x: x.assign(base=x["base"] + x["visit"]), {}, "'base' changes.*`auxiliary`"),
        (lambda x: x.assign(late=x["visit"] > 2), {"by": "late"}, "'late' changes"),
        (
            lambda x: x.replace({"visit": {1: "first", 2: "next", 3: "then", 4: "last"}}),
            {},
            "no order.*Categorical",
        ),
        (lambda x: x.assign(visit=x["visit"] * 100 + x["id"] % 20), {}, "50 at most"),
        (lambda x: x.drop_duplicates("id"), {}, r"data\.melt"),
        (lambda x: x.drop(columns="visit"), {}, r"data\.melt"),
        (
            lambda x: x.replace({"visit": {1: "v1.1", 2: "v1.2", 3: "v1.3", 4: "v1.10"}}),
            {},
            "no order",
        ),
        (lambda x: x, {"baseline": "t"}, "before the first visit"),
        (
            lambda x: x,
            {"population": bd.Population(small_trial(9, np.random.default_rng(0)))},
            "one row for each",
        ),
        (
            lambda x: x.assign(g=x["visit"] > 2),
            {"calibrate": bd.Population(totals={"g": {True: 5, False: 5}})},
            "'g' changes",
        ),
        (lambda x: x, {"visit": None}, "go together"),
        (lambda x: x, {"formula": "y ~ t * visit"}, "Remove 'visit'"),
        (lambda x: x, {"formula": "y ~ t + (1 | id)"}, "need neither"),
        (lambda x: x, {"response": "lag(base)"}, r"lag\(y\) is the previous outcome"),
        (lambda x: x, {"response": "y"}, "the previous one is lag"),
        (lambda x: x, {"dropout": "copy-reference"}, "Use a Bayesian method"),
        (lambda x: x, {"dropout": "jump"}, "`dropout` cannot"),
        (
            lambda x: x.assign(y=x["y"] > 0),
            {"dropout": "copy-reference", "method": "bayes-dr"},
            "log odds",
        ),
        (lambda x: x, {"q": 0.5}, "Leave it out"),
        (lambda x: x, {"method": "pi-cov"}, "no form for visits"),
        (lambda x: x.query("visit < 4 or t == 0"), {}, "Fewer than 2 subjects with t = 1"),
    ],
)
def test_bad_input_names_its_cure(small, change, options, cure):
    with pytest.raises(bd.InputError, match=cure):
        effect(change(small), **options)


@pytest.mark.parametrize("method", ["ols", "ipw", "aipw", "bayes-flex"])
def test_a_kind_of_subject_that_never_stays_is_warned_of(small, method):
    first = small.query("visit == 1").set_index("id")["y"]
    rescued = small[(small["visit"] == 1) | (small["id"].map(first) < 0.5)]
    assert "poor-follow-up" in codes(effect(rescued, method=method)) - codes(
        effect(small, method=method)
    )
    wide = small.query("visit == 1").assign(harmed=lambda x: 1 * (x["id"] % 5 == 0))
    wide["y"] = wide["y"].mask(wide["harmed"] == 1)
    fit = effect(wide, method=method, subject=None, visit=None, auxiliary="harmed")
    assert "poor-follow-up" in codes(fit)


def test_the_subjects_weights_give_the_estimate(small):
    fit = effect(small, method="ipw")
    weights = fit.rows()["weight"].groupby(small["id"]).sum()
    last = small.query("visit == 4 and t == 1").set_index("id")["y"]
    assert np.count_nonzero(weights) == fit.n_observed
    assert np.average(last, weights=weights[last.index]) == pytest.approx(fit.tidy()["estimate"][5])


@pytest.mark.parametrize(
    "cut", [lambda y: 1 * (y > 0), lambda y: np.floor(np.exp(y))], ids=["binary", "count"]
)
def test_imputed_visits_are_values_that_the_outcome_can_take(small, cut):
    table = small.assign(y=cut(small["y"]).where(small["y"].notna()))
    y = pd.concat(effect(table, method="bayes-linear").imputations(10))["y"].astype(float)
    assert y.min() == 0
    assert (y % 1 == 0).all()
    assert y.max() == 1 or table["y"].max() > 1


def test_imputed_visits_carry_the_correction(large):
    fit = effect(large, "y ~ z4", "bayes-dr", response=f"{RIGHT} + lag(y)", propensity="1")
    plain = effect(large, "y ~ z4", "bayes-linear").tidy()["estimate"][4]
    means = [x.query("visit == 3 and t == 1")["y"].mean() for x in fit.imputations(10)]
    wanted = fit.tidy()["estimate"][4]
    assert abs(np.mean(means) - wanted) < abs(plain - wanted) / 2


@pytest.mark.parametrize(
    ("words", "first"),
    [(["Day -14", "Day -7", "Day 1", "Day 10"], "Day 10"), (["w-1", "w-2", "w-3", "w-10"], "w-10")],
)
def test_numbered_visits_keep_their_order(small, words, first):
    fit = effect(small.assign(visit=np.array(words)[small["visit"] - 1]), method="ols")
    assert fit.tidy()["quantity"][0] == f"ate[visit={first}]"
    assert fit.estimate == pytest.approx(effect(small, method="ols").estimate)

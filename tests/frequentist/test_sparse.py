"""Levels and directions that the data cannot estimate, and separation that does no harm."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import linprog

import bayes_dr as bd
from bayes_dr.data.prepare import prepare
from bayes_dr.models.outcome_terms import OutcomeTerms
from bayes_dr.models.separation import fit_to_limit
from tests.frequentist.test_sandwich import check_influence, reweighted
from tests.frequentist.variants import EVERY, run
from tests.populations import nonresponse, trial, with_family

MODEL = "y ~ x1 + g"
WEIGHTED = ["ht", "ipw", "ipw-nr", "aipw", "wls", "wls(form=nr)", "inv-pi-cov", "tmle"]
BALANCED = [f"ipw(weighting={kind})" for kind in ("entropy", "cbps", "tilting")]
LINKS = ["logit", "probit", "robit"]


@pytest.fixture
def plain_sandwich(monkeypatch):
    """Leave out the correction for leverage, so that an influence is a derivative."""
    monkeypatch.setattr(
        OutcomeTerms, "_jackknifed", lambda self, fit, weights, cases: (weights, {})
    )


def with_level(table, eligible, count=12):
    """Add a factor g that moves y, whose level "rare" is in the first `count` eligible rows."""
    g = np.array(["p", "q", "q", "r"], dtype=object)[np.arange(len(table)) % 4]
    g[np.flatnonzero(eligible)[:count]] = "rare"
    return table.assign(g=g, y=table["y"] + 4 * (g == "q") + 9 * (g == "r"))


def survey():
    """No row of the rare level responds."""
    table = nonresponse()
    return with_level(table, ~table["t"])


def study(arm=1, arms=2):
    """Every row of the rare level is in one arm."""
    table = trial(arms=arms)
    return with_level(table, table["a"] == arm)


def wide(n=500, seed=0):
    """Rare levels in either arm, a factor nested in another, a sum of columns and rare events."""
    rng = np.random.default_rng(seed)
    table = trial(n, seed).join(pd.DataFrame(rng.poisson(0.02, (n, 20))).add_prefix("c"))
    for name in "fgh":
        table[name] = [f"{name}{level}" for level in rng.geometric(0.3, n)]
    table["coarse"] = table["f"].where(table["f"].str.len() > 2, table["f"] < "f3").astype(str)
    table["both"] = table["c0"] + table["c1"] + table["x2"]
    table["y"] += table["f"].str[1:].astype(int) + 3 * table["c0"]
    return table


def disguised(table):
    """Return the same data with the levels, the columns and the rows named and ordered anew."""
    table = table.copy()
    for name in table.columns[[dtype.kind not in "biuf" for dtype in table.dtypes]]:
        levels = sorted(set(table[name]), reverse=True)
        table[name] = table[name].map({level: f"v{j:03}" for j, level in enumerate(levels)})
    covariates = sorted(set(table) - {"y", "a"}, reverse=True)
    return table.rename(columns={name: f"k{j:03}" for j, name in enumerate(covariates)})[::-1]


def pooled(fit):
    (finding,) = (each for each in fit.findings if each.code == "sparse-pooled")
    return finding


def numbers(fit):
    return fit.estimate, fit.se


def averaged(table):
    """Code g by hand: the rare level is a mixture of the others, in proportion to their rows."""
    rare, shares = table["g"] == "rare", table["g"][table["g"] != "rare"].value_counts(True)
    return table.assign(**{k: np.where(rare, shares[k], table["g"] == k) for k in "qr"})


@pytest.mark.parametrize("method", ["ols", "ipw", "wls", "ipw(weighting=entropy)"])
def test_one_error_names_every_column_in_every_arm_and_model(method):
    table = study(arm=1)
    controls, treated = (table.index[table["a"] == arm] for arm in (0, 1))
    table["h"] = np.where(table.index.isin(controls[:3]), "aside", "usual")
    table["dose"] = table["x2"] * table.index.isin(treated[-9:])
    table["site"] = np.where(table.index.isin(controls[-4:]), "far", "near")
    with pytest.raises(bd.InputError) as caught:
        bd.effect(table, f"{MODEL} + h + dose", treatment="a", propensity="g + site", method=method)
    named = [
        "'g' has level 'rare' in 12",
        "'h' has level 'aside' in 3",
        "'far'",
        "'dose'",
        "'pool'",
    ]
    assert all(words in str(caught.value) for words in named)
    assert "x1" not in str(caught.value)


@pytest.mark.parametrize("method", [*EVERY[1:], "tmle", *BALANCED])
@pytest.mark.usefixtures("plain_sandwich")
def test_a_pooled_level_is_the_average_of_the_others(method):
    table = survey()
    fit = bd.mean(table, MODEL, method=method, sparse="pool")
    by_hand = bd.mean(averaged(table), "y ~ x1 + q + r", method=method)
    assert numbers(fit) == pytest.approx(numbers(by_hand))
    assert pooled(fit).values == {"rows": 12, "columns": ("g",)}


def test_pooled_predictions_are_statsmodels_with_the_mean_effect():
    table = survey()
    fit = bd.mean(table, MODEL, method="ols", sparse="pool")
    expected = smf.ols("y ~ x1 + q + r", averaged(table)).fit().predict(averaged(table))
    np.testing.assert_allclose(fit.rows()["prediction"], expected)
    np.testing.assert_allclose(fit.predict(table.drop(columns="y"))["prediction"], expected)


@pytest.mark.usefixtures("plain_sandwich")
def test_a_column_that_is_constant_where_y_is_seen_takes_no_slope():
    table = nonresponse().eval("dose = 3 + x2 * (1 - t) * (x1 > 0)")
    fit = bd.mean(table, "y ~ x1 + dose", method="ols", sparse="pool")
    assert numbers(fit) == pytest.approx(numbers(bd.mean(table, "y ~ x1", method="ols")))


def test_a_slope_that_one_far_row_would_magnify_is_pooled():
    table = nonresponse().assign(debt=0.0)
    table.loc[[table["t"].idxmax(), table["t"].idxmin()], "debt"] = 1, 5000
    fit = bd.mean(table, "y ~ x1 + debt", method="ols", sparse="pool")
    expected = bd.mean(table, "y ~ x1", method="ols")
    assert fit.estimate == pytest.approx(expected.estimate, abs=expected.se / 100)
    assert pooled(fit).values == {"rows": 1, "columns": ("debt",)}
    assert abs(bd.mean(table, "y ~ x1 + debt", method="ols").estimate - fit.estimate) > 1


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in ["ols", "aipw", "wls", "tmle", *BALANCED]),
        {"method": "pi-cov(basis=linear)"},
        {"method": "wls", "estimand": "att", "link": "probit"},
        {"method": "aipw", "estimand": "ato", "link": "robit"},
        {"method": "wls", "family": "bernoulli"},
        {"method": "aipw", "family": "gamma"},
        {"method": "wls", "family": "negativebinomial"},
        {"method": "aipw", "gaps": True},
        {"method": "wls", "formula": "y ~ a * ."},
    ],
    ids=str,
)
def test_names_and_order_change_nothing(options):
    table, options = wide(), options | {"treatment": "a", "sparse": "pool"}
    formula = options.pop("formula", "y ~ .")
    if family := options.get("family"):
        above = (table["y"] - table["y"].quantile(0.9 if family == "bernoulli" else 0.3)).clip(0)
        table["y"] = np.sign(above) if family == "bernoulli" else np.ceil(above)
    if options.pop("gaps", False):
        table["y"] = table["y"].mask(table.index % 7 == 0)
    fit, other = (bd.effect(each, formula, **options) for each in (table, disguised(table)))
    assert numbers(fit) == pytest.approx(numbers(other), rel=1e-5)
    counts = [[x.values["rows"] for x in y.findings if "rows" in x.values] for y in (fit, other)]
    assert counts[0] == counts[1] != []


@pytest.mark.parametrize("formula", ["y ~ x1 * g", "y ~ x1:g + g", "y ~ a * g + x1"])
def test_an_interaction_does_not_lean_on_the_reference_level(formula):
    table = study()
    fits = [
        bd.effect(table.replace({"g": names}), formula, treatment="a", method="wls", sparse="pool")
        for names in ({}, {"rare": "first"}, {"r": "first"})
    ]
    assert [fit.estimate for fit in fits] == pytest.approx([fits[0].estimate] * 3)


@pytest.mark.parametrize("method", ["ols", "aipw", "wls", "ipw(weighting=entropy)"])
def test_pooling_changes_nothing_that_can_be_estimated(method):
    table = with_level(trial(), np.ones(600, bool), 40)
    plain, fit = (
        bd.effect(table, MODEL, treatment="a", method=method, sparse=x) for x in ("error", "pool")
    )
    assert (numbers(fit), fit.findings) == (numbers(plain), plain.findings)


@pytest.mark.parametrize("method", ["ols", "ipw", "aipw", "wls", "inv-pi-cov", *BALANCED])
@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.usefixtures("plain_sandwich")
def test_the_sandwich_is_the_derivative_of_a_pooled_fit(method, estimand):
    sample = prepare(wide(), "y ~ .", treatment="a")
    name, _, kind = method.rstrip(")").partition("(weighting=")
    check_influence(sample, name, sparse="pool", estimand=estimand, weighting=kind or None)


@pytest.mark.parametrize("formula", ["y ~ .", "y ~ a + ."])
@pytest.mark.usefixtures("plain_sandwich")
def test_a_separated_binary_outcome_is_shrunk_and_stays_doubly_robust(formula):
    table = wide().eval("y = y > y.quantile(0.93)")
    options = {"method": "wls", "family": "bernoulli", "sparse": "pool"}
    fit = bd.effect(table, formula, treatment="a", **options)
    assert [each.code for each in fit.findings].count("outcome-model-shrunk") == 1
    rows = fit.rows()
    errors = rows["weight"] * (table["y"] - rows["prediction"])
    np.testing.assert_allclose(errors.groupby(table["a"]).sum(), 0, atol=1e-6)
    check_influence(prepare(table, formula, treatment="a"), options.pop("method"), **options)


@pytest.mark.parametrize("method", ["ols", "aipw", "wls"])
@pytest.mark.parametrize("formula", ["y ~ x1 * x2 + g", "y ~ a * g + x1 * x2"])
def test_a_pooled_models_influence_is_what_leaving_a_row_out_changes(method, formula):
    table = trial(80).eval("p = 1 / (1 + exp(-0.6 * x1))")
    table = with_level(table, table["a"] == 1, 4)
    sample = prepare(table, formula, treatment="a", known_propensity="p")
    fit = run(sample, method, sparse="pool")
    rows = np.flatnonzero((table["a"] == 0).to_numpy())
    without = [
        run(reweighted(sample, 1.0 * (table.index != row)), method, sparse="pool").means[0]
        for row in rows
    ]
    np.testing.assert_allclose(
        fit.influence[rows, 0], (fit.means[0] - without) * 79 / 80, atol=1e-9
    )


def test_a_level_without_events_is_not_shrunk():
    table = with_family(nonresponse(), "bernoulli").eval("g = x2 > 1").eval("y = y * ~g")
    plain, fit = (
        bd.mean(table, MODEL, method="ols", family="bernoulli", sparse=x) for x in ("error", "pool")
    )
    assert numbers(fit) == numbers(plain)


def test_many_pooled_rows_are_a_warning_and_few_a_note():
    table = nonresponse()
    fits = [
        bd.mean(with_level(table, ~table["t"], count), MODEL, method="aipw", sparse="pool")
        for count in (19, 21)  # about √400
    ]
    assert [pooled(fit).severity for fit in fits] == ["note", "warning"]


def test_what_pooling_cannot_mend_is_still_refused():
    table, options = trial().eval("copy = a"), {"treatment": "a", "sparse": "pool"}
    with pytest.raises(bd.InputError, match="'a' is determined by 'copy'"):
        bd.effect(table, "y ~ a + copy", method="ols", **options)
    for estimand in ("ate", "att", "ato"):
        with pytest.raises(bd.InputError, match=r"'copy'.*do not overlap at all"):
            bd.effect(table, "y ~ x1 + copy", method="ipw", estimand=estimand, **options)
    with pytest.raises(bd.InputError, match="`sparse` would have no effect"):
        bd.effect(table, "y ~ x1", **options)


@pytest.mark.usefixtures("plain_sandwich")
def test_a_level_that_is_never_observed_is_pooled_in_both_models():
    table = with_level(trial(), np.ones(600, bool), 20)
    table["y"] = table["y"].mask((table["g"] == "rare") | (table.index % 7 == 0))
    fit = bd.effect(
        table, MODEL, treatment="a", propensity="x1", response="a + g", method="aipw(sparse=pool)"
    )
    by_hand = bd.effect(
        averaged(table),
        "y ~ x1 + q + r",
        treatment="a",
        propensity="x1",
        response="a + q + r",
        method="aipw",
    )
    assert numbers(fit) == pytest.approx(numbers(by_hand))
    assert pooled(fit).values["rows"] == 20


@pytest.mark.parametrize("side", ["sample", "population"])
def test_a_level_that_one_of_two_tables_lacks_is_pooled(side):
    table = nonresponse(1500).assign(y=lambda t: t["full"], w=50.0)
    own = table.index < 500
    table = with_level(table, own if side == "sample" else ~own)

    def fit(data, formula, **options):
        population = bd.Population(data[~own].drop(columns="y"), weights="w")
        return bd.mean(data[own], formula, population=population, method="ipw", **options)

    with pytest.raises(bd.InputError, match=r"'rare'.*sparse='pool'"):
        fit(table, MODEL)
    by_hand = fit(averaged(table), "y ~ x1 + q + r")
    assert numbers(fit(table, MODEL, sparse="pool")) == pytest.approx(numbers(by_hand))


@pytest.mark.parametrize(
    "question",
    [
        lambda *given, **options: bd.quantile(*given, q=[0.25, 0.5], **options),
        lambda *given, **options: bd.total(*given, weights="w", **options),
        lambda *given, **options: bd.mean(*given, by="old", **options),
        lambda *given, **options: bd.mean(*given, subset="x1 > 0", **options),
        lambda *given, **options: bd.mean(*given, **options).sensitivity([-1, 1]),
        lambda table, model, **options: bd.coefficients(table, "y ~ x1", outcome=model, **options),
        lambda *given, **options: bd.mean(
            *given, weights="w", replicates=["w0", "w1", "w2"], replicate_scale=0.5, **options
        ),
        lambda *given, **options: bd.mean(
            *given, se="bootstrap", resamples=20, random_seed=1, **options
        ),
    ],
    ids=["quantile", "total", "by", "subset", "sensitivity", "coefficients", "replicates", "boot"],
)
@pytest.mark.usefixtures("plain_sandwich")
def test_every_question_of_a_pooled_fit_is_that_of_the_coded_one(question):
    weights = np.random.default_rng(0).uniform(2, 4, (400, 4))
    table = (
        survey().eval("old = x2 > 0").join(pd.DataFrame(weights, columns=["w", "w0", "w1", "w2"]))
    )
    fit = question(table, MODEL, method="aipw", sparse="pool")
    by_hand = question(averaged(table), "y ~ x1 + q + r", method="aipw")
    pd.testing.assert_frame_equal(fit.tidy(), by_hand.tidy(), rtol=1e-5)
    assert str(fit.summary()).count("sparse='pool'") <= 1


def test_a_pooled_fit_is_diagnosed_saved_and_imputed(tmp_path):
    table = wide()
    options = {"treatment": "a", "method": "aipw", "sparse": "pool", "random_seed": 1}
    fit = bd.effect(table, "y ~ .", **options)
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert pooled(loaded).values == pooled(fit).values
    assert str(loaded.diagnostics()) == str(fit.diagnostics())
    pd.testing.assert_frame_equal(loaded.predict(table[:9]), fit.predict(table[:9]))
    assert np.isfinite(loaded.confounding(benchmark="f").tidy().select_dtypes("number")).any(
        axis=None
    )
    gappy = table.assign(x1=table["x1"].mask(table.index % 50 == 0))
    imputed = bd.effect(gappy, "y ~ .", missing_covariates="impute", m=3, **options)
    assert pooled(imputed)
    assert abs(imputed.estimate - fit.estimate) < fit.se


def test_compare_and_the_report_pool_when_they_must(tmp_path):
    table, methods = study(), ["naive", "ols", "wls"]
    compared = bd.compare(table, MODEL, treatment="a", methods=methods)
    expected = bd.effect(table, MODEL, treatment="a", method="wls", sparse="pool")
    assert compared["estimate"].iloc[-1] == pytest.approx(expected.estimate)
    assert "so ols, wls used sparse='pool'" in " ".join(compared.summary().split())
    strict = bd.compare(table, MODEL, treatment="a", methods=methods, sparse="error")
    assert (strict["error"] != "").tolist() == [False, True, True]
    naive = bd.effect(table, MODEL, treatment="a", method="naive")
    page = naive.report(tmp_path / "page.html", methods=methods).read_text(encoding="utf-8")
    assert "so ols, wls used sparse=" in page
    assert "Failed" not in page


def test_a_study_takes_sparse():
    table = wide().drop(columns="a")
    results = bd.simulate(
        table,
        outcome="y ~ .",
        observe="expit(0.5 + x1)",
        methods=["aipw"],
        sparse="pool",
        reps=3,
        random_seed=1,
    )
    assert results.replicates()["estimate"].notna().all()


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("method", [*WEIGHTED, "strat-pi(classes=40)", "pi-cov(basis=linear)"])
def test_a_level_in_which_everyone_responds_gives_the_stratified_mean(method, link):
    table = nonresponse()
    table = with_level(table, table["t"], 30)
    fit = bd.mean(table, "y ~ g", method=method, link=link)
    cells = table.groupby("g")["y"]
    means, rates = cells.transform("mean"), cells.transform("count") / cells.transform("size")
    influence = means + ((table["y"] - means) / rates).fillna(0)
    assert numbers(fit) == pytest.approx((means.mean(), influence.sem(ddof=0)))
    assert any("by 'g', 30 of the rows are always observed" in note for note in fit.notes)
    assert not fit.warnings


@pytest.mark.parametrize("link", LINKS)
def test_rows_that_are_sure_to_respond_leave_the_others_weights_alone(link):
    table = nonresponse().eval("z = (x1 - 1) * (x1 > 1)")
    sure = table["z"] > 0
    table["y"] = table["y"].mask(sure, table["full"])
    fit = bd.mean(table, "y ~ x1 + z", method="ht", link=link)
    rest = bd.mean(table[~sure], "y ~ x1", method="ht", link=link)
    assert 400 * fit.estimate == pytest.approx(
        table["y"][sure].sum() + (~sure).sum() * rest.estimate
    )
    assert (fit.rows()["weight"][sure] == 1).all()


@pytest.mark.parametrize("link", LINKS)
def test_pooling_one_level_leaves_another_sure_to_respond(link):
    table = survey()
    sure = table.index.isin(table.index[table["t"]][:9])
    table.loc[sure, "g"] = "sure"
    fit = bd.mean(table, MODEL, method="ipw", link=link, sparse="pool")
    rest = bd.mean(table[~sure], MODEL, method="ipw", link=link, sparse="pool")
    assert (fit.rows()["weight"][sure] == 1).all()
    np.testing.assert_allclose(fit.rows()["propensity"][~sure], rest.rows()["propensity"])
    assert pooled(fit).values["rows"] == 12


@pytest.mark.parametrize("method", BALANCED)
def test_balancing_weights_allow_a_level_in_which_everyone_responds(method):
    table = nonresponse()
    table = with_level(table, table["t"], 30)
    expected = bd.mean(table, "y ~ g", method="ols")
    assert numbers(bd.mean(table, "y ~ g", method=method)) == pytest.approx(numbers(expected))


@pytest.mark.parametrize("method", [*WEIGHTED[:-1], "tmle(targeting=weight)"])
@pytest.mark.parametrize(
    ("estimand", "arm", "arms", "link", "gaps"),
    [
        ("att", 0, 2, "logit", False),
        ("atc", 1, 2, "probit", False),
        ("ato", 0, 2, "robit", False),
        ("att", 0, 3, "logit", False),
        ("ato", 2, 3, "logit", False),
        ("att", 0, 2, "logit", True),
    ],
)
def test_a_level_outside_the_target_is_as_good_as_absent(method, estimand, arm, arms, link, gaps):
    table = study(arm, arms)
    rare = table["g"] == "rare"
    table.loc[rare, "y"] = table["y"].mean()  # so that TMLE's range is the same without them
    if gaps:
        table["y"] = table["y"].mask(rare | (table.index % 7 == 0))
    options = {"treatment": "a", "method": method, "estimand": estimand, "link": link}
    options |= {"treated": 1, "reference": 0} if arms > 2 else {}
    outcome = "y ~ x1" if method.startswith("wls") else "y ~ g"  # whose fit the level cannot move
    fit, without = (
        bd.effect(each, outcome, propensity="x1 + g", **options).tidy()
        for each in (table, table[~rare])
    )
    np.testing.assert_allclose(fit[["estimate", "se"]], without[["estimate", "se"]], 1e-6)


def test_a_level_that_the_target_has_and_one_of_three_arms_lacks_is_refused():
    table = trial(arms=3)
    table = with_level(table, table["a"] < 2, 30)
    options = {"treatment": "a", "reference": 0, "method": "ipw", "estimand": "att"}
    with pytest.raises(bd.InputError, match=r"'rare'.*none of the rows of arm '2'"):
        bd.effect(table, MODEL, treated=1, **options)
    fit = bd.effect(table, MODEL, treated=2, **options)
    assert any("30 of the rows lie outside the ATT's population" in note for note in fit.notes)
    sample = prepare(table, MODEL, treatment="a", reference=0)
    check_influence(sample, "wls", estimand="ato")


@pytest.mark.parametrize(("count", "link"), [*((2, link) for link in LINKS), (3, "logit")])
@pytest.mark.parametrize("seed", range(5))
def test_the_limit_rules_out_what_a_linear_program_does(count, link, seed):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(150), rng.poisson(0.03, (150, 25)) * rng.uniform(1, 9, (150, 25))])
    x = x[:, x.any(axis=0)]
    category, p = rng.integers(count, size=150), x.shape[1]
    penalty = np.diag(1.0 * (np.arange(p) > 0))
    limit = fit_to_limit(x.T, category, count, np.ones(150), (link, 4.0), lambda: penalty)

    row, other = np.nonzero(category[:, None] != np.arange(count))
    signs = np.eye(count)[category[row]] - np.eye(count)[other]
    pairs = np.array([np.kron(sign, x[i]) for sign, i in zip(signs, row, strict=True)])
    margins = linprog(
        np.r_[np.zeros(p * count), -np.ones(len(row))],
        np.hstack([-pairs, np.eye(len(row))]),
        np.zeros(len(row)),
        bounds=[(None, None)] * (p * count) + [(0, 1)] * len(row),
    ).x[p * count :]
    assert limit.fit.converged
    assert (limit.possible(x)[row, other] == (margins < 0.5)).all()

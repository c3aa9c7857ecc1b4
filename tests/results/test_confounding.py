import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit, logit

import bayes_dr as bd
from bayes_dr.results.departures import confounding_section, sensitivity_section
from bayes_dr.sensitivity import benchmarks, omitted
from bayes_dr.sensitivity.e_values import e_values, risk_ratio
from tests.populations import FORMULA, nonresponse, trial, with_family

QUICK = {"draws": 250, "chains": 2, "random_seed": 1, "progressbar": False}
ENDS = ["lower_bound", "upper_bound", "low", "high"]


def aipw(table, formula=FORMULA, **options):
    return bd.effect(table, formula, treatment="a", method="aipw", **options)


def binary_trial(n=800):
    table = trial(n)
    return table.assign(y=1.0 * (table["y"] > 12))


def only(found):
    (row,) = found.tidy().itertuples()
    return row


@pytest.fixture(scope="module")
def answers(shared_data):
    table = pd.read_csv(shared_data / "answers_more.csv")
    table = table[table["options"].str.contains("capability=6")]
    pairs = table["options"].map(lambda text: dict(x.split("=") for x in text.split(";")))
    return table.assign(options=pairs)


@pytest.fixture(scope="module")
def flexible():
    table = trial(400)
    table["y"] += 2 * table["x1"] ** 2
    return table, bd.effect(table, FORMULA, treatment="a", **QUICK)


def test_nhefs_gives_the_answers_of_doubleml(shared_data, answers):
    lower, upper, value, for_interval = answers[answers["dataset"] == "nhefs"].itertuples()
    table = pd.read_csv(shared_data / "nhefs.csv").dropna(subset="wt82_71")
    formula = f"wt82_71 ~ {lower.outcome_model}"
    fit = bd.effect(table, formula, treatment="qsmk", method="aipw", level=0.9)
    row = only(fit.confounding(cf_y=0.03, cf_d=0.03))
    assert row.lower_bound == pytest.approx(lower.estimate, abs=lower.tolerance)
    assert row.upper_bound == pytest.approx(upper.estimate, abs=upper.tolerance)
    assert row.robustness_value == pytest.approx(value.estimate, abs=value.tolerance)

    # DoubleML's standard error takes the two models as known, where the sandwich does not. It
    # also gives their influence the opposite sign, which swaps the two bounds' standard errors.
    own = fit._analysis.fit
    seen = table["qsmk"].to_numpy()[:, None] == [0, 1]
    residuals = table["wt82_71"].to_numpy()[:, None] - own.prediction
    influence = (own.prediction + seen * residuals / own.propensity - own.means) / len(table)
    known = replace(own.estimates, influence=-influence, covariance=influence.T @ influence)
    plain = replace(own, estimates=known)
    found = bd.Result(replace(fit._analysis, fit=plain)).confounding(cf_y=0.03, cf_d=0.03)
    limits = [float(each.options["one_sided_95"]) for each in (lower, upper)]
    assert [only(found).low, only(found).high] == pytest.approx(limits, abs=1e-5)
    expected = pytest.approx(for_interval.estimate, abs=for_interval.tolerance)
    assert found.robustness_value_interval == expected


def test_the_published_e_values(answers):
    rows = answers[answers["estimator"] == "e_value"]
    assert len(rows) == 13
    for row in rows.itertuples():
        given = row.options
        if "standardised_difference" in given:  # EValue rounds 0.91 × 1.96 to 1.78
            half = 1.78 / 0.91 * float(given["its_se"])
            ratios = risk_ratio(
                float(given["standardised_difference"]) + np.array([0, -half, half])
            )
        else:
            value = given.get("risk_ratio") or given["odds_ratio"]
            ratios = np.array([value, *given.get("interval", "0:inf").split(":")], dtype=float)
            ratios = np.sqrt(ratios) if "odds_ratio" in given else ratios
        found = e_values(*ratios, float(given.get("true", 1)))[row.estimand == "e_value_interval"]
        assert found == pytest.approx(row.estimate, abs=row.tolerance)


def hidden_confounder(estimand, n=60_000):
    """Return a fit without u, the truth, and u's cf_y and cf_d, from the known models.

    u moves the outcome in proportion to what it adds to the weights, which is the worst case.
    """
    rng = np.random.default_rng(3)
    x, u = rng.integers(2, size=(2, n))
    chances = np.array([[0.25, 0.5], [0.45, 0.75]])
    a = rng.random(n) < chances[x, u]

    def weight(p):
        return {
            "ate": a / p - ~a / (1 - p),
            "att": a - ~a * p / (1 - p),
            "atc": a * (1 - p) / p - ~a,
            "population": a / p,
            "nonrespondents": a * (1 - p) / p,
        }[estimand]

    long, short = weight(chances[x, u]), weight(chances.mean(axis=1)[x])
    effect = np.zeros((2, 2, 2))
    effect[1 * a, x, u] = long - short
    both = 2 * x + effect[:, x, u] + [[0], [3]] + rng.standard_normal(n)
    y, rows = (
        both[1 * a, range(n)],
        {"att": a, "atc": ~a, "nonrespondents": ~a}.get(estimand, x < 2),
    )
    table = pd.DataFrame({"x": x, "a": a, "y": y})
    if estimand in ("ate", "att", "atc"):
        fit, truth, seen = aipw(table, "y ~ x", estimand=estimand), both[1] - both[0], 1
    else:
        table["y"] = table["y"].where(a)
        fit, truth, seen = bd.mean(table, "y ~ x", method="aipw", estimand=estimand), both[1], a
    gain = np.mean((long - short) ** 2)
    return fit, truth[rows].mean(), gain / (gain + np.mean(seen)), gain / np.mean(long**2)


@pytest.mark.parametrize("estimand", ["ate", "att", "atc", "population", "nonrespondents"])
def test_the_worst_confounder_of_a_known_strength_reaches_the_bound(estimand):
    fit, truth, cf_y, cf_d = hidden_confounder(estimand)
    row = only(fit.confounding(cf_y=cf_y, cf_d=cf_d))
    assert truth - fit.estimate > 12 * fit.se
    assert row.upper_bound == pytest.approx(truth, abs=3.5 * (row.high - row.upper_bound) / 1.96)


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_bounds_and_benchmarks_agree_with_statsmodels(estimand):
    table = trial(800)
    table["y"] = table["y"].where(np.random.default_rng(1).random(800) < expit(2 + table["x2"] / 2))
    table["seen"] = 1 * table["y"].notna()

    def moments(terms):
        p = smf.logit(f"a ~ {terms}", table).fit(disp=0).predict()
        model = smf.logit(f"seen ~ a + {terms}", table).fit(disp=0)
        r0, r1 = (model.predict(table.assign(a=arm)) for arm in (0, 1))
        squares = sum(smf.ols(f"y ~ {terms}", table[table.a == arm]).fit().ssr for arm in (0, 1))
        h, inside = (1, 1) if estimand == "ate" else (p / table.a.mean(), table.a / table.a.mean())
        w0, w1 = h / (1 - p) / r0, h / p / r1
        realised = np.mean(table.seen * np.where(table.a, w1, w0) ** 2)
        return squares / 800, np.mean(inside * (w0 + w1)), realised

    (s2, expected, realised), (s2_short, expected_short, _) = moments("x1 + x2"), moments("x2")
    cf_y, cf_d = s2_short / s2 - 1, expected / expected_short - 1
    bias = 0.8 * np.sqrt(s2 * (2 * expected - realised) * cf_y / 2 * cf_d / 2 / (1 - cf_d / 2))
    fit = aipw(table, estimand=estimand)
    found = fit.confounding("x1", times=0.5, rho=0.8)
    assert found.benchmarks.loc[0, ["cf_y", "cf_d"]].tolist() == pytest.approx([cf_y, cf_d])
    assert only(found).lower_bound == pytest.approx(fit.estimate - bias)
    without = aipw(table, "y ~ x2", estimand=estimand).estimate
    assert found.benchmarks.loc[0, "estimate_without"] == pytest.approx(without)


def test_the_standard_error_of_each_bound_agrees_with_the_jackknife():
    table = trial(1200).assign(pw=lambda t: 1 + (t.x2 > 0), psu=np.arange(1200) // 30)
    table["y"] += np.repeat(np.random.default_rng(0).exponential(6, 40), 30) * table["a"]

    def bounds(rows):
        fit = aipw(rows, weights="pw", cluster="psu")
        return fit, fit.confounding(cf_y=0.3, cf_d=0.3).tidy().loc[0, ENDS].to_numpy(float)

    left = [bounds(table[table.psu != psu])[1][:2] for psu in range(40)]
    fit, ends = bounds(table)
    errors = fit.se * np.abs(ends[2:] - ends[:2]) / (fit.interval[1] - fit.estimate)
    assert errors[1] > 1.5 * errors[0]  # a cluster with a large effect has large residuals too
    assert errors == pytest.approx(np.sqrt(39 * np.var(left, axis=0)), rel=0.1)


def test_survey_weights_count_as_repeated_rows():
    table = trial(300).assign(pw=lambda t: 1 + 2 * (t.x1 > 0))
    repeated = aipw(table.loc[table.index.repeat(table["pw"])]).confounding("x1").tidy()
    weighted = aipw(table, weights="pw").confounding("x1").tidy()
    columns = ["cf_y", "cf_d", "lower_bound", "robustness_value"]
    np.testing.assert_allclose(weighted[columns], repeated[columns], rtol=1e-6)


@pytest.mark.parametrize("scale", ["difference", "ratio", "odds-ratio"])
@pytest.mark.parametrize("method", ["aipw", "bayes-dr"])
def test_no_confounder_gives_the_fit_and_the_robustness_value_the_threshold(method, scale):
    options = {"method": method, "family": "bernoulli", "scale": scale}
    fit = bd.effect(
        binary_trial(), FORMULA, treatment="a", **options, **QUICK if "-" in method else {}
    )
    found = fit.confounding("x1")
    shares = [0, found.robustness_value, found.robustness_value_interval]
    rows, null = fit.confounding(cf_y=shares, cf_d=shares).tidy(), float(scale != "difference")
    assert rows.loc[0, ENDS].tolist() == pytest.approx([fit.estimate, fit.estimate, *fit.interval])
    assert [rows.loc[1, "lower_bound"], rows.loc[2, "low"]] == pytest.approx([null] * 2, abs=1e-9)
    needed = fit.confounding("x1", times=found.benchmarks.loc[0, "times_needed"])
    assert only(needed).lower_bound == pytest.approx(null, abs=1e-9)


def test_a_ratio_takes_the_worst_split_of_the_bias_between_the_arms():
    def bounds(scale):
        return only(aipw(binary_trial(), scale=scale).confounding(cf_y=0.1, cf_d=0.1))

    _, control, treated = aipw(binary_trial()).tidy()["estimate"]
    bias = treated - control - bounds("difference").lower_bound
    on_treated = np.linspace(0, bias, 1000)
    lowest = treated - on_treated, control + bias - on_treated
    assert bounds("ratio").lower_bound == pytest.approx((lowest[0] / lowest[1]).min())
    odds = np.exp(logit(lowest[0]) - logit(lowest[1]))
    assert bounds("odds-ratio").lower_bound == pytest.approx(odds.min(), rel=1e-3)
    assert bounds("ratio").upper_bound == pytest.approx(treated / (control - bias))


def test_each_contrast_of_three_arms_has_its_own_bounds():
    table = trial(900, arms=3)
    table["y"] += 6 * (table["a"] == 2) * np.random.default_rng(0).standard_normal(900)
    fit = aipw(table)
    found, own = fit.confounding(cf_y=0.5, cf_d=0.5), fit._analysis.fit
    for arm, row in zip((1, 2), found.tidy().itertuples(), strict=True):
        seen, p = table["a"].to_numpy()[:, None] == [0, arm], own.propensity[:, [0, arm]]
        s2 = np.sum(seen * (table["y"].to_numpy()[:, None] - own.prediction[:, [0, arm]]) ** 2)
        reach = np.sqrt(s2 * np.sum(2 / p - seen / p**2)) / 900
        assert row.upper_bound - row.estimate == pytest.approx(reach * 0.5**0.5)
    assert found.robustness_value == found.tidy().loc[0, "robustness_value"]
    assert "(2 vs 0)" in found.summary()


def test_e_values_of_a_fit():
    def e(ratio):
        return ratio + np.sqrt(ratio * (ratio - 1))

    ratio = aipw(binary_trial(), scale="ratio")
    for scale in "difference", "odds-ratio":
        found = aipw(binary_trial(), scale=scale).confounding()
        assert found.e_value == pytest.approx(e(ratio.estimate))
        assert found.e_value_interval == pytest.approx(e(ratio.interval[0]))
    assert ratio.confounding(threshold=1.5).e_value == pytest.approx(e(ratio.estimate / 1.5))
    assert aipw(binary_trial()).confounding(threshold=0.1).e_value is None

    fit = aipw(trial())
    d = (fit.estimate - 1) / trial()["y"].std()
    assert fit.confounding(threshold=1).e_value == pytest.approx(e(np.exp(0.91 * d)))

    table = nonresponse().assign(y=lambda t: (t.y > 10).where(t.t).astype(float))
    fit = bd.mean(table, FORMULA, method="aipw")
    missing, share = fit.tidy().set_index("quantity").loc["nonrespondents"], 1 - table.t.mean()
    halved = fit.estimate - share * missing["estimate"] / 2
    assert fit.confounding(threshold=halved).e_value == pytest.approx(e(2), rel=0.02)


def test_a_mean_without_a_threshold_has_only_bounds():
    found = bd.mean(nonresponse(), FORMULA, method="wls").confounding("x1", times=0.1)
    assert (found.robustness_value, found.e_value) == (None, None)
    assert f"from {only(found).lower_bound:.3f} to" in found.sentence
    assert "Give a threshold" in found.summary() and "Largest bias" in found.plot().get_title(
        "left"
    )


def test_a_flexible_fit_measures_the_true_noise_and_a_curved_benchmark(flexible):
    table, fit = flexible
    right = aipw(table, FORMULA + " + I(x1**2)").confounding("x1")
    found = fit.confounding("x1")
    assert found._bounds[0].bias_scale == pytest.approx(right._bounds[0].bias_scale, rel=0.04)
    assert found.benchmarks.loc[0, "cf_y"] == pytest.approx(
        right.benchmarks.loc[0, "cf_y"], rel=0.15
    )


def test_a_posterior_gives_back_what_overfitting_takes_from_the_residuals():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((400, 60))).add_prefix("x")
    table = table.assign(a=rng.integers(2, size=400), y=table.sum(axis=1) + rng.normal(size=400))
    fit = bd.effect(table, "y ~ .", treatment="a", propensity="1", method="bayes-dr", **QUICK)
    assert fit.confounding()._bounds[0].bias_scale == pytest.approx(2, abs=3 * 2 / np.sqrt(2 * 280))
    assert "coefficients for 400" in aipw(table, "y ~ .", propensity="1").confounding().warnings[0]


def test_saved_and_pickled_fits_give_the_same_answer(flexible, tmp_path):
    flexible[1].save(tmp_path / "fit.nc")
    found = flexible[1].confounding("x2")
    pd.testing.assert_frame_equal(
        bd.load(tmp_path / "fit.nc").confounding("x2").tidy(), found.tidy()
    )
    assert pickle.loads(pickle.dumps(found)).summary() == found.summary()


@pytest.mark.parametrize(
    ("terms", "dropped", "rest"),
    [
        ("x1 * g + I(x1**2) + np.log(x1 + 9) + x1.clip(0, 1) + x2", ["x1"], "g + x2"),
        ("a * (x1 + C(g)) + `x1 g` + bs(x2, df=4) + df", ["g", "df"],
         "a * x1 + `x1 g` + bs(x2, df=4)"),
        ("x1 + `x1 g` + I(g == 'x1') + x1.b + I(x1 == 0.5)", ["x1"],
         "`x1 g` + I(g == 'x1') + x1.b"),
        ("year * x1 + I(year**2) + gaps", ["year", "gaps"], "x1"),
    ],
)  # fmt: skip
def test_a_benchmark_takes_all_of_its_terms_and_no_others(terms, dropped, rest):
    rng = np.random.default_rng(0)
    table = trial(400).assign(g=rng.choice(["b", "x1", "x2"], 400), df=rng.random(400))
    table["x1 g"], table["x1.b"], table["year"] = rng.random((3, 400)) + np.c_[[0, 0, 2000]]
    table["gaps"] = np.where(rng.random(400) < 0.2, np.nan, rng.random(400))
    analysis = aipw(table, f"y ~ {terms}", missing_covariates="indicator")._analysis
    short, expected = benchmarks.refitted(analysis, dropped), aipw(table, f"y ~ {rest}")._analysis
    assert short.sample.outcome.names == expected.sample.outcome.names
    assert [x.name for x in short.sample.covariates] == [x.name for x in expected.sample.covariates]
    np.testing.assert_allclose(short.fit.means, expected.fit.means)


def test_a_list_is_one_benchmark_and_a_dict_several():
    table = aipw(trial()).confounding({"both": ["x1", "x2"], "one": "x1"}).benchmarks
    together = aipw(trial()).confounding(["x1", "x2"]).benchmarks
    assert together["benchmark"].tolist() == ["x1 + x2"]
    assert together.loc[0, "cf_y"] == table.loc[0, "cf_y"] > table.loc[1, "cf_y"]


def test_a_benchmark_drops_its_own_priors():
    priors = {"beta[x1]": bd.Prior("Normal", mu=0, sigma=10)}
    fit = bd.mean(nonresponse(), FORMULA, priors=priors, **QUICK)
    assert fit.confounding("x1").benchmarks.loc[0, "cf_y"] > 2


def test_impossible_and_empty_benchmarks_are_told():
    fit = aipw(trial(noise=1.0), propensity="x1")
    found = fit.confounding("x1", times=[0.1, 1, 50])
    assert found.tidy()["cf_y"].tolist() == [0.1 * found.benchmarks.loc[0, "cf_y"], 1, 1]
    assert found.tidy().loc[2, ENDS].tolist() == [-np.inf, np.inf, -np.inf, np.inf]
    assert "1 × 'x1' would have cf_y" in found.warnings[0]
    assert "nothing is bounded" in found.warnings[1]
    assert "adds nothing to the weights" in fit.confounding("x2", times=0.1).warnings[0]
    assert fit.confounding("x1", times=0.1).warnings == []
    assert omitted.strength(0.0, 1.0) == 0


def test_bounds_stay_in_the_range_of_a_binary_outcome():
    found = aipw(binary_trial()).confounding(cf_y=0.9, cf_d=0.9)
    assert found.tidy().loc[0, ENDS].tolist() == [-1, 1, -1, 1] and "edge" in found.summary()
    found = aipw(binary_trial(), scale="odds-ratio").confounding(cf_y=0.9, cf_d=0.9)
    assert found.tidy().loc[0, ENDS].tolist() == [0, np.inf, 0, np.inf]


def test_a_huge_weight_cannot_make_a_fit_look_robust():
    table = trial(1000)
    table.loc[0, ["x1", "a", "y"]] = -9, 1, 13 - 18
    fit = aipw(table)
    p, treated = fit.rows()["propensity"], table["a"]
    assert np.mean(2 / p / (1 - p) - (treated / p - (1 - treated) / (1 - p)) ** 2) < 0
    found = fit.confounding()
    assert "extreme weights" in found.warnings[0]
    assert (
        0.9
        < found._bounds[0].bias_scale / aipw(trial(1000)).confounding()._bounds[0].bias_scale
        < 1.1
    )


def test_a_fit_without_a_standard_error_has_bounds_but_no_interval():
    found = aipw(trial(), se="none").confounding()
    assert found.robustness_value == aipw(trial()).confounding().robustness_value
    assert found.robustness_value_interval is None and found.e_value_interval is None
    assert found.tidy()["low"].isna().all() and "nan" not in found.summary()
    found.plot()


@pytest.mark.parametrize(
    ("fitting", "asking", "message"),
    [
        ({}, {"benchmark": "x11"}, "Did you mean 'x1'"),
        ({}, {"benchmark": []}, "is empty"),
        ({}, {"times": 2}, "Name one as `benchmark`"),
        ({}, {"benchmark": "x1", "times": -1}, "above 0"),
        ({}, {"cf_y": 0.1}, "Give both"),
        ({}, {"cf_y": 3, "cf_d": 3}, "0.03 for 3%"),
        ({}, {"cf_y": [0.1, 0.2], "cf_d": [0.1] * 3}, "as many of each"),
        ({}, {"rho": 2}, "between 0 and 1"),
        ({"scale": "ratio"}, {"threshold": 0}, "between 0 and inf"),
        ({"method": "ols"}, {}, "doubly robust"),
        ({"estimand": "ato"}, {}, "ATO"),
        ({"known_propensity": "p"}, {"benchmark": "x1"}, "`cf_y` and `cf_d` instead"),
    ],
)
def test_what_cannot_be_answered_is_refused(fitting, asking, message):
    fit = bd.effect(trial().assign(p=0.5), FORMULA, treatment="a", **{"method": "aipw"} | fitting)
    with pytest.raises(bd.InputError, match=message):
        fit.confounding(**asking)


def test_a_fit_with_nothing_to_bound_or_to_move_is_refused():
    table = nonresponse()
    complete = bd.mean(table, "full ~ x1", method="aipw")
    for tool in (complete.sensitivity, complete.confounding):
        with pytest.raises(bd.InputError, match="no missing value"):
            tool()
    with pytest.raises(bd.InputError, match="of a quantile"):
        bd.quantile(table, FORMULA, method="aipw", q=0.5).confounding()


def test_the_red_contour_is_where_the_bound_meets_the_threshold():
    fit = aipw(trial().rename(columns={"x1": "$x_1$"}), "y ~ `$x_1$` + x2")
    ax = fit.confounding("$x_1$", times=0.5).plot()
    contour = next(each for each in ax.collections if list(each.levels) == [0])
    cf_d, cf_y = contour.get_paths()[0].vertices[::10].T
    np.testing.assert_allclose(
        fit.confounding(cf_y=cf_y, cf_d=cf_d).tidy()["lower_bound"], 0, atol=0.01
    )
    (label,) = (text for text in ax.texts if text.get_text() == "0.5 × $x_1$")
    assert not label.get_parse_math()


@pytest.mark.parametrize("times", [(1, 2, 3), (0.01, 0.02, 0.03)])
def test_the_labels_of_the_contour_plot_keep_apart(times):
    ax = aipw(trial()).confounding({"a long name for it": "x1"}, times=times).plot()
    ax.figure.draw_without_rendering()
    boxes = [text.get_bbox_patch().get_window_extent() for text in ax.texts]
    assert len(boxes) > 4
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert all(ax.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_the_sections_of_a_report_answer_or_say_why_not():
    effect, mean = aipw(trial()), bd.mean(nonresponse(), FORMULA, method="ols")
    section = confounding_section(effect._analysis, "x1")
    assert section.sentence.startswith(effect.confounding("x1").sentence)
    assert [row[0] for row in section.table[1:3]] == ["none", "1 × x1"]
    assert sensitivity_section(effect._analysis)[:3] == ("No value of y is missing.", [], None)
    assert "doubly robust" in confounding_section(mean._analysis).sentence
    with pytest.raises(bd.InputError, match="doubly robust"):
        confounding_section(mean._analysis, "x1")
    table = sensitivity_section(mean._analysis).table
    assert len(table) == 8 and table[4][:3] == ["0", "mean", f"{mean.estimate:.2f}"]


@pytest.mark.parametrize("options", [{"method": "aipw"}, {"method": "bayes-dr", **QUICK}])
def test_imputed_covariates_are_pooled(options):
    rng, table = np.random.default_rng(0), trial(300)
    table = table.assign(**{name: table[name].where(rng.random(300) < 0.7) for name in ("x1", "y")})
    options = options | {"missing_covariates": "impute", "m": 3, "random_seed": 1}
    fit = bd.effect(table, FORMULA, treatment="a", **options)
    each, own = [bd.Result(one) for one in fit._analysis.each], [fit.estimate, *fit.interval]

    shifted = fit.sensitivity([0, 5]).tidy()
    assert shifted.loc[0, ["estimate", "low", "high"]].tolist() == pytest.approx(own)
    moves = [one.sensitivity(5).tidy().loc[0, "estimate"] - one.estimate for one in each]
    assert shifted.loc[1, "estimate"] - fit.estimate == pytest.approx(np.mean(moves), rel=0.01)

    bounds = fit.confounding("x1", times=1, cf_y=[0, 0.1], cf_d=0.1)
    assert bounds.tidy().loc[1, ENDS[1:]].tolist() == pytest.approx(own)
    alone = [one.confounding("x1", times=1, cf_y=0.1, cf_d=0.1) for one in each]
    biases = [x.tidy().eval("upper_bound - estimate").iloc[-1] for x in (bounds, *alone)]
    gains = [x.benchmarks.loc[0, "cf_y"] for x in (bounds, *alone)]
    assert [biases[0], gains[0]] == pytest.approx([np.mean(biases[1:]), np.mean(gains[1:])])


def test_varying_intercepts_can_be_a_benchmark():
    table = trial(400).assign(school=np.arange(400) % 20)
    table["y"] += np.linspace(-3, 3, 20)[table["school"]]  # which has a variance of 3.3, beside 4
    fit = bd.effect(table, FORMULA + " + (1 | school)", treatment="a", **QUICK)
    found = fit.confounding("school", times=1)
    assert found.benchmarks.loc[0, "cf_y"] == pytest.approx(3.3 / 4, abs=0.3)
    assert "adds nothing to the weights" in found.warnings[0]


def test_balancing_weights_and_targeting_leave_the_width_alone():
    fits = (
        aipw(trial(), weighting="entropy"),
        bd.effect(trial(), FORMULA, treatment="a", method="tmle"),
    )
    widths = [
        fit.confounding("x1").tidy().eval("upper_bound - estimate")
        for fit in (aipw(trial()), *fits)
    ]
    np.testing.assert_allclose(widths[1:], [widths[0]] * 2, rtol=1e-3)


@pytest.mark.parametrize("options", [{"method": "aipw"}, QUICK])
def test_a_report_shifts_a_binary_outcome_in_log_odds(options):
    table = with_family(nonresponse(), "bernoulli")
    section = sensitivity_section(bd.mean(table, FORMULA, **options)._analysis)
    assert "log odds of y" in section.sentence and not section.warnings
    assert table["y"].sum() / 400 < float(section.table[1][2]) < table["y"].mean() - 0.1

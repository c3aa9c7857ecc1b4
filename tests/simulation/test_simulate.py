import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import bayes_dr as bd
from bayes_dr.inference import evaluation
from bayes_dr.models import glm
from tests.populations import nonresponse

TERMS = {"correct": "z1 + z2 + z3 + z4", "wrong": "x1 + x2 + x3 + x4"}
WRONG = {"outcome_model": "wrong", "propensity_model": "wrong"}


def line(n, rng):
    x = rng.standard_normal(n)
    full = 3 + x + rng.standard_normal(n)
    seen = rng.random(n) < np.where(x > 0, 0.8, 0.4)
    return pd.DataFrame({"x": x, "y": np.where(seen, full, np.nan), "y_full": full})


def on_line(methods, reps=10, n=60, **options):
    return bd.simulate(line, n, reps, methods, outcome="y ~ x", truth=3, random_seed=1, **options)


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        ("kang-schafer", {"link": "probit", "level": 0.8}),
        ("kang-schafer-effect", {"estimand": "att"}),
        ("kang-schafer-effect", {"estimand": "ato"}),
    ],
)
def test_every_row_is_what_a_direct_call_gives(scenario, options):
    methods = ["ols", "ipw-pop", "bc-ols", "bayes-linear(draws=50)", "bayes-spline(draws=50)"]
    study = bd.simulate(scenario, 200, 1, methods, random_seed=5, **options)
    call, roles = (bd.effect, {"treatment": "t"}) if "effect" in scenario else (bd.mean, {})
    rows = study.replicates()
    assert len(rows) == 4 * len(methods)
    for row in rows.itertuples():
        fit = call(
            study.sample(200, 0), f"y ~ {TERMS[row.outcome_model]}", method=row.method,
            propensity=TERMS[row.propensity_model], random_seed=row.random_seed, **roles, **options,
        )  # fmt: skip
        numbers = [row.estimate, row.se, row.low, row.high]
        assert numbers == pytest.approx([fit.estimate, fit.se, *fit.interval], rel=1e-9)
        assert set(row.warnings.splitlines()) == set(fit.warnings)


def test_a_cell_put_together_from_two_others_is_the_prepared_one():
    from bayes_dr.simulation.sharing import Samples

    study = bd.simulate("kang-schafer", 50, 1, "naive", random_seed=0)
    plan, table, prepared = study._plan, study.sample(50, 0), []
    samples = Samples(
        lambda cell: prepared.append(cell) or plan.prepare(table, cell), plan.scenario.cells, True
    )
    for cell in plan.scenario.cells:
        ours, direct = samples[cell], plan.prepare(table, cell)
        assert np.array_equal(ours.outcome.matrix, direct.outcome.matrix)
        assert np.array_equal(ours.propensity.matrix, direct.propensity.matrix)
        for one, other in zip(ours.covariates, direct.covariates, strict=True):
            assert (one.name, one.in_outcome) == (other.name, other.in_outcome)
    assert len(prepared) == 2


def test_nothing_is_computed_twice(monkeypatch):
    calls = []

    def count(module, name):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, **k: calls.append(name) or real(*a, **k))

    count(evaluation, "estimate")
    count(glm, "fit_choice")
    bd.simulate("kang-schafer", 100, 1, ["ols", "ipw-pop", "wls"], screen=False, random_seed=0)
    assert (calls.count("estimate"), calls.count("fit_choice")) == (2 + 2 + 4, 2)


def test_a_sample_depends_only_on_the_seed_its_size_and_its_number():
    small = bd.simulate("kang-schafer", 80, 2, "wls", random_seed=4, **WRONG).replicates()
    large = bd.simulate("kang-schafer", [50, 80], 3, ["ols", "wls"], random_seed=4).replicates()
    assert_frame_equal(small, small[["replicate"]].merge(large.merge(small), how="left")[[*small]])
    assert large["full_data"].nunique() == 6
    other = bd.simulate("kang-schafer", 80, 2, "wls", random_seed=5, **WRONG).replicates()
    assert not set(other["estimate"]) & set(small["estimate"])


def test_a_study_without_a_seed_records_one():
    first = bd.simulate("bang-robins", 100, 2, "ols")
    again = bd.simulate("bang-robins", 100, 2, "ols", random_seed=first.random_seed)
    assert_frame_equal(first.replicates(), again.replicates())


def test_the_figures_match_theory_for_a_users_population():
    table = on_line(["naive", "ols"], reps=300, n=200, screen=False).tidy().set_index("method")
    naive, ols = table.loc["naive"], table.loc["ols"]
    assert abs(naive["bias"] - np.sqrt(2 / np.pi) / 3) < 4 * naive["bias_mcse"]
    assert abs(ols["bias"]) < 4 * ols["bias_mcse"]
    assert abs(ols["coverage"] - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 300)
    ratio = np.sqrt((1 + (1 + (2 / np.pi / 9) / (1 - 2 / np.pi / 9)) / 0.6) / 2)
    assert abs(ols["rmse_ratio"] - ratio) < 4 * ols["rmse_ratio_mcse"]


def test_a_function_may_return_a_number_an_interval_or_a_result():
    methods = {
        "ours": "ols",
        "number": lambda table: table["y"].mean(),
        "interval": lambda table, rng: (3 + rng.normal(), 2, 4),
        "result": lambda table, outcome, level: bd.mean(table, outcome, method="ols", level=level),
    }
    table = on_line(methods, level=0.5).tidy().set_index("method")
    assert table.loc["ours"].equals(table.loc["result"])
    assert np.isnan(table.loc["number", "coverage"]) and table.loc["number", "bias"] > 0
    assert table.loc["interval", ["coverage", "width"]].tolist() == [1, 2]


def test_a_function_sees_no_hidden_outcomes_and_cannot_spoil_the_sample():
    def vandal(table):
        table["y"] = 0.0
        return len(table.columns)

    rows = on_line([vandal, "naive"]).replicates().set_index("method")
    assert (rows.loc["vandal", "estimate"] == 2).all()
    assert (
        rows.loc["naive", "estimate"].tolist() == on_line("naive").replicates()["estimate"].tolist()
    )


def test_failed_and_warned_fits_are_counted_and_shown():
    def moody(table):
        if table["x"][0] > 0.5:
            raise ZeroDivisionError("too large")
        if table["x"][0] > 0:
            warnings.warn("rather large", stacklevel=1)
        return np.nan if table["x"][0] < -1 else 4.0

    study = on_line([moody], reps=40)
    first = np.array([study.sample(60, k)["x"][0] for k in range(40)])
    (row,) = study.tidy().itertuples()
    assert row.failed == ((first > 0.5) | (first < -1)).sum() > 0
    assert row.warned == ((first > 0) & (first <= 0.5)).sum() > 0
    assert (row.reps, row.bias, len(study.replicates())) == (40, 1, 40)
    assert f"failed in {row.failed} of 40" in repr(study) and "too large" in repr(study)


def test_samples_too_small_to_fit_fail_without_stopping_the_study():
    table = bd.simulate("kang-schafer", [4, 100], 5, "ols", random_seed=0, **WRONG).tidy()
    assert table["failed"].tolist() == [5, 0]
    assert np.isnan(table["rmse"][0]) and table["rmse"][1] > 0


def test_with_finite_sample_each_sample_has_its_own_truth():
    rows = on_line(["bayes-linear", lambda table: 3], 3, draws=50, finite_sample=True).replicates()
    assert rows["truth"].tolist() == rows["full_data"].tolist() and rows["truth"].nunique() == 3


@pytest.fixture(scope="module")
def complete():
    table = nonresponse(500).drop(columns=["y", "t"]).rename(columns={"x2": "body mass"})
    return table.assign(sex=np.where(table["x1"] > 0, "F", "M")).set_axis([7] * 500)


@pytest.mark.parametrize(
    "rule", ["where(sex == 'F', 0.9, 0.3)", lambda table: 0.3 + 0.6 * (table["x1"] > 0)]
)
def test_a_table_loses_outcomes_by_its_rule(complete, rule):
    before = complete.copy()
    arguments = {"outcome": "full ~ .", "observe": rule, "screen": False, "random_seed": 0}
    study = bd.simulate(complete, reps=60, methods=["naive", "ols"], **arguments)
    naive, ols = study.tidy().itertuples()
    seen = np.average(complete["full"], weights=np.where(complete["sex"] == "F", 0.9, 0.3))
    assert study.truth == pytest.approx(complete["full"].mean()) and naive.n == 500
    assert abs(naive.bias - (seen - study.truth)) < 4 * naive.bias_mcse
    assert abs(ols.bias) < 4 * ols.bias_mcse and ols.rmse_ratio > 1
    respondents = bd.simulate(complete, 50, 1, "naive", estimand="respondents", **arguments)
    assert respondents.truth == pytest.approx(seen)
    assert_frame_equal(complete, before)


@pytest.mark.parametrize("rule", [0.5, "0.5", "expit(scale(`body mass`))", "sex == 'F'"])
def test_a_rule_takes_many_forms(complete, rule):
    study = bd.simulate(
        complete, 4000, 1, "naive", outcome="full ~ x1", observe=rule, random_seed=0
    )
    assert study.sample(4000, 0)["full"].isna().mean() == pytest.approx(0.5, abs=0.07)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observe": None}, "Give `observe`"),
        ({"observe": "x1"}, "outside 0 to 1"),
        ({"observe": "expit(age)"}, "age"),
        ({"observe": 0}, "0 in every row"),
        ({"observe": 1, "estimand": "nonrespondents"}, "no nonrespondents"),
        ({"outcome": "np.exp(full) ~ x1"}, "must be a column"),
        ({"outcome": "full ~ x11"}, "Did you mean 'x1'"),
        ({"cluster": "sex"}, "`cluster`"),
        ({"treatment": "sex"}, "`treatment` applies only"),
    ],
)
def test_bad_studies_of_a_table_are_refused(complete, arguments, message):
    with pytest.raises(bd.InputError, match=message):
        bd.simulate(complete, reps=2, **{"outcome": "full ~ x1", "observe": 0.5, **arguments})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenario": "kang-shafer"}, "Did you mean 'kang-schafer'"),
        ({"scenario": 3}, "Give a name"),
        ({"scenario": nonresponse(), "outcome": "y ~ x1", "observe": 0.5}, "'y' is missing in"),
        ({"scenario": line}, "give `outcome`"),
        ({"scenario": line, "outcome": "y ~ x"}, "give `truth`"),
        ({"scenario": line, "outcome": "y ~ w", "truth": 3}, "'w'"),
        ({"scenario": line, "outcome": "y ~ x", "truth": 3, "noise": 2}, "`noise` applies only"),
        ({"scenario": lambda n: n, "outcome": "y ~ x", "truth": 3}, "called as"),
        ({"scenario": lambda n, rng: n, "outcome": "y ~ x", "truth": 3}, "Return a DataFrame"),
        ({"truth": 200}, "`truth` applies only"),
        ({"scenario": "kang-schafer-effect", "treated": 0}, "would change"),
        ({"outcome": "x1 ~ x2"}, "is 'y'"),
        ({"outcome_model": "right"}, "'correct', 'wrong'"),
        ({"n": [50, 50]}, "each once"),
        ({"n": 1.5}, "whole number"),
        ({"reps": 0}, "`reps`"),
        ({"workers": 0}, "`workers`"),
        ({"workers": 2, "scheduler": "anywhere"}, "its own workers"),
        ({"methods": []}, "one method or more"),
        ({"methods": [lambda table: 1, lambda table: 2]}, "name them in a dict"),
        ({"methods": [lambda table, k: 1]}, "cannot be called"),
        ({"methods": [lambda table: 1], "link": "probit"}, "not passed to functions"),
        ({"methods": "ols", "draws": 100}, "no effect"),
        ({"estimand": "att"}, "`estimand`"),
        ({"seed": 1}, "random_seed"),
    ],
)
def test_bad_arguments_are_refused_before_the_study(arguments, message):
    with pytest.raises(bd.InputError, match=message):
        bd.simulate(**{"scenario": "kang-schafer", "n": 50, "reps": 2, **arguments})


def test_a_table_of_another_library_is_a_population_or_a_sample():
    class Foreign:
        def __init__(self, table):
            self.to_pandas = lambda: table

    table = line(80, np.random.default_rng(0))
    options = {"n": 50, "reps": 3, "methods": "ols", "random_seed": 1}
    whole = options | {"outcome": "y_full ~ x", "observe": 0.7}
    for other in Foreign(table), table.to_dict("list"):
        assert_frame_equal(bd.simulate(other, **whole).tidy(), bd.simulate(table, **whole).tidy())
    drawn = options | {"outcome": "y ~ x", "truth": 3}
    foreign = bd.simulate(lambda n, rng: Foreign(line(n, rng)), **drawn)
    assert_frame_equal(foreign.tidy(), bd.simulate(line, **drawn).tidy())


def test_the_summary_says_why_fits_warned():
    calls = iter(range(10))

    def wary(table):
        if (call := next(calls)) < 2:
            warnings.warn("A rare doubt.", stacklevel=1)
        elif call < 5:
            warnings.warn(f"A weight is {call / 3:.2f}.", stacklevel=1)
        return 3.0

    options = {"outcome": "y ~ x", "truth": 3, "random_seed": 1}
    study = bd.simulate(line, 50, 10, {"wary": wary, "calm": lambda table: 3.0}, **options)
    assert study.tidy()["warned"].tolist() == [5, 0]
    assert "3 of 10 fits of wary gave a warning like this: A weight is 0.67." in study.summary()

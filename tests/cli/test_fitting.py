import json

import pandas as pd
import pytest
from click.testing import CliRunner

import bayes_dr as bd
from bayes_dr.cli import main
from bayes_dr.core.calibration import CALIBRATIONS
from tests.populations import FORMULA, nonresponse, trial


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nonresponse().to_csv("survey.csv", index=False)
    trial().assign(a=lambda t: t.a + 1).to_csv("trial.csv", index=False)

    def run(words, outcome=FORMULA):
        formula = ["--outcome", outcome] if outcome else []
        return CliRunner().invoke(main, [*words.split(), *formula], catch_exceptions=False)

    return run


def test_json_is_the_python_result(run):
    done = run(
        "mean survey.csv --method bayes-spline --link robit --nu 4 --draws 50 --seed 3 --json"
    )
    options = {"method": "bayes-spline", "link": "robit", "draws": 50, "random_seed": 3}
    fit, found = bd.mean("survey.csv", FORMULA, **options), json.loads(done.stdout)
    for key in ("estimate", "se", "n", "n_observed", "method", "warnings"):
        assert found[key] == getattr(fit, key)
    assert tuple(found["interval"]) == fit.interval


def test_results_go_to_stdout_and_warnings_to_stderr(run):
    done = run("mean survey.csv --method bayes-linear --draws 20 --seed 1")
    assert "Mean of y" in done.stdout and "effective draws" not in done.stdout
    assert "effective draws" in done.stderr


def test_effect_takes_the_treated_level_as_text(run):
    first, second = (
        json.loads(
            run(f"effect trial.csv --treatment a --treated {level} --method wls --json").stdout
        )
        for level in (1, 2)
    )
    assert second["estimate"] == pytest.approx(-first["estimate"])
    assert second["estimate"] == pytest.approx(3, abs=3 * second["se"])


def test_compare_takes_a_list_and_writes_valid_json_and_csv(run):
    done = run(
        "compare --methods ols wls(form=nr) strat-pi(classes=300) survey.csv --json --out t.csv"
    )
    rows = json.loads(done.stdout, parse_constant=pytest.fail)["results"]
    assert [row["error"] is None for row in rows] == [True, True, False]
    assert pd.read_csv("t.csv").estimate[1] == pytest.approx(rows[1]["estimate"])


def test_missing_value_codes(run):
    nonresponse().fillna(-99).to_csv("coded.csv", index=False)
    plain, coded = (
        json.loads(run(f"mean {words} --method ols --json").stdout)
        for words in ("survey.csv", "coded.csv --na-values -99 -999")
    )
    assert coded["estimate"] == pytest.approx(plain["estimate"])


def test_report_and_save(run, tmp_path):
    done = run("report survey.csv --method wls --methods ols wls --out r.html --save f.nc --json")
    assert bd.load("f.nc").estimate == json.loads(done.stdout)["estimate"]
    assert "<html" in (tmp_path / "r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("words", "outcome", "message"),
    [
        ("mean absent.csv", FORMULA, "absent.csv"),
        ("mean survey.csv", "y ~ x11", "x1"),
        ("mean survey.csv", "y ~ x1 +", "formula"),
        ("mean survey.csv --method olz", FORMULA, "Did you mean 'ols'"),
        ("mean survey.csv --method ols --draws 10", FORMULA, "no effect"),
        ("mean survey.csv --priors sigma", FORMULA, "HalfNormal"),
        ("mean survey.csv --method ols --save absent/fit.nc", FORMULA, "absent"),
        ("mean survey.csv --method ols --save survey.csv", FORMULA, "already uses"),
        ("report survey.csv --out a.html --save a.html", FORMULA, "already uses"),
        ("report survey.csv --out a.html --scale ratio", FORMULA, "effect"),
        ("mean survey.csv --method ols(name=b)", FORMULA, "no option 'name'"),
        ("report survey.csv --out a.pdf", FORMULA, ".html"),
        ("report survey.csv --out a.html --methods olz", FORMULA, "Did you mean 'ols'"),
        ("compare survey.csv --out a.xlsx", FORMULA, ".csv"),
        ("mean survey.csv --link robit --nu four", FORMULA, "Give a number"),
        ("effect trial.csv --treatment a", FORMULA, "treated"),
        ("compare survey.csv --scale ratio", FORMULA, "treatment"),
    ],
)
def test_bad_input_is_one_message_and_status_2(run, words, outcome, message):
    done = run(words, outcome)
    assert done.exit_code == 2 and not done.stdout
    assert message in done.stderr and done.stderr.count("Error:") == 1


def test_demo(run):
    lines = run("demo --n 300", None).stdout.splitlines()
    naive, posterior, _, truth = (float(line[26:33]) for line in lines[-4:])
    assert truth == 210 and abs(posterior - truth) < abs(naive - truth)


@pytest.mark.parametrize(("name", "number"), [("long.csv", ".imp"), ("long.dta", "mi_m")])
@pytest.mark.parametrize("treatment", [None, "a"])
def test_imputations_are_those_of_the_python_fit(name, number, treatment, run):
    table = trial().assign(y=lambda t: t.y.mask(t.index % 4 == 0), **{"odd name": "=1"})
    table.to_csv("gaps.csv", index=False)
    command = "effect --treatment a" if treatment else "mean"
    done = run(f"{command} gaps.csv --method bayes-linear --seed 1 --imputations {name} --m 2")
    assert "Warning:" in done.stderr and "odd name" in done.stderr
    found = (pd.read_csv if name.endswith("csv") else pd.read_stata)(name)
    function, arms = (bd.effect, {"treatment": "a"}) if treatment else (bd.mean, {})
    fit = function("gaps.csv", FORMULA, method="bayes-linear", random_seed=1, **arms)
    assert found[number].max() == 2
    assert found.y[found[number] == 2].tolist() == pytest.approx(fit.imputations(2)[1].y.tolist())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--imputations long.sav", ".csv or .dta"),
        ("--imputations survey.csv", "already uses"),
        ("--imputations long.csv --method wls", "Bayesian --method"),
        ("--imputations long.csv --m 0", "--m"),
        ("--m 5", "--imputations"),
    ],
)
def test_imputations_that_cannot_be_written_are_refused_before_the_fit(flags, message, run):
    done = run(f"mean survey.csv {flags}")
    assert (done.exit_code, done.stdout) == (2, "") and message in done.stderr


@pytest.mark.parametrize("complete", [True, False])
def test_a_frequentist_method_writes_imputations_if_only_covariates_have_gaps(complete, run):
    table = trial().assign(x1=lambda t: t.x1.mask(t.index % 7 == 0))
    table.assign(y=table.y.where(complete | (table.index > 20))).to_csv("gaps.csv", index=False)
    flags = "--treatment a --method aipw --missing-covariates impute --m 3 --seed 1"
    done = run(f"effect gaps.csv {flags} --imputations long.csv")
    if not complete:
        assert (done.exit_code, done.stdout) == (2, "") and "Bayesian" in done.stderr
        return
    options = {"method": "aipw", "missing_covariates": "impute", "m": 3, "random_seed": 1}
    expected = bd.effect("gaps.csv", FORMULA, treatment="a", **options).imputations(long=True)
    pd.testing.assert_frame_equal(pd.read_csv("long.csv"), pd.DataFrame(expected))


def test_the_flags_offer_the_calibrations_that_there_are():
    (flag,) = (each for each in main.commands["mean"].params if each.name == "calibration")
    assert list(flag.type.choices) == list(CALIBRATIONS)

import json

import numpy as np
import pytest
from click.testing import CliRunner

import bayes_dr as bd
from bayes_dr.cli import main
from tests.populations import FORMULA, trial

FITTING = ["--outcome", FORMULA, "--treatment", "a", "--method", "aipw"]


@pytest.fixture
def fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = trial(300)
    table["y"] = table["y"].where(np.arange(300) % 4 > 0)
    table.to_csv("trial.csv", index=False)
    found = bd.effect(table, FORMULA, treatment="a", method="aipw")
    found.save("fit.nc")
    return found


def run(*words):
    return CliRunner().invoke(main, words)


def strict_json(result):
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout, parse_constant=pytest.fail)


@pytest.mark.parametrize("source", [["fit.nc"], ["trial.csv", *FITTING]])
def test_confounding_gives_what_python_does(fit, source):
    flags = "--benchmark", "x1", "x2", "--times", "0.5", "99", "--rho", "0.5", "--threshold", "1"
    found = strict_json(run("confounding", *source, *flags, "--json"))
    expected = fit.confounding(["x1", "x2"], times=[0.5, 99], rho=0.5, threshold=1)
    assert found["sentence"] == expected.sentence and found["warnings"] == expected.warnings
    assert found["robustness_value"] == pytest.approx(expected.robustness_value)
    assert found["e_value_interval"] == pytest.approx(expected.e_value_interval)
    lower = [row["lower_bound"] for row in found["tidy"]]
    assert lower == [pytest.approx(expected.tidy().loc[0, "lower_bound"]), None]


def test_sensitivity_gives_what_python_does(fit):
    flags = "--shift", "-20", "-5", "0", "--arms", "1", "0=-0.5", "--json"
    found = strict_json(run("sensitivity", "fit.nc", *flags))
    expected = fit.sensitivity([-20, -5, 0], arms={1: 1, 0: -0.5})
    assert found["tipping_point"] == pytest.approx(expected.tipping_point)
    assert [row["low"] for row in found["tidy"]] == pytest.approx(expected.tidy()["low"].tolist())
    printed = run("sensitivity", "fit.nc", "--tilt", "Normal(mu=0, sigma=0.1)").stdout
    assert printed == fit.sensitivity(tilt=bd.Prior("Normal", mu=0, sigma=0.1)).summary() + "\n"


@pytest.mark.parametrize("command", ["confounding", "sensitivity"])
def test_the_summary_is_printed_and_the_plot_written(fit, command, tmp_path):
    assert run(command, "fit.nc", "--plot", "p.png").stdout == f"{getattr(fit, command)()}\n"
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["confounding", "trial.csv"], "To fit a table, give --outcome"),
        (["confounding", "fit.nc", "--estimand", "att"], "--estimand describes a new fit"),
        (["confounding", "fit.nc", "--cf-y", "0.1"], "both --cf-y and --cf-d"),
        (["confounding", "fit.nc", "--plot", "p.txt"], "End it in .png"),
        (["sensitivity", "fit.nc", "--shift", "big"], "Give numbers"),
    ],
)
def test_bad_input_gets_one_message(fit, words, message):
    result = run(*words)
    assert result.exit_code == 2 and message in result.stderr


@pytest.mark.parametrize(
    ("flags", "function"), [(["--total"], bd.total), (["--q", "0.5"], bd.quantile)]
)
def test_a_table_s_total_or_quantile_departs_as_in_python(fit, flags, function):
    words = ["trial.csv", "--outcome", FORMULA, "--method", "aipw", *flags, "--shift", "2"]
    rows = strict_json(run("sensitivity", *words, "--json"))["tidy"]
    expected = function("trial.csv", FORMULA, method="aipw").sensitivity(2).tidy()
    assert rows[0]["estimate"] == pytest.approx(expected["estimate"][0])

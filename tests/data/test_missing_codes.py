"""Declared missing codes: by column, matching nothing, and hitting ordinary values."""

import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from click.testing import CliRunner

import bayes_dr as bd
from bayes_dr.cli import main

ROWS = np.arange(300)
TABLE = pd.DataFrame(
    {
        "y": np.where(ROWS % 11 == 0, 77, 1 + ROWS * 7 % 10),
        "age": 60 + ROWS % 30,
        "income": np.where(ROWS % 13 == 0, -99, 100 + ROWS * 37 % 101),
        "answer": np.where(ROWS % 17 == 0, "9=Refused", np.where(ROWS % 2, "yes", "no")),
    }
)
DROP = {"method": "ols", "missing_covariates": "drop"}


def about_codes(fit):
    """Return the kind and the severity of each finding on a declared code."""
    return [(x.code, x.severity) for x in fit.findings if x.code.startswith("missing-code")]


def fitted(route, formula, na_values, folder, table=TABLE, **options):
    if route == "argument":
        return bd.mean(table, formula, na_values=na_values, **DROP | options)
    table.to_csv(folder / "a.csv", index=False)
    return bd.mean(bd.read(folder / "a.csv", na_values=na_values), formula, **DROP | options)


@pytest.mark.parametrize("route", ["argument", "read"])
@pytest.mark.parametrize(
    ("formula", "na_values", "expected"),
    [
        ("y ~ age", [77], [("missing-code-ordinary", "warning")]),
        ("y ~ C(age)", [77], [("missing-code-ordinary", "warning")]),
        ("y ~ age", [89], [("missing-code-ordinary", "warning")]),
        ("y ~ income", [77, -99], []),
        ("y ~ age", {"y": 77, "age": [77]}, []),
        ("y ~ age", [-99, {"y": 77}], []),
        ("y ~ age", {"y": [77, 88]}, [("missing-code-unmatched", "note")]),
        ("y ~ income", [77, -99, "refused"], [("missing-code-unmatched", "note")]),
    ],
)
def test_a_code_is_questioned_only_if_it_does_too_much_or_nothing(
    route, formula, na_values, expected, tmp_path
):
    assert about_codes(fitted(route, formula, na_values, tmp_path)) == expected


@pytest.mark.parametrize("route", ["argument", "read"])
def test_the_error_on_gaps_names_the_code_that_made_them(route, tmp_path):
    with pytest.raises(bd.InputError, match="'age' lost 10 rows to the missing code 77"):
        fitted(route, "y ~ age", [77], tmp_path, missing_covariates="error")


@pytest.mark.parametrize("route", ["argument", "read"])
def test_imputing_keeps_the_warning_and_adds_no_note(route, tmp_path):
    options = {"missing_covariates": "impute", "m": 2, "random_seed": 1}
    fit = fitted(route, "y ~ age + income", [77, -99], tmp_path, **options)
    assert about_codes(fit) == [("missing-code-ordinary", "warning")]


@pytest.mark.parametrize(
    ("values", "code"),
    [(1 + ROWS % 7, 8), (ROWS % 11, -1), (ROWS**2, -1), (200 * np.sin(ROWS + 0.5), -99)],
)
def test_a_code_beside_a_scale_or_among_measurements_is_no_ordinary_value(values, code):
    table = TABLE.assign(x=np.where(ROWS % 19 == 0, code, values))
    assert not about_codes(bd.mean(table, "age ~ x", na_values=[code], **DROP))


@pytest.mark.parametrize(("text", "warned"), [("Wales", True), ("Refused", False)])
def test_a_label_says_whether_its_code_is_ordinary(text, warned, tmp_path):
    labels = {"region": {7: "North", 9: text, 11: "South"}}
    table = TABLE.assign(region=7.0 + 2 * (ROWS % 3))
    pyreadstat.write_sav(table, str(tmp_path / "a.sav"), variable_value_labels=labels)
    fit = bd.mean(tmp_path / "a.sav", "age ~ region", na_values=[9], **DROP)
    assert bool(about_codes(fit)) == warned


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("a.csv", index=False)
    start = ["mean", "a.csv", "--method", "ols", "--missing-covariates", "drop", "--json"]
    return lambda formula, words: CliRunner().invoke(
        main, [*start, "--outcome", formula, *words.split()], catch_exceptions=False
    )


@pytest.mark.parametrize(
    ("words", "na_values"),
    [
        ("y=77", {"y": 77}),
        ("y=77,10 income=-99", {"y": [77, 10], "income": -99}),
        ("y=77 --na-values y=10 -99", {"y": [77, 10], "income": -99}),
        ("9=Refused y=77", {"answer": "9=Refused", "y": 77}),
        ("answer=9=Refused y=77", {"answer": "9=Refused", "y": 77}),
    ],
)
def test_the_command_line_takes_codes_by_column(words, na_values, command):
    formula = "y ~ age + income + answer"
    printed = json.loads(command(formula, f"--na-values {words}").stdout)
    fit = bd.mean(TABLE, formula, na_values=na_values, **DROP)
    assert (printed["n"], printed["n_observed"]) == (fit.n, fit.n_observed)
    assert printed["estimate"] == pytest.approx(fit.estimate)
    assert printed["findings"] == [
        {"code": x.code, "severity": x.severity, "text": x.text} for x in fit.findings
    ]


def test_the_command_line_gives_its_own_cures(command):
    assert "--na-values COLUMN=77" in command("y ~ age", "--na-values 77").stderr
    assert "--na-values y=77" in command("y ~ age", "").stderr
    misspelt = command("y ~ age", "--na-values incom=-99")
    assert misspelt.exit_code == 2 and "Did you mean 'income'" in misspelt.stderr


def test_a_population_takes_the_codes_of_its_own_columns_and_totals_take_none(command):
    TABLE[["income"]].assign(w=10).to_csv("rows.csv", index=False)
    flags = "--na-values y=77 income=-99 --population rows.csv --population-weights w"
    printed = json.loads(command("y ~ income", flags).stdout)
    population = bd.Population("rows.csv", weights="w", na_values=-99)
    fit = bd.mean(TABLE, "y ~ income", na_values=[77, -99], population=population, **DROP)
    assert printed["estimate"] == pytest.approx(fit.estimate)

    counts = {"yes": 900, "no": 800, "9=Refused": 77}
    totals = pd.DataFrame({"Variable": "answer", "LEVEL": [*counts], "Total": [*counts.values()]})
    totals.to_csv("totals.csv", index=False)
    means = TABLE["y"].where(TABLE["y"] != 77).groupby(TABLE["answer"]).mean()[[*counts]]
    for flag in ("--population", "--calibrate"):
        printed = json.loads(command("y ~ answer", f"--na-values 77 {flag} totals.csv").stdout)
        assert printed["estimate"] == pytest.approx(np.average(means, weights=totals["Total"]))

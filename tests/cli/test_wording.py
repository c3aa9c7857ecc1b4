"""Messages name flags, and print in any code page."""

import io
import json
import re
import shlex
import sys
from types import SimpleNamespace

import click
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import bayes_dr as bd
from bayes_dr.cli import main
from bayes_dr.cli.wording import with_flags
from bayes_dr.output import printable
from tests.populations import nonresponse

MEAN = "mean data.csv --outcome 'y ~ x1'"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = nonresponse(80)
    table.assign(gappy=table.x2.mask(table.index < 3)).to_csv("data.csv", index=False)
    return lambda line, **options: CliRunner(**options).invoke(
        main, shlex.split(line), catch_exceptions=False
    )


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Raise `target_accept`, or `random_seed`.", "Raise --target-accept, or --seed."),
        ("Use na_values={'a b': [7, 9]}.", "Use --na-values 'a b=7' 'a b=9'."),
        ("List it in na_values.", "List it in --na-values."),
        ("Use na_values=[-99, -9] (--na-values on the command line).", "Use --na-values -99 -9."),
        (
            "Write propensity='x + z', clip=(0.1, 0.9).",
            "Write --propensity 'x + z', --clip 0.1 0.9.",
        ),
        ("Use labels=False or finite_sample=True.", "Use --no-labels or --finite-sample."),
        ("Or give bayes_dr.read an `encoding`.", "Or give --encoding."),
        ("The fit's classes=3 would do.", "The fit's --method 'NAME(classes=3)' would do."),
        ("Column 'na_values' of 'y ~ `level`' in na_values.csv", None),
        ("ipw(link=robit, nu=4): see `pool`, and other_name.", None),
    ],
)
def test_arguments_become_flags_and_the_users_text_stays(message, expected):
    assert with_flags(message, main.commands["mean"]) == (expected or message)


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ("mean data.csv --outcome 'y ~ gappy' --method ols", r"(--missing-covariates \w+)"),
        ("compare data.csv --outcome 'y ~ gappy' --methods ols", r"(--missing-covariates \w+)"),
        (f"{MEAN} --method wls --propensity 'y ~ x2'", r"Write (--propensity .*)\.$"),
        (f"{MEAN} --method bayes-linear --link robit --nu 'Gamma(2, 0.1)'", None),
    ],
)
def test_the_cure_of_an_error_can_be_typed(line, cure, run):
    done = run(line)
    assert done.exit_code == 2 and "`" not in done.stderr
    if cure:
        assert run(f"{line} {re.search(cure, done.stderr)[1]}").exit_code == 0
    else:
        assert "Write 'Gamma(alpha=2, beta=0.1)'." in done.stderr


def test_warnings_and_failed_methods_name_flags(run):
    assert "--draws" in run(f"{MEAN} --method bayes-linear --draws 20").stderr
    done = run("compare data.csv --outcome 'y ~ x1' --methods ols 'ols(outcome_link=logit)'")
    assert "--outcome-link" in done.stdout and "`outcome_link`" not in done.stdout


@pytest.mark.parametrize(
    ("arguments", "named", "expected"),
    [
        (("Normal", 0, 1), {}, "Prior('Normal', mu=0, sigma=1)"),
        (("StudentT", 3), {"sigma": 2}, "Prior('StudentT', nu=3, sigma=2)"),
        (("Wald", 1, 2), {}, "pymc.Wald"),
    ],
)
def test_a_prior_without_names_is_given_them(arguments, named, expected):
    with pytest.raises(bd.InputError, match=re.escape(expected)):
        bd.Prior(*arguments, **named)


@pytest.mark.parametrize("encoding", ["cp1252", "cp932", "cp437", "cp1251"])
def test_every_command_prints_in_a_legacy_code_page(encoding, run):
    fit = f"{MEAN} --method 'wls(label=π-weighted)'"
    for line in "--help", *(f"{name} --help" for name in main.commands), fit:
        done = run(line, charset=encoding)
        assert done.exit_code == 0 and "\\u" not in done.output
    assert ("pi-weighted" in done.stdout) == (encoding in ("cp1252", "cp1251"))


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [
        ("utf-8", "π̂ ≥ 2 × λ, R̂, Zürich, 東"),
        ("cp1252", "pi-hat >= 2 × lambda, R-hat, Zürich, \\u6771"),
        ("ascii", "pi-hat >= 2 x lambda, R-hat, Zurich, \\u6771"),
    ],
)
def test_only_what_stdout_lacks_gets_a_stand_in(encoding, expected, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    assert printable("π̂ ≥ 2 × λ, R̂, Zürich, 東") == expected
    study = bd.simulate("kang-schafer", 50, 2, "ols", random_seed=1, screen=False)
    print(study)
    assert ("pi-model" in study.summary()) == (encoding != "utf-8")


def test_on_windows_a_formula_is_no_path_and_a_path_still_has_a_home(
    run, tmp_path, monkeypatch, capsys
):
    line = "compare ~/data.csv --outcome y~x1 --propensity x1*x2 --methods wls --out ~/t.csv --json"
    (tmp_path / "x1_and_x2").touch()
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setattr(sys, "argv", ["bayes-dr", *line.split()])
    monkeypatch.setattr(click.core, "os", SimpleNamespace(**vars(click.core.os) | {"name": "nt"}))
    main(standalone_mode=False)
    expected = bd.mean("data.csv", "y ~ x1", propensity="x1*x2", method="wls").estimate
    assert json.loads(capsys.readouterr().out)["results"][0]["estimate"] == expected
    np.testing.assert_allclose(pd.read_csv("t.csv").estimate[0], expected)

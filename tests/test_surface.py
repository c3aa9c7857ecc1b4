"""Every public name, argument and flag. They are permanent: add to these lists, never remove."""

import inspect
from typing import get_args

import pandas as pd
import pytest

import bayes_dr as bd
from bayes_dr.cli import main
from bayes_dr.options.methods import ALIASES, METHODS
from bayes_dr.results.plots.kinds import KINDS
from tests.populations import FORMULA, nonresponse

ALWAYS = "link nu weights missing_covariates na_values level random_seed progressbar"
SAMPLING = "sampler draws tune chains cores target_accept priors"
FITTING = "family outcome_link variance known_propensity clip cluster strata fpc se resamples"
FITTING += " weighting sparse lonely calibrate calibration"
REPLICATES = "replicates replicate_scale replicate_center"
OPTIONS = f"{ALWAYS} {SAMPLING} {FITTING} finite_sample population m by subset"
FIT = f"propensity estimand {OPTIONS} {REPLICATES} model outcome_draws propensity_draws"
TIME = "horizon measure cause censoring subject visit baseline dropout auxiliary"
Q = "q interpolate"
DRAWS = "outcome_draws propensity_draws"
ARMS = "treatment treated reference response scale missing_treatment"
READING = "na_values encoding delimiter decimal header sheet labels catalog"
SCENARIO = "outcome propensity outcome_model propensity_model noise selection truth observe"

# The arguments that may be given by position, in order, and those that need their names.
CALLS = {
    "mean": ("data outcome", f"{FIT} method response {TIME}"),
    "total": ("data outcome", f"{FIT} method"),
    "quantile": ("data outcome", f"{FIT} method {Q}"),
    "effect": ("data outcome", f"{FIT} method {ARMS} selection {Q} {TIME}"),
    "compare": ("data outcome", f"{FIT} methods {ARMS} selection {Q} total {TIME}"),
    "Population": (
        "data",
        f"weights strata cluster fpc totals size census lonely {REPLICATES} na_values",
    ),
    "propensity": ("data formula", f"treated {ALWAYS} {SAMPLING}"),
    "coefficients": ("data formula", f"outcome propensity method {ALWAYS} {FITTING} {REPLICATES}"),
    "simulate": (
        "scenario n reps methods",
        f"{SCENARIO} treatment screen random_seed workers scheduler checkpoint progressbar",
    ),
    "kang_schafer": ("n random_seed", "noise selection swapped"),
    "read": ("path", READING),
    "write": ("table path", ""),
    "load": ("path", ""),
    "pool": ("fits se", "df level"),
    "Method": ("name", "label"),
    "Prior": ("name unnamed", ""),
    "Result.plot": ("kind ax", ""),
    "Result.report": ("path", "methods rows title units benchmark labels"),
    "Result.imputations": ("m", "long shift tilt arms random_seed"),
    "Result.differences": ("reference", ""),
    "Result.confounding": ("benchmark", "times cf_y cf_d rho threshold"),
    "Confounding.plot": ("ax", ""),
    "Result.sensitivity": ("shift", "tilt on arms threshold"),
    "Result.hypothesis": ("function", ""),
    "Result.predict": ("new", ""),
    "Result.sample_prior": ("draws random_seed", ""),
    "Propensity.sample_prior": ("draws random_seed", ""),
    "Result.save": ("path", ""),
    "Comparison.plot_forest": ("ax", ""),
    "Diagnostics.compare_links": ("links", ""),
    "Diagnostics.compare_outcome_models": ("methods", ""),
    "Sensitivity.plot": ("ax", ""),
    "Study.sample": ("n replicate", ""),
    "Study.summary": ("", "mcse"),
    "Study.to_csv": ("path", ""),
    "Study.to_markdown": ("path", "mcse"),
    "Study.to_latex": ("path", "mcse"),
    "Study.plot": ("kind", ""),
}

MEMBERS = {
    "Result": "estimate se interval level estimand method n n_observed warnings notes idata models "
    "tidy summary diagnostics plot report imputations sensitivity save rows predict sample_prior "
    "groups differences group_covariance confounding findings hypothesis",
    "Finding": "code severity text values",
    "Confounding": "tidy summary plot sentence benchmarks robustness_value e_value notes warnings "
    "robustness_value_interval e_value_interval",
    "Comparison": "disagreements tidy summary plot_forest",
    "Propensity": "probabilities idata models warnings tidy summary sample_prior",
    "Coefficients": "estimate se interval warnings tidy summary",
    "Diagnostics": "verdict verdicts propensity overlap weights influential balance propensity_fit "
    "calibration outcome_fit convergence samplers loo posterior_predictive missing_information "
    "prior_predictive compare_links compare_outcome_models summary baseline imputed_covariates "
    "follow_up",
    "Sensitivity": "tipping_point reversal_point sentence warnings tidy summary plot",
    "Study": "truth random_seed warnings tidy replicates sample summary to_csv to_markdown "
    "to_latex plot",
    "Method": "name options label",
    "Prior": "name parameters",
    "InputError": "",
}

FLAGS = f"outcome propensity estimand json seed {READING} {OPTIONS.replace('random_seed', '')}"
FLAGS += "".join(f" population_{x}" for x in ("weights", "cluster", "strata", "fpc", "census"))
TABLE = f"{FLAGS} {REPLICATES} {DRAWS}"
ONE = f"{TABLE} method save imputations shift tilt arms"
AFTER = f"{TABLE} {ARMS} selection {Q} total method threshold plot"
COMMANDS = {
    "demo": "n method seed",
    "mean": f"{ONE} response {TIME}",
    "total": ONE,
    "quantile": f"{ONE} {Q}",
    "effect": f"{ONE} {ARMS} selection {Q} {TIME}",
    "compare": f"{TABLE} {ARMS} selection {Q} total methods out {TIME}",
    "report": f"{TABLE} {ARMS} selection {Q} total method methods out rows save "
    f"title units benchmark label {TIME}",
    "confounding": f"{AFTER} benchmark times cf_y cf_d rho",
    "sensitivity": f"{AFTER} shift tilt on arms {TIME}",
    "simulate": f"{FLAGS} {ARMS} {SCENARIO} n reps methods screen workers scheduler out checkpoint "
    f"replicates plot_errors plot_coverage mcse q interpolate total {TIME}",
    "reproduce": "reps seed claims workers scheduler out progressbar json",
}


def test_names():
    assert set(bd.__all__) == {name.partition(".")[0] for name in CALLS | MEMBERS}
    assert all(getattr(bd, name).__doc__ for name in bd.__all__)


@pytest.mark.parametrize("name", CALLS)
def test_arguments(name):
    owner, _, member = name.partition(".")
    function = getattr(getattr(bd, owner), member) if member else getattr(bd, owner)
    positional, named = [], set()
    for key, each in inspect.signature(function).parameters.items():
        if each.kind == each.VAR_KEYWORD:
            named.update(*(options.__annotations__ for options in get_args(each.annotation)))
        elif each.kind == each.KEYWORD_ONLY:
            named.add(key)
        elif key != "self":
            positional.append(key)
    assert (positional, named) == (CALLS[name][0].split(), set(CALLS[name][1].split()))


def test_members():
    table = nonresponse(100).astype({"t": int})
    fit = bd.mean(table, FORMULA, method="ols")
    made = [
        fit,
        fit.diagnostics(),
        fit.sensitivity(1.0),
        bd.mean(table, FORMULA, method="aipw").confounding(),
        bd.compare(table, FORMULA, methods=["ols"]),
        bd.propensity(table, "t ~ x1", draws=50, random_seed=1),
        bd.coefficients(table, FORMULA),
        bd.simulate("kang-schafer", 100, 2, "ols", random_seed=1, progressbar=False),
        bd.Method("ols"),
        bd.Prior("Normal"),
        bd.InputError(),
        bd.Finding("poor-overlap", "warning", "The overlap is poor."),
    ]
    inherited = {bd.Comparison: dir(pd.DataFrame), bd.InputError: dir(ValueError)}
    found = {
        type(each).__name__: {name for name in (*dir(type(each)), *vars(each)) if name[0] != "_"}
        - set(inherited.get(type(each), ()))
        for each in made
    }
    assert found == {name: set(members.split()) for name, members in MEMBERS.items()}


def test_commands_and_flags():
    found = {
        name: {flag for each in command.params for flag in each.opts if flag.startswith("--")}
        for name, command in main.commands.items()
    }
    assert found == {
        name: {f"--{word.replace('_', '-')}" for word in words.split()}
        for name, words in COMMANDS.items()
    }


def test_methods_and_their_options():
    weighting = "truncate shrink"
    assert {name: " ".join(entry.options) for name, entry in METHODS.items()} == {
        "naive": "", "ht": weighting, "ipw-pop": weighting, "ipw-nr": weighting,
        "strat-pi": "classes form", "ols": "", "strat-pi-m": "classes",
        "bc-ols": "classes correction", "wls": "classes form", "pi-cov": "classes basis",
        "inv-pi-cov": "", "bayes-linear": "", "bayes-spline": "basis", "bayes-dr": "",
        "bayes-flex": "", "tmle": "targeting",
    }  # fmt: skip
    assert ALIASES == {"ipw": "ipw-pop", "aipw": "bc-ols", "ipwra": "wls"}


def test_plots_and_their_options():
    found = {kind: " ".join([*inspect.signature(f).parameters][2:]) for kind, f in KINDS.items()}
    assert found == {
        "curves": "",
        "visits": "",
        "outcome": "covariates",
        "covariates": "covariates",
        "residuals": "arm",
        "overlap": "",
        "weights": "arm",
        "balance": "arm",
        "calibration": "",
        "links": "arm",
        "groups": "",
        "imputed_covariates": "columns",
        "posterior": "",
        "trace": "var_names",
        "predictive": "arm prior",
        "spline": "arm",
        "imputed": "arm",
    }

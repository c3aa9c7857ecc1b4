"""Small fits of every shape, which the diagnostics, the plots and the report must all take."""

from functools import cache

import numpy as np
from scipy.special import expit

import bayes_dr as bd
from tests.populations import FORMULA, nonresponse, trial, with_family

QUICK = {"draws": 100, "chains": 2, "random_seed": 1, "progressbar": False}
TREATMENT, OUTCOME = "<script>document.title='run'</script>", "cost $\\bad{ $"
COVARIATE, LEVELS = "<img src=x>_$^$", ["_none", "$5 or $10^", "</td><b>x"]


def _awkward():
    table, rng = trial(240, arms=3), np.random.default_rng(1)
    table["g"] = rng.choice(LEVELS, 240)
    table["a"] = np.array(LEVELS)[table["a"]]
    table["y"] = table["y"].where(rng.random(240) > 0.1)
    table = table.rename(columns={"a": TREATMENT, "y": OUTCOME, "x1": COVARIATE})
    formula = f"`{OUTCOME}` ~ `{COVARIATE}` + g"
    given = {"treatment": TREATMENT, "reference": "_none", "method": "bayes-spline"}
    return bd.effect(table, formula, **given, **QUICK)


def _mean(method, table=None, formula=FORMULA, **options):
    table = nonresponse(200) if table is None else table
    return bd.mean(table, formula, method=method, **(QUICK if "bayes" in method else {}), **options)


def _effect(method, table=None, formula=FORMULA, **options):
    table, sampling = trial(200) if table is None else table, QUICK if "bayes" in method else {}
    return bd.effect(table, formula, treatment="a", method=method, **sampling, **options)


def _survey():
    return nonresponse(200).assign(w=1 + np.arange(200) % 3, school=np.arange(200) // 5)


def costs(n, zeros):
    table, rng = nonresponse(n), np.random.default_rng(2)
    y = np.exp(5 + 0.5 * table["x1"]) * rng.gamma(1.5, size=n) * (rng.random(n) >= zeros)
    return table.assign(y=y.where(table["t"]))


CASES = {
    "spline": lambda: _mean("bayes-spline"),
    "flex": lambda: _effect("bayes-flex"),
    "awkward names": _awkward,
    "ols": lambda: _mean("ols"),
    "nonrespondents": lambda: _mean("ipw-nr", estimand="nonrespondents", se="none"),
    "respondents": lambda: _mean("wls", estimand="respondents"),
    "no covariates": lambda: _mean("bayes-spline", formula="y ~ 1"),
    "nothing missing": lambda: _mean("bayes-dr", formula="full ~ x1"),
    "constant outcome": lambda: _mean("ols", nonresponse(50).eval("y = 0 * y + 3")),
    "two respondents": lambda: _mean("naive", nonresponse(9).assign(y=[1, 2] + [np.nan] * 7)),
    "separated": lambda: _mean("ols", nonresponse(200).assign(y=lambda t: t.full.where(t.x1 > 0))),
    "known": lambda: _mean(
        "ht", nonresponse(200).assign(p=lambda t: expit(t.x1)), known_propensity="p"
    ),
    "survey": lambda: _mean("bayes-dr", _survey(), weights="w", cluster="school", link="robit"),
    "counts": lambda: _mean(
        "bayes-linear", with_family(nonresponse(200), "poisson"), family="poisson"
    ),
    "costs": lambda: _mean("bayes-flex", costs(200, 0.3), family="gamma"),
    "odds": lambda: _effect(
        "bayes-dr", with_family(trial(200), "bernoulli"), family="bernoulli", scale="odds-ratio"
    ),
    "pooled att": lambda: _effect(
        "wls", formula="y ~ a + x1", estimand="att", se="bootstrap", resamples=50
    ),
    "ato": lambda: _effect("bc-ols", estimand="ato", clip=(0.2, 0.8), link="probit"),
}


@cache
def case(name):
    return CASES[name]()

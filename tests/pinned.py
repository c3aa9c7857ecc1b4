"""A grid of seeded fits, whose numbers only a deliberate change of method may move.

After such a change, rewrite the cases that it concerns: python -m tests.pinned PART_OF_A_NAME ...
"""

import json
import sys
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import bayes_dr as bd
from bayes_dr.options.methods import METHODS
from tests.populations import FORMULA, nonresponse, trial, with_family

FILE = Path(__file__).with_name("pinned.json")
SHORT = {"draws": 60, "chains": 2}
DESIGN = {"weights": "w", "cluster": "c"}


def fit(method, question, family, **options):
    n, options = (200, options | SHORT) if METHODS[method].bayesian else (2000, options)
    if question == "mean":
        function, table = bd.mean, nonresponse(n, bend=0.5)
    else:
        function, table = partial(bd.effect, treatment="a"), trial(n, arms=2 + (question == "3"))
    if question == "gaps":
        table["y"] = table.y.mask(table.index % 6 == 0)
    if family != "gaussian":
        table = with_family(table, family)
    table = table.assign(w=1 + table.index % 3, c=table.index % 40)
    formula = "y ~ a + x1 + x2" if question == "pooled" else FORMULA
    options |= {"method": method, "family": family, "random_seed": 1, "progressbar": False}
    return function(table, formula, **options)


def cases():
    for method, entry in METHODS.items():
        grid = [("mean", "gaussian", {}), ("mean", "gaussian", DESIGN), ("gaps", "gaussian", {})]
        grid += [("2", "gaussian", {"estimand": name}) for name in ("ate", "att", "ato")]
        grid += [("3", "gaussian", {"estimand": "atc"}), ("mean", "gaussian", {"link": "robit"})]
        if entry.uses_outcome:
            grid.append(("pooled", "gaussian", {}))
        if entry.uses_outcome and method != "bayes-spline":  # whose tuning rounding could tip
            grid += [("mean", "poisson", {}), ("2", "bernoulli", {"scale": "odds-ratio"})]
        if method in ("ols", "wls", "bc-ols", "bayes-flex"):
            grid.append(("mean", "negativebinomial", {}))
        if method == "bayes-flex":
            grid.append(("mean", "t", {}))
        if entry.bayesian:
            grid.append(("mean", "gaussian", {"finite_sample": True}))
        for question, family, options in grid:
            name = " ".join([method, question, family, *(f"{k}={v}" for k, v in options.items())])
            yield name, partial(fit, method, question, family, **options)


def features():
    """Return the arguments that turn on each feature, in the table of `with_feature`."""
    reference = nonresponse(300, seed=5)[["x1", "x2"]].assign(people=50.0)
    totals = bd.Population(totals={"g": {"a": 500, "b": 700, "c": 800}})
    return {
        "by": {"by": "g"},
        "subset": {"subset": "g != 'a'"},
        "by in a design": {"by": "g", **DESIGN},
        "quantiles": {"q": [0.25, 0.5]},
        "quantiles by": {"q": 0.5, "by": "g"},
        "population": {"population": bd.Population(reference, weights="people")},
        "calibration": {"weights": "w", "calibrate": totals},
        "replicates": {"weights": "w", "replicates": "r0..r9", "replicate_scale": 0.9},
        "replicates by": {
            "weights": "w",
            "replicates": "r0..r9",
            "replicate_scale": 0.9,
            "by": "g",
        },
        "entropy": {"weighting": "entropy"},
        "cbps": {"weighting": "cbps"},
        "imputation": {"missing_covariates": "impute", "m": 3},
        "imputation by": {"missing_covariates": "impute", "m": 3, "by": "g"},
    }


def with_feature(method, question, feature):
    n, options = (240, dict(SHORT)) if METHODS[method].bayesian else (600, {})
    table = trial(n) if question == "effect" else nonresponse(n, bend=0.5)
    table = table.assign(w=1 + table.index % 4, c=table.index % 40, g=[*"abc"] * (n // 3))
    table = table.assign(**{f"r{j}": table.w * (table.c % 10 != j) / 0.9 for j in range(10)})
    options |= features()[feature] | {"method": method, "random_seed": 1, "progressbar": False}
    if "m" in options:
        table["x2"] = table.x2.mask(table.index % 7 == 0)
    if question == "effect":
        return bd.effect(table, FORMULA, treatment="a", **options)
    function = bd.total if question == "total" else bd.quantile if "q" in options else bd.mean
    return function(table, FORMULA, **options)


def feature_cases():
    methods = ("ipw-pop", "ols", "bc-ols", "wls", "bayes-linear", "bayes-dr", "bayes-flex")
    for method, feature in product(methods, features()):
        if feature in ("entropy", "cbps") and "weighting" not in METHODS[method].settings:
            continue
        questions = ["mean", "effect"] + ["total"] * (feature in ("by in a design", "calibration"))
        for question in questions:
            yield (
                f"{method} {question} with {feature}",
                partial(with_feature, method, question, feature),
            )


CASES = dict(cases()) | dict(feature_cases())


def numbers(name):
    table = CASES[name]().tidy()[["estimate", "se"]]
    return [float(f"{value:.9g}") for value in np.ravel(table)]


if __name__ == "__main__":
    pinned = json.loads(FILE.read_text(encoding="utf-8")) if FILE.exists() else {}
    pinned |= {name: numbers(name) for name in CASES if any(part in name for part in sys.argv[1:])}
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(pinned[name])}" for name in CASES)
    FILE.write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")

"""Coverage of 95% intervals for California's schools, from schools that volunteer.

python benchmarks/volunteers.py apipop.csv [--methods aipw bayes-flex] [--studies totals effect]

The file is `apipop` of R's survey package. With m and e a school's shares of subsidised meals and
of English learners in standard units, it volunteers with probability
expit(-2.4 - 0.8 m + 0.3 e - 0.5 [high school]), which about 580 of the 6,194 do.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit
from survey_coverage import clustered, stratified

import bayes_dr as bd
from bayes_dr.options.methods import METHODS, as_method
from bayes_dr.simulation.tables import Table

TERMS = "meals + ell + stype"
Describe = Callable[[pd.DataFrame, np.random.Generator], bd.Population]


def by_strata(schools: pd.DataFrame, rng: np.random.Generator) -> bd.Population:
    """Survey 400 schools."""
    return bd.Population(stratified(schools, rng), weights="pw", strata="stype", fpc="fpc")


def by_districts(schools: pd.DataFrame, rng: np.random.Generator) -> bd.Population:
    """Survey 60 districts."""
    return bd.Population(clustered(schools, rng, 60), weights="pw", cluster="dnum", fpc="fpc")


def by_totals(schools: pd.DataFrame, rng: np.random.Generator) -> bd.Population:
    """Give the totals of the covariates."""
    sums = schools[["meals", "ell"]].sum().to_dict()
    return bd.Population(totals={"stype": schools["stype"].value_counts(), **sums})


def by_cells(schools: pd.DataFrame, rng: np.random.Generator) -> bd.Population:
    """Count the schools of each county, type and tenth of the covariates' ranges."""
    cells = schools.groupby(["cnum", "stype", "meals10", "ell10"]).size().reset_index(name="n")
    return bd.Population(cells, weights="n", census=True)


class Study(NamedTuple):
    """A formula, what is known of the population, and how the π-model or the y-model is wrong."""

    formula: str
    describe: Describe
    options: tuple[tuple[str, Any], ...] = ()
    bend: float = 0  # of m² in the chance of volunteering
    largest_district: float = np.inf


STUDIES = {
    "survey": Study(f"api00 ~ {TERMS}", by_strata),
    "clustered": Study(f"api00 ~ {TERMS}", by_districts, largest_district=50),
    "totals": Study(f"api00 ~ {TERMS}", by_totals),
    "binary": Study(f"awards ~ {TERMS}", by_strata, (("family", "bernoulli"),)),
    "wrong-y": Study("api00 ~ ell + stype", by_strata, (("propensity", TERMS),)),
    "wrong-pi": Study(f"api00 ~ {TERMS}", by_strata, bend=-0.4),
    "effect": Study(f"gain ~ {TERMS}", by_strata, (("treatment", "treated"),)),
    "cells": Study("api00 ~ meals10 + ell10 + stype + (1 | cnum)", by_cells),
}


def measure(schools: pd.DataFrame, study: Study, arguments: argparse.Namespace) -> list[list[str]]:
    """Return each method's coverage, its bias over its SD, and its mean SE over its SD."""
    schools = schools[schools.groupby("dnum")["dnum"].transform("size") <= study.largest_district]
    rng, found, options = (
        np.random.default_rng(arguments.seed),
        defaultdict(list),
        dict(study.options),
    )
    names = ["meals10", "ell10"] if study.describe is by_cells else ["meals", "ell"]
    m, e = ((schools[name] - schools[name].mean()) / schools[name].std() for name in names)
    chance = expit(-2.4 - 0.8 * m + 0.3 * e - 0.5 * (schools["stype"] == "H") + study.bend * m**2)
    benefit = 10 + 0.005 * schools["meals"] ** 2  # of a made-up treatment, given to half at random
    effect = "treatment" in options
    truth = benefit.mean() if effect else schools[study.formula.split()[0]].mean()
    for rep in range(arguments.reps):
        treated = rng.random(len(schools)) < 0.5
        gain = schools["api00"] - schools["api99"] + treated * benefit
        volunteers = schools.assign(treated=treated, gain=gain)[rng.random(len(schools)) < chance]
        common = {"population": study.describe(schools, rng), "progressbar": False, **options}
        for method in arguments.methods:
            bayesian = METHODS[as_method(method).name].bayesian
            short = {"draws": arguments.draws, "chains": 2} if bayesian else {}
            try:
                fit = (bd.effect if effect else bd.mean)(
                    volunteers, study.formula, method=method, random_seed=rep, **common, **short
                )
            except bd.InputError:
                continue
            found[method].append((fit.estimate, fit.se, fit.interval[0] < truth < fit.interval[1]))
    return [cells(np.reshape(found[x], (-1, 3)), truth, arguments.reps) for x in arguments.methods]


def cells(fits: np.ndarray, truth: float, reps: int) -> list[str]:
    """Describe one method's fits."""
    if not len(fits):
        return ["refused", "", ""]
    estimate, se, covered = fits.T
    failed = f" ({reps - len(se)} failed)" * (len(se) < reps)
    ratios = np.array([estimate.mean() - truth, se.mean()]) / estimate.std()
    return [f"{100 * covered.mean():.1f}{failed}", *(f"{ratio:.2f}" for ratio in ratios)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("--methods", nargs="+", default=["ols", "ipw", "aipw", "bayes-flex"])
    parser.add_argument("--studies", nargs="+", default=[*STUDIES], choices=[*STUDIES])
    parser.add_argument("--reps", type=int, default=400)
    parser.add_argument("--draws", type=int, default=250, help="in each of two chains")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    used = ["api00", "api99", "awards", "meals", "ell", "stype", "dnum", "cnum"]
    schools = pd.read_csv(arguments.path, usecols=used).eval("awards = awards == 'Yes'")
    schools[["meals10", "ell10"]] = schools[["meals", "ell"]] // 10
    rows = [
        [name, method, *found]
        for name in arguments.studies
        for method, found in zip(
            arguments.methods, measure(schools, STUDIES[name], arguments), strict=True
        )
    ]
    print(Table(["study", "method", "coverage", "bias/SD", "SE/SD"], rows, labels=2).markdown())


if __name__ == "__main__":
    main()

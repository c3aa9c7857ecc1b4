"""Coverage of 95% intervals under calibration and replicate weights, in California's schools.

python benchmarks/calibrated_coverage.py apipop.csv [--methods aipw bayes-flex] [--reps 150]

The samples and the deletion of scores are those of survey_coverage.py.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from survey_coverage import BASELINE, clustered, stratified

import bayes_dr as bd
from bayes_dr.options.methods import METHODS, as_method
from bayes_dr.simulation.tables import Table

FORMULA = "api00 ~ api99 + meals + stype"
DISTRICTS, GROUPS = 60, 30


def census(schools: pd.DataFrame) -> bd.Population:
    """Return the number of schools of each type, and the sum of the previous year's scores."""
    totals = {"stype": schools["stype"].value_counts(), "api99": schools["api99"].sum()}
    return bd.Population(totals=totals)


def jackknife(sample: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Add replicates that each leave out a random group of districts, and hide the districts."""
    group = rng.permutation(DISTRICTS)[pd.factorize(sample["dnum"])[0]] % GROUPS
    kept = {f"jk{g}": sample["pw"] * (group != g) * GROUPS / (GROUPS - 1) for g in range(GROUPS)}
    return pd.concat([sample.drop(columns="dnum"), pd.DataFrame(kept)], axis=1)


def studies(
    schools: pd.DataFrame, smaller: pd.DataFrame, rng: np.random.Generator
) -> Iterator[tuple[str, pd.DataFrame, pd.DataFrame, dict[str, Any]]]:
    """Yield each study's name, population, sample and design."""
    raked = {"strata": "stype", "fpc": "fpc", "calibrate": census(schools)}
    yield "stratified, raked", schools, stratified(schools, rng), raked
    sample, known = clustered(smaller, rng, DISTRICTS), {"calibrate": census(smaller)}
    yield "districts, raked", smaller, sample, {"cluster": "dnum", "fpc": "fpc", **known}
    scale = (GROUPS - 1) / GROUPS * (1 - DISTRICTS / smaller["dnum"].nunique())
    sample, replicates = jackknife(sample, rng), {"replicates": "jk", "replicate_scale": scale}
    yield "jackknife", smaller, sample, replicates
    yield "jackknife, raked", smaller, sample, replicates | known


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("--methods", nargs="+", default=["aipw", "bayes-flex"])
    parser.add_argument("--reps", type=int, default=150)
    parser.add_argument("--draws", type=int, default=250, help="in each of two chains")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    schools = pd.read_csv(arguments.path, usecols=["api00", "api99", "meals", "stype", "dnum"])
    smaller = schools[schools.groupby("dnum")["dnum"].transform("size") <= 50]
    rng, found = np.random.default_rng(arguments.seed), defaultdict(lambda: defaultdict(list))
    for rep in range(arguments.reps):
        for name, population, full, design in studies(schools, smaller, rng):
            truth, design = population["api00"].mean(), design | {"weights": "pw"}
            chance = expit(1 - (full["meals"] - 50) / 40 - 0.5 * (full["stype"] == "H"))
            sample = full.assign(api00=full["api00"].where(rng.random(len(full)) < chance))
            for method in [BASELINE, *arguments.methods]:
                data, chosen = (full, "naive") if method == BASELINE else (sample, method)
                short = {"draws": arguments.draws, "chains": 2, "random_seed": rep}
                short = short if METHODS[as_method(chosen).name].bayesian else {}
                fit = bd.mean(data, FORMULA, method=chosen, progressbar=False, **design, **short)
                covered = fit.interval[0] < truth < fit.interval[1]
                found[method][name].append((fit.estimate, fit.se, covered))
    rows = []
    for method, each in found.items():
        rows.append([method])
        for estimate, se, covered in (np.transpose(fits) for fits in each.values()):
            rows[-1] += [f"{100 * covered.mean():.1f}", f"{se.mean() / estimate.std():.2f}"]
            rows[-1].append(f"{estimate.std():.2f}")
    header = [cell for name in found[BASELINE] for cell in (name, "SE/SD", "SD")]
    print(Table(["method", *header], rows, labels=1).markdown())


if __name__ == "__main__":
    main()

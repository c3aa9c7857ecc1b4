"""Coverage of 95% intervals in stratified and clustered samples of California's schools.

python benchmarks/survey_coverage.py apipop.csv [--methods ols bayes-dr] [--reps 1000]

The file is `apipop` of R's survey package. In each sample, scores are deleted at random given the
school's type and its share of subsidised meals.
"""

import argparse
from collections import defaultdict
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import bayes_dr as bd
from bayes_dr.options.methods import METHODS, as_method
from bayes_dr.simulation.tables import Table

FORMULA = "api00 ~ meals + ell + stype"
DEFAULT_METHODS = ["ipw-pop", "ols", "bc-ols", "wls", "pi-cov"]
BASELINE = "nothing deleted"


def stratified(schools: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Draw 200 elementary, 100 middle and 100 high schools."""
    parts = []
    for kind, size in {"E": 200, "M": 100, "H": 100}.items():
        stratum = schools[schools["stype"] == kind]
        drawn = stratum.sample(size, random_state=rng)
        parts.append(drawn.assign(pw=len(stratum) / size, fpc=len(stratum)))
    return pd.concat(parts)


def clustered(schools: pd.DataFrame, rng: np.random.Generator, size: int) -> pd.DataFrame:
    """Draw all the schools of some districts."""
    districts = schools["dnum"].unique()
    drawn = schools[schools["dnum"].isin(rng.choice(districts, size, replace=False))]
    return drawn.assign(pw=len(districts) / size, fpc=len(districts))


def measure(
    schools: pd.DataFrame, draw: partial, design: dict[str, str], arguments: argparse.Namespace
) -> list[list[str]]:
    """Return the coverage, and the mean SE over the SD, of the baseline and of each method."""
    rng, found = np.random.default_rng(arguments.seed), defaultdict(list)
    truth = schools["api00"].mean()
    common = {**design, "weights": "pw", "fpc": "fpc", "progressbar": False}
    for rep in range(arguments.reps):
        full = draw(schools, rng)
        chance = expit(1 - (full["meals"] - 50) / 40 - 0.5 * (full["stype"] == "H"))
        sample = full.assign(api00=full["api00"].where(rng.random(len(full)) < chance))
        for method in [BASELINE, *arguments.methods]:
            data, chosen = (full, "naive") if method == BASELINE else (sample, method)
            bayesian = METHODS[as_method(chosen).name].bayesian
            short = {"draws": arguments.draws, "chains": 2} if bayesian else {}
            try:
                fit = bd.mean(data, FORMULA, method=chosen, random_seed=rep, **common, **short)
            except bd.InputError:
                continue
            found[method].append((fit.estimate, fit.se, fit.interval[0] < truth < fit.interval[1]))
    cells = []
    for method in [BASELINE, *arguments.methods]:
        estimate, se, covered = np.reshape(found[method], (-1, 3)).T
        failed = f" ({arguments.reps - len(se)} failed)" if len(se) < arguments.reps else ""
        cells.append([f"{100 * covered.mean():.1f}{failed}", f"{se.mean() / estimate.std():.2f}"])
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("--methods", nargs="+", default=DEFAULT_METHODS)
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--draws", type=int, default=250, help="in each of two chains")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    schools = pd.read_csv(arguments.path, usecols=["api00", "meals", "ell", "stype", "dnum"])
    smaller = schools[schools.groupby("dnum")["dnum"].transform("size") <= 50]
    districts = partial(clustered, size=60)
    studies = {
        "Stratified": (schools, partial(stratified), {"strata": "stype"}),
        "Clustered": (schools, districts, {"cluster": "dnum"}),
        "Clustered, small districts": (smaller, districts, {"cluster": "dnum"}),
    }
    header, rows = ["method"], [[method] for method in [BASELINE, *arguments.methods]]
    for name, study in studies.items():
        header += [name, "SE/SD"]
        for row, cells in zip(rows, measure(*study, arguments), strict=True):
            row += cells
    print(Table(header, rows, labels=1).markdown())


if __name__ == "__main__":
    main()

"""Coverage of 95% intervals with an intercept for each of California's school districts.

python benchmarks/groups.py apipop.csv [--reps 100]

The file is `apipop` of R's survey package. In each sample, outcomes are deleted at random given the
school's share of subsidised meals, at a rate that differs by chance between districts.
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit
from survey_coverage import FORMULA, clustered

import bayes_dr as bd
from bayes_dr.simulation.tables import Table

GROUPED = f"{FORMULA} + (1 | dnum)"
WEIGHTED = {"api00": "a score", "awards": "yes or no", "mobility": "a count", "enroll": "an amount"}


def simple(schools: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Draw 400 schools."""
    return schools.sample(400, random_state=rng).assign(fpc=len(schools))


def informative(schools: pd.DataFrame, rng: np.random.Generator, outcome: str) -> pd.DataFrame:
    """Draw about 400 schools. Those with the lowest outcomes are up to five times as likely."""
    size = 1 + 4 * schools[outcome].rank(pct=True, ascending=False)
    inclusion = 400 * size / size.sum()
    return schools.assign(pw=1 / inclusion)[rng.random(len(schools)) < inclusion]


def measure(
    schools: pd.DataFrame,
    draw: Callable[..., pd.DataFrame],
    formula: str,
    design: dict[str, str],
    arguments: argparse.Namespace,
) -> list[str]:
    """Return the coverage, the bias, the RMSE, the mean SE over the SD, and two shares."""
    outcome, rng, records = formula.split()[0], np.random.default_rng(arguments.seed), []
    truth = schools[outcome].mean()
    options = {"draws": arguments.draws, "chains": 2, "progressbar": False, **design}
    for rep in range(arguments.reps):
        full = draw(schools, rng)
        habit = rng.normal(size=schools["dnum"].max() + 1)[full["dnum"]]
        responds = rng.random(len(full)) < expit(0.6 - (full["meals"] - 50) / 40 + habit)
        sample = full.assign(**{outcome: full[outcome].where(responds)})
        fit = bd.mean(sample, formula, random_seed=rep, **options)
        empty = (sample.groupby("dnum")[outcome].count() == 0).mean()
        covered = fit.interval[0] < truth < fit.interval[1]
        warned = any(finding.code == "groups-may-be-clusters" for finding in fit.findings)
        records.append((fit.estimate - truth, fit.se, covered, empty, warned))
    error, se, covered, empty, warned = np.transpose(records)
    figures = error.mean(), np.sqrt(np.mean(error**2)), se.mean() / error.std(ddof=1)
    shares = (f"{100 * share.mean():.0f}%" for share in (covered, empty, warned))
    return [next(shares), *(f"{figure:.3g}" for figure in figures), *shares]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("--reps", type=int, default=100)
    parser.add_argument("--draws", type=int, default=500, help="in each of two chains")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--rows", type=int, nargs="+", default=range(8), help="of the table, from 0"
    )
    arguments = parser.parse_args()
    schools = pd.read_csv(arguments.path, usecols=[*WEIGHTED, "meals", "ell", "stype", "dnum"])
    schools["awards"] = 1.0 * (schools["awards"] == "Yes")
    smaller = schools[schools.groupby("dnum")["dnum"].transform("size") <= 50]
    districts, whole = partial(clustered, size=60), {"cluster": "dnum", "fpc": "fpc"}
    studies = {
        "400 schools": (schools, simple, GROUPED, {"fpc": "fpc"}),
        "400 schools, without the term": (schools, simple, FORMULA, {"fpc": "fpc"}),
        "60 districts, as clusters": (smaller, districts, GROUPED, whole),
        "60 districts, not as clusters": (smaller, districts, GROUPED, {}),
    }
    for outcome, kind in WEIGHTED.items():
        known, draw = schools.dropna(subset=outcome), partial(informative, outcome=outcome)
        formula = GROUPED.replace("api00", outcome)
        studies[f"informative weights, {kind}"] = (known, draw, formula, {"weights": "pw"})
    header = ["sample", "coverage", "bias", "RMSE", "SE/SD", "empty districts", "told to cluster"]
    wanted = [list(studies)[row] for row in arguments.rows]
    rows = [[name, *measure(*studies[name], arguments)] for name in wanted]
    print(Table(header, rows, labels=1).markdown())


if __name__ == "__main__":
    main()

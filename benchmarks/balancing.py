"""CBPS and tilting on Kang and Schafer's population, beside the reference figures.

    python benchmarks/balancing.py DATA [--reps 2000] [--n 200 1000] [--seed 1]

DATA is the folder of reference data. Its kang_schafer_balancing.csv has the bias and RMSE of 2,000
samples with the y-model wrong, and those of Imai and Ratkovic (2014, Table 1). The exit status is 1
if a row disagrees.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_dr as bd
from bayes_dr.simulation.tables import Table

WEIGHTINGS = {"cbps_exact": "cbps", "tilting": "tilting"}
ESTIMATORS = {"ipw_ht": "ht", "ipw_hajek": "ipw", "wls": "wls", "aipw": "bc-ols"}
REFERENCE_REPS = 2000


def reproduce(data: Path, sizes: Sequence[int], reps: int, seed: int) -> pd.DataFrame:
    """Return the reference rows, with our bias, RMSE and failures, and whether they agree."""
    rows = pd.read_csv(data / "kang_schafer_balancing.csv")
    rows = rows[rows.weights.isin(WEIGHTINGS) & rows.n.isin(sizes)].replace("incorrect", "wrong")
    rows["method"] = (
        rows.estimator.map(ESTIMATORS) + "(weighting=" + rows.weights.map(WEIGHTINGS) + ")"
    )
    study = bd.simulate(
        "kang-schafer", list(sizes), reps, rows.method.unique().tolist(), outcome_model="wrong",
        se="none", screen=False, random_seed=seed, progressbar=False,
    )  # fmt: skip
    keys = ["n", "propensity_model", "method"]
    rows = rows.merge(
        study.tidy()[[*keys, "bias", "rmse", "failed"]], on=keys, suffixes=("", "_ours")
    )
    # The tolerances are for the difference of two runs of the reference's length.
    widen = np.sqrt((1 + REFERENCE_REPS / reps) / 2)
    gaps = [(rows[f"{k}_ours"] - rows[k]).abs() / rows[f"{k}_tolerance"] for k in ("bias", "rmse")]
    return rows.assign(agrees=np.maximum(*gaps) <= widen)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--n", nargs="+", type=int, default=[200, 1000])
    parser.add_argument("--reps", type=int, default=REFERENCE_REPS)
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    found = reproduce(given.data, given.n, given.reps, given.seed)

    def figures(row: dict, key: str) -> str:
        each = row[f"published_{key}"], row[key], row[f"{key}_ours"]
        return " / ".join("–" if np.isnan(value) else f"{value:.2f}" for value in each)

    rows = [
        [
            str(row["n"]), row["propensity_model"], row["method"],
            figures(row, "bias"), figures(row, "rmse"),
            ("yes" if row["agrees"] else "no") + f", {row['failed']} failed" * bool(row["failed"]),
        ]
        for row in found.to_dict("records")
    ]  # fmt: skip
    print(Table(["n", "π-model", "method", "bias", "RMSE", "agrees"], rows, labels=3).markdown())
    sys.exit(not found.agrees.all())


if __name__ == "__main__":
    main()

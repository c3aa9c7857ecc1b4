"""Measure how often fits are warned of: when they miss badly, and when nothing is wrong.

python benchmarks/warning_rates.py --reps 1000 --seed 2007
"""

import argparse

import pandas as pd

import bayes_dr as bd

SIZES = [200, 1000]
SOUND = {
    "Kang–Schafer, half the selection, noise SD 20": {
        "scenario": "kang-schafer",
        "selection": 0.5,
        "noise": 20,
    },
    "Bang–Robins style, π from 0.25 to 0.5": {"scenario": "bang-robins"},
    "Kang–Schafer as published": {"scenario": "kang-schafer"},
}


def fits(models: str, **arguments: object) -> pd.DataFrame:
    """Return every fit of a study in which both models are "correct", or both "wrong"."""
    study = bd.simulate(n=SIZES, outcome_model=models, propensity_model=models, **arguments)
    rows = study.replicates()
    return rows.assign(miss=(rows["estimate"] - study.truth).abs(), warned=rows["warnings"] != "")


def main() -> None:
    """Print the two tables of docs/methods/diagnostics.md."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=2007)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--methods", nargs="+", default=["ipw-pop", "bc-ols", "wls"])
    given = parser.parse_args()
    common = {"reps": given.reps, "random_seed": given.seed, "workers": given.workers}
    common["methods"] = list(dict.fromkeys(["ols", *given.methods]))

    wrong = fits("wrong", scenario="kang-schafer", **common)
    rmse = wrong[wrong["method"] == "ols"].groupby("n")["miss"].agg(lambda e: (e**2).mean() ** 0.5)
    wrong["missed"] = wrong["miss"] > 3 * wrong["n"].map(rmse)
    print(
        "Both models wrong. A fit has missed if its error is over 3 times OLS's RMSE:",
        rmse.round(2).to_dict(),
    )
    rates = wrong.groupby(["n", "method", "missed"])["warned"].agg(fits="size", warned="mean")
    print(rates.unstack().round(3).to_string())

    print("\nBoth models right: the share of fits that are warned of")
    sound = pd.concat(
        {name: fits("correct", **design, **common) for name, design in SOUND.items()},
        names=["design"],
    )
    print(
        sound.groupby(["design", "n", "method"], sort=False)["warned"].mean().unstack().to_string()
    )


if __name__ == "__main__":
    main()

"""Bounds under a hidden confounder of known strength, and benchmarks that should recover it.

    python benchmarks/confounding.py --method aipw --replications 200
    python benchmarks/confounding.py --method bayes-flex --n 500 --replications 40 --curved

x1, x2 and the hidden u are standard normal. u and x1 have the same linear effects on the outcome
and on the log odds of treatment, so a benchmark of x1 should give u's strength. With ``--curved``
the outcome also has curves and a product in x2, x3 and x4.
"""

import argparse

import numpy as np
import pandas as pd
from scipy.special import expit

import bayes_dr as bd

ON_OUTCOME, ON_TREATMENT = 0.5, 0.5
TRUTH = 1.0  # the effect, and also the mean under treatment


def draw(n: int, rng: np.random.Generator, curved: bool) -> pd.DataFrame:
    """Return a table with the confounder, each row's chance of treatment, and both outcomes."""
    table = pd.DataFrame(rng.standard_normal((n, 5)), columns=["x1", "x2", "x3", "x4", "u"])
    table["p"] = expit(ON_TREATMENT * (table.x1 + table.u) + 0.3 * table.x2)
    table["a"] = rng.random(n) < table.p
    table["y0"] = ON_OUTCOME * (table.x1 + table.u) + table.x2 + rng.standard_normal(n)
    table["y0"] += curved * (np.sin(2 * table.x2) + table.x3 * table.x4 + np.sign(table.x3) / 2)
    return table.assign(y=table.y0 + TRUTH * table.a)


def true_strength(estimand: str, rng: np.random.Generator) -> dict[str, float]:
    """Return u's cf_y and cf_d, its rho, and S, by integrating over u in a large table."""
    table = draw(400_000, rng, curved=False)
    u, mass = np.polynomial.hermite_e.hermegauss(20)
    chances = expit(
        (ON_TREATMENT * table.x1 + 0.3 * table.x2).to_numpy()[:, None] + ON_TREATMENT * u
    )
    a, short, mass = table.a.to_numpy(), chances @ mass / mass.sum(), mass / mass.sum()
    expected_u = chances @ (mass * u) / np.where(a, short, short - 1)

    def weight(p: np.ndarray) -> np.ndarray:
        if estimand == "att":
            return (a - ~a * p / (1 - p)) / a.mean()
        return a / p - (estimand == "ate") * ~a / (1 - p)

    seen = a if estimand == "population" else np.ones(len(a))
    on_y = seen * ON_OUTCOME * (table.u.to_numpy() - expected_u)
    on_weight, nu2 = weight(table.p.to_numpy()) - weight(short), np.mean(weight(short) ** 2)
    gains, bias = (np.mean(on_y**2), np.mean(on_weight**2)), np.mean(on_y * on_weight)
    return {
        "cf_y": gains[0] / (gains[0] + seen.mean()),
        "cf_d": gains[1] / (gains[1] + nu2),
        "rho": abs(bias) / np.sqrt(np.prod(gains)),
        "S": np.sqrt((gains[0] + seen.mean()) * nu2),
    }


def replicate(table: pd.DataFrame, estimand: str, true: dict, **options: object) -> dict:
    """Fit without u, and bound the answer at u's strength."""
    formula = "y ~ x1 + x2 + x3 + x4"
    if estimand == "population":
        fit = bd.mean(table.assign(y=table.y.where(table.a)), formula, **options)
    else:
        fit = bd.effect(table, formula, treatment="a", estimand=estimand, **options)
    found = fit.confounding("x1", times=1, cf_y=true["cf_y"], cf_d=true["cf_d"])
    like_x1, worst = found.tidy().itertuples()
    exact = fit.confounding(cf_y=true["cf_y"], cf_d=true["cf_d"], rho=true["rho"]).tidy().iloc[0]
    width = np.sqrt(true["cf_y"] * true["cf_d"] / (1 - true["cf_d"]))
    return {
        "estimate": fit.estimate,
        "lower bound": worst.lower_bound,
        "at true rho": exact.lower_bound,
        "S": (fit.estimate - worst.lower_bound) / width,
        "cf_y of x1": like_x1.cf_y,
        "cf_d of x1": like_x1.cf_d,
        "fit covers": fit.interval[0] < TRUTH < fit.interval[1],
        "covers": worst.low < TRUTH < worst.high,
        "covers at true rho": exact.low < TRUTH,
        "covers by x1": like_x1.low < TRUTH < like_x1.high,
        "warned": bool(found.warnings),
    }


def main() -> None:
    """Print each figure's mean over the replications, with its Monte Carlo error."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="aipw")
    parser.add_argument("--n", type=int, default=1000)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--estimands", nargs="+", default=["ate", "att", "population"])
    parser.add_argument("--curved", action="store_true")
    given = parser.parse_args()
    options = {"method": given.method}
    if given.method.startswith("bayes"):
        options |= {"draws": 250, "chains": 2, "progressbar": False}
    for estimand in given.estimands:
        rng = np.random.default_rng(0)
        true = true_strength(estimand, rng)
        runs = pd.DataFrame(
            replicate(draw(given.n, rng, given.curved), estimand, true, random_seed=j, **options)
            for j in range(given.replications)
        ).astype(float)
        print(estimand, ", ".join(f"{key} {value:.3f}" for key, value in true.items()))
        print(runs.agg(["mean", "sem"]).T.round(3), end="\n\n")


if __name__ == "__main__":
    main()

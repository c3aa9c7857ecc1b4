"""Time `bayes-spline` under priors and in other families, over its Gaussian fit without a prior.

    python benchmarks/priors_speed.py

Every fit is a robit spline on a Kang–Schafer sample, with the default draws and cores. A time is
the median over the seeds, after imports. R-hat and the effective draws are the worst that a bare
`az.summary` shows for any seed.
"""

import argparse
import time
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import bayes_dr as bd
from bayes_dr.models.bayes.inference_data import import_arviz

FORMULA = "y ~ x1 + x2 + x3 + x4"
STUDENT = bd.Prior("StudentT", nu=3, mu=0, sigma=10)
BOUNDED = {"beta": bd.Prior("HalfNormal", sigma=1), "sigma": bd.Prior("Exponential", lam=0.05)}
CASES: dict[str, dict[str, Any]] = {
    "Gaussian, default priors": {},
    "Student-t prior on a slope": {"priors": {"beta[x1]": STUDENT}},
    "the same in the propensity model": {"priors": {"alpha[x1]": STUDENT}},
    "half-normal slopes, exponential σ": {"priors": BOUNDED},
    "Gamma(2, 0.1) prior on ν": {"nu": bd.Prior("Gamma", alpha=2, beta=0.1)},
    "binary outcome": {"family": "bernoulli"},
    "Poisson outcome": {"family": "poisson"},
    "negative binomial outcome": {"family": "negativebinomial"},
    "varying intercepts, 50 groups": {"outcome": FORMULA + " + (1 | g)"},
}


def sample(rows: int, family: str | None, seed: int) -> pd.DataFrame:
    """Return a table whose outcome, in any family, rises with Kang and Schafer's."""
    table, rng = bd.kang_schafer(rows, random_seed=seed), np.random.default_rng([seed, 1])
    score = ((table["y"] - 210) / 36).fillna(0).to_numpy()
    rate = np.exp(1 + 0.6 * score)
    outcomes = {
        "bernoulli": rng.random(rows) < expit(1.5 * score),
        "poisson": rng.poisson(rate),
        "negativebinomial": rng.negative_binomial(2, 2 / (2 + rate)),
    }
    y = np.where(table["y"].notna(), outcomes.get(family or "", table["y"]), np.nan)
    return table.assign(y=y, g=np.arange(rows) % 50)


def measure(case: dict[str, Any], rows: int, seed: int) -> list[float]:
    """Return one fit's seconds, CPU seconds, largest R-hat and fewest effective draws."""
    table = sample(rows, case.get("family"), seed)
    options = {"outcome": FORMULA, "method": "bayes-spline", "link": "robit"} | case
    wall, cpu = time.perf_counter(), time.process_time()
    fit = bd.mean(table, **options, random_seed=seed, progressbar=False)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    summary = import_arviz().summary(fit.idata, round_to="none")
    return [wall, cpu, summary["r_hat"].max(), summary["ess_bulk"].min()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=800)
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    measure({}, given.rows, seed=0)
    seeds = range(1, given.seeds + 1)
    figures = np.array([[measure(case, given.rows, s) for case in CASES.values()] for s in seeds])
    seconds = np.median(figures[..., :2], axis=0)
    print("| fit | time | ratio | ratio of CPU time | R̂ | effective draws |")
    print("|---|--:|--:|--:|--:|--:|")
    for j, name in enumerate(CASES):
        wall, cpu = seconds[j] / seconds[0]
        mixing = f"{figures[:, j, 2].max():.3f} | {figures[:, j, 3].min():,.0f}"
        print(f"| {name} | {seconds[j, 0]:.2f} s | {wall:.1f}× | {cpu:.1f}× | {mixing} |")


if __name__ == "__main__":
    main()

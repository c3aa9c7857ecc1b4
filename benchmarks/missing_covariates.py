"""Bias and coverage when a confounder goes missing, at a rate that depends on the outcome.

python benchmarks/missing_covariates.py [--method aipw] [--reps 200] [--cases linear factor]
python benchmarks/missing_covariates.py --time 500 3000

With `--time`, it gives the CPU time of the default method with imputation over that without gaps.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import bayes_dr as bd
from bayes_dr.core.text import aligned

POLICIES = ("no gaps", "impute", "indicator", "drop")


class Case(NamedTuple):
    """A population. `x` is the confounder that goes missing, and `z` a second one."""

    confounder: Callable[[np.ndarray], np.ndarray] = lambda u: u  # from a standard normal
    mean: Callable[..., np.ndarray] = lambda t, x, z: t + x + z / 2
    formula: str = "y ~ x + z"
    noise: float = 1.0  # the outcome's SD about its mean
    factor: bool = False
    binary: bool = False
    both: bool = False  # whether z, and the outcome, have gaps too


CASES = {
    "linear": Case(),
    "factor": Case(lambda u: np.array([0, 1.5, -1])[np.digitize(u, [-0.5, 0.5])], factor=True),
    "skewed": Case(lambda u: np.exp(0.7 * u) - 1.3),
    "modified": Case(mean=lambda t, x, z: t * (1 + x) + x + z / 2),
    "quadratic": Case(mean=lambda t, x, z: t + x + x**2 / 2 + z / 2, formula="y ~ x + I(x**2) + z"),
    "binary": Case(mean=lambda t, x, z: expit(t + x + z / 2 - 0.5), binary=True),
    "tight": Case(noise=0.05),
    "several": Case(both=True),
}


def draw(case: Case, n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame, float]:
    """Return a table, the same with gaps in about a third of `x`, and its rows' mean effect."""
    z, u = rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]], n).T
    x = case.confounder(u)
    t = rng.binomial(1, expit(0.8 * x + 0.4 * z))
    mean = case.mean(t, x, z)
    y = rng.binomial(1, mean) if case.binary else rng.normal(mean, case.noise)
    full = pd.DataFrame({"y": y, "t": t, "x": x.astype(str) if case.factor else x, "z": z})
    lost = {"x": expit((y - y.mean()) / y.std() - 0.8)}
    if case.both:
        seen = rng.random(n) < expit(1.2 + 0.5 * t)
        full["y"] = full["y"].where(seen)
        lost = {"x": np.where(seen, lost["x"], 0.4), "z": 0.1 + 0.2 * t}
    gappy = full.assign(**{k: full[k].mask(rng.random(n) < chance) for k, chance in lost.items()})
    return full, gappy, float(np.mean(case.mean(1, x, z) - case.mean(0, x, z)))


def fit(case: Case, table: pd.DataFrame, policy: str, **options: Any) -> bd.Result:
    """Return the ATE under one way of dealing with gaps."""
    options |= {"family": "bernoulli"} if case.binary else {}
    options["missing_covariates"] = "error" if policy == "no gaps" else policy
    return bd.effect(table, case.formula, treatment="t", progressbar=False, **options)


def replicates(case: Case, n: int, method: str, seed: int) -> Iterator[list[tuple]]:
    """Yield, for one sample after another, each policy's error, its SE, and whether it covers."""
    rng = np.random.default_rng(seed)
    truth = draw(case, 2_000_000, rng)[2]
    for rep in count():
        full, gappy, _ = draw(case, n, rng)
        fits = [
            fit(
                case, full if policy == "no gaps" else gappy, policy, method=method, random_seed=rep
            )
            for policy in POLICIES
        ]
        yield [(x.estimate - truth, x.se, x.interval[0] < truth < x.interval[1]) for x in fits]


def summarised(found: list[list[tuple]]) -> list[list[str]]:
    """Return each policy's bias, its Monte Carlo error, the SD, the mean SE and the coverage."""
    rows = []
    for policy, (error, se, covered) in zip(POLICIES, np.transpose(found, (1, 2, 0)), strict=True):
        figures = error.mean(), error.std() / len(error) ** 0.5, error.std(ddof=1), se.mean()
        rows.append([policy, *(f"{x:.3f}" for x in figures), f"{covered.mean():.1%}"])
    return rows


def cost(case: Case, n: int, seed: int) -> list[str]:
    """Return the CPU seconds of the default method without gaps and with them, and their ratio."""
    full, gappy, _ = draw(case, n, np.random.default_rng(seed))
    fit(case, gappy.head(200), "impute", m=2, draws=25)  # which loads the libraries
    seconds = []
    for table, policy in (full, "no gaps"), (gappy, "impute"):
        start = time.process_time()
        fit(case, table, policy, random_seed=seed)
        seconds.append(time.process_time() - start)
    return [f"{x:.2f}" for x in (*seconds, seconds[1] / seconds[0])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="aipw")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=[*CASES])
    parser.add_argument("--reps", type=int, default=200)
    parser.add_argument("--n", type=int, default=500)
    parser.add_argument("--time", type=int, nargs="+", metavar="N")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for name in arguments.cases:
        if arguments.time:
            header = ["n", "no gaps", "impute", "ratio"]
            rows = [[str(n), *cost(CASES[name], n, arguments.seed)] for n in arguments.time]
        else:
            header = ["gaps", "bias", "±", "SD", "mean SE", "coverage"]
            each = replicates(CASES[name], arguments.n, arguments.method, arguments.seed)
            rows = summarised([*islice(each, arguments.reps)])
        print(f"{name}\n{aligned([header, *rows], 1)}\n", flush=True)


if __name__ == "__main__":
    main()

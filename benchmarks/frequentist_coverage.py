"""Coverage of every frequentist estimator's 95% sandwich interval when both models are right.

python benchmarks/frequentist_coverage.py [--n 1000] [--reps 1000]
"""

import argparse
from collections import defaultdict

import numpy as np
from scipy.special import ndtri

from bayes_dr.core.fit import Cache
from bayes_dr.core.settings import Settings
from bayes_dr.data.prepare import prepare
from bayes_dr.errors import InputError
from bayes_dr.inference.evaluation import estimate_means
from bayes_dr.options import methods
from bayes_dr.simulation.populations import kang_schafer, kang_schafer_mean
from bayes_dr.simulation.tables import Table

VARIANTS = [
    "ht",
    "ipw-pop",
    "ipw-pop(truncate=0.99)",
    "ipw-pop(shrink=0.1)",
    "ipw-nr",
    "strat-pi",
    "strat-pi(classes=10)",
    "ols",
    "strat-pi-m",
    "bc-ols",
    "bc-ols(correction=normalized)",
    "bc-ols(correction=nr)",
    "bc-ols(correction=stratified)",
    "wls",
    "wls(form=nr)",
    "wls(form=coarsened)",
    "pi-cov",
    "pi-cov(basis=linear)",
    "pi-cov(basis=quadratic)",
    "inv-pi-cov",
    "ipw-pop(weighting=entropy)",
    "ipw-pop(weighting=cbps)",
    "ipw-pop(weighting=tilting)",
    "tmle",
    "tmle(targeting=weight)",
]
# The paper's y is almost free of noise, which hides what the y-model's fit adds to the variance.
POPULATIONS = {
    "Kang–Schafer": {"noise": 1.0, "selection": 1.0},
    "Milder": {"noise": 30.0, "selection": 0.5},
}


def measure(
    n: int, reps: int, rng: np.random.Generator, knobs: dict[str, float]
) -> list[list[str]]:
    """Return, for each variant, its coverage, its bias over its SD, and its mean SE over its SD."""
    truth, found = kang_schafer_mean("population", knobs["selection"]), defaultdict(list)
    for _ in range(reps):
        sample, cache = prepare(kang_schafer(n, rng, **knobs), "y ~ z1 + z2 + z3 + z4"), Cache()
        for variant in VARIANTS:
            method = methods.as_method(variant)
            settings = Settings(weighting=method.options.get("weighting"))
            try:
                fit = estimate_means(sample, method, settings, cache)
            except InputError:
                continue
            assert fit.covariance is not None
            found[variant].append((fit.means[0] - truth, np.sqrt(fit.covariance[0, 0])))
    cells = []
    for variant in VARIANTS:
        error, se = np.reshape(found[variant], (-1, 2)).T
        coverage = f"{100 * np.mean(np.abs(error) < ndtri(0.975) * se):.1f}"
        coverage += f" ({reps - len(se)} failed)" if len(se) < reps else ""
        cells.append([coverage, *(f"{x.mean() / error.std():.2f}" for x in (error, se))])
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=1000)
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    rng = np.random.default_rng(arguments.seed)
    header, rows = ["method"], [[variant] for variant in VARIANTS]
    for name, knobs in POPULATIONS.items():
        header += [f"{name}: coverage", "bias/SD", "SE/SD"]
        for row, cells in zip(rows, measure(arguments.n, arguments.reps, rng, knobs), strict=True):
            row += cells
    print(Table(header, rows, labels=1).markdown())


if __name__ == "__main__":
    main()

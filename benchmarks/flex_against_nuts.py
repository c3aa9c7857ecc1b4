"""The shortcut of bayes-flex beside NUTS on its PyMC model. It prints a table of docs/accuracy.md.

    python benchmarks/flex_against_nuts.py

Both get the same table and the same π-model, though NUTS holds π at its posterior mean in the
y-model. The finite-sample quantity is compared, so that the bootstrap hides no difference.
"""

import argparse

import numpy as np
import pandas as pd
from flex import print_table
from scipy.special import expit

import bayes_dr as bd

OUTCOMES = {
    "gaussian": lambda f, rng: f + rng.normal(size=len(f)),
    "effect": lambda f, rng: f + rng.normal(size=len(f)),
    "bernoulli": lambda f, rng: 1 * (rng.random(len(f)) < expit(f)),
    "poisson": lambda f, rng: rng.poisson(np.exp(0.5 * f)),
    "negativebinomial": lambda f, rng: rng.poisson(rng.gamma(2, np.exp(1 + 0.5 * f) / 2)),
    "gamma": lambda f, rng: rng.gamma(2, np.exp(0.5 * f) / 2),
    "t": lambda f, rng: f + rng.standard_t(4, len(f)),
}


def fit(case: str, n: int, **options) -> bd.Result:
    """Fit the case's table, in which y bends and the π-model is estimated."""
    rng = np.random.default_rng([14, list(OUTCOMES).index(case)])
    x = rng.normal(size=n)
    table = pd.DataFrame({"x": x, "y": OUTCOMES[case](x + 0.5 * np.sin(2 * x), rng)})
    selected = rng.random(n) < expit(0.5 + 0.7 * x)
    options |= {"finite_sample": True, "chains": 2, "cores": 1, "random_seed": 1}
    if case == "effect":
        table = table.assign(t=selected, y=table.y + selected)
        return bd.effect(table, "y ~ x", treatment="t", progressbar=False, **options)
    table = table.assign(y=table.y.where(selected))
    return bd.mean(table, "y ~ x", family=case, progressbar=False, **options)


def main() -> None:
    """Print one row for each case."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", nargs="+", choices=OUTCOMES, default=list(OUTCOMES))
    parser.add_argument("--n", type=int, default=60)
    parser.add_argument("--draws", type=int, default=400, help="of NUTS, in each of two chains")
    given = parser.parse_args()
    rows = []
    for case in given.cases:
        quick = fit(case, given.n, draws=2000)
        nuts = fit(case, given.n, sampler="nutpie", draws=given.draws, tune=200)
        rows.append(
            {
                "case": case,
                "shortcut": f"{quick.estimate:.3f} ({quick.se:.3f})",
                "NUTS": f"{nuts.estimate:.3f} ({nuts.se:.3f})",
                "difference, in SDs": f"{(quick.estimate - nuts.estimate) / nuts.se:+.2f}",
                "ratio of SDs": f"{quick.se / nuts.se:.2f}",
            }
        )
        print(rows[-1], flush=True)
    print_table(rows)


if __name__ == "__main__":
    main()

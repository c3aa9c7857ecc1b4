"""Coverage of a categorical outcome's shares and of their contrasts, for docs/methods/subgroups.md.

python benchmarks/shares.py --reps 200
"""

import argparse

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import bayes_dr as bd

LEVELS = ["a", "b", "c", "d"]
# The four shares, a difference of two, and a sum of two
CONTRASTS = np.vstack([np.eye(4), [1, -1, 0, 0], [0, 1, 1, 0]])


def probabilities(x: np.ndarray) -> np.ndarray:
    return softmax(np.outer(x, [0, 0.8, -0.8, 0.3]) + np.array([1, 0.5, 0, -1.5]), axis=1)


def draw(n: int, rep: int) -> pd.DataFrame:
    rng = np.random.default_rng(rep)
    x = rng.normal(size=n)
    codes = rng.multinomial(1, probabilities(x)).argmax(axis=1)
    seen = rng.random(n) < expit(0.5 + 0.8 * x)
    return pd.DataFrame({"x": x, "y": pd.Categorical.from_codes(np.where(seen, codes, -1), LEVELS)})


def main() -> None:
    """Print each method's coverage, and its mean standard error over its estimates' SD."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--reps", type=int, default=200)
    parser.add_argument("--n", type=int, default=500)
    given = parser.parse_args()
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    truth = CONTRASTS @ np.average(probabilities(nodes), axis=0, weights=weights)
    for method, options in {"aipw": {}, "bayes-flex": {"draws": 400, "chains": 1}}.items():
        rows = []
        for rep in range(given.reps):
            own = {"random_seed": rep, "progressbar": False, **options}
            fit = bd.mean(draw(given.n, rep), "y ~ x", method=method, **own)
            found = fit.hypothesis(lambda q: CONTRASTS @ [q[f"share[{x}]"] for x in LEVELS])
            rows.append(found[["estimate", "se", "low", "high"]].to_numpy().T)
        estimate, se, low, high = np.stack(rows, axis=1)
        print(method, "truth", truth.round(3), "bias", (estimate.mean(axis=0) - truth).round(4))
        print("  coverage", ((low <= truth) & (truth <= high)).mean(axis=0))
        print("  SE over SD", (se.mean(axis=0) / estimate.std(axis=0, ddof=1)).round(2))


if __name__ == "__main__":
    main()

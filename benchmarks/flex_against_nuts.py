"""The shortcut of bayes-flex beside NUTS on its PyMC model, for docs/methods/bayesian.md.

    python benchmarks/flex_against_nuts.py

Both fit the same table and estimate π, which NUTS holds at its posterior mean in the y-model. What
is compared is the y-model's average prediction of the outcomes that are missing, or for an effect
its average difference between the arms. The bootstrap, the correction and the widening, which both
share, would only hide a difference.
"""

import argparse

import numpy as np
import pandas as pd
from scipy.special import expit

from bayes_dr.core.families import family_of
from bayes_dr.core.fit import Cache, Fit
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.data.prepare import prepare
from bayes_dr.inference.evaluation import estimate
from bayes_dr.models.bayes.convergence import statistic
from bayes_dr.options.methods import Method
from bayes_dr.simulation.tables import Table

CHAINS = 2
OUTCOMES = {
    "gaussian": lambda f, rng: f + rng.normal(size=len(f)),
    "effect": lambda f, rng: f + rng.normal(size=len(f)),
    "bernoulli": lambda f, rng: 1.0 * (rng.random(len(f)) < expit(f)),
    "poisson": lambda f, rng: rng.poisson(np.exp(0.5 * f)),
    "negativebinomial": lambda f, rng: rng.poisson(rng.gamma(2, np.exp(1 + 0.5 * f) / 2)),
    "gamma": lambda f, rng: rng.gamma(2, np.exp(0.5 * f) / 2),
    "t": lambda f, rng: f + rng.standard_t(4, len(f)),
}


def draw_sample(case: str, n: int) -> Sample:
    """Return a sample in which y bends, and x bears on who shows it."""
    rng = np.random.default_rng([14, list(OUTCOMES).index(case)])
    x = rng.normal(size=n)
    table = pd.DataFrame({"x": x, "y": OUTCOMES[case](x + 0.5 * np.sin(2 * x), rng)})
    selected = rng.random(n) < expit(0.5 + 0.7 * x)
    if case == "effect":
        return prepare(table.assign(t=selected, y=table.y + selected), "y ~ x", treatment="t")
    return prepare(table.assign(y=table.y.where(selected)), "y ~ x")


def predicted(sample: Sample, settings: Settings, fit: Fit) -> np.ndarray:
    """Return draws of the average prediction, as a column."""
    rows = np.flatnonzero(~sample.observed | bool(sample.treatment))
    draws, family = np.arange(CHAINS * settings.draws), family_of(settings.family, sample)
    by_arm = [
        family.mean(fit.sampled.surface.predictor(sample, arm, draws, rows)).mean(axis=1)
        for arm in sample.arms
    ]
    return (by_arm[1] - by_arm[0] if sample.treatment else by_arm[0])[:, None]


def spread(draws: np.ndarray) -> float:
    """Return the interquartile range over that of a standard normal, which tails do not sway."""
    return float(np.subtract(*np.quantile(draws, [0.75, 0.25])) / 1.349)


def compare(case: str, arguments: argparse.Namespace, programs: dict) -> list[str]:
    """Return one row. The errors are those of a normal posterior's median and quartiles."""
    sample = draw_sample(case, arguments.n)
    common = {"family": "gaussian" if case == "effect" else case, "chains": CHAINS, "cores": 1}
    quick = Settings(draws=4000, **common)
    slow = Settings(sampler="nutpie", draws=arguments.draws, tune=150, target_accept=0.85, **common)
    fits = [
        estimate(sample, Method("bayes-flex"), settings, Cache(programs))
        for settings in (quick, slow)
    ]
    ours, nuts = (predicted(sample, *each) for each in zip((quick, slow), fits, strict=True))
    error = np.sqrt(sum(1 / statistic("ess_bulk", draws, CHAINS)[0] for draws in (ours, nuts)))
    ratio = spread(ours) / spread(nuts)
    return [
        case,
        f"{(np.median(ours) - np.median(nuts)) / spread(nuts):+.2f} ± {1.25 * error:.2f}",
        f"{ratio:.2f} ± {1.17 * error * ratio:.2f}",
        f"{statistic('r_hat', nuts, CHAINS)[0]:.2f}",
        f"{fits[1].sampled.stages['outcome'].stats['diverging'].sum()}",
    ]


def main() -> None:
    """Print one row for each case."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", nargs="+", choices=OUTCOMES, default=list(OUTCOMES))
    parser.add_argument("--n", type=int, default=50)
    parser.add_argument("--draws", type=int, default=300, help="of NUTS, in each of two chains")
    arguments, programs, rows = parser.parse_args(), {}, []
    for case in arguments.cases:
        rows.append(compare(case, arguments, programs))
        print(*rows[-1], sep="  ", flush=True)
    header = ["case", "shift of the median", "ratio of spreads", "R̂ of NUTS", "divergences"]
    print(Table(header, rows, labels=1).markdown())


if __name__ == "__main__":
    main()

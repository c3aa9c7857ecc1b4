"""Simulation-based calibration of the Bayesian models (Talts and others 2018).

    python benchmarks/calibration.py --reps 1000 --slow-reps 200

Parameters and data are drawn from each PyMC model's prior, and the product's own sampler is run
on those data. If both are right, the true value's rank among the draws is uniform.
"""

import argparse
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import stats

import bayes_dr as bd
from bayes_dr.core.fit import Cache
from bayes_dr.core.settings import Settings
from bayes_dr.data.prepare import prepare
from bayes_dr.models.bayes.propensity import sample_steps
from bayes_dr.models.bayes.regression import specify
from bayes_dr.models.bayes.regression_draws import fit_outcome
from bayes_dr.models.bayes.regression_surface import build_model
from bayes_dr.models.bayes.samplers.nuts import quietly
from bayes_dr.models.bayes.step_regression import step_regressions

KEPT, BINS = 49, 10


@dataclass(frozen=True)
class Case:
    names: tuple[str, ...]  # the parameters to check; "alpha" makes it a π-model
    settings: dict = field(default_factory=dict)
    basis: str | None = None
    slow: bool = False  # whether its sampler needs a warm-up
    formula: str = "y ~ x1"


NU = {"link": "robit", "nu": bd.Prior("Gamma", alpha=2, beta=0.1)}
AWKWARD = {  # a spike with heavy tails, a bound and a kink
    "beta[x1]": bd.Prior("Cauchy", alpha=0, beta=0.05),
    "beta[x2]": bd.Prior("Uniform", lower=0, upper=0.3),
    "beta[Intercept]": bd.Prior("Laplace", mu=1, b=0.2),
    "sigma": bd.Prior("InverseGamma", alpha=3, beta=2),
    "spline_sd": bd.Prior("HalfCauchy", beta=0.3),
}
MODERATE = {  # which keep counts within what can be drawn
    "beta": bd.Prior("Normal", sigma=0.5),
    "beta[Intercept]": bd.Prior("StudentT", nu=10, mu=1, sigma=0.5),
    "spline_sd": bd.Prior("Exponential", lam=3),
}
BOUNDED = {"alpha[x1]": bd.Prior("Beta", alpha=0.7, beta=2), "alpha": bd.Prior("HalfNormal")}
SPLINE, GROUPS = ("beta", "spline", "spline_sd"), "y ~ x1 + (1 | g)"

CASES = {
    "gaussian": Case(("beta", "sigma")),
    "spline": Case(("beta", "sigma", "spline_sd"), basis="penalized"),
    "logit": Case(("alpha",)),
    "probit": Case(("alpha",), {"link": "probit"}),
    "robit": Case(("alpha",), {"link": "robit"}),
    "bernoulli": Case(("beta",), {"family": "bernoulli"}),
    "t": Case(("beta", "sigma", "df"), {"family": "t"}),
    "robit, prior on ν": Case(("alpha", "nu"), NU, slow=True),
    "robit, prior on ν, by NUTS": Case(("alpha", "nu"), NU | {"sampler": "nutpie"}, slow=True),
    "logit, bounded priors": Case(("alpha",), {"priors": BOUNDED}, None, True, "y ~ x1 + x2"),
    "logit, varying intercepts": Case(("alpha", "alpha_1|g_sigma"), {}, None, True, GROUPS),
    "gaussian, varying intercepts": Case(("beta", "sigma", "1|g_sigma"), {}, None, True, GROUPS),
    "spline, five priors": Case(
        (*SPLINE, "sigma"), {"priors": AWKWARD}, "penalized", True, "y ~ x1 + x2"
    ),
    "bernoulli spline": Case(SPLINE, {"family": "bernoulli"}, "penalized", True),
    "negative binomial spline, priors": Case(
        (*SPLINE, "dispersion"),
        {"family": "negativebinomial", "priors": MODERATE},
        "penalized",
        True,
    ),
}


def ranks(case: Case, reps: int, seed: int, n: int = 100) -> dict[str, np.ndarray]:
    """Return, for each scalar parameter, how many of `KEPT` draws lie below its true value."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.standard_normal((2, n))
    y = np.where(rng.random(n) < 0.7, rng.integers(0, 2, n), np.nan)
    table = pd.DataFrame({"y": y, "x1": x1, "x2": x2, "p": stats.norm.cdf(x2 / 2)})
    table["g"] = np.arange(n) % 12
    settings = Settings(chains=1, draws=5 * KEPT, tune=300, **case.settings)
    of_pi, terms = "alpha" in case.names, case.formula.partition("~")[2]
    sample = prepare(
        table, case.formula, **{"propensity": terms} if of_pi else {"known_propensity": "p"}
    )

    with quietly():
        import pymc as pm

        from bayes_dr.models.bayes.graphs.step_regression import step_model

        if of_pi:
            model = step_model(step_regressions(sample, settings)["propensity"])
        else:  # the scale of the priors is fixed here, not taken from each simulated y
            selection = sample_steps(sample, settings, Cache())
            regression = specify(sample, settings, case.basis, selection)
            model = build_model(regression, sample, settings)
        variables = [model[name] for name in (*case.names, "t" if of_pi else "y")]
        *truths, simulated = pm.draw(variables, reps, random_seed=rng, mode="FAST_COMPILE")

    found: dict[str, list[int]] = {}
    programs: dict = {}
    for rep, data in enumerate(simulated):
        own, cache = replace(settings, seed=int(rng.integers(2**31))), Cache(programs)
        if of_pi:
            fitted = sample_steps(replace(sample, group=data), own, cache)
            stage = fitted.fitted["propensity"].stage
        else:
            y[sample.observed] = data
            stage = fit_outcome(regression, replace(sample, y=y), own, cache)[1]
        for name, truth in zip(case.names, truths, strict=True):
            below = stage.variables[name].values[::5].reshape(KEPT, -1) < truth[rep].ravel()
            for j, rank in enumerate(below.sum(axis=0)):
                found.setdefault(f"{name}[{j}]", []).append(rank)
    return {name: np.array(values) for name, values in found.items()}


def uniformity(found: dict[str, np.ndarray]) -> float:
    """Return the smallest chi-square p-value, times the number of parameters."""
    counts = [np.bincount(r * BINS // (KEPT + 1), minlength=BINS) for r in found.values()]
    return min(1.0, len(counts) * min(float(stats.chisquare(c).pvalue) for c in counts))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--slow-reps", type=int, default=200, help="for samplers with a warm-up")
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    print("| model | simulations | p-value of uniform ranks |\n|---|---|---|")
    for name in given.only:
        case = CASES[name]
        reps = given.slow_reps if case.slow else given.reps
        print(
            f"| {name} | {reps:,} | {uniformity(ranks(case, reps, given.seed)):.2f} |", flush=True
        )


if __name__ == "__main__":
    main()

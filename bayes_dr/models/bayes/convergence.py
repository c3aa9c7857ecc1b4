"""ArviZ's convergence statistics on plain arrays, and the warnings that follow from them."""

from collections.abc import Iterator, Mapping
from itertools import product

import numpy as np

from bayes_dr.core.findings import (
    Findings,
)
from bayes_dr.core.posterior import Stage, Variable, within_sets
from bayes_dr.models.bayes.intercepts import LEVEL

LARGEST_R_HAT = 1.01
FEWEST_EFFECTIVE = 400
SMALLEST_BFMI = 0.3


def statistic(name: str, draws: np.ndarray, chains: int) -> np.ndarray:
    """Return "r_hat", "ess_bulk", "ess_tail" or "mcse_mean" for each column of (draws, k).

    R̂ is NaN for a single chain, and for a column that never varies.
    """
    from arviz_stats.base import array_stats

    values = draws.T.reshape(draws.shape[1], chains, -1)
    with np.errstate(invalid="ignore", divide="ignore"):
        if name == "r_hat":
            return array_stats.rhat(values) if chains > 1 else np.full(len(values), np.nan)
        if name == "mcse_mean":
            return array_stats.mcse(values)
        if name == "ess_tail":
            return array_stats.ess(values, method="tail", prob=(0.05, 0.95))
        return array_stats.ess(values)


def bfmi(energy: np.ndarray, chains: int) -> np.ndarray:
    """Return each chain's Bayesian fraction of missing information."""
    from arviz_stats.base import array_stats

    return array_stats.bfmi(energy.reshape(chains, -1))


def by_level(variable: Variable) -> bool:
    """Return whether these are varying intercepts."""
    return bool(variable.dims) and variable.dims[-1].endswith(LEVEL)


def columns(stage: Stage) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the label and the draws of each scalar parameter, but for varying intercepts.

    Among thousands of those, some would fail any check by chance. Their SD speaks for them.
    """
    for name, variable in stage.variables.items():
        if by_level(variable):
            continue
        flat = variable.values.reshape(len(variable.values), -1)
        axes = zip(variable.dims, variable.values.shape[1:], strict=True)
        labels = product(*(stage.coords.get(dim) or map(str, range(size)) for dim, size in axes))
        for label, values in zip(labels, flat.T, strict=True):
            yield (f"{name}[{', '.join(label)}]" if label else name), values


def check_draws(named: dict[str, np.ndarray], chains: int, what: str) -> Findings:
    """Return warnings of a high R̂ or of few effective draws among these parameters."""
    named = {name: values for name, values in named.items() if np.ptp(values) > 0}
    if not named:
        return Findings()
    names, draws = list(named), np.column_stack(list(named.values()))
    found = Findings()
    r_hat = np.nan_to_num(statistic("r_hat", draws, chains))
    if r_hat.max() > LARGEST_R_HAT:
        found.warn(
            "high-r-hat",
            f"The chains for {what} disagree: R-hat is {r_hat.max():.3f} for "
            f"{names[r_hat.argmax()]}, above {LARGEST_R_HAT}. Raise `draws`, and for NUTS `tune`.",
            model=what,
        )
    effective = np.nan_to_num(statistic("ess_bulk", draws, chains))
    if effective.min() < FEWEST_EFFECTIVE:
        found.warn(
            "few-effective-draws",
            f"There are only {int(effective.min())} effective draws of {names[effective.argmin()]} "
            f"in {what}; {FEWEST_EFFECTIVE} or more are needed. Raise `draws`.",
            model=what,
        )
    return found


def describe_sampler(name: str, stats: Mapping[str, np.ndarray], fell_back: bool = False) -> str:
    """Return a sampler in words, with its failures, and whether it stood in for a shortcut.

    >>> describe_sampler("NUTS", {"diverging": np.array([True, False])})
    'NUTS, 1 divergence'
    """
    if fell_back:
        name += ", because the Laplace approximation fitted too poorly"
    if "diverging" not in stats:
        return name
    count = int(stats["diverging"].sum())
    return f"{name}, {count} divergence{'s' * (count != 1)}"


def check_estimands(named: dict[str, np.ndarray], stage: Stage, chains: int) -> Findings:
    """Check the draws of what is reported. The error of the y-model's sets has its own check."""
    if stage.sets is not None:
        named = {name: within_sets(draws, stage.sets) for name, draws in named.items()}
    return check_draws(named, chains, "the estimand")


def check_stage(stage: Stage, chains: int, what: str) -> Findings:
    """Return every warning about how one model was sampled. Sets are independent, not a chain."""
    found = check_draws(dict(columns(stage)), chains, what) if stage.sets is None else Findings()
    if divergences := int(np.sum(stage.stats.get("diverging", 0))):
        name, cure = "NUTS", "Raise `target_accept`"
        if "NUTS" not in stage.sampler:
            name, cure = "Hamiltonian Monte Carlo", "Use sampler='nutpie'"
        found.warn(
            "divergences",
            f"{name} had {divergences} divergences in {what}, so part of the posterior may be "
            f"missed. {cure}, or tighten `priors`.",
            model=what,
        )
    if (
        "energy" in stage.stats
        and (low := bfmi(stage.stats["energy"], chains).min()) < SMALLEST_BFMI
    ):
        found.warn(
            "low-bfmi",
            f"NUTS explored the tails of {what} slowly (BFMI {low:.2f}, below {SMALLEST_BFMI}). "
            "Raise `draws`, or tighten `priors`.",
            model=what,
        )
    return found

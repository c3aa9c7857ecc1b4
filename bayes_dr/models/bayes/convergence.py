"""ArviZ's convergence statistics on plain arrays, and the warnings that follow from them."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from bayes_dr.core.findings import Finding, Findings
from bayes_dr.core.posterior import Stage, Variable, within_sets
from bayes_dr.models.bayes.intercepts import LEVEL

LARGEST_R_HAT = 1.01
FEWEST_EFFECTIVE = 400
SMALLEST_BFMI = 0.3
LARGEST_ERROR = 0.15  # from having few sets of draws, in posterior SDs

_SLOW = 0.25  # effective draws for each draw
_SUSPECTS = 6
_RUNS = 25  # in a chain
_ESTIMAND = "the estimand"
_MIXING = ("high-r-hat", "few-effective-draws")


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
    return f"{name}, {count} {'divergence' if count == 1 else 'divergences'}"


def ran_nuts(stage: Stage) -> bool:
    """Return whether NUTS sampled this model. No other sampler records its energy."""
    return "energy" in stage.stats


class _Symptom(NamedTuple):
    """One sign that a model was sampled poorly."""

    code: str
    text: str
    cure: str


def _finding(what: str, symptoms: list[_Symptom], effective: int | None) -> Findings:
    """Return one warning for all of a model's symptoms, with the code and cure of the first."""
    findings = Findings()
    if symptoms:
        text = " ".join([*(symptom.text for symptom in symptoms), symptoms[0].cure])
        findings.warn(symptoms[0].code, text, model=what, effective_draws=effective)
    return findings


def _suspects(draws: np.ndarray, chains: int) -> np.ndarray:
    """Return the columns of (draws, k) that may mix worst, since ranking them all takes seconds.

    They are the worst few by each of three plain measures: how far the halves of the chains differ
    in their means, how far in their spreads, and the variance of the means of shorter runs.
    """
    if draws.shape[1] <= 3 * _SUSPECTS or len(draws) < 2 * chains * _RUNS:
        return np.arange(draws.shape[1])

    def between(values: np.ndarray, runs: int) -> np.ndarray:
        by_chain = values.reshape(chains, -1, values.shape[1])
        means = [run.mean(axis=1) for run in np.array_split(by_chain, runs, axis=1)]
        return np.vstack(means).var(axis=0) / (values.var(axis=0) + 1e-300)

    folded = np.abs(draws - draws.mean(axis=0))
    measures = between(draws, 2), between(folded, 2), between(draws, _RUNS)
    return np.unique([np.argsort(measure)[-_SUSPECTS:] for measure in measures])


def _mixing(
    named: dict[str, np.ndarray], chains: int, what: str
) -> tuple[list[_Symptom], int | None]:
    """Return the signs of poor mixing among these parameters, and their fewest effective draws."""
    named = {name: values for name, values in named.items() if np.ptp(values) > 0}
    if not named:
        return [], None
    draws = np.column_stack(list(named.values()))
    suspects = _suspects(draws, chains)
    names, draws = np.array(list(named))[suspects], draws[:, suspects]
    r_hat = np.nan_to_num(statistic("r_hat", draws, chains))
    effective = np.nan_to_num(statistic("ess_bulk", draws, chains))
    symptoms = []
    if r_hat.max() > LARGEST_R_HAT:
        text = (
            f"The chains for {what} disagree: R-hat is {r_hat.max():.3f} for "
            f"{names[r_hat.argmax()]}, above {LARGEST_R_HAT}."
        )
        symptoms.append(_Symptom("high-r-hat", text, "Raise `draws`, and for NUTS `tune`."))
    if effective.min() < FEWEST_EFFECTIVE:
        text = (
            f"There are only {int(effective.min())} effective draws of {names[effective.argmin()]} "
            f"in {what}; {FEWEST_EFFECTIVE} or more are needed."
        )
        symptoms.append(_Symptom("few-effective-draws", text, "Raise `draws`."))
    return symptoms, int(effective.min())


def check_draws(named: dict[str, np.ndarray], chains: int, what: str) -> Findings:
    """Return a warning if these parameters have a high R̂ or few effective draws."""
    return _finding(what, *_mixing(named, chains, what))


def check_estimands(named: dict[str, np.ndarray], stage: Stage, chains: int) -> Findings:
    """Check the draws of what is reported. The error due to the sets has its own check."""
    if stage.sets is not None:
        named = {name: within_sets(draws, stage.sets) for name, draws in named.items()}
    return check_draws(named, chains, _ESTIMAND)


def check_stage(stage: Stage, chains: int, what: str) -> Findings:
    """Return a warning if one model was sampled poorly. Sets are independent, not a chain."""
    symptoms = []
    if divergences := int(np.sum(stage.stats.get("diverging", 0))):
        name = "NUTS" if ran_nuts(stage) else "Hamiltonian Monte Carlo"
        cure = "Raise `target_accept`" if ran_nuts(stage) else "Use sampler='nutpie'"
        text = (
            f"{name} had {divergences} divergences in {what}, so part of the posterior may be "
            "missed."
        )
        symptoms.append(_Symptom("divergences", text, f"{cure}, or tighten `priors`."))
    if ran_nuts(stage) and (low := bfmi(stage.stats["energy"], chains).min()) < SMALLEST_BFMI:
        text = f"NUTS explored the tails of {what} slowly (BFMI {low:.2f}, below {SMALLEST_BFMI})."
        symptoms.append(_Symptom("low-bfmi", text, "Raise `draws`, or tighten `priors`."))
    mixing, effective = _mixing(dict(columns(stage)) if stage.sets is None else {}, chains, what)
    return _finding(what, symptoms + mixing, effective)


def graded_by_estimand(
    findings: Iterable[Finding], named: dict[str, np.ndarray], stage: Stage, chains: int
) -> Findings:
    """Return a fit's findings, with those on its models' mixing graded by the estimand's draws.

    A model's high R̂ or few effective draws are a note while the estimand has neither. Otherwise
    there is a warning for each model that mixes slowly or, if the chains are merely short, one for
    the estimand. Divergences and a low BFMI stay warnings: the draws cannot show what they missed.

    `named` holds the estimand's draws, each (draws,), and `stage` is the outcome model's.
    """
    total = len(next(iter(named.values())))
    own, kept, explained = check_estimands(named, stage, chains), Findings(), False
    for finding in findings:
        effective = finding.values.get("effective_draws")
        if effective is None:
            kept.append(finding)
        elif finding.values["model"] == _ESTIMAND:
            continue
        elif own and effective < _SLOW * total:
            also = f"The estimand has {own[0].values['effective_draws']} effective draws."
            kept.append(replace(finding, text=f"{finding.text} {also}"))
            explained = True
        elif finding.code not in _MIXING or _error_through_sets(named, stage, effective):
            kept.append(finding)
        elif not own:
            harmless = "The estimand's own draws are enough, so this matters only to that model."
            kept.append(replace(finding, severity="note", text=f"{finding.text} {harmless}"))
    return kept if explained else Findings([*own, *kept])


def _error_through_sets(named: dict[str, np.ndarray], stage: Stage, effective: int) -> bool:
    """Return whether sets that rest on so few effective draws leave the estimand a large error."""
    if stage.sets is None or effective > stage.sets.max():
        return False
    varying = [draws for draws in named.values() if np.ptp(draws)]
    between = max((1 - within_sets(x, stage.sets).var() / x.var() for x in varying), default=0)
    return bool(between > LARGEST_ERROR**2 * effective)

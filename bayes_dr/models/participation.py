"""The probability p that a member of another population is in the sample.

Who is not in it is unknown, so the likelihood's sum over the population is estimated from the
reference rows, with their weights d. That is the pseudo-likelihood of Chen, Li and Wu (2020).
The calibration equations need only the population's totals. With η = x α::

    pseudo-likelihood    p = expit(η)    Σ_sample x      = Σ_reference d p x
    calibration          p = expit(η)    Σ_sample x / p  = Σ_reference d x
    raking               p = exp(η)      the same
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from bayes_dr.core.design import Design
from bayes_dr.core.likelihoods import RowLikelihood
from bayes_dr.core.linear_algebra import independent, terms_in
from bayes_dr.core.process import Participation, Step
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tape import Node
from bayes_dr.errors import InputError
from bayes_dr.formula.support import find_gap
from bayes_dr.models import glm
from bayes_dr.models.context import Context
from bayes_dr.models.regression import culprits, fitted_coefficients, fitted_mean
from bayes_dr.models.sparse import pool_or_refuse

_NEVER = 1e-7  # of the mean probability: a member with less has no counterpart in the sample


class Equations(NamedTuple):
    """A row's value, score and curvature in η, if it is in the sample and if it is a member."""

    link: str
    joined: Callable[[np.ndarray], tuple]
    member: Callable[[np.ndarray], tuple]


def _linear(sign: float) -> Callable[[np.ndarray], tuple]:
    return lambda eta: (sign * eta, np.full_like(eta, sign), 0 * eta)


PSEUDO_LIKELIHOOD = Equations(
    "logit", _linear(1), lambda eta: (-np.logaddexp(0, eta), -expit(eta), expit(eta) * expit(-eta))
)
CALIBRATION = Equations(
    "logit", lambda eta: (eta - np.exp(-eta), 1 + np.exp(-eta), np.exp(-eta)), _linear(-1)
)
RAKING = Equations("log", lambda eta: (-np.exp(-eta), np.exp(-eta), np.exp(-eta)), _linear(-1))
_BY_WEIGHTING = {"tilting": CALIBRATION, "cbps": CALIBRATION, "entropy": RAKING}


def step_of(sample: Sample) -> Participation | None:
    """Return the step of being in the sample, if the answer is for another population."""
    return next((step for step in sample.steps if isinstance(step, Participation)), None)


def model_of(sample: Sample) -> tuple[Design, np.ndarray]:
    """Return the terms of p, and which rows passed its step, (n,) bool."""
    step = step_of(sample)
    assert step and step.design
    return step.design, step.passed(sample) == 1


def equations_of(sample: Sample, settings: Settings) -> Equations:
    """Return the equations that the settings ask for, and that the population allows."""
    assert sample.population
    usual = CALIBRATION if sample.population.margins else PSEUDO_LIKELIHOOD
    return _BY_WEIGHTING.get(settings.weighting or "", usual)


def solve(
    sample: Sample, x: np.ndarray, weights: np.ndarray, equations: Equations
) -> tuple[glm.LikelihoodFit, np.ndarray, np.ndarray]:
    """Find the root. Return the fit, the positions of its rows, and which terms of x it has."""
    joined = model_of(sample)[1]
    rows = np.flatnonzero((joined | ~sample.in_sample) & (weights > 0))
    terms, inside, w = terms_in(x, rows), joined[rows], weights[rows]
    terms = terms[kept := independent(terms @ terms.T)]

    def likelihood(eta: np.ndarray) -> RowLikelihood:
        parts = np.empty((3, len(rows)))
        parts[:, inside] = equations.joined(eta[0, inside])
        parts[:, ~inside] = equations.member(eta[0, ~inside])
        return parts[0], parts[1:2], parts[None, 2:]

    start = np.zeros(len(terms))
    start[0] = np.log(w @ inside / (w @ ~inside))
    return glm.maximize(glm.LikelihoodFit(likelihood, (terms,), w, start)), rows, kept


def probability(context: Context) -> tuple[Node, Node]:
    """Return each row's p, and its linear predictor."""
    sample, equations = context.sample, equations_of(context.sample, context.settings)
    design = model_of(sample)[0]

    def compute() -> tuple[Node, Node]:
        x, weights = context.conditioned(design).matrix, context.weights.value
        fit, rows, kept = solve(sample, x, weights, equations)
        if not _reconciles(sample, fit, rows):
            x = _estimable_terms(context)
            fit, rows, kept = solve(sample, x, weights, equations)
            if not _reconciles(sample, fit, rows):
                eta = fit.predictors(fit.coefficients)[0]
                raise _irreconcilable(
                    sample, np.linalg.lstsq(design.matrix[rows], eta)[0], equations
                )
        eta = x[:, kept] @ fitted_coefficients(fit, context.weights[rows])
        return fitted_mean(eta, equations.link), eta

    p, eta = context.shared(("participation", design, equations), compute)
    context.probabilities["participation"] = p.value
    return p, eta


def _estimable_terms(context: Context) -> np.ndarray:
    """Return the terms of p, (n, k), less any direction that only one of the two tables has."""
    sample, weighted, basis = context.sample, context.weights.value > 0, None
    design, joined = model_of(sample)
    whole = x = context.conditioned(design).matrix
    tables = {"rows of the sample" if sample.treatment else "respondents": weighted & joined}
    if not sample.only_totals:  # whose few made-up rows span little
        tables["rows of the population"] = weighted & ~sample.in_sample
    needed = {0: weighted & (joined | ~sample.in_sample)}
    for who, rows in tables.items():
        if gap := find_gap(sample, design, rows, needed, who):
            pool_or_refuse(context, gap)
            if (left := context.pooled(design, x[rows], basis)) is not None:
                x, basis = whole @ left, left
    return x


def fit_groups(context: Context) -> tuple[list[Node], Node | None]:
    """Return a mean's probabilities of not being among the respondents and of being so, and η."""
    p, eta = probability(context)
    return [(1 - p).clip(1e-16, 1), p], eta  # raking's p may pass 1


def in_arms(context: Context, step: Step) -> dict[int, Node]:
    """Return an effect's probability of being in the sample, which is the same in each arm."""
    if context.settings.weighting:
        context.findings.note(
            "weighting-applies-to-participation",
            "`weighting` matches the whole sample to the population. The propensities of the arms "
            "within it are those of maximum likelihood.",
        )
    return dict.fromkeys(step.arms(context.sample), probability(context)[0])


def _reconciles(sample: Sample, fit: glm.LikelihoodFit, rows: np.ndarray) -> bool:
    """Return whether a fit has a root, and leaves every member some probability."""
    (x,), inside, (eta,) = fit.designs, sample.in_sample[rows], fit.predictors(fit.coefficients)
    with np.errstate(all="ignore"):
        scores = fit.terms[1][0] * fit.weights
        solved = np.abs(x @ scores).max() < 1e-7 * np.abs(scores).sum()
    usual = np.log(fit.weights @ inside / (fit.weights @ ~inside))
    lost = fit.separated & (eta < usual + np.log(_NEVER))
    return bool(solved and not lost.any())


def _irreconcilable(sample: Sample, coefficients: np.ndarray, equations: Equations) -> InputError:
    names = culprits(np.array(model_of(sample)[0].names), np.append(0, coefficients[1:]))
    argument = "selection" if sample.treatment else "propensity"
    other = (
        "" if equations is RAKING else ", or use weighting='entropy', whose weights may be below 1"
    )
    return InputError(
        f"No probabilities of being in the sample reconcile it with the population in {names}. "
        "Either part of the population has no counterpart in the sample, or the sample has more "
        "rows of some kind than the population has units. Check both tables' units and codes. Then "
        f"remove or coarsen these terms in `{argument}`{other}."
    )


def unsampled_part(context: Context, influence: np.ndarray) -> np.ndarray:
    """Return influences whose design variance is that of a mean in the finite population.

    Units that join one by one add Σ (1 - p) u² (Chen, Li and Wu 2020). An effect would be unknown
    even if all had joined, and a method without p cannot say how many did.
    """
    sample, p = context.sample, context.probabilities.get("participation")
    if p is None or sample.treatment or not (sample.population and sample.population.independent):
        return influence
    if equations_of(sample, context.settings) is RAKING:  # whose p is no probability
        return influence
    return influence * np.where(sample.in_sample, np.sqrt(1 - p), 1)[:, None]

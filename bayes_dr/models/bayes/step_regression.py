"""The regression of each step of the observation process, and its likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from scipy.special import log_softmax

from bayes_dr.core import links
from bayes_dr.core.design import Design
from bayes_dr.core.likelihoods import binary, multinomial
from bayes_dr.core.priors import Prior
from bayes_dr.core.process import Participation, Step
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.models.bayes.intercepts import rescaled, sd_keys
from bayes_dr.models.bayes.participation import pseudo_rows
from bayes_dr.models.bayes.priors import coefficient_keys
from bayes_dr.models.bayes.samplers.laplace import Likelihood

SYMBOLS = {"propensity": "alpha", "response": "gamma", "selection": "delta"}
NU_NAMES = {"propensity": "nu", "response": "response_nu", "selection": "selection_nu"}


@dataclass(frozen=True, eq=False)
class StepRegression:
    """A regression of a category on covariates, ready to sample."""

    role: str  # "propensity", "response" or "selection"
    design: Design
    rows: np.ndarray  # positions of the rows that it is fitted to
    category: np.ndarray  # of those rows; 0 is the reference
    weights: np.ndarray  # of those rows
    labels: tuple[str, ...]  # of the categories
    link: str
    nu: float | Prior
    priors: Mapping[str, Prior]  # those of its own parameters
    scaled: np.ndarray | None = None  # (n,) every row's weight, if it is not the survey's


def step_regressions(sample: Sample, settings: Settings) -> dict[str, StepRegression]:
    """Return the regression of each step whose probabilities are not known, by role."""
    return {step.role: _regression(step, sample, settings) for step in sample.steps if step.design}


def _regression(step: Step, sample: Sample, settings: Settings) -> StepRegression:
    assert step.design
    keys = _keys(step.role, step.design)
    priors = {key: prior for key, prior in settings.priors.items() if key in keys}
    scaled = rescaled(sample, step.design)
    if isinstance(step, Participation):
        rows, category, weights = pseudo_rows(sample, settings)
        link, nu = "logit", 4.0
    else:
        rows = np.flatnonzero(step.at_risk(sample))
        category = step.passed(sample)[rows].astype(int)
        weights = (sample.weights if scaled is None else scaled)[rows]
        link, nu = settings.link, settings.nu
    labels = step.labels(sample)
    return StepRegression(
        step.role, step.design, rows, category, weights, labels, link, nu, priors, scaled
    )


def step_keys(sample: Sample, settings: Settings) -> list[str]:
    """Return the keys of `priors` that belong to the steps' regressions."""
    return [key for step in sample.steps if step.design for key in _keys(step.role, step.design)]


def _keys(role: str, design: Design) -> list[str]:
    return [*coefficient_keys(SYMBOLS[role], design), *sd_keys(design, SYMBOLS[role])]


def with_reference(eta: np.ndarray) -> np.ndarray:
    """Put the reference category's predictor, 0, before those of the others."""
    return np.concatenate([np.zeros_like(eta[:1]), eta])


def log_likelihood(eta: np.ndarray, category: np.ndarray, link: str, nu: Any) -> np.ndarray:
    """Return the log probability of each row's own category, (draws, rows)."""
    if len(eta) == 1:
        return links.log_cdf(eta[0] * (2.0 * category - 1), link, nu)
    logs = log_softmax(with_reference(eta), axis=0)
    return np.take_along_axis(logs, category[None, None], axis=0)[0]


def posterior(regression: StepRegression, factor: np.ndarray) -> Likelihood:
    """Return the posterior under a fixed ν and the default prior, whose factor is given."""
    k, link, nu = len(regression.labels) - 1, regression.link, cast(float, regression.nu)
    category = regression.category
    terms = binary(category * 1.0, link, nu) if k == 1 else multinomial(category, k + 1)

    def value(eta: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return log_likelihood(eta, category[rows], link, nu)

    x = regression.design.matrix[regression.rows] @ factor
    return Likelihood(x, regression.weights, value, terms, k)

"""The regressions that make up the selection model, and their likelihoods."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from scipy.special import log_softmax

from bayes_dr.bayes.intercepts import sd_keys
from bayes_dr.bayes.joining import pseudo_rows
from bayes_dr.bayes.priors import coefficient_keys
from bayes_dr.bayes.samplers.laplace import Likelihood
from bayes_dr.core import links
from bayes_dr.core.design import Design
from bayes_dr.core.likelihoods import binary, multinomial
from bayes_dr.core.priors import Prior
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.frequentist.joining import model_of

SYMBOLS = {"propensity": "alpha", "response": "gamma", "selection": "delta"}
NU_NAMES = {"propensity": "nu", "response": "response_nu", "selection": "selection_nu"}


@dataclass(frozen=True, eq=False)
class Choice:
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


def choices(sample: Sample, settings: Settings) -> dict[str, Choice]:
    """Return the regressions that make up the selection model, by role."""

    def priors_of(role: str, design: Design) -> dict[str, Prior]:
        return {key: prior for key, prior in settings.priors.items() if key in _keys(role, design)}

    def choice(role: str, design: Design, used: np.ndarray, category: np.ndarray) -> Choice:
        labels = sample.labels if role == "propensity" else ("missing", "observed")
        rows = np.flatnonzero(used)
        return Choice(
            role, design, rows, category[rows].astype(int), sample.weights[rows],
            labels, settings.link, settings.nu, priors_of(role, design),
        )  # fmt: skip

    found = {}
    if sample.population:
        role, design = "selection" if sample.treatment else "propensity", model_of(sample)[0]
        found[role] = Choice(
            role, design, *pseudo_rows(sample, settings), ("outside", "inside"), "logit", 4.0,
            priors_of(role, design),
        )  # fmt: skip
    if sample.propensity and sample.known_propensity is None and "propensity" not in found:
        found["propensity"] = choice("propensity", sample.propensity, sample.own, sample.group)
    if sample.response:
        at_risk = np.isin(sample.group, arms_with_gaps(sample))
        found["response"] = choice("response", sample.response, at_risk, sample.observed)
    return found


def selection_keys(sample: Sample, settings: Settings) -> list[str]:
    """Return the keys of `priors` that belong to the selection model."""
    found = choices(sample, settings).items()
    return [key for role, choice in found for key in _keys(role, choice.design)]


def _keys(role: str, design: Design) -> list[str]:
    return [*coefficient_keys(SYMBOLS[role], design), *sd_keys(design, SYMBOLS[role])]


def arms_with_gaps(sample: Sample) -> tuple[int, ...]:
    """Return the arms in which some outcomes are missing."""
    return tuple(np.unique(sample.group[sample.own & ~sample.observed]).tolist())


def with_reference(eta: np.ndarray) -> np.ndarray:
    """Put the reference category's predictor, 0, before those of the others."""
    return np.concatenate([np.zeros_like(eta[:1]), eta])


def log_likelihood(eta: np.ndarray, category: np.ndarray, link: str, nu: Any) -> np.ndarray:
    """Return the log probability of each row's own category, (draws, rows)."""
    if len(eta) == 1:
        return links.log_cdf(eta[0] * (2.0 * category - 1), link, nu)
    logs = log_softmax(with_reference(eta), axis=0)
    return np.take_along_axis(logs, category[None, None], axis=0)[0]


def posterior(choice: Choice, factor: np.ndarray) -> Likelihood:
    """Return the posterior under a fixed ν and the default prior, whose factor is given."""
    k, link, nu = len(choice.labels) - 1, choice.link, cast(float, choice.nu)
    category = choice.category
    terms = binary(category * 1.0, link, nu) if k == 1 else multinomial(category, k + 1)

    def value(eta: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return log_likelihood(eta, category[rows], link, nu)

    x = choice.design.matrix[choice.rows] @ factor
    return Likelihood(x, choice.weights, value, terms, k)

"""The family of bayes-flex, chosen from the observed outcomes."""

from dataclasses import replace

import numpy as np

from bayes_dr.core.families import (
    BERNOULLI,
    FAMILIES,
    GAMMA,
    GAUSSIAN,
    NEGATIVE_BINOMIAL,
    POISSON,
    Family,
)
from bayes_dr.core.findings import Finding, note
from bayes_dr.core.linear_algebra import independent
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.models.glm import fit_glm

_SKEWED = 1.0
_LARGEST_COUNT = 30  # a mean; whole numbers above it are amounts, such as dollars


def choose_family(sample: Sample, settings: Settings) -> tuple[Settings, list[Finding]]:
    """Return the settings with the family that will be fitted, and a note if it was not given."""
    y, name = sample.y[sample.observed], repr(sample.outcome_name)
    # `variance` and priors on the outcome model are in the units of y, so they imply a Gaussian.
    in_units = sample.variance is not None or any(
        not key.startswith(("alpha", "gamma")) for key in settings.priors
    )
    if settings.choose_family and not in_units:
        family, why = suited(y)
        said = f"No family was given, and {name} {why}, so the outcome model is {family.name}."
        return replace(settings, family=family.name), [note("family-chosen", said)]
    limit = 1 + 3 * np.sqrt(2 / len(y))  # three standard errors of a Poisson's ratio
    if FAMILIES[settings.family] is POISSON and (ratio := _dispersion(sample)) > limit:
        said = (
            f"The counts vary {ratio:,.1f} times as much as a Poisson regression allows, so the "
            "outcome model is negativebinomial: Poisson, with overdispersion."
        )
        return replace(settings, family=NEGATIVE_BINOMIAL.name), [note("family-chosen", said)]
    return settings, []


def suited(y: np.ndarray) -> tuple[Family, str]:
    """Return the family for these outcomes, and the reason.

    >>> suited(np.array([0.0, 0, 0, 1, 1, 2, 7, 9]))[0].name
    'negativebinomial'
    """
    if np.isin(y, (0, 1)).all():
        return BERNOULLI, "is 0 or 1"
    whole = (y == np.round(y)).all()
    if y.min() < 0:
        return GAUSSIAN, "has negative values"
    if np.ptp(winsorised := np.minimum(y, np.quantile(y, 0.99, method="lower"))):
        y = winsorised  # so that one wild value does not decide
    skewness = np.mean((y - y.mean()) ** 3) / (y.std() ** 3 or 1)
    if skewness < _SKEWED / 2:
        return GAUSSIAN, "is not skewed to the right"
    if y.mean() > 2 * y.std():  # then the bound at 0 says little of how it varies
        return GAUSSIAN, "lies far from 0"
    if whole and y.mean() <= _LARGEST_COUNT:
        return NEGATIVE_BINOMIAL, "is a count"
    if skewness < _SKEWED:
        return GAUSSIAN, "is only a little skewed"
    if y.min() == 0:
        return GAMMA, "is a skewed amount, with zeros that need a hurdle"
    return GAMMA, "is a skewed amount"


def _dispersion(sample: Sample) -> float:
    """Return the residual variance of a Poisson regression on the formula, over its mean."""
    rows = np.flatnonzero(sample.observed)
    arms = np.equal.outer(sample.arms[1:], sample.group[rows])
    x, y = np.vstack([sample.outcome.matrix[rows].T, arms]), sample.y[rows]
    x = x[independent(x @ x.T)][: max(len(rows) // 2, 1)]
    mean = np.exp(fit_glm(x, y, np.ones(len(y)), POISSON, "log").coefficients @ x)
    return float(((y - mean) ** 2).sum() / mean.sum() * len(y) / (len(y) - len(x)))

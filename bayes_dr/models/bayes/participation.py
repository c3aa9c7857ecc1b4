"""The participation model, as a regression that the samplers of the propensity model can take."""

from typing import Any

import numpy as np
from scipy.special import expit

from bayes_dr.core.fit import Cache, Fit
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.errors import InputError
from bayes_dr.models import participation
from bayes_dr.models.bayes.priors import SLOPE_SD
from bayes_dr.models.context import Context


def pseudo_rows(sample: Sample, settings: Settings) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows, events and weights of a Bernoulli likelihood equal to the pseudo-likelihood.

    That is Σ_sample log p + Σ_population log(1 - p) - Σ_sample log(1 - p), so the sample's rows
    come twice. Totals have no rows, and the sample's stand for them under their calibrated weights.
    """
    design, inside = participation.model_of(sample)
    equations, own = participation.equations_of(sample, settings), np.flatnonzero(inside)
    members, weights = np.flatnonzero(~sample.in_sample), sample.weights
    if design.groupings:
        raise InputError(
            "The probability of being in the sample cannot have varying intercepts. Keep them in "
            "the outcome model, or give large groups C()."
        )
    if equations is participation.PSEUDO_LIKELIHOOD:
        rows, absent = np.r_[own, members], np.r_[-weights[own], weights[members]]
    else:
        p = participation.probability(Context(sample, settings, Cache()))[0].value[own]
        rows, absent = own, weights[own] * (1 / p - 1)
    event = np.arange(len(own) + len(rows)) < len(own)
    return np.r_[own, rows], event.astype(int), np.r_[weights[own], absent]


def through_participation(sample: Sample, settings: Settings, fit: Fit, pull: np.ndarray) -> Any:
    """Return each row's influence, through the fit of p, on a sum of residuals weighted by 1 / p.

    `pull` holds the terms of that sum. In one sample, to leave this out errs on the safe side. With
    two it would lose the reference survey's error in whatever the outcome model misses.
    """
    step = participation.step_of(sample)
    if not step or participation.equations_of(sample, settings) != participation.PSEUDO_LIKELIHOOD:
        return 0.0
    design, inside = participation.model_of(sample)
    x, weights, fitted = design.matrix, sample.weights, fit.sampled.selection
    assert fitted
    drawn = fitted.fitted[step.role]
    p = expit(x @ drawn.coefficients.mean(axis=0)[0])
    expected = weights * p * ~sample.in_sample
    information = (x.T * (expected * (1 - p))) @ x
    # The prior's part, which matters only where p is near 1 and the information fades
    information += np.eye(len(information)) / SLOPE_SD**2
    return x @ np.linalg.solve(information, (pull * (1 - p)) @ x) * (expected - weights * inside)

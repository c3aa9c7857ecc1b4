"""Widen the posterior where the rows that count most are noisier than the model supposes.

To first order a posterior mean is a weighted sum of the observed outcomes. The posterior gives each
the model's variance. A sandwich would give it its own squared residual, and the excess is added.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from bayes_dr.bayes.linearisation import match_design
from bayes_dr.core.estimands import clipped, estimands_of
from bayes_dr.core.estimate import Estimate
from bayes_dr.core.families import family_of
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tiles import blocks

_FAMILIES = ("gaussian", "poisson", "negativebinomial")  # whose variance can be wrong, and matter
_WORTH_A_NOTE = 1.1


def _shares(sample: Sample, settings: Settings, estimate: Estimate) -> np.ndarray:
    """Return the weight with which each row's own outcome enters each mean, (n, k)."""
    wanted = estimands_of(sample, settings)
    shares = np.zeros((sample.n, len(wanted)))
    for j, target in enumerate(() if settings.finite_sample else wanted):
        weight = target.inside(sample.group) * 1.0
        if target.over == "overlap" and estimate.propensity is not None:
            weight = target.tilted(1.0, clipped(estimate.propensity.T, settings.clip))
        shares[:, j] = sample.seen(target.arm) * weight / weight.sum()
    return shares


def excess_covariance(sample: Sample, settings: Settings, estimate: Estimate) -> np.ndarray:
    """Return what the residuals add to the covariance of the means, or take from it."""
    assert estimate.draws is not None
    surface: Any = estimate.sampled.surface
    family = family_of(settings.family, sample)
    every = np.arange(len(estimate.draws))
    # A covariance is a row's weight only while the hyperparameters and π stay the same. Draws by
    # NUTS share only their form, which overstates the weights of outlying rows.
    member = surface.member if surface.carried else surface.form
    averaging = np.equal.outer(np.arange(member.max() + 1), member) / np.bincount(member)[:, None]
    free = max(len(every) - len(averaging), 1)
    centred = estimate.draws - (averaging @ estimate.draws)[member]
    shares, excess = _shares(sample, settings, estimate), np.zeros((centred.shape[1],) * 2)
    for arm in sample.arms:
        for rows in blocks(np.flatnonzero(sample.seen(arm)), len(every)):
            means = family.mean(surface.predictor(sample, arm, every, rows))
            noise, mean = surface.noise(sample, arm, every, rows), means.mean(axis=0)
            variance = family.variance(mean, noise)
            means -= (averaging @ means)[member]
            own, pull = shares[rows], means / variance
            weight = own + pull.T @ centred / free
            leverage = np.minimum((means * pull).sum(axis=0) / free, 0.5)
            supposed = 1 / np.mean(np.broadcast_to(1 / variance, means.shape), axis=0)
            surplus = (sample.y[rows] - mean) ** 2 / (1 - leverage) ** 2 - supposed
            # The bootstrap has already given a row's own share its residual.
            excess += (weight.T * surplus) @ weight - (own.T * surplus) @ own
    return excess


def widen(sample: Sample, settings: Settings, estimate: Estimate) -> Estimate:
    """Return the estimate with any excess added. A survey design has had its own sandwich."""
    if sample.survey or settings.family not in _FAMILIES:
        return estimate
    assert estimate.draws is not None and estimate.covariance is not None
    values, vectors = np.linalg.eigh(excess_covariance(sample, settings, estimate))
    wanted = estimate.covariance + (vectors * np.maximum(values, 0)) @ vectors.T
    varies = estimate.covariance.diagonal() > 1e-20 * wanted.diagonal().max()
    draws = match_design(estimate.draws, wanted * np.outer(varies, varies))
    before, after = (
        np.std(each[:, : len(sample.arms)], axis=0) for each in (estimate.draws, draws)
    )
    notes = estimate.notes
    if (growth := np.max(after / np.where(before > 0, before, np.inf))) > _WORTH_A_NOTE:
        notes += (
            f"The posterior was widened by up to {growth - 1:.0%}, because the rows that count "
            "most have larger residuals than the y-model expects.",
        )
    return replace(estimate, draws=draws, covariance=np.atleast_2d(np.cov(draws.T)), notes=notes)

"""A fit's estimate, moved by a departure from missing at random, with the uncertainty of both."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_dr.core.estimate import Cache, Estimate
from bayes_dr.core.families import FAMILIES
from bayes_dr.core.findings import (
    Finding,
)
from bayes_dr.core.linear_algebra import covariance_of, power
from bayes_dr.core.tape import Node, gradient
from bayes_dr.errors import InputError
from bayes_dr.fitting import Analysis
from bayes_dr.inference.design import design_covariance
from bayes_dr.models.context import Context
from bayes_dr.models.target import TargetRows
from bayes_dr.options.methods import METHODS
from bayes_dr.sensitivity import departures

_NORMAL_DRAWS = 20_000
_power = partial(power, tolerance=1e-12)


class Perturbation:
    """The estimate as a function of the departure; at 0 it is the fit itself.

    The change is applied on the scale of the family's link, so means stay in the outcome's range.
    """

    def __init__(
        self, analysis: Analysis, form: str, on: str, multipliers: Sequence[float], *, draws: bool
    ) -> None:
        """`multipliers` scale the departure in each arm; `draws` asks for them from any fit."""
        sample, settings, fit = analysis.sample, analysis.settings, analysis.estimate
        self._analysis, self._family = analysis, FAMILIES[settings.family]
        self._exact = settings.finite_sample and form == "shift"
        self._context = plain_context(analysis)
        populations = [TargetRows(self._context, target) for target in fit.estimands]
        self._multipliers = [multipliers[sample.arms.index(each.arm)] for each in populations]
        self._curves = [
            self._curve(each, form, on) if multiplier and not each.complete else None
            for each, multiplier in zip(populations, self._multipliers, strict=True)
        ]
        # Where the fit drew outcomes rather than their means: the mean square of their weights.
        drew = not METHODS[analysis.method.name].corrects_draws
        self._squares = [
            1 if settings.finite_sample else 2 * (drew and each.estimand.includes_seen)
            for each in populations
        ]
        self._moving = [j for j, curve in enumerate(self._curves) if curve]
        self._at_zero = self._levels(0.0)
        if not np.isfinite([self._at_zero[0], self._family.linked(fit.means)])[
            :, self._moving
        ].all():
            raise InputError(
                "A mean is at or beyond the edge of the outcome's range, where it has no log or "
                "log odds to move. Use another method, or family='gaussian'."
            )
        rng = settings.rng("sensitivity")
        self._draws = self._normal_draws(rng) if draws and fit.draws is None else fit.draws
        self._influence = fit.influence
        if self._draws is not None:
            noise = rng.standard_normal(self._draws.shape)
            self._noise = noise - noise.mean(axis=0)
            if self._influence is None:
                pairs = zip(populations, self._curves, strict=True)
                self._influence = np.column_stack([self._own_influence(*pair) for pair in pairs])

    @property
    def findings(self) -> list[Finding]:
        """What the plain models behind the departure had to say."""
        return self._context.findings

    def at(self, departure: float) -> Estimate:
        """Return the means, and their covariance or draws, under one departure."""
        fit, survey = self._analysis.estimate, self._analysis.sample.survey
        (after, influence, drawn), (before, start, drawn_before) = (
            self._levels(departure),
            self._at_zero,
        )
        change, influence = after - before, influence - start
        means = self._moved(fit.means, change)
        if self._influence is None:
            return replace(fit, means=means)
        own = self._influence * self._slope(fit.means)
        if self._draws is None:
            total = (own + influence) / self._slope(means)
            return replace(fit, means=means, covariance=design_covariance(total, survey))

        steps = np.tile(change, (len(self._draws), 1))
        for j in drawn:
            steps[:, j] = drawn[j] - drawn_before[j]
        # A mean's three targets are nearly collinear and never contrasted, so each goes alone.
        k = len(means)
        groups = [list(range(k))] if self._analysis.sample.treatment else [[j] for j in range(k)]
        at_first = self._drawn_noise(0.0, before)
        gain = self._drawn_noise(departure, after) - at_first
        for group in groups:
            joint = design_covariance(np.hstack([influence[:, group], own[:, group]]), survey)
            both = np.hstack([np.diag(gain[group]), np.diag(at_first[group])])
            joint = joint * (not self._exact) + both.T @ both
            base = (self._draws * self._slope(fit.means))[:, group]
            steps[:, group] += correlated_noise(base, joint, self._noise[:, group])
        draws = self._moved(self._draws, steps)
        means = means if fit.posterior is None else draws.mean(axis=0)
        return replace(fit, means=means, covariance=covariance_of(draws), draws=draws)

    def _curve(self, population: TargetRows, form: str, on: str) -> departures.Curve:
        sample, fit, arm = self._analysis.sample, self._analysis.estimate, population.arm
        mass = departures.affected(population, on)
        if form == "tilt":
            return tilted_curve(population, mass, on)
        if fit.posterior is None or fit.prediction is None or fit.draws is None:
            return departures.shifted(population, mass, self._family, None, None)
        prediction = fit.prediction[:, sample.arms.index(arm)]
        posterior = fit.posterior.surface, len(fit.draws)
        return departures.shifted(population, mass, self._family, prediction, posterior)

    def _levels(self, departure: float) -> tuple[np.ndarray, np.ndarray, dict[int, np.ndarray]]:
        """Return the plain estimators' values, influences and draws, on the link's scale."""
        weights, k = self._context.weights, len(self._curves)
        values, influence, drawn = np.zeros(k), np.zeros((len(weights.value), k)), {}
        for j, curve in enumerate(self._curves):
            if curve is not None:
                node: Node = curve.mean(departure * self._multipliers[j])
                values[j] = self._family.linked(node.value)
                influence[:, j] = gradient(node, weights) * weights.value * self._slope(node.value)
                if curve.draws:
                    drawn[j] = self._family.linked(curve.draws(departure * self._multipliers[j]))
        return values, influence, drawn

    def _drawn_noise(self, departure: float, levels: np.ndarray) -> np.ndarray:
        """Return the SD of the binary imputations' noise, which a shift changes, in log odds."""
        spread = np.zeros(len(levels))
        for j, curve in enumerate(self._curves):
            if curve and curve.noise:
                spread[j] = curve.noise(departure * self._multipliers[j]) * self._squares[j] ** 0.5
        return spread * self._slope(self._family.mean(levels))

    def _own_influence(self, population: TargetRows, curve: departures.Curve | None) -> np.ndarray:
        """Return the influence of a fit that recorded none, as that of its completed data."""
        sample, prediction = self._analysis.sample, self._analysis.estimate.prediction
        y, members = population.y, population.members.value
        m = y[population.seen].mean()
        m = m if prediction is None else prediction[:, sample.arms.index(population.arm)]
        filled = np.where(population.seen, y, m)
        influence = members * (filled - np.average(filled, weights=members))
        if curve is not None and curve.stand_in is not None:
            influence += curve.stand_in * (filled - m)
        return influence / members.sum()

    def _normal_draws(self, rng: np.random.Generator) -> np.ndarray:
        fit, survey = self._analysis.estimate, self._analysis.sample.survey
        if fit.covariance is None:
            raise InputError("A prior needs the fit's standard error. Refit without se='none'.")
        noise = rng.standard_normal((_NORMAL_DRAWS // 2, len(fit.means)))
        if survey:  # Student's t, as in the fit's interval
            df = survey.degrees_of_freedom
            noise /= np.sqrt(rng.chisquare(df, (len(noise), 1)) / df)
        steps = np.vstack([noise, -noise]) @ _power(fit.covariance, 0.5) * self._slope(fit.means)
        return self._moved(fit.means, steps)

    def _slope(self, mean: np.ndarray) -> np.ndarray:
        """Return the link's derivative; 1 for a mean at the edge, which never moves."""
        spread = self._family.slope(mean)
        return 1 / np.where(spread > 0, spread, 1)

    def _moved(self, means: np.ndarray, change: np.ndarray) -> np.ndarray:
        linked = self._family.linked(means)
        return np.where(np.isfinite(linked), self._family.mean(linked + change), means)


def plain_context(analysis: Analysis) -> Context:
    """Return the context of the maximum-likelihood fits behind a departure."""
    settings = analysis.settings
    if not isinstance(settings.nu, float | int):  # a prior, which these plain fits cannot take
        settings = replace(settings, nu=4.0)
    return Context(analysis.sample, settings, Cache())


def tilted_curve(population: TargetRows, mass: Node, on: str) -> departures.Curve:
    """Return a target's mean under a tilt, balancing the terms of the model it departs from."""
    sample = population.context.sample
    design = (sample.response if on == "missing" else None) or sample.propensity or sample.outcome
    return departures.tilted(population, mass, design.at(population.arm))


def correlated_noise(draws: np.ndarray, joint: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Return Gaussian errors to go with `draws`, (draws, k), made from independent `normal` ones.

    `joint` is (2k, 2k): its first block is the errors' covariance, and the block beside it their
    covariance with the draws.
    """
    k = draws.shape[1]
    whiten = _power(covariance_of(draws), -0.5)
    left, strength, right = np.linalg.svd(_power(joint[:k, :k], -0.5) @ joint[:k, k:] @ whiten)
    correlation = left * np.minimum(strength, 1) @ right
    shared = (draws - draws.mean(axis=0)) @ whiten @ correlation.T
    alone = normal @ _power(np.eye(k) - correlation @ correlation.T, 0.5)
    return (shared + alone) @ _power(joint[:k, :k], 0.5)

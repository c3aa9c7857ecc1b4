"""One contrast or mean of a fit, bounded under confounding of any strength."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from bayes_dr.core import links
from bayes_dr.core.estimands import Estimand
from bayes_dr.core.families import BERNOULLI, FAMILIES, Family
from bayes_dr.core.linear_algebra import covariance_of
from bayes_dr.core.quantities import Quantity, estimand_rows, reported
from bayes_dr.core.tiles import blocks
from bayes_dr.diagnostics.influence import derivatives
from bayes_dr.errors import InputError
from bayes_dr.fitting import Analysis
from bayes_dr.inference.design import design_covariance
from bayes_dr.models.bayes.checks import some_draws
from bayes_dr.sensitivity import omitted
from bayes_dr.sensitivity.omitted import Moments

_LINKS = {"difference": "identity", "ratio": "log", "odds-ratio": "logit"}
_DRAWS = 400
_CELLS = 10_000_000
_SPLITS = 21
MOST_EXCESS = 1.25  # beyond it, ν² is not debiased


@dataclass(frozen=True, eq=False)
class Bound:
    """A quantity, and how confounding can move the means that it is made of.

    The biases of two arms add up to at most that of their difference. A ratio depends on how they
    are split, so its bound is that of the worst split.
    """

    fit: Quantity
    scale: str
    means: np.ndarray  # (k,)
    signs: np.ndarray  # (k,) of the means in the quantity
    moves: np.ndarray  # (splits, k): ways to raise the difference by 1
    reach: float  # S
    covariance: np.ndarray  # (k + 1, k + 1) of the means and S
    weight: float  # the mean over the members of their |α|, added up over the arms
    excess: float  # the squared weights, over what the π-model expects of them

    def at(self, strength: np.ndarray | float, side: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower (`side` -1) or upper (1) bound, and that end of its interval.

        The fit's own half-width grows as the standard error does when S joins in, so a strength
        of 0 gives the fit itself, be it a sandwich, a bootstrap or a posterior.
        """
        link, fit, logs = _LINKS[self.scale], self.fit, self.scale != "difference"
        used = self.signs != 0
        signs, means = self.signs[used], self.means[used]
        covariance = self.covariance[np.ix_(*[np.append(used, True)] * 2)]
        with np.errstate(all="ignore"):
            steps = side * np.asarray(strength)[..., None, None] * self.moves[:, used]

            def moved(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                there = means + steps * self.reach
                slopes = signs / links.slope_at(there, link)
                slopes = np.concatenate([slopes, np.vecdot(slopes, steps)[..., None]], axis=-1)
                return links.link_of(there, link) @ signs, np.vecdot(slopes @ covariance, slopes)

            (after, variance), (before, at_first) = moved(steps), moved(0 * means)
            own = np.array([fit.estimate, fit.high if side > 0 else fit.low])
            center, end = np.log(own.clip(0)) if logs else own
            bound = center + after - before
            limit = bound + (end - center) * np.sqrt(variance / at_first)
            both = np.where(np.isfinite(after), [bound, limit], side * np.inf)
            both = side * (side * both).max(axis=-1)
            bound, limit = np.exp(both) if logs else both
        return bound, np.where(np.isnan(fit.se), np.nan, limit)

    def robustness(self, threshold: float, rho: float, *, interval: bool) -> float:
        """Return the cf_y = cf_d at which a bound, or the end of its interval, is `threshold`."""
        side = 1 if threshold > self.fit.estimate else -1

        def gap(share: float) -> float:
            value = self.at(rho * omitted.strength(share, share), side)[interval]
            return float(np.arctan(side * (threshold - value) / self.reach))

        if not gap(0.0) > 0:
            return np.nan if np.isnan(gap(0.0)) else 0.0
        return float(brentq(gap, 0.0, 1.0, xtol=1e-15))


def bounds_of(analysis: Analysis, moments: Sequence[list[Moments]]) -> list[Bound]:
    """Return the estimand's bound, or each contrast's. `moments` are those of each table."""
    sample, settings, estimate = analysis.sample, analysis.settings, analysis.estimate
    fits, found = analysis.each, []
    influences = [
        np.zeros((sample.n, len(estimate.means)))
        if estimate.covariance is None
        else derivatives(fit.models())[0]
        for fit in fits
    ]
    lacking = np.array([_lacks_outcomes(analysis, target) for target in estimate.estimands])
    rows = estimand_rows(sample, settings, estimate)
    for row, signs, each in zip(rows, _signs(analysis), zip(*moments, strict=True), strict=True):
        if min(one.residual.sum() for one in each) <= 1e-14 * sample.n * np.nanvar(sample.y):
            raise InputError(
                f"The covariates leave nothing of {sample.outcome_name!r} unexplained, so there is "
                "nothing for a confounder to explain. Check that none is a copy of the outcome."
            )
        excess = max(one.realised.sum() / one.expected.sum() for one in each)
        debiased = excess <= MOST_EXCESS
        reaches, on_reach = zip(*(omitted.reach(one, debiased) for one in each), strict=True)
        within = [
            design_covariance(np.column_stack(pair), sample.survey)
            for pair in zip(influences, on_reach, strict=True)
        ]
        covariance = np.mean(within, axis=0)
        if len(fits) > 1:  # Rubin's rules
            values = np.column_stack([[fit.estimate.means for fit in fits], reaches])
            covariance += (1 + 1 / len(fits)) * covariance_of(values)
        moves = np.diag(signs)[(signs != 0) & lacking]
        if len(moves) > 1 and settings.scale != "difference":
            moves = np.linspace(moves[0], moves[1], _SPLITS)
        reach = float(np.mean(reaches))
        weight = np.mean([one.expected.sum() / one.members.sum() for one in each])
        found.append(
            Bound(
                replace(row, draws=None), settings.scale, estimate.means, signs, moves, reach,
                covariance, float(weight), float(excess),
            )
        )  # fmt: skip
    return found


def moments_of(analysis: Analysis) -> list[Moments]:
    """Return the terms of S for the estimand, or for each contrast, from a fit to one table."""
    sample, models = analysis.sample, _with_chances(analysis).models()
    targets, arms = analysis.estimate.estimands, {arm.index: arm for arm in models.arms}
    residual, found = sample.weights * _squared_residuals(analysis), []
    for signs in _signs(analysis):
        used = [arms[target.arm] for target, sign in zip(targets, signs, strict=True) if sign]
        seen = np.array([arm.seen for arm in used])
        alpha, members = np.array([arm.inverse_weight for arm in used]), used[0].members
        realised = sample.weights * (seen * alpha).sum(axis=0) ** 2
        found.append(
            Moments(members, residual * seen.any(axis=0), members * alpha.sum(axis=0), realised)
        )
    return found


def outcome_range(analysis: Analysis) -> Family:
    """Return the family whose range the outcome has."""
    sample = analysis.sample
    binary = sample.binary
    return BERNOULLI if binary else FAMILIES[analysis.settings.family]


def _signs(analysis: Analysis) -> list[np.ndarray]:
    settings = replace(analysis.settings, scale="difference")
    return list(reported(analysis.sample, settings, np.eye(len(analysis.estimate.means))).values())


def _lacks_outcomes(analysis: Analysis, target: Estimand) -> bool:
    return bool((target.inside(analysis.sample.group) & ~analysis.sample.seen(target.arm)).any())


def _with_chances(analysis: Analysis) -> Analysis:
    """Return the fit with the π that ν² needs: a model's chances, with little Monte Carlo error.

    Balancing weights are no such model, so maximum likelihood takes their place. A posterior's mean
    is taken over more draws than the fit's was, since a benchmark is a small difference.
    """
    sample, settings, estimate = analysis.sample, analysis.settings, analysis.estimate
    if settings.weighting:
        plain = replace(estimate, propensity=None, response=None)
        return replace(analysis, settings=replace(settings, weighting=None), estimate=plain)
    if not (selection := estimate.posterior and estimate.posterior.selection):
        return analysis
    some = some_draws(settings, max(_CELLS // sample.n, _DRAWS))
    propensity, response = np.ones((2, sample.n, len(sample.labels)))
    for rows in blocks(np.arange(sample.n), len(some)):
        propensity[rows] = selection.groups(sample, some, rows).mean(axis=1).T
        for arm in sample.arms if sample.response else ():
            response[rows, arm] = np.atleast_2d(selection.responds(sample, arm, some, rows)).mean(0)
    return replace(analysis, estimate=replace(estimate, propensity=propensity, response=response))


def _squared_residuals(analysis: Analysis) -> np.ndarray:
    """Return each row's (y - m)², or 0 without an outcome.

    A flexible m follows its own rows. For a posterior this is the mean over its draws of m, whose
    spread gives back what that takes from the residuals.
    """
    sample, settings, posterior = analysis.sample, analysis.settings, analysis.estimate.posterior
    squares, models = np.zeros(sample.n), analysis.models()
    if posterior is None:
        for arm in models.arms:
            squares[arm.seen] = models.residuals(arm) ** 2
        return squares
    some, family = some_draws(settings, _DRAWS), FAMILIES[settings.family]
    for index in sample.arms:
        for rows in blocks(np.flatnonzero(sample.seen(index)), len(some)):
            means = family.mean(posterior.surface.predictor(sample, index, some, rows))
            squares[rows] = np.mean((sample.y[rows] - means) ** 2, axis=0)
    return squares

"""One contrast or mean of a fit, bounded under confounding of any strength."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import brentq

from bayes_dr.core import links
from bayes_dr.core.domains import FIRST_SUBGROUP, domain_rows
from bayes_dr.core.estimates import SCALE_LINKS, Estimates, Quantity
from bayes_dr.core.families import BERNOULLI, FAMILIES, Family
from bayes_dr.core.quantities import Row, answer_layout, answer_rows, estimands_in
from bayes_dr.core.sample import Sample
from bayes_dr.core.tiles import blocks
from bayes_dr.errors import InputError
from bayes_dr.fitting import Analysis, with_influence
from bayes_dr.inference.completion import fitted_probabilities
from bayes_dr.inference.design import design_covariance
from bayes_dr.inference.rubin import between_tables
from bayes_dr.models.bayes.checks import some_draws
from bayes_dr.sensitivity import omitted
from bayes_dr.sensitivity.omitted import Moments
from bayes_dr.sensitivity.scope import divisors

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

    row: Row
    fit: Quantity
    scale: str
    means: np.ndarray  # (k,)
    signs: np.ndarray  # (k,) of the means in the quantity
    moves: np.ndarray  # (splits, k): ways to raise the difference by 1
    bias_scale: float  # S
    covariance: np.ndarray  # (k + 1, k + 1) of the means and S
    weight: float  # the mean over the members of their |α|, added up over the arms
    excess: float  # the squared weights, over what the propensity model expects of them
    size: float  # of a total, which is so many times a mean; otherwise 1

    def at(self, strength: np.ndarray | float, side: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower (`side` -1) or upper (1) bound, and that end of its interval.

        The fit's own half-width grows as the standard error does when S joins in, so a strength
        of 0 gives the fit itself, be it a sandwich, a bootstrap or a posterior.
        """
        link, fit, logs = SCALE_LINKS[self.scale], self.fit, self.scale != "difference"
        signs, means, covariance = self.signs, self.means, self.covariance
        with np.errstate(all="ignore"):
            steps = side * np.asarray(strength)[..., None, None] * self.moves

            def moved(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                there = means + steps * self.bias_scale
                slopes = signs / links.slope_at(there, link)
                slopes = np.concatenate([slopes, np.vecdot(slopes, steps)[..., None]], axis=-1)
                return links.link_of(there, link) @ signs, np.vecdot(slopes @ covariance, slopes)

            (after, variance), (before, at_first) = moved(steps), moved(0 * means)
            own = np.array([fit.estimate, fit.high if side > 0 else fit.low])
            center, end = np.log(own.clip(0)) if logs else own
            bound = center + after - before
            limit = bound + (end - center) * np.sqrt(variance / at_first)
            both = np.where(np.isfinite(after), [bound, limit], side * np.inf)
            both = side * (side * both).max(axis=-1) + 0 * center  # an undefined ratio has none
            bound, limit = np.exp(both) if logs else both
        return bound, np.where(np.isnan(fit.se), np.nan, limit)

    def robustness(self, threshold: float, rho: float, *, interval: bool) -> float:
        """Return the cf_y = cf_d at which a bound, or the end of its interval, is `threshold`."""
        side = 1 if threshold > self.fit.estimate else -1

        def gap(share: float) -> float:
            value = self.at(rho * omitted.strength(share, share), side)[interval]
            return float(np.arctan(side * (threshold - value) / self.bias_scale))

        if not gap(0.0) > 0:
            return np.nan if np.isnan(gap(0.0)) else 0.0
        return float(brentq(gap, 0.0, 1.0, xtol=1e-15))


def bounds_of(analysis: Analysis, moments: Sequence[list[Moments]]) -> list[Bound]:
    """Return the bound of each row of the answer. `moments` are those of each imputed table."""
    sample, settings, fit = analysis.sample, analysis.settings, analysis.fit
    rows, tables = answer_layout(sample, settings), analysis.each
    overall = (
        [with_influence(table, table.fit.estimands) for table in tables]
        if fit.covariance is not None
        else []
    )
    each = zip(rows, answer_rows(sample, settings, fit), zip(*moments, strict=True), strict=True)
    return [_bound(analysis, row, quantity, own, overall) for row, quantity, own in each]


def _bound(
    analysis: Analysis,
    row: Row,
    quantity: Quantity,
    moments: Sequence[Moments],
    overall: list[Estimates],
) -> Bound:
    sample, scale, arms = analysis.sample, analysis.settings.scale, estimands_in([row])
    unexplained = min(one.residual.sum() for one in moments)
    if (
        unexplained <= 1e-14 * sample.n * np.nanvar(sample.y)
        and row.estimand.domain < FIRST_SUBGROUP
    ):
        raise InputError(
            f"The covariates leave nothing of {sample.outcome_name!r} unexplained, so there is "
            "nothing for a confounder to explain. Check that none is a copy of the outcome."
        )
    inside = domain_rows(sample, row.estimand.domain)
    members = [sample.weights * inside * estimand.inside(sample.group) for estimand in arms]
    size = divisors(sample, arms, members)[0]
    excess = max(one.realised.sum() / one.expected.sum() for one in moments)
    scales, on_scales = zip(
        *(omitted.bias_scale(one, excess <= MOST_EXCESS) for one in moments), strict=True
    )
    tables = [fit.estimates.select(arms) for fit in analysis.fit.each or [analysis.fit]]
    if row.estimand.overall and overall:
        tables = [table.select(arms) for table in overall]
    covariance = np.mean(
        [_joint(sample, *pair) for pair in zip(tables, size * np.array(on_scales), strict=True)],
        axis=0,
    )
    if len(tables) > 1:
        values = np.column_stack([[table.values for table in tables], size * np.array(scales)])
        covariance += between_tables(values)

    signs = np.array([-1.0, 1.0])[-len(arms) :]
    lacking = [weights[~sample.seen(x.arm)].any() for x, weights in zip(arms, members, strict=True)]
    moves = np.diag(signs)[lacking] if any(lacking) else np.zeros((1, len(arms)))
    if len(moves) > 1 and scale != "difference":
        moves = np.linspace(moves[0], moves[1], _SPLITS)
    return Bound(
        row=row,
        fit=replace(quantity, draws=None),
        scale=scale,
        means=analysis.fit.estimates.select(arms).values,
        signs=signs,
        moves=moves,
        bias_scale=float(size * np.mean(scales)),
        covariance=covariance,
        weight=float(np.mean([one.expected.sum() / one.members.sum() for one in moments])),
        excess=float(excess),
        size=size,
    )


def _joint(sample: Sample, arms: Estimates, on_scale: np.ndarray) -> np.ndarray:
    """Return the covariance of the arms' values and S, as independent without their influence."""
    if arms.influence is not None:
        return design_covariance(np.column_stack([arms.influence, on_scale]), sample.survey)
    own = np.zeros((len(arms.values),) * 2) if arms.covariance is None else arms.covariance
    return np.asarray(block_diag(own, design_covariance(on_scale[:, None], sample.survey)))


def moments_of(analysis: Analysis) -> list[Moments]:
    """Return the terms of S for each row of the answer, from a fit to one table.

    A domain without outcomes of its own takes those of everyone.
    """
    sample, models = analysis.sample, _with_probabilities(analysis).models()
    arms = {arm.index: arm for arm in models.arms}
    residual, found = sample.weights * _squared_residuals(analysis), []
    for row in answer_layout(sample, analysis.settings):
        used = [arms[estimand.arm] for estimand in estimands_in([row])]
        seen = np.array([arm.seen for arm in used])
        alpha, members = np.array([arm.inverse_weight for arm in used]), used[0].members
        realised = sample.weights * (seen * alpha).sum(axis=0) ** 2
        # Reference rows may be made up from totals, and have no probabilities of their own.
        expected = members * alpha.sum(axis=0) if row.estimand.within_sample else realised
        inside = domain_rows(sample, row.estimand.domain)
        inside = inside if (seen & inside).any() else np.ones(sample.n, bool)
        terms = members, residual * seen.any(axis=0), expected, realised
        found.append(Moments(*(term * inside for term in terms)))
    return found


def outcome_range(analysis: Analysis) -> Family:
    """Return the family whose range the outcome has."""
    sample = analysis.sample
    binary = sample.binary
    return BERNOULLI if binary else FAMILIES[analysis.settings.family]


def _with_probabilities(analysis: Analysis) -> Analysis:
    """Return the fit with the π that ν² needs: a model's own, with little Monte Carlo error.

    Balancing weights are no such model, so maximum likelihood takes their place. A posterior's mean
    is taken over more draws than the fit's was, since a benchmark is a small difference.
    """
    sample, settings, fit = analysis.sample, analysis.settings, analysis.fit
    if settings.weighting:
        plain = replace(fit, propensity=None, response=None)
        return replace(analysis, settings=replace(settings, weighting=None), fit=plain)
    if not (selection := fit.posterior and fit.posterior.selection):
        return analysis
    some = some_draws(settings, max(_CELLS // sample.n, _DRAWS))
    propensity, response = fitted_probabilities(sample, selection, some)
    return replace(analysis, fit=replace(fit, propensity=propensity, response=response))


def _squared_residuals(analysis: Analysis) -> np.ndarray:
    """Return each row's (y - m)², or 0 without an outcome.

    A flexible m follows its own rows. For a posterior this is the mean over its draws of m, whose
    spread gives back what that takes from the residuals.
    """
    sample, settings, posterior = analysis.sample, analysis.settings, analysis.fit.posterior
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

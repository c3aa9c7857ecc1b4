"""Quantiles from a distribution function F, with Woodruff's (1952) interval.

An evaluator gives F at each quantile, with its uncertainty. That is carried back through F.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from bayes_dr.core.domains import degrees_within, domain_rows
from bayes_dr.core.estimands import Estimand
from bayes_dr.core.estimates import Estimates, critical_value
from bayes_dr.core.linear_algebra import covariance_of
from bayes_dr.core.partition import Partition
from bayes_dr.core.sample import Sample
from bayes_dr.estimators.quantiles import CdfEstimator, Distribution
from bayes_dr.inference.blocks import Block, Evaluator


def locate(
    evaluator: Evaluator, blocks: Sequence[Block], interpolate: bool
) -> tuple[list[Block], dict[Estimand, Distribution]]:
    """Return the blocks with each quantile as F at a point, and the F of each quantile.

    The points differ between domains, so each domain becomes a block of its own.
    """

    @cache
    def distribution(target: Estimand, domains: Partition, j: int) -> Distribution:
        estimator = CdfEstimator(evaluator.rows(target, domains))
        return replace(estimator.distribution(domains.only(j)), interpolate=interpolate)

    located, distributions = [], {}
    for block in blocks:
        if (q := block.functional.q) is None:
            located.append(block)
            continue
        for j, estimand in enumerate(block.estimands):
            curve = distributions[estimand] = distribution(block.target, block.domains, j)
            point = curve.evaluation_point(q)
            located.append(block._replace(domains=block.domains.only(j), cut=point))
    return located, distributions


def invert(
    sample: Sample, estimates: Estimates, distributions: dict[Estimand, Distribution]
) -> tuple[Estimates, list[Estimand]]:
    """Return the estimates with quantiles for F, and those whose interval is cut short."""
    if not distributions:
        return estimates, []
    values, slopes = estimates.values.copy(), np.ones(len(estimates.values))
    limits, how, cut_short = estimates.limits.copy(), list(estimates.how), []
    drawn, errors = {}, estimates.errors
    for j, (estimand, curve) in zip(
        estimates.positions(distributions), distributions.items(), strict=True
    ):
        q, error = estimand.functional.q, errors[j]
        assert q is not None
        values[j] = curve.inverse(q)
        how[j] += "; carried from the distribution function to its quantiles (Woodruff)"
        if np.isnan(error):
            continue
        center, steps = curve.bracketed(q, error), np.array([-error, error])
        degrees = degrees_within(sample, domain_rows(sample, estimand.domain))
        ends = center + critical_value(estimates.level, degrees) * steps
        if curve.exceeded(*ends):
            cut_short.append(estimand)
        if estimates.draws is not None and estimates.averaged[j]:
            drawn[j] = curve.inverse(center + estimates.values[j] - estimates.draws[:, j])
            spread = drawn[j].std()
        else:  # the 95% interval's width over twice Student's t, as in R's survey
            usual = critical_value(0.95, degrees)
            spread = np.ptp(curve.inverse(center + usual * steps)) / (2 * usual)
            limits[j] = curve.inverse(ends)
        slopes[j] = -spread / (error or 1)
    inverted = replace(estimates.rescaled(values, slopes), limits=limits, how=tuple(how))
    if not drawn:
        return inverted, cut_short
    assert inverted.draws is not None
    draws, averaged = inverted.draws.copy(), inverted.averaged.copy()
    draws[:, [*drawn]], averaged[[*drawn]] = np.column_stack([*drawn.values()]), False
    return replace(
        inverted, draws=draws, covariance=covariance_of(draws), averaged=averaged
    ), cut_short

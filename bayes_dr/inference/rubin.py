"""One answer from the fits to several completed tables: Rubin's (1987) rules, or a mixture.

With Q the m tables' estimates, B their variance, and W the mean of their own variances::

    T = W + (1 + 1/m) B        λ = (1 + 1/m) B / T
    1/ν = λ² / (m - 1) + (ν₀ + 3) / ((ν₀ + 1) ν₀ (1 - λ))

ν₀ is the degrees of freedom that complete data would have (Barnard and Rubin 1999).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_dr.core.estimate import Estimate
from bayes_dr.core.linear_algebra import covariance_of
from bayes_dr.core.quantities import critical_value, estimand_rows
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings


class Pooled(NamedTuple):
    """What Rubin's rules give for each quantity."""

    mean: np.ndarray
    se: np.ndarray
    degrees: np.ndarray
    missing_information: np.ndarray
    share: np.ndarray  # λ


def rubin(values: np.ndarray, variances: np.ndarray, df: float = np.inf) -> Pooled:
    """Pool estimates and their variances, each (m, ...).

    >>> float(rubin(np.array([1.0, 2.0, 3.0]), np.ones(3)).degrees.round(3))
    6.125
    """
    m = len(values)
    between = (1 + 1 / m) * values.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    share = between / np.where(total > 0, total, 1)
    inverse = share**2 / (m - 1)
    with np.errstate(divide="ignore"):
        if np.isfinite(df):
            inverse += (df + 3) / ((df + 1) * df * (1 - share))
        freedom = 1 / inverse
    missing = share + (1 - share) * 2 / (freedom + 3)
    return Pooled(values.mean(axis=0), np.sqrt(total), freedom, missing, share)


def pooled_limits(values: np.ndarray, limits: np.ndarray, growth: np.ndarray) -> np.ndarray:
    """Return an interval, from (m, ...) and (m, ..., 2): each side's root mean square, grown."""
    reach = np.sqrt(np.mean((limits - values[..., None]) ** 2, axis=0))
    return values.mean(axis=0)[..., None] + reach * growth[..., None] * [-1, 1]


def growth_of(found: Pooled, sample: Sample, level: float, degrees: float | None) -> np.ndarray:
    """Return how much wider than a table's own an interval must be, given a table's `degrees`."""
    wider = np.vectorize(lambda each: critical_value(sample, level, each), otypes=[float])
    inflation = 1 / np.sqrt(np.maximum(1 - found.share, 1e-12))
    ratio = wider(np.minimum(found.degrees, 1e9)) / critical_value(sample, level, degrees)
    return np.nan_to_num(inflation * ratio, nan=1)


def complete_degrees(sample: Sample, degrees: float | None = None) -> float:
    """Return the degrees of freedom of one table's intervals."""
    return degrees or (sample.survey.degrees_of_freedom if sample.survey else np.inf)


def places(table: int, m: int, chains: int, total: int, own: int) -> tuple[np.ndarray, np.ndarray]:
    """Return where a table's draws lie among the `total` of a mixture, and among its `own`.

    Each chain of the mixture runs through that chain of every table in turn.

    >>> places(1, m=2, chains=2, total=8, own=6)
    (array([2, 3, 6, 7]), array([0, 1, 3, 4]))
    """
    mine = (np.arange(total) * m // total == table).reshape(-1, chains).T
    theirs = np.arange(chains)[:, None] * (own // chains) + mine.cumsum(axis=1) - 1
    return np.flatnonzero(mine), theirs[mine]


def mixture(each: Sequence[np.ndarray], chains: int) -> np.ndarray:
    """Return equal shares of the tables' draws, at most as many in all as the first has.

    A mixture of m tables has only (1 - 1/m) B between them, so they are moved apart to give T.
    """
    m = len(each)
    total = min(len(each[0]), m * min(map(len, each)))
    draws = np.empty((total, *each[0].shape[1:]))
    means = np.array([own.mean(axis=0) for own in each])
    shifts = (means - means.mean(axis=0)) * (np.sqrt((m + 1) / (m - 1)) - 1)
    for table, own in enumerate(each):
        mine, theirs = places(table, m, chains, total, len(own))
        draws[mine] = own[theirs] + shifts[table]
    every = np.concatenate(each)
    low, high = every.min(axis=0), every.max(axis=0)
    positive, shares = low >= 0, (low >= 0) & (high <= 1)  # which the shifts must leave so
    return draws.clip(
        np.where(positive, low / 2, -np.inf), np.where(shares, (1 + high) / 2, np.inf)
    )


def of_estimand(sample: Sample, settings: Settings, each: Sequence[Estimate]) -> dict[str, Pooled]:
    """Return Rubin's rules for the estimand, or each contrast, or a regression's coefficients."""
    df = complete_degrees(sample, each[0].degrees)
    if each[0].estimands:
        rows = [estimand_rows(sample, settings, one) for one in each]
        names = [row.name for row in rows[0]]
        values, errors = np.array([[(x.estimate, x.se) for x in own] for own in rows]).T.mT
        found = rubin(values, errors**2, df)
    else:
        found, names = _of_means(each, df), [f"coefficient {j}" for j in range(len(each[0].means))]
    return {name: Pooled(*(part[j] for part in found)) for j, name in enumerate(names)}


def pool(sample: Sample, settings: Settings, each: Sequence[Estimate]) -> Estimate:
    """Return the tables' estimates as one. Fitted values and influence are the first's."""
    first, degrees = each[0], None
    chains = settings.chains if first.posterior else 1
    if first.covariance is not None and first.draws is None:
        degrees = min(float(x.degrees) for x in of_estimand(sample, settings, each).values())
    asked = None
    if first.asked:
        asked = _pool(sample, settings, [one.asked for one in each if one.asked], chains, degrees)
    found = _pool(sample, settings, each, chains, degrees)
    return replace(found, asked=asked, each=tuple(each), degrees=_finite(degrees))


def _pool(
    sample: Sample,
    settings: Settings,
    each: Sequence[Estimate],
    chains: int,
    degrees: float | None,
) -> Estimate:
    """Pool flat means, with no more than these `degrees` of freedom."""
    first, m, values = each[0], len(each), np.array([one.means for one in each])
    rule = "Rubin's rules over" if first.draws is None else "mixed, with Rubin's variance, over"
    found = replace(first, means=values.mean(axis=0), how=f"{first.how}; {rule} {m} imputed tables")
    if first.covariance is None:
        return found
    within = np.mean([one.covariance for one in each if one.covariance is not None], axis=0)
    found = replace(found, covariance=within + (1 + 1 / m) * covariance_of(values))
    rules = _of_means(each, complete_degrees(sample, first.degrees))
    if first.limits is not None:
        limits = np.array([one.limits for one in each])
        growth = growth_of(rules, sample, settings.level, first.degrees)
        found = replace(found, limits=pooled_limits(values, limits, growth))
    if first.draws is None:
        return replace(found, degrees=_finite(np.fmin.reduce([*rules.degrees, degrees or np.inf])))
    draws = mixture([one.draws for one in each if one.draws is not None], chains)
    of_draws = np.allclose(first.means, first.draws.mean(axis=0), rtol=1e-12, atol=0)
    means = draws.mean(axis=0) if of_draws else found.means
    return replace(found, means=means, covariance=covariance_of(draws), draws=draws)


def _of_means(each: Sequence[Estimate], df: float) -> Pooled:
    unknown = np.full(len(each[0].means), np.nan)
    variances = [unknown if x.covariance is None else x.covariance.diagonal() for x in each]
    return rubin(np.array([one.means for one in each]), np.array(variances), df)


def _finite(degrees: float | None) -> float | None:
    return float(degrees) if degrees and degrees < 1e9 else None

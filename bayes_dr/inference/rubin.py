"""One answer from the fits to several completed tables: Rubin's (1987) rules, or a mixture.

With Q the m tables' estimates, B their variance, and W the mean of their own variances::

    T = W + (1 + 1/m) B        λ = (1 + 1/m) B / T
    1/ν = λ² / (m - 1) + (ν₀ + 3) / ((ν₀ + 1) ν₀ (1 - λ))

ν₀ is the degrees of freedom that complete data would have (Barnard and Rubin 1999).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayes_dr.core.estimates import Estimates, critical_value
from bayes_dr.core.fit import Fit
from bayes_dr.core.linear_algebra import covariance_of
from bayes_dr.core.quantities import Row, answer_layout, estimand_layout, tabulated
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings


class Pooled(NamedTuple):
    """What Rubin's rules give for each quantity."""

    mean: np.ndarray
    se: np.ndarray
    degrees: np.ndarray
    missing_information: np.ndarray
    share: np.ndarray  # λ


def rubin(values: np.ndarray, variances: np.ndarray, df: Any = np.inf) -> Pooled:
    """Pool estimates and their variances, each (m, ...), given the complete data's `df`.

    >>> float(rubin(np.array([1.0, 2.0, 3.0]), np.ones(3)).degrees.round(3))
    6.125
    """
    m = len(values)
    between = (1 + 1 / m) * values.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    share = between / np.where(total > 0, total, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        observed = np.where(np.isfinite(df), (df + 3) / ((df + 1) * df * (1 - share)), 0)
        freedom = 1 / (share**2 / (m - 1) + observed)
    missing = share + (1 - share) * 2 / (freedom + 3)
    return Pooled(values.mean(axis=0), np.sqrt(total), freedom, missing, share)


def between_tables(values: np.ndarray) -> np.ndarray:
    """Return (1 + 1/m) B, (k, k), from the tables' estimates, (m, k)."""
    return (1 + 1 / len(values)) * covariance_of(values)


def pooled_limits(values: np.ndarray, limits: np.ndarray, growth: np.ndarray) -> np.ndarray:
    """Return an interval, from (m, ...) and (m, ..., 2): each side's root mean square, grown."""
    half_widths = np.sqrt(np.mean((limits - values[..., None]) ** 2, axis=0))
    return values.mean(axis=0)[..., None] + half_widths * growth[..., None] * [-1, 1]


def growth_of(rules: Pooled, level: float, degrees: Any) -> np.ndarray:
    """Return how much wider than a table's own an interval must be, given a table's `degrees`."""
    inflation = 1 / np.sqrt(np.maximum(1 - rules.share, 1e-12))
    ratio = critical_value(level, rules.degrees) / critical_value(level, degrees)
    return np.nan_to_num(inflation * ratio, nan=1)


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


def rules_of(each: Sequence[Estimates]) -> Pooled:
    """Return Rubin's rules for each value of the tables' estimates."""
    values, errors = np.array([one.values for one in each]), np.array([one.errors for one in each])
    return rubin(values, errors**2, each[0].degrees)


def of_estimand(sample: Sample, settings: Settings, each: Sequence[Fit]) -> dict[str, Pooled]:
    """Return Rubin's rules for the estimand, or each contrast, or a regression's coefficients."""
    tables = [fit.estimates for fit in each]
    if each[0].estimands:
        rows = estimand_layout(sample, settings)
        tables = [tabulated(sample, settings.scale, table, rows) for table in tables]
    rules = rules_of(tables)
    return {str(x): Pooled(*(part[j] for part in rules)) for j, x in enumerate(tables[0].labels)}


def pool(sample: Sample, settings: Settings, each: Sequence[Fit]) -> Fit:
    """Return the tables' fits as one. Fitted values and influence are the first's."""
    tables, rows = [fit.estimates for fit in each], answer_layout(sample, settings)
    together = pooled(sample, settings, tables, rows if each[0].estimands else [])
    return replace(each[0], estimates=together, each=tuple(each))


def pooled(
    sample: Sample, settings: Settings, each: Sequence[Estimates], rows: Sequence[Row]
) -> Estimates:
    """Return the tables' estimates as one, with the degrees of freedom that these `rows` need."""
    first, m, values = each[0], len(each), np.array([one.values for one in each])
    rule = "Rubin's rules over" if first.draws is None else "mixed, with Rubin's variance, over"
    how = tuple(f"{said}; {rule} {m} imputed tables" for said in first.how)
    together = replace(first, values=values.mean(axis=0), how=how)
    if first.covariance is None:
        return together
    rules = rules_of(each)
    growth = growth_of(rules, first.level, first.degrees)
    limits = pooled_limits(values, np.array([one.limits for one in each]), growth)
    if first.draws is None:
        within = np.mean([one.covariance for one in each if one.covariance is not None], axis=0)
        covariance = within + between_tables(values)
        degrees = _degrees(sample, settings, each, rows, rules) if rows else rules.degrees.min()
        return replace(together, covariance=covariance, limits=limits, degrees=degrees)
    chains = 1 if settings.se == "bootstrap" else settings.chains
    draws = mixture([one.draws for one in each if one.draws is not None], chains)
    means = np.where(first.averaged, draws.mean(axis=0), together.values)
    return replace(
        together, values=means, covariance=covariance_of(draws), draws=draws, limits=limits
    )


def _degrees(
    sample: Sample,
    settings: Settings,
    each: Sequence[Estimates],
    rows: Sequence[Row],
    rules: Pooled,
) -> list[float]:
    """Give the values of each domain the fewest degrees of freedom among its rows."""
    of_rows = rules_of([tabulated(sample, settings.scale, one, rows) for one in each]).degrees
    fewest: dict[tuple, float] = {}
    for row, degrees in zip(rows, of_rows, strict=True):
        key = row.estimand.domain, row.estimand.functional
        fewest[key] = np.fmin(fewest.get(key, np.inf), degrees)
    pairs = zip(each[0].labels, rules.degrees, strict=True)
    return [fewest.get((x.domain, x.functional), own) for x, own in pairs]

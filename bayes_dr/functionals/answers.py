"""From a fit of the means over everyone to the values that were asked for."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import stdtrit

from bayes_dr.core.asked import cells, degrees, replaces_means
from bayes_dr.core.estimands import Estimand, targets
from bayes_dr.core.estimate import Cache, Estimate
from bayes_dr.core.findings import (
    Findings,
    warning,
)
from bayes_dr.core.linear_algebra import covariance_of
from bayes_dr.core.partition import Partition
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tape import Node
from bayes_dr.core.threads import working
from bayes_dr.errors import InputError
from bayes_dr.functionals import checks
from bayes_dr.functionals.bayesian import Bayesian
from bayes_dr.functionals.frequentist import Frequentist
from bayes_dr.functionals.quantiles import Distribution, Shares
from bayes_dr.functionals.rows import Rows
from bayes_dr.inference.adjustments import into_range
from bayes_dr.options.methods import METHODS, Method

RowsOf = Callable[[Estimand], Rows]


def with_asked(
    sample: Sample, method: Method, settings: Settings, fit: Estimate, cache: Cache
) -> Estimate:
    """Return a fit with its subset, subgroups, total or quantiles, and any doubts of them."""
    if settings.finite_sample:
        raise InputError(
            "Subgroups, totals and quantiles are estimated for the population that these rows come "
            "from. Leave out `finite_sample`."
        )
    population = sample.population
    if sample.only_totals and settings.q:
        raise InputError(
            "Known totals give only a mean or a total of the whole population. For subgroups or "
            "quantiles, give `population` a table of its rows or cells."
        )
    if population and not population.counted and settings.functional == "total":
        raise InputError(
            "A total needs the population's size. Give the Population `weights`, or census=True."
        )
    # Post-stratifying by a column with varying intercepts asks for its groups to be pooled.
    pooled = population and sample.domains and {*sample.domains.by} & {*sample.outcome.groupings}
    with working(settings.cores, False) if fit.posterior else nullcontext():
        engine: Bayesian | Frequentist = (
            Bayesian(sample, settings, fit, METHODS[method.name].uses_propensity and not pooled)
            if fit.posterior
            else Frequentist(sample, method, settings, cache)
        )
        parts, wanted = _partitions(sample), targets(sample, settings)
        rows = [engine.rows(target) for target in wanted]
        if settings.q:
            asked = _quantiles(sample, settings, engine, parts)
        else:
            asked = engine.estimate(partial(_means, sample, settings, parts))
            asked = _bounded(sample, settings, asked, fit, rows[0]) if fit.posterior else asked
    warnings, notes = checks.remarks(sample, settings, asked, rows, parts)
    found = Findings([*fit.findings, *asked.findings])
    found.warn("subgroup", *warnings)
    found.note("subgroup", *notes)
    return replace(
        fit,
        findings=tuple(found),
        asked=Estimate(
            asked.means, asked.covariance, asked.how, asked.draws,
            asked.influence if replaces_means(sample, settings) else None,
            estimands=wanted, limits=asked.limits,
        ),
    )  # fmt: skip


def _partitions(sample: Sample) -> list[Partition]:
    """Return the domain of all the rows asked about, and then their subgroups."""
    if not (domains := sample.domains):
        return [Partition(np.zeros(sample.n, int), ("",))]
    whole = Partition(domains.inside - 1, (domains.subset,))
    if domains.codes is None:
        return [whole]
    return [whole, Partition(domains.codes, tuple(domains.names))]


def _means(
    sample: Sample, settings: Settings, parts: list[Partition], rows_of: RowsOf
) -> list[tuple[Node, Partition]]:
    """Return the means, or for totals each times its domain's estimated number of members."""
    found = []
    for rows in map(rows_of, targets(sample, settings)):
        for groups in parts:
            mean = rows.mean(groups)
            if settings.functional == "total":
                mean = mean * rows.sizes(groups) * _people_per_weight(sample, rows)
            found.append((mean, groups))
    return found


def _people_per_weight(sample: Sample, rows: Rows) -> Node:
    """Without a design the number of rows is fixed, and adds nothing to a total's variance."""
    if sample.survey:
        return Node(np.float64(sample.survey.size / sample.n))
    return sample.n / rows.cases.sum()


def _bounded(
    sample: Sample, settings: Settings, asked: Estimate, fit: Estimate, rows: Rows
) -> Estimate:
    """Centre a total over everyone on the fit's own mean, and keep draws in the outcome's range."""
    assert asked.draws is not None
    draws = asked.draws.copy()
    total = settings.functional == "total"
    if total and rows.prediction is not None and not (sample.domains and sample.domains.subset):
        mean = fit.means[fit.estimands.index(targets(sample, settings)[0])]
        size = rows.members.value.sum() * _people_per_weight(sample, rows).value
        draws[:, 0] += mean * size - asked.means[0]
    low, high = sample.outcome_range
    high = np.inf if total else high
    kept = np.column_stack([into_range(column, low, high) for column in draws.T])
    how = asked.how + ", bent into the outcome's range" * bool((kept != draws).any())
    kept = kept.clip(low, high)  # which mends only rounding
    return replace(
        asked, means=kept.mean(axis=0), covariance=covariance_of(kept), draws=kept, how=how
    )


def _quantiles(
    sample: Sample, settings: Settings, engine: Bayesian | Frequentist, parts: list[Partition]
) -> Estimate:
    """Return the quantiles, with the uncertainty of F at each carried back through F."""
    wanted, layout = targets(sample, settings), cells(sample, settings)
    curves = [
        [each for groups in parts for each in Shares(engine.rows(t), groups).distributions()]
        for t in wanted
    ]
    each = [(curve, q) for q in settings.q for arm in curves for curve in arm]
    inverse = partial(Distribution.inverse, interpolate=settings.interpolate)
    values = np.array([inverse(curve, q) for curve, q in each])
    probes = np.array([curve.probe(q, c) for (curve, q), c in zip(each, values, strict=True)])

    def shares(rows_of: RowsOf) -> list[tuple[Node, Partition]]:
        return [
            (Shares(rows_of(target), groups).at(cuts), groups)
            for by_arm in probes[layout]
            for target, by_domain in zip(wanted, by_arm, strict=True)
            for groups, cuts in zip(parts, np.split(by_domain, [1]), strict=False)
        ]

    at = engine.estimate(shares)
    how = f"{at.how}; carried from the distribution function to its quantiles (Woodruff)"
    if at.covariance is None:
        return replace(at, means=values)
    errors = np.sqrt(at.covariance.diagonal().clip(0))
    # F may jump well past q at a value that many rows share, and it is q that is to be bracketed.
    centers = np.array([curve.share(c) for (curve, _), c in zip(each, values, strict=True)])
    levels = np.array([q for _, q in each])
    centers = np.where((np.abs(centers - levels) > errors) | (probes != values), levels, centers)

    def back(shifts: np.ndarray) -> np.ndarray:
        """Return the quantiles, (..., k), if F were lower by these shifts."""
        pairs = zip(each, (centers + shifts).T, strict=True)
        return np.array([inverse(curve, share) for (curve, _), share in pairs]).T

    freedom = np.resize([degrees(sample, d) for d in range(layout.shape[2])], layout.size)
    usual, reach = (stdtrit(freedom, (1 + level) / 2) for level in (0.95, settings.level))
    ends = np.array([[-1], [1]]) * errors
    spans = zip(each, (centers + reach * ends).T, strict=True)
    past = np.array([curve.exceeded(*span) for (curve, _), span in spans])
    warnings = checks.thin_tails(sample, settings, past)
    at = replace(
        at,
        means=values,
        how=how,
        findings=(*at.findings, *(warning("thin-tail", x) for x in warnings)),
    )
    if isinstance(engine, Bayesian):
        assert at.draws is not None
        draws = back(at.draws.mean(axis=0) - at.draws)
        found = replace(at, covariance=covariance_of(draws), draws=draws)
        slopes = draws.std(axis=0) / np.where(errors > 0, errors, 1)
    else:
        slopes = np.ptp(back(usual * ends), axis=0) / (2 * usual) / np.where(errors > 0, errors, 1)
        covariance = at.covariance * np.outer(slopes, slopes)
        found = replace(at, covariance=covariance, draws=None, limits=back(reach * ends).T)
    first = slopes[layout[..., 0].ravel()]
    return replace(found, influence=None if at.influence is None else -first * at.influence)

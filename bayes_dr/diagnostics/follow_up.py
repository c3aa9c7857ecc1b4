"""Who was followed for how long, and whether that is enough for the answer."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_dr.core.domains import domain_rows, main_domain, partitions
from bayes_dr.core.estimands import EVERYONE
from bayes_dr.core.findings import Finding, note, warning
from bayes_dr.core.follow_up import CENSORED, Durations, Visits, by_reference
from bayes_dr.core.quantities import gradients, value_name
from bayes_dr.core.sample import Sample
from bayes_dr.core.tape import Node
from bayes_dr.core.text import percent
from bayes_dr.diagnostics.frames import frame
from bayes_dr.diagnostics.models import Models
from bayes_dr.errors import InputError
from bayes_dr.estimators import censored
from bayes_dr.estimators.formulas import OF_FOLLOW_UP
from bayes_dr.inference.design import design_covariance
from bayes_dr.inference.frequentist import Frequentist
from bayes_dr.io.columns import listing
from bayes_dr.models.context import Context
from bayes_dr.models.follow_up.risk_sets import RiskSets
from bayes_dr.models.follow_up.sequential import staying
from bayes_dr.models.target import TargetRows
from bayes_dr.options.methods import Method

_LEAST = 0.05  # probability of staying under follow-up, for a row to have counterparts
_THIN_SHARE = 0.025  # of an arm, with less than that
_FEWEST_AT_RISK, _FEWEST_THIN = 10, 5
_CLEAR = 2.8  # standard errors of a difference between two methods: p = 0.005
_MATTERS = 0.5  # standard errors of the estimate


def arm_label(sample: Sample, arm: int) -> str:
    """Name an arm, or for a mean all rows."""
    return sample.labels[arm] if sample.treatment else "all"


def follow_up_table(models: Models) -> pd.DataFrame:
    """Return each arm's events by the first horizon, or who was seen at each visit."""
    sample, follow_up = models.sample, models.sample.follow_up
    inside = domain_rows(sample, main_domain(sample))
    arms = {arm: inside & sample.entered(arm) for arm in sample.arms}
    if isinstance(follow_up, Visits):
        counted = ~np.isnan(follow_up.values), follow_up.gaps, ~follow_up.followed
        rows = [
            (arm_label(sample, arm), name, own.sum(), *(x[own, k].sum() for x in counted))
            for arm, own in arms.items()
            for name, k in zip(follow_up.visits, follow_up.outcomes, strict=True)
        ]
        return frame(rows, "arm visit subjects seen missed left")
    rows = []
    for arm, own in arms.items() if follow_up else ():
        assert follow_up
        time, cause, left = follow_up.time[own], follow_up.cause[own], follow_up.counts(own)
        counts = own.sum(), *left, own.sum() - sum(left)
        least = _uncensored(models, arm, 0)[own].min(initial=1)
        rows.append((arm_label(sample, arm), *counts, _median_follow_up(time, cause), least))
    columns = "arm rows events competing censored event_free median_follow_up least_uncensored"
    return frame(rows, columns)


def _median_follow_up(time: np.ndarray, cause: np.ndarray) -> float:
    """Return the median of the reverse Kaplan–Meier curve, or NaN if it stays above a half."""
    if not len(time):
        return np.nan
    sets = RiskSets(time, cause == CENSORED, 0 * cause, cause != CENSORED)
    hazard = sets.product_limit(Node(np.ones(len(time)))).value[sets.through(0, time)]
    return float(time[reached].min()) if (reached := hazard >= np.log(2) - 1e-9).any() else np.nan


def _rows(models: Models, arm: int, at: int) -> TargetRows:
    context = Context(models.sample, models.plain_settings, models.cache)
    estimand = models.estimands[models.sample.arms.index(arm)]
    return TargetRows(context, replace(estimand, functional=replace(estimand.functional, at=at)))


def _uncensored(models: Models, arm: int, at: int) -> np.ndarray:
    return censored.uncensored_at_horizon(_rows(models, arm, at))


def staying_weights(models: Models) -> np.ndarray:
    """Return how many of its arm's rows each stands for, (n,): 0 unless it shows the outcome."""
    sample = models.sample
    if sample.follow_up is None:
        return np.ones(sample.n)
    weights = OF_FOLLOW_UP[sample.follow_up.kind].final_weights
    each = (_rows(models, arm, 0) for arm in sample.arms)
    return np.sum([weights(rows, models.method.name) * rows.seen for rows in each], axis=0)


def follow_up_concerns(models: Models) -> Iterator[Finding]:
    """Yield the failed checks of an outcome over time."""
    follow_up = models.sample.follow_up
    if isinstance(follow_up, Durations):
        yield from _censoring_overlap(models, follow_up)
        yield from _few_at_risk(models.sample, follow_up)
    if isinstance(follow_up, Visits):
        yield from _dropout_overlap(models, follow_up)
    if follow_up and not (models.traits.uses_outcome and models.traits.uses_propensity):
        with suppress(InputError):  # then the doubly robust method has nothing to add
            yield from _against_aipw(models)


def _where(sample: Sample, arm: int) -> str:
    return f" with {sample.treatment} = {sample.labels[arm]}" if sample.treatment else ""


def _censoring_overlap(models: Models, durations: Durations) -> Iterator[Finding]:
    """Check that every kind of row could have been followed to the last horizon."""
    sample, at = models.sample, int(np.argmax(durations.horizons))
    inside, least, thin = domain_rows(sample, main_domain(sample)), 1.0, []
    for arm in sample.arms:
        own = inside & sample.entered(arm)
        chance = _uncensored(models, arm, at)[own]
        least = chance.min(initial=least)
        if (
            own.any()
            and (share := np.average(chance < _LEAST, weights=sample.weights[own])) > _THIN_SHARE
        ):
            thin.append(f"{percent(share)} of the rows{_where(sample, arm)}")
    said = (
        f"The fitted probability of being uncensored at {durations.times[at]} is as low as "
        f"{least:.2g}"
    )
    if thin:
        yield warning(
            "poor-follow-up",
            f"{said}, and below {_LEAST} for {' and '.join(thin)}. Hardly any like them are "
            "followed that long, so their part of the answer is an extrapolation. Choose an "
            "earlier horizon, or keep only the rows that could have been followed to it.",
            least=float(least),
        )
    elif (sample.in_sample & durations.lost(at)).any():
        yield note("censoring-overlap", f"{said}.", least=float(least))


def _few_at_risk(sample: Sample, durations: Durations) -> Iterator[Finding]:
    """Check that each arm of each domain has rows left at the last horizon, if many were lost."""
    at = int(np.argmax(durations.horizons))
    remain, lost = durations.time >= durations.horizons[at], durations.lost(at)
    for domains in partitions(sample):
        for arm in sample.arms:
            left, gone = (domains.add(1.0 * (sample.entered(arm) & x)) for x in (remain, lost))
            names = np.compress((left < _FEWEST_AT_RISK) & (gone > left), domains.names).tolist()
            if names:
                within = "" if domains.first == EVERYONE else f" for {listing(names, 20)}"
                yield warning(
                    "few-at-risk",
                    f"Fewer than {_FEWEST_AT_RISK} rows{_where(sample, arm)} are still followed at "
                    f"{durations.times[at]}{within}. A curve is unknown past its last row, and its "
                    "interval too narrow near there. Choose an earlier horizon.",
                )


def _dropout_overlap(models: Models, record: Visits) -> Iterator[Finding]:
    """Check that those who leave have counterparts who stay."""
    sample, last = models.sample, record.column(0)
    probability = staying(_rows(models, sample.arms[0], 0).context, record, last).value
    for arm in sample.arms:
        own, weights = sample.entered(arm), sample.weights * sample.entered(arm)
        limit = min(_LEAST, np.average(record.unbroken[:, last], weights=weights) / 5)
        thin = own & (probability < limit)
        share = np.average(thin, weights=weights)
        if share > _THIN_SHARE and thin.sum() >= _FEWEST_THIN:
            yield warning(
                "poor-follow-up",
                f"Some kinds of subject{_where(sample, arm)} hardly ever stay: {thin.sum():,} "
                f"({percent(share)}) had a fitted probability of that below {limit:.2g}. Their "
                "later outcomes are an extrapolation. See how the answer moves in sensitivity().",
                least=float(probability[own].min()),
            )


def _against_aipw(models: Models) -> Iterator[Finding]:
    """Check a method that rests on one model, or on none, against the doubly robust one."""
    sample, fit = models.sample, models.fit
    if (
        fit.influence is None
        or by_reference(sample.follow_up)
        or (fit.posterior and _has_gaps(sample))
    ):
        return
    plain = replace(models.plain_settings, se="sandwich", scale="difference")
    method = Method("aipw", correction="normalized")
    other = Frequentist(sample, method, plain, models.cache).estimate([])
    assert other.influence is not None and fit.covariance is not None
    apart = design_covariance(fit.influence - other.influence, sample.survey)
    arms = zip(fit.estimands, np.eye(len(fit.means)), strict=True)
    compared = gradients(sample, plain, fit.means) | {value_name(sample, x): row for x, row in arms}
    for name, along in compared.items():
        own, gap = along @ fit.means, abs(along @ (fit.means - other.means))
        noise, error = np.sqrt(along @ apart @ along), np.sqrt(along @ fit.covariance @ along)
        if gap > max(_CLEAR * noise, _MATTERS * error, 1e-9 * abs(own)):
            yield warning(
                "differs-from-aipw",
                f"On the outcome's own scale, {name!r} is {own:.4g}, and "
                f"{along @ other.means:.4g} by method='aipw', which is more than chance. What "
                "this method assumes of the outcome or of who stays looks wrong, or the times are "
                "too coarse for it. Use a doubly robust method, such as the default.",
            )
            return


def _has_gaps(sample: Sample) -> bool:
    """Return whether a posterior uses values that the classical methods leave out."""
    visits = sample.follow_up
    return isinstance(visits, Visits) and visits.gaps.any(axis=1).mean() > _THIN_SHARE

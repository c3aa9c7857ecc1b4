"""Each arm's curve over time, or its mean at each visit, above the numbers still followed."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_dr.core.domains import domain_rows, main_domain
from bayes_dr.core.estimands import Functional, targets
from bayes_dr.core.estimates import Estimates
from bayes_dr.core.fit import Cache, Fit
from bayes_dr.core.follow_up import CENSORED, MEASURES, Durations, Visits
from bayes_dr.core.text import capital
from bayes_dr.diagnostics.models import Models
from bayes_dr.errors import InputError
from bayes_dr.inference import evaluation
from bayes_dr.inference.followed import posterior_key
from bayes_dr.results.plots import canvas

_POINTS, _POINTS_WITHOUT_A_MODEL = 24, 120
_LINE = 11  # points, for a line of counts


def _over_time(models: Models, fit: Fit, arm: int, count: int) -> Estimates:
    """Return an arm's estimates at each of the sample's times, in the domain of the answer."""
    sample, domain = models.sample, main_domain(models.sample)
    each = (
        targets(sample, models.settings, domain, Functional("mean", at=at)) for at in range(count)
    )
    return fit.estimates.select(arms[sample.arms.index(arm)] for arms in each)


def _name(models: Models, arm: int) -> str:
    return canvas.group_name(models, arm) if models.sample.treatment else "all"


def _rows(models: Models, arm: int) -> np.ndarray:
    return models.sample.entered(arm) & domain_rows(models.sample, main_domain(models.sample))


def _counts(ax: Any, places: np.ndarray, counts: Mapping[int, list[int]], title: str) -> None:
    """Write a line of numbers for each arm under the axis, in its colour, and then their title."""
    for line, (arm, numbers) in enumerate(counts.items()):
        axis = ax.secondary_xaxis("bottom")
        axis.spines["bottom"].set(position=("outward", 34 + _LINE * line), visible=False)
        axis.set_xticks(places, [f"{number:,}" for number in numbers])
        axis.tick_params(length=0, labelsize="small", labelcolor=canvas.style(arm)["color"])
    axis.set_xlabel(title, size="small", loc="left", labelpad=2)


def _refitted(models: Models, durations: Durations) -> tuple[Fit, np.ndarray]:
    """Return the method's estimates at many times, from any posterior it has, and the times."""
    sample, last = models.sample, max(durations.horizons)
    events = durations.time[(durations.cause != CENSORED) & (durations.time <= last)]
    count = _POINTS if models.traits.uses_outcome else _POINTS_WITHOUT_A_MODEL
    times = np.unique(events)
    if len(times) > count:
        times = np.unique(np.quantile(events, np.arange(1, count + 1) / count, method="lower"))
    times = np.union1d(times, [last])
    measure = "risk" if durations.measure in ("risk", "rmtl") else "survival"
    durations = replace(durations, horizons=tuple(times.tolist()), measure=measure)
    domains = sample.domains and replace(sample.domains, by=(), levels=(), codes=None)
    sample, cache = replace(sample, follow_up=durations, domains=domains), Cache()
    settings = replace(models.settings, scale="difference", progressbar=False)
    settings = settings if settings.se == "none" else replace(settings, se="sandwich")
    if posterior := models.fit.posterior:
        cache.get(posterior_key(sample, models.method), lambda: posterior)
    return evaluation.estimate(sample, models.method, settings, cache), times


def curves(models: Models, ax: Any) -> list[Any]:
    """Draw each arm's risk or survival up to the last horizon, with pointwise bands."""
    sample, durations = models.sample, models.sample.follow_up
    if not isinstance(durations, Durations):
        raise InputError("Curves are of a censored time. Fit an outcome 'Surv(time, status)'.")
    (panel,), (fit, times) = canvas.panels(ax, 1, height=4.4), _refitted(models, durations)
    rising, entries = durations.measure in ("risk", "rmtl"), []
    events = durations.time[(durations.cause != CENSORED) & (durations.time < times[-1])]
    step = "post" if np.isin(events, times).all() else None  # if it has every time of event
    for arm in sample.arms:
        own, colour = _over_time(models, fit, arm, len(times)), canvas.style(arm)["color"]
        points = np.vstack(
            [np.full(3, float(not rising)), np.column_stack([own.values, own.intervals])]
        )
        x, (low, high) = np.append(0, times), points[:, 1:].clip(0, 1).T
        panel.fill_between(x, low, high, step=step, color=colour, alpha=0.2, linewidth=0)
        style = "steps-post" if step else "default"
        entries.append(
            (panel.plot(x, points[:, 0], color=colour, drawstyle=style)[0], _name(models, arm))
        )
    panel.set_xlim(0, 1.02 * times[-1])
    places = np.array([x for x in panel.get_xticks() if 0 <= x <= times[-1]])
    at_risk = {
        a: [(durations.time[_rows(models, a)] >= x).sum() for x in places] for a in sample.arms
    }
    _counts(panel, places, at_risk, "Number at risk")
    what = f"{MEASURES['risk']} of" if rising else "probability of being free of"
    level = (
        f"Pointwise {100 * models.settings.level:g}% bands" if fit.covariance is not None else ""
    )
    canvas.label(panel, "Time", capital(f"{what} {sample.outcome_name}"), level)
    canvas.legend(panel, entries if sample.treatment else [])
    return [panel]


def visits(models: Models, ax: Any) -> list[Any]:
    """Draw each arm's estimate at each visit, beside the mean of those who were seen."""
    sample, record = models.sample, models.sample.follow_up
    if not (isinstance(record, Visits) and record.clock):
        raise InputError(
            "This fit has no visits to plot. Fit a long table with `subject` and `visit`."
        )
    (panel,), places = canvas.panels(ax, 1, height=4.4), np.arange(len(record.visits))
    outcomes, entries, seen = record.values[:, record.outcomes], [], {}
    for j, arm in enumerate(sample.arms):
        own, style = _over_time(models, models.fit, arm, len(places)), canvas.style(arm)
        values, ends = np.roll(own.values, -1), np.roll(own.intervals, -1, axis=0)
        x = places + 0.08 * (j - (len(sample.arms) - 1) / 2)
        panel.vlines(x, *ends.T, color=style["color"])
        entries.append((panel.plot(x, values, **style)[0], _name(models, arm)))
        weights = (sample.weights * _rows(models, arm))[:, None] * ~np.isnan(outcomes)
        with np.errstate(invalid="ignore"):
            means = (weights * np.nan_to_num(outcomes)).sum(axis=0) / weights.sum(axis=0)
        panel.plot(x, means, linestyle=":", markerfacecolor="none", **style)
        seen[arm] = np.count_nonzero(weights, axis=0).tolist()
    dotted = panel.plot(
        [], [], linestyle=":", marker="o", markerfacecolor="none", color=canvas.GREY
    )
    every = slice(None, None, -(-len(places) // 12))
    panel.set_xticks(places[every], record.visits[every], parse_math=False)
    _counts(
        panel, places[every], {arm: counts[every] for arm, counts in seen.items()}, "Number seen"
    )
    level = (
        f"{100 * models.settings.level:g}% intervals" if models.fit.covariance is not None else ""
    )
    canvas.label(
        panel,
        record.clock,
        f"{'Risk' if sample.binary else 'Mean'} of {sample.outcome_name}",
        level,
    )
    canvas.legend(panel, [*entries, (dotted[0], "those seen, unadjusted")])
    return [panel]

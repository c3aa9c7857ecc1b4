"""Plots of who shows the outcome: overlap, weights, balance and the propensity model's fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.core.text import percent
from bayes_dr.diagnostics import frames
from bayes_dr.diagnostics.bayesian import some_rows
from bayes_dr.diagnostics.checks import LARGEST_DIFFERENCE
from bayes_dr.diagnostics.models import Models
from bayes_dr.diagnostics.weights import effective_sample_size, largest_share
from bayes_dr.errors import InputError
from bayes_dr.results.plots import canvas
from bayes_dr.results.plots.canvas import BLUE, GREY, ORANGE, group_name

_MOST_COVARIATES = 25


def need_groups(models: Models) -> None:
    """Refuse to compare respondents with nonrespondents if there are none of the latter."""
    if not np.ptp(models.sample.group) and models.sample.follow_up:
        raise InputError("This plot compares groups, and a mean over follow-up has only one.")
    if not np.ptp(models.sample.group):
        raise InputError(
            f"No value of {models.sample.outcome_name!r} is missing, so there is only one group."
        )
    if not models.sample.treatment:
        need_rows(models)


def need_rows(models: Models) -> None:
    """Refuse to draw the rows of a population of which only totals are known."""
    if not models.members_listed:
        raise InputError(
            "Only the population's totals are known, so it has no rows to plot. Try 'balance'."
        )


def overlap(models: Models, ax: Any) -> list[Any]:
    """Draw the propensity score in one group above the line, and in the rest below it."""
    need_groups(models)
    sample, edges = models.sample, np.linspace(0, 1, 41)
    two = len(sample.labels) == 2
    groups = [1] if two else list(range(len(sample.labels)))
    axes = canvas.panels(ax, len(groups))
    for panel, group in zip(axes, groups, strict=True):
        probability, inside, entries = models.propensity[:, group], models.target.sides == group, []
        other = group_name(models, 0) if two else "the other arms"
        sides = (
            (inside, 1, BLUE, group_name(models, group)),
            (~inside & (models.target.sides >= 0), -1, ORANGE, other),
        )
        bins = edges * min(1, 1.05 * probability.max()) if probability.max() < 0.5 else edges
        for rows, sign, colour, name in sides:
            weights = sample.weights[rows]
            shares = np.histogram(probability[rows], bins, weights=weights / weights.sum())[0]
            bars = panel.stairs(100 * sign * shares, bins, fill=True, color=colour)
            entries.append((bars, f"{name} ({rows.sum():,})"))
            ends = probability[rows].min(), probability[rows].max()
            panel.plot(ends, [0, 0], "v" if sign > 0 else "^", color=colour, mec="black", ms=7)
        canvas.rule(panel, y=0)
        panel.margins(x=0.02)
        panel.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
        event = canvas.event_name(models, group)
        canvas.label(
            panel,
            f"Fitted probability of {event}",
            "% of the group",
            "Triangles mark each range",
        )
        canvas.legend(panel, entries)
    return axes


def weights(models: Models, ax: Any, *, arm: Any = None) -> list[Any]:
    """Draw each row's weight against its rank."""
    arms, (panel,), entries = canvas.modelled_arms(models, arm), canvas.panels(ax, 1), []
    for each in arms:
        used = each.weights[each.seen]
        ordered = np.sort(used[used > 0])[::-1] / used.mean()
        ranks = np.unique(np.geomspace(1, len(ordered), 400).round()).astype(int)
        (line,) = panel.loglog(ranks, ordered[ranks - 1], ms=3, lw=0.8, **canvas.style(each.index))
        sizes = f"effective size {effective_sample_size(used):,.0f} of {len(used):,}"
        entries.append((line, f"{group_name(models, each.index)}: {sizes}"))
    top = max(largest_share(each.weights[each.seen]) for each in arms)
    drawn = np.concatenate([line.get_ydata() for line, _ in entries])
    panel.set_ylim(max(drawn.min(), 0.01) / 1.5, 1.3 * drawn.max())
    canvas.rule(panel, y=1)
    canvas.plain_logs(panel.xaxis, panel.yaxis)
    said = f"The heaviest has {percent(top)} of its group's weight"
    canvas.label(panel, "Rank, heaviest first", "Weight over the mean weight", said)
    canvas.legend(panel, entries)
    return [panel]


def balance(models: Models, ax: Any, *, arm: Any = None) -> list[Any]:
    """Draw a Love plot: the differences between the groups, before and after weighting.

    With `arm`, each arm that is named has a panel, which also sets it against the population.
    """
    arms, table = canvas.modelled_arms(models, arm), frames.covariate_balance(models)
    if table.empty:
        raise InputError("The formulas have no covariates, so there is no balance to plot.")
    shown = min(len(table) // len(models.incomplete), _MOST_COVARIATES)
    count = 1 if arm is None else len(arms)
    axes = canvas.panels(ax, count, height=max(3.2, 1.6 + 0.24 * shown), width=5)
    pair = f"{group_name(models, 1)} less {group_name(models, 0)}"
    two = len(models.sample.labels) == 2
    if arm is None:
        gaps = frames.widest_gaps(table, signed=two)
        if models.target.label:
            farthest = table.loc[table["smd_after"].abs().groupby(table["covariate"]).idxmax()]
            gaps["smd_after"] = farthest.set_index("covariate")["smd_after"]
        _love(axes[0], gaps, pair if two else "The largest between two arms")
        return axes
    for panel, each in zip(axes, arms, strict=True):
        rows = table[table["arm"] == each.label].set_index("covariate")
        name = pair if two else "The largest to another arm"
        _love(panel, rows, name, canvas.title(models, each.index))
    return axes


def _love(panel: Any, rows: pd.DataFrame, x_name: str, title: str = "") -> None:
    both = rows[["between_smd_before", "between_smd_after"]].to_numpy()
    kept = np.argsort(np.abs(both).max(axis=1))[-_MOST_COVARIATES:]
    kept = kept[np.argsort(np.abs(both[kept, 0]))]
    (before, after), place = both[kept].T, np.arange(len(kept))
    panel.hlines(place, before, after, color="0.8", zorder=1)
    entries = [
        (*panel.plot(before, place, "s", mfc="white", mec=ORANGE, mew=1.5), "unweighted"),
        (*panel.plot(after, place, "o", color=BLUE, ms=5), "weighted"),
    ]
    if "smd_after" in rows:
        whole = rows["smd_after"].to_numpy()[kept]
        entries.append((*panel.plot(whole, place, "|", color="black", ms=9), "from the population"))
    limits = [LARGEST_DIFFERENCE, -LARGEST_DIFFERENCE] if (both < 0).any() else [LARGEST_DIFFERENCE]
    for x in (0, *limits):
        canvas.rule(panel, x=x, dashed=bool(x))
    canvas.ticks(panel.yaxis, rows.index[kept], size="small")
    panel.locator_params(axis="x", nbins=5)
    panel.set_ylim(-0.6, len(kept) - 0.4)
    remark = f"The largest {len(kept)} of {len(rows)}" if len(kept) < len(rows) else ""
    canvas.label(
        panel,
        "Standardised mean difference",
        title=". ".join(filter(None, [title, x_name, remark])),
        width=32,  # since long names leave the panel narrow
    )
    canvas.legend(panel, entries)


def calibration(models: Models, ax: Any) -> list[Any]:
    """Draw the actual against the fitted share of events, by decile, with binomial intervals."""
    need_groups(models)
    (panel,), entries = canvas.panels(ax, 1), []
    for j, (event, rows) in enumerate(frames.calibration(models).groupby("event", sort=False)):
        fitted = rows["fitted"].to_numpy()
        half_width = 1.96 * np.sqrt(fitted * np.abs(1 - fitted) / rows["rows"].to_numpy())
        panel.vlines(
            fitted,
            np.maximum(fitted - half_width, 0),
            np.minimum(fitted + half_width, 1),
            color="0.8",
        )
        entries.append(
            (*panel.plot(fitted, rows["actual"], ls="", **canvas.style(j + 1)), str(event))
        )
    panel.axline((fitted[0], fitted[0]), slope=1, color=GREY, linewidth=0.8)
    said = "Bars: the 95% range under the model"
    canvas.label(panel, "Fitted probability, by decile", "Actual share", said)
    canvas.legend(panel, entries)
    return [panel]


def links(models: Models, ax: Any, *, arm: Any = None) -> list[Any]:
    """Draw each row's weight under the robit link against its weight under the logit."""
    sample, arms = models.sample, canvas.modelled_arms(models, arm)
    if sample.known_propensity is not None or not models.has_link:
        raise InputError("Only a fitted propensity model of two groups has a link to choose.")
    nu = models.link[1] if models.link[0] == "robit" else 4.0
    refitted = replace(models.fit, propensity=None, response=None)
    logit, robit = (
        replace(models, settings=replace(models.settings, link=link, nu=nu), fit=refitted)
        for link in ("logit", "robit")
    )
    if any(choice.separated for fit in (logit, robit) for choice in fit.choices()):
        raise InputError(
            "The propensity model is separated, so neither link has a maximum-likelihood fit. "
            "Remove or coarsen the terms in `propensity` that tell the groups apart."
        )
    (panel,), entries, remark = canvas.panels(ax, 1), [], ""
    for each in arms:
        x, y = (fit.arms[sample.arms.index(each.index)].inverse_weight for fit in (logit, robit))
        rows = some_rows(each.seen, models.settings)
        if len(rows) < each.seen.sum():
            heaviest = np.argsort(np.where(each.seen, x, 0))[-100:]
            rows, remark = np.union1d(rows, heaviest), "Random rows, and the 100 heaviest"
        points = canvas.dots(panel, x[rows], y[rows], each.index, 1)
        entries.append((points, group_name(models, each.index)))
    panel.set(xscale="log", yscale="log")
    panel.autoscale_view()
    ends = [*panel.get_xlim(), *panel.get_ylim()]
    ends = [max(min(ends), 1e-3), max(ends)]
    panel.plot(ends, ends, color=GREY, linewidth=0.8)
    panel.set(xlim=ends, ylim=ends)
    canvas.plain_logs(panel.xaxis, panel.yaxis)
    canvas.label(panel, "Weight under the logit", f"Weight under the robit({nu:.3g})", remark)
    canvas.legend(panel, entries)
    return [panel]

"""Figures 2, 3 and 4 of Kang and Schafer (2007), for any data."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.core.sample import Covariate
from bayes_dr.diagnostics.bayesian import some_rows
from bayes_dr.diagnostics.models import Models
from bayes_dr.errors import InputError
from bayes_dr.results.plots import canvas
from bayes_dr.results.plots.canvas import group_name
from bayes_dr.results.plots.overlap import need_groups

_MOST_PANELS = 12
_MOST_LEVELS = 15
_FEWEST_FOR_A_CURVE = 10  # distinct values


def outcome(models: Models, ax: Any, *, covariates: Any = None) -> list[Any]:
    """Draw the observed outcome against each covariate, with each arm's trend (Figure 2).

    An outcome with two values is drawn as its mean in each eighth of the covariate, not by row.
    """
    sample, (shown, remark) = models.sample, _covariates(models, covariates, _MOST_PANELS)
    if not shown:
        raise InputError("The formulas have no covariates to plot the outcome against.")
    rows, rng = some_rows(sample.observed, models.settings), models.settings.rng("jitter")
    binary = len(np.unique(sample.y[sample.observed])) == 2
    axes = canvas.panels(ax, len(shown))
    for panel, covariate in zip(axes, shown, strict=True):
        (x, levels), entries = _levels(covariate), []
        for j, arm in enumerate(sample.arms):
            seen, some = sample.seen(arm), rows[sample.group[rows] == arm]
            slot = 0.7 / len(sample.arms) if levels else 0  # each arm's part of a level's width
            at = x + slot * (j + 0.5 - len(sample.arms) / 2)
            if not binary:
                jitter = slot * rng.uniform(-0.4, 0.4, len(some))
                canvas.dots(panel, at[some] + jitter, sample.y[some], arm, 4 * len(rows))
            smooth = not levels and len(np.unique(x[some])) >= _FEWEST_FOR_A_CURVE
            if smooth:
                drawn = _curve(panel, x[some], sample.y[some], arm)
            if binary or not smooth:
                drawn = _means(panel, at[seen], sample.y[seen], arm, binned=smooth)
            entries.append((drawn, group_name(models, arm)))
        panel.locator_params(axis="x", nbins=4)
        if binary and panel is not axes[0]:
            panel.sharey(axes[0])
            panel.autoscale_view()
        if levels:
            panel.set_xlim(-0.5, len(levels) - 0.5)
            slanted: dict[str, Any] = {"rotation": 40, "ha": "right"}
            canvas.ticks(panel.xaxis, levels, 16, **slanted if len("".join(levels)) > 20 else {})
        remarks = [remark, "" if binary else canvas.sampled(len(rows), sample.observed)]
        title = "; ".join(filter(None, remarks)) if panel is axes[0] else ""
        y_name = sample.outcome_name
        if binary:
            y_name = f"Share with {y_name} = 1" if sample.binary else f"Mean of {y_name}"
        canvas.label(panel, covariate.name, y_name, title)
        if sample.treatment and panel is axes[0]:
            canvas.legend(panel, entries)
    return axes


def _loess(x: np.ndarray, y: np.ndarray, span: float) -> np.ndarray:
    from statsmodels.nonparametric.smoothers_lowess import lowess

    with np.errstate(all="ignore"):
        return np.transpose(lowess(y, x, frac=span, it=0, delta=0.005 * np.ptp(x)))


def _curve(panel: Any, x: np.ndarray, y: np.ndarray, arm: int) -> Any:
    """Draw a loess curve, edged in white so that it shows among the rows."""
    from matplotlib.patheffects import withStroke

    tied = np.unique(x, return_counts=True)[1].max() / len(x)  # a span must reach beyond any tie
    curve = _loess(x, y, max(2 / 3, (1 + tied) / 2))
    low, high = np.quantile(x, [0.01, 0.99], method="nearest")  # beyond them, a few rows decide
    grid, fitted = curve[:, (low <= curve[0]) & (curve[0] <= high)]
    look = {"color": canvas.style(arm)["color"], "lw": 2, "zorder": 3}
    edge = withStroke(linewidth=4, foreground="white")
    return panel.plot(grid, fitted.clip(y.min(), y.max()), path_effects=[edge], **look)[0]


def _means(panel: Any, x: np.ndarray, y: np.ndarray, arm: int, *, binned: bool) -> Any:
    """Draw the mean of y, give or take two standard errors, at each x or in each of its eighths."""
    key = np.searchsorted(np.quantile(x, np.arange(1, 8) / 8), x) if binned else x
    groups = pd.DataFrame({"x": x, "y": y}).groupby(key)
    at, means = groups["x"].mean(), groups["y"].mean()
    ends = ((means + k * groups["y"].sem()).clip(y.min(), y.max()) for k in (-2, 2))
    panel.vlines(at, *ends, color=canvas.style(arm)["color"], lw=1, zorder=3)
    return panel.plot(at, means, ls="", mec="black", mew=0.7, zorder=4, **canvas.style(arm))[0]


def by_group(models: Models, ax: Any, *, covariates: Any = None) -> list[Any]:
    """Draw each covariate and η̂ in each group (Figure 3)."""
    need_groups(models)
    sample, groups = models.sample, range(len(models.sample.labels))
    shown, remark = _covariates(models, covariates, _MOST_PANELS - 1)
    scores = [1] if len(groups) == 2 else list(groups)
    shown += [Covariate(canvas.eta_name(models, arm), models.eta(arm)) for arm in scores]
    axes = canvas.panels(ax, len(shown), height=3.2)
    for panel, covariate in zip(axes, shown, strict=True):
        x, levels = _levels(covariate, numbers_too=len(axes) - axes.index(panel) > len(scores))
        each = [x[models.target.sides == group] for group in groups]
        title = remark if panel is axes[0] else ""
        if levels:
            _bars(models, panel, each, levels)
            canvas.label(panel, "% of the group", covariate.name, title)
        else:
            _boxes(panel, each)
            canvas.ticks(panel.xaxis, sample.labels, 16)
            canvas.label(panel, sample.treatment or "", covariate.name, title)
    return axes


def _bars(models: Models, panel: Any, each: list[np.ndarray], levels: list[str]) -> None:
    height, entries = 0.8 / len(each), []
    for group, codes in enumerate(each):
        shares = 100 * np.bincount(codes, minlength=len(levels)) / len(codes)
        place = np.arange(len(levels)) - 0.4 + (group + 0.5) * height
        bars = panel.barh(place, shares, height, color=canvas.style(group)["color"])
        entries.append((bars, group_name(models, group)))
    canvas.ticks(panel.yaxis, levels, 16)
    panel.set_ylim(len(levels) - 0.4, -0.6)
    canvas.legend(panel, entries)


def _boxes(panel: Any, each: list[np.ndarray]) -> None:
    drawn = panel.boxplot(
        each,
        positions=range(len(each)),
        widths=0.5,
        patch_artist=True,
        medianprops={"color": "black"},
        flierprops={"markersize": 3, "rasterized": True},
    )
    for group, box in enumerate(drawn["boxes"]):
        box.set_facecolor(canvas.style(group)["color"])


def residuals(models: Models, ax: Any, *, arm: Any = None) -> list[Any]:
    """Draw the outcome model's residuals against η̂, with a line and a loess curve (Figure 4)."""
    sample, arms = models.sample, canvas.modelled_arms(models, arm)
    if models.prediction is None:
        raise InputError(
            "The outcome model cannot be fitted, so it has no residuals. Use fewer terms."
        )
    axes = canvas.panels(ax, len(arms))
    for panel, each in zip(axes, arms, strict=True):
        eta, rows = models.eta(each.index), some_rows(each.seen, models.settings)
        x, y = eta[rows], models.residuals(each)[np.searchsorted(np.flatnonzero(each.seen), rows)]
        entries: list[tuple[Any, ...]] = []
        distinct = len(np.unique(x.round(9)))
        if sample.binary:  # whose residuals lie in two bands
            binned = distinct >= _FEWEST_FOR_A_CURVE
            entries.append((_means(panel, x.round(9), y, 1, binned=binned), "means"))
        else:
            canvas.dots(panel, x, y, 1, len(rows))
        canvas.rule(panel, y=0)
        if distinct > 1:
            line = np.polynomial.Polynomial.fit(x, y, 1).linspace(2)
            entries.append((*panel.plot(*line, "--", color="black", lw=1), "least squares"))
        if distinct >= _FEWEST_FOR_A_CURVE:
            entries.append((*panel.plot(*_loess(x, y, 0.5), color="black", lw=2), "loess"))
        if models.members_listed:
            rug = canvas.rug(panel, eta[some_rows(each.lacking, models.settings)])
            entries.append((rug, "rows to impute"))
        title = canvas.title(models, each.index, canvas.sampled(len(rows), each.seen))
        canvas.label(
            panel, canvas.eta_name(models, each.index), f"Residual of {sample.outcome_name}", title
        )
        canvas.legend(panel, entries)
    return axes


def _covariates(models: Models, names: Any, most: int) -> tuple[list[Covariate], str]:
    """Return the covariates that were named, or else the first of them, and a remark if so."""
    every = models.sample.covariates
    if names is not None:
        return [every[j] for j in canvas.chosen("covariates", names, [c.name for c in every])], ""
    remark = f"The first {most} of {len(every)} covariates" if len(every) > most else ""
    return list(every[:most]), remark


def _levels(covariate: Covariate, *, numbers_too: bool = True) -> tuple[np.ndarray, list[str]]:
    """Return a factor's codes and levels, with its rarest merged; a 0/1 column counts as one."""
    values, levels = covariate.values, list(covariate.levels)
    if not levels:
        if not numbers_too or ((values != values.min()) & (values != values.max())).any():
            return values, []
        distinct, codes = np.unique(values, return_inverse=True)
        return codes, [f"{value:g}" for value in distinct]
    codes = values.astype(int)
    if len(levels) <= _MOST_LEVELS:
        return codes, levels
    common = np.sort(np.argsort(-np.bincount(codes), kind="stable")[: _MOST_LEVELS - 1])
    merged = np.full(len(levels), len(common))
    merged[common] = np.arange(len(common))
    return merged[codes], [*(levels[j] for j in common), f"{len(levels) - len(common)} others"]

"""Figures 2, 3 and 4 of Kang and Schafer (2007), for any data."""

from typing import Any

import numpy as np

from bayes_dr.core.sample import Covariate
from bayes_dr.diagnostics.bayesian import some_rows
from bayes_dr.diagnostics.models import Models
from bayes_dr.errors import InputError
from bayes_dr.results.plots import canvas
from bayes_dr.results.plots.canvas import group_name
from bayes_dr.results.plots.overlap import need_groups

_MOST_PANELS = 12
_MOST_LEVELS = 15


def outcome(models: Models, ax: Any, *, covariates: Any = None) -> list[Any]:
    """Draw the observed outcome against each covariate (Figure 2)."""
    sample, (shown, remark) = models.sample, _covariates(models, covariates, _MOST_PANELS)
    if not shown:
        raise InputError("The formulas have no covariates to plot the outcome against.")
    rows, rng = some_rows(sample.observed, models.settings), models.settings.rng("jitter")
    y, axes = sample.y[rows], canvas.panels(ax, len(shown))
    if binary := len(np.unique(y)) == 2:
        y = y + np.ptp(y) * rng.uniform(-0.1, 0.1, len(y))
    for panel, covariate in zip(axes, shown, strict=True):
        x, levels = _levels(covariate)
        x = x[rows] + (rng.uniform(-0.25, 0.25, len(rows)) if levels else 0)
        entries = [
            (canvas.dots(panel, x[mine], y[mine], arm, len(rows)), group_name(models, arm))
            for arm in sample.arms
            if (mine := sample.group[rows] == arm).any()
        ]
        if levels:
            slanted = {"rotation": 40, "ha": "right"} if len("".join(levels)) > 20 else {}
            canvas.ticks(panel.xaxis, levels, 16, **slanted)
        remarks = [remark, canvas.sampled(len(rows), sample.observed)] if panel is axes[0] else []
        y_name = sample.outcome_name + ", jittered" * binary
        canvas.label(panel, covariate.name, y_name, "; ".join(filter(None, remarks)))
    if sample.treatment:
        canvas.legend(axes[-1], entries)
    return axes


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
        each = [x[sample.group == group] for group in groups]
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
        entries.append((bars, models.sample.labels[group]))
    canvas.ticks(panel.yaxis, levels, 16)
    panel.set_ylim(len(levels) * (1.1 + 0.12 * -(-len(each) // 2)) - 0.5, -0.6)
    canvas.legend(panel, entries, loc="lower right", ncols=2, columnspacing=1, handlelength=1)


def _boxes(panel: Any, each: list[np.ndarray]) -> None:
    drawn = panel.boxplot(
        each, positions=range(len(each)), widths=0.5, patch_artist=True,
        medianprops={"color": "black"}, flierprops={"markersize": 3, "rasterized": True},
    )  # fmt: skip
    for group, box in enumerate(drawn["boxes"]):
        box.set_facecolor(canvas.style(group)["color"])


def residuals(models: Models, ax: Any, *, arm: Any = None) -> list[Any]:
    """Draw the y-model's residuals against η̂, with a line and a loess curve (Figure 4)."""
    from statsmodels.nonparametric.smoothers_lowess import lowess

    sample, arms = models.sample, canvas.modelled_arms(models, arm)
    if models.prediction is None:
        raise InputError("The y-model cannot be fitted, so it has no residuals. Use fewer terms.")
    axes = canvas.panels(ax, len(arms))
    for panel, each in zip(axes, arms, strict=True):
        eta, rows = models.eta(each.index), some_rows(each.seen, models.settings)
        x, y = eta[rows], models.residuals(each)[np.searchsorted(np.flatnonzero(each.seen), rows)]
        canvas.dots(panel, x, y, 1, len(rows))
        canvas.rule(panel, y=0)
        entries, distinct = [], len(np.unique(x.round(9)))
        if distinct > 1:
            line = np.polynomial.Polynomial.fit(x, y, 1).linspace(2)
            entries.append((*panel.plot(*line, "--", color="black", lw=1), "least squares"))
        if distinct >= 10:
            with np.errstate(all="ignore"):
                curve = lowess(y, x, frac=0.5, it=0, delta=0.005 * np.ptp(x))
            entries.append((*panel.plot(*curve.T, color="black", lw=2), "loess"))
        rug = canvas.rug(panel, eta[some_rows(each.lacking, models.settings)])
        title = canvas.title(models, each.index, canvas.sampled(len(rows), each.seen))
        canvas.label(
            panel, canvas.eta_name(models, each.index), f"Residual of {sample.outcome_name}", title
        )
        canvas.legend(panel, [*entries, (rug, "rows to impute")])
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

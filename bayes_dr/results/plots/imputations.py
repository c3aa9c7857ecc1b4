"""The plot of imputed covariates."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.core.sample import Sample
from bayes_dr.diagnostics.models import Models
from bayes_dr.errors import InputError
from bayes_dr.io.columns import Column, as_series, select
from bayes_dr.io.table import Table
from bayes_dr.results.plots import canvas
from bayes_dr.results.plots.canvas import BLUE, ORANGE

_MOST_COLUMNS, _MOST_TABLES, _MOST_BARS, _MOST_STEPS = 12, 20, 12, 400


def covariates(models: Models, ax: Any, *, columns: Any = None) -> list[Any]:
    """Draw each imputed covariate's observed values, and those that each table gives its gaps."""
    sample = models.sample
    if not sample.completed:
        raise InputError("No covariate was imputed. Fit with missing_covariates='impute'.")
    names = sorted(sample.donors, key=lambda name: -sample.donors[name].shape[1])
    if columns is None:
        names = names[:_MOST_COLUMNS]
    else:
        names = [names[j] for j in canvas.chosen("columns", columns, names)]
    axes = canvas.panels(ax, len(names))
    for panel, name in zip(axes, names, strict=True):
        column, seen, imputed = _values(sample, name)
        few = column.levels or len(np.unique(seen)) <= 2
        own, theirs = (_bars if few else _curves)(panel, column, seen, imputed[:_MOST_TABLES])
        gaps = imputed.shape[1]
        measure = "Share of rows" if few else "Share of rows at or below"
        canvas.label(panel, name, measure, f"{gaps:,} of {gaps + len(seen):,} rows imputed")
        entries = [(own, "observed"), (theirs, "imputed, in each table")]
        canvas.legend(panel, entries)
    return axes


def _values(sample: Sample, name: str) -> tuple[Column, np.ndarray, np.ndarray]:
    """Return a column, its observed values, and its imputed ones, (tables, gaps)."""
    assert sample.table is not None
    unread = np.ones(len(sample.table), bool)
    unread[np.setdiff1d(sample.rows[sample.in_sample], sample.donors[name][0])] = False
    factor = any(x.name == name and x.levels for x in sample.covariates)
    column = Table(sample.table).blanking(unread).column(name, factor=factor, words=True)
    imputed = np.array(
        [column.values[x.donors[name][1]] + x.shifts.get(name, 0) for x in sample.completed]
    )
    return select(column, ~unread), column.values[~unread], imputed


def _bars(panel: Any, column: Column, seen: np.ndarray, imputed: np.ndarray) -> tuple[Any, Any]:
    values, counts = np.unique(seen, return_counts=True)
    shown = np.sort(np.argsort(-counts, kind="stable")[:_MOST_BARS])
    shares = (imputed[..., None] == values[shown]).mean(axis=1)
    places = np.arange(len(shown))
    bars = panel.bar(places, counts[shown] / len(seen), color=BLUE, alpha=0.5)
    across = places + np.linspace(-0.3, 0.3, len(shares))[:, None]
    (dots,) = panel.plot(across.ravel(), shares.ravel(), ".", color=ORANGE)
    names = [column.levels[x] if column.levels else f"{x:g}" for x in values[shown]]
    turned = {"rotation": 45, "ha": "right"} if sum(map(len, names)) > 30 else {}
    canvas.ticks(panel.xaxis, names, 16, **turned)
    return bars, dots


def _curves(panel: Any, column: Column, seen: np.ndarray, imputed: np.ndarray) -> tuple[Any, Any]:
    def draw(values: np.ndarray, **style: Any) -> Any:
        ranks = np.linspace(0, len(values), min(len(values), _MOST_STEPS) + 1).round().astype(int)
        x: np.ndarray | pd.Series = np.sort(values)[np.maximum(ranks - 1, 0)]
        if column.dated and column.dtype.kind == "M":
            x = as_series(Column(column.name, np.asarray(x), dtype=column.dtype))
        return panel.step(x, ranks / len(values), where="post", **style)[0]

    lines = [draw(values, color=ORANGE, alpha=0.5, linewidth=0.7) for values in imputed]
    if column.dated:
        panel.tick_params(axis="x", labelrotation=45, labelsize="small")
    return draw(seen, color=BLUE, linewidth=2), lines[0]

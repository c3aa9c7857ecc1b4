"""The forest plot of a comparison of methods."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.errors import InputError
from bayes_dr.results.plots import canvas


def forest(table: pd.DataFrame, ax: Any = None) -> Any:
    """Draw each method's estimate and interval, and return the axes.

    Each contrast has its own colour and marker. A hollow marker is a fit with warnings.
    """
    fitted = table[table["error"] == ""]
    if fitted.empty:
        raise InputError(f"No method gave an estimate to plot. {' '.join(table['error'][:1])}")
    methods, names = list(table["method"].unique()), list(fitted["quantity"].unique())
    (panel,) = canvas.panels(ax, 1, height=1.6 + len(methods) * (0.18 + 0.14 * len(names)))
    entries = []
    for j, name in enumerate(names):
        rows, style = fitted[fitted["quantity"] == name], canvas.style(j + 1)
        offset = 0.7 * ((j + 0.5) / len(names) - 0.5)
        place = np.array([methods.index(method) for method in rows["method"]]) + offset
        panel.hlines(place, rows["low"], rows["high"], color=style["color"])
        x, warned = rows["estimate"].to_numpy(), (rows["warnings"] != "").to_numpy()
        entries.append((*panel.plot(x[~warned], place[~warned], ls="", **style), name))
        panel.plot(x[warned], place[warned], ls="", markerfacecolor="white", **style)
    for method in table["method"][table["error"] != ""]:
        where = panel.get_yaxis_transform()
        panel.text(0.02, methods.index(method), "failed", va="center", transform=where)
    if scale := table.attrs.get("scale"):
        canvas.rule(panel, x=float(scale != "difference"), dashed=True)
        if scale != "difference":
            canvas.ratio_axis(panel)
    canvas.wrapped_ticks(panel.yaxis, methods)
    panel.set_ylim(len(methods) - 0.4, -0.6)
    level = table.attrs.get("level")
    said = [f"{100 * level:g}% intervals" if level and fitted["low"].notna().any() else ""]
    if (fitted["warnings"] != "").any():
        said.append("hollow: has warnings")
    canvas.label(panel, table.attrs.get("question", ""), title="; ".join(filter(None, said)))
    if len(names) > 1:
        canvas.legend(panel, entries)
    return panel

"""The estimate and its interval against a departure from missing at random."""

from collections.abc import Mapping
from typing import Any

from bayes_dr.core.quantities import Quantity
from bayes_dr.fitting import Analysis
from bayes_dr.results import text
from bayes_dr.results.plots import canvas


def plot_curves(
    ax: Any,
    analysis: Analysis,
    rows: Mapping[float, list[Quantity]],
    departure: str,
    *,
    threshold: float | None,
    tipping_point: float | None,
    averaged: tuple[float, Quantity] | None,
) -> Any:
    """Draw `rows`, by rising departure. `averaged` is a prior's median and the answer under it."""
    (ax,), grid, entries = canvas.panels(ax, 1), list(rows), []
    for j, curve in enumerate(zip(*rows.values(), strict=True)):
        table, colour = text.frame(curve), canvas.style(j + 1)["color"]
        (line,) = ax.plot(grid, table["estimate"], color=colour, marker="o" * (len(grid) < 5))
        band = ax.vlines if len(grid) == 1 else ax.fill_between
        band(grid, table["low"], table["high"], color=colour, alpha=0.25)
        entries.append((line, f"{curve[0].name}, {100 * analysis.settings.level:g}% interval"))
    if averaged:
        middle, answer = averaged
        ax.vlines(middle, answer.low, answer.high, color="k")
        entries.append((ax.plot(middle, answer.estimate, "ko")[0], "averaged over the prior"))
    if threshold is not None:
        entries.append((canvas.rule(ax, y=threshold), "threshold"))
    if tipping_point is not None:
        rule = canvas.rule(ax, x=tipping_point, dashed=True)
        entries.append((rule, f"tipping point, {tipping_point:.3g}"))
    sample = analysis.sample
    what = f"Effect of {sample.treatment} on" if sample.treatment else "Mean of"
    canvas.label(ax, departure, f"{what} {sample.outcome_name}")
    canvas.legend(ax, entries)
    return ax

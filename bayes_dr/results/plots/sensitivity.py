"""The estimate against a departure from missing at random, and against a confounder's strength."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bayes_dr.core.estimates import Quantity
from bayes_dr.fitting import Analysis
from bayes_dr.results import text
from bayes_dr.results.plots import canvas

_MOST_NAMED = 12
_RED = canvas.style(5)["color"]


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
    names = text.estimand_names(analysis.sample, analysis.settings)
    for j, curve in enumerate(zip(*rows.values(), strict=True)):
        table, colour = text.frame(curve), canvas.style(j + 1)["color"]
        (line,) = ax.plot(
            grid, table["estimate"], color=colour, marker="o" if len(grid) < 5 else ""
        )
        band = ax.vlines if len(grid) == 1 else ax.fill_between
        band(grid, table["low"], table["high"], color=colour, alpha=0.25)
        entries.append((line, f"{names[j]}, {100 * analysis.settings.level:g}% interval"))
    if averaged:
        middle, answer = averaged
        ax.vlines(middle, answer.low, answer.high, color="k")
        entries.append((ax.plot(middle, answer.estimate, "ko")[0], "averaged over the prior"))
    if threshold is not None:
        entries.append((canvas.rule(ax, y=threshold), "threshold"))
    if tipping_point is not None:
        rule = canvas.rule(ax, x=tipping_point, dashed=True)
        entries.append((rule, f"tipping point, {tipping_point:.3g}"))
    if analysis.settings.scale != "difference":
        canvas.ratio_axis(ax, "y")
    sample = analysis.sample
    what = f"Effect of {sample.treatment} on" if sample.treatment else "Mean of"
    canvas.label(ax, departure, f"{what} {sample.outcome_name}")
    canvas.legend(ax, entries)
    return ax


def plot_contours(
    ax: Any,
    height: Callable[[np.ndarray, np.ndarray], np.ndarray],
    points: Sequence[tuple[str, float, float]],
    *,
    threshold: float | None,
    robustness: float | None,
    labels: tuple[str, str, str],
) -> Any:
    """Draw `height(cf_y, cf_d)`: a bound, and with a threshold its interval's end, on a first axis.

    Each of `points` is a confounder's label, cf_y and cf_d.
    """
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    (ax,), entries = canvas.panels(ax, 1, height=4.6), []
    reach = np.max([[1.7 * (robustness or 0), 0.01]] * 2, axis=1)
    reach = np.max([reach, *(1.25 * np.array(point[1:]) for point in points)], axis=0).clip(0, 1)
    # Contours crowd toward the axes, and so does the grid.
    cf_d, cf_y = np.meshgrid(*np.outer(reach[::-1], np.linspace(0, 0.9995, 80) ** 2))
    surfaces = np.ma.masked_invalid(height(cf_y, cf_d))
    inner = surfaces[0, 15:72, 15:72].compressed()  # away from the edges, where no label fits
    inner = inner if inner.size else surfaces[0].compressed()
    levels = np.array(MaxNLocator(7).tick_values(inner.min(), inner.max()))
    levels = levels[~np.isclose(levels, np.nan if threshold is None else threshold, atol=0)]
    levels = levels[(inner.min() < levels) & (levels < inner.max())]
    grey = {"colors": canvas.GREY, "linewidths": 0.7, "linestyles": "-"}
    ax.clabel(ax.contour(cf_d, cf_y, surfaces[0], levels, **grey), fmt="%g", fontsize="small")
    for surface, subject, dashes in zip(surfaces, ("bound", "interval"), ("-", "--"), strict=False):
        if threshold is not None and surface.count() and surface.min() < threshold < surface.max():
            ax.contour(cf_d, cf_y, surface, [threshold], colors=_RED, linestyles=dashes)
            (line,) = ax.plot([], [], color=_RED, linestyle=dashes)
            entries.append((line, f"the {subject} reaches {threshold:g}"))
    if robustness:
        (mark,) = ax.plot(robustness, robustness, "D", color=_RED)
        entries.append((mark, f"robustness value, {100 * robustness:.2g}%"))
    for name, y, x in points:
        ax.plot(x, y, "o", color=canvas.BLUE, clip_on=False)
        if len(points) <= _MOST_NAMED and sum(other[0] == name for other in points) == 1:
            words: dict[str, Any] = {
                "color": canvas.BLUE,
                "size": "small",
                "parse_math": False,
                "va": "center",
            }
            side = -1 if x > 0.8 * reach[1] else 1
            words |= {"ha": "left" if side > 0 else "right", "textcoords": "offset points"}
            words["bbox"] = {"color": "white", "alpha": 0.8, "pad": 0.5}
            name = name if len(name) <= 28 else f"{name[:27]}…"
            ax.annotate(name, (x, y), (6 * side, 0), **words).set_in_layout(False)
    ax.set(xlim=(0, reach[1]), ylim=(0, reach[0]))
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(PercentFormatter(1, decimals=int(reach.min() < 0.06)))
    canvas.label(ax, *labels)
    canvas.legend(ax, entries)
    return ax

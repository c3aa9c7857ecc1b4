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
_LINE, _LETTER = 0.07, 0.017  # the height and the width of small text, in units of a panel
_WORDS: dict[str, Any] = {
    "size": "small",
    "parse_math": False,
    "va": "center",
    "bbox": {"color": "white", "pad": 0.5},
}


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
        entries.append((rule, f"tipping point, {text.amount(tipping_point)}"))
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
    contours = ax.contour(cf_d, cf_y, surfaces[0], levels, **grey)
    corner = reach[::-1]
    taken: list[np.ndarray] = []  # in units of the panel: where there are marks and names
    reds: list[np.ndarray] = []  # and where the red lines pass
    for surface, subject, dashes in zip(surfaces, ("bound", "interval"), ("-", "--"), strict=False):
        if threshold is not None and surface.count() and surface.min() < threshold < surface.max():
            red = ax.contour(cf_d, cf_y, surface, [threshold], colors=_RED, linestyles=dashes)
            reds += list(red.get_paths()[0].vertices / corner)
            (line,) = ax.plot([], [], color=_RED, linestyle=dashes)
            entries.append((line, f"the {subject} reaches {threshold:g}"))
    if robustness:
        (mark,) = ax.plot(robustness, robustness, "D", color=_RED)
        entries.append((mark, f"robustness value, {100 * robustness:.2g}%"))
        taken.append(robustness / corner)
    places = np.array([(x, y) for _, y, x in points]).reshape(-1, 2)
    ax.plot(*places.T, "o", color=canvas.BLUE, clip_on=False)
    taken += list(places / corner)
    if len(points) <= _MOST_NAMED:
        taken += _name_points(ax, [point[0] for point in points], places / corner)
    _number_contours(ax, contours, corner, taken, reds)
    ax.set(xlim=(0, reach[1]), ylim=(0, reach[0]))
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(PercentFormatter(1, decimals=int(reach.min() < 0.06)))
    canvas.label(ax, *labels)
    canvas.legend(ax, entries)
    return ax


def _name_points(ax: Any, names: Sequence[str], places: np.ndarray) -> list[np.ndarray]:
    """Name each point on a line of its own, and return the places that the names cover.

    `places`, (points, 2), and those returned are in units of the panel.
    """
    order = [j for j in np.argsort(places[:, 1], kind="stable") if names.count(names[j]) == 1]
    covered, y = [], 0.04 - _LINE
    for rank, j in enumerate(order):
        name = names[j] if len(names[j]) <= 28 else f"{names[j][:27]}…"
        highest = 0.96 - _LINE * (len(order) - 1 - rank)
        y, width = min(max(places[j, 1], y + _LINE), highest), _LETTER * len(name)
        passed = np.abs(places[:, 1] - (y + places[j, 1]) / 2) < abs(y - places[j, 1]) / 2 + _LINE
        x, edge = places[passed, 0].max() + 0.05, 0  # clear of the points on the way to the name
        if x + width > 1:
            x, edge = max(places[passed, 0].min() - 0.05 - width, 0.01), 1
        leader = {"arrowstyle": "-", "color": canvas.BLUE, "lw": 0.5, "relpos": (edge, 0.5)}
        where = {"xycoords": "axes fraction", "arrowprops": leader}
        label = ax.annotate(name, places[j], (x, y), color=canvas.BLUE, **where, **_WORDS)
        label.set_in_layout(False)
        covered += list(np.linspace((x, y), (x + width, y), len(name)))
    return covered


def _number_contours(
    ax: Any, contours: Any, corner: np.ndarray, taken: list[np.ndarray], lines: list[np.ndarray]
) -> None:
    """Write each contour's level where it is farthest from the edges and from all that is `taken`.

    It may come nearer to other `lines`. `corner` is the upper right one, in the data's units.
    A contour with no room has no number.
    """
    for level, path in zip(contours.levels, contours.get_paths(), strict=True):
        line = path.vertices / corner
        room = np.minimum(line, 1 - line).min(axis=1, initial=1)
        for place in taken:
            room = np.minimum(room, np.linalg.norm(line - place, axis=1))
        for place in lines:
            room = np.minimum(room, 2 * np.linalg.norm(line - place, axis=1))
        if room.max(initial=0) > _LINE:
            place = line[room.argmax()]
            ax.text(*place * corner, f"{level:g}", ha="center", color=canvas.GREY, **_WORDS)
            taken = [*taken, *(place + np.array([[-0.04, 0], [0, 0], [0.04, 0]]))]

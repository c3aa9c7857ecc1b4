"""The forest plot of a fit's subgroups."""

from typing import Any

import numpy as np

from bayes_dr.core.quantities import estimand_rows, subgroup_rows
from bayes_dr.core.text import capital
from bayes_dr.diagnostics.models import Models
from bayes_dr.errors import InputError
from bayes_dr.results import text
from bayes_dr.results.plots import canvas


def groups(models: Models, ax: Any) -> list[Any]:
    """Draw each subgroup's estimate and interval, above those of all of them together."""
    sample, settings = models.sample, models.settings
    if not (sample.domains and sample.domains.by):
        raise InputError("This fit has no subgroups to plot. Fit it again with `by`.")
    names = sample.domains.names
    parts = subgroup_rows(sample, settings, models.fit)
    each = len(parts) // len(names)
    lines = [parts[start : start + each] for start in range(0, len(parts), each)]
    if settings.functional != "total":  # which would dwarf its parts
        names, lines = [*names, "all"], [*lines, estimand_rows(sample, settings, models.fit)]
    axes = canvas.panels(ax, len(lines[0]), height=1.6 + min(0.28, 30 / len(names)) * len(names))
    panels = zip(axes, zip(*lines, strict=True), text.estimand_names(sample, settings), strict=True)
    for panel, rows, name in panels:
        values, lows, highs = np.array([(row.estimate, row.low, row.high) for row in rows]).T
        count = len(sample.domains.levels)
        colours = [canvas.BLUE] * count + ["black"] * (len(rows) - count)
        panel.hlines(range(len(rows)), lows, highs, colors=colours)
        panel.plot(values[:count], range(count), "o", color=canvas.BLUE)
        panel.plot(values[count:], range(count, len(rows)), "D", color="black")
        for whole in values[count:]:
            canvas.rule(panel, x=whole)
        if sample.treatment:
            canvas.rule(panel, x=float(settings.scale != "difference"), dashed=True)
        if settings.scale != "difference":
            canvas.ratio_axis(panel)
        canvas.ticks(panel.yaxis, names, 40, size="small" if len(names) > 30 else "medium")
        panel.set_ylim(len(rows) - 0.4, -0.6)
        what = capital(text.axis_name(sample, settings) if len(axes) == 1 else name)
        level = f"{100 * settings.level:g}% intervals" if np.isfinite(lows).any() else ""
        canvas.label(panel, what, title=level)
    return axes

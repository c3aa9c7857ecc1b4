"""What the plots share: panels, colours, and labels in which users' text stays text."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from bayes_dr.diagnostics.models import Arm, Models
from bayes_dr.errors import InputError, suggestion
from bayes_dr.results.wording import wording

# The palette of Okabe and Ito, whose colours stay apart under each kind of colour blindness.
ORANGE, BLUE, GREY = "#E69F00", "#0072B2", "#666666"
_COLOURS = (ORANGE, BLUE, "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
_MARKERS = "so^Dv<>P"


def style(index: int) -> dict[str, str]:
    """Return the colour and the marker of a group."""
    return {"color": _COLOURS[index % len(_COLOURS)], "marker": _MARKERS[index % len(_MARKERS)]}


def dots(ax: Any, x: np.ndarray, y: np.ndarray, group: int, size: int) -> Any:
    """Scatter a group's rows, the fainter the more rows the panel has."""
    alpha = float(np.clip(12 / np.sqrt(size), 0.15, 0.8))
    return ax.scatter(x, y, s=12, alpha=alpha, linewidths=0, rasterized=True, **style(group))


def rug(ax: Any, x: np.ndarray) -> Any:
    """Mark rows along the foot of a panel."""
    ax.margins(y=0.12)
    where = {"transform": ax.get_xaxis_transform(), "rasterized": True}
    return ax.plot(x, np.full(len(x), 0.02), "|", color=ORANGE, markeredgewidth=0.7, **where)[0]


def rule(ax: Any, *, x: float | None = None, y: float | None = None, dashed: bool = False) -> Any:
    """Draw a line of reference."""
    draw, place = (ax.axhline, y) if x is None else (ax.axvline, x)
    return draw(place, color=GREY, linewidth=0.8, linestyle="--" if dashed else "-", zorder=0.5)


def panels(
    ax: Any, count: int, *, across: int = 3, height: float = 3.6, width: float = 3.9
) -> list[Any]:
    """Return so many axes: new ones, those given, or the parts of a single one that is given."""
    from matplotlib.axes import Axes

    columns = 2 if count == 4 and across == 3 else min(count, across)
    rows = -(-count // columns)
    if ax is None:
        import matplotlib.pyplot as plt

        size = (6, height) if count == 1 else (max(width * columns, 6), 0.8 * height * rows)
        figure = plt.figure(figsize=size, layout="constrained")
        axes = [figure.add_subplot(rows, columns, j + 1) for j in range(count)]
    else:
        axes = [ax] if isinstance(ax, Axes) else list(np.ravel(np.array(ax, dtype=object)))
        if not all(isinstance(each, Axes) for each in axes):
            raise InputError(
                f"`ax` is a {type(ax).__name__}. Give matplotlib axes, or leave it out."
            )
        if len(axes) == 1 < count and (place := axes[0].get_subplotspec()):
            whole, grid = axes[0], place.subgridspec(rows, columns)
            whole.set_axis_off()
            axes = [whole.figure.add_subplot(grid[j]) for j in range(count)]
        if len(axes) < count:
            raise InputError(f"This plot has {count} panels, and `ax` {len(axes)}. Give {count}.")
    for each in axes[:count]:
        each.spines[["top", "right"]].set_visible(False)
    return axes[:count]


def _short(text: str, width: int) -> str:
    text = " ".join(str(text).split())
    return text if len(text) <= width else f"{text[: width // 2]}…{text[-width // 2 + 1 :]}"


def label(ax: Any, x: str = "", y: str = "", title: str = "", *, width: int = 48) -> None:
    """Label the axes, in lines of `width` characters. A `$` starts no mathematics."""
    ax.set_xlabel(textwrap.fill(_short(x, 160), width), parse_math=False)
    ax.set_ylabel(textwrap.fill(_short(y, 90), 34), parse_math=False)
    set_title(ax, textwrap.fill(_short(title, 160), width))


def set_title(ax: Any, title: str) -> None:
    """Write the title above the legend, if there is one."""
    box, pad = ax.get_legend(), 6
    if box:
        pad += 72 * box.get_window_extent().height / ax.figure.dpi
    ax.set_title(title, parse_math=False, size="medium", loc="left", pad=pad)


def ticks(axis: Any, names: Iterable[str], width: int = 32, **text: Any) -> None:
    """Name the positions 0, 1, 2, … of an axis."""
    shown = [_short(name, width) for name in names]
    axis.set_ticks(range(len(shown)), shown, parse_math=False, **text)


def wrapped_ticks(axis: Any, names: Iterable[str]) -> None:
    """Name them in up to about three lines each."""
    shown = [textwrap.fill(_short(name, 84), 28, break_on_hyphens=False) for name in names]
    axis.set_ticks(range(len(shown)), shown, parse_math=False, size="small")


def legend(ax: Any, entries: Sequence[tuple[Any, ...]]) -> None:
    """Explain each artist above the panel, where it hides no data.

    The names are set afterwards, since Matplotlib would hide one that begins with an underscore.
    """
    if not entries:
        return
    handles, names = [handle for handle, _ in entries], [_short(name, 72) for _, name in entries]
    room = 15 * ax.get_position().width * ax.figure.get_figwidth()  # in characters
    across = len(names)
    if sum(len(name) + 5 for name in names) > room:
        across = max(int(room // (max(map(len, names)) + 5)), 1)
    box = ax.legend(
        handles,
        ["-"] * len(names),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=across,
        fontsize="small",
        frameon=False,
        borderaxespad=0.1,
        columnspacing=1,
        handlelength=1.4,
        handletextpad=0.5,
        labelspacing=0.2,
    )
    for text, handle, name in zip(box.get_texts(), box.legend_handles, names, strict=True):
        text.set(text=name, parse_math=False)
        if hasattr(handle, "set_sizes"):
            handle.set(alpha=1, sizes=[24])
    set_title(ax, ax.get_title("left"))


def plain_logs(*axes: Any) -> None:
    """Number logarithmic axes as 1, 2, 5, 10 rather than by powers."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

    for axis in axes:
        decades = np.ptp(np.log10(np.abs(axis.get_view_interval())))
        if decades < 0.5:
            axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        elif decades < 3:
            axis.set_major_locator(
                LogLocator(subs=(1, 2, 5) if decades > 1 else (1, 1.5, 2, 3, 5, 7))
            )
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())


def ratio_axis(ax: Any, which: str = "x") -> bool:
    """Make an axis logarithmic, so that halving and doubling look alike. Call it after drawing.

    Return whether that could be done, which needs all that is drawn to be above 0.
    """
    low, high = getattr(ax.dataLim, f"interval{which}")
    if not 0 < low <= high < np.inf:
        return False
    ax.set(**{f"{which}scale": "log"})
    ax.autoscale_view()
    plain_logs(getattr(ax, f"{which}axis"))
    return True


def group_name(models: Models, group: int) -> str:
    """Name a group in the user's terms."""
    treatment, name = models.sample.treatment, models.sample.labels[group]
    return f"{_short(treatment, 40)} = {_short(name, 24)}" if treatment else name


def event_name(models: Models, group: int) -> str:
    """Name what the propensity model gives the probability of."""
    if models.sample.treatment:
        return group_name(models, group)
    return wording(models.sample, models.settings).event


def eta_name(models: Models, arm: int) -> str:
    """Name what `Models.eta` returns."""
    sample = models.sample
    if models.eta_is_linear:
        return f"η̂, the {models.link[0]} of the probability of {event_name(models, 1)}"
    observed = f" with {sample.outcome_name} observed" if sample.response else ""
    return f"η̂, the logit of the probability of {group_name(models, arm)}{observed}"


def sampled(shown: int, chosen: np.ndarray) -> str:
    """Say so if only some of the chosen rows are drawn."""
    return f"{shown:,} random rows of {chosen.sum():,}" if shown < chosen.sum() else ""


def title(models: Models, arm: int, remark: str = "") -> str:
    """Return the title of one arm's panel."""
    return "; ".join(filter(None, [models.sample.treatment and group_name(models, arm), remark]))


def chosen(argument: str, given: Any, known: Sequence[str]) -> list[int]:
    """Return the positions in `known` of one name or of a list of them."""
    names = list(given) if isinstance(given, list | tuple) else [given]
    if not names:
        raise InputError(f"`{argument}` is empty. Name one or more, or leave it out.")
    for name in names:
        if str(name) not in known:
            raise InputError(f"`{argument}` cannot be {name!r}. {suggestion(name, known)}")
    return [known.index(str(name)) for name in names]


def modelled_arms(models: Models, arm: Any) -> list[Arm]:
    """Return the arms that need a model, or those of them that were asked for."""
    if not models.incomplete and models.sample.follow_up:
        raise InputError("This plot is of an arm's weights, and a mean over follow-up has no arms.")
    if not (arms := models.incomplete):
        raise InputError(
            f"Every row of the estimand's population has {models.sample.outcome_name!r}, so "
            "nothing is weighted or imputed, and there is nothing to plot."
        )
    return arms if arm is None else [arms[j] for j in chosen("arm", arm, [a.label for a in arms])]

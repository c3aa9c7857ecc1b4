"""The pieces that a page is made of. Each holds plain text, which the templates escape."""

import base64
import io
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from bayes_dr.core.estimates import Quantity
from bayes_dr.results import text


class Words(NamedTuple):
    """A paragraph."""

    text: str
    look: str = ""  # or "lead", "quiet", "code" or "heading"


class Items(NamedTuple):
    """A list of sentences."""

    sentences: Sequence[str]
    warned: bool = False


class Facts(NamedTuple):
    """Names with their values, and perhaps a status after each."""

    pairs: Sequence[tuple[str, ...]]


class Table(NamedTuple):
    """Cells under a header. A short row's last cell fills the rest of it."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1  # how many columns are of words
    spans: Sequence[tuple[str, int]] = ()  # headings over several columns
    bold: int = 0  # how many of the first rows


class Picture(NamedTuple):
    """A plot as the text of a PNG, which carries neither markup nor rows of data."""

    caption: str
    png: str


class Group(NamedTuple):
    """Blocks side by side, or with a title folded away under it."""

    blocks: Sequence["Block"]
    title: str = ""


Block = Words | Items | Facts | Table | Picture | Group


def picture(
    caption: str, draw: Callable[[Any], Any], height: float = 3.6, panels: int = 1, units: str = ""
) -> Picture:
    """Draw on a figure that pyplot does not know, so that no window or notebook shows it.

    `units` are those of the x axis.
    """
    from matplotlib import style
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    with style.context("default"), io.BytesIO() as stream:
        figure = Figure((5, height * panels), dpi=150)
        draw(figure.subplots(panels))
        for ax in figure.axes if units else ():
            ax.set_xlabel(f"{ax.get_xlabel()} ({units})", parse_math=False)
        ConstrainedLayoutEngine().execute(figure)  # left to `savefig`, it would cost a second draw
        figure.savefig(stream, format="png", metadata={"Software": None})
        return Picture(caption, base64.b64encode(stream.getvalue()).decode("ascii"))


def numbers(rows: Sequence[Quantity], *, ratios: bool) -> Iterable[list[str]]:
    """Yield each quantity's estimate, standard error and interval, all to the same places."""
    places = text.decimals([row.se for row in rows], ratios=ratios)
    for row in rows:
        values = row.estimate, row.se, row.low, row.high
        estimate, se, low, high = (text.fixed(value, places) for value in values)
        yield [estimate, se, "-" if math.isnan(row.low) else f"{low} to {high}"]

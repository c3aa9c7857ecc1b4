"""Lay out a table of text for a terminal, Markdown or LaTeX. Every cell stays text."""

import math
import re
from dataclasses import dataclass
from os import PathLike

from bayes_dr.core.text import aligned
from bayes_dr.output import write_atomically

_LATEX: dict[str, str] = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"},
    **{"*": "{*}", "π": r"$\pi$", "ν": r"$\nu$", "μ": r"$\mu$", "η": r"$\eta$"},
}


@dataclass(frozen=True)
class Table:
    """Rows of cells under a header. The first `labels` columns are words, and the rest numbers."""

    header: list[str]
    rows: list[list[str]]
    labels: int

    def text(self) -> str:
        """Return aligned columns."""
        cells = [[_one_line(cell) for cell in row] for row in (self.header, *self.rows)]
        return aligned(cells, self.labels)

    def markdown(self) -> str:
        """Return a pipe table."""
        rule = ["---" if j < self.labels else "--:" for j in range(len(self.header))]
        header, *rows = (
            [re.sub(r"([\\`*_\[\]<>|&~$@:])", r"\\\1", _one_line(cell)) for cell in row]
            for row in (self.header, *self.rows)
        )
        return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *rows))

    def latex(self) -> str:
        """Return a ``tabular`` that needs the booktabs package."""

        def escape(cell: str, numeric: bool) -> str:
            escaped = "".join(_LATEX.get(character, character) for character in _one_line(cell))
            return re.sub(r"^-(?=\d)", "$-$", escaped) if numeric else escaped

        header, *rows = (
            " & ".join(escape(cell, j >= self.labels) for j, cell in enumerate(row)) + r" \\"
            for row in (self.header, *self.rows)
        )
        sides = "l" * self.labels + "r" * (len(self.header) - self.labels)
        lines = [rf"\begin{{tabular}}{{{sides}}}", r"\toprule", header, r"\midrule", *rows]
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def figure(value: float, places: int) -> str:
    """Format a number to so many places, or to three digits if it is far too large for that.

    >>> figure(-0.004, 2), figure(1804.2, 2), figure(230000.0, 2), figure(float("nan"), 2)
    ('0.00', '1804', '2.3e+05', '-')
    """
    if math.isnan(value):
        return "-"
    if places > 8 or abs(value) * 10.0**places >= 1e7:
        return f"{value:.3g}"
    return f"{value:z.{0 if abs(value) >= 1000 else places}f}"


def written(content: str, path: str | PathLike[str] | None) -> str:
    """Return text, having written it to `path` if there is one."""
    if path is not None:
        with write_atomically(path) as temporary:
            temporary.write_text(content, encoding="utf-8")
    return content


def _one_line(cell: str) -> str:
    return " ".join(cell.split())

"""The layout of plain text."""

import textwrap
from collections.abc import Sequence


def aligned(rows: Sequence[Sequence[str]], labels: int) -> str:
    """Return cells in columns: the first `labels` of them flush left, and the rest flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    line = "  ".join(f"{{:{'<' if j < labels else '>'}{width}}}" for j, width in enumerate(widths))
    return "\n".join(line.format(*row).rstrip() for row in rows)


def hanging(label: str, words: str) -> str:
    """Return words wrapped beside a label."""
    return textwrap.fill(words, 96, initial_indent=label, subsequent_indent=" " * len(label))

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
    indent = " " * len(label)
    return textwrap.fill(
        words, 96, initial_indent=label, subsequent_indent=indent, break_on_hyphens=False
    )


def series(words: Sequence[str]) -> str:
    """Return words as a sentence lists them.

    >>> series(["age"]), series(["age", "sex", "race"])
    ('age', 'age, sex and race')
    """
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def capital(words: str) -> str:
    """Return words with the first letter in upper case, and the others as they are."""
    return words[:1].upper() + words[1:]


def p_value(p: float) -> str:
    """Format a p-value.

    >>> p_value(0.0321), p_value(1e-9)
    ('p = 0.032', 'p < 0.0001')
    """
    return "p < 0.0001" if p < 1e-4 else f"p = {p:.2g}"


def percent(part: float) -> str:
    """Format a share.

    >>> percent(0.654), percent(0.0032)
    ('65%', '0.32%')
    """
    return f"{part:.0%}" if part >= 0.095 else f"{100 * part:.2g}%"


def count(number: int, noun: str) -> str:
    """Return a number with its noun."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"

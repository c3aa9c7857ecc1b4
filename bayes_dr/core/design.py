"""A model matrix. It compares and hashes by identity, so that it can key a cache."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Design:
    """A model matrix over all rows, of full column rank, with the intercept in column 0.

    The other columns have mean 0 and SD 1. In the data's units, a column is
    ``matrix[:, j] * scale[j] + center[j]``; the intercept has center 0 and scale 1.
    With `by_arm`, the rank is that of those matrices stacked: `support.unsupported` finds a
    cell of the model that has no data.
    """

    matrix: np.ndarray  # (n, p)
    names: tuple[str, ...]
    center: np.ndarray  # (p,)
    scale: np.ndarray  # (p,)
    formula: str  # the right-hand side, for display only
    by_arm: tuple[np.ndarray, ...] = ()  # with the treatment set to each arm, if it is a term
    # For each term (1 | column), the one with most levels first: each row's level, and their labels
    groupings: dict[str, np.ndarray] = field(default_factory=dict)
    levels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    # By a column's name: the factors of its term; and if it was left out as collinear, its
    # coefficients on the columns that were kept
    terms: dict[str, tuple[str, ...]] = field(default_factory=dict)
    aliases: dict[str, dict[str, float]] = field(default_factory=dict)
    slope_sds: np.ndarray | None = None  # (p - 1,) a learnt prior's, on decorrelated columns

    def factors(self, name: str) -> tuple[str, ...]:
        """Return the factors of a column's term. Earlier formats saved only the column's name."""
        return self.terms.get(name) or tuple(part.partition("[")[0] for part in name.split(":"))

    def at(self, arm: int) -> np.ndarray:
        """Return the matrix as it would be if every row were in this arm."""
        return self.by_arm[arm] if self.by_arm else self.matrix

    def in_data_units(self, coefficients: np.ndarray) -> np.ndarray:
        """Convert coefficients of shape (..., p) from standardised columns to the raw ones."""
        raw = coefficients / self.scale
        raw[..., 0] -= raw @ self.center
        return raw


@dataclass(frozen=True)
class Arms:
    """A treatment, coded so that arm 0 is the control or reference."""

    name: str
    group: np.ndarray  # (n,)
    labels: tuple[str, ...]


def bars(columns: Iterable[str]) -> str:
    """Return the terms that give these columns varying intercepts.

    >>> bars(["school", "home town"])
    '(1 | school) + (1 | `home town`)'
    """
    spelt = (name if name.replace(".", "_").isidentifier() else f"`{name}`" for name in columns)
    return " + ".join(f"(1 | {name})" for name in spelt)

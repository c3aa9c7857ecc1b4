"""What the analyses of a fit's assumptions share: the fits and the arguments that they take."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from bayes_dr.core.estimands import Estimand
from bayes_dr.core.quantities import Row, answer_layout
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.errors import InputError
from bayes_dr.fitting import Analysis

_MOST_VALUES = 1000


def divisors(sample: Sample, arms: Sequence[Estimand], members: Sequence[np.ndarray]) -> np.ndarray:
    """Return what to divide each estimand by for a mean: for a total, its number of members."""
    if arms[0].functional.name != "total":
        return np.ones(len(arms))
    return np.sum(members, axis=1) * sample.weight_unit


def answer_groups(sample: Sample, settings: Settings) -> list[list[Row]]:
    """Return the rows of the answer, together where they are made of the same arms' estimands."""
    rows = answer_layout(sample, settings)
    same = groupby(rows, lambda row: (row.estimand.domain, row.estimand.functional))
    return [list(group) for _, group in same]


def finite(name: str, value: Any) -> float:
    """Return an argument that must be one number."""
    if not isinstance(value, int | float | np.number) or not np.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def numbers(name: str, given: Any) -> np.ndarray:
    """Return an argument that is one number, or a list of them."""
    several = np.iterable(given) and not isinstance(given, Mapping | str)
    values = list(given) if several else [given]
    if not 0 < len(values) <= _MOST_VALUES:
        raise InputError(f"`{name}` has {len(values):,} values. Give 1 to {_MOST_VALUES:,}.")
    return np.array([finite(f"Each {name}", value) for value in values])


def threshold_of(analysis: Analysis, given: Any) -> float | None:
    """Return the value that a conclusion turns on. For an effect it is by default no effect."""
    if given is not None:
        return finite("threshold", given)
    return float(analysis.settings.scale != "difference") if analysis.sample.treatment else None

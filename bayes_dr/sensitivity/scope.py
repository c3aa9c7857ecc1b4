"""What the analyses of a fit's assumptions share: the fits and the arguments that they take."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_dr.errors import InputError
from bayes_dr.fitting import Analysis

_MOST_VALUES = 1000


def require_plain_means(analysis: Analysis, tool: str) -> None:
    """Refuse a fit whose answer is not a mean, or a contrast of means, over the sample's rows."""
    functional, domains = analysis.settings.functional, analysis.sample.domains
    if functional != "mean":
        raise InputError(
            f"{tool} works on means and their contrasts, and this fit is of a {functional}. Fit "
            "the mean of the same outcome."
        )
    if domains and domains.subset:
        raise InputError(
            f"{tool} works on the whole table, and this fit is of the rows where {domains.subset}. "
            "Fit a table of those rows alone, without `subset`."
        )
    if analysis.sample.population:
        raise InputError(
            f"{tool} does not cover selection into the sample, which a fit with `population` also "
            "assumes to be ignorable. Fit without `population`."
        )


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

"""Any smooth function of a fit's quantities, with its interval."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.core.estimates import Estimates
from bayes_dr.errors import InputError, suggestion

_STEP = 1e-4  # of a standard error, for the numerical derivative
_EXAMPLE = """as in lambda q: q["mean[1]"] / q["mean[0]"]"""


class _Quantities(Mapping[str, float]):
    """One value of each quantity, by name. It records the positions of those that are read."""

    def __init__(self, positions: Mapping[str, int], values: np.ndarray) -> None:
        self._positions, self._values, self.read = positions, values, set[int]()

    def __getitem__(self, name: str) -> float:
        if name not in self._positions:
            raise InputError(
                f"tidy() has no quantity {name!r}. {suggestion(name, self._positions)}"
            )
        self.read.add(self._positions[name])
        return self._values[self._positions[name]]

    def __contains__(self, name: object) -> bool:
        return name in self._positions

    def __iter__(self) -> Iterator[str]:
        return iter(self._positions)

    def __len__(self) -> int:
        return len(self._positions)


def hypothesis(table: Estimates, function: Callable[[Mapping[str, float]], Any]) -> Estimates:
    """Return a function of the rows of a table: of each draw, or else by the delta method."""
    if not callable(function):
        raise InputError(f"`hypothesis` takes a function of the quantities by name, {_EXAMPLE}.")
    positions = {str(label): j for j, label in enumerate(table.labels)}

    def apply(values: np.ndarray) -> np.ndarray:
        if values.ndim > 1:
            return np.array([apply(draw) for draw in values])
        return _named(function(_Quantities(positions, values)))[1]

    with np.errstate(all="ignore"):
        at_estimates = _Quantities(positions, table.values)
        names, values = _named(function(at_estimates))
        if not at_estimates.read:
            raise InputError(f"The function uses no quantity. Read them by name, {_EXAMPLE}.")
        slopes = np.zeros((len(values), len(table.values)))
        for j in at_estimates.read:
            step = np.zeros(len(table.values))
            step[j] = _STEP * (np.nan_to_num(table.errors[j]) or abs(table.values[j]) or 1)
            slopes[:, j] = (apply(table.values + step) - apply(table.values - step)) / (2 * step[j])
        mapped = table.mapped(names, apply, slopes)
        failed = 0 if mapped.draws is None else (~np.isfinite(mapped.draws)).any(axis=1).sum()
        if failed or not np.isfinite(slopes).all() or not np.isfinite(values).all():
            where = f"in {failed:,} of the draws" if failed else "at or near the estimates"
            raise InputError(
                f"The function is not finite {where}. Write it on a scale on which it is defined "
                "wherever the quantities may lie, such as a difference in place of a log."
            )
        if np.isnan(mapped.errors).any() and table.covariance is not None:
            raise InputError(
                "This fit was saved without the covariance of its subgroups with the whole. Fit it "
                "again."
            )
        return mapped if table.draws is not None else _with_intervals(table, mapped, apply, slopes)


def _named(returned: Any) -> tuple[list[str], np.ndarray]:
    """Return the names and the values of what the user's function returns."""
    several = isinstance(returned, Mapping | pd.Series)
    try:
        values = np.array([*dict(returned).values()] if several else returned, float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if returned is None or values.ndim > 1 or not values.size:
        raise InputError("The function must return a number, or a dict or list of numbers.")
    if several:
        return [str(name) for name in dict(returned)], values
    if not values.ndim:
        return ["hypothesis"], values[None]
    return [f"hypothesis[{j}]" for j in range(len(values))], values


def _with_intervals(
    table: Estimates, mapped: Estimates, apply: Callable[..., np.ndarray], slopes: np.ndarray
) -> Estimates:
    """Give each value the interval that those of its inputs imply, each on its own scale.

    A product of powers of ratios is itself a ratio, and so is symmetric on the log scale.
    """
    used = np.flatnonzero(slopes.any(axis=0))
    on_log_scale = table.half_widths("log") * table.values[:, None]
    widths = np.where(table.logged[:, None], on_log_scale, table.half_widths())
    steps = table.mover_steps(np.tile(used, (len(slopes), 1)), slopes[:, used], widths)
    values, stretch = (
        mapped.values[:, None],
        np.where(table.logged, np.sqrt(table.logged.cumsum()), 0),
    )
    powers = slopes[:, used] * table.values[used] / values
    change = np.log(apply(table.values * np.exp(stretch)) / mapped.values)
    of_ratios = ~(slopes != 0)[:, ~table.logged].any(axis=1) & (mapped.values > 0)
    logged = of_ratios & np.isclose(change, powers @ stretch[used], atol=1e-5)
    limits = np.where(logged[:, None], values * np.exp(steps / values), values + steps)
    return replace(mapped, limits=limits, logged=logged)

"""Any smooth function of a fit's quantities, with its interval."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.core.estimates import Estimates
from bayes_dr.errors import InputError, suggestion

_STEP = 1e-4  # of a standard error, for the numerical derivative
_POINTS = 101  # between the ends of an interval
_EXAMPLE = """as in lambda q: q["mean[1]"] / q["mean[0]"]"""


class _Quantities(Mapping[str, float]):
    """One value of each quantity, by name. It records the positions of those that are read."""

    def __init__(self, positions: Mapping[str, int], values: np.ndarray) -> None:
        self._positions, self._values, self.read = positions, values, set[int]()

    def __getitem__(self, name: str) -> float:
        if not isinstance(name, str) or name not in self._positions:
            raise InputError(
                f"tidy() has no quantity {name!r}. {suggestion(str(name), self._positions)}"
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

    at_estimates = _Quantities(positions, table.values)
    with np.errstate(all="ignore"):
        names, values = _named(function(at_estimates))
    if not (read := sorted(at_estimates.read)):
        raise InputError(f"The function uses no quantity. Read them by name, {_EXAMPLE}.")

    def apply(point: np.ndarray) -> np.ndarray:
        if point.ndim > 1:
            return np.array([apply(draw) for draw in point])
        try:
            return _named(function(_Quantities(positions, point)))[1]
        except InputError:
            raise
        except (ValueError, ArithmeticError):  # as `math` raises, where NumPy gives NaN
            return np.full(len(values), np.nan)

    with np.errstate(all="ignore"):
        slopes = np.zeros((len(values), len(table.values)))
        for j in read:
            step = np.zeros(len(table.values))
            step[j] = _STEP * (np.nan_to_num(table.errors[j]) or abs(table.values[j]) or 1)
            slopes[:, j] = (apply(table.values + step) - apply(table.values - step)) / (2 * step[j])
        _check_finite(np.append(slopes, values), "at or near the estimates")
        mapped = table.mapped(names, apply, slopes)
        if mapped.draws is not None:
            failed = (~np.isfinite(mapped.draws)).any(axis=1).sum()
            _check_finite(mapped.draws, f"in {failed:,} of the draws")
        if table.covariance is None:
            return mapped
        if np.isnan(mapped.errors).any():
            raise InputError(
                "This fit was saved without the covariance of its subgroups with the whole. Fit it "
                "again."
            )
        if mapped.draws is not None:
            return mapped
        if not slopes.any(axis=1).all():
            raise InputError(
                "The function is flat at the estimates, so the delta method gives it no standard "
                "error. For the probability of a statement, use a Bayesian method."
            )
        widths = table.half_widths()
        widths[table.logged] = (table.half_widths("log") * table.values[:, None])[table.logged]
        limits = [_interval(table, widths, apply, slopes, j) for j in range(len(values))]
        return replace(mapped, limits=limits)


def _check_finite(values: np.ndarray, where: str) -> None:
    if not np.isfinite(values).all():
        raise InputError(
            f"The function is not finite {where}. Write it on a scale on which it is defined "
            "wherever the quantities may lie, such as a difference in place of a log."
        )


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


def _interval(
    table: Estimates,
    widths: np.ndarray,
    apply: Callable[[np.ndarray], np.ndarray],
    slopes: np.ndarray,
    j: int,
) -> np.ndarray:
    """Return the interval, (2,), that those of its inputs imply for the j-th value of a function.

    A function of one quantity, or of ratios alone, is followed to the ends of their intervals. Any
    other is taken as linear. `widths`, (k, 2), are the inputs' half-widths, each on its own scale.
    """
    used = np.flatnonzero(slopes[j])
    followed = len(used) == 1 or table.logged[used].all()
    if not (followed and np.isfinite(widths[used]).all()):
        steps = table.mover_steps(used[None], slopes[None, j, used], widths)[0]
        return np.asarray(apply(table.values)[j] + steps)

    # Where the linear approximation reaches each end, the inputs lie so far from their values.
    sides = np.where(slopes[j, used, None] > 0, widths[used], widths[used, ::-1])
    terms = slopes[j, used, None] * sides
    pulls = table.correlation[np.ix_(used, used)] @ terms
    down, up = np.nan_to_num(sides * pulls / np.sqrt((terms * pulls).sum(axis=0))).T
    shares = np.linspace(-1, 1, _POINTS)[:, None]
    moves, start = shares * np.where(shares < 0, down, up), table.values[used]
    path = np.tile(table.values, (_POINTS, 1))
    path[:, used] = np.where(table.logged[used], start * np.exp(moves / start), start + moves)
    along = apply(path)[:, j]
    _check_finite(along[~np.isinf(along)], "over the whole interval of its quantities")
    if abs(along.argmax() - along.argmin()) == 1:  # a pole, as 1 / x has at 0
        return np.array([-np.inf, np.inf])
    return np.array([along.min(), along.max()])

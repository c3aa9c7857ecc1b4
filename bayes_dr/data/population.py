"""What is known of a population: a survey of it, or its totals."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.errors import InputError
from bayes_dr.io.columns import gaps, label, listing
from bayes_dr.io.source import open_table

Totals = dict[str, float | dict[str, float]]
SIZE_ROWS = ("(size)", "(Intercept)")  # what a table of totals may call the population's size
_ROUNDING = 1e-6


class Population:
    """A population, known through a reference survey or through its totals.

    Parameters
    ----------
    data : DataFrame or path
        A probability sample of the population, or all of it.
    weights, strata, cluster, fpc, lonely, replicates, replicate_scale, replicate_center
        The design of `data`, as for `mean`.
    census : bool
        Whether `data` has no sampling error: it is the whole population, or a table of its cells
        with `weights` as their counts.
    totals : dict, DataFrame or path
        In place of `data`: for a factor the number of units at each level, and for a numeric
        column its sum. A table has the columns variable, level and total, with the level blank
        for a sum. Its row for the variable ``(size)``, if any, gives `size`.
    size : float
        The number of units, which any factor in `totals` implies. With it, a factor may have
        shares that add up to 1.
    na_values : list, or dict of lists by column
        Further values of `data` that mean missing.

    Examples
    --------
    >>> Population(totals={"sex": {"f": 5100, "m": 4900}, "income": 3.1e8})
    Population(10,000 units; totals of sex (2 levels), income)
    >>> Population(totals={"sex": {"f": 0.75, "m": 0.25}}, size=200).totals
    {'sex': {'f': 150.0, 'm': 50.0}}
    """

    def __init__(
        self,
        data: Any = None,
        *,
        weights: str | None = None,
        strata: str | None = None,
        cluster: str | None = None,
        fpc: str | None = None,
        totals: Any = None,
        size: float | None = None,
        census: bool = False,
        lonely: str | None = None,
        replicates: str | Sequence[str] | None = None,
        replicate_scale: float | Sequence[float] | None = None,
        replicate_center: str | None = None,
        na_values: Any = None,
    ) -> None:
        if (data is None) == (totals is None):
            raise InputError(
                "A Population takes either `data` (a survey of it) or `totals`, as in "
                "Population(survey, weights='pw') or Population(totals={'sex': {'f': 6, 'm': 4}})."
            )
        self.weights, self.strata, self.cluster, self.fpc = weights, strata, cluster, fpc
        self.na_values, self.census = na_values, census
        if census not in (True, False):
            raise InputError(f"`census` is {census!r}. Give True or False.")
        columns = {"weights": weights, "cluster": cluster, "strata": strata, "fpc": fpc}
        self.design: dict[str, Any] = columns | {
            "lonely": lonely,
            "replicates": replicates,
            "replicate_scale": replicate_scale,
            "replicate_center": replicate_center,
        }
        self.data: pd.DataFrame | None = None
        self.totals: Totals | None = None
        self.size = None if size is None else _number(size, "`size`")
        if totals is not None:
            given = self.design | {"na_values": na_values, "census": census or None}
            if idle := [name for name, value in given.items() if value is not None]:
                raise InputError(f"`{idle[0]}` describes `data`, not `totals`. Leave it out.")
            self.totals, self.size = _agreeing(_read_totals(totals), self.size)
            return
        if size is not None:
            raise InputError("`size` goes with `totals`. That of `data` is the sum of its weights.")
        for name, value in self.design.items():
            if census and name != "weights" and value is not None:
                raise InputError(f"A `census` has no sampling error, so leave out `{name}`.")
        table = open_table(data, na_values)
        for role, column in columns.items():
            try:
                if column is not None:
                    table.position(column)
            except InputError as error:
                raise InputError(f"In the Population's data (`{role}`): {error}") from None
        self.data = table.snapshot()

    def __repr__(self) -> str:
        """Say in a line what is known."""
        if self.data is not None:
            named = (
                f"{role} {name}" for role, name in self.design.items() if isinstance(name, str)
            )
            rows = f"{'census of ' * self.census}{len(self.data):,} rows"
            return f"Population({'; '.join([rows, *named])})"
        known = ", ".join(
            f"{name} ({len(total):,} levels)" if isinstance(total, dict) else name
            for name, total in (self.totals or {}).items()
        )
        size = f"{self.size:,.0f} units" if self.size else "size unknown"
        return f"Population({size}{f'; totals of {known}' if known else ''})"


def _number(value: Any, what: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"{what} is {value!r:.80}. Give a finite number.")
    return float(value)


def _read_totals(totals: Any) -> Totals:
    """Return totals by variable, and a factor's by the label of each level."""
    entries: list[tuple[str, str | None, Any]] = []
    if isinstance(totals, Mapping | pd.Series):
        for name, total in totals.items():
            if not isinstance(total, Mapping | pd.Series):
                entries.append((str(name), None, total))
            elif len(total):
                entries += [(str(name), label(level), count) for level, count in total.items()]
            else:
                raise InputError(f"`totals` has no levels for {name!r}. Give each level's count.")
    else:
        entries = _rows(totals)
    found: dict[str, dict[Any, float]] = {}
    for name, level, total in entries:
        what = repr(name) if level is None else f"level {level!r} of {name!r}"
        levels = found.setdefault(name, {})
        if level in levels:
            raise InputError(f"`totals` gives {what} twice. Give it once.")
        levels[level] = _number(total, f"The total for {what}")
        if None in levels and len(levels) > 1:
            raise InputError(f"`totals` has a blank level among those of {name!r}. Name it.")
        if level is not None and total < 0:
            raise InputError(f"The total for {what} is negative. Give its number of units.")
    return {name: levels.get(None, levels) for name, levels in found.items()}


def _rows(totals: Any) -> list[tuple[str, str | None, float]]:
    needs = "`totals` must be a dict, or a table with the columns variable, level and total."
    try:
        table = open_table(totals, None)
        names, levels = (table.column(name, factor=True) for name in ("variable", "level"))
        sums = table.numbers("total").values
    except InputError as error:
        raise InputError(f"{needs} {str(error).replace('`data`', 'It')}") from None
    if gaps(names).any():
        raise InputError(f"{needs} Row {gaps(names).argmax() + 1} names no variable.")
    return [
        (names.levels[name], None if blank else levels.levels[level], float(total))
        for name, level, blank, total in zip(
            names.values, levels.values, gaps(levels), sums, strict=True
        )
    ]


def _agreeing(totals: Totals, size: float | None) -> tuple[Totals, float | None]:
    """Return the totals, and the one size that they all imply."""
    sizes = {} if size is None else {"`size`": size}
    sizes |= {name: _number(totals.pop(name), name) for name in SIZE_ROWS if name in totals}
    stated = bool(sizes)
    factors = {name: total for name, total in totals.items() if isinstance(total, dict)}
    for name, counts in factors.items():
        if not (stated and abs(sum(counts.values()) - 1) < _ROUNDING):
            sizes[listing([name])] = sum(counts.values())
    if not sizes:
        if not totals:
            raise InputError("`totals` is empty. Give a factor's counts, or a column's sum.")
        return totals, None
    if min(sizes.values()) <= 0:
        raise InputError(f"{min(sizes, key=sizes.__getitem__)} gives the population no units.")
    size = next(iter(sizes.values()))
    if np.ptp([*sizes.values()]) > _ROUNDING * size:
        each = ", ".join(f"{total:,.10g} by {name}" for name, total in sizes.items())
        raise InputError(
            f"The totals disagree on the population's size: {each}. Check for a level that was "
            "left out. If they differ only by rounding or by source, scale them to one size."
        )
    for name, counts in factors.items():
        scale = size / sum(counts.values())
        totals[name] = {level: count * scale for level, count in counts.items()}
    return totals, size

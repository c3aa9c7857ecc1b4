"""What is known of a population: a survey of it, or its totals."""

from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.core.findings import Findings
from bayes_dr.errors import InputError
from bayes_dr.io.columns import gaps, label, listing
from bayes_dr.io.source import open_table

Totals = dict[str, float | dict[str, float]]
SIZE_ROWS = ("(size)", "(Intercept)")  # what a table of totals may call the population's size
_COLUMNS = ("variable", "level", "total")
_EXACT = 1e-6  # the relative gap between two sizes that needs no note
_SLIGHT = 1e-3  # one that is put down to rounding, whatever the digits
_MOST_FOR_COUNTS, _MOST_FOR_SHARES = 0.01, 0.025  # beyond which a level may have been left out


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
        column its sum. A table has the columns variable, level and total, in any letter case,
        with the level blank for a sum. Its row for the variable ``(size)``, if any, gives `size`.
        Factors whose sizes differ only by rounding are scaled to one size, with a note.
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
        self.findings = Findings()
        self.size = None if size is None else _number(size, "`size`")
        if totals is not None:
            given = self.design | {"na_values": na_values, "census": census or None}
            if idle := [name for name, value in given.items() if value is not None]:
                raise InputError(f"`{idle[0]}` describes `data`, not `totals`. Leave it out.")
            self.totals, self.size = _agreeing(_read_totals(totals), self.size, self.findings)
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
            rows = f"{'census of ' if self.census else ''}{len(self.data):,} rows"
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
    by_name: dict[str, dict[Any, float]] = {}
    for name, level, total in entries:
        what = repr(name) if level is None else f"level {level!r} of {name!r}"
        levels = by_name.setdefault(name, {})
        if level in levels:
            raise InputError(f"`totals` gives {what} twice. Give it once.")
        levels[level] = _number(total, f"The total for {what}")
        if None in levels and len(levels) > 1:
            raise InputError(f"`totals` has a blank level among those of {name!r}. Name it.")
        if level is not None and total < 0:
            raise InputError(f"The total for {what} is negative. Give its number of units.")
    return {name: levels.get(None, levels) for name, levels in by_name.items()}


def totals_columns(names: Iterable[object]) -> list[str] | None:
    """Return a table's columns variable, level and total as it spells them, if it has them."""
    spelt = {str(name).strip().casefold(): str(name) for name in names}
    return [spelt[name] for name in _COLUMNS] if spelt.keys() >= set(_COLUMNS) else None


def _rows(totals: Any) -> list[tuple[str, str | None, float]]:
    needs = "`totals` must be a dict, or a table with the columns variable, level and total."
    if not (isinstance(totals, pd.DataFrame | str | PathLike) or hasattr(totals, "to_pandas")):
        raise InputError(f"{needs} It is a {type(totals).__name__}.")
    try:
        table = open_table(totals, None)
        variable, level, total = totals_columns(table.names) or _COLUMNS
        names, levels = (table.column(name, factor=True) for name in (variable, level))
        sums = table.numbers(total).values
    except InputError as error:
        raise InputError(f"{needs} {error}") from None
    if gaps(names).any():
        raise InputError(f"{needs} Row {gaps(names).argmax() + 1} names no variable.")
    return [
        (names.levels[name], None if blank else levels.levels[level], float(total))
        for name, level, blank, total in zip(
            names.values, levels.values, gaps(levels), sums, strict=True
        )
    ]


def _agreeing(
    totals: Totals, size: float | None, findings: Findings
) -> tuple[Totals, float | None]:
    """Return the totals, and the one size that they all imply."""
    parts = {} if size is None else {"`size`": [size]}
    parts |= {name: [_number(totals.pop(name), name)] for name in SIZE_ROWS if name in totals}
    stated = bool(parts)
    factors = {name: total for name, total in totals.items() if isinstance(total, dict)}
    for name, counts in factors.items():
        whole = sum(counts.values())
        if not (stated and _by_rounding(abs(whole - 1), [*counts.values()], 1, _MOST_FOR_SHARES)):
            parts[listing([name])] = [*counts.values()]
        elif abs(whole - 1) > _EXACT:
            findings.note(
                "totals-rescaled",
                f"The shares of {name!r} add up to {whole:.6g}, as by rounding, and were scaled to "
                "add up to 1.",
            )
    if not parts:
        if not totals:
            raise InputError("`totals` is empty. Give a factor's counts, or a column's sum.")
        return totals, None
    sizes = {name: sum(counts) for name, counts in parts.items()}
    if min(sizes.values()) <= 0:
        raise InputError(f"{min(sizes, key=sizes.__getitem__)} gives the population no units.")
    first, size = next(iter(sizes.items()))
    each = ", ".join(f"{total:,.10g} by {name}" for name, total in sizes.items())
    for name, total in sizes.items():
        if not _by_rounding(abs(total - size), parts[first] + parts[name], size, _MOST_FOR_COUNTS):
            raise InputError(
                f"The totals disagree on the population's size: {each}. Check for a level that was "
                "left out. If they differ by source, scale them to one size."
            )
    if np.ptp([*sizes.values()]) > _EXACT * size:
        findings.note(
            "totals-rescaled",
            f"The totals differ on the population's size, as by rounding: {each}. Each factor's "
            f"counts were scaled to add up to {size:,.10g}.",
        )
    for name, counts in factors.items():
        scale = size / sum(counts.values())
        totals[name] = {level: count * scale for level, count in counts.items()}
    return totals, size


def _by_rounding(gap: float, numbers: list[float], size: float, most: float) -> bool:
    """Return whether rounding these numbers may have left a gap, which is under `most` of `size`.

    >>> _by_rounding(50, [5100, 4900], 10_000, 0.01), _by_rounding(50, [5101, 4899], 10_000, 0.01)
    (True, False)
    """
    last_digits = (Decimal(f"{x:.12g}").normalize().as_tuple().exponent for x in numbers if x)
    unit = 10.0 ** min(map(int, last_digits), default=0)
    return gap < most * size and gap <= max(_SLIGHT * size, (len(numbers) / 2 + 1e-6) * unit)

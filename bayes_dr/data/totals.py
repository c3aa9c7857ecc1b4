"""A population's totals, matched to the columns of a sample."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from bayes_dr.core.findings import Findings
from bayes_dr.data.population import Population
from bayes_dr.errors import InputError, suggestion
from bayes_dr.io import limits
from bayes_dr.io.columns import TRUTH, Column, count_rows, gaps, listing, select
from bayes_dr.io.table import Table

# In SDs of a column: how far its mean in the totals is from that which the other totals imply
_EXACT, _ROUNDING = 1e-5, 5e-3


class Margins(NamedTuple):
    """Columns of full rank, in the data's units, and their sums over the population.

    If `size` is known, the first column is all ones. A factor has an indicator for each level
    but its last.
    """

    matrix: np.ndarray  # (n, p)
    sums: np.ndarray  # (p,)
    names: tuple[str, ...]  # such as "income" and "sex = f"
    size: float | None


def margins(
    population: Population, table: Table, rows: np.ndarray, only: Collection[str] | None = None
) -> Margins:
    """Return these rows of the columns that a population has totals for, or `only` of some."""
    assert population.totals is not None
    size = population.size
    table.findings += population.findings
    known: dict[str, tuple[np.ndarray, float]] = {}
    for name, total in population.totals.items():
        if only is not None and name not in only:
            continue
        column = _column(table, name, rows, isinstance(total, dict))
        if isinstance(total, dict):
            limits.check_design(name, len(rows), len(known) + len(total))
            for code, count in enumerate(level_totals(column, total)[:-1]):
                known[f"{name} = {column.levels[code]}"] = column.values == code, count
        elif size is None and (column.values == 1).all():
            size = total
        else:
            known[name] = column.values, total
    if size is not None:
        if size < len(rows) * (1 - 1e-9):
            raise InputError(
                f"The totals give the population {size:,.6g} units, fewer than the sample's "
                f"{len(rows):,} rows. Give counts, or shares that add up to 1 and `size`."
            )
        for name, (values, total) in known.items():
            _check_reach(name, values, total, size)
        known = {"(size)": (np.ones(len(rows)), size)} | known
    matrix = np.column_stack([values for values, _ in known.values()]).astype(float)
    sums, names = np.array([total for _, total in known.values()]), np.array([*known])
    kept = _independent(matrix, sums, names, size, table.findings)
    return Margins(matrix[:, kept], sums[kept], tuple(names[kept].tolist()), size)


def level_totals(column: Column, counts: Mapping[str, float]) -> np.ndarray:
    """Return the population's count at each level of a factor, which must have the same levels.

    A level matches its own spelling, the same number ("02" and 2), or the code behind its label.

    >>> level_totals(Column("region", np.array([0, 1]), ("2", "10")), {"10": 7, "02": 5}).tolist()
    [5, 7]
    """
    left, matched = dict(counts), {}
    for key in (str, _value, lambda text: column.codes.get(text, _value(text))):
        spelt = {key(text): text for text in left}
        for level in column.levels:
            if level not in matched and key(level) in spelt:
                matched[level] = left.pop(spelt.pop(key(level)))
    unknown = [level for level in column.levels if not matched.get(level)]
    unsampled = [level for level, count in left.items() if count > 0]
    name = column.name
    if unknown and unsampled:
        raise InputError(
            f"The levels of {name!r} do not match: only the sample has {listing(unknown)}, and "
            f"only the totals have {listing(unsampled)}. Spell and group them alike in both."
        )
    if unknown:
        raise InputError(
            f"Column {name!r} has {listing(unknown)} in the sample, but the totals have no units "
            "there. Add their counts, merge them with other levels, or remove those rows."
        )
    if unsampled:
        raise InputError(
            f"The totals have {listing(unsampled)} for {name!r}, but no row of the sample does, so "
            "nothing can stand for them. Merge each with a similar level, in the totals too."
        )
    return np.array([matched[level] for level in column.levels])


def _value(text: str) -> float | str:
    try:
        return float(TRUTH[text.casefold()] if text.casefold() in ("true", "false") else text)
    except ValueError:
        return text


def _column(table: Table, name: str, rows: np.ndarray, factor: bool) -> Column:
    if name not in table.names:
        raise InputError(
            f"The totals are for {name!r}, but the sample has no such column. "
            f"{suggestion(name, table.names)}"
        )
    try:
        column = table.column(name, factor=True) if factor else table.numbers(name)
    except InputError as error:
        cure = "" if factor else " If it is a factor, give the totals a count for each level."
        raise InputError(f"{error}{cure}") from None
    if len(missing := rows[gaps(column)[rows]]):
        raise InputError(
            f"Column {name!r} is missing in {count_rows(missing)}, so it cannot be matched to its "
            "total. Fill it in, or leave it out of the totals."
        )
    return select(column, rows)


def _check_reach(name: str, values: np.ndarray, total: float, size: float) -> None:
    low, high = float(values.min()), float(values.max())
    if low < high and not low < total / size < high:
        raise InputError(
            f"The total of {name!r}, {total:,.6g} over {size:,.6g} units, is a mean of "
            f"{total / size:,.6g}, but the sample's values run from {low:,.6g} to {high:,.6g}. No "
            "positive weights can reach it. Give its sum, not its mean, in the column's units."
        )


def _independent(
    matrix: np.ndarray, sums: np.ndarray, names: np.ndarray, size: float | None, findings: Findings
) -> np.ndarray:
    """Return the columns that earlier ones do not determine. The others' totals must agree."""
    x, wanted = matrix.copy(), sums / (size or np.abs(sums).max() or 1)
    if size:
        center = np.r_[0, x[:, 1:].mean(axis=0)]
        x, wanted = x - center, wanted - center
    scale = np.where(np.ptp(matrix, axis=0) > 0, np.sqrt((x**2).mean(axis=0)), 1)
    x, wanted = np.asarray(np.linalg.qr(x / scale / np.sqrt(len(x)), mode="r")), wanted / scale
    basis, reached, kept = np.empty((len(x), 0)), np.empty(0), []
    for j, column in enumerate(x.T):
        along = basis.T @ column
        rest, gap = column - basis @ along, wanted[j] - reached @ along
        if (length := np.linalg.norm(rest)) > 1e-6:
            basis, reached = np.c_[basis, rest / length], np.r_[reached, gap / length]
            kept.append(j)
        elif abs(gap) > _EXACT:
            slopes = np.linalg.lstsq(x[:, kept], column, rcond=None)[0]
            others = listing(names[kept][np.abs(slopes) > 1e-6])
            cause = f"follows from {others}" if others else "is constant"
            problem = f"In the sample, {str(names[j])!r} {cause}, but in the totals it does not"
            if abs(gap) > _ROUNDING or not others:
                raise InputError(
                    f"{problem}, so no weights can reach them all. Merge levels, or leave it out "
                    "of the totals."
                )
            findings.note(
                "totals-rounded", f"{problem} quite, as by rounding. Its own total was not used."
            )
    return np.array(kept, int)

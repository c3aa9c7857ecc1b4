"""A user's table with a population's rows beneath it, and whether the two can be compared."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_dr.core.design import bars
from bayes_dr.core.sample import Sample
from bayes_dr.data.matching import like
from bayes_dr.data.population import Population
from bayes_dr.errors import InputError
from bayes_dr.io.columns import Column, gaps, listing
from bayes_dr.io.table import Table

_BEYOND = 0.05  # share of a population that may lie outside the range of a sample's column


@contextmanager
def in_population() -> Iterator[None]:
    """Say which of the two tables an error is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In the population's table: {error}") from None


class Stacked(Table):
    """Both tables, read a column at a time. It shares the first one's record of findings.

    The population is in no arm, and is given any value of the `treatment`. A column that only the
    population has is missing in the first table's rows.
    """

    def __init__(self, own: Table, other: Table, treatment: str | None) -> None:
        vars(self).update(vars(own))
        self._own, self._other, self._treatment = own, other, treatment
        self.length = own.length + other.length
        self.names = (*own.names, *(name for name in other.names if name not in own.names))
        if own.outside is not None:
            self.outside = np.pad(own.outside, (0, other.length))

    def series(self, name: str) -> pd.Series:
        """Return the cells of both, each as its own table stores it; the treatment's own."""
        if name == self._treatment:
            return self._own.series(name)
        with in_population():
            other = self._other.series(name)
        own = (
            self._own.series(name)
            if name in self._own.names
            else pd.Series([None] * self._own.length)
        )
        return pd.concat([own.astype(object), other.astype(object)])

    def column(self, name: str, *, factor: bool = False, words: bool = False) -> Column:
        """Return a column of both, with any levels that only the population has last."""
        if name not in self._own.names:
            with in_population():
                other = self._other.column(name, factor=factor, words=words)
            gap = np.full(self._own.length, -1 if other.levels else np.nan)
            return replace(other, values=np.concatenate([gap, other.values]))
        own = self._own.column(name, factor=factor, words=words)
        if name == self._treatment:
            any_arm = own.values[gaps(own).argmin()]
            other = replace(own, values=np.full(self._other.length, any_arm))
        else:
            with in_population():
                other = like(own, self._other)
        values = np.concatenate([own.values, other.values])
        return replace(own, values=values, levels=other.levels if own.levels else ())


def stacked(table: Table, sample: Sample) -> Table:
    """Return the table whose rows `sample.rows` names, given the user's."""
    if sample.population is None:
        return table
    return Stacked(table, Table(sample.population.table), sample.treatment)


def stacked_for_domains(table: Table, sample: Sample, population: Population | None) -> Table:
    """Return `stacked`, with every column of the `population` that the sample was given."""
    if population is None or sample.population is None:
        return table
    if population.data is None:
        raise InputError(
            "Known totals describe only the whole population. For `by` or `subset`, give "
            "Population a table of its rows or cells."
        )
    other = Table(population.data.loc[sample.population.kept], population.na_values)
    return Stacked(table, other, sample.treatment)


def as_drawn_for(sample: Sample, name: str, count: int) -> Sample:
    """Return the sample as the argument `name`, which has draws for `count` rows, numbers it.

    With a population, those are the rows of the user's table and then all of the population's.
    """
    if sample.population is None:
        return sample
    assert sample.table is not None
    kept, length = sample.population.kept, len(sample.table)
    if kept is None:
        raise InputError(
            f"`{name}` needs the population's rows to predict for, and only its totals are known. "
            "Give Population a table of its rows or cells."
        )
    if count not in (length + len(kept), sample.n):
        raise InputError(
            f"`{name}` has {count:,} rows, and with a `population` needs {length + len(kept):,}: "
            f"the {length:,} of the table, and then the {len(kept):,} of the population's. Predict "
            "for pd.concat([table, population_table], ignore_index=True)."
        )
    rows = np.concatenate([sample.rows[sample.in_sample], length + np.flatnonzero(kept)])
    table = sample.table.reset_index(drop=True).reindex(range(length + len(kept)))
    return replace(sample, table=table, rows=rows)


def compare_columns(
    columns: Mapping[str, Column],
    indicators: Mapping[str, str],
    grouped: Collection[str],
    sample: Sample,
) -> list[str]:
    """Refuse covariates whose values the two tables do not share, and warn if they hardly do.

    The columns in `grouped` have only varying intercepts, which can do without a level's rows.
    """
    own, warnings = sample.in_sample, list[str]()
    if own.all():
        return warnings
    for name, marker in indicators.items():
        if not (inside := own[columns[marker].values > 0]).any() or inside.all():
            raise InputError(
                f"Column {name!r} has gaps only in the {'sample' if inside[0] else 'population'}, "
                "so rows with a gap have no counterparts. Fill them in, or use "
                "missing_covariates='drop'."
            )
    for name, column in columns.items():
        if name == sample.treatment:
            continue
        if column.levels:
            warnings += _compare_levels(column, sample, name in grouped)
        elif not sample.only_totals:
            warnings += _compare_ranges(column, sample)
    return warnings


def _compare_levels(column: Column, sample: Sample, grouped: bool) -> list[str]:
    name, levels = column.name, np.array(column.levels, dtype=object)
    here, there = (
        np.bincount(column.values[rows], minlength=len(levels)) > 0
        for rows in (sample.in_sample, ~sample.in_sample)
    )
    ours, theirs = levels[here & ~there].tolist(), levels[there & ~here].tolist()
    if ours and theirs:
        said = (
            f"The levels of {name!r} do not match: only the sample has {listing(ours)}, and only "
            f"the population has {listing(theirs)}."
        )
        # Two samples of many groups each miss some. A census misses none.
        assert sample.survey
        sampled = sample.survey.fraction[-1] < 1 and (here & there).any()
        if grouped and sampled and not {*map(_bare, ours)} & {*map(_bare, theirs)}:
            return [f"{said} They were taken as different groups: check that they are."]
        raise InputError(f"{said} Spell and group them alike in both tables.")
    if ours and not grouped:
        raise InputError(
            f"Column {name!r} has {listing(ours)} in the sample, but nowhere in the population. "
            "Merge each with a similar level in both tables, remove those rows of the sample, or "
            "give a frequentist method sparse='pool'."
        )
    if theirs and not grouped:
        raise InputError(
            f"Column {name!r} has {listing(theirs)} in the population, but in no row of the "
            "sample, so nothing can stand for those units. Merge each with a similar level in both "
            f"tables, or, if it has many levels, give it varying intercepts with {bars([name])}. "
            "A frequentist method can take sparse='pool'."
        )
    return []


def _bare(level: str) -> str:
    return "".join(filter(str.isalnum, level.casefold()))


def _compare_ranges(column: Column, sample: Sample) -> list[str]:
    name, x, own = column.name, column.values, sample.in_sample
    slack = 1e-6 * np.abs(x).max()  # one table may be stored in single precision

    def share_outside(rows: np.ndarray) -> float:
        """Return the other table's share outside these rows' range, or 0 if chance may leave it."""
        outside = (x < x[rows].min() - slack) | (x > x[rows].max() + slack)
        share = float(np.average(outside[~rows], weights=sample.weights[~rows]))
        return share if share >= min(_BEYOND + 8 / rows.sum(), 1) else 0.0

    spans = [" to ".join(f"{end:.4g}" for end in (x[r].min(), x[r].max())) for r in (own, ~own)]
    runs = f": it runs from {spans[0]} in the sample, and {spans[1]} in the population"
    said = f"{'' if column.dated else runs}. Check that both tables use the same units and codes."
    warnings = []
    if share := share_outside(own):
        start = f"Column {name!r} lies outside the sample's range for {share:.0%} of the population"
        if share == 1:
            raise InputError(start + said)
        warnings.append(
            f"{start}{said} If they do, that part of the estimate is an extrapolation: keep only "
            "the part of the population that the sample covers."
        )
    if share := share_outside(~own):
        warnings.append(
            f"Column {name!r} lies outside the population's range for {share:.0%} of the sample"
            f"{said} If they do, remove the rows that are no members of it, as they can distort "
            "the weights."
        )
    return warnings

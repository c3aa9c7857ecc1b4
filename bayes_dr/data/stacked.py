"""A user's table with a population's rows beneath it, and whether the two can be compared."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_dr.core.design import bars
from bayes_dr.core.sample import Sample
from bayes_dr.data.matching import like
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

    The population is in no arm, and is given any value of the `treatment`.
    """

    def __init__(self, own: Table, reference: pd.DataFrame, treatment: str | None) -> None:
        vars(self).update(vars(own))
        self._own, self._other, self._treatment = own, Table(reference), treatment
        self.length = own.length + len(reference)
        if own.outside is not None:
            self.outside = np.pad(own.outside, (0, len(reference)))

    def series(self, name: str) -> pd.Series:
        """Return the cells of both, each as its own table stores it; the treatment's own."""
        if name == self._treatment:
            return self._own.series(name)
        with in_population():
            other = self._other.series(name)
        return pd.concat([self._own.series(name).astype(object), other.astype(object)])

    def column(self, name: str, *, factor: bool = False, words: bool = False) -> Column:
        """Return a column of both, with any levels that only the population has last."""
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
    return Stacked(table, sample.population.table, sample.treatment) if sample.population else table


def compare_columns(
    columns: Mapping[str, Column],
    indicators: Mapping[str, str],
    grouped: Collection[str],
    sample: Sample,
) -> list[str]:
    """Refuse covariates whose values the two tables do not share, and warn if they hardly do.

    The columns in `grouped` have only varying intercepts, which can do without a level's rows.
    """
    own, found = sample.in_sample, []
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
            found += _compare_levels(column, sample, name in grouped)
        elif not sample.only_totals:
            found += _compare_ranges(column, sample)
    return found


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

    def beyond(rows: np.ndarray) -> float:
        """Return the other table's share outside these rows' range, or 0 if chance may leave it."""
        outside = (x < x[rows].min() - slack) | (x > x[rows].max() + slack)
        share = float(np.average(outside[~rows], weights=sample.weights[~rows]))
        return share * (share >= min(_BEYOND + 8 / rows.sum(), 1))

    spans = [" to ".join(f"{end:.4g}" for end in (x[r].min(), x[r].max())) for r in (own, ~own)]
    runs = f": it runs from {spans[0]} in the sample, and {spans[1]} in the population"
    said = f"{runs * (not column.dated)}. Check that both tables use the same units and codes."
    found = []
    if share := beyond(own):
        start = f"Column {name!r} lies outside the sample's range for {share:.0%} of the population"
        if share == 1:
            raise InputError(start + said)
        found.append(
            f"{start}{said} If they do, that part of the estimate is an extrapolation: keep only "
            "the part of the population that the sample covers."
        )
    if share := beyond(~own):
        found.append(
            f"Column {name!r} lies outside the population's range for {share:.0%} of the sample"
            f"{said} If they do, remove the rows that are no members of it, as they can distort "
            "the weights."
        )
    return found

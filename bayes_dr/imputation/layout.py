"""Completed visits in the user's own layout, with a row added for each visit that had none."""

import numpy as np
import pandas as pd

from bayes_dr.core.follow_up import Visits
from bayes_dr.core.sample import Sample
from bayes_dr.io.table import Table


class Layout:
    """Which rows a completed table has, for an outcome with one row for each unit."""

    def __init__(self, sample: Sample) -> None:
        self._sample, self.rows = sample, sample.rows[sample.in_sample]

    @property
    def outcomes(self) -> np.ndarray:
        """The outcomes as they were observed, as `completed_outcomes` lays them out."""
        return self._sample.y

    def of_table(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the rows of a table like the user's."""
        return table.iloc[self.rows]

    def of_outcomes(self, outcomes: np.ndarray) -> np.ndarray:
        """Return each row's outcome."""
        return np.asarray(outcomes[self._sample.in_sample]).ravel()


class LongLayout(Layout):
    """A row for each subject and visit, subject after subject."""

    def __init__(self, sample: Sample, visits: Visits) -> None:
        assert visits.cells is not None
        self._sample, self._visits = sample, visits
        self._own = np.flatnonzero(visits.cells[0] >= 0)
        self._unit, self._visit = visits.cells[:, self._own]
        places = np.full((sample.in_sample.sum(), len(visits.visits)), -1)
        places[self._unit, self._visit] = self._own
        self._places = places.ravel()
        self.rows = np.arange(places.size)

    @property
    def outcomes(self) -> np.ndarray:
        return self._visits.values[:, self._visits.outcomes]

    def of_table(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return it with the absent rows. They copy the columns that never change in a subject."""
        sample, count, view = self._sample, len(self._visits.visits), Table(table)
        first, absent = sample.rows[sample.in_sample].repeat(count), self._places < 0
        own, completed = np.where(absent, first, self._places), table.iloc[first].copy()
        of_visit = self._own[np.unique(self._visit, return_index=True)[1]]
        for position, name in enumerate(view.names):
            column, sources = table.iloc[:, position], own
            if name == self._visits.clock:
                sources = np.tile(of_visit, len(own) // count)
            elif name in sample.donors:
                sources = first
            elif name == sample.outcome_name or _changes(column.iloc[self._own], self._unit):
                sources = self._places
            completed.isetitem(position, column.array.take(sources, allow_fill=True))
        return completed.reset_index(drop=True)


def _changes(column: pd.Series, unit: np.ndarray) -> bool:
    return bool(column.astype(str).where(column.notna()).groupby(unit).nunique().max() > 1)


def layout_of(sample: Sample) -> Layout:
    """Return the layout of a sample's completed tables."""
    visits = sample.follow_up
    if isinstance(visits, Visits) and visits.cells is not None:
        return LongLayout(sample, visits)
    return Layout(sample)

"""A table with a row for each subject and visit."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bayes_dr.core.specification import Specification
from bayes_dr.errors import InputError
from bayes_dr.io.columns import Column, count_rows, gaps, level_numbers, listing
from bayes_dr.io.table import Table

MOST_VISITS = 50
_NUMBER = re.compile(r"(?:(?<!\w)-)?\d+(?:\.\d+)?")
_VERSION = re.compile(r"\.\d+0\b")  # 1.10 may come before 1.2, or after
HOW_TO_STACK = (
    "Give one row for each subject and visit. A table with a column for each visit is stacked by "
    "data.melt(id_vars=['id', 'arm', 'base'], value_vars=['y1', 'y2', 'y3'], var_name='visit', "
    "value_name='y')."
)


class LongForm(NamedTuple):
    """Each row's subject and visit, both (rows,), as positions among their labels."""

    subject: np.ndarray
    visit: np.ndarray
    subjects: tuple[str, ...]
    visits: tuple[str, ...]


def read_long_form(table: Table, given: Specification) -> LongForm:
    """Return the layout of the table, with its visits in order."""
    for name in (given.subject, given.visit):
        if isinstance(name, str | int) and str(name) not in table.names:
            raise InputError(f"There is no column {name!r}. {HOW_TO_STACK}")
    subject = _labels(table, given.subject, "subject")
    visit, visits = _in_order(table, _labels(table, given.visit, "visit"))
    if len(visits) > MOST_VISITS:
        raise InputError(
            f"Column {given.visit!r} (visit) has {len(visits):,} values, and each visit has its "
            f"own models, {MOST_VISITS} at most. Give the planned visit rather than the day on "
            "which it took place, or group the times into windows."
        )
    cell = subject.values * len(visits) + visit
    first = np.unique(cell, return_index=True)[1]
    if len(repeated := np.setdiff1d(np.arange(table.length), first)):
        raise InputError(
            f"Subject {subject.levels[subject.values[repeated[0]]]!r} has two rows for visit "
            f"{visits[visit[repeated[0]]]!r}, and so it is in {count_rows(repeated)}. Keep one row "
            "for each subject and visit. If sites reuse the same numbers, join the site to them."
        )
    if len(subject.levels) == table.length:
        raise InputError(f"No value of {given.subject!r} (subject) has two rows. {HOW_TO_STACK}")
    return LongForm(subject.values, visit, subject.levels, visits)


def _labels(table: Table, name: object, role: str) -> Column:
    column = table.column(table.names[table.position(name)], factor=True)
    if len(missing := np.flatnonzero(gaps(column))):
        raise InputError(
            f"Column {name!r} ({role}) is missing in {count_rows(missing)}. Fill it in, or remove "
            "those rows."
        )
    return column


def _in_order(table: Table, column: Column) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return each row's visit, and the visits, by number, date, code or the categories' order."""
    levels, numbers = column.levels, level_numbers(column)
    shapes = {_NUMBER.sub("#", level.strip().casefold()) for level in levels}
    keys: np.ndarray
    if getattr(column.dtype, "ordered", False) and not column.codes:
        keys = np.arange(len(levels))
    elif column.codes:
        keys = np.array([column.codes[level] for level in levels])
    elif not np.isnan(numbers).any():
        keys = numbers
    elif table.column(column.name, words=True).dated:
        days = table.column(column.name).values
        keys = days[np.unique(column.values, return_index=True)[1]]
    elif (
        len(shapes) == 1 and shapes.pop().count("#") == 1 and not _VERSION.search(" ".join(levels))
    ):
        keys = np.array([float(_NUMBER.findall(level)[0]) for level in levels])  # as in "week 2"
    else:
        keys = np.zeros(len(levels))
    if len(np.unique(keys)) < len(levels):
        raise InputError(
            f"The visits in {column.name!r} are words with no order: {listing(levels)}. Number "
            "them, or make the column pd.Categorical(..., categories=[...], ordered=True)."
        )
    order = np.argsort(keys, kind="stable")
    return np.argsort(order)[column.values], tuple(levels[j].strip() for j in order)


def refuse_changes(table: Table, subject: np.ndarray, names: Iterable[str]) -> np.ndarray:
    """Refuse a column that changes within a subject. Return how many each row lacks, (rows,)."""
    lacking = np.zeros(table.length, int)
    for name in names:
        column = table.column(name, words=True)
        lacking += (hole := gaps(column))
        rows = np.flatnonzero(~hole & (subject >= 0))
        _, first, place = np.unique(subject[rows], return_index=True, return_inverse=True)
        values = column.values[rows]
        if len(changed := rows[values != values[first][place]]):
            raise InputError(
                f"Column {name!r} changes within a subject, in {count_rows(changed)}. The arm, the "
                "covariates, the design and the subgroups are those at baseline: give each "
                "subject one value. Something measured at each visit belongs in `auxiliary`."
            )
    return lacking


def one_row_each(table: Table, layout: LongForm, names: Iterable[str]) -> Table:
    """Return the table with all rows blank but each subject's most complete in these columns."""
    lacking = refuse_changes(table, layout.subject, names)
    order = np.lexsort((layout.visit, lacking, layout.subject))
    chosen = order[np.unique(layout.subject[order], return_index=True)[1]]
    return table.blanking(~np.isin(np.arange(table.length), chosen))

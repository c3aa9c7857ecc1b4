"""A censored time: its two columns, its horizons and its cause of interest."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from bayes_dr.core.design import Arms, Design
from bayes_dr.core.follow_up import CENSORED, MEASURES, OF_INTEREST, Durations
from bayes_dr.core.specification import Specification
from bayes_dr.errors import InputError, suggestion
from bayes_dr.formula.formulas import Atom
from bayes_dr.formula.outcome import left_column, read_outcome
from bayes_dr.io.columns import TRUTH, count_rows, label, listing
from bayes_dr.io.table import Table

_MOST_CAUSES = 10
_MOST_HORIZONS = 200


def read_durations(
    table: Table,
    left: Atom,
    given: Specification,
    rows: np.ndarray,
    own: np.ndarray,
    arms: Arms | None,
    censoring: Design,
) -> Durations:
    """Return the times of these `rows`, of which `own` marks those of the user's table."""
    time, status = _time(table, left.parts[0], rows[own]), _status(table, left, rows[own])
    causes = _causes(status, left, given.cause)
    cause = np.zeros(len(rows), int)
    for number, value in enumerate(causes, OF_INTEREST):
        cause[own] += number * (status == value)
    measure = "risk" if given.measure is None else str(given.measure).lower()
    if measure not in MEASURES:
        raise InputError(f"`measure` cannot be {given.measure!r}. {suggestion(measure, MEASURES)}")
    if len(causes) > 1:
        table.findings.note(
            "competing-causes",
            f"The event is status {label(causes[0])}. A row with status "
            f"{' or '.join(map(label, causes[1:]))} can no longer have it, and counts as free of "
            "it rather than as censored.",
        )
    durations = Durations(
        np.pad(time, (0, len(rows) - len(time))),
        cause,
        tuple(map(label, causes)),
        _horizons(given.horizon, time),
        measure,
        censoring,
    )
    groups = {"": own}
    if arms:
        named = enumerate(arms.labels)
        groups = {f" with {arms.name} = {text}": own & (arms.group == j) for j, text in named}
    _check_horizon(durations, groups)
    return durations


def event_name(left: Atom, durations: Durations) -> str:
    """Return what the event of interest is called: the status, with its value if it has several."""
    status = left.parts[1].text
    return f"{status} = {durations.causes[0]}" if len(durations.causes) > 1 else status


def _complete(values: np.ndarray, atom: Atom, rows: np.ndarray) -> np.ndarray:
    if len(missing := rows[np.isnan(values[rows])]):
        raise InputError(
            f"{atom.text!r} is missing in {count_rows(missing)}. Give such a row the last time at "
            "which it was known to be free of the event, even 0, and the status 0."
        )
    return values[rows]


def _time(table: Table, atom: Atom, rows: np.ndarray) -> np.ndarray:
    time = _complete(read_outcome(table, atom), atom, rows)
    if len(negative := rows[time < 0]):
        raise InputError(
            f"The time {atom.text!r} is negative in {count_rows(negative)}. Count it from the "
            "start of follow-up, and list any code that means missing in na_values."
        )
    return time


def _status(table: Table, left: Atom, rows: np.ndarray) -> np.ndarray:
    time, atom = left.parts
    column = left_column(table, atom)
    words = {level.strip().casefold() for level in column.levels}
    if not (words <= TRUTH.keys() or column.codes or all(word.isdigit() for word in words)):
        raise InputError(
            f"The status {atom.text!r} holds text ({listing(column.levels)}). Give 0 for censored "
            f"and a number for each cause, or choose the event, as in "
            f'"Surv({time.spelt}, {atom.spelt} == {column.levels[-1][:80]!r})".'
        )
    status = _complete(read_outcome(table, atom), atom, rows)
    values = np.unique(status)
    if len(values) > _MOST_CAUSES + 1 or (values < 0).any() or (values % 1).any():
        raise InputError(
            f"The status {atom.text!r} has the values {listing(map(label, values))}. Write "
            "Surv(time, status), with a status of 0 for censored and 1, 2, … for the causes."
        )
    if values[0] > 0 and values.tolist() != [1]:
        event = f"{atom.spelt} - {label(values[0])}"
        if column.levels:
            censored = column.levels[column.values[rows][status.argmin()]]
            event = f"{atom.spelt}.astype(str) != {censored!r}"
        raise InputError(
            f"The status {atom.text!r} is never 0, but {listing(map(label, values))}. If "
            f'{label(values[0])} means censored, write "Surv({time.spelt}, {event})". If no time '
            "is censored, make the outcome whether the event came by the horizon, without Surv()."
        )
    return status


def _causes(status: np.ndarray, left: Atom, cause: object) -> list[float]:
    """Return the values of the status that are events, that of interest first."""
    time, atom = left.parts
    values = np.unique(status[status != CENSORED]).tolist()
    if not values:
        raise InputError(f"The status {atom.text!r} is 0 in every row, so there are no events.")
    if cause is None and len(values) > 1:
        raise InputError(
            f"The status {atom.text!r} has the causes {listing(map(label, values))}. Choose one "
            f"with `cause`, or for any event write 'Surv({time.spelt}, {atom.spelt} > 0)'."
        )
    if cause is not None and not (isinstance(cause, Real) and cause in values):
        raise InputError(f"`cause` is {cause!r}. Choose from {', '.join(map(label, values))}.")
    return sorted(values, key=lambda value: value != cause)


def _horizons(given: Any, time: np.ndarray) -> tuple[float, ...]:
    if given is None:
        raise InputError(
            "A censored time needs a `horizon`: the time by which the risk is wanted, in the "
            f"units of the times, which run from {time.min():g} to {time.max():g}."
        )
    several = np.iterable(given) and not isinstance(given, str | Mapping)
    values = list(given) if several else [given]
    numbers = all(isinstance(x, Real) and not isinstance(x, bool) for x in values)
    if not (numbers and 0 < len(values) <= _MOST_HORIZONS and all(0 < x < np.inf for x in values)):
        raise InputError(
            f"`horizon` is {given!r}. Give a positive number, or up to {_MOST_HORIZONS} of them."
        )
    if len(set(values)) < len(values):
        raise InputError(f"`horizon` is {given!r}. Give each time once.")
    return tuple(map(float, values))


def _check_horizon(durations: Durations, groups: Mapping[str, np.ndarray]) -> None:
    """Refuse a horizon past a group's follow-up, unless all of that group had an event by then."""
    horizon, time = max(durations.horizons), durations.time
    for where, rows in groups.items():
        last = time[rows].max()
        if last < horizon and (durations.cause[rows & (time == last)] == CENSORED).any():
            raise InputError(
                f"The horizon {horizon:g} is past the follow-up of the rows{where}, which ends at "
                f"{last:g}, so their curve is unknown there. Choose a horizon up to {last:g}, in "
                "the units of the times, and best one at which many are still at risk."
            )
    first = time[durations.cause == OF_INTEREST].min()
    if horizon < first:
        raise InputError(
            f"No event comes by the horizon {horizon:g}: the first is at {first:g}. Give the "
            "horizon in the units of the times."
        )

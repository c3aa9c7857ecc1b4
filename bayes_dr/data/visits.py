"""The outcome at each visit and the auxiliary columns, in order, with the models for staying."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_dr.core.design import Arms, Design
from bayes_dr.core.follow_up import DROPOUT, Visits
from bayes_dr.core.specification import Specification
from bayes_dr.data.long_form import LongForm
from bayes_dr.data.roles import auxiliary_columns, lag_name
from bayes_dr.errors import InputError, suggestion
from bayes_dr.formula.formulas import Atom, Formula
from bayes_dr.formula.outcome import read_outcome
from bayes_dr.io.codes import suspect_codes
from bayes_dr.io.columns import Column, gaps, select
from bayes_dr.io.table import Table


class _Measured(NamedTuple):
    """One column at one visit, with a value for each unit."""

    column: Column  # under the name by which the models for staying know it
    title: str
    is_outcome: bool


def read_visits(
    table: Table,
    layout: LongForm | None,
    left: Atom,
    given: Specification,
    rows: np.ndarray,
    own: np.ndarray,
    arms: Arms | None,
    columns: Mapping[str, Column],
    formula: Formula,
    built: Callable[[Formula, Mapping[str, Column]], Design],
) -> Visits:
    """Return the visits of the units whose `rows` these are. `own` marks those of the table.

    Without a `layout` there is one visit. `formula` is the model for staying, and `built` makes
    a formula's design from any columns.
    """
    subject = layout.subject if layout else np.arange(table.length)
    visit, visits = (layout.visit, layout.visits) if layout else (0 * subject, ("",))
    unit = np.full(subject.max() + 1, -1)
    unit[subject[rows[own]]] = np.flatnonzero(own)
    cells = np.array([unit[subject], visit])
    table = table.blanking(cells[0] < 0)
    outcome = Column(lag_name(left), read_outcome(table, left))
    auxiliaries = [table.column(name) for name in auxiliary_columns(table, given)]
    for column in auxiliaries:
        table.findings.warn("suspect-code", *suspect_codes(column), column=column.name)

    measured: list[_Measured] = []
    for j, name in enumerate(visits):
        where = f" at {given.visit} = {name}" if layout else ""
        last = _Measured(_at_visit(outcome, cells, j, len(rows)), f"{left.text}{where}", True)
        _check_seen(last, own, arms)
        others = [
            _Measured(_at_visit(each, cells, j, len(rows)), f"{each.name}{where}", False)
            for each in auxiliaries
        ]
        # Those that more units have come first, which keeps the pattern nearest to monotone.
        others.sort(key=lambda each: gaps(each.column).sum())
        ahead = [gaps(each.column).sum() < gaps(last.column).sum() for each in others]
        place = sum(ahead) if layout else len(others)
        measured += [*others[:place], last, *others[place:]]
    measured = _informative(measured, own, arms, table)

    known, steps = dict(columns), []
    if given.baseline is not None:
        known[outcome.name] = replace(columns[str(given.baseline)], name=outcome.name)
    for each in measured:
        design = None
        if gaps(each.column)[own].any():
            usable = formula
            for name in formula.columns - known.keys():
                usable = usable.without(name)
            design = built(usable, known)
        for j, (name, values) in enumerate(_numbers(each)):
            steps.append((name, values, None if j else design, each.is_outcome))
        known[each.column.name] = _carried_forward(each.column, known.get(each.column.name))
    names, values, staying, is_outcome = zip(*steps, strict=True)
    return Visits(
        clock=str(given.visit) if layout else "",
        visits=visits,
        values=np.column_stack(values),
        names=names,
        outcomes=tuple(np.flatnonzero(is_outcome).tolist()),
        staying=staying,
        formula=formula.text.replace(f"`{outcome.name}`", outcome.name),
        dropout=_dropout(given),
        cells=cells if layout else None,
    )


def _at_visit(column: Column, cells: np.ndarray, visit: int, n: int) -> Column:
    """Return a column's value for each of the n units at one visit."""
    rows = np.flatnonzero((cells[0] >= 0) & (cells[1] == visit))
    values = np.full(n, -1 if column.levels else np.nan)
    values[cells[0, rows]] = column.values[rows]
    return replace(column, values=values)


def _unseen_in(measured: _Measured, own: np.ndarray, arms: Arms | None) -> str | None:
    """Name an arm, or all rows, in which fewer than two have the value."""
    seen = own & ~gaps(measured.column)
    if arms is None:
        return "" if seen.sum() < 2 else None
    counts = np.bincount(arms.group[seen], minlength=len(arms.labels))
    return f" with {arms.name} = {arms.labels[counts.argmin()]}" if counts.min() < 2 else None


def _check_seen(measured: _Measured, own: np.ndarray, arms: Arms | None) -> None:
    if (where := _unseen_in(measured, own, arms)) is not None:
        raise InputError(
            f"Fewer than 2 subjects{where} have {measured.title}. Check the column, or remove the "
            "rows of that visit."
        )


def _informative(
    measured: list[_Measured], own: np.ndarray, arms: Arms | None, table: Table
) -> list[_Measured]:
    """Leave out the auxiliaries that follow the last outcome, repeat a column or are too rare."""
    while not measured[-1].is_outcome:
        measured = measured[:-1]
    kept: list[_Measured] = []
    for each in measured:
        seen = ~gaps(each.column)
        values = each.column.values[seen]
        repeats = any(np.array_equal(values, other.column.values[seen]) for other in kept)
        rare = _unseen_in(each, own, arms) is not None
        if each.is_outcome or not (rare or repeats or values.min() == values.max()):
            kept.append(each)
        else:
            why = "an arm has fewer than 2 values of it" if rare else "it tells nothing new"
            said = f"The auxiliary {each.title} was left out, since {why}."
            (table.findings.warn if rare else table.findings.note)("auxiliary-unused", said)
    return kept


def _numbers(measured: _Measured) -> list[tuple[str, np.ndarray]]:
    """Return a number as it is, and a factor as an indicator of each level but its first."""
    column, missing = measured.column, gaps(measured.column)
    if not column.levels:
        return [(measured.title, column.values)]
    return [
        (f"{measured.title} [{column.levels[j]}]", np.where(missing, np.nan, column.values == j))
        for j in np.unique(column.values[~missing])[1:]
    ]


def _carried_forward(column: Column, earlier: Column | None) -> Column:
    """Return the latest value that is known of a column, or for a unit with none a usual one."""
    missing = gaps(column)
    usual = np.quantile(select(column, ~missing).values, 0.5, method="lower")
    if column.levels:
        usual = np.bincount(column.values[~missing]).argmax()
    return replace(
        column, values=np.where(missing, earlier.values if earlier else usual, column.values)
    )


def _dropout(given: Specification) -> str:
    dropout = "mar" if given.dropout is None else str(given.dropout).lower()
    if dropout not in DROPOUT:
        raise InputError(f"`dropout` cannot be {given.dropout!r}. {suggestion(dropout, DROPOUT)}")
    if dropout != "mar" and (given.treatment is None or given.auxiliary is not None):
        raise InputError(
            f"dropout={dropout!r} takes a leaver's later outcomes from the reference arm. It needs "
            "a `treatment`, and says nothing of `auxiliary` columns: leave those out."
        )
    return dropout

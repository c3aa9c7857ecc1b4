"""Gaps in the covariates and the treatment: refused, dropped, marked or left to be imputed."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayes_dr.errors import InputError, suggestion
from bayes_dr.formula.formulas import Atom, Formula, spelt_out
from bayes_dr.io import limits
from bayes_dr.io.columns import Column, count_rows, gaps, label, select
from bayes_dr.io.table import Table

_POLICIES = ("error", "impute", "indicator", "drop")


class Unfilled(InputError):
    """Gaps that were to be imputed, with the columns as they were read, for whoever can do that."""

    table: Table
    columns: Mapping[str, Column]  # in `rows`
    rows: np.ndarray


def holes_in(columns: Mapping[str, Column]) -> dict[str, np.ndarray]:
    """Return which rows are missing, (n,) bool, for each column that has a gap."""
    return {name: hole for name, column in columns.items() if (hole := gaps(column)).any()}


def count_holes(holes: Mapping[str, np.ndarray], rows: np.ndarray) -> str:
    """Return in words how many gaps each column has, and in which of the table's `rows`."""
    counts = [f"{name!r} in {count_rows(rows[holes[name]])}" for name in [*holes][:8]]
    if len(holes) > 8:
        counts.append(f"and {len(holes) - 8} more columns")
    return "; ".join(counts)


def resolve_gaps(
    table: Table,
    columns: Mapping[str, Column],
    treatment: str | None,
    policy: str,
    treatment_policy: str = "error",
) -> tuple[dict[str, Column], np.ndarray, dict[str, str]]:
    """Return the columns without gaps, the rows kept, and the name of each added indicator."""
    for argument, value, choices in (
        ("missing_covariates", policy, _POLICIES),
        ("missing_treatment", treatment_policy, ("error", "drop")),
    ):
        if value not in choices:
            raise InputError(f"{argument} cannot be {value!r}. {suggestion(value, choices)}")
    rows = np.arange(table.length)
    if table.outside is not None:
        rows = rows[~table.outside]
        columns = {name: select(column, rows) for name, column in columns.items()}
    holes = holes_in(columns)
    if treatment in holes and policy != "drop" and not holes[treatment].all():
        if treatment_policy != "drop":
            raise InputError(
                f"The treatment {treatment!r} is missing in {count_rows(rows[holes[treatment]])}. "
                "Fill it in, or remove those rows with missing_treatment='drop'."
            )
        columns, rows = _drop(table, columns, rows, {treatment: holes[treatment]})
        holes = holes_in(columns)
    if not holes:
        return dict(columns), rows, {}
    for name, hole in holes.items():
        if hole.all():
            raise InputError(f"Column {name!r} is missing in all {len(rows):,} rows. Leave it out.")
    if policy == "drop":
        return *_drop(table, columns, rows, holes), {}
    counts = count_holes(holes, rows)
    if policy == "error":
        raise InputError(
            f"Covariates are missing: {counts}. Fill them in, or choose missing_covariates="
            "'impute' (draw them from the other columns, and pool the fits), 'indicator' (keep "
            "the rows and mark the gaps) or 'drop' (remove the rows)." + table.erased
        )
    if policy == "impute":
        error = Unfilled(
            f"Covariates are missing: {counts}. They are imputed only in a table that has an "
            "outcome to learn from. Fill them in, or choose missing_covariates='indicator' or "
            "'drop'."
        )
        error.table, error.columns, error.rows = table, columns, rows
        raise error
    filled, indicators, done = dict(columns), {}, []
    for name, hole in holes.items():
        column = columns[name]
        marker = indicators[name] = _unused(f"missing({name})", table.names)
        filled[marker] = Column(marker, hole.astype(float))
        if column.levels:
            level = _unused("(missing)", column.levels)
            codes = np.where(hole, len(column.levels), column.values)
            filled[name] = replace(column, values=codes, levels=(*column.levels, level))
            done.append(f"{hole.sum():,} in {name!r} became the level {level!r}")
        else:
            # A value that occurs, so that every transformation of the column stays defined.
            median = np.quantile(column.values[~hole], 0.5, method="lower")
            filled[name] = replace(column, values=np.where(hole, median, column.values))
            shown = "its median" if column.dated else label(median)
            done.append(f"{hole.sum():,} in {name!r} became {shown}, marked by {marker!r}")
    table.findings.warn(
        "missing-indicators",
        f"Gaps in covariates were filled and marked: {'; '.join(done)}. This adjusts for what was "
        "recorded, and not for the missing values themselves.",
    )
    return filled, rows, indicators


def _drop(
    table: Table, columns: Mapping[str, Column], rows: np.ndarray, holes: Mapping[str, np.ndarray]
) -> tuple[dict[str, Column], np.ndarray]:
    """Return the columns and the rows that have none of these holes, and warn of the others."""
    keep = ~np.any(list(holes.values()), axis=0)
    counts = count_holes(holes, rows)
    if not keep.any():
        raise InputError(f"Every row has a gap: {counts}. Use fewer of these columns.")
    table.findings.warn(
        "rows-dropped",
        f"Dropped {(~keep).sum():,} of {len(rows):,} rows for missing values: {counts}. The "
        f"estimate describes the remaining {keep.sum():,}, who may differ from the rest.",
    )
    return {name: select(column, keep) for name, column in columns.items()}, rows[keep]


def with_indicators(
    formula: Formula, indicators: Mapping[str, str], columns: Mapping[str, Column]
) -> Formula:
    """Give each term a twin with the indicator in a filled column's place.

    The span of the model then does not depend on the value that filled the gaps. A factor
    needs no twin where its own level for the gaps is in use.
    """
    terms = set(formula.terms)
    for name, marker in indicators.items():
        for term in list(terms):
            inside = {atom for atom in term if name in atom.columns}
            if columns[name].levels:
                inside = {atom for atom in inside if atom.code and not atom.is_factor}
            if inside:
                terms.add((term - inside) | {Atom(marker, (marker,))})
        limits.check_design(formula.text, 0, len(terms))
    if terms == formula.terms:
        return formula
    return replace(formula, text=spelt_out(terms), terms=frozenset(terms))


def _unused(name: str, taken: tuple[str, ...]) -> str:
    while name in taken:
        name += "_"
    return name

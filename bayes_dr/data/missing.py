"""Gaps in the covariates and the treatment: refused, dropped, marked or left to `imputed`."""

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


def resolve_gaps(
    table: Table, columns: Mapping[str, Column], treatment: str | None, policy: str
) -> tuple[dict[str, Column], np.ndarray, dict[str, str]]:
    """Return the columns without gaps, the rows kept, and the name of each added indicator."""
    if policy not in _POLICIES:
        raise InputError(
            f"missing_covariates cannot be {policy!r}. {suggestion(policy, _POLICIES)}"
        )
    rows = np.arange(table.length)
    if table.outside is not None:
        rows = rows[~table.outside]
        columns = {name: select(column, rows) for name, column in columns.items()}
    holes = {name: hole for name, column in columns.items() if (hole := gaps(column)).any()}
    if not holes:
        return dict(columns), rows, {}
    for name, hole in holes.items():
        if hole.all():
            raise InputError(f"Column {name!r} is missing in all {len(rows):,} rows. Leave it out.")
    counts = "; ".join(f"{name!r} in {count_rows(rows[holes[name]])}" for name in [*holes][:8])
    counts += f"; and {len(holes) - 8} more columns" if len(holes) > 8 else ""
    if policy == "drop":
        keep = ~np.any(list(holes.values()), axis=0)
        if not keep.any():
            raise InputError(f"Every row has a gap: {counts}. Use fewer of these columns.")
        table.findings.warn(
            "rows-dropped",
            f"Dropped {(~keep).sum():,} of {len(rows):,} rows for missing values: {counts}. The "
            f"estimate describes the remaining {keep.sum():,}, who may differ from the rest.",
        )
        return {name: select(column, keep) for name, column in columns.items()}, rows[keep], {}
    if treatment is not None and treatment in holes:
        raise InputError(
            f"The treatment {treatment!r} is missing in {count_rows(rows[holes[treatment]])}. "
            "Fill it in, or remove those rows with missing_covariates='drop'."
        )
    if policy == "error":
        raise InputError(
            f"Covariates are missing: {counts}. Fill them in, or choose missing_covariates="
            "'impute' (draw them from the other columns, and pool the fits), 'indicator' (keep "
            "the rows and mark the gaps) or 'drop' (remove the rows)."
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

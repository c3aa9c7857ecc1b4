"""The rows of `subset`, and the subgroups of `by`."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_dr.core.findings import distinct
from bayes_dr.core.follow_up import Visits
from bayes_dr.core.sample import Domains, Sample
from bayes_dr.data.long_form import refuse_changes
from bayes_dr.data.roles import auxiliary_columns
from bayes_dr.data.stacked import compare_columns, stacked_for_domains
from bayes_dr.errors import InputError
from bayes_dr.formula.conditions import EXAMPLE, UNKNOWN, Condition
from bayes_dr.formula.formulas import Atom, parse_left, split
from bayes_dr.io.columns import Column, count_rows, gaps, label, listing, select
from bayes_dr.io.table import Table

MOST_SUBGROUPS = 500

Placed = Callable[[Iterable[str]], np.ndarray]


def with_domains(
    sample: Sample, data: Any, outcome: str, by: Any, subset: Any, options: Mapping[str, Any]
) -> Sample:
    """Return a sample that knows which of its rows are asked about.

    `data` and `options` are what it was prepared from. The rows of the user's table are in no
    domain that needs a column which only another population has.
    """
    if by is None and subset is None:
        return sample
    own = table = Table(data, options.get("na_values"))
    table.findings.clear()  # the sample has those on the file
    analysed = np.isin(np.arange(table.length), sample.rows)
    table = stacked_for_domains(table.blanking(~analysed), sample, options.get("population"))
    refused = dict.fromkeys(
        parse_left(split(outcome, "outcome")[0], table.names).columns, "outcome"
    )
    if sample.specification:
        refused |= dict.fromkeys(auxiliary_columns(own, sample.specification), "auxiliary")
    refused |= {sample.treatment: "treatment"} if sample.treatment else {}

    def placed(names: Iterable[str]) -> np.ndarray:
        """Return which of the sample's rows come from a table that has these columns."""
        return ~sample.in_sample | set(own.names).issuperset(names)

    domains = Domains(np.ones(sample.n, bool))
    if subset is not None:
        domains = _subset(table, subset, sample.rows, refused, placed)
    if by is not None:
        domains = _subgroups(table, by, sample.rows, domains, refused, placed)
    if isinstance(visits := sample.follow_up, Visits) and visits.cells is not None:
        refuse_changes(own, visits.cells[0], set(own.names).intersection(domains.columns))
    table.findings.warn("population-differs", *_compared(table, domains, sample))
    return replace(
        sample,
        domains=domains,
        completed=tuple(replace(each, domains=domains) for each in sample.completed),
        findings=distinct(sample.findings, table.findings),
    )


def _subset(
    table: Table, subset: Any, rows: np.ndarray, refused: dict[str, str], placed: Placed
) -> Domains:
    if not isinstance(subset, str) or not subset.strip():
        raise InputError(
            f"`subset` must be text: {EXAMPLE}. To use a mask, add it to the table as a column."
        )
    condition = Condition(subset, table)
    _refuse_roles("subset", condition.columns, refused)
    condition.truth[rows[~placed(condition.columns)]] = 0
    if len(unknown := rows[condition.truth[rows] == UNKNOWN]):
        lacking = [x for x in condition.columns if gaps(table.column(x, words=True))[unknown].any()]
        raise InputError(
            f"`subset` cannot tell whether {count_rows(unknown)} belong, since {listing(lacking)} "
            f"is missing there. Fill that in, or leave those rows out with "
            f'"{_known(lacking)} and (...)".'
        )
    if not (inside := condition.truth[rows] == 1).any():
        raise InputError(f"No row has {subset}. Check the condition in `subset`.")
    return Domains(
        inside,
        " ".join(subset.split()),
        columns=tuple(condition.columns),
        subset_columns=tuple(condition.columns),
    )


def _known(names: list[str]) -> str:
    """Return the condition that these columns are not missing."""
    return " and ".join(f"{Atom(name, (name,)).spelt}.notna()" for name in names)


def _compared(table: Table, domains: Domains, sample: Sample) -> list[str]:
    """Check that columns which no model uses mean the same in a sample and in its population."""
    names = set(domains.columns) - {covariate.name for covariate in sample.covariates}
    columns = {name: select(table.column(name, words=True), sample.rows) for name in sorted(names)}
    complete = {name: column for name, column in columns.items() if not gaps(column).any()}
    return compare_columns(complete, {}, names, sample)


def _subgroups(
    table: Table,
    by: Any,
    rows: np.ndarray,
    domains: Domains,
    refused: dict[str, str],
    placed: Placed,
) -> Domains:
    given = list(by) if isinstance(by, list | tuple) else [by]
    names = [table.names[table.position(name)] for name in given]
    if not names or len(set(names)) < len(names):
        raise InputError(f"`by` is {by!r}. Name one column or more, each once.")
    _refuse_roles("by", names, refused)
    grouped = domains.inside & placed(names)
    rows = rows[grouped]
    columns = [select(table.column(name, factor=True), rows) for name in names]
    for column in columns:
        if len(missing := rows[gaps(column)]):
            raise InputError(
                f"Column {column.name!r} (by) is missing in {count_rows(missing)}, so their "
                "subgroup is unknown. Give the gaps a level of their own, such as 'unknown', or "
                f'leave those rows out with subset="{_known([column.name])}".'
            )
    subgroup = np.zeros(len(rows), int)
    for column in columns:  # numbered afresh each time, so that the codes cannot overflow
        joint = subgroup * len(column.levels) + column.values
        _, first, subgroup = np.unique(joint, return_index=True, return_inverse=True)
    if len(first) > MOST_SUBGROUPS or (len(first) > 20 and 2 * len(first) > len(rows)):
        raise InputError(
            f"`by` {listing(names)} makes {len(first):,} subgroups of {len(rows):,} rows, which is "
            f"too many: at most {MOST_SUBGROUPS}, of two rows or more on average. Merge levels, "
            "cut a number into bands, or choose some with `subset`."
        )
    codes = np.full(len(domains.inside), -1)
    codes[grouped] = subgroup
    levels = zip(*(_levels(table, column, rows, first) for column in columns), strict=True)
    every = tuple(dict.fromkeys([*domains.columns, *names]))
    return replace(domains, columns=every, by=tuple(names), levels=tuple(levels), codes=codes)


def _levels(table: Table, column: Column, rows: np.ndarray, first: np.ndarray) -> list[Any]:
    """Return a column's value in each subgroup: as the user has it if a number, else as text."""
    values = table.series(column.name).iloc[rows[first]].tolist()
    texts = [column.levels[code] for code in column.values[first]]
    if not all(isinstance(value, int | float) for value in values):
        return texts
    return [int(x) if isinstance(x, float) and label(x) != str(x) else x for x in values]


def _refuse_roles(argument: str, names: Any, refused: dict[str, str]) -> None:
    cures = {
        "outcome": "Groups that depend on it are unknown where it is missing. Use other columns.",
        "auxiliary": "It follows the treatment, so its groups differ by arm. Use other columns.",
        "treatment": "Each group needs all arms. For one arm's rows, use estimand='att' or 'atc'.",
    }
    for name in (name for name in names if name in refused):
        raise InputError(
            f"`{argument}` cannot use the {refused[name]}, {name!r}. {cures[refused[name]]}"
        )

"""New rows, encoded with a sample's own levels, knots and scales.

Those are found again from the sample's table and formulas, and must give back its matrices.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.core.design import Arms, Design
from bayes_dr.core.sample import Sample
from bayes_dr.core.specification import Specification
from bayes_dr.data.matching import like
from bayes_dr.data.missing import resolve_gaps, with_indicators
from bayes_dr.data.roles import parse_models, read_covariates
from bayes_dr.data.stacked import stacked
from bayes_dr.data.survey import positively_weighted
from bayes_dr.data.treatment import read_known
from bayes_dr.errors import InputError
from bayes_dr.formula.design import Recipe
from bayes_dr.formula.formulas import Formula
from bayes_dr.formula.pure import pinned
from bayes_dr.formula.support import departures
from bayes_dr.io.columns import Column, count_rows, gaps, listing
from bayes_dr.io.source import open_table
from bayes_dr.io.table import Table

_CURE = "To predict, fit the model again to the original table."


def extend(sample: Sample, new: Any, roles: Collection[str]) -> tuple[Sample, pd.Index]:
    """Return the sample with new rows after its own, and their index.

    The new rows have no outcome, and are in group 0.
    They are encoded for the models in `roles`, and are zeros in the others.
    """
    given = specification_of(sample)
    models, columns, indicators = _as_fitted(sample, given)
    models = {role: model for role, model in models.items() if role in roles}
    used = {name for model in models.values() for name in model.columns} - {sample.treatment}
    frame, codes = open_table(new, None).data, given.na_values
    assert isinstance(frame, pd.DataFrame)
    if isinstance(codes, Mapping):
        codes = {name: listed for name, listed in codes.items() if str(name) in map(str, frame)}
    table, n = Table(frame, codes), sample.n

    def padded(values: np.ndarray, fill: Any = 0) -> np.ndarray:
        return np.concatenate([values, np.full((table.length, *values.shape[1:]), fill)])

    joined = {name: replace(x, values=padded(x.values)) for name, x in columns.items()}
    for name in (name for name in columns if name in used):
        read, marker = _like(columns[name], table), indicators.get(name)
        if (hole := gaps(read)).any():
            if marker is None:
                raise InputError(
                    f"Column {name!r} is missing in {count_rows(np.flatnonzero(hole))} of the new "
                    "table, and the fit has no indicator for its gaps. Fill in or drop those rows."
                )
            read.values[hole] = columns[name].values[columns[marker].values.argmax()]
            joined[marker].values[n:] = hole
        joined[name].values[n:] = read.values

    rows = np.concatenate([sample.rows, np.arange(table.length)])
    designs: dict[str, Any] = {}
    for role, design in sample.designs.items():
        if role in models:
            model = with_indicators(models[role], indicators, columns)
            designs[role] = _encode(sample, design, model, columns, joined, rows)
        else:
            by_arm = tuple(map(padded, design.by_arm))
            designs[role] = replace(design, matrix=padded(design.matrix), by_arm=by_arm)
        groupings = {name: joined[name].values for name in design.groupings}
        designs[role] = replace(designs[role], groupings=groupings)
    known = None if sample.known_propensity is None else padded(sample.known_propensity, 0.5)
    if known is not None and "known_propensity" in roles:
        known[n:] = read_known(table, str(given.known_propensity), rows[n:], None)
    longer = replace(
        sample.with_designs(**designs),
        y=padded(sample.y, np.nan),
        group=padded(sample.group),
        rows=rows,
        covariates=tuple(replace(x, values=joined[x.name].values) for x in sample.covariates),
        known_propensity=known,
        variance=None if sample.variance is None else padded(sample.variance, 1),
    )
    return longer, frame.index


def specification_of(sample: Sample) -> Specification:
    """Return how a sample was made from its table."""
    if sample.specification is None:
        raise InputError(f"The fit does not record its formulas and columns. {_CURE}")
    return sample.specification


def _as_fitted(
    sample: Sample, given: Specification
) -> tuple[dict[str, Formula], dict[str, Column], dict[str, str]]:
    """Return the models, their columns without gaps, and the indicators. No expression is run."""
    try:
        whole = open_table(sample.table, given.na_values)
        table = positively_weighted(whole, given.weights)
        _, models = parse_models(table, given)
        table = stacked(table, sample)
        columns = read_covariates(table, models.values(), sample.treatment)
        policies = given.missing_covariates, given.missing_treatment
        columns, rows, indicators = resolve_gaps(table, columns, sample.treatment, *policies)
    except InputError as error:
        raise InputError(
            f"The fit's own table or formulas cannot be read: {error} {_CURE}"
        ) from None
    same = np.array_equal(rows, sample.rows) and all(
        x.name in columns and x.levels == columns[x.name].levels for x in sample.covariates
    )
    same &= all(
        name in columns and np.array_equal(codes, columns[name].values)
        for name, codes in sample.groupings.items()
    )
    if not same:
        raise InputError(f"The fit's own table does not give the rows that it used. {_CURE}")
    return models, columns, indicators


def _like(own: Column, table: Table) -> Column:
    """Read a new table's column as the fit's was read, and refuse a level that it never saw."""
    column, seen = like(own, table), len(own.levels)
    if len(column.levels) > seen:
        raise InputError(
            f"Column {own.name!r} has the level {column.levels[seen][:80]!r} in "
            f"{count_rows(np.flatnonzero(column.values == seen))} of the new table, which the fit "
            f"never saw. Use one of {listing(own.levels)}, or remove those rows."
        )
    return column


def _encode(
    sample: Sample,
    design: Design,
    formula: Formula,
    own: Mapping[str, Column],
    joined: Mapping[str, Column],
    rows: np.ndarray,
) -> Design:
    """Return a design of the sample, continued over the rows that `joined` adds to its `own`."""
    n, arms = sample.n, None
    if sample.treatment in formula.columns:
        arms = Arms(str(sample.treatment), sample.group, sample.labels)
    atoms = {atom: pinned(atom, n) for atom in formula.atoms}
    terms = frozenset(frozenset(atoms[atom] for atom in term) for term in formula.terms)
    recipe = Recipe(replace(formula, terms=terms), own, sample.rows, arms)
    blocks, names = recipe.blocks_of(joined, rows), recipe.names
    differs = InputError(
        f"The fit's own table does not give back the terms {design.formula[:200]!r} as they were "
        f"fitted. {_CURE}"
    )
    if not set(design.names) <= set(names) or bool(arms) != bool(design.by_arm):
        raise differs
    with np.errstate(over="ignore", invalid="ignore"):
        raws = [recipe.in_arm(arm, blocks, joined, rows).T for arm in range(len(design.by_arm))]
        raws = raws or [recipe.fill(blocks, joined, len(rows)).T]
    kept, matrices = [names.index(name) for name in design.names], []
    for arm, raw in enumerate(raws):
        matrix = (raw[:, kept] - design.center) / design.scale
        if not np.allclose(matrix[:n], design.at(arm), rtol=1e-6, atol=1e-6):
            raise differs
        matrix[:n] = design.at(arm)
        matrices.append(matrix)

    dropped = np.setdiff1d(range(len(names)), kept)
    if len(dropped) and design is not sample.response:  # which drops what only some arms need
        x, rest = np.vstack(matrices), np.vstack([raw[:, dropped] for raw in raws])
        fitted = np.tile(np.arange(len(rows)) < n, len(raws))
        off = np.logical_or.reduce(np.split(departures(x, rest, fitted), len(raws)))
        if off.any():
            raise InputError(
                f"The fit left out {listing(names[j] for j in dropped[off.any(axis=0)])} as "
                "constant or collinear in its table, but that does not hold in "
                f"{count_rows(rows[off.any(axis=1)])} of the new one, so it has no prediction "
                "there. Remove those rows, or fit again without such terms."
            )
    matrix = np.vstack([design.matrix, matrices[0][n:]]) if arms else matrices[0]
    return replace(design, matrix=matrix, by_arm=tuple(matrices) if arms else ())

"""From a table with gaps in its covariates to a sample for each of several completed tables."""

from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.core.findings import Findings, across_tables, distinct, note
from bayes_dr.core.sample import Sample
from bayes_dr.core.specification import Specification
from bayes_dr.core.threads import one_blas_thread
from bayes_dr.data.completed import filled
from bayes_dr.data.domains import with_domains
from bayes_dr.data.missing import Unfilled, holes_in
from bayes_dr.data.prepare import prepare
from bayes_dr.data.roles import parse_models
from bayes_dr.errors import InputError
from bayes_dr.formula.expressions import block
from bayes_dr.formula.formulas import Atom, Formula
from bayes_dr.imputation import chained
from bayes_dr.imputation.chained import Filling, Problem, Variable
from bayes_dr.imputation.relations import Relations
from bayes_dr.io import limits
from bayes_dr.io.columns import Column, count_rows, gaps, listing, select
from bayes_dr.io.source import open_table
from bayes_dr.io.table import Arrays

TABLES = 20
_MOST_TABLES = 1000
_FEWEST_DONORS = 10
_DESIGN = ("known_propensity", "variance", "weights", "cluster", "strata", "fpc")


def prepare_imputed(
    data: Any,
    outcome: str,
    *,
    rng: np.random.Generator,
    m: int | None = None,
    by: Any = None,
    subset: Any = None,
    **options: Any,
) -> Sample:
    """Return the first of `m` completed samples, holding them all. The rest is as in `prepare`.

    The rows of `by` and `subset` inform the imputations, which would otherwise blur them.
    """
    m = TABLES if m is None else m
    if isinstance(m, bool) or not isinstance(m, Integral) or not 2 <= m <= _MOST_TABLES:
        raise InputError(f"`m` is {m!r}. Give a whole number of tables from 2 to {_MOST_TABLES:,}.")
    options["missing_covariates"] = "impute"
    whole = open_table(data, options.get("na_values"))
    try:
        sample = prepare(whole.data, outcome, **options)
    except Unfilled as error:
        read, columns, rows = error.table, error.columns, error.rows
    else:
        needless = note("nothing-to-impute", "No covariate is missing, so none is imputed.")
        return replace(sample, findings=(*sample.findings, needless))

    frame = pd.DataFrame(whole.data) if isinstance(whole.data, Arrays) else whole.snapshot()
    assert frame is not None
    names = {field.name for field in fields(Specification)} & options.keys()
    given = {name: options[name] for name in names}
    specification = Specification(outcome, **given)
    left, models = parse_models(whole, specification)
    own, treatment = rows < whole.length, str(options.get("treatment"))  # without a population's
    columns, rows = {k: select(x, own) for k, x in columns.items() if k != treatment}, rows[own]
    holes = holes_in(columns)
    _refuse(holes, columns, rows, left, models.values(), options)

    def completed(drawn: Mapping[str, Filling]) -> Sample:
        donors = {name: np.array([rows[h], rows[drawn[name].sources]]) for name, h in holes.items()}
        shifts = {name: drawn[name].shifts for name in holes if drawn[name].shifts.any()}
        sample = prepare(filled(frame, donors, shifts), outcome, **options)
        return replace(sample, table=frame, donors=donors, shifts=shifts)

    # Any donors will do for learning the outcomes, the arms and the design.
    rough = completed(
        {k: Filling(rng.choice(np.flatnonzero(~h), h.sum()), np.zeros(1)) for k, h in holes.items()}
    )
    if m * rough.outcome.matrix.size > limits.DESIGN_CELLS:
        raise InputError(
            f"{m:,} tables of {rough.n:,} rows pass the limit of {limits.DESIGN_CELLS:,} cells in "
            "their models. Lower `m`, or use fewer terms."
        )
    rough = with_domains(rough, frame, outcome, by, subset, options)
    findings = Findings()
    with one_blas_thread:
        values = np.array([np.where(gaps(x), np.nan, x.values) for x in columns.values()])
        numeric = np.array([not (x.levels or x.dated) for x in columns.values()])
        relations = Relations(values, numeric)
        deduced = dict(zip(columns, relations.deduced, strict=True))
        unsettled = {name: np.isnan(deduced[name]) for name in holes}
        findings.warn("few-donors", *_few_donors(unsettled, rough))
        problem = _problem(rough, columns, deduced, rows, models.values())
        tables = chained.donors(problem, m, rng)
        drawn = [_fillings(table, relations, columns, rng) for table in tables]
    each = list(map(completed, drawn))
    findings.warn("imputed-at-the-edge", *_at_the_edge(holes, unsettled, columns, drawn))
    findings.note("covariates-imputed", _account(holes, rough, m))
    if related := [name for j, name in enumerate(columns) if j in relations.columns]:
        settled = sum(holes[name].sum() - unsettled[name].sum() for name in holes)
        findings.note(
            "relations-kept",
            f"The imputations keep the exact relations among {listing(related)}, from which "
            f"{settled:,} of the missing values follow.",
        )
    of_tables = across_tables([(*read.findings, *table.findings) for table in each])
    return replace(each[0], completed=tuple(each), findings=distinct(of_tables, findings))


def _fillings(
    drawn: Mapping[int, Filling],
    relations: Relations,
    columns: Mapping[str, Column],
    rng: np.random.Generator,
) -> dict[str, Filling]:
    """Return one table's filling of each column's gaps, given the draws for those not deduced."""
    values = relations.deduced.copy()
    for j, (sources, shifts) in drawn.items():
        values[j, np.isnan(values[j])] = values[j, sources] + shifts
    values = relations.mended(values, rng)
    fillings = {}
    for j, (name, column) in enumerate(columns.items()):
        if (hole := gaps(column)).any():
            related = j in relations.columns
            fillings[name] = _nearest(values[j, hole], column) if related else drawn[j]
    return fillings


def _nearest(wanted: np.ndarray, column: Column) -> Filling:
    """Return the rows whose values are nearest to the `wanted` ones, and the differences."""
    known = np.flatnonzero(~gaps(column))
    known = known[np.argsort(column.values[known], kind="stable")]
    seen = column.values[known]
    nearest = np.searchsorted((seen[1:] + seen[:-1]) / 2, wanted)
    shifts = wanted - seen[nearest]
    return Filling(known[nearest], np.where(np.abs(shifts) < 1e-10 * seen.std(), 0.0, shifts))


def _refuse(
    holes: Mapping[str, np.ndarray],
    columns: Mapping[str, Column],
    rows: np.ndarray,
    left: Atom,
    models: Iterable[Formula],
    options: Mapping[str, Any],
) -> None:
    """Refuse gaps that are not a covariate's alone."""
    roles = {name: "it names groups" for model in models for name in model.groupings}
    roles |= {str(options[key]): f"it is the `{key}`" for key in _DESIGN if key in options}
    roles |= dict.fromkeys(left.columns, f"it is part of the outcome {left.text!r}")
    for name, hole in holes.items():
        if name in roles:
            raise InputError(
                f"Column {name!r} is missing in {count_rows(rows[hole])}, and is not imputed, "
                f"because {roles[name]}. Fill it in, or remove those rows."
            )
        limits.check_levels(name, len(columns[name].levels), len(rows))


def _few_donors(holes: Mapping[str, np.ndarray], sample: Sample) -> list[str]:
    """Refuse a column that an arm never shows, and warn where little is left to learn from."""
    group = sample.group[sample.in_sample]
    warnings = []
    for name, hole in holes.items():
        for index, label in enumerate(sample.labels):
            who = f"rows with {sample.treatment} = {label}" if sample.treatment else label
            lacking, shown = ((group == index) @ x.astype(int) for x in (hole, ~hole))
            if lacking and not shown and index in sample.arms:
                raise InputError(
                    f"Column {name!r} is missing in all {lacking:,} {who}, so nothing shows how "
                    "they differ from the rest in it. Leave it out."
                )
            if lacking > (shown if shown >= _FEWEST_DONORS else 0.5 * shown) and lacking > 2:
                warnings.append(
                    f"Column {name!r} is missing in {lacking:,} of the {lacking + shown:,} {who}, "
                    "so the answer leans on the imputations, and on the gaps being at random. "
                    "Compare a fit without it."
                )
                break
    return warnings


def _at_the_edge(
    holes: Mapping[str, np.ndarray],
    unsettled: Mapping[str, np.ndarray],
    columns: Mapping[str, Column],
    drawn: list[dict[str, Filling]],
) -> list[str]:
    """Warn if the gaps seem to hide values beyond the observed ones, which no donor can give."""
    warnings = []
    for name, hole in holes.items():
        if (column := columns[name]).levels or unsettled[name].sum() < 10:
            continue
        seen = np.sort(column.values[~hole])
        imputed = np.array([column.values[x[name].sources] + x[name].shifts for x in drawn])
        imputed = imputed[:, unsettled[name][hole]]
        for side, sign, edge in ("below", -1, seen[:3][-1]), ("above", 1, seen[-3:][0]):
            theirs, share = (np.mean(sign * x >= sign * edge) for x in (seen, imputed))
            if theirs < 0.05 and share > max(0.15, 5 * theirs):
                warnings.append(
                    f"{share:.0%} of the values imputed for {name!r} are as extreme as the last "
                    f"{theirs:.1%} of the observed ones. The true values may lie {side} all that "
                    "were observed, where imputing is guesswork, so some confounding may remain."
                )
    return warnings


def _problem(
    sample: Sample,
    columns: Mapping[str, Column],
    values: Mapping[str, np.ndarray],
    rows: np.ndarray,
    models: Iterable[Formula],
) -> Problem:
    """Return the formulas' columns, then what the design and the question say of each row."""
    terms = {term for model in models for term in model.terms}
    names, own = [*columns], sample.in_sample
    atoms = sorted({atom for term in terms for atom in term if atom.code}, key=lambda a: a.text)
    variables = [
        _variable(column, values[name], [atom for atom in atoms if atom.columns == (name,)], rows)
        for name, column in columns.items()
    ]
    used = ({name for atom in term for name in atom.columns} & {*names} for term in terms)
    interactions = sorted({tuple(sorted(map(names.index, x))) for x in used if len(x) > 1})
    clusters = [names.index(name) for name in sample.groupings]

    numbers, factors = [sample.known_propensity, sample.variance, sample.weights], []
    if survey := sample.survey:
        factors = [survey.stratum[survey.unit][own], survey.unit[own]]
    if domains := sample.domains:
        factors.append((domains.inside if domains.codes is None else domains.codes + 1)[own] * 1)
    variables += [Variable(np.log(x[own])) for x in numbers if x is not None and np.ptp(x[own])]
    earlier = sample.follow_up.predictors() if sample.follow_up else []
    variables += [Variable(x[own]) for x in earlier if np.ptp(x[own])]
    for codes in factors:
        taken = [variables[j].codes for j in range(len(variables)) if variables[j].factor]
        count = len(np.unique(codes))
        if 1 < count < len(codes) and not any(_same_groups(codes, x) for x in taken):
            clusters.append(len(variables))
            variables.append(Variable(codes.astype(float), factor=True))
    if domains:  # whose slopes may differ, or else the gaps would make their effects seem to
        same = (
            j for j, x in enumerate(variables) if x.factor and _same_groups(factors[-1], x.codes)
        )
        gapped = [j for j, x in enumerate(variables) if not x.known.all()]
        pairs = {tuple(sorted((j, g))) for g in [*same][:1] for j in gapped if j != g}
        interactions = sorted({*interactions, *pairs})
    clusters += [j for j, x in enumerate(variables) if x.grouping and x.known.all()]
    arm = sample.group[own] * float(sample.treatment is not None)
    outcome = Variable(sample.y[own])
    if sample.categories:
        outcome = Variable(np.where(sample.observed, sample.categories.codes, np.nan)[own], True)
    return Problem(variables, outcome, Variable(arm, True), interactions, clusters)


def _same_groups(a: np.ndarray, b: np.ndarray) -> bool:
    return len(np.unique(a * len(a) + b)) == len(np.unique(a)) == len(np.unique(b))


def _variable(column: Column, values: np.ndarray, atoms: list[Atom], rows: np.ndarray) -> Variable:
    if column.levels:
        return Variable(values, factor=True)
    known = ~np.isnan(values)
    seen = {column.name: replace(column, values=values[known])}
    blocks = [block(atom, seen, rows[known], {}) for atom in atoms]
    terms = [part.column(j) for part in blocks for j in range(min(len(part.names), 12))]
    return Variable(values, terms=np.reshape(terms, (-1, known.sum())), dated=column.dated)


def _account(holes: Mapping[str, np.ndarray], sample: Sample, m: int) -> str:
    counts = [f"{hole.sum():,} in {name!r}" for name, hole in holes.items()]
    more = f" and those in {len(counts) - 8} more columns" if len(counts) > 8 else ""
    given = ["the models' other columns"]
    if sample.treatment:
        given.append("the treatment")
    if sample.survey and sample.survey.own.informative:
        given.append("the design")
    return (
        f"Gaps were imputed in {m} tables, and the fits pooled: {', '.join(counts[:8])}{more}. "
        f"This assumes that they are at random given {', '.join(given)} and the outcome."
    )

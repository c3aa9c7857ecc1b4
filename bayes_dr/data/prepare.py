"""From a table and formulas to one checked `Sample`."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.core.design import Arms, Design, bars
from bayes_dr.core.findings import (
    distinct,
    texts,
)
from bayes_dr.core.process import Step, observation_process
from bayes_dr.core.sample import REFERENCE, Covariate, Sample
from bayes_dr.core.specification import Specification
from bayes_dr.data import survey as surveys
from bayes_dr.data.copies import outcome_copies
from bayes_dr.data.missing import resolve_gaps, with_indicators
from bayes_dr.data.reference import check_margins, describe, joined
from bayes_dr.data.replicates import replicate_columns
from bayes_dr.data.stacked import Stacked, compare_columns
from bayes_dr.data.survey import positive, read_survey
from bayes_dr.data.treatment import code_arms
from bayes_dr.errors import InputError
from bayes_dr.formula.bars import grouping_notes
from bayes_dr.formula.design import Built, build
from bayes_dr.formula.formulas import Atom, Formula, parse_left, parse_right, split
from bayes_dr.formula.outcome import left_column, read_outcome
from bayes_dr.io import limits
from bayes_dr.io.codes import suspect_codes
from bayes_dr.io.columns import Column, level_numbers, listing, natural
from bayes_dr.io.source import open_table
from bayes_dr.io.table import Table

_UNSEEN = "nonrespondents", "population"  # what a mean's respondents are set beside


def prepare(
    data: Any,
    outcome: str,
    *,
    propensity: str | None = None,
    treatment: str | None = None,
    treated: object = None,
    reference: object = None,
    response: str | None = None,
    known_propensity: str | None = None,
    variance: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    strata: str | None = None,
    fpc: str | None = None,
    missing_covariates: str = "error",
    na_values: Any = None,
    population: Any = None,
    selection: str | None = None,
    **design: Any,
) -> Sample:
    """Check a table against the formulas, and return the arrays that the estimators work on."""
    if treatment is None and any(x is not None for x in (treated, reference, response)):
        raise InputError("`treated`, `reference` and `response` apply only with a `treatment`.")
    if propensity is not None and known_propensity is not None:
        raise InputError("Give either `propensity` (a model) or `known_propensity`, not both.")
    if selection is not None and (population is None or treatment is None):
        raise InputError(
            "`selection` models who is in the sample, for an effect in another `population`. For "
            "a mean, `propensity` is that model."
        )
    whole = open_table(data, na_values)
    table = sampled = surveys.population(whole, weights)
    specification = Specification(
        outcome,
        propensity=propensity,
        response=response,
        selection=selection,
        treatment=treatment,
        known_propensity=known_propensity,
        variance=variance,
        weights=weights,
        cluster=cluster,
        strata=strata,
        fpc=fpc,
        replicates=design.get("replicates"),
        missing_covariates=missing_covariates,
        na_values=na_values,
        transported=population is not None,
    )
    left, models = parse_models(table, specification)
    treatment = None if treatment is None else str(treatment)
    y = read_outcome(table, left)
    for role, model in models.items():
        if model.columns >= set(left.columns):
            raise InputError(
                f"The outcome {left.text!r} is among the {role} model's terms. Remove it."
            )

    columns = read_covariates(table, models.values(), treatment)
    skipped = {treatment, *left.columns}.union(*(model.groupings for model in models.values()))
    others = [column for name, column in columns.items() if name not in skipped]
    table.findings.warn("covariate-copies-outcome", *outcome_copies(y, left.text, others))
    described, grouped = None, only_grouped(models.values())
    if population is not None:
        columns.pop(treatment or "", None)
        drawn = {"weights": weights, "cluster": cluster, "strata": strata, "fpc": fpc, **design}
        described = describe(population, table, columns, grouped, missing_covariates, drawn)
        table = Stacked(table, described.reference.table, treatment)
        columns = read_covariates(table, models.values(), treatment)
    columns, rows, indicators = resolve_gaps(table, columns, treatment, missing_covariates)
    own = rows < whole.length
    blank = 0 if sampled.outside is None else sampled.outside.sum()
    if described and (lost := whole.length - own.sum() - blank):
        table.findings[:] = [each for each in table.findings if each.code != "rows-dropped"]
        table.findings.warn(
            "rows-dropped",
            f"Dropped {lost:,} rows of the sample for missing values. The rest stand for the "
            "population, so having no gaps counts as part of being in the sample.",
        )
    y = np.pad(y[rows[own]], (0, len(rows) - own.sum()), constant_values=np.nan)
    observed = ~np.isnan(y)
    arms = None
    if treatment is not None:
        arms = _arms(table, columns[treatment], treated, reference)
    _check_counts(table, left.text, observed, own, arms)
    group = np.where(own, arms.group if arms else observed, REFERENCE)
    if arms and observed[own].all():
        del models["response"]
        if response is not None:
            table.findings.note(
                "response-model-unused",
                "No outcome is missing, so the `response` model was not needed.",
            )

    given = {"propensity": propensity, "response": response}
    defaults = [role for role, text in given.items() if text is None and role in models]
    groupings = {role: model.groupings for role, model in models.items()}
    if not described:  # a population says itself which groups the question is about
        table.findings.note("varying-intercepts", *grouping_notes(groupings, defaults, cluster))

    # An arm without missing outcomes is always observed, and has no part in the response model.
    at_risk = np.isin(group, group[own & ~observed]) if "response" in models else None
    built = _build_each(table, models, columns, indicators, rows, arms, at_risk)
    designs = {role: each.design for role, each in built.items()}
    mine, beyond = rows[own], len(rows) - own.sum()
    known = None if known_propensity is None else read_known(sampled, known_propensity, mine, arms)
    spread = None if variance is None else positive(sampled, variance, "variance", mine)
    survey = read_survey(whole, mine, sampled.outside, weights, cluster, strata, fpc, **design)
    if described and known is not None:
        known = _known_elsewhere(table, str(known_propensity), known, rows, arms)
    sample = Sample(
        y=y,
        group=group,
        labels=arms.labels if arms else (_UNSEEN[bool(described)], "respondents"),
        outcome_name=left.text,
        treatment=treatment,
        outcome=designs["outcome"],
        steps=observation_process(designs, effect=bool(arms), transported=bool(described)),
        rows=rows,
        known_propensity=known,
        variance=None if spread is None else np.r_[spread / spread.mean(), np.ones(beyond)],
        survey=joined(survey, len(mine), described) if described else survey,
        table=table.snapshot(),
        population=described.reference if described else None,
        specification=specification,
    )
    if described:
        differences = compare_columns(columns, indicators, grouped, sample)
        table.findings.warn("population-differs", *differences)
        if described.reference.margins:
            check_margins(sample, columns, population.totals)
        elif unused := [x for x in (*left.columns, treatment) if x in described.reference.table]:
            table.findings.note(
                "population-columns-unused",
                f"The population's own values of {listing(unused)} were not used.",
            )
    return replace(sample, **_findings(table, columns, built, treatment))


def _build_each(
    table: Table,
    models: Mapping[str, Formula],
    columns: Mapping[str, Column],
    indicators: Mapping[str, str],
    rows: np.ndarray,
    arms: Arms | None,
    at_risk: np.ndarray | None,
) -> dict[str, Built]:
    """Return each model's design. One with the y-model's terms shares its matrix."""
    built: dict[str, Built] = {}
    shapes = {role: (x.terms, x.intercept, x.groupings) for role, x in models.items()}
    for role, model in models.items():
        if role in ("propensity", "selection") and shapes[role] == shapes["outcome"]:
            built[role] = built["outcome"]
            table.findings.warn("term-without-effect", *model.warnings)
            continue
        marked = with_indicators(model, indicators, columns)
        fitted_on = at_risk if role == "response" else None
        built[role] = build(marked, columns, rows, arms, fitted_on=fitted_on)
    return built


def only_grouped(models: Collection[Formula]) -> set[str]:
    """Return the columns that have varying intercepts, and are in no other term."""
    terms = {name for model in models for atom in model.atoms for name in atom.columns}
    return {name for model in models for name in model.groupings} - terms


def parse_models(table: Table, given: Specification) -> tuple[Atom, dict[str, Formula]]:
    """Return the outcome, and each model by its role. A dot skips the columns with other roles."""
    replicates = replicate_columns(table, given.replicates, given.weights)
    design = given.weights, given.cluster, given.strata, given.fpc, *replicates
    roles = (given.treatment, given.known_propensity, given.variance, *design)
    special = {table.names[table.position(name)] for name in roles if name is not None}
    treatment = None if given.treatment is None else str(given.treatment)
    left, right = _two_sides(given.outcome, "outcome", table)
    reserved = frozenset({*special, *left.columns})
    if treatment in left.columns:
        raise InputError(f"{treatment!r} cannot be both the outcome and the treatment.")

    y_model = parse_right(right, table.names, reserved)
    pi_model, reserved = y_model.without(treatment), reserved.union(y_model.groupings)
    participation = pi_model
    if given.selection is not None:
        participation = _one_side(given.selection, "selection", table, reserved, None)
        if treatment in participation.columns:
            raise InputError(f"The population has no {treatment!r}. Remove it from `selection`.")
    if given.propensity is not None:
        pi_model = _one_side(given.propensity, "propensity", table, reserved, treatment)
        if treatment in pi_model.columns:
            raise InputError(f"The treatment {treatment!r} cannot predict itself in `propensity`.")
    models = {"outcome": y_model}
    if given.known_propensity is None:
        models["propensity"] = pi_model
    if treatment is not None and given.response is not None:
        models["response"] = _one_side(given.response, "response", table, reserved, None)
    elif treatment is not None:
        models["response"] = pi_model.plus(treatment)
    if treatment is not None and given.transported:
        models["selection"] = participation
    if any(treatment in model.groupings for model in models.values()):
        raise InputError(
            f"The treatment cannot have varying intercepts. Remove {bars([str(treatment)])}."
        )
    return left, models


def prepare_indicator(
    data: Any,
    formula: str,
    *,
    treated: object = None,
    weights: str | None = None,
    missing_covariates: str = "error",
    na_values: Any = None,
) -> Sample:
    """Return the sample for a π-model alone, such as ``"t ~ x"``: an effect whose y is all 0."""
    whole = open_table(data, na_values)
    table = surveys.population(whole, weights)
    left, right = _two_sides(formula, "formula", table)
    reserved = {*left.columns, *([] if weights is None else [table.names[table.position(weights)]])}
    model = parse_right(right, table.names, frozenset(reserved))
    if model.columns >= set(left.columns):
        raise InputError(f"{left.text!r} cannot predict itself. Remove it from the right.")
    columns = read_covariates(table, [model], None) | {left.text: left_column(table, left)}
    table.findings.warn("suspect-code", *suspect_codes(columns[left.text]), column=left.text)
    columns, rows, indicators = resolve_gaps(table, columns, left.text, missing_covariates)
    arms = _arms(table, columns[left.text], treated, None)
    built = build(with_indicators(model, indicators, columns), columns, rows)
    survey = read_survey(whole, rows, table.outside, weights, None, None, None)
    return Sample(
        y=np.zeros(len(rows)),
        group=arms.group,
        labels=arms.labels,
        outcome_name=left.text,
        treatment=left.text,
        outcome=built.design,
        steps=(Step("propensity", built.design),),
        rows=rows,
        survey=survey,
        **_findings(table, columns, {"outcome": built}, left.text),
    )


def target_design(data: Any, formula: str, sample: Sample, *, na_values: Any = None) -> Design:
    """Return the design of the regression whose coefficients are wanted, on the sample's rows."""
    table = open_table(data, na_values)
    left, right = _two_sides(formula, "formula", table)
    if left.text != sample.outcome_name:
        raise InputError(
            f"The formula is for {left.text!r} but `outcome` is for {sample.outcome_name!r}. "
            "Give both the same left side."
        )
    # A dot means the covariates of the models, which leaves out the columns of a survey design.
    reserved = frozenset(table.names) - {covariate.name for covariate in sample.covariates}
    model = parse_right(right, table.names, reserved)
    if model.groupings:
        raise InputError(f"A population regression cannot have {bars(model.groupings)}. Remove it.")
    if model.columns >= set(left.columns) or not model.intercept:
        raise InputError(f"{formula!r} must have an intercept, and the outcome on its left only.")
    assert isinstance(table.data, pd.DataFrame)
    table = Table(table.data.iloc[sample.rows], na_values)
    try:
        columns, *_ = resolve_gaps(table, read_covariates(table, [model], None), None, "error")
    except InputError as error:
        cause = str(error).partition(" Fill them in")[0]
        raise InputError(
            f"{cause} The columns of {formula!r} must be complete in the rows analysed."
        ) from None
    built = build(model, columns, sample.rows, shift=False)
    if model.warnings:
        raise InputError(model.warnings[0])
    if redundant := texts(built.findings):
        raise InputError(
            f"Not every coefficient of {formula!r} is defined. {' '.join(redundant)} "
            "Remove those terms."
        )
    return built.design


def _two_sides(formula: str, argument: str, table: Table) -> tuple[Atom, str]:
    left, right = split(formula, argument)
    if not left:
        raise InputError(
            f"The {argument} {formula!r} needs a column, then '~', then the covariates, as in "
            "'y ~ x1 + x2'. For no covariates, write 'y ~ 1'."
        )
    return parse_left(left, table.names), right


def _one_side(
    formula: str, argument: str, table: Table, reserved: frozenset[str], explains: str | None
) -> Formula:
    left, right = split(formula, argument)
    if left and left.strip("`") != explains:
        raise InputError(
            f"`{argument}` takes only a right-hand side, since what it explains is already known. "
            f"Write {argument}={right!r}."
        )
    return parse_right(right, table.names, reserved)


def read_covariates(
    table: Table, models: Collection[Formula], treatment: str | None
) -> dict[str, Column]:
    """Read each column that the models use, in an order that the formulas do not affect."""
    uses: dict[str, list[Atom]] = {}
    for atom in set().union(*(model.atoms for model in models)):
        for name in atom.columns:
            uses.setdefault(name, []).append(atom)
    limits.check_design(" + ".join(sorted(uses)), table.length, len(uses))
    columns = {}
    if treatment is not None:
        column = table.column(treatment, words=True)
        columns[treatment] = table.column(treatment, factor=True) if column.dated else column
        table.findings.warn("suspect-code", *suspect_codes(column), column=column.name)
    for name in sorted(uses.keys() - columns.keys(), key=natural):
        factor = all(atom.is_factor for atom in uses[name])
        words = all(atom.is_factor or atom.mentions_text for atom in uses[name])
        column = columns[name] = table.column(name, factor=factor, words=words)
        table.findings.warn("suspect-code", *suspect_codes(column), column=column.name)
        bare = any(atom.code is None for atom in uses[name])
        if bare and len(column.levels) > 10 and not np.isnan(level_numbers(column)).any():
            table.findings.warn(
                "numbers-as-factor",
                f"Column {name!r} holds numbers as text or categories, and was used as a factor "
                f"with {len(column.levels):,} levels. Convert it to numbers, or put it inside C().",
            )
    for name in sorted(set().union(*(model.groupings for model in models))):
        if name not in columns:
            columns[name] = table.column(name, factor=True)
        elif not columns[name].levels:
            raise InputError(
                f"Column {name!r} names groups in {bars([name])}, and is a number in another "
                "term. Remove that term, or give it a copy of the column."
            )
    return columns


def _arms(table: Table, column: Column, treated: object, reference: object) -> Arms:
    boolean = column.name in table.names and table.series(column.name).dtype.kind == "b"
    arms = code_arms(column, treated, reference, boolean=boolean)
    if len(arms.labels) > 2:
        table.findings.note(
            "reference-arm", f"The reference arm is {arms.name} = {arms.labels[0]}."
        )
    elif arms.labels != ("0", "1"):
        table.findings.note("treated-level", f"Treated means {arms.name} = {arms.labels[1]}.")
    return arms


def _check_counts(
    table: Table, name: str, observed: np.ndarray, own: np.ndarray, arms: Arms | None
) -> None:
    groups = {"": observed[own]}
    if arms:
        groups = {
            f" with {arms.name} = {text}": observed[own & (arms.group == arm)]
            for arm, text in enumerate(arms.labels)
        }
    for where, seen in groups.items():
        if seen.sum() < 2:
            raise InputError(
                f"The outcome {name!r} is observed in {seen.sum()} of the {len(seen):,} rows"
                f"{where}, and at least 2 are needed. Check the column and its missing values."
            )
    if not arms and observed.all():
        table.findings.note(
            "nothing-missing",
            f"No value of {name!r} is missing, so nothing is adjusted: a mean is the plain mean.",
        )
    if not (arms or own.all()) and (lacking := (own & ~observed).sum()):
        table.findings.note(
            "participation-includes-response",
            f"{lacking:,} rows of the sample lack {name!r}, so π is a member's chance of being in "
            "the sample and having it too.",
        )


def read_known(table: Table, name: str, rows: np.ndarray, arms: Arms | None) -> np.ndarray:
    """Return these rows of a column of probabilities."""
    if arms and len(arms.labels) > 2:
        raise InputError(
            f"`known_propensity` needs two arms, but {arms.name!r} has {listing(arms.labels)}. "
            "Give a `propensity` model instead."
        )
    values = positive(table, name, "known_propensity", rows)
    if values.max() >= 1:
        raise InputError(
            f"Column {name!r} (known_propensity) must lie strictly between 0 and 1, but is 1 or "
            f"more in {(values >= 1).sum():,} rows. Give probabilities, not percentages or weights."
        )
    return values


def _known_elsewhere(
    table: Table, name: str, known: np.ndarray, rows: np.ndarray, arms: Arms | None
) -> np.ndarray:
    """Return the known chance of treatment in a sample's rows, and then in its population's."""
    if not arms:
        raise InputError(
            "Rows that were sampled with known chances need no `population`. Leave it out, and "
            "give 1 over those chances as `weights`."
        )
    if not np.ptp(known):
        return np.full(len(rows), known[0])
    try:
        return read_known(table, name, rows, arms)
    except InputError as error:
        raise InputError(
            f"{error} The known propensities vary, so the population needs those that its units "
            "would have had. Add that column, or give a `propensity` model instead."
        ) from None


def _findings(
    table: Table,
    columns: Mapping[str, Column],
    built: Mapping[str, Built],
    treatment: str | None,
) -> dict[str, Any]:
    """Return the covariates that the designs kept, and all that is to be said of the input."""
    used = set().union(*(each.columns for each in built.values())) - {treatment}
    return {
        "covariates": tuple(
            Covariate(name, column.values, column.levels, name in built["outcome"].columns)
            for name, column in columns.items()
            if name in used
        ),
        "findings": distinct(table.findings, *(each.findings for each in built.values())),
    }

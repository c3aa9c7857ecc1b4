"""From a table and formulas to one checked `Sample`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_dr.core.design import Arms, Design
from bayes_dr.core.findings import Finding, distinct
from bayes_dr.core.follow_up import Durations, FollowUp
from bayes_dr.core.process import observation_process
from bayes_dr.core.sample import REFERENCE, Categories, Covariate, Sample
from bayes_dr.core.specification import FOLLOW_UP_ARGUMENTS, Specification
from bayes_dr.data import survey as surveys
from bayes_dr.data.censoring import censoring
from bayes_dr.data.copies import outcome_copies
from bayes_dr.data.dependence import dependence
from bayes_dr.data.durations import event_name, read_durations
from bayes_dr.data.follow_up import units_of
from bayes_dr.data.glance import Glance
from bayes_dr.data.missing import resolve_gaps, with_indicators
from bayes_dr.data.reference import (
    check_reference,
    describe,
    joined,
    known_elsewhere,
    recount_dropped,
)
from bayes_dr.data.roles import only_grouped, parse_models, read_covariates
from bayes_dr.data.stacked import Stacked, compare_columns
from bayes_dr.data.survey import positive, read_survey
from bayes_dr.data.treatment import read_arms, read_known
from bayes_dr.data.visits import read_visits
from bayes_dr.errors import InputError
from bayes_dr.formula.bars import grouping_notes
from bayes_dr.formula.categories import read_categories
from bayes_dr.formula.design import Built, build
from bayes_dr.formula.formulas import Atom, Formula
from bayes_dr.formula.outcome import left_column, read_outcome
from bayes_dr.io.columns import Column, gaps
from bayes_dr.io.source import open_table
from bayes_dr.io.table import Table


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
    missing_treatment: str = "error",
    na_values: Any = None,
    population: Any = None,
    selection: str | None = None,
    pooling: bool = False,
    shares: bool = False,
    **design: Any,
) -> Sample:
    """Check a table against the formulas, and return the arrays that the estimators work on.

    With `pooling`, a factor may have levels that only it or only the `population` has. With
    `shares`, an outcome may be categorical.
    """
    over_time = {key: design.pop(key, None) for key in FOLLOW_UP_ARGUMENTS}
    has_visits = Specification(outcome, **over_time).has_visits
    for_arms = treated, reference, None if has_visits else response
    if treatment is None and any(x is not None for x in for_arms):
        raise InputError("`treated`, `reference` and `response` apply only with a `treatment`.")
    if treatment is None and missing_treatment != "error":
        raise InputError("`missing_treatment` applies only with a `treatment`. Leave it out.")
    if propensity is not None and known_propensity is not None:
        raise InputError("Give either `propensity` (a model) or `known_propensity`, not both.")
    if selection is not None and (population is None or treatment is None):
        raise InputError(
            "`selection` models who is in the sample, for an effect in another `population`. For "
            "a mean, `propensity` is that model."
        )
    whole = open_table(data, na_values)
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
        missing_treatment=missing_treatment,
        na_values=na_values,
        transported=population is not None,
        **over_time,
    )
    units, layout = units_of(whole, specification, population, design.get("calibrate"))
    table = sampled = surveys.positively_weighted(units, weights)
    left, models = parse_models(table, specification)
    treatment = None if treatment is None else str(treatment)
    followed = bool(left.parts) or has_visits
    categories = read_categories(table, left) if shares and not followed else None
    if categories:
        y = np.where(categories.codes < 0, np.nan, categories.codes == 0)
    else:
        y = np.full(table.length, np.nan) if followed else read_outcome(table, left)
    for role, model in models.items():
        if model.columns >= set(left.columns):
            raise InputError(
                f"The outcome {left.text!r} is among the {role} model's terms. Remove it."
            )

    columns = read_covariates(table, models.values(), treatment)
    skipped = {treatment, *left.columns}.union(*(model.groupings for model in models.values()))
    others = [column for name, column in columns.items() if name not in skipped]
    parts = {part.text: left_column(table, part) for part in left.parts}
    for name, values in {left.text: y, **{k: _numbers(x) for k, x in parts.items()}}.items():
        table.findings.warn("covariate-copies-outcome", *outcome_copies(values, name, others))
    described = None
    grouped = only_grouped(models.values())
    if population is not None:
        columns.pop(treatment or "", None)
        drawn = {"weights": weights, "cluster": cluster, "strata": strata, "fpc": fpc, **design}
        described = describe(population, table, columns, grouped, missing_covariates, drawn)
        table = Stacked(table, Table(described.reference.table), treatment)
        columns = read_covariates(table, models.values(), treatment)
    columns, rows, indicators = resolve_gaps(
        table, columns, treatment, missing_covariates, missing_treatment
    )
    own = rows < whole.length
    own_rows = rows[own]
    added = len(rows) - len(own_rows)
    if described:
        recount_dropped(sampled, len(own_rows))
    y = np.pad(y[own_rows], (0, added), constant_values=np.nan)
    if categories:
        codes = np.pad(categories.codes[own_rows], (0, added), constant_values=-1)
        categories = Categories(categories.levels, codes)
    observed = own if followed else ~np.isnan(y)  # as far as the steps before follow-up go
    arms = None
    if treatment is not None:
        arms = read_arms(table, columns[treatment], treated, reference)
    if not followed:
        _check_counts(table, left.text, observed, own, arms)
    group = np.where(own, arms.group if arms else observed, REFERENCE)
    if "response" in models and observed[own].all():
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
    follow_up: FollowUp | None = None
    if left.parts:
        follow_up = read_durations(
            sampled, left, specification, rows, own, arms, designs["censoring"]
        )
    elif staying := models.get("staying"):

        def design_of(formula: Formula, known: Mapping[str, Column]) -> Design:
            return build(with_indicators(formula, indicators, known), known, rows, arms).design

        assert staying.whole
        follow_up = read_visits(
            whole, layout, left, specification, rows, own, arms, columns, staying.whole, design_of
        )
    known = (
        None if known_propensity is None else read_known(sampled, known_propensity, own_rows, arms)
    )
    spread = None if variance is None else positive(sampled, variance, "variance", own_rows)
    outside = sampled.outside
    if outside is not None and units.outside is not None:  # a unit's other rows were not sampled
        outside = outside & ~units.outside if (outside != units.outside).any() else None
    survey = read_survey(units, own_rows, outside, weights, cluster, strata, fpc, **design)
    if described and known is not None:
        known = known_elsewhere(table, str(known_propensity), known, rows, arms)
    name = left.columns[0] if categories and left.is_factor else left.text
    sample = Sample(
        y=np.where(own, follow_up.outcome(0), np.nan) if follow_up else y,
        group=group,
        labels=arms.labels
        if arms
        else ("population" if described else "nonrespondents", "respondents"),
        outcome_name=event_name(left, follow_up) if isinstance(follow_up, Durations) else name,
        treatment=treatment,
        outcome=designs["outcome"],
        steps=observation_process(designs, effect=bool(arms), transported=bool(described)),
        rows=rows,
        known_propensity=known,
        variance=None if spread is None else np.r_[spread / spread.mean(), np.ones(added)],
        survey=joined(survey, len(own_rows), described) if described else survey,
        table=table.snapshot(),
        population=described.reference if described else None,
        specification=specification,
        follow_up=follow_up,
        categories=categories,
    )
    if described:
        lenient = columns if pooling else grouped
        table.findings.warn(
            "population-differs", *compare_columns(columns, indicators, lenient, sample)
        )
        check_reference(sample, population, columns, left.columns, table.findings)
    sample = replace(sample, **covariates_and_findings(table, columns, built, treatment))
    return replace(sample, findings=(*sample.findings, *_unsaid(sample, specification, left)))


def _numbers(column: Column) -> np.ndarray:
    return np.where(gaps(column), np.nan, column.values)


def _unsaid(sample: Sample, given: Specification, outcome: Atom) -> list[Finding]:
    """Return warnings of censoring or clusters that the table shows, and the call leaves out."""
    if sample.table is None:
        return []
    roles = given.treatment, given.weights, given.strata, given.fpc, given.variance
    glance = Glance(sample.table, sample, {str(name) for name in roles if name is not None})
    findings = [] if outcome.parts else censoring(glance, sample.y[glance.rows], outcome)
    if given.cluster is None and given.replicates is None:
        findings += dependence(glance, sample.table, sample, outcome.columns)
    return findings


def _build_each(
    table: Table,
    models: Mapping[str, Formula],
    columns: Mapping[str, Column],
    indicators: Mapping[str, str],
    rows: np.ndarray,
    arms: Arms | None,
    at_risk: np.ndarray | None,
) -> dict[str, Built]:
    """Return each model's design. One with the outcome model's terms shares its matrix."""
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
            f"{lacking:,} rows of the sample lack {name!r}, so the participation model is of "
            "being in the sample and having it too.",
        )


def covariates_and_findings(
    table: Table,
    columns: Mapping[str, Column],
    built: Mapping[str, Built],
    treatment: str | None,
) -> dict[str, Any]:
    """Return the covariates that the designs kept, and all that is to be said of the input."""
    used = set().union(*(each.columns for each in built.values())) - {treatment}
    in_steps = {name for role in built.keys() - {"outcome"} for name in built[role].columns}
    return {
        "covariates": tuple(
            Covariate(
                name,
                column.values,
                column.levels,
                name in built["outcome"].columns,
                name in in_steps,
            )
            for name, column in columns.items()
            if name in used
        ),
        "findings": distinct(table.findings, *(each.findings for each in built.values())),
    }

"""Each model's formula, by its role, and the columns that the formulas read."""

from collections.abc import Collection

import numpy as np

from bayes_dr.core.design import bars
from bayes_dr.core.specification import Specification
from bayes_dr.data.replicates import replicate_columns
from bayes_dr.errors import InputError
from bayes_dr.formula.formulas import Atom, Formula, parse_left, parse_right, split
from bayes_dr.io import limits
from bayes_dr.io.codes import suspect_codes
from bayes_dr.io.columns import Column, level_numbers, natural
from bayes_dr.io.table import Table


def parse_models(table: Table, given: Specification) -> tuple[Atom, dict[str, Formula]]:
    """Return the outcome, and each model by its role. A dot skips the columns with other roles."""
    replicates = replicate_columns(table, given.replicates, given.weights)
    design = given.weights, given.cluster, given.strata, given.fpc, *replicates
    roles = (given.treatment, given.known_propensity, given.variance, *design)
    special = {table.names[table.position(name)] for name in roles if name is not None}
    treatment = None if given.treatment is None else str(given.treatment)
    left, right = two_sides(given.outcome, "outcome", table)
    reserved = frozenset({*special, *left.columns})
    if treatment in left.columns:
        raise InputError(f"{treatment!r} cannot be both the outcome and the treatment.")

    outcome_model = parse_right(right, table.names, reserved)
    reserved = reserved.union(outcome_model.groupings)
    propensity_model = participation = outcome_model.without(treatment)
    if given.selection is not None:
        participation = _one_side(given.selection, "selection", table, reserved, None)
        if treatment in participation.columns:
            raise InputError(f"The population has no {treatment!r}. Remove it from `selection`.")
    if given.propensity is not None:
        propensity_model = _one_side(given.propensity, "propensity", table, reserved, treatment)
        if treatment in propensity_model.columns:
            raise InputError(f"The treatment {treatment!r} cannot predict itself in `propensity`.")
    models = {"outcome": outcome_model}
    if given.known_propensity is None:
        models["propensity"] = propensity_model
    if treatment is not None and given.response is not None:
        models["response"] = _one_side(given.response, "response", table, reserved, None)
    elif treatment is not None:
        models["response"] = propensity_model.plus(treatment)
    if treatment is not None and (given.transported or given.selection is not None):
        models["selection"] = participation
    if any(treatment in model.groupings for model in models.values()):
        raise InputError(
            f"The treatment cannot have varying intercepts. Remove {bars([str(treatment)])}."
        )
    return left, models


def two_sides(formula: str, argument: str, table: Table) -> tuple[Atom, str]:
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


def only_grouped(models: Collection[Formula]) -> set[str]:
    """Return the columns that have varying intercepts, and are in no other term."""
    terms = {name for model in models for atom in model.atoms for name in atom.columns}
    return {name for model in models for name in model.groupings} - terms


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

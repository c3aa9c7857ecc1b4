"""Each model's formula, by its role, and the columns that the formulas read."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from bayes_dr.core.design import bars
from bayes_dr.core.specification import Specification
from bayes_dr.data.replicates import replicate_columns
from bayes_dr.errors import InputError
from bayes_dr.formula.formulas import Atom, Formula, parse_left, parse_right, spelt_out, split
from bayes_dr.io import limits
from bayes_dr.io.codes import suspect_codes
from bayes_dr.io.columns import Column, level_numbers, natural
from bayes_dr.io.table import Table


def parse_models(table: Table, given: Specification) -> tuple[Atom, dict[str, Formula]]:
    """Return the outcome, and each model by its role. A dot skips the columns with other roles."""
    replicates = replicate_columns(table, given.replicates, given.weights)
    design = given.weights, given.cluster, given.strata, given.fpc, *replicates
    later = auxiliary_columns(table, given)
    roles = (given.treatment, given.known_propensity, given.variance, *design)
    roles += (given.subject, given.visit, *later)
    special = {table.names[table.position(name)] for name in roles if name is not None}
    treatment = None if given.treatment is None else str(given.treatment)
    left, right = two_sides(given.outcome, "outcome", table)
    reserved = frozenset({*special, *left.columns})
    if treatment in left.columns:
        raise InputError(f"{treatment!r} cannot be both the outcome and the treatment.")

    outcome_model = parse_right(right, table.names, reserved)
    if given.baseline is not None:
        baseline = table.names[table.position(given.baseline)]
        if baseline not in outcome_model.columns:
            outcome_model = replace(outcome_model.plus(baseline), groupings=outcome_model.groupings)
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
    with_arm = propensity_model if treatment is None else propensity_model.plus(treatment)
    if left.parts and given.censoring is not None:
        models["censoring"] = _one_side(given.censoring, "censoring", table, reserved, None)
    elif left.parts:
        models["censoring"] = with_arm
    elif given.has_visits:
        staying = _staying(table, left, given, reserved, propensity_model)
        models["staying"] = _at_baseline(staying, {lag_name(left), *later})
    elif treatment is not None and given.response is not None:
        models["response"] = _one_side(given.response, "response", table, reserved, None)
    elif treatment is not None:
        models["response"] = with_arm
    if treatment is not None and (given.transported or given.selection is not None):
        models["selection"] = participation
    if any(treatment in model.groupings for model in models.values()):
        raise InputError(
            f"The treatment cannot have varying intercepts. Remove {bars([str(treatment)])}."
        )
    if (left.parts or given.has_visits) and treatment is None and not given.transported:
        del models["propensity"]  # every unit enters, and its terms only served as a default
    return left, models


def auxiliary_columns(table: Table, given: Specification) -> tuple[str, ...]:
    """Return the columns that `auxiliary` names, as a sum or as a list."""
    if given.auxiliary is None:
        return ()
    if not isinstance(given.auxiliary, str):
        listed = given.auxiliary if isinstance(given.auxiliary, list | tuple) else [given.auxiliary]
        return tuple(dict.fromkeys(table.names[table.position(name)] for name in listed))
    if given.auxiliary in table.names:
        return (given.auxiliary,)
    formula = _one_side(given.auxiliary, "auxiliary", table, frozenset(table.names), None)
    plain = all(len(term) == 1 for term in formula.terms) and not formula.groupings
    if not (plain and formula.terms) or any(atom.code for atom in formula.atoms):
        raise InputError(
            f"`auxiliary` is {given.auxiliary!r}. Give a sum of columns, such as 'early + "
            "adherence', and add any product or transformation to the table as a column."
        )
    return tuple(sorted(formula.columns, key=natural))


def lag_name(left: Atom) -> str:
    """Return what the model for staying calls the previous outcome."""
    return f"lag({left.text})"


def _staying(
    table: Table, left: Atom, given: Specification, reserved: frozenset[str], default: Formula
) -> Formula:
    """Return the model for being seen. By default it adds all that was last measured."""
    lag, later = lag_name(left), auxiliary_columns(table, given)
    if given.response is None:
        for name in (*later, *([] if given.subject is None else [lag])):
            default = default.plus(name)
        return default

    def known_as(match: re.Match[str]) -> str:
        name = match[1].strip().strip("`")
        if name not in (left.text, *later) or given.subject is None:
            raise InputError(
                f"`response` cannot have {match[0]}. With `subject` and `visit`, {lag} is the "
                "previous outcome, and lag() of an `auxiliary` its latest value."
            )
        return f"`{lag}`" if name == left.text else f"`{name}`"

    left_side, right = split(given.response, "response")
    if left_side:
        _one_side(given.response, "response", table, reserved, None)
    text = re.sub(r"\blag\(((?:[^()]|\([^()]*\))*)\)", known_as, right)
    return parse_right(text, (*table.names, lag), reserved | {lag})


def _at_baseline(formula: Formula, later: set[str]) -> Formula:
    """Return a formula that reads the same columns as this one, but for those measured later."""
    atoms = {atom for atom in formula.atoms if later.isdisjoint(atom.columns)}
    mixed = {name for atom in formula.atoms - atoms for name in atom.columns} - later
    terms = frozenset(frozenset({x}) for x in atoms | {Atom(name, (name,)) for name in mixed})
    return Formula(spelt_out(terms), terms, groupings=formula.groupings, whole=formula)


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

"""Which arguments describe an outcome over time, and what cannot go with them."""

from collections.abc import Mapping
from typing import Any

from bayes_dr.core.design import bars
from bayes_dr.core.specification import CENSORED_ARGUMENTS, VISIT_ARGUMENTS, Specification
from bayes_dr.data.long_form import LongForm, one_row_each, read_long_form
from bayes_dr.data.population import Population
from bayes_dr.data.replicates import replicate_columns
from bayes_dr.data.roles import auxiliary_columns, parse_models, two_sides
from bayes_dr.errors import InputError
from bayes_dr.formula.formulas import Formula
from bayes_dr.formula.r_spellings import CENSORING_CURE
from bayes_dr.io.source import open_table
from bayes_dr.io.table import Table


def units_of(
    table: Table, given: Specification, population: Any, calibrate: Any
) -> tuple[Table, LongForm | None]:
    """Return the table with one row read for each unit, and its layout if it has several."""
    if (given.subject is None) != (given.visit is None):
        raise InputError(
            "`subject` and `visit` go together: give both. For rows that merely come in groups, "
            "use `cluster`."
        )
    layout = None if given.subject is None else read_long_form(table, given)
    if not _check_arguments(table, given):
        return table, None
    models = parse_models(table, given)[1]
    _check_models(table, given, models)
    if layout is None:
        return table, None
    roles = [given.treatment, given.known_propensity, given.weights, given.cluster, given.strata]
    roles += [given.fpc, *replicate_columns(table, given.replicates, given.weights)]
    roles += [name for name in getattr(calibrate, "totals", None) or () if name in table.names]
    names = {str(name) for name in roles if name is not None}
    if isinstance(population, Population) and population.data is not None:
        _check_population(open_table(population.data, None), str(given.subject))
    names = names.union(*(model.columns for model in models.values()))
    return one_row_each(table, layout, sorted(names)), layout


def _check_population(table: Table, subject: str) -> None:
    if subject in table.names and table.series(subject).dropna().duplicated().any():
        raise InputError(
            f"The `population` has several rows for a value of {subject!r}, and would count each "
            f"as a unit. Give it one row for each, as with drop_duplicates({subject!r})."
        )


def _check_arguments(table: Table, given: Specification) -> bool:
    """Refuse an argument that the outcome has no use for. Return whether it has any follow-up."""
    censored = bool(two_sides(given.outcome, "outcome", table)[0].parts)
    named = [key for key, value in vars(given).items() if value is not None]
    for key in named:
        if key in CENSORED_ARGUMENTS and not censored:
            raise InputError(f"`{key}` is for a censored time. {CENSORING_CURE}")
        if key in (*VISIT_ARGUMENTS, "auxiliary", "response") and censored:
            raise InputError(
                f"`{key}` does not apply to a Surv() outcome, which takes one row for each unit "
                "and covariates from its start. The model for staying is `censoring`."
            )
        if key in VISIT_ARGUMENTS and given.subject is None:
            raise InputError(f"`{key}` is for visits in long form. Give `subject` and `visit`.")
    followed = censored or given.has_visits
    if followed and given.variance is not None:
        raise InputError("`variance` is for an outcome that is measured once. Leave it out.")
    if followed and given.treatment is None and given.known_propensity is not None:
        raise InputError(
            "Over follow-up, `known_propensity` is that of a `treatment`. Leave it out."
        )
    return followed


def _check_models(table: Table, given: Specification, models: Mapping[str, Formula]) -> None:
    later = auxiliary_columns(table, given)
    left = two_sides(given.outcome, "outcome", table)[0]
    outcome = left.columns
    for name in set(later) & {*outcome, str(given.treatment), str(given.subject), str(given.visit)}:
        raise InputError(f"Column {name!r} has another role. Remove it from `auxiliary`.")
    if given.baseline is not None and (
        str(given.baseline) == str(given.treatment) or table.column(str(given.baseline)).levels
    ):
        raise InputError(
            f"`baseline` is {given.baseline!r}. Name the column that holds the outcome's value "
            "before the first visit, as a number."
        )
    for role, model in models.items():
        if model.groupings:
            raise InputError(
                f"The models of follow-up do not take {bars(model.groupings)}. Give large groups "
                "C(), and sampled ones `cluster`. A subject's own visits need neither."
            )
        for part in (part for part in left.parts if model.columns >= set(part.columns)):
            raise InputError(
                f"{part.text!r} is part of the outcome, and among the {role} model's terms. "
                "Remove it there."
            )
        if given.subject is not None and model.columns >= set(outcome):
            raise InputError(
                "The outcome cannot be among a model's terms. The outcome model adds the earlier "
                f"visits itself, and in `response` the previous one is lag({left.text})."
            )
        for name in model.columns.intersection(later):
            raise InputError(
                f"Column {name!r} is in `auxiliary`, and so follows the treatment. In the {role} "
                "model it would adjust the effect away. Remove it there."
            )
        for name in model.columns & {str(given.visit), str(given.subject)} if given.subject else ():
            raise InputError(
                f"Each visit has models of its own, in which every term has its own coefficient "
                f"and each subject one row. Remove {name!r} from the formulas."
            )

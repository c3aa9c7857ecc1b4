"""The inputs of the regressions that are answers themselves: `propensity` and `coefficients`."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.core.design import Design, bars
from bayes_dr.core.findings import texts
from bayes_dr.core.process import Step
from bayes_dr.core.sample import Sample
from bayes_dr.data import survey as surveys
from bayes_dr.data.missing import count_holes, holes_in, resolve_gaps, with_indicators
from bayes_dr.data.prepare import covariates_and_findings
from bayes_dr.data.roles import read_covariates, two_sides
from bayes_dr.data.survey import read_survey
from bayes_dr.data.treatment import read_arms
from bayes_dr.errors import InputError
from bayes_dr.formula.design import build
from bayes_dr.formula.formulas import parse_right
from bayes_dr.formula.outcome import left_column
from bayes_dr.io.codes import suspect_codes
from bayes_dr.io.source import open_table
from bayes_dr.io.table import Table


def prepare_indicator(
    data: Any,
    formula: str,
    *,
    treated: object = None,
    weights: str | None = None,
    missing_covariates: str = "error",
    na_values: Any = None,
) -> Sample:
    """Return the sample for a propensity model alone, such as ``"t ~ x"``: an effect with y = 0."""
    whole = open_table(data, na_values)
    table = surveys.positively_weighted(whole, weights)
    left, right = two_sides(formula, "formula", table)
    reserved = {*left.columns, *([] if weights is None else [table.names[table.position(weights)]])}
    model = parse_right(right, table.names, frozenset(reserved))
    if model.columns >= set(left.columns):
        raise InputError(f"{left.text!r} cannot predict itself. Remove it from the right.")
    columns = read_covariates(table, [model], None) | {left.text: left_column(table, left)}
    table.findings.warn("suspect-code", *suspect_codes(columns[left.text]), column=left.text)
    columns, rows, indicators = resolve_gaps(table, columns, left.text, missing_covariates)
    arms = read_arms(table, columns[left.text], treated, None)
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
        **covariates_and_findings(table, columns, {"outcome": built}, left.text),
    )


def target_design(data: Any, formula: str, sample: Sample, *, na_values: Any = None) -> Design:
    """Return the design of the regression whose coefficients are wanted, on the sample's rows."""
    table = open_table(data, na_values)
    left, right = two_sides(formula, "formula", table)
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
    columns = read_covariates(table, [model], None)
    if holes := holes_in(columns):
        raise InputError(
            f"Covariates are missing: {count_holes(holes, sample.rows)}. The columns of "
            f"{formula!r} must be complete in the rows analysed."
        )
    built = build(model, columns, sample.rows, shift=False)
    if idle := texts(each for each in built.findings if each.code == "term-without-effect"):
        raise InputError(idle[0])
    if redundant := texts(each for each in built.findings if each.code == "redundant-terms"):
        raise InputError(
            f"Not every coefficient of {formula!r} is defined. {' '.join(redundant)} "
            "Remove those terms."
        )
    return built.design

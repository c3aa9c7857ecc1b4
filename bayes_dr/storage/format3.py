"""Formats 2 and 3, frozen: how each of their records becomes one of format 4.

Format 2 is format 3 without some fields, which have defaults. Each function takes a record's
fields, whose own records are built already, and returns the fields that format 4 would have.
"""

import ast
import re
from collections.abc import Callable
from dataclasses import fields as fields_of
from dataclasses import replace
from typing import Any

from bayes_dr.core.findings import Finding, note, warning
from bayes_dr.core.process import observation_process
from bayes_dr.core.sample import Sample
from bayes_dr.core.specification import Specification
from bayes_dr.io.table import Table

Fields = dict[str, Any]

_UNCODED = "uncoded"  # these formats hold only the text of a finding


def _with_findings(fields: Fields) -> Fields:
    warnings = [warning(_UNCODED, text) for text in fields.pop("warnings", ())]
    notes = [note(_UNCODED, text) for text in fields.pop("notes", ())]
    return fields | {"findings": (*warnings, *notes)}


def _sample(fields: Fields) -> Fields:
    designs = {role: fields.pop(role, None) for role in ("propensity", "response", "selection")}
    steps = observation_process(
        {role: design for role, design in designs.items() if design},
        effect=fields["treatment"] is not None,
        transported=fields.get("population") is not None,
    )
    terms = " ".join(design.formula for design in designs.values() if design)
    covariates = tuple(
        replace(
            each, in_steps=bool(re.search(rf"(?<![\w.]){re.escape(each.name)}(?![\w.])", terms))
        )
        for each in fields.get("covariates", ())
    )
    return _with_findings(fields) | {"steps": steps, "covariates": covariates}


def _selection(fields: Fields) -> Fields:
    roles = {"propensity": "propensity", "response": "response", "selection": "joining"}
    fitted = {role: fields[key] for role, key in roles.items() if fields.get(key)}
    count = 1 + fitted["propensity"].coefficients.shape[1] if "propensity" in fitted else 2
    arms = {"selection": tuple(range(count)), "response": fields["gaps"]}
    applied = {role: where for role, where in arms.items() if role in fitted}
    return {"fitted": fitted, "clip": fields["clip"], "arms": applied}


def _analysis(fields: Fields) -> Fields:
    fields = _with_findings(fields)
    sample = _specified(fields["sample"], _specification(fields.get("call", "")))
    notes: list[Finding] = [
        each for each in (*sample.findings, *fields["estimate"].findings) if each.severity == "note"
    ]
    return fields | {"sample": sample, "findings": (*fields["findings"], *notes)}


def _specified(sample: Sample, given: Specification | None) -> Sample:
    """Return a sample with its specification, and with the sum of its weights."""
    survey = sample.survey
    if survey and not survey.size:  # which only format 3 holds
        size = float(sample.n)
        if given and given.weights is not None and sample.table is not None:
            weights = Table(sample.table, given.na_values).numbers(str(given.weights))
            size = float(weights.values[sample.rows].sum())
        survey = replace(survey, size=size)
    return replace(
        sample,
        specification=given and replace(given, transported=sample.population is not None),
        survey=survey,
        completed=tuple(_specified(table, given) for table in sample.completed),
    )


def _specification(call: str) -> Specification | None:
    """Return what the recorded call said about its table. The text is read, and never run."""

    class Floats(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.Constant:  # as in float('inf')
            return ast.Constant(float(ast.literal_eval(node.args[0])))

    try:
        last: Any = ast.parse(call).body[-1]
        given = {"outcome": last.value.args[1]} | {k.arg: k.value for k in last.value.keywords}
        names = given.keys() & {field.name for field in fields_of(Specification)}
        return Specification(**{k: ast.literal_eval(Floats().visit(given[k])) for k in names})
    except (SyntaxError, ValueError, TypeError, AttributeError, IndexError):
        return None


UPGRADES: dict[str, Callable[[Fields], Fields]] = {
    "analysis": _analysis,
    "sample": _sample,
    "estimate": _with_findings,
    "selection": _selection,
    "choice-draws": _with_findings,
}

"""Formats 2 and 3, frozen: how each of their records becomes one of format 4.

Format 2 is format 3 without some fields, which have defaults. Each function takes a record's
fields, whose own records are built already, and returns the fields that format 4 would have.
"""

import ast
import re
from dataclasses import fields as fields_of
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bayes_dr.core.domains import degrees, degrees_within, domain_rows, main_domain, subgroups
from bayes_dr.core.estimands import Functional
from bayes_dr.core.estimates import Estimates
from bayes_dr.core.findings import note, warning
from bayes_dr.core.fit import Fit
from bayes_dr.core.process import observation_process
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.specification import Specification
from bayes_dr.io.table import Table
from bayes_dr.storage.records import build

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
    fit = _fit(fields["estimate"], sample, fields["settings"])
    notes = [each for each in (*sample.findings, *fit.findings) if each.severity == "note"]
    return fields | {"sample": sample, "estimate": fit, "findings": (*fields["findings"], *notes)}


def _fit(old: Fields, sample: Sample, settings: Settings) -> Fit:
    """Return a fit that held its means over everyone apart from what else was `asked`."""
    old = _with_findings(old)
    estimates = Estimates(
        old["estimands"],
        old["means"],
        old["covariance"],
        settings.level,
        old["draws"],
        old["influence"],
        old["how"],
        old.get("degrees") or degrees(sample),
        averaged=old["posterior"] is not None,
    )
    if old.get("asked"):
        estimates = _with_asked(estimates, old["asked"], sample, settings)
    each = tuple(_fit(table, sample, settings) for table in old.get("each", ()))
    fitted = {key: old[key] for key in ("propensity", "response", "prediction", "posterior")}
    return Fit(estimates, findings=old["findings"], each=each, **fitted)


def _with_asked(means: Estimates, asked: Fields, sample: Sample, settings: Settings) -> Estimates:
    """Join the values that lay by quantile, arm and domain. Their covariance was not kept."""
    k, domains = len(means.labels), [main_domain(sample), *subgroups(sample)]
    labels = [
        replace(target, domain=domain, functional=functional)
        for functional, target, domain in product(
            [Functional(settings.functional, q) for q in settings.q or [None]],
            asked["estimands"],
            domains,
        )
    ]
    own = {
        x: degrees_within(sample, domain_rows(sample, x)) if x else degrees(sample) for x in domains
    }
    freedom = [min(own[x.domain], asked.get("degrees") or np.inf) for x in labels]
    limits = np.full((len(labels), 2), np.nan) if asked["limits"] is None else asked["limits"]
    covariance, draws, influence = asked["covariance"], asked["draws"], None
    main, bayesian = np.equal([x.domain for x in labels], domains[0]), means.averaged.any()
    if covariance is not None:
        joint = main[:, None] == main if bayesian else np.ones_like(covariance)
        apart = block_diag(np.ones((k, k)), joint) == 0
        covariance = np.where(apart, np.nan, block_diag(means.covariance, covariance))
    if means.draws is not None:  # a bootstrap's quantiles had none, and need none
        draws = np.tile(asked["means"], (len(means.draws), 1)) if draws is None else draws
        count = min(len(draws), len(means.draws))
        draws = np.hstack([means.draws[:count], draws[:count]])
    if means.influence is not None or asked["influence"] is not None:
        influence = np.full((sample.n, k + len(labels)), np.nan)
        influence[:, :k] = np.nan if means.influence is None else means.influence
        influence[:, k + np.flatnonzero(main)] = (
            np.nan if asked["influence"] is None else asked["influence"]
        )
    averaged = np.zeros(len(labels), bool)
    if bayesian and draws is not None and settings.scale == "difference" and not settings.q:
        averaged = np.isclose(draws[:, k:].mean(axis=0), asked["means"], rtol=1e-9, atol=0)
    kept = [*range(k), *(k + j for j, x in enumerate(labels) if not x.overall)]
    both = Estimates(
        tuple(range(k + len(labels))),
        np.append(means.values, asked["means"]),
        covariance,
        settings.level,
        draws,
        None,
        means.how + (asked["how"],) * len(labels),
        np.append(means.degrees, freedom),
        np.vstack([means.limits, limits]),
        averaged=np.append(means.averaged, averaged),
    ).select(kept)
    named = tuple((*means.labels, *labels)[j] for j in kept)
    return replace(both, labels=named, influence=None if influence is None else influence[:, kept])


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


def upgrade(name: str, fields: Fields) -> Any:
    """Return today's record for one of these formats."""
    if name == "estimate":  # left to `_analysis`, which knows what it is an estimate of
        return fields
    upgrades = {
        "analysis": _analysis,
        "sample": _sample,
        "selection": _selection,
        "choice-draws": _with_findings,
    }
    return build(name, upgrades.get(name, dict)(fields))

"""The rows that describe another population, and the one design that they share with a sample."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_dr.core.design import Arms
from bayes_dr.core.findings import Findings, prefixed
from bayes_dr.core.sample import Reference, Sample
from bayes_dr.core.survey import Survey
from bayes_dr.data import survey as surveys
from bayes_dr.data.missing import resolve_gaps
from bayes_dr.data.population import Population
from bayes_dr.data.stacked import in_population
from bayes_dr.data.totals import margins
from bayes_dr.data.treatment import read_known
from bayes_dr.errors import InputError
from bayes_dr.io.columns import Column, gaps, listing
from bayes_dr.io.table import Table

_LARGE = 1000  # times the sample: a population whose size is unknown, of which it is no real share


class Described(NamedTuple):
    """A population's rows, with their own design."""

    reference: Reference
    survey: Survey


def describe(
    population: Any,
    table: Table,
    columns: Mapping[str, Column],
    grouped: Collection[str],
    policy: str,
    design: Mapping[str, Any],
) -> Described:
    """Read a population in the covariates `columns` of the user's table, whose design is given."""
    if not isinstance(population, Population):
        raise InputError(
            f"`population` must be a bayes_dr.Population, not {type(population).__name__}. Write "
            "population=bd.Population(survey, weights='pw'), or bd.Population(totals={...})."
        )
    if population.totals is not None:
        reference, survey = _from_totals(population, table, columns, grouped)
    else:
        reference, survey = _from_rows(population, table, columns, policy)
    independent = all(value is None for value in design.values())
    return Described(replace(reference, independent=independent), survey)


def _from_rows(
    population: Population, own: Table, names: Collection[str], policy: str
) -> Described:
    assert population.data is not None
    whole, design = Table(population.data, population.na_values), population.design
    if absent := [name for name in names if name not in whole.names]:
        raise InputError(
            f"The population's table has no column {listing(absent)}. Every covariate of the "
            f"models must be in both tables, under one name; it has {listing(whole.names, 20)}."
        )
    with in_population():
        table = surveys.positively_weighted(whole, population.weights)
        read = {name: table.column(name, words=True) for name in names}
        rows = resolve_gaps(table, {} if policy == "indicator" else read, None, policy)[1]
        if population.census:
            name = population.weights
            counts = surveys.positive(table, name, "weights", rows) if name else np.ones(len(rows))
            survey = _census(counts, f"a census, with counts in {name}" if name else "a census")
        else:
            drawn = surveys.read_survey(whole, rows, table.outside, **design)
            survey = drawn or _one_by_one(len(rows), "a simple random sample")
    own.findings += [prefixed(each, "In the population's table") for each in whole.findings]

    counted = population.census or not np.isclose(survey.size, len(rows), rtol=1e-2)
    if not counted:
        weights = "weights of mean 1" if population.weights else "no weights"
        say = own.findings.warn if population.weights else own.findings.note
        say(
            "population-size-unknown",
            f"The population's rows have {weights}, "
            "so they were taken as a sample of a large population of unknown size. If they are "
            "all of it, give Population census=True; else give it weights that count its units.",
        )
    shared = [x for x in own.names if whole.names.count(x) == 1]
    quiet = Table(population.data, population.na_values)
    frame = pd.DataFrame(
        {name: quiet.series(name).iloc[rows].reset_index(drop=True) for name in shared},
        index=range(len(rows)),
    )
    remarks = population.data.attrs.get("bayes_dr", {})
    frame.attrs = {"bayes_dr": {"codes": remarks["codes"]}} if "codes" in remarks else {}
    kept = np.isin(np.arange(whole.length), rows)
    size = f" for {survey.size:,.0f} units" if counted else ""
    said = f"{len(rows):,} rows{size}; {survey.description}"
    return Described(Reference(frame, said, counted=counted, kept=kept), survey)


def _from_totals(
    population: Population, own: Table, columns: Mapping[str, Column], grouped: Collection[str]
) -> Described:
    """Make up a few rows that have the given totals: the factors' levels are laid side by side."""
    totals = population.totals or {}
    if absent := [name for name in columns if name not in totals]:
        raise InputError(
            f"The population has no totals for {listing(absent)}. Add them, or remove those terms "
            f"from the formulas. It has totals for {listing(totals)}."
        )
    if (size := population.size) is None:
        raise InputError("The totals do not say how many units the population has. Add `size`.")
    factors = {name: total for name in columns if isinstance(total := totals[name], dict)}
    for name in (name for name in columns if columns[name].levels and name not in factors):
        raise InputError(
            f"Column {name!r} is a factor in the formulas, and its total is one number. Give the "
            "totals a count for each of its levels."
        )
    if unused := [name for name in totals if name not in columns]:
        own.findings.note(
            "totals-unused",
            f"The totals of {listing(unused)} were not used: no formula names them.",
        )
    lacking = np.any([np.zeros(own.length, bool), *map(gaps, columns.values())], axis=0)
    if not lacking.all():  # which says if the totals are out of the sample's reach
        margins(population, own, np.flatnonzero(~lacking), {*columns} - {*grouped})

    ends = {name: np.cumsum([*counts.values()]) / size for name, counts in factors.items()}
    cuts = np.unique(np.concatenate([[0, 1], *ends.values()]).round(13))
    middles = (cuts[1:] + cuts[:-1]) / 2
    frame = pd.DataFrame(index=range(len(middles)))
    for name in columns:
        if name in factors:
            frame[name] = np.array([*factors[name]], dtype=object)[ends[name].searchsorted(middles)]
        else:
            frame[name] = np.divide(totals[name], size)  # type: ignore[arg-type]
    said = f"{size:,.0f} units; totals of {', '.join(columns) or 'no column'}"
    return Described(Reference(frame, said, margins=True), _census(size * np.diff(cuts), said))


def recount_dropped(table: Table, kept: int) -> None:
    """Say what it means for a population that only `kept` rows of the user's table remain."""
    weighted = table.length if table.outside is None else np.count_nonzero(~table.outside)
    if kept < weighted:
        table.findings[:] = [each for each in table.findings if each.code != "rows-dropped"]
        table.findings.warn(
            "rows-dropped",
            f"Dropped {weighted - kept:,} rows of the sample for missing values. The rest stand "
            "for the population, so having no gaps counts as part of being in the sample.",
        )


def known_elsewhere(
    table: Table, name: str, known: np.ndarray, rows: np.ndarray, arms: Arms | None
) -> np.ndarray:
    """Return the known probability of treatment in a sample's rows, then its population's."""
    if not arms:
        raise InputError(
            "Rows that were sampled with known probabilities need no `population`. Leave it out, "
            "and give 1 over those probabilities as `weights`."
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


def check_reference(
    sample: Sample,
    population: Population,
    columns: Mapping[str, Column],
    outcome: Collection[str],
    findings: Findings,
) -> None:
    """Refuse totals that the models need and lack. Note the outcome or arms of reference rows."""
    if population.data is None:
        _check_margins(sample, columns, population.totals or {})
    elif unused := [x for x in (*outcome, sample.treatment) if x in [*map(str, population.data)]]:
        findings.note(
            "population-columns-unused",
            f"The population's own values of {listing(unused)} were not used.",
        )


def _check_margins(
    sample: Sample, columns: Mapping[str, Column], totals: Mapping[str, Any]
) -> None:
    """Refuse terms whose totals do not follow from those that are given."""
    known = [np.ones((sample.n, 1))]
    for name, x in ((name, x.values) for name, x in columns.items() if name in totals):
        if isinstance(totals[name], dict):
            known.append(1.0 * np.equal.outer(x, np.unique(x)))
        else:
            known.append((x - x.mean())[:, None] / (x.std() or 1))
    span = np.hstack(known)
    for design in filter(None, (sample.outcome, sample.selection or sample.propensity)):
        for matrix in design.by_arm or [design.matrix]:
            left = np.abs(matrix - span @ np.linalg.lstsq(span, matrix)[0]).max(axis=0)
            if unknown := [design.names[j] for j in np.flatnonzero(left > 1e-6)]:
                raise InputError(
                    f"The population's totals do not give those of {listing(unknown)}. Remove "
                    "such terms, or make each a column of its own and give its total."
                )


def _one_by_one(n: int, description: str) -> Survey:
    return Survey(np.ones(n), np.arange(n), np.zeros(n, int), np.zeros(1), description, n)


def _census(counts: np.ndarray, description: str) -> Survey:
    weights, size = counts / counts.mean(), float(counts.sum())
    return replace(
        _one_by_one(len(counts), description), weights=weights, fraction=np.ones(1), size=size
    )


def joined(own: Survey | None, n: int, described: Described) -> Survey:
    """Return one design for a sample of n rows and a population's, which were drawn apart."""
    own = own or _one_by_one(n, "rows that joined one by one")
    other = described.survey
    size = other.size if described.reference.counted else _LARGE * n
    if size <= n:
        raise InputError(
            f"The population has {size:,.6g} units by its weights or totals, and the sample alone "
            f"has {n:,} rows. They must count its units: if they are shares, or in thousands, "
            "multiply them."
        )
    sampled = [own] if (other.fraction == 1).all() else [own, other]
    return Survey(
        np.concatenate([own.weights, other.weights * size / len(other.weights)]),
        np.concatenate([own.unit, other.unit + len(own.stratum)]),
        np.concatenate([own.stratum, other.stratum + len(own.fraction)]),
        np.concatenate([own.fraction, other.fraction]),
        own.description,
        n + len(other.weights),
        degrees=min(each.degrees_of_freedom for each in sampled),
        samples=(own, other),
    )

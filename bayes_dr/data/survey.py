"""A survey design from the columns that describe it."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.core.design_options import CALIBRATION_METHODS, LONELY, REPLICATE_CENTERS
from bayes_dr.core.survey import Survey
from bayes_dr.data.calibration import calibrated
from bayes_dr.data.replicates import replicate_columns, with_replicates
from bayes_dr.errors import InputError, suggestion
from bayes_dr.io.columns import count_rows, gaps, label, listing
from bayes_dr.io.table import Table


def positive(table: Table, name: str, role: str, rows: np.ndarray) -> np.ndarray:
    """Return these rows of a column that must hold a positive number in each, or an fpc 0."""
    column = table.numbers(name)
    _refuse_gaps(name, role, rows[gaps(column)[rows]])
    values = column.values[rows]
    if len(bad := rows[values < 0 if role == "fpc" else values <= 0]):
        needs = "positive or 0" if role in ("weights", "fpc") else "positive"
        raise InputError(
            f"Column {name!r} ({role}) must be {needs}, but is {label(column.values[bad[0]])} or "
            f"the like in {count_rows(bad)}. Correct those rows, or remove them if they are "
            "outside the population."
        )
    return values


def positively_weighted(table: Table, weights: str | None) -> Table:
    """Return the table with its rows of weight zero blank, so that nothing in them matters."""
    if weights is None or not (zero := table.numbers(weights).values == 0).any():
        return table
    if zero.all():
        raise InputError(f"Column {weights!r} (weights) is 0 in every row. Check how it was made.")
    table.findings.note(
        "zero-weights",
        f"Column {weights!r} (weights) is 0 in {count_rows(np.flatnonzero(zero))}. The estimate "
        "leaves those rows out, and their sampling units still count in its variance.",
    )
    return table.blanking(zero if table.outside is None else zero | table.outside)


def read_survey(
    table: Table,
    rows: np.ndarray,
    outside: np.ndarray | None,
    weights: str | None,
    cluster: str | None,
    strata: str | None,
    fpc: str | None,
    *,
    lonely: str | None = None,
    replicates: Any = None,
    replicate_scale: Any = None,
    replicate_center: str | None = None,
    calibrate: Any = None,
    calibration: str | None = None,
) -> Survey | None:
    """Return the design of these rows, or None if nothing describes one.

    The rows that the mask `outside` marks were sampled too, and add only their units.
    """
    _check_option("lonely", lonely, LONELY, "strata", strata)
    _check_option("replicate_scale", replicate_scale, (), "replicates", replicates)
    _check_option("replicate_center", replicate_center, REPLICATE_CENTERS, "replicates", replicates)
    _check_option("calibration", calibration, CALIBRATION_METHODS, "calibrate", calibrate)
    if all(each is None for each in (weights, cluster, strata, fpc, replicates, calibrate)):
        return None
    if replicates is not None and any(each is not None for each in (cluster, strata, fpc)):
        raise InputError(
            "The `replicates` and their scale already hold the clusters, strata and fpc. Give "
            "either them, or `cluster`, `strata` and `fpc`."
        )
    survey = _one_stage(table, rows, outside, weights, cluster, strata, fpc, lonely)
    parts, view = [survey.description], table if outside is None else table.blanking(outside)
    if names := replicate_columns(table, replicates, weights):
        center = replicate_center or "estimate"
        survey = with_replicates(survey, view, rows, names, weights, replicate_scale, center)
        parts.append(f"{len(names):,} replicates, {names[0]} to {names[-1]}, about the {center}")
    if calibrate is not None:
        method, weighted = calibration or "raking", weights is not None or fpc is not None
        survey = calibrated(survey, view, rows, calibrate, method, weighted)
        parts.append(f"calibrated ({method}) to {', '.join(calibrate.totals) or 'the size'}")
        if outside is not None:
            table.findings.note(
                "zero-weights-not-calibrated",
                "The rows of weight 0 had no part in the calibration. If the totals count such "
                "units too, restore their weights and choose the others with `subset`.",
            )
    return replace(survey, description="; ".join(filter(None, parts)))


def _check_option(
    name: str, value: Any, choices: Collection[str], needs: str, needed: object
) -> None:
    if value is not None and needed is None:
        raise InputError(f"`{name}` applies only with `{needs}`. Give that too, or leave it out.")
    if value is not None and choices and not (isinstance(value, str) and value in choices):
        raise InputError(f"`{name}` cannot be {value!r}. {suggestion(value, choices)}")


def _one_stage(
    table: Table,
    rows: np.ndarray,
    outside: np.ndarray | None,
    weights: str | None,
    cluster: str | None,
    strata: str | None,
    fpc: str | None,
    lonely: str | None,
) -> Survey:
    inside, rows = len(rows), rows if outside is None else np.r_[rows, np.flatnonzero(outside)]
    n = len(rows)
    stratum, names = (
        (np.zeros(n, int), ["all"]) if strata is None else _ids(table, strata, "strata", rows)
    )
    member = np.arange(n) if cluster is None else _ids(table, cluster, "cluster", rows)[0]
    keys, unit = np.unique(stratum * n + member, return_inverse=True)
    if len(keys) > member.max() + 1:
        table.findings.note(
            "clusters-nested",
            f"Values of {cluster!r} recur in several strata; each stratum's are separate clusters.",
        )
    sampled = np.bincount(keys // n)
    parts, w, fraction = [], np.ones(n), np.zeros(len(sampled))
    what = "row" if cluster is None else f"cluster of {cluster!r}"
    if len(np.unique(unit[:inside])) < 2:
        weighted = "" if outside is None else " with a positive weight"
        raise InputError(f"There is only one {what}{weighted}, and a variance needs two or more.")
    if fpc is not None:
        fraction = _fraction(fpc, positive(table, fpc, "fpc", rows), stratum, sampled)
    uncertain = (fraction < 1) & (np.bincount(stratum[:inside], minlength=len(sampled)) > 0)
    if not uncertain.any():
        raise InputError(
            f"Column {fpc!r} (fpc) says that every unit was sampled, which leaves no sampling "
            "variance to estimate. Leave out `fpc`."
        )
    if len(alone := np.flatnonzero(uncertain & (sampled < 2))):
        where = f"only one {what} in stratum {listing(label(names[h]) for h in alone)}"
        if len(alone) == uncertain.sum():
            raise InputError(
                f"Column {strata!r} has {where}, and no stratum shows any variance. Merge the "
                "strata in similar pairs, or leave out `strata`."
            )
        if lonely is None:
            raise InputError(
                f"Column {strata!r} has {where}, so the variance there cannot be estimated. Merge "
                "each such stratum with a similar one, or give lonely='average', 'adjust' or "
                "'remove'. If it has no other unit in the population, say so with `fpc`."
            )
        table.findings.note(
            "lonely-strata", f"Column {strata!r} has {where}. Each such stratum {LONELY[lonely]}."
        )
    if weights is not None:
        w = positive(table, weights, "weights", rows[:inside])
        parts.append(f"weights {weights}")
    elif fpc is not None:
        if not fraction.all():
            raise InputError(
                f"Column {fpc!r} (fpc) has a sampling fraction of 0, which implies no weight. Give "
                "`weights` too."
            )
        w = 1 / fraction[stratum]
        parts.append(f"weights implied by {fpc}")
    if cluster is not None:
        parts.append(f"{len(keys):,} clusters of {cluster}")
    if strata is not None:
        parts.append(f"{len(sampled):,} strata of {strata}")
    if fpc is not None:
        parts.append(f"finite population correction {fpc}")
    size, w = float(w[:inside].sum()), w[:inside] / w.max()
    rule = lonely if lonely and len(alone) else ""
    return Survey(w / w.mean(), unit[:inside], keys // n, fraction, "; ".join(parts), size, rule)


def _refuse_gaps(name: str, role: str, missing: np.ndarray) -> None:
    if len(missing):
        raise InputError(
            f"Column {name!r} ({role}) is missing in {count_rows(missing)}. "
            "Fill it in, or remove those rows."
        )


def _ids(table: Table, name: str, role: str, rows: np.ndarray) -> tuple[np.ndarray, list[object]]:
    """Number a column's values in order of appearance, which is the same for any dtype."""
    codes, values = pd.factorize(table.series(name).iloc[rows])
    blank = np.array([*(isinstance(value, str) and not value.strip() for value in values), True])
    _refuse_gaps(name, role, rows[blank[codes]])
    return codes, list(values)


def _fraction(name: str, fpc: np.ndarray, stratum: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """Return each stratum's sampling fraction. As in R's survey, values above 1 are counts."""
    each = np.zeros(len(sampled))
    each[stratum] = fpc
    if not np.allclose(each[stratum], fpc, rtol=1e-6, atol=0):
        raise InputError(
            f"Column {name!r} (fpc) varies within a stratum. Give each stratum one population "
            "size or sampling fraction, and name the strata with `strata`."
        )
    if each.max() <= 1:
        return each
    if (each < sampled).any():
        h = (each < sampled).argmax()
        raise InputError(
            f"Column {name!r} (fpc) gives a population of {label(each[h])} units where "
            f"{sampled[h]:,} were sampled. Give the number of units (clusters, if there are any) "
            "in each stratum's population, or sampling fractions throughout, with 0 for no "
            "correction."
        )
    return sampled / each

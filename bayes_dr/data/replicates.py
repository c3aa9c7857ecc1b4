"""Replicate weights, as a survey's public file ships them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.core.survey import Survey
from bayes_dr.errors import InputError, suggestion
from bayes_dr.io.columns import count_rows, natural
from bayes_dr.io.table import Table

_RANGE = re.compile(r"(.*?)([0-9]+)([^0-9]*?) *\.\. *\1([0-9]+)\3")
_USUAL_SHARES = 0.6, 1.5  # of a row's variance that a right scale gives it, with some fpc or noise


def replicate_columns(table: Table, replicates: Any, weights: str | None) -> list[str]:
    """Return the columns that a list, a range, a prefix or a pattern names.

    >>> table = Table(pd.DataFrame(columns=["w", "w10", "w9", "wage"]))
    >>> [replicate_columns(table, text, "w") for text in ("w", "w9..w10", "w[0-9]+", "w9, w10")]
    [['w9', 'w10'], ['w9', 'w10'], ['w9', 'w10'], ['w9', 'w10']]
    """
    if replicates is None:
        return []
    if isinstance(replicates, str):
        names = _matching(replicates, [name for name in table.names if name != weights])
    elif isinstance(replicates, Iterable) and getattr(replicates, "ndim", 1) == 1:
        names = list(replicates)
    else:
        raise InputError("`replicates` must name columns of the table, as in 'rw1..rw80'.")
    names = [table.names[table.position(name)] for name in names]
    if len(set(names) - {weights}) < max(len(names), 2):
        raise InputError(
            "`replicates` must name two columns or more, each once, and not that of `weights`."
        )
    return names


def _matching(text: str, names: list[str]) -> list[str]:
    if span := _RANGE.fullmatch(text):
        stem, first, end, last = span.groups()
        numbers = range(int(first), int(last) + 1)[: len(names) + 1]
        return [f"{stem}{number:0{len(first)}}{end}" for number in numbers]
    matched = [name for name in names if re.fullmatch(re.escape(text) + "[._ ]?[0-9]+", name)]
    matched = matched or [name for name in names if fnmatchcase(name, text)]
    with suppress(re.error):
        matched = matched or [name for name in names if re.fullmatch(text, name)]
    if not matched and "," not in text:
        raise InputError(
            f"No columns match replicates={text!r}. Give a list, a range such as 'rw1..rw80', the "
            f"prefix before their numbers, or a pattern such as 'rw*'. {suggestion(text, names)}"
        )
    return sorted(matched, key=natural) or [name.strip() for name in text.split(",")]


def with_replicates(
    survey: Survey,
    table: Table,
    rows: np.ndarray,
    names: list[str],
    weights: str | None,
    scale: Any,
    center: str,
) -> Survey:
    """Return a design of weights alone, with these columns as its replicates."""
    given = np.array([_column(table, name, rows) for name in names])
    replicates = given * (survey.weights.sum() / survey.size)
    factors = replicates / survey.weights
    table.findings.warn("replicates-not-whole", *_check_whole(given, factors, weights))
    # Rounding joins the rows of a unit again. The multiplier keeps usual factors off the halves.
    rounded = pd.DataFrame(np.rint(factors.T * 1000 * np.pi).astype(np.int64))
    unit = pd.factorize(pd.util.hash_pandas_object(rounded, index=False))[0]
    if not unit.any():
        raise InputError(
            "Each of the `replicates` is the same multiple of the weights in every row, so they "
            "show no variance. Check the columns, and that the rows span several sampling units."
        )
    squares = (factors - 1) ** 2
    scale = _scales(scale, squares)
    if not _USUAL_SHARES[0] < (share := _typical(scale @ squares)) < _USUAL_SHARES[1]:
        unless = ""
        if share < 1:
            unless = f", unless it allows for sampling {1 - share:.0%} of the population"
        table.findings.warn(
            "replicate-scale",
            f"`replicate_scale` is {share:.3g} times what the spread of the replicates implies, so "
            f"standard errors are {share**0.5:.3g} times what they should be{unless}. Check it "
            "against the survey's documentation.",
        )
    if negative := int((replicates.min(axis=1) < 0).sum()):
        table.findings.note(
            "negative-replicate-weights",
            f"{negative} of the {len(names)} replicates have negative weights.",
        )
    spectrum = np.linalg.eigvalsh(factors @ factors.T)
    return replace(
        survey,
        unit=unit,
        stratum=np.zeros(unit.max() + 1, int),
        replicates=replicates,
        replicate_scale=scale,
        replicate_center=center,
        degrees=max(int((spectrum > 1e-10 * spectrum.max()).sum()) - 1, 1),
    )


def _column(table: Table, name: str, rows: np.ndarray) -> np.ndarray:
    values = table.numbers(name).values[rows]
    if len(missing := rows[np.isnan(values)]):
        raise InputError(
            f"Column {name!r} (replicates) is missing in {count_rows(missing)}. Fill it in, with 0 "
            "where the replicate leaves a row out."
        )
    return values


def _check_whole(given: np.ndarray, factors: np.ndarray, weights: str | None) -> list[str]:
    """Under every scheme, a row's replicate weights average about its own weight."""
    average = factors.mean(axis=0)
    astray, ratio = np.abs(average - 1), float(np.median(average))
    if weights and np.abs(given.mean(axis=0) - 1).mean() < min(astray.mean() / 2 - 0.005, 0.5):
        raise InputError(
            f"The `replicates` average 1 in each row, not its weight {weights!r}, so they are "
            f"multipliers. Multiply each of those columns by {weights!r}."
        )
    standard_error = factors.std(axis=0) / np.sqrt(len(factors))
    if np.mean(astray > 4 * standard_error + 1e-4) < 0.5:
        return []
    if weights is None:
        raise InputError(
            "Give `weights` too: the full sample's, which the `replicates` vary about."
        )
    problem = (
        f"A row's `replicates` should average its weight {weights!r}, but typically differ from it "
        f"by {np.median(astray):.0%}"
    )
    cure = "Check that these columns go together, and that none was rescaled without the others."
    if abs(ratio - 1) > 0.2:
        raise InputError(f"{problem}. {cure}")
    return [f"{problem}, so the standard error may be far too large. {cure}"]


def _typical(sums: np.ndarray) -> float:
    """Return the median over the rows that vary, which those sampled with certainty do not."""
    return float(np.median(sums[sums >= 1e-6 * sums.max()]))


def _scales(scale: Any, squares: np.ndarray) -> np.ndarray:
    """Return one scale for each replicate.

    Whatever the scheme, a right scale makes each row's Σ scale (factor - 1)² about 1 less its
    sampling fraction. That is a check and a hint, as only the survey's makers know the fraction.
    """
    count = len(squares)
    if scale is None:
        raise InputError(
            "`replicates` need `replicate_scale`, the factor on each squared deviation, from the "
            f"survey's documentation. With R = {count} it is (R - 1)/R for a plain jackknife, "
            "(G - 1)/G for a stratum of G units in a stratified one, 1 for a paired one, 1/R for "
            "BRR or a bootstrap, 1/(R (1 - ρ)²) for Fay's method, and 4/R for successive "
            f"differences. These columns suggest about {1 / _typical(squares.sum(axis=0)):.3g}."
        )
    with suppress(TypeError, ValueError):
        scales = np.broadcast_to(np.asarray(scale, float), count).copy()
        if np.isfinite(scales).all() and scales.min() >= 0 and scales.any():
            return scales
    raise InputError(
        f"`replicate_scale` must be a positive number, or one for each of the {count} replicates."
    )

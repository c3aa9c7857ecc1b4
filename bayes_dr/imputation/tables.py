"""Completed copies of the user's table, from a Bayesian fit."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.arguments import check_seed
from bayes_dr.core import families
from bayes_dr.core.sample import Sample
from bayes_dr.data import limits
from bayes_dr.errors import InputError
from bayes_dr.fitting import Analysis
from bayes_dr.imputation.outcomes import completed_outcomes

# The names of the imputation's number and the row's, for R's mice and for Stata's mi.
_LONG_FORMS = {"mice": (".imp", ".id"), "stata": ("mi_m", "mi_id")}


def imputations(
    analysis: Analysis, m: int = 20, *, long: bool | str = False, random_seed: Any = None
) -> list[pd.DataFrame] | pd.DataFrame:
    """Return the completed tables that `Result.imputations` describes."""
    sample, fit = analysis.sample, analysis.estimate
    if fit.posterior is None or fit.draws is None:
        raise InputError(
            f"{analysis.method.label!r} has no distribution to draw outcomes from, and filling in "
            "its predictions would understate the uncertainty. Fit a Bayesian method: "
            "'bayes-linear' is the counterpart of 'ols', and 'bayes-dr' of 'bc-ols'."
        )
    if sample.observed.all() or sample.table is None:
        raise InputError(f"No value of {sample.outcome_name!r} is missing, so none is imputed.")
    total = len(fit.draws)
    if not isinstance(m, int | np.integer) or isinstance(m, bool) or not 1 <= m <= total:
        raise InputError(
            f"m must be a whole number from 1 to the fit's {total:,} draws, not {m!r}."
        )
    if long not in (True, False, *_LONG_FORMS):
        raise InputError(f"long must be True, False, 'mice' or 'stata', not {long!r}.")
    if m * sample.n * sample.table.shape[1] > limits.TABLE_CELLS:
        raise InputError(
            f"{m:,} copies of this table pass the limit of {limits.TABLE_CELLS:,} cells. "
            "Ask for fewer, or fit a table with fewer columns."
        )
    if sample.survey and len(sample.survey.stratum) < sample.n:
        warnings.warn(
            "The imputations ignore what rows of a cluster share, so pooled intervals may be too "
            "narrow. The fit's own interval allows for the clusters.",
            stacklevel=3,
        )
    rng = analysis.settings.rng("imputations")
    rng = rng if random_seed is None else np.random.default_rng(check_seed(random_seed))
    draws = [(2 * i + 1) * total // (2 * m) for i in range(m)]
    table = sample.table.iloc[sample.rows]
    tables = [_filled(table, analysis, y) for y in completed_outcomes(analysis, draws, rng)]
    if not long:
        return tables
    names = _LONG_FORMS["mice" if long is True else str(long)]
    return _stacked([_filled(table, analysis, sample.y), *tables], sample, *names)


def _filled(table: pd.DataFrame, analysis: Analysis, y: np.ndarray) -> pd.DataFrame:
    """Return a copy with this outcome. An expression, such as log(y), becomes a new column."""
    sample, family, filled = analysis.sample, analysis.settings.family, table.copy()
    names = [str(name) for name in table.columns]
    if sample.outcome_name not in names:
        filled[sample.outcome_name] = y
        return filled
    position = names.index(sample.outcome_name)
    column, values = table.iloc[:, position], y
    examples = [np.flatnonzero(sample.y == value) for value in (0, 1)]
    if family == "bernoulli" and all(map(len, examples)):  # in the user's own words and dtype
        source = np.select(
            [sample.observed, y == 0, y == 1],
            [np.arange(len(y)), examples[0][0], examples[1][0]],
            -1,
        )
        values = column.array.take(source, allow_fill=True)
    elif family not in families.CONTINUOUS and column.dtype.kind in "iu":
        values = pd.array(y, dtype="Int64")
    filled.isetitem(position, values)
    return filled


def _stacked(tables: list[pd.DataFrame], sample: Sample, number: str, row: str) -> pd.DataFrame:
    if taken := [name for name in (number, row) if name in tables[0].columns]:
        raise InputError(
            f"The long form needs the name {taken[0]!r}. Rename that column, and refit."
        )
    stacked = pd.concat(tables, ignore_index=True)
    stacked.insert(0, number, np.repeat(np.arange(len(tables)), sample.n))
    stacked.insert(1, row, np.tile(sample.rows + 1, len(tables)))
    return stacked

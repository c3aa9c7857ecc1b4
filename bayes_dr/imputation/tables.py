"""Completed copies of the user's table: its outcomes from a posterior, and imputed covariates."""

import warnings
from collections.abc import Callable, Iterator
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.core.follow_up import Durations
from bayes_dr.core.sample import Sample
from bayes_dr.data.completed import filled
from bayes_dr.errors import InputError
from bayes_dr.fitting import Analysis
from bayes_dr.imputation.covariates import TABLES
from bayes_dr.imputation.layout import layout_of
from bayes_dr.imputation.outcomes import completed_outcomes
from bayes_dr.io import limits
from bayes_dr.io.columns import natural
from bayes_dr.io.table import Table, remarks
from bayes_dr.io.write import Portable
from bayes_dr.options.arguments import check_seed

# The names of the imputation's number and the row's, for R's mice and for Stata's mi.
_LONG_FORMS = {"mice": (".imp", ".id"), "stata": ("mi_m", "mi_id")}


def imputations(
    analysis: Analysis,
    m: int | None = None,
    *,
    long: bool | str = False,
    random_seed: Any = None,
    complete: Callable[..., Iterator[np.ndarray]] | None = None,
) -> list[pd.DataFrame] | pd.DataFrame:
    """Return the completed tables that `Result.imputations` describes.

    `complete` takes the place of `completed_outcomes`.
    """
    sample, fits = analysis.sample, analysis.each
    if isinstance(sample.follow_up, Durations):
        raise InputError(
            "A fit has no completed tables of a censored time, since its hazard is unknown past "
            "the end of follow-up. For what censoring may hide, use sensitivity()."
        )
    layout = layout_of(sample)
    rows, observed = layout.rows, layout.of_outcomes(layout.outcomes)
    lacking = bool(np.isnan(observed).any())
    m = _count(analysis, m, lacking)
    assert sample.table is not None
    if long not in (True, False, *_LONG_FORMS):
        raise InputError(f"long must be True, False, 'mice' or 'stata', not {long!r}.")
    if m * len(rows) * sample.table.shape[1] > limits.TABLE_CELLS:
        raise InputError(
            f"{m:,} copies of this table pass the limit of {limits.TABLE_CELLS:,} cells. "
            "Ask for fewer, or fit a table with fewer columns."
        )
    for caveat in _caveats(sample, lacking):
        warnings.warn(caveat, stacklevel=3)
    rng = analysis.settings.rng("imputations")
    rng = rng if random_seed is None else np.random.default_rng(check_seed(random_seed))
    tables = [layout.of_table(sample.table)] * (m + 1)
    if sample.completed:
        bases = (fit.sample.table for fit in fits[:m])
        tables = [layout.of_table(x) for x in (_with_gaps(sample), *bases) if x is not None]
    if lacking:
        outcomes = [observed]
        for j, fit in enumerate(fits[:m]):
            total = fit.settings.chains * fit.settings.draws
            draws = [(2 * i + 1) * total // (2 * m) for i in range(j, m, len(fits))]
            outcomes += map(layout.of_outcomes, (complete or completed_outcomes)(fit, draws, rng))
        tables = _filled(tables, sample.outcome_name, np.array(outcomes))
    if not long:
        return tables[1:]
    stacked = _stacked(tables, rows, *_LONG_FORMS["mice" if long is True else str(long)])
    if long == "stata":
        _code_words(stacked, sample, observed)
    return stacked


def _caveats(sample: Sample, lacking: bool) -> Iterator[str]:
    """Yield each reason why an analysis of the tables may not give the fit's answer."""
    survey, given = sample.survey, sample.specification
    clustered = bool(survey and survey.clustered)
    if not sample.in_sample.all():
        yield (
            "The completed tables describe the sample, and have none of the population's rows. "
            "Analyse them with the same `population`, or their answer will differ from the fit's."
        )
        clustered &= bool(given and (given.cluster or given.replicates is not None))
    if lacking and clustered:
        yield (
            "The imputations ignore what rows of a cluster share, so pooled intervals may be too "
            "narrow. The fit's own interval allows for the clusters."
        )
    if survey and survey.calibration:
        yield (
            "The completed tables hold the weights as they were given. Analyse them with the same "
            "`calibrate`, or their answer will differ from the fit's."
        )


def _count(analysis: Analysis, m: int | None, lacking: bool) -> int:
    """Return how many tables to make, or refuse. `lacking` says whether outcomes are missing."""
    sample, fit = analysis.sample, analysis.fit
    if fit.posterior is None and (lacking or not sample.completed):
        raise InputError(
            f"{analysis.method.label!r} has no distribution to draw outcomes from, and filling in "
            "its predictions would understate the uncertainty. Fit a Bayesian method: "
            "'bayes-linear' is the counterpart of 'ols', and 'bayes-dr' of 'bc-ols'."
        )
    if not (lacking or sample.completed) or sample.table is None:
        raise InputError(f"No value of {sample.outcome_name!r} is missing, so none is imputed.")
    most = len(sample.completed) or analysis.settings.chains * analysis.settings.draws
    m = (len(sample.completed) or TABLES) if m is None else m
    if not isinstance(m, int | np.integer) or isinstance(m, bool) or not 1 <= m <= most:
        what = "imputed tables" if sample.completed else "draws"
        cure = " For more, fit again with that `m`." if sample.completed else ""
        raise InputError(
            f"`m` must be a whole number from 1 to the fit's {most:,} {what}, not {m!r}.{cure}"
        )
    return int(m)


def _with_gaps(sample: Sample) -> pd.DataFrame:
    """Return the table with the imputed cells blank, whatever code marked them."""
    assert sample.table is not None
    table = filled(sample.table, sample.donors, sample.shifts)
    for name, (rows, _) in sample.donors.items():
        view = Table(table).blanking(np.isin(np.arange(len(table)), rows))
        table.isetitem(view.position(name), view.series(name))
    return table


def _filled(tables: list[pd.DataFrame], name: str, outcomes: np.ndarray) -> list[pd.DataFrame]:
    """Return a copy of each table with its row of `outcomes`, the first of which has the gaps.

    An expression, such as log(y), becomes a new column.
    """
    names = [str(each) for each in tables[0].columns]
    if name not in names:
        return [table.assign(**{name: y}) for table, y in zip(tables, outcomes, strict=True)]
    position, tables = names.index(name), [table.copy() for table in tables]
    columns = _in_own_words(tables[0].iloc[:, position], outcomes)
    if columns is None:
        columns = _as_numbers(tables[0].iloc[:, position].dtype, outcomes)
        for table in tables:
            table.attrs = deepcopy(table.attrs)
            table.attrs.get("bayes_dr", {}).get("codes", {}).pop(name, None)
    for table, values in zip(tables, columns, strict=True):
        table.isetitem(position, values)
    return tables


def _in_own_words(column: pd.Series, outcomes: np.ndarray) -> list[Any] | None:
    """Copy each imputed value from a row that has it, if there is always one to copy from."""
    seen = np.flatnonzero(~np.isnan(outcomes[0]))
    values, first = np.unique(outcomes[0, seen], return_index=True)
    if column.dtype.kind in "iuf" or not np.isin(outcomes[1:], values).all():
        return None
    sources = np.append(seen[first], -1)[np.searchsorted(values, outcomes)]  # NaN sorts last
    sources[:, seen] = seen
    return [column.array.take(source, allow_fill=True) for source in sources]


def _as_numbers(dtype: Any, outcomes: np.ndarray) -> list[Any]:
    """Return the outcomes in the column's dtype if it can hold them, with gaps, or as floats."""
    own = np.dtype(getattr(dtype, "numpy_dtype", dtype) if dtype.kind in "biuf" else float)
    with np.errstate(invalid="ignore", over="ignore"):
        if dtype.kind == "f":
            return [pd.array(y, dtype="Float64").astype(dtype) for y in outcomes]
        for whole in (own, np.dtype(np.int64)) if dtype.kind in "biu" else ():
            if (outcomes[1:].astype(whole) == outcomes[1:]).all():
                nullable = pd.array(np.zeros(0, whole)).dtype
                return [pd.array(y, dtype="Float64").astype(nullable) for y in outcomes]
    return list(outcomes)


def _code_words(stacked: pd.DataFrame, sample: Sample, observed: np.ndarray) -> None:
    """Have the imputed columns of words written as labelled numbers, as Stata imputes no text."""
    seen = np.flatnonzero(~np.isnan(observed))
    lacking = len(seen) < len(observed)
    for position, (name, column) in enumerate(stacked.items()):
        if lacking and str(name) == sample.outcome_name and column.dtype.kind not in "biuf":
            words = column.iloc[seen]
            codes = dict(zip(words, observed[seen].tolist(), strict=True))
            remarks(stacked)["codes"][name] = codes
        elif str(name) in sample.donors and pd.api.types.infer_dtype(column.dropna()) == "string":
            levels = sorted(column.dropna().unique(), key=natural)
            stacked.isetitem(position, pd.Categorical(column, levels))


def _stacked(tables: list[pd.DataFrame], rows: np.ndarray, number: str, row: str) -> pd.DataFrame:
    if taken := [name for name in (number, row) if name in tables[0].columns]:
        raise InputError(
            f"The long form needs the name {taken[0]!r}. Rename that column, and refit."
        )
    stacked = Portable(pd.concat(tables, ignore_index=True))
    stacked.attrs = deepcopy(tables[0].attrs)
    stacked.insert(0, number, np.repeat(np.arange(len(tables)), len(rows)))
    stacked.insert(1, row, np.tile(rows + 1, len(tables)))
    return stacked

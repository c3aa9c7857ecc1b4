"""Rubin's rules: one answer from the analyses of several completed tables."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.core.estimates import critical_value
from bayes_dr.errors import InputError
from bayes_dr.inference.rubin import rubin
from bayes_dr.options.arguments import between
from bayes_dr.results.regressions import Coefficients
from bayes_dr.results.result import Result


def pool(
    fits: Iterable[Any], se: Any = None, *, df: float | None = None, level: float = 0.95
) -> pd.DataFrame:
    """Combine the analyses of multiply imputed tables by Rubin's rules.

    Parameters
    ----------
    fits
        One for each table: results of `mean`, `effect` or `coefficients`, statsmodels results, or
        estimates.
    se
        With estimates, their standard errors, in the same shape.
    df
        The degrees of freedom that complete data would have, for Barnard and Rubin's adjustment.
        By default, those of a statsmodels fit, which with clusters are their number less one, or
        of a survey design, and otherwise infinite.
    level
        The probability of the interval.

    Returns
    -------
    DataFrame
        For each quantity: estimate, se, low, high, df, and the fraction of missing information.

    Examples
    --------
    >>> pool([1.0, 2.0, 3.0], se=[1.0, 1.0, 1.0])[["estimate", "se", "df"]].round(3)
       estimate     se     df
    0       2.0  1.528  6.125
    """
    fits = fits if isinstance(fits, Iterable) else [fits]
    fits = [*fits.to_numpy()] if isinstance(fits, pd.DataFrame) else list(fits)
    if len(fits) < 2:
        raise InputError(f"Pooling needs the analyses of at least 2 tables, but got {len(fits)}.")
    level = between(0, 1)("level", level)
    df = df if df in (None, np.inf) else between(0, np.inf)("df", df)
    try:
        pairs = None if se is None else zip(fits, np.asarray(se, dtype=float), strict=True)
        parts = [_of_fit(fit) for fit in fits] if pairs is None else [_table(*p) for p in pairs]
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            "Give `pool` a list of fits (of bayes_dr or statsmodels), or a list of estimates "
            "with `se`, a list of as many standard errors."
        ) from None
    first = parts[0]
    if not all(part[["quantity", "log"]].equals(first[["quantity", "log"]]) for part in parts):
        raise InputError("The fits estimate different quantities. Run one analysis on every table.")
    values, errors = (np.array([part[key] for part in parts]) for key in ("estimate", "se"))
    if not (np.isfinite(values).all() and np.isfinite(errors).all() and (errors > 0).all()):
        raise InputError("Every estimate must be finite, with a positive standard error.")

    log = first["log"].to_numpy()  # ratios are pooled as logs
    errors[:, log] /= values[:, log]
    values[:, log] = np.log(values[:, log])
    mean, error, freedom, missing, _ = rubin(values, errors**2, df or first["df"].to_numpy())
    half = critical_value(level, freedom) * error
    ends = np.array([mean, mean - half, mean + half])
    ends[:, log] = np.exp(ends[:, log])
    return pd.DataFrame(
        {
            "quantity": first["quantity"],
            "estimate": ends[0],
            "se": np.where(log, ends[0], 1) * error,
            "low": ends[1],
            "high": ends[2],
            "df": freedom,
            "missing_information": missing,
        }
    )


def _table(estimates: Any, errors: Any, df: Any = np.inf) -> pd.DataFrame:
    values = pd.Series(estimates, dtype=float)
    columns = {"estimate": values.to_numpy(), "se": np.atleast_1d(errors), "df": df, "log": False}
    return pd.DataFrame({"quantity": values.index, **columns})


def _freedom(fit: Any) -> float:
    """Return the degrees of freedom of a statsmodels fit: with clusters, their number less one."""
    if groups := getattr(getattr(fit, "model", None), "num_group", None):  # of a GEE
        return float(groups - 1)
    return getattr(fit, "df_resid_inference", None) or getattr(fit, "df_resid", np.inf)


def _of_fit(fit: Any) -> pd.DataFrame:
    if not isinstance(fit, Result | Coefficients):
        return _table(fit.params, fit.bse, _freedom(fit))
    own = fit._table()
    names = [str(label) for label in own.labels]
    return _table(pd.Series(own.values, names), own.errors, own.degrees).assign(log=own.logged)

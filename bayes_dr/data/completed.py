"""A table with the gaps in its covariates filled from their donors."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.io.table import Table, remarks


def filled(
    table: pd.DataFrame, donors: Mapping[str, np.ndarray], shifts: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """Return a table with each gap copied from its donor, whatever its type, plus any shift."""
    source, copy = Table(table), table.copy(deep=False)
    copy.attrs = deepcopy(table.attrs)
    remarks(copy)["filled"] = True
    for name, (rows, donor) in donors.items():
        position, taken = source.position(name), np.arange(len(table))
        taken[rows], column = donor, table.iloc[:, position]
        if column.dtype.kind not in "biuf":  # it may be text only for a word that marks its gaps
            column = source.blanking(taken != np.arange(len(table))).series(name)
        column = column.iloc[taken].set_axis(table.index)
        if name in shifts:
            if column.dtype.kind not in "iuf":
                column = pd.to_numeric(column, errors="coerce")
            moved = column.iloc[rows].to_numpy(float) + shifts[name]
            if column.dtype.kind != "f" and not _fits(moved, column.dtype):
                column = column.astype(float)
            column = column.copy()
            column.iloc[rows] = pd.Series(moved).astype(column.dtype).array
        copy.isetitem(position, column)
        remarks(copy).get("findings", {}).pop(name, None)
    return copy


def _fits(values: np.ndarray, dtype: Any) -> bool:
    """Return whether a type of integer, of NumPy's or pandas's, can hold these values."""
    limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
    return bool((values == values.round().clip(limits.min, limits.max)).all())

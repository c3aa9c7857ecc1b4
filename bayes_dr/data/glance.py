"""A quick look at every column of a table, whether or not a model uses it."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from bayes_dr.core.sample import Sample

_MOST_ROWS = 4000


class Glance:
    """Evenly spaced rows of a sample's own table, so that a check costs the same at any size.

    Attributes
    ----------
    rows : ndarray of shape (m,)
        Their positions in the sample.
    columns : dict of Series
        Their cells as the user has them, in each column but the `skipped` ones.
    numbers : dict of ndarray of shape (m,)
        The numeric ones among those, as floats with NaN in the gaps.
    """

    def __init__(self, table: pd.DataFrame, sample: Sample, skipped: Collection[str]) -> None:
        n = int(sample.in_sample.sum())
        self.rows = np.linspace(0, n - 1, min(n, _MOST_ROWS)).round().astype(int)
        cells = table.iloc[sample.rows[self.rows]].items()
        self.columns = {str(name): x for name, x in cells if str(name) not in skipped}
        self.numbers = {}
        for name, column in self.columns.items():
            if column.dtype.kind in "iuf":
                values = column.to_numpy(float, na_value=np.nan)
                self.numbers[name] = np.where(np.isinf(values), np.nan, values)


def words(name: object) -> str:
    """Return a name as lower-case words.

    >>> words("osEvent_5yr"), words("np.log(FU.time)")
    ('os event yr', 'np log fu time')
    """
    return " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", str(name))).lower()


def levels(cells: pd.Series, *, sort: bool = False) -> tuple[np.ndarray, Collection[object]]:
    """Return each row's level, or -1 for a gap, and the levels. Lists and the like have none."""
    try:
        codes, values = pd.factorize(cells, sort=sort)
    except (TypeError, NotImplementedError):
        return np.full(len(cells), -1), []
    return codes, values

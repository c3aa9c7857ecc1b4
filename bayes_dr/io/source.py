"""A table from whatever a user gives as one."""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayes_dr.errors import InputError
from bayes_dr.io import limits
from bayes_dr.io.read.files import read
from bayes_dr.io.table import Arrays, Table


def open_table(data: Any, na_values: Any) -> Table:
    """Return a frame, a file or a mapping of columns as a table that has rows."""
    if isinstance(data, str | os.PathLike):
        data = read(data)
    elif isinstance(data, Mapping) and not isinstance(data, Arrays):
        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise InputError(f"`data` does not make a table: {error}.") from None
    elif not isinstance(data, pd.DataFrame) and hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if not isinstance(data, pd.DataFrame | Arrays):
        raise InputError(f"`data` must be a DataFrame or a file's path, not {type(data).__name__}.")
    limits.check_table(*data.shape)
    if not data.shape[0]:
        raise InputError("The table has 0 rows. Check the file, or the filter that made it.")
    return Table(data, na_values)

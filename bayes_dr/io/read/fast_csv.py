"""A quick route through pandas' parser, for text in which every line is one well-formed row.

That parser pads short rows and forgives stray quotes, so the lines are checked first. Anything
irregular is left to the general route, which gives the same table or says what is wrong.
"""

import re
import warnings
from collections.abc import Iterable
from typing import IO, Any

import numpy as np
import pandas as pd

from bayes_dr.io import limits
from bayes_dr.io.read.grid import TEXT

_ROUNDS_EXACTLY = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)


def is_regular(lines: Iterable[str], delimiter: str, width: int) -> bool:
    """Return whether some lines have `width` cells and the rest are empty, within the limits."""
    edge, count = re.escape(delimiter), 0
    quoted = re.compile(rf'"(?<![^{edge}]")[^"]*+(?:""[^"]*+)*+"(?![^{edge}\n])')
    for line in lines:
        bare = quoted.sub("q", line) if '"' in line else line
        if bare.count(delimiter) == width - 1 and '"' not in bare:
            count += 1
        elif line != "\n":
            return False
    limits.check_table(count, width)
    return count > 0


def regular_columns(text: IO[str], delimiter: str, skip: int) -> list[np.ndarray] | None:
    """Return each column below line `skip`: as numbers if it plainly is, else as trimmed text."""

    def parse(**options: Any) -> pd.DataFrame:
        text.seek(0)
        for _ in range(skip):
            text.readline()
        return pd.read_csv(text, sep=delimiter, header=None, keep_default_na=False, **options)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # such a column is read again
        exact = {} if _ROUNDS_EXACTLY else {"float_precision": "round_trip"}
        parsed = parse(na_values=["", "NA"], **exact)
    # Past 2**53, whole numbers may be IDs, which floats would merge.
    columns = {
        j: column.to_numpy()
        for j, column in parsed.items()
        if column.dtype.kind in "if" and not (np.abs(column.to_numpy(float)) >= 2**53).any()
    }
    others, width = [j for j in parsed if j not in columns], parsed.shape[1]
    del parsed
    for j, column in parse(usecols=others, dtype=object).items() if others else ():
        cells = column.tolist()
        if any(mark in "".join(cells) for mark in "\ufeff\x1a"):
            return None
        columns[j] = np.array(list(map(str.strip, cells)), dtype=TEXT)
    return [columns[j] for j in range(width)]

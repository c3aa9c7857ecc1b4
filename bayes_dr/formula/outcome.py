"""The left of a formula as numbers."""

import re

import numpy as np
import pandas as pd

from bayes_dr.errors import InputError
from bayes_dr.formula.expressions import evaluate
from bayes_dr.formula.formulas import Atom
from bayes_dr.io import dates
from bayes_dr.io.codes import suspect_codes
from bayes_dr.io.columns import (
    TRUTH,
    Column,
    as_factor,
    count_rows,
    gaps,
    label,
    level_numbers,
    listing,
    select,
)
from bayes_dr.io.table import Table

_HANDLES_GAPS = re.compile(r"\b(fillna|isna|isnull|notna|notnull|isnan|nan_to_num)\b")


def left_column(table: Table, atom: Atom) -> Column:
    """Return a column or an expression in columns, missing wherever one of those is.

    So ``I(y > 3)`` does not turn a nonrespondent into a "no". An expression that deals with gaps
    itself, such as ``y.notna()``, sees every row.
    """
    if atom.code is None:
        column = table.column(atom.text, words=True)
        if column.dated:
            raise dates.refusal(atom.text, atom.spelt, column.dtype)
        return column
    columns = {name: table.column(name, words=atom.mentions_text) for name in atom.columns}
    for column in columns.values():
        table.findings.warn("suspect-code", *suspect_codes(column), column=column.name)
    known = ~np.any([gaps(column) for column in columns.values()], axis=0)
    if _HANDLES_GAPS.search(atom.code):
        known[:] = True if table.outside is None else ~table.outside
    y = np.full(len(known), np.nan)
    if not known.any():
        return Column(atom.text, y)
    value = evaluate(atom, {name: select(column, known) for name, column in columns.items()}, {})
    if np.shape(value) != (known.sum(),):
        raise InputError(f"{atom.text!r} does not give one number for each row. Correct it.")
    series = pd.Series(np.asarray(value), index=np.flatnonzero(known)).infer_objects()
    if series.dtype.kind not in "biuf":
        return as_factor(atom.text, series.reindex(range(len(y))))
    y[known] = series
    _refuse_infinite(atom, known & ~np.isfinite(y))
    return Column(atom.text, y)


def read_outcome(table: Table, atom: Atom) -> np.ndarray:
    """Return the outcome of every row, NaN where it is missing."""
    column = left_column(table, atom)
    y = column.values
    doubts = suspect_codes(column) if atom.code is None else []
    if column.levels:
        words = [level.strip().casefold() for level in column.levels]
        if set(words) <= TRUTH.keys():
            y = np.array([*(TRUTH[word] for word in words), np.nan])[y]
            table.findings.note(
                "outcome-coding", f"The outcome {atom.text!r} counts yes or true as 1, else 0."
            )
        elif column.codes:
            codes = [column.codes[level] for level in column.levels]
            y = np.append(codes, np.nan)[y]
            key = listing(
                f"{label(c)} = {t}" for c, t in sorted(zip(codes, column.levels, strict=True))
            )
            table.findings.note(
                "outcome-coding",
                f"The outcome {atom.text!r} uses the codes behind its labels: {key}.",
            )
        elif atom.code is None and not np.isnan(level_numbers(column)).all():
            y = table.numbers(atom.text).values
        else:
            raise InputError(
                f"The outcome {atom.text!r} holds text ({listing(column.levels)}). Give numbers "
                f'or yes/no, or choose the event, as in "I({atom.text} == '
                f"{column.levels[-1][:80]!r}) ~ ...\". For each level's share, write "
                f'"C({atom.spelt}) ~ ...". List text that means missing in na_values.'
            )
    _refuse_infinite(atom, np.abs(y) > 1e150)
    if column.codes and not doubts:  # any code that lies apart is averaged, whatever its label
        doubts = suspect_codes(Column(atom.text, y))
    table.findings.warn("suspect-code", *doubts, column=atom.text)
    return y


def _refuse_infinite(atom: Atom, bad: np.ndarray) -> None:
    if bad.any():
        raise InputError(
            f"The outcome {atom.text!r} is infinite, undefined or too large in "
            f"{count_rows(np.flatnonzero(bad))}. Correct those rows, or use a transformation "
            "that suits every value (np.log1p allows zeros)."
        )

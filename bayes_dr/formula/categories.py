"""An outcome that is a category, as against a number or a yes or no."""

import numpy as np

from bayes_dr.core.sample import Categories
from bayes_dr.errors import InputError
from bayes_dr.formula.formulas import Atom
from bayes_dr.formula.outcome import left_column
from bayes_dr.io.codes import suspect_codes
from bayes_dr.io.columns import TRUTH, Column, level_numbers, refuse_stray_words
from bayes_dr.io.table import Table

MOST_LEVELS = 60  # each of which has a fit of its own


def read_categories(table: Table, atom: Atom) -> Categories | None:
    """Return the level of every row, if the outcome is categorical."""
    asked = atom.is_factor and atom.text == f"C({Atom(atom.columns[0], ()).spelt})"
    column = table.column(atom.columns[0], factor=True) if asked else left_column(table, atom)
    if len(column.levels) < 2 or _is_binary(column) or not (asked or _is_categorical(column)):
        return None
    spelt = Atom(column.name, ()).spelt if asked else atom.spelt
    as_numbers = _for_the_codes(column, spelt)
    if len(column.levels) > MOST_LEVELS:
        raise InputError(
            f"The outcome {atom.text!r} has {len(column.levels):,} levels, and shares are "
            f"estimated for at most {MOST_LEVELS}. Merge some, or choose one, as in "
            f'"I({spelt} == {column.levels[0][:80]!r}) ~ ...".{as_numbers}'
        )
    table.findings.warn("suspect-code", *suspect_codes(column), column=column.name)
    table.findings.note(
        "categorical-outcome",
        f"The outcome {atom.text!r} is categorical, so each of its {len(column.levels)} levels has "
        f"an estimate.{as_numbers}",
    )
    return Categories(column.levels, column.values)


def _for_the_codes(column: Column, spelt: str) -> str:
    """Say how to ask for the mean of the numbers behind the levels, if there are any."""
    if column.codes or not np.isnan(level_numbers(column)).any():
        return f" For the mean of its codes, write 'I({spelt}.astype(float)) ~ ...'."
    if column.dtype is not None and column.dtype.ordered:
        return f" For the mean of its codes, from 0, write 'I({spelt}.cat.codes) ~ ...'."
    return ""


def _is_binary(column: Column) -> bool:
    """Return whether the levels are yes and no, or stand for 0 and 1."""
    words = {level.strip().casefold() for level in column.levels}
    codes = [column.codes[x] for x in column.levels] if column.codes else level_numbers(column)
    return words <= TRUTH.keys() or set(codes) == {0, 1}


def _is_categorical(column: Column) -> bool:
    """Return whether the levels are categories, rather than numbers that are stored as labels."""
    if column.codes:
        return True
    numbers = ~np.isnan(level_numbers(column))
    if numbers.all() and not 2 < len(column.levels) <= MOST_LEVELS:
        return False
    if column.dtype is not None:  # pandas mixes numbers with words if only some codes have labels
        return column.dtype.categories.inferred_type not in ("mixed", "mixed-integer")
    if numbers.any() or len(column.levels) == 2:
        return False
    refuse_stray_words(column)
    return 2 * len(column.levels) <= (column.values >= 0).sum()  # or else it is free text

"""The largest inputs that are accepted. Each is checked before the memory is taken."""

from bayes_dr.errors import InputError

FILE_BYTES = 4_000_000_000  # on disk, and again when unpacked
LINE_CHARACTERS = 10_000_000
ROWS = 20_000_000
COLUMNS = 50_000  # of a table
TABLE_CELLS = 500_000_000
FORMULA_PRODUCTS = 100_000  # formed while a formula is expanded, before repeats are merged
DESIGN_COLUMNS = 2_000
DESIGN_CELLS = 250_000_000  # a model that names the treatment is also held once for each arm
LEVELS = 1_000
ARMS = 20


def check_bytes(size: int) -> None:
    """Refuse a file that is too large."""
    if size > FILE_BYTES:
        raise InputError(
            f"The file holds at least {size:,} bytes; the limit is {FILE_BYTES:,}. Keep only the "
            "columns that the analysis uses."
        )


def check_table(rows: int, columns: int) -> None:
    """Refuse a table that is too large."""
    for count, limit, what, cure in (
        (rows, ROWS, "rows", "Analyse a random sample of them"),
        (columns, COLUMNS, "columns", "Keep only those that the analysis uses"),
        (rows * columns, TABLE_CELLS, "cells", "Keep only the columns that the analysis uses"),
    ):
        if count > limit:
            raise InputError(f"The table has {count:,} {what}; the limit is {limit:,}. {cure}.")


def check_design(formula: str, rows: int, columns: int) -> None:
    """Refuse a model matrix that is too large."""
    if columns > DESIGN_COLUMNS:
        raise InputError(
            f"The formula {formula[:200]!r} needs at least {columns:,} columns; the limit is "
            f"{DESIGN_COLUMNS:,}. Use fewer interactions, or merge levels of its factors."
        )
    if rows * columns > DESIGN_CELLS:
        raise InputError(
            f"The formula {formula[:200]!r} needs {rows * columns:,} cells ({columns:,} columns); "
            f"the limit is {DESIGN_CELLS:,}. Use fewer terms, or a random sample of the rows."
        )


def check_levels(name: str, levels: int, rows: int) -> None:
    """Refuse a factor that has too many levels, or hardly a level with two rows."""
    if levels > LEVELS or levels > max(20, rows / 2):
        raise InputError(
            f"{name!r} has {levels:,} different values in {rows:,} rows, so it looks like an ID "
            f"rather than a factor (the limit is {LEVELS:,} levels, with two rows to a level). "
            "Leave it out of the formula, merge its levels, or convert it to numbers."
        )

"""A column of a second table, read as the first table's was, however it is stored."""

from dataclasses import replace

import numpy as np

from bayes_dr.data.treatment import meaning
from bayes_dr.errors import InputError
from bayes_dr.io.columns import TRUTH, Column, gaps, level_numbers
from bayes_dr.io.table import Table


def like(own: Column, table: Table) -> Column:
    """Return a table's column in the terms of `own`. Levels that `own` lacks come after its own."""
    name = own.name
    column = table.column(name, factor=bool(own.levels), words=True)
    if gaps(column).all():
        return replace(own, values=np.full(table.length, -1 if own.levels else np.nan))
    if own.levels:
        places = _positions(own, column)
        others = [level for level, place in zip(column.levels, places, strict=True) if place < 0]
        places[places < 0] = len(own.levels) + np.arange(len(others))
        values = np.append(places, -1)[column.values]
        return replace(own, values=values, levels=(*own.levels, *others))
    if own.dated:
        kinds = [x.dated and (x.dtype.kind, not getattr(x.dtype, "tz", 0)) for x in (own, column)]
        if kinds[0] != kinds[1]:
            raise InputError(f"Column {name!r} was of type {own.dtype} in the fit. Convert it.")
        return column
    words = [level.strip().casefold() for level in column.levels]
    if column.codes:
        numbers = [column.codes[level] for level in column.levels]
    elif words and set(words) <= TRUTH.keys() and np.isin(own.values[~gaps(own)], (0, 1)).all():
        numbers = [TRUTH[word] for word in words]
    else:
        return table.numbers(name)
    return Column(name, np.append(numbers, np.nan)[column.values])


def _positions(own: Column, new: Column) -> np.ndarray:
    """Find each new level among `own`: by its text, as a yes or a no, or by its number; or -1."""
    exact = {level: j for j, level in enumerate(own.levels)}
    truths = [*map(meaning, own.levels)]
    numbers = [meaning(own.codes.get(level, level)) for level in own.levels]
    positions = []
    for level, number in zip(new.levels, level_numbers(new), strict=True):
        if level in exact:
            positions.append(exact[level])
            continue
        if level.strip().casefold() in TRUTH and {"0", "1"} <= set(truths):
            key, keys = meaning(level), truths
        else:
            number = number if own.codes else new.codes.get(level, number)
            key, keys = meaning(number), [] if np.isnan(number) else numbers
        positions.append(keys.index(key) if keys.count(key) == 1 else -1)
    return np.array(positions)

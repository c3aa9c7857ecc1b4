"""The point estimates of many replicates at once, where a study wants nothing else of them.

Their tables are joined end to end and prepared as one, which gives each the model it would have
had alone if every term is computed row by row.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd

from bayes_dr.core.estimates import contrast
from bayes_dr.core.families import FAMILIES
from bayes_dr.core.fit import Cache
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tiles import keep_memory
from bayes_dr.errors import InputError
from bayes_dr.formula.formulas import parse_right, split
from bayes_dr.inference import frequentist
from bayes_dr.io.table import Arrays
from bayes_dr.options.methods import Method, method_options
from bayes_dr.simulation import stack
from bayes_dr.simulation.estimators import Function
from bayes_dr.simulation.scenarios import Cell, Drawn
from bayes_dr.simulation.sharing import Samples

# The most that a stack holds
_SAMPLES = 100
_ROWS = 50_000
_CELLS = 2_000_000


def stack_size(rows: int, columns: int) -> int:
    """Return how many tables of this shape to take together; with 1, there is nothing to gain."""
    return max(min(_SAMPLES, _ROWS // max(rows, 1), _CELLS // max(rows * columns, 1)), 1)


def suits(method: Method, settings: Settings) -> bool:
    """Return whether a stack can give all that a study records of a method."""
    wanted = settings.estimand_only and settings.scale == "difference"
    linear = FAMILIES[settings.family].linear and settings.outcome_link in (None, "identity")
    plain = method_options(method).keys() <= {"classes", "form", "correction"}
    plain = plain and method.name != "tmle" and settings.weighting is None
    return wanted and linear and plain and settings.se == "none" and settings.clip is None


def estimates(
    tables: Sequence[Drawn],
    prepare: Callable[[Drawn, Cell], Sample],
    cells: Sequence[Cell],
    methods: Sequence[tuple[Method | Function, Settings]],
) -> np.ndarray:
    """Return the estimates, (tables, cells, methods).

    NaN marks a fit that must be made by itself, which then gives any warning or error.
    """
    values = np.full((len(tables), len(cells), len(methods)), np.nan)
    if (table := _joined(tables)) is None:
        return values
    keep_memory()
    samples, cache = Samples(partial(prepare, table), cells, True), Cache()
    for i, cell in enumerate(cells):
        with suppress(InputError):
            if not (_row_by_row(cell, table) and stack.suits_sample(samples[cell])):
                continue
            sample, ordinary = stack.stacked(samples[cell], len(tables), cache)
            for j, (method, settings) in enumerate(methods):
                if isinstance(method, Method) and suits(method, settings):
                    values[ordinary, i, j] = _estimand(sample, method, settings, cache)[ordinary]
    return np.where(np.isfinite(values), values, np.nan)


def _joined(tables: Sequence[Drawn]) -> Drawn | None:
    """Return the tables end to end, if they are alike in all but their values."""
    first = tables[0]
    if isinstance(first, Arrays):
        return Arrays({name: np.concatenate([table[name] for table in tables]) for name in first})
    frames = [table for table in tables if isinstance(table, pd.DataFrame)]
    if all(len(each) == len(first) and each.dtypes.equals(first.dtypes) for each in frames):
        joined = pd.concat(frames, ignore_index=True)
        return joined if joined.attrs or not any(each.attrs for each in frames) else None
    return None


def _row_by_row(cell: Cell, table: Drawn) -> bool:
    """Return whether the formulas hold only columns, their powers and products of these."""
    names, left = tuple(map(str, table)), split(cell.outcome, "outcome")[0]
    sides = [split(formula, "propensity")[1] for formula in (cell.outcome, cell.terms)]
    atoms = [atom for side in sides for atom in parse_right(side, names, frozenset()).atoms]
    return left.strip("`") in names and all(atom.power for atom in atoms)


def _estimand(sample: Sample, method: Method, settings: Settings, cache: Cache) -> np.ndarray:
    with np.errstate(all="ignore"):
        values = frequentist.means(
            method.name, method_options(method), stack.Stack(sample, settings, cache)
        )
    means = np.column_stack([mean.value for mean in values])
    return contrast(means[:, 1], means[:, 0], settings.scale) if sample.treatment else means[:, 0]

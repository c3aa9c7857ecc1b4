"""The table that the user's `model` function is given."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from bayes_dr.core.sample import Sample
from bayes_dr.data.new_rows import specification_of
from bayes_dr.data.roles import parse_models
from bayes_dr.io.draws import levels_of
from bayes_dr.io.source import open_table


def named_columns(sample: Sample) -> tuple[str, ...]:
    """Return the columns on the right of the formulas."""
    given = specification_of(sample)
    table = open_table(sample.table, given.na_values)
    models = parse_models(table, given)[1].values()
    return tuple(name for name in table.names if any(name in model.columns for model in models))


def model_table(sample: Sample, named: Collection[str]) -> pd.DataFrame:
    """Return the formulas' covariates; for an effect once for each arm, with the treatment set.

    A column is the user's own, unless it had to be read as numbers or have its gaps filled.
    """
    assert sample.table is not None
    source = open_table(sample.table, None)
    given = {name: source.series(name).iloc[sample.rows].reset_index(drop=True) for name in named}
    table = pd.DataFrame(index=range(sample.n))
    for x in sample.covariates:
        own = given.get(x.name)
        if own is None or own.isna().any() or not (x.levels or (own == x.values).all()):
            table[x.name] = np.array(x.levels)[x.values.astype(int)] if x.levels else x.values
        else:
            table[x.name] = own
    # A design drops a column that others determine, but a hierarchical model may want it.
    for name in named:
        if name not in (*table, sample.treatment) and given[name].notna().all():
            table[name] = given[name]
    if sample.treatment is None:
        return table
    arms = levels_of(sample).repeat(sample.n).reset_index(drop=True)
    return pd.concat([table] * len(sample.arms), ignore_index=True).assign(
        **{sample.treatment: arms}
    )

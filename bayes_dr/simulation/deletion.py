"""A user's complete table as a population: draw its rows, and delete outcomes by a rule."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from scipy.special import expit

from bayes_dr.data.prepare import prepare
from bayes_dr.errors import InputError
from bayes_dr.io.read.files import read
from bayes_dr.simulation.populations import share

_EXAMPLE = "such as 'expit(1 - scale(age))' or 'where(age > 50, 0.3, 0.9)'"


@dataclass(frozen=True, eq=False)
class Resampler:
    """Draws rows with replacement, so that the table's own mean is the truth."""

    table: pd.DataFrame
    y: str
    probability: np.ndarray  # that each row's outcome is observed
    weights: np.ndarray

    def __call__(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        rows = rng.integers(len(self.table), size=n)
        drawn = self.table.take(rows).reset_index(drop=True)
        seen, full = rng.random(n) < self.probability[rows], drawn[self.y]
        return drawn.assign(**{self.y: full.where(seen), f"{self.y}_full": full})

    @property
    def sizes(self) -> tuple[int]:
        """The sample size to use if none is given."""
        return (len(self.table),)

    def mean(self, estimand: str) -> float:
        """Return the true value of an estimand."""
        counts = self.weights * share(estimand, self.probability)
        if not counts.any():
            raise InputError(f"Under the rule `observe` there are no {estimand}. Change the rule.")
        return float(np.average(self.table[self.y], weights=counts))


def resampler(data: Any, y: str, outcome: str, rule: Any, columns: Mapping[str, Any]) -> Resampler:
    """Check a table and its rule. `columns` holds the options that describe the data."""
    if rule is None:
        raise InputError(
            f"Give `observe`: the probability that a row's outcome is seen, {_EXAMPLE}."
        )
    for key in columns.keys() & {
        "cluster",
        "strata",
        "fpc",
        "replicates",
        "calibrate",
        "population",
    }:
        raise InputError(
            f"A table's rows are drawn one by one, which would not respect `{key}`. Leave it out, "
            "or write the design as a function of (n, rng)."
        )
    table = data
    if not isinstance(data, pd.DataFrame):
        table = read(data, na_values=columns.get("na_values"))
    sample = prepare(table, outcome, **columns)
    if y not in table:
        raise InputError(f"The outcome {y!r} must be a column, so that it can be deleted. Add it.")
    if not sample.observed.all():
        raise InputError(
            f"Column {y!r} is missing in {(~sample.observed).sum()} rows, so its true mean is "
            "unknown. Give a complete table, such as the rows that have it."
        )
    table = table.take(sample.rows).assign(**{y: sample.y})
    return Resampler(table, y, probabilities(table, rule), sample.weights)


def probabilities(table: pd.DataFrame, rule: Any) -> np.ndarray:
    """Evaluate a rule: a number, a function of the table, or an expression in its columns.

    >>> probabilities(pd.DataFrame({"age": [30, 60]}), "where(age > 50, 0.3, 0.9)")
    array([0.9, 0.3])
    """
    try:
        if isinstance(rule, str):
            context = {"expit": expit, "where": np.where, "_ones": np.ones(len(table))}
            values = formulaic.model_matrix(
                f"0 + I(_ones * ({rule}))", table, context=context, na_action="ignore"
            ).squeeze(axis=1)
        else:
            values = rule if isinstance(rule, Real) else rule(table.copy())
        probability = np.broadcast_to(np.asarray(values, dtype=float), len(table)).copy()
    except Exception as error:
        cause = error.__cause__ or error
        raise InputError(
            f"Cannot evaluate `observe`: {str(cause).partition(chr(10))[0]}. Give one "
            f"probability for each row, {_EXAMPLE}."
        ) from error
    if outside := int((~((probability >= 0) & (probability <= 1))).sum()):
        raise InputError(
            f"`observe` is missing or outside 0 to 1 in {outside} of {len(table)} rows. It is a "
            "probability: wrap log-odds in expit(...)."
        )
    if not probability.any():
        raise InputError("`observe` is 0 in every row, so no outcome would be seen. Raise it.")
    return probability

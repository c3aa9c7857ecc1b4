"""Several methods' answers on one sample, and which of them disagree."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bayes_dr.core.estimate import Cache
from bayes_dr.core.quantities import Quantity, answer_rows
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.errors import InputError
from bayes_dr.fitting import Analysis, run
from bayes_dr.options.methods import Method, traits


class Answer(NamedTuple):
    """One method's value of one estimand. With an `error`, its numbers are NaN."""

    method: Method
    quantity: Quantity
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    error: str = ""

    @property
    def adjusted(self) -> bool:
        """Whether the method uses a model. To differ from one that does not is no fault."""
        entry = traits(self.method)
        return entry.uses_outcome or entry.uses_propensity


def answers_of(fit: Analysis) -> list[Answer]:
    """Return a fit's answer for the estimand, or for each contrast, quantile and subgroup."""
    rows = answer_rows(fit.sample, fit.settings, fit.estimate)
    return [Answer(fit.method, row, fit.warnings, fit.estimate.notes) for row in rows]


def fit_each(sample: Sample, methods: Sequence[Method], each: Sequence[Settings]) -> list[Answer]:
    """Fit every method, and each model that they share once."""
    found, cache = [], Cache()
    for method, settings in zip(methods, each, strict=True):
        try:
            found += answers_of(run(sample, method, settings, cache))
        except (InputError, ArithmeticError, np.linalg.LinAlgError) as error:
            unknown = Quantity(settings.estimand, np.nan, np.nan, np.nan, np.nan)
            found.append(Answer(method, unknown, error=str(error)))
    return found


def apart(answers: Sequence[Answer]) -> list[tuple[Answer, Answer]]:
    """Return the pairs of answers to one question that lie outside each other's intervals."""

    def outside(one: Quantity, other: Quantity) -> bool:
        return one.name == other.name and (one.estimate < other.low or one.estimate > other.high)

    pairs = combinations(answers, 2)
    return [
        (a, b)
        for a, b in pairs
        if outside(a.quantity, b.quantity) and outside(b.quantity, a.quantity)
    ]

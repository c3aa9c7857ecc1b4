"""Several methods' answers on one sample, and which of them disagree."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bayes_dr.core.estimates import Quantity
from bayes_dr.core.fit import Cache
from bayes_dr.core.quantities import answer_rows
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
    had_to_pool: bool = False  # whether it was refused until it was given sparse="pool"

    @property
    def adjusted(self) -> bool:
        """Whether the method uses a model. To differ from one that does not is no fault."""
        entry = traits(self.method)
        return entry.uses_outcome or entry.uses_propensity


def answers_of(analysis: Analysis) -> list[Answer]:
    """Return a fit's answer for the estimand, or for each contrast, quantile and subgroup."""
    rows = answer_rows(analysis.sample, analysis.settings, analysis.fit)
    return [Answer(analysis.method, row, analysis.warnings, analysis.fit.notes) for row in rows]


def fit_each(sample: Sample, methods: Sequence[Method], each: Sequence[Settings]) -> list[Answer]:
    """Fit every method, and each model that they share once.

    A frequentist method that is refused is tried again with sparse="pool", unless `sparse` is set.
    """
    answers, cache = [], Cache()
    for method, settings in zip(methods, each, strict=True):
        own = _attempt(sample, method, settings, cache)
        if own[0].error and settings.sparse is None and "sparse" in traits(method).settings:
            own = _attempt(sample, method, replace(settings, sparse="pool"), cache)
            own = [answer._replace(had_to_pool=not answer.error) for answer in own]
        answers += own
    return answers


def _attempt(sample: Sample, method: Method, settings: Settings, cache: Cache) -> list[Answer]:
    try:
        return answers_of(run(sample, method, settings, cache))
    except (InputError, ArithmeticError, np.linalg.LinAlgError) as error:
        unknown = Quantity(settings.estimand, np.nan, np.nan, np.nan, np.nan)
        return [Answer(method, unknown, error=str(error))]


def pooling_notes(answers: Sequence[Answer]) -> list[str]:
    """Say which methods could be fitted only with sparse="pool", if any."""
    labels = dict.fromkeys(answer.method.label for answer in answers if answer.had_to_pool)
    if not labels:
        return []
    return [
        f"The data cannot estimate some levels or directions, so {', '.join(labels)} used "
        "sparse='pool', which gives those no coefficient of their own."
    ]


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

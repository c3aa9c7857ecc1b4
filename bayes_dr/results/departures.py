"""The report's sections on what the data cannot check: unmeasured confounding and missingness."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayes_dr.core.families import BERNOULLI, FAMILIES
from bayes_dr.errors import InputError
from bayes_dr.fitting import Analysis
from bayes_dr.options.combinations import check_not_categorical
from bayes_dr.results import confounding, sensitivity, text
from bayes_dr.results.labels import labelled
from bayes_dr.sensitivity import benchmarks
from bayes_dr.sensitivity.leavers import shifts_hazard

_MOST_ROWS = 7


class Section(NamedTuple):
    """An analysis in plain text. One that does not apply has only its reason, as the sentence."""

    sentence: str
    table: list[list[str]]  # the header first
    draw: Callable[[Any], Any] | None = None  # on one matplotlib axes
    caption: str = ""
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()


def confounding_section(
    analysis: Analysis, benchmark: Any = None, labels: Mapping[str, str] | None = None
) -> Section:
    """Return how strong a confounder must be. A benchmark that cannot be used is an error."""
    labels = labels or {}
    if labels and benchmark is not None and not isinstance(benchmark, Mapping):
        (columns,) = benchmarks.named(analysis, benchmark).values()
        benchmark = {" + ".join(labels.get(name, name) for name in columns): columns}
    try:
        check_not_categorical(analysis.sample, "confounding()")
        found = confounding.Confounding(analysis, benchmark, None, None, None, 1.0, None)
    except InputError as error:
        if benchmark is not None:
            raise
        return Section(str(error), [])
    warnings, notes = found.warnings, found.notes
    found._analysis = labelled(analysis, labels)  # now that all is fitted
    sentence = found.sentence
    if found.e_value and len(analysis.sample.labels) == 2:
        sentence += f" The E-value is {found.e_value:.2f}"
        sentence += f" ({x:.2f} for the interval)" if (x := found.e_value_interval) else ""
        sentence += ": the risk ratio that such a confounder would need with both arm and outcome."
    caption = (
        "A confounder's strength is the share that it would account for, of the variation in the "
        "outcome or in the weights. Each line joins those that could move the answer equally far."
    )
    if found.robustness_value:
        caption += " Only those beyond the solid red line could explain it away."
    number = partial(text.number, ratio=analysis.settings.scale != "difference")
    header, *rows = confounding.cells_of(found, number)
    table = [[found._strengths.get(cell, cell) for cell in header], *rows]
    draw = partial(found._contours, axis_names=found._strengths)
    return Section(sentence, table, draw, caption, warnings, notes)


def sensitivity_section(analysis: Analysis, labels: Mapping[str, str] | None = None) -> Section:
    """Return how the answer moves if the missing outcomes differ from their predictions."""
    settings = analysis.settings
    takes_logits = FAMILIES[settings.family].binary or analysis.fit.posterior is None
    if (
        analysis.sample.binary and takes_logits and not shifts_hazard(analysis.sample)
    ):  # so that no shift leaves the range
        settings = replace(settings, family=BERNOULLI.name, choose_family=False)
        analysis = replace(analysis, settings=settings)
    try:
        found = sensitivity.Sensitivity(analysis, None, None, "missing", None, None)
    except InputError as error:
        reason = str(error)
        if analysis.sample.observed.all():
            reason = f"No value of {analysis.sample.outcome_name} is missing."
        return Section(reason, [])
    warnings = found.warnings
    found._analysis = labelled(analysis, labels or {})  # now that all is fitted
    header, *rows = sensitivity.cells_of(found)
    shifts = list(dict.fromkeys(row[0] for row in rows))
    shown = {shifts[round(place)] for place in np.linspace(0, len(shifts) - 1, _MOST_ROWS)}
    table = [header, *(row for row in rows if row[0] in shown)]
    caption = "The answer and its interval, if the missing outcomes differ from their predictions."
    if shifts_hazard(analysis.sample):
        caption = "The answer and its interval, if the hazard changes once a row is censored."
    return Section(found.sentence, table, found.plot, caption, warnings)

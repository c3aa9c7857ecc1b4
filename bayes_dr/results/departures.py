"""The report's sections on what the data cannot check: unmeasured confounding and missingness."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayes_dr.core.families import BERNOULLI, FAMILIES
from bayes_dr.errors import InputError
from bayes_dr.fitting import Analysis
from bayes_dr.results import confounding, sensitivity, text

_MOST_ROWS = 7


class Section(NamedTuple):
    """An analysis in plain text. One that does not apply has only its reason, as the sentence."""

    sentence: str
    table: list[list[str]]  # the header first
    draw: Callable[[Any], Any] | None = None  # on one matplotlib axes
    caption: str = ""
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()


def confounding_section(analysis: Analysis, benchmark: Any = None) -> Section:
    """Return how strong a confounder must be. A benchmark that cannot be used is an error."""
    try:
        found = confounding.Confounding(analysis, benchmark, None, None, None, 1.0, None)
    except InputError as error:
        if benchmark is not None:
            raise
        return Section(str(error), [])
    sentence = found.sentence
    if found.e_value and len(analysis.sample.labels) == 2:
        sentence += f" The E-value is {found.e_value:.2f}"
        sentence += f" ({x:.2f} for the interval)." if (x := found.e_value_interval) else "."
    caption = (
        "A confounder's strength is the share that it would account for, of the variation in the "
        "outcome or in the weights. Each line joins those that could move the answer equally far."
    )
    if found.robustness_value:
        caption += " Only those beyond the solid red line could explain it away."
    header, *rows = confounding.cells_of(found, text.number)
    table = [[found._strengths.get(cell, cell) for cell in header], *rows]
    return Section(sentence, table, found.plot, caption, found.warnings, found.notes)


def sensitivity_section(analysis: Analysis) -> Section:
    """Return how the answer moves if the missing outcomes differ from their predictions."""
    settings = analysis.settings
    takes_logits = FAMILIES[settings.family].binary or analysis.fit.posterior is None
    if analysis.sample.binary and takes_logits:  # so that no shift leaves the range
        settings = replace(settings, family=BERNOULLI.name, choose_family=False)
        analysis = replace(analysis, settings=settings)
    try:
        found = sensitivity.Sensitivity(analysis, None, None, "missing", None, None)
    except InputError as error:
        reason = str(error)
        if analysis.sample.observed.all():
            reason = f"No value of {analysis.sample.outcome_name} is missing."
        return Section(reason, [])
    header, *rows = sensitivity.cells_of(found)
    shifts = list(dict.fromkeys(row[0] for row in rows))
    shown = {shifts[round(place)] for place in np.linspace(0, len(shifts) - 1, _MOST_ROWS)}
    table = [header, *(row for row in rows if row[0] in shown)]
    caption = "The answer and its interval, if the missing outcomes differ from their predictions."
    return Section(found.sentence, table, found.plot, caption, found.warnings)

"""How an answer changes if the unseen outcomes are not missing at random."""

from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.core.families import FAMILIES
from bayes_dr.core.quantities import estimand_rows
from bayes_dr.core.text import aligned
from bayes_dr.fitting import Analysis
from bayes_dr.output import printable
from bayes_dr.results import text
from bayes_dr.results.headline import leading
from bayes_dr.results.row_names import row_names, row_subject
from bayes_dr.sensitivity.leavers import shifts_hazard
from bayes_dr.sensitivity.sweep import Sweep, prior_quantiles


class Sensitivity(Sweep):
    """An estimate under departures from missing at random. Made by `Result.sensitivity`."""

    def tidy(self) -> pd.DataFrame:
        """Return the estimand at each departure; under a prior, averaged over it."""
        pairs: Any = zip(self._grid, self._rows, strict=True)
        pairs = [(repr(self._prior), self._averaged)] if self._averaged else pairs
        table = pd.concat([text.frame(rows).assign(**{self._form: at}) for at, rows in pairs])
        return table[[self._form, *table.columns[:-1]]].reset_index(drop=True)

    @property
    def sentence(self) -> str:
        """The answer in plain words; with several rows at each departure, that of the first."""
        sample, form, threshold = self._analysis.sample, self._form, self._threshold
        subject = row_subject(sample, self._groups[0][0], named=False)
        who = f"the {self._on} outcomes{_where(self._analysis, self._multipliers)}"
        number = partial(text.number, ratio=self._analysis.settings.scale != "difference")

        def departing(amount: str) -> str:
            if shifts_hazard(sample):
                where = _where(self._analysis, self._multipliers)
                return f"censoring{where} added {amount} to the log hazard"
            if form == "tilt":
                return f"{who} were selected with a tilt of {amount}"
            return (
                f"{who} differed from their predictions by {amount} ({_shift_unit(self._analysis)})"
            )

        if self._averaged:
            row = self._averaged[0]
            middle, low, high = (number(x, row.se) for x in (row.estimate, row.low, row.high))
            supposing = departing(f"an amount drawn from {self._prior!r}")
            return f"If {supposing}, {subject} would be {middle} (interval {low} to {high})."
        if threshold is not None and (point := self.tipping_point) is not None:
            fit = estimand_rows(sample, self._analysis.settings, self._analysis.fit)[0]
            change = "no longer include" if fit.low <= threshold <= fit.high else "include"
            return (
                f"If {departing(text.amount(point))}, the interval of {subject} would {change} "
                f"{threshold:g}."
            )
        ends = [self._rows[j][0] for j in (self._grid.argmin(), self._grid.argmax())]
        span = dict.fromkeys(text.amount(at) for at in (self._grid.min(), self._grid.max()))
        values = dict.fromkeys(number(row.estimate, row.se) for row in ends)
        return f"If {departing(' to '.join(span))}, {subject} would be {' to '.join(values)}."

    def summary(self) -> str:
        """Return the assumption, the table and the tipping point, as text."""
        return printable("\n".join([answer(self), *(f"Warning: {w}" for w in self.warnings)]))

    def plot(self, ax: Any = None) -> Any:
        """Draw the estimate and its interval against the departure, and return the axes."""
        from bayes_dr.results.plots.sensitivity import plot_curves

        unit = f"log odds of being seen, per unit of {self._analysis.sample.outcome_name}"
        unit = _shift_unit(self._analysis) if self._form == "shift" else unit
        count, averaged = leading(self._analysis), None
        if self._averaged:
            averaged = float(prior_quantiles(self._prior, np.array(0.5))), self._averaged[0]
        return plot_curves(
            ax,
            self._analysis,
            {self._grid[j]: self._rows[j][:count] for j in self._grid.argsort()},
            f"{self._form.capitalize()} ({unit})",
            threshold=self._threshold,
            tipping_point=self.tipping_point,
            averaged=averaged,
        )

    def __repr__(self) -> str:
        return self.summary()


def answer(found: Sensitivity) -> str:
    """Return the summary without its warnings."""
    lines = [
        _assumption(found._analysis, found._form, found._on, found._multipliers),
        aligned(cells_of(found), 2),
    ]
    if found._threshold is not None:
        low, high = found._grid.min(initial=0), found._grid.max(initial=0)
        span = f"for {found._form} from {low:.4g} to {high:.4g}"
        for subject, point in (
            ("An end of the interval", found.tipping_point),
            ("The estimate", found.reversal_point),
        ):
            lines.append(
                f"{subject} does not reach {found._threshold:g} {span}."
                if point is None
                else f"{subject} reaches {found._threshold:g} at {found._form} = {point:.4g}."
            )
    return "\n".join(lines)


def cells_of(found: Sensitivity) -> list[list[str]]:
    """Return the table as text, under a header."""
    sample, settings, tidy = found._analysis.sample, found._analysis.settings, found.tidy()
    limits = f"{50 - 50 * settings.level:g}%", f"{50 + 50 * settings.level:g}%"
    names = cycle(row_names(sample, settings))
    places = text.decimals(list(tidy["se"]), ratios=settings.scale != "difference")
    return [[found._form, "quantity", "estimate", "se", *limits]] + [
        [at if found._averaged else f"{at:.5g}", next(names), *(text.fixed(x, places) for x in row)]
        for at, _, *row in tidy.to_numpy()
    ]


def _shift_unit(analysis: Analysis) -> str:
    family, name = analysis.settings.family, analysis.sample.outcome_name
    if shifts_hazard(analysis.sample):
        return "log hazard ratio after censoring"
    if FAMILIES[family].linear:
        return f"units of {name}"
    return f"log odds of {name}" if FAMILIES[family].binary else f"log of the mean of {name}"


def _where(analysis: Analysis, multipliers: list[float]) -> str:
    sample = analysis.sample
    if sample.treatment is None:
        return ""
    pairs = zip(sample.labels, multipliers, strict=True)
    arms = [name + (f" (times {by:g})" if by != 1 else "") for name, by in pairs if by]
    return f" under {sample.treatment} = {' and '.join(arms)}"


def _assumption(analysis: Analysis, form: str, on: str, multipliers: list[float]) -> str:
    sample, where = analysis.sample, _where(analysis, multipliers)
    if shifts_hazard(sample):
        return f"Once a row{where} is censored, its hazard is exp(`shift`) times that of its like."
    if form == "shift":
        unit = _shift_unit(analysis)
        return f"The {on} outcomes{where} lie `shift` above their prediction, in {unit}."
    event = "being observed" if on == "missing" else "being in that arm"
    return f"Each unit of {sample.outcome_name}{where} adds `tilt` to the log odds of {event}."

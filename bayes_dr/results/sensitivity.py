"""How an answer changes if the unseen outcomes are not missing at random."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.core.families import FAMILIES
from bayes_dr.fitting import Analysis
from bayes_dr.output import printable
from bayes_dr.results import text
from bayes_dr.sensitivity.sweep import Sweep, prior_quantiles


class Sensitivity(Sweep):
    """An estimate under departures from missing at random. Made by `Result.sensitivity`."""

    def tidy(self) -> pd.DataFrame:
        """Return the estimand at each departure; under a prior, averaged over it."""
        pairs: Any = zip(self._grid, self._rows, strict=True)
        pairs = [(repr(self._prior), self._averaged)] if self._averaged else pairs
        table = pd.concat([text.frame(rows).assign(**{self._form: at}) for at, rows in pairs])
        return table[[self._form, *table.columns[:-1]]].reset_index(drop=True)

    def summary(self) -> str:
        """Return the assumption, the table and the tipping point, as text."""
        tidy, level = self.tidy(), self._analysis.settings.level
        if not self._averaged:
            tidy[self._form] = tidy[self._form].map("{:.5g}".format)
        lines = [
            _assumption(self._analysis, self._form, self._on, self._multipliers),
            text.table(tidy, [self._form, "quantity"], level),
        ]
        if self._threshold is not None:
            low, high = self._grid.min(initial=0), self._grid.max(initial=0)
            span = f"for {self._form} from {low:.4g} to {high:.4g}"
            for subject, point in (
                ("An end of the interval", self.tipping_point),
                ("The estimate", self.reversal_point),
            ):
                lines.append(
                    f"{subject} does not reach {self._threshold:g} {span}."
                    if point is None
                    else f"{subject} reaches {self._threshold:g} at {self._form} = {point:.4g}."
                )
        return printable("\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)]))

    def plot(self, ax: Any = None) -> Any:
        """Draw the estimate and its interval against the departure, and return the axes."""
        from bayes_dr.results.plots.sensitivity import plot_curves

        unit = f"log odds of being seen, per unit of {self._analysis.sample.outcome_name}"
        unit = _shift_unit(self._analysis) if self._form == "shift" else unit
        averaged = None
        if self._averaged:
            averaged = float(prior_quantiles(self._prior, np.array(0.5))), self._averaged[0]
        return plot_curves(
            ax,
            self._analysis,
            dict(sorted(zip(self._grid.tolist(), self._rows, strict=True), key=lambda p: p[0])),
            f"{self._form.capitalize()} ({unit})",
            threshold=self._threshold,
            tipping_point=self.tipping_point,
            averaged=averaged,
        )

    def __repr__(self) -> str:
        return self.summary()


def _shift_unit(analysis: Analysis) -> str:
    family, name = analysis.settings.family, analysis.sample.outcome_name
    if FAMILIES[family].linear:
        return f"units of {name}"
    return f"log odds of {name}" if FAMILIES[family].binary else f"log of the mean of {name}"


def _assumption(analysis: Analysis, form: str, on: str, multipliers: list[float]) -> str:
    sample, where = analysis.sample, ""
    if sample.treatment:
        pairs = zip(sample.labels, multipliers, strict=True)
        arms = [name + (f" (times {by:g})" if by != 1 else "") for name, by in pairs if by]
        where = f" under {sample.treatment} = {' and '.join(arms)}"
    if form == "shift":
        unit = _shift_unit(analysis)
        return f"The {on} outcomes{where} lie `shift` above their prediction, in {unit}."
    event = "being observed" if on == "missing" else "being in that arm"
    return f"Each unit of {sample.outcome_name}{where} adds `tilt` to the log odds of {event}."

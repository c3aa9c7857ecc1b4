"""How strong an unmeasured confounder must be to change an answer."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.core.process import Participation, Response, Step
from bayes_dr.core.text import aligned, hanging, series
from bayes_dr.output import printable
from bayes_dr.results import text
from bayes_dr.results.row_names import row_names, row_subject
from bayes_dr.sensitivity.confounding import Benchmark, Omission

_ENDS = ("lower_bound", "upper_bound", "low", "high")
_EVENTS = {Participation: "being in the sample", Step: "", Response: "being observed"}
_VERDICTS = ("robustness_value", "robustness_value_interval", "e_value", "e_value_interval")


class Confounding(Omission):
    """A fit's bounds under unmeasured confounding. Made by `Result.confounding`.

    The attributes are those of the first row. `tidy()` has every contrast and subgroup.
    """

    def tidy(self) -> pd.DataFrame:
        """Return the bounds under each confounder, with `low` and `high` their interval."""
        rows = [
            (
                bound.fit.name, *each, bound.fit.estimate, *self._ends(j, each.cf_y, each.cf_d),
                *self._robustness[j], *self._e_values[j],
            )
            for j, bound in enumerate(self._bounds)
            for each in self._scenarios(j)
        ]  # fmt: skip
        values = ["cf_y", "cf_d", "estimate", *_ENDS, *_VERDICTS]
        table = pd.DataFrame(rows, columns=["quantity", "confounder", *values])
        return table.astype(dict.fromkeys(values, float))

    @property
    def benchmarks(self) -> pd.DataFrame:
        """Each benchmark's strengths as measured, and the multiple that reaches the threshold."""
        rows = [
            (bound.fit.name, *each, self._times_needed(j, each))
            for j, bound in enumerate(self._bounds)
            for each in self._benchmarks[j]
        ]
        columns = ["quantity", "benchmark", *Benchmark._fields[1:], "times_needed"]
        return pd.DataFrame(rows, columns=columns)

    @property
    def sentence(self) -> str:
        """The answer in plain words: one sentence, or one for each contrast."""
        return " ".join(self._sentence(j) for j in self._main)

    @property
    def notes(self) -> list[str]:
        """How to read the numbers."""
        sample, tidy = self._analysis.sample, self.tidy()
        line_up = "line up in the worst way" if self._rho == 1 else f"correlate by {self._rho:g}"
        found = [
            f"cf_y is the confounder's share of the variance of {sample.outcome_name} that the "
            f"covariates leave. cf_d measures its bearing on {self._selection}, as the share of "
            f"the squared weights that it would add. The bounds let these two effects {line_up}."
        ]
        if (
            self._analysis.settings.estimand == "population"
            and (weight := self._bounds[0].weight) > 1
        ):
            found.append(
                "Here cf_d = 1% would raise the mean odds of not responding by "
                f"{_percent(weight / (weight - 1) / 99)}."
            )
        if np.isin(tidy[list(_ENDS)], np.extract(np.isfinite(self._ranges), self._ranges)).any():
            found.append("Some bounds stop at the edge of the values that the estimand can take.")
        if self._threshold is None:
            found.append("Give a threshold to get the robustness value and the E-value.")
        return found + [basis for basis in [self._e_value_basis] if basis]

    def summary(self) -> str:
        """Return the answer in a sentence, the bounds and the warnings, as text."""
        return printable(text.paragraphs(answer(self), text.remarks("Warnings", self.warnings)))

    def plot(self, ax: Any = None) -> Any:
        """Draw contours of the bound nearer the threshold, for the first contrast; return the axes.

        Without a threshold, they are of the largest bias.
        """
        return self._contours(ax, {key: f"{said} ({key})" for key, said in self._strengths.items()})

    def _contours(self, ax: Any, axis_names: Mapping[str, str]) -> Any:
        from bayes_dr.results.plots.sensitivity import plot_contours

        fit, threshold, share = self._bounds[0].fit, self._threshold, self.robustness_value
        upper = threshold is not None and threshold > fit.estimate

        def height(cf_y: np.ndarray, cf_d: np.ndarray) -> np.ndarray:
            ends = self._ends(0, cf_y, cf_d)
            if threshold is None:
                return np.maximum(ends[1:2] - fit.estimate, fit.estimate - ends[:1])
            return ends[int(upper) :: 2]

        what = "Largest bias of" if threshold is None else f"{('Lower', 'Upper')[upper]} bound on"
        ratio = self._analysis.settings.scale != "difference"
        estimate = text.number(fit.estimate, fit.se, ratio=ratio)
        return plot_contours(
            ax,
            height,
            [each for each in self._scenarios(0) if each.cf_d < 1],
            threshold=threshold,
            robustness=share,
            labels=(
                axis_names["cf_d"],
                axis_names["cf_y"],
                f"{what} {self._subject(0)}, estimated at {estimate}",
            ),
        )

    def __repr__(self) -> str:
        return self.summary()

    @property
    def _selection(self) -> str:
        sample = self._analysis.sample
        events = [_EVENTS[type(step)] or sample.treatment or "responding" for step in sample.steps]
        return series(events)

    @property
    def _strengths(self) -> dict[str, str]:
        outcome = self._analysis.sample.outcome_name
        return {"cf_y": f"Strength with {outcome}", "cf_d": f"Strength with {self._selection}"}

    def _subject(self, j: int) -> str:
        return row_subject(self._analysis.sample, self._bounds[j].row, named=True)

    @property
    def _main(self) -> range:
        """The positions of the rows that are not subgroups."""
        return range(len(self._analysis.sample.labels) - 1)

    def _sentence(self, j: int) -> str:
        sample, fit, threshold = self._analysis.sample, self._bounds[j].fit, self._threshold
        left = f"of the unexplained variation in {sample.outcome_name}"
        weights = f"of that in the weights for {self._selection}"
        if threshold is None:
            first = self._scenarios(j)[0]
            lower, upper = (_number(x, fit.se) for x in self._ends(j, *first[1:])[:2])
            like = f" ({first.label})" * bool(self._benchmarks[j])
            return (
                f"An unmeasured confounder that accounts for {_percent(first.cf_y)} {left} and "
                f"{_percent(first.cf_d)} {weights}{like} could put {self._subject(j)} "
                f"anywhere from {lower} to {upper}."
            )
        share, for_interval = self._robustness[j]
        goal = f"bring {self._subject(j)} to {threshold:g}"
        if sample.treatment and threshold == (self._analysis.settings.scale != "difference"):
            goal = f"explain away {self._subject(j)}"
        needed = [(self._times_needed(j, each), each.label) for each in self._benchmarks[j]]
        times, label = min(needed, default=(np.inf, ""))
        like = (
            f", or be {_rounded(times)} times as strong as {label}"
            if 0.01 <= times < np.inf
            else ""
        )
        interval = ""
        if for_interval == 0:
            interval = f"; the interval includes {threshold:g} even with no confounder"
        elif for_interval:
            interval = f"; {_percent(for_interval)} could bring the interval to {threshold:g}"
        return (
            f"To {goal}, an unmeasured confounder would have to account for {_percent(share)} "
            f"{left} and {weights}{like}{interval}."
        )


def answer(found: Confounding) -> str:
    """Return the summary without its warnings."""
    several, tidy = len(found._bounds) > 1, found.tidy()
    verdicts = [["", "estimate", "interval"]]
    names = row_names(found._analysis.sample, found._analysis.settings)
    for name, row in zip(names, tidy.drop_duplicates("quantity").to_dict("records"), strict=True):
        for title, key, shown in (
            ("robustness value", "robustness_value", _percent),
            ("E-value", "e_value", "{:.2f}".format),
        ):
            values = row[key], row[f"{key}_interval"]
            if not np.isnan(values[0]):
                cells = ["-" if np.isnan(value) else shown(value) for value in values]
                verdicts.append([title + f", {name}" * several, *cells])
    return text.paragraphs(
        *(hanging("", found._sentence(j)) for j in found._main),
        aligned(verdicts, 1) if verdicts[1:] else "",
        aligned(cells_of(found, _number), 1 + several),
        text.remarks("Notes", found.notes),
    )


def cells_of(found: Confounding, number: Callable[[float, float], str]) -> list[list[str]]:
    """Return the table of bounds as text, under a header. Each quantity starts with the fit's."""
    level, tidy = found._analysis.settings.level, found.tidy()
    limits = f"{50 - 50 * level:g}%", f"{50 + 50 * level:g}%"
    rows = [["quantity", "confounder", "cf_y", "cf_d", "lower bound", "upper bound", *limits]]
    names = row_names(found._analysis.sample, found._analysis.settings)
    for name, fit in zip(names, (bound.fit for bound in found._bounds), strict=True):
        own = tidy.loc[tidy["quantity"] == fit.name, ["confounder", "cf_y", "cf_d", *_ENDS]]
        none = "none", 0, 0, fit.estimate, fit.estimate, fit.low, fit.high
        for label, cf_y, cf_d, *ends in [none, *own.to_numpy()]:
            shown = (number(end, fit.se) for end in ends)
            rows.append([name, label, _percent(cf_y), _percent(cf_d), *shown])
    return rows if len(found._bounds) > 1 else [row[1:] for row in rows]


def _number(value: float, se: float) -> str:
    """Show one more place than the fit does, since a weak confounder moves it little."""
    return text.number(value, se / 10)


def _rounded(value: float) -> str:
    """Show two digits, or all those before the point.

    >>> _rounded(0.04567), _rounded(4.0), _rounded(123.4)
    ('0.046', '4', '123')
    """
    return f"{value:.2g}" if value < 10 else f"{value:,.0f}"


def _percent(share: float) -> str:
    return "under 0.01%" if 0 < share < 1e-4 else f"{_rounded(100 * share)}%"

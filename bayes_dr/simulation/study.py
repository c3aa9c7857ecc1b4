"""What `simulate` returns."""

import math
from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.errors import InputError
from bayes_dr.options.arguments import at_least, one_of
from bayes_dr.output import printable, write_csv
from bayes_dr.results.text import paragraphs, remarks
from bayes_dr.simulation.estimators import Score
from bayes_dr.simulation.metrics import STATISTICS, performance
from bayes_dr.simulation.replicate import Plan, Replicate
from bayes_dr.simulation.scenarios import as_frame
from bayes_dr.simulation.tables import Table, figure, written
from bayes_dr.simulation.truths import LARGE

KEYS = ["n", "propensity_model", "outcome_model", "method"]
HEADINGS = {
    "propensity_model": "π-model",  # as in the paper's tables
    "outcome_model": "y-model",
    "pct_bias": "% bias",
    "rmse": "RMSE",
    "mae": "MAE",
    "rmse_ratio": "RMSE ratio",
    **{key: key for key in ("quantity", "n", "method", "bias", "coverage", "width")},
    **{key: key for key in ("failed", "warned")},
}


class Study:
    """The results of a Monte Carlo study. Made by `simulate`."""

    def __init__(self, plan: Plan, done: Sequence[Replicate], notes: Sequence[str]) -> None:
        self._plan, self._notes = plan, tuple(notes)
        self._replicates = _long(plan, done)
        self._tidy = _summarise(self._replicates, plan.reps)

    @property
    def truth(self) -> float:
        """The value of the estimand in the population; of the first, if there are several."""
        return self._plan.scenario.truth

    @property
    def random_seed(self) -> int:
        """The seed that repeats the study, also if none was given."""
        return self._plan.seed

    @property
    def warnings(self) -> list[str]:
        """Which methods failed, how often and why, and anything amiss with a checkpoint."""
        warnings = list(self._notes)
        for method, rows in self._replicates.groupby("method", sort=False):
            errors = rows["error"][rows["error"] != ""]
            if len(errors):
                warnings.append(
                    f"{method} failed in {len(errors)} of {len(rows)} fits, and its figures "
                    f"describe the rest. The commonest reason: {errors.value_counts().index[0]}"
                )
        return warnings

    def tidy(self) -> pd.DataFrame:
        """Return one row for each sample size, pair of models and method.

        A study of subgroups or of several quantiles has one for each ``quantity`` too.
        ``pct_bias`` is a percentage of the estimate's SD, ``mae`` the median absolute error,
        ``width`` the interval's mean width, and ``rmse_ratio`` the RMSE over that of the full-data
        estimate on the same samples. Each statistic has its Monte Carlo standard error, such as
        ``bias_mcse``. Of ``reps`` fits, ``failed`` gave no estimate and ``warned`` gave a warning.
        """
        return self._tidy.copy()

    def replicates(self) -> pd.DataFrame:
        """Return one row for each fit, with the reason under ``error`` if it failed."""
        return self._replicates.drop(columns="codes")

    def sample(self, n: int, replicate: int) -> pd.DataFrame:
        """Draw again the table that every method saw in one replicate, counting from 0."""
        key = at_least(1)("n", n), at_least(0)("replicate", replicate)
        if n not in self._plan.sizes or replicate >= self._plan.reps:
            raise InputError(
                f"The study has no replicate {replicate} at n = {n}. It has 0 to "
                f"{self._plan.reps - 1} at n in {list(self._plan.sizes)}."
            )
        return as_frame(self._plan.sample(key)[0])

    def summary(self, *, mcse: bool = False) -> str:
        """Return the table as text, with Monte Carlo standard errors in brackets if `mcse`."""
        return printable(paragraphs(answers(self, mcse), remarks("Warnings", self.warnings)))

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write `tidy()` to a file."""
        write_csv(self._tidy, path)

    def to_markdown(self, path: str | PathLike[str] | None = None, *, mcse: bool = False) -> str:
        """Return the table as Markdown, and write it to `path` if there is one."""
        return written(self._table(mcse).markdown(), path)

    def to_latex(self, path: str | PathLike[str] | None = None, *, mcse: bool = False) -> str:
        """Return the table as a booktabs ``tabular``, and write it to `path` if there is one."""
        return written(self._table(mcse).latex(), path)

    def plot(self, kind: str = "errors") -> Any:
        """Return a matplotlib Figure of ``"errors"`` or ``"coverage"``, a panel to a cell."""
        from bayes_dr.simulation import plots

        if one_of("errors", "coverage")("kind", kind) == "errors":
            return plots.errors(_in_one_label(self._replicates))
        return plots.coverage(_in_one_label(self._tidy), self._plan.common.level)

    def __repr__(self) -> str:
        return self.summary()

    def _table(self, mcse: bool) -> Table:
        tidy = self._tidy
        labels = [key for key in _keys(tidy) if key in ("n", "method") or tidy[key].nunique() > 1]
        shown = [name for name in STATISTICS if tidy[name].notna().any()]
        typical = tidy["mae"].median()
        own = max(2 - math.floor(math.log10(typical)), 0) if typical > 0 else 2
        places = dict.fromkeys(shown, own) | {"pct_bias": 1, "coverage": 3, "rmse_ratio": 2}

        def cell(row: dict[Any, Any], name: str) -> str:
            if name not in shown:
                return str(row[name])
            value, se = (figure(row[key], places[name]) for key in (name, f"{name}_mcse"))
            return f"{value} ({se})" if mcse and value != "-" else value

        columns = [*labels, *shown, "failed", "warned"]
        rows = [[cell(row, name) for name in columns] for row in tidy.to_dict("records")]
        return Table([HEADINGS[name] for name in columns], rows, len(labels))


def answers(study: Study, mcse: bool, reword: Callable[[str], str] = str) -> str:
    """Return a study as text, without its warnings."""
    plan, tidy = study._plan, study._tidy
    scale = "" if plan.common.scale == "difference" else f" as a {plan.common.scale}"
    estimand = plan.common.estimand + scale if plan.scenario.treatment else "mean"
    if plan.common.estimand in ("respondents", "nonrespondents"):
        estimand += f" among {plan.common.estimand}"
    if plan.truths and (name := next(iter(plan.truths))) != plan.common.estimand:
        estimand = name + scale if name else plan.common.functional
    estimand += f" where {plan.columns['subset']}" if "subset" in plan.columns else ""
    facts = [f"true {estimand} {study.truth:.6g}", f"{plan.reps} replicates", f"seed {plan.seed}"]
    facts += [f"{100 * plan.common.level:g}% intervals"] if tidy["coverage"].notna().any() else []
    fixed = [key for key in KEYS[1:3] if tidy[key].nunique() == 1 and tidy[key].iloc[0]]
    lines = [f"{plan.scenario.name}: {', '.join(facts)}"]
    lines += [f"{HEADINGS[key]}: {tidy[key].iloc[0]}" for key in fixed]
    if plan.truths and isinstance(plan.scenario.source, dict):
        lines.append(f"True values other than the plain mean are those of {LARGE:,} rows.")
    reasons = remarks("Why fits warned", list(map(reword, why_warned(study))))
    return paragraphs("\n".join(lines), study._table(mcse).text(), reasons)


def why_warned(study: Study) -> list[str]:
    """Return each method's commonest warning, with its count. Figures in a warning may differ."""
    fits = study._replicates.drop_duplicates([*KEYS, "replicate"])
    warned = fits.loc[fits["warnings"] != "", ["method", "warnings", "codes"]]
    if warned.empty:
        return []
    lines = {name: warned[name].str.split("\n") for name in ("warnings", "codes")}
    warned = warned.assign(**lines).explode(["warnings", "codes"])
    commonest = warned.groupby("method", sort=False)["codes"].agg(
        lambda c: c.value_counts().idxmax()
    )
    reasons = []
    for code in commonest.unique():
        rows = warned[warned["codes"] == code]
        reasons.append(
            f"{rows.index.nunique():,} of {fits['method'].isin(rows['method']).sum():,} fits of "
            f"{', '.join(rows['method'].unique())} gave a warning like this: "
            f"{rows['warnings'].iloc[0]}"
        )
    return reasons


def _keys(table: pd.DataFrame) -> list[str]:
    return [*KEYS, "quantity"] if "quantity" in table else KEYS


def _in_one_label(table: pd.DataFrame) -> pd.DataFrame:
    if "quantity" not in table:
        return table
    return table.assign(method=table["method"] + ": " + table["quantity"])


def _long(plan: Plan, done: Sequence[Replicate]) -> pd.DataFrame:
    """Return every fit, ordered by sample size, cell, method and replicate."""
    blocks = [[replicate for replicate in done if replicate.key[0] == n] for n in plan.sizes]
    labels = [
        (n, cell.propensity_model, cell.outcome_model, method.label)
        for n in plan.sizes
        for cell, method, _ in plan.fits
    ]
    table = pd.DataFrame(labels, columns=KEYS)
    if len(plan.truths) > 1:
        table["quantity"] = [*plan.truths] * (len(table) // len(plan.truths))
    table = table.take(np.repeat(table.index, plan.reps)).reset_index(drop=True)

    def repeated(value: Callable[[Replicate], Any]) -> np.ndarray:
        return np.tile([list(map(value, block)) for block in blocks], len(plan.fits)).ravel()

    table["replicate"] = repeated(lambda replicate: replicate.key[1])
    fits = [each.fits[j] for block in blocks for j in range(len(plan.fits)) for each in block]
    table[list(Score._fields)] = pd.DataFrame(fits)
    full = repeated(lambda replicate: replicate.full_data)
    own = [settings.finite_sample for _ in blocks for *_, settings in plan.fits]
    table["truth"] = np.where(np.repeat(own, plan.reps), full, plan.scenario.truth)
    table["full_data"] = full
    if "quantity" in table:
        table["truth"] = table["quantity"].map(dict(plan.truths))
        table["full_data"] = np.where(table["quantity"] == plan.common.estimand, full, np.nan)
    table["random_seed"] = repeated(lambda replicate: plan.fit_seed(replicate.key))
    return table


def _summarise(replicates: pd.DataFrame, reps: int) -> pd.DataFrame:
    """Return a row for each run of `reps` fits."""
    values = replicates[["estimate", "low", "high", "full_data"]].to_numpy()
    centred = (values - replicates[["truth"]].to_numpy()).reshape(-1, reps, 4)
    failed, warned = (
        (replicates[name] != "").to_numpy().reshape(-1, reps) for name in ("error", "warnings")
    )
    rows = [
        labels
        | performance(*centred[i, ~failed[i]].T)
        | {"reps": reps, "failed": int(failed[i].sum()), "warned": int(warned[i].sum())}
        for i, labels in enumerate(replicates[_keys(replicates)].iloc[::reps].to_dict("records"))
    ]
    return pd.DataFrame(rows)

"""Rerun Tables 1–8 of Kang and Schafer (2007), and judge each row against Monte Carlo error."""

from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from bayes_dr.options.arguments import at_least
from bayes_dr.options.methods import METHODS
from bayes_dr.results.text import paragraphs
from bayes_dr.simulation.estimators import PAPERS_METHODS
from bayes_dr.simulation.metrics import performance
from bayes_dr.simulation.runner import simulate
from bayes_dr.simulation.study import HEADINGS, KEYS
from bayes_dr.simulation.tables import Table, figure

PAPER_REPS = 1000
FALSE_ALARM = 0.01  # the chance that two runs of right code disagree in any row at all
FEWEST_REPS = 50  # with fewer, hardly anything could disagree

_PLACES = {"bias": 2, "pct_bias": 1, "rmse": 2, "mae": 2}  # as printed in the paper


def published() -> pd.DataFrame:
    """Return the paper's 56 rows. Those whose `comparable` is ``mae`` have very heavy tails."""
    with (files(__package__) / "kang_schafer_tables.csv").open(encoding="utf-8") as stream:
        return pd.read_csv(stream, keep_default_na=False)


def errors(reps: int, methods: Any = PAPERS_METHODS, **arguments: Any) -> dict[Any, np.ndarray]:
    """Return each row's errors by sample size, π-model, y-model and method; NaN where it failed."""
    reps = at_least(FEWEST_REPS)("reps", reps)
    study = simulate(
        "kang-schafer", reps=reps, methods=methods, se="none", screen=False, **arguments
    )
    groups = study.replicates().groupby(KEYS, sort=False)["estimate"]
    return {key: estimates.to_numpy() - study.truth for key, estimates in groups}


def judge(ours: dict[Any, np.ndarray]) -> pd.DataFrame:
    """Put our figures beside the published ones.

    `z` is a row's largest discrepancy in standard errors, and `worst` the statistic that has it.
    The row `agrees` if `z` is within `limit`, which allows for the number of
    comparisons in all the tables, and its failed fits are at most one and 1% more: the paper had
    none, but a stratum is now and then empty.
    """
    table = published()
    comparisons = np.where(table["comparable"] == "mae", 1, len(_PLACES)).sum()
    rows = []
    for paper in table.to_dict("records"):
        # A method that ignores a model has the same errors under either.
        models = (paper[key] or "correct" for key in KEYS[1:3])
        drawn = ours[paper["n"], *models, paper["method"]]
        error = drawn[~np.isnan(drawn)]
        unknown = np.full(len(error), np.nan)
        measured = performance(error, unknown, unknown, unknown)
        z = discrepancies(error, measured, paper) if len(error) > 1 else {"mae": np.inf}
        worst = max(z, key=z.__getitem__)
        limit = -stdtrit(len(drawn) - 1, FALSE_ALARM / comparisons / 2)
        row = {key: paper[key] for key in ("table", *KEYS, "comparable")}
        for name in _PLACES:
            row |= {f"{name}_paper": paper[name], name: measured[name]}
            row[f"{name}_mcse"] = measured[f"{name}_mcse"]
        row |= {"failed": len(drawn) - len(error), "z": z[worst], "worst": worst, "limit": limit}
        if row["failed"] > 1 + len(drawn) / 100:
            row["worst"] = "failed"
        rows.append(row | {"agrees": bool(z[worst] <= limit) and row["worst"] != "failed"})
    return pd.DataFrame(rows)


def discrepancies(error: np.ndarray, measured: dict[str, float], paper: dict) -> dict[str, float]:
    """Return how many standard errors of the two runs lie between each pair of figures.

    If both runs are of one estimator, the paper's standard error is ours rescaled to its 1,000
    replicates. Half a unit of its last printed digit is forgiven.
    """
    both = np.sqrt(1 + len(error) / PAPER_REPS)
    half = {name: 0.5 * 10.0**-places for name, places in _PLACES.items()}

    # Half of our absolute errors should lie below the paper's median, whatever their distribution.
    below = [np.mean(np.abs(error) < paper["mae"] + side * half["mae"]) for side in (-1, 1)]
    z = {"mae": max(below[0] - 0.5, 0.5 - below[1], 0) / (0.5 / np.sqrt(len(error)) * both)}
    for name in ("bias", "pct_bias", "rmse") if paper["comparable"] == "all" else ():
        ours, se = measured[name], measured[f"{name}_mcse"] * both
        nearest = np.clip(ours, paper[name] - half[name], paper[name] + half[name])
        # An RMSE's standard error grows with it, so those are compared on the log scale.
        gap = ours * np.log(ours / nearest) if name == "rmse" and ours else ours - nearest
        z[name] = abs(gap) / se if se > 0 else np.inf
    return z


def beside(judged: pd.DataFrame, *, numbered: bool) -> Table:
    """Lay out rows with the paper's figure and ours in each cell. Unjudged ones are bracketed."""

    def pair(row: dict[Any, Any], name: str) -> str:
        both = " / ".join(figure(row[key], _PLACES[name]) for key in (f"{name}_paper", name))
        return both if row["comparable"] in ("all", name) else f"({both})"

    def verdict(row: dict[Any, Any]) -> str:
        verdict = "yes" if row["agrees"] else f"NO: {HEADINGS[row['worst']]}"
        return f"{verdict}, {row['failed']} failed" if row["failed"] else verdict

    labels = ["table"] * numbered + [key for key in KEYS if (judged[key] != "").any()]
    rows = [
        [str(row[key]) for key in labels]
        + [pair(row, name) for name in _PLACES]
        + [figure(row["z"], 1), verdict(row)]
        for row in judged.to_dict("records")
    ]
    header = [HEADINGS.get(key, key) for key in (*labels, *_PLACES, "z", "agrees")]
    return Table(header, rows, len(labels))


def report(judged: pd.DataFrame) -> str:
    """Return the eight tables and the verdict, as text."""
    tables = [
        f"Table {number}: {METHODS[rows['method'].iloc[0]].title}\n"
        + beside(rows, numbered=False).text()
        for number, rows in judged.groupby("table")
    ]
    key = (
        "Each cell is published / ours. Figures in brackets are too heavy-tailed to repeat, and\n"
        "are not judged. z is a row's largest gap, in Monte Carlo standard errors of both runs."
    )
    verdict = (
        f"{judged['agrees'].sum()} of {len(judged)} rows agree within Monte Carlo error "
        f"(z up to {judged['limit'].iloc[0]:.2f})."
    )
    return paragraphs(key, *tables, verdict)

"""Several methods on one sample, side by side."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.core.estimate import Cache
from bayes_dr.core.quantities import quantities
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.errors import InputError
from bayes_dr.fitting import run
from bayes_dr.methods import Method
from bayes_dr.results import text

_COLUMNS = ["method", "quantity", "estimate", "se", "low", "high", "warnings", "error"]


class Comparison(pd.DataFrame):
    """A DataFrame with a row for each method and contrast. Made by `compare`.

    A method that failed has its reason under ``error``, which is otherwise empty. Tables derived
    from this one are plain DataFrames.
    """

    @property
    def disagreements(self) -> list[str]:
        """Sentences on the methods whose estimates lie outside each other's intervals."""
        return list(self.attrs["disagreements"])

    def tidy(self) -> pd.DataFrame:
        """Return the table as a plain DataFrame."""
        return pd.DataFrame(self).copy()

    def summary(self) -> str:
        """Return the table, the failures and the warnings, as text."""
        return text.paragraphs(answers(self), text.remarks("Warnings", all_warnings(self)))

    def plot_forest(self, ax: Any = None) -> Any:
        """Draw each method's estimate and interval, and return the matplotlib axes."""
        from bayes_dr.results.plots.forest import forest

        return forest(self, ax)

    def __repr__(self) -> str:
        return self.summary() if list(self.columns) == _COLUMNS else super().__repr__()

    def _repr_html_(self) -> str | None:
        """Have a notebook show the text, since pandas' HTML would cut the warnings short."""
        return None if list(self.columns) == _COLUMNS else self.tidy()._repr_html_()


def answers(table: Comparison) -> str:
    """Return a comparison as text, without its warnings."""
    fitted = table[table["error"] == ""]
    labels = ["method", "quantity"] if fitted["quantity"].nunique() > 1 else ["method"]
    failures = [f"{row.method}: {row.error}" for row in table.itertuples() if row.error]
    return text.paragraphs(
        table.attrs["question"],
        text.table(table, labels, table.attrs["level"]),
        text.remarks("Failed", failures),
        text.remarks("Notes", table.attrs["notes"]),
    )


def all_warnings(table: Comparison) -> list[str]:
    """Return the disagreements, then each other warning once, with the methods that gave it."""
    sources: dict[str, dict[str, None]] = {}
    for method, sentences in zip(table["method"], table["warnings"], strict=True):
        for sentence in sentences.splitlines():
            sources.setdefault(sentence, {})[method] = None
    own = [
        f"{', '.join(names)}: {s}" for s, names in sources.items() if s not in table.disagreements
    ]
    return table.disagreements + own


def compare_methods(
    sample: Sample, methods: Sequence[Method], each: Sequence[Settings], cache: Cache
) -> Comparison:
    """Fit every method, sharing their models through `cache`."""
    rows: list[dict[str, Any]] = []
    notes = list(sample.notes)
    for method, settings in zip(methods, each, strict=True):
        row: dict[str, Any] = {
            "method": method.label,
            "naive": method.name == "naive",
            "warnings": (),
            "error": "",
        }
        try:
            analysis = run(sample, method, settings, cache)
        except (InputError, ArithmeticError, np.linalg.LinAlgError) as error:
            rows.append(row | {"quantity": settings.estimand, "error": str(error)})
            continue
        found = quantities(sample, settings, analysis.estimate)[: len(sample.labels) - 1]
        for numbers in text.frame(found).to_dict("records"):
            rows.append(row | numbers | {"warnings": analysis.warnings})
        notes += [f"{method.label}: {n}" for n in analysis.estimate.notes if n not in sample.notes]

    disagreements = _disagreements([row for row in rows if not row["error"]])
    for row in rows:
        about = [sentence for sentence, pair in disagreements if row["method"] in pair]
        row["warnings"] = "\n".join([*row["warnings"], *about])
    table = Comparison(rows, columns=_COLUMNS)
    table.attrs = {
        "question": text.question(sample, each[0]),
        "level": each[0].level,
        "scale": each[0].scale if sample.treatment else None,
        "n": sample.n,
        "n_observed": int(sample.observed.sum()),
        "notes": notes,
        "disagreements": [sentence for sentence, _ in disagreements],
    }
    return table


def _disagreements(rows: list[dict[str, Any]]) -> list[tuple[str, tuple[str, str]]]:
    """For each quantity, name the farthest pair that lie outside each other's intervals."""

    def outside(one: dict[str, Any], other: dict[str, Any]) -> bool:
        return one["estimate"] < other["low"] or one["estimate"] > other["high"]

    found = []
    for quantity in dict.fromkeys(row["quantity"] for row in rows):
        pairs = combinations([row for row in rows if row["quantity"] == quantity], 2)
        apart = [(a, b) for a, b in pairs if outside(a, b) and outside(b, a)]
        if not apart:
            continue
        adjusted = [(a, b) for a, b in apart if not (a["naive"] or b["naive"])]
        a, b = max(
            adjusted or apart, key=lambda pair: abs(pair[0]["estimate"] - pair[1]["estimate"])
        )
        meaning = (
            "At least one of the models is wrong in a way that matters."
            if adjusted
            else "The adjusted methods agree, so the adjustment itself is what matters."
        )
        values = [f"{r['method']} gives {text.number(r['estimate'], r['se'])}" for r in (a, b)]
        sentence = (
            f"The methods disagree by more than their uncertainty ({quantity}): "
            f"{' and '.join(values)}, each outside the other's interval. {meaning}"
        )
        found.append((sentence, (a["method"], b["method"])))
    return found

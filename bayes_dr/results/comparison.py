"""Several methods on one sample, side by side."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import pandas as pd

from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.output import printable
from bayes_dr.results import text
from bayes_dr.results.follow_up import method_title
from bayes_dr.sensitivity.comparison import Answer, apart, pooling_notes

_COLUMNS = ["method", "quantity", "estimate", "se", "low", "high", "warnings", "error"]


class Comparison(pd.DataFrame):
    """A DataFrame with a row for each method and contrast. Made by `compare`.

    A method that failed has its reason under ``error``, which is otherwise empty. Tables derived
    from this one are plain DataFrames.
    """

    @property
    def disagreements(self) -> list[str]:
        """Sentences on the adjusted methods whose estimates lie outside each other's intervals."""
        return list(self.attrs["disagreements"])

    def tidy(self) -> pd.DataFrame:
        """Return the table as a plain DataFrame."""
        return pd.DataFrame(self).copy()

    def summary(self) -> str:
        """Return the table, the failures and the warnings, as text."""
        return printable(
            text.paragraphs(answers(self), text.remarks("Warnings", all_warnings(self)))
        )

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
    technical = table.attrs["technical"]
    return text.paragraphs(
        table.attrs["question"],
        text.table(
            table,
            labels,
            table.attrs["level"],
            ratios=table.attrs.get("scale") not in (None, "difference"),
        ),
        text.remarks("Methods", [f"{k}: {v}" for k, v in table.attrs["titles"].items()]),
        text.remarks("Failed", failures),
        text.remarks("Notes", [n for n in table.attrs["notes"] if n not in technical]),
        text.remarks("Technical details", technical),
    )


def all_warnings(table: Comparison) -> list[str]:
    """Return the disagreements, then each other warning once, with the methods that gave it."""
    pairs = zip(table["method"], table["warnings"], strict=True)
    own = by_sentence(((method, each.splitlines()) for method, each in pairs), table.disagreements)
    return table.disagreements + own


def by_sentence(said: Iterable[tuple[str, Iterable[str]]], skipped: Collection[str]) -> list[str]:
    """Return each sentence once, after the methods that gave it."""
    sources: dict[str, dict[str, None]] = {}
    for method, sentences in said:
        for sentence in sentences:
            sources.setdefault(sentence, {})[method] = None
    return [f"{', '.join(names)}: {s}" for s, names in sources.items() if s not in skipped]


def tabulate(
    sample: Sample, settings: Settings, results: Sequence[Answer], *, judged: bool = True
) -> Comparison:
    """Return the answers as a table. If `judged`, methods that disagree are warned of that."""
    pairs = apart(results) if judged else []
    disagreements = _disagreements([(a, b) for a, b in pairs if a.adjusted and b.adjusted])
    technical = by_sentence(((a.method.label, a.notes) for a in results), sample.notes)
    notes = [*technical, *pooling_notes(results)]
    moved = [(a if a.adjusted else b).method.label for a, b in pairs if a.adjusted != b.adjusted]
    if names := ", ".join(dict.fromkeys(moved)):
        notes.append(f"Adjusting matters: the unadjusted estimate is far from that of {names}.")
    rows = text.frame(a.quantity for a in results).assign(
        method=[a.method.label for a in results],
        warnings=[
            "\n".join([*a.warnings, *(s for s, pair in disagreements.items() if a.method in pair)])
            for a in results
        ],
        error=[a.error for a in results],
    )
    table = Comparison(rows[_COLUMNS])
    table.attrs = {
        "question": text.question(sample, settings),
        "level": settings.level,
        "scale": settings.scale if sample.treatment else None,
        "n": int(sample.in_sample.sum()),
        "n_observed": int(sample.observed.sum()),
        "notes": [*sample.notes, *dict.fromkeys(notes)],
        "technical": technical,
        "titles": {a.method.label: method_title(a.method.name, sample.follow_up) for a in results},
        "disagreements": list(disagreements),
    }
    return table


def _disagreements(every: Sequence[tuple[Answer, Answer]]) -> dict[str, tuple]:
    """For each quantity, name the farthest pair that lie outside each other's intervals."""
    sentences = {}
    for name in dict.fromkeys(a.quantity.name for a, _ in every):
        pairs = [(a, b) for a, b in every if a.quantity.name == name]
        pair = max(pairs, key=lambda p: abs(p[0].quantity.estimate - p[1].quantity.estimate))
        values = [f"{m.label} gives {text.number(q.estimate, q.se)}" for m, q, *_ in pair]
        sentence = (
            f"The methods disagree by more than their uncertainty ({name}): "
            f"{' and '.join(values)}, each outside the other's interval. At least one of the "
            "models is wrong in a way that matters."
        )
        sentences[sentence] = tuple(answer.method for answer in pair)
    return sentences

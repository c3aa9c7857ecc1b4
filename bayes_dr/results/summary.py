"""A fit as text: the answer and its standing first, and the technical details last."""

from bayes_dr.core.findings import texts
from bayes_dr.core.text import hanging
from bayes_dr.fitting import Analysis
from bayes_dr.results import headline, text

_MOST_SUBGROUPS = 30
_ABOUT_THE_DATA = ("poor-overlap", "redundant-terms")  # as notes, once they are graded


def summarise(analysis: Analysis, *, warnings: bool = True) -> str:
    """Return a fit's answer, its warnings if they are wanted, its notes and its models."""
    sample, settings = analysis.sample, analysis.settings
    estimates = headline.estimates(analysis)
    spread = "sd" if analysis.fit.posterior else "se"
    tables = [
        text.table(text.frame(rows), ["quantity"], settings.level, spread, ratios=ratios)
        for ratios, rows in estimates.tables().items()
    ]
    models = [hanging(f"{key:18}", value) for key, value in text.specification(analysis).items()]
    return text.paragraphs(
        text.question(sample, settings),
        hanging("", " ".join(headline.answer(analysis, estimates))),
        *tables,
        "\n".join(hanging(f"{key:14}", said) for key, said in headline.facts(analysis).items()),
        text.remarks("Warnings", analysis.warnings if warnings else ()),
        _subgroups(analysis, spread),
        text.remarks("Notes", on_the_data(analysis)),
        "\n".join(
            ["Technical details:", *models, *(hanging("- ", n) for n in technical(analysis))]
        ),
    )


def _subgroups(analysis: Analysis, spread: str) -> str:
    if (groups := headline.subgroups(analysis)) is None:
        return ""
    table = text.frame(groups.rows).rename(columns={"quantity": "subgroup"})
    table = table.assign(rows=[f"{size:,}" for size in groups.sizes])[:_MOST_SUBGROUPS]
    ratios = analysis.settings.scale != "difference"
    lines = text.table(table, ["subgroup", "rows"], analysis.settings.level, spread, ratios=ratios)
    if more := len(groups.rows) - len(table):
        lines += f"\nAnd {more:,} more: groups() has them all."
    return f"{hanging('', groups.remark)}\n{lines}"


def on_the_data(analysis: Analysis) -> tuple[str, ...]:
    """Return the notes on the input."""
    graded = (finding for finding in analysis.findings if finding.code in _ABOUT_THE_DATA)
    return texts([*analysis.sample.findings, *graded], "note")


def technical(analysis: Analysis) -> list[str]:
    """Return the notes on the fitting, as against those on the input."""
    about_data = on_the_data(analysis)
    return [note for note in analysis.notes if note not in about_data]

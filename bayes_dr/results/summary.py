"""A fit as text: the answer and its standing first, and the technical details last."""

from bayes_dr.core.text import hanging
from bayes_dr.fitting import Analysis
from bayes_dr.results import headline, text

_MOST_SUBGROUPS = 30


def summarise(analysis: Analysis, *, warnings: bool = True) -> str:
    """Return a fit's answer, its warnings if they are wanted, its notes and its models."""
    sample, settings, found = analysis.sample, analysis.settings, headline.estimates(analysis)
    spread = "sd" if analysis.estimate.posterior else "se"
    tables = [text.frame(rows) for rows in found.tables().values()]
    models = [hanging(f"{key:10}", value) for key, value in text.specification(analysis).items()]
    return text.paragraphs(
        text.question(sample, settings),
        hanging("", " ".join(headline.answer(analysis, found))),
        *(text.table(table, ["quantity"], settings.level, spread) for table in tables),
        "\n".join(hanging(f"{key:14}", said) for key, said in headline.facts(analysis).items()),
        text.remarks("Warnings", analysis.warnings if warnings else ()),
        _subgroups(analysis, spread),
        text.remarks("Notes", sample.notes),
        "\n".join(
            ["Technical details:", *models, *(hanging("- ", n) for n in technical(analysis))]
        ),
    )


def _subgroups(analysis: Analysis, spread: str) -> str:
    if (found := headline.subgroups(analysis)) is None:
        return ""
    table = text.frame(found.rows).rename(columns={"quantity": "subgroup"})
    table = table.assign(rows=[f"{size:,}" for size in found.sizes])[:_MOST_SUBGROUPS]
    more = len(found.rows) - len(table)
    lines = text.table(table, ["subgroup", "rows"], analysis.settings.level, spread)
    lines += f"\nAnd {more:,} more: groups() has them all." * bool(more)
    return f"{hanging('', found.remark)}\n{lines}"


def technical(analysis: Analysis) -> list[str]:
    """Return the notes on the fitting, as against those on the input."""
    return [note for note in analysis.notes if note not in analysis.sample.notes]

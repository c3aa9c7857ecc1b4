"""A fit as text: the answer and its standing first, and the technical details last."""

from bayes_dr.core.text import hanging
from bayes_dr.fitting import Analysis
from bayes_dr.results import headline, text


def summarise(analysis: Analysis, *, warnings: bool = True) -> str:
    """Return a fit's answer, its warnings if they are wanted, its notes and its models."""
    sample, settings, found = analysis.sample, analysis.settings, headline.estimates(analysis)
    spread = "sd" if analysis.estimate.posterior else "se"
    tables = [found.amounts, found.ratios][:: 1 if settings.scale == "difference" else -1]
    models = [hanging(f"{key:10}", value) for key, value in text.specification(analysis).items()]
    return text.paragraphs(
        text.question(sample, settings),
        hanging("", " ".join(headline.answer(analysis, found))),
        *(text.table(text.frame(r), ["quantity"], settings.level, spread) for r in tables if r),
        "\n".join(hanging(f"{key:14}", said) for key, said in headline.facts(analysis).items()),
        text.remarks("Warnings", analysis.warnings if warnings else ()),
        text.remarks("Notes", sample.notes),
        "\n".join(
            ["Technical details:", *models, *(hanging("- ", n) for n in technical(analysis))]
        ),
    )


def technical(analysis: Analysis) -> list[str]:
    """Return the notes on the fitting, as against those on the input."""
    return [note for note in analysis.notes if note not in analysis.sample.notes]

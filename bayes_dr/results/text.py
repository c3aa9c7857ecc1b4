"""Results as text for a person."""

import math
from collections.abc import Iterable, Sequence

import pandas as pd

from bayes_dr.core.quantities import Quantity
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.text import aligned, hanging
from bayes_dr.fitting import Analysis
from bayes_dr.methods import METHODS

_OVER = {
    "population": "in the population",
    "nonrespondents": "among nonrespondents",
    "respondents": "among respondents",
    "ate": "in the population",
    "att": "among the treated",
    "atc": "among the controls",
    "ato": "where the arms overlap",
}


def frame(rows: Iterable[Quantity]) -> pd.DataFrame:
    """Return quantities as a tidy table."""
    values = [(row.name, row.estimate, row.se, row.low, row.high) for row in rows]
    return pd.DataFrame(values, columns=["quantity", "estimate", "se", "low", "high"])


def number(value: float, se: float) -> str:
    """Format a value to the place of its standard error's third digit.

    >>> number(309.6799, 4.71), number(0.083929, 0.01288)
    ('309.68', '0.0839')
    """
    if math.isnan(value):
        return "-"
    if not 1e-7 < se < 1e12:
        return f"{value:.6g}"
    return f"{value:.{max(2 - math.floor(math.log10(se)), 0)}f}"


def table(tidy: pd.DataFrame, labels: Sequence[str], level: float, spread: str = "se") -> str:
    """Lay out a tidy table, with the columns in `labels` on the left."""
    header = [*labels, "estimate", spread, f"{50 - 50 * level:g}%", f"{50 + 50 * level:g}%"]
    cells = [header] + [
        [str(row[key]) for key in labels]
        + [number(row[key], row["se"]) for key in ("estimate", "se", "low", "high")]
        for row in tidy.to_dict("records")
    ]
    return aligned(cells, len(labels))


def remarks(title: str, sentences: Sequence[str]) -> str:
    """Return a titled list, or nothing if it would be empty."""
    items = [hanging("- ", s) for s in sentences]
    return "\n".join([f"{title}:", *items]) if items else ""


def paragraphs(*parts: str) -> str:
    """Join the parts that are not empty."""
    return "\n\n".join(part for part in parts if part)


def question(sample: Sample, settings: Settings) -> str:
    """Return what is estimated, in words."""
    over = _OVER[settings.estimand]
    if len(sample.labels) > 2 and settings.estimand in ("att", "atc"):
        over = f"among those in arm {sample.labels[settings.estimand == 'att']}"
    if settings.finite_sample:
        over = "in this sample" if over == "in the population" else f"{over}, in this sample"
    if sample.treatment is None:
        return f"Mean of {sample.outcome_name} {over}"
    labels = sample.labels
    arms = f"treated: {labels[1]}; control" if len(labels) == 2 else "reference"
    return (
        f"Effect of {sample.treatment} ({arms}: {labels[0]}) on {sample.outcome_name} {over}, "
        f"as {'an odds ratio' if settings.scale == 'odds-ratio' else 'a ' + settings.scale}"
    )


def counts(sample: Sample) -> str:
    """Return how many rows there are, and how many have the outcome."""
    return f"{sample.n:,} rows, {int(sample.observed.sum()):,} with the outcome"


def link_name(settings: Settings) -> str:
    """Return the link, with its degrees of freedom if it has any."""
    if settings.link != "robit":
        return settings.link
    return (
        f"robit({settings.nu:g})" if isinstance(settings.nu, float) else f"robit({settings.nu!r})"
    )


def specification(analysis: Analysis) -> dict[str, str]:
    """Return the method, the data's size and the models, by name."""
    sample, settings, estimate = analysis.sample, analysis.settings, analysis.estimate
    entry, posterior = METHODS[analysis.method.name], estimate.posterior
    facts = {"method": f"{analysis.method.label}: {entry.title}", "data": counts(sample)}
    if sample.survey:
        facts["design"] = sample.survey.description
    if entry.uses_outcome:
        fit = "" if not sample.treatment else ", pooled" if sample.pooled else ", in each arm"
        facts["y-model"] = f"{settings.family}{fit}: {sample.outcome.formula}"
    if settings.model or settings.outcome_draws:
        source = f"built by {settings.model.name}" if settings.model else "given as draws"
        facts["y-model"] = f"{settings.family}: {source}"
    if settings.propensity_draws:
        facts["π-model"] = "given as draws"
    elif estimate.propensity is not None:
        design = sample.propensity if sample.known_propensity is None else None
        link = "multinomial logit" if len(sample.labels) > 2 else link_name(settings)
        facts["π-model"] = f"{link}: {design.formula}" if design else "known"
    if estimate.response is not None and sample.response:
        facts["observed"] = f"{link_name(settings)}: {sample.response.formula}"
    facts["interval"] = estimate.how
    if posterior:
        facts["interval"] += f"; {settings.chains} × {settings.draws} draws, seed {settings.seed}"
        facts["sampling"] = "; ".join(f"{k}: {v.sampler}" for k, v in posterior.stages.items())
    if settings.priors:
        facts["priors"] = "; ".join(f"{key} ~ {prior!r}" for key, prior in settings.priors.items())
    return facts


def summarise(analysis: Analysis, tidy: pd.DataFrame) -> str:
    """Return a fit's answer, its models and its notes."""
    sample, settings, posterior = analysis.sample, analysis.settings, analysis.estimate.posterior
    lines = [hanging(f"{key:10}", value) for key, value in specification(analysis).items()]
    return paragraphs(
        question(sample, settings),
        table(tidy, ["quantity"], settings.level, "sd" if posterior else "se"),
        "\n".join(lines),
        remarks("Notes", analysis.notes),
    )

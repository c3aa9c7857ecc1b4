"""Results as text for a person."""

import math
from collections.abc import Iterable, Sequence
from statistics import median_high

import pandas as pd

from bayes_dr.core.domains import subgroups
from bayes_dr.core.estimates import Quantity
from bayes_dr.core.quantities import estimand_layout
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.text import aligned, capital, hanging
from bayes_dr.fitting import Analysis
from bayes_dr.options.arguments import WEIGHTINGS
from bayes_dr.options.methods import METHODS
from bayes_dr.results import follow_up
from bayes_dr.results.outcome_words import outcome_words
from bayes_dr.results.wording import units_of, wording


def frame(rows: Iterable[Quantity]) -> pd.DataFrame:
    """Return quantities as a tidy table."""
    values = [(row.name, row.estimate, row.se, row.low, row.high) for row in rows]
    return pd.DataFrame(values, columns=["quantity", "estimate", "se", "low", "high"])


def decimals(errors: Sequence[float], *, ratios: bool = False) -> int | None:
    """Return the places for a table whose rows have these standard errors; None if none has one.

    They give the width of a typical row's interval two digits, and let no error round to 0.
    Ratios have two, as journals print them, unless an error would then round to 0.

    >>> decimals([0.49, 0.23]), decimals([0.0475]), decimals([11.3, 8.2]), decimals([2.0, 0.004])
    (1, 2, 0, 3)
    """
    if not (usable := [se for se in errors if 1e-7 < se < 1e15]):
        return None
    if ratios:
        return max(2, -math.floor(math.log10(2 * min(usable))))
    width = 4 * median_high(usable)
    return max(1 - math.floor(math.log10(width)), -math.floor(math.log10(min(usable))), 0)


def fixed(value: float, places: int | None) -> str:
    """Format a value to so many places, or with none given to six digits."""
    if math.isnan(value):
        return "-"
    return f"{value:.6g}" if places is None or abs(value) >= 1e18 else f"{value:z,.{places}f}"


def number(value: float, se: float, *, ratio: bool = False) -> str:
    """Format a value to as many places as its standard error warrants.

    >>> number(3097.6799, 1.71), number(0.083929, 0.01288)
    ('3,097.7', '0.084')
    """
    return fixed(value, decimals([se], ratios=ratio))


def amount(value: float) -> str:
    """Format a value to three digits, or to all those before the point.

    >>> amount(0.012345), amount(-40.44), amount(-4000.0)
    ('0.0123', '-40.4', '-4,000')
    """
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e15 else f"{value:.3g}"


def table(
    tidy: pd.DataFrame,
    labels: Sequence[str],
    level: float,
    spread: str = "se",
    *,
    ratios: bool = False,
) -> str:
    """Lay out a tidy table, with the columns in `labels` on the left."""
    header = [*labels, "estimate", spread, f"{50 - 50 * level:g}%", f"{50 + 50 * level:g}%"]
    places = decimals(list(tidy["se"]), ratios=ratios)
    cells = [header] + [
        [str(row[key]) for key in labels]
        + [fixed(row[key], places) for key in ("estimate", "se", "low", "high")]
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


def estimand_names(sample: Sample, settings: Settings) -> list[str]:
    """Return each of `estimand_rows` in words."""
    words, (first, *others) = outcome_words(sample, settings), sample.labels
    if sample.treatment is None:
        return words.short
    names = [words.measure + ending for ending in words.endings]
    if len(others) == 1:
        return names
    return [f"{name}, {label} vs {first}" for name in names for label in others]


def axis_name(sample: Sample, settings: Settings) -> str:
    """Return the estimand in a few words."""
    words = outcome_words(sample, settings)
    return words.subject if sample.treatment is None else words.axis


def question(sample: Sample, settings: Settings) -> str:
    """Return what is estimated, and for whom, in words."""
    words, labels = outcome_words(sample, settings), sample.labels
    over = wording(sample, settings).over
    if sample.domains and sample.domains.subset:
        over += f", where {sample.domains.subset}"
    if sample.treatment is None:
        return capital(f"{words.subject} {over}")
    arms = f"treated: {labels[1]}; control" if len(labels) == 2 else "reference"
    article = "an" if words.measure[0] == "o" else "a"
    return (
        f"Effect of {sample.treatment} ({arms}: {labels[0]}) on {words.target} {over}, "
        f"as {article} {words.measure}"
    )


def counts(sample: Sample) -> str:
    """Return how many rows there are, and how many have the outcome."""
    return (
        f"{sample.in_sample.sum():,} {units_of(sample)}, {sample.observed.sum():,} with the outcome"
    )


def link_name(settings: Settings) -> str:
    """Return the link, with its degrees of freedom if it has any."""
    if settings.link != "robit":
        return settings.link
    return (
        f"robit({settings.nu:g})" if isinstance(settings.nu, float) else f"robit({settings.nu!r})"
    )


def specification(analysis: Analysis) -> dict[str, str]:
    """Return the method, the data's size and the models, by name."""
    sample, settings, estimate = analysis.sample, analysis.settings, analysis.fit
    entry, posterior = METHODS[analysis.method.name], estimate.posterior
    title = follow_up.method_title(analysis.method.name, sample.follow_up)
    facts = {"method": f"{analysis.method.label}: {title}", "data": counts(sample)}
    facts |= wording(sample, settings).details
    if sample.survey:
        facts["design"] = sample.survey.description
    if entry.uses_outcome:
        fit = "" if not sample.treatment else ", pooled" if sample.pooled else ", in each arm"
        fit += ", for each level" if sample.levels else ""
        facts["outcome model"] = f"{settings.family}{fit}: {sample.outcome.formula}"
    if settings.model or settings.outcome_draws:
        source = f"built by {settings.model.name}" if settings.model else "given as draws"
        facts["outcome model"] = f"{settings.family}: {source}"
    if settings.propensity_draws:
        facts["propensity model"] = "given as draws"
    elif settings.weighting and sample.propensity:
        facts["weights"] = f"{WEIGHTINGS[settings.weighting]}: {sample.propensity.formula}"
    elif estimate.propensity is not None:
        design = sample.propensity if sample.known_propensity is None else None
        link = "multinomial logit" if len(sample.labels) > 2 else link_name(settings)
        facts["propensity model"] = f"{link}: {design.formula}" if design else "known"
    if estimate.response is not None and sample.response:
        facts["response model"] = f"{link_name(settings)}: {sample.response.formula}"
    if estimate.response is not None and sample.selection:
        facts["participation"] = f"logit: {sample.selection.formula}"
    if sample.follow_up:
        facts |= follow_up.models(analysis, sample.follow_up)
    first = estimand_layout(sample, settings)[0].estimand
    how = estimate.estimates.how
    facts["interval"] = how[estimate.estimates.labels.index(first)]
    if subgroups(sample) and how[-1] != facts["interval"]:
        facts["subgroups"] = how[-1]
    if posterior:
        facts["interval"] += f"; {settings.chains} × {settings.draws} draws, seed {settings.seed}"
        facts["sampling"] = "; ".join(f"{k}: {v.sampler}" for k, v in posterior.stages.items())
    if settings.priors:
        facts["priors"] = "; ".join(f"{key} ~ {prior!r}" for key, prior in settings.priors.items())
    return facts

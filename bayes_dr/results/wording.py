"""The words for whom an answer is about: the sample's own population, or one that was given."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings

_OVER = {
    "population": "in the population",
    "nonrespondents": "among nonrespondents",
    "respondents": "among respondents",
    "ate": "in the population",
    "att": "among the treated",
    "atc": "among the controls",
    "ato": "where the arms overlap",
}


@dataclass(frozen=True)
class Wording:
    """What the summary, the plots and the report say of the target population."""

    over: str  # ends the question
    whole: str  # the population, and the rows that speak for it
    event: str  # whose probability a mean's propensity is
    models_missing: bool  # whether a method that adjusts allows for the rows without an outcome
    details: Mapping[str, str] = field(default_factory=dict)  # lines of the technical details
    untestable: tuple[str, ...] = ()  # clauses that must be true
    assumptions: tuple[tuple[str, str], ...] = ()  # each with its name
    respondents: str = ""  # in the caption of Table 1: what a mean's weights do
    design: str = ""  # in that caption: what the survey weights do


def units_of(sample: Sample) -> str:
    """Return what the sample's rows are, in the user's table."""
    return "subjects" if sample.specification and sample.specification.subject else "rows"


def wording(sample: Sample, settings: Settings) -> Wording:
    """Return the words for this question."""
    rows, y = f"{sample.in_sample.sum():,} {units_of(sample)}", sample.outcome_name
    if not sample.population:
        return Wording(
            over=_over(sample, settings),
            whole=_whole(sample, settings, rows),
            event="responding",
            models_missing=settings.estimand != "respondents",
            respondents=f"Respondents have {y}, and are weighted to resemble those who lack it.",
            design="Every column allows for the survey's own weights." if sample.survey else "",
        )
    source = sample.population.description
    what = "the effect on" if sample.treatment else "the mean of"
    transportable = f"{what} {y} is the same in the sample as in similar units outside it"
    selection = (
        f"Given the covariates, {transportable} (transportability). The data cannot test this."
    )
    reference = (
        f"It is known through: {source}. That source is independent of the sample, and measures "
        "each covariate in the same way."
    )
    return Wording(
        over="in the target population" + (", in this sample" if settings.finite_sample else ""),
        whole=f"the population that was given ({source}), from a sample of {rows}",
        event="being in the sample",
        models_missing=bool(sample.treatment),
        details={"target": source},
        untestable=(transportable,),
        assumptions=(("Selection on the covariates", selection), ("The population", reference)),
    )


def _over(sample: Sample, settings: Settings) -> str:
    over = _OVER[settings.estimand]
    if len(sample.labels) > 2 and settings.estimand in ("att", "atc"):
        over = f"among those in arm {sample.labels[settings.estimand == 'att']}"
    if settings.finite_sample:
        return "in this sample" if over == "in the population" else f"{over}, in this sample"
    return over


def _whole(sample: Sample, settings: Settings, rows: str) -> str:
    whole = f"the population that these {rows} represent"
    if settings.finite_sample:
        whole = f"the {rows} of this sample"
    elif sample.survey:
        whole += ", under the survey's design"
        if sample.survey.calibration:
            whole += ", calibrated to known totals"
    if sample.treatment and not settings.q:
        whole += f" (the {settings.estimand.upper()})"
    return whole

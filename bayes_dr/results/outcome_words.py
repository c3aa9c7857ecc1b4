"""What is estimated, in words, for each kind of outcome."""

from typing import NamedTuple

from bayes_dr.core.follow_up import FollowUp
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.text import series
from bayes_dr.results import follow_up


class OutcomeWords(NamedTuple):
    """Each list has an item for each quantile, time or level, or else just one."""

    short: list[str]  # for a table, such as "median" or "risk by 365"
    phrases: list[str]  # with the outcome's name, such as "median of income"
    endings: list[str]  # of a contrast's name, such as " of medians" or " by 365"
    spoken: list[str]  # the first few, which get a sentence, as that names them for a mean
    subject: str  # all of them in one phrase
    target: str  # what a treatment has its effect on
    axis: str  # that effect in a few words
    measure: str  # a contrast's name, such as "risk ratio"


def outcome_words(sample: Sample, settings: Settings) -> OutcomeWords:
    """Return the words for this kind of outcome and this question."""
    if sample.follow_up:
        return _over_time(sample, settings, sample.follow_up)
    if sample.levels:
        return _of_levels(sample, settings)
    return _of_a_number(sample, settings)


def is_risk(sample: Sample, settings: Settings) -> bool:
    """Return whether what is estimated is the mean of a binary outcome."""
    return settings.functional == "mean" and sample.binary


def _of_a_number(sample: Sample, settings: Settings) -> OutcomeWords:
    y, risk = sample.outcome_name, is_risk(sample, settings)
    if settings.q:
        short = ["median" if q == 0.5 else f"{q:g} quantile" for q in settings.q]
    else:
        short = ["risk" if sample.treatment and risk else settings.functional]
    subject, measure = f"{series(short)} of {y}", _measure(settings, risk=risk)
    return OutcomeWords(
        short=short,
        phrases=[f"{what} of {y}" for what in short],
        endings=[f" of {what}s" if settings.q else "" for what in short],
        spoken=[f"share with {y} = 1"] if risk else short,
        subject=subject,
        target=f"the {subject}" if settings.q else y,
        axis=f"{measure} {_link(settings)} {y}",
        measure=measure,
    )


def _of_levels(sample: Sample, settings: Settings) -> OutcomeWords:
    y, what = sample.outcome_name, "share" if settings.functional == "mean" else "count"
    short = [f"{what} of {level}" for level in sample.levels]
    phrases = [f"{what} with {y} = {level}" for level in sample.levels]
    subject = f"{what} of each level of {y}"
    return OutcomeWords(
        short=short,
        phrases=phrases,
        endings=[f" {_link(settings)} the {each}" for each in short],
        spoken=phrases,
        subject=subject,
        target=f"the {subject}",
        axis=_contrast_of(settings, subject),
        measure=_measure(settings, risk=False),
    )


def _over_time(sample: Sample, settings: Settings, record: FollowUp) -> OutcomeWords:
    named = follow_up.names(sample, record)
    subject = named[0].phrase  # the other times are left to the table
    survives = getattr(record, "measure", "") == "survival"
    return OutcomeWords(
        short=[each.short for each in named],
        phrases=[each.phrase for each in named],
        endings=[each.when for each in named],
        spoken=[subject],
        subject=subject,
        target=f"the {subject}",
        axis=_contrast_of(settings, subject),
        measure=_measure(settings, risk=is_risk(sample, settings) and not survives),
    )


def _measure(settings: Settings, *, risk: bool) -> str:
    if settings.scale == "odds-ratio":
        return "odds ratio"
    return f"risk {settings.scale}" if risk else settings.scale


def _link(settings: Settings) -> str:
    return "in" if settings.scale == "difference" else "of"


def _contrast_of(settings: Settings, subject: str) -> str:
    return f"{settings.scale.replace('-', ' ')} {_link(settings)} the {subject}"

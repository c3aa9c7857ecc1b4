"""The words for an outcome over time: what is estimated, who was followed, and what is assumed."""

from typing import NamedTuple

import numpy as np

from bayes_dr.core.follow_up import MEASURES, Durations, FollowUp, Visits
from bayes_dr.core.sample import Sample
from bayes_dr.core.text import count, series
from bayes_dr.fitting import Analysis
from bayes_dr.models.follow_up.cox import cells_of
from bayes_dr.options.methods import METHODS

_PHRASES = {
    "risk": "risk of {y} by {time}",
    "survival": "probability of being free of {y} at {time}",
    "rmst": "mean time free of {y} up to {time}",
    "rmtl": "mean time lost to {y} up to {time}",
}
_WITH_COMPETITION = {"survival": "probability of no such event", "rmst": "mean time without it"}
_TITLES = {
    ("censored", "naive"): "the Kaplan–Meier or Aalen–Johansen curve, with no adjustment",
    ("censored", "ipw-pop"): "the Kaplan–Meier or Aalen–Johansen curve, under propensity weights",
    ("censored", "ht"): "inverse probability of treatment and censoring weighting",
    ("censored", "ols"): "Cox regression, averaged over the rows",
    ("visits", "ols"): "sequential regression",
}
_AFTER_DROPOUT = {
    "mar": "those who drop out would have gone on like those with the same history who stay",
    "jump-to-reference": "those who drop out at once lose their arm's gain over the reference",
    "copy-reference": "those who drop out go on as if they had always been in the reference arm",
    "copy-increments": "those who drop out keep what they have gained, and then change as the "
    "reference arm does",
}


class Named(NamedTuple):
    """What is estimated at one time."""

    short: str  # for a table, such as "risk by 365"
    when: str  # its end, such as " by 365"
    phrase: str  # with the outcome's name


def names(sample: Sample, follow_up: FollowUp) -> list[Named]:
    """Return what is estimated at each time."""
    y, named = sample.outcome_name, []
    for time in follow_up.times:
        if isinstance(follow_up, Durations):
            phrase, what = _PHRASES[follow_up.measure], MEASURES[follow_up.measure]
            if len(follow_up.causes) > 1:  # then to be free of the event is not to survive
                what = _WITH_COMPETITION.get(follow_up.measure, what)
            when = phrase.partition("{y}")[2].format(time=time)
            named.append(Named(what + when, when, phrase.format(y=y, time=time)))
            continue
        what = "risk" if sample.binary else "mean"
        when = f" at {follow_up.clock} = {time}" if follow_up.clock else ""
        named.append(Named(what + when, when, f"{what} of {y}{when}"))
    return named


def method_title(name: str, follow_up: FollowUp | None) -> str:
    """Return a method in words."""
    title = _TITLES.get((follow_up.kind, name)) if follow_up else None
    return title or METHODS[name].title


def followed(sample: Sample, follow_up: FollowUp, inside: np.ndarray) -> str:
    """Say how many of some rows were followed to the answer's time, and how many were lost."""
    if isinstance(follow_up, Visits):
        seen, lost = (inside & sample.observed).sum(), (inside & follow_up.lost(0)).sum()
        what = sample.outcome_name + names(sample, follow_up)[0].when
        return f"Of these, {seen:,} have {what}, and {lost:,} do not."
    events, competing, lost = follow_up.counts(inside)
    said = [count(events, "event"), f"{lost:,} censored"]
    if len(follow_up.causes) > 1:
        said.insert(1, count(competing, "competing event"))
    return f"By {follow_up.times[0]} there are {series(said)}."


def assumption(follow_up: FollowUp) -> tuple[str, str]:
    """Return the name of what is assumed of those who leave, and a clause that says it."""
    if isinstance(follow_up, Durations):
        said = "those who are censored have the same risk from then on as similar rows that are not"
        return "Independent censoring", said
    name = (
        "Missing at random (MAR)" if follow_up.dropout == "mar" else follow_up.dropout.capitalize()
    )
    return name, _AFTER_DROPOUT[follow_up.dropout]


def models(analysis: Analysis, follow_up: FollowUp) -> dict[str, str]:
    """Return the lines of the technical details on the models of follow-up."""
    sample, name, entry = analysis.sample, analysis.method.name, METHODS[analysis.method.name]
    together = sample.pooled or entry.chooses_family
    where = "" if not sample.treatment else ", pooled" if together else ", in each arm"
    facts = {}
    if isinstance(follow_up, Durations):
        kind = "piecewise-constant hazard" if entry.bayesian else "Cox, with Breslow's ties"
        each = " for each cause" if len(follow_up.causes) > 1 else ""
        if entry.uses_outcome:
            facts["outcome model"] = f"{kind}{each}{where}: {sample.outcome.formula}"
        if not entry.bayesian and cells_of(follow_up.censoring, sample.in_sample) is not None:
            kind = "Kaplan–Meier in each cell"
        if entry.uses_propensity and name != "ipw-pop":
            facts["censoring model"] = f"{kind}: {follow_up.censoring.formula}"
        return facts
    earlier = "the earlier visits" if follow_up.clock else ", ".join(follow_up.names[:-1])
    if follow_up.clock and len(follow_up.names) > len(follow_up.visits):
        earlier += " and auxiliaries"
    if entry.uses_outcome:
        family = "logistic, on the observed range" if name == "tmle" else analysis.settings.family
        terms = ", and ".join(filter(None, [sample.outcome.formula, earlier]))
        facts["outcome model"] = f"{family}{where}: {terms}"
    if entry.uses_propensity:
        link = "logit" if entry.bayesian else analysis.settings.link
        facts["response model"] = f"{link}, at each step: {follow_up.formula}"
    if follow_up.dropout != "mar":
        facts["dropout"] = (
            f"{follow_up.dropout}. The variance is anchored to the information under MAR, as "
            "Rubin's is, and is larger than the estimate's over repeated trials"
        )
    return facts

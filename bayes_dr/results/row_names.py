"""The rows of an answer in words, for the analyses of its assumptions."""

from bayes_dr.core.domains import SUBSET, subgroups
from bayes_dr.core.estimands import MEAN
from bayes_dr.core.quantities import Row
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.results import follow_up, text


def row_names(sample: Sample, settings: Settings) -> list[str]:
    """Return a short name for each row of `answer_layout`."""
    names = text.estimand_names(sample, settings)
    return names + [f"{name}, {group}" for group in subgroups(sample).values() for name in names]


def row_subject(sample: Sample, row: Row, *, named: bool) -> str:
    """Return what a row estimates. If `named`, an effect names its treatment and outcome."""
    estimand, y = row.estimand, sample.outcome_name
    q = estimand.functional.q
    what = f"the {estimand.functional.name if q is None else f'{q:g} quantile'} of {y}"
    if sample.follow_up:
        what = f"the {follow_up.names(sample, sample.follow_up)[estimand.functional.at].phrase}"
    if sample.treatment is None:
        subject = f"{what} among nonrespondents" if named and estimand.over == 0 else what
    else:
        arms = f"{sample.labels[estimand.arm]} vs {sample.labels[0]}"
        subject = f"the effect of {sample.treatment}" if named else "the effect"
        if len(sample.labels) > 2:
            subject += f" ({arms})" if named else f" of {arms}"
        if named or estimand.functional != MEAN:
            subject += f" on {y if estimand.functional == MEAN else what}"
    where = {SUBSET: sample.domains.subset, **subgroups(sample)} if sample.domains else {}
    return f"{subject} where {where[estimand.domain]}" if estimand.domain in where else subject

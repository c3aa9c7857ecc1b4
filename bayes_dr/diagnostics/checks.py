"""The checks, with their thresholds. Each returns a sentence for every failure."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bayes_dr.core.sample import Sample
from bayes_dr.diagnostics.balance import indicators, standardised_difference
from bayes_dr.diagnostics.between import groups_of
from bayes_dr.diagnostics.models import Arm, Models
from bayes_dr.diagnostics.weights import effective_sample_size, largest_share

SIGNIFICANCE = 0.005  # shared among a check's tests, so that a sound fit is seldom warned of
LARGEST_DIFFERENCE = 0.1  # standardised
_SPARSE_SHARE, _OUTSIDE_SHARE, _HOPELESS_SHARE = 0.05, 0.15, 0.25  # of the population
_HEAVY = 5  # times the mean weight
_LARGEST_PULL = 1.0  # standard errors


class Support(NamedTuple):
    """The members that lack an arm's outcome and that few or no rows showing it resemble."""

    sparse: np.ndarray  # a row like them would stand for more than `limit` members
    outside: np.ndarray  # their π̂ is beyond the range of the rows that show the outcome
    limit: float


def support(models: Models, arm: Arm) -> Support:
    """Find where an arm's mean rests on extrapolation."""
    # Where few rows respond at all, a small π̂ is no sign of trouble in itself.
    limit = max(20, 10 * arm.members.sum() / (models.sample.weights @ arm.seen))
    shown = arm.chance[arm.seen]
    beyond = (arm.chance < shown.min() * (1 - 1e-9)) | (arm.chance > shown.max() * (1 + 1e-9))
    return Support(arm.lacking & (arm.inverse_weight > limit), arm.lacking & beyond, limit)


def share(arm: Arm, rows: np.ndarray) -> float:
    """Return these rows' share of the estimand's population."""
    return float(arm.members @ rows / arm.members.sum())


def overlap(models: Models) -> list[str]:
    """Check that the whole of the estimand's population has counterparts in each arm."""
    sample, estimand, found = models.sample, models.settings.estimand, []
    what = f"the {estimand.upper()}" if sample.treatment else "the mean"
    if estimand == "ato" and models.common_ground < 0.1:
        return [
            "There is almost no overlap: the covariates tell the arms apart nearly perfectly, so "
            "the data cannot support even the ATO."
        ]
    cure = f"Keep only the kinds of row that overlap{models.target.restricting}."
    for arm in models.incomplete:
        ruled_out, (sparse, outside, limit) = models.separated(arm), support(models, arm)
        thin, beyond = share(arm, sparse), share(arm, outside)
        if ruled_out.any() and share(arm, ruled_out) >= thin / 2:
            rows, start = ruled_out, "There is no overlap"
            why = f"the covariates separate them perfectly from the {arm.who}"
        elif thin > _SPARSE_SHARE:
            rows, start = sparse, f"The overlap is {'very ' * (thin > _HOPELESS_SHARE)}poor"
            usual = arm.members.sum() / (sample.weights @ arm.seen)
            why = f"{arm.who} like them have weights above {limit / usual:.0f} times the mean"
        elif beyond > _OUTSIDE_SHARE and outside.sum() >= 20:
            rows, start = outside, "There is no overlap"
            why = f"their π̂ lies outside the range of the {arm.who}"
        else:
            continue
        part = share(arm, rows)
        verdict = (
            f"The data cannot support {what}: any estimate of it is an extrapolation."
            if part > _HOPELESS_SHARE
            else f"That part of {what} is an extrapolation."
        )
        size = f"{count(rows.sum(), 'row')} ({percent(part)} of the population)"
        found.append(f"{start} for {size}: {why}. {verdict} {cure}")
    return found


def pulls(models: Models, arm: Arm) -> tuple[np.ndarray, float]:
    """Return how far each row's weighted residual moves the arm's mean, and a yardstick.

    The yardstick is the standard error that the other rows give without the one that pulls most.
    """
    sample, weights = models.sample, arm.weights / arm.members.sum()
    y = np.where(arm.seen, sample.y, 0)
    if models.traits.uses_outcome and models.prediction is not None:
        center = models.prediction[:, sample.arms.index(arm.index)]
    else:
        center = np.full(sample.n, np.average(y, weights=sample.weights * arm.seen))
    members = arm.members / arm.members.sum()
    pull, spread = weights * (y - center), members * (center - members @ center)
    squares = np.delete(pull, np.abs(pull).argmax()) ** 2
    return pull, float(np.sqrt(squares.sum() + spread @ spread))


def weights(models: Models) -> list[str]:
    """Check that no few rows have most of the weight, and that no heavy row sways the estimate."""
    sample, found = models.sample, []
    for arm in models.incomplete:
        used, relative = arm.weights[arm.seen], arm.weights / sample.weights
        relative = relative / np.average(relative, weights=sample.weights * arm.seen)
        if not (heavy := relative > _HEAVY).any():
            continue
        pull, se = pulls(models, arm)
        top, worth = largest_share(used), effective_sample_size(used)
        strongest = np.abs(pull[heavy]).max()
        swayed = strongest > _LARGEST_PULL * se > 1e-10 * np.abs(sample.y[arm.seen]).max()
        few = worth < min(50, 0.1 * effective_sample_size(sample.weights[arm.seen]))
        if not (swayed or few or (top > 0.1 and relative.max() > 2 * _HEAVY)):
            continue
        shift = strongest * arm.members.sum() / used.sum()
        rounded = np.format_float_positional(shift, 2, fractional=False, trim="-")
        mean = "mean residual" if models.traits.uses_outcome else "mean"
        sway = f" One heavy row alone shifts their weighted {mean} by about {rounded}."
        found.append(
            f"The weights are extreme: one of the {len(used):,} {arm.who} has {percent(top)} of "
            f"their weight, and together they count as {worth:,.0f}.{sway * bool(swayed)}"
        )
    return found


def balance(models: Models, *, adjusted: bool) -> list[str]:
    """Check for a covariate whose mean differs between two groups by more than chance.

    Groups that are alike may yet be unlike the population, so that is checked next.
    """
    sample, groups, members = models.sample, groups_of(models), models.arms[0].members
    sides = [(side.who, side.after if adjusted else side.before) for side in groups.sides]
    mutual = [(sides[j], sides[i]) for i, j in groups.pairs]
    whole = [
        ((arm.who, arm.weights if adjusted else sample.weights * arm.seen), ("population", members))
        for arm in models.incomplete
    ]
    columns = sum(1 for _ in indicators(sample.covariates))
    for pairs in (mutual, whole) if columns else ():
        z, failed = -ndtri(SIGNIFICANCE / (2 * columns * len(pairs))), []
        for (one, a), (other, b) in pairs:
            chance = max(z * _noise(sample, a, b), 1e-9)
            for name, x in indicators(sample.covariates):
                first, second = (standardised_difference(x, w, members) for w in (a, b))
                if (gap := abs(first - second)) > chance:
                    if pairs is mutual:
                        gap = abs(x @ (a - b)) / groups.scale(x)
                    failed.append((gap, one, other, name))
        if failed and max(failed)[0] > LARGEST_DIFFERENCE:
            gap, one, other, name = max(failed)
            start = "Even after weighting, the" if adjusted else "The"
            return [f"{start} {one} differ from the {other} by {gap:.2f} SDs in {name!r}."]
    return []


def _noise(sample: Sample, a: np.ndarray, b: np.ndarray) -> float:
    """Return the SD that chance gives a difference of two weighted means, in SDs of a row."""
    contrast = a / a.sum() - b / b.sum()
    if sample.survey:  # at worst, the rows of a cluster are all alike
        contrast = np.bincount(sample.survey.unit, contrast)
    return float(np.linalg.norm(contrast))


def links(models: Models) -> list[str]:
    """Check the π-model, and the model for being observed, by Hinkley's test."""
    choices = list(models.choices())
    return [
        f"The link test rejects {choice.title} (for {choice.event_name!r}, {p_value(p)})."
        for choice in choices
        if (p := models.link_test(choice).p) < SIGNIFICANCE / len(choices)
    ]


def trends(models: Models) -> list[str]:
    """Check the y-model's residuals for a trend in η̂, which is the misfit that causes bias."""
    return [
        f"Among the {arm.who}, the y-model's residuals have a trend in π̂ ({p_value(p)})."
        for arm in models.incomplete
        if (p := models.trend_test(arm).p) < SIGNIFICANCE / len(models.incomplete)
    ]


def p_value(p: float) -> str:
    """Format a p-value.

    >>> p_value(0.0321), p_value(1e-9)
    ('p = 0.032', 'p < 0.0001')
    """
    return "p < 0.0001" if p < 1e-4 else f"p = {p:.2g}"


def percent(part: float) -> str:
    """Format a share.

    >>> percent(0.654), percent(0.0032)
    ('65%', '0.32%')
    """
    return f"{part:.0%}" if part >= 0.095 else f"{100 * part:.2g}%"


def count(number: int, noun: str) -> str:
    """Return a number with its noun."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"

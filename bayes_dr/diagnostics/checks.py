"""The checks of the weights, the balance and the models' fit, with their thresholds."""

import numpy as np
from scipy.special import ndtri

from bayes_dr.core.findings import Finding, warning
from bayes_dr.core.sample import Sample
from bayes_dr.core.text import p_value, percent
from bayes_dr.diagnostics.balance import indicators, standardised_difference
from bayes_dr.diagnostics.between import groups_of
from bayes_dr.diagnostics.models import Arm, Models
from bayes_dr.diagnostics.weights import effective_sample_size, largest_share

SIGNIFICANCE = 0.005  # shared among a check's tests, so that a sound fit is seldom warned of
LARGEST_DIFFERENCE = 0.1  # standardised
_HEAVY = 5  # times the mean weight
_LARGEST_PULL = 1.0  # standard errors


def pulls(models: Models, arm: Arm) -> tuple[np.ndarray, float]:
    """Return how far each row's weighted residual moves the arm's mean, and a yardstick.

    The yardstick is the standard error that the other rows give without the one that pulls most.
    """
    sample, weights = models.sample, arm.weights / arm.members.sum()
    seen = arm.seen & sample.observed
    y = np.where(seen, sample.y, 0)
    if models.traits.uses_outcome and models.prediction is not None:
        center = models.prediction[:, sample.arms.index(arm.index)]
    else:
        center = np.full(sample.n, np.average(y, weights=sample.weights * seen))
    members = arm.members / arm.members.sum()
    pull, spread = weights * seen * (y - center), members * (center - members @ center)
    squares = np.delete(pull, np.abs(pull).argmax()) ** 2
    return pull, float(np.sqrt(squares.sum() + spread @ spread))


def weights(models: Models) -> list[Finding]:
    """Check that no few rows have most of the weight, and that no heavy row sways the estimate."""
    sample, findings = models.sample, []
    for arm in models.incomplete:
        used, relative = arm.weights[arm.seen], arm.weights / sample.weights
        relative = relative / np.average(relative, weights=sample.weights * arm.seen)
        if not (heavy := relative > _HEAVY).any():
            continue
        pull, se = pulls(models, arm)
        top, effective = largest_share(used), effective_sample_size(used)
        strongest = np.abs(pull[heavy]).max()
        swayed = strongest > _LARGEST_PULL * se > 1e-10 * np.nanmax(np.abs(sample.y[arm.seen]))
        few = effective < min(50, 0.1 * effective_sample_size(sample.weights[arm.seen]))
        if not (swayed or few or (top > 0.1 and relative.max() > 2 * _HEAVY)):
            continue
        text = (
            f"The weights are extreme: one of the {len(used):,} {arm.who} has {percent(top)} of "
            f"their weight, and their effective sample size is {effective:,.0f}."
        )
        if swayed:
            shift = strongest * arm.members.sum() / used.sum()
            rounded = np.format_float_positional(shift, 2, fractional=False, trim="-")
            mean = "mean residual" if models.traits.uses_outcome else "mean"
            text += f" One heavy row alone shifts their weighted {mean} by about {rounded}."
        values = {"arm": arm.label, "largest_share": top, "effective_rows": effective}
        findings.append(warning("extreme-weights", text, **values))
    return findings


def balance(models: Models, *, adjusted: bool) -> list[Finding]:
    """Check for a covariate whose mean differs between two groups beyond sampling error.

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
            limit = max(z * _noise(sample, a, b), 1e-9)
            for name, x in indicators(sample.covariates):
                first, second = (standardised_difference(x, w, members) for w in (a, b))
                if (gap := abs(first - second)) > limit:
                    if pairs is mutual:
                        gap = abs(x @ (a - b)) / groups.scale(x)
                    failed.append((gap, one, other, name))
        if failed and max(failed)[0] > LARGEST_DIFFERENCE:
            gap, one, other, name = max(failed)
            start = "Even after weighting, the" if adjusted else "The"
            text = (
                f"{start} {one} differ from the {other} in {name!r}, by a standardised mean "
                f"difference of {gap:.2f}."
            )
            return [warning("imbalance", text, column=name, difference=float(gap))]
    return []


def _noise(sample: Sample, a: np.ndarray, b: np.ndarray) -> float:
    """Return the standard error of a difference of two weighted means, in SDs of a row."""
    contrast = a / a.sum() - b / b.sum()
    if sample.survey:  # at worst, the rows of a cluster are all alike
        contrast = np.bincount(sample.survey.unit, contrast)
    return float(np.linalg.norm(contrast))


def links(models: Models) -> list[Finding]:
    """Check the propensity, response and participation models by Hinkley's test."""
    choices = list(models.choices())
    return [
        warning(
            "propensity-model-misfit",
            f"The link test rejects {choice.title} (for {choice.event_name!r}, {p_value(p)}).",
            p=p,
        )
        for choice in choices
        if (p := models.link_test(choice).p) < SIGNIFICANCE / len(choices)
    ]


def trends(models: Models) -> list[Finding]:
    """Check the outcome model's residuals for a trend in the propensity, which causes bias."""
    return [
        warning(
            "outcome-model-misfit",
            f"Among the {arm.who}, the outcome model's residuals have a trend in the propensity "
            f"score ({p_value(p)}).",
            p=p,
        )
        for arm in models.incomplete
        if (p := models.trend_test(arm).p) < SIGNIFICANCE / len(models.incomplete)
    ]

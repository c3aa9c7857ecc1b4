"""Reasons why an interval may be too narrow, whatever the overlap and the formulas."""

import numpy as np

from bayes_dr.core.estimate import Estimate
from bayes_dr.core.families import FAMILIES, POISSON
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings

FEWEST_ROWS = 10
FEWEST_DESIGN_DEGREES = 30
LARGEST_FRACTION = 0.1
LARGEST_DISPERSION = 1.5


def interval_warnings(sample: Sample, settings: Settings, estimate: Estimate) -> list[str]:
    """Return warnings of few rows, few clusters, a large sampling fraction and overdispersion."""
    if estimate.covariance is None:
        return []
    return [
        *_few_rows(sample, settings),
        *_few_units(sample, estimate),
        *_large_fraction(sample, estimate),
        *_overdispersion(sample, settings, estimate),
    ]


def _few_rows(sample: Sample, settings: Settings) -> list[str]:
    counts = {
        f"outcomes in arm {sample.labels[arm]!r}" if sample.treatment else "respondents": int(
            sample.seen(arm).sum()
        )
        for arm in sample.arms
    }
    if settings.estimand == "nonrespondents" and not settings.finite_sample:
        counts["nonrespondents"] = int((~sample.observed).sum())
    return [
        f"The number of {who} is only {count}. The interval rests on how they vary, which so few "
        "cannot show, and may be much too narrow."
        for who, count in counts.items()
        if count < FEWEST_ROWS
    ]


def _few_units(sample: Sample, estimate: Estimate) -> list[str]:
    """The sandwich's interval allows for them by Student's t. Percentiles of draws do not."""
    if estimate.draws is None or not sample.survey or len(sample.survey.stratum) == sample.n:
        return []
    if (degrees := sample.survey.degrees_of_freedom) >= FEWEST_DESIGN_DEGREES:
        return []
    return [
        f"The clusters give only {degrees} degrees of freedom, and an interval from draws makes no "
        "allowance for so few. Compare the sandwich interval of a method such as 'aipw'."
    ]


def _large_fraction(sample: Sample, estimate: Estimate) -> list[str]:
    """Even a census would keep the variance that comes from unseen outcomes."""
    largest = sample.survey.fraction.max() if sample.survey else 0
    if largest <= LARGEST_FRACTION or (sample.treatment is None and sample.observed.all()):
        return []
    share = "that share of all" if estimate.posterior is None else "some of"
    return [
        f"Up to {largest:.0%} of a stratum was sampled. `fpc` removes {share} the "
        "variance, even the part that comes from unseen outcomes, so the standard error is too "
        "small. Leave out `fpc` for one that errs on the safe side."
    ]


def _overdispersion(sample: Sample, settings: Settings, estimate: Estimate) -> list[str]:
    """A posterior takes its width from the family. A sandwich does not."""
    if (
        FAMILIES[settings.family] is not POISSON
        or estimate.posterior is None
        or estimate.prediction is None
    ):
        return []
    seen = sample.observed
    mean = estimate.prediction[seen, sample.group[seen] - sample.arms[0]]
    ratio = float(((sample.y[seen] - mean) ** 2).sum() / mean.sum())
    if ratio < LARGEST_DISPERSION + 3 * np.sqrt(2 / len(mean)):
        return []
    return [
        f"The counts vary {ratio:,.1f} times as much as a Poisson model allows, so its posterior "
        "cannot be trusted. Use family='negativebinomial'."
    ]

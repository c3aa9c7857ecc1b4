"""Reasons to doubt an estimate or its interval, whatever the overlap and the formulas."""

import numpy as np
from scipy.special import bdtr

from bayes_dr.core.families import FAMILIES, POISSON
from bayes_dr.core.findings import Findings
from bayes_dr.core.fit import Fit
from bayes_dr.core.quantities import value_name
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.text import count
from bayes_dr.diagnostics.checks import SIGNIFICANCE
from bayes_dr.diagnostics.weights import effective_sample_size
from bayes_dr.inference.domain_checks import FEWEST_EVENTS

FEWEST_ROWS = 10
FEWEST_CLUSTERS, FEWEST_EFFECTIVE_CLUSTERS = 5, 3
FEWEST_DESIGN_DEGREES = 30
LARGEST_FRACTION = 0.1
LARGEST_DISPERSION = 1.5
LARGEST_SKEWNESS = 0.3  # of a mean; Cochran's rule for a normal interval allows 0.2


def interval_warnings(sample: Sample, settings: Settings, fit: Fit) -> Findings:
    """Return warnings of an impossible mean, and of an interval that may be too narrow."""
    findings, of_mean = Findings(), not settings.q
    has_interval = fit.covariance is not None
    # A study without checks must agree with its stacked fits, which have none.
    if of_mean and (has_interval or not settings.estimand_only):
        findings.warn("estimate-out-of-range", *_out_of_range(sample, settings, fit))
    if not has_interval:
        return findings
    findings.warn("few-rows", *_few_rows(sample, settings))
    findings.warn("few-clusters", *_few_clusters(sample, settings))
    findings.warn("few-design-degrees", *_few_units(sample, fit))
    findings.warn("large-sampling-fraction", *_large_fraction(sample, fit))
    if of_mean:
        findings.warn("overdispersion", *_overdispersion(sample, settings, fit))
        findings.warn("heavy-tail", *_heavy_tail(sample))
        findings.warn("few-events", *_few_events(sample, settings, fit))
    findings.warn("residuals-off-centre", *_off_centre(sample, settings, fit))
    return findings


def _out_of_range(sample: Sample, settings: Settings, fit: Fit) -> list[str]:
    """Outcomes that are all 0 or 1, or never negative, have that range whatever the family."""
    family, y = FAMILIES[settings.family], sample.y[sample.observed]
    low, high = sample.outcome_range
    low, high = max(low, family.low), min(high, family.high)
    slack = 1e-9 * np.abs(y).max()
    outside = [
        f"{mean:.3g} for {value_name(sample, target)!r}"
        for target, mean in zip(fit.estimands, fit.means, strict=False)
        if mean < low - slack or mean > high + slack
    ]
    if not outside:
        return []
    bounds = "lies between 0 and 1" if high == 1 else "is never negative"
    linked = "bernoulli" if high == 1 else "gamma"
    fitted = f" and family={linked!r}" if family.linear else ""
    return [
        f"The observed {sample.outcome_name!r} {bounds}, but an estimated mean is outside that "
        f"range: {', '.join(outside)}. Large weights or extrapolation have carried it there. Try "
        f"method='wls'{fitted}, which averages predictions that are in range."
    ]


def _relied_on(sample: Sample, settings: Settings) -> dict[str, np.ndarray]:
    """Return each set of rows whose variation the interval needs, by name."""
    rows = {
        f"outcomes in arm {sample.labels[arm]!r}"
        if sample.treatment
        else "respondents": sample.seen(arm)
        for arm in sample.arms
    }
    if settings.estimand == "nonrespondents" and not settings.finite_sample:
        rows["nonrespondents"] = ~sample.observed
    return rows


def _few_rows(sample: Sample, settings: Settings) -> list[str]:
    return [
        f"The number of {who} is only {rows.sum()}. The interval rests on how they vary, which so "
        "few cannot show, and may be much too narrow."
        for who, rows in _relied_on(sample, settings).items()
        if rows.sum() < FEWEST_ROWS
    ]


def _few_clusters(sample: Sample, settings: Settings) -> list[str]:
    """The design's degrees of freedom count all clusters, however few of them an arm has."""
    if not sample.survey or not sample.survey.clustered:
        return []
    sentences = []
    for who, rows in _relied_on(sample, settings).items():
        sizes = np.bincount(sample.survey.unit, sample.weights * rows)
        number, effective = np.count_nonzero(sizes), effective_sample_size(sizes)
        if number < FEWEST_CLUSTERS:
            few = f"only {count(int(number), 'cluster')}"
        elif effective < FEWEST_EFFECTIVE_CLUSTERS:
            few = f"{number} clusters so unequal that their effective number is {effective:.1f}"
        else:
            continue
        sentences.append(
            f"The {who} come from {few}. The interval rests on how clusters vary, which so few "
            "cannot show, and may be much too narrow."
        )
    return sentences


def _few_units(sample: Sample, fit: Fit) -> list[str]:
    """The sandwich's interval allows for them by Student's t. Percentiles of draws do not."""
    if fit.draws is None or not sample.survey or not sample.survey.clustered:
        return []
    if (degrees := sample.survey.degrees_of_freedom) >= FEWEST_DESIGN_DEGREES:
        return []
    return [
        f"The design gives only {degrees} degrees of freedom, and an interval from draws makes no "
        "allowance for so few. Compare the sandwich interval of a method such as 'aipw'."
    ]


def _large_fraction(sample: Sample, fit: Fit) -> list[str]:
    """Even a census would keep the variance that comes from unseen outcomes."""
    if not sample.survey:
        return []
    # A stratum of one unit is a census of itself, or has no variance for `fpc` to shrink.
    survey = sample.survey.own
    largest = survey.fraction[np.bincount(survey.stratum) > 1].max(initial=0)
    if largest <= LARGEST_FRACTION or (sample.treatment is None and sample.observed.all()):
        return []
    share = "that share of all" if fit.posterior is None else "some of"
    return [
        f"Up to {largest:.0%} of a stratum was sampled. `fpc` removes {share} the "
        "variance, even the part that comes from unseen outcomes, so the standard error is too "
        "small. Leave out `fpc` for one that errs on the safe side."
    ]


def _overdispersion(sample: Sample, settings: Settings, fit: Fit) -> list[str]:
    """A posterior takes its width from the family. A sandwich does not."""
    if (
        FAMILIES[settings.family] is not POISSON
        or fit.posterior is None
        or fit.posterior.widened
        or fit.prediction is None
    ):
        return []
    seen = sample.observed
    mean = fit.prediction[seen, sample.group[seen] - sample.arms[0]]
    ratio = float(((sample.y[seen] - mean) ** 2).sum() / mean.sum())
    if ratio < LARGEST_DISPERSION + 3 * np.sqrt(2 / len(mean)):
        return []
    return [
        f"The counts vary {ratio:,.1f} times as much as a Poisson model allows, so its posterior "
        "cannot be trusted. Use family='negativebinomial'."
    ]


def _in_arm(sample: Sample, arm: int) -> str:
    return f" in arm {sample.labels[arm]!r}" if sample.treatment else ""


def _heavy_tail(sample: Sample) -> list[str]:
    """A sample without the rare large outcomes has a low mean and a small spread at once."""
    for arm in sample.arms:
        y, weights = (values[sample.seen(arm)] for values in (sample.y, sample.weights))
        parts = weights * (y - np.average(y, weights=weights))
        parts /= np.linalg.norm(parts) or 1
        skewness = (parts * parts) @ parts
        if abs(skewness) > LARGEST_SKEWNESS and len(y) >= 3 * FEWEST_ROWS and len(np.unique(y)) > 2:
            where = _in_arm(sample, arm)
            return [
                f"The tail of {sample.outcome_name!r} is too heavy for any interval from "
                f"{len(y):,} outcomes{where} to be reliable: one value makes "
                f"{np.max(parts**2):.0%} of their variance. The true mean lies "
                f"{'above' if skewness > 0 else 'below'} the interval more often than its level "
                "says. Check the extreme values for errors."
            ]
    return []


def _few_events(sample: Sample, settings: Settings, fit: Fit) -> list[str]:
    """A sample with few events has a low estimate and a small sandwich at once.

    A Bernoulli posterior allows for that.
    """
    if not sample.single or (fit.posterior and FAMILIES[settings.family].binary):
        return []
    for arm in sample.arms:
        y = sample.y[sample.seen(arm)]
        values, counts = np.unique(y, return_counts=True)
        if len(values) == 2 and counts.min() < FEWEST_EVENTS and len(y) >= 3 * FEWEST_ROWS:
            where = _in_arm(sample, arm)
            return [
                f"Of the {len(y):,} outcomes{where}, only {counts.min()} took the rarer value, "
                f"{values[counts.argmin()]:g}, so the interval may be much too narrow. With the "
                "outcome as 0 or 1, method='bayes-flex' and family='bernoulli' allow for that."
            ]
    return []


def _off_centre(sample: Sample, settings: Settings, fit: Fit) -> list[str]:
    """A family that is not canonical may fit something other than the mean, such as the median.

    A correction mends that only if the propensity model is right. So a corrected fit is warned of
    too, if its likelihood is symmetric and its residuals clearly are not.
    """
    family = FAMILIES[settings.family]
    if fit.posterior is None or fit.prediction is None:
        return []
    corrected, offsets = bool(fit.posterior.correction), fit.posterior.offsets
    if family.canonical or fit.covariance is None or (corrected and not family.linear):
        return []
    uncorrected = fit.prediction - (0 if offsets is None else np.median(offsets, axis=0))
    errors = {e.arm: fit.covariance[j, j] ** 0.5 for j, e in reversed([*enumerate(fit.estimands)])}
    for column, arm in enumerate(sample.arms):
        seen = sample.seen(arm)
        residuals = (sample.y - uncorrected[:, column])[seen]
        gap = np.average(residuals, weights=sample.weights[seen])
        if not abs(gap) * np.mean(~seen) > errors[arm] / 2:
            continue
        where = _in_arm(sample, arm)
        missed = (
            f"The outcome model's residuals{where} average {gap:.3g}, not 0, so it does not fit "
            f"the mean of {sample.outcome_name!r}"
        )
        if not corrected:
            return [
                f"{missed}, and the estimate is biased. Choose a family that suits the outcome, or "
                "a doubly robust method such as 'bayes-dr'."
            ]
        if _lopsided(residuals) < SIGNIFICANCE / len(sample.arms):
            return [
                f"{missed}: family={family.name!r} discounts a long tail that lies on one side. "
                "The estimate then rests on the weights alone, and may be biased. Use "
                "family='gaussian', or 'gamma' for amounts."
            ]
    return []


def _lopsided(residuals: np.ndarray) -> float:
    """Return the p-value of a sign test on the fifth of the residuals that are largest."""
    far = residuals[np.abs(residuals) >= np.quantile(np.abs(residuals), 0.8)]
    fewer = min(np.sum(far > 0), np.sum(far <= 0))
    return float(2 * bdtr(fewer, len(far), 0.5))

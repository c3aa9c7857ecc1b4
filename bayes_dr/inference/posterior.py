"""From sampled models to an `Estimate`: average the completed data, adjust the draws, and check."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_dr.core.estimands import Estimand, estimands_of
from bayes_dr.core.estimate import Estimate
from bayes_dr.core.families import BERNOULLI, FAMILIES
from bayes_dr.core.findings import (
    Findings,
)
from bayes_dr.core.linear_algebra import covariance_of, power
from bayes_dr.core.posterior import STAGES, Posterior, Stage, Surface, WeightModel
from bayes_dr.core.quantities import reported
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.threads import each
from bayes_dr.core.tiles import blocks
from bayes_dr.errors import InputError
from bayes_dr.inference.adjustments import LARGEST_STRETCH, Record, into_range, stretch, widen
from bayes_dr.inference.averaging import Means, average
from bayes_dr.inference.design import design_covariance
from bayes_dr.inference.linearisation import Influence, linearise
from bayes_dr.inference.pooling_bias import pooling_warnings
from bayes_dr.inference.sampled_groups import sampling_warnings
from bayes_dr.inference.sums import FEW_DRAWS, TOLERANCE
from bayes_dr.models.bayes.convergence import check_stage, graded_by_estimand
from bayes_dr.models.bayes.intercepts import weight_notes

_DRAWS_FOR_FITTED_PROPENSITY = 200
_WORTH_A_NOTE = 1.1


def complete(
    sample: Sample,
    settings: Settings,
    surface: Surface,
    selection: WeightModel | None,
    stage: Stage,
    *,
    correction: str = "",
    robust: bool = False,
) -> Estimate:
    """Return the posterior of every estimand.

    `correction` is that of `Posterior`, and like the ATO needs `selection`. If `robust`, the draws
    get the spread and the skewness of their sandwich; under a survey design, always its spread.
    """
    models = selection.fitted if selection else {}
    stages = {"outcome": stage} | {role: model.stage for role, model in models.items()}
    widened = robust or _has_design(sample)
    posterior = Posterior(surface, selection, stages, np.empty(0), correction, widened, robust)
    wanted = estimands_of(sample, settings)
    means = average(sample, settings, posterior, wanted, settings.rng("completion"))
    in_sample = means.expected + means.noise
    draws = in_sample if settings.finite_sample else means.population
    if not np.isfinite(draws).all():
        raise InputError(
            f"The imputations of {sample.outcome_name!r} are not finite: the model extrapolates "
            "far beyond the observed rows. Transform or remove the covariates with extreme values."
        )

    posterior = replace(posterior, missing_share=covariance_of(in_sample))
    estimate, record = _unadjusted(sample, settings, posterior, wanted, means), Record()
    if widened or correction:
        influence = linearise(sample, settings, estimate, means.modelled)
        estimate = replace(estimate, influence=influence.total)
        if settings.finite_sample:
            influence = influence.within_sample(covariance_of(means.noise))
        draws, record = _widen(sample, estimate, draws, influence)
    ends = (
        BERNOULLI
        if sample.binary and not FAMILIES[settings.family].whole
        else FAMILIES[settings.family]
    )
    kept = np.column_stack([into_range(column, ends.low, ends.high) for column in draws.T])

    found = Findings()
    found.warn("propensity-clipped", *_clip_warnings(settings, estimate.propensity))
    found += check_stage(stage, settings.chains, STAGES["outcome"])
    found += weight_notes(stage, sample.outcome, STAGES["outcome"])
    found += (finding for model in models.values() for finding in model.findings)
    found = graded_by_estimand(found, reported(sample, settings, kept), stage, settings.chains)
    bent, kept = (kept != draws).any(), kept.clip(ends.low, ends.high)  # which mends only rounding
    estimate = replace(
        estimate, means=kept.mean(axis=0), covariance=covariance_of(kept), draws=kept
    )
    found.warn("pooling-bias", *pooling_warnings(sample, FAMILIES[settings.family], estimate))
    found.warn(
        "groups-may-be-clusters", *sampling_warnings(sample, settings, estimate, means.modelled)
    )
    found.note("many-rows-shortcut", *_shortcut_notes(sample, means))
    return _told(replace(estimate, findings=tuple(found)), settings, record, bent)


def imputed_means(sample: Sample, settings: Settings, fit: Estimate) -> dict[int, np.ndarray]:
    """Return draws of the mean of each arm's missing outcomes, less their predictive noise.

    They are corrected and widened as the fit's were, so that imputations can carry both. For a mean
    they take all of the widening, since Rubin's rules give the completed tables a plain variance.
    """
    arms = np.unique(sample.group[~sample.observed]).tolist() if sample.treatment else [1]
    wanted, posterior = (
        tuple(Estimand(arm, arm if sample.treatment else 0) for arm in arms),
        fit.sampled,
    )
    means = average(sample, settings, posterior, wanted, settings.rng("imputed means"))
    draws = means.expected
    if posterior.widened:
        estimate = _unadjusted(sample, settings, posterior, wanted, means)
        influence = linearise(sample, settings, estimate, means.modelled)
        draws = _widen(sample, estimate, draws, influence.within_sample(0))[0]
        if not (
            sample.treatment
            or settings.finite_sample
            or fit.influence is None
            or fit.covariance is None
        ):
            share = np.average(~sample.observed, weights=sample.weights)
            parts = np.column_stack([fit.influence[:, 0], share * influence.on_imputations[:, 0]])
            whole, own = design_covariance(parts, sample.survey).diagonal()
            draws = stretch(
                draws, (fit.covariance[:1, :1] - whole + own) / share**2, LARGEST_STRETCH
            )[0]
    found = {}
    for estimand, column in zip(wanted, draws.T, strict=True):
        weights, y = sample.weights * estimand.inside(sample.group), sample.y
        known = weights[sample.observed] @ y[sample.observed]
        found[estimand.arm] = (column * weights.sum() - known) / (weights @ ~sample.observed)
    return found


def _has_design(sample: Sample) -> bool:
    """Return whether the rows are anything but an equally weighted, independent sample."""
    if not (survey := sample.survey):
        return False
    unequal = np.ptp(survey.weights) or len(survey.fraction) > 1
    return bool(survey.clustered or unequal or not survey.plain)


def _unadjusted(
    sample: Sample,
    settings: Settings,
    posterior: Posterior,
    wanted: Sequence[Estimand],
    means: Means,
) -> Estimate:
    """Return the fitted values of an estimate. Each arm's predictions take its correction."""
    prediction, family = means.prediction, FAMILIES[settings.family]
    if posterior.correction:
        offsets = np.zeros((len(means.offset), len(sample.arms)))
        for estimand, offset in reversed(list(zip(wanted, means.offset.T, strict=True))):
            offsets[:, sample.arms.index(estimand.arm)] = offset
        prediction = family.mean(family.linked(prediction) + np.median(offsets, axis=0))
        posterior = replace(posterior, offsets=offsets)
    propensity = response = None
    if selection := posterior.selection:
        propensity, response = _fitted_chances(sample, settings, selection)
    return Estimate(
        means.expected.mean(axis=0), None, "", propensity=propensity, prediction=prediction,
        response=response if sample.response or sample.selection else None,
        posterior=posterior, estimands=tuple(wanted),
    )  # fmt: skip


def _fitted_chances(sample: Sample, settings: Settings, selection: WeightModel) -> np.ndarray:
    """Return the posterior means of π and of the chance of being observed, each (n, groups)."""
    total, found = settings.chains * settings.draws, np.ones((2, sample.n, len(sample.labels)))
    some = np.arange(0, total, max(total // _DRAWS_FOR_FITTED_PROPENSITY, 1))

    def fill(rows: np.ndarray) -> None:
        found[0, rows] = selection.groups(sample, some, rows).mean(axis=1).T
        for arm in sample.arms:
            responds = selection.responds(sample, arm, some, rows)
            found[1, rows, arm] = np.atleast_2d(responds).mean(axis=0)

    list(each(fill, list(blocks(np.arange(sample.n), len(some)))))
    return found


def _widen(
    sample: Sample, estimate: Estimate, draws: np.ndarray, influence: Influence
) -> tuple[np.ndarray, Record]:
    """Widen an effect's arms together, and a mean's estimands alone if a model bears on them."""
    posterior, together = estimate.sampled, [list(range(draws.shape[1]))]
    if not sample.treatment:
        unseen = sample.group[~sample.observed] if not sample.constant_arms else np.empty(0)
        modelled = [one.inside(unseen).any() or _has_design(sample) for one in estimate.estimands]
        together = [[j] for j, wanted in enumerate(modelled) if wanted]
    wider, records = draws.copy(), [Record()]
    for group in together if posterior.widened else ():
        beyond = power(influence.beyond[np.ix_(group, group)], 1)
        wider[:, group], record = widen(
            draws[:, group], influence.total[:, group], beyond, sample.survey, posterior.skewed,
            estimate.means[group],
        )  # fmt: skip
        records.append(record)
    return wider, Record(*map(max, zip(*records, strict=True)))


def _told(estimate: Estimate, settings: Settings, record: Record, bent: bool) -> Estimate:
    """Return the estimate with words for all that was done to its draws."""
    done = {
        "for this sample" if settings.finite_sample else "Bayesian bootstrap": True,
        "corrected by weighted residuals": bool(estimate.sampled.correction),
        f"narrowed by up to {record.cut:.0%} to the design's variance": record.cut >= 0.005,
        f"widened by up to {record.growth - 1:.0%} to the sandwich": record.growth >= 1.005,
        "skewed toward the outcome's tail": record.skewed,
        "bent into the outcome's range": bent,
    }
    notes = [
        f"The posterior was widened by up to {record.growth - 1:.0%}, because the rows that count "
        "most, or their clusters, have larger or more skewed residuals than the y-model expects."
    ] * bool(record.growth > _WORTH_A_NOTE)
    warnings = [
        "A few rows sway the estimate far more than the y-model allows for. The posterior was "
        f"widened for them, but only to the limit of {LARGEST_STRETCH} times, and may still be too "
        "narrow. See the influential rows in diagnostics()."
    ] * record.capped
    how = ", ".join(["posterior", *filter(done.get, done)])
    found = Findings(estimate.findings)
    found.note("posterior-widened", *notes)
    found.warn("widening-capped", *warnings)
    return replace(estimate, how=how, findings=tuple(found))


def _shortcut_notes(sample: Sample, means: Means) -> list[str]:
    return [
        f"For speed, the fitted value of each of the {sample.n:,} rows is the mean of {FEW_DRAWS} "
        f"draws, and the spread between all draws was measured on {means.picked:,} rows, picked by "
        "their uncertainty. The bootstrap and the predictive noise of rows that weigh little take "
        f"their normal limit. That changes a posterior SD by about {TOLERANCE:.0%}."
    ] * bool(means.picked)


def _clip_warnings(settings: Settings, propensity: np.ndarray | None) -> list[str]:
    if settings.clip is None or propensity is None:
        return []
    low, high = settings.clip
    bounded = propensity[:, 1:] if propensity.shape[1] == 2 else propensity
    moved = int(((bounded < low) | (bounded > high)).any(axis=1).sum())
    return [
        f"Each draw of π was clipped to [{low:g}, {high:g}], as asked. "
        f"The posterior mean of π lies outside these bounds in {moved} rows."
    ]

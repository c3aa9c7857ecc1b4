"""Exact draws of the means over everyone: average the completed data, adjust the draws, check."""

from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module

import numpy as np

from bayes_dr.core.domains import degrees
from bayes_dr.core.estimands import Estimand, estimands_of
from bayes_dr.core.estimates import Estimates
from bayes_dr.core.families import BERNOULLI, FAMILIES
from bayes_dr.core.findings import Findings
from bayes_dr.core.fit import Cache, Fit
from bayes_dr.core.linear_algebra import covariance_of, power
from bayes_dr.core.posterior import STAGES, Posterior, Sampled, WeightModel
from bayes_dr.core.quantities import reported
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.threads import each
from bayes_dr.core.tiles import blocks, keep_memory, thinned
from bayes_dr.errors import InputError
from bayes_dr.inference.adjustments import LARGEST_STRETCH, Record, all_into_range, stretch, widen
from bayes_dr.inference.averaging import Means, average
from bayes_dr.inference.design import design_covariance
from bayes_dr.inference.linearisation import Influence, linearise
from bayes_dr.inference.pooling_bias import pooling_warnings
from bayes_dr.inference.sampled_groups import sampling_warnings
from bayes_dr.inference.sums import FEW_DRAWS, TOLERANCE
from bayes_dr.models.bayes.convergence import check_stage, graded_by_estimand, ran_nuts
from bayes_dr.models.bayes.intercepts import weight_notes
from bayes_dr.options.methods import METHODS, Method, method_options

_DRAWS_FOR_FITTED_PROPENSITY = 200
_WORTH_A_NOTE = 1.1


def fit_means(sample: Sample, method: Method, settings: Settings, cache: Cache) -> Fit:
    """Sample a method's models, and return the posterior of the means over everyone."""
    entry, options = METHODS[method.name], method_options(method)
    if sample.treatment is None and sample.observed.all():  # nothing to impute, and no π to model
        entry, options = METHODS["bayes-linear"], {}
    module, function = entry.sampled_by.split(":")
    sample_models = getattr(import_module(f"bayes_dr.estimators.{module}"), function)
    keep_memory()
    sampled: Sampled = sample_models(sample, settings, cache, **options)
    fit = complete(sample, settings, sampled.posterior)
    assert fit.draws is not None
    findings = Findings([*sampled.findings, *fit.findings, *sampled.check(fit.draws)])
    default = Settings()
    tuned = (settings.tune, settings.target_accept) != (default.tune, default.target_accept)
    if tuned and not any(map(ran_nuts, fit.sampled.stages.values())):
        said = "No model needed NUTS, which `tune` and `target_accept` steer; see `sampler`."
        findings.note("nuts-options-unused", said)
    return replace(fit, findings=tuple(findings))


def complete(sample: Sample, settings: Settings, posterior: Posterior) -> Fit:
    """Return the means of the completed data. Under a design they get their sandwich's spread."""
    posterior = replace(posterior, widened=posterior.widened or _has_design(sample))
    wanted, family = estimands_of(sample, settings), FAMILIES[settings.family]
    means = average(sample, settings, posterior, wanted, settings.rng("completion"))
    in_sample = means.expected + means.noise
    draws = in_sample if settings.finite_sample else means.population
    if not np.isfinite(draws).all():
        raise InputError(
            f"The imputations of {sample.outcome_name!r} are not finite: the model extrapolates "
            "far beyond the observed rows. Transform or remove the covariates with extreme values."
        )

    posterior = replace(posterior, missing_share=covariance_of(in_sample))
    fit, record, total = _unadjusted(sample, settings, posterior, wanted, means), Record(), None
    if posterior.widened or posterior.correction:
        influence = linearise(sample, settings, fit, means.modelled)
        total = influence.total
        if settings.finite_sample:
            influence = influence.finite_sample(covariance_of(means.noise))
        draws, record = _widen(sample, fit, draws, influence)
    if sample.treatment is None and sample.observed.all():  # exactly the plain mean
        draws = draws + (fit.means - draws.mean(axis=0))
    ends = BERNOULLI if sample.binary and not family.whole else family
    draws, bent = all_into_range(draws, ends.low, ends.high)
    estimates = Estimates.of_draws(
        wanted,
        draws,
        settings.level,
        influence=total,
        how=_how(settings, posterior, record, bent),
        degrees=degrees(sample),
    )
    fit = replace(fit, estimates=estimates)
    return replace(fit, findings=tuple(_checks(sample, settings, fit, means, record)))


def imputed_means(sample: Sample, settings: Settings, fit: Fit) -> dict[int, np.ndarray]:
    """Return draws of the mean of each arm's missing outcomes, less their predictive noise.

    They are corrected and widened as the fit's were, so that imputations can carry both. For a mean
    they take all of the widening, since Rubin's rules give the completed tables a plain variance.
    """
    groups = np.unique(sample.group[sample.in_sample & ~sample.observed]).tolist()
    wanted = tuple(Estimand(group if sample.treatment else 1, group) for group in groups)
    posterior = fit.sampled
    means = average(sample, settings, posterior, wanted, settings.rng("imputed means"))
    draws = means.expected
    if posterior.widened:
        estimate = _unadjusted(sample, settings, posterior, wanted, means)
        influence = linearise(sample, settings, estimate, means.modelled)
        draws = _widen(sample, estimate, draws, influence.finite_sample(0))[0]
        of_this_mean = fit.estimands[0].within_sample and not (
            sample.treatment or settings.finite_sample
        )
        if of_this_mean and fit.influence is not None and fit.covariance is not None:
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
    return bool(sample.survey and sample.survey.informative)


def _unadjusted(
    sample: Sample,
    settings: Settings,
    posterior: Posterior,
    wanted: Sequence[Estimand],
    means: Means,
) -> Fit:
    """Return the fitted values of an estimate. Each arm's predictions take its correction."""
    prediction, family = means.prediction, FAMILIES[settings.family]
    if posterior.correction:
        offsets = np.zeros((len(means.offset), len(sample.arms)))
        for estimand, offset in reversed(list(zip(wanted, means.offset.T, strict=True))):
            offsets[:, sample.arms.index(estimand.arm)] = offset
        prediction = family.mean(family.linked(prediction) + np.median(offsets, axis=0))
        posterior = replace(posterior, offsets=offsets)
    propensity, response = fitted_weights(sample, settings, posterior)
    return Fit(
        Estimates(tuple(wanted), means.expected.mean(axis=0), None, settings.level),
        propensity=propensity,
        response=response,
        prediction=prediction,
        posterior=posterior,
    )


def fitted_weights(
    sample: Sample, settings: Settings, posterior: Posterior
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return the posterior means of `fitted_probabilities`, where the method has those models."""
    if posterior.selection is None:
        return None, None
    total = settings.chains * settings.draws
    some = thinned(total, _DRAWS_FOR_FITTED_PROPENSITY)
    propensity, response = fitted_probabilities(sample, posterior.selection, some)
    return propensity, response if len(sample.steps) > 1 else None


def fitted_probabilities(sample: Sample, selection: WeightModel, some: np.ndarray) -> np.ndarray:
    """Return π and the probability of being observed, each (n, groups), over `some` draws."""
    found = np.ones((2, sample.n, len(sample.labels)))

    def fill(rows: np.ndarray) -> None:
        found[0, rows] = selection.groups(sample, some, rows).mean(axis=1).T
        for arm in sample.arms:
            responds = selection.responds(sample, arm, some, rows)
            found[1, rows, arm] = np.atleast_2d(responds).mean(axis=0)

    list(each(fill, list(blocks(np.arange(sample.n), len(some)))))
    return found


def _widen(
    sample: Sample, fit: Fit, draws: np.ndarray, influence: Influence
) -> tuple[np.ndarray, Record]:
    """Widen an effect's arms together, and a mean's estimands alone if a model bears on them."""
    posterior, together = fit.sampled, [list(range(draws.shape[1]))]
    if not sample.treatment:
        unseen = sample.group[~sample.observed] if not sample.constant_arms else np.empty(0)
        modelled = [one.inside(unseen).any() or _has_design(sample) for one in fit.estimands]
        together = [[j] for j, wanted in enumerate(modelled) if wanted]
    wider, records = draws.copy(), [Record()]
    for group in together if posterior.widened else ():
        unexplained = power(influence.unexplained[np.ix_(group, group)], 1)
        wider[:, group], record = widen(
            draws[:, group],
            influence.total[:, group],
            unexplained,
            sample.survey,
            posterior.skewed,
            fit.means[group],
        )
        records.append(record)
    return wider, Record(*map(max, zip(*records, strict=True)))


def _how(settings: Settings, posterior: Posterior, record: Record, bent: bool) -> str:
    """Return words for all that was done to the draws."""
    done = {
        "for this sample" if settings.finite_sample else "Bayesian bootstrap": True,
        "corrected by weighted residuals": bool(posterior.correction),
        f"narrowed by up to {record.cut:.0%} to the design's variance": record.cut >= 0.005,
        f"widened by up to {record.growth - 1:.0%} to the sandwich": record.growth >= 1.005,
        "skewed toward the outcome's tail": record.skewed,
        "bent into the outcome's range": bent,
    }
    return ", ".join(["posterior", *filter(done.get, done)])


def _checks(sample: Sample, settings: Settings, fit: Fit, means: Means, record: Record) -> Findings:
    assert fit.draws is not None
    findings, posterior, stage = Findings(), fit.sampled, fit.sampled.stages["outcome"]
    findings.warn("propensity-clipped", *clip_warnings(settings, fit.propensity))
    findings += weight_notes(stage, sample.outcome, STAGES["outcome"])
    fitted = posterior.selection.fitted if posterior.selection else {}
    for role, own in posterior.stages.items():
        model = fitted.get(role)
        findings += model.findings if model else check_stage(own, settings.chains, STAGES[role])
    named = reported(sample, settings, fit.draws)
    findings = graded_by_estimand(findings, named, stage, settings.chains)
    findings.warn("pooling-bias", *pooling_warnings(sample, FAMILIES[settings.family], fit))
    findings.warn(
        "groups-may-be-clusters", *sampling_warnings(sample, settings, fit, means.modelled)
    )
    if record.capped:
        findings.warn(
            "widening-capped",
            "A few rows sway the estimate far more than the outcome model allows for. The "
            f"posterior was widened for them, but only to the limit of {LARGEST_STRETCH} times, "
            "and may still be too narrow. See the influential rows in diagnostics().",
        )
    if record.growth > _WORTH_A_NOTE:
        findings.note(
            "posterior-widened",
            f"The posterior was widened by up to {record.growth - 1:.0%}, because the rows that "
            "count most, or their clusters, have larger or more skewed residuals than the outcome "
            "model expects.",
        )
    if means.picked:
        findings.note(
            "many-rows-shortcut",
            f"For speed, the fitted value of each of the {sample.n:,} rows is the mean of "
            f"{FEW_DRAWS} draws, and the spread between all draws was measured on {means.picked:,} "
            "rows, picked by their uncertainty. The bootstrap and the predictive noise of rows "
            "that weigh little take their normal limit. That changes a posterior SD by about "
            f"{TOLERANCE:.0%}.",
        )
    return findings


def clip_warnings(settings: Settings, propensity: np.ndarray | None) -> list[str]:
    if settings.clip is None or propensity is None:
        return []
    low, high = settings.clip
    bounded = propensity[:, 1:] if propensity.shape[1] == 2 else propensity
    moved = int(((bounded < low) | (bounded > high)).any(axis=1).sum())
    return [
        f"Each draw of π was clipped to [{low:g}, {high:g}], as asked. "
        f"The posterior mean of π lies outside these bounds in {moved} rows."
    ]

"""The four Bayesian methods for an outcome over time: which models each has, and its correction.

- bayes-linear has the formula's terms, and averages their predictions: the g-formula.
- bayes-dr corrects each draw by its residuals at every step, as in `core.follow_up`.
- bayes-spline adds a curve in each arm's propensity. It takes that correction too, with bounded
  weights, since such a curve does not make up for censoring or dropout.
- bayes-flex has the curve and the bounded correction. Its one model for all arms adds curves in the
  covariates and their interactions, with each other, with the arm and with time.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from bayes_dr.core.families import FAMILIES
from bayes_dr.core.fit import Cache
from bayes_dr.core.follow_up import CENSORED, Durations, by_reference
from bayes_dr.core.posterior import Posterior, Stage
from bayes_dr.core.priors import check_keys
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tiles import thinned
from bayes_dr.models.bayes.flex.scores import score
from bayes_dr.models.bayes.flex.shrinkage import sample_shrunk_steps
from bayes_dr.models.bayes.follow_up import hazard, nuts, stages, visits
from bayes_dr.models.bayes.follow_up.terms import Terms, stated_slopes, with_curves
from bayes_dr.models.bayes.propensity import PropensityDraws, sample_steps
from bayes_dr.models.bayes.step_regression import step_keys
from bayes_dr.models.follow_up.cox import informative_censoring
from bayes_dr.models.follow_up.sequential import parts_of

_DRAWS_FOR_THE_SPLINE = 50


class _Form(NamedTuple):
    correction: str
    spline: bool = False
    flexible: bool = False


_FORMS = {
    "bayes-linear": _Form(""),
    "bayes-dr": _Form("odds"),
    "bayes-spline": _Form("bounded", spline=True),
    "bayes-flex": _Form("bounded", spline=True, flexible=True),
}


def sample_follow_up(sample: Sample, name: str, settings: Settings, cache: Cache) -> Posterior:
    """Sample a method's models."""
    form, follow_up, design = _FORMS[name], sample.follow_up, sample.outcome
    weighted = form.correction or by_reference(follow_up) or settings.estimand == "ato"
    selected = weighted and (sample.treatment or sample.population)
    keys = ["beta", *(f"beta[{name}]" for name in design.names[1:])]
    check_keys(settings.priors, keys + (step_keys(sample, settings) if selected else []))
    steps = sample_shrunk_steps if form.flexible else sample_steps
    selection = steps(sample, settings, cache) if selected else None

    terms = Terms(design, sample.arms, form.flexible, stated=stated_slopes(design, settings.priors))
    if form.spline and selection:
        terms = replace(terms, propensity=_propensity_scores(sample, settings, selection))
    if form.flexible:
        terms = with_curves(terms, sample, _signals(sample))
    together = [sample.arms] if form.flexible else parts_of(design, sample.arms)
    parts = [replace(terms, arms=arms) for arms in together]
    fit = _hazards if isinstance(follow_up, Durations) else _visits
    draws = fit(sample, settings, parts, form)
    own: dict[str, Stage] = stages.shortcut_stages(sample, draws)
    if settings.sampler != "auto":
        draws, own = nuts.by_nuts(sample, settings, draws)
    own |= {role: model.stage for role, model in (selection.fitted if selection else {}).items()}
    return Posterior(draws, selection, own, np.empty(0), form.correction)


def _propensity_scores(
    sample: Sample, settings: Settings, selection: PropensityDraws
) -> np.ndarray | None:
    """Return the normal scores of the mean log odds of each arm, (n, groups), if they vary."""
    total, every = settings.chains * settings.draws, np.arange(sample.n)
    some = thinned(total, _DRAWS_FOR_THE_SPLINE)
    scores = np.zeros((sample.n, len(sample.labels)))
    for arm in sample.arms:
        probability = selection.probability(sample, arm, some, every).mean(axis=0)
        eta = logit(probability.clip(1e-12, 1 - 1e-12)).round(9)
        scores[:, arm] = score(eta)(eta)
    return scores if np.ptp(scores, axis=0).any() else None


def _signals(sample: Sample) -> np.ndarray:
    """Return rough stand-ins for the outcome, (n, s), by which to rank the covariates."""
    follow_up = sample.follow_up
    if isinstance(follow_up, Durations):
        cumulative, own, *_ = follow_up.predictors()
        return (own - cumulative * own.sum() / cumulative.sum())[:, None]  # martingale residuals
    assert follow_up
    outcomes = follow_up.values[:, follow_up.outcomes]
    return np.nan_to_num(outcomes - np.nanmean(outcomes, axis=0))


def _hazards(
    sample: Sample, settings: Settings, parts: list[Terms], form: _Form
) -> hazard.HazardDraws:
    durations, count, rng = (
        sample.durations,
        settings.chains * settings.draws,
        settings.rng("outcome"),
    )
    clock = hazard.clock_of(sample, durations, 1)
    outcome = tuple(
        hazard.fit_hazard(sample, terms, clock, cause, count, rng)
        for cause in range(1, len(durations.causes) + 1)
        for terms in parts
    )
    if not (form.correction and (informative_censoring(durations) & sample.in_sample).any()):
        return hazard.HazardDraws(outcome, (), (clock,))
    other = hazard.clock_of(sample, durations, CENSORED)
    terms = Terms(durations.censoring, sample.arms, form.flexible)
    censoring = hazard.fit_hazard(sample, terms, other, CENSORED, count, settings.rng("censoring"))
    return hazard.HazardDraws(outcome, (censoring,), (clock, other))


def _visits(
    sample: Sample, settings: Settings, parts: list[Terms], form: _Form
) -> visits.VisitDraws:
    count, binary = settings.chains * settings.draws, FAMILIES[settings.family].binary
    draws = visits.fit_visits(sample, parts, binary, count, settings.rng("outcome"))
    if not form.correction:
        return draws
    staying = visits.fit_staying(sample, form.flexible, count, settings.rng("response"))
    return replace(draws, staying=staying)

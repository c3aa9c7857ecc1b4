"""bayes-linear, bayes-spline and bayes-dr: the three steps, put together in three ways."""

from dataclasses import replace

from bayes_dr.core.families import FAMILIES
from bayes_dr.core.findings import Findings, note
from bayes_dr.core.fit import Cache
from bayes_dr.core.posterior import Sampled, Stage, Surface, WeightModel, posterior_of
from bayes_dr.core.priors import check_keys
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.errors import InputError
from bayes_dr.models.bayes.checks import has_spline
from bayes_dr.models.bayes.given import describe_own, given_outcome, given_propensity, modelled
from bayes_dr.models.bayes.intercepts import rescaled
from bayes_dr.models.bayes.propensity import PropensityDraws, sample_steps
from bayes_dr.models.bayes.regression import specify
from bayes_dr.models.bayes.regression_draws import fit_outcome, outcome_keys
from bayes_dr.models.bayes.step_regression import step_keys
from bayes_dr.models.bayes.user_model import sample_own


def bayes_linear(sample: Sample, settings: Settings, cache: Cache) -> Sampled:
    """Impute from a regression on the formula's terms. Only the ATO and a correction need π."""
    correction = "bounded" if _loses_weights(sample) else ""
    needed = correction or settings.estimand == "ato"
    selection = sample_steps(sample, settings, cache) if needed else None
    fit = _with_user_models if settings.user_models else _regress
    return fit(sample, settings, cache, selection, correction=correction)


def _loses_weights(sample: Sample) -> bool:
    """Return whether imputations would come from a model whose weights are not the survey's."""
    imputes = bool(sample.treatment) or not sample.observed.all()
    return imputes and rescaled(sample, sample.outcome) is not None


def bayes_spline(
    sample: Sample, settings: Settings, cache: Cache, basis: str = "penalized"
) -> Sampled:
    """Impute from the formula's terms and a spline in η (Little and An 2004).

    That is doubly robust only if the residuals average zero, so other families get a correction.
    """
    balanced = FAMILIES[settings.family].canonical and not _loses_weights(sample)
    correction = "" if balanced else "bounded"
    selection = sample_steps(sample, settings, cache)
    sampled = _regress(sample, settings, cache, selection, basis, correction)
    if has_spline(sampled.posterior):
        return sampled
    said = "The propensity adds nothing to the formula's terms, so the outcome model has no spline."
    return Sampled(sampled.posterior, [note("no-spline", said)])


def bayes_dr(sample: Sample, settings: Settings, cache: Cache) -> Sampled:
    """Impute from a regression, and correct each draw by its residuals, as in `averaging`."""
    selection = sample_steps(modelled(sample, settings), settings, cache)
    fit = _with_user_models if settings.user_models else _regress
    return fit(sample, settings, cache, selection, correction="odds")


def _with_user_models(
    sample: Sample,
    settings: Settings,
    cache: Cache,
    selection: PropensityDraws | None,
    correction: str = "",
) -> Sampled:
    """Put the user's outcome model, propensity model or both in the place of ours."""
    keys = step_keys(modelled(sample, settings), settings) if selection else []
    if settings.model or settings.outcome_draws:
        for key in settings.priors.keys() - {*keys}:
            raise InputError(
                f"`priors` has {key!r}, which no model of ours has in this fit. Set the priors of "
                "your own model where it is made."
            )
    weights: WeightModel | None = selection
    stages, found, notes = {}, Findings(), list[str]()
    if settings.propensity_draws and selection:
        weights, doubts = given_propensity(sample, settings, selection)
        found.warn("given-draws-misfit", *doubts)
        stages["propensity"] = weights.stage
    surface: Surface
    if settings.model:
        others = [
            *stages.values(),
            *(x.stage for x in (weights.fitted if weights else {}).values()),
        ]
        taken = [name for other in others for name in (*other.variables, *other.coords)]
        made = ("own", sample.categories, settings.model, settings.family, settings.sampling)
        surface, stage, notes = cache.get(made, lambda: sample_own(sample, settings, taken))
    elif settings.outcome_draws:
        surface, stage, doubts = given_outcome(sample, settings)
        found.warn("given-draws-misfit", *doubts)
    else:
        surface, stage = _regression(sample, settings, cache, selection, None)
    found.note("user-model", *describe_own(settings), *notes)
    posterior = posterior_of(surface, weights, stage, correction=correction)
    return Sampled(replace(posterior, stages=posterior.stages | stages), found)


def _regress(
    sample: Sample,
    settings: Settings,
    cache: Cache,
    selection: PropensityDraws | None,
    basis: str | None = None,
    correction: str = "",
) -> Sampled:
    surface, stage = _regression(sample, settings, cache, selection, basis)
    # With only a population's totals, one linear model must serve whatever the outcome.
    robust = correction == "bounded" or sample.only_totals
    return Sampled(posterior_of(surface, selection, stage, correction=correction, robust=robust))


def _regression(
    sample: Sample,
    settings: Settings,
    cache: Cache,
    selection: PropensityDraws | None,
    basis: str | None,
) -> tuple[Surface, Stage]:
    spline = (basis, *selection.fitted.values(), selection.clip) if basis and selection else ()
    key = (sample.outcome, settings.family, *settings.priors.items(), *spline, settings.sampling)
    regression = cache.get(
        ("regression", *key), lambda: specify(sample, settings, basis, selection)
    )
    known = outcome_keys(regression, sample)
    known += step_keys(modelled(sample, settings), settings) if selection else []
    check_keys(settings.priors, known)
    return cache.get(("outcome", *key), lambda: fit_outcome(regression, sample, settings, cache))

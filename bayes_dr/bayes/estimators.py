"""bayes-linear, bayes-spline and bayes-dr: the three steps, put together in three ways."""

from dataclasses import replace

from bayes_dr.bayes.checks import has_spline
from bayes_dr.bayes.choices import selection_keys
from bayes_dr.bayes.completion import complete
from bayes_dr.bayes.regression import specify
from bayes_dr.bayes.regression_draws import fit_outcome, outcome_keys
from bayes_dr.bayes.selection import Selection, fit_selection
from bayes_dr.core.estimate import Cache, Estimate
from bayes_dr.core.families import FAMILIES
from bayes_dr.core.priors import check_keys
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings


def bayes_linear(sample: Sample, settings: Settings, cache: Cache) -> Estimate:
    """Impute from a regression on the formula's terms. Only the ATO's weights need π."""
    selection = fit_selection(sample, settings, cache) if settings.estimand == "ato" else None
    return _regress(sample, settings, cache, selection)


def bayes_spline(
    sample: Sample, settings: Settings, cache: Cache, basis: str = "penalized"
) -> Estimate:
    """Impute from the formula's terms and a spline in η (Little and An 2004).

    That is doubly robust only if the residuals average zero, so other families get a correction.
    """
    correction = "" if FAMILIES[settings.family].canonical else "bounded"
    selection = fit_selection(sample, settings, cache)
    estimate = _regress(sample, settings, cache, selection, basis, correction)
    if has_spline(estimate.posterior):
        return estimate
    note = "The propensity adds nothing to the formula's terms, so the y-model has no spline."
    return replace(estimate, notes=(*estimate.notes, note))


def bayes_dr(sample: Sample, settings: Settings, cache: Cache) -> Estimate:
    """Impute from a regression, and correct each draw by its residuals, as in `averaging`."""
    selection = fit_selection(sample, settings, cache)
    return _regress(sample, settings, cache, selection, correction="odds")


def _regress(
    sample: Sample,
    settings: Settings,
    cache: Cache,
    selection: Selection | None,
    basis: str | None = None,
    correction: str = "",
) -> Estimate:
    spline = (
        (basis, selection.propensity, selection.response, selection.clip)
        if basis and selection
        else ()
    )
    key = (sample.outcome, settings.family, *settings.priors.items(), *spline, settings.sampling)
    regression = cache.get(
        ("regression", *key), lambda: specify(sample, settings, basis, selection)
    )
    known = outcome_keys(regression, sample)
    check_keys(settings.priors, known + (selection_keys(sample, settings) if selection else []))
    surface, stage = cache.get(
        ("outcome", *key), lambda: fit_outcome(regression, sample, settings, cache)
    )
    return complete(
        sample,
        settings,
        surface,
        selection,
        stage,
        correction=correction,
        robust=correction == "bounded",
    )

"""The tables of a Bayesian fit: convergence, cross-validation and predictive checks."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from bayes_dr.core.families import Family, family_of
from bayes_dr.core.posterior import Posterior
from bayes_dr.core.quantities import gradients, reported
from bayes_dr.core.settings import Settings
from bayes_dr.data.outcome_range import check_outcome
from bayes_dr.diagnostics.frames import frame
from bayes_dr.diagnostics.models import Models
from bayes_dr.diagnostics.refit import settings_for
from bayes_dr.errors import InputError
from bayes_dr.inference.evaluation import estimate_means
from bayes_dr.models.bayes import checks, convergence
from bayes_dr.models.bayes.propensity import sample_steps
from bayes_dr.options import methods
from bayes_dr.options.combinations import check_seen_once
from bayes_dr.options.configuration import check_sample
from bayes_dr.options.methods import METHODS, Method

MOST_ROWS = 5000  # beyond it, the pointwise checks and the scatter plots take a random sample
LARGEST_PARETO_K = 0.7
_REPLICATES = 1000
_LOO_COLUMNS = "rows elpd se p_loo max_pareto_k high_pareto_k"
_OVER_FOLLOW_UP = "use ArviZ on `idata`, or compare the methods with `compare`"


def posterior_of(models: Models, what: str) -> Posterior:
    """Return the fit's posterior, or refuse."""
    if models.fit.posterior is None:
        raise InputError(
            f"{what} needs a posterior, and {models.method.label!r} is a frequentist method. "
            "Fit a Bayesian one, such as 'bayes-flex'."
        )
    return models.fit.posterior


def some_rows(chosen: np.ndarray, settings: Settings) -> np.ndarray:
    """Return the positions of the chosen rows, or of a seeded sample of `MOST_ROWS` of them."""
    rows = np.flatnonzero(chosen)
    if len(rows) <= MOST_ROWS:
        return rows
    return np.sort(settings.rng("rows").choice(rows, MOST_ROWS, replace=False))


def parameters(models: Models) -> dict[str, dict[str, np.ndarray]]:
    """Return the draws of every scalar, by stage and then by name."""
    stages = models.fit.sampled.stages.items()
    named = {role: dict(convergence.columns(stage)) for role, stage in stages}
    assert models.fit.draws is not None
    return {"estimand": reported(models.sample, models.settings, models.fit.draws), **named}


def missing_information(models: Models) -> pd.DataFrame:
    """Return the share of each estimand's posterior variance that is due to missing outcomes."""
    fit, rows = models.fit, []
    known = fit.posterior and fit.posterior.missing_share.size
    slopes = gradients(models.sample, models.settings, fit.means) if known else {}
    for name, gradient in slopes.items():
        total = gradient @ fit.covariance @ gradient
        missing = gradient @ fit.sampled.missing_share @ gradient
        # Both are Monte Carlo estimates, so their ratio can stray above 1.
        rows.append((name, min(missing / total, 1.0) if total > 0 else 0.0))
    return frame(rows, "quantity share_of_variance")


def convergence_table(models: Models) -> pd.DataFrame:
    """Return R̂, the bulk and tail effective sample sizes, and the Monte Carlo error."""
    rows: list[tuple] = []
    measures = "r_hat ess_bulk ess_tail mcse_mean"
    for role, named in parameters(models).items() if models.fit.posterior else ():
        for name, draws in named.items():
            statistics = [
                convergence.statistic(measure, draws[:, None], models.settings.chains).item()
                for measure in measures.split()
            ]
            rows.append((role, name, draws.mean(), draws.std(ddof=1), *statistics))
    return frame(rows, f"stage parameter mean sd {measures}")


def samplers(models: Models) -> pd.DataFrame:
    """Return each stage's sampler and, if it was NUTS, its divergences and its lowest BFMI."""
    posterior, rows = models.fit.posterior, []
    for role, stage in posterior.stages.items() if posterior else ():
        stats, chains = stage.stats, models.settings.chains
        divergences = stats["diverging"].sum() if "diverging" in stats else np.nan
        bfmi = convergence.bfmi(stats["energy"], chains).min() if "energy" in stats else np.nan
        rows.append((role, stage.sampler, divergences, bfmi))
    return frame(rows, "stage sampler divergences bfmi")


def loo(models: Models) -> pd.DataFrame:
    """Return the leave-one-out cross-validation of the outcome and propensity models."""
    sample, settings, posterior = models.sample, models.settings, models.fit.posterior
    rows = []
    enough = settings.chains * settings.draws >= checks.FEWEST_DRAWS_FOR_LOO
    if posterior and enough and not sample.follow_up:
        used = some_rows(sample.observed, settings)
        pointwise = checks.outcome_loo(sample, settings, posterior, used)
        rows.append(("outcome", *_loo_summary(pointwise, sample.weights[used])))
        fitted = posterior.selection and posterior.selection.fitted.get("propensity")
        if fitted and not models.participation_step:  # whose pseudo-likelihood is no row's own
            used = some_rows(np.ones(sample.n, dtype=bool), settings)
            pointwise = checks.propensity_loo(sample, settings, fitted, used)
            rows.append(("propensity", *_loo_summary(pointwise, sample.weights[used])))
    return frame(rows, f"stage {_LOO_COLUMNS}")


def _total(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return a weighted sum over rows, and its standard error."""
    return values @ weights, float(
        np.linalg.norm(weights * (values - np.average(values, weights=weights)))
    )


def _loo_summary(pointwise: checks.Loo, weights: np.ndarray) -> tuple:
    elpd, se = _total(pointwise.elpd, weights)
    shapes, p_loo = pointwise.pareto_k, pointwise.parameters @ weights
    high = int((shapes > LARGEST_PARETO_K).sum())
    return len(weights), elpd, se, p_loo, np.fmax.reduce(shapes), high


def _ranked(
    key: str, each: dict[str, tuple[checks.Loo, tuple[str, ...]]], weights: np.ndarray
) -> pd.DataFrame:
    if not each:
        raise InputError(f"There is nothing to compare. Name one {key} or more.")
    order = sorted(each.items(), key=lambda item: -item[1][0].elpd @ weights)
    best = order[0][1][0].elpd
    rows = [
        (name, *_total(one.elpd - best, weights), *_loo_summary(one, weights), "\n".join(said))
        for name, (one, said) in order
    ]
    return frame(rows, f"{key} elpd_diff se_diff {_LOO_COLUMNS} warnings")


def compare_links(models: Models, links: Sequence[str]) -> pd.DataFrame:
    """Sample the propensity model under each link, and rank them by LOO."""
    sample, each = models.sample.with_designs(response=None), {}
    given = sample.known_propensity is not None or models.settings.propensity_draws
    if given or not np.ptp(sample.group):
        raise InputError("This fit has no propensity model, so there are no links to compare.")
    if models.participation_step:
        raise InputError(
            "With a `population`, the model for being in the sample is always a logit."
        )
    rows = some_rows(np.ones(sample.n, dtype=bool), models.settings)
    for link in [links] if isinstance(links, str) else links:
        name, options = methods.parse_call(str(link))
        method = Method("bayes-dr", link=name, **options)
        settings = settings_for(method, sample, models.settings)
        check_sample(sample, [method], [settings])
        fitted = sample_steps(sample, settings, models.cache).fitted["propensity"]
        each[link] = checks.propensity_loo(sample, settings, fitted, rows), fitted.warnings
    return _ranked("link", each, sample.weights[rows])


def compare_outcome_models(models: Models, listed: Sequence[Method]) -> pd.DataFrame:
    """Fit each Bayesian method, and rank their outcome models by LOO."""
    check_seen_once(models.sample, "This ranking", _OVER_FOLLOW_UP)
    sample, plans, each = models.sample, {}, {}
    for method in listed:
        if not METHODS[method.name].bayesian:
            raise InputError(
                f"LOO needs a posterior, which {method.label!r} has not. Leave it out."
            )
        own = method.label == models.method.label
        plans[method] = models.settings if own else settings_for(method, sample, models.settings)
        check_sample(sample, [method], [plans[method]])
        check_outcome(sample, plans[method].family)
    families = [family_of(settings.family, sample) for settings in plans.values()]
    if len({(family.whole, family.hurdle) for family in families}) > 1:
        raise InputError(
            "LOO cannot compare a density with a probability. List only continuous families, or "
            "only discrete ones. Where there are zeros, 'gamma' is a kind of its own."
        )
    rows = some_rows(sample.observed, models.settings)
    for method, settings in plans.items():
        own = settings is models.settings
        fit = models.fit if own else estimate_means(sample, method, settings, models.cache)
        each[method.label] = checks.outcome_loo(sample, settings, fit.sampled, rows), fit.warnings
    return _ranked("method", each, sample.weights[rows])


def replicates(
    models: Models, count: int, *, prior: bool
) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """Return each arm's observed outcomes, (rows,), and replicates of them, (up to count, rows)."""
    sample, settings = models.sample, models.settings
    check_seen_once(models.sample, "This predictive check", _OVER_FOLLOW_UP)
    posterior = posterior_of(models, "A predictive check")
    rows = {arm: some_rows(sample.seen(arm), settings) for arm in sample.arms}
    if prior:
        together = checks.prior_predictive(
            sample, settings, posterior, np.hstack([*rows.values()]), count
        )
        drawn = np.split(together, np.cumsum([len(each) for each in rows.values()])[:-1], axis=1)
    else:
        drawn = [
            checks.posterior_predictive(sample, settings, posterior, *item, count)
            for item in rows.items()
        ]
    return {arm: (sample.y[rows[arm]], y) for arm, y in zip(rows, drawn, strict=True)}


def _skewness(y: np.ndarray, axis: int) -> np.ndarray:
    centred = y - y.mean(axis, keepdims=True)
    return (centred * centred * centred).mean(axis) / np.maximum(y.std(axis), 1e-100) ** 3


def _statistics(family: Family) -> dict[str, Callable[..., np.ndarray]]:
    if family.binary:
        return {"mean": np.mean}
    common: dict[str, Callable[..., np.ndarray]] = {"mean": np.mean, "sd": np.std}
    if not family.whole:
        common["skewness"] = _skewness
    if family.whole or family.hurdle:
        return common | {"share of zeros": lambda y, axis: (y == 0).mean(axis), "max": np.max}
    return common | {"min": np.min, "max": np.max}


def predictive(models: Models, *, prior: bool) -> pd.DataFrame:
    """Set statistics of the observed outcomes beside their distribution under the outcome model."""
    rows, applies = [], prior or (models.fit.posterior and not models.sample.follow_up)
    each = replicates(models, 200 if prior else _REPLICATES, prior=prior) if applies else {}
    for arm, (y, drawn) in each.items():
        for name, statistic in _statistics(
            family_of(models.settings.family, models.sample)
        ).items():
            with np.errstate(all="ignore"):  # a wide prior on counts overflows
                actual, values = statistic(y, axis=0), statistic(drawn, axis=1)
            tail = min((values <= actual).sum(), (values >= actual).sum())
            limits = np.nanquantile(values, [0.025, 0.5, 0.975], method="nearest")
            p = min(2 * (tail + 1) / (len(values) + 1), 1)
            rows.append((models.sample.labels[arm], name, actual, *limits, p))
    return frame(rows, "arm statistic observed low median high p")

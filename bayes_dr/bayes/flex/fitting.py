"""Sample the y-model: by the shortcut that integrates the surface out, or by NUTS."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayes_dr.bayes.flex.conditional import Conditional
from bayes_dr.bayes.flex.forms import allot
from bayes_dr.bayes.flex.hyperpriors import Hyperprior
from bayes_dr.bayes.flex.kernel import whitener
from bayes_dr.bayes.flex.learning import propose, resample
from bayes_dr.bayes.flex.likelihood import outcomes
from bayes_dr.bayes.flex.plan import LearntForm, Plan
from bayes_dr.bayes.flex.surface import Correction, FlexSurface, build_model
from bayes_dr.bayes.regression import Regression
from bayes_dr.bayes.samplers.nuts import sample_nuts
from bayes_dr.core.families import FAMILIES, GAUSSIAN, family_of
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.errors import InputError
from bayes_dr.progress import track

# With more rows than this the normal approximation is good, and weighing it would be slow.
_MOST_ROWS_TO_WEIGH = 300
_CANDIDATES_PER_SET = 4
_MOST_NUTS_WORK = 2e7  # multiplications in one evaluation of every form, roughly


@dataclass(frozen=True)
class Draws:
    """The y-model's posterior, with the hyperparameters of each set of draws."""

    surface: FlexSurface
    theta: np.ndarray  # (sets, hyperparameters), minus infinity where a set's form lacks one
    sampler: str
    converged: bool = True
    stats: dict[str, np.ndarray] = field(default_factory=dict)


def _forms(plan: Plan, sets: int) -> tuple[np.ndarray, list[LearntForm], dict[str, float]]:
    """Return each set's position among the forms that get a set, those forms, and their chances."""
    kept, form = np.unique(allot(plan.chances, sets), return_inverse=True)
    chances = {plan.fits[j].form.name: float(plan.chances[j]) for j in kept}
    return form, [plan.fits[j] for j in kept], chances


def _surface(
    sample: Sample,
    base: Regression,
    plan: Plan,
    prior: Hyperprior,
    theta: np.ndarray,
    corrections: list[Correction],
    **drawn: Any,
) -> FlexSurface:
    # Exponentiated, a flexible surface's tails would let a few draws decide the posterior mean.
    family = family_of(base.family, sample)
    return FlexSurface(
        base=base,
        terms=plan.terms,
        points=plan.points,
        relevance=np.exp(theta[:, prior.places.inputs]),
        parameters={n: prior.scales[n].values(theta) for n in family.names},
        trend=theta[:, prior.places.trend],
        correction=tuple(map(np.array, zip(*corrections, strict=True))),
        ceiling=float(np.log(2 * (np.nanmax(sample.y) + 1))) if family.link == "log" else np.inf,
        **drawn,
    )


def _conditional(sample: Sample, base: Regression, plan: Plan) -> Conditional:
    rows = np.concatenate([np.flatnonzero(sample.seen(arm)) for arm in sample.arms])
    seen = outcomes(sample, base, plan.prior, plan.terms, rows, sample.weights[rows])
    return Conditional(sample, plan.terms, plan.points, rows, seen)


def _hyperparameters(
    fit: LearntForm, count: int, rng: np.random.Generator, *, weigh: bool
) -> tuple[np.ndarray, float]:
    """Return draws of one form's θ, and the power that was put on their importance weights."""
    if not weigh:
        return propose(fit.mode, count, rng)[0], 1.0
    theta, density = propose(fit.mode, _CANDIDATES_PER_SET * count, rng)
    log_weights = np.array([fit.objective.at(one)[0] for one in theta]) - density
    chosen, power = resample(log_weights, count, 0.75 * count, rng)
    return theta[chosen], power


def sample_shortcut(
    sample: Sample, settings: Settings, base: Regression, plan: Plan, rng: np.random.Generator
) -> Draws:
    """Pair each carried draw of π with one of the hyperparameters, and draw surfaces given both."""
    sets, total = len(plan.terms.paired), settings.chains * settings.draws
    form, fits, chances = _forms(plan, sets)
    conditional, weigh = _conditional(sample, base, plan), plan.rows <= _MOST_ROWS_TO_WEIGH
    theta = np.empty((sets, len(plan.prior.start)))
    sites, corrections, least_power, converged = [], [], 1.0, True
    for index, fit in enumerate(fits):
        mine, places, mode = form == index, fit.form.places, fit.mode
        proposed, power = _hyperparameters(fit, int(mine.sum()), rng, weigh=weigh)
        settled, own_sites, done = conditional.settle(places, mode.theta)
        theta[mine] = proposed + settled - mode.theta
        sites.append(own_sites)
        corrections.append(conditional.correction(places, settled, own_sites, 1 - mode.skew))
        least_power, converged = min(least_power, power), converged and done and mode.converged

    member = rng.permutation(total) % sets
    coefficients = np.empty((total, len(plan.prior.places.features)))
    heights = np.empty((total, len(plan.points)))
    for index in track(range(sets), "Sampling the y-model", settings.progressbar):
        mine, places = member == index, fits[form[index]].form.places
        coefficients[mine], heights[mine] = conditional.draw(
            places, theta[index], sites[form[index]], index, int(mine.sum()), rng
        )
        theta[index, ~places.on] = -np.inf
    surface = _surface(
        sample, base, plan, plan.prior, theta, corrections, carried=True, member=member,
        coefficients=coefficients, heights=heights, form=form, forms=chances,
    )  # fmt: skip

    kind = "exact Gaussian" if FAMILIES[base.family] is GAUSSIAN else "Gaussian variational"
    sampler = (
        f"{kind} draws of the surface, given each of {sets} draws of the hyperparameters and π, "
        "the former from a Laplace approximation"
    )
    if weigh:
        sampler += " with importance resampling"
    if least_power < 1:
        sampler += f" (weights tempered by a power of {least_power:.2f} or more)"
    return Draws(surface, theta, sampler, converged)


def sample_by_nuts(
    sample: Sample,
    settings: Settings,
    base: Regression,
    plan: Plan,
    prior: Hyperprior,
    rng: np.random.Generator,
) -> Draws:
    """Sample each form's PyMC model, which has π at its posterior mean, and mix their draws."""
    total, sets = settings.chains * settings.draws, len(plan.terms.paired)
    form, fits, chances = _forms(plan, sets)
    rows, points = int(sample.observed.sum()), len(plan.points)
    if len(fits) * rows * (points**2 + len(prior.places.features)) > _MOST_NUTS_WORK:
        raise InputError(
            f"NUTS would take hours on bayes-flex with {rows:,} observed rows and {points} "
            "inducing points. Use sampler='auto', with Normal priors on coefficients and priors on "
            "scales that allow every positive value; or use fewer rows, or method='bayes-spline'."
        )
    form, conditional = form[rng.permutation(total) % sets], _conditional(sample, base, plan)
    theta = np.empty((total, len(prior.start)))
    coefficients, heights = np.empty((total, len(prior.places.features))), np.empty((total, points))
    stats, corrections = {"diverging": np.zeros(total, dtype=bool)}, []
    model = build_model(sample, base, plan.terms, plan.points, settings, fits[0].form.name)
    names, programs = [*prior.scales, "coefficients", "process"], dict[Hashable, Any]()
    for index, (one, _, mode) in enumerate(fits):
        mine, places = form == index, one.places
        data = {"in_form": places.on * 1.0}
        chains = sample_nuts(model, settings, rng, names=names, data=data, programs=programs)
        own = _theta(prior, chains.variables)
        sites = conditional.settle(places, mode.theta)[1]
        corrections.append(conditional.correction(places, own.mean(axis=0), sites, 1 - mode.skew))
        for draw in np.flatnonzero(mine):
            whiten = whitener(plan.points * np.exp(own[draw, places.inputs]))
            heights[draw] = places.height(own[draw]) * whiten @ chains.variables["process"][draw]
        theta[mine] = np.where(places.on, own, -np.inf)[mine]
        coefficients[mine] = chains.variables["coefficients"][mine]
        # Energies of different forms are not comparable from one draw to the next.
        stats = chains.stats if mine.all() else stats
        stats["diverging"][mine] = chains.stats["diverging"][mine]
    surface = _surface(
        sample, base, plan, prior, theta, corrections, carried=False, member=np.arange(total),
        coefficients=coefficients, heights=heights, form=form, forms=chances,
    )  # fmt: skip
    return Draws(surface, theta, f"{chains.sampler}, with π at its posterior mean", stats=stats)


def _theta(prior: Hyperprior, drawn: dict[str, np.ndarray]) -> np.ndarray:
    """Return θ from draws of the scales in the data's units."""
    return np.hstack(
        [
            np.log(np.maximum(drawn[name] - scale.least, 1e-300) / scale.unit).reshape(
                -1, len(scale.places)
            )
            for name, scale in prior.scales.items()
        ]
    )

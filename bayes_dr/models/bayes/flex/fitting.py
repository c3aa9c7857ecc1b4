"""Sample the outcome model: by the shortcut that integrates the surface out, or by NUTS."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np

from bayes_dr.core.families import FAMILIES, GAUSSIAN, family_of
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.threads import each
from bayes_dr.core.tiles import MANY_ROWS
from bayes_dr.errors import InputError
from bayes_dr.models.bayes import intercepts
from bayes_dr.models.bayes.convergence import describe_sampler
from bayes_dr.models.bayes.flex.conditional import Conditional, Sums
from bayes_dr.models.bayes.flex.forms import allot
from bayes_dr.models.bayes.flex.hyperpriors import Hyperprior
from bayes_dr.models.bayes.flex.interweaving import moved_scales
from bayes_dr.models.bayes.flex.kernel import Basis, whitener
from bayes_dr.models.bayes.flex.learning import propose
from bayes_dr.models.bayes.flex.likelihood import outcomes
from bayes_dr.models.bayes.flex.link import knee_of
from bayes_dr.models.bayes.flex.plan import LearntForm, Plan
from bayes_dr.models.bayes.flex.surface import FlexSurface
from bayes_dr.models.bayes.regression import Regression
from bayes_dr.models.bayes.samplers.nuts import quietly, sample_nuts
from bayes_dr.progress import track

DRAWS_PER_SET = 10
FEWEST_SETS = 16

_DRAWS_PER_COSTLY_SET = 62
_MOST_WORK = 1.8e8  # operations in one set's factorisations: those of about 750 columns
_SETS_AT_ONCE = 12
_LEAST_PROBABILITY = 1 / 64  # of a form, to be worth its passes over the rows
_MOST_NUTS_WORK = 2e7  # multiplications in one evaluation of every form, roughly


@dataclass(frozen=True)
class Draws:
    """The outcome model's posterior, with its hyperparameters."""

    surface: FlexSurface
    theta: np.ndarray  # (draws, hyperparameters); one that a draw's form lacks keeps its prior
    sampler: str
    converged: bool = True
    stats: dict[str, np.ndarray] = field(default_factory=dict)


def _forms(plan: Plan, sets: int) -> tuple[np.ndarray, list[LearntForm], dict[str, float]]:
    """Return each set's position among the forms in use, those forms, and their probabilities."""
    shares = np.where(plan.probabilities < _LEAST_PROBABILITY, 0, plan.probabilities)
    kept, form = np.unique(allot(shares / shares.sum(), sets), return_inverse=True)
    probabilities = {plan.fits[j].form.name: float(plan.probabilities[j]) for j in kept}
    return form, [plan.fits[j] for j in kept], probabilities


def _surface(
    sample: Sample,
    base: Regression,
    plan: Plan,
    prior: Hyperprior,
    theta: np.ndarray,
    **drawn: Any,
) -> FlexSurface:
    family = family_of(base.family, sample)
    return FlexSurface(
        base=base,
        terms=plan.terms,
        points=plan.points,
        relevance=np.exp(
            theta[np.unique(drawn["member"], return_index=True)[1]][:, prior.places.inputs]
        ),
        parameters={n: prior.scales[n].values(theta) for n in family.names},
        trend=theta[:, prior.places.trend],
        knee=knee_of(base),
        **drawn,
    )


def _no_intercepts(sample: Sample, total: int) -> dict[str, np.ndarray]:
    return {name: np.empty((total, len(each))) for name, each in sample.outcome.levels.items()}


def _conditional(sample: Sample, base: Regression, plan: Plan, show: bool) -> Conditional:
    rows = np.concatenate([np.flatnonzero(sample.seen(arm)) for arm in sample.arms])
    seen = outcomes(
        sample, base, plan.prior, plan.terms, rows, base.likelihood_weights(sample)[rows]
    )
    basis = Basis(plan.points, plan.relevance)
    return Conditional(sample, plan.terms, basis, rows, seen, len(rows) > MANY_ROWS, show)


def _affordable(plan: Plan, total: int) -> np.ndarray:
    """Return the paired draws of π, or a few of them if each set's factorisation is costly.

    A number in between would take longer, and still be too few for R̂.
    """
    paired, points = plan.terms.paired, len(plan.points)
    work = (len(plan.prior.places.features) + points) ** 3 / 3 + 2 * points**3
    sets = max(total // _DRAWS_PER_COSTLY_SET, FEWEST_SETS)
    if work <= _MOST_WORK or sets >= len(paired):
        return paired
    return paired[np.arange(sets) * len(paired) // sets]


def _draw_sets(
    conditional: Conditional,
    sums: Sums,
    thetas: np.ndarray,
    paired: np.ndarray,
    counts: np.ndarray,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """Return what `Gaussian.draw` does, for one form's sets, each with a θ and a draw of π."""
    pieces = np.array_split(np.arange(len(thetas)), -(-len(thetas) // _SETS_AT_ONCE))

    def of_piece(piece: tuple[np.ndarray, np.random.Generator]) -> list[list[np.ndarray]]:
        some, rng = piece
        of_pi = None if conditional.many else paired[some]
        given = conditional.posteriors(sums, thetas[some], of_pi)
        return [one.draw(count, rng) for one, count in zip(given, counts[some], strict=True)]

    drawn = each(of_piece, list(zip(pieces, rng.spawn(len(pieces)), strict=True)))
    share = 0.4 * len(paired) / len(conditional.terms.paired)
    tracked = track(drawn, "Sampling the outcome model", conditional.show, len(pieces), share)
    return [np.vstack(part) for part in zip(*chain.from_iterable(tracked), strict=True)]


def sample_shortcut(
    sample: Sample, settings: Settings, base: Regression, plan: Plan, rng: np.random.Generator
) -> Draws:
    """Pair each carried draw of π with one of the hyperparameters, and draw surfaces given both.

    A set's draws lie together, so that ArviZ sees how many the sets are.
    """
    total = settings.chains * settings.draws
    paired = _affordable(plan, total)
    plan, sets = replace(plan, terms=replace(plan.terms, paired=paired, shared=True)), len(paired)
    form, fits, probabilities = _forms(plan, sets)
    form, member = rng.permutation(form), np.arange(total) * sets // total
    conditional = _conditional(sample, base, plan, settings.progressbar)
    theta = np.empty((total, len(plan.prior.start)))
    coefficients = np.empty((total, len(plan.prior.places.features)))
    heights, noise = np.empty((total, len(plan.points))), conditional.outcomes.own_places
    varying = _no_intercepts(sample, total)
    # The noise is known from all the rows, not only from those that the rest was learnt from.
    shrink = np.sqrt(plan.rows / (len(conditional.rows) - plan.copies))
    sites, converged = None, True
    for index, (one, _, mode) in enumerate(fits):
        settled, sites, sums, done = conditional.settle(one.places, mode.theta, sites)
        converged = converged and done and mode.converged
        own, mine = form == index, form[member] == index
        offsets, counts = propose(mode, own.sum(), rng) - mode.theta, np.bincount(member)[own]
        offsets[:, noise] *= shrink
        drawn = _draw_sets(conditional, sums, settled + offsets, paired[own], counts, rng)
        coefficients[mine], heights[mine], *of_groups = drawn
        for values, standard in zip(varying.values(), of_groups, strict=True):
            values[mine] = base.unit * standard
        # Half of the noise parameters' variance is each draw's own, so they take many values.
        offsets = np.repeat(offsets, counts, axis=0)
        root = shrink * np.linalg.cholesky(np.linalg.inv(mode.precision)[np.ix_(noise, noise)])
        fresh = rng.standard_normal((len(offsets), len(noise))) @ root.T
        offsets[:, noise] = (offsets[:, noise] + fresh) / np.sqrt(2)
        theta[mine] = settled + offsets
    theta = moved_scales(plan.prior, theta, coefficients, rng)
    surface = _surface(
        sample,
        base,
        plan,
        plan.prior,
        theta,
        carried=not conditional.many,
        member=member,
        coefficients=coefficients,
        heights=heights,
        form=form,
        forms=probabilities,
        intercepts=varying,
        basis=plan.relevance,
    )

    kind = "exact Gaussian" if FAMILIES[base.family] is GAUSSIAN else "Gaussian variational"
    sampler = (
        f"{kind} draws of the surface, given each of {sets} draws of the hyperparameters from a "
        "Laplace approximation"
    )
    sampler += ", with π at its posterior mean" if conditional.many else ", and of π"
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
    form, fits, probabilities = _forms(plan, sets)
    rows, points = int(sample.observed.sum()), len(plan.points)
    if len(fits) * rows * (points**2 + len(prior.places.features)) > _MOST_NUTS_WORK:
        raise InputError(
            f"NUTS would take hours on bayes-flex with {rows:,} observed rows and {points} "
            "inducing points. Use sampler='auto', with Normal priors on coefficients and priors on "
            "scales that allow every positive value; or use fewer rows, or method='bayes-spline'."
        )
    form = form[rng.permutation(total) % sets]
    theta = np.empty((total, len(prior.start)))
    coefficients, heights = np.empty((total, len(prior.places.features))), np.empty((total, points))
    stats = {"diverging": np.zeros(total, dtype=bool), "energy": np.zeros(total)}
    with quietly():
        from bayes_dr.models.bayes.graphs.flex import flex_model

        given = plan.terms, plan.points, settings.priors, knee_of(base), [fits[0].form.name]
        model = flex_model(sample, base, *given, carried=False)
    names, programs = [*prior.scales, "coefficients", "process"], dict[Hashable, Any]()
    varying, called = _no_intercepts(sample, total), intercepts.names(sample.outcome)
    names += [term.intercepts for term in called.values()]
    for index, (one, *_) in enumerate(fits):
        mine, places = form == index, one.places
        data = {"in_form": np.append(places.on, 1.0)}
        chains = sample_nuts(model, settings, rng, names=names, data=data, programs=programs)
        own = _theta(prior, chains.variables)
        for draw in np.flatnonzero(mine):
            whiten = whitener(plan.points * np.exp(own[draw, places.inputs]))
            heights[draw] = places.height(own[draw]) * whiten @ chains.variables["process"][draw]
        theta[mine] = own[mine]
        coefficients[mine] = chains.variables["coefficients"][mine]
        for column, term in called.items():
            varying[column][mine] = chains.variables[term.intercepts][mine]
        for name, values in stats.items():
            values[mine] = chains.stats[name][mine]
    surface = _surface(
        sample,
        base,
        plan,
        prior,
        theta,
        carried=False,
        member=np.arange(total),
        coefficients=coefficients,
        heights=heights,
        form=form,
        forms=probabilities,
        intercepts=varying,
    )
    return Draws(
        surface,
        theta,
        describe_sampler(f"{chains.sampler} for each form, with π at its posterior mean", stats),
        stats=stats,
    )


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

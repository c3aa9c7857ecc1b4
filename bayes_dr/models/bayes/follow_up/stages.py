"""The regressions of follow-up as stages of a posterior: their variables, for ArviZ and PyMC."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_dr.core.posterior import Stage, Variable
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.errors import InputError
from bayes_dr.models.bayes.convergence import describe_sampler
from bayes_dr.models.bayes.follow_up.hazard import HazardDraws
from bayes_dr.models.bayes.follow_up.terms import WEAK, Fitted
from bayes_dr.models.bayes.follow_up.visits import SETS, VisitDraws, visits_of
from bayes_dr.models.bayes.samplers.nuts import quietly, sample_nuts

FollowUpDraws = HazardDraws | VisitDraws


def roles_of(draws: FollowUpDraws) -> dict[str, tuple[Fitted, ...]]:
    """Return the regressions of each stage that has any."""
    staying = "censoring" if isinstance(draws, HazardDraws) else "response"
    return {"outcome": draws.outcome} | ({staying: draws.staying} if draws.staying else {})


def named(role: str, name: str) -> str:
    """Return what a variable or an axis of a stage is called."""
    return name if role == "outcome" else f"{role}_{name}"


def labels_of(models: Sequence[Fitted]) -> list[str]:
    """Return a label for each coefficient of these regressions, end to end."""
    return [f"{x.title}: {label}" if x.title else label for x in models for label in x.labels]


def slopes_of(sample: Sample, draws: FollowUpDraws, role: str) -> tuple[np.ndarray, np.ndarray]:
    """Return where the slopes of the formula and of earlier visits lie, and their data's units."""
    factors = []
    for model in roles_of(draws)[role]:
        own, design = np.zeros(len(model.labels)), model.terms.design
        own[1 : len(design.names)] = 1 / design.scale[1:]
        if isinstance(draws, VisitDraws) and role == "outcome":
            lags = len(own) - model.step * (1 + len(model.terms.contrasts(0)))
            own[lags : lags + model.step] = 1 / draws.unit[: model.step]
            own *= draws.unit[model.step]
        factors.append(own)
    every = np.concatenate(factors)
    return np.flatnonzero(every), every[every != 0]


def stage_of(sample: Sample, draws: FollowUpDraws, role: str, sampler: str = "") -> Stage:
    """Return a stage with `beta` and `sigma` in the data's units."""
    models, term = roles_of(draws)[role], named(role, "term")
    places, factors = slopes_of(sample, draws, role)
    variables, coords = {}, {}
    if len(places):
        beta = np.hstack([model.theta for model in models])[:, places] * factors
        variables[named(role, "beta")] = Variable(beta, (term,))
        coords[term] = tuple(np.array(labels_of(models))[places].tolist())
    if isinstance(draws, VisitDraws) and (linear := [x for x in models if x.sigma is not None]):
        sigma = np.column_stack([model.sigma * draws.unit[model.step] for model in linear])
        variables["sigma"] = Variable(sigma, ("regression",))
        coords["regression"] = tuple(model.title for model in linear)
    learnt = any(model.terms.flexible or model.terms.propensity is not None for model in models)
    sampler = sampler or "draws from a normal approximation at the posterior mean"
    sampler += ", given the scales of the priors at their posterior mode" if learnt else ""
    prior = f"Normal(0, {WEAK:g}) for an SD or a jump of a term, in the link's units or outcome SDs"
    prior += ", times a scale that is learnt" if models[0].terms.flexible else ""
    return Stage(sampler, variables, coords, priors={named(role, "beta"): prior})


def shortcut_stages(sample: Sample, draws: FollowUpDraws) -> dict[str, Stage]:
    """Return the stages as they were first sampled."""
    stages = {role: stage_of(sample, draws, role) for role in roles_of(draws)}
    if isinstance(draws, VisitDraws) and draws.gaps.size:
        sampler = f"{stages['outcome'].sampler}, in turn with {SETS} draws of the gaps"
        stages["outcome"] = replace(stages["outcome"], sampler=sampler)
    return stages


def latent_variables(sample: Sample, draws: FollowUpDraws) -> dict[str, Variable]:
    """Return the graphs' free variables that the stages lack."""
    variables = {
        named(role, "standard"): Variable(
            np.hstack([model.theta for model in models]), (named(role, "coefficient"),)
        )
        for role, models in roles_of(draws).items()
    }
    if isinstance(draws, VisitDraws):
        columns = np.nonzero(visits_of(sample).gaps)[1]
        for k in np.unique(columns):
            values = draws.origin[k] + draws.unit[k] * draws.gaps[:, columns == k]
            values = values.astype(int) if draws.binary[k] else values
            variables[f"gap_{k + 1}"] = Variable(values, (f"gap_{k + 1}_row",))
    return variables


def follow_up_models(sample: Sample, draws: FollowUpDraws) -> dict[str, Any]:
    """Return the PyMC model of each stage."""
    with quietly():
        from bayes_dr.models.bayes.graphs.follow_up import follow_up_model

        return {role: follow_up_model(sample, draws, role) for role in roles_of(draws)}


def by_nuts(
    sample: Sample, settings: Settings, draws: FollowUpDraws
) -> tuple[FollowUpDraws, dict[str, Stage]]:
    """Sample each stage's PyMC model, with the scales that were learnt."""
    if isinstance(draws, VisitDraws) and visits_of(sample).gaps[:, draws.binary].any():
        raise InputError("NUTS cannot draw the gaps in a binary outcome. Use sampler='auto'.")
    stages = {}
    for role, graph in follow_up_models(sample, draws).items():
        chains, models = sample_nuts(graph, settings, settings.rng(role)), roles_of(draws)[role]
        ends = np.cumsum([len(model.labels) for model in models])[:-1]
        thetas = np.hsplit(chains.variables[named(role, "standard")], ends)
        drawn = [replace(model, theta=theta) for model, theta in zip(models, thetas, strict=True)]
        if role != "outcome":
            draws = replace(draws, staying=tuple(drawn))
        elif isinstance(draws, VisitDraws):
            draws = _with_visits(sample, draws, drawn, chains.variables)
        else:
            draws = replace(draws, outcome=tuple(drawn))
        stage = stage_of(sample, draws, role, describe_sampler(chains.sampler, chains.stats))
        stages[role] = replace(stage, stats=chains.stats)
    return draws, stages


def _with_visits(
    sample: Sample, draws: VisitDraws, models: list[Fitted], variables: dict[str, np.ndarray]
) -> VisitDraws:
    """Return the draws with these regressions, and with the graph's residual SDs and gaps."""
    linear = [j for j, model in enumerate(models) if model.sigma is not None]
    for place, j in enumerate(linear):
        sigma = variables["sigma"][:, place] / draws.unit[models[j].step]
        models[j] = replace(models[j], sigma=sigma)
    gaps, columns = draws.gaps.copy(), np.nonzero(visits_of(sample).gaps)[1]
    for k in np.unique(columns):
        gaps[:, columns == k] = (variables[f"gap_{k + 1}"] - draws.origin[k]) / draws.unit[k]
    return replace(draws, outcome=tuple(models), gaps=gaps)

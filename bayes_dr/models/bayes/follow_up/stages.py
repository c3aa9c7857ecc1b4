"""The regressions of follow-up as stages of a posterior: their variables, for ArviZ and PyMC."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_dr.core.posterior import Stage, Variable
from bayes_dr.core.sample import Sample
from bayes_dr.models.bayes.follow_up.hazard import HazardDraws
from bayes_dr.models.bayes.follow_up.terms import WEAK, Fitted
from bayes_dr.models.bayes.follow_up.visits import SETS, VisitDraws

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
        columns = np.nonzero(sample.visits.gaps)[1]
        for k in np.unique(columns):
            values = draws.origin[k] + draws.unit[k] * draws.gaps[:, columns == k]
            values = values.astype(int) if draws.binary[k] else values
            variables[f"gap_{k + 1}"] = Variable(values, (f"gap_{k + 1}_row",))
    return variables

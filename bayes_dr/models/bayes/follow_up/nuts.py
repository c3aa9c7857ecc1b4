"""The PyMC models of follow-up, and their draws by NUTS."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayes_dr.core.posterior import Stage
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.errors import InputError
from bayes_dr.models.bayes.convergence import describe_sampler
from bayes_dr.models.bayes.follow_up.stages import FollowUpDraws, named, roles_of, stage_of
from bayes_dr.models.bayes.follow_up.terms import Fitted
from bayes_dr.models.bayes.follow_up.visits import VisitDraws
from bayes_dr.models.bayes.samplers.nuts import quietly, sample_nuts


def follow_up_models(sample: Sample, draws: FollowUpDraws) -> dict[str, Any]:
    """Return the PyMC model of each stage."""
    with quietly():
        from bayes_dr.models.bayes.graphs.follow_up import follow_up_model

        return {role: follow_up_model(sample, draws, role) for role in roles_of(draws)}


def by_nuts(
    sample: Sample, settings: Settings, draws: FollowUpDraws
) -> tuple[FollowUpDraws, dict[str, Stage]]:
    """Sample each stage's PyMC model, with the scales that were learnt."""
    if isinstance(draws, VisitDraws) and sample.visits.gaps[:, draws.binary].any():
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
    gaps, columns = draws.gaps.copy(), np.nonzero(sample.visits.gaps)[1]
    for k in np.unique(columns):
        gaps[:, columns == k] = (variables[f"gap_{k + 1}"] - draws.origin[k]) / draws.unit[k]
    return replace(draws, outcome=tuple(models), gaps=gaps)

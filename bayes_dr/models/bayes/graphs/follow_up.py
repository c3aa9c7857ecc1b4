"""The models of a censored time and of visits in PyMC. Importing this module imports PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_dr.core.sample import Sample
from bayes_dr.models.bayes.follow_up import stages
from bayes_dr.models.bayes.follow_up.hazard import HazardDraws
from bayes_dr.models.bayes.follow_up.shrinkage import PRIOR_ROWS
from bayes_dr.models.bayes.follow_up.terms import Fitted
from bayes_dr.models.bayes.follow_up.visits import (
    VisitDraws,
    lag_factors,
    staying_likelihood,
)


def follow_up_model(sample: Sample, draws: stages.FollowUpDraws, role: str) -> Any:
    """Return one stage's regressions, whose standardised coefficients lie in one vector."""
    models, labels = stages.roles_of(draws)[role], stages.stage_of(sample, draws, role).coords
    center, sd = (np.concatenate([getattr(x, key) for x in models]) for key in ("center", "sd"))
    with pm.Model(coords=labels | {stages.named(role, "coefficient"): range(len(sd))}) as graph:
        standard = pm.Normal(
            stages.named(role, "standard"), center, sd, dims=stages.named(role, "coefficient")
        )
        places, factors = stages.slopes_of(sample, draws, role)
        if len(places):
            dims = stages.named(role, "term")
            pm.Deterministic(stages.named(role, "beta"), standard[places] * factors, dims=dims)
        ends = np.cumsum([0, *(len(model.labels) for model in models)]).tolist()
        thetas = {model: standard[ends[j] : ends[j + 1]] for j, model in enumerate(models)}
        if isinstance(draws, HazardDraws):
            _hazards(sample, draws, thetas, "events" if role == "outcome" else "censored")
        elif role == "outcome":
            _visits(sample, draws, thetas)
        else:
            _staying(sample, thetas)
    return graph


def _declare(
    name: str, distribution: Any, arguments: dict, values: np.ndarray | None, weights: np.ndarray
) -> Any:
    """Declare a variable, observed or not, whose likelihood is raised to the rows' weights."""
    variable = distribution(name, **arguments, observed=values)
    if np.any(weights != 1):
        density = pm.logp(distribution.dist(**arguments), variable if values is None else values)
        pm.Potential(f"{name}_weighting", ((weights - 1) * density).sum())
    return variable


def _hazards(sample: Sample, draws: HazardDraws, thetas: dict[Fitted, Any], name: str) -> None:
    """Give each row a Poisson count in each interval that it enters."""
    means, counts, weights = [], [], []
    for model, theta in thetas.items():
        own = draws.likelihood(
            sample, model, np.flatnonzero(np.isin(sample.group, model.terms.arms))
        )
        x, v, profiles = own.columns.x, own.columns.v, own.columns.profiles
        table = pt.dot(theta[x.shape[1] :], profiles).reshape((v.shape[1], len(own.exposure)))
        interval, row = np.nonzero(own.exposure)
        eta = pt.dot(x, theta[: x.shape[1]])[row] + pt.dot(v, table)[row, interval]
        means.append(own.exposure[interval, row] * pt.exp(eta))
        counts.append(own.events[interval, row].astype("int64"))
        weights.append(own.weights[row])
    arguments = {"mu": pt.concatenate(means)}
    _declare(name, pm.Poisson, arguments, np.concatenate(counts), np.concatenate(weights))


def _staying(sample: Sample, thetas: dict[Fitted, Any]) -> None:
    each = [staying_likelihood(sample, model.terms, model.step) for model in thetas]
    etas = [pt.dot(own.x, theta) for own, theta in zip(each, thetas.values(), strict=True)]
    stayed = np.concatenate([own.y for own in each]).astype("int64")
    weights = np.concatenate([own.weights for own in each])
    _declare("stayed", pm.Bernoulli, {"logit_p": pt.concatenate(etas)}, stayed, weights)


def _visits(sample: Sample, draws: VisitDraws, thetas: dict[Fitted, Any]) -> None:
    """Declare each column given those before it, in the data's units, with its gaps unobserved."""
    visits, linear = sample.visits, [model for model in thetas if model.sigma is not None]
    if linear:
        guess = np.array([model.guess * draws.unit[model.step] for model in linear])

        def dist(guess: Any, size: Any) -> Any:
            return guess * pt.sqrt(pm.InverseGamma.dist(PRIOR_ROWS / 2, PRIOR_ROWS / 2, size=size))

        log = pm.distributions.transforms.log
        sigma = pm.CustomDist("sigma", guess, dist=dist, default_transform=log, dims="regression")
    earlier: list[Any] = []
    for k, (origin, unit) in enumerate(zip(draws.origin, draws.unit, strict=True)):
        eta, sd = pt.zeros(sample.n), pt.ones(sample.n)
        for model in (model for model in thetas if model.step == k):
            rows = np.flatnonzero(np.isin(sample.group, model.terms.arms))
            x, factors = (
                model.terms.own_matrix(sample, rows),
                lag_factors(sample, model.terms, rows),
            )
            own = pt.dot(x, thetas[model][: x.shape[1]])
            for j, column in enumerate(earlier):
                own += pt.dot(factors, thetas[model][x.shape[1] + j :: k]) * column[rows]
            eta = pt.set_subtensor(eta[rows], own)
            if model in linear:
                sd = pt.set_subtensor(sd[rows], sigma[linear.index(model)])
        column = pt.as_tensor(np.nan_to_num(visits.values[:, k], nan=origin))
        for name, mask in (("y", ~np.isnan(visits.values[:, k])), ("gap", visits.gaps[:, k])):
            if not len(rows := np.flatnonzero(mask)):
                continue
            family, arguments = pm.Normal, {"mu": origin + unit * eta[rows], "sigma": sd[rows]}
            if draws.binary[k]:
                family, arguments = pm.Bernoulli, {"logit_p": eta[rows]}
            observed = visits.values[rows, k] if name == "y" else None
            variable = _declare(
                f"{name}_{k + 1}", family, arguments, observed, sample.weights[rows]
            )
            if observed is None:
                column = pt.set_subtensor(column[rows], variable)
        earlier.append((column - origin) / unit)

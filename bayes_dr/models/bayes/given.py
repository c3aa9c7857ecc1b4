"""Models that are known only by their draws in the sample's rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy.optimize import minimize

from bayes_dr.core.families import BERNOULLI, Family, family_of
from bayes_dr.core.posterior import STAGES, Stage, Variable
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings, UserModel
from bayes_dr.data.stacked import as_drawn_for
from bayes_dr.errors import InputError
from bayes_dr.io.columns import count_rows, listing
from bayes_dr.io.draws import by_group, shape_of
from bayes_dr.models.bayes.given_checks import check_means
from bayes_dr.models.bayes.propensity import PropensityDraws

_VALUES_FOR_NOISE = 20_000


@dataclass(frozen=True, eq=False)
class GivenSurface:
    """Draws of the outcome model in every row, as a `Surface`."""

    eta: np.ndarray  # (arms, draws, n)
    parameters: dict[str, np.ndarray]  # the family's, each broadcastable to that
    graph: UserModel | None = None  # the PyMC model, if it was sampled here

    def predictor(
        self, sample: Sample, arm: int, draws: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """Return the linear predictor, (draws, rows)."""
        return self.eta[sample.arms.index(arm)][np.ix_(draws, rows)]

    def noise(
        self, sample: Sample, arm: int, draws: np.ndarray, rows: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return the family's other parameters."""
        parameters = {
            name: np.broadcast_to(v, self.eta.shape)[sample.arms.index(arm)][np.ix_(draws, rows)]
            for name, v in self.parameters.items()
        }
        return with_variance(parameters, sample, rows)

    def model(self, sample: Sample, settings: Settings) -> Any:
        """Return the PyMC model, or say why there is none."""
        if self.graph is None:
            raise InputError(
                "The outcome model was given as `outcome_draws`, so this fit has neither its PyMC "
                "model nor its prior. Examine them where the draws were made."
            )
        if self.graph.value is None:
            raise InputError(
                f"The PyMC outcome model and its prior need the function `{self.graph.name}`, and "
                "a saved fit holds no code, only the draws. Fit again with `model` to have them."
            )
        return self.graph.value

    def other_variables(
        self, sample: Sample, settings: Settings, stage: Stage
    ) -> dict[str, Variable]:
        """Return nothing, since the stage has every free variable."""
        return {}


@dataclass(frozen=True, eq=False)
class GivenPropensity:
    """Draws of the propensity in every row, as a `WeightModel`."""

    probabilities: np.ndarray  # (groups, draws, n); of two groups, only the second
    stage: Stage
    rest: PropensityDraws  # the bounds, and any model for being observed

    @property
    def fitted(self) -> Mapping[str, Any]:
        """The models that were sampled, by role."""
        return self.rest.fitted

    def groups(self, sample: Sample, draws: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return each group's probability before any clipping, (groups, draws, rows)."""
        given = self.probabilities[:, draws[:, None], rows]
        return np.concatenate([1 - given, given]) if len(given) == 1 else given

    def clipped(self, groups: np.ndarray) -> np.ndarray:
        """Apply the user's bounds."""
        return self.rest.clipped(groups)

    def responds(self, sample: Sample, arm: int, draws: np.ndarray, rows: np.ndarray) -> Any:
        """Return the probability that a row of this arm responds: (draws, rows), or just 1."""
        return self.rest.responds(sample, arm, draws, rows)


def modelled(sample: Sample, settings: Settings) -> Sample:
    """Return the sample without its propensity model, if draws are given in place of that."""
    return sample.with_designs(propensity=None) if settings.propensity_draws else sample


def describe_own(settings: Settings) -> list[str]:
    """Return notes on which models are the user's, and on any draws that were left unused."""
    notes = []
    for key, own in settings.user_models.items():
        source = f"the function `{own.name}`" if key == "model" else f"`{key}`"
        role = STAGES["propensity" if key == "propensity_draws" else "outcome"]
        notes.append(f"The draws of {role} come from {source}, not from the formula.")
        if key != "model" and (draws := shape_of(own)[1]) > settings.draws:
            notes.append(f"`{key}` was thinned from {draws:,} to {settings.draws:,} in each chain.")
    return notes


def with_variance(noise: dict[str, Any], sample: Sample, rows: np.ndarray) -> dict[str, Any]:
    """Return the family's parameters under these rows' relative variances, if there are any."""
    if sample.variance is None:
        return noise
    return noise | {"sigma": noise["sigma"] * np.sqrt(sample.variance[rows])}


def linked(means: np.ndarray, family: Family) -> np.ndarray:
    """Return the η of each mean. The bounds are those of floating point, and keep it finite."""
    return family.linked(means.clip(family.low + 1e-300, family.high - 1e-16))


def check_arms(what: str, means: np.ndarray, sample: Sample, cure: str) -> None:
    """Refuse an outcome model, (arms, ...), that cannot tell two arms apart."""
    for a, b in combinations(range(len(means)), 2):
        if np.array_equal(means[a], means[b]):
            raise InputError(
                f"{what} is the same for the arms {sample.labels[a]!r} and {sample.labels[b]!r}, "
                f"so it assumes that there is no effect. {cure}"
            )


def given_outcome(sample: Sample, settings: Settings) -> tuple[GivenSurface, Stage, list[str]]:
    """Return `outcome_draws` as an outcome model, with the warnings about them."""
    assert settings.outcome_draws
    name, family = "outcome_draws", family_of(settings.family, sample)
    count = next(iter(settings.outcome_draws.value.values())).values.shape[2]
    given = by_group(
        name, settings.outcome_draws, as_drawn_for(sample, name, count), settings.draws
    )
    cure = f"Predict for every row with {sample.treatment!r} set to each level in turn."
    if sample.treatment and given.keys() != set(sample.arms):
        raise InputError(
            f"An effect needs `{name}` for each of the arms {listing(sample.labels)}, in a dict "
            f"by level or along a dimension 'arm'. {cure}"
        )
    means = np.stack([given.pop(arm if sample.treatment else None) for arm in sample.arms])
    check_arms(f"`{name}`", means, sample, cure)
    warnings = []
    for arm, draws in zip(sample.arms, means, strict=True):
        y = np.where(sample.seen(arm), sample.y, np.nan)
        warnings += check_means(_named(name, sample, arm), draws, y, sample.weights, family)
    means = means.reshape(len(means), -1, sample.n)
    eta = linked(means, family)
    each = [_noise(eta[k], sample, arm, family) for k, arm in enumerate(sample.arms)]
    noise = {key: np.array([one[key] for one in each])[:, None, None] for key in family.names}
    return GivenSurface(eta, noise), _stage("outcome", means, sample), warnings


def given_propensity(
    sample: Sample, settings: Settings, rest: PropensityDraws
) -> tuple[GivenPropensity, list[str]]:
    """Return `propensity_draws` as a propensity model, with the warnings about them."""
    assert settings.propensity_draws
    name, groups = "propensity_draws", range(len(sample.labels))
    arrays = by_group(name, settings.propensity_draws, sample, settings.draws)
    given = {1 if group is None else group: draws for group, draws in arrays.items()}
    if len(groups) > max(len(given), 2):
        raise InputError(
            f"`{name}` needs the probability of each of the arms {listing(sample.labels)}, in a "
            "dict by level or along a dimension 'arm'."
        )
    warnings = []
    for group, draws in given.items():
        y = (sample.group == group) * 1.0
        warnings += check_means(_named(name, sample, group), draws, y, sample.weights, BERNOULLI)
    if len(given) > 1 and not np.allclose(sum(given.values()), 1, rtol=0, atol=1e-4):
        raise InputError(f"The arms of `{name}` do not add up to 1. Give each arm's probability.")
    every = [given[group] if group in given else 1 - given[1 - group] for group in groups]
    never = np.choose(sample.group, [each.min(axis=(0, 1)) for each in every]) <= 0
    if not settings.clip and (never := never & sample.observed).any():
        raise InputError(
            f"`{name}` gives probability 0 to what happened in {count_rows(sample.rows[never])}, "
            "whose weight would be infinite. Correct the draws, or bound them with `clip`."
        )
    kept = every[1:] if len(groups) == 2 else every
    probabilities = np.stack(kept).reshape(len(kept), -1, sample.n)
    return GivenPropensity(
        probabilities, _stage("propensity", probabilities, sample), rest
    ), warnings


def _named(name: str, sample: Sample, group: int) -> str:
    return f"`{name}` for the arm {sample.labels[group]!r}" if sample.treatment else f"`{name}`"


def _stage(role: str, draws: np.ndarray, sample: Sample) -> Stage:
    """Keep each draw's average over the rows, by which to judge whether the chains have mixed."""
    average = draws.mean(axis=2).T
    variable = Variable(average, ("arm",)) if len(draws) > 1 else Variable(average[:, 0])
    return Stage("given as draws", {f"{role}_average": variable}, {"arm": sample.labels})


def _noise(eta: np.ndarray, sample: Sample, arm: int, family: Family) -> dict[str, float]:
    """Return the family's other parameters, at their likeliest given some draws of the mean."""
    if not family.parameters:
        return {}
    rows = np.flatnonzero(sample.seen(arm))
    some = np.linspace(0, len(eta) - 1, max(_VALUES_FOR_NOISE // len(rows), 2)).astype(int)
    y, eta = sample.y[rows], eta[np.ix_(some, rows)]
    unit = np.sqrt(np.mean((y - family.mean(eta)) ** 2)) or 1e-12

    def noise(logs: np.ndarray) -> dict[str, float]:
        return {
            each.name: each.least + each.start * np.exp(log) * (unit if each.scaled else 1)
            for each, log in zip(family.parameters, logs, strict=True)
        }

    def loss(logs: np.ndarray) -> float:
        density = family.log_density(y, eta, with_variance(noise(logs), sample, rows))
        return -float(np.average(density.mean(axis=0), weights=sample.weights[rows]))

    count = len(family.parameters)
    return noise(minimize(loss, np.zeros(count), bounds=[(-10, 10)] * count).x)

"""A fitted Bayesian analysis as plain arrays. Nothing here needs PyMC."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from scipy.sparse import csr_array

from bayes_dr.core.findings import Finding
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings

STAGES = {
    "outcome": "the outcome model",
    "propensity": "the propensity model",
    "response": "the model for being observed",
    "censoring": "the model of censoring",
    "selection": "the model for being in the sample",
}


@dataclass(frozen=True, eq=False)
class Variable:
    """Draws of one parameter."""

    values: np.ndarray  # (draws, ...), chain after chain
    dims: tuple[str, ...] = ()  # names of the axes after the first


@dataclass(frozen=True, eq=False)
class Stage:
    """One sampled model, as ArviZ will show it: in the data's units, with named axes."""

    sampler: str  # how it was sampled, in words
    variables: dict[str, Variable]
    coords: dict[str, tuple[str, ...]] = field(default_factory=dict)
    stats: dict[str, np.ndarray] = field(default_factory=dict)  # (draws,): "diverging", "energy"
    priors: dict[str, str] = field(default_factory=dict)  # each prior in words, for the report
    # If the draws fall into sets that share their hyperparameters and π: each one's set, (draws,)
    sets: np.ndarray | None = None
    weights: np.ndarray | None = None  # (n,) the rows' in its likelihood, if not the survey's

    def likelihood_weights(self, sample: Sample) -> np.ndarray:
        """Return the power to which each row's likelihood was raised, (n,)."""
        return sample.weights if self.weights is None else self.weights


def within_sets(values: np.ndarray, sets: np.ndarray | None) -> np.ndarray:
    """Return draws, (draws, ...), less the mean of their set, or of all if there are no sets."""
    if sets is None:
        return values - values.mean(axis=0)
    averaging = csr_array((1 / np.bincount(sets)[sets], (sets, np.arange(len(sets)))))
    return values - (averaging @ values)[sets]


class Surface(Protocol):
    """Posterior draws of the outcome model, evaluated on demand so that draws × rows is never held.

    `draws` and `rows` are arrays of positions. The same draw and row always give the same value.
    Implementations are frozen dataclasses of arrays, numbers, strings, tuples, dicts and other
    such records, so that they can be saved.
    """

    def predictor(
        self, sample: Sample, arm: int, draws: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """Return the linear predictor, (draws, rows): the mean of y, or its logit or log."""
        ...

    def noise(
        self, sample: Sample, arm: int, draws: np.ndarray, rows: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return the family's other parameters, each broadcastable to (draws, rows).

        They are "sigma" for gaussian, "sigma" and "df" for t, "dispersion" for negativebinomial.
        """
        ...

    def model(self, sample: Sample, settings: Settings) -> Any:
        """Return the `pymc.Model` whose posterior this is."""
        ...

    def other_variables(
        self, sample: Sample, settings: Settings, stage: Stage
    ) -> dict[str, Variable]:
        """Return the draws of that model's free variables that `stage` lacks."""
        ...


@runtime_checkable
class Combinable(Protocol):
    """A surface that, within a set of draws, is a smooth function of coefficients."""

    def combined(self, mix: Callable[[np.ndarray], np.ndarray], like: np.ndarray) -> Surface:
        """Return a surface whose coefficients are `mix` of these, in the sets of draws `like`."""
        ...


class WeightModel(Protocol):
    """Draws of the probability of showing an arm's outcome. `draws` and `rows` are positions."""

    @property
    def fitted(self) -> Mapping[str, Any]:
        """The models that were sampled, by role."""
        ...

    def groups(self, sample: Sample, draws: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return each group's probability before any clipping, (groups, draws, rows)."""
        ...

    def clipped(self, groups: np.ndarray) -> np.ndarray:
        """Apply the user's bounds."""
        ...

    def responds(self, sample: Sample, arm: int, draws: np.ndarray, rows: np.ndarray) -> Any:
        """Return the probability that a row of the arm has its outcome: (draws, rows), or 1."""
        ...


@dataclass(frozen=True, eq=False)
class Posterior:
    """Everything that was sampled for one fit."""

    surface: Any  # a `Surface`; for an outcome over time, the draws of its own models
    selection: WeightModel | None  # draws of the propensity model, if the method has one
    stages: dict[str, Stage]  # "outcome", and where fitted "propensity" and "response"
    missing_share: np.ndarray  # (k, k): the part of the means' covariance due to missing outcomes
    correction: str = ""  # by the residuals, under the "odds" of π or "bounded" ones; see averaging
    widened: bool = False  # whether the means were given the spread of their sandwich
    skewed: bool = False  # and its skewness
    offsets: np.ndarray | None = None  # (draws, arms): what a correction adds to the predictor

    def predictor(
        self, sample: Sample, arm: int, draws: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """Return the linear predictor, (draws, rows), with any correction."""
        eta = self.surface.predictor(sample, arm, draws, rows)
        return (
            eta if self.offsets is None else eta + self.offsets[draws, sample.arms.index(arm), None]
        )


class Sampled(NamedTuple):
    """What a Bayesian method hands to the evaluator."""

    posterior: Posterior
    findings: Sequence[Finding] = ()
    check: Callable[[np.ndarray], Sequence[Finding]] = lambda draws: ()  # of the means' draws


def posterior_of(
    surface: Surface,
    selection: WeightModel | None,
    stage: Stage,
    *,
    correction: str = "",
    robust: bool = False,
) -> Posterior:
    """Return the sampled models together. A `correction`, like the ATO, needs `selection`.

    If `robust`, the means are to get the spread and the skewness of their sandwich.
    """
    models = selection.fitted if selection else {}
    stages = {"outcome": stage} | {role: model.stage for role, model in models.items()}
    return Posterior(surface, selection, stages, np.empty(0), correction, robust, robust)

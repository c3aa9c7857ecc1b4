"""What every method is asked."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any
from zlib import crc32

import numpy as np

USER_MODELS = (
    "model",
    "outcome_draws",
    "propensity_draws",
)  # the arguments that bring the user's models


@dataclass(eq=False, repr=False)
class UserModel:
    """A function, a model or draws of the user's. Only its name is saved or pickled."""

    name: str  # Python that stands for it in a call

    def __post_init__(self) -> None:
        self.value: Any = None

    def holding(self, value: Any) -> "UserModel":
        """Take the thing itself."""
        self.value = value
        return self

    def __repr__(self) -> str:
        return self.name

    def __reduce__(self) -> tuple:
        return UserModel, (self.name,)


@dataclass(frozen=True)
class Settings:
    """The checked arguments of one fit, with defaults filled in."""

    estimand: str = "population"
    scale: str = "difference"
    level: float = 0.95
    link: str = "logit"
    nu: Any = 4.0  # a number, or for Bayesian methods a Prior
    clip: tuple[float, float] | None = None
    family: str = "gaussian"
    seed: int = 0
    progressbar: bool = False
    functional: str = "mean"  # or "total", or "quantile"
    q: tuple[float, ...] = ()  # which quantiles
    interpolate: bool = False  # whether a quantile may lie between two outcomes

    # Frequentist methods
    outcome_link: str | None = None  # None is the family's usual link
    weighting: str | None = None  # None fits π by maximum likelihood
    sparse: str | None = None  # "error" or "pool"; None is an error that `compare` may overrule
    se: str = "sandwich"  # or "bootstrap", or "none"
    resamples: int = 1000
    estimand_only: bool = False  # skip the other means, which a study would not read

    # Bayesian methods
    finite_sample: bool = False
    sampler: str = "auto"  # or "nutpie", or "pymc"
    draws: int = 1000
    tune: int = 500
    chains: int = 4
    cores: int | None = None
    target_accept: float = 0.95
    priors: Mapping[str, Any] = field(default_factory=dict)
    choose_family: bool = False  # whether none was given, to a method that can choose one
    model: UserModel | None = None
    model_columns: tuple[str, ...] = ()  # with `model`: all that the formulas name
    outcome_draws: UserModel | None = None
    propensity_draws: UserModel | None = None

    @property
    def user_models(self) -> dict[str, UserModel]:
        """The user's models, by argument."""
        return {key: value for key in USER_MODELS if (value := getattr(self, key))}

    @property
    def sampling(self) -> tuple:
        """What a model's draws depend on, besides the model itself."""
        return self.seed, self.sampler, self.draws, self.tune, self.chains, self.target_accept

    def rng(self, purpose: str) -> np.random.Generator:
        """Return the random stream of one step, which no other step's draws can disturb."""
        return np.random.default_rng([self.seed, crc32(purpose.encode())])

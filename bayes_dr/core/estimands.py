"""What is estimated: a functional of one arm's outcome, over a target population, in a domain.

`groups` holds each group's probability along its first axis, and `responds` the probability that a
row of the arm has its outcome. The formulas use arithmetic alone, so they serve point fits,
posterior draws and the nodes of the sandwich's tape alike.
"""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, Literal

import numpy as np

from bayes_dr.core.sample import REFERENCE, Sample
from bayes_dr.core.settings import Settings

MEAN_ESTIMANDS = ("population", "nonrespondents", "respondents")
EFFECT_ESTIMANDS = ("ate", "att", "atc", "ato")
POPULATIONS: dict[str, Any] = dict(
    zip(MEAN_ESTIMANDS + EFFECT_ESTIMANDS, ("all", 0, 1, "all", 1, 0, "overlap"), strict=True)
)


EVERYONE = 0  # the domain that has every row; `domains` numbers the others


@dataclass(frozen=True)
class Functional:
    """What is taken of the outcome's distribution: its mean, its total, or a quantile."""

    name: str
    q: float | None = None
    at: int = 0  # which of `Sample.places`

    def __str__(self) -> str:
        return self.name if self.q is None else f"{self.name}[{self.q:g}]"


MEAN = Functional("mean")


@dataclass(frozen=True)
class Estimand:
    """A functional of one arm's outcome, over the members of a population that are in a domain.

    With h a row's weight in the population, π the probability of the arm and r that of being
    observed in it, a row that shows the outcome stands for h / (π r) members (Li, Morgan and
    Zaslavsky 2018). h is 1 for everyone, a group's probability for that group, and 1 / Σ (1 / π)
    for the overlap. Over the `REFERENCE` rows h is 1 too, and π r includes the probability of being
    in the sample.

    >>> Estimand(arm=0, over=1).inverse(np.array([0.2, 0.8]))  # a control, for the ATT
    np.float64(4.0)
    """

    arm: int
    over: int | Literal["all", "overlap"]  # a group, everyone, or everyone weighted by overlap
    domain: int = EVERYONE
    functional: Functional = MEAN

    @property
    def overall(self) -> bool:
        """Whether it is a mean over everyone, which every fit has."""
        return self.domain == EVERYONE and self.functional == MEAN

    @property
    def includes_seen(self) -> bool:
        """Whether the rows that show the outcome belong to the population."""
        return isinstance(self.over, str) or self.over == self.arm

    @property
    def within_sample(self) -> bool:
        """Whether the population is made of the sample's own rows, rather than reference rows."""
        return self.over != REFERENCE

    def inside(self, group: np.ndarray) -> np.ndarray:
        """Return which rows belong to the population, given their groups."""
        return np.ones(group.shape, bool) if isinstance(self.over, str) else group == self.over

    def tilted(self, values: Any, groups: Any) -> Any:
        """Multiply by the overlap weights, if the population has them. Else `groups` is unread."""
        if self.over != "overlap":
            return values
        with np.errstate(divide="ignore", over="ignore"):
            return values / reduce(add, [1 / group for group in groups])

    def members(self, weights: Any, group: np.ndarray, groups: Any) -> Any:
        """Return each row's weight in the population, given its case weight."""
        return self.tilted(weights * self.inside(group), groups)

    def probability(self, groups: Any, responds: Any = 1.0) -> Any:
        """Return the probability of showing the outcome; for one group, relative to its own."""
        shows = groups[self.arm] * responds
        whole = isinstance(self.over, str) or self.over == REFERENCE
        return shows if whole else shows / groups[self.over]

    def inverse(self, groups: Any, responds: Any = 1.0) -> Any:
        """Return how many members a row that shows the outcome stands for: the POP weight."""
        return self.tilted(1 / self.probability(groups, responds), groups)

    def odds(self, groups: Any, responds: Any = 1.0) -> Any:
        """Return how many members without the outcome it stands for: the NR weight."""
        return self.tilted(
            1 / self.probability(groups, responds) - float(self.includes_seen), groups
        )


def population_of(sample: Sample, settings: Settings) -> Any:
    """Return the population of the estimand, as `Estimand.over` names it."""
    return REFERENCE if sample.population else POPULATIONS[settings.estimand]


def targets(
    sample: Sample, settings: Settings, domain: int = EVERYONE, functional: Functional = MEAN
) -> tuple[Estimand, ...]:
    """Return an estimand for each arm, over the population that was asked for."""
    over = population_of(sample, settings)
    return tuple(Estimand(arm, over, domain, functional) for arm in sample.arms)


def functionals(sample: Sample, settings: Settings) -> list[Functional]:
    """Return the mean or the total, at each time or of each level; or each quantile."""
    places = range(len(sample.places))
    return [Functional(settings.functional, q, at) for q in settings.q or [None] for at in places]


def estimands_of(sample: Sample, settings: Settings) -> tuple[Estimand, ...]:
    """Return the means over everyone that every fit has, in the order that it reports them.

    For a mean: μ, μ⁽⁰⁾ and μ⁽¹⁾, without μ⁽⁰⁾ if nothing is missing. For an effect: each arm's mean
    over the population that was asked for, as in another population, after follow-up, or for a
    categorical outcome too.
    """
    if sample.treatment or settings.estimand_only or sample.population or not sample.single:
        return targets(sample, settings)
    if sample.observed.all():
        return Estimand(1, "all"), Estimand(1, 1)
    return Estimand(1, "all"), Estimand(1, 0), Estimand(1, 1)


def clipped(groups: np.ndarray, bounds: tuple[float, float] | None) -> np.ndarray:
    """Apply the user's bounds: to group 1 of two groups, or to each of several."""
    if bounds is None:
        return groups
    bounded = np.clip(groups, *bounds)
    return np.stack([1 - bounded[1], bounded[1]]) if len(groups) == 2 else bounded

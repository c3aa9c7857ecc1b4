"""The checked bundle of arrays that every estimator works on.

Records compare and hash by identity, so that they can key a cache of fitted models.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_dr.core.design import Design
from bayes_dr.core.findings import Finding, Reported
from bayes_dr.core.follow_up import Durations, FollowUp, Visits
from bayes_dr.core.process import Step
from bayes_dr.core.specification import Specification
from bayes_dr.core.survey import Survey

if TYPE_CHECKING:  # `--help` imports these records, and should not wait for pandas
    import pandas as pd

REFERENCE = -1  # the group of the rows that describe another population


@dataclass(frozen=True, eq=False)
class Covariate:
    """One column that a formula uses, before any transformation. Never the treatment."""

    name: str
    values: np.ndarray  # (n,) floats, or for a factor integer positions in `levels`
    levels: tuple[str, ...] = ()  # empty unless a factor; a column inside C() is one
    in_outcome: bool = True  # False if only the propensity model or the response model uses it
    in_steps: bool = True  # False if only the outcome model uses it


@dataclass(frozen=True, eq=False)
class Domains:
    """The rows that are asked about, and their subgroups. The models still see every row."""

    inside: np.ndarray  # (n,) bool: the rows of `subset`, or all
    subset: str = ""  # the condition, for display
    by: tuple[str, ...] = ()  # the columns
    levels: tuple[tuple[Any, ...], ...] = ()  # each subgroup's value in each of them
    codes: np.ndarray | None = None  # (n,) each row's subgroup, or -1 if it is in none
    columns: tuple[str, ...] = ()  # all that `subset` and `by` read
    subset_columns: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        """Each subgroup in words."""
        return [
            ", ".join(
                f"{name}={str(value).strip()}" for name, value in zip(self.by, level, strict=True)
            )
            for level in self.levels
        ]


@dataclass(frozen=True, eq=False)
class Categories:
    """The levels of a categorical outcome that are asked about."""

    levels: tuple[str, ...]
    codes: np.ndarray  # (n,) each row's position in `levels`, or else -1


@dataclass(frozen=True, eq=False)
class Reference:
    """Another population, whose rows follow a sample's own, with no outcome and in no arm.

    Their positions in `Sample.rows` go on from the end of the user's table. A sample's own weights
    have mean 1, and these rows' weights count the population's units.
    """

    table: "pd.DataFrame"  # those rows, in the columns that the user's table has too
    description: str
    margins: bool = False  # if only totals are known: the rows are made up, and match nothing else
    counted: bool = True  # if not, its size is unknown, and the weights add up to a large number
    independent: bool = True  # whether units joined the sample one by one, under no design
    kept: np.ndarray | None = None  # which rows of the population's own table these are, as a mask


@dataclass(frozen=True, eq=False)
class Sample(Reported):
    """One data set, ready for any method.

    The propensity model explains `group`. For a mean the groups are nonrespondents (0) and
    respondents (1), and the only arm is 1. For an effect each group is an arm, and 0 is the control
    or reference. With a `population`, a mean's π is a member's probability of being among the
    respondents, and an effect's probability of being observed includes that of being in the sample.
    """

    y: np.ndarray  # (n,) in the data's units, NaN where missing
    group: np.ndarray  # (n,) integers
    labels: tuple[str, ...]  # of the groups
    outcome_name: str
    treatment: str | None  # None for a mean
    outcome: Design  # the outcome model: pooled over arms if it has `by_arm`, else fitted in each
    steps: tuple[Step, ...]  # between a unit and its outcome, in order
    rows: np.ndarray  # (n,) each row's position in the user's table
    covariates: tuple[Covariate, ...] = ()
    known_propensity: np.ndarray | None = None  # (n,) probability of group 1
    variance: np.ndarray | None = None  # (n,) relative residual variances, with mean 1
    survey: Survey | None = None
    findings: tuple[Finding, ...] = ()  # what was found in the input, or done to it
    table: "pd.DataFrame | None" = None  # the user's, whole, for filling in its outcomes
    domains: Domains | None = None  # with `by` or `subset`
    # If covariates were imputed, every table. This sample is the first.
    completed: tuple["Sample", ...] = ()
    # For each imputed column, (2, gaps): the rows of `table` with a gap, and those that fill them
    donors: dict[str, np.ndarray] = field(default_factory=dict)
    shifts: dict[str, np.ndarray] = field(default_factory=dict)  # (gaps,) added to some of those
    population: Reference | None = None
    specification: Specification | None = None  # None for a propensity model alone
    # If the outcome unfolds over time. Then `y` is its value at the first of those times, and for a
    # mean every row of the table is in group 1.
    follow_up: FollowUp | None = None
    categories: Categories | None = None  # if the outcome has some. Then `y` marks the first level

    def step(self, role: str) -> Step:
        """Return the step that has this role."""
        return next(step for step in self.steps if step.role == role)

    def design(self, role: str) -> Design | None:
        """Return the design of the step that has this role, if there is such a model."""
        return next((step.design for step in self.steps if step.role == role), None)

    @property
    def propensity(self) -> Design | None:
        """The design of the propensity model; None if the propensities are known."""
        return self.design("propensity")

    @property
    def response(self) -> Design | None:
        """That for being observed, in an effect with missing outcomes."""
        return self.design("response")

    @property
    def selection(self) -> Design | None:
        """That for being in the sample, in an effect for another population."""
        return self.design("selection")

    @property
    def designs(self) -> dict[str, Design]:
        """The design of the outcome model, and of each step that has a model, by role."""
        of_steps = {step.role: step.design for step in self.steps if step.design}
        return {"outcome": self.outcome, **of_steps}

    def with_designs(self, **designs: Any) -> "Sample":
        """Return the sample with other designs for some of these roles."""
        steps = (replace(step, design=designs.get(step.role, step.design)) for step in self.steps)
        return replace(self, outcome=designs.get("outcome", self.outcome), steps=tuple(steps))

    @property
    def n(self) -> int:
        """The number of rows."""
        return len(self.y)

    @cached_property
    def observed(self) -> np.ndarray:
        """Which rows have an outcome."""
        return ~np.isnan(self.y)

    @cached_property
    def binary(self) -> bool:
        """Whether every outcome is 0 or 1."""
        return bool(np.isin(self.y[self.observed], (0, 1)).all())

    @property
    def single(self) -> bool:
        """Whether the outcome is one number, which is seen once or not at all."""
        return not (self.follow_up or self.categories)

    @property
    def has_events(self) -> bool:
        """Whether each observed outcome is an event or none, so that they can be counted."""
        return self.single and self.binary

    @property
    def outcome_range(self) -> tuple[float, float]:
        """The range of a mean of outcomes that are all 0 or 1, never negative, or neither."""
        if self.follow_up:
            lows, highs = zip(*map(self.follow_up.limits, range(len(self.times))), strict=True)
            return min(lows), max(highs)
        y = self.y[self.observed]
        return 0 if y.min() >= 0 else -np.inf, 1 if y.max() == 1 and self.binary else np.inf

    @property
    def only_totals(self) -> bool:
        """Whether there is a `population`, and only its totals are known."""
        return bool(self.population and self.population.margins)

    @cached_property
    def in_sample(self) -> np.ndarray:
        """Which rows are of the user's table: all but those of a `population`."""
        return self.group != REFERENCE

    @cached_property
    def size(self) -> float:
        """The weight of everyone who is asked about: n, or the size of a `population`."""
        return float(self.weights @ ~self.in_sample) if self.population else self.n

    @cached_property
    def constant_arms(self) -> tuple[int, ...]:
        """The arms whose observed outcomes are all the same."""
        outcomes = {arm: self.y[self.seen(arm)] for arm in self.arms}
        return tuple(arm for arm, y in outcomes.items() if len(y) and y.min() == y.max())

    @cached_property
    def weights(self) -> np.ndarray:
        """Survey weights with mean 1; all ones without a design."""
        return self.survey.weights if self.survey else np.ones_like(self.y, dtype=float)

    @property
    def weight_unit(self) -> float:
        """The mean of the user's survey weights, which `weights` has scaled to 1."""
        return self.survey.size / self.n if self.survey else 1.0

    @property
    def arms(self) -> tuple[int, ...]:
        """The groups whose outcome is wanted for everyone."""
        return (1,) if self.treatment is None else tuple(range(len(self.labels)))

    @property
    def pooled(self) -> bool:
        """Whether one outcome model serves all arms."""
        return bool(self.outcome.by_arm)

    @property
    def groupings(self) -> dict[str, np.ndarray]:
        """Each row's level in every column that a model has varying intercepts for."""
        designs = self.designs.values()
        return {name: codes for design in designs for name, codes in design.groupings.items()}

    def seen(self, arm: int) -> np.ndarray:
        """Return which rows show this arm's outcome."""
        return self.observed & (self.group == arm)

    def entered(self, arm: int) -> np.ndarray:
        """Return which rows have passed every one of `steps` in this arm, before any follow-up."""
        return self.group == arm if self.follow_up else self.seen(arm)

    @property
    def levels(self) -> tuple[str, ...]:
        """Those of a categorical outcome; none for a number."""
        return self.categories.levels if self.categories else ()

    @cached_property
    def indicators(self) -> tuple["Sample", ...]:
        """A sample that asks about each one of `levels`; none if the outcome is a number."""
        if not self.categories:
            return ()
        marks = (self.categories.codes == at for at in range(len(self.levels)))
        return tuple(
            replace(
                self,
                y=np.where(self.observed, marked, np.nan),
                outcome=replace(self.outcome),  # a record of its own, and so a model of its own
                categories=Categories((level,), marked - 1),
                completed=(),
            )
            for level, marked in zip(self.levels, marks, strict=True)
        )

    @property
    def durations(self) -> Durations:
        """The censored times, for code that only those reach."""
        assert isinstance(self.follow_up, Durations)
        return self.follow_up

    @property
    def visits(self) -> Visits:
        """The visits, for code that only those reach."""
        assert isinstance(self.follow_up, Visits)
        return self.follow_up

    @property
    def times(self) -> tuple[str, ...]:
        """When the outcome is asked for. An outcome that is seen once has one time, unnamed."""
        return self.follow_up.times if self.follow_up else ("",)

    @property
    def places(self) -> tuple[str, ...]:
        """What the `at` of a functional counts through: the outcome's levels, or its times."""
        return self.levels or self.times

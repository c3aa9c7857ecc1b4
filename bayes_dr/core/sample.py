"""The checked bundle of arrays that every estimator works on.

Records compare and hash by identity, so that they can key a cache of fitted models.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bayes_dr.core.design import Design

if TYPE_CHECKING:  # `--help` imports these records, and should not wait for pandas
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Covariate:
    """One column that a formula uses, before any transformation. Never the treatment."""

    name: str
    values: np.ndarray  # (n,) floats, or for a factor integer positions in `levels`
    levels: tuple[str, ...] = ()  # empty unless a factor; a column inside C() is one
    in_outcome: bool = True  # False if only the π-model or the response model uses it


@dataclass(frozen=True, eq=False)
class Survey:
    """A one-stage survey design. Without clusters, each row is its own sampling unit.

    A unit may have no rows here, if all of its rows had weight zero. It still counts as sampled.
    """

    weights: np.ndarray  # (n,) positive, with mean 1
    unit: np.ndarray  # (n,) sampling unit, 0..U-1, numbered so that `stratum` is sorted
    stratum: np.ndarray  # (U,) stratum of each unit, 0..H-1; a lone unit adds no variance
    fraction: np.ndarray  # (H,) share of the stratum's units that were sampled; 0 without fpc
    description: str  # such as "weights pw; 15 clusters of dnum"

    @cached_property
    def degrees_of_freedom(self) -> int:
        """Units less strata, counting those that have rows, as R's survey does; at least 1."""
        units = np.unique(self.unit)
        return max(len(units) - len(np.unique(self.stratum[units])), 1)

    @cached_property
    def clustered(self) -> bool:
        """Whether any unit has several rows."""
        return bool(np.bincount(self.unit).max() > 1)


@dataclass(frozen=True, eq=False)
class Sample:
    """One data set, ready for any method.

    The π-model explains `group`. For a mean the groups are nonrespondents (0) and respondents (1),
    and the only arm is 1. For an effect each group is an arm, and 0 is the control or reference.
    """

    y: np.ndarray  # (n,) in the data's units, NaN where missing
    group: np.ndarray  # (n,) integers
    labels: tuple[str, ...]  # of the groups
    outcome_name: str
    treatment: str | None  # None for a mean
    outcome: Design  # the y-model: pooled over arms if it has `by_arm`, else fitted in each
    propensity: Design | None  # None only if the propensities are known
    rows: np.ndarray  # (n,) each row's position in the user's table
    covariates: tuple[Covariate, ...] = ()
    known_propensity: np.ndarray | None = None  # (n,) probability of group 1
    response: Design | None = None  # for being observed; only for an effect with missing outcomes
    variance: np.ndarray | None = None  # (n,) relative residual variances, with mean 1
    survey: Survey | None = None
    warnings: tuple[str, ...] = ()  # what was found in the input, or done to it
    notes: tuple[str, ...] = ()  # facts for the summary that cast no doubt on the answer
    table: "pd.DataFrame | None" = None  # the user's, whole, for filling in its outcomes

    @property
    def n(self) -> int:
        """The number of rows."""
        return len(self.y)

    @cached_property
    def observed(self) -> np.ndarray:
        """Which rows have an outcome."""
        return ~np.isnan(self.y)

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
    def arms(self) -> tuple[int, ...]:
        """The groups whose outcome is wanted for everyone."""
        return (1,) if self.treatment is None else tuple(range(len(self.labels)))

    @property
    def pooled(self) -> bool:
        """Whether one y-model serves all arms."""
        return bool(self.outcome.by_arm)

    @property
    def groupings(self) -> dict[str, np.ndarray]:
        """Each row's level in every column that a model has varying intercepts for."""
        designs = filter(None, (self.outcome, self.propensity, self.response))
        return {name: codes for design in designs for name, codes in design.groupings.items()}

    def seen(self, arm: int) -> np.ndarray:
        """Return which rows show this arm's outcome."""
        return self.observed & (self.group == arm)

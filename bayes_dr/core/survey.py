"""How the rows of a sample were drawn."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Survey:
    """A one-stage survey design. Without clusters, each row is its own sampling unit.

    A unit may have no rows here, if all of its rows had weight zero. It still counts as sampled.
    With replicates there is one stratum, and a unit is the rows that every replicate treats alike.
    """

    weights: np.ndarray  # (n,) positive, with mean 1
    unit: np.ndarray  # (n,) sampling unit, 0..U-1, numbered so that `stratum` is sorted
    stratum: np.ndarray  # (U,) stratum of each unit, 0..H-1
    fraction: np.ndarray  # (H,) share of the stratum's units that were sampled; 0 without fpc
    description: str  # such as "weights pw; 15 clusters of dnum"
    size: float = 0.0  # the sum of the weights, as given or calibrated; 0 in a fit of format 1 or 2
    lonely: str = ""  # "average", "adjust" or "remove", if any stratum is `alone`
    replicates: np.ndarray | None = None  # (R, n) on the scale of `weights`, and calibrated alike
    replicate_scale: np.ndarray | None = None  # (R,)
    replicate_center: str = "estimate"  # or "mean"
    degrees: int | None = None  # of freedom, at most: for replicates, their rank less 1
    calibration: str = ""  # "raking" or "linear", if `weights` were calibrated
    start: np.ndarray | None = None  # (n,) the weights before that, on the same scale
    margins: np.ndarray | None = None  # (n, p) the columns of known sum, orthonormal under `start`
    # If the rows are those of independent samples, one after another, the design of each. The
    # fields above then hold only their weights, units and strata, side by side.
    samples: tuple["Survey", ...] = ()

    @cached_property
    def degrees_of_freedom(self) -> int:
        """Those of the whole sample."""
        return self.degrees_within(np.ones(len(self.weights), bool))

    def degrees_within(self, rows: np.ndarray) -> int:
        """Return those of some rows, (n,) bool, as R's survey counts them.

        They are the units less the strata that reach these rows, or the rank of their replicates
        less 1. Of several samples, it is the fewest in any that is not a census.
        """
        if self.samples:
            sampled = [(part, each) for part, each in self.apart(rows) if not each.certain.all()]
            return min(each.degrees_within(part if part.any() else ~part) for part, each in sampled)
        units, first = np.unique(self.unit[rows], return_index=True)
        degrees = len(units) - len(np.unique(self.stratum[units]))
        if self.replicates is not None and 0 < rows.sum() < len(rows):
            chosen = np.flatnonzero(rows)[first]
            factors = self.replicates[:, chosen] / self.weights[chosen]
            degrees = (
                int(np.linalg.matrix_rank(factors @ factors.T, rtol=1e-10, hermitian=True)) - 1
            )
        return max(min(degrees, self.degrees or degrees), 1)

    @cached_property
    def certain(self) -> np.ndarray:
        """Which rows are in a stratum that was wholly sampled."""
        return self.fraction[self.stratum[self.unit]] == 1

    @cached_property
    def clustered(self) -> bool:
        """Whether any unit has several rows, or may have, as behind replicates."""
        return self.replicates is not None or bool(np.bincount(self.unit).max() > 1)

    @cached_property
    def reached(self) -> np.ndarray:
        """Which strata have rows."""
        return np.bincount(self.stratum[self.unit], minlength=len(self.fraction)) > 0

    @cached_property
    def alone(self) -> np.ndarray:
        """Which strata have rows from a single unit, and other units in the population."""
        return self.reached & (np.bincount(self.stratum) == 1) & (self.fraction < 1)

    @property
    def plain(self) -> bool:
        """Whether the weights, units and strata say all that there is to say of the variance."""
        own = self.replicates is None and not (self.calibration or self.lonely)
        return own and all(each.plain for each in self.samples)

    @property
    def own(self) -> "Survey":
        """The design of the user's own rows, which come first."""
        return self.samples[0] if self.samples else self

    @property
    def informative(self) -> bool:
        """Whether the rows are anything but an equally weighted, independent sample."""
        unequal = np.ptp(self.weights) or len(self.fraction) > 1
        return bool(self.clustered or unequal or not self.plain)

    def apart(self, values: np.ndarray) -> Iterator[tuple[np.ndarray, "Survey"]]:
        """Yield the rows of `values` that belong to each of `samples`, with its design."""
        ends = np.cumsum([len(each.weights) for each in self.samples])
        return zip(np.split(values, ends[:-1]), self.samples, strict=True)

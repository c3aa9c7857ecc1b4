"""How the rows of a sample were drawn."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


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
    size: float = 0.0  # the sum of the weights as they were given; 0 in a fit of format 1 or 2

    @cached_property
    def degrees_of_freedom(self) -> int:
        """Units less strata, counting those that have rows, as R's survey does; at least 1."""
        units = np.unique(self.unit)
        return max(len(units) - len(np.unique(self.stratum[units])), 1)

    @cached_property
    def clustered(self) -> bool:
        """Whether any unit has several rows."""
        return bool(np.bincount(self.unit).max() > 1)

"""Which rows a target averages over, and which observed rows stand in for the others."""

import numpy as np

from bayes_dr.core.estimands import Estimand
from bayes_dr.core.sample import Sample


def members(sample: Sample, target: Estimand, rows: np.ndarray) -> np.ndarray:
    """Return which of these rows belong to the target's population."""
    if isinstance(target.over, str):
        return np.ones(len(rows), dtype=bool)
    return sample.group[rows] == target.over


def overlap(groups: np.ndarray) -> np.ndarray:
    """Return the overlap weights, from the groups' probabilities along the first axis."""
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / (1 / groups).sum(axis=0)


def stand_in(target: Estimand, groups: np.ndarray, responds: np.ndarray | float) -> np.ndarray:
    """Return how many of the target's rows without the outcome each observed row stands for."""
    shows = np.maximum(groups[target.arm] * responds, 1e-150)
    if isinstance(target.over, str):
        return (1 - shows) / shows
    return (groups[target.over] - (shows if target.over == target.arm else 0)) / shows

"""Give each draw scales of its own, by moving them under their posterior given its coefficients.

A block of k coefficients b is normal about 0 with the scale exp θ. Given b, the outcomes say no
more about θ, whose log density is::

    log p(θ) - k θ - |b|² exp(-2θ) / 2

Metropolis steps under that leave the joint posterior as it is, and the surface untouched. This is
the step in the sufficient augmentation of Yu and Meng (2011).
"""

import numpy as np

from bayes_dr.core.threads import each
from bayes_dr.core.tiles import blocks
from bayes_dr.models.bayes.flex.groups import indicators
from bayes_dr.models.bayes.flex.hyperpriors import Hyperprior

_STEPS = 3


def moved_scales(
    prior: Hyperprior, theta: np.ndarray, coefficients: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return θ, (draws, hyperparameters), with the scales of the features moved.

    `coefficients`, (draws, features), are 0 where a draw's form lacks them. Such a scale has k = 0,
    and moves under its prior.
    """
    places = prior.places.features
    free, block = np.unique(places[places >= 0], return_inverse=True)
    membership = indicators(block, np.ones(len(block)), len(free))
    tiles = list(blocks(np.arange(len(theta)), 8 * theta.shape[1]))

    def of_tile(piece: tuple[np.ndarray, np.random.Generator]) -> np.ndarray:
        draws, rng = piece
        own, current = coefficients[draws][:, places >= 0], theta[draws]
        squares, k = own**2 @ membership, (own != 0) @ membership

        def height(theta: np.ndarray) -> np.ndarray:
            logs = theta[:, free]
            return prior.log_density(theta)[:, free] - k * logs - squares * np.exp(-2 * logs) / 2

        here, width = height(current), 2 / np.sqrt(np.maximum(2 * k - 1, 1))
        for _ in range(_STEPS):
            trial = current.copy()
            trial[:, free] += width * rng.standard_normal(k.shape)
            there = height(trial)
            accepted = there + rng.standard_exponential(k.shape) > here
            current[:, free] = np.where(accepted, trial[:, free], current[:, free])
            here = np.where(accepted, there, here)
        return current

    pieces = list(zip(tiles, rng.spawn(len(tiles)), strict=True))
    # A prior of the user's is a compiled function, which two threads must not call at once.
    return np.vstack(list(each(of_tile, pieces, not any(s.stated for s in prior.scales.values()))))

"""Cut a draws × rows computation into pieces that stay small."""

from collections.abc import Iterator

import numpy as np

# Beyond this a Bayesian fit's sums leave out work of second order, and beyond twice it its sampler.
MANY_ROWS = 4000

_CELLS = 2**18


def keep_memory() -> None:
    """Have glibc keep the memory of finished tiles, which saves up to half of a fit's time.

    It returns freed memory to the system above a threshold that follows the largest block freed so
    far, up to 32 MB. This block is never touched, so it costs nothing.
    """
    np.empty(4_000_000)


def tile_width(height: int, wide: bool = False) -> int:
    """Return how many items fit beside `height` others in one tile.

    A `wide` one suits work that has much to do for each tile, as has the surface of bayes-flex.
    """
    return max(128, _CELLS // max(height, 1), wide * min(384, 2**21 // max(height, 1)))


def blocks(positions: np.ndarray, height: int, wide: bool = False) -> Iterator[np.ndarray]:
    """Yield runs of `positions`, each as wide as a tile of this height."""
    width = tile_width(height, wide)
    for start in range(0, len(positions), width):
        yield positions[start : start + width]


def as_run(positions: np.ndarray) -> np.ndarray | slice:
    """Return a slice in place of positions that follow one another, since it copies nothing.

    >>> as_run(np.array([3, 4, 5]))
    slice(3, 6, None)
    """
    if len(positions) and (np.diff(positions) == 1).all():
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return positions


def thinned(total: int, enough: int) -> np.ndarray:
    """Return evenly spaced positions among `total` draws: at least `enough`, or all.

    >>> thinned(10, 4)
    array([0, 2, 4, 6, 8])
    """
    return np.arange(0, total, max(total // enough, 1))

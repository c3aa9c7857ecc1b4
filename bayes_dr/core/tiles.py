"""Cut a draws × rows computation into pieces that stay small."""

from collections.abc import Iterator

import numpy as np

_CELLS = 2**18


def keep_memory() -> None:
    """Have glibc keep the memory of finished tiles, which saves up to half of a fit's time.

    It returns freed memory to the system above a threshold that follows the largest block freed so
    far, up to 32 MB. This block is never touched, so it costs nothing.
    """
    np.empty(4_000_000)


def tile_width(height: int) -> int:
    """Return how many items fit beside `height` others in one tile."""
    return max(128, _CELLS // max(height, 1))


def blocks(positions: np.ndarray, height: int) -> Iterator[np.ndarray]:
    """Yield runs of `positions`, each as wide as a tile of this height."""
    width = tile_width(height)
    for start in range(0, len(positions), width):
        yield positions[start : start + width]

"""A log-likelihood at many draws, summed over the rows."""

from collections.abc import Callable

import numpy as np

from bayes_dr.core.threads import each
from bayes_dr.progress import track

_HEIGHT = 256
_CELLS = 2**16  # of a tile, which then stays in the processor's cache
_RUN = 4  # tiles' widths in one thread's piece


def summed(
    of_tile: Callable[[slice, np.ndarray], np.ndarray], draws: int, rows: int, show: bool
) -> np.ndarray:
    """Return the sum over all rows, (draws,), given that over some rows at some draws."""
    width = _CELLS // min(draws, _HEIGHT)
    if rows <= width and draws <= _HEIGHT:
        return of_tile(slice(None), np.arange(rows))

    def of_piece(first: int) -> np.ndarray:
        total = np.zeros(draws)
        for start in range(first, min(first + _RUN * width, rows), width):
            some = np.arange(start, min(start + width, rows))
            for top in range(0, draws, _HEIGHT):
                total[top : top + _HEIGHT] += of_tile(slice(top, top + _HEIGHT), some)
        return total

    pieces = range(0, rows, _RUN * width)
    share = min(draws / 4000, 1) / 6
    parts = track(each(of_piece, pieces), "Sampling", show and draws > _HEIGHT, len(pieces), share)
    return sum(parts, np.zeros(draws))

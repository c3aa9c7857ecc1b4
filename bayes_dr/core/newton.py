"""Newton's method, with each step halved until it ascends."""

from collections.abc import Callable, Iterable
from typing import Literal, TypeVar

import numpy as np

Point = TypeVar("Point")
Ending = Literal["arrived", "stalled", "out of steps"]


def damped_newton(
    point: Point,
    step_at: Callable[[Point], np.ndarray | None],
    moved: Callable[[Point, np.ndarray], Point | None],
    steps: Iterable[object] = range(100),
    halvings: int = 40,
) -> tuple[Point, Ending]:
    """Return the last point reached, and why the search ended there.

    `step_at` gives Newton's step from a point, or None to stop. `moved` gives the point after a
    step, or None if it is no higher. A point is whatever these two need to share.

    >>> step = lambda x: None if abs(x - 2) < 1e-9 else 4 * (2 - x)  # four times too long
    >>> damped_newton(0.0, step, lambda x, by: x + by if abs(x + by - 2) < abs(x - 2) else None)
    (2.0, 'arrived')
    """
    for _ in steps:
        if (step := step_at(point)) is None:
            return point, "arrived"
        trials = (moved(point, step / 2**k) for k in range(halvings))
        if (higher := next((trial for trial in trials if trial is not None), None)) is None:
            return point, "stalled"
        point = higher
    return point, "out of steps"

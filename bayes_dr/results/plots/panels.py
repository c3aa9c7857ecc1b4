"""The axes of an effect's balance plot, which callers use both as one Axes and as an array."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes


class ArmPanels(Axes):
    """An Axes that is also the array of each arm's panel. Arms may share this one."""

    _panels: np.ndarray

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self._panels.copy()

    def __getitem__(self, key: Any) -> Any:
        return self._panels[key]

    def __len__(self) -> int:
        return len(self._panels)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"'Axes' object has no attribute {name!r}")
        return getattr(self._panels, name)


def as_both(panels: list[Axes]) -> Axes:
    """Return the first panel, which now also serves as the array of them all."""
    first: Any = panels[0]
    if type(first) in (Axes, ArmPanels):  # a subclass of the user's own stays as it is
        first._panels = np.fromiter(panels, object)
        first.__class__ = ArmPanels
    return first

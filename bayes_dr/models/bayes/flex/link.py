"""A log link that turns linear above the observed mean.

Exponentiated, a flexible surface would let a few rows and draws decide a mean.
"""

from typing import Any

import numpy as np

from bayes_dr.core.families import FAMILIES
from bayes_dr.models.bayes.regression import Regression


def knee_of(base: Regression) -> float:
    """Return the log of the mean above which it grows linearly; infinite under another link."""
    return base.origin if FAMILIES[base.family].link == "log" else np.inf


def bent(surface: Any, knee: float, xp: Any = np) -> Any:
    """Return the log of a mean that is exp(surface) up to the knee, and follows its tangent after.

    `xp` is NumPy or PyTensor.

    >>> np.exp(bent(np.array([0.0, 1.0, 4.0]), 0.0))
    array([1., 2., 5.])
    """
    if np.isinf(knee):
        return surface
    return xp.minimum(surface, knee) + xp.log1p(xp.maximum(surface - knee, 0))

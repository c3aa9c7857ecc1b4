"""A population in groups, whose mean is 1."""

import numpy as np
import pandas as pd
from scipy.special import expit


def grouped(n, levels, seed=0, sd=1.0, drawn_by_intercept=0.0):
    """Return rows in groups `g`, which lie in larger ones `c`. `z` is a group's, and σ is 1."""
    rng = np.random.default_rng(seed)
    g, x = rng.integers(levels, size=n), rng.normal(size=n)
    z, u = rng.normal(size=(2, levels))[:, g]
    y = 1 + x + 0.5 * z + sd * u + rng.normal(size=n)
    seen = rng.random(n) < expit(0.4 + 0.7 * x + drawn_by_intercept * u)
    columns = {"g": g, "c": g // 6, "x": x, "z": z, "full": y, "y": np.where(seen, y, np.nan)}
    return pd.DataFrame(columns)

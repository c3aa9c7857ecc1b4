"""A small clustered survey, and replicate weights for it."""

import numpy as np
import pandas as pd
from scipy.linalg import hadamard
from scipy.special import expit

import bayes_dr as bd

STRATA = 31
DESIGN = {"weights": "w", "cluster": "psu", "strata": "h"}
KNOWN = bd.Population(totals={"x": 0, "g": {"a": 4000, "b": 2000}})
SHORT = {"draws": 500, "chains": 2, "random_seed": 0}


def survey(seed=0):
    """Two clusters of 6 rows in each stratum. x, and so y, varies mostly between clusters."""
    rng, psu = np.random.default_rng(seed), np.arange(12 * STRATA) // 6
    x = rng.normal(size=2 * STRATA)[psu] + 0.5 * rng.normal(size=len(psu))
    g, a = rng.choice(["a", "b"], len(x)), rng.integers(2, size=len(x))
    full = 10 + 3 * x + (g == "b") + rng.normal(size=len(x))
    y = np.where(rng.random(len(x)) < expit(1.2 + 0.4 * x), full, np.nan)
    columns = {"y": y, "full": full, "x": x, "g": g, "a": a, "psu": psu, "h": psu // 2}
    return pd.DataFrame(columns | {"w": rng.uniform(10, 20, len(x))})


def fay(data, rho=0.0):
    """Return the table with 32 balanced half-samples, and the arguments that declare them."""
    signs = hadamard(32)[:, data["h"] + 1] * (2 * (data["psu"].to_numpy() % 2) - 1)
    columns = {f"r{r + 1}": data["w"] * (1 + (1 - rho) * each) for r, each in enumerate(signs)}
    design = {"weights": "w", "replicates": "r", "replicate_scale": 1 / (32 * (1 - rho) ** 2)}
    return data.assign(**columns), design


def pairs():
    """Ten strata of two clusters of 10 rows. Nothing is random, so R can repeat them."""
    table = pd.DataFrame({"h": np.repeat(range(10), 20), "psu": np.repeat(range(20), 10)})
    y = np.sin(np.arange(200)) + np.cos(table["psu"] * 2.0) + 5
    return table.assign(w=10.0 + table["h"], y=y.round(3))

"""Artificial populations whose means and effects are known."""

from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

from bayes_dr.io.table import Arrays
from bayes_dr.options.arguments import at_least, between, check_seed, flag

Seed = int | np.random.Generator | None

_MEAN = 210.0
_SLOPES = np.array([27.4, 13.7, 13.7, 13.7])
_SELECTION = np.array([-1.0, 0.5, -0.25, -0.1])
_EFFECT = 10.0
_EFFECT_SLOPES = np.array([5.0, 0.0, 0.0, 0.0])

_STEP_MEAN = 10.0
_STEP_SLOPES = np.array([3.0, 2.0, 1.6, 0.0])
_STEP_SELECTION = np.array([0.4, 0.35, 0.25, 0.0])
_STEP_INTERCEPT = -0.55


def kang_schafer(
    n: int,
    random_seed: Seed = None,
    *,
    noise: float = 1.0,
    selection: float = 1.0,
    swapped: bool = False,
) -> pd.DataFrame:
    """Draw a sample from the population of Kang and Schafer (2007, §1.4), whose mean is 210.

    Parameters
    ----------
    n
        The number of rows.
    noise
        The SD of y given the covariates.
    selection
        Multiplies the log-odds of responding. At 0, y is missing completely at random.
    swapped
        Show y for the paper's nonrespondents, and hide it for its respondents.

    Returns
    -------
    DataFrame
        ``y``, NaN where ``t`` is 0; ``y_full``, before deletion; ``z1`` to ``z4``, in which both
        models are linear; and their distortions ``x1`` to ``x4``, which the analyst sees.

    Examples
    --------
    >>> table = kang_schafer(100_000, random_seed=1)
    >>> round(table["y_full"].mean()), round(table["y"].mean())
    (210, 200)
    """
    if not isinstance(random_seed, np.random.Generator):
        random_seed = np.random.default_rng(check_seed(random_seed))
    n, (noise, selection) = at_least(1)("n", n), check_knobs(noise, selection)
    swapped = flag("swapped", swapped)
    return pd.DataFrame(
        kang_schafer_arrays(n, random_seed, noise=noise, selection=selection, swapped=swapped)
    )


def kang_schafer_arrays(
    n: int, rng: np.random.Generator, *, noise: float, selection: float, swapped: bool
) -> Arrays:
    """Draw the columns of `kang_schafer`."""
    z, full, _, t = _units(n, rng, noise, selection)
    t = t != swapped
    outcomes = {"y": np.where(t, full, np.nan), "t": t.astype(int), "y_full": full}
    return Arrays(outcomes | _covariates(z))


def kang_schafer_mean(over: str, selection: float, *, swapped: bool = False) -> float:
    """Return the mean of y in the population, or among respondents or nonrespondents.

    >>> round(kang_schafer_mean("nonrespondents", 1.0), 1)
    220.0
    """
    sign = {"population": 0, "respondents": 1, "nonrespondents": -1}[over] * (-1 if swapped else 1)
    return _MEAN + float(_SLOPES @ _selected_z(sign * selection))


def kang_schafer_effect(
    n: int, rng: np.random.Generator, *, noise: float, selection: float
) -> Arrays:
    """Draw the same population with ``t`` as a treatment that adds 10 + 5 z1 to y."""
    z, y0, probability, t = _units(n, rng, noise, selection)
    y1 = y0 + _EFFECT + (z * _EFFECT_SLOPES).sum(axis=1)
    outcomes = {"y": np.where(t, y1, y0), "t": t.astype(int), "y_0": y0, "y_1": y1}
    return Arrays(outcomes | {"t_propensity": probability} | _covariates(z))


def kang_schafer_arms(estimand: str, selection: float) -> np.ndarray:
    """Return the means of the untreated and the treated outcome over an estimand's population."""
    z = _selected_z({"ate": 0, "ato": 0, "att": 1, "atc": -1}[estimand] * selection)
    return _MEAN + _SLOPES @ z + np.array([0.0, _EFFECT + _EFFECT_SLOPES @ z])


def bang_robins(n: int, rng: np.random.Generator, *, noise: float, selection: float) -> Arrays:
    """Draw from our own likeness of the example of Bang and Robins that the paper's §4 describes.

    Response depends weakly on the signs ``d1`` to ``d3`` of ``z1`` to ``z3``, which explain 94% of
    the variance of y. ``z4`` and ``d4`` are related to nothing.
    """
    z = rng.standard_normal((n, 4))
    full = _STEP_MEAN + (z * _STEP_SLOPES).sum(axis=1) + noise * rng.standard_normal(n)
    t = rng.random(n) < _step_probability(z > 0, selection)
    outcomes = {"y": np.where(t, full, np.nan), "t": t.astype(int), "y_full": full}
    return Arrays(outcomes | _numbered("z", z.T) | _numbered("d", (z.T > 0).astype(float)))


def bang_robins_mean(over: str, selection: float) -> float:
    """Return the mean of y over a group, by summing over the patterns of signs."""
    signs = np.array(list(product([0, 1], repeat=4)))
    means = _STEP_MEAN + np.sqrt(2 / np.pi) * (2 * signs - 1) @ _STEP_SLOPES
    return float(np.average(means, weights=share(over, _step_probability(signs, selection))))


def share(estimand: str, probability: np.ndarray) -> np.ndarray:
    """Return how much each unit counts in an estimand, given its probability of group 1."""
    if estimand in ("population", "ate"):
        return np.ones(len(probability))
    if estimand == "ato":
        return probability * (1 - probability)
    return probability if estimand in ("respondents", "att") else 1 - probability


def check_knobs(noise: float, selection: float) -> tuple[float, float]:
    """Return the two knobs that every population has, as numbers."""
    return (
        between(0, 1e12, closed=True)("noise", noise),
        between(-1e3, 1e3, closed=True)("selection", selection),
    )


def _units(
    n: int, rng: np.random.Generator, noise: float, selection: float
) -> tuple[np.ndarray, ...]:
    z = rng.standard_normal((n, 4))
    y = _MEAN + (z * _SLOPES).sum(axis=1) + noise * rng.standard_normal(n)
    probability = expit(selection * (z * _SELECTION).sum(axis=1))
    return z, y, probability, rng.random(n) < probability


def _covariates(z: np.ndarray) -> dict[str, np.ndarray]:
    z1, z2, z3, z4 = z.T
    x = [np.exp(z1 / 2), z2 / (1 + np.exp(z1)) + 10, (z1 * z3 / 25 + 0.6) ** 3, (z2 + z4 + 20) ** 2]
    return _numbered("x", x) | _numbered("z", z.T)


def _numbered(letter: str, columns: np.ndarray | list[np.ndarray]) -> dict[str, np.ndarray]:
    return {f"{letter}{j}": column for j, column in enumerate(columns, 1)}


def _selected_z(selection: float) -> np.ndarray:
    """Return E(z | t = 1). Only z's component along the selection matters, and half have t = 1."""
    if selection == 0:
        return np.zeros(4)
    from scipy.integrate import quad

    length = np.linalg.norm(_SELECTION)
    integral, _ = quad(
        lambda u: u * np.tanh(selection * length * u / 2) * np.exp(-u * u / 2), 0, 12
    )
    return _SELECTION / length * integral * np.sqrt(2 / np.pi)


def _step_probability(positive: np.ndarray, selection: float) -> np.ndarray:
    return expit(_STEP_INTERCEPT + selection * ((positive - 0.5) * _STEP_SELECTION).sum(axis=1))

"""The outcome's distribution given its linear predictor, on arrays."""

from collections.abc import Mapping

import numpy as np
from scipy.special import betaln, expit, gammaln, log_expit

Noise = Mapping[str, np.ndarray]

CONTINUOUS = ("gaussian", "t")
NOISE_PARAMETERS = {
    "gaussian": ("sigma",),
    "t": ("sigma", "df"),
    "bernoulli": (),
    "poisson": (),
    "negativebinomial": ("dispersion",),
}
_LARGEST_RATE = 1e18  # NumPy's Poisson generator stops at about 9e18


def mean(family: str, predictor: np.ndarray) -> np.ndarray:
    """Return the mean of y."""
    if family in CONTINUOUS:
        return predictor
    return expit(predictor) if family == "bernoulli" else np.exp(predictor)


def log_density(family: str, y: np.ndarray, predictor: np.ndarray, noise: Noise) -> np.ndarray:
    """Return the log density of each y."""
    if family == "bernoulli":
        return log_expit((2 * y - 1) * predictor)
    if family == "poisson":
        return y * predictor - np.exp(predictor) - gammaln(y + 1)
    if family == "negativebinomial":
        size = noise["dispersion"]
        odds = predictor - np.log(size)
        ways = -betaln(size, y + 1) - np.log(size + y)
        return ways + y * log_expit(odds) + size * log_expit(-odds)
    sigma = noise["sigma"]
    squared = ((y - predictor) / sigma) ** 2
    if family == "gaussian":
        return -0.5 * squared - np.log(np.sqrt(2 * np.pi) * sigma)
    df = noise["df"]
    return -(df + 1) / 2 * np.log1p(squared / df) - betaln(df / 2, 0.5) - np.log(df**0.5 * sigma)


def draw(family: str, predictor: np.ndarray, noise: Noise, rng: np.random.Generator) -> np.ndarray:
    """Return one y for each value of the predictor."""
    shape = predictor.shape
    if family == "gaussian":
        return predictor + noise["sigma"] * rng.standard_normal(shape)
    if family == "t":
        return predictor + noise["sigma"] * rng.standard_t(noise["df"], shape)
    rate = mean(family, predictor)
    if family == "bernoulli":
        return (rng.random(shape) < rate).astype(float)
    if family == "negativebinomial":
        rate = rate * rng.standard_gamma(noise["dispersion"], shape) / noise["dispersion"]
    # At such rates a count equals its mean to nine digits.
    return np.where(rate < _LARGEST_RATE, rng.poisson(np.minimum(rate, _LARGEST_RATE)), rate)

"""Links. The logit, probit and robit are symmetric distribution functions of a linear predictor.

Each function takes an array of any shape. `nu`, the robit's degrees of freedom, is a number or an
array that broadcasts against it; the other links do not read it.
"""

import numpy as np

from bayes_dr.core import special

Degrees = float | np.ndarray
CERTAIN = 1e100  # an η whose probability is 1 under every link, and whose square is finite


def _is_four(nu: Degrees) -> bool:
    return np.ndim(nu) == 0 and bool(nu == 4)


def _robit4(eta: np.ndarray) -> np.ndarray:
    """Return ½ + ¾ s (1 - s²/3) for s = η / √(4 + η²), factored so that nothing cancels."""
    root = np.sqrt(4 + eta * eta)
    gap = 4 / (root * (root + np.abs(eta)))  # 1 - |s|
    tail = gap * gap * (0.75 - 0.25 * gap)
    return np.abs((eta > 0) - tail)


def cdf(eta: np.ndarray, link: str, nu: Degrees = 4.0) -> np.ndarray:
    """Return the probability at each η. That of the other outcome is ``cdf(-eta)``.

    >>> cdf(np.array([0.0, 1.5]), "robit")
    array([0.5  , 0.896])
    """
    if link == "logit":
        with np.errstate(over="ignore"):
            return 1 / (1 + np.exp(-eta))
    if link == "probit":
        return special.ndtr(eta)
    return _robit4(eta) if _is_four(nu) else special.stdtr(nu, eta)


def log_cdf(eta: np.ndarray, link: str, nu: Degrees = 4.0) -> np.ndarray:
    """Return the log of `cdf`, finite however far η lies in the tail."""
    if link == "logit":
        value = np.asarray(np.negative(eta, dtype=float))
        if not value.max(initial=0) < 700:  # where its exponential would overflow
            return special.log_expit(eta)
        return np.negative(np.log1p(np.exp(value, out=value), out=value), out=value)
    if link == "probit":
        return special.log_ndtr(eta)
    probability = cdf(eta, link, nu)
    if np.min(probability, initial=1) > 1e-300:
        return np.log(probability)
    with np.errstate(divide="ignore", invalid="ignore"):  # past underflow: density over hazard
        series = special.hyp2f1(0.5, 1, nu / 2 + 1, -nu / (eta * eta))
        far = log_t_density(eta, nu) + np.log(series * (nu + eta * eta) / (nu * np.abs(eta)))
        return np.where(probability > 1e-300, np.log(probability), far)


def quantile(probability: np.ndarray, link: str, nu: Degrees = 4.0) -> np.ndarray:
    """Return the η at which `cdf` is `probability`."""
    if link == "logit":
        return special.logit(probability)
    return special.ndtri(probability) if link == "probit" else special.stdtrit(nu, probability)


def log_cdf_derivatives(
    eta: np.ndarray, link: str, nu: Degrees = 4.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and second derivatives of `log_cdf` in η."""
    if link == "logit":
        first = cdf(-eta, link)
        return first, -first * cdf(eta, link)
    if link == "probit":
        first = np.sqrt(2 / np.pi) / special.erfcx(-eta / np.sqrt(2))
        far = np.minimum(eta, -1e3)  # where first + η cancels, and its series is exact enough
        return first, np.where(eta > -1e3, -first * (first + eta), 1 / far**2 - 1)
    first = np.exp(log_t_density(eta, nu) - log_cdf(eta, link, nu))
    return first, -first * (first + (nu + 1) * eta / (nu + eta * eta))


def log_t_density(eta: np.ndarray, nu: Degrees) -> np.ndarray:
    """Return the log density of Student's t."""
    constant = -special.betaln(nu / 2, 0.5) - np.log(nu) / 2
    return constant - (nu + 1) / 2 * np.log1p(eta * eta / nu)


def inverse_link(eta: np.ndarray, link: str, nu: float = 4.0) -> np.ndarray:
    """Return the mean at each η."""
    if link == "identity":
        return eta
    return np.exp(eta) if link == "log" else cdf(eta, link, nu)


def mean_derivatives(eta: np.ndarray, link: str, nu: float = 4.0) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and second derivatives of `inverse_link`."""
    if link == "identity":
        return np.ones_like(eta), np.zeros_like(eta)
    mean = inverse_link(eta, link, nu)
    if link == "log":
        return mean, mean
    if link == "logit":
        other = cdf(-eta, link)
        return mean * other, mean * other * (other - mean)
    first, second = log_cdf_derivatives(eta, link, nu)
    return mean * first, mean * (second + first * first)


def link_of(mean: np.ndarray, link: str) -> np.ndarray:
    """Return the η of each mean."""
    if link == "identity":
        return mean
    with np.errstate(all="ignore"):
        return np.log(mean) if link == "log" else quantile(mean, link)


def slope_at(mean: np.ndarray, link: str) -> np.ndarray:
    """Return the derivative of the mean in η, at each mean."""
    if link == "probit":
        return np.exp(-(quantile(mean, link) ** 2) / 2) / np.sqrt(2 * np.pi)
    return mean * (1 - mean) if link == "logit" else mean if link == "log" else np.ones_like(mean)

"""The usual priors as log densities in NumPy, under PyMC's names and parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayes_dr.core.links import log_t_density
from bayes_dr.core.priors import Prior

Curve = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Density:
    """A log density up to a constant, and its derivative. Both hold between `low` and `high`."""

    kernel: Curve
    slope: Curve
    center: float  # with `scale`, roughly where its mass lies
    scale: float
    low: float = -np.inf
    high: float = np.inf

    def log(self, x: np.ndarray) -> np.ndarray:
        """Return the log density, which is -inf outside the support."""
        with np.errstate(all="ignore"):
            return np.where((x > self.low) & (x < self.high), self.kernel(x), -np.inf)


def density_of(prior: Prior) -> Density:
    """Return a prior's density, or raise `NoDensityError`.

    >>> density_of(Prior("Exponential", scale=2)).log(np.array([-1.0, 4.0]))
    array([-inf,  -2.])
    """
    try:
        return _FORMS[prior.name](**prior.parameters)
    except (KeyError, TypeError, ZeroDivisionError) as error:
        raise NoDensityError(prior) from error


class NoDensityError(Exception):
    """A prior is left to PyMC, which either samples it or says what is wrong with it."""


def _check(*positive: float, finite: float = 0.0) -> None:
    if not (np.isfinite(finite) and all(0 < value < np.inf for value in positive)):
        raise NoDensityError


def _scale(sigma: float | None, precision: float | None) -> float:
    if precision is None:
        return 1.0 if sigma is None else sigma
    if sigma is not None:
        raise NoDensityError
    _check(precision)
    return precision**-0.5


def _normal(mu: float = 0.0, sigma: float | None = None, tau: float | None = None) -> Density:
    sd = _scale(sigma, tau)
    _check(sd, finite=mu)
    return Density(lambda x: -(((x - mu) / sd) ** 2) / 2, lambda x: (mu - x) / sd**2, mu, sd)


def _truncated_normal(lower: float = -np.inf, upper: float = np.inf, **normal: float) -> Density:
    if not lower < upper:
        raise NoDensityError
    return replace(_normal(**normal), low=lower, high=upper)


def _student(
    nu: float, mu: float = 0.0, sigma: float | None = None, lam: float | None = None
) -> Density:
    scale = _scale(sigma, lam)
    _check(nu, scale, finite=mu)
    return Density(
        lambda x: log_t_density((x - mu) / scale, nu),
        lambda x: (nu + 1) * (mu - x) / (nu * scale**2 + (x - mu) ** 2),
        mu,
        scale,
    )


def _laplace(mu: float, b: float) -> Density:
    _check(b, finite=mu)
    return Density(lambda x: -np.abs(x - mu) / b, lambda x: np.sign(mu - x) / b, mu, b)


def _gamma(alpha: float, beta: float) -> Density:
    _check(alpha, beta)
    return Density(
        lambda x: (alpha - 1) * np.log(x) - beta * x,
        lambda x: (alpha - 1) / x - beta,
        alpha / beta,
        alpha**0.5 / beta,
        low=0.0,
    )


def _gamma_by_moments(mu: float, sigma: float) -> Density:
    _check(mu, sigma)
    return _gamma(mu**2 / sigma**2, mu / sigma**2)


def _inverse_gamma(alpha: float, beta: float = 1.0) -> Density:
    _check(alpha, beta)
    mode = beta / (alpha + 1)
    return Density(
        lambda x: -(alpha + 1) * np.log(x) - beta / x,
        lambda x: (beta / x - alpha - 1) / x,
        mode,
        mode / (alpha + 1) ** 0.5,
        low=0.0,
    )


def _inverse_gamma_by_moments(mu: float, sigma: float) -> Density:
    _check(mu, sigma)
    return _inverse_gamma(2 + mu**2 / sigma**2, mu * (1 + mu**2 / sigma**2))


def _log_normal(mu: float = 0.0, sigma: float | None = None, tau: float | None = None) -> Density:
    of_log = _normal(mu, sigma, tau)
    return Density(
        lambda x: of_log.kernel(np.log(x)) - np.log(x),
        lambda x: (of_log.slope(np.log(x)) - 1) / x,
        np.exp(mu),
        np.exp(mu) * min(of_log.scale, 1),
        low=0.0,
    )


def _beta(alpha: float, beta: float) -> Density:
    _check(alpha, beta)
    mean = alpha / (alpha + beta)
    return Density(
        lambda x: (alpha - 1) * np.log(x) + (beta - 1) * np.log1p(-x),
        lambda x: (alpha - 1) / x - (beta - 1) / (1 - x),
        mean,
        (mean * (1 - mean) / (alpha + beta + 1)) ** 0.5,
        low=0.0,
        high=1.0,
    )


def _beta_by_size(mu: float, nu: float) -> Density:
    _check(nu)
    return _beta(mu * nu, (1 - mu) * nu)


def _beta_by_moments(mu: float, sigma: float) -> Density:
    _check(sigma)
    return _beta_by_size(mu, mu * (1 - mu) / sigma**2 - 1)


def _uniform(lower: float = 0.0, upper: float = 1.0) -> Density:
    _check(upper - lower)
    return Density(np.zeros_like, np.zeros_like, (lower + upper) / 2, upper - lower, lower, upper)


def _half(whole: Callable[..., Density]) -> Callable[..., Density]:
    """Return the form of a density's positive half, which takes no `mu`."""
    return lambda **given: replace(whole(mu=0.0, **given), low=0.0)


def _either(*forms: Callable[..., Density]) -> Callable[..., Density]:
    """Return a form that takes the parameters of any one of these."""

    def form(**given: float) -> Density:
        try:
            return forms[0](**given)
        except TypeError:
            if not forms[1:]:
                raise
        return _either(*forms[1:])(**given)

    return form


_FLAT = Density(np.zeros_like, np.zeros_like, 0.0, 1.0)
_FORMS: dict[str, Callable[..., Density]] = {
    "Normal": _normal,
    "HalfNormal": _half(_normal),
    "TruncatedNormal": _truncated_normal,
    "StudentT": _student,
    "HalfStudentT": _half(_student),
    "Cauchy": lambda alpha, beta: _student(1.0, alpha, beta),
    "HalfCauchy": _half(lambda mu, beta: _student(1.0, mu, beta)),
    "Laplace": _laplace,
    "Exponential": _either(lambda lam: _gamma(1.0, lam), lambda scale: _gamma(1.0, 1 / scale)),
    "Gamma": _either(_gamma, _gamma_by_moments),
    "InverseGamma": _either(_inverse_gamma, _inverse_gamma_by_moments),
    "LogNormal": _log_normal,
    "Beta": _either(_beta, _beta_by_moments, _beta_by_size),
    "Uniform": _uniform,
    "Flat": lambda: _FLAT,
    "HalfFlat": lambda: replace(_FLAT, low=0.0),
}

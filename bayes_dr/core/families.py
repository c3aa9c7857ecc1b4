"""The outcome's distribution given its linear predictor η, as one record for each family.

In every family the mean of y is the inverse link of η. `noise` holds its other parameters by name.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_dr.core import links, special
from bayes_dr.core.priors import Prior
from bayes_dr.core.sample import Sample

Noise = Mapping[str, Any]
Slopes = tuple[np.ndarray, np.ndarray, np.ndarray]

_LARGEST_RATE = 1e18  # NumPy's Poisson generator stops at about 9e18


@dataclass(frozen=True)
class Parameter:
    """A positive parameter besides the mean."""

    name: str
    prior: Prior  # the default, of the value less `least`
    start: float  # where a search for it begins, less `least`
    least: float = 0.0
    scaled: bool = False  # whether it has the units of y, so that `prior` is in SDs of y

    @property
    def in_words(self) -> str:
        """The default prior, for a person."""
        return (
            f"{self.least:g} + " * bool(self.least) + f"{self.prior!r}{' × SD of y' * self.scaled}"
        )


@dataclass(frozen=True, eq=False)
class Family:
    """A distribution of y."""

    name: str
    link: str
    log_density: Callable[[np.ndarray, np.ndarray, Noise], np.ndarray]  # of y, η and the noise
    draw: Callable[[np.ndarray, Noise, np.random.Generator], np.ndarray]  # a y for each η
    variance: Callable[[np.ndarray, Noise], Any]  # at each mean
    graph: Callable[[Any, Any, Noise], tuple[Any, dict[str, Any]]]  # (pymc, η, noise) to a class
    # The quasi-log-likelihood of y at each mean, its slope, and minus its second derivative
    quasi: Callable[[np.ndarray, np.ndarray], Slopes]
    parameters: tuple[Parameter, ...] = ()
    low: float = -np.inf
    high: float = np.inf
    whole: bool = False
    needs: str = "numbers"  # the range, in words
    canonical: bool = True  # whether a fit's residuals average zero, however wrong the family
    bayesian_only: bool = False
    # Fisher's information about η, where it is not that of an exponential family
    own_information: Callable[[np.ndarray, Noise], Any] | None = None
    # What takes its place if some outcomes are 0, given the log of their mean
    with_zeros: "Callable[[float], Family] | None" = None
    hurdle: bool = False  # whether it is such a stand-in

    @property
    def linear(self) -> bool:
        """Whether η is the mean itself."""
        return self.link == "identity"

    @property
    def binary(self) -> bool:
        """Whether y is 0 or 1."""
        return self.high == 1

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters."""
        return tuple(parameter.name for parameter in self.parameters)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """Return the mean of y."""
        return links.inverse_link(eta, self.link)

    def linked(self, mean: np.ndarray) -> np.ndarray:
        """Return the η of each mean: infinite at an end of the range, and NaN beyond it."""
        return links.link_of(mean, self.link)

    def slope(self, mean: np.ndarray) -> np.ndarray:
        """Return the derivative of the mean in η."""
        return links.slope_at(mean, self.link)

    def score(self, y: np.ndarray, eta: np.ndarray, noise: Noise) -> np.ndarray:
        """Return the derivative of the log density in η."""
        step = 1e-3 * noise.get("sigma", 1.0)
        low, high = (self.log_density(y, eta + by, noise) for by in (-step, step))
        return (high - low) / (2 * step)

    def information(self, eta: np.ndarray, noise: Noise) -> np.ndarray:
        """Return Fisher's information about η in one outcome."""
        if self.own_information:
            return self.own_information(eta, noise) * np.ones_like(eta)
        mean = self.mean(eta)
        return self.slope(mean) ** 2 / np.maximum(self.variance(mean, noise), 1e-300)


def _count(rate: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """At the rates that the generator cannot take, a count equals its mean to nine digits."""
    return np.where(rate < _LARGEST_RATE, rng.poisson(np.minimum(rate, _LARGEST_RATE)), rate)


def _spread(eta: np.ndarray, shape: Any, rng: np.random.Generator) -> np.ndarray:
    """Return gamma variables whose means are exp η."""
    return np.exp(eta) * rng.standard_gamma(shape, eta.shape) / shape


def _normal_density(y: np.ndarray, eta: np.ndarray, noise: Noise) -> np.ndarray:
    return -0.5 * ((y - eta) / noise["sigma"]) ** 2 - np.log(np.sqrt(2 * np.pi) * noise["sigma"])


def _t_density(y: np.ndarray, eta: np.ndarray, noise: Noise) -> np.ndarray:
    return links.log_t_density((y - eta) / noise["sigma"], noise["df"]) - np.log(noise["sigma"])


def _log_ways(y: np.ndarray, size: Any) -> np.ndarray:
    return -special.betaln(size, y + 1) - np.log(size + y)


def _negative_binomial_density(y: np.ndarray, eta: np.ndarray, noise: Noise) -> np.ndarray:
    size = noise["dispersion"]
    odds = eta - np.log(size)
    if np.ndim(y) == 1 and np.shape(size)[-1:] == (1,):  # the slow term, once for each count
        counts, which = np.unique(y, return_inverse=True)
        ways = _log_ways(counts, size)[..., which]
    else:
        ways = _log_ways(y, size)
    return ways + y * links.log_cdf(odds, "logit") + size * links.log_cdf(-odds, "logit")


def _gamma_density(y: np.ndarray, eta: np.ndarray, noise: Noise) -> np.ndarray:
    shape = noise["shape"]
    constant = shape * np.log(shape) - special.gammaln(shape)
    return constant + (shape - 1) * np.log(y) - shape * (eta + y * np.exp(-eta))


GAUSSIAN = Family(
    "gaussian",
    "identity",
    _normal_density,
    lambda eta, n, rng: eta + n["sigma"] * rng.standard_normal(eta.shape),
    lambda mean, n: n["sigma"] ** 2,
    lambda pm, eta, n: (pm.Normal, {"mu": eta, "sigma": n["sigma"]}),
    lambda y, m: (-((y - m) ** 2) / 2, y - m, np.ones_like(y)),
    (Parameter("sigma", Prior("HalfStudentT", nu=3, sigma=1), 0.7, scaled=True),),
)

STUDENT = Family(
    "t",
    "identity",
    _t_density,
    lambda eta, n, rng: eta + n["sigma"] * rng.standard_t(n["df"], eta.shape),
    lambda mean, n: n["sigma"] ** 2 * n["df"] / np.maximum(n["df"] - 2, 1e-3),
    lambda pm, eta, n: (pm.StudentT, {"nu": n["df"], "mu": eta, "sigma": n["sigma"]}),
    GAUSSIAN.quasi,
    (*GAUSSIAN.parameters, Parameter("df", Prior("Gamma", alpha=2, beta=0.1), 5.0, least=2.0)),
    canonical=False,
    bayesian_only=True,
    own_information=lambda eta, n: (n["df"] + 1) / (n["df"] + 3) / n["sigma"] ** 2,
)

BERNOULLI = Family(
    "bernoulli",
    "logit",
    lambda y, eta, n: links.log_cdf((2 * y - 1) * eta, "logit"),
    lambda eta, n, rng: (rng.random(eta.shape) < special.expit(eta)).astype(float),
    lambda mean, n: mean * (1 - mean),
    lambda pm, eta, n: (pm.Bernoulli, {"logit_p": eta}),
    lambda y, m: (
        y * np.log(m) + (1 - y) * np.log1p(-m),
        y / m - (1 - y) / (1 - m),
        y / m**2 + (1 - y) / (1 - m) ** 2,
    ),
    low=0,
    high=1,
    whole=True,
    needs="0 or 1",
)

POISSON = Family(
    "poisson",
    "log",
    lambda y, eta, n: y * eta - np.exp(eta) - special.gammaln(y + 1),
    lambda eta, n, rng: _count(np.exp(eta), rng),
    lambda mean, n: mean,
    lambda pm, eta, n: (pm.Poisson, {"mu": pm.math.exp(eta)}),
    lambda y, m: (y * np.log(m) - m, y / m - 1, y / m**2),
    low=0,
    whole=True,
    needs="counts (0, 1, 2, ...)",
)

NEGATIVE_BINOMIAL = replace(
    POISSON,
    name="negativebinomial",
    log_density=_negative_binomial_density,
    draw=lambda eta, n, rng: _count(_spread(eta, n["dispersion"], rng), rng),
    variance=lambda mean, n: mean + mean**2 / n["dispersion"],
    graph=lambda pm, eta, n: (
        pm.NegativeBinomial,
        {"mu": pm.math.exp(eta), "alpha": n["dispersion"]},
    ),
    parameters=(Parameter("dispersion", Prior("LogNormal", mu=1, sigma=2), 2.0),),
    canonical=False,
)


def _hurdle_gamma(origin: float) -> Family:
    """Return the marginalised two-part model of Smith, Preisser, Neelon and Maciejewski (2014).

    Its mean is exp η. y is above 0 with the odds ``hurdle_odds`` × (mean / exp `origin`) to the
    power ``hurdle_power``, and is then gamma.
    """

    def odds(eta: Any, n: Noise, log: Any = np.log) -> Any:
        return log(n["hurdle_odds"]) + n["hurdle_power"] * (eta - origin)

    def log_density(y: np.ndarray, eta: np.ndarray, n: Noise) -> np.ndarray:
        logit = odds(eta, n)
        above = special.log_expit(logit)
        positive = _gamma_density(np.where(y > 0, y, 1.0), eta - above, n)
        return above + np.where(y > 0, positive, -logit)

    def draw(eta: np.ndarray, n: Noise, rng: np.random.Generator) -> np.ndarray:
        above = special.log_expit(odds(eta, n))
        return (rng.random(eta.shape) < np.exp(above)) * _spread(eta - above, n["shape"], rng)

    def variance(mean: np.ndarray, n: Noise) -> np.ndarray:
        return mean**2 * ((1 + 1 / n["shape"]) / special.expit(odds(np.log(mean), n)) - 1)

    def information(eta: np.ndarray, n: Noise) -> np.ndarray:
        p, power = special.expit(odds(eta, n)), n["hurdle_power"]
        return p * (power**2 * (1 - p) + n["shape"] * (1 - power * (1 - p)) ** 2)

    def graph(pm: Any, eta: Any, n: Noise) -> tuple[Any, dict[str, Any]]:
        p = pm.math.sigmoid(odds(eta, n, pm.math.log))
        rate = n["shape"] * p * pm.math.exp(-eta)
        return pm.HurdleGamma, {"psi": p, "alpha": n["shape"], "beta": rate}

    hurdle = (
        Parameter("hurdle_odds", Prior("LogNormal", mu=0, sigma=2.5), 2.0),
        Parameter("hurdle_power", Prior("LogNormal", mu=0, sigma=1), 0.7),
    )
    return replace(
        GAMMA, log_density=log_density, draw=draw, variance=variance, graph=graph,
        parameters=(*GAMMA.parameters, *hurdle), own_information=information, hurdle=True,
    )  # fmt: skip


GAMMA = Family(
    "gamma",
    "log",
    _gamma_density,
    lambda eta, n, rng: _spread(eta, n["shape"], rng),
    lambda mean, n: mean**2 / n["shape"],
    lambda pm, eta, n: (pm.Gamma, {"alpha": n["shape"], "beta": n["shape"] * pm.math.exp(-eta)}),
    lambda y, m: (special.xlogy(y > 0, y / m) - y / m, (y - m) / m**2, (2 * y - m) / m**3),
    (Parameter("shape", Prior("LogNormal", mu=0.5, sigma=2), 1.5),),
    low=0,
    needs="amounts of 0 or more",
    canonical=False,
    with_zeros=_hurdle_gamma,
)

FAMILIES = {
    family.name: family
    for family in (GAUSSIAN, STUDENT, BERNOULLI, POISSON, NEGATIVE_BINOMIAL, GAMMA)
}


def family_of(name: str, sample: Sample) -> Family:
    """Return the record of a family, as it applies to this sample's outcomes."""
    family = FAMILIES[name]
    if family.with_zeros and (sample.y == 0).any():
        return family.with_zeros(float(np.log(np.nanmean(sample.y) or 1.0)))
    return family

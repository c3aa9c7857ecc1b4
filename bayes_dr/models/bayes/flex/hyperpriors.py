"""The hyperparameters, each a positive scale, and their priors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bayes_dr.core.families import GAUSSIAN, family_of
from bayes_dr.core.priors import Prior
from bayes_dr.core.sample import Sample
from bayes_dr.errors import InputError
from bayes_dr.models.bayes.flex.evidence import Places
from bayes_dr.models.bayes.flex.evidence_rows import mostly_tied
from bayes_dr.models.bayes.flex.terms import Block, FlexTerms
from bayes_dr.models.bayes.intercepts import SD_PRIOR, sd_keys
from bayes_dr.models.bayes.priors import INTERCEPT_SD, declare, log_density
from bayes_dr.models.bayes.regression import Regression
from bayes_dr.models.bayes.samplers.nuts import quietly

LEARNING_ROWS = 2400  # the most that the hyperparameters are learnt from

# The axis of each hyperparameter that can be a vector. That of a family's is the arm.
_DIMS = {
    "noise_trend": "log_odds",
    "linear_sd": "slope", "score_sd": "score", "curve_sd": "curve", "step_sd": "step",
    "relevance": "input",
}  # fmt: skip

_UNITLESS = ("noise_trend", "relevance")


@dataclass(frozen=True, eq=False)
class Scale:
    """One named hyperparameter, or a vector of them with one prior.

    Its value in the data's units is ``least + unit * exp(θ)``.
    """

    places: np.ndarray  # in θ
    labels: tuple[str, ...]  # one empty label for a scalar
    dim: str | None  # the name of a vector's axis
    prior: Prior  # of the value less `least`
    stated: bool  # whether the prior is the user's
    unit: float
    least: float
    start: float  # of θ

    def values(self, theta: np.ndarray) -> np.ndarray:
        """Return its values in the data's units, (..., labels)."""
        return self.least + self.unit * np.exp(theta[..., self.places])


@dataclass(frozen=True, eq=False)
class Hyperprior:
    """The prior of θ."""

    scales: dict[str, Scale]
    places: Places

    @property
    def start(self) -> np.ndarray:
        """Where the search for the mode begins."""
        return np.concatenate([np.full(len(s.places), s.start) for s in self.scales.values()])

    @property
    def peak(self) -> np.ndarray:
        """The mode, roughly."""
        tried = self.start + np.linspace(-6, 2, 17)[:, None]
        best = self.log_density(tried).argmax(axis=0)
        return tried[best, np.arange(len(best))]

    def marks(self, *names: str) -> np.ndarray:
        """Return whether each element of θ belongs to one of these scales."""
        return np.concatenate([np.full(len(s.places), n in names) for n, s in self.scales.items()])

    def extend(self, earlier: "Hyperprior", theta: np.ndarray) -> np.ndarray:
        """Return `start`, with the values that θ had under a model with fewer steps."""
        start = self.start
        for name, scale in earlier.scales.items():
            start[self.scales[name].places[: len(scale.places)]] = theta[scale.places]
        return start

    @cached_property
    def _densities(self) -> list[Callable[[np.ndarray], np.ndarray]]:
        return [_log_density(name, scale) for name, scale in self.scales.items()]

    def log_density(self, theta: np.ndarray) -> np.ndarray:
        """Return each element's log density, up to a constant. θ may have leading axes."""
        parts = []
        for density, scale in zip(self._densities, self.scales.values(), strict=True):
            values = scale.values(theta) - scale.least
            parts.append(density(values.ravel()).reshape(values.shape))
        return theta + np.concatenate(parts, axis=-1)

    def derivatives(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each element's slope, and its curvature where that is downward."""
        step = 1e-3
        low, middle, high = (self.log_density(theta + shift) for shift in (-step, 0, step))
        return (high - low) / (2 * step), np.maximum((2 * middle - low - high) / step**2, 0)

    @property
    def unbounded(self) -> bool:
        """Whether every positive value is possible, as a normal approximation assumes."""
        start = self.start
        return all(np.isfinite(self.log_density(start + far)).all() for far in (-30, 0, 30))


def _log_density(name: str, scale: Scale) -> Callable[[np.ndarray], np.ndarray]:
    if scale.stated:
        with quietly():
            import pymc as pm
            import pytensor.tensor as pt

            with pm.Model():
                variable = declare(scale.prior, name, positive=True)
            value = pt.vector("value")
            return pm.compile([value], pm.logp(variable, value))
    return partial(log_density, scale.prior)


def _defaults(
    sample: Sample, base: Regression, counts: Mapping[str, int]
) -> dict[str, tuple[Prior, float]]:
    """Return each hyperparameter's prior in the data's units, and a standardised first value.

    A single column's prior is a few of its standard errors wide, with a Cauchy tail. It shrinks a
    coefficient that looks like noise, and lets go of one that does not.
    """
    y, left = sample.y[sample.observed], float(base.guess.mean())
    error = left / np.sqrt(min(len(y), LEARNING_ROWS))
    family = family_of(base.family, sample)
    if not family.linear:  # a rare event says little about its log-odds or log rate
        mean = (y.sum() + 0.5) / (len(y) + 1)
        error /= np.sqrt(mean * (1 - mean) if family.binary else min(mean, 1))
    per_slope, inputs = max(len(sample.outcome.names) - 1, 1) ** -0.5, counts["relevance"]

    def cauchy(scale: float, start: float | None = None) -> tuple[Prior, float]:
        return Prior("HalfStudentT", nu=1, sigma=base.unit * scale), start or scale

    own = {each.name: (each.prior, each.start) for each in family.parameters}
    if family.linear:
        own["sigma"] = Prior("HalfStudentT", nu=3, sigma=base.unit), own["sigma"][1] * left
    in_units = SD_PRIOR.parameters | {"sigma": SD_PRIOR.parameters["sigma"] * base.unit}
    own |= dict.fromkeys(sd_keys(sample.outcome), (Prior(SD_PRIOR.name, **in_units), left / 2))
    own |= {
        "noise_trend": (Prior("LogNormal", mu=0, sigma=0.2), 1.0),
        "linear_sd": cauchy(3 * error, per_slope),
        "score_sd": cauchy(3 * error, left * per_slope),
        "contrast_sd": cauchy(0.1 * per_slope),
        "curve_sd": cauchy(0.4 * left / np.sqrt(counts.get("curve_sd", 1))),
        "step_sd": cauchy(0.3 * left),
        "inverse_sd": cauchy(3 * error),
        "amplitude": cauchy(3 * left, left),
        # A search that began with a smooth process could miss a rough surface altogether.
        "relevance": (Prior("HalfStudentT", nu=3, sigma=0.15 / inputs**0.25), inputs**-0.5),
    }
    if family is GAUSSIAN and mostly_tied(sample):
        # Left free, these two take σ to 0 among the tied rows, and extrapolate wildly.
        height = float(np.log(base.unit * left))
        own["noise_trend"] = Prior("LogNormal", mu=0, sigma=0.01), 1.0
        own["amplitude"] = Prior("LogNormal", mu=height, sigma=0.05), left
    return own


def make_hyperprior(
    sample: Sample, base: Regression, terms: FlexTerms, priors: Mapping[str, Prior]
) -> Hyperprior:
    """Name the hyperparameters of these terms, and give each the user's prior or the default."""
    (features, inputs), family = terms.layout(sample), family_of(base.family, sample)
    least = {each.name: each.least for each in family.parameters if each.name not in priors}
    unitless = (*_UNITLESS, *(each.name for each in family.parameters if not each.scaled))
    noise = [
        Block(name, sample.labels[arm] if len(sample.arms) > 1 else "", 1)
        for name in family.names
        for arm in sample.arms
    ]
    if family is GAUSSIAN:
        noise += [Block("noise_trend", b.label, 1) for b in inputs[-len(terms.eta_scores) :]]
    labels: dict[str, dict[str, None]] = {}
    groups = [Block(name, "", 1) for name in sd_keys(sample.outcome)]
    for block in (*noise, *features, Block("amplitude", "", 1), *inputs, *groups):
        if block.parameter:
            labels.setdefault(block.parameter, {})[block.label] = None
    order = [(name, label) for name, each in labels.items() for label in each]
    position = {key: place for place, key in enumerate(order)}

    defaults = _defaults(sample, base, {name: len(each) for name, each in labels.items()})
    scales = {
        name: Scale(
            places=np.array([position[name, label] for label in each]),
            labels=tuple(each),
            dim=None if "" in each else _DIMS.get(name, "arm"),
            prior=priors.get(name, defaults[name][0]),
            stated=name in priors,
            unit=1.0 if name in unitless else base.unit,
            least=least.get(name, 0.0),
            start=float(np.log(defaults[name][1])),
        )
        for name, each in labels.items()
    }

    def spread(blocks: list[Block]) -> np.ndarray:
        return np.repeat([position.get(b[:2], -1) for b in blocks], [b.width for b in blocks])

    of_groups, trend = np.full(len(sample.labels), -1), np.empty(0, dtype=int)
    if family is GAUSSIAN:
        of_groups[list(sample.arms)], trend = scales["sigma"].places, scales["noise_trend"].places
    amplitude, on = position["amplitude", ""], np.ones(len(order), dtype=bool)
    of_intercepts = np.array([position[block[:2]] for block in groups], dtype=int)
    places = Places(
        spread(features), spread(inputs), amplitude, of_groups, trend, on, of_intercepts
    )
    return Hyperprior(scales, places)


def coefficient_priors(sample: Sample, priors: Mapping[str, Prior]) -> dict[int, Prior]:
    """Return the user's priors on the formula's coefficients, by column of the design."""
    stated = {
        j: priors.get(f"beta[{name}]", priors.get("beta") if j else None)
        for j, name in enumerate(sample.outcome.names)
    }
    return {j: prior for j, prior in stated.items() if prior}


def linear_prior(
    sample: Sample, base: Regression, priors: Mapping[str, Prior]
) -> tuple[np.ndarray, ...]:
    """Return `FlexTerms.linear`, `FlexTerms.stated` and `FlexTerms.shift`.

    A coefficient with a stated prior is ``shift + linear * z``, with z standardised.
    """
    design, given = sample.outcome, coefficient_priors(sample, priors)
    factor = np.ones(len(design.names))
    factor[0], shift = INTERCEPT_SD, np.zeros(len(factor))
    for j, prior in given.items():
        key = f"beta[{design.names[j]}]"
        center, spread = locate(prior, key if key in priors else "beta")
        per_unit = design.scale[j] / base.unit if key in priors else 1.0
        factor[j], shift[j] = spread * per_unit, (center - (0 if j else base.origin)) * per_unit
    return factor, np.isin(np.arange(len(factor)), [0, *given]), shift


def locate(prior: Prior, name: str) -> tuple[float, float]:
    """Return the mean and SD of a normal prior, or of a normal with another's central half."""
    if prior.name == "Normal" and prior.parameters.keys() <= {"mu", "sigma"}:
        center, spread = prior.parameters.get("mu", 0.0), prior.parameters.get("sigma", 1.0)
        if np.isfinite(center) and 0 < spread < np.inf:
            return center, spread
    with quietly():
        import pymc as pm

        with pm.Model():
            variable = declare(prior, name)
        if prior.name == "Normal":
            center, spread = (v.eval() for v in variable.owner.op.dist_params(variable.owner))
            return float(center), float(spread)
        try:
            low, high = np.quantile(pm.draw(variable, 500, random_seed=0), [0.25, 0.75])
        except (NotImplementedError, ValueError) as error:
            raise InputError(
                f"bayes-flex cannot draw from {prior!r}, the prior for {name!r}. Give a proper one."
            ) from error
    return (low + high) / 2, (high - low) / 1.349

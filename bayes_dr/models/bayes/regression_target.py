"""One part of a `Regression` as a `LatentModel`, with the priors of its PyMC graph."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from bayes_dr.core.families import GAUSSIAN, Family, Parameter, family_of
from bayes_dr.core.priors import Prior
from bayes_dr.core.sample import Sample
from bayes_dr.models.bayes import intercepts
from bayes_dr.models.bayes.densities import density_of
from bayes_dr.models.bayes.priors import SLOPE_SD, Sources, sources_of
from bayes_dr.models.bayes.regression import Regression, part_of, part_rows
from bayes_dr.models.bayes.samplers.conjugate import PRIOR_ROWS, ROUGHNESS_DF
from bayes_dr.models.bayes.samplers.latent import Block, Hyperparameter, LatentModel, positive

_CONJUGATE = Prior("InverseGamma", alpha=PRIOR_ROWS / 2, beta=PRIOR_ROWS / 2)  # of (σ / guess)²
_ROUGHNESS = Prior("HalfStudentT", nu=ROUGHNESS_DF, sigma=1)  # of the spline's SD over σ
_TYPICAL = 16  # draws of π, whose mean spline the surrogate is fitted at


@dataclass(frozen=True, eq=False)
class Part:
    """The regression of one arm, or the pooled one. Given π, the parts are independent.

    φ holds the family's parameters, then `spline_sd` if there is one, then the groups' SDs.
    """

    regression: Regression
    sample: Sample
    priors: Mapping[str, Prior]
    index: int

    @cached_property
    def _family(self) -> Family:
        return family_of(self.regression.family, self.sample)

    @cached_property
    def _rows(self) -> np.ndarray:
        return part_rows(self.sample)[self.index]

    @cached_property
    def _sources(self) -> Sources:
        regression = self.regression
        return sources_of(
            "beta", self.sample.outcome, self.priors, regression.origin, regression.unit
        )

    @cached_property
    def columns(self) -> np.ndarray:
        """Which of the splines' coefficients are this part's."""
        return part_of(self.sample, self.regression.column_arms(self.sample)) == self.index

    def spline(self, draws: np.ndarray) -> np.ndarray:
        """Return its spline's columns under these draws of π, (draws, columns, rows)."""
        regression, sample, rows = self.regression, self.sample, self._rows
        design, first = np.zeros((len(draws), self.columns.sum(), len(rows))), 0
        for arm in sample.arms if self.columns.any() else ():
            if part_of(sample, arm) == self.index:
                mine = sample.group[rows] == arm
                eta = regression.argument(sample, arm, draws, rows[mine])
                own = regression.basis(sample, arm)[0].columns(eta).mT
                design[:, first : first + own.shape[1], slice(None) if mine.all() else mine] = own
                first += own.shape[1]
        return design

    def _noise(self, logs: np.ndarray) -> dict[str, np.ndarray]:
        """Return the family's parameters in the data's units, each (points, 1)."""
        noise = {}
        for j, each in enumerate(self._family.parameters):
            least = 0.0 if each.name in self.priors else each.least
            noise[each.name] = least + self._unit(each) * np.exp(logs[:, j, None])
        return noise

    def _unit(self, parameter: Parameter) -> float:
        return self.regression.unit if parameter.scaled else 1.0

    def model(self, paired: np.ndarray) -> LatentModel:
        """Return the model, with a spline that is typical of these draws of π."""
        regression, sample, rows, family = self.regression, self.sample, self._rows, self._family
        guess, unit, y = regression.guess[self.index], regression.unit, sample.y[rows]
        relative = None if sample.variance is None else np.sqrt(sample.variance[rows])

        def arguments(eta: np.ndarray, logs: np.ndarray) -> tuple:
            noise = self._noise(logs)
            if relative is not None:
                noise["sigma"] = noise["sigma"] * relative
            return y, self._sources.shift + unit * eta[:, 0], noise

        conjugate = family is GAUSSIAN and not (self._sources.stated or "sigma" in self.priors)
        noise = [self._hyperparameter(each, guess) for each in family.parameters]
        if conjugate:
            noise = [Hyperparameter(density_of(_CONJUGATE), noise[0].start, guess**-2, power=2)]
        spread, owner = (1 / guess, 0) if conjugate else (1.0, -1)

        roughness, penalised = [], regression.penalised[self.columns]
        if "spline_sd" in self.priors:
            roughness = [positive(self.priors["spline_sd"], np.log(guess / 2), unit)]
        elif regression.penalised.any():
            over_sigma = 0 if "sigma" in family.names else None
            roughness = [positive(_ROUGHNESS, np.log(guess / 2))._replace(relative_to=over_sigma)]
        spline = Block(
            np.where(penalised, 1, SLOPE_SD * spread), np.where(penalised, len(noise), owner)
        )
        groups = intercepts.latent_terms(
            sample.outcome, "", self.priors, rows, first=len(noise + roughness), unit=unit
        )

        x, start = sample.outcome.matrix[rows], np.zeros(len(sample.outcome.names))
        if family.linear:  # heavy tails would take most rows for outliers, seen from afar
            centred = (y - regression.origin) / unit
            start = np.linalg.solve(x.T @ x + 0.1 * guess**2 * np.eye(len(start)), x.T @ centred)
        some = np.unique(paired[:: max(len(paired) // _TYPICAL, 1)])
        return LatentModel(
            x=x @ self._sources.factor,
            spline=reduce(np.add, map(self.spline, some[:, None])) / len(some),
            groups=groups.indicators,
            finest=groups.finest,
            weights=regression.likelihood_weights(sample)[rows],
            value=lambda eta, logs: family.log_density(*arguments(eta, logs)),
            score=lambda eta, logs: unit * _score(family, *arguments(eta, logs))[:, None],
            blocks=[Block(spread * self._sources.base, owner), spline, *groups.blocks],
            stated=self._sources.densities(),
            hyperparameters=noise + roughness + groups.hyperparameters,
            noise=len(noise),
            start=self._sources.at(start),
        )

    def _hyperparameter(self, parameter: Parameter, guess: float) -> Hyperparameter:
        start = np.log(parameter.start * (guess if parameter.scaled else 1))
        if parameter.name in self.priors:
            return positive(self.priors[parameter.name], start, self._unit(parameter))
        return positive(parameter.prior, start)

    def coefficients(self, sources: np.ndarray) -> np.ndarray:
        """Return draws of the sources as standardised coefficients, (draws, p)."""
        return self._sources.coefficients(sources)

    def parameters(self, logs: np.ndarray) -> list[np.ndarray]:
        """Return draws of φ in the data's units, each (draws,)."""
        noise = [values[:, 0] for values in self._noise(logs).values()]
        return [*noise, *self.regression.unit * np.exp(logs.T[len(noise) :])]


def _score(family: Family, y: np.ndarray, eta: np.ndarray, noise: dict) -> np.ndarray:
    """Return `Family.score`, in closed form for an exponential family."""
    if family.own_information:
        return family.score(y, eta, noise)
    mean = family.mean(eta)
    if family.canonical:
        return (y - mean) / family.variance(mean, noise) if noise else y - mean
    return (y - mean) * family.slope(mean) / family.variance(mean, noise)

"""Posterior draws of a `Regression`, evaluated at any rows."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayes_dr.core.posterior import Stage, Variable
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.models.bayes.intercepts import added
from bayes_dr.models.bayes.regression import Regression, part_of
from bayes_dr.models.bayes.samplers.nuts import quietly


@dataclass(frozen=True, eq=False)
class RegressionSurface:
    """Draws of a `Regression`, as a `Surface`."""

    regression: Regression
    coefficients: np.ndarray  # (draws, parts, p), standardised
    spline: np.ndarray  # (draws, all arms' columns), standardised
    parameters: dict[str, np.ndarray]  # the family's, each (draws, parts), in the data's units
    paired: np.ndarray  # (draws,) the draw of the propensity model that each draw is conditional on
    # By grouping column, (draws, levels) or (draws, parts, levels), in the predictor's units
    intercepts: dict[str, np.ndarray] = field(default_factory=dict)

    def predictor(
        self, sample: Sample, arm: int, draws: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """Return the linear predictor, (draws, rows)."""
        model, part = self.regression, part_of(sample, arm)
        total = self.coefficients[draws, part] @ sample.outcome.at(arm)[rows].T
        if model.bases:
            basis, place = model.basis(sample, arm)
            eta = model.argument(sample, arm, self.paired[draws], rows)
            total += basis.evaluate(eta, self.spline[draws, place])
        total *= model.unit
        total += model.origin + added(self.intercepts, sample.outcome, draws, rows, part)
        return total

    def combined(
        self, mix: Callable[[np.ndarray], np.ndarray], like: np.ndarray
    ) -> "RegressionSurface":
        """Return a surface whose coefficients are `mix` of these, in the sets of draws `like`."""
        return replace(
            self,
            coefficients=mix(self.coefficients),
            spline=mix(self.spline),
            paired=self.paired[like],
            intercepts={column: mix(values) for column, values in self.intercepts.items()},
        )

    def noise(
        self, sample: Sample, arm: int, draws: np.ndarray, rows: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return the family's other parameters."""
        part = part_of(sample, arm)
        noise = {name: values[draws, part][:, None] for name, values in self.parameters.items()}
        if sample.variance is not None:
            noise["sigma"] = noise["sigma"] * np.sqrt(sample.variance[rows])
        return noise

    @property
    def _prefix(self) -> str:
        """Marks the propensity model's parameters, if its draws are paired out of their order."""
        return "" if np.array_equal(self.paired, np.arange(len(self.paired))) else "paired_"

    def other_variables(
        self, sample: Sample, settings: Settings, stage: Stage
    ) -> dict[str, Variable]:
        """Return the draws of those free variables of `model` that no stage has."""
        propensities = self.regression.propensities
        if not (propensities and self.regression.varies and self._prefix):
            return {}
        return {
            self._prefix + name: Variable(variable.values[self.paired], variable.dims)
            for fitted in propensities.fitted.values()
            for name, variable in fitted.stage.variables.items()
        }

    def model(self, sample: Sample, settings: Settings) -> Any:
        """Return the PyMC model, whose free variables are those of `idata`."""
        return build_model(self.regression, sample, settings, prefix=self._prefix)


def build_model(regression: Regression, sample: Sample, settings: Settings, **options: Any) -> Any:
    """Return the PyMC model of a regression. The options are those of `outcome_model`."""
    with quietly():
        from bayes_dr.models.bayes.graphs.regression import outcome_model

        return outcome_model(regression, sample, settings.priors, **options)

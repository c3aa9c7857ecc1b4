"""The structure of bayes-flex's y-model, and its posterior draws as a `Surface`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayes_dr.bayes.flex.kernel import matern
from bayes_dr.bayes.flex.terms import Terms, join, log_odds
from bayes_dr.bayes.regression import Regression
from bayes_dr.bayes.samplers.nuts import quietly
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings


class Correction(NamedTuple):
    """One more surface, which is added wherever an outcome is imputed."""

    coefficients: np.ndarray  # (features,)
    heights: np.ndarray  # (points,)
    relevance: np.ndarray  # (inputs,)


@dataclass(frozen=True, eq=False)
class FlexSurface:
    """Draws of the surface. They fall into sets, each with one value of the hyperparameters."""

    base: Regression  # the family, and the origin and unit of the linear predictor
    terms: Terms
    points: np.ndarray  # (points, inputs) the inducing points
    relevance: np.ndarray  # (sets, inputs)
    carried: bool  # whether each set has its own draw in `terms.paired`, or all use their mean
    member: np.ndarray  # (draws,) each draw's set
    coefficients: np.ndarray  # (draws, features)
    heights: np.ndarray  # (draws, points) multiply the correlations with the points
    parameters: dict[str, np.ndarray]  # the family's, each (sets, arms), in the data's units
    trend: np.ndarray  # (sets, log-odds) slopes of log σ; no columns unless y is Gaussian
    form: np.ndarray  # (sets,) each set's position in `forms`
    forms: dict[str, float]  # the posterior probability of each form that has a set
    correction: tuple[np.ndarray, ...]  # the fields of a `Correction`, with a row for each form
    ceiling: float = np.inf  # the log rate above which imputed counts grow only linearly

    def predictor(
        self, sample: Sample, arm: int, draws: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """Return the linear predictor, (draws, rows)."""
        terms, column = self.terms, sample.arms.index(arm)
        own = terms.of_covariates(sample, arm, rows)
        width = own.features.shape[1]
        total = self.coefficients[draws, :width] @ own.features.T
        total += sample.outcome.at(arm)[rows] @ terms.shift
        eta = log_odds(terms.selection, sample, terms.paired, rows)
        selected = terms.of_propensity(column, eta if self.carried else eta.mean(axis=0)[None])

        features, inputs = join(own, terms.of_propensity(column, eta.mean(axis=0)))
        imputed = ~(sample.observed[rows] & (sample.group[rows] == arm))
        member = self.member[draws]
        for index in np.unique(self.form[member]):
            extra = Correction(*(field[index] for field in self.correction))
            added = features @ extra.coefficients + self._process(inputs, *extra[1:])
            total[self.form[member] == index] += imputed * added

        for index in np.unique(member):
            mine, relevance = np.flatnonzero(member == index), self.relevance[index]
            features, inputs = (each[index if self.carried else 0] for each in selected)
            process = self._process(
                np.hstack([own.inputs, inputs]), self.heights[draws[mine]], relevance
            )
            total[mine] += self.coefficients[draws[mine], width:] @ features.T + process
        total *= self.base.unit
        total += self.base.origin
        if np.isfinite(self.ceiling):
            above = np.maximum(total - self.ceiling, 0) * imputed
            total += np.log1p(above) - above
        return total

    def _process(
        self, inputs: np.ndarray, heights: np.ndarray, relevance: np.ndarray
    ) -> np.ndarray | float:
        if not heights.any():
            return 0.0
        return heights @ matern(inputs * relevance, self.points * relevance).T

    def noise(
        self, sample: Sample, arm: int, draws: np.ndarray, rows: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return the family's other parameters."""
        at = self.member[draws, None], sample.arms.index(arm)
        found = {name: values[at] for name, values in self.parameters.items()}
        if sample.variance is not None:
            found["sigma"] = found["sigma"] * np.sqrt(sample.variance[rows])
        if self.trend.size:
            slopes = self.trend[self.member[draws]]
            found["sigma"] = found["sigma"] * np.exp(slopes @ self.terms.scores(sample, rows).T)
        return found

    def model(self, sample: Sample, settings: Settings) -> Any:
        """Return the PyMC model in its likeliest form, at the posterior mean log-odds of π."""
        likeliest = max(self.forms, key=self.forms.__getitem__)
        return build_model(sample, self.base, self.terms, self.points, settings, likeliest)


def build_model(
    sample: Sample,
    base: Regression,
    terms: Terms,
    points: np.ndarray,
    settings: Settings,
    form: str,
) -> Any:
    """Return the PyMC model with these terms and inducing points."""
    with quietly():
        from bayes_dr.bayes.models.flex import flex_model

        return flex_model(sample, base, terms, points, settings.priors, form)

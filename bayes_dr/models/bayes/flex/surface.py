"""The structure of bayes-flex's outcome model, and its posterior draws as a `Surface`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from bayes_dr.core.posterior import Stage, Variable
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tiles import as_run
from bayes_dr.models.bayes.flex.hyperpriors import coefficient_priors, locate, make_hyperprior
from bayes_dr.models.bayes.flex.kernel import Basis, kernel_root, matern
from bayes_dr.models.bayes.flex.link import bent
from bayes_dr.models.bayes.flex.terms import FlexTerms, set_intervals
from bayes_dr.models.bayes.intercepts import added
from bayes_dr.models.bayes.regression import Regression
from bayes_dr.models.bayes.samplers.nuts import quietly


@dataclass(frozen=True, eq=False)
class FlexSurface:
    """Draws of the surface. They fall into sets, each with one value of the hyperparameters."""

    base: Regression  # the family, and the origin and unit of the linear predictor
    terms: FlexTerms
    points: np.ndarray  # (points, inputs) the inducing points
    relevance: np.ndarray  # (sets, inputs)
    carried: bool  # whether each set has its own draw in `terms.paired`, or all use their mean
    member: np.ndarray  # (draws,) each draw's set
    coefficients: np.ndarray  # (draws, features)
    heights: np.ndarray  # (draws, points) multiply the correlations with the points
    parameters: dict[str, np.ndarray]  # the family's, each (draws, arms), in the data's units
    trend: np.ndarray  # (draws, log-odds) slopes of log σ; no columns unless y is Gaussian
    form: np.ndarray  # (sets,) each set's position in `forms`
    forms: dict[str, float]  # the posterior probability of each form that has a set
    knee: float = np.inf  # see `link`
    # By grouping column, (draws, levels), in the units of the linear predictor
    intercepts: dict[str, np.ndarray] = field(default_factory=dict)
    # (inputs,) the relevance of the kernel that `heights` multiply, if it is the same in all sets
    basis: np.ndarray | None = None

    @property
    def one_design(self) -> bool:
        """Whether every set's coefficients multiply the same columns."""
        return self.basis is not None and not self.carried

    def predictor(
        self, sample: Sample, arm: int, draws: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """Return the linear predictor, (draws, rows)."""
        terms, column, member = self.terms, sample.arms.index(arm), self.member[draws]
        own = terms.of_covariates(sample, arm, rows)
        central = terms.of_propensity(column, terms.mean_log_odds(sample, rows))
        coefficients, heights = self.coefficients[as_run(draws)], self.heights[as_run(draws)]
        sets, which = np.unique(member, return_inverse=True)
        width, of_pi = own.features.shape[1], central

        # One product serves all the columns that the sets share, less any that are 0 in these rows.
        fixed = self.base.origin / self.base.unit + sample.outcome.at(arm)[rows] @ terms.shift
        shared = own.features.T if self.carried else np.vstack([own.features.T, central.features.T])
        used = np.flatnonzero(shared.any(axis=1))
        columns = [fixed[None], shared[used]]
        values = [np.ones((len(member), 1)), coefficients.take(used, axis=1)]
        if self.basis is not None and heights.any():
            inputs = np.hstack([own.inputs, central.inputs])
            columns.append(matern(self.points * self.basis, inputs * self.basis))
            values.append(heights)
        total = np.hstack(values) @ np.vstack(columns)

        if self.carried:
            of_pi = terms.under(sample, column, terms.paired[sets], rows)
            total += _by_set(coefficients[:, width:], which, of_pi.features.mT)
        for j, index in enumerate(sets if self.basis is None else ()):
            last = of_pi.inputs[j] if self.carried and not terms.shared else central.inputs
            mine, inputs = as_run(np.flatnonzero(which == j)), np.hstack([own.inputs, last])
            total[mine] += self.process(inputs, heights[mine], self.relevance[index])

        total *= self.base.unit
        if self.intercepts:
            total += added(self.intercepts, sample.outcome, draws, rows)
        return bent(total, self.knee)

    def combined(self, mix: Callable[[np.ndarray], np.ndarray], like: np.ndarray) -> "FlexSurface":
        """Return a surface whose coefficients are `mix` of these, in the sets of draws `like`."""
        return replace(
            self,
            member=self.member[like],
            coefficients=mix(self.coefficients),
            heights=mix(self.heights),
            intercepts={column: mix(values) for column, values in self.intercepts.items()},
        )

    def process(
        self, inputs: np.ndarray, heights: np.ndarray, relevance: np.ndarray
    ) -> np.ndarray | float:
        """Return the Gaussian process at these inputs, from its heights at the inducing points."""
        if not heights.any():
            return 0.0
        return heights @ matern(self.points * relevance, inputs * relevance)

    def noise(
        self, sample: Sample, arm: int, draws: np.ndarray, rows: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return the family's other parameters."""
        at = draws[:, None], sample.arms.index(arm)
        noise = {name: values[at] for name, values in self.parameters.items()}
        if sample.variance is not None:
            noise["sigma"] = noise["sigma"] * np.sqrt(sample.variance[rows])
        if self.trend.size:
            slopes = self.trend[draws]
            noise["sigma"] = noise["sigma"] * np.exp(slopes @ self.terms.scores(sample, rows).T)
        return noise

    def model(self, sample: Sample, settings: Settings) -> Any:
        """Return the PyMC model, with the forms that have draws."""
        with quietly():
            from bayes_dr.models.bayes.graphs.flex import flex_model

            return flex_model(
                sample, self.base, self.terms, self.points, settings.priors, self.knee,
                list(self.forms), self.carried, self.basis,
            )  # fmt: skip

    def other_variables(
        self, sample: Sample, settings: Settings, stage: Stage
    ) -> dict[str, Variable]:
        """Return the free variables that `stage` lacks. What a form lacks keeps its prior."""
        prior, rng = make_hyperprior(sample, self.base, self.terms, {}), settings.rng("idle terms")
        given = [
            stage.variables[n].values.reshape(len(self.member), -1) / s.unit
            for n, s in prior.scales.items()
        ]
        scales = np.hstack([*given, np.ones((len(self.member), 1))])
        standard = rng.standard_normal(self.coefficients.shape)
        process = rng.standard_normal(self.heights.shape)
        places = prior.places
        np.divide(
            self.coefficients, scales[:, places.features], standard, where=self.coefficients != 0
        )
        basis = None if self.basis is None else Basis(self.points, self.basis)
        for index, relevance in enumerate(self.relevance):
            if (heights := self.heights[mine := self.member == index]).any():
                if basis:
                    scaled = heights @ basis.root @ basis.standardiser(relevance).T
                else:
                    scaled = heights @ kernel_root(self.points * relevance).T
                process[mine] = scaled / scales[mine, places.amplitude, None]
        variables = {
            "standard": Variable(standard, ("feature",)),
            "process": Variable(process, ("point",)),
        }
        for j, stated in coefficient_priors(sample, settings.priors).items():
            if stated.name != "Normal":
                center, spread = locate(stated, "beta")
                variables[f"beta_{j}"] = Variable(center + spread * standard[:, j])
        if len(self.forms) > 1:
            variables["form"] = Variable(self.form[self.member])
        if self.carried:
            order = set_intervals(len(self.terms.paired))[1]
            interval = np.argsort(order)[self.member]
            picks = ndtri((interval + rng.uniform(0.001, 0.999, len(interval))) / len(order))
            variables["standard"] = Variable(np.column_stack([standard, picks]), ("feature",))
        return variables


def _by_set(coefficients: np.ndarray, which: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return each draw's coefficients, (draws, q), times its set's columns, (sets, q, rows)."""
    order, sizes = np.argsort(which, kind="stable"), np.bincount(which)
    rank = np.empty_like(which)
    rank[order] = np.arange(len(which)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    padded = np.zeros((len(sizes), sizes.max(), coefficients.shape[1]))
    padded[which, rank] = coefficients
    products = (padded @ columns).reshape(len(sizes) * sizes.max(), -1)
    return products[as_run(which * sizes.max() + rank)]

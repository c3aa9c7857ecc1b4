"""An estimator's predictions for any rows, with their standard errors by the sandwich.

New rows follow the sample's own with a weight of zero, so the estimators' formulas serve unchanged.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from bayes_dr.core.estimands import estimands_of
from bayes_dr.core.fit import Cache
from bayes_dr.core.linear_algebra import independent
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tape import Node, gradient, slopes_by_row
from bayes_dr.errors import InputError
from bayes_dr.formula.support import departures
from bayes_dr.inference.design import design_covariance
from bayes_dr.inference.frequentist import parts
from bayes_dr.models.context import Context
from bayes_dr.models.outcome import predict
from bayes_dr.models.propensity import propensities
from bayes_dr.models.target import TargetRows


class Refit:
    """An estimator's models, fitted again to a sample, in the rows of a `longer` one."""

    def __init__(
        self, name: str, options: dict[str, Any], sample: Sample, longer: Sample, settings: Settings
    ) -> None:
        weights = np.pad(sample.weights, (0, longer.n - sample.n))
        self.sample, self.context = sample, Context(longer, settings, Cache(), weights, sample.n)
        every, count = estimands_of(sample, settings), len(sample.arms)
        with np.errstate(all="ignore"):  # balancing weights may differ among a mean's targets
            wanted = every if settings.weighting else every[:count]
            self.parts = [parts(name, self.context, target, options) for target in wanted][:count]
        self.targets = every[:count]

    def means(self) -> np.ndarray:
        """Return each arm's mean."""
        n = self.sample.n
        return np.array([a.value[:n].sum() / b.value[:n].sum() for a, b in self.parts])

    def propensity(self) -> np.ndarray:
        """Return each row's unclipped probability of each group, (rows, groups)."""
        with np.errstate(all="ignore"):
            used = self.context.probabilities.get("propensity")
            return propensities(self.context).fitted if used is None else used

    def prediction(self, column: int, rows: np.ndarray, errors: bool) -> np.ndarray:
        """Return one arm's predictions and their standard errors, (2, rows).

        They are NaN where the rows that show its outcome do not determine them. That is never so
        for a row that the estimate needs.
        """
        context, target = self.context, self.targets[column]
        found = np.full((2, len(rows)), np.nan)
        with np.errstate(all="ignore"), suppress(InputError):
            node = context.predictions.get(target.arm) or predict(TargetRows(context, target))
            found[0] = node.value[rows]
            if errors:
                found[1] = self._errors(node, rows)
        if context.settings.sparse != "pool":
            found[:, self._undetermined(target.arm, rows)] = np.nan
        return found

    def _errors(self, node: Node, rows: np.ndarray) -> np.ndarray:
        parameters, slopes = slopes_by_row(node, rows)
        weights, n = self.context.weights, self.sample.n
        influence = np.column_stack([gradient(each, weights)[:n] for each in parameters])
        # A separated coefficient's influence is vast, and cancels only if it is not yet squared.
        q, r = np.linalg.qr(influence * weights.value[:n, None])
        slopes, covariance = slopes @ r.T, design_covariance(q, self.sample.survey)
        return np.sqrt(np.maximum(np.einsum("ij,ij->i", slopes @ covariance, slopes), 0))

    def _undetermined(self, arm: int, rows: np.ndarray) -> np.ndarray:
        sample = self.context.sample
        design = self.context.conditioned(sample.outcome)
        known = design.matrix[sample.observed if sample.pooled else sample.seen(arm)]
        if (kept := independent(known.T @ known)).all():
            return np.zeros(len(rows), dtype=bool)
        x = np.vstack([known, design.at(arm)[rows]])
        off = departures(x[:, kept], x[:, ~kept], np.arange(len(x)) < len(known))
        return np.any(off[len(known) :], axis=1)

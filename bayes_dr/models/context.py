"""What one computation of an estimate works with, and what it has to tell the user."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy.linalg import lapack, solve_triangular

from bayes_dr.core.design import Design
from bayes_dr.core.estimate import Cache
from bayes_dr.core.findings import (
    Findings,
)
from bayes_dr.core.sample import REFERENCE, Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tape import Node
from bayes_dr.models.glm import LikelihoodFit

T = TypeVar("T")


class Context:
    """A sample under one set of case weights: its own, or those of a bootstrap resample.

    Every influence is a derivative in `weights`. `cache` must serve these weights alone. Rows after
    the first `own` have no weight, and are there only to be predicted. `present` marks the
    rows that a model may be fitted to, which leaves out those of another population too.
    """

    def __init__(
        self,
        sample: Sample,
        settings: Settings,
        cache: Cache,
        weights: np.ndarray | None = None,
        own: int | None = None,
    ) -> None:
        self.sample, self.settings, self._cache, self._own = sample, settings, cache, own
        self.findings = Findings()
        # The fitted values that the estimator has used so far
        self.chances: dict[str, np.ndarray] = {}  # under "propensity", "response", "participation"
        self.predictions: dict[int, Node] = {}

        def rows() -> tuple[Node, np.ndarray, np.ndarray]:
            given = sample.weights if weights is None else weights
            return (
                Node(given),
                (given > 0) & sample.in_sample,
                np.where(sample.observed, sample.y, 0),
            )

        self.weights, self.present, self.y = cache.get(("case weights", sample.survey), rows)

    def shared(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute something once for all methods, and repeat to each what was said meanwhile."""

        def recorded() -> tuple[T, Findings, dict[str, np.ndarray]]:
            before = self.findings, self.chances
            self.findings, self.chances = Findings(), {}
            try:
                return compute(), self.findings, self.chances
            finally:
                self.findings, self.chances = before

        value, findings, chances = self._cache.get(("ml", self.sample.survey, key), recorded)
        self.chances |= chances
        self.findings += findings
        return value

    def fit(self, model: Callable[..., T], *arguments: object) -> T:
        """Fit a model to the sample. A context of many samples has its own form of each."""
        return model(*arguments)

    def who(self, group: int) -> str:
        """Name the rows of a group."""
        if group == REFERENCE:
            return "population"
        if self.sample.treatment is None:
            return ("nonrespondents", "respondents")[group]
        return f"rows of arm {self.sample.labels[group]!r}"

    def conditioned(self, design: Design) -> Design:
        """Return a design with the same span, made orthogonal if it was nearly collinear."""
        return self.shared(("conditioned", design), lambda: _conditioned(design, self._own))

    def check_convergence(self, fit: LikelihoodFit, model: str) -> None:
        """Warn if the optimiser stopped short of a maximum that exists."""
        if not fit.converged and fit.escape is None:
            self.findings.warn(
                "not-converged",
                f"The fit of {model} stopped before it converged, so neither the estimate nor its "
                "standard error can be trusted. Use fewer terms, or the usual link.",
            )


def _conditioned(design: Design, own: int | None) -> Design:
    # With arms, only all of them together are sure to have full rank.
    x = np.vstack([part[:own] for part in design.by_arm]) if design.by_arm else design.matrix[:own]
    factor, failed = lapack.dpotrf(x.T @ x / len(x))
    if not failed and factor.diagonal().min() > 1e-2:
        return design
    r = np.asarray(np.linalg.qr(x, mode="r"))
    turn = solve_triangular(r / r[0, 0], np.eye(len(r)))
    matrix, *by_arm = (part @ turn for part in (design.matrix, *design.by_arm))
    return replace(design, matrix=matrix, by_arm=tuple(by_arm))

"""What one computation of an estimate works with, and what it has to tell the user."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy.linalg import lapack, solve_triangular

from bayes_dr.core.design import Design
from bayes_dr.core.findings import Finding, Findings, note, warning
from bayes_dr.core.fit import Cache
from bayes_dr.core.linear_algebra import null_space
from bayes_dr.core.sample import REFERENCE, Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tape import Node
from bayes_dr.formula.support import Gap
from bayes_dr.io.columns import listing
from bayes_dr.models.glm import LikelihoodFit
from bayes_dr.models.penalty import complement, term_penalty

T = TypeVar("T")
POOLED = "sparse-pooled"  # the code of the one finding on all that was pooled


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
        self.probabilities: dict[str, np.ndarray] = {}  # by the step's name
        self.predictions: dict[int, Node] = {}
        self._pooled: list[Gap] = []

        def rows() -> tuple[Node, np.ndarray]:
            given = sample.weights if weights is None else weights
            return Node(given), (given > 0) & sample.in_sample

        self.weights, self.present = cache.get(("case weights", sample.survey), rows)
        self.y = cache.get(("y", sample.categories), lambda: np.where(sample.observed, sample.y, 0))

    def shared(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute something once for all methods, and repeat to each what was said meanwhile."""

        def recorded() -> tuple[T, list[Finding], dict[str, np.ndarray], list[Gap]]:
            before = self.findings, self.probabilities, self._pooled
            self.findings, self.probabilities, self._pooled = Findings(), {}, []
            try:
                value = compute()
                others = [finding for finding in self.findings if finding.code != POOLED]
                return value, others, self.probabilities, self._pooled
            finally:
                self.findings, self.probabilities, self._pooled = before

        key = ("ml", self.sample.survey, self.settings.sparse == "pool", key)
        value, findings, probabilities, gaps = self._cache.get(key, recorded)
        self.probabilities |= probabilities
        self.findings += findings
        for gap in gaps:
            self.record_pooled(gap)
        return value

    def record_pooled(self, gap: Gap) -> None:
        """Add a gap to the finding on what was pooled."""
        if gap not in self._pooled:
            self._pooled.append(gap)
            self.findings[:] = [finding for finding in self.findings if finding.code != POOLED]
            pooled = _pooled_finding(self._pooled, self.weights.value, self.sample.in_sample)
            self.findings.append(pooled)

    def aside(self, indicator: Sample | None = None) -> "Context":
        """Return a context with the same models, whose findings stay out of this one's.

        Given one of `Sample.indicators`, it is about that.
        """
        sample = indicator or self.sample
        return type(self)(sample, self.settings, self._cache, self.weights.value, self._own)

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

    def who_shows(self, arms: Sequence[int]) -> str:
        """Name the rows that show the outcomes of these arms."""
        if len(arms) > 1:
            return "rows with an outcome"
        whole = self.sample.observed[self.sample.group == arms[0]].all()
        return self.who(arms[0]) if whole else f"{self.who(arms[0])} with an outcome"

    def conditioned(self, design: Design) -> Design:
        """Return a design with the same span, made orthogonal if it was nearly collinear."""
        return self.shared(("conditioned", design), lambda: _conditioned(design, self._own))

    def penalty(self, design: Design, basis: np.ndarray | None = None) -> np.ndarray:
        """Return `term_penalty`, (k, k), for the conditioned design times any `basis`, (p, k)."""

        def compute() -> np.ndarray:
            bases = (_own_rows(each, self._own) for each in (design, self.conditioned(design)))
            return term_penalty(design, *bases)

        penalty = self.shared(("penalty", design), compute)
        return penalty if basis is None else basis.T @ penalty @ basis

    def pooled(self, design: Design, x: np.ndarray, basis: np.ndarray | None) -> np.ndarray | None:
        """Return `basis` less the directions that the rows `x` leave open; None if there are none.

        A basis, (p, k), combines the conditioned design's columns, and None keeps them as they are.
        `x` is (rows, k), in that basis.
        """
        if not (null := null_space(x.T @ x)).size:
            return None
        left = complement(null, self.penalty(design, basis))
        return left if basis is None else basis @ left

    def check_convergence(self, fit: LikelihoodFit, model: str) -> None:
        """Warn if the optimiser stopped short of a maximum that exists."""
        if not fit.converged and fit.escape is None:
            self.findings.warn(
                "not-converged",
                f"The fit of {model} stopped before it converged, so neither the estimate nor its "
                "standard error can be trusted. Use fewer terms, or the usual link.",
            )


def _pooled_finding(gaps: list[Gap], weights: np.ndarray, in_sample: np.ndarray) -> Finding:
    """Count the rows that needed what was pooled.

    It is a warning if an error of one SD in their outcomes would move a mean by its standard error.
    """
    rows = np.any([gap.rows for gap in gaps], axis=0)
    tables = [table for table in (in_sample, ~in_sample) if table.any()]
    share = max(np.average(rows[table], weights=weights[table]) for table in tables)
    columns = sorted({name for gap in gaps for name in gap.columns})
    text = (
        f"Under sparse='pool', levels or directions of {listing(columns)} that the data cannot "
        f"estimate took no coefficient of their own. That concerns {rows.sum():,} of the rows "
        f"({share:.1%} of the weight), which are taken to be like the average of the other levels."
    )
    values = {"rows": int(rows.sum()), "columns": tuple(columns)}
    if share**2 * in_sample.sum() <= 1:
        return note(POOLED, text, **values)
    doubt = "If they are not, the estimate is biased, and its interval does not allow for that."
    return warning(POOLED, f"{text} {doubt}", **values)


def _own_rows(design: Design, own: int | None) -> np.ndarray:
    """Return the sample's rows, in every arm: only all together are sure to have full rank."""
    if design.by_arm:
        return np.vstack([part[:own] for part in design.by_arm])
    return design.matrix[:own]


def _conditioned(design: Design, own: int | None) -> Design:
    x = _own_rows(design, own)
    factor, failed = lapack.dpotrf(x.T @ x / len(x))
    if not failed and factor.diagonal().min() > 1e-2:
        return design
    r = np.asarray(np.linalg.qr(x, mode="r"))
    turn = solve_triangular(r / r[0, 0], np.eye(len(r)))
    matrix, *by_arm = (part @ turn for part in (design.matrix, *design.by_arm))
    return replace(design, matrix=matrix, by_arm=tuple(by_arm))

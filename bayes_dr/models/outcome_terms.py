"""The terms of a y-model: where they are fitted, where they predict, and whether they can."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from bayes_dr.core.linear_algebra import independent, terms_in
from bayes_dr.core.tape import Node
from bayes_dr.errors import InputError
from bayes_dr.formula.support import unsupported
from bayes_dr.models.glm import LikelihoodFit
from bayes_dr.models.regression import fitted_coefficients
from bayes_dr.models.target import TargetRows


@dataclass(frozen=True, eq=False)
class Terms:
    """Some fixed terms, followed by those that an estimator adds."""

    rows: np.ndarray  # to fit
    arm: np.ndarray  # of each of these
    fixed: np.ndarray  # (p, rows)
    everywhere: dict[int, np.ndarray]  # (n, p), in each arm
    # Each acts within its own arm, so that each arm's mean is doubly robust.
    added: tuple[tuple[int, Node], ...] = ()

    @cached_property
    def columns(self) -> list[Node]:
        """The added terms, in the rows to fit."""
        return [term[self.rows] * (self.arm == arm) for arm, term in self.added]

    @cached_property
    def x(self) -> np.ndarray:
        """All the terms, as (terms, rows)."""
        added = [column.value for column in self.columns]
        return np.vstack([self.fixed, *added]) if added else self.fixed

    def within(self, chosen: np.ndarray) -> "Terms":
        """Keep some of the rows."""
        rows, arm = self.rows[chosen], self.arm[chosen]
        return replace(self, rows=rows, arm=arm, fixed=self.fixed[:, chosen])

    def keeping(self, kept: np.ndarray) -> "Terms":
        """Keep some of the terms."""
        if kept.all():
            return self
        own, added = np.split(kept, [len(self.fixed)])
        everywhere = {arm: matrix[:, own] for arm, matrix in self.everywhere.items()}
        chosen = tuple(compress(self.added, added))
        return Terms(self.rows, self.arm, self.fixed[own], everywhere, chosen)

    def predictors(
        self, fit: LikelihoodFit, weights: Node, offset: Node | None = None
    ) -> dict[int, Node]:
        """Return the terms times their fitted coefficients, for every row in each arm."""
        p = len(self.fixed)
        beta = fitted_coefficients(fit, weights, dict(enumerate(self.columns, p)), offset)
        etas = {arm: matrix @ beta[:p] for arm, matrix in self.everywhere.items()}
        for j, (arm, term) in enumerate(self.added, p):
            etas[arm] = etas[arm] + term * beta[j]
        return etas


def formula_terms(each: list[TargetRows], model: str) -> Terms:
    """Return the formula's terms for a fit to these arms, less any that are collinear there."""
    context, arms = each[0].context, tuple(one.arm for one in each)
    design = context.conditioned(context.sample.outcome)

    def compute() -> tuple[Terms, np.ndarray]:
        rows = np.flatnonzero(np.any([one.seen for one in each], axis=0))
        x, everywhere = terms_in(design.matrix, rows), {arm: design.at(arm) for arm in arms}
        own = independent(x @ x.T)
        return Terms(rows, context.sample.group[rows], x, everywhere).keeping(own), own

    terms, own = context.shared(("terms", design, arms), compute)
    if len(terms.rows) <= len(terms.x) or not own.all():
        _check_support(each, terms.rows, own)
        absent = ", ".join(repr(design.names[j]) for j in np.flatnonzero(~own))
        context.findings.note(
            "collinear-in-arm", f"Left out of {model}, being collinear in its rows: {absent}."
        )
    return terms


def without_collinear(terms: Terms, each: list[TargetRows], model: str) -> Terms:
    """Drop the added terms that are collinear, unless that is so only where y is seen."""
    context, gram = each[0].context, terms.x @ terms.x.T
    useful = independent(gram)
    if useful.all():
        return terms
    for one in each:
        if not one.complete:
            added = [term.value * (arm == one.arm) for arm, term in terms.added]
            wanted = np.vstack([terms.everywhere[one.arm].T, *added])[:, one.inside]
            gram = gram + wanted @ wanted.T
    if independent(gram).sum() > useful.sum():
        raise InputError(
            f"Over part of the range of π̂, too few rows show {context.sample.outcome_name!r} to "
            "fit the propensity terms. Use basis='quintiles' with fewer `classes`, or fewer terms."
        )
    context.findings.note(
        "collinear-propensity-terms",
        f"{(~useful).sum()} of the {len(terms.added)} propensity terms were collinear with the "
        f"rest of {model}, and were dropped. The predictions are the same without them.",
    )
    return terms.keeping(useful)


def _check_support(each: list[TargetRows], rows: np.ndarray, kept: np.ndarray) -> None:
    """Refuse to predict in a direction that the fitted rows do not span."""
    context = each[0].context
    sample, design = context.sample, context.conditioned(context.sample.outcome)
    parts = [design.matrix[rows], *(design.at(one.arm)[one.inside] for one in each)]
    wanted = independent(np.sum([part.T @ part for part in parts], axis=0))
    if len(rows) > kept.sum() == wanted.sum():
        return
    who = "rows with an outcome" if sample.pooled else context.who(each[0].arm)
    fitted = np.isin(np.arange(sample.n), rows)
    if gap := unsupported(sample, sample.outcome, fitted, each[0].inside, who):
        raise InputError(gap)
    if len(rows) <= len(kept):
        raise InputError(
            f"The y-model has {len(kept)} coefficients, but only {len(rows)} {who} show "
            f"{sample.outcome_name!r}. Use fewer terms."
        )
    names = ", ".join(repr(design.names[j]) for j in np.flatnonzero(wanted & ~kept))
    raise InputError(
        f"Among the {who}, {names} cannot be told apart from the other terms, but the predictions "
        "depend on it. Remove that term, or merge its levels."
    )

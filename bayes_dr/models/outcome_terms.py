"""An outcome model's terms: where they are fitted, where they predict, and whether they can."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
from scipy.linalg import eigh

from bayes_dr.core.linear_algebra import independent, terms_in
from bayes_dr.core.tape import Node
from bayes_dr.errors import InputError
from bayes_dr.formula.support import Gap, confounded_treatment
from bayes_dr.io.columns import listing
from bayes_dr.models.context import Context
from bayes_dr.models.glm import LikelihoodFit
from bayes_dr.models.penalty import complement
from bayes_dr.models.regression import fitted_coefficients
from bayes_dr.models.sparse import outcome_gap, pool_or_refuse, unseen

_LARGEST_LEVERAGE = 0.75  # at 1, a row's residual is 0 and its correction is not defined
_LEAST_LEVERAGE = 1000  # of a direction that is pooled although the rows do span it


@dataclass(frozen=True, eq=False)
class OutcomeTerms:
    """Some fixed terms, followed by those that an estimator adds."""

    rows: np.ndarray  # to fit
    arm: np.ndarray  # of each of these
    fixed: np.ndarray  # (p, rows)
    everywhere: dict[int, np.ndarray]  # (n, p), in each arm
    basis: np.ndarray | None = None  # (columns, p) of the conditioned design, if some were pooled
    # Each acts within its own arm, so that each arm's mean is doubly robust.
    added: tuple[tuple[int, Node], ...] = ()
    case_weights: Node | None = None  # (n,), if the influence in them is to be the jackknife's

    @cached_property
    def columns(self) -> list[Node]:
        """The added terms, in the rows to fit."""
        return [term[self.rows] * (self.arm == arm) for arm, term in self.added]

    @cached_property
    def x(self) -> np.ndarray:
        """All the terms, as (terms, rows)."""
        added = [column.value for column in self.columns]
        return np.vstack([self.fixed, *added]) if added else self.fixed

    def in_arm(self, arm: int) -> np.ndarray:
        """Return all the terms of every row in one arm, as (terms, n)."""
        added = [term.value * (own == arm) for own, term in self.added]
        return np.vstack([self.everywhere[arm].T, *added])

    def within(self, chosen: np.ndarray) -> "OutcomeTerms":
        """Keep some of the rows."""
        rows, arm = self.rows[chosen], self.arm[chosen]
        return replace(self, rows=rows, arm=arm, fixed=self.fixed[:, chosen])

    def keeping(self, kept: np.ndarray) -> "OutcomeTerms":
        """Keep some of the terms."""
        if kept.all():
            return self
        own, added = np.split(kept, [len(self.fixed)])
        everywhere = {arm: matrix[:, own] for arm, matrix in self.everywhere.items()}
        chosen = tuple(compress(self.added, added))
        return replace(self, fixed=self.fixed[own], everywhere=everywhere, added=chosen)

    def identified(self, context: Context) -> "OutcomeTerms":
        """Pool the directions of the formula that the rows leave open, if there are any."""
        basis = context.pooled(context.sample.outcome, self.fixed.T, self.basis)
        return self if basis is None else self.in_basis(context, basis)

    def in_basis(self, context: Context, basis: np.ndarray) -> "OutcomeTerms":
        """Return the terms with these combinations, (columns, p), of the conditioned design."""
        design = context.conditioned(context.sample.outcome)
        everywhere = {arm: design.at(arm) @ basis for arm in self.everywhere}
        fixed = (design.matrix[self.rows] @ basis).T
        return replace(self, fixed=fixed, everywhere=everywhere, basis=basis)

    def predictors(
        self, fit: LikelihoodFit, weights: Node, offset: Node | None = None
    ) -> dict[int, Node]:
        """Return the terms times their fitted coefficients, for every row in each arm."""
        p, own_row = len(self.fixed), dict[int, Node]()
        if self.case_weights:
            weights, own_row = self._jackknifed(fit, weights, self.case_weights)
        beta = fitted_coefficients(fit, weights, dict(enumerate(self.columns, p)), offset)
        etas = {arm: matrix @ beta[:p] for arm, matrix in self.everywhere.items()}
        for j, (arm, term) in enumerate(self.added, p):
            etas[arm] = etas[arm] + term * beta[j]
        return etas | {arm: etas[arm] + change for arm, change in own_row.items()}

    def _jackknifed(
        self, fit: LikelihoodFit, weights: Node, case_weights: Node
    ) -> tuple[Node, dict[int, Node]]:
        """Return the fit's weights, and a 0 to add to each arm's predictor, with other derivatives.

        A row's influence is then what leaving it out would change, as in the HC3 sandwich. It
        moves the coefficients 1 / (1 - leverage) times as far, and its own prediction drops out.
        """
        p = len(self.x)  # a negative binomial has one more coefficient
        solved = np.linalg.pinv(fit.information, hermitian=True)[:p, :p] @ self.x
        leverage = (self.x * solved).sum(axis=0) * fit.weights * fit.terms[2][0, 0]
        inflation = 1 / (1 - leverage.clip(0, _LARGEST_LEVERAGE))
        change = case_weights - case_weights.value
        per_case = fit.weights / case_weights.value[self.rows]
        own_row = {}
        for arm in self.everywhere:
            slopes = np.zeros(len(change.value))
            slopes[self.rows] = (self.in_arm(arm)[:, self.rows] * solved).sum(axis=0)
            slopes[self.rows] *= -per_case * fit.terms[1][0] * inflation
            own_row[arm] = change * slopes
        return weights + change[self.rows] * (per_case * (inflation - 1)), own_row


def formula_terms(
    context: Context, arms: tuple[int, ...], used: np.ndarray, model: str
) -> OutcomeTerms:
    """Return the formula's terms for a fit to the rows `used`, (n,) bool, in these arms."""
    sample, design = context.sample, context.conditioned(context.sample.outcome)
    rows, everywhere = np.flatnonzero(used), {arm: design.at(arm) for arm in arms}

    def compute() -> OutcomeTerms:
        x = terms_in(design.matrix, rows)
        return OutcomeTerms(rows, sample.group[rows], x, everywhere).identified(context)

    terms = context.shared(("terms", design, arms, used.tobytes()), compute)
    if len(rows) <= len(terms.x):
        raise InputError(
            f"The outcome model has {len(design.names)} coefficients, but there are only "
            f"{len(rows)} {context.who_shows(arms)} to estimate them. Use fewer terms."
        )
    gap = outcome_gap(context, arms, used) if len(terms.x) < len(design.names) else None
    if gap:
        if reason := confounded_treatment(sample, sample.outcome, used, context.who_shows(arms)):
            raise InputError(reason)
        pool_or_refuse(context, gap)
    elif len(terms.x) < len(design.names):
        x = design.matrix[rows]
        absent = listing(compress(design.names, ~independent(x.T @ x)))
        context.findings.note(
            "collinear-in-arm", f"Left out of {model}, being collinear in its rows: {absent}."
        )
    left = _without_weak(context, terms) if context.settings.sparse == "pool" else terms
    if not gap and left is terms:
        return terms
    if context.settings.se == "sandwich":
        context.findings.note(
            "leverage-corrected",
            "Among rare levels a row can all but fit itself, so the sandwich corrects for each "
            "row's leverage in an outcome model that was pooled (HC3).",
        )
    return replace(left, case_weights=context.weights)


def _without_weak(context: Context, terms: OutcomeTerms) -> OutcomeTerms:
    """Pool the directions in which a few rows to be predicted lie far beyond the fitted ones.

    If their leverage in a direction is above n, its coefficient adds more to a mean's variance
    than all the residuals do. Where over √n rows are that far, the fault is one of overlap.
    """
    design, n = context.sample.outcome, context.present.sum()
    wanted = [x * unseen(context, arm)[:, None] for arm, x in terms.everywhere.items()]
    leverage, directions = eigh(sum(x.T @ x for x in wanted), terms.fixed @ terms.fixed.T)
    weak = directions[:, leverage > max(n, _LEAST_LEVERAGE)]
    far = np.any([np.abs(x @ weak) > 1 for x in wanted], axis=0)
    if not (few := far.sum(axis=0) ** 2 <= n).any():
        return terms
    basis = np.eye(len(design.names)) if terms.basis is None else terms.basis
    scores = context.conditioned(design).matrix @ (basis @ weak[:, few])
    size = np.abs(np.linalg.lstsq(design.matrix, scores)[0][1:])
    chief = compress(design.names[1:], (size > 0.1 * size.max(axis=0)).any(axis=1))
    columns = tuple(":".join(design.factors(name)) for name in chief)
    context.record_pooled(Gap(np.asarray(far[:, few].any(axis=1)), columns, ()))
    return terms.in_basis(context, basis @ complement(weak[:, few], context.penalty(design, basis)))


def without_collinear(context: Context, terms: OutcomeTerms, model: str) -> OutcomeTerms:
    """Drop the added terms that are collinear. If that is so only where y is seen, it is a gap."""
    gram = terms.x @ terms.x.T
    useful = independent(gram)
    if useful.all():
        return terms
    for arm in terms.everywhere:
        wanted = terms.in_arm(arm)[:, unseen(context, arm)]
        gram = gram + wanted @ wanted.T
    if independent(gram).sum() > useful.sum() and context.settings.sparse != "pool":
        raise InputError(
            f"Over part of the range of π̂, too few rows show {context.sample.outcome_name!r} to "
            "fit the propensity terms. Use basis='quintiles' with fewer `classes`, or fewer terms, "
            "or sparse='pool', which drops those that are collinear in these rows."
        )
    context.findings.note(
        "collinear-propensity-terms",
        f"{(~useful).sum()} of the {len(terms.added)} propensity terms were collinear with the "
        f"rest of {model}, and were dropped. Its fitted values are the same without them.",
    )
    return terms.keeping(useful)

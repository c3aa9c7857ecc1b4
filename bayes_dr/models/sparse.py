"""What the data cannot estimate and the estimand needs: it is refused, or on request pooled.

To pool a level or a direction is to give it no coefficient of its own (see `penalty.complement`).
Separation that only gives rows a weight of 0 or 1 needs neither, and is fitted at its limit.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple, NoReturn

import numpy as np

from bayes_dr.core.estimands import POPULATIONS, targets
from bayes_dr.core.linear_algebra import null_space, terms_in
from bayes_dr.core.process import Participation, Step
from bayes_dr.errors import InputError
from bayes_dr.formula.support import Gap, explain, find_gap
from bayes_dr.io.columns import listing
from bayes_dr.models.context import Context
from bayes_dr.models.regression import culprits
from bayes_dr.models.separation import Limit, fit_to_limit

MODELS = {"propensity": "the propensity model", "response": "the model for being observed"}


def pool_or_refuse(context: Context, gap: Gap) -> None:
    """Record a gap that is about to be pooled, or refuse it with every other that the data have."""
    if context.settings.sparse == "pool":
        context.record_pooled(gap)
        return
    causes = dict.fromkeys(cause for each in (gap, *_gaps(context)) for cause in each.causes)
    raise InputError(
        f"{_opening(context)}The data cannot estimate some levels or directions. "
        f"{' '.join(causes)} Use sparse='pool' (--sparse pool), which gives these no coefficient "
        "of their own and counts the rows. Or merge the levels, or remove the terms or those rows "
        "(the estimate then describes the remaining rows only)."
    )


def _opening(context: Context) -> str:
    return "Balance cannot be reached. " if context.settings.weighting else ""


def _gaps(context: Context) -> Iterator[Gap]:
    """Yield the gaps of the outcome model in each arm, and of each step."""
    sample = context.sample
    for arms in [sample.arms] if sample.pooled else [(arm,) for arm in sample.arms]:
        rows = context.present & sample.observed & np.isin(sample.group, arms)
        if gap := outcome_gap(context, arms, rows):
            yield gap
    for step in sample.steps:
        modelled = step.design and not isinstance(step, Participation) and can_fail(context, step)
        if modelled and (gap := _separation(context, _unpooled(context, step))):
            yield gap


def unseen(context: Context, arm: int) -> np.ndarray:
    """Return the members of the estimand's population that lack this arm's outcome, (n,) bool."""
    sample = context.sample
    members = context.weights.value > 0
    if sample.treatment:
        target = targets(sample, context.settings)[arm]
        members &= target.inside(sample.group)
        if target.over == "overlap":
            members &= _relevant(context)
    return members & ~sample.seen(arm)


def outcome_gap(context: Context, arms: Sequence[int], rows: np.ndarray) -> Gap | None:
    """Return what an outcome model of these arms lacks, if it is fitted to `rows`, (n,) bool."""
    needed = {arm: unseen(context, arm) for arm in arms}
    return find_gap(context.sample, context.sample.outcome, rows, needed, context.who_shows(arms))


class StepFit(NamedTuple):
    """A step's regression."""

    step: Step
    rows: np.ndarray  # the positions of those that it is fitted to
    basis: np.ndarray | None  # (p, terms) of what pooling leaves of the conditioned design
    limit: Limit

    def terms(self, context: Context, arm: int | None = None) -> np.ndarray:
        """Return every row's terms, (n, terms), in its own arm or in a given one."""
        return _terms(context, self.step, self.basis, arm)

    def possible(self, context: Context) -> np.ndarray:
        """Return which categories each row can fall in, (n, categories) bool."""
        return self.limit.possible(self.terms(context))


def fit_step(context: Context, step: Step) -> StepFit:
    """Fit a step's regression, less any separation that the estimand minds."""
    assert step.design
    fitted = _unpooled(context, step)
    while gap := _separation(context, fitted):
        x = fitted.terms(context)[fitted.rows]
        overlapping = fitted.possible(context)[fitted.rows].all(axis=1)
        if not overlapping.any():
            _refuse_disjoint(context, fitted)
        pool_or_refuse(context, gap)
        basis = context.pooled(step.design, x[~gap.rows[fitted.rows]], fitted.basis)
        if basis is None:  # the direction that loses these rows also makes others certain
            basis = context.pooled(step.design, x[overlapping], fitted.basis)
        if basis is None:
            _refuse_disjoint(context, fitted)
        fitted = _fit(context, step, basis)
    context.check_convergence(fitted.limit.fit, MODELS[step.role])
    if fitted.limit.directions:
        _note_certain(context, fitted)
    return fitted


def can_fail(context: Context, step: Step) -> bool:
    """Return whether a step has rows in each of its categories, and so a regression to fit."""
    rows = context.present & step.at_risk(context.sample)
    return len(np.unique(step.passed(context.sample)[rows])) == len(step.labels(context.sample))


def _terms(context: Context, step: Step, basis: np.ndarray | None, arm: int | None) -> np.ndarray:
    assert step.design
    design = context.conditioned(step.design)
    x = design.matrix if arm is None else design.at(arm)
    return x if basis is None else x @ basis


def _unpooled(context: Context, step: Step) -> StepFit:
    key = ("unpooled", step.role, step.design, context.settings.link, context.settings.nu)
    return context.shared(key, lambda: _fit(context, step, None))


def _fit(context: Context, step: Step, basis: np.ndarray | None) -> StepFit:
    assert step.design
    sample, settings = context.sample, context.settings
    at_risk, category = context.present & step.at_risk(sample), step.passed(sample)
    if step.role != "propensity":  # a resample may leave an arm in which no row fails
        at_risk &= np.isin(sample.group, sample.group[at_risk & (category == 0)])
    rows = np.flatnonzero(at_risk)
    limit = fit_to_limit(
        terms_in(_terms(context, step, basis, None), rows),
        category[rows],
        len(step.labels(sample)),
        context.weights.value[rows],
        (settings.link, settings.nu),
        partial(context.penalty, step.design, basis),
    )
    return StepFit(step, rows, basis, limit)


def _relevant(context: Context, groups: StepFit | None = None) -> np.ndarray:
    """Return the rows of any kind that the estimand's population has, (n,) bool."""
    sample, over = context.sample, POPULATIONS[context.settings.estimand]
    if not sample.treatment or over == "all" or not sample.propensity:
        return np.ones(sample.n, dtype=bool)
    possible = (groups or _unpooled(context, sample.step("propensity"))).possible(context)
    return np.asarray(possible.all(axis=1)) if over == "overlap" else possible[:, over]


def _separation(context: Context, fitted: StepFit) -> Gap | None:
    """Return the rows that matter to the estimand and can never show some arm's outcome."""
    if not fitted.limit.directions:
        return None
    sample, step, possible = context.sample, fitted.step, fitted.possible(context)
    assert step.design
    at_risk = np.isin(np.arange(sample.n), fitted.rows)
    if step.role == "propensity":
        relevant, wanted = _relevant(context, fitted), list(sample.arms)
        sources = {context.who(arm): context.present & (sample.group == arm) for arm in wanted}
    else:
        relevant, wanted = _relevant(context), [1]
        sources = {"rows with an outcome": at_risk & sample.observed}
    lost = at_risk & relevant & ~possible[:, wanted].all(axis=1)
    if not relevant[at_risk].any():
        lost = at_risk
    if not lost.any():
        return None
    columns, causes, others = _explain(context, fitted, lost, sources)
    what = f"never have {sample.outcome_name!r}"
    if sample.treatment and step.role == "propensity":
        what = f"never have some value of {sample.treatment!r}"
    names = listing([*columns, *others], len(columns) + len(others))
    causes.append(
        f"There is separation in {MODELS[step.role]}: by {names}, some kinds of row "
        f"({lost.sum():,} in all) {what}."
    )
    return Gap(lost, (*columns, *others), tuple(causes))


def _explain(
    context: Context, fitted: StepFit, rows: np.ndarray, sources: dict[str, np.ndarray]
) -> tuple[list[str], list[str], list[str]]:
    """Return `explain`'s account of the directions along which these rows are separated."""
    design = fitted.step.design
    assert design
    others = design.matrix[fitted.rows[~rows[fitted.rows]]]
    if not (null := null_space(others.T @ others)).size:
        others = design.matrix[fitted.rows[fitted.possible(context)[fitted.rows].all(axis=1)]]
        null = null_space(others.T @ others)
    distances = design.matrix[rows] @ null
    directions = null @ distances.T @ distances
    return explain(context.sample, design, directions, rows, context.present, sources)


def _refuse_disjoint(context: Context, fitted: StepFit) -> NoReturn:
    """Refuse groups that have no row in common, which no pooling could compare."""
    sample, step = context.sample, fitted.step
    assert step.design
    scores = fitted.terms(context)[fitted.rows] @ fitted.limit.directions[0][:, 1:]
    direction = np.linalg.lstsq(step.design.matrix[fitted.rows], scores)[0]
    names = culprits(np.array(step.design.names), direction.T)
    what = "whether the outcome is missing"
    if sample.treatment and step.role == "propensity":
        what = repr(sample.treatment)
    raise InputError(
        f"{_opening(context)}Separation in {MODELS[step.role]}: {names} can tell {what} perfectly, "
        f"so the groups do not overlap at all. Remove or coarsen these terms in `{step.role}`, or "
        "use fewer terms."
    )


def _note_certain(context: Context, fitted: StepFit) -> None:
    """Say which rows the separation that is left has given a weight of 0 or 1."""
    sample, step = context.sample, fitted.step
    certain = np.isin(np.arange(sample.n), fitted.rows) & ~fitted.possible(context).all(axis=1)
    of_arms = sample.treatment and step.role == "propensity"
    if not of_arms:
        certain &= sample.observed
    if not certain.any():
        return
    names = listing(_explain(context, fitted, certain, {})[2])
    if of_arms:
        code = "outside-the-target"
        what = f"lie outside the {context.settings.estimand.upper()}'s population, with weight 0"
    else:
        code, what = "always-observed", "are always observed, and stand for themselves alone"
    context.findings.note(
        code,
        f"There is separation in {MODELS[step.role]} that the estimand does not mind: by {names}, "
        f"{certain.sum():,} of the rows {what}.",
        rows=int(certain.sum()),
    )

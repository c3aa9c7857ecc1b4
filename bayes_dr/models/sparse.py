"""What the data cannot estimate and the estimand needs: it is refused, or on request pooled.

To pool a level or a direction is to give it no coefficient of its own (see `penalty.complement`).
Separation that only gives rows a weight of 0 or 1 needs neither, and is fitted at its limit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_dr.core.estimands import POPULATIONS, targets
from bayes_dr.core.linear_algebra import null_space, terms_in
from bayes_dr.core.process import Participation, Step
from bayes_dr.errors import InputError
from bayes_dr.formula.support import Gap, explain, find_gap
from bayes_dr.io.columns import listing
from bayes_dr.models import glm
from bayes_dr.models.context import Context
from bayes_dr.models.regression import culprits
from bayes_dr.models.separation import Limit, fit_to_limit

MODELS = {"propensity": "the propensity model", "response": "the model for being observed"}


def pool_or_refuse(context: Context, gap: Gap) -> None:
    """Record a gap that is about to be pooled, or refuse it with every other that the data have."""
    if context.settings.sparse == "pool":
        context.record_pooled(gap)
        return
    gaps = filter(None, [gap, *_gaps(context)])
    causes = dict.fromkeys(cause for each in gaps for cause in each.causes)
    raise InputError(
        f"{_opening(context)}The data cannot estimate some levels or directions. "
        f"{' '.join(causes)} Use sparse='pool' (--sparse pool), which gives these no coefficient "
        "of their own and counts the rows. Or merge the levels, or remove the terms or those rows "
        "(the estimate then describes the remaining rows only)."
    )


def _opening(context: Context) -> str:
    return "Balance cannot be reached. " if context.settings.weighting else ""


def _gaps(context: Context) -> Iterator[Gap | None]:
    """Yield what the outcome model lacks in each arm, and what each step does."""
    sample = context.sample
    for arms in [sample.arms] if sample.pooled else [(arm,) for arm in sample.arms]:
        rows = context.present & sample.observed & np.isin(sample.group, arms)
        yield outcome_gap(context, arms, rows) if rows.any() else None
    for step in sample.steps:
        if step.design and not isinstance(step, Participation) and can_fail(context, step):
            yield _separation(context, step)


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

    fit: glm.LikelihoodFit
    rows: np.ndarray  # the positions of those that it is fitted to
    x: np.ndarray  # (n, terms)
    possible: np.ndarray  # (n, categories) bool: those that separation does not rule out


def can_fail(context: Context, step: Step) -> bool:
    """Return whether a step has rows in each of its categories, and so a regression to fit."""
    rows = context.present & step.at_risk(context.sample)
    return len(np.unique(step.passed(context.sample)[rows])) == len(step.labels(context.sample))


def fit_step(context: Context, step: Step) -> dict[int | None, StepFit]:
    """Fit a step's regression. Return it with the rows in each arm, and under None in their own.

    Separation that the estimand minds is pooled or refused. Any other rows stay at their limit.
    """
    assert step.design
    limit, rows = _limit(context, step)
    design, settings = context.conditioned(step.design), context.settings
    terms: dict[int | None, np.ndarray] = {None: design.matrix, **dict(enumerate(design.by_arm))}
    possible, fit = {arm: limit.possible(x) for arm, x in terms.items()}, limit.fit
    if gap := _separation(context, step):
        overlapping = rows[possible[None][rows].all(axis=1)]
        if not len(overlapping):
            raise _disjoint(context, step)
        pool_or_refuse(context, gap)
        basis = context.pooled(step.design, design.matrix[overlapping], None)
        terms = {arm: x @ basis for arm, x in terms.items()}
        possible = {arm: x | _lost(context, step, x)[:, None] for arm, x in possible.items()}
        fit = glm.fit_choice(
            terms_in(terms[None], rows),
            step.passed(context.sample)[rows],
            limit.categories,
            fit.weights,
            settings.link,
            settings.nu,
            possible[None][rows],
        )
        fit = replace(fit, escape=None, converged=fit.converged and fit.escape is None)
    context.check_convergence(fit, MODELS[step.role])
    _note_certain(context, step, _mask(context, rows) & ~possible[None].all(axis=1))
    return {arm: StepFit(fit, rows, terms[arm], possible[arm]) for arm in terms}


def _mask(context: Context, rows: np.ndarray) -> np.ndarray:
    return np.bincount(rows, minlength=context.sample.n) > 0


def _limit(context: Context, step: Step) -> tuple[Limit, np.ndarray]:
    """Return a step's regression with nothing pooled, and the positions of its rows."""
    sample, design = context.sample, step.design
    link = context.settings.link, context.settings.nu
    assert design

    def compute() -> tuple[Limit, np.ndarray]:
        at_risk, category = context.present & step.at_risk(sample), step.passed(sample)
        if step.role != "propensity":  # a resample may leave an arm in which no row fails
            at_risk &= np.isin(sample.group, sample.group[at_risk & (category == 0)])
        rows, count = np.flatnonzero(at_risk), len(step.labels(sample))
        x, weights = terms_in(context.conditioned(design).matrix, rows), context.weights.value[rows]
        penalty = partial(context.penalty, design)
        return fit_to_limit(x, category[rows], count, weights, link, penalty), rows

    return context.shared(("limit", step.role, design, link), compute)


def _possible(context: Context, step: Step) -> np.ndarray:
    assert step.design
    return _limit(context, step)[0].possible(context.conditioned(step.design).matrix)


def _assigns_arms(context: Context, step: Step) -> bool:
    return bool(context.sample.treatment) and step.role == "propensity"


def _relevant(context: Context, possible: np.ndarray | None = None) -> np.ndarray:
    """Return the rows of any kind that the estimand's population has, given their possible arms."""
    sample, over = context.sample, POPULATIONS[context.settings.estimand]
    if not sample.treatment or over == "all" or not sample.propensity:
        return np.ones(sample.n, dtype=bool)
    if possible is None:
        possible = _possible(context, sample.step("propensity"))
    return np.asarray(possible.all(axis=1)) if over == "overlap" else possible[:, over]


def _lost(context: Context, step: Step, possible: np.ndarray) -> np.ndarray:
    """Return the rows that matter to the estimand and can never show some arm's outcome."""
    if _assigns_arms(context, step):
        return _relevant(context, possible) & ~possible.all(axis=1)
    never = ~possible[:, 1]
    return never & _relevant(context) if never.any() else never


def _separation(context: Context, step: Step) -> Gap | None:
    """Return the separation in a step that the estimand minds."""
    limit, rows = _limit(context, step)
    if not limit.directions:
        return None
    sample, at_risk, possible = context.sample, _mask(context, rows), _possible(context, step)
    lost = at_risk & _lost(context, step, possible)
    if not possible[rows].all(axis=1).any():  # which leaves even the ATO no population
        lost = at_risk
    if not lost.any():
        return None
    sources = {context.who_shows(sample.arms): at_risk & sample.observed}
    what = repr(sample.outcome_name)
    if _assigns_arms(context, step):
        sources = {context.who(arm): at_risk & (sample.group == arm) for arm in sample.arms}
        what = f"some value of {sample.treatment!r}"
    columns, causes, others = _explain(context, step, lost, sources)
    names = (*columns, *others)
    causes.append(
        f"There is separation in {MODELS[step.role]}: by {listing(names, len(names))}, some kinds "
        f"of row ({lost.sum():,} in all) never have {what}."
    )
    return Gap(lost, names, tuple(causes))


def _explain(
    context: Context, step: Step, separated: np.ndarray, sources: dict[str, np.ndarray]
) -> tuple[list[str], list[str], list[str]]:
    """Return `explain`'s account of the directions along which these rows are separated."""
    design, rows = step.design, _limit(context, step)[1]
    assert design
    others = design.matrix[rows[~separated[rows]]]
    if not (null := null_space(others.T @ others)).size:  # then they run off with other rows
        others = design.matrix[rows[_possible(context, step)[rows].all(axis=1)]]
        null = null_space(others.T @ others)
    distances = design.matrix[separated] @ null
    directions = null @ distances.T @ distances
    return explain(context.sample, design, directions, separated, context.present, sources)


def _disjoint(context: Context, step: Step) -> InputError:
    """Return the error for groups that have no kind of row in common, and cannot be compared."""
    design, (limit, rows) = step.design, _limit(context, step)
    assert design
    scores = context.conditioned(design).matrix[rows] @ limit.directions[0][:, 1:]
    names = culprits(np.array(design.names), np.linalg.lstsq(design.matrix[rows], scores)[0].T)
    what = "whether the outcome is missing"
    if _assigns_arms(context, step):
        what = repr(context.sample.treatment)
    return InputError(
        f"{_opening(context)}Separation in {MODELS[step.role]}: {names} can tell {what} perfectly, "
        f"so the groups do not overlap at all. Remove or coarsen these terms in `{step.role}`, or "
        "use fewer terms."
    )


def _note_certain(context: Context, step: Step, certain: np.ndarray) -> None:
    """Say which rows separation has given a weight of 0 or 1."""
    code, what = "always-observed", "are always observed, and stand for themselves alone"
    if _assigns_arms(context, step):
        code = "outside-the-target"
        what = f"lie outside the {context.settings.estimand.upper()}'s population, with weight 0"
    else:
        certain = certain & context.sample.observed
    if certain.any():
        names = listing(_explain(context, step, certain, {})[2])
        context.findings.note(
            code,
            f"There is separation in {MODELS[step.role]} that the estimand does not mind: by "
            f"{names}, {certain.sum():,} of the rows {what}.",
            rows=int(certain.sum()),
        )

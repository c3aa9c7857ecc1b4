"""A population cut into classes of propensity, or into cells of propensity and prediction."""

import numpy as np

from bayes_dr.core.linear_algebra import independent
from bayes_dr.core.tape import Node, solution
from bayes_dr.errors import InputError
from bayes_dr.estimators.strata import Classes, classify
from bayes_dr.models.target import TargetRows


def _cut(population: TargetRows, score: Node, count: int, what: str) -> Classes:
    """Return the classes between the whole sample's quantiles of a score, unless one is empty."""
    context = population.context
    if count > context.sample.n:
        raise InputError(f"{context.sample.n} rows cannot fill {count} `classes`. Use fewer.")
    key = ("classes", score, count, population.arm, population.over)
    return context.shared(key, lambda: context.fit(fit_classes, population, score, count, what))


def propensity_classes(population: TargetRows, count: int) -> Classes:
    """Return the classes of π̂, each of which has someone to speak for its members."""
    score = population.context.shared(("score", population.score_key), lambda: population.score)
    return _cut(population, score, count, "π̂")


def fit_classes(population: TargetRows, score: Node, count: int, what: str) -> Classes:
    """Cut a score, and refuse a class that has members and no outcome."""
    context = population.context
    classes = context.shared((score, count), lambda: classify(score, context.weights, count))
    if classes.count < count:
        context.findings.note(
            "tied-classes", f"Ties in {what} leave {classes.count} of the {count} classes."
        )
    seen = np.bincount(classes.label, population.seen, classes.count)
    inside = np.bincount(classes.label, population.inside, classes.count)
    for empty in np.flatnonzero((seen == 0) & (inside > 0)):
        raise InputError(
            f"Stratum {empty + 1} of {classes.count} by {what} is empty: it has "
            f"{inside[empty]:.0f} rows to estimate for, and no {context.who(population.arm)} that "
            f"show {context.sample.outcome_name!r}. Use fewer strata, with an option such as "
            f"classes={max(classes.count - 2, 1)}."
        )
    return classes


def per_shown(classes: Classes, population: TargetRows, values: Node) -> Node:
    """Return each class's sum of `values` over its weight of shown rows; 0 if it has none."""
    shown = classes.sums(population.shown)
    if shown.value.all():
        return classes.sums(values) / shown
    return classes.sums(values) * (shown.value > 0) / (shown + (shown.value == 0))


def class_weights(population: TargetRows, count: int, members: Node) -> Node:
    """Return the weights by which each class's shown rows stand for its `members`."""
    classes = propensity_classes(population, count)
    return population.shown * classes.spread(per_shown(classes, population, members))


def cell_means(population: TargetRows, prediction: Node, count: int) -> tuple[Classes, Node]:
    """Return the cells of π̂ by prediction, and each one's mean outcome.

    A cell with no outcome gets the fit of row and column effects to the rows that have one.
    """
    rows = propensity_classes(population, count)
    columns = _cut(population, prediction, count, "the prediction")
    cells = rows.cross(columns)
    means = per_shown(cells, population, population.shown * population.y)
    empty = cells.sums(population.shown).value == 0
    if not empty.any():
        return cells, means
    row, column = np.divmod(np.arange(cells.count), columns.count)
    x = np.vstack([np.eye(rows.count)[:, row], np.eye(columns.count)[1:, column]])
    return cells, means + population.context.fit(fit_cells, population, cells, x, count) * empty


def fit_cells(population: TargetRows, cells: Classes, x: np.ndarray, count: int) -> Node:
    """Return the least-squares fit of the terms `x`, (p, cells), to the outcomes in the cells."""
    shown, totals = cells.sums(population.shown), cells.sums(population.shown * population.y)
    empty = shown.value == 0
    needed = empty & (np.bincount(cells.label, population.inside, cells.count) > 0)
    kept = independent((x * ~empty) @ x.T)
    if not kept.all() and independent((x * (needed | ~empty)) @ x.T).sum() > kept.sum():
        raise InputError(
            "Too many cells of π̂ by prediction are empty for row and column effects to fill "
            f"them. Use fewer strata, with an option such as classes={max(count - 2, 1)}."
        )
    if needed.any():
        population.context.findings.note(
            "empty-cells",
            f"{needed.sum()} of the {cells.count} cells had none of the "
            f"{population.context.who(population.arm)} with an outcome, and were filled by the "
            "additive row + column model.",
        )
    x = x[kept]
    gram = (x * shown.value) @ x.T
    effects = np.linalg.solve(gram, x @ totals.value)
    return x.T @ solution(effects, x @ (totals - shown * (effects @ x)), lambda: gram)


def check_ties(population: TargetRows, count: int) -> None:
    """Warn if the sandwich takes a cut among ties as fixed, and so loses the error in π̂.

    In one sample that errs on the safe side. With two, that error is the reference survey's.
    """
    if population.estimand.within_sample or population.context.settings.se != "sandwich":
        return
    axis = propensity_classes(population, count).axes[0][0]
    held = any(not axis.quantiles.windows[cut][1] for cut in axis.cuts)
    if held and len(np.unique(axis.quantiles.ordered)) > 2 * count:
        population.context.findings.warn(
            "classes-cut-among-ties",
            "The classes of π̂ are cut among tied values, where the sandwich misses part of the "
            "population's sampling error, so the interval may be too narrow. Use se='bootstrap'.",
        )

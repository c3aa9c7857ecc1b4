"""A population cut into classes of propensity, or into cells of propensity and prediction."""

from functools import partial

import numpy as np

from bayes_dr.core.linear_algebra import independent
from bayes_dr.errors import InputError
from bayes_dr.frequentist.population import Population
from bayes_dr.frequentist.stack import Stack, StackedClasses, fit_cells
from bayes_dr.frequentist.strata import Classes, classify
from bayes_dr.frequentist.tape import Node, solution

Partition = Classes | StackedClasses


def _cut(population: Population, score: Node, count: int, what: str) -> Partition:
    """Return the classes between the whole sample's quantiles of a score, unless one is empty."""
    context = population.context
    if count > context.sample.n:
        raise InputError(f"{context.sample.n} rows cannot fill {count} `classes`. Use fewer.")

    key = ("classes", score, count, population.arm)
    if isinstance(context, Stack):
        return context.shared(key, partial(context.classify, score, count, population.seen))

    def compute() -> tuple[Classes, bool]:
        classes = classify(score, context.weights, count)
        if classes.count < count:
            context.notes.append(f"Ties in {what} leave {classes.count} of the {count} classes.")
        return classes, bool(np.bincount(classes.label, population.seen, classes.count).all())

    classes, all_shown = context.shared(key, compute)
    if not all_shown:
        _refuse_empty(population, classes, what)
    return classes


def propensity_classes(population: Population, count: int) -> Partition:
    """Return the classes of π̂, each of which has someone to speak for its members."""
    score = population.context.shared(("score", population.score_key), lambda: population.score)
    return _cut(population, score, count, "π̂")


def _refuse_empty(population: Population, classes: Classes, what: str) -> None:
    seen = np.bincount(classes.label, population.seen, classes.count)
    inside = np.bincount(classes.label, population.inside, classes.count)
    for empty in np.flatnonzero((seen == 0) & (inside > 0)):
        context = population.context
        raise InputError(
            f"Stratum {empty + 1} of {classes.count} by {what} is empty: it has "
            f"{inside[empty]:.0f} rows to estimate for, and no {context.who(population.arm)} that "
            f"show {context.sample.outcome_name!r}. Use fewer strata, with an option such as "
            f"classes={max(classes.count - 2, 1)}."
        )


def per_shown(classes: Partition, population: Population, values: Node) -> Node:
    """Return each class's sum of `values` over its weight of shown rows; 0 if it has none."""
    shown = classes.sums(population.shown)
    if shown.value.all():
        return classes.sums(values) / shown
    return classes.sums(values) * (shown.value > 0) / (shown + (shown.value == 0))


def class_weights(population: Population, count: int, members: Node) -> Node:
    """Return the weights by which each class's shown rows stand for its `members`."""
    classes = propensity_classes(population, count)
    return population.shown * classes.spread(per_shown(classes, population, members))


def cell_means(population: Population, prediction: Node, count: int) -> tuple[Partition, Node]:
    """Return the cells of π̂ by prediction, and each one's mean outcome.

    A cell with no outcome gets the fit of row and column effects to the rows that have one.
    """
    rows = propensity_classes(population, count)
    columns = _cut(population, prediction, count, "the prediction")
    cells = rows.cross(columns)  # type: ignore[arg-type]  # one context made both
    outcomes = population.shown * population.y
    means, shown = per_shown(cells, population, outcomes), cells.sums(population.shown)
    empty = shown.value == 0
    if not empty.any():
        return cells, means

    row, column = np.divmod(np.arange(cells.count), columns.count)
    x = np.vstack([np.eye(rows.count)[:, row], np.eye(columns.count)[1:, column]])
    if isinstance(cells, StackedClasses):
        return cells, means + fit_cells(x, shown, cells.sums(outcomes)) * empty
    needed = empty & (np.bincount(cells.label, population.inside, cells.count) > 0)
    kept = independent((x * ~empty) @ x.T)
    if not kept.all() and independent((x * (needed | ~empty)) @ x.T).sum() > kept.sum():
        raise InputError(
            "Too many cells of π̂ by prediction are empty for row and column effects to fill "
            f"them. Use fewer strata, with an option such as classes={max(count - 2, 1)}."
        )
    if needed.any():
        population.context.notes.append(
            f"{needed.sum()} of the {cells.count} cells had none of the "
            f"{population.context.who(population.arm)} with an outcome, and were filled by the "
            "additive row + column model."
        )
    x, totals = x[kept], cells.sums(outcomes)
    gram = (x * shown.value) @ x.T
    effects = np.linalg.solve(gram, x @ totals.value)
    fitted = x.T @ solution(effects, x @ (totals - shown * (effects @ x)), lambda: gram)
    return cells, means + fitted * empty

"""Weights that balance the propensity model's terms x exactly, in place of the likelihood's 1/π̂.

With w the case weights and A marking the rows of an arm, the weights v solve:

- entropy (Hainmueller 2012): v = exp(x'b) in each arm, with Σ w A v x = Σ w x.
- tilting (Graham, Pinto and Egel 2012): v = 1 + exp(x'b) in each arm, with the same equations.
- cbps (Imai and Ratkovic 2014, just-identified): v = 1/π and 1/(1 - π) from one logit, with
  Σ w A x / π = Σ w (1 - A) x / (1 - π). The arms then match each other, and not the whole.

Over one group, as for the ATT, all three are v = exp(x'b), matched to that group's totals. Where an
arm has missing outcomes, w A is kept to the rows that show theirs, over their probability of that.
"""

from contextlib import suppress

import numpy as np

from bayes_dr.core.estimands import POPULATIONS, Estimand
from bayes_dr.core.raking import obstacles
from bayes_dr.core.tape import Node
from bayes_dr.errors import InputError
from bayes_dr.formula.support import find_gap
from bayes_dr.io.columns import listing
from bayes_dr.models.context import Context
from bayes_dr.models.penalty import weak_ridge
from bayes_dr.models.propensity import propensities, responses, weights_key
from bayes_dr.models.raking import raked
from bayes_dr.models.sparse import fit_step, pool_or_refuse

_NOTHING = 1e-8  # of the mean ratio
_CURE = (
    "Remove or coarsen such terms in `propensity`, or keep only the rows that overlap (the "
    "estimate then describes those only). sparse='pool' settles for approximate balance."
)


def balancing_weight(context: Context, target: Estimand, *, nr: bool) -> Node:
    """Return each row's POP or NR weight for a target that lacks some outcomes."""
    kind, arm, over = str(context.settings.weighting), target.arm, target.over
    if nr and kind == "entropy":  # matched to the rows that lack the outcome, it is tilting
        kind = "tilting"
    if nr and over == arm:
        odds = 1 / responses(context)[arm] - 1
        lacking = _case_weights(context, arm) * ~context.sample.observed
        whom = f"{context.who(arm)} without an outcome"
        return odds * _matched(context, arm, _cases(context, arm) * odds, lacking, whom)

    wanted = POPULATIONS[context.settings.estimand]
    if context.sample.treatment is None and wanted == 1:  # the respondents need no weights
        wanted = "all"
    try:
        ratios = _ratios(context, kind, over)
    except InputError:
        if over in (wanted, "all") or context.sample.treatment:
            raise
        ratios = _ratios(context, "cbps", "all")
        context.findings.note(
            "balancing-fallback",
            "No weights make the respondents match the nonrespondents alone, so the mean of those "
            "is weighted by the odds of weighting='cbps'. The population's mean is not affected.",
        )
    if over == wanted:
        _record_probabilities(context, kind, over, ratios)
    inverse = ratios[arm] + float(over == "all" and kind != "entropy")
    return inverse / responses(context).get(arm, 1.0) - float(nr and target.includes_seen)


def _ratios(context: Context, kind: str, over: int | str) -> dict[int, Node]:
    """Return exp(x'b) for each arm."""
    kind = kind if over == "all" else "entropy"

    def compute() -> dict[int, Node]:
        if kind == "cbps":
            return _mutual(context)
        return {arm: _one_sided(context, kind, arm, over) for arm in context.sample.arms}

    return context.shared(("balanced", weights_key(context), kind, over), compute)


def _case_weights(context: Context, group: int) -> Node:
    return context.weights * (context.sample.group == group)


def _cases(context: Context, arm: int) -> Node:
    return context.weights * context.sample.seen(arm)


def _start(context: Context, group: int) -> Node:
    """Return the weights by which the rows that show a group's outcome stand for that group."""
    response = responses(context).get(group)
    return _cases(context, group) / response if response else _case_weights(context, group)


def _one_sided(context: Context, kind: str, arm: int, over: int | str) -> Node:
    start = _start(context, arm)
    if over == arm and arm not in responses(context):
        return Node(np.ones(context.sample.n))
    if isinstance(over, int):
        # A mean for the nonrespondents that is only shown beside the estimand has a fallback.
        exact = over != POPULATIONS[context.settings.estimand]
        goal = _case_weights(context, over)
        return _matched(context, arm, start, goal, context.who(over), exact=exact)
    if kind == "entropy":
        return _matched(context, arm, start, context.weights, "whole sample")
    rest = "other rows" if context.sample.treatment else context.who(0)
    return _matched(context, arm, start, context.weights - start, rest)


def _matched(
    context: Context, arm: int, start: Node, goal: Node, whom: str, *, exact: bool = False
) -> Node:
    """Return the ratios by which `start` comes to have the totals of `goal`."""
    design = context.sample.propensity
    assert design
    x, rows, who = context.conditioned(design).matrix, start.value > 0, context.who(arm)
    ratios = raked(x, start, x.T @ goal) or _pooled(context, arm, start, goal, exact)
    if ratios is None:
        x = design.matrix
        why = _out_of_range(context, x[rows], start.value[rows], goal.value @ x, who, whom)
        raise InputError(
            f"Balance cannot be reached: no weights make the {who} match the {whom}. {why}"
        )
    used = ratios.value[rows]
    if idle := int((used < _NOTHING * used.mean()).sum()):
        context.findings.note(
            "zero-balancing-weights",
            f"To match the {whom}, {idle:,} of the {len(used):,} {who} have weight 0.",
        )
    return ratios


def _pooled(context: Context, arm: int, start: Node, goal: Node, exact: bool) -> Node | None:
    """Return `_matched`'s ratios without what the arm's rows lack; failing that, under a ridge."""
    design, rows = context.sample.propensity, start.value > 0
    assert design
    x = context.conditioned(design).matrix
    if gap := find_gap(
        context.sample, design, rows, {arm: goal.value > 0}, context.who_shows([arm])
    ):
        pool_or_refuse(context, gap)
    if context.settings.sparse != "pool":
        return None
    if (basis := context.pooled(design, x[rows], None)) is not None:
        x = x @ basis
    if (ratios := raked(x, start, x.T @ goal)) or exact:
        return ratios
    context.findings.warn(
        "approximate-balance",
        "No weights balance every term exactly. Under sparse='pool' their coefficients were shrunk "
        "by a ridge, which leaves some imbalance. See diagnostics().",
    )
    return raked(x, start, x.T @ goal, weak_ridge(context.penalty(design, basis), rows.sum()))


def _mutual(context: Context) -> dict[int, Node]:
    """Return each group's odds against itself, under the logit that makes the two groups match.

    With z = x in group 0 and -x in group 1, the equations are Σ w exp(z'b) z = -Σ w z.
    """
    design, second = context.sample.propensity, context.sample.group == 1
    assert design
    start, sign = _start(context, 0) + _start(context, 1), np.where(second, -1.0, 1.0)[:, None]
    z = context.conditioned(design).matrix * sign
    own, overlapping = raked(z, start, 0 - z.T @ start), np.ones(len(z), dtype=bool)
    if own is None:  # the equations have a root just where the logit's likelihood has one
        fitted = fit_step(context, context.sample.step("propensity"))[None]
        overlapping[:] = fitted.possible.all(axis=1)
        z, start = fitted.x * sign, start * overlapping
        own = raked(z, start, 0 - z.T @ start)
    if own is None:
        rows, z = start.value > 0, design.matrix * sign
        terms = obstacles(z[rows].T, start.value[rows], -start.value @ z)
        raise InputError(
            f"Balance cannot be reached: no logit makes the {context.who(1)} match the "
            f"{context.who(0)}. {listing(design.names[j] for j in terms)} can tell them apart "
            f"perfectly in some rows. {_CURE}"
        )
    odds = own * second + (1 / own) * ~second  # against group 1
    return {0: 1 / odds, 1: odds * overlapping}


def _out_of_range(
    context: Context, x: np.ndarray, weights: np.ndarray, totals: np.ndarray, who: str, whom: str
) -> str:
    """Name the terms whose means lie outside the range of the rows `x`."""
    design = context.sample.propensity
    assert design
    terms = obstacles(x.T, weights, totals)
    if len(terms) != 1:
        return (
            f"The means of {listing((design.names[j] for j in terms), 20)} among the {whom} lie, "
            f"taken together, outside the values of the {who}. {_CURE}"
        )
    j = terms[0]
    ends = np.array([totals[j] / totals[0], x[:, j].min(), x[:, j].max()])
    mean, low, high = (ends * design.scale[j] + design.center[j]).round(12) + 0
    return (
        f"That takes a mean of {mean:.6g} in {design.names[j]!r}, which runs from {low:.6g} to "
        f"{high:.6g} among the {who}. {_CURE}"
    )


def _record_probabilities(
    context: Context, kind: str, over: int | str, ratios: dict[int, Node]
) -> None:
    """Leave the probabilities that the weights imply, scaled to add up to 1, for the diagnostics.

    Entropy weights for everyone imply none, so the likeliest π̂ describes the overlap there.
    """
    if kind == "entropy" and over == "all":
        with suppress(InputError):  # some kind of row is always observed, which does no harm
            propensities(context)
        return
    odds = {arm: ratio.value for arm, ratio in ratios.items()}
    if context.sample.treatment is None:
        shares = [odds[1], np.ones_like(odds[1])]
    else:
        shares = [1 / (each + (over == "all")) for each in odds.values()]
    context.probabilities["propensity"] = (np.array(shares) / np.sum(shares, axis=0)).T

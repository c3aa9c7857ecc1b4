"""The estimators of Kang and Schafer (2007), whose equation numbers these are, and TMLE.

Each is written once, for any arm and population, as every row's part in a ratio of two sums. The
mean is Σ total / Σ mass, and a regression on z solves Σ z (total - mass × fitted) = 0.
"""

from collections.abc import Callable
from typing import NamedTuple

from bayes_dr.core.tape import Node
from bayes_dr.estimators.bases import propensity_basis
from bayes_dr.estimators.cells import cell_means, check_ties, class_weights, per_shown
from bayes_dr.estimators.strata import Quantiles
from bayes_dr.estimators.targeting import targeted
from bayes_dr.models.outcome import Variant, canonical, predict
from bayes_dr.models.propensity import weights_key
from bayes_dr.models.target import TargetRows


class Parts(NamedTuple):
    """Each row's part in the numerator and in the denominator of an estimate."""

    total: Node
    mass: Node


def _weighted(p: TargetRows, weights: Node) -> Parts:
    return Parts(weights * p.y, weights)


def _averaged(p: TargetRows, prediction: Node) -> Parts:
    return Parts(p.members * prediction, p.members)


def _completed(p: TargetRows, prediction: Node) -> Node:
    """Return the total of the outcomes where they are known, and of the predictions elsewhere."""
    return p.known * p.y + p.lacking * prediction


def _scaled(weights: Node, like: Node) -> Node:
    """Return the weights, scaled to the same sum as `like`."""
    return weights * (like.sum() / weights.sum())


def truncate_and_shrink(
    weights: Node, cases: Node, truncate: float | None, shrink: float
) -> tuple[Node, int]:
    """Cap weights at a quantile, and shrink them toward their mean. Also count the rows capped."""
    capped = 0
    if truncate is not None:
        quantile = Quantiles(weights, cases, [truncate])
        above = (cases.value > 0) & (weights.value > quantile.values[0] * (1 + 1e-12))
        weights, capped = weights * ~above + quantile[0] * above, int(above.sum())
    if shrink:
        weights = (1 - shrink) * weights + shrink * (cases * weights).sum() / cases.sum()
    return weights, capped


def _adjusted_weights(p: TargetRows, weights: Node, truncate: float | None, shrink: float) -> Node:
    """Return the truncated and shrunk weights times the case weights, and say what was done."""
    weights, capped = truncate_and_shrink(weights, p.cases, truncate, shrink)
    if truncate is not None:
        p.context.findings.warn(
            "weights-truncated",
            f"The weights of {capped} {p.context.who(p.arm)} were truncated at their "
            f"{truncate:g} quantile, as asked. This trades variance for bias.",
        )
    if shrink:
        p.context.findings.warn(
            "weights-shrunk",
            f"The weights were shrunk {100 * shrink:g}% of the way to their mean, as asked. "
            "This trades variance for bias.",
        )
    return p.cases * weights


def naive(p: TargetRows) -> Parts:
    """Average the observed outcomes (section 1.2)."""
    return _weighted(p, p.cases)


def horvitz_thompson(p: TargetRows, truncate: float | None = None, shrink: float = 0) -> Parts:
    """Weight by 1/π̂, and divide by the size of the population (section 2.1)."""
    return Parts(_adjusted_weights(p, p.inverse, truncate, shrink) * p.y, p.members)


def ipw_pop(p: TargetRows, truncate: float | None = None, shrink: float = 0) -> Parts:
    """Weight by 1/π̂, and divide by the sum of the weights (3)."""
    return _weighted(p, _adjusted_weights(p, p.inverse, truncate, shrink))


def ipw_nr(p: TargetRows, truncate: float | None = None, shrink: float = 0) -> Parts:
    """Keep the known outcomes, and weight by (1 - π̂)/π̂ for the rest (4)."""
    return _weighted(
        p, p.known + _scaled(_adjusted_weights(p, p.odds, truncate, shrink), p.lacking)
    )


def strat_pi(p: TargetRows, classes: int = 5, form: str = "pop") -> Parts:
    """Average the mean outcomes of the classes of π̂ (6)."""
    check_ties(p, classes)
    if form == "nr":
        return _weighted(p, p.known + class_weights(p, classes, p.lacking))
    return _weighted(p, class_weights(p, classes, p.members))


def ols(p: TargetRows) -> Parts:
    """Average the outcome model's predictions (7)."""
    return _averaged(p, predict(p))


def strat_pi_m(p: TargetRows, classes: int = 5) -> Parts:
    """Average the mean outcomes of the cells of π̂ by prediction (section 2.4)."""
    check_ties(p, classes)
    cells, means = cell_means(p, predict(p), classes)
    weights = per_shown(cells, p, p.members)
    # The residuals add up to 0 in each cell. They matter to a regression on other covariates.
    residuals = p.shown * (cells.spread(weights) * p.y - cells.spread(weights * means))
    return Parts(p.members * cells.spread(means) + residuals, p.members)


def bc_ols(p: TargetRows, correction: str = "ipw", classes: int = 5) -> Parts:
    """Add a weighted mean of the residuals to the mean prediction (8)."""
    prediction = predict(p)
    residual = p.y - prediction
    if correction == "nr":
        weights = _scaled(p.cases * p.odds, p.lacking)
        return Parts(_completed(p, prediction) + weights * residual, p.members)
    if correction == "stratified":
        weights = class_weights(p, classes, p.members)
    elif correction == "normalized":
        weights = _scaled(p.cases * p.inverse, p.members)
    else:
        weights = p.cases * p.inverse
    return Parts(p.members * prediction + weights * residual, p.members)


def wls(p: TargetRows, form: str = "pop", classes: int = 5) -> Parts:
    """Average the predictions of an outcome model fitted under inverse-propensity weights (10).

    Whatever the family and link, the predictions m satisfy Σ t (y - m) / π̂ = 0.
    """

    def weights(arm: TargetRows) -> Node:
        if arm.complete:  # in a pooled model, the arm that is itself the population
            return arm.cases
        if form == "coarsened":
            return class_weights(arm, classes, arm.members)
        return arm.cases * (arm.odds if form == "nr" else arm.inverse)

    key = ("wls", form, classes, p.over, weights_key(p.context))
    prediction = predict(p, Variant(key, weights=weights))
    total = _completed(p, prediction) if form == "nr" else p.members * prediction
    if not canonical(p.context):  # these add up to 0, but not so when times a covariate
        total = total + weights(p) * (p.y - prediction)
    return Parts(total, p.members)


def pi_cov(p: TargetRows, basis: str = "quintiles", classes: int = 5) -> Parts:
    """Average the predictions of an outcome model that has functions of η among its terms (11, 12).

    Whatever the family and link, Σ t b(η) (y - m) = 0 for each such function b, and for b = 1.
    """
    key = ("pi-cov", basis, classes, p.score_key, p.over == "overlap")
    variant = Variant(key, terms=lambda arm: propensity_basis(arm, basis, classes))
    return _averaged(p, predict(p, variant))


def inv_pi_cov(p: TargetRows) -> Parts:
    """Average the predictions of an outcome model that has 1/π̂ among its terms (section 3.3).

    Whatever the family and link, Σ t (y - m) / π̂ = 0 and Σ t (y - m) = 0.
    """

    def terms(arm: TargetRows) -> list[Node]:
        inverse = arm.inverse
        return [] if arm.complete else [inverse / (inverse.value * arm.seen).max(axis=0)]

    # For a mean, the POP and the NR weight differ by a constant, and so give the same fit.
    key = ("inv-pi-cov", weights_key(p.context), p.over == "overlap")
    return _averaged(p, predict(p, Variant(key, terms=terms)))


def tmle(p: TargetRows, targeting: str = "covariate") -> Parts:
    """Average the predictions m* of targeted maximum likelihood, which stay in the range of y.

    They satisfy Σ t (y - m*) / π̂ = 0 (van der Laan and Rubin 2006).
    """
    context = p.context
    first = context.sample.treatment or p.arm not in context.predictions  # of a mean's targets
    prediction = targeted(p, predict(p), targeting)
    if first:
        context.predictions[p.arm] = prediction
    # The residuals add up to 0. They matter to a regression on other covariates.
    return Parts(p.members * prediction + p.cases * p.inverse * (p.y - prediction), p.members)


ESTIMATORS: dict[str, Callable[..., Parts]] = {
    "naive": naive,
    "ht": horvitz_thompson,
    "ipw-pop": ipw_pop,
    "ipw-nr": ipw_nr,
    "strat-pi": strat_pi,
    "ols": ols,
    "strat-pi-m": strat_pi_m,
    "bc-ols": bc_ols,
    "wls": wls,
    "pi-cov": pi_cov,
    "inv-pi-cov": inv_pi_cov,
    "tmle": tmle,
}

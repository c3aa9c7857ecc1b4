"""The step that makes an outcome model's predictions those of targeted maximum likelihood."""

import numpy as np

from bayes_dr.core.tape import Node
from bayes_dr.models import glm
from bayes_dr.models.regression import fitted_coefficients, fitted_mean
from bayes_dr.models.target import TargetRows

_MARGIN = 0.0005  # of the outcome's range, as in R's tmle


def targeted(p: TargetRows, prediction: Node, targeting: str) -> Node:
    """Return m* = expit(logit m + ε h), on the scale on which the observed y runs from 0 to 1.

    ε solves Σ t (y - m*) / π̂ = 0. It is a logistic regression with h = 1/π̂ and no weights, or
    with h = 1 and the weights 1/π̂ (Gruber and van der Laan 2010).
    """
    context, rows, inverse = p.context, np.flatnonzero(p.seen), p.inverse
    observed, y = p.y[context.sample.observed & context.present], p.y[rows]
    low, high = observed.min(), observed.max()
    if (y == low).all() or (y == high).all():  # which is the limit, as ε runs off
        return prediction * 0.0 + y[0]

    scaled = (prediction - low) / (high - low)
    m = scaled.clip(_MARGIN, 1 - _MARGIN)
    moves = np.abs(m.value - scaled.value)[p.seen | p.inside] * (high - low)
    if moved := np.count_nonzero(moves):
        arm = f" for arm {context.sample.labels[p.arm]!r}" * bool(context.sample.treatment)
        context.findings.note(
            "predictions-clipped",
            f"Before targeting, TMLE clipped {moved:,} of the predictions{arm} to lie "
            f"{_MARGIN:.2%} inside the range of the observed outcomes, {low:g} to {high:g}. "
            f"The largest move was {moves.max():.3g}.",
        )
    eta = (m / (1 - m)).log()
    if targeting == "weight":
        h, weights = Node(np.ones(len(p.y))), (p.cases * inverse)[rows]
    else:
        h, weights = inverse / inverse.value[rows].max(), p.cases[rows]
    offset, term = eta[rows], h[rows]
    fit = glm.fit_shift(
        term.value[None], (y - low) / (high - low), weights.value, offset.value, "logit"
    )
    context.check_convergence(fit, "TMLE's targeting step")
    epsilon = fitted_coefficients(fit, weights, {0: term}, offset)[0]
    return low + (high - low) * fitted_mean(eta + h * epsilon, "logit")

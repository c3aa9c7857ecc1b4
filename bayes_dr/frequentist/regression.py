"""Fitted models as steps of the tape: how their coefficients move with their weights and terms."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from bayes_dr.core.links import inverse_link, mean_derivatives
from bayes_dr.frequentist.glm import LikelihoodFit
from bayes_dr.frequentist.tape import Node, solution


def fitted_coefficients(
    fit: LikelihoodFit, weights: Node, columns: Mapping[int, Node] | None = None
) -> Node:
    """Return the coefficients as the root of the score equations.

    `weights` are those of the fit. `columns` holds, by their position in the first design, the
    terms that were themselves estimated.
    """

    def by_weight(v: np.ndarray) -> np.ndarray:
        return (fit.predictors(v) * fit.terms[1]).sum(axis=0)

    def by_column(j: int, v: np.ndarray) -> np.ndarray:
        bend = (fit.predictors(v) * fit.terms[2][0]).sum(axis=0)
        return fit.weights * (v[j] * fit.terms[1][0] - fit.coefficients[j] * bend)

    estimated = [(column, partial(by_column, j)) for j, column in (columns or {}).items()]
    scores = Node(np.zeros(len(fit.coefficients)), (weights, by_weight), *estimated)
    return solution(fit.coefficients, scores, lambda: fit.information)


def fitted_mean(eta: Node, link: str, nu: float = 4.0) -> Node:
    """Return the mean, or the probability, at each linear predictor."""
    if link == "identity":
        return eta
    value = inverse_link(eta.value, link, nu)
    return Node(value, (eta, lambda g: g * mean_derivatives(eta.value, link, nu)[0]))

"""Fitted models as steps of the tape: how their coefficients move with their weights and terms."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from bayes_dr.core.links import inverse_link, mean_derivatives
from bayes_dr.core.tape import Node, solution
from bayes_dr.models.glm import LikelihoodFit


def fitted_coefficients(
    fit: LikelihoodFit,
    weights: Node,
    columns: Mapping[int, Node] | None = None,
    offset: Node | None = None,
    response: Node | None = None,
) -> Node:
    """Return the coefficients as the root of the score equations.

    `weights` are those of the fit. `columns` holds, by their position in the first design, the
    terms that were themselves estimated, and `offset` is any estimated part of the first predictor.
    `response` is the outcome if that was estimated too, for a score that is it less its mean.
    """

    def by_weight(v: np.ndarray) -> np.ndarray:
        return (fit.predictors(v) * fit.terms[1]).sum(axis=0) - v @ fit.shrinkage

    def by_offset(v: np.ndarray) -> np.ndarray:
        return -fit.weights * (fit.predictors(v) * fit.terms[2][0]).sum(axis=0)

    def by_response(v: np.ndarray) -> np.ndarray:
        return fit.weights * fit.predictors(v)[0]

    def by_column(j: int, v: np.ndarray) -> np.ndarray:
        return fit.weights * v[j] * fit.terms[1][0] + fit.coefficients[j] * by_offset(v)

    estimated = [(column, partial(by_column, j)) for j, column in (columns or {}).items()]
    inputs = (weights, by_weight), (offset, by_offset), (response, by_response)
    scores = Node(np.zeros(len(fit.coefficients)), *inputs, *estimated)
    return solution(fit.coefficients, scores, lambda: fit.information)


def culprits(names: np.ndarray, escape: np.ndarray) -> str:
    """Name the terms that have most to do with a direction of separation, in any predictor."""
    size = np.abs(escape).reshape(-1, len(names)).max(axis=0)
    least = max(0.1 * size[1:].max(initial=0), 1e-6 * size[0])
    chief = [
        repr(str(names[j + 1])) for j in sorted(np.argsort(-size[1:])[:5]) if size[j + 1] > least
    ]
    return ", ".join(dict.fromkeys(chief)) or "the intercept"


def fitted_mean(eta: Node, link: str, nu: float = 4.0) -> Node:
    """Return the mean, or the probability, at each linear predictor."""
    if link == "identity":
        return eta
    value = inverse_link(eta.value, link, nu)
    return Node(value, (eta, lambda g: g * mean_derivatives(eta.value, link, nu)[0]))

"""The functions of the propensity that section 3.3 adds to the outcome model."""

import numpy as np

from bayes_dr.core.tape import Node
from bayes_dr.estimators.cells import propensity_classes
from bayes_dr.estimators.strata import Quantiles
from bayes_dr.models.target import TargetRows


def propensity_basis(population: TargetRows, kind: str, classes: int) -> list[Node]:
    """Return dummies for the classes of η, or a linear or a quadratic spline in it."""
    if kind == "quintiles":
        strata = propensity_classes(population, classes)
        return [strata.spread(Node(dummy)) for dummy in np.eye(strata.count)[1:]]
    eta, weights = population.score, population.context.weights
    if kind == "linear":
        knots = Quantiles(eta, weights, [0.25, 0.5, 0.75])
        return [eta, *(_beyond(eta, knots, j) for j in range(3))]
    upper = _beyond(eta, Quantiles(eta, weights, [0.5]), 0)
    return [eta, eta * eta, upper * upper]


def _beyond(eta: Node, knots: Quantiles, j: int) -> Node:
    return (eta - knots[j]) * (eta.value > knots.values[j] + knots.tolerance)

"""Raking as a step of the tape: how the weights move with their starting values and the totals."""

import numpy as np

from bayes_dr.core.linear_algebra import cross_products, terms_in
from bayes_dr.core.raking import rake
from bayes_dr.core.tape import Node, solution

_LARGEST = 230  # keeps a ratio and its square finite in the rows where they count for nothing


def raked(x: np.ndarray, weights: Node, totals: Node) -> Node | None:
    """Return each row's exp(x'b), with Σ weights exp(x'b) x = totals; None if no b gives that.

    `x` is (n, p), with the intercept first. `core.raking.obstacles` names the terms in the way.

    >>> x = np.array([[1.0, 0], [1, 0], [1, 1], [1, 1]])
    >>> raked(x, Node(np.array([1.0, 1, 1, 0])), Node(np.array([10.0, 4]))).value.round(9)
    array([3., 3., 4., 4.])
    """
    rows = np.flatnonzero(weights.value)
    terms, start = terms_in(x, rows), weights[rows]
    if (found := rake(terms, start.value, totals.value)) is None:
        return None
    if not found.kept.all():
        x, terms, totals = x[:, found.kept], terms[found.kept], totals[found.kept]
    final = start * found.ratios
    b = solution(
        found.coefficients,
        totals - terms @ final,
        lambda: cross_products(terms, final.value, terms),
    )
    return (x @ b).clip(-_LARGEST, _LARGEST).exp()

"""Raking as a step of the tape: how the weights move with their starting values and the totals."""

import numpy as np

from bayes_dr.core.linear_algebra import cross_products, terms_in
from bayes_dr.core.raking import rake
from bayes_dr.core.tape import Node, solution

_LARGEST = 230  # keeps a ratio and its square finite in the rows where they count for nothing


def raked(
    x: np.ndarray, weights: Node, totals: Node, ridge: np.ndarray | None = None
) -> Node | None:
    """Return each row's exp(x'b), with Σ weights exp(x'b) x = totals; None if no b gives that.

    `x` is (n, p), with the intercept first. `core.raking.obstacles` names the terms in the way.
    With a `ridge` R, (p, p), the terms' means fall short of the totals' by R b.

    >>> x = np.array([[1.0, 0], [1, 0], [1, 1], [1, 1]])
    >>> raked(x, Node(np.array([1.0, 1, 1, 0])), Node(np.array([10.0, 4]))).value.round(9)
    array([3., 3., 4., 4.])
    """
    rows = np.flatnonzero(weights.value)
    terms, start = terms_in(x, rows), weights[rows]
    ridge = np.zeros((len(terms),) * 2) if ridge is None else ridge
    if (root := rake(terms, start.value, totals.value, ridge * totals.value[0])) is None:
        return None
    if not (kept := root.kept).all():
        x, terms, totals, ridge = x[:, kept], terms[kept], totals[kept], ridge[kept][:, kept]
    final = start * root.ratios
    b = solution(
        root.coefficients,
        totals - terms @ final - totals[0] * (ridge @ root.coefficients),
        lambda: cross_products(terms, final.value, terms) + ridge * totals.value[0],
    )
    return (x @ b).clip(-_LARGEST, _LARGEST).exp()

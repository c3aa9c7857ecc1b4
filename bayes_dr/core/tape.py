"""Values that remember how they were computed, which gives every estimator its sandwich.

A row's influence is the derivative of the estimate in the log of that row's weight. The estimators
are written as plain formulas in `Node`s, and `gradient` runs the chain rule backwards through them.
At each fitted model, `solution` applies the inverse of its information. That is back-substitution
in the block-triangular bread of the stacked estimating equations, with analytic derivatives. No
derivative is computed until one is asked for.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np

from bayes_dr.core.linear_algebra import solve
from bayes_dr.errors import InputError

# An input, and the map from a derivative in the result to one in that input.
Input = tuple[Any, Callable[[Any], Any]]


def _same(slope: Any) -> Any:
    return slope


class Node:
    """A number or a vector, with the inputs that it came from.

    >>> x = Node(np.array([1.0, 3.0]))
    >>> gradient((x * x).sum(), x)
    array([2., 6.])
    """

    __slots__ = ("inputs", "value")
    __array_ufunc__ = None  # so that `array * node` comes to __rmul__

    def __init__(self, value: Any, *inputs: Input) -> None:
        self.value, self.inputs = value, inputs

    def __add__(self, other: Any) -> "Node":
        return Node(self.value + _plain(other), (self, _same), (other, _same))

    def __sub__(self, other: Any) -> "Node":
        return Node(self.value - _plain(other), (self, _same), (other, np.negative))

    def __rsub__(self, other: Any) -> "Node":
        return Node(other - self.value, (self, np.negative))

    def __mul__(self, other: Any) -> "Node":
        a, b = self.value, _plain(other)
        return Node(a * b, (self, lambda g: g * b), (other, lambda g: g * a))

    def __truediv__(self, other: Any) -> "Node":
        b = _plain(other)
        ratio = self.value / b
        return Node(ratio, (self, lambda g: g / b), (other, lambda g: -g * ratio / b))

    def __rtruediv__(self, other: Any) -> "Node":
        return Node(other) / self

    def __rmatmul__(self, matrix: np.ndarray) -> "Node":
        return Product(matrix, self)

    def __getitem__(self, index: Any) -> "Node":
        """Take the elements at `index`, which names none twice."""

        def scatter(g: Any) -> np.ndarray:
            full = np.zeros(len(self.value))
            full[index] = g
            return full

        return Node(self.value[index], (self, scatter))

    def __radd__(self, other: Any) -> "Node":
        return self + other

    def __rmul__(self, other: Any) -> "Node":
        return self * other

    def take(self, index: np.ndarray) -> "Node":
        """Take the elements at `index`, which may name one many times."""
        return linear(self, lambda x: x[index], lambda g: np.bincount(index, g, len(self.value)))

    def sum(self) -> "Node":
        """Add up the elements."""
        return Node(np.add.reduce(self.value), (self, _same))

    def log(self) -> "Node":
        """Take logarithms."""
        return Node(np.log(self.value), (self, lambda g: g / self.value))

    def exp(self) -> "Node":
        """Exponentiate."""
        value = np.exp(self.value)
        return Node(value, (self, lambda g: g * value))

    def clip(self, low: float, high: float) -> "Node":
        """Move the elements into these bounds."""
        value = np.minimum(np.maximum(self.value, low), high)
        return Node(value, (self, lambda g: g * (value == self.value)))


class Product(Node):
    """A matrix times a vector."""

    __slots__ = ("matrix",)

    def __init__(self, matrix: np.ndarray, vector: Node) -> None:
        super().__init__(matrix @ vector.value, (vector, lambda g: g @ matrix))
        self.matrix = matrix


class Mixed(Node):
    """A vector whose elements each come from any of their inputs' elements."""

    __slots__ = ()


def linear(vector: Node, function: Callable[[Any], Any], transpose: Callable[[Any], Any]) -> Node:
    """Apply a linear function that is given with its transpose, rather than as a matrix."""
    return Mixed(function(vector.value), (vector, transpose))


def concatenate(vectors: Sequence[Node]) -> Node:
    """Lay vectors end to end."""
    ends = np.cumsum([0, *(len(vector.value) for vector in vectors)])
    pulls = (itemgetter(slice(*run)) for run in pairwise(ends))
    values = np.concatenate([vector.value for vector in vectors])
    return Mixed(values, *zip(vectors, pulls, strict=True))


def _plain(x: Any) -> Any:
    return x.value if isinstance(x, Node) else x


def solution(value: np.ndarray, equations: Node, information: Callable[[], np.ndarray]) -> Node:
    """Return `value` as the root of `equations`, which were evaluated with it held fixed.

    `information` gives minus their derivative in the root, a symmetric matrix.
    """

    def through(g: np.ndarray) -> np.ndarray:
        solved = solve(information(), g)
        if solved is None:
            raise InputError(
                "The sandwich has no standard error to give: the information matrix of a fitted "
                "model is singular. Use fewer terms in the formulas, or se='bootstrap'."
            )
        return solved

    return Node(value, (equations, through))


def _visit(node: Node, order: dict[Node, None]) -> None:
    """Add a node to `order`, after its inputs."""
    for source, _ in node.inputs:
        if isinstance(source, Node) and source not in order:
            _visit(source, order)
    order[node] = None


def inputs_first(result: Node) -> list[Node]:
    """Return a node and all that it came from, each after its inputs."""
    order: dict[Node, None] = {}
    _visit(result, order)
    return list(order)


def gradient(result: Node, leaf: Node) -> np.ndarray:
    """Return the derivative of the number `result` in each element of `leaf`."""
    slopes: dict[Node, Any] = {result: 1.0}
    for node in reversed(inputs_first(result)):
        if not node.inputs:
            continue
        slope = slopes.pop(node)
        if np.ndim(slope) < np.ndim(node.value):
            slope = np.full(len(node.value), slope)
        for source, pull in node.inputs:
            if isinstance(source, Node):
                part = pull(slope) if np.ndim(source.value) else np.sum(pull(slope))
                slopes[source] = slopes[source] + part if source in slopes else part
    return slopes.get(leaf, 0.0) + np.zeros_like(leaf.value)


def slopes_by_row(result: Node, rows: np.ndarray) -> tuple[list[Node], np.ndarray]:
    """Return the numbers that a vector was computed from, and its slopes in them, (rows, numbers).

    The vector must come, element by element, from numbers and from matrices times coefficients.
    A row's class counts as fixed.

    >>> slopes_by_row((np.eye(2) @ Node(np.array([1.0, 3.0]))) * Node(2.0), np.arange(2))[1]
    array([[1., 2., 0.],
           [3., 0., 2.]])
    """
    slopes, numbers, columns = {result: np.ones_like(result.value)}, [], []
    for node in reversed(inputs_first(result)):
        if (slope := slopes.pop(node, None)) is None:
            continue
        for source, pull in node.inputs:
            if isinstance(node, Product):
                numbers += [source[j] for j in range(len(source.value))]
                columns.append(slope[rows, None] * node.matrix[rows])
            elif isinstance(source, Node) and np.ndim(source.value) == 0:
                numbers.append(source)
                columns.append(pull(slope)[rows, None])
            elif isinstance(source, Node) and source.value.shape == slope.shape:
                slopes[source] = slopes.get(source, 0) + pull(slope)
    return numbers, np.hstack(columns)

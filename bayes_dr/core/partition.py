"""Sums within groups as steps of the tape, and the derivatives of every group's value at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array, vstack

from bayes_dr.core.tape import Mixed, Node, Product, gradient, inputs_first


@dataclass(frozen=True, eq=False)
class Partition:
    """Groups of rows that do not overlap, and need not take in every row."""

    codes: np.ndarray  # (n,) each row's group, or -1
    names: tuple[str, ...]
    first: int = 0  # the number of the first group among a sample's domains
    columns: tuple[str, ...] = ()  # of the table, which decide the groups

    @property
    def numbers(self) -> range:
        """The number of each group among a sample's domains."""
        return range(self.first, self.first + len(self.names))

    def only(self, group: int) -> "Partition":
        """Return one of the groups by itself."""
        codes = np.where(self.codes == group, 0, -1)
        return Partition(codes, (self.names[group],), self.first + group, self.columns)

    @cached_property
    def _adder(self) -> csr_array:
        rows = np.flatnonzero(self.codes >= 0)
        shape = len(self.names), len(self.codes)
        return csr_array((np.ones(len(rows)), (self.codes[rows], rows)), shape)

    def add(self, values: np.ndarray) -> np.ndarray:
        """Add up the rows of each group: (n, ...) to (groups, ...)."""
        return np.asarray(self._adder @ values)

    def spread(self, values: np.ndarray, outside: float = 0.0) -> np.ndarray:
        """Give each row the value of its group."""
        return np.append(values, outside)[self.codes]

    def sums(self, values: Node) -> Node:
        """Add up the rows of each group, on the tape."""
        return _Sums(self.add(values.value), (values, self.spread))


class _Sums(Node):
    """Where the tape passes from rows to groups."""

    __slots__ = ()


class Slopes(NamedTuple):
    """The derivatives of k values in n rows, as direct + mix @ shared."""

    direct: csr_array | None  # (k, n)
    mix: np.ndarray  # (k, p)
    shared: np.ndarray  # (p, n)

    @classmethod
    def joined(cls, each: Sequence["Slopes"]) -> "Slopes":
        """Return those of all these values, one after another."""
        shapes = [(len(one.mix), one.shared.shape[1]) for one in each]
        pairs = zip(each, shapes, strict=True)
        direct = [csr_array(shape) if one.direct is None else one.direct for one, shape in pairs]
        _, mix, shared = zip(*each, strict=True)
        return cls(vstack(direct, format="csr"), block_diag(*mix), np.vstack(shared))

    def dense(self, values: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return those of some values, (values, n)."""
        slopes = self.mix[values] @ self.shared
        if self.direct is not None:
            direct = self.direct[values].tocoo()
            slopes[direct.row, direct.col] += direct.data
        return np.asarray(slopes)

    def products(self) -> np.ndarray:
        """Return the sums of their products over the rows, (k, k)."""
        assert self.direct is not None
        cross = self.direct @ self.shared.T @ self.mix.T
        through = self.mix @ (self.shared @ self.shared.T) @ self.mix.T
        return np.asarray((self.direct @ self.direct.T).toarray() + cross + cross.T + through)


def gradients(result: Node, groups: Partition, leaf: Node) -> Slopes:
    """Return the derivative of each group's value in each element of `leaf`.

    `result` is one number, or comes group by group from `groups.sums`. A row then reaches its own
    group's value directly, and every group's through the fitted coefficients. So with more groups
    than those, it is quicker to go back once from each coefficient than once from each group.

    >>> x, groups = Node(np.array([1.0, 2, 3])), Partition(np.array([0, 1, 1]), ("a", "b"))
    >>> gradients(groups.sums(x * x), groups, x).dense()
    array([[2., 0., 0.],
           [0., 4., 6.]])
    """
    count = len(groups.names)
    split = _split(result, groups, leaf) if count > 1 else None
    if split is None or len(split[1]) >= count:
        each = [result[g] for g in range(count)] if np.ndim(result.value) else [result]
        return Slopes(None, np.eye(count), np.array([gradient(one, leaf) for one in each]))
    shape, rows = (count, len(groups.codes)), np.flatnonzero(groups.codes >= 0)
    direct, numbers, slopes = split
    return Slopes(
        csr_array((direct[rows], (groups.codes[rows], rows)), shape),
        np.reshape(slopes, (-1, count)).T,
        np.array([gradient(number, leaf) for number in numbers]).reshape(-1, shape[1]),
    )


def _split(
    result: Node, groups: Partition, leaf: Node
) -> tuple[np.ndarray, list[Node], list[np.ndarray]] | None:
    """Return each row's direct slope, the numbers that all rows share, and the groups' in those.

    Return None if rows share anything else, such as the classes of a stratification.
    """
    slopes, by_row = {result: np.ones(len(groups.names))}, set()
    shared: dict[Node, np.ndarray] = {}
    for node in reversed(inputs_first(result)):
        if node not in slopes or not node.inputs:
            continue
        if isinstance(node, Mixed):
            return None
        slope = slopes.pop(node)
        for source, pull in node.inputs:
            if not isinstance(source, Node):
                continue
            if isinstance(node, Product):
                shared[source] = shared.get(source, 0) + groups.add(slope[:, None] * node.matrix)
            elif np.ndim(source.value) == 0:
                part = groups.add(pull(slope)) if node in by_row else pull(slope)
                shared[source] = shared.get(source, 0) + part[:, None]
            elif isinstance(node, _Sums) or source.value.shape == slope.shape:
                slopes[source] = slopes.get(source, 0) + pull(slope)
                by_row |= {source} if node in by_row or isinstance(node, _Sums) else set()
            else:
                return None
    numbers = [
        source[j] if np.ndim(source.value) else source
        for source, columns in shared.items()
        for j in range(columns.shape[1])
    ]
    columns = [column for each in shared.values() for column in each.T]
    return slopes.get(leaf, np.zeros(len(leaf.value))), numbers, columns

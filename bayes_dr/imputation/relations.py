"""Exact relations between covariates, which every completed table must keep.

One that failed only in the imputed rows would give the models a direction that those rows alone
inform. So a gap that the other columns settle is deduced, and the draws for the rest are mended.
Columns are held as `values`, (p, n), with NaN in the gaps and a factor's levels as numbers.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations

import numpy as np
from scipy.sparse.csgraph import connected_components

from bayes_dr.core.linear_algebra import independent

_EXACT = 1e-6  # SDs: an error that single precision may leave, and that no design notices
_SPARE_ROWS = 10  # in which a relation could have failed
_TRIES = 50


@dataclass(frozen=True, eq=False)
class _Linear:
    """Equations that link some numeric columns: slopes @ x = constants."""

    columns: np.ndarray  # (q,)
    slopes: np.ndarray  # (equations, q), orthonormal once x is in SDs
    constants: np.ndarray  # (equations,)
    scale: np.ndarray  # (q,) the columns' SDs

    def deduce(self, values: np.ndarray) -> None:
        """Fill the gaps that the equations settle, in place."""
        x = values[self.columns]
        for lacking, rows in _patterns(np.isnan(x)):
            inverse = np.linalg.pinv(self.slopes[:, lacking], rtol=1e-4)
            settled = np.diag(inverse @ self.slopes[:, lacking]) > 1 - 1e-9
            solved = self._solve(np.nan_to_num(x[:, rows]), lacking)[lacking]
            values[np.ix_(self.columns[lacking][settled], rows)] = solved[settled]

    def mend(self, values: np.ndarray, known: np.ndarray, rng: np.random.Generator) -> None:
        """Compute some of each row's drawn values from the others, in place.

        If that gives a value that the column cannot take, the others come from a similar row.
        """
        x, known = values[self.columns], known[self.columns]
        whole = x[:, known.all(axis=0)]
        for lacking, rows in _patterns(~known):
            computed = lacking.copy()
            order = np.flatnonzero(lacking)[np.argsort(-(self.slopes**2).sum(axis=0)[lacking])]
            gram = self.slopes[:, order].T @ self.slopes[:, order]
            computed[order] = independent(gram, np.full(len(order), 1e-9))
            x[:, rows] = self._solve(x[:, rows], computed)
            for row in rows[~self._possible(x[:, rows], whole, computed)]:
                pool = whole[:, rng.integers(whole.shape[1], size=10 * _TRIES)]
                apart = np.abs((pool - x[:, [row]]) / self.scale[:, None])[~lacking].sum(axis=0)
                nearest = pool[:, np.argsort(apart, kind="stable")[:_TRIES]]
                tries = self._solve(np.where(lacking[:, None], nearest, x[:, [row]]), computed)
                x[:, row] = tries[:, self._possible(tries, whole, computed).argmax()]
        values[self.columns] = x

    def _solve(self, x: np.ndarray, computed: np.ndarray) -> np.ndarray:
        """Return rows, (q, rows), with the `computed` columns set to satisfy the equations."""
        x = np.where(computed[:, None], 0, x)
        rest = self.constants[:, None] - (self.slopes / self.scale) @ x
        solution = np.linalg.pinv(self.slopes[:, computed], rtol=1e-4) @ rest
        x[computed] = solution * self.scale[computed, None]
        whole = computed[:, None] & (np.abs(x - x.round()) < _EXACT * self.scale[:, None])
        return np.where(whole, x.round(), x)

    def _possible(self, x: np.ndarray, seen: np.ndarray, computed: np.ndarray) -> np.ndarray:
        """Return which rows keep each column's sign, and a whole number whole and in its range."""
        x, seen = x[computed], seen[computed]
        low, high = seen.min(axis=1, keepdims=True), seen.max(axis=1, keepdims=True)
        counts = (seen == seen.round()).all(axis=1, keepdims=True)
        counted = (x == x.round()) & (low <= x) & (x <= high)
        return np.where(counts, counted, (x >= 0) | (low < 0)).all(axis=0)


@dataclass(frozen=True)
class _Nested:
    """A column whose value settles that of the `coarse` columns, as a town does its state."""

    fine: int
    coarse: list[int]

    def deduce(self, values: np.ndarray) -> None:
        """Fill the gaps of the coarse columns where another row shows their value, in place."""
        known = ~np.isnan(values[self.fine])
        for j in self.coarse:
            shown = _shown(values[self.fine, known], values[j, known])
            values[j, known] = np.where(np.isnan(values[j, known]), shown, values[j, known])

    def mend(self, values: np.ndarray, known: np.ndarray, rng: np.random.Generator) -> None:
        """Redraw fine values that a row's coarse ones rule out, and set those drawn, in place."""
        fine, has_fine = values[self.fine], known[self.fine]
        coarse = np.where(known[self.coarse], values[self.coarse], np.nan)
        implied = np.array([_shown(fine, np.where(has_fine, x, np.nan)) for x in coarse])
        wrong = np.flatnonzero(~has_fine & (~np.isnan(coarse) & (implied != coarse)).any(axis=0))
        for needed, rows in _patterns(np.nan_to_num(coarse[:, wrong], nan=np.inf)):
            fits = ((implied == needed[:, None]) | np.isinf(needed)[:, None]).all(axis=0)
            if len(donors := np.flatnonzero(fits & has_fine)):
                fine[wrong[rows]] = fine[rng.choice(donors, len(rows))]
        for j, x in zip(self.coarse, coarse, strict=True):
            shown = _shown(fine, x)
            values[j] = np.where(np.isnan(shown), _shown(fine, values[j]), shown)
            values[j, known[j]] = x[known[j]]
        known[[self.fine, *self.coarse]] = True


class Relations:
    """The relations that hold in every row which can show them.

    Attributes
    ----------
    deduced : ndarray of shape (p, n)
        The values, with the gaps filled that follow from the rest.
    columns : set of int
        Those that are in a relation.
    """

    def __init__(self, values: np.ndarray, numeric: np.ndarray) -> None:
        linear = list(_linear(values, np.flatnonzero(numeric)))
        nested = list(_nested(values, [set(each.columns) for each in linear]))
        self._relations: list[_Nested | _Linear] = [*nested, *linear]
        self.columns = {j for each in linear for j in each.columns.tolist()}
        self.columns |= {j for each in nested for j in (each.fine, *each.coarse)}
        self.deduced, left = values.copy(), -1
        while left != (left := int(np.isnan(self.deduced).sum())):
            for relation in self._relations:
                relation.deduce(self.deduced)

    def mended(self, drawn: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return a completion of `deduced`, (p, n), altered as far as the relations need."""
        values, known = drawn.copy(), ~np.isnan(self.deduced)
        for relation in self._relations:
            relation.mend(values, known, rng)
        return values


def _patterns(columns: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each distinct column of a (q, n) array, but one all False, and where it stands."""
    some = np.flatnonzero(columns.any(axis=0) | (columns.dtype != bool))
    distinct, codes = np.unique(columns[:, some], axis=1, return_inverse=True)
    for code, pattern in enumerate(distinct.T):
        yield pattern, some[codes.ravel() == code]


def _shown(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return for each row one value that a row with its key has, or NaN if none has any."""
    codes, has = np.unique(keys, return_inverse=True)[1], ~np.isnan(values)
    by_key = np.full(len(keys), np.nan)
    by_key[codes[has]] = values[has]
    return by_key[codes]


def _nested(values: np.ndarray, linked: list[set[int]]) -> Iterator[_Nested]:
    """Yield each column that determines others, the finest first. Pairs that are `linked` aside."""
    known = ~np.isnan(values)
    codes = [np.unique(x, return_inverse=True)[1] for x in values]
    counts = [len(np.unique(x[has])) for x, has in zip(values, known, strict=True)]
    coarse: dict[int, list[int]] = {}
    for a, b in permutations(range(len(values)), 2):
        both = known[a] & known[b]
        if both.all() or counts[a] > both.sum() - _SPARE_ROWS or any({a, b} <= x for x in linked):
            continue
        keys, x, by_key = codes[a][both], codes[b][both], np.zeros(counts[a], int)
        by_key[keys] = x
        if (by_key[keys] == x).all():
            rare = keys[x != np.bincount(x).argmax()]  # a value that most rows have proves little
            if len(rare) - len(np.unique(rare)) >= _SPARE_ROWS:
                coarse.setdefault(a, []).append(b)
    for a in sorted(coarse, key=counts.__getitem__, reverse=True):
        yield _Nested(a, coarse[a])


def _linear(values: np.ndarray, numeric: np.ndarray) -> Iterator[_Linear]:
    """Yield the systems of equations among the `numeric` columns that have a column with gaps."""
    numeric = numeric[np.nanstd(values[numeric], axis=1) > 0]
    x = values[numeric]
    known, center, scale = ~np.isnan(x), np.nanmean(x, axis=1), np.nanstd(x, axis=1)
    x = (x - center[:, None]) / scale[:, None]
    closeness = np.abs(np.nan_to_num(x) @ np.nan_to_num(x).T) / (known @ known.T.astype(float) + 1)
    gappy = np.flatnonzero(~known.all(axis=1)).tolist()
    sets = {_seen_together(known, j, closeness[j]) for j in gappy}
    equations = [each for chosen in sorted(sets) for each in _equations(x, np.array(chosen))]
    if not equations:
        return
    used = np.array([slopes != 0 for slopes, _ in equations])
    system = connected_components(used.T @ used)[1]
    for columns in (np.flatnonzero(system == k) for k in np.unique(system[used.any(axis=0)])):
        whole = known[columns].all(axis=0)
        if whole.all() or not whole.any():
            continue
        own = [(s[columns], c) for s, c in equations if s[columns].any()]
        left, sizes, slopes = np.linalg.svd([s for s, _ in own], full_matrices=False)
        rank = np.count_nonzero(sizes > 1e-4)
        constants = (np.array([c for _, c in own]) @ left)[:rank] / sizes[:rank]
        constants += slopes[:rank] @ (center / scale)[columns]
        yield _Linear(numeric[columns], slopes[:rank], constants, scale[columns])


def _seen_together(known: np.ndarray, first: int, closeness: np.ndarray) -> tuple[int, ...]:
    """Return a column and as many others, the closest first, as enough rows have all of."""
    chosen, rows = {first}, known[first]
    for j in np.argsort(-closeness).tolist():
        if np.count_nonzero(rows & known[j]) > len(chosen) + _SPARE_ROWS:
            chosen.add(j)
            rows = rows & known[j]
    return tuple(sorted(chosen))


def _equations(x: np.ndarray, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """Yield slopes, (p,), and a constant for each of the `chosen` columns that others determine."""
    part = x[chosen][:, ~np.isnan(x[chosen]).any(axis=0)]
    part = part - part.mean(axis=1, keepdims=True)
    gram = part @ part.T / part.shape[1]
    free = independent(gram, np.full(len(gram), 10 * _EXACT**2))
    for j in np.flatnonzero(~free & (gram.diagonal() > _EXACT)):
        needed = np.abs(np.linalg.solve(gram[free][:, free], gram[free, j])) > 1e-5
        members = np.append(chosen[free][needed], chosen[j])
        rows = x[members][:, ~np.isnan(x[members]).any(axis=0)]  # all that can show it
        center = rows.mean(axis=1)
        rows = rows - center[:, None]
        slopes = np.zeros(len(x))
        slopes[members] = np.append(np.linalg.lstsq(rows[:-1].T, rows[-1])[0], -1)
        if np.std(slopes[members] @ rows) < 3 * _EXACT:
            yield slopes, float(slopes[members] @ center)

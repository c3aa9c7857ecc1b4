"""Chained equations (van Buuren 2007): a donor row for every gap, in each of several tables.

Each column with gaps is drawn in turn, given the other columns, the arm, and the outcome: by
`odds_ratio`, or by `residual_draws` if those all but determine it. Slopes may differ between the
arms, as far as the arms' sizes can show it. Rows that lack the outcome have a regression of their
own, without it, so no outcome is imputed here.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import helmert
from scipy.special import ndtri

from bayes_dr.imputation import residual_draws
from bayes_dr.imputation.odds_ratio import OddsRatio

# What an equation does with its parameters: learn their scales too, draw them anew, or keep them
Work = Literal["learn", "follow", "keep"]

_WARM_UP, _SWEEPS = 5, 2  # before the first table, and in each after its parameters are drawn
_CUTS = 16  # of a numeric column, at even steps in rank and as many in value
_MOST_DUMMIES = 25  # a factor with more levels predicts by its groups' means
_MOST_SLOPES = 240  # beyond it, a regression loses its interactions, and then features
_ENOUGH = 200  # rows without the outcome, for their regression to need no others
# The guessed scales of slopes: on the outcome and the arm, on a covariate, and on its product with
# the arm. A number's features after the first, which bend the regression, have the last three.
_GUESSES = np.array([2.5, 0.7, 0.2, 0.4, 0.15, 0.07])


class Filling(NamedTuple):
    """The row that each of some rows takes its value from, and what is added to that."""

    sources: np.ndarray
    shifts: np.ndarray


State = Sequence[Filling]  # of every row of every variable


@dataclass(frozen=True, eq=False)
class Variable:
    """A column, and the functions of it alone that the formulas use."""

    values: np.ndarray  # (n,) with NaN in the gaps; for a factor, the positions of its levels
    factor: bool = False
    terms: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # (terms, rows with it)
    dated: bool = False

    @cached_property
    def known(self) -> np.ndarray:
        """Which rows have a value."""
        return ~np.isnan(self.values)

    @cached_property
    def codes(self) -> np.ndarray:
        """Each row's place among the distinct values; 0 in the gaps."""
        codes = np.zeros(len(self.values), int)
        codes[self.known] = np.unique(self.values[self.known], return_inverse=True)[1]
        return codes

    @cached_property
    def discrete(self) -> bool:
        """Whether the order of its values says nothing."""
        return self.factor or self.codes.max() < 2

    @property
    def smooth(self) -> bool:
        """Whether it is a plain number, with no heap, that may take values between its own."""
        counts = np.bincount(self.codes[self.known])
        plain = not (self.factor or self.dated or len(self.terms))
        return plain and len(counts) > 2 * _CUTS and counts.max() < 0.1 * counts.sum()

    @cached_property
    def grouping(self) -> bool:
        """Whether it has too many levels for a slope each."""
        return self.factor and self.codes.max() >= _MOST_DUMMIES

    @cached_property
    def coding(self) -> np.ndarray:
        """The columns by which it predicts, (n, columns); zero in the gaps."""
        return self.encoded(squared=False)

    def encoded(self, *, squared: bool) -> np.ndarray:
        """Return dummies; or the number, its terms, and what a skew or a heap calls for."""
        codes, x = self.codes[self.known], self.values[self.known]
        counts = np.bincount(codes)
        if self.discrete:
            levels = np.argsort(counts)[: 0 if self.grouping else -1]
            columns = 2.0 * np.equal.outer(codes, levels)
        else:
            scores = ndtri((np.cumsum(counts) - counts / 2) / len(x))[codes]
            x = (x - x.mean()) / x.std()
            skewed = np.mean(x * scores) < 0.95 * scores.std()
            heap = len(counts) > 10 and counts.max() > max(0.1 * len(x), 2 * np.sort(counts)[-2])
            extra = [scores] if skewed else []
            if heap:
                extra.append(codes == counts.argmax())
            if squared:
                extra.append((scores if skewed else x) ** 2)
            columns = _orthonormal([x, *self.terms, *extra])
        whole = np.zeros((len(self.values), columns.shape[1]))
        whole[self.known] = columns - columns.mean(axis=0)
        return whole

    @cached_property
    def classes(self) -> np.ndarray:
        """Each row's class: its value if there are few, or else a narrow range of values."""
        if self.discrete or self.codes.max() < 2 * _CUTS:
            return self.codes
        x, steps = self.values[self.known], np.linspace(0, 1, _CUTS + 1)
        ranked = np.quantile(x, steps, method="lower")
        heaps = np.nextafter(ranked[1:][np.diff(ranked) == 0], np.inf)  # each is a class alone
        cuts = np.concatenate([ranked[:-1], x.min() + steps[:-1] * np.ptp(x), heaps])
        return np.searchsorted(np.sort(cuts), self.values, side="right")


def _orthonormal(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Return what each column adds to those before it, with SD 1, unless that is very little."""
    kept = np.empty((len(columns[0]), 0))
    for column in columns:
        centred = column - column.mean()
        rest = centred - kept @ (centred @ kept) / len(kept)
        if rest.std() > 0.02 * centred.std():
            kept = np.column_stack([kept, rest / rest.std()])
    return kept


def _sums(codes: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the columns' totals for each code, (codes, columns)."""
    totals = np.zeros((codes.max() + 1, columns.shape[1]))
    for total, column in zip(totals.T, columns.T, strict=True):
        total[:] = np.bincount(codes, column)
    return totals


def _of_others(codes: np.ndarray, columns: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the means over the other `known` rows of each row's group, shrunk toward 0."""
    own = np.column_stack([columns, np.ones(len(codes))]) * known[:, None]
    others = _sums(codes, own)[codes] - own
    return others[:, :-1] / (others[:, -1:] + 1)


def _products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a[:, :, None] * b[:, None]).reshape(len(a), a.shape[1] * b.shape[1])


@dataclass(frozen=True, eq=False)
class Problem:
    """The columns, and how the analysis relates them."""

    variables: Sequence[Variable]
    outcome: Variable
    arm: Variable
    interactions: Sequence[tuple[int, ...]] = ()  # the variables that share a term
    clusters: Sequence[int] = ()  # the variables that name groups of rows

    def units(self, target: int) -> np.ndarray | None:
        """Return each row's group, if the variable describes whole groups rather than rows."""
        own = self.variables[target]
        for j in sorted(self.clusters, key=lambda j: self.variables[j].codes.max()):
            codes = self.variables[j].codes
            groups = len(np.unique(codes[own.known]))
            pairs = len(np.unique((codes * len(codes) + own.codes)[own.known]))
            if pairs == groups <= own.known.sum() - 10:
                return codes
        return None


class _Equation:
    """One variable's regression on some of the others, fitted to rows that can be donors."""

    def __init__(
        self,
        problem: Problem,
        target: int,
        given: Sequence[int],
        donors: np.ndarray,
        gaps: np.ndarray,
        units: np.ndarray | None,
    ) -> None:
        self._problem, self._target, self._given, self._units = problem, target, given, units
        self.gaps, own, seen = gaps, problem.variables[target], problem.outcome.known
        self._classes = np.unique(own.classes[donors], return_inverse=True)[1]
        self._donors, self._counts = donors, np.bincount(self._classes)
        self._by_class = donors[np.argsort(self._classes, kind="stable")]
        self._fixed = all(problem.variables[j].known.all() for j in given)

        # The outcome predicts unless every gap lacks it. Then the lack itself does.
        arm, lacks = problem.arm.coding, 2.0 * ~seen[:, None]
        self._y = problem.outcome.coding[:, : None if seen[gaps].any() or units is not None else 0]
        cells = np.hstack([arm, lacks, _products(arm > 0, lacks)])
        cells = cells[:, np.ptp(cells[donors], axis=0) > 0]
        self._cells = (cells - cells[donors].mean(axis=0)) / 2
        self._key = np.hstack([2 * self._cells, self._y, _products(self._cells, self._y)])
        self._model: OddsRatio | None = None
        self._tight: bool | None = None
        self._crossed = True

    def draw(self, state: State, work: Work, rng: np.random.Generator) -> Filling:
        """Return a donor and a shift for each gap, given the other variables as they now are."""
        if self._tight is None:
            self._tight = self._is_tight(state)
        if self._tight:
            z = self._predict_from(self._covariates(state))
            own = self._problem.variables[self._target]
            chosen, shifts = residual_draws.draw(z, own.values[self._donors], self._new, rng)
            return Filling(self._donors[chosen], shifts)
        if self._model is None:
            self._model, work = self._start(self._covariates(state)), "follow"
        elif not self._fixed:
            z = self._predict_from(self._covariates(state))
            if work != "keep":
                self._model.learn(z, 1) if work == "learn" else self._model.follow(z)
        if work != "keep":
            self._theta = self._model.parameters(rng)
        classes = self._model.draw(self._theta, self._new, rng)
        first = np.cumsum(self._counts) - self._counts
        chosen = self._by_class[first[classes] + rng.integers(self._counts[classes])]
        return Filling(chosen, np.zeros(len(chosen)))

    def _is_tight(self, state: State) -> bool:
        variables, own = self._problem.variables, self._problem.variables[self._target]
        if not own.smooth or self._units is not None:
            return False
        whole = np.all([own.known, *(variables[j].known for j in self._given)], axis=0)
        whole = whole[self._donors]
        z = self._predict_from(self._covariates(state))
        return residual_draws.is_tight(z[whole], own.values[self._donors][whole])

    def _covariates(self, state: State) -> np.ndarray:
        variables, own = self._problem.variables, self._problem.variables[self._target]
        coded = {j: variables[j].coding[state[j].sources] for j in self._given}
        for j in (j for j in self._given if state[j].shifts.any()):
            coded[j][:, 0] += state[j].shifts / np.nanstd(variables[j].values)
        columns = [np.empty((len(self._y), 0)), *coded.values()]
        for j in self._given:
            if self._units is not None and j in self._problem.clusters:
                columns[1 + self._given.index(j)] = columns[0]
            elif variables[j].grouping:
                codes = variables[j].codes[state[j].sources]
                columns.append(_of_others(codes, own.coding, own.known))
                columns.append(_of_others(codes, self._y, self._problem.outcome.known))
                columns.append(_of_others(codes, self._cells, np.ones(len(codes), bool)))
        for term in self._problem.interactions:
            # A factor of a term moves the outcome by as much as the other factors say.
            others = [j for j in term if j != self._target]
            if coded.keys() >= set(others):
                parts = [coded[j][:, : None if variables[j].factor else 1] for j in others]
                if self._target in term:
                    parts.append(self._y[:, :1])
                if np.prod([part.shape[1] for part in parts]) < _MOST_DUMMIES:
                    columns.append(reduce(_products, parts))
        return np.hstack(columns)

    def _predict_from(self, covariates: np.ndarray) -> np.ndarray:
        """Return the donors' predictors, and keep those of the gaps."""
        crossed = [_products(self._cells, covariates)] if self._crossed else []
        z = np.hstack([self._key, covariates, *crossed])
        if self._units is not None:
            z = (_sums(self._units, z) / np.bincount(self._units)[:, None])[self._units]
        fitted = z[self._donors]
        center = fitted.mean(axis=0)
        self._new = z[self.gaps] - center
        return fitted - center

    def _start(self, covariates: np.ndarray) -> OddsRatio:
        own, k = self._problem.variables[self._target], len(self._counts)
        key, plain = self._key.shape[1], self._key.shape[1] + covariates.shape[1]
        most = max(_MOST_SLOPES // max(plain, 1), 3)
        if not own.discrete:
            features = _sums(self._classes, own.encoded(squared=True)[self._donors, :most])
            features /= self._counts[:, None]
        elif k <= max(most, 6):
            features = helmert(k).T / np.sqrt(2)
        else:
            both = np.hstack([3 * self._key, covariates])
            features = self._level_means(both[self._donors], min(most, 8))
        r = features.shape[1]
        self._crossed = r * (plain + self._cells.shape[1] * covariates.shape[1]) <= _MOST_SLOPES
        z = self._predict_from(covariates)
        kinds = np.searchsorted([key, plain], np.arange(z.shape[1]), side="right")
        bends = np.arange(r)[:, None] >= (r if own.discrete else 1)
        model = OddsRatio(self._classes, features, kinds + 3 * bends, _GUESSES)
        model.learn(z, 4)
        return model

    def _level_means(self, z: np.ndarray, count: int) -> np.ndarray:
        """Return the few directions in which a factor's many levels differ most in `z`."""
        means = _sums(self._classes, z - z.mean(axis=0)) / (self._counts[:, None] + 5)
        shares = self._counts / self._counts.sum()
        _, sizes, axes = np.linalg.svd(means * np.sqrt(shares)[:, None], full_matrices=False)
        kept = np.flatnonzero(sizes[:count] > 1e-6)
        return means @ axes[kept].T / sizes[kept] / 2


class _Column:
    """The equations that fill some of one variable's gaps."""

    def __init__(
        self, problem: Problem, target: int, given: Sequence[int], gaps: np.ndarray
    ) -> None:
        self._target, self._gaps, self._units = target, gaps, problem.units(target)
        known, seen = problem.variables[target].known, problem.outcome.known
        parts = [(known & seen, gaps & seen), (known & ~seen, gaps & ~seen)]
        if parts[1][0].sum() < _ENOUGH:
            parts[1] = known, parts[1][1]
        if (units := self._units) is not None:  # one row speaks for its group, a known one if any
            order = np.lexsort([~known, units])
            self._speaker = order[np.searchsorted(units[order], units)]
            speaks = self._speaker == np.arange(len(units))
            parts = [(speaks & known, speaks & gaps)]
        self._equations = [
            _Equation(problem, target, given, np.flatnonzero(a), np.flatnonzero(b), units)
            for a, b in parts
            if b.any()
        ]

    def fill(self, state: State, work: Work, rng: np.random.Generator) -> None:
        """Draw the gaps anew, in place."""
        sources, shifts = state[self._target]
        for equation in self._equations:
            sources[equation.gaps], shifts[equation.gaps] = equation.draw(state, work, rng)
        if self._units is not None:
            sources[self._gaps] = sources[self._speaker[self._gaps]]


def donors(problem: Problem, m: int, rng: np.random.Generator) -> Iterator[dict[int, Filling]]:
    """Yield each table's filling of the gaps of each variable that has any.

    Two columns that nearly determine each other would hold each other still. So each table starts
    a row's several gaps afresh, every one from the columns that are filled before it.
    """
    gaps = np.array([~variable.known for variable in problem.variables])
    every = np.argsort(gaps.sum(axis=1), kind="stable").tolist()
    several = gaps.sum(axis=0) > 1
    order = [j for j in every if gaps[j].any()]
    state = [Filling(np.arange(gaps.shape[1]), np.zeros(gaps.shape[1])) for _ in every]
    for j in order:
        state[j].sources[gaps[j]] = rng.choice(np.flatnonzero(~gaps[j]), gaps[j].sum())
    afresh = [_Column(problem, j, every[: every.index(j)], gaps[j] & several) for j in order]
    sweep = [_Column(problem, j, [i for i in every if i != j], gaps[j]) for j in order]

    def fill(columns: list[_Column], work: Work) -> None:
        for column in columns:
            column.fill(state, work, rng)

    if chained := len(order) > 1:
        fill(afresh + sweep * _WARM_UP, "learn")
    for _ in range(m):
        fill(sweep + afresh, "follow")
        if chained:
            fill(sweep * _SWEEPS, "keep")
        yield {j: Filling(*(part[gaps[j]] for part in state[j])) for j in order}

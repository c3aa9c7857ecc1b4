"""Find jumps and sharp interactions, which curves and the Gaussian process would smooth over.

A step is a product of a few factors, each the indicator of one side of a cut or an input itself.
Steps are added one at a time, while the Bayes factor of the best outweighs the prior odds against
it. The search sees the fit of the other terms only through its precision.
"""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
from scipy.linalg.blas import dger

from bayes_dr.core.threads import each
from bayes_dr.models.bayes.flex.terms import DEPTH, step_values

_CUTS = 48
_SHORTLIST = 120
_FEWEST_ROWS = 5
_MOST_STEPS = 50

_ALWAYS = (0.0, -np.inf, 1.0)
_ROOT = np.tile(_ALWAYS, (DEPTH, 1))


def _splits(inputs: np.ndarray) -> np.ndarray:
    """Return the factors to try, (splits, 3): each input, and above cuts between its values."""
    factors = []
    for column, values in enumerate(np.sort(inputs, axis=0).T):
        gaps = np.flatnonzero(np.diff(values) > 0)
        if len(gaps) > 1:
            factors.append((column, 0.0, 0.0))
        if len(gaps) > _CUTS:
            wanted = np.linspace(gaps[0], gaps[-1], _CUTS + 2)[1:-1]
            gaps = np.unique(gaps[np.searchsorted(gaps, wanted)])
        factors += [(column, cut, 1.0) for cut in (values[gaps] + values[gaps + 1]) / 2]
    return np.reshape(factors, (-1, 3))


def log_prior_odds(steps: np.ndarray, inputs: int) -> np.ndarray:
    """Return each step's, which fall with the number of inputs that it might have used.

    Nearby cuts are nearly the same step, so an input counts as two choices. A step of several
    factors extends a known one by one factor, so it is charged for two.
    """
    return -np.minimum(_depth(steps), 2) * np.log(2 * max(inputs, 4))


def _depth(steps: np.ndarray) -> np.ndarray:
    return np.isfinite(steps[..., 1]).sum(axis=-1)


def _extend(parents: np.ndarray, splits: np.ndarray) -> np.ndarray:
    """Return one parent with each of these factors added, or each of many with its own."""
    steps = np.broadcast_to(parents, (len(splits), DEPTH, 3)).copy()
    steps[np.arange(len(steps)), _depth(steps)] = splits
    return steps


def _moved(step: np.ndarray, place: int, inputs: np.ndarray) -> np.ndarray:
    """Return the step, and copies with one of its cuts in each of the nearby gaps."""
    values = np.unique(inputs[:, int(step[place, 0])])
    cuts = (values[1:] + values[:-1]) / 2
    half_width = max(2 * len(cuts) // _CUTS, 8)
    here = np.searchsorted(cuts, step[place, 1])
    cuts = np.append(step[place, 1], cuts[max(here - half_width, 0) : here + half_width])
    steps = np.repeat(step[None], len(cuts), axis=0)
    steps[:, place, 1] = cuts
    return steps


def _batch_sums(batch: tuple[np.ndarray, ...]) -> list[np.ndarray]:
    """Return what one batch of rows adds to the sums that each column's Bayes factor needs."""
    precision, columns, surprise = batch
    across = columns.T
    weighted = across @ precision
    leverage = weighted**2 / precision.diagonal() + 1e-300
    counts = [np.count_nonzero(across != value, axis=1) for value in (0, 1)]
    return [leverage @ surprise, leverage.sum(axis=1), np.vecdot(across, weighted), *counts]


class _Residuals:
    """What the model so far leaves unexplained, in batches of rows."""

    def __init__(self, precisions: list[np.ndarray], y: np.ndarray, height: float) -> None:
        self._precisions, self._y, self._variance = [p.copy() for p in precisions], y, height**2
        self._ends = np.cumsum([len(precision) for precision in precisions])[:-1]
        self.alpha = self._times(y)

    def _times(self, x: np.ndarray) -> np.ndarray:
        parts = zip(self._precisions, np.split(x, self._ends), strict=True)
        return np.concatenate([precision @ part for precision, part in parts])

    def log_bayes_factors(self, columns: np.ndarray) -> np.ndarray:
        """Return the evidence for each column, then the same but less where its rows are noisy."""
        diagonal = np.concatenate([precision.diagonal() for precision in self._precisions])
        surprise = self.alpha**2 / diagonal
        parts = (np.split(values, self._ends) for values in (columns, surprise))
        sums = each(_batch_sums, list(zip(self._precisions, *parts, strict=True)))
        surprising, leverage, information, nonzero, not_one = np.sum(list(sums), axis=0)
        noise = np.maximum(np.outer([0, 1], surprising / leverage), surprise.mean() + 1e-300)
        return self._factors(self.alpha @ columns, information, np.minimum(nonzero, not_one), noise)

    def _factors(
        self, pull: np.ndarray, information: np.ndarray, rows: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        gain = self._variance * np.maximum(information, 0) / noise
        score = self._variance * (pull / noise) ** 2
        return np.where(rows >= _FEWEST_ROWS, (score / (1 + gain) - np.log1p(gain)) / 2, -np.inf)

    def best_of(self, column: np.ndarray, rows: np.ndarray, values: np.ndarray) -> int:
        """Return which has most evidence, of the columns that have other `values` in these rows."""
        common = column.copy()
        common[rows] = 0
        weighted, starts = self._times(common), [0, *self._ends]
        information = common @ weighted + 2 * weighted[rows] @ values
        parts = (np.split(x, np.searchsorted(rows, self._ends)) for x in (rows, values))
        for precision, start, own, part in zip(self._precisions, starts, *parts, strict=True):
            information += np.vecdot(part.T, part.T @ precision[np.ix_(own - start, own - start)])
        others = np.delete(column, rows)
        counts = [(others != value).sum() + (values != value).sum(axis=0) for value in (0, 1)]
        diagonal = np.concatenate([precision.diagonal() for precision in self._precisions])
        pull = self.alpha @ common + self.alpha[rows] @ values
        noise = np.mean(self.alpha**2 / diagonal) + 1e-300
        return int(self._factors(pull, information, np.minimum(*counts), noise).argmax())

    def add(self, column: np.ndarray) -> None:
        """Put a column into the model, all but unshrunk, so that no near copy of it can gain."""
        for precision, part in zip(self._precisions, np.split(column, self._ends), strict=True):
            weighted = precision @ part
            factor = -1 / (1e-3 / self._variance + part @ weighted)
            dger(factor, weighted, weighted, a=precision.T, overwrite_a=True)
        self.alpha = self._times(self._y)


def _relatives(step: np.ndarray) -> Iterator[np.ndarray]:
    """Yield what a new step might extend: this one, less any one factor, or with it reversed."""
    yield step
    for place in range(_depth(step)):
        yield np.vstack([np.delete(step, place, axis=0), _ALWAYS])
        if step[place, 2]:
            other = step.copy()
            other[place, 2] *= -1
            yield other


class _Candidates:
    """Every parent times every split, with a rough score that ignores the model's other terms."""

    def __init__(self, inputs: np.ndarray, splits: np.ndarray) -> None:
        self._inputs, self._splits = inputs, splits
        self._factors = step_values(_extend(_ROOT, splits), inputs).astype(np.float32)
        self._squares = self._factors**2
        self.parents: dict[frozenset[bytes], np.ndarray] = {}
        self._within = np.empty((0, len(inputs)), np.float32)
        self._mean, self._spread = np.empty((2, 0, len(splits)))

    def adopt(self, parents: Iterable[np.ndarray]) -> None:
        """Add those parents that are new, and have room for another factor."""
        keyed = {frozenset(map(np.ndarray.tobytes, p)): p for p in parents if _depth(p) < DEPTH}
        new = {key: parent for key, parent in keyed.items() if key not in self.parents}
        self.parents |= new
        steps = np.reshape(list(new.values()), (-1, DEPTH, 3))
        within = step_values(steps, self._inputs).T.astype(np.float32)
        squared = within**2
        size = squared.sum(axis=1, keepdims=True)
        mean = squared @ self._factors / (size + 1e-9)
        spread = np.maximum(squared @ self._squares - size * mean**2, 0) + 1
        self._within = np.vstack([self._within, within])
        self._mean, self._spread = np.vstack([self._mean, mean]), np.vstack([self._spread, spread])

    def shortlist(self, alpha: np.ndarray) -> np.ndarray:
        """Return the steps that are most correlated with the residuals, given their parents."""
        weighted = self._within * (alpha / (np.abs(alpha).max() + 1e-300)).astype(np.float32)
        pull = weighted @ self._factors - weighted.sum(axis=1, keepdims=True) * self._mean
        rough = pull**2 / self._spread
        best = np.argpartition(-rough, min(_SHORTLIST, rough.size - 1), axis=None)[:_SHORTLIST]
        parent, split = np.unravel_index(np.sort(best), rough.shape)
        parents, above = np.array(list(self.parents.values()))[parent], self._splits[split]
        differs = (parent > 0) & (above[:, 2] != 0)  # below a lone cut is the same step as above
        below = _extend(parents[differs], above[differs] * [1, 1, -1])
        return np.concatenate([_extend(parents, above), below])


def find_steps(
    inputs: np.ndarray,
    y: np.ndarray,
    precisions: list[np.ndarray],
    height: float,
    known: np.ndarray,
    arms: int = 0,
) -> np.ndarray:
    """Return the `known` steps followed by any new ones, (steps, DEPTH, 3).

    `precisions` are those of consecutive batches of `y` under a model that has the known steps.
    `height` is the prior SD of a step. The first inputs mark the `arms`, if there are several.
    """
    splits, steps, inputs = _splits(inputs), list(known), np.asfortranarray(inputs)
    if not len(splits):
        return known
    residuals, candidates = _Residuals(precisions, y, height), _Candidates(inputs, splits)
    alone = splits[(splits[:, 0] < arms) | (splits[:, 2] == 0)]
    candidates.adopt([_ROOT, *_extend(_ROOT, alone), *chain(*map(_relatives, steps))])
    while len(steps) < _MOST_STEPS:
        shortlist = candidates.shortlist(residuals.alpha)
        columns = step_values(shortlist, inputs)
        before = log_prior_odds(shortlist, inputs.shape[1])
        plain, wary = residuals.log_bayes_factors(columns) + before
        if wary.max() <= 0:
            break
        step = shortlist[np.where(wary > 0, plain, -np.inf).argmax()]
        for place in np.flatnonzero(step[: _depth(step), 2]):
            nearby = _moved(step, int(place), inputs)
            x, cuts = inputs[:, int(step[place, 0])], nearby[:, place, 1]
            rows = np.flatnonzero((x > cuts.min()) & (x <= cuts.max()))  # which the cut may pass
            column = step_values(step[None], inputs)[:, 0]
            step = nearby[residuals.best_of(column, rows, step_values(nearby, inputs[rows]))]
        steps.append(step)
        residuals.add(step_values(step[None], inputs)[:, 0])
        candidates.adopt(_relatives(step))
    return np.reshape(steps, (-1, DEPTH, 3))

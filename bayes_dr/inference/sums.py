"""Sums over rows, one for each posterior draw, under the Bayesian bootstrap and without it.

`over_all` takes every draw at every row. For many rows, `over_some` writes a row's term as its
posterior mean f̄ plus a deviation δ, which shrinks as the sample grows::

    Σ ξ f  ≈  Σ ξ f̄  +  Σ δ / p over rows picked with probabilities p

This is the difference estimator (Särndal, Swensson and Wretman 1992), with f̄ from a few draws.
Each p follows the SD of δ, so that the second sum adds at most `TOLERANCE` to a variance. What is
left out, Σ (ξ - 1) δ, must be as small.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from bayes_dr.core.sample import Sample
from bayes_dr.core.threads import each
from bayes_dr.core.tiles import blocks, tile_width
from bayes_dr.inference.dirichlet import (
    bootstrap_sums,
    bootstrap_tiles,
    bootstrap_weights,
    normal_sums,
    weight_variances,
)
from bayes_dr.progress import track

FEW_DRAWS = 128
TOLERANCE = 0.01
_FEWEST_PICKED = 2000  # for each sum that is watched


class Part(NamedTuple):
    """Terms of q sums: a value in each draw and row, times a column that no draw changes."""

    at: np.ndarray | slice  # which of the tile's rows
    values: np.ndarray  # (draws, rows), or (1, rows) if all draws agree
    columns: np.ndarray  # (rows, q)
    slots: np.ndarray  # (q,) which sums

    def sums(self, weights: np.ndarray) -> np.ndarray:
        """Return the sums under weights for the tile, (draws, rows) or (rows,)."""
        weights = weights[..., self.at]
        if weights.ndim == 1:
            return self.values @ (weights[:, None] * self.columns)
        if len(self.values) == 1:
            return weights @ (self.values.T * self.columns)
        return (weights * self.values) @ self.columns


class Noise(NamedTuple):
    """Terms like those of a `Part`, whose values are predictive errors."""

    at: np.ndarray
    draw: Callable[[np.random.Generator], np.ndarray]
    variance: Callable[[], np.ndarray]  # (rows,)
    columns: np.ndarray
    slots: np.ndarray

    def drawn(self, rng: np.random.Generator) -> Part:
        """Return the terms, with errors drawn."""
        return Part(self.at, self.draw(rng), self.columns, self.slots)


class Watched(NamedTuple):
    """Terms of a sum whose variance the picking of rows must keep."""

    at: np.ndarray | slice
    values: np.ndarray  # (draws, rows)
    participation: (
        np.ndarray
    )  # (rows,) the variance that each row adds besides, by being in the sample


class Tile(NamedTuple):
    """All the terms of some rows."""

    parts: list[Part]
    noises: list[Noise]
    watched: list[Callable[[], Watched]]
    prediction: np.ndarray  # (rows, arms)


class Terms(Protocol):
    """Where the terms come from."""

    @property
    def sample(self) -> Sample:
        """The rows."""
        ...

    @property
    def count(self) -> int:
        """How many sums there are."""
        ...

    def tiles(self, draws: np.ndarray, runs: list[np.ndarray]) -> list[Tile]:
        """Return the terms of each run of rows."""
        ...


class Sums(NamedTuple):
    """The sums, (draws, count), and the outcome model's posterior mean, (n, arms)."""

    drawn: np.ndarray  # under the bootstrap
    own: np.ndarray  # under the sample's weights
    prediction: np.ndarray
    picked: int = 0  # how many rows saw every draw, if not all


def _tiles(terms: Terms, draws: np.ndarray, runs: list[np.ndarray]) -> Iterator[Tile]:
    step = tile_width(len(draws), wide=True) // tile_width(len(draws))
    pieces = [runs[start : start + step] for start in range(0, len(runs), step)]
    for tiles in each(lambda piece: terms.tiles(draws, piece), pieces, len(pieces) > 2):
        yield from tiles


def over_all(terms: Terms, draws: int, rng: np.random.Generator, show: bool) -> Sums:
    """Return the sums, from one pass over the rows."""
    sample, (drawn, own) = terms.sample, np.zeros((2, draws, terms.count))
    prediction = np.zeros((sample.n, len(sample.arms)))
    runs = bootstrap_tiles(sample.n, sample.survey, draws)
    tiles = track(_tiles(terms, np.arange(draws), runs), "Imputing", show, len(runs), 0.7)
    weights = bootstrap_weights(sample.n, sample.survey, draws, rng)
    for tile, (rows, cases) in zip(tiles, weights, strict=True):
        prediction[rows] = tile.prediction
        for part in (*tile.parts, *(noise.drawn(rng) for noise in tile.noises)):
            drawn[:, part.slots] += part.sums(cases)
            own[:, part.slots] += part.sums(sample.weights[rows])
    return Sums(drawn, own, prediction)


class _Pilot(NamedTuple):
    """What a few draws show of some rows, under their weights."""

    means: np.ndarray  # (rows, count) f̄
    noise: np.ndarray  # (rows, count) the SD of the predictive error, in each sum that takes it
    variances: np.ndarray  # (rows, watched) of δ
    participation: np.ndarray  # (rows, watched)
    prediction: np.ndarray  # (rows, arms)
    sums: np.ndarray  # (1, draws, watched)


def _pilot(terms: Terms, draws: np.ndarray, rows: np.ndarray) -> _Pilot:
    (tile,), weights = terms.tiles(draws, [rows]), terms.sample.weights[rows, None]
    means, sds = np.zeros((2, len(rows), terms.count))
    for table, pieces in ((means, tile.parts), (sds, tile.noises)):
        for piece in pieces:
            size = piece.values.mean(axis=0) if isinstance(piece, Part) else piece.variance() ** 0.5
            table[np.ix_(np.arange(len(rows))[piece.at], piece.slots)] = (
                size[:, None] * piece.columns
            )
    variances, participation = np.zeros((2, len(rows), len(tile.watched)))
    sums = np.empty((1, len(draws), len(tile.watched)))
    for j, (at, values, besides) in enumerate(watch() for watch in tile.watched):
        variances[at, j], participation[at, j] = values.var(axis=0), besides
        sums[0, :, j] = values @ weights[at, 0]
    squares = weights**2
    return _Pilot(
        means * weights,
        sds * weights,
        variances * squares,
        participation * squares,
        tile.prediction,
        sums,
    )


def _joined(pilots: Iterator[_Pilot], runs: list[np.ndarray]) -> _Pilot:
    """Return the pilot of all rows from those of its runs, without holding both at once."""
    whole, sums, n = list[np.ndarray](), [], sum(map(len, runs))
    for (*by_row, own), rows in zip(pilots, runs, strict=True):
        whole = whole or [np.empty((n, part.shape[1])) for part in by_row]
        for table, part in zip(whole, by_row, strict=True):
            table[rows] = part
        sums.append(own)
    return _Pilot._make([*whole, np.concatenate(sums)])


def pick(
    variances: np.ndarray, allowed: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return some rows and their p, such that Σ variance / p is `allowed` in each column, or less.

    They are a systematic sample, from rows in order of their p within the column that set it.
    """
    sds = np.sqrt(variances)
    totals = np.maximum(sds.sum(axis=0), 1e-300)
    needed = sds / totals * np.maximum(totals**2 / np.maximum(allowed, 1e-300), _FEWEST_PICKED)
    p = np.clip(needed.max(axis=1), 0.1 * _FEWEST_PICKED / len(sds), 1)
    order = np.lexsort([p, needed.argmax(axis=1)])
    passed = np.floor(np.append(0, np.cumsum(p[order])) + rng.random())
    rows = np.sort(order[np.diff(passed) > 0])
    return rows, p[rows]


def over_some(
    terms: Terms, draws: int, bases: np.ndarray, rng: np.random.Generator, show: bool
) -> Sums | None:
    """Return the sums from a few draws at every row, and every draw at some. None if that fails.

    Each sum is to be divided by one of the others, which `bases` names.
    """
    sample, few = terms.sample, np.arange(FEW_DRAWS) * draws // FEW_DRAWS
    runs = list(blocks(np.arange(sample.n), len(few)))
    pilots = track(
        each(lambda rows: _pilot(terms, few, rows), runs), "Imputing", show, len(runs), 0.4
    )
    pilot = _joined(pilots, runs)
    of_weights = weight_variances(sample.n, sample.survey)
    allowed = TOLERANCE * (pilot.sums.sum(axis=0).var(axis=0) + of_weights @ pilot.participation)
    if not (np.isfinite(allowed) & (of_weights @ pilot.variances <= allowed)).all():
        return None

    rows, p = pick(pilot.variances, allowed, rng)
    raised = np.zeros(sample.n)
    raised[rows] = sample.weights[rows] / p
    change = np.tile(-(1 / p) @ pilot.means[rows], (draws, 1))
    runs, sources = list(blocks(rows, draws)), []
    tiles = track(_tiles(terms, np.arange(draws), runs), "Imputing", show, len(runs), 0.5)
    for tile, run in zip(tiles, runs, strict=True):
        for part in tile.parts:
            change[:, part.slots] += part.sums(raised[run])
        for noise in tile.noises:
            change[:, noise.slots] += noise.drawn(rng).sums(sample.weights[run])
        sources = [noise.slots for noise in tile.noises]

    # The other rows' errors add up to a normal, and so does what the bootstrap makes of them all.
    drawn = bootstrap_sums(pilot.means, sample.survey, draws, rng)
    for slots in sources:
        sds = pilot.noise[:, slots]
        change[:, slots] += normal_sums(sds[raised == 0], draws, rng)
        drawn[:, slots] += normal_sums(sds * np.sqrt(of_weights)[:, None], draws, rng)
    central = pilot.means.sum(axis=0)
    growth = np.divide(drawn, central, out=np.ones_like(drawn), where=central != 0)[:, bases]
    return Sums(drawn + growth * change, central + change, pilot.prediction, len(rows))

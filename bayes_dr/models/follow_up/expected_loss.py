"""Each row's expected risk or time lost under Cox models, and its doubly robust counterpart.

The sums run over rows × times of event. They are made a tile at a time, and made again for their
derivatives, so that the matrix is never held.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayes_dr.core import hazards
from bayes_dr.core.follow_up import CENSORED, Durations
from bayes_dr.core.tape import Mixed, Node, concatenate
from bayes_dr.core.tiles import blocks
from bayes_dr.models.context import Context
from bayes_dr.models.follow_up.cox import Hazard, censoring_model, event_models

_MOST_CELLS = 4_000_000  # of rows × times, beyond which the times are put on a grid
_BINS = 200


class _Paths(NamedTuple):
    """The fixed parts of the sums."""

    worth: np.ndarray  # (J,) of an event in each bin
    loss: np.ndarray  # (n,) the worth of each row's own event
    exits: np.ndarray  # (n,) the last bin into which it is followed
    event: np.ndarray  # (n,) whether it ends there in an event
    cell: np.ndarray  # (n,) of the censoring model


class _Rates(NamedTuple):
    """The fitted parts, or the derivatives in them."""

    risks: np.ndarray  # (causes, n)
    increments: np.ndarray  # (causes, J) of the baseline hazards
    censoring_risk: np.ndarray  # (n,)
    censoring: np.ndarray  # (cells, J) the cumulative baseline hazard before each bin

    @classmethod
    def within(cls, flat: np.ndarray, causes: int, n: int, bins: int) -> "_Rates":
        """Return views of one vector that holds them end to end."""
        risks, increments, risk, censoring = np.split(
            flat, np.cumsum([causes * n, causes * bins, n])
        )
        shaped = risks.reshape(causes, n), increments.reshape(causes, bins)
        return cls(*shaped, risk, censoring.reshape(-1, bins))


class _Tile:
    """The terms of some rows, each (J, rows)."""

    def __init__(self, paths: _Paths, rates: _Rates, rows: np.ndarray) -> None:
        bins = np.arange(len(paths.worth))[:, None]
        self.own = np.outer(rates.increments[0], rates.risks[0, rows])
        self.total = np.maximum(rates.increments.T @ rates.risks[:, rows], 1e-300)
        self.moves = hazards.transitions(self.own, self.total)
        self.ended = (bins == paths.exits[rows]) & paths.event[rows]
        self.censoring = rates.censoring.T[:, paths.cell[rows]]
        followed = bins <= paths.exits[rows]
        self.weights = np.zeros(followed.shape)
        np.exp(self.censoring * rates.censoring_risk[rows], out=self.weights, where=followed)
        self.mass = hazards.imputed_mass(self.moves.stays, self.weights, self.ended)


def _tiles(paths: _Paths, rates: _Rates, rows: np.ndarray) -> Iterator[tuple[np.ndarray, _Tile]]:
    for some in blocks(rows, len(paths.worth), wide=True):
        yield some, _Tile(paths, rates, some)


def _add_slopes(
    paths: _Paths, rates: _Rates, rows: np.ndarray, tile: _Tile, g: np.ndarray, slopes: _Rates
) -> None:
    """Add the derivatives of Σ g φ over some rows, g (rows,), to `slopes`."""
    stays, fails = tile.moves
    expected, mass = hazards.expected_worth(tile.moves, paths.worth), tile.mass * g
    worth = paths.worth[:, None] / tile.total
    by_own = mass * worth * -np.expm1(-tile.total)
    by_total = mass * (worth * (stays * tile.own - fails) - stays * expected[1:])
    for cause, (risk, increments) in enumerate(zip(rates.risks, rates.increments, strict=True)):
        by_rate = by_total if cause else by_total + by_own
        slopes.risks[cause, rows] += increments @ by_rate
        slopes.increments[cause] += by_rate @ risk[rows]
    after = np.where(tile.ended, paths.loss[rows], expected[1:])
    by_exponent = tile.weights * g * (after - expected[:-1])
    slopes.censoring_risk[rows] += np.einsum("jr,jr->r", by_exponent, tile.censoring)
    cells = np.equal.outer(np.arange(len(rates.censoring)), paths.cell[rows])
    slopes.censoring[:] += (cells * rates.censoring_risk[rows]) @ by_exponent.T


def _terms(paths: _Paths, fitted: Node, causes: int, wanted: np.ndarray) -> Node:
    """Return φ in the `wanted` rows, and 0 in the others, (n,)."""
    shape = causes, len(wanted), len(paths.worth)
    rates, values = _Rates.within(fitted.value, *shape), np.zeros(len(wanted))
    for rows, tile in _tiles(paths, rates, np.flatnonzero(wanted)):
        observed = (tile.weights * tile.ended).sum(axis=0) * paths.loss[rows]
        values[rows] = observed + paths.worth @ (tile.mass * tile.moves.fails)

    def pull(g: np.ndarray) -> np.ndarray:
        flat = np.zeros(len(fitted.value))
        slopes = _Rates.within(flat, *shape)
        for rows, tile in _tiles(paths, rates, np.flatnonzero(wanted & (g != 0))):
            _add_slopes(paths, rates, rows, tile, g[rows], slopes)
        return flat

    return Mixed(values, (fitted, pull))


def _grid(context: Context, durations: Durations, at: int) -> hazards.Grid:
    times = durations.time[context.sample.in_sample & (durations.cause != CENSORED)]
    most = max(_MOST_CELLS // context.sample.n, _BINS)
    grid = hazards.grid_of(times, [durations.horizons[at]], most)
    if grid.exact:
        return grid
    context.findings.note(
        "time-grid",
        f"With so many rows and times, each row's curve was summed over {_BINS} bins that hold "
        "equal numbers of events. The Cox models use the exact times.",
    )
    return hazards.grid_of(times, [durations.horizons[at]], _BINS)


def expected_loss(
    context: Context, durations: Durations, arm: int, at: int, use: str, shift: float = 0.0
) -> Node:
    """Return each row's risk or time lost in an arm, (n,), by one `use` of its own follow-up.

    "none" gives m_0 for every row. "weighted" gives φ for the arm's own rows, and "censored" gives
    those of them that were lost their expectation from then on. `shift` is added to the log of the
    hazard of interest.
    """
    sample, grid = context.sample, _grid(context, durations, at)
    causes, event = event_models(context, durations, arm), durations.cause != CENSORED
    if not len(grid.ends):
        return Node(np.zeros(sample.n))
    risks = [model.risk[arm] for model in causes]
    risks[0] = risks[0] * np.exp(shift)
    increments = [_increments(model, grid.ends) for model in causes]
    censoring, cell = [Node(np.zeros(sample.n + len(grid.ends)))], np.zeros(sample.n, int)
    if use == "weighted":
        model = censoring_model(context, durations)
        places = model.sets.before(np.arange(model.cell.max() + 1)[:, None], grid.middles)
        censoring, cell = [model.risk[arm], model.baseline.take(places.ravel())], model.cell
    exits, wanted = grid.exits(durations.time, event), sample.entered(arm) & context.present
    if use == "none":
        exits, wanted = np.full(sample.n, -1), np.ones(sample.n, bool)
    if use == "censored":
        wanted = wanted & durations.lost(at)
    paths = _Paths(durations.worth(grid.middles, at), durations.loss(at), exits, event, cell)
    return _terms(paths, concatenate([*risks, *increments, *censoring]), len(causes), wanted)


def _increments(model: Hazard, ends: np.ndarray) -> Node:
    places = model.sets.through(0, ends)
    return model.baseline.take(places) - model.baseline.take(np.append(0, places[:-1]))

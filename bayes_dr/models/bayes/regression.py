"""The outcome model of bayes-linear, bayes-spline and bayes-dr: its structure."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayes_dr.core.families import FAMILIES
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.threads import each
from bayes_dr.core.tiles import blocks, thinned
from bayes_dr.models.bayes.intercepts import rescaled
from bayes_dr.models.bayes.propensity import PropensityDraws
from bayes_dr.models.bayes.spline import Basis, make_basis


@dataclass(frozen=True, eq=False)
class Regression:
    """The structure of the model. Its linear predictor is ``origin + unit * (x β + spline)``.

    A part is one regression: each arm is a part, unless one pooled regression serves them all.
    """

    family: str
    origin: float
    unit: float
    guess: np.ndarray  # (parts,) residual SD by least squares, in `unit`; it scales the priors
    bases: tuple[Basis, ...]  # one for each arm; none without a spline
    propensities: PropensityDraws | None  # what the bases are evaluated at
    weights: np.ndarray | None = None  # as in `Stage`

    def likelihood_weights(self, sample: Sample) -> np.ndarray:
        """Return the power to which each row's likelihood is raised, (n,)."""
        return sample.weights if self.weights is None else self.weights

    def argument(self, sample: Sample, arm: int, draws: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return what an arm's basis is evaluated at under these draws of the propensity model."""
        assert self.propensities
        return _argument(self.bases[0].kind, self.propensities, sample, arm, draws, rows)

    def basis(self, sample: Sample, arm: int) -> tuple[Basis, slice]:
        """Return an arm's basis, and its place among the coefficients of all arms' splines."""
        index = sample.arms.index(arm)
        start = sum(len(basis.penalised) for basis in self.bases[:index])
        return self.bases[index], slice(start, start + len(self.bases[index].penalised))

    @property
    def penalised(self) -> np.ndarray:
        """Which of the splines' coefficients are penalised."""
        return np.concatenate([np.empty(0, bool), *(basis.penalised for basis in self.bases)])

    def column_arms(self, sample: Sample) -> np.ndarray:
        """Return the arm that each of the splines' coefficients belongs to."""
        sizes = np.array([len(basis.penalised) for basis in self.bases], dtype=int)
        return np.repeat(np.array(sample.arms[: len(sizes)], dtype=int), sizes)

    def column_labels(self, sample: Sample) -> tuple[str, ...]:
        """Return a name for each of the splines' coefficients."""
        return tuple(
            f"{sample.labels[arm]}: {j}" if sample.treatment else str(j)
            for arm, basis in zip(sample.arms, self.bases, strict=True)
            for j in range(len(basis.penalised))
        )

    @property
    def information(self) -> float:
        """Roughly what one row tells of its linear predictor, as an inverse variance."""
        return 0.2 if FAMILIES[self.family].binary else float(self.unit * self.guess.mean()) ** -2

    @property
    def varies(self) -> bool:
        """Whether there is a spline whose columns differ between draws of the propensity model."""
        return bool(self.penalised.size and self.propensities and self.propensities.fitted)

    def spline_design(self, sample: Sample, draw: int) -> np.ndarray:
        """Return the splines' columns on the observed rows, under one draw of the propensities."""
        rows = np.flatnonzero(sample.observed)
        design = np.zeros((len(rows), len(self.penalised)))
        for arm in sample.arms:
            basis, place = self.basis(sample, arm)
            mine = sample.group[rows] == arm
            eta = self.argument(sample, arm, np.array([draw]), rows[mine])
            design[mine, place] = basis.columns(eta[0])
        return design


def part_of(sample: Sample, arm: Any) -> Any:
    """Return the regression that serves an arm, or each of an array of arms."""
    return arm * 0 if sample.pooled else arm - sample.arms[0]


def part_labels(sample: Sample) -> tuple[str, ...]:
    """Return a name for each regression."""
    return ("pooled",) if sample.pooled else tuple(sample.labels[arm] for arm in sample.arms)


def part_rows(sample: Sample) -> list[np.ndarray]:
    """Return the positions of the rows that each regression is fitted to."""
    masks = [sample.observed] if sample.pooled else [sample.seen(arm) for arm in sample.arms]
    return [np.flatnonzero(mask) for mask in masks]


def specify(
    sample: Sample, settings: Settings, kind: str | None, propensities: PropensityDraws | None
) -> Regression:
    """Standardise the outcome and, if `kind` names a basis, lay it over each arm's propensity."""
    y, family = sample.y[sample.observed], settings.family
    origin, unit, guess = 0.0, 1.0, np.ones(len(part_labels(sample)))
    if FAMILIES[family].linear:
        origin = float(y.mean())
        unit = float(y.std()) if np.ptp(y) else 1e-12 * max(abs(origin), 1.0)
        guess = np.array([_residual_sd(sample, rows, origin, unit) for rows in part_rows(sample)])
    elif not FAMILIES[family].binary:
        origin = float(np.log((y.sum() + 0.5) / len(y)))
    weights = rescaled(sample, sample.outcome)
    if kind is None or propensities is None:
        return Regression(family, origin, unit, guess, (), None, weights)

    total = settings.chains * settings.draws
    some = thinned(total, 100)
    bases, every = [], np.arange(sample.n)
    for arm in sample.arms:
        at, tiles = (
            partial(_argument, kind, propensities, sample, arm, some),
            blocks(every, len(some)),
        )
        eta = np.concatenate([values.mean(axis=0) for values in each(at, list(tiles))])
        bases.append(make_basis(kind, eta, sample.seen(arm), sample.outcome.at(arm)))
    return Regression(family, origin, unit, guess, tuple(bases), propensities, weights)


def _argument(
    kind: str,
    propensities: PropensityDraws,
    sample: Sample,
    arm: int,
    draws: np.ndarray,
    rows: np.ndarray,
) -> np.ndarray:
    if kind == "inverse":  # the bound only keeps the squares of this column finite
        return 1 / np.maximum(propensities.probability(sample, arm, draws, rows), 1e-100)
    return propensities.eta(sample, arm, draws, rows)


def _residual_sd(sample: Sample, rows: np.ndarray, origin: float, unit: float) -> float:
    """Return the least-squares residual SD in `unit`, or 1 where there are too few rows for one."""
    x, y = sample.outcome.matrix[rows], (sample.y[rows] - origin) / unit
    if sample.variance is not None:
        spread = np.sqrt(sample.variance[rows])
        x, y = x / spread[:, None], y / spread
    coefficients, _, rank, _ = np.linalg.lstsq(x.T @ x, x.T @ y, rcond=1e-12)
    if len(y) - rank < 3:
        return 1.0
    return max(float(np.linalg.norm(y - x @ coefficients) / np.sqrt(len(y) - rank)), 1e-5)

"""The model's terms: columns whose coefficients share a scale, and the kernel's inputs.

Some depend on the covariates alone, and the rest on a draw of the π-model.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.special import expit, logit, ndtr

from bayes_dr.bayes.flex.scores import Scores, score
from bayes_dr.bayes.priors import INTERCEPT_SD
from bayes_dr.bayes.selection import Selection
from bayes_dr.core.sample import Sample
from bayes_dr.core.tiles import blocks

DEPTH = 4  # the most factors in one step


class Columns(NamedTuple):
    """Some rows, as the model sees them."""

    features: np.ndarray  # (rows, features)
    inputs: np.ndarray  # (rows, inputs) of the kernel


class Block(NamedTuple):
    """Adjacent columns that share one hyperparameter."""

    parameter: str  # empty if their scale is fixed at 1
    label: str
    width: int


def curve(scores: np.ndarray, waves: int) -> np.ndarray:
    """Return a line and a parabola in the score, then the cosine series of a random walk."""
    series = chebvander(np.cos(np.pi * ndtr(scores)), waves)
    series[..., 1:] /= np.arange(1, waves + 1)
    series[..., 0] = (scores**2 - 1) / 2
    return np.concatenate([scores[..., None], series], axis=-1)[..., :waves]


def step_values(steps: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Return the product of each step's factors, (rows, steps).

    A factor is a column of the inputs, a cut, and a side: 1 for the indicator of lying above the
    cut, -1 for below, and 0 for the input itself. An unused one has its cut at minus infinity.
    """
    product = np.ones((len(inputs), len(steps)))
    for column, cut, side in steps.transpose(1, 2, 0):
        if np.isfinite(cut).any():
            x = inputs[:, column.astype(int)]
            product *= np.where(side == 0, x, (x > cut) == (side > 0))
    return product


@dataclass(frozen=True, eq=False)
class Terms:
    """How to turn rows into `Columns`."""

    linear: np.ndarray  # (p,) multiplies the columns of the formula's design
    stated: np.ndarray  # (p,) whether the column's prior is fixed, rather than learnt
    shift: np.ndarray  # (p,) prior means of the coefficients of the design
    covariates: tuple[int, ...]  # positions in `Sample.covariates`
    scorers: tuple[Scores, ...]  # of each; unused for a factor
    selection: Selection
    paired: np.ndarray  # the draws of the π-model that are carried through
    eta_scores: tuple[Scores, ...]  # of the last arms' log-odds: all that differ by more than sign
    floor: np.ndarray  # (arms,) added to π before it is inverted
    inverse_center: np.ndarray  # (arms,)
    inverse_scale: np.ndarray  # (arms,) 0 if π is constant
    steps: np.ndarray  # (steps, DEPTH, 3), as `step_values` takes them

    def of_covariates(self, sample: Sample, arm: int, rows: np.ndarray) -> Columns:
        """Return the columns that π plays no part in."""
        design = sample.outcome.at(arm)[rows]
        features, inputs = [design * self.linear], [np.empty((len(rows), 0))]
        if len(sample.arms) > 1:
            which = np.equal(sample.arms, arm)
            features.append(np.tile(INTERCEPT_SD * which, (len(rows), 1)))
            features += [design[:, 1:] * flag for flag in which]
            inputs.append(np.tile(np.sqrt(2) * which, (len(rows), 1)))
        for position, scorer in zip(self.covariates, self.scorers, strict=True):
            covariate = sample.covariates[position]
            values = covariate.values[rows]
            if covariate.levels:
                inputs.append(np.sqrt(2) * (values[:, None] == np.arange(len(covariate.levels))))
            else:
                scores = scorer(values)
                bends = curve(scores, scorer.waves)
                features += [bends[:, :1], bends]  # the line again, free of the curve's scale
                inputs.append(scores[:, None])
        together = np.hstack(inputs)
        return Columns(np.hstack([*features, step_values(self.steps, together)]), together)

    def of_propensity(self, column: int, eta: np.ndarray) -> Columns:
        """Return the other columns, for the arm in this column of the log-odds, (..., arms)."""
        inverse = np.zeros_like(eta)
        bounded = 1 / (expit(eta[..., column]) + self.floor[column])
        inverse[..., column] = (bounded - self.inverse_center[column]) * self.inverse_scale[column]
        last = np.moveaxis(eta, -1, 0)[-len(self.eta_scores) :]
        scores = [scorer(values) for scorer, values in zip(self.eta_scores, last, strict=True)]
        curves = [curve(s, scorer.waves) for scorer, s in zip(self.eta_scores, scores, strict=True)]
        return Columns(np.concatenate([inverse, *curves], axis=-1), np.stack(scores, axis=-1))

    def scores(self, sample: Sample, rows: np.ndarray) -> np.ndarray:
        """Return the normal scores of the posterior mean log-odds, (rows, log-odds)."""
        eta = mean_log_odds(self.selection, sample, self.paired, rows).T[-len(self.eta_scores) :]
        return np.column_stack([scorer(v) for scorer, v in zip(self.eta_scores, eta, strict=True)])

    def central(self, sample: Sample, arm: int, rows: np.ndarray) -> Columns:
        """Return all the columns, at the posterior mean of the log-odds."""
        eta = mean_log_odds(self.selection, sample, self.paired, rows)
        return join(
            self.of_covariates(sample, arm, rows), self.of_propensity(sample.arms.index(arm), eta)
        )

    def observed(self, sample: Sample, rows: np.ndarray) -> Columns:
        """Return `central` for rows that are each in their own arm."""
        parts = [self.central(sample, arm, rows[sample.group[rows] == arm]) for arm in sample.arms]
        back = np.argsort(np.argsort(sample.group[rows], kind="stable"))
        return Columns(*(np.vstack(each)[back] for each in zip(*parts, strict=True)))

    def carried(self, sample: Sample, rows: np.ndarray) -> Columns:
        """Return the columns of π under each of its `paired` draws, for rows in their own arms."""
        eta, own = (
            log_odds(self.selection, sample, self.paired, rows),
            sample.group[rows] - sample.arms[0],
        )
        each = [self.of_propensity(column, eta) for column in range(len(sample.arms))]
        features = sum(part.features * (own == j)[:, None] for j, part in enumerate(each))
        return Columns(np.asarray(features), each[0].inputs)

    def layout(self, sample: Sample) -> tuple[list[Block], list[Block]]:
        """Return the blocks of the features, and those of the kernel's inputs."""
        slopes, arms = len(self.linear) - 1, len(sample.arms)
        named = zip(sample.outcome.names, self.stated, strict=True)
        features = [Block("" if fixed else "linear_sd", name, 1) for name, fixed in named]
        inputs = []
        if arms > 1:
            features += [Block("", "", arms), Block("contrast_sd", "", arms * slopes)]
            inputs.append(Block("relevance", str(sample.treatment), arms))
        for position, scorer in zip(self.covariates, self.scorers, strict=True):
            name, levels = sample.covariates[position].name, sample.covariates[position].levels
            waves = 0 if levels else scorer.waves
            features += [Block("score_sd", name, min(waves, 1)), Block("curve_sd", name, waves)]
            inputs.append(Block("relevance", name, len(levels) or 1))
        features += [Block("step_sd", str(number), 1) for number in range(len(self.steps))]
        features.append(Block("inverse_sd", "", arms))
        for arm, scorer in zip(sample.arms[-len(self.eta_scores) :], self.eta_scores, strict=True):
            name = "logit(π)" if len(self.eta_scores) == 1 else f"logit(π {sample.labels[arm]})"
            features.append(Block("curve_sd", name, scorer.waves))
            inputs.append(Block("relevance", name, 1))
        return [block for block in features if block.width], inputs


def join(first: Columns, second: Columns) -> Columns:
    """Return two sets of columns side by side."""
    return Columns(*(np.hstack(pair) for pair in zip(first, second, strict=True)))


def log_odds(
    selection: Selection, sample: Sample, draws: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Return the log-odds of showing each arm's outcome, (draws, rows, arms)."""
    chances = [selection.probability(sample, arm, draws, rows) for arm in sample.arms]
    return logit(np.clip(np.stack(chances, axis=-1), 1e-15, 1 - 1e-15))  # only to stay finite


def mean_log_odds(
    selection: Selection, sample: Sample, draws: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Return the mean of `log_odds` over the draws, (rows, arms)."""
    means = [log_odds(selection, sample, draws, r).mean(axis=0) for r in blocks(rows, len(draws))]
    return np.vstack([np.empty((0, len(sample.arms))), *means])


def make_terms(
    sample: Sample, selection: Selection, paired: np.ndarray, linear: tuple[np.ndarray, ...]
) -> Terms:
    """Lay the terms over a sample's covariates and these draws of its π-model."""
    used = [
        position
        for position, covariate in enumerate(sample.covariates)
        if covariate.in_outcome and np.ptp(covariate.values) > 0
    ]
    scorers = tuple(score(sample.covariates[position].values) for position in used)
    eta = mean_log_odds(selection, sample, paired, np.arange(sample.n))
    mirrored = len(sample.arms) == 2 and selection.response is None and not sample.selection
    eta_scores = tuple(score(column.round(9)) for column in eta.T[int(mirrored) :])

    seen = np.array([sample.seen(arm).sum() for arm in sample.arms])
    floor = np.sqrt(seen) / sample.size
    inverse = 1 / (expit(eta) + floor)
    spread = inverse.std(axis=0)
    scale = np.divide(1, spread, out=np.zeros(len(seen)), where=spread > 1e-9)
    factor, stated, shift = linear
    return Terms(
        factor, stated, shift, tuple(used), scorers, selection, paired,
        eta_scores, floor, inverse.mean(axis=0), scale, np.empty((0, DEPTH, 3)),
    )  # fmt: skip

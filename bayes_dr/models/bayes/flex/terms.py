"""The model's terms: columns whose coefficients share a scale, and the kernel's inputs.

Some depend on the covariates alone, and the rest on a draw of the propensity model.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from bayes_dr.core.links import cdf
from bayes_dr.core.sample import Sample
from bayes_dr.core.threads import each
from bayes_dr.core.tiles import MANY_ROWS, as_run, blocks
from bayes_dr.models.bayes.flex.scores import Scores, score
from bayes_dr.models.bayes.priors import INTERCEPT_SD
from bayes_dr.models.bayes.propensity import PropensityDraws

DEPTH = 4  # the most factors in one step

_TINY = 1e-15  # a bound on π, only to keep its log-odds finite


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
    """Return a line and a parabola in the score, then the cosine series of a random walk.

    They lie along a new first axis. The cosines follow from Chebyshev's recurrence.
    """
    series = np.empty((max(waves, 3), *scores.shape))
    series[0], series[1], series[2] = scores, 1, np.cos(np.pi * ndtr(scores))
    twice = 2 * series[2]
    for k in range(3, waves):
        np.multiply(twice, series[k - 1], out=series[k])
        series[k] -= series[k - 2]
    series[1] = (scores**2 - 1) / 2
    series[3:] /= np.arange(2, len(series) - 1).reshape(-1, *[1] * scores.ndim)
    return series[:waves]


def step_values(steps: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Return the product of each step's factors, (rows, steps).

    A factor is a column of the inputs, a cut, and a side: 1 for the indicator of lying above the
    cut, -1 for below, and 0 for the input itself. An unused one has its cut at minus infinity.
    """
    product, across = np.ones((len(steps), len(inputs))), np.ascontiguousarray(inputs.T)
    for values, step in zip(product, steps.tolist(), strict=True):
        for column, cut, side in step:
            if cut > -np.inf:
                x = across[int(column)]
                values *= x > cut if side > 0 else x <= cut if side else x
    return product.T


@dataclass(frozen=True, eq=False)
class FlexTerms:
    """How to turn rows into `Columns`."""

    linear: np.ndarray  # (p,) multiplies the columns of the formula's design
    stated: np.ndarray  # (p,) whether the column's prior is fixed, rather than learnt
    shift: np.ndarray  # (p,) prior means of the coefficients of the design
    covariates: tuple[int, ...]  # positions in `Sample.covariates`
    scorers: tuple[Scores, ...]  # of each; unused for a factor
    propensities: PropensityDraws
    paired: np.ndarray  # the draws of the propensity model that are carried through
    eta_scores: tuple[Scores, ...]  # of the last arms' log-odds: all that differ by more than sign
    floor: np.ndarray  # (arms,) added to π before it is inverted
    inverse_center: np.ndarray  # (arms,)
    inverse_scale: np.ndarray  # (arms,) 0 if π is constant
    steps: np.ndarray  # (steps, DEPTH, 3), as `step_values` takes them
    shared: bool = False  # whether the kernel's input is π's posterior mean, in every set
    averaged: np.ndarray | None = None  # the draws that make that mean, if not the `paired` ones

    def of_covariates(self, sample: Sample, arm: int, rows: np.ndarray) -> Columns:
        """Return the columns that π plays no part in."""
        design, ones = sample.outcome.at(arm)[rows].T, np.ones(len(rows))
        features, inputs = [design * self.linear[:, None]], [np.empty((0, len(rows)))]
        if len(sample.arms) > 1:
            which = np.equal(sample.arms, arm)
            features.append(np.outer(INTERCEPT_SD * which, ones))
            features += [design[1:] * flag for flag in which]
            inputs.append(np.outer(np.sqrt(2) * which, ones))
        scores, waves = [], []
        for position, scorer in zip(self.covariates, self.scorers, strict=True):
            covariate = sample.covariates[position]
            values = covariate.values[rows]
            if covariate.levels:
                inputs.append(np.sqrt(2) * (np.arange(len(covariate.levels))[:, None] == values))
                continue
            inputs.append(scorer(values)[None])
            if scorer.waves:
                scores.append(inputs[-1][0])
                waves.append(scorer.waves)
        curves = curve(np.array(scores), max(waves, default=0))
        for j, count in enumerate(waves):  # the line comes twice, once free of the curve's scale
            features += [curves[:1, j], curves[:count, j]]
        together = np.vstack(inputs).T
        return Columns(np.vstack([*features, step_values(self.steps, together).T]).T, together)

    def of_propensity(self, column: int, eta: np.ndarray) -> Columns:
        """Return the other columns, for the arm in this column of the log-odds, (..., arms)."""
        across = np.moveaxis(eta, -1, 0)
        inverse, last = np.zeros(across.shape), across[-len(self.eta_scores) :]
        bounded = 1 / (cdf(across[column], "logit") + self.floor[column])
        inverse[column] = (bounded - self.inverse_center[column]) * self.inverse_scale[column]
        # Transposed, a row's draws lie together, and each is found in the table near the last.
        scores = [scorer(x.T).T for scorer, x in zip(self.eta_scores, last, strict=True)]
        curves = [curve(s, scorer.waves) for scorer, s in zip(self.eta_scores, scores, strict=True)]
        features = np.concatenate([inverse, *curves])
        return Columns(np.moveaxis(features, 0, -1), np.stack(scores, axis=-1))

    def under(self, sample: Sample, column: int, draws: np.ndarray, rows: np.ndarray) -> Columns:
        """Return `of_propensity` under some draws of π, each (draws, rows, columns)."""
        return self.of_propensity(column, log_odds(self.propensities, sample, draws, rows))

    def mean_log_odds(self, sample: Sample, rows: np.ndarray) -> np.ndarray:
        """Return the posterior mean of the log-odds, (rows, arms)."""
        draws = self.paired if self.averaged is None else self.averaged
        return mean_log_odds(self.propensities, sample, draws, rows)

    def scores(self, sample: Sample, rows: np.ndarray) -> np.ndarray:
        """Return the normal scores of the posterior mean log-odds, (rows, log-odds)."""
        eta = self.mean_log_odds(sample, rows).T[-len(self.eta_scores) :]
        return np.column_stack([scorer(v) for scorer, v in zip(self.eta_scores, eta, strict=True)])

    def central(self, sample: Sample, arm: int, rows: np.ndarray) -> Columns:
        """Return all the columns, at the posterior mean of the log-odds."""
        of_pi = self.of_propensity(sample.arms.index(arm), self.mean_log_odds(sample, rows))
        return join(self.of_covariates(sample, arm, rows), of_pi)

    def observed(self, sample: Sample, rows: np.ndarray) -> Columns:
        """Return `central` for rows that are each in their own arm."""
        parts = [self.central(sample, arm, rows[sample.group[rows] == arm]) for arm in sample.arms]
        back = np.argsort(np.argsort(sample.group[rows], kind="stable"))
        return Columns(*(np.vstack(part)[back] for part in zip(*parts, strict=True)))

    def carried(self, sample: Sample, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what the columns of π are made from under each of its `paired` draws.

        That is its inverse in each row's own arm, (draws, rows), and the scores of its log-odds,
        (draws, rows, log-odds).
        """
        inverse = np.empty((len(self.paired), len(rows)))
        scores = np.empty((*inverse.shape, len(self.eta_scores)))
        for column, arm in enumerate(sample.arms):
            for mine in blocks(np.flatnonzero(sample.group[rows] == arm), len(self.paired)):
                features, scores[:, mine] = self.under(sample, column, self.paired, rows[mine])
                inverse[:, mine] = features[..., column]
        return inverse, scores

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


def set_intervals(sets: int) -> tuple[np.ndarray, np.ndarray]:
    """Return cuts that part a standard normal into equally likely intervals, and each one's set.

    PyMC would draw afresh any variable that is only a coordinate of `idata`, so a draw's set
    reaches the graph in this form. Neighbouring sets, which share a chain, lie far apart.
    """
    golden_ratio = (1 + np.sqrt(5)) / 2
    return ndtri(np.arange(1, sets) / sets), np.argsort(np.arange(sets) * golden_ratio % 1)


def join(first: Columns, second: Columns) -> Columns:
    """Return two sets of columns side by side."""
    return Columns(*(np.vstack([a.T, b.T]).T for a, b in zip(first, second, strict=True)))


def _logit_coefficients(propensities: PropensityDraws, sample: Sample) -> np.ndarray | None:
    """Return the draws of the coefficients, (draws, p), if the log-odds are linear in them."""
    model = propensities.propensity
    if model and propensities.is_linear(sample) and model.link == "logit" and not model.intercepts:
        return model.coefficients[:, 0]
    return None


def _of_logit(sample: Sample, coefficients: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return each arm's log-odds, (..., rows, arms), under coefficients (..., p)."""
    assert sample.propensity
    eta = np.clip(coefficients @ sample.propensity.at(0)[rows].T, logit(_TINY), -logit(_TINY))
    return np.moveaxis(np.multiply.outer(2 * np.array(sample.arms) - 1, eta), 0, -1)


def log_odds(
    propensities: PropensityDraws, sample: Sample, draws: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Return the log-odds of showing each arm's outcome, (draws, rows, arms)."""
    if (coefficients := _logit_coefficients(propensities, sample)) is not None:
        return _of_logit(sample, coefficients[draws], rows)
    groups = propensities.clipped(propensities.groups(sample, draws, rows))
    shows = [groups[arm] * propensities.responds(sample, arm, draws, rows) for arm in sample.arms]
    probabilities = np.clip(shows, _TINY, 1 - _TINY)
    return np.moveaxis(np.log(probabilities / (1 - probabilities)), 0, -1)


def mean_log_odds(
    propensities: PropensityDraws, sample: Sample, draws: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Return the mean of `log_odds` over the draws, (rows, arms)."""
    if (coefficients := _logit_coefficients(propensities, sample)) is not None:
        return _of_logit(sample, coefficients[as_run(draws)].mean(axis=0), rows)
    tiles = list(blocks(rows, len(draws)))
    means = each(lambda tile: log_odds(propensities, sample, draws, tile).mean(axis=0), tiles)
    return np.vstack([np.empty((0, len(sample.arms))), *means])


def make_terms(
    sample: Sample,
    propensities: PropensityDraws,
    paired: np.ndarray,
    linear: tuple[np.ndarray, ...],
) -> FlexTerms:
    """Lay the terms over a sample's covariates and these draws of its propensity model."""
    used = [
        position
        for position, covariate in enumerate(sample.covariates)
        if covariate.in_outcome and np.ptp(covariate.values) > 0
    ]
    scorers = tuple(each(score, [sample.covariates[position].values for position in used]))
    averaged = paired[:: -(-len(paired) // (32 if sample.n > MANY_ROWS else 200))]
    if (coefficients := _logit_coefficients(propensities, sample)) is not None:
        averaged = np.arange(len(coefficients))  # which then cost no more than one
    eta = mean_log_odds(propensities, sample, averaged, np.arange(sample.n))
    mirrored = len(sample.arms) == 2 and not propensities.arms
    eta_scores = tuple(score(column.round(9)) for column in eta.T[int(mirrored) :])

    seen = np.array([sample.seen(arm).sum() for arm in sample.arms])
    floor = np.sqrt(seen) / sample.size
    inverse = 1 / (expit(eta) + floor)
    spread = inverse.std(axis=0)
    scale = np.divide(1, spread, out=np.zeros(len(seen)), where=spread > 1e-9)
    factor, stated, shift = linear
    return FlexTerms(
        factor, stated, shift, tuple(used), scorers, propensities, paired,
        eta_scores, floor, inverse.mean(axis=0), scale, np.empty((0, DEPTH, 3)), averaged=averaged,
    )  # fmt: skip

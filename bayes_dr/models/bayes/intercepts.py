"""Varying intercepts: what the models that have a term such as ``(1 | school)`` share.

Each level's intercept is Normal(0, τ) on the link's scale, and τ has a prior. Every level in the
sample has draws, so those of a level without an outcome come from that distribution alone.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtri, softmax

from bayes_dr.core.design import Design, bars
from bayes_dr.core.families import GAUSSIAN, Family
from bayes_dr.core.findings import Finding, note
from bayes_dr.core.posterior import Stage, Variable
from bayes_dr.core.priors import Prior
from bayes_dr.core.sample import Sample
from bayes_dr.errors import InputError
from bayes_dr.models.bayes.samplers.latent import Block, Hyperparameter, positive

SD_PRIOR = Prior("HalfStudentT", nu=3, sigma=1)  # in SDs of y, or in the link's units
LEVEL = "_level"  # ends the name of an axis of groups

_MOST_VALUES = 100_000_000
_LARGEST_LEVERAGE = 0.9


class Names(NamedTuple):
    """What one term is called in PyMC and in `priors`, after Bambi."""

    intercepts: str
    sd: str
    dim: str


def names(design: Design, symbol: str = "") -> dict[str, Names]:
    """Return those of each grouping column. A step's regression puts its `symbol` first."""
    by_column = {}
    for column in design.groupings:
        plain = column.replace("/", "_")  # which xarray takes for a path
        term = f"{symbol}_1|{plain}" if symbol else f"1|{plain}"
        by_column[column] = Names(term, f"{term}_sigma", plain + LEVEL)
    return by_column


def sd_keys(design: Design, symbol: str = "") -> list[str]:
    """Return the keys of `priors` for the groups' SDs."""
    return [each.sd for each in names(design, symbol).values()]


class LatentTerms(NamedTuple):
    """What the terms add to a `LatentModel`: term after term, and in each the k predictors."""

    indicators: sparse.csr_array
    finest: int
    blocks: list[Block]
    hyperparameters: list[Hyperparameter]


def latent_terms(
    design: Design,
    symbol: str,
    priors: Mapping[str, Prior],
    rows: np.ndarray,
    *,
    first: int,
    unit: float = 1.0,
    k: int = 1,
) -> LatentTerms:
    """Return the terms in these rows, for k predictors. Their SDs begin at `first` in φ."""
    columns, blocks, sds = [sparse.csr_array((k * len(rows), 0))], list[Block](), []
    for column, each in names(design, symbol).items():
        count = len(design.levels[column])
        member = sparse.eye_array(count, format="csr")[design.groupings[column][rows]]
        columns.append(sparse.block_diag([member] * k))
        blocks += [Block(np.ones(count), first + len(blocks) + j) for j in range(k)]
        prior, in_units = (priors[each.sd], unit) if each.sd in priors else (SD_PRIOR, 1.0)
        sds += [positive(prior, np.log(0.5), in_units)] * k
    finest = len(blocks[0].base) if blocks else 0
    return LatentTerms(sparse.hstack(columns, format="csr"), finest, blocks, sds)


def added(
    intercepts: Mapping[str, np.ndarray],
    design: Design,
    draws: np.ndarray,
    rows: np.ndarray,
    part: int = 0,
) -> Any:
    """Return the sum of each row's intercepts, (draws, rows).

    Those of each column are (draws, levels), or (draws, parts, levels) for several regressions.
    """
    return sum(
        (values[:, part] if values.ndim > 2 else values)[
            np.ix_(draws, design.groupings[column][rows])
        ]
        for column, values in intercepts.items()
    )


def shown(
    intercepts: Mapping[str, np.ndarray], design: Design, symbol: str = "", dims: tuple = ()
) -> tuple[dict[str, Variable], dict[str, tuple[str, ...]]]:
    """Return the intercepts as variables of a stage, and their labels. `dims` come first."""
    called = names(design, symbol)
    variables = {n.intercepts: Variable(intercepts[c], (*dims, n.dim)) for c, n in called.items()}
    return variables, {each.dim: design.levels[column] for column, each in called.items()}


def check_size(design: Design, draws: int) -> None:
    """Refuse more draws of the intercepts than memory should hold."""
    levels = sum(map(len, design.levels.values()))
    if levels * draws > _MOST_VALUES:
        raise InputError(
            f"{bars(design.groupings)} has {levels:,} levels, whose draws would be more than "
            f"{_MOST_VALUES:,} values. Lower `draws` or `chains`, or use coarser groups."
        )


def scaled_weights(weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return weights, (n,), that add up to each group's effective sample size.

    This is scaling method 1 of Pfeffermann, Skinner, Holmes, Goldstein and Rasbash (1998). A
    group's weighted mean then has the variance that its likelihood says. Unscaled, a heavy row
    would count as several that are alike: its intercept would follow it, and inflate τ.

    >>> scaled_weights(np.array([7.0, 7.0, 1.0, 3.0]), np.array([0, 0, 1, 1]))
    array([1. , 1. , 0.4, 1.2])
    """
    return weights * np.bincount(groups, weights)[groups] / np.bincount(groups, weights**2)[groups]


def rescaled(sample: Sample, design: Design) -> np.ndarray | None:
    """Return the rows' weights in a model with this design, (n,), if they are not the survey's.

    They are scaled within the groups of the term with most levels. Rows that the model is not
    fitted to count too, so that no row's weight depends on which others have an outcome.
    """
    weights, inside = sample.weights.copy(), sample.in_sample
    if not design.groupings or np.ptp(weights[inside]) < 1e-9:
        return None
    finest = next(iter(design.groupings.values()))
    weights[inside] = scaled_weights(weights[inside], finest[inside])
    return weights


def weight_notes(stage: Stage, design: Design, what: str) -> list[Finding]:
    """Return a note if a model's weights were `rescaled`."""
    if stage.weights is None:
        return []
    text = (
        f"In {what}, the survey weights were scaled to add up to the effective size of each group "
        f"of {next(iter(design.groupings))!r}, so that no intercept follows its heaviest row. Any "
        "mean or effect is corrected by propensity-weighted residuals, under the weights as given."
    )
    return [note("weights-scaled", text, model=what)]


def left_out(
    family: Family,
    y: np.ndarray,
    weights: np.ndarray,  # those of the rows' likelihoods
    predictor: np.ndarray,
    noise: Mapping[str, np.ndarray],
) -> np.ndarray:
    """Return draws of some rows' means, (draws, rows), each centred as if its row were not fitted.

    An intercept follows the few rows of its group, so their residuals understate the error in a
    row without an outcome. A Gaussian row's leverage takes it out. For the others, importance
    weights take out the quadratic that best fits the row's log-likelihood in the draws' normal
    scores, which is what a variational fit put in. The likelihood itself would take out too much.
    Weights cannot carry a mean beyond its draws, and so take an outlier only partly out.
    """
    means = family.mean(predictor)
    center = means.mean(axis=0)
    if family is GAUSSIAN:
        leverage = weights * means.var(axis=0) / np.mean(noise["sigma"] ** 2, axis=0)
        return means - (y - center) * (1 / (1 - np.minimum(leverage, _LARGEST_LEVERAGE)) - 1)
    ranked, z = np.sort(predictor, axis=0), ndtri((np.arange(len(means)) + 0.5) / len(means))
    typical = {name: np.atleast_2d(values).mean(axis=0)[None] for name, values in noise.items()}
    powers = np.column_stack([np.ones_like(z), z, -(z**2) / 2])
    _, slope, leverage = np.linalg.pinv(powers) @ (weights * family.log_density(y, ranked, typical))
    importance = softmax(-powers[:, 1:] @ [slope, leverage.clip(0, _LARGEST_LEVERAGE)], axis=0)
    return means + (importance * family.mean(ranked)).sum(axis=0) - center

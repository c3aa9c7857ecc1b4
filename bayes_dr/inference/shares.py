"""The share of each level of a categorical outcome, with their joint uncertainty.

A share is the mean of its level's indicator. Every indicator has an outcome model of its own, and
they share the models of the observation process.

A frequentist method evaluates them all in one formula. A Bayesian one samples each apart, so their
draws are then paired by rank (Iman and Conover 1982), to have the correlation of their influence
functions, and raked to add up to 1.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.linalg import block_diag

from bayes_dr.core.domains import everyone
from bayes_dr.core.estimands import MEAN, Estimand, targets
from bayes_dr.core.estimates import Estimates
from bayes_dr.core.findings import Finding, distinct, note
from bayes_dr.core.fit import Cache, Fit
from bayes_dr.core.linear_algebra import covariance_of, power
from bayes_dr.core.partition import Partition, gradients
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tape import Node
from bayes_dr.errors import InputError
from bayes_dr.estimators.formulas import formulas_of
from bayes_dr.inference import evaluation, frequentist
from bayes_dr.inference.blocks import Block, Evaluator
from bayes_dr.inference.design import normal_draws
from bayes_dr.inference.domain_checks import check_domains
from bayes_dr.models.context import Context
from bayes_dr.options.combinations import check_combination
from bayes_dr.options.methods import METHODS, Method, method_options

_SWEEPS = 30  # of raking
_ROUNDING = 1e-6


def estimate(
    sample: Sample, method: Method, settings: Settings, cache: Cache
) -> tuple[Fit, list[Fit]]:
    """Return the fit of all the levels, and that of each of `Sample.indicators`.

    The first has the first level's models.
    """
    check_combination(sample, method, settings)
    levels, bayesian = sample.indicators, METHODS[method.name].bayesian
    asked = evaluation.blocks_of(levels[0], settings)
    blocks = [*(Block(x, MEAN, everyone(sample)) for x in targets(sample, settings)), *asked]
    alone = settings if bayesian else replace(settings, se="none")
    evaluators, each = [], []
    for name, level in zip(sample.levels, levels, strict=True):
        try:
            evaluators.append(evaluation.evaluator(level, method, alone, cache))
            each.append(evaluators[-1].estimate(asked))
        except InputError as error:
            raise InputError(f"For {sample.outcome_name} = {name}: {error}") from None

    own = each[0].estimates.labels
    if bayesian:
        joint = _coupled(sample, settings, evaluators, each, blocks)
    else:
        joint = _together(Context(sample, settings, cache), method, blocks)
        selected = (joint.estimates.select(_of_level(own, at)) for at in range(len(levels)))
        each = [
            replace(fit, estimates=replace(estimates, labels=own))
            for fit, estimates in zip(each, selected, strict=True)
        ]
    unequal = _unequal_sum(sample, method, joint.estimates)
    checked = []
    for level, evaluator, fit in zip(levels, evaluators, each, strict=True):
        of_domains = check_domains(level, settings, evaluator, fit.estimates, ()) if asked else ()
        findings = distinct(fit.findings, joint.findings, of_domains, unequal)
        checked.append(replace(fit, findings=findings))
    return replace(checked[0], estimates=joint.estimates), checked


def _of_level(estimands: Sequence[Estimand], at: int) -> list[Estimand]:
    return [replace(x, functional=replace(x.functional, at=at)) for x in estimands]


def _together(context: Context, method: Method, blocks: Sequence[Block]) -> Fit:
    """Return a frequentist method's values of these blocks, for each level in turn."""
    levels = context.sample.indicators
    formulas = formulas_of(context.sample, method.name, method_options(method))

    def formula(context: Context) -> Iterator[tuple[Node, Partition]]:
        rows = [cache(partial(formulas.rows, context.aside(level))) for level in levels]
        for block in blocks:
            for of_level in rows:
                yield block.values(of_level(block.target)), block.domains

    labels = [x for b in blocks for at in range(len(levels)) for x in _of_level(b.estimands, at)]
    return frequentist.evaluate(formula, labels, [x.domain for x in labels], context)


def _coupled(
    sample: Sample,
    settings: Settings,
    evaluators: Sequence[Evaluator],
    each: Sequence[Fit],
    blocks: Sequence[Block],
) -> Fit:
    """Return the levels' posteriors of these blocks as one."""
    own = [estimand for block in blocks for estimand in block.estimands]
    parts = [fit.estimates.select(own) for fit in each]
    draws = np.stack([part.draws for part in parts if part.draws is not None], axis=1)
    influence = np.hstack([_influence(x, block) for x in evaluators for block in blocks])
    rng = settings.rng("shares")
    errors = normal_draws(influence, sample.survey, None, len(draws), rng)
    draws = paired(draws, errors.reshape(draws.shape), rng)

    totals = np.array([estimand.functional.name == "total" for estimand in own])
    draws[..., ~totals] = raked(draws[..., ~totals])
    sizes = np.concatenate(
        [evaluators[0].rows(x.target, x.domains).size(x.domains).value for x in blocks]
    )
    draws[..., totals] *= sizes[totals] / draws[..., totals].sum(axis=1).mean(axis=0)

    done = "; paired between the levels by rank, and scaled to add up"
    estimates = Estimates.of_draws(
        [x for at in range(len(each)) for x in _of_level(own, at)],
        draws.reshape(len(draws), -1),
        settings.level,
        influence=each[0].influence,
        how=tuple(how + done for part in parts for how in part.how),
        degrees=np.concatenate([part.degrees for part in parts]),
    )
    return Fit(estimates)


def _influence(evaluator: Evaluator, block: Block) -> np.ndarray:
    """Return the influence function of a block, (n, domains), at the models' posterior means.

    Where no weights correct a regression, its plain residuals stand for the error of fitting it.
    """
    rows = evaluator.rows(block.target, block.domains)
    if rows.odds_weights is None and rows.prediction is not None:
        rows = replace(rows, odds_weights=rows.cases * rows.seen)
    slopes = gradients(block.values(rows), block.domains, rows.cases).dense()
    return np.asarray((slopes * rows.sample.weights).T)


def paired(draws: np.ndarray, errors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Reorder each column of draws, so that the levels go together as normal `errors` do.

    Both are (draws, levels, k). A level's k values keep their own correlation, and the first value
    of the first level keeps its order.
    """
    draws_by_level, scores = draws.swapaxes(0, 1), _standardised(errors, rng).swapaxes(0, 1)
    turns = [
        power(covariance_of(score), -0.5, 1e-8) @ power(covariance_of(_standardised(own, rng)), 0.5)
        for score, own in zip(scores, draws_by_level, strict=True)
    ]
    ranks = (np.hstack(list(scores)) @ block_diag(*turns)).argsort(axis=0).argsort(axis=0)
    reordered = np.take_along_axis(np.sort(draws, axis=0), ranks.reshape(draws.shape), axis=0)
    return reordered[ranks[:, 0].argsort()[draws[:, 0, 0].argsort().argsort()]]


def _standardised(draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return draws with mean 0 and SD 1. A constant column becomes independent of the others."""
    varied = np.where(draws.std(axis=0) > 1e-12, draws, rng.standard_normal(draws.shape))
    return np.asarray((varied - varied.mean(axis=0)) / varied.std(axis=0))


def raked(draws: np.ndarray) -> np.ndarray:
    """Scale draws of shares, (draws, levels, k), to add up to 1, with their means in proportion.

    >>> raked(np.array([[[0.2], [0.6]], [[0.2], [0.6]]]))[..., 0]
    array([[0.25, 0.75],
           [0.25, 0.75]])
    """
    means = draws.mean(axis=0) / draws.mean(axis=0).sum(axis=0)
    for _ in range(_SWEEPS):
        draws = draws * means / np.maximum(draws.mean(axis=0), 1e-300)
        draws = draws / draws.sum(axis=1, keepdims=True)
    return draws


def _unequal_sum(sample: Sample, method: Method, estimates: Estimates) -> list[Finding]:
    """Say why the shares do not add up to 1, if in some arm or domain they do not."""
    sums: dict[tuple[int, int], float] = {}
    for estimand, value in zip(estimates.labels, estimates.values, strict=True):
        if estimand.functional.name == MEAN.name:
            key = estimand.arm, estimand.domain
            sums[key] = sums.get(key, 0) + value
    farthest = max(sums.values(), key=lambda total: abs(total - 1))
    if abs(farthest - 1) < _ROUNDING:
        return []
    why = "its weights need not add up to the population's size"
    if METHODS[method.name].uses_outcome:
        why = "each level has a model of its own, and their predictions need not add up"
    where = " in one arm or subgroup" if len(sums) > 1 else ""
    said = (
        f"The shares of {sample.outcome_name!r} add up to {farthest:.6g}{where} under "
        f"{method.label!r}, because {why}. They add up to 1 under 'ipw', under 'aipw' with "
        "family='gaussian', and under the Bayesian methods."
    )
    return [note("shares-do-not-add-up", said, sum=float(farthest))]

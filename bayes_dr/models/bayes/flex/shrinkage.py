"""The default's propensity model on a wide table, whose slopes are shrunk together.

Under a vague prior, dozens of slopes overfit, and a rare level that lies wholly in one arm has a
posterior far from normal. So each slope b, for a typical step of its decorrelated column, has
the prior::

    b_j ~ Normal(0, τ² w_j),      w_j ~ InverseGamma(ν / 2, ν / 2)

That is Student's t, which lets go of a strong confounder. τ and each w_j are learnt from the groups
and covariates alone, and then held fixed: τ by MacKay's (1992) fixed point for Laplace's marginal
likelihood, and w_j by its variational update.

Those SDs predict best, but what they shrink away is confounding that stays in the estimate. So the
prior is made several times wider. It then holds the rare levels, and hardly the common columns.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from bayes_dr.core.findings import Finding, note
from bayes_dr.core.fit import Cache
from bayes_dr.core.newton import damped_newton
from bayes_dr.core.posterior import STAGES
from bayes_dr.core.priors import Prior
from bayes_dr.core.process import Participation
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.triangular import invert
from bayes_dr.models.bayes.priors import SLOPE_SD, prior_factor
from bayes_dr.models.bayes.propensity import PropensityDraws, sample_steps
from bayes_dr.models.bayes.samplers.laplace import Likelihood, find_modes
from bayes_dr.models.bayes.step_regression import (
    SYMBOLS,
    StepRegression,
    posterior,
    step_regressions,
)

_MANY_SLOPES = 30  # or half as many, if several are rare
_RARE = 10  # rows that differ from a column's usual value
_SEVERAL = 3
_NU = 4.0
_UNDERSMOOTHING = (4, 2.8, 2, 1.4)
_PILOT = 200
_LARGEST_MISFIT = 0.8
_WIDEST = 1.5  # for a typical step
_FIRST_TAU = 0.3
_MOST_ROUNDS = 25
_SETTLED = 0.03  # a change in the log of every SD
_IN_WORDS = "Normal about 0, with SDs learnt under a t prior that shrinks the slopes together"


def sample_shrunk_steps(sample: Sample, settings: Settings, cache: Cache) -> PropensityDraws:
    """Return `sample_steps`, with the slopes of each wide regression shrunk together."""
    pseudo, sds = {step.role for step in sample.steps if isinstance(step, Participation)}, {}
    for role, regression in step_regressions(sample, settings).items():
        stated = any(key.split("[")[0] == SYMBOLS[role] for key in regression.priors)
        if not stated and role not in pseudo and is_wide(regression):
            key = "slope SDs", role, regression.design, settings.link, settings.nu
            rng = replace(settings, seed=0).rng("slope SDs")  # a prior may not depend on the seed
            sds[role] = cache.get(key, partial(undersmoothed_sds, regression, rng))
    drawn = sample_steps(with_slope_sds(sample, sds), settings, cache)
    fitted = dict(drawn.fitted)
    for role in sds:
        stage = fitted[role].stage
        stage = replace(stage, priors=stage.priors | {SYMBOLS[role]: _IN_WORDS})
        fitted[role] = replace(fitted[role], stage=stage)
    return replace(drawn, fitted=fitted, slope_sds=sds)


def shrinkage_notes(selection: PropensityDraws) -> list[Finding]:
    """Say which regressions had their slopes shrunk."""
    return [
        note(
            "slopes-shrunk",
            f"The {len(sds):,} slopes of {STAGES[role]} were shrunk together, under a prior whose "
            f"width was learnt without the outcome. A prior on `{SYMBOLS[role]}` replaces that.",
        )
        for role, sds in selection.slope_sds.items()
    ]


def with_slope_sds(sample: Sample, sds: Mapping[str, np.ndarray]) -> Sample:
    """Return the sample with these priors in the designs of its steps, by role."""
    designs = {role: replace(sample.designs[role], slope_sds=own) for role, own in sds.items()}
    return sample.with_designs(**designs) if designs else sample


def is_wide(regression: StepRegression) -> bool:
    """Return whether a regression has many slopes, or quite many of which several are rare."""
    slopes = len(regression.design.names) - 1
    if not _MANY_SLOPES // 2 < slopes <= _MANY_SLOPES:
        return slopes > _MANY_SLOPES
    columns = (column[regression.rows] for column in regression.design.matrix.T[1:])
    unusual = [min((x != x.min()).sum(), (x != x.max()).sum()) for x in columns]
    return sum(count < _RARE for count in unusual) >= _SEVERAL


def typical_steps(x: np.ndarray) -> np.ndarray:
    """Return the size of the values that decide each column's slope: the root of Σ x⁴ / Σ x².

    That is 1.7 SDs of a normal column, and about the step from 0 to 1 of a rare indicator.

    >>> typical_steps(np.array([[0.0], [0.0], [3.0]]))
    array([3.])
    """
    squares = x * x
    ratio = np.einsum("ij,ij->j", squares, squares) / (squares.sum(axis=0) + 1e-300)
    return np.sqrt(np.maximum(ratio, 1))


def undersmoothed_sds(regression: StepRegression, rng: np.random.Generator) -> np.ndarray:
    """Return `learn_sds`, widened as far as leaves the posterior nearly normal."""
    if isinstance(regression.nu, Prior):
        regression = replace(regression, nu=4.0)
    sds, steps = learn_sds(regression)
    for times in _UNDERSMOOTHING:
        wider = np.maximum(sds, np.minimum(times * sds, _WIDEST / steps))
        if _misfit(_posterior(regression, wider), rng) < _LARGEST_MISFIT:
            return wider
    return sds


def _posterior(regression: StepRegression, sds: np.ndarray) -> Likelihood:
    return posterior(regression, prior_factor(replace(regression.design, slope_sds=sds)))


def _misfit(likelihood: Likelihood, rng: np.random.Generator) -> float:
    """Return the SD of the log importance weights of Laplace's approximation.

    Their slope along a shift of its centre is left out, since the sampler makes that shift.
    """
    center, root, _ = find_modes(likelihood)[0]
    z = rng.standard_normal((_PILOT, len(center)))
    offsets = solve_triangular(root, z.T).T
    pull = np.mean([likelihood.gradient(center + o) for o in (*offsets[:12], *-offsets[:12])], 0)
    logs = likelihood.log_posterior(center + offsets) + (z**2).sum(axis=1) / 2
    return float(np.std(logs - offsets @ pull))


def learn_sds(regression: StepRegression) -> tuple[np.ndarray, np.ndarray]:
    """Return the prior SD of each decorrelated column's slope, and its typical step, (p - 1,)."""
    plain = _posterior(regression, np.ones(len(regression.design.names) - 1))
    steps = typical_steps(plain.x[:, 1:])
    tau, w, coefficients = _FIRST_TAU, np.ones(len(steps)), np.zeros((plain.k, len(steps) + 1))
    sds = tau / steps
    for _ in range(_MOST_ROUNDS):
        factor = np.append(1, sds)
        z, variance = _newton_step(
            replace(plain, x=plain.x * factor), (coefficients / factor).ravel()
        )
        coefficients = z.reshape(plain.k, -1) * factor
        squares, variance = (each.reshape(plain.k, -1)[:, 1:] for each in (z**2, variance))
        # One more square, a gamma prior's, keeps τ above 0 where the covariates say nothing.
        growth = np.clip((squares.sum() + 1) / ((1 - variance).sum() + 1e-9), 1 / 9, 9)
        w = (_NU + w * (squares + variance).sum(axis=0)) / (_NU + plain.k)
        tau = min(tau * np.sqrt(growth), SLOPE_SD)
        before, sds = sds, tau * np.sqrt(w) / steps
        if np.abs(np.log(sds / before)).max() < _SETTLED:
            break
    return sds, steps


def _newton_step(likelihood: Likelihood, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return standard coefficients nearer their mode, and their variances by Laplace's method."""
    root = likelihood.precision_root(z)

    def step_at(z: np.ndarray) -> np.ndarray:
        return cho_solve((root, False), likelihood.gradient(z))

    def moved(z: np.ndarray, step: np.ndarray) -> np.ndarray | None:
        before, after = likelihood.log_posterior(np.array([z, z + step]))
        return z + step if after >= before else None

    return damped_newton(z, step_at, moved, range(2), 8)[0], (invert(root.T.copy()) ** 2).sum(
        axis=0
    )

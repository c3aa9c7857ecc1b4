"""Step 1: the posterior of the propensity model, from the groups and covariates alone.

Nothing here reads the value of y, so it cannot feed back into π.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, cast

import numpy as np
from scipy.special import logit, softmax

from bayes_dr.core import links
from bayes_dr.core.design import Design
from bayes_dr.core.estimands import clipped
from bayes_dr.core.findings import Finding, Reported
from bayes_dr.core.fit import Cache
from bayes_dr.core.posterior import STAGES, Stage, Variable
from bayes_dr.core.priors import Prior
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.errors import InputError
from bayes_dr.models.bayes import intercepts, modes
from bayes_dr.models.bayes.convergence import check_stage, describe_sampler
from bayes_dr.models.bayes.densities import NoDensityError
from bayes_dr.models.bayes.priors import describe_coefficients, prior_factor
from bayes_dr.models.bayes.samplers import gibbs, laplace
from bayes_dr.models.bayes.samplers.nuts import Chains, quietly, sample_nuts
from bayes_dr.models.bayes.step_regression import (
    NU_NAMES,
    SYMBOLS,
    StepRegression,
    log_likelihood,
    posterior,
    step_regressions,
    with_reference,
)
from bayes_dr.models.bayes.step_target import step_target, step_variables
from bayes_dr.models.participation import step_of


@dataclass(frozen=True, eq=False)
class StepDraws(Reported):
    """Posterior draws of such a regression."""

    coefficients: np.ndarray  # (draws, categories - 1, p), on standardised columns
    link: str
    nu: float | np.ndarray  # fixed, or (draws,)
    stage: Stage
    findings: tuple[Finding, ...]
    # By grouping column, (draws, levels); with several categories, (draws, categories - 1, levels)
    intercepts: dict[str, np.ndarray] = field(default_factory=dict)

    def linear(
        self, design: Design, draws: np.ndarray, rows: np.ndarray, arm: int = 0
    ) -> np.ndarray:
        """Return the linear predictors, (categories - 1, draws, rows)."""
        eta = self.coefficients[draws].swapaxes(0, 1) @ design.at(arm)[rows].T
        for j in range(len(eta) if self.intercepts else 0):
            eta[j] += intercepts.added(self.intercepts, design, draws, rows, j)
        return eta

    def probabilities(
        self, design: Design, draws: np.ndarray, rows: np.ndarray, arm: int = 0
    ) -> np.ndarray:
        """Return each category's probability, (categories, draws, rows)."""
        eta = self.linear(design, draws, rows, arm)
        if len(eta) > 1:
            return softmax(with_reference(eta), axis=0)
        return links.cdf(np.concatenate([-eta, eta]), self.link, self._nu(draws))

    def log_likelihood(self, sample: Sample, draws: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return a propensity model's log probability of each row's own group, (draws, rows)."""
        if step_of(sample):
            raise InputError(
                "With `population`, being in the sample has only a pseudo-likelihood, so the "
                "propensity model cannot be cross-validated. See the link test in diagnostics()."
            )
        assert sample.propensity
        eta = self.linear(sample.propensity, draws, rows)
        return log_likelihood(eta, sample.group[rows], self.link, self._nu(draws))

    def _nu(self, draws: np.ndarray) -> Any:
        return self.nu[draws, None] if isinstance(self.nu, np.ndarray) else self.nu


@dataclass(frozen=True, eq=False)
class PropensityDraws:
    """Draws of the probability of showing an arm's outcome. `draws` and `rows` are positions."""

    fitted: dict[str, StepDraws]  # the model of each step that has one, by role
    clip: tuple[float, float] | None
    arms: dict[str, tuple[int, ...]]  # for each step but that of the groups, where it applies
    slope_sds: dict[str, np.ndarray] = field(
        default_factory=dict
    )  # by role, where they were learnt

    @property
    def propensity(self) -> StepDraws | None:
        """The model of the groups; None if the propensities are known."""
        return self.fitted.get("propensity")

    def groups(self, sample: Sample, draws: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return each group's probability before any clipping, (groups, draws, rows)."""
        if self.propensity and sample.propensity:
            return self.propensity.probabilities(sample.propensity, draws, rows)
        assert sample.known_propensity is not None
        known = np.broadcast_to(sample.known_propensity[rows], (len(draws), len(rows)))
        return np.stack([1 - known, known])

    def clipped(self, groups: np.ndarray) -> np.ndarray:
        """Apply the user's bounds: to group 1 of two groups, or to each of several."""
        return clipped(groups, self.clip)

    def responds(self, sample: Sample, arm: int, draws: np.ndarray, rows: np.ndarray) -> Any:
        """Return the probability that a row of this arm has its outcome: (draws, rows), or 1."""
        product: Any = 1.0
        for role, arms in self.arms.items():
            if arm in arms:
                passes = self.fitted[role].probabilities(sample.designs[role], draws, rows, arm)
                product = product * passes[1]
        return product

    def probability(
        self, sample: Sample, arm: int, draws: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """Return the probability of showing this arm's outcome, (draws, rows)."""
        in_arm = self.clipped(self.groups(sample, draws, rows))[arm]
        return in_arm * self.responds(sample, arm, draws, rows)

    def is_linear(self, sample: Sample) -> bool:
        """Return whether `eta` is the propensity model's own linear predictor."""
        return bool(self.propensity and len(sample.labels) == 2 and not (self.arms or self.clip))

    def eta(self, sample: Sample, arm: int, draws: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return `probability` on the link's scale; on the logit's if no one link gives it."""
        if self.propensity and sample.propensity and self.is_linear(sample):
            eta = self.propensity.linear(sample.propensity, draws, rows)[0]
            return eta if arm == 1 else -eta
        # The bounds are those of floating point, and only keep the logit finite.
        return logit(np.clip(self.probability(sample, arm, draws, rows), 1e-300, 1 - 1e-16))


def sample_steps(sample: Sample, settings: Settings, cache: Cache) -> PropensityDraws:
    """Sample the regression of each step whose probabilities are not known."""
    sampling = (settings.link, settings.nu, settings.sampling)
    fitted = {}
    for role, regression in step_regressions(sample, settings).items():
        key = ("selection", role, regression.design, tuple(regression.priors.items()), sampling)
        fitted[role] = cache.get(key, partial(_sample, regression, settings, cache))
    fitted = {role: fitted[role] for role in STAGES if role in fitted}  # the groups' model first
    others = (step for step in sample.steps if step.role in fitted.keys() - {"propensity"})
    return PropensityDraws(fitted, settings.clip, {step.role: step.arms(sample) for step in others})


def _laplace(
    regression: StepRegression, settings: Settings, rng: np.random.Generator
) -> tuple[Chains, list[str]] | None:
    factor = prior_factor(regression.design)
    peaks = modes.default_modes(regression, factor)
    drawn = laplace.sample_laplace(
        posterior(regression, factor),
        settings.chains,
        settings.draws,
        rng,
        settings.progressbar,
        peaks,
    )
    if drawn is None:
        return None
    values = {"standardised": drawn.theta.reshape(len(drawn.theta), -1, len(factor)) @ factor.T}
    # Hamiltonian paths, which alone can diverge, stay at the mode where they began.
    missed = modes.unvisited(regression, peaks) if "diverging" in drawn.stats else []
    return Chains(drawn.sampler, values, drawn.stats), missed


def _gibbs(
    regression: StepRegression, settings: Settings, rng: np.random.Generator
) -> tuple[Chains, list[str]] | None:
    start, peaks = modes.shortcut_start(regression)
    target = step_target(regression, start)
    drawn = gibbs.sample_gibbs(target, settings.chains, settings.draws, rng, settings.progressbar)
    if drawn is None:
        return None
    chains = Chains(gibbs.SAMPLER, step_variables(regression, drawn), {})
    return chains, modes.unvisited(regression, peaks)


def _nuts(
    regression: StepRegression, settings: Settings, cache: Cache, rng: np.random.Generator
) -> tuple[Chains, list[str]]:
    with quietly():
        from bayes_dr.models.bayes.graphs.step_regression import step_model

        model = step_model(regression)
        start, peaks = modes.nuts_start(regression, model)
        model = step_model(regression, start=start) if start else model
    key = (
        regression.role,
        regression.link,
        regression.nu,
        len(regression.labels),
        regression.design.names,
        *regression.priors.items(),
        start and (start.nu, *start.coefficients),
        *regression.design.levels.values(),
    )
    chains = sample_nuts(model, settings, rng, programs=cache.programs, key=key)
    return chains, modes.unvisited(regression, peaks)


def _sample(regression: StepRegression, settings: Settings, cache: Cache) -> StepDraws:
    symbol, design, rng = SYMBOLS[regression.role], regression.design, settings.rng(regression.role)
    priors = describe_coefficients(symbol, regression.priors, "the link's units")
    nu_name, nu = NU_NAMES[regression.role], cast(Any, regression.nu)
    intercepts.check_size(design, settings.chains * settings.draws)
    plain = not (regression.priors or isinstance(nu, Prior) or design.groupings)
    quick, tried = None, False
    if settings.sampler == "auto":
        with suppress(NoDensityError):
            quick, tried = (_laplace if plain else _gibbs)(regression, settings, rng), True
    chains, missed = quick or _nuts(regression, settings, cache, rng)
    coefficients, stats = chains.variables["standardised"], chains.stats
    sampler = describe_sampler(chains.sampler, stats, fell_back=tried and not quick)
    if isinstance(nu, Prior):
        priors[nu_name], nu = repr(nu), chains.variables[nu_name]

    term = f"{regression.role}_term"
    raw, coords = design.in_data_units(coefficients), {term: design.names}
    if len(regression.labels) == 2:
        variables = {symbol: Variable(raw[:, 0], (term,))}
    else:
        variables = {symbol: Variable(raw, ("level", term))}
        coords["level"] = regression.labels[1:]
    if isinstance(nu, np.ndarray):
        variables[nu_name] = Variable(nu)
    dims, called = variables[symbol].dims[:-1], intercepts.names(design, symbol)
    for each in called.values():
        variables[each.sd] = Variable(chains.variables[each.sd], dims)
        priors[each.sd] = repr(regression.priors.get(each.sd, intercepts.SD_PRIOR))
    varying = {column: chains.variables[each.intercepts] for column, each in called.items()}
    shown, levels = intercepts.shown(varying, design, symbol, dims)
    variables, coords = variables | shown, coords | levels
    stage = Stage(sampler, variables, coords, stats, priors, weights=regression.scaled)
    findings = check_stage(stage, settings.chains, STAGES[regression.role])
    findings.warn("several-modes", *missed)
    findings += intercepts.weight_notes(stage, design, STAGES[regression.role])
    return StepDraws(coefficients, regression.link, nu, stage, tuple(findings), varying)

"""Step 2: sample a `Regression` from the observed outcomes, by the quickest exact route."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_dr.core.families import GAUSSIAN, family_of
from bayes_dr.core.fit import Cache
from bayes_dr.core.likelihoods import one_parameter
from bayes_dr.core.posterior import Stage, Variable
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.threads import each
from bayes_dr.core.tiles import MANY_ROWS, blocks
from bayes_dr.models.bayes import intercepts
from bayes_dr.models.bayes.convergence import describe_sampler
from bayes_dr.models.bayes.densities import NoDensityError
from bayes_dr.models.bayes.priors import (
    SLOPE_SD,
    coefficient_keys,
    describe_coefficients,
    prior_factor,
)
from bayes_dr.models.bayes.regression import Regression, part_labels, part_of, part_rows
from bayes_dr.models.bayes.regression_surface import RegressionSurface, build_model
from bayes_dr.models.bayes.regression_target import Part
from bayes_dr.models.bayes.samplers import conjugate, gibbs, laplace
from bayes_dr.models.bayes.samplers.noise import WithNoise
from bayes_dr.models.bayes.samplers.nuts import Chains, sample_nuts
from bayes_dr.progress import track

# NUTS needs a run of its own for each draw of the propensity model that a spline is conditional on.
NUTS_RUNS = 16
_SETS = 250  # the draws of the propensity model that a spline on many rows is conditional on


@dataclass(frozen=True)
class _Draws:
    sampler: str
    coefficients: np.ndarray
    spline: np.ndarray
    parameters: dict[str, np.ndarray]  # the family's, "spline_sd", and the groups' SDs
    paired: np.ndarray
    stats: dict[str, np.ndarray] = field(default_factory=dict)
    intercepts: dict[str, np.ndarray] = field(default_factory=dict)
    sets: np.ndarray | None = None  # as in `Stage`


def outcome_keys(regression: Regression, sample: Sample) -> list[str]:
    """Return the keys of `priors` that belong to the outcome model."""
    return [*coefficient_keys("beta", sample.outcome), *_parameters(regression, sample)]


def _parameters(regression: Regression, sample: Sample) -> list[str]:
    spline = ["spline_sd"] if regression.penalised.any() else []
    return [
        *family_of(regression.family, sample).names,
        *spline,
        *intercepts.sd_keys(sample.outcome),
    ]


def fit_outcome(
    regression: Regression, sample: Sample, settings: Settings, cache: Cache
) -> tuple[RegressionSurface, Stage]:
    """Return the outcome model's posterior."""
    rng, family, drawn = settings.rng("outcome"), family_of(regression.family, sample), None
    priors = {k: v for k, v in settings.priors.items() if k in outcome_keys(regression, sample)}
    intercepts.check_size(sample.outcome, settings.chains * settings.draws)
    settings, tried = replace(settings, priors=priors), False
    if settings.sampler == "auto":
        with suppress(NoDensityError):
            shortcut = _shortcut(regression, sample, settings)
            drawn, tried = shortcut(regression, sample, settings, rng), True
    fell_back = tried and drawn is None
    if drawn is None:
        drawn = _nuts(regression, sample, settings, cache, rng)
    drawn = replace(drawn, sampler=describe_sampler(drawn.sampler, drawn.stats, fell_back))
    noise = {name: drawn.parameters[name] for name in family.names}
    surface = RegressionSurface(
        regression, drawn.coefficients, drawn.spline, noise, drawn.paired, drawn.intercepts
    )
    return surface, _stage(regression, sample, drawn, _describe(regression, sample, priors))


def _shortcut(
    regression: Regression, sample: Sample, settings: Settings
) -> Callable[..., _Draws | None]:
    if settings.priors or sample.outcome.groupings:
        return _gibbs
    if family_of(regression.family, sample) is GAUSSIAN:
        return _conjugate
    return _gibbs if regression.penalised.size else _laplace


def _pairing(regression: Regression, sample: Sample, total: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the draws of π that the spline is conditional on, and each draw's among them."""
    in_sets = regression.varies and sample.n > 2 * MANY_ROWS and total >= 4 * _SETS
    count = _SETS if in_sets else total
    return np.arange(count) * total // count, np.arange(total) * count // total


def _with_sets(drawn: _Draws, member: np.ndarray) -> _Draws:
    """Mark any sets, whose draws lie together, so that ArviZ sees how few they are."""
    if (count := member[-1] + 1) == len(member):
        return drawn
    return replace(drawn, sampler=f"{drawn.sampler}, given each of {count} draws of π", sets=member)


def _conjugate(
    regression: Regression, sample: Sample, settings: Settings, rng: np.random.Generator
) -> _Draws:
    total, factor = settings.chains * settings.draws, prior_factor(sample.outcome)
    penalised, column_parts = regression.penalised, part_of(sample, regression.column_arms(sample))
    spline, parts = np.empty((total, len(penalised))), []
    given, member = _pairing(regression, sample, total)
    for part, (rows, guess) in enumerate(zip(part_rows(sample), regression.guess, strict=True)):
        mine = np.flatnonzero(column_parts == part)
        mine = mine[np.argsort(penalised[mine], kind="stable")]
        scale = np.where(penalised[mine], 1, SLOPE_SD / guess)
        zz, zs, ss = _cross_products(regression, sample, settings, rows, factor / guess, given)
        sums = conjugate.CrossProducts(
            zz,
            (zs[..., mine] * scale)[member],
            (ss[:, mine][..., mine] * np.outer(scale, scale))[member],
            free=int((~penalised[mine]).sum()),
            count=sample.weights[rows].sum(),
        )
        theta, bends, sigma, roughness = conjugate.sample_conjugate(sums, guess, rng)
        spline[:, mine] = bends * scale
        parts.append((theta @ factor.T / guess, regression.unit * sigma, roughness))
    coefficients, sigma, roughness = (np.stack(one, axis=1) for one in zip(*parts, strict=True))
    parameters = {"sigma": sigma, "spline_sd": sigma * roughness}
    drawn = _Draws(conjugate.SAMPLER, coefficients, spline, parameters, given[member])
    return _with_sets(drawn, member)


def _cross_products(
    regression: Regression,
    sample: Sample,
    settings: Settings,
    rows: np.ndarray,
    whiten: np.ndarray,
    given: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return Z'Z, Z'S and S'S over `rows`, where Z ends with y, and S is every arm's spline.

    S is taken under each of the `given` draws of the propensity model.
    """
    total, p, k = len(given), len(whiten) + 1, len(regression.penalised)

    def of_tile(piece: tuple[int, np.ndarray]) -> list[np.ndarray]:
        arm, tile = piece
        precision = sample.weights[tile] / (1 if sample.variance is None else sample.variance[tile])
        root = np.sqrt(precision)[:, None]
        y = (sample.y[tile] - regression.origin) / regression.unit
        z = root * np.column_stack([sample.outcome.matrix[tile] @ whiten, y])
        zs, ss, runs = np.zeros((total, p, k)), np.zeros((total, k, k)), total * len(tile) // 2**14
        for draws in np.array_split(np.arange(total), min(runs + 1, total)) if k else ():
            basis, place = regression.basis(sample, arm)
            s = basis.columns(regression.argument(sample, arm, given[draws], tile))
            if np.any(root != 1):
                s *= root
            zs[draws, :, place], ss[draws, place, place] = z.T @ s, s.mT @ s
        return [z.T @ z, zs, ss]

    tiles = [(a, tile) for a in sample.arms for tile in blocks(rows[sample.group[rows] == a], 512)]
    sums = np.zeros((p, p)), np.zeros((total, p, k)), np.zeros((total, k, k))
    parts = each(of_tile, tiles, k > 0)
    for part in track(
        parts, "Fitting the outcome model", settings.progressbar, len(tiles), 0.2 * (k > 0)
    ):
        for whole, more in zip(sums, part, strict=True):
            whole += more
    return sums


def _laplace(
    regression: Regression, sample: Sample, settings: Settings, rng: np.random.Generator
) -> _Draws | None:
    factor, parts, noises = prior_factor(sample.outcome), [], []
    for rows, guess in zip(part_rows(sample), regression.guess, strict=True):
        target = _posterior(regression, sample, rows, factor, guess)
        drawn = laplace.sample_laplace(
            target, settings.chains, settings.draws, rng, settings.progressbar
        )
        if drawn is None or (
            isinstance(target, WithNoise) and np.any(drawn.stats.get("diverging", False))
        ):
            return None
        parts.append(drawn)
        logs = drawn.theta.T[len(factor) :]
        noises.append(target.noise(logs) if isinstance(target, WithNoise) else {})
    total = settings.chains * settings.draws
    diverging = [part.stats["diverging"] for part in parts if part.stats]
    return _Draws(
        " and ".join(dict.fromkeys(part.sampler for part in parts)),
        np.stack([part.theta[:, : len(factor)] @ factor.T for part in parts], axis=1),
        np.empty((total, 0)),
        {name: np.column_stack([noise[name] for noise in noises]) for name in noises[0]},
        np.arange(total),
        {"diverging": np.logical_or.reduce(diverging)} if diverging else {},
    )


def _posterior(
    regression: Regression, sample: Sample, fitted: np.ndarray, factor: np.ndarray, guess: float
) -> laplace.Target:
    y, family, origin = sample.y[fitted], family_of(regression.family, sample), regression.origin
    x, weights = sample.outcome.matrix[fitted] @ factor, sample.weights[fitted]
    if family.parameters:
        relative = np.ones(len(y)) if sample.variance is None else np.sqrt(sample.variance[fitted])
        start = np.zeros(len(factor))
        if family.linear:  # heavy tails would take most rows for outliers, seen from afar
            centred = (y - origin) / regression.unit
            start = np.linalg.solve(x.T @ x + guess**2 * np.eye(len(factor)), x.T @ centred)
        logs = np.log([one.start * (guess if one.scaled else 1) for one in family.parameters])
        return WithNoise(
            x, weights, y, family, origin, regression.unit, relative, np.append(start, logs)
        )

    def value(eta: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return family.log_density(y[rows], origin + eta[0], {})

    terms = one_parameter(y, family, family.link)
    return laplace.Likelihood(x, weights, value, lambda eta: terms(origin + eta))


def _gibbs(
    regression: Regression, sample: Sample, settings: Settings, rng: np.random.Generator
) -> _Draws | None:
    total, count = settings.chains * settings.draws, len(regression.guess)
    given, member = _pairing(regression, sample, total)
    spline, paired = np.empty((total, len(regression.penalised))), given[member]
    coefficients, parameters, levels = [], [], []
    for part in (Part(regression, sample, settings.priors, index) for index in range(count)):
        model, varies = part.model(paired), regression.varies and part.columns.any()
        splines = gibbs.Splines(part.spline, paired) if varies else None
        drawn = gibbs.sample_gibbs(
            model, settings.chains, settings.draws, rng, settings.progressbar, splines
        )
        if drawn is None:
            return None
        sources, spline[:, part.columns], own = model.split(drawn.latent)
        coefficients.append(part.coefficients(sources))
        parameters.append(part.parameters(drawn.logs))
        levels.append(regression.unit * own)
    names, varying = _parameters(regression, sample), {}
    rest = np.stack(levels, axis=1) if count > 1 else levels[0]
    for column in sample.outcome.groupings:
        varying[column], rest = np.split(rest, [len(sample.outcome.levels[column])], axis=-1)
    draws = _Draws(
        gibbs.SAMPLER,
        np.stack(coefficients, axis=1),
        spline,
        {name: np.column_stack([own[j] for own in parameters]) for j, name in enumerate(names)},
        paired,
        intercepts=varying,
    )
    return _with_sets(draws, member)


def _nuts(
    regression: Regression,
    sample: Sample,
    settings: Settings,
    cache: Cache,
    rng: np.random.Generator,
) -> _Draws:
    model = build_model(regression, sample, settings, reusable=True)
    key = (
        regression.family, len(regression.guess), sample.outcome.names, *settings.priors.items(),
        tuple(regression.column_arms(sample)), tuple(regression.penalised),
        *sample.outcome.levels.values(),
    )  # fmt: skip
    chains, total = settings.chains, settings.chains * settings.draws
    count = min(NUTS_RUNS, settings.draws) if regression.varies else 1
    given = np.arange(count) * total // count
    shorter = settings
    if count > 1:
        shorter = replace(settings, draws=-(-settings.draws // count), progressbar=False)

    def run(draw: int) -> Chains:
        data = {"columns": regression.spline_design(sample, draw)} if count > 1 else None
        return sample_nuts(model, shorter, rng, data=data, programs=cache.programs, key=key)

    steps = track(given.tolist(), "Sampling the outcome model", settings.progressbar, share=0.8)
    runs = [run(draw) for draw in steps]

    def merged(arrays: list[np.ndarray]) -> np.ndarray:
        """Interleave the runs within each chain, so that R̂ compares like with like."""
        shape = arrays[0].shape[1:]
        together = np.stack(arrays, axis=1).reshape(chains, -1, *shape)
        return together[:, : settings.draws].reshape(total, *shape)

    values = {name: merged([one.variables[name] for one in runs]) for name in runs[0].variables}
    sampler, stats = runs[0].sampler, runs[0].stats
    if count > 1:
        sampler += f", run once for each of {count} draws of the propensity model"
        # Energies tell of the sampler only in their own order, and each run has its own level.
        energies = [one.stats["energy"].reshape(chains, -1) for one in runs]
        level = np.mean(energies)
        energy = np.hstack([e - e.mean() + level for e in energies])[:, : settings.draws]
        diverging = merged([one.stats["diverging"] for one in runs])
        stats = {"diverging": diverging, "energy": energy.ravel()}
    spline = values.get("spline", np.empty((total, 0))) / regression.unit
    parameters = {n: values[n].reshape(total, -1) for n in _parameters(regression, sample)}
    paired = merged([np.full(chains * shorter.draws, draw) for draw in given])
    varying = {c: values[one.intercepts] for c, one in intercepts.names(sample.outcome).items()}
    return _Draws(sampler, values["standardised"], spline, parameters, paired, stats, varying)


def _stage(regression: Regression, sample: Sample, drawn: _Draws, priors: dict[str, str]) -> Stage:
    beta = regression.unit * sample.outcome.in_data_units(drawn.coefficients)
    beta[..., 0] += regression.origin
    coords = {"term": sample.outcome.names}
    variables = {"beta": Variable(beta, ("arm", "term"))}
    variables |= {
        name: Variable(drawn.parameters[name], ("arm",)) for name in _parameters(regression, sample)
    }
    if len(regression.guess) == 1:
        variables = {name: Variable(v.values[:, 0], v.dims[1:]) for name, v in variables.items()}
    else:
        coords["arm"] = part_labels(sample)
    if regression.penalised.size:
        variables["spline"] = Variable(regression.unit * drawn.spline, ("basis",))
        coords["basis"] = regression.column_labels(sample)
    arm = variables["beta"].dims[:-1]
    varying, levels = intercepts.shown(drawn.intercepts, sample.outcome, dims=arm)
    return Stage(
        drawn.sampler,
        variables | varying,
        coords | levels,
        drawn.stats,
        priors,
        drawn.sets,
        regression.weights,
    )


def _describe(regression: Regression, sample: Sample, priors: dict) -> dict[str, str]:
    family = family_of(regression.family, sample)
    unit = "SDs of y" if family.linear else "the link's units"
    own_beta = any(key.startswith("beta") for key in priors)
    defaults = {one.name: one.in_words for one in family.parameters}
    defaults["spline_sd"] = f"HalfStudentT(3, {'sigma' if family.linear else 1})"
    of_groups = f"{intercepts.SD_PRIOR!r}{' × SD of y' * family.linear}"
    defaults |= dict.fromkeys(intercepts.sd_keys(sample.outcome), of_groups)
    if family is GAUSSIAN and "sigma" not in priors and not own_beta:
        defaults["sigma"] = "(sigma / s)² ~ InverseGamma(1/2, 1/2), s the least-squares residual SD"
        unit += " times sigma / s"
    others = {
        n: repr(priors[n]) if n in priors else defaults[n] for n in _parameters(regression, sample)
    }
    return describe_coefficients("beta", priors, unit) | others

"""Step 2: sample a `Regression` from the observed outcomes, by the quickest exact route."""

from dataclasses import dataclass, field, replace

import numpy as np

from bayes_dr.bayes.priors import SLOPE_SD, coefficient_keys, describe_coefficients, prior_factor
from bayes_dr.bayes.regression import Regression, part_labels, part_of, part_rows
from bayes_dr.bayes.regression_surface import RegressionSurface, build_model
from bayes_dr.bayes.samplers import conjugate, laplace
from bayes_dr.bayes.samplers.nuts import Chains, sample_nuts
from bayes_dr.core.estimate import Cache
from bayes_dr.core.families import FAMILIES, GAUSSIAN, family_of
from bayes_dr.core.likelihoods import one_parameter
from bayes_dr.core.posterior import Stage, Variable
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tiles import blocks
from bayes_dr.progress import track

# NUTS needs a run of its own for each draw of the π-model that a spline is conditional on.
NUTS_RUNS = 16


@dataclass(frozen=True)
class _Draws:
    sampler: str
    coefficients: np.ndarray
    spline: np.ndarray
    parameters: dict[str, np.ndarray]  # the family's, and "spline_sd"
    paired: np.ndarray
    stats: dict[str, np.ndarray] = field(default_factory=dict)


def outcome_keys(regression: Regression, sample: Sample) -> list[str]:
    """Return the keys of `priors` that belong to the y-model."""
    return [*coefficient_keys("beta", sample.outcome), *_parameters(regression, sample)]


def _parameters(regression: Regression, sample: Sample) -> list[str]:
    spline = ["spline_sd"] if regression.penalised.any() else []
    return [*family_of(regression.family, sample).names, *spline]


def fit_outcome(
    regression: Regression, sample: Sample, settings: Settings, cache: Cache
) -> tuple[RegressionSurface, Stage]:
    """Return the y-model's posterior."""
    rng, family, drawn = settings.rng("outcome"), family_of(regression.family, sample), None
    priors = {k: v for k, v in settings.priors.items() if k in outcome_keys(regression, sample)}
    if settings.sampler == "auto" and not priors:
        if family is GAUSSIAN:
            drawn = _conjugate(regression, sample, settings, rng)
        elif not family.parameters and not regression.penalised.size:
            drawn = _laplace(regression, sample, settings, rng)
    if drawn is None:
        drawn = _nuts(regression, sample, replace(settings, priors=priors), cache, rng)
    noise = {name: drawn.parameters[name] for name in family.names}
    surface = RegressionSurface(regression, drawn.coefficients, drawn.spline, noise, drawn.paired)
    return surface, _stage(regression, sample, drawn, _describe(regression, sample, priors))


def _conjugate(
    regression: Regression, sample: Sample, settings: Settings, rng: np.random.Generator
) -> _Draws:
    total, factor = settings.chains * settings.draws, prior_factor(sample.outcome)
    penalised, column_parts = regression.penalised, part_of(sample, regression.column_arms(sample))
    spline, parts = np.empty((total, len(penalised))), []
    for part, (rows, guess) in enumerate(zip(part_rows(sample), regression.guess, strict=True)):
        mine = np.flatnonzero(column_parts == part)
        mine = mine[np.argsort(penalised[mine], kind="stable")]
        scale = np.where(penalised[mine], 1, SLOPE_SD / guess)
        zz, zs, ss = _cross_products(regression, sample, settings, rows, factor / guess)
        sums = conjugate.CrossProducts(
            zz,
            zs[..., mine] * scale,
            ss[:, mine][..., mine] * np.outer(scale, scale),
            free=int((~penalised[mine]).sum()),
            count=sample.weights[rows].sum(),
        )
        theta, bends, sigma, roughness = conjugate.sample_conjugate(sums, guess, rng)
        spline[:, mine] = bends * scale
        parts.append((theta @ factor.T / guess, regression.unit * sigma, roughness))
    coefficients, sigma, roughness = (np.stack(each, axis=1) for each in zip(*parts, strict=True))
    parameters = {"sigma": sigma, "spline_sd": sigma * roughness}
    return _Draws(conjugate.SAMPLER, coefficients, spline, parameters, np.arange(total))


def _cross_products(
    regression: Regression, sample: Sample, settings: Settings, rows: np.ndarray, whiten: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return Z'Z, Z'S and S'S over `rows`, where Z ends with y, and S is every arm's spline."""
    total, p, k = settings.chains * settings.draws, len(whiten) + 1, len(regression.penalised)
    zz, zs, ss = np.zeros((p, p)), np.zeros((total, p, k)), np.zeros((total, k, k))
    tiles = [(a, tile) for a in sample.arms for tile in blocks(rows[sample.group[rows] == a], 512)]
    for arm, tile in track(tiles, "Fitting the y-model", settings.progressbar):
        precision = sample.weights[tile] / (1 if sample.variance is None else sample.variance[tile])
        root = np.sqrt(precision)[:, None]
        y = (sample.y[tile] - regression.origin) / regression.unit
        z = root * np.column_stack([sample.outcome.matrix[tile] @ whiten, y])
        zz += z.T @ z
        if not k:
            continue
        basis, place = regression.basis(sample, arm)
        for draws in np.array_split(np.arange(total), -(-total * len(tile) // 2**13)):
            s = basis.columns(regression.argument(sample, arm, draws, tile))
            if np.any(root != 1):
                s *= root
            zs[draws, :, place] += z.T @ s
            ss[draws, place, place] += s.mT @ s
    return zz, zs, ss


def _laplace(
    regression: Regression, sample: Sample, settings: Settings, rng: np.random.Generator
) -> _Draws | None:
    factor, parts = prior_factor(sample.outcome), []
    for rows in part_rows(sample):
        likelihood = _likelihood(regression, sample, rows, factor)
        drawn = laplace.sample_laplace(
            likelihood, settings.chains, settings.draws, rng, settings.progressbar
        )
        if drawn is None:
            return None
        parts.append(drawn @ factor.T)
    total = len(parts[0])
    return _Draws(laplace.SAMPLER, np.hstack(parts), np.empty((total, 0)), {}, np.arange(total))


def _likelihood(
    regression: Regression, sample: Sample, fitted: np.ndarray, factor: np.ndarray
) -> laplace.Likelihood:
    y, family, origin = sample.y[fitted], FAMILIES[regression.family], regression.origin

    def value(eta: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return family.log_density(y[rows], origin + eta[0], {})

    terms = one_parameter(y, family, family.link)
    x = sample.outcome.matrix[fitted] @ factor
    return laplace.Likelihood(x, sample.weights[fitted], value, lambda eta: terms(origin + eta))


def _nuts(
    regression: Regression,
    sample: Sample,
    settings: Settings,
    cache: Cache,
    rng: np.random.Generator,
) -> _Draws:
    model = build_model(regression, sample, settings)
    key = (
        regression.family, len(regression.guess), sample.outcome.names, *settings.priors.items(),
        tuple(regression.column_arms(sample)), tuple(regression.penalised),
    )  # fmt: skip
    chains, total = settings.chains, settings.chains * settings.draws
    varies = regression.penalised.size and regression.selection and regression.selection.fitted
    count = min(NUTS_RUNS, settings.draws) if varies else 1
    given = np.arange(count) * total // count
    each = settings
    if count > 1:
        each = replace(settings, draws=-(-settings.draws // count), progressbar=False)

    def run(draw: int) -> Chains:
        data = {"basis": regression.spline_design(sample, draw)} if count > 1 else None
        return sample_nuts(model, each, rng, data=data, programs=cache.programs, key=key)

    runs = [
        run(draw) for draw in track(given.tolist(), "Sampling the y-model", settings.progressbar)
    ]

    def merged(arrays: list[np.ndarray]) -> np.ndarray:
        """Interleave the runs within each chain, so that R̂ compares like with like."""
        shape = arrays[0].shape[1:]
        together = np.stack(arrays, axis=1).reshape(chains, -1, *shape)
        return together[:, : settings.draws].reshape(total, *shape)

    values = {name: merged([one.variables[name] for one in runs]) for name in runs[0].variables}
    sampler, stats = runs[0].sampler, runs[0].stats
    if count > 1:  # energies from different runs do not form one sequence
        sampler += f", run once for each of {count} draws of the π-model"
        stats = {"diverging": merged([one.stats["diverging"] for one in runs])}
    spline = values.get("standardised_spline", np.empty((total, 0)))
    paired = merged([np.full(chains * each.draws, draw) for draw in given])
    return _Draws(sampler, values["standardised"], spline, values, paired, stats)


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
        coords["basis"] = tuple(
            f"{sample.labels[arm]}: {j}" if sample.treatment else str(j)
            for arm, basis in zip(sample.arms, regression.bases, strict=True)
            for j in range(len(basis.penalised))
        )
    return Stage(drawn.sampler, variables, coords, drawn.stats, priors)


def _describe(regression: Regression, sample: Sample, priors: dict) -> dict[str, str]:
    family = family_of(regression.family, sample)
    unit = "SDs of y" if family.linear else "the link's units"
    own_beta = any(key.startswith("beta") for key in priors)
    defaults = {each.name: each.in_words for each in family.parameters}
    defaults["spline_sd"] = f"HalfStudentT(3, {'sigma' if family.linear else 1})"
    if family is GAUSSIAN and "sigma" not in priors and not own_beta:
        defaults["sigma"] = "(sigma / s)² ~ InverseGamma(1/2, 1/2), s the least-squares residual SD"
        unit += " times sigma / s"
    others = {
        n: repr(priors[n]) if n in priors else defaults[n] for n in _parameters(regression, sample)
    }
    return describe_coefficients("beta", priors, unit) | others

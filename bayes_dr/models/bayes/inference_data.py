"""Fits as ArviZ objects: `InferenceData` under ArviZ 0, `DataTree` under ArviZ 1."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bayes_dr.core.families import Family, family_of
from bayes_dr.core.posterior import Posterior, Stage, Variable
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tiles import blocks
from bayes_dr.errors import InputError
from bayes_dr.models.bayes.convergence import by_level
from bayes_dr.models.bayes.flex.shrinkage import with_slope_sds
from bayes_dr.models.bayes.follow_up.nuts import follow_up_models
from bayes_dr.models.bayes.follow_up.stages import latent_variables
from bayes_dr.models.bayes.given import modelled
from bayes_dr.models.bayes.prior_draws import draw_prior
from bayes_dr.models.bayes.propensity import StepDraws
from bayes_dr.models.bayes.samplers.nuts import quietly
from bayes_dr.models.bayes.step_regression import step_regressions

# Above this many draws × rows (400 MB a group), the pointwise groups are left out.
MOST_POINTWISE_VALUES = 50_000_000
_LARGEST_COUNT = 2**62
_WEIGHTED = (
    "Each value is one row's own log-likelihood, without the survey weight that the fit gave it. "
    "So ArviZ's LOO is that of the sample's rows counted equally, not of the population, and takes "
    "each out as if its weight were 1. The table `diagnostics().loo` allows for the weights."
)


def import_arviz() -> Any:
    """Return ArviZ, without the notice of its next version that ArviZ 0 gives on import."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def outcome_inference_data(
    sample: Sample, settings: Settings, posterior: Posterior, estimands: Stage
) -> Any:
    """Return the estimands and every stage's draws, with pointwise values of the outcome model."""
    surface, family = posterior.surface, family_of(settings.family, sample)
    rng = settings.rng("predictive")
    rows, every = np.flatnonzero(sample.observed), np.arange(settings.chains * settings.draws)

    def pointwise() -> dict[str, np.ndarray]:
        density, replicated = np.empty((2, len(every), len(rows)))
        for arm in sample.arms:
            for places in blocks(np.flatnonzero(sample.group[rows] == arm), len(every)):
                tile = rows[places]
                predictor = surface.predictor(sample, arm, every, tile)
                noise = surface.noise(sample, arm, every, tile)
                density[:, places] = family.log_density(sample.y[tile], predictor, noise)
                replicated[:, places] = family.draw(predictor, noise, rng)
        return {"log_likelihood": density, "posterior_predictive": replicated}

    stages = {"estimand": estimands, **posterior.stages}
    others = surface.other_variables(sample, settings, stages["outcome"])
    y = sample.y[rows].astype(np.int64 if family.whole else float)
    return _assemble(stages, sample, settings, "y", y, rows, pointwise, others)


def follow_up_inference_data(
    sample: Sample, settings: Settings, posterior: Posterior, estimands: Stage
) -> Any:
    """Return the estimands and every stage's draws, with each unit's log-likelihood."""
    rows, every = np.flatnonzero(sample.in_sample), np.arange(settings.chains * settings.draws)
    draws = posterior.surface

    def pointwise() -> dict[str, np.ndarray]:
        tiles = blocks(rows, len(every) * draws.work(sample))
        return {
            "log_likelihood": np.hstack([draws.log_likelihood(sample, every, x) for x in tiles])
        }

    stages, latent = {"estimand": estimands, **posterior.stages}, latent_variables(sample, draws)
    return _assemble(stages, sample, settings, "y", sample.y[rows], rows, pointwise, latent)


def propensity_inference_data(sample: Sample, settings: Settings, fitted: StepDraws) -> Any:
    """Return the propensity model's draws, with its pointwise log-likelihood."""
    every = np.arange(len(fitted.coefficients))

    def pointwise() -> dict[str, np.ndarray]:
        density = np.empty((len(every), sample.n))
        for rows in blocks(np.arange(sample.n), len(every)):
            density[:, rows] = fitted.log_likelihood(sample, every, rows)
        return {"log_likelihood": density}

    stages, rows = {"propensity": fitted.stage}, np.arange(sample.n)
    return _assemble(stages, sample, settings, "t", sample.group, rows, pointwise, {})


def step_models(sample: Sample, settings: Settings) -> dict[str, Any]:
    """Return the PyMC model of each step's regression, by role."""
    with quietly():
        from bayes_dr.models.bayes.graphs.step_regression import step_model

        steps = step_regressions(modelled(sample, settings), settings).items()
        return {
            role: step_model(regression, sample.rows[regression.rows]) for role, regression in steps
        }


class _WithoutOutcome(dict[str, Any]):
    """The models of a fit that has no PyMC outcome model, and says why when that is asked for."""

    reason = ""

    def __missing__(self, role: str) -> Any:
        raise InputError(self.reason) if role == "outcome" else KeyError(role)


def pymc_models(sample: Sample, settings: Settings, posterior: Posterior) -> dict[str, Any]:
    """Return the PyMC model of each stage that has one, by role."""
    learnt = getattr(posterior.selection, "slope_sds", {})
    others = step_models(with_slope_sds(sample, learnt), settings) if posterior.selection else {}
    if sample.follow_up:
        return follow_up_models(sample, posterior.surface) | others
    try:
        return {"outcome": posterior.surface.model(sample, settings), **others}
    except InputError as error:
        if not (settings.model or settings.outcome_draws):
            raise
        models = _WithoutOutcome(others)
        models.reason = str(error)
        return models


def add_prior(
    idata: Any,
    models: Mapping[str, Any],
    stages: Mapping[str, Stage],
    family: Family | None,
    count: int,
    rng: np.random.Generator,
) -> Any:
    """Give `idata` the group ``prior`` and, if it has an outcome model, ``prior_predictive``."""
    rows = idata["observed_data"]["row"].values
    if family and count * len(rows) > MOST_POINTWISE_VALUES:
        raise InputError(
            f"{count:,} draws for {len(rows):,} rows are more than {MOST_POINTWISE_VALUES:,} "
            f"values. Ask for draws={MOST_POINTWISE_VALUES // len(rows)} or fewer."
        )
    variables, coords, groups = dict[str, Variable](), dict[str, Sequence](), {}
    for role, stage in stages.items():
        if role != "outcome" and role not in models:  # it was given as draws
            continue
        own = family if role == "outcome" else None
        drawn = draw_prior(models[role], stage.variables, count, rng, own)
        if own:
            groups["prior_predictive"] = _by_row("y", drawn.pop("y"), rows, 1, own.whole)
        variables |= {name: Variable(v, stage.variables[name].dims) for name, v in drawn.items()}
        coords |= stage.coords
    for name, group in {"prior": _dataset(variables, coords, 1, count), **groups}.items():
        idata[name] = group
    return idata


def _dataset(
    variables: Mapping[str, Variable],
    coords: Mapping[str, Sequence | np.ndarray],
    chains: int,
    draws: int,
) -> Any:
    import xarray as xr

    arrays = {
        key: (("chain", "draw", *v.dims), v.values.reshape(chains, -1, *v.values.shape[1:]).copy())
        for key, v in variables.items()
    }
    sizes = {"chain": chains, "draw": draws}
    for variable in variables.values():
        sizes |= zip(variable.dims, variable.values.shape[1:], strict=True)
    labels = {dim: np.asarray(coords.get(dim, range(size))) for dim, size in sizes.items()}
    return xr.Dataset(arrays, labels)


def _by_row(name: str, values: np.ndarray, rows: np.ndarray, chains: int, whole: bool) -> Any:
    """Return (draws, rows) as a group, in integers if `whole`."""
    beyond = int((~(values <= _LARGEST_COUNT)).sum()) if whole else 0
    if whole:
        values = np.fmin(values, _LARGEST_COUNT).astype(np.int64)
    group = _dataset(
        {name: Variable(values, ("row",))}, {"row": rows}, chains, len(values) // chains
    )
    if beyond:
        group.attrs["capped"] = f"{beyond:,} counts were too large for an integer, and are 2**62."
    return group


def _assemble(
    stages: Mapping[str, Stage],
    sample: Sample,
    settings: Settings,
    name: str,
    observed: np.ndarray,
    positions: np.ndarray,
    pointwise: Callable[[], dict[str, np.ndarray]],
    latent: Mapping[str, Variable],
) -> Any:
    """`latent` variables are there for PyMC, which reads every free variable from ``posterior``."""
    import xarray as xr

    az, shape, rows = import_arviz(), (settings.chains, settings.draws), sample.rows[positions]
    every = stages.values()
    shown = {key: variable for stage in every for key, variable in stage.variables.items()}
    posterior = _dataset(
        {**shown, **latent},
        {dim: labels for stage in every for dim, labels in stage.coords.items()},
        *shape,
    )
    if "outcome" in stages and (sets := stages["outcome"].sets) is not None:
        posterior.coords["set"] = ("chain", "draw"), sets.reshape(shape).copy()
    posterior.attrs = {f"{role}_sampler": stage.sampler for role, stage in stages.items()}
    posterior.attrs["var_names"] = [key for key, v in shown.items() if not by_level(v)]

    # A draw is divergent if any stage's is. ArviZ reads one energy: the first stage's that has any.
    stats = {"diverging": np.zeros(np.prod(shape), dtype=bool)}
    for role, stage in stages.items():
        stats["diverging"] |= stage.stats.get("diverging", False)
        if "energy" in stage.stats:
            stats[f"{role}_energy" if "energy" in stats else "energy"] = stage.stats["energy"]

    groups = {
        "posterior": posterior,
        "sample_stats": _dataset({key: Variable(v) for key, v in stats.items()}, {}, *shape),
        "observed_data": xr.Dataset({name: ("row", observed.copy())}, {"row": rows}),
    }
    if np.prod(shape) * len(rows) <= MOST_POINTWISE_VALUES:
        for group, values in pointwise().items():
            whole = group != "log_likelihood" and observed.dtype.kind == "i"
            groups[group] = _by_row(name, values, rows, settings.chains, whole)
        if np.any(sample.weights[positions] != 1):
            groups["log_likelihood"].attrs["survey_weights"] = _WEIGHTED
    else:
        posterior.attrs["omitted"] = (
            f"Pointwise groups are left out above {MOST_POINTWISE_VALUES:,} draws × rows. "
            "Fit with fewer draws to use LOO."
        )
    if az.__version__.startswith("0."):
        from bayes_dr.models.bayes.arviz_0 import InferenceData

        return InferenceData(**groups)
    return xr.DataTree.from_dict(groups)

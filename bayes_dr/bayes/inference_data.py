"""Fits as ArviZ objects: `InferenceData` under ArviZ 0, `DataTree` under ArviZ 1."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bayes_dr.bayes.choices import choices
from bayes_dr.bayes.samplers.nuts import quietly
from bayes_dr.bayes.selection import ChoiceDraws
from bayes_dr.core.families import family_of
from bayes_dr.core.posterior import Posterior, Stage, Variable
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tiles import blocks

# Above this many draws × rows (400 MB a group), the pointwise groups are left out.
MOST_POINTWISE_VALUES = 50_000_000


def import_arviz() -> Any:
    """Return ArviZ, without the notice of its next version that ArviZ 0 gives on import."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def outcome_inference_data(
    sample: Sample, settings: Settings, posterior: Posterior, estimands: Stage
) -> Any:
    """Return the estimands and every stage's draws, with pointwise values of the y-model."""
    surface, family, rng = (
        posterior.surface,
        family_of(settings.family, sample),
        settings.rng("predictive"),
    )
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
    return _assemble(stages, settings, "y", sample.y[rows], sample.rows[rows], pointwise)


def propensity_inference_data(sample: Sample, settings: Settings, fitted: ChoiceDraws) -> Any:
    """Return the π-model's draws, with its pointwise log-likelihood."""
    assert sample.propensity
    x, every = sample.propensity.matrix, np.arange(len(fitted.coefficients))

    def pointwise() -> dict[str, np.ndarray]:
        density = np.empty((len(every), sample.n))
        for rows in blocks(np.arange(sample.n), len(every)):
            density[:, rows] = fitted.log_likelihood(x[rows], sample.group[rows], every)
        return {"log_likelihood": density}

    stages = {"propensity": fitted.stage}
    return _assemble(stages, settings, "t", sample.group, sample.rows, pointwise)


def selection_models(sample: Sample, settings: Settings) -> dict[str, Any]:
    """Return the PyMC models of the selection model, by role."""
    with quietly():
        from bayes_dr.bayes.models.choice import choice_model

        return {role: choice_model(choice) for role, choice in choices(sample, settings).items()}


def _assemble(
    stages: Mapping[str, Stage],
    settings: Settings,
    name: str,
    observed: np.ndarray,
    rows: np.ndarray,
    pointwise: Callable[[], dict[str, np.ndarray]],
) -> Any:
    import xarray as xr

    az, shape = import_arviz(), (settings.chains, settings.draws)

    def dataset(
        variables: Mapping[str, Variable], coords: Mapping[str, Sequence | np.ndarray]
    ) -> Any:
        arrays = {
            key: (("chain", "draw", *v.dims), v.values.reshape(*shape, *v.values.shape[1:]).copy())
            for key, v in variables.items()
        }
        used = {dim for variable in variables.values() for dim in variable.dims}
        labels = {dim: np.asarray(values) for dim, values in coords.items() if dim in used}
        return xr.Dataset(
            arrays, {"chain": np.arange(shape[0]), "draw": np.arange(shape[1]), **labels}
        )

    every = stages.values()
    posterior = dataset(
        {key: variable for stage in every for key, variable in stage.variables.items()},
        {dim: labels for stage in every for dim, labels in stage.coords.items()},
    )
    posterior.attrs = {f"{role}_sampler": stage.sampler for role, stage in stages.items()}

    # A draw is divergent if any stage's is. ArviZ reads one energy: the first stage's that has any.
    stats = {"diverging": np.zeros(np.prod(shape), dtype=bool)}
    for role, stage in stages.items():
        stats["diverging"] |= stage.stats.get("diverging", False)
        if "energy" in stage.stats:
            stats[f"{role}_energy" if "energy" in stats else "energy"] = stage.stats["energy"]

    groups = {
        "posterior": posterior,
        "sample_stats": dataset({key: Variable(values) for key, values in stats.items()}, {}),
        "observed_data": xr.Dataset({name: ("row", observed.copy())}, {"row": rows}),
    }
    if np.prod(shape) * len(rows) <= MOST_POINTWISE_VALUES:
        for group, values in pointwise().items():
            groups[group] = dataset({name: Variable(values, ("row",))}, {"row": rows})
    else:
        posterior.attrs["omitted"] = (
            f"Pointwise groups are left out above {MOST_POINTWISE_VALUES:,} draws × rows. "
            "Fit with fewer draws to use LOO."
        )
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)

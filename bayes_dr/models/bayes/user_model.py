"""Sample the outcome model that the user's function builds."""

from collections.abc import Collection

import numpy as np

from bayes_dr.core.families import family_of
from bayes_dr.core.posterior import Stage, Variable
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings, UserModel
from bayes_dr.data.model_table import model_table
from bayes_dr.io.draws import check_size
from bayes_dr.models.bayes.convergence import describe_sampler
from bayes_dr.models.bayes.given import GivenSurface, check_arms, linked
from bayes_dr.models.bayes.samplers.nuts import quietly, sample_nuts

# The names that `idata` and the likelihood use, whether or not a fit has them all.
_ESTIMANDS = ("mu", "mu0", "mu1", "mu_population", "effect", "arm", "contrast")
_LIKELIHOOD = ("y", "y_observed", "weights", "weighting", "row")
_OURS = (*_ESTIMANDS, *_LIKELIHOOD, "alpha", "gamma", "nu", "chain", "draw")


def sample_own(
    sample: Sample, settings: Settings, taken: Collection[str]
) -> tuple[GivenSurface, Stage, list[str]]:
    """Return the posterior of `settings.model`, with notes. `taken` are other models' names."""
    assert settings.model
    family, table = family_of(settings.family, sample), model_table(sample, settings.model_columns)
    check_size("model", settings.chains * settings.draws * len(table))
    with quietly():
        from bayes_dr.models.bayes.graphs.user_model import MEAN, PREFIX, own_model

        model, renamed = own_model(settings.model.value, table, sample, family, {*_OURS, *taken})
        priors = {
            x.name: x.str_repr().partition(" ~ ")[2]
            for x in model.free_RVs
            if hasattr(x, "str_repr")
        }
    chains = sample_nuts(model, settings, settings.rng("outcome"))

    def by_arm(name: str) -> np.ndarray:
        values = chains.variables[name]
        if values.ndim == 1:
            return values[None, :, None]
        return np.ascontiguousarray(values.reshape(len(values), -1, sample.n).swapaxes(0, 1))

    means = by_arm(MEAN)
    check_arms("In `model`, 'mu'", means, sample, f"Let it depend on {sample.treatment!r}.")
    noise = {name: by_arm(name) for name in family.names}
    surface = GivenSurface(
        linked(means, family), noise, UserModel(settings.model.name).holding(model)
    )

    free, variables = {each.name for each in model.free_RVs}, {}
    for name, values in chains.variables.items():
        if name in free or len(table) not in values.shape[1:]:
            named = model.named_vars_to_dims.get(name) or [None] * (values.ndim - 1)
            dims = tuple(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(named))
            variables[name] = Variable(values, dims)
    used = {dim for variable in variables.values() for dim in variable.dims}
    coords = {dim: labels for dim, labels in model.coords.items() if labels and dim in used}
    sampler = describe_sampler(chains.sampler, chains.stats)
    notes = [
        f"In `model`, {name!r} is {PREFIX + name!r} in `idata`, which has another use for it."
        for name in renamed
        if PREFIX + name in (*variables, *coords)
    ]
    return surface, Stage(sampler, variables, coords, chains.stats, priors), notes

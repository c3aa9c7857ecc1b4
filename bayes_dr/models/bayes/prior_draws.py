"""Draws from a PyMC model's prior, without the wait for a compiler."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from bayes_dr.core.families import Family
from bayes_dr.errors import InputError
from bayes_dr.models.bayes.samplers.nuts import quietly


def _draw(variables: list[Any], count: int, rng: np.random.Generator) -> list[np.ndarray]:
    with quietly():
        import pymc as pm
        import pytensor

        try:  # the flag reaches the graphs inside distributions, as the argument does not
            with pytensor.config.change_flags(mode="FAST_COMPILE"):
                drawn = pm.draw(variables, count, random_seed=rng, mode="FAST_COMPILE")
        except NotImplementedError as error:
            raise InputError(
                "A flat prior has no prior predictive distribution. Give proper `priors`."
            ) from error
    return [np.asarray(values)[None] if count == 1 else values for values in drawn]


def draw_prior(
    model: Any,
    names: Iterable[str],
    count: int,
    rng: np.random.Generator,
    family: Family | None = None,
) -> dict[str, np.ndarray]:
    """Draw those of `names` that the model has and, given its family, the outcome ``y`` too."""
    names = [name for name in names if name in model.named_vars]
    counts = bool(family and family.whole and not family.binary)
    if family and not counts:
        names.append("y")
    wanted = [model[name] for name in names]
    if counts:  # under a wide prior their rates overflow PyMC's generator, but not ours
        wanted += model["y"].owner.op.dist_params(model["y"].owner)
    drawn = _draw(wanted, count, rng)
    by_name = dict(zip(names, drawn, strict=False))
    if family and counts:
        given = np.broadcast_arrays(*(v.reshape(count, -1) for v in drawn[len(names) :]))
        with np.errstate(all="ignore"):
            log_mean, noise = np.log(given[0]), {}
            if family.parameters:  # which PyMC holds as a size and a probability
                log_mean += np.log1p(-given[1]) - np.log(given[1])
                noise = {"dispersion": given[0]}
            by_name["y"] = family.draw(log_mean, noise, rng)
    return by_name

"""Varying intercepts in PyMC. Importing this module imports PyMC."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from bayes_dr.core.design import Design
from bayes_dr.core.priors import Prior
from bayes_dr.models.bayes.graphs import graph
from bayes_dr.models.bayes.intercepts import SD_PRIOR, names
from bayes_dr.models.bayes.priors import declare


def group_sds(
    design: Design, symbol: str, priors: Mapping[str, Prior], dims: tuple[str, ...], unit: Any = 1.0
) -> dict[str, Any]:
    """Declare the SD of each term's intercepts, and return them by name."""
    default = SD_PRIOR.parameters | {"sigma": SD_PRIOR.parameters["sigma"] * unit}
    return {
        each.sd: declare(priors[each.sd], each.sd, positive=True, dims=dims or None)
        if each.sd in priors
        else getattr(pm, SD_PRIOR.name)(each.sd, **default, dims=dims or None)
        for each in names(design, symbol).values()
    }


def intercepts(
    design: Design,
    symbol: str,
    sds: Mapping[str, Any],
    dims: tuple[str, ...],
    rows: np.ndarray,
    information: float,
    data: graph.Data,
) -> Any:
    """Declare the intercepts, and return their sum in these rows, (*dims, rows).

    `information` is about that of one row on its predictor. It bears on the sampler's speed alone.
    """
    total = 0
    for column, each in names(design, symbol).items():
        levels, codes = design.levels[column], design.groupings[column][rows]
        pm.modelcontext(None).add_coord(each.dim, levels)
        known = data(f"{each.dim}_information", information * np.bincount(codes, None, len(levels)))
        values = graph.non_centred(
            each.intercepts, sds[each.sd][..., None], (*dims, each.dim), known
        )
        total += values[..., pm.Data(f"{each.dim}_of_row", codes.astype("int64"))]
    return total

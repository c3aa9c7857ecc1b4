"""The draws and the rows of a fit whose covariates were imputed, from those of each table."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.core.domains import degrees
from bayes_dr.core.families import FAMILIES
from bayes_dr.core.posterior import Stage
from bayes_dr.fitting import Analysis
from bayes_dr.inference.rubin import growth_of, places, pooled_limits, rubin
from bayes_dr.results import rows as of_table

_DRAWN = ("posterior", "sample_stats", "log_likelihood", "posterior_predictive")


def rows(analysis: Analysis) -> pd.DataFrame:
    """Return each row's values; with imputed covariates, their means over the tables."""
    first, *others = map(of_table.rows, analysis.each)
    if others:
        first[:] = np.mean([first, *others], axis=0)
    return first


def predict(analysis: Analysis, new: Any) -> pd.DataFrame:
    """Return predictions for new rows; with imputed covariates, pooled by Rubin's rules."""
    first, *others = (of_table.predict(one, new) for one in analysis.each)
    if not others:
        return first
    sample, settings = analysis.sample, analysis.settings
    every = dict(zip(first.columns, np.array([first, *others]).transpose(2, 0, 1), strict=True))
    pooled = {name: values.mean(axis=0) for name, values in every.items()}
    for arm in (x.removeprefix("prediction") for x in every if x.startswith("prediction")):
        values, ends = every[f"prediction{arm}"], (f"low{arm}", f"high{arm}")
        found = rubin(values, every[f"se{arm}"] ** 2, degrees(sample))
        limits = np.stack([every[end] for end in ends], axis=-1)
        limits = pooled_limits(values, limits, growth_of(found, settings.level, degrees(sample)))
        family = FAMILIES[settings.family]
        pooled |= dict(zip(ends, limits.clip(family.low, family.high).T, strict=True))
        pooled[f"se{arm}"] = found.se
    return pd.DataFrame(pooled, first.index)


def inference_data(analysis: Analysis, estimands: Stage) -> Any:
    """Return the posterior for ArviZ; with imputed covariates, each draw from its own table's.

    A variable whose shape or labels differ between the tables is left out.
    """
    from bayes_dr.models.bayes.inference_data import (
        follow_up_inference_data,
        outcome_inference_data,
    )

    def of(one: Analysis, estimands: Stage) -> Any:
        made = follow_up_inference_data if one.sample.follow_up else outcome_inference_data
        return made(one.sample, one.settings, one.fit.sampled, estimands)

    (first, *others), (chains, draws) = (
        analysis.each,
        (analysis.settings.chains, analysis.settings.draws),
    )
    idata, whose = of(first, estimands), np.zeros(chains * draws, int)
    for table, one in enumerate(others, 1):
        own, count = of(one, Stage("", {})), one.settings.draws
        mine, theirs = places(table, len(others) + 1, chains, chains * draws, chains * count)
        whose[mine] = table
        for group in (name for name in _DRAWN if hasattr(idata, name)):
            drawn = {*idata[group].data_vars, *idata[group].coords.keys() & {"set"}}
            for name in drawn - estimands.variables.keys():
                kept, given = idata[group][name], own[group].get(name)
                if given is None or not _alike(kept, given):
                    del idata[group][name]
                else:
                    kept.values[np.divmod(mine, draws)] = given.values[np.divmod(theirs, count)]
    if others:
        stats = idata["sample_stats"]
        stats["table"] = stats["diverging"].copy(data=whose.reshape(chains, draws))
    return idata


def _alike(a: Any, b: Any) -> bool:
    return a.dims == b.dims and all(np.array_equal(a[dim], b[dim]) for dim in a.dims[2:])

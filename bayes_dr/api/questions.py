"""From a caller's arguments to a sample and its settings, for one fit and for a study alike."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.specification import FOLLOW_UP_ARGUMENTS
from bayes_dr.data.domains import with_domains
from bayes_dr.data.prepare import prepare
from bayes_dr.errors import InputError
from bayes_dr.options.arguments import flag
from bayes_dr.options.configuration import configure
from bayes_dr.options.methods import Method

# The options that describe the data, rather than the fit
DATA_OPTIONS = (
    "weights", "cluster", "strata", "fpc", "variance", "known_propensity", "missing_covariates",
    "na_values", "lonely", "replicates", "replicate_scale", "replicate_center", "calibrate",
    "calibration", "population", "missing_treatment", "m", "by", "subset", *FOLLOW_UP_ARGUMENTS,
)  # fmt: skip


def configure_question(
    methods: Sequence[Method], arguments: Mapping[str, Any], *, effect: bool
) -> list[Settings]:
    """Return `configure`'s settings, with what `total`, `q` and `interpolate` ask for."""
    given = {key: value for key, value in arguments.items() if value is not None}
    total, between = (flag(key, given.pop(key, False)) for key in ("total", "interpolate"))
    if total and (effect or "q" in given):
        raise InputError("`total` is the sum of one outcome. Leave out it, or `treatment` and `q`.")
    if between and "q" not in given:
        raise InputError("`interpolate` is about quantiles. Give `q`, or leave it out.")
    given["functional"] = "quantile" if "q" in given else "total" if total else "mean"
    return [replace(x, interpolate=between) for x in configure(methods, given, effect=effect)]


def assemble(
    table: Any,
    outcome: str,
    settings: Settings,
    *,
    m: int | None = None,
    by: Any = None,
    subset: Any = None,
    **columns: Any,
) -> Sample:
    """Return `prepare`'s sample, with any imputed covariates and the rows that are asked about."""
    columns["pooling"] = settings.sparse == "pool"
    if columns.get("missing_covariates") == "impute":
        from bayes_dr.imputation.covariates import prepare_imputed

        rng = settings.rng("covariates")
        sample = prepare_imputed(table, outcome, rng=rng, m=m, by=by, subset=subset, **columns)
    elif m is not None:
        raise InputError("`m` counts imputed tables, so it needs missing_covariates='impute'.")
    else:
        sample = prepare(table, outcome, **columns)
    source = table if sample.table is None else sample.table
    return with_domains(sample, source, outcome, by, subset, columns)

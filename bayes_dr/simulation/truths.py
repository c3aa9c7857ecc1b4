"""The true values of a study that asks for subgroups, a subset, a total or quantiles."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.api.questions import assemble
from bayes_dr.core.domains import domain_rows
from bayes_dr.core.estimates import Estimates
from bayes_dr.core.quantities import answer_layout, estimands_in, tabulated
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.errors import InputError
from bayes_dr.estimators.quantiles import Distribution
from bayes_dr.io.columns import listing
from bayes_dr.options.arguments import between
from bayes_dr.simulation.deletion import Resampler
from bayes_dr.simulation.populations import share
from bayes_dr.simulation.scenarios import Scenario

LARGE = 1_000_000  # rows of a named scenario, which stand for its population
_KEPT = ("by", "subset", "weights", "na_values")


def truths(
    scenario: Scenario, given: Any, settings: Settings, columns: Mapping[str, Any]
) -> dict[str, float]:
    """Return each quantity's true value, by its name in `tidy()`; nothing for a plain mean."""
    by_time = isinstance(given, Mapping) and columns.keys() & {"horizon", "visit"}
    if settings.functional == "mean" and not (by_time or columns.keys() & {"by", "subset"}):
        if isinstance(given, Mapping):
            raise InputError("This study has one quantity. Give `truth` as a number.")
        return {}
    if callable(scenario.source):
        named = given if isinstance(given, Mapping) else {"": given}
        return {str(k): between(-np.inf, np.inf)("truth", value) for k, value in named.items()}
    if settings.functional == "total":
        raise InputError(
            "A total needs the weights of a design. Write the scenario as a function of (n, rng), "
            "and give its `truth`."
        )
    sample, outcomes, counts = _population(scenario, settings, columns)
    rows = answer_layout(sample, settings)
    estimands = estimands_in(rows)
    values = []
    for estimand in estimands:
        inside = domain_rows(sample, estimand.domain) & (counts > 0)
        y = outcomes[sample.arms.index(estimand.arm)]
        values.append(_value(y[inside], counts[inside], estimand.functional.q, settings))
    true = Estimates(tuple(estimands), np.array(values), None, settings.level)
    table = tabulated(sample, settings.scale, true, rows)
    return {
        row.name: scenario.truth if row.estimand.overall else float(value)
        for row, value in zip(rows, table.values, strict=True)
    }


def check_names(known: Mapping[str, float], sample: Sample, settings: Settings) -> None:
    """Refuse true values that are not those of a sample's quantities."""
    names = [row.name for row in answer_layout(sample, settings)]
    if not (set(names) <= known.keys() or ("" in known and len(names) == 1)):
        raise InputError(
            f"This study has the quantities {listing(names, 50)}. Give `truth` as a dict with a "
            "value for each."
        )


def _population(
    scenario: Scenario, settings: Settings, columns: Mapping[str, Any]
) -> tuple[Sample, list[np.ndarray], np.ndarray]:
    """Return its rows, each arm's complete outcomes, and each row's weight in the estimand."""
    draw, y, treatment = scenario.draw, scenario.y, scenario.treatment
    if isinstance(draw, Resampler):
        table, complete, probability = draw.table, [y], draw.probability
    else:
        table = pd.DataFrame(draw(LARGE, np.random.default_rng(0)))
        complete = [f"{y}_0", f"{y}_1"] if treatment else [f"{y}_full"]
        probability = np.asarray(
            table[f"{treatment}_propensity"] if treatment else table[y].notna(), float
        )
    kept = {key: columns[key] for key in _KEPT if key in columns}
    sample = assemble(table, f"`{y}` ~ 1", settings, treatment=treatment, **kept)
    outcomes = [table[name].to_numpy(float)[sample.rows] for name in complete]
    return sample, outcomes, sample.weights * share(settings.estimand, probability[sample.rows])


def _value(y: np.ndarray, weights: np.ndarray, q: float | None, settings: Settings) -> float:
    if not len(y):
        return np.nan
    if q is None:
        return float(np.average(y, weights=weights))
    return float(Distribution.weighted(y, weights, settings.interpolate).inverse(q))

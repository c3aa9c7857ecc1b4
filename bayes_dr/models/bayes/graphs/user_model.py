"""The user's outcome model: their mean and priors, and our likelihood. This imports PyMC."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.model.transform.optimization import freeze_dims_and_data
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from bayes_dr.core.families import Family
from bayes_dr.core.sample import Sample
from bayes_dr.errors import InputError
from bayes_dr.io.columns import listing
from bayes_dr.models.bayes.given import with_variance
from bayes_dr.models.bayes.given_checks import check_range
from bayes_dr.models.bayes.graphs import graph

PREFIX = "outcome_"
MEAN = f"{PREFIX}mu"
_LINKS = {"identity": pt.as_tensor, "log": pt.log, "logit": pm.math.logit}
_STEPS = 0.1, -0.1
_ELSEWHERE = "Sample it yourself, and give its means as `outcome_draws`."


def own_model(
    build: Callable[[pd.DataFrame], Any],
    table: pd.DataFrame,
    sample: Sample,
    family: Family,
    taken: Collection[str],
) -> tuple[Any, list[str]]:
    """Return the model of the observed outcomes, and which names it shared with those `taken`.

    `table` has the sample's rows once for each arm.
    """
    model = _called(build, table)
    _check_parts(model, family)
    _check_values(model, build, table, family)
    model = _frozen(model)
    renamed = _make_way(model, taken)
    rows = np.flatnonzero(sample.observed)
    places = (sample.group[rows] - sample.arms[0]) * sample.n + rows
    y = sample.y[rows].astype("int64" if family.whole else float)
    with model:
        for each in (each for each in family.parameters if each.name not in model.named_vars):
            given = dict(each.prior.parameters)
            if each.scaled:
                given["sigma"] *= y.std() or 1.0
                getattr(pm, each.prior.name)(each.name, **given)
            else:
                graph.parameter(each.name, each.prior, each.least, None)
        # The `values` of a variable of pymc.dims are a plain tensor.
        plain = {n: getattr(model[n], "values", model[n]) for n in (MEAN, *family.names)}
        eta = _LINKS[family.link](plain.pop(MEAN))[places]
        noise = {name: each[places] if each.ndim else each for name, each in plain.items()}
        likelihood = family.graph(pm, eta, with_variance(noise, sample, rows))
        graph.observe("y", likelihood, y, sample.weights[rows], sample.rows[rows])
    return model, renamed


def _called(build: Callable[[pd.DataFrame], Any], table: pd.DataFrame) -> Any:
    try:
        model = build(table.copy())
    except (KeyError, AttributeError) as error:
        if isinstance(error, AttributeError) and not isinstance(error.obj, pd.DataFrame):
            raise
        raise InputError(
            f"`model` raised {error!r}. Its table has the columns that the formulas name, "
            f"{listing(list(table))}, and never the outcome, whose likelihood is added for you."
        ) from error
    if not isinstance(model, pm.Model):
        raise InputError(
            f"`model` returned {type(model).__name__}, not a pymc.Model. End it with "
            "`return model`, after `with pm.Model() as model:`."
        )
    return model


def _frozen(model: Any) -> Any:
    """Return a copy, whose data and labels PyMC cannot take for changed if `idata` lacks them."""
    initial = model.rvs_to_initial_values
    model.rvs_to_initial_values = dict.fromkeys(initial)  # PyMC copies no model that has any
    try:
        frozen = freeze_dims_and_data(model)
    finally:
        model.rvs_to_initial_values = initial
    for variable, value in initial.items():
        if isinstance(value, Variable):  # which belongs to the old graph
            value = pm.draw(value, random_seed=0, mode="FAST_COMPILE")
        frozen.set_initval(frozen[variable.name], value)
    frozen.data_vars.clear()
    return frozen


def _check_parts(model: Any, family: Family) -> None:
    if model.observed_RVs:
        raise InputError(
            f"`model` has the observed variable {model.observed_RVs[0].name!r}. Leave it out: the "
            "likelihood of `family` is added for the rows that have the outcome. For another "
            f"likelihood: {_ELSEWHERE}"
        )
    drawn = {each.name: each for each in (*model.free_RVs, *model.deterministics)}
    if "mu" not in drawn:
        raise InputError(
            "`model` has no variable 'mu'. Name each row's mean, on the outcome's scale, with "
            "pm.Deterministic('mu', ...)."
        )
    for name in model.named_vars.keys() - drawn.keys() & {*family.names}:
        raise InputError(f"In `model`, make {name!r} a random variable or a pm.Deterministic.")
    ends = [drawn[name] for name in ("mu", *family.names) if name in drawn]
    used = set(ancestors([*ends, *model.potentials]))
    for variable in model.free_RVs:
        if "float" not in variable.dtype or "BART" in type(variable.owner.op).__name__:
            raise InputError(f"NUTS cannot sample {variable.name!r} in `model`. {_ELSEWHERE}")
        if variable not in used:
            raise InputError(
                f"In `model`, {variable.name!r} has no bearing on the outcome: "
                f"family={family.name!r} reads only {listing(['mu', *family.names])}. Rename or "
                "remove it, or give another `family`."
            )


def _at(model: Any, names: list[str], steps: tuple[float, ...]) -> list[list[np.ndarray]]:
    """Evaluate variables at these steps from the initial point, alike for all of a vector."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        start = model.initial_point(0)
        outputs = model.replace_rvs_by_values([model[name] for name in names])
        values = model.compile_fn(
            outputs, inputs=model.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
        )
        return [values({key: x + step for key, x in start.items()}) for step in steps]


def _check_values(
    model: Any, build: Callable[[pd.DataFrame], Any], table: pd.DataFrame, family: Family
) -> None:
    names = [name for name in ("mu", *family.names) if name in model.named_vars]
    above, below = _at(model, names, _STEPS)
    for name, values in zip(names, above, strict=True):
        if values.shape != (len(table),) and (values.ndim or name == "mu"):
            raise InputError(
                f"In `model`, {name!r} has the shape {values.shape}. It needs one value for each "
                f"of the {len(table):,} rows of the table that the function is given."
            )
    if np.isnan(above[0]).any():
        raise InputError("In `model`, 'mu' is NaN at the start. Check its logs, roots and priors.")
    check_range("In `model`, 'mu'", np.array([above[0], below[0]]), family)

    # Given the rows in another order, a function must not give the same means in a third.
    order = np.random.default_rng(0).permutation(len(table))
    other = _called(build, table.iloc[order].reset_index(drop=True))
    for (own, *_), (moved,) in zip((above, below), _at(other, ["mu"], _STEPS), strict=True):
        same = np.allclose(np.sort(moved), np.sort(own), rtol=1e-9, atol=1e-12)
        if same and not np.allclose(moved, own[order], rtol=1e-8, atol=1e-11):
            raise InputError(
                "In `model`, 'mu' does not follow the order of the rows that the function is "
                "given. Take every column from its argument, and do not sort that."
            )


def _make_way(model: Any, taken: Collection[str]) -> list[str]:
    """Put a prefix on the names that `idata` has other uses for, and make the labels text."""

    def free(name: Any) -> Any:
        if name not in taken:
            return name
        if PREFIX + name in (*model.named_vars, *model.coords):
            raise InputError(f"In `model`, rename {PREFIX + name!r}. That name is needed.")
        return PREFIX + name

    names = {name: free(name) for name in (*model.named_vars, *model.coords)}
    for name, variable in list(model.named_vars.items()):
        if (value := model.rvs_to_values.get(variable)) is not None:
            value.name = value.name.replace(name, names[name], 1)
        variable.name = names[name]
    for name, labels in model.coords.items():
        model.coords[name] = labels and tuple(map(str, labels))
    for name, dims in model.named_vars_to_dims.items():
        model.named_vars_to_dims[name] = tuple(map(names.get, dims))
    for record in (model.named_vars, model.named_vars_to_dims, model.coords, model.dim_lengths):
        for name in [name for name in record if names[name] != name]:
            record[names[name]] = record.pop(name)
    return [name for name, new in names.items() if new != name]

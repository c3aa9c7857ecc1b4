"""Posterior draws that the user gives for every row: read, and matched to a sample."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import UserModel
from bayes_dr.errors import InputError
from bayes_dr.io.columns import count_rows, listing
from bayes_dr.io.read.files import local_file
from bayes_dr.io.table import Table

MOST_VALUES = 250_000_000  # 2 GB
_AXES = "(chain, draw, row)"


class Draws(NamedTuple):
    """One array of draws, as it was given."""

    values: np.ndarray  # (chains, draws, rows)
    labels: np.ndarray | None  # of the rows, if it had any


def read_draws(name: str, given: Any) -> UserModel:
    """Return an argument's `Draws` by level, or under None if it has no levels."""
    if type(given) is dict and given:
        by_arm = {key: _one(name, _opened(name, each)) for key, each in given.items()}
    elif "arm" in getattr(array := _opened(name, given), "dims", ()):
        if "arm" not in array.coords or len(set(array["arm"].values)) < array.sizes["arm"]:
            raise InputError(f"Label the dimension 'arm' of `{name}` with the levels, each once.")
        by_arm = {key: _one(name, array.sel(arm=key)) for key in array["arm"].values.tolist()}
    else:
        by_arm = {None: _one(name, array)}
    if len(shapes := {each.values.shape for each in by_arm.values()}) > 1:
        raise InputError(
            f"The arms of `{name}` differ in shape: {sorted(shapes)}. Each needs the same chains "
            "and draws, for every row."
        )
    return UserModel(_source(given) or name).holding(by_arm)


def _source(given: Any) -> str:
    """Return the Python for an argument that names files, without their folders."""
    files = given if type(given) is dict else {None: given}
    if not all(isinstance(each, str | os.PathLike) for each in files.values()):
        return ""
    names = {str(key): Path(each).name for key, each in files.items()}
    return repr(names if files is given else names["None"])


def _opened(name: str, given: Any) -> Any:
    if not isinstance(given, str | os.PathLike):
        return given
    file = local_file(given, limit=False)
    try:
        if file.suffix.lower() == ".npy":
            return np.load(file, mmap_mode="r", allow_pickle=False)
        import xarray as xr

        with xr.open_dataarray(file) as array:
            check_size(name, array.size)
            return array.load()
    except InputError:
        raise
    except (OSError, ValueError, EOFError) as error:
        raise InputError(
            f"Cannot read `{name}` from {file.name}. Give one array of numbers: a .npy file from "
            "numpy.save, or a NetCDF file of one variable, as from "
            "idata.posterior['mu'].to_netcdf(path)."
        ) from error


def check_size(name: str, count: int) -> None:
    """Refuse more draws × rows than can be held."""
    if count > MOST_VALUES:
        raise InputError(
            f"`{name}` needs {count:,} values, one for each draw and row, and the limit is "
            f"{MOST_VALUES:,}. Use fewer draws."
        )


def _one(name: str, given: Any) -> Draws:
    labels = None
    if isinstance(given, Mapping) or hasattr(given, "groups"):
        raise InputError(f"`{name}` must be one variable, such as idata.posterior['mu'].")
    if dims := getattr(given, "dims", None):
        others = [dim for dim in dims if dim not in ("chain", "draw")]
        if len(dims) != 3 or len(others) != 1:
            raise InputError(
                f"`{name}` has the dimensions {dims}. It needs 'chain', 'draw' and one for the "
                "rows, and may have 'arm'. Rename them, or unstack 'sample'."
            )
        labels = given[others[0]].values if others[0] in given.coords else None
        given = given.transpose("chain", "draw", *others).values
    try:
        values = np.ma.filled(given, np.nan) if np.ma.is_masked(given) else np.asarray(given)
    except (TypeError, ValueError):
        values = np.array(None)
    if values.dtype.kind not in "biuf":
        raise InputError(f"`{name}` must be an array of numbers, shaped {_AXES}.")
    if values.ndim != 3:
        cure = {
            2: " For one chain shaped (draw, row), give draws[None].",
            4: " Give arms as a dict by level, such as {0: control, 1: treated}.",
        }
        raise InputError(
            f"`{name}` has the shape {values.shape}, and needs {_AXES}.{cure.get(values.ndim, '')}"
        )
    if not 0 < values.shape[0] <= values.shape[1] or values.shape[1] < 4:
        raise InputError(
            f"`{name}` has the shape {values.shape}, which is {values.shape[0]:,} chains of "
            f"{values.shape[1]:,} draws. Transpose it to {_AXES}, with 4 draws or more."
        )
    return Draws(values, labels)


def shape_of(given: UserModel) -> tuple[int, int]:
    """Return how many chains an argument has, and how many draws in each."""
    return next(iter(given.value.values())).values.shape[:2]


def by_group(
    name: str, given: UserModel, sample: Sample, draws: int
) -> dict[int | None, np.ndarray]:
    """Return each array as (chains, draws, n), thinned evenly, by group or else under None."""
    by_arm: dict[int | None, np.ndarray] = {}
    for key, each in given.value.items():
        check_size(name, len(given.value) * len(each.values) * draws * sample.n)
        kept = np.arange(draws) * each.values.shape[1] // draws
        chosen = np.ix_(np.arange(len(each.values)), kept, _positions(name, each, sample))
        values = np.asarray(each.values[chosen], float)
        if (gaps := ~np.isfinite(values).all(axis=(0, 1))).any():
            raise InputError(
                f"`{name}` is missing or infinite in {count_rows(sample.rows[gaps])}. Predict for "
                "every row, also for those without an outcome."
            )
        by_arm[None if key is None else _group(name, key, sample)] = values
    if len(by_arm) < len(given.value):
        raise InputError(f"`{name}` names an arm twice, among {list(given.value)}. Give each once.")
    return by_arm


def levels_of(sample: Sample) -> Any:
    """Return the treatment's value in each arm, as a column of the user's table."""
    assert sample.table is not None
    column = Table(sample.table).series(str(sample.treatment))
    return column.iloc[[sample.rows[sample.group == arm][0] for arm in sample.arms]]


def _group(name: str, key: Any, sample: Sample) -> int:
    if sample.treatment is None:
        raise InputError(f"`{name}` has arms, and a mean has none. Give one array, {_AXES}.")
    for arm, value in enumerate(levels_of(sample)):
        if key == value or str(key) in (sample.labels[arm], str(value)):
            return arm
    raise InputError(
        f"`{name}` has the arm {key!r}, but those of {sample.treatment!r} are "
        f"{listing(sample.labels)}. Use these."
    )


def _positions(name: str, draws: Draws, sample: Sample) -> np.ndarray:
    """Return where the sample's rows are. Labels count unless they only number the rows."""
    import pandas as pd

    assert sample.table is not None
    index, count = sample.table.index, draws.values.shape[2]
    labels = pd.RangeIndex(count) if draws.labels is None else pd.Index(draws.labels)
    numbered = any(labels.equals(pd.RangeIndex(first, first + count)) for first in (0, 1))
    if not numbered and labels.is_unique and index.is_unique:
        places = labels.get_indexer(index[sample.rows].to_flat_index())
        if (places >= 0).all():
            return places
    if count in (len(index), sample.n):
        if not (numbered or labels.equals(index) or labels.equals(index[sample.rows])):
            raise InputError(
                f"The rows of `{name}` are labelled {listing(labels, 3)}, which is not the "
                "table's index. Give both the same labels or, if the rows are in the table's "
                "order, drop these with `.drop_vars`."
            )
        return sample.rows if count == len(index) else np.arange(count)
    cure = "Predict for every row of the table, in its order."
    if {len(index), sample.n} & {*draws.values.shape[:2]}:
        cure = f"If its axes are in another order, transpose it to {_AXES}. {cure}"
    if count in (sample.observed.sum(), *np.bincount(sample.group)):
        cure = f"That is as many as one group has. {cure}"
    used = f", of which {sample.n:,} are analysed" if sample.n < len(index) else ""
    raise InputError(
        f"`{name}` has the shape {draws.values.shape}, so {count:,} rows, but the table has "
        f"{len(index):,}{used}. {cure}"
    )

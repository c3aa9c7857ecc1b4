"""Describe settings, tables and functions as JSON, to tell whether they have changed."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from functools import partial
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
import pandas as pd


def describe(value: Any, within: tuple[Any, ...] = ()) -> Any:
    """Return plain data that differs if `value` does, and is the same in every process.

    A function stands for its code, its defaults, and the constants and functions of its own module
    that it uses. Other objects that it uses are left out, since they may be working state.
    """
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return value if np.isfinite(value) else repr(value)
    if isinstance(value, Mapping):
        return {str(key): describe(item, within) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item, within) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(json.dumps(describe(item, within)) for item in value)
    if isinstance(value, np.ndarray):
        return _digest([value.shape, describe(pd.Series(value.ravel()))])
    if isinstance(value, pd.DataFrame | pd.Series):
        table = pd.DataFrame(value)
        rows = pd.util.hash_pandas_object(table.astype(_hashable(table)), index=False).to_numpy()
        return _digest([list(map(str, table)), hashlib.sha256(rows.tobytes()).hexdigest()])
    if isinstance(value, CodeType):
        return [value.co_code.hex(), describe(value.co_consts), value.co_names]
    if callable(value):
        return "itself" if any(value is seen for seen in within) else _callable(value, within)
    return type(value).__qualname__


def with_dates_as_text(table: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Yield the forms in which version 0.1.0 read a file's dates, and its checkpoints know them."""
    dates = table.select_dtypes("datetime")
    days = [name for name, column in dates.items() if column.equals(column.dt.normalize())]
    in_days = dict.fromkeys(days, "%Y-%m-%d")
    in_full = dict.fromkeys(dates, "%Y-%m-%d %H:%M:%S")
    for formats in (in_days, in_full | in_days, in_full) if in_full else ():
        spelt = table.copy()
        for name, form in formats.items():
            spelt[name] = table[name].dt.strftime(form)
        yield spelt


def _hashable(table: pd.DataFrame) -> dict[Any, type]:
    return {name: str for name, dtype in table.dtypes.items() if dtype == np.dtype(object)}


def _callable(function: Any, within: tuple[Any, ...]) -> str:
    within = (*within, function)
    if isinstance(function, partial):
        return _digest(describe([function.func, function.args, function.keywords], within))
    if not isinstance(function, FunctionType):
        bound = isinstance(function, MethodType)
        call = function.__func__ if bound else type(function).__call__
        if not isinstance(call, FunctionType):
            return str(getattr(function, "__name__", type(function).__qualname__))
        state = getattr(function.__self__ if bound else function, "__dict__", {})
        return _digest(describe([call, {k: v for k, v in state.items() if _fixed(v)}], within))

    code = function.__code__
    used = {name: function.__globals__[name] for name in _names(code) & function.__globals__.keys()}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        used[name] = cell.cell_contents
    kept = {
        name: value
        for name, value in used.items()
        if _fixed(value) or getattr(value, "__globals__", None) is function.__globals__
    }
    return _digest(describe([code, function.__defaults__, function.__kwdefaults__, kept], within))


def _fixed(value: Any) -> bool:
    kinds = str | int | float | tuple | np.generic | np.ndarray | pd.DataFrame | pd.Series
    return isinstance(value, kinds)


def _names(code: CodeType) -> set[str]:
    inner = [_names(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return set(code.co_names).union(*inner)


def _digest(described: Any) -> str:
    return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()[:16]

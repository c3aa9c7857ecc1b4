"""A fit as plain JSON values and numeric arrays, and back, as `schema` lays it out."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.io import limits
from bayes_dr.storage.schema import SCHEMA

_NAMES = {f"bayes_dr.{record.home}": name for name, record in SCHEMA.items()}


class Encoder:
    """Turns values into JSON, setting aside each record and array once however often it is used."""

    def __init__(self) -> None:
        self.records: list[dict[str, Any]] = []
        self.arrays: dict[str, np.ndarray] = {}
        self._seen: dict[int, tuple[Any, dict[str, Any]]] = {}

    def encode(self, value: Any, name: str = "fit") -> Any:
        """Return the JSON for a value; `name` labels its arrays."""
        if isinstance(value, np.bool_ | np.integer | np.floating | np.str_):
            value = value.item()
        if isinstance(value, float) and not np.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, Mapping):
            return {"dict": [[self.encode(k), self.encode(v, name)] for k, v in value.items()]}
        if type(value) in (tuple, list):
            return {type(value).__name__: [self.encode(item, name) for item in value]}
        if id(value) not in self._seen:
            self._seen[id(value)] = value, self._set_aside(value, name)
        return self._seen[id(value)][1]

    def _set_aside(self, value: Any, name: str) -> dict[str, Any]:
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            key = f"{name}_{len(self.arrays)}"
            self.arrays[key] = value
            return {"array": key}
        if isinstance(value, pd.DataFrame):
            return {"table": self.encode(_table_parts(value), "table")}
        kind = type(value)
        if (stable := _NAMES.get(f"{kind.__module__}:{kind.__name__}")) is None:
            raise TypeError(f"{kind.__name__} in {name!r} is not among the records that are saved.")
        values = {key: getattr(value, own) for key, own in SCHEMA[stable].attributes.items()}
        if stable == "specification":
            values = {key: _plain(given) for key, given in values.items()}
        fields = {key: self.encode(item, key) for key, item in values.items()}
        self.records.append({"type": stable, "fields": fields})
        return {"record": len(self.records) - 1}


def decode(
    records: list[dict[str, Any]],
    array: Callable[[str], np.ndarray],
    make: Callable[[str, dict[str, Any]], Any],
) -> Any:
    """Build the last record, and those that it refers to.

    `make` is `build`, or its like for an earlier format.
    """

    def value(item: Any) -> Any:
        if not isinstance(item, dict):
            return item
        ((tag, body),) = item.items()
        return {
            "float": float,
            "array": array,
            "record": built,
            "list": lambda items: [value(each) for each in items],
            "tuple": lambda items: tuple(value(each) for each in items),
            "dict": lambda pairs: {value(key): value(each) for key, each in pairs},
            "table": lambda parts: _table(**value(parts)),
        }[tag](body)  # type: ignore[operator]

    @cache
    def built(position: int) -> Any:
        name = records[position]["type"]
        fields = {key: value(item) for key, item in records[position]["fields"].items()}
        return make(name, fields)

    return built(len(records) - 1)


def build(name: str, fields: dict[str, Any]) -> Any:
    """Return a record of this type. A method and a prior check their arguments again."""
    record = SCHEMA[name]
    if name == "method":
        return record.kind(fields["name"], label=fields["label"], **fields["options"])
    if name == "prior":
        return record.kind(fields["name"], **fields["parameters"])
    return record.kind(**{record.attributes[key]: value for key, value in fields.items()})


def _plain(argument: Any) -> Any:
    """Return a user's argument in the types that are saved. A level is found again by its text."""
    if isinstance(argument, Mapping):
        return {_cell(key): _plain(value) for key, value in argument.items()}
    if pd.api.types.is_list_like(argument):
        return [_plain(value) for value in argument]
    return _cell(argument.item() if isinstance(argument, np.number) else argument)


def _table_parts(table: pd.DataFrame) -> dict[str, Any]:
    levels = [table.index.get_level_values(i) for i in range(table.index.nlevels)]
    return {
        "names": [_cell(name) for name in table.columns],
        "columns": [_column_parts(column) for _, column in table.items()],
        "index_names": [_cell(name) for name in table.index.names],
        "index": [_column_parts(pd.Series(level)) for level in levels],
        "remarks": table.attrs.get("bayes_dr"),  # such as the codes behind labels
    }


def _table(
    names: list[Any],
    columns: list[Any],
    index_names: list[Any],
    index: list[Any],
    remarks: Any = None,
) -> pd.DataFrame:
    limits.check_table(len(index[0]["values"]), len(columns))
    table = pd.DataFrame({j: _column(**parts) for j, parts in enumerate(columns)})
    levels = [_column(**parts) for parts in index]
    rows = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0])
    table.attrs = {} if remarks is None else {"bayes_dr": remarks}
    return table.set_axis(names, axis=1).set_axis(rows.set_names(index_names), axis=0)


def _cell(value: Any) -> Any:
    """Return a cell as a number or as text."""
    return (
        value
        if value is None or isinstance(value, int | float | np.integer | np.bool_)
        else str(value)
    )


def _column_parts(column: pd.Series) -> dict[str, Any]:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        kind = "ordered" if dtype.ordered else "category"
        levels = _column_parts(pd.Series(dtype.categories))
        return {"kind": kind, "values": column.cat.codes.to_numpy(), "levels": levels}
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        values = column.to_numpy()
        return {
            "kind": dtype.name,
            "values": values.view(np.int64) if dtype.kind in "mM" else values,
        }
    if dtype.kind in "biuf":  # nullable
        plain = np.dtype(getattr(dtype, "numpy_dtype", float))
        values = column.to_numpy(plain, na_value=plain.type(0).item())  # Arrow takes no 0 for False
        return {"kind": "nullable", "values": values, "levels": column.isna().to_numpy()}
    cells = column.astype(object).map(_cell, na_action="ignore").to_numpy(object)
    codes, distinct = pd.factorize(cells)
    return {"kind": "text", "values": codes, "levels": list(distinct)}


def _column(kind: str, values: np.ndarray, levels: Any = None) -> pd.Series:
    if kind in ("category", "ordered"):
        return pd.Series(pd.Categorical.from_codes(values, _column(**levels), kind == "ordered"))
    if kind == "nullable":
        return pd.Series(pd.array(values)).mask(levels)
    if kind == "text":
        return pd.Series(np.array([*levels, np.nan], dtype=object)[values])
    return pd.Series(
        values.view(kind) if kind.startswith(("datetime64", "timedelta64")) else values
    )

"""Comparisons and logic in an expression: as in pandas, but never false for a mistyped value.

`checked` rewrites an expression to call the methods of `Operators`, under the name `SCOPE`.
"""

import ast
import operator
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.errors import suggestion
from bayes_dr.io.columns import all_single, label, listing, natural

SCOPE = "_operators_"

_COMPARISONS = {
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
}
_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le"}
_LOGIC = {ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor", ast.Invert: "invert"}
_NUMPY = {"equal": "eq", "not_equal": "ne", "isin": "isin"}
_METHODS = {*_COMPARISONS.values(), "isin", "between", "map", "replace", "fillna", "where", "mask"}


class Mismatch(ValueError):
    """An operation that does not suit its operands. The message gives the cure."""


class _Rewriter(ast.NodeTransformer):
    def visit(self, node: Any) -> Any:
        self.generic_visit(node)
        match node:
            case ast.Compare(left, [op], [right]) if type(op) in _COMPARISONS:
                return _call("compare", _COMPARISONS[type(op)], [left, right])
            case ast.BinOp(left, op, right) if type(op) in _LOGIC:
                return _call("logic", _LOGIC[type(op)], [left, right])
            case ast.UnaryOp(op, operand) if type(op) in _LOGIC:
                return _call("logic", _LOGIC[type(op)], [operand])
            case ast.Call(ast.Attribute(ast.Name("np"), name), args, keywords):
                if name in _NUMPY and len(args) == 2 and not keywords:
                    return _call("compare", _NUMPY[name], args)
            case ast.Call(ast.Attribute(owner, name), args, keywords):
                if name in _METHODS or name == "astype":
                    return _call("method", name, [owner, *args], keywords)
        return node


def _call(method: str, name: str, args: list[ast.expr], keywords: Any = ()) -> ast.Call:
    function = ast.Attribute(ast.Name(SCOPE, ast.Load()), method, ast.Load())
    return ast.Call(function, [ast.Constant(name), *args], [*keywords])


@lru_cache(maxsize=256)
def checked(code: str) -> str:
    """Return an expression whose comparisons and logic go through `Operators`.

    >>> checked("I(g == 'a')")
    "I(_operators_.compare('eq', g, 'a'))"
    """
    return ast.unparse(_Rewriter().visit(ast.parse(code, mode="eval")))


@dataclass(frozen=True)
class Operators:
    """The operations of one expression."""

    codes: Mapping[Any, Mapping[str, float]]  # behind the labels of each labelled column
    strict: bool = True  # False where a level may be absent, as when all rows are put in one arm

    def logic(self, name: str, *operands: Any) -> Any:
        """Apply &, |, ^ or ~ to conditions, which may be stored as 0 and 1."""
        truths = [_truth(operand) for operand in operands]
        if all(truth is not None for truth in truths):
            return getattr(operator, name)(*truths)
        if name == "xor":
            raise Mismatch("^ is not a power here. Write **, as in I(x**2)")
        if name != "invert" and all(np.asarray(x).dtype.kind in "biu" for x in operands):
            return getattr(operator, name)(*operands)
        raise Mismatch(
            "&, | and ~ need values that are true or false. Put each comparison in parentheses, "
            "as in I((a > 1) & (b == 'yes'))"
        )

    def compare(self, name: str, left: Any, right: Any) -> Any:
        """Apply a comparison that was written as an operator, or as NumPy's function."""
        if _is_array(left):
            left = pd.Series(left, getattr(right, "index", None) if _is_column(right) else None)
            return self.method(name, left, right).to_numpy()
        if _is_column(left):
            return self.method(name, left, right)
        if _is_column(right) and name != "isin":
            return self.method(_MIRRORED.get(name, name), right, left)
        return np.isin(left, right) if name == "isin" else getattr(operator, name)(left, right)

    def method(self, name: str, owner: Any, /, *args: Any, **options: Any) -> Any:
        """Call a method of a column, with the values that it is given in the column's own terms."""
        if not _is_column(owner):
            return getattr(owner, name)(*args, **options)
        for key in "values", "other", "left", "right", "to_replace", "arg", "func", "cond":
            if key in options and (key != "other" or name not in ("where", "mask")):
                args = (*args, options.pop(key))
        if name == "astype":
            numeric = pd.api.types.is_numeric_dtype(args[0] if args else options["dtype"])
            return (self._coded(owner) if numeric else owner).astype(*args, **options)
        if name in ("map", "replace", "fillna", "where", "mask"):
            return self._recode(name, owner, args, options)
        unordered = name not in ("eq", "ne", "isin") and not getattr(owner.dtype, "ordered", True)
        if unordered:
            raise Mismatch(
                "the categories have no order. Make the column an ordered categorical, list the "
                "levels with .isin([...]), or for numbers use .astype(float)"
            )
        if name != "isin" and len(args) == 1 and _is_column(args[0]):
            return getattr(operator, name)(*self._alike(name, owner, args[0]))
        count = 2 if name == "between" else 1
        values = [self._own(owner, value, name) for value in args[:count]]
        return getattr(owner, name)(*values, *args[count:], **options)

    def _recode(self, name: str, owner: pd.Series, args: Any, options: Any) -> pd.Series:
        first, rest = (args[0], args[1:]) if args else (options.pop("value"), ())
        if name in ("where", "mask"):
            first = first if (truth := _truth(first)) is None else truth
        elif not callable(first):
            keys = [*first] if pd.api.types.is_list_like(first) else [first]
            if not any(isinstance(key, str) for key in keys):
                owner = self._coded(owner)
            if name != "fillna" and not options.get("regex"):
                own = self._own(owner, keys, "isin")
                if isinstance(first, Mapping):
                    first = dict(zip(own, first.values(), strict=True))
                else:
                    first = own if pd.api.types.is_list_like(first) else own[0]
        categorical = isinstance(owner.dtype, pd.CategoricalDtype)
        if categorical and (name == "replace" or not owner.dtype.ordered):
            owner = owner.astype(object)
        result = getattr(owner, name)(first, *rest, **options).infer_objects()
        numbers = name == "map" and categorical and result.dtype == "category"
        if numbers and result.cat.categories.dtype.kind in "biuf":
            return result.astype(float)
        return result

    def _labels(self, column: pd.Series) -> Mapping[str, float]:
        return self.codes.get(column.name, {}) if _has_levels(column) else {}

    def _coded(self, column: pd.Series) -> pd.Series:
        """Return the codes of a labelled column, and any other as it is."""
        codes = self._labels(column)
        if not codes or not set(column.dropna().unique()) <= codes.keys():
            return column
        return column.astype(object).map(codes).astype(float)

    def _alike(self, name: str, *pair: pd.Series) -> list[pd.Series]:
        """Return two columns in a form in which they can be compared."""
        equality = name in ("eq", "ne")
        if not (equality and all(map(_has_levels, pair))):
            pair = tuple(map(self._coded, pair))
        if not equality and all(map(_has_levels, pair)):
            return [*pair]
        plain = [x.astype(object).infer_objects() if _has_levels(x) else x for x in pair]
        if len({pd.api.types.is_numeric_dtype(x) for x in plain}) > 1:
            raise Mismatch("one side holds numbers and the other does not. Convert one of them")
        return plain

    def _own(self, column: pd.Series, value: Any, name: str) -> Any:
        """Return a value, or a list of them, as the column holds it. Raise if it cannot hold it."""
        if isinstance(value, list | tuple | set | range) or (name == "isin" and _is_array(value)):
            return [self._own(column, each, name) for each in value]
        if not pd.api.types.is_scalar(value):
            return value
        if pd.isna(value):
            if name == "isin":
                return value
            raise Mismatch("nothing compares with a missing value. Use .isna()")
        if _has_levels(column):
            return self._level(column, value, name)
        if column.dtype.kind == "M":
            if isinstance(value, int | float):
                raise Mismatch("a date is no number. Write '2020-01-31', or use .dt.year")
            moment = pd.Timestamp(value)
            return moment if moment.tz else moment.tz_localize(column.dt.tz)
        if isinstance(value, str) and column.dtype.kind != "m":
            raise Mismatch(f"{value!r} is text, and is compared with numbers. Give a number")
        if isinstance(value, bool | float) and column.dtype.kind == "f":
            single = np.float32(value)
            if float(str(single)) == value and all_single(column.to_numpy(float)):
                return float(single)
        return value

    def _level(self, column: pd.Series, value: Any, name: str) -> Any:
        categorical = isinstance(column.dtype, pd.CategoricalDtype)
        levels = column.cat.categories if categorical else column.dropna().unique()
        codes = self._labels(column)
        by_label = {label(level): level for level in levels}
        if not isinstance(value, str):
            if not categorical and name not in ("eq", "ne", "isin"):
                return value  # which pandas refuses, where the digits would compare as text
            if codes:
                by_label = {label(codes[text]): text for text in by_label if text in codes}
            elif value in [*levels]:
                return value
        if label(value) in by_label or not self.strict:
            return by_label.get(label(value), value)
        known = [f"{label(c)} = {text}" for text, c in codes.items()] or sorted(
            by_label, key=natural
        )
        near = suggestion(value, by_label)
        near = near if near.startswith("Did") else "Choose one of them."
        whose = "the values" if column.name is None else f"the levels of {column.name!r}"
        raise Mismatch(f"{value!r} is not among {whose} ({listing(known)}). {near}")


def _is_column(value: Any) -> bool:
    return isinstance(value, pd.Series)


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 1


def _has_levels(column: pd.Series) -> bool:
    return column.dtype.kind in "OU"


def _truth(value: Any) -> Any:
    """Return booleans for values that are all 0, 1 or missing, and otherwise None."""
    series = pd.Series(value) if np.ndim(value) == 1 else pd.Series([value])
    if series.dtype.kind == "b":
        return np.bool_(value) if np.ndim(value) == 0 else value
    if not series.dropna().astype(object).isin([0, 1]).all():
        return None
    truth = series.astype(float).astype("boolean" if series.hasnans else bool)
    if _is_column(value):
        return truth
    return truth.to_numpy() if np.ndim(value) else truth.iloc[0]

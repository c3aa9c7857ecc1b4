"""The values of one factor of a formula, through formulaic's transforms and contrasts."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import CustomContrasts, TreatmentContrasts
from formulaic.utils.stateful_transforms import stateful_eval

from bayes_dr.core.sample import Covariate
from bayes_dr.errors import InputError
from bayes_dr.formula import operators
from bayes_dr.formula.formulas import Atom
from bayes_dr.io import dates, limits
from bayes_dr.io.columns import (
    Column,
    as_factor,
    as_series,
    count_rows,
    label,
    level_numbers,
    listing,
)


@dataclass(frozen=True)
class Block:
    """The columns that one factor contributes. A categorical one is kept as codes until used."""

    names: tuple[str, ...]
    values: np.ndarray  # (columns, n), or for a categorical factor (n,) codes
    levels: tuple[str, ...] = ()
    coding: np.ndarray | None = None  # (levels, columns)

    def column(self, j: int) -> np.ndarray:
        """Return one column, (n,)."""
        return self.values[j] if self.coding is None else self.coding[self.values, j]


@dataclass(frozen=True)
class _Categorical:
    """What C() returns in a formula. It defers the coding until its size is known."""

    data: Any
    contrasts: Any = None
    levels: Any = None


def evaluate(
    atom: Atom, columns: Mapping[str, Column], state: dict[str, Any], *, strict: bool = True
) -> Any:
    """Run an expression that the user typed. `state` keeps knots and centres between calls.

    With `strict`, a value that a factor is compared with must be one of its levels.
    """
    n = len(columns[atom.columns[0]].values)

    def spline(name: str) -> Any:
        """Return a transform that checks the width asked of it before it starts."""

        def checked(data: Any, *args: Any, _state: Any, **options: Any) -> Any:
            sizes = [*args[:1], options.get("df"), options.get("degree")]
            limits.check_design(atom.text, n, max([1, *(s for s in sizes if isinstance(s, int))]))
            return TRANSFORMS[name](data, *args, _state=_state, **options)

        checked.__is_stateful_transform__ = True  # type: ignore[attr-defined]
        return checked

    scope = {**TRANSFORMS, "C": _Categorical}
    scope |= {name: spline(name) for name in ("bs", "cc", "cr", "cs", "poly")}
    codes = {name: columns[name].codes for name in atom.columns}
    scope[operators.SCOPE] = operators.Operators(codes, strict)
    for placeholder, name in zip(atom.placeholders, atom.columns, strict=True):
        column = columns[name]
        if atom.is_factor and column.levels:
            column = replace(column, dtype=pd.CategoricalDtype(column.levels, ordered=True))
        series = as_series(column)
        as_text = column.dated and re.search(rf"{placeholder}\.str\b", str(atom.code))
        scope[placeholder] = series.astype(str) if as_text else series
    try:
        with np.errstate(all="ignore"):
            value = stateful_eval(operators.checked(str(atom.code)), scope, None, state, None)
    except InputError:
        raise
    except Exception as error:
        reason = f"{str(error).rstrip('.')}{'' if str(error).endswith('?') else '.'}"
        hint = "" if isinstance(error, operators.Mismatch) else _hint(atom, columns)
        raise InputError(f"Cannot compute {atom.text!r}: {reason}{hint}") from error
    value = getattr(value, "__wrapped__", value)
    if np.ndim(value) == 1 and any(columns[name].dated for name in atom.columns):
        moments = None if _is_text(value) else dates.as_dates(pd.Series(value))
        if moments is not None:
            raise dates.refusal(atom.text, atom.text, moments.dtype)
    return value


def _is_text(value: Any) -> bool:
    return pd.api.types.infer_dtype(value) == "string"


def _needs_one_truth(node: ast.AST) -> bool:
    """Return whether Python would ask here if a whole column is true."""
    chained = isinstance(node, ast.Compare) and len(node.ops) > 1
    return chained or isinstance(node, ast.BoolOp | ast.Not | ast.IfExp | ast.In | ast.NotIn)


def _hint(atom: Atom, columns: Mapping[str, Column]) -> str:
    """Return what most often cures an expression that pandas or NumPy refused."""
    if any(map(_needs_one_truth, ast.walk(ast.parse(str(atom.code))))):
        return (
            " Write (a > 1) & (a < 5) for 'and', | for 'or', ~ for 'not', and a.isin([1, 2]) for "
            "'in', with each comparison in parentheses."
        )
    if re.search(r"\blog\([^()]*,", atom.text):
        return " For another base, write np.log2(x) or np.log10(x)."
    for name in atom.columns:
        column = columns[name]
        if column.dated:
            return f" Note that {name!r} holds dates or durations: use .dt.year or .dt.days."
        if column.codes or (column.levels and not np.isnan(level_numbers(column)).any()):
            spelt = Atom(name, (name,)).spelt
            return f" Note that {name!r} is a factor. For its numbers, write {spelt}.astype(float)."
    text = [name for name in atom.columns if columns[name].levels]
    return f" Note that {listing(text)} holds text." if text else " Correct the formula."


def block(
    atom: Atom,
    columns: Mapping[str, Column],
    rows: np.ndarray,
    state: dict[str, Any],
    like: Block | None = None,
) -> Block:
    """Return a factor's columns; with `like`, coded as they were for other values of the data."""
    if atom.code is None:
        column = columns[atom.columns[0]]
        if column.dated:
            raise dates.refusal(atom.text, atom.spelt, column.dtype)
        if column.levels:
            return _categorical(atom.text, column, None, like)
        return Block((atom.text,), column.values[None])
    value = evaluate(atom, columns, state, strict=like is None)
    if isinstance(value, dict):
        value = pd.DataFrame({k: v for k, v in value.items() if not str(k).startswith("__")})
    marked = value if isinstance(value, _Categorical) else None
    data = marked.data if marked else value
    if np.ndim(data) not in ((1,) if marked else (1, 2)) or len(data) != len(rows):
        raise InputError(f"{atom.text!r} does not give one value for each row. Correct it.")
    if np.ndim(data) == 1 and (marked or pd.Series(data).infer_objects().dtype.kind not in "biuf"):
        factor: Covariate = as_factor(atom.text, pd.Series(data))
        _refuse_undefined(atom, rows[~(factor.values >= 0)])
        if marked is None:
            return _categorical(atom.text, factor, None, like)
        codes = columns[atom.columns[0]].codes if atom.is_factor else {}
        if marked.levels is not None:
            levels = tuple(_level(value, factor.levels, codes) for value in marked.levels)
            factor = _relevel(factor, levels, drop_unused=like is None)
        contrasts = marked.contrasts
        if isinstance(contrasts, TreatmentContrasts):
            base = _level(contrasts.base, factor.levels, codes)
            contrasts = type(contrasts)(base) if base in factor.levels else contrasts
        return _categorical(atom.text, factor, contrasts, like)
    values = np.asarray(data, dtype=float).reshape(len(rows), -1).T
    _refuse_undefined(atom, rows[~np.isfinite(values).all(axis=0)])
    if np.ndim(data) == 1:
        return Block((atom.text,), values)
    return Block(tuple(f"{atom.text}[{j + 1}]" for j in range(len(values))), values)


def _level(value: Any, levels: tuple[str, ...], codes: Mapping[str, float]) -> str:
    """Return the level that a value names: by its text, by its code, or as True names 1."""
    if isinstance(value, bool) and label(value) not in levels:
        return label(int(value))
    return next((text for text, code in codes.items() if code == value), label(value))


def _refuse_undefined(atom: Atom, rows: np.ndarray) -> None:
    if len(rows):
        raise InputError(
            f"{atom.text!r} is infinite or undefined in {count_rows(rows)}. Use a transformation "
            f"that suits every value of {listing(atom.columns)} (np.log1p allows zeros), or "
            "correct those rows."
        )


def _relevel(factor: Covariate, levels: tuple[str, ...], *, drop_unused: bool) -> Covariate:
    if unseen := [level for level in factor.levels if level not in levels]:
        raise InputError(
            f"{factor.name!r} takes the value {listing(unseen)}, which is not among its levels "
            f"({listing(levels)}). Add the level, or simplify the term."
        )
    if drop_unused:
        levels = tuple(level for level in levels if level in factor.levels)
    positions = np.array([levels.index(level) for level in factor.levels])
    return Covariate(factor.name, positions[factor.values], levels)


def _categorical(text: str, factor: Covariate, contrasts: Any, like: Block | None) -> Block:
    if like is not None and like.levels:
        return replace(like, values=_relevel(factor, like.levels, drop_unused=False).values)
    if like is not None:  # there was one level, which is still the first row's
        return replace(like, values=1.0 * (factor.values == factor.values[0])[None])
    levels = factor.levels
    limits.check_levels(text, len(levels), len(factor.values))
    if len(levels) == 1:
        return Block((text,), np.ones((1, len(factor.values))))
    if contrasts is None:
        names = tuple(f"{text}[T.{level}]" for level in levels[1:])
        return Block(names, factor.values, levels, np.eye(len(levels))[:, 1:])
    try:
        contrasts = contrasts() if isinstance(contrasts, type) else contrasts
        if not hasattr(contrasts, "get_coding_matrix"):
            contrasts = CustomContrasts(contrasts)
        coding = contrasts.get_coding_matrix(list(levels), reduced_rank=True)
        pattern = contrasts.get_factor_format(list(levels), reduced_rank=True)
    except (ValueError, TypeError, IndexError) as error:
        raise InputError(f"Cannot code {text!r}: {error} Correct its contrasts.") from error
    names = tuple(pattern.format(name=text, field=field) for field in coding.columns)
    return Block(names, factor.values, levels, coding.to_numpy(float))

"""A call of `mean` or `effect` as Python source, for a report to show."""

import math
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_dr.core.priors import Prior
from bayes_dr.core.settings import UserModel
from bayes_dr.data.population import Population
from bayes_dr.io.read.files import Source
from bayes_dr.options.methods import Method


def call_text(function: str, data: Any, outcome: str, arguments: Mapping[str, Any]) -> str:
    """Return a script that repeats a call. A file goes by its name, without its folder.

    >>> print(call_text("mean", "private/a.csv", "y ~ x", {"clip": (0.1, 0.9), "nu": None}))
    import bayes_dr as bd
    <BLANKLINE>
    data = bd.read('a.csv')
    fit = bd.mean(
        data,
        'y ~ x',
        clip=(0.1, 0.9),
    )
    """
    source = Source(data, {}) if isinstance(data, str | PathLike) else data
    table = "# `data` is the table that was analysed."
    if isinstance(source, Source):
        options = {k: Path(v).name if k == "catalog" else v for k, v in source.options.items()}
        table = f"data = {_call('read', Path(source.path).name, options)}"
    given = [f"{key}={_literal(value)}" for key, value in arguments.items() if value is not None]
    lines = "".join(f"    {line},\n" for line in ["data", _literal(outcome), *given])
    return f"import bayes_dr as bd\n\n{table}\nfit = bd.{function}(\n{lines})"


def _call(function: str, first: str, keywords: Mapping[str, Any]) -> str:
    rest = "".join(f", {key}={_literal(value)}" for key, value in keywords.items())
    return f"bd.{function}({first!r}{rest})"


def _literal(value: Any) -> str:
    """Return the source of an argument. A level of any other type is found by its text."""
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, UserModel):
        return value.name
    if isinstance(value, Population):
        known = f"bd.Population(totals={_literal(value.totals)}, size={value.size})"
        return known if value.totals is not None else "population"
    if isinstance(value, Prior):
        return _call("Prior", value.name, value.parameters)
    if isinstance(value, Method):
        return _call("Method", value.name, {**value.options, "label": value.label})
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{_literal(k)}: {_literal(v)}' for k, v in value.items())}}}"
    if pd.api.types.is_list_like(value):
        items = list(map(_literal, value))
        pair = isinstance(value, tuple) and len(items) > 1
        return f"({', '.join(items)})" if pair else f"[{', '.join(items)}]"
    if isinstance(value, float) and not math.isfinite(value):
        return f"float('{value}')"
    return repr(value if value is None or type(value) in (bool, int, float) else str(value))

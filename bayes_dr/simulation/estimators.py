"""The methods of a study: the package's own, and users' plain functions."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_dr.errors import InputError
from bayes_dr.options.methods import Method, as_method

PAPERS_METHODS = (
    "ipw-pop", "ipw-nr", "strat-pi", "ols", "strat-pi-m", "bc-ols", "wls", "pi-cov", "inv-pi-cov",
)  # fmt: skip

# What a user's function is given besides the table, if it has a parameter of that name.
OFFERED = ("outcome", "propensity", "treatment", "estimand", "level", "rng")


class Score(NamedTuple):
    """One method's answer in one replicate. A failed fit has an `error`, and no numbers."""

    estimate: float = np.nan
    se: float = np.nan
    low: float = np.nan
    high: float = np.nan
    warnings: str = ""  # one a line
    error: str = ""
    codes: str = ""  # the kind of each warning, one a line

    def warned(self, codes: Mapping[str, str]) -> "Score":
        """Return the fit with more warnings, given each one's code by its text."""
        if not codes:
            return self
        every = dict(zip(self.warnings.splitlines(), self.codes.splitlines(), strict=False))
        every |= {" ".join(text.split()): " ".join(code.split()) for text, code in codes.items()}
        return self._replace(warnings="\n".join(every), codes="\n".join(every.values()))


@dataclass(frozen=True, eq=False)
class Function:
    """A user's estimator."""

    label: str
    function: Callable[..., Any]
    takes: tuple[str, ...]

    def fit(self, table: pd.DataFrame, offered: Mapping[str, Any]) -> Score:
        """Call it on a copy of the table, and read what it returns."""
        answer = self.function(table.copy(), **{key: offered[key] for key in self.takes})
        if isinstance(answer, Real):
            return Score(float(answer))
        if hasattr(answer, "estimate") and hasattr(answer, "interval"):
            low, high = map(float, answer.interval)
            se, warnings = getattr(answer, "se", np.nan), getattr(answer, "warnings", ())
            codes = {each.text: each.code for each in getattr(answer, "findings", ())}
            fit = Score(float(answer.estimate), float(se), low, high)
            return fit.warned({text: codes.get(text, text) for text in warnings})
        if isinstance(answer, tuple | list | np.ndarray) and len(answer) == 3:
            estimate, low, high = map(float, answer)
            if low <= high:
                return Score(estimate, np.nan, low, high)
            raise InputError(f"It returned the interval ({low:g}, {high:g}), which is not one.")
        raise InputError(
            f"It returned a {type(answer).__name__}. Return a number, (estimate, low, high), or a "
            "result of bayes_dr."
        )


def listed(methods: Any) -> tuple[Method | Function, ...]:
    """Return the methods of a study, given one, a list of them, or a dict of them by label."""
    if isinstance(methods, Mapping):
        estimators = [_one(method, str(label)) for label, method in methods.items()]
    else:
        several = hasattr(methods, "__iter__") and not isinstance(methods, str)
        estimators = [_one(method, None) for method in (methods if several else [methods])]
    labels = [method.label for method in estimators]
    if not labels or len(set(labels)) < len(labels):
        raise InputError(
            f"`methods` is {labels}. List one method or more, each once, or name them in a dict."
        )
    return tuple(estimators)


def _one(method: Any, label: str | None) -> Method | Function:
    if not callable(method):
        own = as_method(method)
        return own if label is None else Method(own.name, label=label, **own.options)
    label = label or str(getattr(method, "__name__", type(method).__name__))
    signature = inspect.signature(method)
    bound = getattr(method, "keywords", {})  # a partial keeps what it was given
    later = list(signature.parameters)[1:]
    takes = tuple(key for key in OFFERED if key in later and key not in bound)
    try:
        signature.bind(None, **dict.fromkeys(takes))
    except TypeError as error:
        raise InputError(
            f"The estimator {label!r} cannot be called ({error}). It takes the table, and then any "
            f"of: {', '.join(OFFERED)}."
        ) from error
    return Function(label, method, takes)

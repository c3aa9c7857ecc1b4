"""Priors as plain data."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from bayes_dr.errors import InputError, suggestion

# In PyMC's order. Other libraries put a variance or a precision where it has sigma.
_PARAMETERS = {
    **dict.fromkeys(("Normal", "LogNormal"), ("mu", "sigma")),
    **dict.fromkeys(("Gamma", "InverseGamma", "Beta", "Cauchy", "Weibull"), ("alpha", "beta")),
    "HalfNormal": ("sigma",),
    "HalfCauchy": ("beta",),
    "StudentT": ("nu", "mu", "sigma"),
    "HalfStudentT": ("nu", "sigma"),
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
    "Exponential": ("lam",),
    "Laplace": ("mu", "b"),
    "Logistic": ("mu", "s"),
    "Uniform": ("lower", "upper"),
    "Triangular": ("lower", "upper", "c"),
}


@dataclass(frozen=True, init=False, repr=False)
class Prior:
    """A PyMC distribution by name, with numbers for its parameters.

    Examples
    --------
    >>> Prior("Gamma", alpha=2, beta=0.1)
    Prior('Gamma', alpha=2, beta=0.1)
    """

    name: str
    parameters: dict[str, float]

    def __init__(self, name: str, /, *unnamed: object, **parameters: float) -> None:
        if not isinstance(name, str):
            raise InputError(
                f"A Prior takes a distribution's name, such as 'Normal', not {name!r}."
            )
        if unnamed:
            raise InputError(_name_the_parameters(name, unnamed, parameters))
        for key, value in parameters.items():
            if not isinstance(value, int | float | np.integer | np.floating) or np.isnan(value):
                raise InputError(f"Prior {name!r} has {key}={value!r}. Give one number instead.")
        object.__setattr__(self, "name", name)
        object.__setattr__(self, "parameters", {k: float(v) for k, v in parameters.items()})

    def __repr__(self) -> str:
        parameters = "".join(f", {key}={value:.15g}" for key, value in self.parameters.items())
        return f"Prior({self.name!r}{parameters})"

    def __hash__(self) -> int:
        return hash(repr(self))


def _name_the_parameters(name: str, unnamed: tuple[object, ...], named: Mapping[str, float]) -> str:
    keys = _PARAMETERS.get(name, ())[: len(unnamed)]
    if len(keys) < len(unnamed) or named.keys() & set(keys):
        return (
            f"A prior's parameters need the names that pymc.{name} gives them, as in "
            "Prior('Normal', mu=0, sigma=1)."
        )
    pairs = ", ".join(f"{k}={v}" for k, v in (*zip(keys, unnamed, strict=True), *named.items()))
    return f"A prior's parameters need their names. Write Prior({name!r}, {pairs})."


def check_keys(priors: Mapping[str, Prior], known: Iterable[str]) -> None:
    """Refuse a prior for a parameter that the models do not have."""
    known = list(known)
    for key in priors:
        if key not in known:
            raise InputError(
                f"`priors` has {key!r}, which is no parameter of these models. "
                f"{suggestion(key, known)}"
            )

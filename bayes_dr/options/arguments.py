"""Check the value of each argument and option, whatever the method."""

import keyword
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from bayes_dr.core import families
from bayes_dr.core.priors import Prior
from bayes_dr.core.settings import UserModel
from bayes_dr.errors import InputError, suggestion

Check = Callable[[str, Any], Any]

LINKS = ("logit", "probit", "robit")
FAMILIES = tuple(families.FAMILIES)
_SYNONYMS = {
    "risk-difference": "difference", "mean-difference": "difference", "risk-ratio": "ratio",
    "relative-risk": "ratio",
}  # fmt: skip
SCALES = ("difference", "ratio", "odds-ratio", *_SYNONYMS)
OUTCOME_LINKS = ("identity", "log", "logit", "probit")
STANDARD_ERRORS = ("sandwich", "bootstrap", "none")
SPARSE = ("error", "pool")
SAMPLERS = ("auto", "nutpie", "pymc")
WEIGHTINGS = {
    "entropy": "entropy balancing",
    "cbps": "covariate-balancing propensity score",
    "tilting": "inverse probability tilting",
}
FUNCTIONALS = ("mean", "total", "quantile")


# What other libraries call our choices and arguments, where the spelling would mislead.
_OUR_WORDS = {
    "binomial": "bernoulli", "binary": "bernoulli", "normal": "gaussian", "seed": "random_seed",
    "random_state": "random_seed", "alpha": "level", "missing": "missing_covariates",
    "ebal": "entropy", "ipt": "tilting",
}  # fmt: skip


def nearest(word: object, known: Collection[str]) -> str:
    """Return a sentence that offers our word for this one.

    >>> nearest("binomial", FAMILIES)
    "Did you mean 'bernoulli'?"
    """
    ours = _OUR_WORDS.get(str(word).lower())
    return suggestion(ours if ours in known else word, known)


def one_of(*choices: str) -> Check:
    """Return a check that a value is one of these words, in any letter case."""

    def check(name: str, value: Any) -> str:
        if not isinstance(value, str) or value.lower() not in choices:
            raise InputError(f"`{name}` cannot be {value!r} here. {nearest(value, choices)}")
        return value.lower()

    return check


def quantity(choices: Collection[str]) -> Check:
    """Return a check of a word that says what is estimated, however its parts are joined.

    It offers no near spelling, since that would be another quantity.

    >>> quantity(SCALES)("scale", "Relative risk")
    'ratio'
    """
    known = {choice.replace("-", ""): _SYNONYMS.get(choice, choice) for choice in choices}

    def check(name: str, value: Any) -> str:
        word = re.sub(r"[-_ ]", "", value.lower()) if isinstance(value, str) else ""
        if word not in known:
            listed = ", ".join(map(repr, dict.fromkeys(known.values())))
            raise InputError(f"`{name}` cannot be {value!r} here. Choose from {listed}.")
        return known[word]

    return check


def at_least(smallest: int) -> Check:
    """Return a check that a value is a whole number of at least this size."""

    def check(name: str, value: Any) -> int:
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < smallest:
            raise InputError(f"`{name}` is {value!r}. Give a whole number, {smallest} or more.")
        return int(value)

    return check


def between(low: float, high: float, *, closed: bool = False) -> Check:
    """Return a check that a value is a number within these bounds."""

    def check(name: str, value: Any) -> float:
        number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
        if not (low <= number <= high if closed else low < number < high):
            where = f"above {low:g}" if np.isinf(high) else f"between {low:g} and {high:g}"
            raise InputError(f"`{name}` is {value!r}. Give a finite number {where}.")
        return number

    return check


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"`{name}` is {value!r}. Give True or False.")
    return bool(value)


def _clip(name: str, value: Any) -> tuple[float, float]:
    try:
        low, high = map(float, () if isinstance(value, str) else value)
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 <= low < high <= 1:
        raise InputError(f"`{name}` is {value!r}. Give bounds within 0 and 1, such as (0.1, 0.9).")
    return low, high


def _quantiles(name: str, value: Any) -> tuple[float, ...]:
    """Return one probability or several as a tuple, in the order given.

    >>> _quantiles("q", [0.75, 0.25])
    (0.75, 0.25)
    """
    value = value.tolist() if hasattr(value, "tolist") else value
    several = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    given = list(value) if several else [value]
    if not given or not all(isinstance(q, Real) and 0 < float(q) < 1 for q in given):
        raise InputError(
            f"`{name}` is {value!r}. Give a number strictly between 0 and 1, or a list of them: "
            "the median is 0.5, and the 90th percentile 0.9."
        )
    if len(set(given)) < len(given):
        raise InputError(f"`{name}` is {given!r}, which repeats a quantile. Give each once.")
    return tuple(map(float, given))


def _nu(name: str, value: Any) -> float | Prior:
    return value if isinstance(value, Prior) else between(0, np.inf)(name, value)


def _priors(name: str, value: Any) -> dict[str, Prior]:
    if not isinstance(value, Mapping) or not all(
        isinstance(key, str) and isinstance(prior, Prior) for key, prior in value.items()
    ):
        raise InputError(
            f"`{name}` must map the names of parameters to bayes_dr.Prior, as in "
            "{'sigma': Prior('HalfNormal', sigma=10)}."
        )
    return dict(value)


def _model(name: str, value: Any) -> UserModel:
    if isinstance(value, UserModel):
        return value
    if not callable(value):
        raise InputError(
            f"`{name}` must be a function that takes a table and returns a pymc.Model, not "
            f"{type(value).__name__}. For a model that is sampled already, use `outcome_draws`."
        )
    called = str(getattr(value, "__name__", ""))
    return UserModel(
        called if called.isidentifier() and not keyword.iskeyword(called) else name
    ).holding(value)


def _draws(name: str, value: Any) -> UserModel:
    from bayes_dr.io.draws import read_draws

    return value if isinstance(value, UserModel) else read_draws(name, value)


def check_seed(value: Any) -> int:
    """Return the seed as a whole number that can be recorded, drawing one if none was given."""
    if value is None or isinstance(value, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(value).integers(2**31))
    return at_least(0)("random_seed", value)


# The arguments that a Method may also carry for itself.
SETTINGS: dict[str, Check] = {
    "link": one_of(*LINKS),
    "nu": _nu,
    "clip": _clip,
    "family": one_of(*FAMILIES),
    "outcome_link": one_of(*OUTCOME_LINKS),
    "weighting": one_of(*WEIGHTINGS),
    "sparse": one_of(*SPARSE),
    "se": one_of(*STANDARD_ERRORS),
    "resamples": at_least(20),
    "finite_sample": flag,
    "sampler": one_of(*SAMPLERS),
    "draws": at_least(4),
    "tune": at_least(1),
    "chains": at_least(1),
    "cores": at_least(1),
    "target_accept": between(0, 1),
    "priors": _priors,
    "model": _model,
    "outcome_draws": _draws,
    "propensity_draws": _draws,
}

# The arguments that hold for all the methods of one call.
COMMON: dict[str, Check] = {
    "scale": quantity(SCALES),
    "level": between(0, 1),
    "progressbar": flag,
    "functional": quantity(FUNCTIONALS),
    "q": _quantiles,
}

"""The table of methods: their names, their options, what they support and what computes them."""

import ast
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from bayes_dr.core.settings import USER_MODELS
from bayes_dr.errors import InputError, suggestion
from bayes_dr.options.arguments import SETTINGS, Check, at_least, between, one_of

DEFAULT_METHOD = "bayes-flex"
COMPARED_BY_DEFAULT = ("naive", "ols", "ipw-pop", "bc-ols", "wls", "pi-cov", DEFAULT_METHOD)

_FREQUENTIST = ("se", "resamples", "sparse")
_BAYESIAN = (
    "finite_sample", "sampler", "draws", "tune", "chains", "cores", "target_accept", "priors",
)  # fmt: skip


@dataclass(frozen=True)
class Entry:
    """One row of the table."""

    title: str
    uses_outcome: bool
    uses_propensity: bool
    options: Mapping[str, Check] = field(default_factory=dict)
    sampled_by: str = ""  # "module:function" under estimators/, for a Bayesian method
    corrects_draws: bool = False  # whether each draw adds its weighted residuals to the imputations
    weighting: str | None = None  # in its usual form: "pop" if by 1/π̂ itself, "nr" if by the odds
    alters_predictions: bool = False  # whether they already use π̂, and so hide the formula's misfit
    chooses_family: bool = False  # from the outcome, if none is given
    user_models: tuple[str, ...] = ()  # which of the user's own models it can work from
    follows: tuple[str, ...] = ()  # the kinds of follow-up that it has a form for

    @property
    def bayesian(self) -> bool:
        """Whether the answer is a posterior."""
        return bool(self.sampled_by)

    @property
    def settings(self) -> set[str]:
        """The arguments that it takes. Every method's diagnostics use the link and the family."""
        taken = {
            "link",
            "nu",
            "family",
            *(_BAYESIAN if self.bayesian else _FREQUENTIST),
            *self.user_models,
        }
        if self.uses_propensity:
            taken.add("clip")
        if self.uses_outcome and not self.bayesian:
            taken.add("outcome_link")
        if self.weighting and not self.bayesian:
            taken.add("weighting")
        return taken


_WEIGHTING = {"truncate": between(0, 1), "shrink": between(0, 1, closed=True)}
_CLASSES = {"classes": at_least(1)}
_BOTH = ("censored", "visits")
_BASES = ("quintiles", "linear", "quadratic")

METHODS = {
    "naive": Entry(
        "the plain mean of the observed outcomes, with no adjustment", False, False, follows=_BOTH
    ),
    "ht": Entry(
        "inverse probability weighting, with weights that are not rescaled (Horvitz–Thompson)",
        False,
        True,
        _WEIGHTING,
        weighting="pop",
        follows=_BOTH,
    ),
    "ipw-pop": Entry(
        "inverse probability weighting", False, True, _WEIGHTING, weighting="pop", follows=_BOTH
    ),
    "ipw-nr": Entry(
        "weighting to resemble the rows without an outcome", False, True, _WEIGHTING, weighting="nr"
    ),
    "strat-pi": Entry(
        "averaging within classes of the propensity score",
        False,
        True,
        {**_CLASSES, "form": one_of("pop", "nr")},
    ),
    "ols": Entry("regression adjustment", True, False, follows=_BOTH),
    "strat-pi-m": Entry(
        "averaging within classes of the propensity score and the prediction", True, True, _CLASSES
    ),
    "bc-ols": Entry(
        "regression corrected by its weighted errors (augmented weighting)",
        True,
        True,
        {**_CLASSES, "correction": one_of("ipw", "normalized", "nr", "stratified")},
        weighting="pop",
        follows=_BOTH,
    ),
    "wls": Entry(
        "regression under inverse probability weights",
        True,
        True,
        {**_CLASSES, "form": one_of("pop", "nr", "coarsened")},
        weighting="pop",
        alters_predictions=True,
        follows=("visits",),
    ),
    "pi-cov": Entry(
        "regression that also adjusts for the propensity score",
        True,
        True,
        {**_CLASSES, "basis": one_of(*_BASES)},
        alters_predictions=True,
    ),
    "inv-pi-cov": Entry(
        "regression with the inverse probability as a covariate",
        True,
        True,
        weighting="pop",
        alters_predictions=True,
    ),
    "tmle": Entry(
        "regression tuned by inverse probability weights (targeted maximum likelihood)",
        True,
        True,
        {"targeting": one_of("covariate", "weight")},
        weighting="pop",
        alters_predictions=True,
        follows=("visits",),
    ),
    "bayes-linear": Entry(
        "Bayesian regression",
        True,
        False,
        {},
        "bayesian:bayes_linear",
        user_models=("model", "outcome_draws"),
        follows=_BOTH,
    ),
    "bayes-spline": Entry(
        "Bayesian regression with a smooth curve in the propensity score",
        True,
        True,
        {"basis": one_of("penalized", *_BASES, "inverse")},
        "bayesian:bayes_spline",
        alters_predictions=True,
        follows=_BOTH,
    ),
    "bayes-dr": Entry(
        "Bayesian regression corrected by its weighted errors",
        True,
        True,
        sampled_by="bayesian:bayes_dr",
        corrects_draws=True,
        weighting="nr",
        user_models=USER_MODELS,
        follows=_BOTH,
    ),
    "bayes-flex": Entry(
        "Bayesian regression that learns its own shape",
        True,
        True,
        {},
        "flex:bayes_flex",
        chooses_family=True,
        follows=_BOTH,
    ),
}
ALIASES = {"ipw": "ipw-pop", "aipw": "bc-ols", "ipwra": "wls"}

# Where a method has several forms, the one with classes: (option, its value, whether the default).
_FORM_WITH_CLASSES = {
    "bc-ols": ("correction", "stratified", False),
    "wls": ("form", "coarsened", False),
    "pi-cov": ("basis", "quintiles", True),
}


@dataclass(frozen=True, init=False, repr=False)
class Method:
    """A method with its options, as one value.

    Parameters
    ----------
    name
        A method's name, such as ``"bc-ols"``.
    label
        What to call it in tables. By default, its name with its options.
    **options
        The method's own options, and any argument such as `link` or `draws` that is to hold for
        this method alone.

    Examples
    --------
    >>> Method("bc-ols", correction="normalized", link="robit").label
    'bc-ols(correction=normalized, link=robit)'
    """

    name: str
    options: dict[str, Any]
    label: str

    def __init__(self, name: str, /, *, label: str | None = None, **options: Any) -> None:
        given: str = one_of(*METHODS, *ALIASES)("method", name)
        name = ALIASES.get(given, given)
        entry = METHODS[name]
        checks = {**entry.options, **{k: SETTINGS[k] for k in SETTINGS if k in entry.settings}}
        for key in options.keys() - checks.keys():
            if key in (*USER_MODELS, "weighting"):
                raise not_taken(key, [name])
            raise InputError(f"Method {name!r} has no option {key!r}. {suggestion(key, checks)}")
        options = {key: checks[key](key, value) for key, value in options.items()}
        if "classes" in options and name in _FORM_WITH_CLASSES:
            key, form, default = _FORM_WITH_CLASSES[name]
            if options.get(key, form if default else None) != form:
                raise InputError(f"{name!r} takes `classes` only with {key}={form!r}.")
        if label is None:
            shown = ", ".join(
                f"{key}={value:g}" if isinstance(value, float) else f"{key}={value}"
                for key, value in options.items()
            )
            label = f"{given}({shown})" if shown else given
        vars(self).update(name=name, options=options, label=str(label))
        if "weighting" in options and not traits(self).weighting:
            raise not_taken("weighting", [name])

    def __repr__(self) -> str:
        options = "".join(f", {key}={value!r}" for key, value in self.options.items())
        return f"Method({self.name!r}{options})"

    def __hash__(self) -> int:
        return hash(self.label)


def method_options(method: Method) -> dict[str, Any]:
    """Return the options that go to the method's function rather than into its settings."""
    return {key: value for key, value in method.options.items() if key not in SETTINGS}


def traits(method: Method) -> Entry:
    """Return the method's row of the table, with the weighting of the form that was asked for."""
    entry = METHODS[method.name]
    forms = {
        "stratified": None,
        "coarsened": None,
        "nr": entry.weighting and "nr",
        "inverse": "pop",
    }
    chosen = [forms[value] for value in method_options(method).values() if value in forms]
    return replace(entry, weighting=chosen[0]) if chosen else entry


def as_method(method: "str | Method") -> Method:
    """Return a Method, also for text such as ``"wls(form=nr, link=robit)"``.

    >>> as_method("ipw(link=robit, nu=7)")
    Method('ipw-pop', link='robit', nu=7.0)
    """
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        several = " To fit several, use `compare`." if isinstance(method, list | tuple) else ""
        raise InputError(f"A method is a name or a bayes_dr.Method, not {method!r}.{several}")
    if "," in method.partition("(")[0]:
        raise InputError(
            f"{method!r} names several methods. Give each by itself, as in "
            "methods=['ols', 'wls'] or --methods ols wls."
        )
    name, options = parse_call(method)
    return Method(name, **options)


def as_methods(methods: str | Method | Iterable[str | Method]) -> list[Method]:
    """Return one method or several as a list."""
    several = [methods] if isinstance(methods, str | Method) else methods
    if isinstance(several, Mapping) or not isinstance(several, Iterable):
        raise InputError(
            f"`methods` is {methods!r}. Give a list of names, or of bayes_dr.Method, which takes "
            "a `label`."
        )
    return [as_method(method) for method in several]


def parse_call(text: str) -> tuple[str, dict[str, Any]]:
    """Split ``name(key=value, ...)``. A value is a literal or a bare word, and is never run."""
    name, opened, inside = text.strip().partition("(")
    pairs = [pair.partition("=") for pair in re.split(r",(?![^(]*\))", inside[:-1]) if pair.strip()]
    if opened and not (inside.endswith(")") and all(equals for _, equals, _ in pairs)):
        raise InputError(f"Cannot read {text!r}. Write it as name(option=value, option=value).")

    def literal(word: str) -> Any:
        try:
            return ast.literal_eval(word)
        except (ValueError, SyntaxError):
            return word

    return name.strip(), {key.strip(): literal(value.strip()) for key, _, value in pairs}


def not_taken(key: str, names: Sequence[str]) -> InputError:
    """Return the error for a model of the user's, or a weighting, that these methods cannot use."""

    def reason(name: str) -> str:
        entry = METHODS[name]
        if key == "weighting":
            if entry.bayesian:
                return f"{name!r} is Bayesian, and balancing weights have no likelihood"
            form = "in this form " if entry.weighting else ""
            return f"{name!r} {form}does not weight by 1/π̂"
        if not entry.bayesian:
            return f"{name!r} is frequentist, and uses no posterior"
        if not entry.uses_propensity:
            return f"{name!r} does not weight by π"
        return f"{name!r} builds its outcome model around a propensity model of its own"

    takers = " or ".join(f"method={name!r}" for name in METHODS if key in METHODS[name].settings)
    reasons = "; ".join(map(reason, dict.fromkeys(names)))
    return InputError(f"`{key}` cannot be used here: {reasons}. Use {takers}.")

"""Other methods on the sample of a fit, under as much of its settings as they can take."""

from collections.abc import Sequence
from dataclasses import fields, replace

from bayes_dr.core.priors import Prior
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import USER_MODELS, Settings
from bayes_dr.options.configuration import configure
from bayes_dr.options.methods import METHODS, Method, as_methods


def listed(methods: str | Method | Sequence[str | Method]) -> list[Method]:
    """Return one method or several as a list, without repeats."""
    return list({method.label: method for method in as_methods(methods)}.values())


def _changed(settings: Settings) -> dict[str, object]:
    """Return the settings that are not the defaults, by name."""
    default, names = Settings(), [field.name for field in fields(Settings)]
    return {k: getattr(settings, k) for k in names if getattr(settings, k) != getattr(default, k)}


def settings_for(method: Method, sample: Sample, settings: Settings) -> Settings:
    """Return the settings under which another method answers the same question.

    Priors, a weighting and the user's own models are not handed on. SEs are the sandwich's.
    """
    entry = METHODS[method.name]
    kept = entry.settings - {"priors", "se", "resamples", "weighting", *USER_MODELS}
    given = {key: value for key, value in _changed(settings).items() if key in kept}
    given["family"] = None if settings.choose_family else settings.family
    if (given | method.options).get("link") != "robit":
        given.pop("nu", None)
    if "family" in method.options:
        given.pop("outcome_link", None)
    if not entry.bayesian:
        given = {k: v for k, v in given.items() if v != "t" and not isinstance(v, Prior)}
    given |= {key: getattr(settings, key) for key in ("estimand", "level", "seed", "progressbar")}
    effect = sample.treatment is not None
    given |= {"scale": settings.scale} if effect else {}
    asked = {key: getattr(settings, key) for key in ("functional", "q", "interpolate")}
    return replace(configure([method], given, effect=effect)[0], **asked)

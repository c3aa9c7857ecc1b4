"""From arguments to each method's settings, refusing before any fit what cannot be done."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from bayes_dr.core.estimands import EFFECT_ESTIMANDS, MEAN_ESTIMANDS
from bayes_dr.core.families import FAMILIES
from bayes_dr.core.priors import Prior
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import USER_MODELS, Settings
from bayes_dr.errors import InputError
from bayes_dr.options.arguments import COMMON, SETTINGS, check_seed, nearest, quantity
from bayes_dr.options.methods import METHODS, Method, not_taken, traits

_NEEDS = {"nu": ("link", "robit"), "resamples": ("se", "bootstrap")}


def configure(
    methods: Sequence[Method], arguments: Mapping[str, Any], *, effect: bool
) -> list[Settings]:
    """Return each method's settings, refusing any argument that none of them would use.

    `arguments` has the names of `Settings`. None stands for an argument that was not given.
    """
    given = {key: value for key, value in arguments.items() if value is not None}
    estimands = EFFECT_ESTIMANDS if effect else MEAN_ESTIMANDS
    common = {
        "estimand": quantity(estimands)("estimand", given.pop("estimand", estimands[0])),
        "seed": check_seed(given.pop("seed", None)),
    }
    if "scale" in given and not effect:
        raise InputError("`scale` compares arms, so it needs a `treatment`.")
    for key in given.keys() - SETTINGS.keys() - COMMON.keys():
        raise unknown_argument(key, [*SETTINGS, *COMMON, "estimand"])
    common |= {key: COMMON[key](key, given[key]) for key in given if key in COMMON}
    shared = {key: SETTINGS[key](key, given[key]) for key in given if key in SETTINGS}

    configured: list[Settings] = []
    used: set[str] = set()
    for method in methods:
        own = {key: value for key, value in method.options.items() if key in SETTINGS}
        taken = {k: v for k, v in shared.items() if k in traits(method).settings} | own
        for key, (needs, value) in _NEEDS.items():
            if key in taken and taken.get(needs) != value:
                if key in own:
                    raise _lacks_partner(key)
                del taken[key]
        for key in (key for key in USER_MODELS if key in taken and taken[key].value is None):
            raise InputError(f"A Method that was pickled has lost its `{key}`. Make it again here.")
        taken |= _shape_of_draws(taken)
        chooses = METHODS[method.name].chooses_family and "family" not in taken
        configured.append(Settings(**common, **taken, choose_family=chooses))
        _check_combination(method, configured[-1])
        used |= taken.keys()
    if len({settings.finite_sample for settings in configured}) > 1:
        raise InputError(
            "`finite_sample` changes the question, and only Bayesian methods answer it. Give it to "
            "every method that is listed, or to none."
        )
    for key in shared.keys() - used:
        if key in _NEEDS and any(key in METHODS[method.name].settings for method in methods):
            raise _lacks_partner(key)
        if key in (*USER_MODELS, "weighting"):
            raise not_taken(key, [method.name for method in methods])
        takers = [name for name, entry in METHODS.items() if key in entry.settings]
        raise InputError(
            f"`{key}` would have no effect on {', '.join(method.label for method in methods)}. "
            f"Leave it out, or use it with one of: {', '.join(takers)}."
        )
    return configured


def _shape_of_draws(taken: Mapping[str, Any]) -> dict[str, int]:
    """Return the chains and draws of a fit to the user's draws, which are paired one to one."""
    given = [key for key in USER_MODELS[1:] if key in taken]
    if not given:
        return {}
    from bayes_dr.io.draws import shape_of

    chains, draws = zip(*(shape_of(taken[key]) for key in given), strict=True)
    if len(set(chains)) > 1:
        raise InputError(
            f"`outcome_draws` has {chains[0]} chains, and `propensity_draws` {chains[1]}. Keep the "
            f"same number of both, as with draws[:{min(chains)}]."
        )
    if taken.get("chains", chains[0]) != chains[0] or taken.get("draws", 0) > min(draws):
        raise InputError(
            f"The given draws have {chains[0]} chains of {min(draws):,}, which the fit takes as "
            "its own. Leave out `chains` and `draws`."
        )
    return {"chains": chains[0], "draws": taken.get("draws", min(draws))}


def unknown_argument(key: str, known: Collection[str]) -> InputError:
    """Return the error for an argument that is not among the `known` ones."""
    owners = [name for name, entry in METHODS.items() if key in entry.options]
    cure = f"Give it with its method, as in method='{owners[0]}({key}=...)'." if owners else ""
    return InputError(f"There is no argument {key!r}. {cure or nearest(key, known)}")


def _lacks_partner(key: str) -> InputError:
    needs, value = _NEEDS[key]
    return InputError(f"`{key}` applies only with {needs}={value!r}. Add that.")


def _check_combination(method: Method, settings: Settings) -> None:
    if settings.model and settings.outcome_draws:
        raise InputError(
            "`model` and `outcome_draws` are both the outcome model. Give one of them."
        )
    if METHODS[method.name].bayesian:
        return
    if FAMILIES[settings.family].bayesian_only:
        raise InputError(
            f"family={settings.family!r} is for the Bayesian methods, not {method.label!r}. To "
            f"give it to one method of several, write 'bayes-linear(family={settings.family})'."
        )
    if isinstance(settings.nu, Prior):
        raise InputError(f"{method.label!r} is fitted by maximum likelihood. Give `nu` a number.")
    if not settings.weighting:
        return
    weighting = f"weighting={settings.weighting!r}"
    if settings.link != "logit":
        raise InputError(
            f"{weighting} has a form of its own, and takes no other `link`. Leave one out."
        )
    if settings.clip:
        raise InputError(
            f"`clip` bounds a π̂ that was fitted by likelihood, and would undo the balance that "
            f"{weighting} reaches. Leave one out."
        )
    if settings.estimand == "ato":
        raise InputError(
            f"The ATO's population is defined by the logit's π̂, so {weighting} has none to match. "
            "Leave out `weighting`: with two arms, the ATO's own weights balance the terms exactly."
        )


def check_sample(sample: Sample, methods: Sequence[Method], each: Sequence[Settings]) -> None:
    """Refuse, before any fitting, what these methods cannot do with these data."""
    from bayes_dr.core.quantities import check_events

    pairs = list(zip(methods, each, strict=True))
    if sample.variance is not None:
        modelled = [(m, s) for m, s in pairs if METHODS[m.name].uses_outcome]
        if not modelled or not all(FAMILIES[s.family].linear for _, s in modelled):
            raise InputError(
                "`variance` weights a gaussian or t outcome model, which this method and family do "
                "not have. Leave it out, or use a method such as 'ols'."
            )
    for method, settings in pairs:
        if settings.propensity_draws and sample.known_propensity is not None:
            raise InputError("Give either `propensity_draws` or `known_propensity`, not both.")
        if settings.weighting and sample.known_propensity is not None:
            raise InputError(
                "`weighting` fits weights that `known_propensity` gives. Leave one out."
            )
        if settings.weighting == "cbps" and settings.estimand == "ate" and len(sample.labels) > 2:
            raise InputError(
                f"{sample.treatment!r} has {len(sample.labels)} arms, and weighting='cbps' "
                "balances two against each other. Use 'tilting' or 'entropy', which take more."
            )
        if settings.outcome_draws and sample.survey and not METHODS[method.name].corrects_draws:
            raise InputError(
                f"Under a survey design {method.label!r} must know how the outcome model weighted "
                "each row, which `outcome_draws` do not say. Use method='bayes-dr'."
            )
        if len(sample.labels) > 2 and settings.link != "logit" and sample.known_propensity is None:
            raise InputError(
                f"{sample.treatment!r} has {len(sample.labels)} arms, and a {settings.link} "
                "propensity model takes only two. Use link='logit', which is multinomial."
            )
        if settings.finite_sample and sample.survey:
            raise InputError(
                "`finite_sample` asks about these rows alone, and a survey design about their "
                "population. Leave out one or the other."
            )
        if settings.estimand == "nonrespondents" and sample.observed.all():
            raise InputError(
                f"No value of {sample.outcome_name!r} is missing, so there are no nonrespondents. "
                "Use estimand='population'."
            )
        check_events(sample, settings.scale)

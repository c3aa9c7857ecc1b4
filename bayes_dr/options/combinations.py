"""What a method cannot do with a question, refused before anything is fitted."""

import numpy as np

from bayes_dr.core.design import bars
from bayes_dr.core.domains import observed_rows, partitions
from bayes_dr.core.estimands import EVERYONE, POPULATIONS, targets
from bayes_dr.core.families import FAMILIES
from bayes_dr.core.follow_up import FollowUp, Visits, by_reference
from bayes_dr.core.quantities import indicator_text
from bayes_dr.core.sample import Reference, Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.survey import Survey
from bayes_dr.errors import InputError
from bayes_dr.io.columns import listing
from bayes_dr.options.methods import METHODS, Method, method_options

# The methods that a population's totals suffice for, unless an option gives them classes
_BY_WEIGHTS = ("naive", "ht", "ipw-pop", "ipw-nr")
_BY_REGRESSION = ("ols", "bc-ols", "wls", "bayes-linear", "bayes-dr")
_GIVE_ROWS = "give Population a table of its rows or cells."


def check_combination(sample: Sample, method: Method, settings: Settings) -> None:
    """Refuse features that do not combine, with the reason and the cure."""
    if sample.follow_up:
        _check_follow_up(sample, sample.follow_up, method, settings)
    if settings.outcome_draws:
        check_not_categorical(sample, "`outcome_draws`")
    if sample.groupings and not METHODS[method.name].bayesian:
        raise InputError(
            f"Only the Bayesian methods fit {bars(sample.groupings)}. Use one such as "
            "'bayes-flex', or remove the term: give large groups C(), and sampled ones `cluster`."
        )
    if settings.finite_sample and (sample.domains or settings.functional != "mean"):
        raise InputError(
            "Subgroups, totals and quantiles are estimated for the population that these rows come "
            "from. Leave out `finite_sample`."
        )
    if sample.treatment is None and sample.observed.all() and not sample.follow_up:
        for key in [*settings.user_models, *(["priors"] if settings.priors else [])]:
            raise InputError(
                f"No value of {sample.outcome_name!r} is missing, so no model bears on its mean "
                f"and `{key}` would have no effect. Leave {'it' if key == 'model' else 'them'} out."
            )
    for key in settings.user_models:
        design = sample.propensity if key == "propensity_draws" else sample.outcome
        if design and design.groupings:
            raise InputError(
                f"`{key}` takes the place of the model that has {bars(design.groupings)}. Give "
                "your own model the intercepts, and name the column in the formula with C()."
            )
    if settings.se == "bootstrap" and sample.survey:
        _check_bootstrap(sample.survey)
    if sample.population:
        _check_population(sample, sample.population, method, settings)
    if sample.domains:
        _check_domains(sample, method, settings)


def check_seen_once(sample: Sample, what: str, instead: str) -> None:
    """Refuse for an outcome over time what rests on one outcome model and one set of weights."""
    if sample.follow_up:
        raise InputError(
            f"{what} is for an outcome that is seen once or not at all. Over follow-up, {instead}."
        )


def check_not_categorical(sample: Sample, what: str) -> None:
    """Refuse for a categorical outcome what rests on one model of one number."""
    if sample.levels:
        raise InputError(
            f"{what} needs one outcome model, and each level of {sample.outcome_name!r} has its "
            f'own. Fit one level, as in "{indicator_text(sample)} ~ ...".'
        )


def check_tables(method: Method, settings: Settings, m: int) -> None:
    """Refuse what cannot be fitted to each of `m` imputed tables."""
    for key in settings.user_models.keys() - {"model"}:
        raise InputError(
            f"`{key}` were drawn for one table of covariates, and cannot follow imputed ones. "
            "Fill the gaps first, or give the outcome model as `model`."
        )
    if METHODS[method.name].bayesian and settings.chains * settings.draws < m:
        raise InputError(f"The {m} imputed tables need a draw each. Raise `draws`, or lower `m`.")


def substitute(sample: Sample, method: Method) -> Method:
    """Return the method that takes the place of the default where only totals are known."""
    if METHODS[method.name].chooses_family and sample.only_totals:
        return Method("bayes-dr", **method.options)
    return method


def has_form(sample: Sample, method: Method) -> bool:
    """Return whether a method has a form for the sample's kind of outcome and its question."""
    follow_up, entry = sample.follow_up, METHODS[method.name]
    return not follow_up or (
        follow_up.kind in entry.follows and (entry.bayesian or not by_reference(follow_up))
    )


def _check_follow_up(
    sample: Sample, follow_up: FollowUp, method: Method, settings: Settings
) -> None:
    outcome = {"censored": "a censored time", "visits": "visits or `auxiliary`"}[follow_up.kind]
    if follow_up.kind not in METHODS[method.name].follows:
        others = (name for name, entry in METHODS.items() if follow_up.kind in entry.follows)
        raise InputError(
            f"{method.label!r} rests on one probability or one regression for each row, and has no "
            f"form for {outcome}. Use one of: {', '.join(others)}."
        )
    if not has_form(sample, method):
        raise InputError(
            f"`dropout` imputes from a model of all the visits together, which {method.label!r} "
            "has not. Use a Bayesian method, such as 'bayes-linear'."
        )
    options = method_options(method)
    if options.get("correction") in ("ipw", "normalized"):
        del options["correction"]
    families = ("gaussian", "bernoulli") if isinstance(follow_up, Visits) else ("gaussian",)
    refused = {
        **dict.fromkeys([*options, *settings.user_models], True),
        "outcome_link": settings.outcome_link,
        "finite_sample": settings.finite_sample,
        "q": settings.q,
        "weighting": settings.weighting and not (sample.treatment or sample.population),
        "clip": settings.clip and not (sample.treatment or sample.population),
        f"family={settings.family!r}": settings.family not in families,
        f"estimand={settings.estimand!r}": "respondents" in settings.estimand,
    }
    for key in (key for key, given in refused.items() if given):
        raise InputError(
            f"`{key}` is for an outcome that is seen once or not at all, and does not apply to "
            f"{outcome}. Leave it out."
        )
    if settings.functional == "total":
        raise InputError(f"There is no total for {outcome}. Multiply the mean by the size.")
    if sample.only_totals:
        raise InputError(f"Known totals do not give the mean for {outcome}, so {_GIVE_ROWS}")
    if isinstance(follow_up, Visits):
        _check_visits(follow_up, settings)


def _check_visits(visits: Visits, settings: Settings) -> None:
    if FAMILIES[settings.family].binary and not visits.binary:
        raise InputError(
            "family='bernoulli' needs an outcome of 0 or 1 at every visit. Use family='gaussian'."
        )
    if visits.binary and visits.dropout != "mar":
        raise InputError(
            f"dropout={visits.dropout!r} moves the mean of a continuous outcome, and this one is 0 "
            "or 1. Use sensitivity(), which shifts the log odds after dropout."
        )


def _check_bootstrap(survey: Survey) -> None:
    if survey.replicates is not None:
        raise InputError(
            "The `replicates` take the place of a bootstrap: everything is fitted afresh under "
            "each. Leave out se='bootstrap'."
        )
    if survey.samples and not survey.plain:
        raise InputError(
            "Two samples cannot be resampled if one has `replicates`, `lonely` or `calibrate`. "
            "Leave out se='bootstrap'."
        )


def _check_population(
    sample: Sample, population: Reference, method: Method, settings: Settings
) -> None:
    if POPULATIONS[settings.estimand] != "all":
        raise InputError(
            f"estimand={settings.estimand!r} asks about some of the sample, and `population` about "
            "other units. Leave out one or the other."
        )
    if settings.functional == "total" and not population.counted:
        raise InputError(
            "A total needs the population's size. Give the Population `weights`, or census=True."
        )
    if settings.link != "logit" and not sample.treatment and METHODS[method.name].uses_propensity:
        raise InputError(
            "With `population`, the model for being in the sample is a logit. Leave out `link`."
        )
    for key in settings.user_models.keys() - {"outcome_draws"}:
        raise InputError(
            f"`{key}` speaks for the sample's rows alone, and not for those of a `population`. "
            "Leave it out. A model of your own can be given as `outcome_draws` for both."
        )
    if population.margins:
        _check_totals(method, settings)


def _check_totals(method: Method, settings: Settings) -> None:
    if settings.q:
        raise InputError(
            "Known totals give only a mean or a total of the whole population. For subgroups or "
            "quantiles, give `population` a table of its rows or cells."
        )
    classed = {"stratified", "coarsened"} & {*method_options(method).values()}
    if classed or method.name not in (*_BY_WEIGHTS, *_BY_REGRESSION):
        others = "'bayes-dr'" if METHODS[method.name].bayesian else "'aipw' or 'ipw'"
        raise InputError(
            f"{method.name!r} needs the propensity or the prediction of each of the population's "
            f"units, which its totals do not give. Use method={others}, or {_GIVE_ROWS}"
        )
    link = settings.outcome_link or FAMILIES[settings.family].link
    if link != "identity" and method.name in _BY_REGRESSION:
        raise InputError(
            "A population's totals give the mean of a linear outcome model only, and this "
            f"{settings.family} one is not. Leave out `family` and `outcome_link`, whatever the "
            f"outcome, or {_GIVE_ROWS}"
        )


def _check_domains(sample: Sample, method: Method, settings: Settings) -> None:
    """Refuse a domain that has no members, or no outcomes where it needs some."""
    needs = ""
    if not METHODS[method.name].uses_outcome:
        needs = "this method has no outcome model to predict their outcome"
    elif settings.q:
        needs = "a quantile needs some"
    for domains in (each for each in partitions(sample) if each.first != EVERYONE):
        for target in targets(sample, settings):
            members = domains.add(1.0 * target.inside(sample.group))
            for j in np.flatnonzero(members == 0):
                raise InputError(
                    f"No row of the estimand's population has {domains.names[j]}. Merge that level "
                    "with another, leave it out with `subset`, or choose another `estimand`."
                )
            outcomes = domains.add(1.0 * sample.seen(target.arm))
            if needs and (domains.codes[sample.in_sample] < 0).all():
                raise InputError(
                    f"The sample has no rows to place by {listing(domains.columns)}, and {needs}. "
                    "Add that to the sample's table, or ask for a mean by a method such as 'aipw'."
                )
            for j in np.flatnonzero(outcomes == 0) if needs else ():
                raise InputError(
                    f"There are no {observed_rows(sample, target.arm)} with {domains.names[j]}, "
                    f"and {needs}. Merge that level with another, or leave it out with `subset`."
                )

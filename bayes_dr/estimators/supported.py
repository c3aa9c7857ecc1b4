"""What each estimator can do with what is known of another population."""

from typing import Any

import numpy as np

from bayes_dr.core.families import FAMILIES
from bayes_dr.core.settings import Settings
from bayes_dr.errors import InputError
from bayes_dr.estimators.cells import propensity_classes
from bayes_dr.models.target import TargetRows

# The estimators that totals suffice for, unless an option gives them classes of π̂
_BY_WEIGHTS, _BY_REGRESSION = ("naive", "ht", "ipw-pop", "ipw-nr"), ("ols", "bc-ols", "wls")
_BY_CLASSES = ("strat-pi", "strat-pi-m")
_CURE = "or give Population a table of its rows or cells."


def check_supported(name: str, options: dict[str, Any], population: TargetRows) -> None:
    """Refuse an estimator that needs more than totals, and warn of a sandwich that falls short."""
    sample, settings = population.context.sample, population.context.settings
    if not sample.population:
        return
    if sample.population.margins:
        classed = {"stratified", "coarsened"} & {*options.values()}
        if classed or name not in (*_BY_WEIGHTS, *_BY_REGRESSION):
            raise InputError(
                f"{name!r} needs the chance or the prediction of each of the population's units, "
                f"which its totals do not give. Use method='aipw' or 'ipw', {_CURE}"
            )
        family = FAMILIES[settings.family]
        curved = (settings.outcome_link or family.link) != "identity" or family.hurdle
        refuse_curved(settings, curved and name in _BY_REGRESSION)
    elif name in _BY_CLASSES and settings.se == "sandwich":
        _check_ties(population, options.get("classes", 5))


def refuse_curved(settings: Settings, curved: bool) -> None:
    """Refuse a y-model that is not linear, whose mean does not follow from the terms' totals."""
    if curved:
        raise InputError(
            "A population's totals give the mean of a linear y-model only, and this "
            f"{settings.family} one is not. Leave out `family` and `outcome_link`, whatever the "
            f"outcome, {_CURE}"
        )


def _check_ties(population: TargetRows, count: int) -> None:
    """The sandwich takes a cut that lies among ties as fixed, and so loses the error in π̂.

    In one sample that errs on the safe side. With two, that error is the reference survey's.
    """
    axis = propensity_classes(population, count).axes[0][0]
    held = any(not axis.quantiles.windows[cut][1] for cut in axis.cuts)
    if held and len(np.unique(axis.quantiles.ordered)) > 2 * count:
        population.context.findings.warn(
            "classes-cut-among-ties",
            "The classes of π̂ are cut among tied values, where the sandwich misses part of the "
            "population's sampling error, so the interval may be too narrow. Use se='bootstrap'.",
        )

"""Imputations under a departure from missing at random, as `Sweep` defines it."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from bayes_dr.core.estimands import Estimand
from bayes_dr.core.families import FAMILIES, GAUSSIAN
from bayes_dr.core.priors import Prior
from bayes_dr.core.tape import gradient
from bayes_dr.errors import InputError
from bayes_dr.fitting import Analysis
from bayes_dr.imputation.outcomes import Departure, completed_outcomes
from bayes_dr.inference.design import design_covariance
from bayes_dr.sensitivity import sweep
from bayes_dr.sensitivity.departures import Members, tilted
from bayes_dr.sensitivity.leavers import check_departure
from bayes_dr.sensitivity.perturbation import plain_context
from bayes_dr.sensitivity.scope import finite


def completer(
    analysis: Analysis, shift: Any, tilt: Any, arms: Any
) -> Callable[..., Iterator[np.ndarray]] | None:
    """Return what draws the outcomes under the departure of `Result.imputations`, if it has one."""
    form, given = sweep.form_of(shift, tilt), shift if tilt is None else tilt
    if given is None:
        if arms is not None:
            raise InputError("`arms` says where a departure applies. Give a `shift` or a `tilt`.")
        return None
    check_departure(analysis.sample, form, "missing")
    if analysis.sample.observed.all():
        raise InputError(
            f"`{form}` moves missing outcomes, and no value of {analysis.sample.outcome_name!r} is "
            "missing. Leave it out."
        )
    if analysis.sample.treatment is None and arms is not None:
        raise InputError("`arms` applies to an effect, and this fit is of a mean.")
    if np.iterable(given):
        raise InputError(
            f"One set of tables has one `{form}`. Give a number or a Prior, not {given!r}."
        )
    return partial(
        _departed, form, given if isinstance(given, Prior) else finite(form, given), arms
    )


def _departed(
    form: str, given: float | Prior, arms: Any, analysis: Analysis, draws: Sequence[int],
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:  # fmt: skip
    """Yield the outcomes under each draw. A prior gives each table a departure of its own."""
    sample, stated = analysis.sample, sweep.in_stated_units(analysis)
    multipliers = dict(
        zip(sample.arms, sweep.arm_multipliers(stated, "missing", arms), strict=True)
    )
    own = rng.spawn(1)[0]  # which leaves the donors as they are without a departure
    amounts = np.full(len(draws), np.nan if isinstance(given, Prior) else given)
    if isinstance(given, Prior):
        places = (own.permutation(len(draws)) + own.random(len(draws))) / len(draws)
        amounts = sweep.prior_quantiles(given, places)
    sweep.check_size(stated, form, np.outer(amounts, list(multipliers.values())))
    context = plain_context(stated)

    @cache
    def change(arm: int, tilt: float) -> tuple[float, float]:
        """Return what a tilt adds to the mean of an arm's missing outcomes, and its SE."""
        members = Members(context, Estimand(arm, arm if sample.treatment else 0), "missing")
        mean, weights = tilted(members).mean, context.weights
        node = (mean(tilt) - mean(0)) * members.size / members.affected.sum()
        influence = (gradient(node, weights) * weights.value)[:, None]
        return node.value, design_covariance(influence, sample.survey).item() ** 0.5

    def departure(position: int, arm: int) -> Departure | None:
        if not (amount := amounts[position] * multipliers[arm]):
            return None
        if form == "shift":
            return Departure(FAMILIES[stated.settings.family], amount)
        return Departure(GAUSSIAN, own.normal(*change(arm, amount)), amount)

    return completed_outcomes(analysis, draws, rng, departure)

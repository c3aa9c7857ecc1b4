"""The cheap checks that every fit gets, and which of them concern which method."""

import numpy as np

from bayes_dr.core.estimate import Cache, Estimate
from bayes_dr.core.findings import (
    Finding,
    warning,
)
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.diagnostics import checks
from bayes_dr.diagnostics.linearity import linearity, rests_on_linearity
from bayes_dr.diagnostics.models import Models
from bayes_dr.diagnostics.second_opinion import second_opinion
from bayes_dr.options.methods import Method

_CODES = {
    "overlap": "poor-overlap",
    "weights": "extreme-weights",
    "balance": "imbalance",
    "π-model": "propensity-model-misfit",
    "y-model": "outcome-model-misfit",
    "second opinion": "differs-from-wls",
}


def screen(
    sample: Sample, method: Method, settings: Settings, estimate: Estimate, cache: Cache
) -> list[Finding]:
    """Return warnings of poor overlap, large weights, imbalance and misfit that affect this fit."""
    try:
        with np.errstate(all="ignore"):
            models = Models(sample, method, settings, estimate, cache)
            found = concerns(models)
            if found and estimate.posterior and estimate.propensity is not None:
                found["second opinion"] = second_opinion(models)
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        said = f"Overlap and the models' fit could not be checked ({error}), and may be poor."
        return [warning("checks-failed", said)]
    codes = {text: _CODES[topic] for topic, sentences in found.items() for text in sentences}
    return [warning(code, text) for text, code in codes.items()]


def concerns(models: Models) -> dict[str, list[str]]:
    """Return, by topic, the failed checks that bear on this method's estimate."""
    if not models.incomplete:
        return {}
    outcome, propensity = models.traits.uses_outcome, models.traits.uses_propensity
    weighted = models.traits.weighting is not None
    margins = not models.members_listed
    flexible = (
        "" if models.method.name == "bayes-flex" or margins else ", or use method='bayes-flex'"
    )
    yours = models.settings.model or models.settings.outcome_draws
    bend = (
        f"Add curvature or interactions to {'your y-model' if yours else 'the formula'}{flexible}."
    )

    found = {"overlap": checks.overlap(models)}
    if models.irreconcilable:
        found["overlap"].append(
            "No chances of being in the sample reconcile it with the population. Either part of "
            "the population has no counterpart in the sample, or the sample has more rows of some "
            "kind than the population has units. Check both tables' units, codes and weights."
        )
    if weighted:
        heavier_tails = models.has_link and models.link[0] != "robit"
        robit = "link='robit', or " if heavier_tails and not models.settings.weighting else ""
        other = f"{robit}a method that does not weight by 1/π̂, such as 'bayes-flex'"
        found["weights"] = _advised(
            checks.weights(models),
            "The estimate is unstable, and its interval may be too narrow. Try "
            f"{'fewer or coarser totals' if margins else other}.",
        )
    if rests_on_linearity(models):
        found["y-model"] = linearity(models)
    elif outcome and propensity:
        if (links := checks.links(models)) and (trends := checks.trends(models)):
            found["π-model"] = found["y-model"] = _advised(
                ["Both models look wrong.", *links, *trends],
                f"Double robustness does not cover that. {bend}",
            )
    elif outcome:
        found["y-model"] = _advised(
            checks.trends(models),
            f"The estimate rests on that model alone, and may be biased. {bend}",
        )
    elif propensity:
        found["π-model"] = _advised(
            checks.links(models),
            "The estimate rests on these probabilities alone, and may be biased. Add terms to "
            "their model, or use a doubly robust method.",
        )
        if weighted:
            found["balance"] = _advised(
                checks.balance(models, adjusted=True),
                "Add terms for that to `propensity`, or use a doubly robust method.",
            )
    else:
        found["balance"] = _advised(
            checks.balance(models, adjusted=False),
            "The estimate does not adjust for that. Use another method.",
        )
    return found


def _advised(failures: list[str], advice: str) -> list[str]:
    return [" ".join([*failures, advice])] if failures else []

"""The cheap checks that every fit gets, and which of them concern which method."""

from collections.abc import Iterator

import numpy as np

from bayes_dr.core.findings import Finding, warning
from bayes_dr.core.fit import Cache, Fit
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.diagnostics import checks
from bayes_dr.diagnostics.follow_up import follow_up_concerns
from bayes_dr.diagnostics.grading import joined
from bayes_dr.diagnostics.linearity import linearity, rests_on_linearity
from bayes_dr.diagnostics.models import Models
from bayes_dr.diagnostics.positivity import overlap
from bayes_dr.diagnostics.second_opinion import second_opinion
from bayes_dr.options.methods import Method


def screen(
    sample: Sample, method: Method, settings: Settings, fit: Fit, cache: Cache
) -> list[Finding]:
    """Return warnings of poor overlap, large weights, imbalance and misfit that affect this fit."""
    try:
        with np.errstate(all="ignore"):
            return list(concerns(Models(sample, method, settings, fit, cache)))
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        said = f"Overlap and the models' fit could not be checked ({error}), and may be poor."
        return [warning("checks-failed", said)]


def concerns(models: Models) -> Iterator[Finding]:
    """Yield the failed checks that bear on this method's estimate."""
    yield from follow_up_concerns(models)
    if not models.incomplete:
        return
    yield from overlap(models)
    if models.traits.weighting:
        yield from _advised(
            checks.weights(models),
            "The estimate is unstable, and its interval may be too narrow. "
            f"Try {_steadier(models)}.",
        )
    yield from linearity(models) if rests_on_linearity(models) else _misfit(models)
    if models.fit.posterior and models.fit.propensity is not None and not models.sample.follow_up:
        yield from second_opinion(models)


def _steadier(models: Models) -> str:
    """Return what would avoid extreme weights."""
    if not models.members_listed:
        return "fewer or coarser totals"
    method = "a method that does not weight by inverse probabilities, such as 'bayes-flex'"
    if models.has_link and models.link[0] != "robit" and not models.settings.weighting:
        return f"link='robit', or {method}"
    return method


def _misfit(models: Models) -> Iterator[Finding]:
    """Check the models that the estimate rests on, or the balance if it rests on none."""
    outcome, propensity = models.traits.uses_outcome, models.traits.uses_propensity
    yours = models.settings.model or models.settings.outcome_draws
    bend = f"Add curvature or interactions to {'your outcome model' if yours else 'the formula'}"
    if models.method.name != "bayes-flex" and models.members_listed:
        bend += ", or use method='bayes-flex'"
    if outcome and propensity:
        if (links := checks.links(models)) and (trends := checks.trends(models)):
            p = max(min(each.values["p"] for each in failed) for failed in (links, trends))
            both = warning("both-models-misfit", "Both models look wrong.", p=p)
            yield joined([both, *links, *trends], f"Double robustness does not cover that. {bend}.")
    elif outcome:
        yield from _advised(
            checks.trends(models),
            f"The estimate rests on that model alone, and may be biased. {bend}.",
        )
    elif propensity:
        yield from _advised(
            checks.links(models),
            "The estimate rests on these probabilities alone, and may be biased. Add terms to "
            "their model, or use a doubly robust method.",
        )
        if models.traits.weighting:
            yield from _advised(
                checks.balance(models, adjusted=True),
                "Add terms for that to `propensity`, or use a doubly robust method.",
            )
    else:
        yield from _advised(
            checks.balance(models, adjusted=False),
            "The estimate does not adjust for that. Use another method.",
        )


def _advised(failures: list[Finding], advice: str) -> list[Finding]:
    return [joined(failures, advice)] if failures else []

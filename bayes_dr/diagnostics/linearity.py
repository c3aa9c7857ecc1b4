"""Entropy weights for everyone are no logit's, so the estimate rests on the shape of y alone."""

from dataclasses import replace

from bayes_dr.core.findings import Finding, warning
from bayes_dr.core.fit import Cache
from bayes_dr.diagnostics import checks
from bayes_dr.diagnostics.grading import joined
from bayes_dr.diagnostics.models import Models


def rests_on_linearity(models: Models) -> bool:
    """Return whether a right propensity model would not make up for a wrong outcome model."""
    everyone = models.estimands[0].over == "all"
    return models.settings.weighting == "entropy" and everyone and models.traits.weighting == "pop"


def linearity(models: Models) -> list[Finding]:
    """Check the method's outcome model; without one, that y is linear in the balanced terms."""
    alone = not models.traits.uses_outcome
    if alone and (models.sample.domains or models.settings.functional == "quantile"):
        text = (
            "Entropy weights balance the terms' means over all rows. That does not carry over to "
            "a quantile, nor to a subgroup unless `propensity` has its interactions with every "
            "term, so those may be biased. Use weighting='tilting', or a method with an outcome "
            "model."
        )
        return [warning("entropy-balances-means", text)]
    if alone and models.sample.propensity:
        sample = models.sample.with_designs(outcome=models.sample.propensity)
        settings = replace(models.settings, family="gaussian")
        models = replace(models, sample=sample, settings=settings, cache=Cache())
    advice = (
        "Entropy weights balance the means of the terms and nothing else, so the estimate may be "
        "biased. Add curvature or interactions to the formulas, or use weighting='tilting'."
    )
    return [joined(trends, advice)] if (trends := checks.trends(models)) else []

"""A posterior beside the plain doubly robust regression on the same formulas."""

from dataclasses import replace

import numpy as np

from bayes_dr.core.findings import Finding, Findings
from bayes_dr.core.quantities import overall_rows
from bayes_dr.diagnostics.models import Models
from bayes_dr.errors import InputError
from bayes_dr.inference.frequentist import Frequentist
from bayes_dr.options.methods import Method

WIDEST = 3  # times its standard error
_FARTHEST = 4  # standard errors of the two together
_TRIFLE = 0.25  # SDs of the outcome: WLS may be biased by less, and a large sample would show it


def second_opinion(models: Models) -> list[Finding]:
    """Check that a posterior is neither far from WLS's estimate, nor far wider than its SE."""
    sample, findings = models.sample, Findings()
    plain = replace(
        models.settings,
        family="gaussian",
        scale="difference",
        link=models.link[0],
        nu=models.link[1],
    )
    try:
        simple = Frequentist(sample, Method("wls"), plain, models.cache).estimate([])
    except InputError:  # as under separation, which has a warning of its own
        return []
    pairs = (overall_rows(sample, plain, each) for each in (models.fit, simple))
    spread = np.nanstd(sample.y)
    for own, other in zip(*pairs, strict=True):
        gap = abs(own.estimate - other.estimate)
        if gap > max(_FARTHEST * np.hypot(own.se, other.se), _TRIFLE * spread) > 0:
            findings.warn(
                "differs-from-wls",
                f"The posterior mean of {own.name!r}, {own.estimate:.4g}, is far from the "
                f"{other.estimate:.4g} of method='wls'. Either the formulas are badly wrong, or "
                "the outcome model is extrapolating. See plot('residuals') and plot('imputed').",
            )
        if own.se > WIDEST * other.se > 1e-9 * spread > 0:
            findings.warn(
                "differs-from-wls",
                f"The posterior SD of {own.name!r} is {own.se / other.se:.1f} times the standard "
                "error of method='wls'. The outcome model is unsure of the rows that lack the "
                "outcome, or a few outcomes sway it. See the influential rows in diagnostics().",
            )
    return findings

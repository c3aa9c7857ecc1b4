"""One finding for each cause, graded by how far it could move the answer, and the gravest first."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from bayes_dr.core.findings import Finding, distinct
from bayes_dr.diagnostics.models import Models
from bayes_dr.diagnostics.positivity import SPARSE_SHARE

SAMPLING = (
    "divergences",
    "high-r-hat",
    "few-effective-draws",
    "low-bfmi",
    "few-hyperparameter-draws",
)
# The signs of one cause. Those that a fit has become one warning, with the code of the first.
_CAUSES = (
    ("poor-overlap", "population-irreconcilable", "unsupported-terms", "differs-from-wls"),
    ("poor-follow-up", "few-at-risk"),
    ("heavy-tail", "widening-capped"),
    ("few-clusters", "few-rows", "few-design-degrees"),
    ("outcome-separation",),
    SAMPLING,
)
# About how many standard errors a warning may cost, where that is not measured. Any other has 1.
_GRAVITY = {
    **dict.fromkeys(["estimate-out-of-range", "covariate-copies-outcome", "suspect-code"], 10.0),
    **dict.fromkeys(["censored-outcome", "missing-by-follow-up", "unmodelled-clusters"], 10.0),
    **dict.fromkeys(["poor-overlap", "population-irreconcilable", "unsupported-terms"], 10.0),
    **dict.fromkeys(["poor-follow-up", "differs-from-aipw"], 3.0),
    **dict.fromkeys(["both-models-misfit", "outcome-model-misfit", "propensity-model-misfit"], 3.0),
    **dict.fromkeys(["not-converged", "log-link-extrapolation"], 3.0),
    **dict.fromkeys(["extreme-weights", "imbalance", "differs-from-wls"], 2.0),
    **dict.fromkeys(SAMPLING, 0.3),
    **dict.fromkeys(["redundant-terms", "term-without-effect"], 0.0),
}
_ERROR = 2  # outcome SDs, by which an extrapolated mean may be wrong
_HARMLESS = 0.5  # standard errors: a bias of this size leaves a 95% interval 92% coverage
_WIDE = 30  # coefficients: among more, a redundant one is to be expected, and no sign of a slip


def graded(findings: Iterable[Finding], models: Models) -> tuple[Finding, ...]:
    """Return a fit's warnings, one for each cause and the gravest first, and then its notes."""
    each = [_grade(finding, models) for finding in distinct(findings)]
    causes: dict[object, list[Finding]] = {}
    for finding in each:
        if finding.severity == "warning":
            cause = next((signs for signs in _CAUSES if finding.code in signs), finding)
            causes.setdefault(cause, []).append(finding)
    warnings = [
        joined(sorted(signs, key=lambda sign: cause.index(sign.code)))
        if isinstance(cause, tuple)
        else signs[0]
        for cause, signs in causes.items()
    ]
    warnings.sort(key=lambda x: -x.values.get("standard_errors", _GRAVITY.get(x.code, 1.0)))
    return distinct(warnings, (finding for finding in each if finding.severity == "note"))


def joined(findings: Sequence[Finding], *advice: str) -> Finding:
    """Return the first of these findings, with the text of them all and then any advice.

    The others' codes are kept in its `values`, as "also".
    """
    first, text = findings[0], " ".join([*(each.text for each in findings), *advice])
    others = tuple(dict.fromkeys(each.code for each in findings if each.code != first.code))
    return replace(
        first, text=text, values={**first.values, "also": others} if others else first.values
    )


def _grade(finding: Finding, models: Models) -> Finding:
    """Make a warning a note if it can move neither the estimate nor its interval."""
    if finding.code == "redundant-terms":
        width = max(len(design.names) for design in models.sample.designs.values())
        return replace(finding, severity="note") if width > _WIDE else finding
    if "exposure" not in finding.values:
        return finding
    values = dict(finding.values)
    moved = values["standard_errors"] = _ERROR * values.pop("exposure") / _precision(models)
    finding = replace(finding, values=values)
    if values["share"] > SPARSE_SHARE:
        return finding
    said = (
        f"If the outcome there is {_ERROR} SDs from what is assumed, the estimate is off by up to "
        f"{moved:.2g} standard errors."
    )
    severity = "note" if moved < _HARMLESS else finding.severity
    return replace(joined([finding], said), severity=severity)


def _precision(models: Models) -> float:
    """Return the estimand's standard error in outcome SDs, or less if a plain contrast has less.

    The cap keeps a gap from seeming harmless because it has itself widened the interval.
    """
    sample, fit = models.sample, models.fit
    sizes = sorted(sample.seen(arm).sum() for arm in sample.arms)
    plain = float(np.sqrt(sum(1 / size for size in sizes[-2:])))
    spread = np.nanstd(sample.y)
    if fit.covariance is None or not fit.estimands or not spread:
        return plain
    first, *others = (fit.estimands.index(estimand) for estimand in models.estimands)
    v = fit.covariance
    variances = [v[first, first] + v[j, j] - 2 * v[first, j] for j in others] or [v[first, first]]
    se = np.sqrt(max(min(variances), 0)) / spread
    return float(se) if 0 < se < plain else plain

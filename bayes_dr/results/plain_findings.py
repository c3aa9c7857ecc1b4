"""Findings for a reader who did not write the call: what is wrong, without how to mend it.

The report's technical section has each finding's own text.
"""

from collections.abc import Mapping, Sequence

from bayes_dr.core.findings import Finding
from bayes_dr.core.text import count, percent, series

_NARROW = "so the interval may be too narrow"
_MISREAD = "The data file may have been misread"
_SIMULATION = "The simulation behind the estimate is imprecise, and another run could differ."
_TAMED = "The largest weights were reduced, which steadies the estimate and may bias it."
_MOST_NAMES = 8
_GRAVE_SHARE = 0.25  # of the population, without overlap

UNEXPLAINED = "A check raised a doubt that needs a statistician: see the technical details."
# Findings whose own text has the counts that a reader needs, and no advice
AS_WRITTEN = {
    "rows-dropped",
    "missing-indicators",
    "constant-outcome",
    "calibrated",
    "competing-causes",
    "covariates-imputed",
    "lonely-strata",
    "nothing-missing",
    "outcome-coding",
    "zero-weights",
}
WARNINGS = {
    # The table
    "empty-lines-missing": f"{_MISREAD}: its empty lines were taken as missing values.",
    "mixed-decimal-marks": f"{_MISREAD}: it mixes decimal points and decimal commas.",
    "unnamed-column": f"{_MISREAD}: one of its columns has no name.",
    "partly-labelled": "A variable has labels for only some of its values, and may be misread.",
    "suspect-code": "A value that may be a code for a missing answer was analysed as real.",
    "missing-code-ordinary": "Some values that were treated as missing may be real.",
    "similar-levels": "Some categories that look like spellings of one were kept apart.",
    "dates-as-factor": "A variable that seems to hold dates was treated as categories.",
    "numbers-as-factor": "A variable that holds numbers was treated as categories.",
    "term-without-effect": "A term of the models has no effect on them, which may be a slip.",
    "redundant-terms": "Some terms of the models repeat others. That changes no answer.",
    "covariate-copies-outcome": "A variable that was adjusted for is nearly a copy of the outcome, "
    "which can make the answer meaningless.",
    # The outcome
    "censored-outcome": "Follow-up seems to end early for some, and this analysis does not allow "
    "for that censoring. The estimate may be badly biased.",
    "missing-by-follow-up": "Whether the outcome is known seems to depend on the length of "
    "follow-up, and so on the outcome itself. The estimate may be badly biased.",
    "heavy-tail": f"A few extreme outcomes dominate, {_NARROW}.",
    "overdispersion": f"The counts vary more than the model allows, {_NARROW}.",
    "thin-tail": f"Few outcomes lie beyond the quantile, {_NARROW}.",
    "poor-follow-up": "Some kinds of participant are hardly ever followed to the end. For those, "
    "the answer is an extrapolation.",
    "few-at-risk": f"Few participants are still followed at the horizon, {_NARROW}.",
    "differs-from-aipw": "A method that assumes less gives a clearly different answer, so this one "
    "may be biased.",
    "values-after-gaps": "This method leaves out the visits that follow a missed one, and there "
    "are many of those.",
    "auxiliary-unused": "A measurement made after treatment was too rare to be used.",
    # Gaps in covariates
    "few-donors": "A covariate was imputed from very few observed values.",
    "imputed-at-the-edge": "Some missing covariates may lie beyond the observed values, which "
    "their imputations cannot.",
    "few-imputations": "There were too few imputations to settle the estimate and its interval.",
    # The design
    "unmodelled-clusters": f"Rows that come in groups were treated as independent, {_NARROW}.",
    "groups-may-be-clusters": "The interval is about the groups in these data. For other such "
    "groups it is too narrow.",
    "few-clusters": f"The outcomes come from few clusters, or very unequal ones, {_NARROW}.",
    "few-design-degrees": f"The design has few clusters for this method, {_NARROW}.",
    "large-sampling-fraction": f"Much of a stratum was sampled but not observed, {_NARROW}.",
    "replicates-not-whole": "The survey's replicate weights do not match its main weights, so the "
    "interval may be wrong.",
    "replicate-scale": "The scale of the survey's replicate weights looks wrong, and with it the "
    "width of the interval.",
    "replicates-failed": f"The analysis failed under some replicate weights, {_NARROW}.",
    "replicates-not-calibrated": f"Some replicate weights could not match the totals, {_NARROW}.",
    "calibration-without-size": "The weights were matched to known totals, but not to the size of "
    "the population.",
    "calibrated-weights-extreme": f"Matching the known totals took extreme weights, {_NARROW}.",
    "population-differs": "The sample and the population may record a variable in different ways.",
    "population-irreconcilable": "No weighting makes the sample resemble the population, so the "
    "answer is partly an extrapolation.",
    # Positivity and the weights
    "poor-overlap": "Some kinds of row have few or no counterparts to be compared with (poor "
    "overlap). For those, the answer is an extrapolation.",
    "unsupported-terms": "The data cannot estimate part of the outcome model, so the answer is "
    "partly an extrapolation.",
    "extreme-weights": "A few rows carry much of the weight. The estimate is unstable, and its "
    "interval may be too narrow.",
    "imbalance": "The groups differ in a way that this method does not remove, so the estimate may "
    "be biased.",
    "entropy-balances-means": "The weights match the groups on averages only, which may not be "
    "enough here. The estimate may be biased.",
    "approximate-balance": "The weights could match the groups only approximately.",
    "classes-cut-among-ties": f"Rows with equal propensity scores were split up, {_NARROW}.",
    "propensity-clipped": _TAMED,
    "weights-truncated": _TAMED,
    "weights-shrunk": _TAMED,
    # The models
    "propensity-model-misfit": "The model behind the weights fits the data poorly, so the estimate "
    "may be biased.",
    "outcome-model-misfit": "The model of the outcome fits the data poorly, so the estimate may be "
    "biased.",
    "both-models-misfit": "This method needs one of its two models to be right, and both fit the "
    "data poorly. The estimate may be biased.",
    "residuals-off-centre": "The model misses the average outcome, so the estimate is biased.",
    "differs-from-wls": "A simpler method gives a very different answer or precision, so this one "
    "depends heavily on its model.",
    "given-draws-misfit": "The analyst's own model does not follow the data, so the estimate or "
    "its interval may be wrong.",
    "pooling-bias": "Sharing information between groups may have biased the estimate.",
    "not-converged": "A model could not be fitted fully, so neither the estimate nor its interval "
    "can be trusted.",
    "outcome-separation": f"The covariates predict some outcomes perfectly, {_NARROW}.",
    "sparse-pooled": "Some categories have too few rows to estimate, and were taken to be like the "
    "average of the others.",
    "outcome-model-shrunk": "The covariates predict some outcomes perfectly, so the model was "
    "restrained, which may bias the estimate.",
    "log-link-extrapolation": "The estimate is driven by predictions far above any observed value.",
    "predictions-out-of-range": "The model predicts impossible outcomes for some rows.",
    # Sampling
    "divergences": _SIMULATION,
    "high-r-hat": _SIMULATION,
    "few-effective-draws": _SIMULATION,
    "low-bfmi": _SIMULATION,
    "few-hyperparameter-draws": _SIMULATION,
    "several-modes": "The model can fit these data in several ways, and not all were explored.",
    # The answer
    "estimate-out-of-range": "An estimate lies outside the outcome's possible range.",
    "unstable-ratio": "An arm's value may be at the edge of its range, so the ratio is unstable.",
    "few-rows": f"There are few observed outcomes, {_NARROW}.",
    "few-members": f"There are few rows, {_NARROW}.",
    "few-events": f"Few rows have the rarer outcome, {_NARROW}.",
    "resamples-failed": f"The analysis failed in some bootstrap samples, {_NARROW}.",
    "widening-capped": f"A few rows sway the estimate, {_NARROW}.",
    "domain-without-outcomes": "No outcome was observed, so the estimate rests on a model alone.",
    "domain-not-in-model": "The model may hide differences between the subgroups.",
    "domain-empty-in-replicates": f"A subgroup has no rows in some replicates, {_NARROW}.",
    "checks-failed": "The overlap and the fit of the models could not be checked.",
}


def plain(findings: Sequence[Finding], severity: str, names: Mapping[str, str]) -> list[str]:
    """Return the warnings, or the notes that concern any reader.

    `names` has what to show for a column or a subgroup.
    """
    said = []
    for finding in findings:
        if finding.severity != severity:
            continue
        if finding.code in AS_WRITTEN:
            said.append(_with_labels(finding.text, names))
        elif severity == "warning" or finding.code == "poor-overlap":
            said.append(_reworded(finding, names))
    return list(dict.fromkeys(said))


def _with_labels(text: str, names: Mapping[str, str]) -> str:
    for name, label in names.items():
        text = text.replace(repr(name), f"“{label}”")
    return text


def _reworded(finding: Finding, names: Mapping[str, str]) -> str:
    values, said = finding.values, [WARNINGS.get(finding.code, UNEXPLAINED)]
    if "rows" in values and "share" in values:
        rows, share = count(values["rows"], "row"), percent(values["share"])
        said.append(f"That concerns {rows}, or {share} of the population.")
        if finding.code == "poor-overlap" and values["share"] > _GRAVE_SHARE:
            said.append("With so many, the data alone cannot support the answer.")
    if "largest_share" in values:
        said.append(f"One row has {percent(values['largest_share'])} of its group's weight.")
    if columns := [values["column"]] if "column" in values else values.get("columns"):
        said.append(f"Variable{'s' * (len(columns) > 1)} involved: {_listed(columns, names)}.")
    if domains := values.get("domains"):
        said.append(f"This applies to: {_listed(domains, names)}.")
    if levels := values.get("levels"):
        said.append(f"It concerns these levels of the outcome: {_listed(levels, {})}.")
    if finding.severity == "note":
        said.append("They are too few to move the estimate much.")
    return " ".join(said)


def _listed(items: Sequence[str], names: Mapping[str, str]) -> str:
    shown = [names.get(item, item) for item in items[:_MOST_NAMES]]
    if more := len(items) - len(shown):
        shown.append(f"{more:,} more")
    return series(shown)

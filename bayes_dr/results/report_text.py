"""The report's standing sentences: captions and assumptions."""

from bayes_dr.core.text import capital
from bayes_dr.diagnostics.checks import LARGEST_DIFFERENCE
from bayes_dr.diagnostics.models import Models
from bayes_dr.fitting import Analysis
from bayes_dr.options.methods import traits
from bayes_dr.results import follow_up
from bayes_dr.results.wording import wording

CAPTIONS = {
    "curves": "Each arm's curve as the method estimates it, and how many are still at risk.",
    "visits": "The estimate at each visit, the plain mean of those seen, and their number.",
    "groups": "The estimate and its interval in each subgroup.",
    "balance": "How far the groups differ. After weighting, the dots should lie between 0 and a "
    "dashed line.",
    "overlap": "Overlap. Where one group has rows and the other has none, the answer is an "
    "extrapolation.",
    "imputed_covariates": "Observed and imputed covariates. They differ as far as the rows with "
    "gaps do.",
    "posterior": "The draws of the estimand, with the estimate and its interval beneath.",
    "weights": "Inverse-propensity weights. A steep left end means that a few rows decide.",
    "calibration": "The fit of the propensity model. The points should lie near the line.",
    "residuals": "The outcome model's residuals. A bend where there are rows to impute means bias.",
    "spline": "What the propensity adds to the outcome model.",
    "imputed": "Observed and imputed outcomes. They differ as far as the covariates do.",
    "predictive": "Data sets drawn from the outcome model should surround the observed one.",
    "trace": "The chains should be level, and lie over one another.",
}
FOLLOW_UP = {
    "competing": "Competing events",
    "event_free": "Followed, with no event",
    "median_follow_up": "Median follow-up",
    "least_uncensored": "Least probability of staying",
    "missed": "Missed it, and came back",
    "left": "Had left",
}
_CURVE = "censored", "ipw-pop"  # which has no model of censoring
MODELS = (
    "The outcome model predicts the outcome from the covariates. The propensity model gives a "
    "row's propensity score, its probability of being in its group."
)


def table_caption(models: Models) -> str:
    """Say whom Table 1 describes, and how to read it."""
    sample, words = models.sample, wording(models.sample, models.settings)
    y, said = sample.outcome_name, ["Table 1."]
    if sample.treatment:
        lacking = (sample.in_sample & ~sample.observed).any() and not sample.follow_up
        said.append(f"The rows of each arm that have {y}." if lacking else "The rows of each arm.")
    elif models.incomplete:
        said.append(words.respondents)
    if sample.domains and sample.domains.subset:
        said.append(
            f"The models use all rows, so it is not only of those where {sample.domains.subset}."
        )
    said.append(words.design)
    if sample.completed:
        said.append("Gaps in the covariates are filled as in the first imputed table.")
    if models.incomplete:
        said.append(
            f"Weighting should make the {'arms' if sample.treatment else 'groups'} alike. The "
            "standardised mean difference (SMD) is their difference in standard deviations. "
            f"Under {LARGEST_DIFFERENCE} is small."
        )
        if not models.traits.weighting:
            said.append("The method does not weight the rows like this: the weights are a check.")
    return " ".join(filter(None, said))


def assumptions(analysis: Analysis) -> list[tuple[str, str]]:
    """Return what must hold for the answer to be right, each with its name."""
    sample, method, assumed = analysis.sample, analysis.method, []
    y, given = sample.outcome_name, "Given the covariates, w"
    if method.name == "naive" or not sample.covariates:
        given = "W"
    in_each_arm = ", in each arm" if sample.treatment else ""
    if sample.treatment:
        unconfounded = (
            f"{given}hich arm a row is in says nothing about what its {y} would be in each arm. "
            "The data cannot test this."
        )
        consistent = (
            f"A row's {y} depends on its own {sample.treatment} alone, and no covariate is itself "
            f"affected by {sample.treatment}."
        )
        assumed += [("No unmeasured confounding", unconfounded), ("Well-defined arms", consistent)]
    assumed += wording(sample, analysis.settings).assumptions
    if sample.follow_up:
        name, clause = follow_up.assumption(sample.follow_up)
        assumed.append((name, f"{capital(clause)}. The data cannot test this."))
    elif (sample.in_sample & ~sample.observed).any():
        said = f"{given}hether {y} is missing says nothing about its value{in_each_arm}"
        assumed.append(("Missing at random", f"{said} (MAR). The data cannot test this."))
    if sample.completed:
        said = (
            "Given the other columns, whether a covariate is missing says nothing about its value."
        )
        assumed.append(("Covariates missing at random", f"{said} The data cannot test this."))
    if assumed:
        said = (
            f"Every kind of row in the population has a positive probability of showing {y}"
            f"{in_each_arm} (positivity)."
        )
        assumed.append(("Overlap", said))
        if said := _models(analysis):
            assumed.append(("The models", said))
    if sample.survey:
        assumed.append(
            ("Sampling", f"The rows come from this design: {sample.survey.description}.")
        )
    elif not analysis.settings.finite_sample:
        assumed.append(("Sampling", "The rows are an independent sample of the population."))
    return assumed


def _models(analysis: Analysis) -> str:
    entry = traits(analysis.method)
    outcome, propensity = entry.uses_outcome, entry.uses_propensity
    selection = "The propensity model is"
    if analysis.sample.known_propensity is not None:
        selection = "The propensities are"
    if (followed := analysis.sample.follow_up) and (followed.kind, analysis.method.name) != _CURVE:
        selection = "The model of who stays under follow-up is"
        if analysis.sample.treatment:
            selection = "The propensities and the model of who stays under follow-up are both"
    if outcome and propensity:
        return (
            f"{selection} right, or the outcome model is. If both are wrong, the estimate can be "
            "worse than that of either alone."
        )
    if outcome:
        return "The outcome model is right."
    return f"{selection} right." if propensity else ""

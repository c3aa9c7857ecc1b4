"""The report's standing sentences: captions, terms and assumptions."""

from collections.abc import Sequence

from bayes_dr.diagnostics.checks import LARGEST_DIFFERENCE
from bayes_dr.diagnostics.models import Models
from bayes_dr.fitting import Analysis
from bayes_dr.options.methods import traits
from bayes_dr.results.wording import wording

CAPTIONS = {
    "groups": "The estimate and its interval in each subgroup.",
    "balance": "How far the groups differ. After weighting, the dots should lie between 0 and a "
    "dashed line.",
    "overlap": "Overlap. Where one group has rows and the other has none, the answer is an "
    "extrapolation.",
    "imputed_covariates": "Observed and imputed covariates. They differ as far as the rows with "
    "gaps do.",
    "posterior": "The draws of the estimand, with the estimate and its interval beneath.",
    "weights": "Inverse-propensity weights. A steep left end means that a few rows decide.",
    "calibration": "The fit of the π-model. The points should lie near the line.",
    "residuals": "The y-model's residuals. A bend where there are rows to impute means bias.",
    "spline": "What the propensity adds to the y-model.",
    "imputed": "Observed and imputed outcomes. They differ as far as the covariates do.",
    "predictive": "Data sets drawn from the y-model should surround the observed one.",
    "trace": "The chains should be level, and lie over one another.",
}
_TERMS = {
    "y-model": "The y-model predicts the outcome from the covariates.",
    "π-model": "The π-model predicts which group a row is in.",
    "π̂": "π̂, the propensity, is a row's fitted chance of being in its group.",
    "overlap": "Overlap means that each kind of row is found in each group.",
    "sandwich": "A sandwich interval is the classical one, from a robust standard error.",
    "oubly robust": "A doubly robust method is right if either of its two models is.",
    "ouble robustness": "A doubly robust method is right if either of its two models is.",
    "draws": "Draws are the simulated values that an interval is read from.",
}


def explained(sentences: Sequence[str]) -> str:
    """Return what the terms of art in these sentences mean."""
    used = " ".join(sentences)
    return " ".join(dict.fromkeys(said for term, said in _TERMS.items() if term in used))


def table_caption(models: Models) -> str:
    """Say whom Table 1 describes, and how to read it."""
    sample, words = models.sample, wording(models.sample, models.settings)
    y, said = sample.outcome_name, ["Table 1."]
    if sample.treatment:
        lacking = (sample.in_sample & ~sample.observed).any()
        said.append(f"The rows of each arm{f' that have {y}' * bool(lacking)}.")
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
            f"Weighting should make the {'arms' if sample.treatment else 'groups'} alike. The gap "
            f"between them is in standard deviations (SDs). Under {LARGEST_DIFFERENCE} is small."
        )
        if not models.traits.weighting:
            said.append("The method does not weight the rows like this: the weights are a check.")
    return " ".join(filter(None, said))


def assumptions(analysis: Analysis) -> list[tuple[str, str]]:
    """Return what must hold for the answer to be right, each with its name."""
    sample, method, found = analysis.sample, analysis.method, []
    y, given = sample.outcome_name, "Given the covariates, w"
    if method.name == "naive" or not sample.covariates:
        given = "W"
    if sample.treatment:
        found += [
            ("No unmeasured confounding", f"{given}hich arm a row is in says nothing about what "
             f"its {y} would be in each arm. The data cannot test this."),
            ("Well-defined arms", f"A row's {y} depends on its own {sample.treatment} alone, and "
             f"no covariate is itself affected by {sample.treatment}."),
        ]  # fmt: skip
    found += wording(sample, analysis.settings).assumptions
    if (sample.in_sample & ~sample.observed).any():
        said = f"{given}hether {y} is missing says nothing about its value"
        said += ", in each arm" * bool(sample.treatment)
        found.append(("Missing at random", f"{said}. The data cannot test this."))
    if sample.completed:
        said = (
            "Given the other columns, whether a covariate is missing says nothing about its value."
        )
        found.append(("Covariates missing at random", f"{said} The data cannot test this."))
    if found:
        each = " in each arm" * bool(sample.treatment)
        said = f"Every kind of row in the population has some chance of showing {y}{each}."
        found.append(("Overlap", said))
        if said := _models(analysis):
            found.append(("The models", said))
    if sample.survey:
        found.append(("Sampling", f"The rows come from this design: {sample.survey.description}."))
    elif not analysis.settings.finite_sample:
        found.append(("Sampling", "The rows are an independent sample of the population."))
    return found


def _models(analysis: Analysis) -> str:
    entry = traits(analysis.method)
    outcome, propensity = entry.uses_outcome, entry.uses_propensity
    chances, predictions = "The model for who is in each group is", "model for the outcome"
    if analysis.sample.known_propensity is not None:
        chances = "The propensities are"
    if outcome and propensity:
        return (
            f"{chances} right, or the {predictions} is. If both are wrong, the estimate can be "
            "worse than that of either alone."
        )
    return f"The {predictions} is right." if outcome else f"{chances} right." if propensity else ""

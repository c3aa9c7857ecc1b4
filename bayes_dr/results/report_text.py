"""The report's sentences: the answer and the assumptions."""

import math

from bayes_dr.core.quantities import Quantity
from bayes_dr.fitting import Analysis
from bayes_dr.methods import traits
from bayes_dr.results import text


def answer(analysis: Analysis, rows: list[Quantity]) -> str:
    """Return the estimand and its interval in a sentence."""
    sample, settings = analysis.sample, analysis.settings
    kind = "credible" if analysis.estimate.posterior else "confidence"

    def value(row: Quantity) -> str:
        estimate, low, high = (text.number(x, row.se) for x in (row.estimate, row.low, row.high))
        interval = f" ({100 * settings.level:g}% {kind} interval {low} to {high})"
        return estimate + ("" if math.isnan(row.low) else interval)

    question = text.question(sample, settings)
    start = (
        f"The {question[0].lower()}{question[1:]}{',' if sample.treatment else ''} is estimated at"
    )
    if len(sample.labels) == 2:
        return f"{start} {value(rows[0])}."
    each = [
        f"{value(row)} for {label}" for label, row in zip(sample.labels[1:], rows, strict=False)
    ]
    return f"{start} {', '.join(each[:-1])} and {each[-1]}."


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
    if not sample.observed.all():
        said = f"{given}hether {y} is missing says nothing about its value"
        said += ", in each arm" * bool(sample.treatment)
        found.append(("Missing at random", f"{said}. The data cannot test this."))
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
    chances = (
        "The π-model is" if analysis.sample.known_propensity is None else "The propensities are"
    )
    if outcome and propensity:
        return (
            f"{chances} right, or the y-model is. If both are wrong, the estimate can be worse "
            "than that of either alone."
        )
    return "The y-model is right." if outcome else f"{chances} right." if propensity else ""

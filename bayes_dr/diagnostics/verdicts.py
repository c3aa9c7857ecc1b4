"""What the tables amount to, in a sentence for each topic."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from bayes_dr.core.families import FAMILIES
from bayes_dr.core.findings import Finding, texts
from bayes_dr.core.posterior import STAGES
from bayes_dr.core.text import count, p_value, percent
from bayes_dr.diagnostics import bayesian, checks, positivity
from bayes_dr.diagnostics.grading import SAMPLING, graded
from bayes_dr.diagnostics.models import Models
from bayes_dr.diagnostics.screen import concerns
from bayes_dr.models.bayes.convergence import FEWEST_EFFECTIVE, LARGEST_R_HAT

Verdict = tuple[str, str, str]  # the topic; "ok", "note", "warning" or "untested"; the finding
Tables = dict[str, pd.DataFrame]

_CODES = {
    "overlap": ("poor-overlap", "population-irreconcilable", "unsupported-terms"),
    "weights": ("extreme-weights",),
    "balance": ("imbalance",),
    "π-model": ("propensity-model-misfit", "both-models-misfit"),
    "y-model": ("outcome-model-misfit", "both-models-misfit", "entropy-balances-means"),
    "follow-up": ("poor-follow-up", "few-at-risk", "differs-from-aipw", "values-after-gaps"),
    "sampling": SAMPLING,
}
_IN_WORDS = {"y-model": "outcome model", "π-model": "propensity model"}


def in_words(verdicts: pd.DataFrame) -> list[Verdict]:
    """Return a table's verdicts for display, with the topics under their usual names."""
    return [(_IN_WORDS.get(key, key), status, said) for key, status, said in verdicts.to_numpy()]


def judge(models: Models, tables: Tables, findings: Sequence[Finding]) -> Iterator[Verdict]:
    """Yield a verdict on each topic, given the fit's findings.

    A failed check is a warning if it bears on this method's estimate, and otherwise a note.
    The warnings that belong to no other topic make one of their own.
    """
    if any(finding.code == "uncoded" for finding in findings):  # from a file that has no codes
        findings = graded([*findings, *concerns(models)], models)
    about = {topic: [x for x in findings if x.code in codes] for topic, codes in _CODES.items()}
    if models.sample.levels:
        said = "The warnings cover every level. The other checks of the outcome model are those of"
        yield "levels", "ok", f"{said} {models.sample.levels[0]!r}."
    if models.incomplete:
        for topic, failures, passed in _checked(models, tables):
            failed = " ".join(texts(failures))
            if any(finding.code == "both-models-misfit" for finding in about[topic]):
                said = "The other model fails its check too, and double robustness needs one right."
                yield topic, "warning", f"{failed} {said}"
            elif failed and not about[topic]:
                yield topic, "note", f"{failed} {_why_only_a_note(models, topic)}"
            else:
                yield topic, *(_gravest(about[topic]) or passed)
    elif not models.sample.follow_up:
        yield "overlap", "ok", "Every row of the population has its outcome."
    if models.sample.follow_up:
        passed = "ok", "Enough of each kind of row are followed to the end."
        yield "follow-up", *(_gravest(about["follow-up"]) or passed)
    placed = {code for codes in _CODES.values() for code in codes}
    if others := texts(finding for finding in findings if finding.code not in placed):
        yield "data and fitting", "warning", " ".join(others)
    if models.fit.posterior:
        yield "sampling", *(_gravest(about["sampling"]) or _sampling(models, tables["convergence"]))
    if models.fit.posterior and not models.sample.follow_up:
        yield "cross-validation", *_cross_validation(tables["loo"])
        yield "predictive check", *_predictive(models, tables["posterior_predictive"])


def _gravest(findings: list[Finding]) -> tuple[str, str] | None:
    """Return the severity and the text of the warnings among these, or else of the notes."""
    for severity in ("warning", "note"):
        if said := texts(findings, severity):
            return severity, " ".join(said)
    return None


def _checked(
    models: Models, tables: Tables
) -> Iterator[tuple[str, list[Finding], tuple[str, str]]]:
    """Yield each topic, its failed checks, and the status and the text if it has none."""
    weights, balance = tables["weights"], tables["balance"]
    outside = np.any([positivity.support(models, arm).outside for arm in models.incomplete], axis=0)
    others = "an arm" if models.sample.treatment else "the respondents"
    said = "Every row has a propensity within the range of its counterparts."
    if outside.any():
        said = (
            f"The propensity is beyond the range of {others} in {count(outside.sum(), 'row')}. "
            "No row is dropped for that."
        )
    passed = "ok", said
    if not models.members_listed:
        passed = (
            "untested",
            "Totals do not show whether the population has kinds of unit that the sample lacks.",
        )
    yield "overlap", [], passed

    worst = weights["largest_share"].argmax()
    size, effective, top = weights.iloc[worst][["rows", "effective_rows", "largest_share"]]
    said = (
        f"The {size:,} {models.incomplete[worst].who} have an effective sample size of "
        f"{effective:,.0f}, and the heaviest has {percent(top)} of the weight."
    )
    yield "weights", checks.weights(models), ("ok", said)

    passed = "untested", "There are no covariates."
    if len(balance):
        columns = [f"{models.target.columns}_{stage}" for stage in ("before", "after")]
        (before, after), who = balance[columns].abs().max(), models.target.compared
        said = (
            f"The largest standardised mean difference between {who} is {before:.2f}, and "
            f"{after:.2f} after weighting"
        )
        passed = "ok", f"{said}."
        if after > checks.LARGEST_DIFFERENCE:
            passed = "note", f"{said}. With so few effective rows, chance could leave that much."
    yield "balance", checks.balance(models, adjusted=True), passed

    p = tables["propensity_fit"]["link_p"].min()
    passed = (
        "untested",
        "There is nothing to test: the model is saturated, separated or grouped.",
    )
    if not np.isnan(p):
        passed = _short_of_failing(
            p, len(tables["propensity_fit"]), "The link test finds {} misfit"
        )
    yield "π-model", checks.links(models), passed

    if models.sample.follow_up:  # whose outcome model is checked against a doubly robust estimate
        return
    fit = tables["outcome_fit"]
    passed = "untested", "The outcome model cannot be fitted to the rows that have the outcome."
    if len(fit):
        shares = ", ".join(f"{value:.2f}" for value in fit["r_squared"].dropna())
        if fit["r_squared"].count() > 1:
            shares += " by arm"
        said = f"R² is {shares}. " if shares else ""
        p = fit["trend_p"].min()
        passed = "untested", f"{said}The residuals or the propensities vary too little for a test."
        if not np.isnan(p):
            passed = _short_of_failing(p, len(fit), said + "The residuals show {} trend")
    yield "y-model", checks.trends(models), passed


def _short_of_failing(p: float, tests: int, finding: str) -> tuple[str, str]:
    if p < 0.05 / tests:
        return "note", f"{finding.format('some sign of')} ({p_value(p)}), too weak for a warning."
    return "ok", f"{finding.format('no clear')} ({p_value(p)})."


def _why_only_a_note(models: Models, topic: str) -> str:
    if topic == "weights" or (topic == "balance" and not models.traits.weighting):
        return "This method does not use these weights."
    if models.traits.uses_outcome and models.traits.uses_propensity:
        other = "propensity" if topic == "y-model" else "outcome"
        return f"The estimate then rests on the {other} model."
    return "This method does not use that model."


def _sampling(models: Models, table: pd.DataFrame) -> tuple[str, str]:
    if (sets := models.fit.sampled.stages["outcome"].sets) is not None:
        error = table.query("stage == 'estimand'").eval("mcse_mean / sd").max()
        return "ok", (
            f"Another seed would move the estimate by about {error:.2f} posterior SDs. The "
            f"outcome model rests on {sets.max() + 1} draws of propensities and hyperparameters."
        )
    r_hat, effective = table["r_hat"].max(), table["ess_bulk"].min()
    mixing = "R-hat needs two chains" if np.isnan(r_hat) else f"R-hat is at most {r_hat:.3f}"
    status = "note" if r_hat > LARGEST_R_HAT or effective < FEWEST_EFFECTIVE else "ok"
    return status, f"{mixing}, and there are at least {effective:,.0f} effective draws."


def _cross_validation(table: pd.DataFrame) -> tuple[str, str]:
    if table.empty:
        return "untested", "There are too few draws for LOO."
    limit = bayesian.LARGEST_PARETO_K
    places = [
        f"{count(row['high_pareto_k'], 'row')} of {STAGES[row['stage']]}"
        for row in table.to_dict("records")
        if row["high_pareto_k"]
    ]
    if not places:
        return "ok", f"No single row sways a model (no Pareto k is above {limit})."
    return "note", (
        f"Pareto k is above {limit} in {' and '.join(places)}. Such a row sways the fit near it, "
        "and LOO is too hopeful there."
    )


def _predictive(models: Models, table: pd.DataFrame) -> tuple[str, str]:
    missed = table["statistic"][table["p"] < checks.SIGNIFICANCE].unique()
    if not len(missed):
        return "ok", "Outcomes drawn from the outcome model resemble the observed ones."
    skewed = table["observed"][table["statistic"] == "skewness"].max() > 1
    amounts = skewed and FAMILIES[models.settings.family].linear and np.nanmin(models.sample.y) >= 0
    cure = "For skewed amounts, try family='gamma'." if amounts else "Try another `family`."
    return "note", (
        f"Outcomes drawn from the outcome model miss the observed ones in: {', '.join(missed)}. "
        f"That matters more to single imputations than to their mean. {cure}"
    )

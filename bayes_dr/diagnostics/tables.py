"""The result of `Result.diagnostics`."""

from collections.abc import Sequence
from html import escape

import numpy as np
import pandas as pd

from bayes_dr.core.findings import Finding
from bayes_dr.core.text import aligned, hanging
from bayes_dr.diagnostics import bayesian, between_tables, frames
from bayes_dr.diagnostics.baseline import baseline
from bayes_dr.diagnostics.follow_up import follow_up_table
from bayes_dr.diagnostics.influence import influential
from bayes_dr.diagnostics.models import Models
from bayes_dr.diagnostics.refit import listed
from bayes_dr.diagnostics.verdicts import in_words, judge
from bayes_dr.options.methods import Method
from bayes_dr.output import printable

TITLES = {
    "baseline": "The covariates in each group, before and after weighting",
    "follow_up": "Follow-up, by arm",
    "propensity": "Fitted propensities, by group",
    "overlap": "Overlap",
    "weights": "Weights",
    "influential": "The rows that move the estimate most",
    "balance": "Balance with the population, before and after weighting",
    "propensity_fit": "Fit of the propensity model",
    "calibration": "Calibration of the propensity model",
    "outcome_fit": "Fit of the outcome model",
    "convergence": "Convergence",
    "samplers": "Samplers",
    "loo": "Leave-one-out cross-validation",
    "posterior_predictive": "Posterior predictive check",
    "missing_information": "Variance due to the missing outcomes",
    "imputed_covariates": "Variance due to the imputed covariates",
}
_BETWEEN = "Balance between the groups, before and after weighting"


class Diagnostics:
    """Tables that show whether to believe an estimate. Made by `Result.diagnostics`.

    Printing it gives the verdicts, and `summary` adds every table. Each attribute but `verdict` is
    a DataFrame, which is empty if it does not apply to the fit.

    Attributes
    ----------
    verdict : str
        One sentence on the whole.
    verdicts
        A status and a finding for each topic. A ``warning`` bears on this estimate. A ``note`` is
        a failed check of something that the method does not rest on, or a weak sign of misfit.
    baseline
        Table 1: each covariate's mean and SD in each group, before and after weighting.
    follow_up
        For a censored time, each arm's events and censoring by the first horizon, its median
        follow-up, and its smallest probability of being uncensored. For visits, who was seen at
        each, who missed it and came back, and who had left.
    propensity, overlap, weights
        Propensity scores by group; the rows without counterparts; the effective sample size and the
        weights' tail.
    influential
        The change in the estimate if a row, counted from 0 in the table given, were left out.
    balance
        Standardised differences, variance ratios and Kolmogorov–Smirnov distances: of each arm from
        the estimand's population, and in the ``between_`` columns from the other group.
    propensity_fit, calibration, outcome_fit
        Deviance residuals and Hinkley's link test; events by decile of the propensity score; R² and
        the test for a trend of the residuals in that score.
    convergence, samplers, loo, posterior_predictive, missing_information
        Bayesian methods only.
    imputed_covariates
        What differs between imputed tables. The other attributes describe the first of them.
    """

    def __init__(self, models: Models, findings: Sequence[Finding]) -> None:
        self._models = models
        with np.errstate(all="ignore"):
            self.baseline = baseline(models)
            self.follow_up = follow_up_table(models)
            self.propensity = frames.propensity(models)
            self.overlap = frames.overlap(models)
            self.weights = frames.weight_summary(models)
            self.influential = influential(models)
            self.balance = frames.covariate_balance(models)
            self.propensity_fit = frames.propensity_fit(models)
            self.calibration = frames.calibration(models)
            self.outcome_fit = frames.outcome_fit(models)
            self.convergence = bayesian.convergence_table(models)
            self.samplers = bayesian.samplers(models)
            self.loo = bayesian.loo(models)
            self.posterior_predictive = bayesian.predictive(models, prior=False)
            self.missing_information = bayesian.missing_information(models)
            self.imputed_covariates = between_tables.variance_table(models)
            tables = {name: getattr(self, name) for name in TITLES}
            verdicts = [*between_tables.verdicts(models), *judge(models, tables, findings)]
        self.verdicts = frames.frame(verdicts, "topic status finding")
        self.verdict = (
            "No check found a fault that bears on this estimate, which does not prove the models."
        )
        if warned := [topic for topic, status, _ in in_words(self.verdicts) if status == "warning"]:
            self.verdict = f"Treat this estimate with caution. See: {', '.join(warned)}."

    def prior_predictive(self) -> pd.DataFrame:
        """Return the table of `posterior_predictive` for outcomes drawn from the prior."""
        return bayesian.predictive(self._models, prior=True)

    def compare_links(self, links: Sequence[str] = ("logit", "probit", "robit")) -> pd.DataFrame:
        """Rank the propensity model's links, such as ``"robit(nu=7)"``, by LOO."""
        return bayesian.compare_links(self._models, links)

    def compare_outcome_models(
        self, methods: Sequence[str | Method] = ("bayes-linear", "bayes-spline", "bayes-flex")
    ) -> pd.DataFrame:
        """Fit each method, such as ``"bayes-dr(family=gamma)"``, and rank them by LOO."""
        return bayesian.compare_outcome_models(self._models, listed(methods))

    def summary(self) -> str:
        """Return the verdicts and then every table, as text."""
        tables = [
            f"{title}\n{aligned([list(table), *table.to_numpy()], 1)}"
            for title, table in formatted(self).items()
        ]
        return printable("\n\n".join([self._verdicts(), *tables]))

    def _verdicts(self) -> str:
        lines = [hanging(f"{a:18}{b:10}", finding) for a, b, finding in in_words(self.verdicts)]
        return "\n".join([self.verdict, "", *lines])

    def __repr__(self) -> str:
        names = ", ".join(f".{name}" for name in TITLES if len(getattr(self, name)))
        where = hanging("", f"Tables: {names}. summary() prints them all.")
        return printable(f"{self._verdicts()}\n\n{where}" if names else self._verdicts())

    def _repr_html_(self) -> str:
        left = '<td style="text-align: left">'
        verdicts = "".join(
            f"<tr>{''.join(f'{left}{escape(said)}</td>' for said in row)}</tr>"
            for row in in_words(self.verdicts)
        )
        tables = "".join(
            f"<details><summary>{title}</summary>{table.to_html(index=False)}</details>"
            for title, table in formatted(self).items()
        )
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(self.verdict)}</b></p>'
            f"<table>{verdicts}</table>{tables}</div>"
        )


def formatted(diagnostics: Diagnostics) -> dict[str, pd.DataFrame]:
    """Return the tables that apply, by title, with every cell as text."""
    shown = {}
    for name, title in TITLES.items():
        table = getattr(diagnostics, name)
        if name == "balance":  # which is too wide for one
            between = table.filter(regex="^(arm|covariate|between_)")
            shown[_BETWEEN] = between.rename(columns=lambda key: key.removeprefix("between_"))
            table = table.drop(columns=between.columns[2:])
        shown[title] = table
    return {title: table.map(cell) for title, table in shown.items() if len(table)}


def cell(value: object) -> str:
    """Format a value to four digits, or as a whole number if it has more.

    >>> [cell(value) for value in (0.012345, 1.00049, 12345.6, float("nan"), 7)]
    ['0.01235', '1', '12,346', '-', '7']
    """
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return "-"
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e15 else f"{value:.4g}"

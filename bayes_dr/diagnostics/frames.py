"""The tables that every method has: overlap, weights, balance, and the fit of both models."""

from itertools import chain, product

import numpy as np
import pandas as pd

from bayes_dr.diagnostics import balance, between, misfit, positivity, weights
from bayes_dr.diagnostics.models import Models


def frame(rows: list[tuple], columns: str) -> pd.DataFrame:
    """Return a table that has its columns even if it has no rows."""
    return pd.DataFrame(rows, columns=columns.split())


def propensity(models: Models) -> pd.DataFrame:
    """Return the quantiles of the propensity score in each group; with several arms, of each."""
    sample, rows = models.sample, []
    several = len(sample.labels) > 2
    for of in range(not several, len(sample.labels)) if np.ptp(sample.group) else ():
        for group, label in enumerate(sample.labels):
            values = models.propensity[(models.target.sides == group) & models.target.units, of]
            if len(values):
                quantiles = np.quantile(values, [0, 0.05, 0.5, 0.95, 1])
                rows.append((sample.labels[of], label, len(values), *quantiles))
    return frame(rows, "chance_of group rows min q05 median q95 max")


def overlap(models: Models) -> pd.DataFrame:
    """Return, for each arm, how much of the population lies where its outcome is hardly seen."""
    rows = []
    for arm in models.incomplete:
        sparse, outside, _ = positivity.support(models, arm)
        counts = arm.seen.sum(), arm.lacking.sum(), outside.sum()
        rows.append((arm.label, *counts, arm.share(outside), arm.share(sparse)))
    return frame(rows, "arm shown lacking outside outside_share sparse_share")


def weight_summary(models: Models) -> pd.DataFrame:
    """Return, for each arm, how unequal the weights are."""
    measures = weights.effective_sample_size, weights.largest_share, weights.pareto_shape
    rows = [
        (arm.label, arm.seen.sum(), *(measure(arm.weights[arm.seen]) for measure in measures))
        for arm in models.incomplete
    ]
    return frame(rows, "arm rows effective_rows largest_share pareto_k")


def covariate_balance(models: Models) -> pd.DataFrame:
    """Compare each arm with the population and the other groups, before and after weighting."""
    rows: dict[int, list[tuple]] = {arm.index: [] for arm in models.incomplete}
    if rows:
        groups = between.groups_of(models)
        for name, x in balance.indicators(models.sample.covariates):
            pairs = groups.compared(x)
            for arm in models.incomplete:
                both = models.sample.weights * arm.seen, arm.weights
                differences = [balance.standardised_difference(x, w, arm.members) for w in both]
                ratios = [balance.variance_ratio(x, w, arm.members) for w in both]
                whole = np.array([differences, ratios, balance.ks_distances(x, both, arm.members)])
                mutual = between.farthest(pairs, arm.index)
                if not models.members_listed:  # totals give no spread, so take the sample's
                    centre = np.average(x, weights=arm.members)
                    whole[0] = [(np.average(x, weights=w) - centre) / groups.scale(x) for w in both]
                    whole[1:] = np.nan
                    if not models.sample.treatment:
                        mutual[1:] = np.nan
                rows[arm.index].append((arm.label, name, *whole.ravel(), *mutual.ravel()))
    names = map("".join, product(("", "between_"), between.MEASURES, ("_before", "_after")))
    return frame(list(chain(*rows.values())), f"arm covariate {' '.join(names)}")


def widest_gaps(table: pd.DataFrame, *, signed: bool) -> pd.DataFrame:
    """Return each covariate's largest difference between two groups, from `covariate_balance`.

    Only with two groups has it a sign to keep.
    """
    gaps = table.set_index("covariate")[["between_smd_before", "between_smd_after"]]
    return (gaps if signed else gaps.abs()).groupby(level=0, sort=False).max()


def propensity_fit(models: Models) -> pd.DataFrame:
    """Return the range of the deviance residuals, and Hinkley's test, for each regression."""
    rows = []
    for choice in models.choices():
        event, (no, yes) = choice.event[choice.rows], choice.probabilities[choice.rows].T
        residuals = misfit.deviance_residuals(event, np.where(event, yes, no))
        test = models.link_test(choice)
        rows.append((choice.event_name, residuals.min(), residuals.max(), test.statistic, test.p))
    return frame(rows, "event min_residual max_residual link_chi2 link_p")


def calibration(models: Models) -> pd.DataFrame:
    """Return the fitted and the actual share of events, by decile of the fitted probability."""
    rows = []
    for choice in models.choices():
        given = choice.event, choice.probabilities[:, 1], models.sample.weights
        for size, *shares in misfit.calibration(*(values[choice.rows] for values in given)):
            rows.append((choice.event_name, int(size), *shares))
    return frame(rows, "event rows fitted actual")


def outcome_fit(models: Models) -> pd.DataFrame:
    """Return, for each arm, the outcome model's R² and the test for a trend in its residuals."""
    sample, rows = models.sample, []
    for arm in models.incomplete if models.incomplete and models.prediction is not None else ():
        y = sample.y[arm.seen]
        explained = misfit.r_squared(y, y - models.residuals(arm), sample.weights[arm.seen])
        rows.append((arm.label, explained, *models.trend_test(arm)))
    return frame(rows, "arm r_squared trend_chi2 trend_df trend_p")

"""What is asked beyond the means over everyone, and where each value stands in `Estimate.asked`.

A domain is the rows of `subset` (everyone, if there is none), or one subgroup of them. There is a
value for each quantile, arm and domain, in that order of axes, with the domain of all rows first.
"""

from dataclasses import replace

import numpy as np

from bayes_dr.core.estimate import Estimate
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings


def replaces_means(sample: Sample, settings: Settings) -> bool:
    """Return whether the answer is anything but the means over everyone."""
    return settings.functional != "mean" or bool(sample.domains and sample.domains.subset)


def cells(sample: Sample, settings: Settings) -> np.ndarray:
    """Return the position of each value, (quantiles or 1, arms, domains)."""
    count = 1 + (len(sample.domains.levels) if sample.domains else 0)
    shape = len(settings.q) or 1, len(sample.arms), count
    return np.arange(np.prod(shape)).reshape(shape)


def domain_rows(sample: Sample, domain: int) -> np.ndarray:
    """Return which rows are in a domain."""
    if not sample.domains:
        return np.ones(sample.n, bool)
    return np.asarray(sample.domains.codes == domain - 1) if domain else sample.domains.inside


def degrees(sample: Sample, domain: int) -> float:
    """Return a domain's degrees of freedom: by the design, or by its outcomes in each arm."""
    rows = domain_rows(sample, domain)
    if sample.survey:
        return sample.survey.degrees_within(rows)
    seen = min(int(np.count_nonzero(rows & sample.seen(arm))) for arm in sample.arms)
    return max(seen - 1, 1) if seen else np.inf  # then the y-model speaks, and it saw every row


def shown(sample: Sample, arm: int) -> str:
    """Name the rows that show an arm's outcome."""
    if sample.treatment is None:
        return "respondents"
    return f"observed rows with {sample.treatment} = {sample.labels[arm]}"


def part(estimate: Estimate, positions: np.ndarray) -> Estimate:
    """Return some of the values of `Estimate.asked`."""
    covariance, draws, limits = estimate.covariance, estimate.draws, estimate.limits
    return replace(
        estimate,
        means=estimate.means[positions],
        covariance=None if covariance is None else covariance[np.ix_(positions, positions)],
        draws=None if draws is None else draws[:, positions],
        limits=None if limits is None else limits[positions],
        influence=None,
    )

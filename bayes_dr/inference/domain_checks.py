"""Reasons to doubt the value of a subset, a subgroup or a quantile, each of which is named."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.special import ndtri

from bayes_dr.core.domains import SUBSET, observed_rows, partitions, subgroups
from bayes_dr.core.estimands import EVERYONE, Estimand, targets
from bayes_dr.core.estimates import Estimates
from bayes_dr.core.findings import Finding, Findings, note, warning
from bayes_dr.core.partition import Partition
from bayes_dr.core.quantities import answer_layout, estimands_in
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.estimators.domains import ArmRows
from bayes_dr.inference.blocks import Evaluator
from bayes_dr.io.columns import listing

FEWEST_ROWS = 10
FEWEST_EFFECTIVE = 15
FEWEST_CLUSTERS = 5
FEWEST_EVENTS = 5
LARGEST_SKEWNESS = 0.3  # of a mean; Cochran's rule for a normal interval allows 0.2
_NARROW = "so an interval there may be much too narrow."

# A finding's code, which domains it is about, and its text, which goes on from "For these, "
Failure = tuple[str, np.ndarray, str]


def check_domains(
    sample: Sample,
    settings: Settings,
    evaluator: Evaluator,
    estimates: Estimates,
    cut_short: Iterable[Estimand],
) -> Findings:
    """Return the findings. `cut_short` are the quantiles whose interval runs past the outcomes."""
    findings = Findings(_impossible(sample, settings, estimates))
    for q in settings.q:
        text = (
            f"too few outcomes lie beyond the {q:g} quantile. Its interval stops at the most "
            "extreme one, and is too short on that side."
        )
        findings += _naming(
            sample, "thin-tail", (x for x in cut_short if x.functional.q == q), text
        )
    for domains in partitions(sample):
        if domains.first == EVERYONE or (domains.codes == 0).all():  # as the other checks see it
            continue
        arms = [evaluator.rows(target, domains) for target in targets(sample, settings)]
        for rows in arms:
            for code, failed, text in (*_thin(settings, rows, domains), *_biased(rows, domains)):
                names = np.compress(failed, domains.names).tolist()
                findings += _about(names, code, text)
        findings += _unmodelled(sample, arms, domains)
    size = sample.size * sample.weight_unit
    if settings.functional == "total" and size <= 1.01 * sample.in_sample.sum():
        findings.note(
            "total-of-the-rows",
            f"The rows' weights count only {size:,.0f} members, so this is the total of so many, "
            "with the uncertainty of a sample. For a population's total, give `weights` that add "
            "up to its size.",
        )
    return findings


def _about(names: list[str], code: str, text: str) -> list[Finding]:
    return [warning(code, f"For {listing(names, 20)}, {text}", domains=names)] if names else []


def _naming(sample: Sample, code: str, estimands: Iterable[Estimand], text: str) -> list[Finding]:
    names = {EVERYONE: "everyone", SUBSET: partitions(sample)[0].names[0], **subgroups(sample)}
    return _about([names[domain] for domain in sorted({x.domain for x in estimands})], code, text)


def _impossible(sample: Sample, settings: Settings, estimates: Estimates) -> Iterator[Finding]:
    """Warn of a mean that is out of range, and of a ratio that has no meaning."""
    reported = estimates.select(
        x for x in estimands_in(answer_layout(sample, settings)) if not x.overall
    )
    low, high = sample.outcome_range
    high = high if settings.functional == "mean" else np.inf
    slack = 1e-9 * np.abs(sample.y[sample.observed]).max()
    outside = (reported.values < low - slack) | (reported.values > high + slack)
    yield from _naming(
        sample,
        "estimate-out-of-range",
        (
            x
            for x, out in zip(reported.labels, outside, strict=True)
            if out and x.domain != EVERYONE
        ),
        f"an estimate is outside the range of {sample.outcome_name!r}. Large weights or "
        "extrapolation have carried it there. Merge small subgroups.",
    )
    if settings.scale != "difference":
        upper = np.inf if settings.scale == "ratio" else 1
        drawn = reported.values[None] if reported.draws is None else reported.draws
        at_edge = ((drawn <= slack) | (drawn >= upper - slack)).any(axis=0)
        yield from _naming(
            sample,
            "unstable-ratio",
            (x for x, edge in zip(reported.labels, at_edge, strict=True) if edge),
            f"an arm's value is or may be at the edge of its range, so the {settings.scale} there "
            "is undefined or unstable. Use scale='difference'.",
        )


def _thin(settings: Settings, rows: ArmRows, domains: Partition) -> Iterator[Failure]:
    """Find the domains whose outcomes are none, few, alike, in few clusters or very skewed."""
    sample, who = rows.sample, observed_rows(rows.sample, rows.arm)
    weights, count = rows.weights(domains) * rows.seen, domains.add(1.0 * rows.seen)
    borrows = rows.prediction is not None and rows.odds_weights is None  # from the other domains
    few = (_effective(weights, domains) < FEWEST_EFFECTIVE) & (not borrows or bool(settings.q))
    text = f"there are no {who}. The estimate there rests on the outcome model alone."
    yield "domain-without-outcomes", count == 0, text
    text = f"the {who} have an effective sample size below {FEWEST_EFFECTIVE}, {_NARROW}"
    yield "few-rows", few, f"{text} Merge small subgroups."

    judged = ~few & (count > 0)  # the domains that are left to find fault with
    with np.errstate(invalid="ignore", divide="ignore"):
        means = np.nan_to_num(domains.add(weights * rows.y) / domains.add(weights))
    spread = domains.add((weights * (rows.y - domains.spread(means))) ** 2) ** 0.5
    alike = spread <= 1e-12 * domains.add(np.abs(weights * rows.y))
    if not borrows:
        # The total of a known constant counts members, and its error is that of their number.
        complete = domains.add(rows.members.value * ~rows.seen) == 0
        counts_members = complete & (means != 0) & (settings.functional == "total")
        text = f"the {who} all have the same outcome, {_NARROW}"
        yield "constant-outcome", judged & alike & ~counts_members, text
        members = rows.members.value
        census = sample.survey and sample.survey.certain[members > 0].all()
        text = f"the members have an effective sample size below {FEWEST_EFFECTIVE}"
        small = _effective(members, domains) < FEWEST_EFFECTIVE
        yield "few-members", judged & small & (not census), f"{text}, {_NARROW}"

    y, judged = rows.y[rows.seen], judged & ~alike
    if not settings.q and len(np.unique(y)) > 2:
        heavy = np.abs(_skewness(rows, weights, domains)) > LARGEST_SKEWNESS
        text = (
            f"the outcomes of the {who} have too heavy a tail for so few, and the true mean lies "
            "beyond the interval more often than its level says."
        )
        yield "heavy-tail", judged & heavy & (count >= FEWEST_ROWS), text
    elif not settings.q and not borrows:
        events = domains.add(1.0 * rows.seen * (rows.y == y.max()))
        rare = np.minimum(events, count - events) < FEWEST_EVENTS
        text = f"fewer than {FEWEST_EVENTS} {who} have the rarer outcome, {_NARROW}"
        yield "few-events", judged & rare, text
    if sample.survey and sample.survey.clustered:
        pairs = np.column_stack([domains.codes + 1, sample.survey.unit])[rows.seen]
        clusters = np.bincount(np.unique(pairs, axis=0)[:, 0], minlength=len(count) + 1)[1:]
        text = f"the {who} come from fewer than {FEWEST_CLUSTERS} clusters, {_NARROW}"
        yield "few-clusters", (clusters > 0) & (clusters < FEWEST_CLUSTERS), text


def _effective(weights: np.ndarray, domains: Partition) -> np.ndarray:
    """Return each domain's effective sample size, by Kish's formula; NaN without any weight."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.round(domains.add(weights) ** 2 / domains.add(weights**2), 9)


def _skewness(rows: ArmRows, weights: np.ndarray, domains: Partition) -> np.ndarray:
    """Return about the skewness of each domain's weighted mean."""
    m = 0 if rows.prediction is None else rows.prediction.value
    mass = weights if rows.prediction is None else rows.members.value
    totals = mass * m + weights * (rows.y - m)
    with np.errstate(invalid="ignore", divide="ignore"):
        parts = totals - mass * domains.spread(domains.add(totals) / domains.add(mass))
        return np.asarray(domains.add(parts**3) / domains.add(parts**2) ** 1.5)


def _biased(rows: ArmRows, domains: Partition) -> Iterator[Failure]:
    """Find where a regression's residuals do not average 0, or unscaled weights miss the size."""
    who = observed_rows(rows.sample, rows.arm)
    if rows.odds_weights is not None:
        excess = rows.known.value + rows.odds_weights.value - rows.members.value
        modelled = not np.array_equal(rows.odds_weights.value, rows.cases.value * rows.seen)
        text = (
            f"the weights of the {who} do not add up to the number that they stand for, so the "
            "propensity model is wrong there and the estimate may be biased. Give `propensity` "
            "terms for that, or use method='wls'."
        )
        yield (
            "propensity-model-misfit",
            _far_from_zero(excess, domains) & rows.keeps_terms(domains) & modelled,
            text,
        )
    elif rows.prediction is not None:
        residuals = rows.cases.value * rows.seen * (rows.y - rows.prediction.value)
        inexact = np.abs(residuals).max() > 1e-9 * np.abs(rows.y).max()
        text = (
            f"the outcome model misses the mean outcome of the {who}, so the estimate there is "
            "biased. Give it terms for that, or use a doubly robust method."
        )
        yield "outcome-model-misfit", _far_from_zero(residuals, domains) & inexact, text


def _far_from_zero(values: np.ndarray, domains: Partition) -> np.ndarray:
    """Return in which domains the values do not average 0, allowing for their number."""
    limit = ndtri(1 - 0.005 / len(domains.names))
    return np.asarray(np.abs(domains.add(values)) > limit * domains.add(values**2) ** 0.5)


def _unmodelled(sample: Sample, arms: list[ArmRows], domains: Partition) -> Iterator[Finding]:
    """Say what the models know of the columns that make these domains."""
    modelled = [rows for rows in arms if not np.array_equal(rows.known.value, rows.members.value)]
    if not modelled:
        return
    regression, grouped = modelled[0].odds_weights is None, sample.outcome.groupings.keys()
    used = {each.name for each in sample.covariates if each.in_outcome or not regression} | grouped
    if regression and (shrunk := grouped & domains.columns):
        yield note(
            "subgroups-pooled",
            f"The subgroups of {listing(sorted(shrunk))} are partially pooled: each is drawn "
            "toward what the covariates predict, the more so the fewer outcomes it has.",
        )
    absent = listing(name for name in domains.columns if name not in used)
    if absent and regression:
        yield warning(
            "domain-not-in-model",
            f"The models do not include {absent}, and this method has no correction within "
            "subgroups, so it hides any difference that the other covariates do not explain. Add "
            "that to the formula, or use a doubly robust method.",
        )
    elif absent:
        text = (
            f"The models do not include {absent}. Add that if it may bear on which rows show "
            "the outcome."
        )
        yield note("domain-not-in-model", text)
    elif regression and sample.pooled and domains.first != SUBSET:
        yield warning(
            "domain-not-in-model",
            "One outcome model serves all arms, and this method has no correction within "
            "subgroups, so their effects differ only as the formula lets them. Give it their "
            "products with the treatment, or use a doubly robust method.",
        )

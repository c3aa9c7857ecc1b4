"""Positivity: the members of the target population that no row showing their outcome resembles.

Rare levels, separation and extreme propensity scores are one cause, and so make one finding.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayes_dr.core.design import Design
from bayes_dr.core.findings import Finding, warning
from bayes_dr.core.sample import Sample
from bayes_dr.core.text import count, percent, series
from bayes_dr.diagnostics.models import Arm, Models
from bayes_dr.formula.design import COLLINEAR
from bayes_dr.formula.support import unsupported
from bayes_dr.io.columns import listing

SPARSE_SHARE, _OUTSIDE_SHARE, _HOPELESS_SHARE = 0.05, 0.15, 0.25  # of the population
_MOST_LEVELS = 3  # of one column, that are named


class Support(NamedTuple):
    """The members that lack an arm's outcome and that few or no rows showing it resemble."""

    sparse: np.ndarray  # (n,) bool: a row like them would have over `limit` times the mean weight
    outside: np.ndarray  # (n,) bool: their propensity is beyond the range of the rows that show it
    limit: float


class Gap(NamedTuple):
    """The rows in which one arm's mean is extrapolated, and why."""

    arm: Arm
    rows: np.ndarray  # (n,) bool
    reason: str
    partial: bool = False  # whether they have counterparts, though too few


def support(models: Models, arm: Arm) -> Support:
    """Find where an arm's mean rests on extrapolation."""
    mean_weight = arm.members.sum() / (models.sample.weights @ arm.seen)
    # Where few rows respond at all, a small propensity is no sign of trouble in itself.
    limit = max(20, 10 * mean_weight)
    shown = arm.probability[arm.seen]
    low, high = shown.min() * (1 - 1e-9), shown.max() * (1 + 1e-9)
    return Support(
        sparse=arm.lacking & (arm.inverse_weight > limit),
        outside=arm.lacking & ((arm.probability < low) | (arm.probability > high)),
        limit=limit / mean_weight,
    )


def overlap(models: Models) -> Iterator[Finding]:
    """Check that the whole of the target population has counterparts in each arm."""
    if models.irreconcilable:
        yield warning(
            "population-irreconcilable",
            "No probabilities of being in the sample reconcile it with the population. Either part "
            "of the population has no counterpart in the sample, or the sample has more rows of "
            "some kind than the population has units. Check both tables' units, codes and weights.",
        )
    # A frequentist outcome model with a term that it cannot estimate says so itself.
    imputed = models.incomplete if models.estimate.posterior else []
    faults = {arm: fault for arm in imputed if (fault := _fault(models.sample, arm))}
    unpredictable = {arm: _unpredictable(models.sample, arm) for arm in faults}
    widest = max((arm.share(rows) for arm, rows in unpredictable.items()), default=0)
    if not 0 < widest <= _HOPELESS_SHARE:  # so the fault is the model's, not that of a few rows
        for fault in dict.fromkeys(faults.values()):
            yield warning("unsupported-terms", f"{fault} The prior decides the imputations there.")
    if models.settings.estimand == "ato" and models.common_ground < 0.1:
        yield warning(
            "poor-overlap",
            "There is almost no overlap: the covariates tell the arms apart nearly perfectly, so "
            "the data cannot support even the ATO.",
        )
        return
    each = (_gap(models, arm, unpredictable.get(arm, False)) for arm in models.incomplete)
    if gaps := list(filter(None, each)):
        yield _extrapolation(models, gaps)


def _gap(models: Models, arm: Arm, unpredictable: np.ndarray | bool) -> Gap | None:
    """Return the widest failure of positivity in one arm, with the rows that are ruled out."""
    ruled_out = models.separated(arm) | unpredictable
    sparse, outside, limit = support(models, arm)
    thin, impossible = arm.share(sparse), arm.share(ruled_out)
    if thin > SPARSE_SHARE and impossible <= max(thin / 2, SPARSE_SHARE):
        reason = f"{arm.who} like {{}} have weights above {limit:.0f} times the mean"
        return Gap(arm, sparse | ruled_out, reason, partial=True)
    if arm.share(outside & ~ruled_out) > _OUTSIDE_SHARE and outside.sum() >= 20:
        reason = f"the propensity scores of {{}} lie outside the range of the {arm.who}"
        return Gap(arm, outside | ruled_out, reason)
    if not ruled_out.any():
        return None
    return Gap(arm, ruled_out, f"the covariates separate {{}} perfectly from the {arm.who}")


def _extrapolation(models: Models, gaps: list[Gap]) -> Finding:
    """Return one finding for the gaps of all arms."""
    sample, rows = models.sample, np.any([gap.rows for gap in gaps], axis=0)
    what = f"the {models.settings.estimand.upper()}" if sample.treatment else "the mean"
    share = gaps[0].arm.share(rows)
    hopeless = max(gap.arm.share(gap.rows) for gap in gaps) > _HOPELESS_SHARE
    start = "There is no overlap"
    if any(gap.partial for gap in gaps):
        start = "The overlap is very poor" if hopeless else "The overlap is poor"
    reasons = [
        gap.reason.replace("{}", f"{gap.rows.sum():,} of them" if gaps[1:] else "them", 1)
        for gap in gaps
    ]
    sentences = [
        f"{start} for {count(rows.sum(), 'row')} ({percent(share)} of the population): "
        f"{'; '.join(reasons)}."
    ]
    cure = f"Keep only the kinds of row that overlap{models.target.restricting}."
    if columns := _columns(sample, gaps):
        named = [
            f"{name!r} (level {listing(levels, _MOST_LEVELS)})" if levels else repr(name)
            for name, levels in columns.items()
        ]
        sentences.append(f"They are set apart by {series(named)}.")
        cure = f"Merge rare levels, or k{cure[1:]}" if any(columns.values()) else cure
    if hopeless:
        sentences.append(f"The data cannot support {what}: any estimate of it is an extrapolation.")
    else:
        sentences.append(f"That part of {what} is an extrapolation.")
    return warning(
        "poor-overlap",
        " ".join([*sentences, cure]),
        rows=int(rows.sum()),
        share=share,
        columns=tuple(columns),
        exposure=_exposure(sample, gaps),
    )


def _exposure(sample: Sample, gaps: list[Gap]) -> float:
    """Return the extrapolated share of the answer that has most of it for its standard error.

    A domain that is a fraction f of the population has about 1 / √f times the whole's standard
    error, so its own share counts √f times.
    """
    members = gaps[0].arm.members / gaps[0].arm.members.sum()
    extrapolated = members * np.sum([gap.rows for gap in gaps], axis=0)
    if not (domains := sample.domains):
        return float(extrapolated.sum())
    codes = np.where(domains.inside, 0, -1) if domains.codes is None else domains.codes
    parts, sizes = (np.bincount(codes + 1, x)[1:] for x in (extrapolated, members))
    parts, sizes = np.append(parts, parts.sum()), np.append(sizes, sizes.sum())
    return float(np.max(parts[sizes > 0] / np.sqrt(sizes[sizes > 0]), initial=0))


def _fault(sample: Sample, arm: Arm) -> str | None:
    """Say why the outcome model's rows do not determine it for all members, if they do not."""
    if sample.pooled:
        return unsupported(
            sample, sample.outcome, sample.observed, arm.members > 0, "rows with an outcome"
        )
    return unsupported(sample, sample.outcome, arm.seen, arm.members > 0, arm.who)


def _unpredictable(sample: Sample, arm: Arm) -> np.ndarray:
    """Return the members for which those rows leave the outcome model undetermined, (n,) bool."""
    return _beyond_span(sample.outcome, sample.observed if sample.pooled else arm.seen, arm)[0]


def _beyond_span(design: Design, fitted: np.ndarray, arm: Arm) -> tuple[np.ndarray, np.ndarray]:
    """Return the members whose terms no combination of `fitted` rows gives, and the directions.

    They are (n,) bool, and the part of each that is orthogonal to the fitted rows, (members, p).
    """
    x = design.matrix[fitted]
    variances, directions = np.linalg.eigh(x.T @ x / len(x))
    unseen = directions[:, variances < COLLINEAR / len(variances)]
    coordinates = design.at(arm.index) @ unseen
    rows = arm.lacking & (np.abs(coordinates) > 1e-4).any(axis=1)
    return rows, coordinates[rows] @ unseen.T


def _columns(sample: Sample, gaps: list[Gap]) -> dict[str, list[str]]:
    """Return every column that sets a gap's rows apart, with its levels that an arm lacks."""
    columns: dict[str, list[str]] = {}
    for arm, rows, *_ in gaps:
        unexplained = rows.copy()
        for covariate in (each for each in sample.covariates if each.levels):
            values = covariate.values
            absent = np.setdiff1d(values[rows], values[arm.seen | (arm.lacking & ~rows)])
            unexplained &= ~np.isin(values, absent)
            for code in absent:
                columns.setdefault(covariate.name, []).append(covariate.levels[code])
        for design in dict.fromkeys(sample.designs.values()) if unexplained.any() else ():
            if design.by_arm or arm.seen.sum() < len(design.names):
                continue  # then one arm's rows do not span its terms, whatever the columns
            beyond, parts = _beyond_span(design, arm.seen, arm)
            sizes = np.abs(parts[unexplained[beyond], 1:]).max(axis=0, initial=0)
            for j in np.flatnonzero(sizes > 1e-3 * sizes.max(initial=0)):
                columns.setdefault(re.sub(r"\[T\..*?\]", "", design.names[j + 1]), [])
    return {name: list(dict.fromkeys(levels)) for name, levels in columns.items()}

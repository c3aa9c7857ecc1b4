"""Positivity: the members of the target population that no row showing their outcome resembles.

Rare levels, separation and extreme propensity scores are one cause, and so make one finding.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayes_dr.core.design import Design
from bayes_dr.core.findings import Finding, warning
from bayes_dr.core.sample import Sample
from bayes_dr.core.text import count, percent
from bayes_dr.diagnostics.models import Arm, Models
from bayes_dr.formula.support import Gap, confounded_treatment, find_gap, unsupported
from bayes_dr.io.columns import listing

SPARSE_SHARE, _OUTSIDE_SHARE, _HOPELESS_SHARE = 0.05, 0.15, 0.25  # of the population
_MOST_CAUSES = 3  # that get a sentence each, with their levels


class Support(NamedTuple):
    """The members that lack an arm's outcome and that few or no rows showing it resemble."""

    sparse: np.ndarray  # (n,) bool: a row like them would have over `limit` times the mean weight
    outside: np.ndarray  # (n,) bool: their propensity is beyond the range of the rows that show it
    limit: float


class Failure(NamedTuple):
    """The rows in which one arm's mean is extrapolated, and why."""

    arm: Arm
    rows: np.ndarray  # (n,) bool
    reason: str  # with "{}" where the rows are named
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
    faults = dict.fromkeys(_unidentified(models, arm) for arm in models.incomplete)
    for fault in filter(None, faults):
        yield warning("unsupported-terms", f"{fault} The prior decides the imputations there.")
    if models.settings.estimand == "ato" and models.common_ground < 0.1:
        yield warning(
            "poor-overlap",
            "There is almost no overlap: the covariates tell the arms apart nearly perfectly, so "
            "the data cannot support even the ATO.",
        )
        return
    if failures := [each for arm in models.incomplete if (each := _failure(models, arm))]:
        yield _extrapolation(models, failures)


def _fitted_rows(sample: Sample, arm: Arm) -> tuple[np.ndarray, str]:
    """Return the rows that an arm's outcome model is fitted to, (n,) bool, and their name."""
    return (sample.observed, "rows with an outcome") if sample.pooled else (arm.seen, arm.who)


def _unidentified(models: Models, arm: Arm) -> str | None:
    """Say why the data do not identify the outcome model. Maximum likelihood refuses that."""
    if not models.fit.posterior:
        return None
    sample, (rows, who) = models.sample, _fitted_rows(models.sample, arm)
    if rows.sum() < len(sample.outcome.names):
        return unsupported(sample, sample.outcome, rows, arm.lacking, who)
    return confounded_treatment(sample, sample.outcome, rows, who)


def _gap(sample: Sample, design: Design, arm: Arm, needed: np.ndarray) -> Gap | None:
    """Return the levels and directions of these members that the rows of a model lack."""
    rows, who = _fitted_rows(sample, arm) if design is sample.outcome else (arm.seen, arm.who)
    if rows.sum() < len(design.names):  # then no column is more at fault than another
        return None
    return find_gap(sample, design, rows, {arm.index: needed}, who)


def _failure(models: Models, arm: Arm) -> Failure | None:
    """Return the widest failure of positivity in one arm, with the rows that are ruled out."""
    sample, ruled_out = models.sample, models.separated(arm)
    if models.fit.posterior and (gap := _gap(sample, sample.outcome, arm, arm.lacking)):
        ruled_out |= gap.rows
    sparse, outside, limit = support(models, arm)
    thin, impossible = arm.share(sparse), arm.share(ruled_out)
    if thin > SPARSE_SHARE and impossible <= max(thin / 2, SPARSE_SHARE):
        reason = f"{arm.who} like {{}} have weights above {limit:.0f} times the mean"
        return Failure(arm, sparse | ruled_out, reason, partial=True)
    if arm.share(outside & ~ruled_out) > _OUTSIDE_SHARE and outside.sum() >= 20:
        reason = f"the propensity scores of {{}} lie outside the range of the {arm.who}"
        return Failure(arm, outside | ruled_out, reason)
    if not ruled_out.any():
        return None
    return Failure(arm, ruled_out, f"the covariates separate {{}} perfectly from the {arm.who}")


def _extrapolation(models: Models, failures: list[Failure]) -> Finding:
    """Return one finding for the failures in all arms."""
    sample, rows = models.sample, np.any([each.rows for each in failures], axis=0)
    what = f"the {models.settings.estimand.upper()}" if sample.treatment else "the mean"
    share = failures[0].arm.share(rows)
    hopeless = max(each.arm.share(each.rows) for each in failures) > _HOPELESS_SHARE
    start = "There is no overlap"
    if any(each.partial for each in failures):
        start = "The overlap is very poor" if hopeless else "The overlap is poor"
    reasons = [
        each.reason.replace("{}", f"{each.rows.sum():,} of them" if failures[1:] else "them", 1)
        for each in failures
    ]
    sentences = [
        f"{start} for {count(rows.sum(), 'row')} ({percent(share)} of the population): "
        f"{'; '.join(reasons)}."
    ]
    cure = f"Keep only the kinds of row that overlap{models.target.restricting}."
    designs = dict.fromkeys(sample.designs.values())
    candidates = (
        _gap(sample, design, each.arm, each.rows) for each in failures for design in designs
    )
    gaps = list(filter(None, candidates))
    columns = tuple(dict.fromkeys(name for gap in gaps for name in gap.columns))
    causes = dict.fromkeys(cause for gap in gaps for cause in gap.causes)
    if len(causes) > _MOST_CAUSES:
        sentences.append(f"They have rare values of {listing(columns, len(columns))}.")
    else:
        sentences += causes
    if columns:
        cure = f"Merge rare levels or remove the terms, or k{cure[1:]}"
    if hopeless:
        sentences.append(f"The data cannot support {what}: any estimate of it is an extrapolation.")
    else:
        sentences.append(f"That part of {what} is an extrapolation.")
    return warning(
        "poor-overlap",
        " ".join([*sentences, cure]),
        rows=int(rows.sum()),
        share=share,
        columns=columns,
        exposure=_exposure(sample, failures),
    )


def _exposure(sample: Sample, failures: list[Failure]) -> float:
    """Return the extrapolated share of the answer that has most of it for its standard error.

    A domain that is a fraction f of the population has about 1 / √f times the whole's standard
    error, so its own share counts √f times.
    """
    members = failures[0].arm.members / failures[0].arm.members.sum()
    extrapolated = members * np.sum([each.rows for each in failures], axis=0)
    if not (domains := sample.domains):
        return float(extrapolated.sum())
    codes = np.where(domains.inside, 0, -1) if domains.codes is None else domains.codes
    parts, sizes = (np.bincount(codes + 1, x)[1:] for x in (extrapolated, members))
    parts, sizes = np.append(parts, parts.sum()), np.append(sizes, sizes.sum())
    return float(np.max(parts[sizes > 0] / np.sqrt(sizes[sizes > 0]), initial=0))

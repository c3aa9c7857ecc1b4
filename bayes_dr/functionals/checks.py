"""Reasons to doubt the value of a subset, a subgroup or a quantile, each of which is named."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from bayes_dr.core.asked import cells
from bayes_dr.core.estimate import Estimate
from bayes_dr.core.partition import Partition
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.diagnostics.intervals import FEWEST_CLUSTERS, FEWEST_ROWS, LARGEST_SKEWNESS
from bayes_dr.functionals.rows import Rows
from bayes_dr.io.columns import listing

FEWEST_EFFECTIVE = 15


def remarks(
    sample: Sample,
    settings: Settings,
    asked: Estimate,
    arms: Sequence[Rows],
    parts: list[Partition],
) -> tuple[list[str], list[str]]:
    """Return the warnings and the notes."""
    warnings = _impossible(sample, settings, asked)
    for groups in (groups for groups in parts if groups.names[0]):
        for rows in arms:
            warnings += _thin(sample, settings, rows, groups)
            if rows.prediction is not None and rows.standing is None:
                warnings += _misfit(rows, groups)
            elif rows.standing is not None and rows.own_in_groups:
                warnings += _miscounted(rows, groups)
    notes, counted = (
        [],
        sample.population or (sample.survey and sample.survey.size > 1.01 * sample.n),
    )
    if settings.functional == "total" and not counted:
        size = sample.survey.size if sample.survey else sample.n
        notes.append(
            f"The rows' weights count only {size:,.0f} members, so this is the total of so many, "
            "with the uncertainty of a sample. For a population's total, give `weights` that add "
            "up to its size."
        )
    modelled = [rows for rows in arms if not np.array_equal(rows.known.value, rows.members.value)]
    if not (sample.domains and modelled):
        return warnings, notes
    regression = modelled[0].standing is None
    used = {each.name for each in sample.covariates if each.in_outcome or not regression}
    used |= {*sample.outcome.groupings}
    if regression and (shrunk := {*sample.domains.by} & {*sample.outcome.groupings}):
        notes.append(
            f"The subgroups of {listing(sorted(shrunk))} are partially pooled: each is drawn "
            "toward what the covariates predict, the more so the fewer outcomes it has."
        )
    if absent := [name for name in sample.domains.columns if name not in used]:
        said = f"The models do not include {listing(absent)}"
        if regression:
            warnings.append(
                f"{said}, and this method has no correction within subgroups, so it hides any "
                "difference that the other covariates do not explain. Add that to the formula, or "
                "use a doubly robust method."
            )
        else:
            notes.append(f"{said}. Add that if it may bear on which rows show the outcome.")
    elif regression and sample.pooled and sample.domains.by:
        warnings.append(
            "One y-model serves all arms, and this method has no correction within subgroups, so "
            "their effects differ only as the formula lets them. Give it their products with the "
            "treatment, or use a doubly robust method."
        )
    return warnings, notes


def _named(names: Sequence[str], chosen: np.ndarray, sentence: str) -> list[str]:
    """Return the sentence with the chosen names in its place for them, if there are any."""
    listed = listing(np.array(names, dtype=object)[chosen], 20)
    return [sentence.replace("{names}", listed, 1)] if chosen.any() else []


def _thin(sample: Sample, settings: Settings, rows: Rows, groups: Partition) -> list[str]:
    """Warn of groups whose outcomes are none, few, alike, in few clusters or very skewed."""
    weights, count = rows.weights(groups) * rows.seen, groups.add(1.0 * rows.seen)
    with np.errstate(invalid="ignore", divide="ignore"):
        size = groups.add(rows.members.value) ** 2 / groups.add(rows.members.value**2)
        worth = groups.add(weights) ** 2 / groups.add(weights**2)
        means = np.nan_to_num(groups.add(weights * rows.y) / groups.add(weights))
        parts = weights * (rows.y - groups.spread(means))
        spread, parts = groups.add(parts**2) ** 0.5, _parts(rows, weights, groups)
        skewness = groups.add(parts**3) / groups.add(parts**2) ** 1.5
    pooled = rows.prediction is not None and rows.standing is None  # so it borrows from the others
    few = (worth < FEWEST_EFFECTIVE - 1e-9) & (not pooled or bool(settings.q))
    alike = ~few & (count > 0) & (spread <= 1e-12 * groups.add(np.abs(weights * rows.y)))
    narrow = "so an interval there may be much too narrow."
    found = {
        f"There are no {rows.who} for {{names}}. The estimate there rests on the y-model alone, "
        "and nothing checks it.": count == 0,
        f"For {{names}}, the {rows.who} number fewer than {FEWEST_EFFECTIVE} or have weights that "
        f"make them count as so few, {narrow} Merge small subgroups.": few,
        f"For {{names}}, the {rows.who} all have the same outcome, {narrow}": alike & (not pooled),
    }
    if not (sample.population and sample.survey and sample.survey.fraction[-1] == 1):  # a census
        said = (
            f"For {{names}}, the rows that are averaged over count as fewer than {FEWEST_EFFECTIVE}"
        )
        found[f"{said}, {narrow}"] = (
            (size < FEWEST_EFFECTIVE - 1e-9) & ~few & (count > 0) & (not pooled)
        )
    if not settings.q and len(np.unique(rows.y[rows.seen])) > 2:
        heavy = (np.abs(skewness) > LARGEST_SKEWNESS) & ~few & ~alike & (count >= FEWEST_ROWS)
        found[
            f"For {{names}}, the outcomes of the {rows.who} have too heavy a tail for so few, and "
            "the true mean lies beyond the interval more often than its level says."
        ] = heavy
    elif not settings.q:
        y = rows.y[rows.seen]
        events = groups.add(1.0 * rows.seen * (rows.y == y.max()))
        rare = (np.minimum(events, count - events) < 5) & ~few & ~alike & (count > 0)
        found[f"For {{names}}, fewer than 5 {rows.who} have the rarer outcome, {narrow}"] = rare & (
            not pooled
        )
    if sample.survey and sample.survey.clustered:
        reached = np.unique(
            np.column_stack([groups.codes + 1, sample.survey.unit])[rows.seen], axis=0
        )
        clusters = np.bincount(reached[:, 0], minlength=len(count) + 1)[1:]
        said = f"For {{names}}, the {rows.who} come from fewer than {FEWEST_CLUSTERS} clusters"
        found[f"{said}, {narrow}"] = (clusters > 0) & (clusters < FEWEST_CLUSTERS)
    return [text for each, chosen in found.items() for text in _named(groups.names, chosen, each)]


def _parts(rows: Rows, weights: np.ndarray, groups: Partition) -> np.ndarray:
    """Return about each row's part in the error of its group's weighted mean."""
    m = 0 if rows.prediction is None else rows.prediction.value
    mass = weights if rows.prediction is None else rows.members.value
    totals = mass * m + weights * (rows.y - m)
    return np.asarray(totals - mass * groups.spread(groups.add(totals) / groups.add(mass)))


def _misfit(rows: Rows, groups: Partition) -> list[str]:
    """Warn where a regression's residuals do not average 0."""
    assert rows.prediction is not None
    residuals = rows.cases.value * rows.seen * (rows.y - rows.prediction.value)
    off = _far_from_zero(residuals, groups)
    return _named(
        groups.names,
        off & (np.abs(residuals).max() > 1e-9 * np.abs(rows.y).max()),
        f"For {{names}}, the y-model misses the mean outcome of the {rows.who}, so the estimate "
        "there is biased. Give it terms for that, or use a doubly robust method.",
    )


def _miscounted(rows: Rows, groups: Partition) -> list[str]:
    """Warn where the weights of a method that takes them as they are do not add up to the size."""
    assert rows.standing is not None
    excess = rows.known.value + rows.standing.value - rows.members.value
    return _named(
        groups.names,
        _far_from_zero(excess, groups),
        f"For {{names}}, the weights of the {rows.who} do not add up to the number that they stand "
        "for, so the π-model is wrong there and the estimate may be biased. Give `propensity` "
        "terms for that, or use method='wls'.",
    )


def _far_from_zero(values: np.ndarray, groups: Partition) -> np.ndarray:
    """Return in which groups the values do not average 0, allowing for the number of groups."""
    limit = ndtri(1 - 0.005 / len(groups.names))
    return np.asarray(np.abs(groups.add(values)) > limit * groups.add(values**2) ** 0.5)


def _domains(sample: Sample) -> list[str]:
    if not sample.domains:
        return ["everyone"]
    return [sample.domains.subset or "everyone", *sample.domains.names]


def _impossible(sample: Sample, settings: Settings, asked: Estimate) -> list[str]:
    """Warn of a mean that is out of range, and of a ratio that has no meaning."""
    names, values = _domains(sample), asked.means[cells(sample, settings)]
    y = sample.y[sample.observed]
    (low, high), slack = sample.outcome_range, 1e-9 * np.abs(y).max()
    outside = (values < low - slack) | (values > high + slack) & (settings.functional == "mean")
    found = _named(
        names,
        outside.any(axis=(0, 1)) & np.not_equal(names, "everyone"),
        f"For {{names}}, an estimate is outside the range of {sample.outcome_name!r}. Large "
        "weights or extrapolation have carried it there. Merge small subgroups.",
    )
    if settings.scale == "difference":
        return found
    upper = np.inf if settings.scale == "ratio" else 1
    layout = cells(sample, settings)
    drawn = values[None] if asked.draws is None else asked.draws[:, layout]
    return found + _named(
        names,
        ((drawn <= slack) | (drawn >= upper - slack)).any(axis=(0, 1, 2)),
        f"For {{names}}, an arm's value is or may be at the edge of its range, so the "
        f"{settings.scale} there is undefined or unstable. Use scale='difference'.",
    )


def thin_tails(sample: Sample, settings: Settings, past: np.ndarray) -> list[str]:
    """Warn of the values, (k,) bool, whose interval runs past all the outcomes."""
    past = past[cells(sample, settings)].any(axis=1)
    return [
        sentence
        for q, chosen in zip(settings.q, past, strict=True)
        for sentence in _named(
            _domains(sample),
            chosen,
            f"For {{names}}, too few outcomes lie beyond the {q:g} quantile. Its interval stops at "
            "the most extreme one, and is too short on that side.",
        )
    ]

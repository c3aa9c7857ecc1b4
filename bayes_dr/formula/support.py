"""Whether the rows that a model is fitted to can speak for the rows that it must predict."""

import re

import numpy as np

from bayes_dr.core.design import Design
from bayes_dr.core.sample import Sample
from bayes_dr.formula.design import COLLINEAR
from bayes_dr.io.columns import listing

_CHUNK = 65_536
_DETERMINED = 1e-9  # share of the variance left; enough for a copy that was stored in few digits


def unsupported(
    sample: Sample, design: Design, rows: np.ndarray, needed: np.ndarray, who: str
) -> str | None:
    """Return what the `needed` rows have that `rows` lack, in a sentence, or None if nothing.

    Both are boolean masks, and `who` names `rows`, such as "respondents". A pooled y-model must
    predict the needed rows in every arm.
    """
    count, width = int(rows.sum()), design.matrix.shape[1]
    if count < width:
        return (
            f"There are {count:,} {who} for the {width:,} coefficients of {design.formula!r}, "
            "too few to estimate them. Use fewer terms."
        )
    gram = np.zeros((width, width))
    for start in range(0, len(rows), _CHUNK):
        part = design.matrix[start : start + _CHUNK][rows[start : start + _CHUNK]]
        gram += part.T @ part
    spread, directions = np.linalg.eigh(gram / count)
    pooled = design is sample.outcome and sample.pooled
    if pooled and spread[0] < _DETERMINED and (names := _determining(sample, rows)):
        return (
            f"Among the {who}, the treatment {sample.treatment!r} is determined by "
            f"{listing(names)}, for one arm at least. They are collinear, so the y-model cannot "
            f"tell their effects apart. Remove {listing(names)} from the formula if that is no "
            "confounder. If it is one, these data cannot give the effect."
        )
    unseen = directions[:, spread < COLLINEAR / width]
    if not unseen.size:
        return None
    reach = [(m @ unseen)[needed] for m in (design.by_arm if pooled else [design.matrix])]
    beyond = np.zeros(len(rows), dtype=bool)
    beyond[needed] = np.max([np.abs(r).max(axis=1) for r in reach], axis=0) > 1e-4
    if not beyond.any():
        return None
    loadings = unseen @ sum(r.T @ r for r in reach)
    level = _absent_level(sample, rows, beyond, who, pooled)
    return level or _absent_direction(design, loadings, beyond, who)


def _determining(sample: Sample, rows: np.ndarray) -> list[str]:
    """Name the columns whose terms, in these rows, add up to a function of the treatment alone."""
    design = sample.outcome
    free = np.all([(arm == design.at(0)).all(axis=0) for arm in design.by_arm], axis=0)
    x, group = design.matrix[rows][:, free], sample.group[rows]
    arms = 1.0 * (group[:, None] == np.unique(group)[1:])
    slopes = np.linalg.lstsq(x, arms)[0]
    left = arms - x @ slopes
    spread, directions = np.linalg.eigh(left.T @ left / len(left))
    size = np.abs(slopes[1:] @ directions[:, spread < _DETERMINED]).max(axis=1, initial=0)
    terms = np.array(design.names)[free][1:][size > 1e-3 * size.max(initial=0)].tolist()
    text = re.sub(r"\[T\..*?\]", "", " ".join(terms))
    names = [covariate.name for covariate in sample.covariates]
    return [name for name in names if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)] or terms


def _absent_level(
    sample: Sample, rows: np.ndarray, beyond: np.ndarray, who: str, pooled: bool
) -> str | None:
    """Name a level that `rows` lack, if all of its rows that matter are beyond their reach."""
    sources = [(rows, who)]
    if pooled:
        sources += [
            (rows & (sample.group == arm), f"{who} with {sample.treatment} = {sample.labels[arm]}")
            for arm in sample.arms
        ]
    for source, name in sources:
        for covariate in sample.covariates:
            if not covariate.levels:
                continue
            size = len(covariate.levels)
            wanted = np.bincount(covariate.values[beyond], minlength=size)
            absent = (wanted > 0) & (np.bincount(covariate.values[source], minlength=size) == 0)
            if absent.any() and covariate.in_outcome:
                levels = listing(covariate.levels[i] for i in np.flatnonzero(absent))
                return (
                    f"Column {covariate.name!r} has level {levels} in {wanted[absent].sum():,} "
                    f"rows but in none of the {name}, so the data say nothing of the outcome "
                    "there. Merge it with another level, or remove those rows (the estimate then "
                    "describes the remaining rows only)."
                )
    return None


def _absent_direction(design: Design, loadings: np.ndarray, beyond: np.ndarray, who: str) -> str:
    size = np.abs(loadings[1:]).max(axis=1)
    names = [design.names[j + 1] for j in np.flatnonzero(size > 1e-3 * size.max())]
    what = "is constant" if len(names) == 1 else "are collinear"
    return (
        f"{listing(names)} {what} among the {who} but not in {beyond.sum():,} rows that must be "
        "predicted, so the data say nothing of the outcome there. Remove the term, or those rows "
        "(the estimate then describes the remaining rows only)."
    )


def departures(x: np.ndarray, dropped: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Return where each `dropped` column is not the combination of `x` that it is in `fitted` rows.

    >>> departures(np.ones((3, 1)), np.array([[2.0], [2], [3]]), np.arange(3) < 2).ravel()
    array([False, False,  True])
    """
    known = dropped[fitted]
    left = np.abs(dropped - x @ np.linalg.lstsq(x[fitted], known)[0])
    rounding = 1e-6 * dropped.std(axis=0) + 1e-12 * np.abs(known).max(axis=0)
    return left > 100 * left[fitted].max(axis=0) + rounding

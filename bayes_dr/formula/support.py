"""Whether the rows that a model is fitted to can speak for the rows that it must predict."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from bayes_dr.core.design import Design
from bayes_dr.core.linear_algebra import null_space
from bayes_dr.core.sample import Covariate, Sample
from bayes_dr.io.columns import listing

_DETERMINED = 1e-9  # share of the variance left; enough for a copy that was stored in few digits


@dataclass(frozen=True, eq=False)
class Gap:
    """Levels or directions that a model needs, and that its data cannot estimate."""

    rows: np.ndarray  # (n,) bool: those that need them
    columns: tuple[str, ...]  # the columns and terms at fault
    causes: tuple[str, ...]  # a sentence for each


def unsupported(
    sample: Sample, design: Design, rows: np.ndarray, needed: np.ndarray, who: str
) -> str | None:
    """Return the first thing that the `needed` rows have and `rows` lack, or None if nothing.

    Both are boolean masks, and `who` names `rows`, such as "respondents".
    """
    count, width = int(rows.sum()), len(design.names)
    if count < width:
        return (
            f"There are {count:,} {who} for the {width:,} coefficients of {design.formula!r}, "
            "too few to estimate them. Use fewer terms."
        )
    if reason := confounded_treatment(sample, design, rows, who):
        return reason
    gap = find_gap(sample, design, rows, dict.fromkeys(sample.arms, needed), who)
    if gap is None:
        return None
    return (
        f"{gap.causes[0]} The data say nothing of the outcome there. Merge levels, or remove the "
        "term or those rows (the estimate then describes the remaining rows only)."
    )


def find_gap(
    sample: Sample, design: Design, rows: np.ndarray, needed: Mapping[int, np.ndarray], who: str
) -> Gap | None:
    """Return all that a model must predict and `rows` do not span, or None if nothing.

    `rows` marks those that it is fitted to, and `needed` those to be predicted in each arm. The
    masks are (n,) bool, and `who` names `rows`.
    """
    x = design.matrix[rows]
    null = null_space(x.T @ x)
    beyond, overlap = np.zeros(len(rows), dtype=bool), np.zeros((null.shape[1],) * 2)
    for arm, wanted in needed.items():
        distances = (design.at(arm) @ null)[wanted]
        beyond[wanted] |= np.linalg.norm(distances, axis=1) > 1e-4
        overlap += distances.T @ distances
    if not beyond.any():
        return None
    sources = {who: rows}
    for arm in sample.arms if design.by_arm else ():
        name = f"{who} with {sample.treatment} = {sample.labels[arm]}"
        sources[name] = rows & (sample.group == arm)
    wanted = np.any([*needed.values()], axis=0)
    columns, causes, others = explain(sample, design, null @ overlap, beyond, wanted, sources)
    if others:
        what = "is constant" if len(others) == 1 else "are collinear"
        causes.append(
            f"{listing(others, len(others))} {what} among the {who} but not in all the rows that "
            "must be predicted."
        )
    return Gap(beyond, (*columns, *others), tuple(causes))


def explain(
    sample: Sample,
    design: Design,
    directions: np.ndarray,
    beyond: np.ndarray,
    needed: np.ndarray,
    sources: Mapping[str, np.ndarray],
) -> tuple[list[str], list[str], list[str]]:
    """Return the factors behind these directions, (p, k), a sentence on each, and any other terms.

    A level is at fault if one of the `sources` has none of its rows, and those that are `needed`
    are all `beyond` the model. Each of these is a mask, (n,) bool.
    """
    size = np.linalg.norm(directions[1:], axis=1)
    loaded = [design.names[j + 1] for j in np.flatnonzero(size > 1e-5 * size.max())]
    terms = list(dict.fromkeys(":".join(design.factors(name)) for name in loaded))
    aliased = [name for name, parts in design.aliases.items() if parts.keys() & set(loaded)]
    columns, causes = [], []
    for factor in _mentioned(sample, [*terms, *aliased]):
        if not factor.levels:
            continue
        counts = _count(factor, beyond)
        suspect = (counts > 0) & (_count(factor, needed & ~beyond) == 0)
        for who, rows in sources.items():
            absent = suspect & (_count(factor, rows) == 0)
            if absent.any():
                levels = listing(factor.levels[i] for i in np.flatnonzero(absent))
                total = counts[absent].sum()
                columns.append(factor.name)
                causes.append(
                    f"Column {factor.name!r} has level {levels} in {total:,} "
                    f"{'row' if total == 1 else 'rows'} but in none of the {who}."
                )
            suspect &= ~absent
    others = [term for term in terms if not any(_mentions(term, name) for name in columns)]
    return list(dict.fromkeys(columns)), causes, others


def _count(factor: Covariate, rows: np.ndarray) -> np.ndarray:
    return np.bincount(factor.values[rows], minlength=len(factor.levels))


def _mentions(text: str, column: str) -> bool:
    return bool(re.search(rf"(?<![\w.]){re.escape(column)}(?![\w.])", text))


def _mentioned(sample: Sample, terms: Iterable[str]) -> list[Covariate]:
    text = re.sub(r"\[T\..*?\]", "", " ".join(terms))
    return [covariate for covariate in sample.covariates if _mentions(text, covariate.name)]


def confounded_treatment(sample: Sample, design: Design, rows: np.ndarray, who: str) -> str | None:
    """Say which terms of a pooled outcome model determine the treatment in these rows, if any."""
    if design is not sample.outcome or not sample.pooled:
        return None
    free = np.all([(arm == design.at(0)).all(axis=0) for arm in design.by_arm], axis=0)
    x, group = design.matrix[rows][:, free], sample.group[rows]
    arms = 1.0 * (group[:, None] == np.unique(group)[1:])
    slopes = np.linalg.lstsq(x, arms)[0]
    left = arms - x @ slopes
    spread, directions = np.linalg.eigh(left.T @ left / len(left))
    size = np.abs(slopes[1:] @ directions[:, spread < _DETERMINED]).max(axis=1, initial=0)
    terms = np.array(design.names)[free][1:][size > 1e-3 * size.max(initial=0)].tolist()
    if not terms:
        return None
    names = listing([covariate.name for covariate in _mentioned(sample, terms)] or terms)
    return (
        f"Among the {who}, the treatment {sample.treatment!r} is determined by {names}, for one "
        "arm at least. They are collinear, so the outcome model cannot tell their effects apart. "
        f"Remove {names} from the formula if that is no confounder. If it is one, these data "
        "cannot give the effect."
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

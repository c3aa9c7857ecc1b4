"""Signs that the outcome is a censored follow-up time, or is missing because of one.

No table proves censoring, so a warning needs two signs among the outcome's name, the name of a
column with few values, and the way in which the outcome differs between those values.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_dr.core.findings import Finding, warning
from bayes_dr.data.glance import Glance, levels, words
from bayes_dr.formula.formulas import Atom
from bayes_dr.formula.r_spellings import CENSORING_CURE

_FOLLOW_UP = re.compile(
    r"\b(surv(ival|time)?|futime|(fu|follow ?up) (time|days|months|years)|lenfol|os|[pdre]fs"
    r"|tt[edfp])\b"
)
_TIME = re.compile(
    r"\b(\w*time|time\w\w+|\w{0,4}(day|week|month|year|yr)s?|wks|mos?|l?dur(at\w*)?|t|stop|exit"
    rf"|tenure|spell|follow\w*|fup?)\b|{_FOLLOW_UP.pattern}"
)
_EVENT = re.compile(
    r"\b(\w{0,3}((?<!pr)event|status|death)s?|\w{0,2}(cens|censor\w*|cnsr)|fustat|dead|died?|dth"
    r"|deceased|alive|surviv\w*|mortality|delta|fail\w*|rel(aps\w*)?|recur\w*|progress\w*|cause"
    r"|churn\w*)\b"
)
_OTHER_STATUS = re.compile(r"marit|employ|work|job|smok|insur|soci|econ|health|perform")
_MOST_LEVELS = 4  # of an indicator: censored, and up to three causes
_FEWEST = 8  # rows on each side of a comparison, and different values of a time


class _Indicator(NamedTuple):
    name: str
    codes: np.ndarray  # (m,) each row's level; a gap is one too, as where a cause is left blank
    named: bool  # whether it, or a level of it, is called what events are


def censoring(glance: Glance, y: np.ndarray, outcome: Atom) -> list[Finding]:
    """Return a warning if the outcome, (m,) in the glance's rows, seems to be censored."""
    numeric = dict(glance.numbers)
    indicators = list(_indicators(glance))
    times = {name: numeric.pop(name) for name in outcome.columns if name in numeric}
    other_times = [values for name, values in numeric.items() if _is_time(name)]
    for name, time in (times or {outcome.text: y}).items():
        time = np.where(np.isnan(y), np.nan, time)
        if event := _event_of(name, time, y, indicators, other_times):
            text = (
                f"Column {name!r} looks like a follow-up time, and {event!r} like its event "
                "indicator. If so, a censored time is only a lower bound, and an estimate that "
                f"takes it for the time of the event can even have the wrong sign. {CENSORING_CURE}"
            )
            return [warning("censored-outcome", text, column=event, time=name)]

    missing = np.isnan(y)
    if missing.sum() < _FEWEST or missing.all():
        return []
    followed = [~missing, y == np.nanmin(y), y == np.nanmax(y)]
    for _, codes, named in indicators:
        if named and not np.ptp(codes[missing]):
            followed.append(~missing & (codes == codes[missing][0]))
    for name in sorted(numeric, key=_is_time, reverse=True):
        if horizon := _horizon(numeric[name], missing, followed, _is_time(name)):
            text = (
                f"The outcome {outcome.text!r} is missing just where {name!r} is short, below "
                f"about {horizon:.4g}. If follow-up ended there, the outcome is censored and not "
                "missing at random: whether it is seen depends on when the event came, which "
                f"adjusting for covariates does not undo. {CENSORING_CURE}"
            )
            return [warning("missing-by-follow-up", text, column=name)]
    return []


def _is_time(name: str) -> bool:
    return bool(_TIME.search(words(name)))


def _indicators(glance: Glance) -> Iterator[_Indicator]:
    """Yield the columns that have few enough values to say how follow-up ended."""
    for name, cells in glance.columns.items():
        named = bool(_EVENT.search(words(name))) and not _OTHER_STATUS.search(words(name))
        first = glance.numbers.get(name, np.empty(0))[:20]
        if not named and len(set(first[~np.isnan(first)].tolist())) > _MOST_LEVELS:
            continue
        codes, values = levels(cells)
        if len(values) <= _MOST_LEVELS:
            named = named or any(_EVENT.search(words(x)) for x in values if isinstance(x, str))
        elif named:  # such as a date of death, which the living lack
            codes = codes.clip(max=0)
        else:
            continue
        if np.ptp(codes):
            yield _Indicator(name, codes + 1, named)


def _event_of(
    name: str,
    time: np.ndarray,
    y: np.ndarray,
    indicators: list[_Indicator],
    other_times: list[np.ndarray],
) -> str | None:
    """Return the column that is most like the event indicator of `time`, if any is enough so."""
    if not indicators:
        return None
    known = ~np.isnan(time)
    time, y = time[known], y[known]
    distinct = len(np.unique(time))
    if distinct < _FEWEST or (time.min() < 0 and not re.search(r"\b(log|ln)", words(name))):
        return None
    early = None
    if len(np.unique(y)) < distinct:  # the outcome stops at a horizon, after which all is known
        early = time < time[y != y[time.argmax()]].max(initial=0)
    time = np.exp(time - time.max()) if time.min() < 0 else time
    ranks = _ranks(time)
    timed = _is_time(name)
    candidates = []
    for column, codes, named in indicators:
        if column == name or (early is not None and len(np.unique(codes[known][early])) < 2):
            continue
        pattern, evidence = censoring_pattern(time, ranks, codes[known])
        # An event's name says nothing of this outcome if another column may be the event's time.
        signs = pattern + timed + (named and (timed or not other_times))
        if signs < 2 and not (evidence > 3 and _FOLLOW_UP.search(words(name))):
            continue
        if (timed and pattern) or not any(_ends(codes, other) for other in other_times):
            candidates.append((named, evidence, column))
    return max(candidates)[2] if candidates else None


def _ends(codes: np.ndarray, time: np.ndarray) -> bool:
    """Return whether an indicator seems to say how a time, which may have gaps, ended."""
    known = time >= 0
    return bool(
        known.any() and censoring_pattern(time[known], _ranks(time[known]), codes[known])[0]
    )


def _ranks(values: np.ndarray) -> np.ndarray:
    return pd.Series(values).rank(pct=True).to_numpy()


def censoring_pattern(time: np.ndarray, ranks: np.ndarray, codes: np.ndarray) -> tuple[int, float]:
    """Return how censored one level's times look (0, 1 or 2), and a z-score that they are long.

    Events begin soon after time zero and thin out. Censored times come later, vary less for their
    size, and stop where the study did. All three arrays are (m,), and `ranks` run up to 1.
    """
    counts = np.bincount(codes)
    mean_ranks = np.bincount(codes, ranks) / np.where(counts < _FEWEST, np.inf, counts)
    is_censored = codes == mean_ranks.argmax()
    censored, events = time[is_censored], time[~is_censored]
    if min(len(censored), len(events)) < _FEWEST or not events.std():
        return 0, 0.0
    lead = ranks[is_censored].mean() - ranks[~is_censored].mean()  # the AUC less 1/2
    error = np.sqrt(1 / len(censored) + 1 / len(events))  # of a difference, in SDs
    z = float(lead * np.sqrt(12) / error)
    if z < 3 or lead < 0.08 or not np.median(time):
        return 0, z
    spread = censored.std() / censored.mean() / (events.std() / events.mean())
    start = np.quantile(events, 0.02) / np.median(time)
    tail = np.quantile(censored, 0.99) / np.median(censored)
    # A covariate that only stretches the times leaves their relative spread as it is.
    if spread > min(np.exp(-2 * error), 0.95) or start > 0.25 or tail > 3.6:
        return 0, z
    skew = np.mean((events - events.mean()) ** 3) / events.std() ** 3
    clear = (
        z > 6
        and lead > 0.22
        and spread < 0.75
        and start < 0.2
        and skew > 0.5
        and is_censored[ranks >= np.quantile(ranks, 0.9)].mean() > 0.6
        and np.quantile(events, 0.99) > 0.6 * np.quantile(time, 0.99)
        and np.mean(time == 0) < 0.005
        and len(np.unique(time)) >= 45
    )
    return 1 + bool(clear or censored.min() == time.max()), z


def _horizon(
    time: np.ndarray, missing: np.ndarray, followed: list[np.ndarray], named: bool
) -> float | None:
    """Return a time that the rows without an outcome fall short of, and a set of others reach.

    Those are all the rows with an outcome, or those that had no event. A column that is not
    `named` as a time must part the two exactly, and the rows with events must lie on both sides of
    the middle of the missing ones.
    """
    known = ~np.isnan(time)
    short = time[missing & known]
    if len(short) < _FEWEST or short.min() < 0:
        return None
    for rows in followed:
        if len(long := time[rows & known]) < _FEWEST:
            continue
        horizon = np.sort(long)[len(long) // 20] if named else long.min()
        most = 3 * len(long) > np.count_nonzero(time >= horizon)
        if not most or np.mean(short < horizon) < (0.8 if named else 1):
            continue
        from_zero = np.nanmin(time) < horizon / 2 and np.median(short) > 0 and np.ptp(short) > 0
        events = time[~missing & ~rows & known]
        if from_zero and (named or np.count_nonzero(events < np.median(short)) >= _FEWEST):
            return float(horizon)
    return None

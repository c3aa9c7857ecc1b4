"""Signs that rows which are analysed as independent come in clusters.

Any predictor that the models leave out makes outcomes alike within its levels. So a column must
first look like an identifier, and then clustering on it must clearly raise the variance.
"""

import re
from collections.abc import Collection, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayes_dr.core.findings import Finding, warning
from bayes_dr.core.sample import Sample
from bayes_dr.data.glance import Glance, levels, words

_IDENTIFIER = re.compile(
    r"\b(subj\w*|patient|pt|person|participant|respondent|individual|child|mother|cluster|psu"
    r"|household|hh|family|school|class(room)?|teacher|village|site|cent(er|re)|clinic|hospital"
    r"|practice|ward|litter|firm|district|community)( ?(code|name|no|nr|num|number))?$"
    r"|^id\b|^\w{1,3}num$|(?<![aeiou])(?<!val)(?<!cov)(?<!lip)(?<!\bac)(?<!\b[kbm])(?<!br)id$"
)
_DATE = re.compile(r"\bdate\b")
_FEWEST_CLUSTERS = 6
_SMALL = 25  # rows to a cluster
_LEAST_EFFECT = 1.25  # on the variance
_LEVEL = 0.005
_STRICT_LEVEL = 0.0001  # for what may be any of a table's numeric covariates
_ROWS_TO_FIT = 20_000


class _Candidate(NamedTuple):
    name: str
    codes: np.ndarray  # (n,) each row's cluster, in the order of its value if that is a number
    named: bool  # whether it is called what identifiers are
    assigned: bool  # whether each cluster is in one arm
    ordinal: bool  # whether it may be a numeric covariate after all


def dependence(
    glance: Glance, table: pd.DataFrame, sample: Sample, outcome: Collection[str]
) -> list[Finding]:
    """Return a warning that names the column, if any, which most clearly identifies clusters."""
    candidates = [x for x in _candidates(glance, table, sample) if x.name not in outcome]
    if not candidates:
        return []
    observed, clear = sample.observed[sample.in_sample], []
    for influence, candidate in product(_influences(sample), candidates):
        name, codes, named, assigned, ordinal = candidate
        effect, p_value = design_effect(influence, codes[observed])
        if ordinal:  # neighbouring values of a covariate have like outcomes, unlike a label's
            rough = _centred(influence, codes[observed] // int(np.sqrt(codes.max() + 1)))
            if rough.var() < 0.5 * influence.var():
                continue
            p_value = design_effect(rough, codes[observed])[1]
        if effect > _LEAST_EFFECT and p_value < (
            _STRICT_LEVEL if ordinal and not named else _LEVEL
        ):
            clear.append((named, assigned, -p_value, effect, name, codes.max() + 1))
    if not clear:
        return []
    _, assigned, _, effect, name, count = max(clear)
    arms = ", each in one arm" if assigned else ""
    text = (
        f"The rows fall into {count:,} groups by {name!r}{arms}, and outcomes are alike within a "
        "group. The rows were taken as independent, so if these groups are subjects, or were "
        "sampled or treated whole, the interval is too narrow, perhaps by a factor of "
        f"{np.sqrt(effect):.1f}. Give cluster={name!r}. If the rows are a subject's planned "
        "visits, give `subject` and `visit` instead, which also allows for dropout."
    )
    return [warning("unmodelled-clusters", text, column=name, design_effect=effect)]


def _candidates(glance: Glance, table: pd.DataFrame, sample: Sample) -> Iterator[_Candidate]:
    """Yield the columns whose values repeat, and which look like labels rather than covariates."""
    rows, group = sample.rows[sample.in_sample], sample.group[sample.in_sample]
    is_factor = {covariate.name: bool(covariate.levels) for covariate in sample.covariates}
    positions = {str(name): j for j, name in enumerate(table.columns.tolist())}
    for name, cells in glance.columns.items():
        named = bool(_IDENTIFIER.search(words(name)))
        modelled = name in sample.groupings or (
            name in is_factor and (is_factor[name] or not named)
        )
        if modelled or cells.dtype.kind in "bmM" or _DATE.search(words(name)):
            continue
        values = glance.numbers.get(name)
        if values is not None and not named and (np.floor(values) < values).any():
            continue
        # On a long table, the glance rules out most columns before all their rows are read.
        codes, seen = levels(cells)
        assigned = bool(sample.treatment) and _constant_within(codes, group[glance.rows])
        crowded = len(codes) > len(seen) * max(1.5, _SMALL * len(codes) / len(rows))
        if len(seen) < _FEWEST_CLUSTERS or (crowded and not (named or assigned)):
            continue
        codes = levels(table.iloc[:, positions[name]].iloc[rows], sort=values is not None)[0]
        codes = np.where(codes < 0, codes.max() + np.cumsum(codes < 0), codes)
        sizes = np.bincount(codes)
        alone, usual = np.mean(sizes[codes] == 1), sizes.mean()
        if alone > 0.4 or sizes.max() > len(rows) / 4:
            continue
        assigned = assigned and _constant_within(codes, group)
        # The counts of a covariate's values vary at least as a Poisson's do, and often heap up.
        balanced = len(sizes) >= 12 and usual <= _SMALL and sizes.var() < 0.4 * usual
        small = len(sizes) >= 40 and usual <= _SMALL / 2 and sizes.max() < 4 * usual
        if named or assigned or balanced or (small and alone < 0.2):
            ordinal = values is not None and not (balanced or (assigned and named))
            if named and values is not None:  # a family's size or years of school have no gaps
                ordinal &= bool(np.nanmax(values) - np.nanmin(values) < 2 * len(sizes))
            yield _Candidate(name, codes, named, assigned, ordinal)


def _centred(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return values - (np.bincount(codes, values) / np.bincount(codes).clip(1))[codes]


def _constant_within(codes: np.ndarray, values: np.ndarray) -> bool:
    one = np.zeros(codes.max() + 2)
    one[codes] = values
    return bool((one[codes] == values)[codes >= 0].all())


def _influences(sample: Sample) -> list[np.ndarray]:
    """Return rough influence functions, over the rows that have an outcome.

    An effect has that of a regression's contrast of the arms. A mean has its own, and that of the
    residuals, in which a trend over visits cannot hide how alike a subject's outcomes are.
    """
    seen = np.flatnonzero(sample.observed)
    centred = sample.y[seen] - np.average(sample.y[seen], weights=sample.weights[seen])
    matrix, arms = sample.outcome.at(0), np.equal.outer(sample.group[seen], sample.arms[1:])
    some = slice(None, None, 1 + len(seen) // _ROWS_TO_FIT)
    x = np.hstack([matrix[seen[some]], arms[some]])
    slopes = np.linalg.lstsq(x.T @ x, centred[some] @ x)[0]
    of_terms, of_arms = np.split(slopes, [matrix.shape[1]])
    residuals = centred - (matrix @ of_terms)[seen] - arms @ of_arms
    residuals[np.abs(residuals) < 1e-8 * centred.std()] = 0  # rounding, where the fit is exact
    treated = arms.any(axis=1)
    each = [residuals * (treated - treated.mean())] if sample.treatment else [centred, residuals]
    strata = sample.survey.stratum[sample.survey.unit] if sample.survey else np.zeros(sample.n, int)
    return [_centred(values * sample.weights[seen], strata[seen]) for values in each]


def design_effect(influence: np.ndarray, codes: np.ndarray) -> tuple[float, float]:
    """Return the variance of a sum by clusters over that by rows, and a p-value. Both are (n,).

    For independent rows the ratio is near a chi-square over its degrees of freedom, which are
    chosen to give it the ratio's variance (Satterthwaite 1946).

    >>> round(design_effect(np.repeat([1.0, -1.0], 500), np.arange(1000) // 2)[0], 2)
    2.0
    """
    squares = (influence / (np.abs(influence).max() or 1)) ** 2
    within = np.bincount(codes, squares)
    pairs, clusters = within @ within - squares @ squares, np.count_nonzero(within)
    if pairs <= 1e-12 or clusters < 2:
        return 1.0, 1.0
    totals = np.bincount(codes, influence)
    effect = totals @ totals / (influence @ influence) * clusters / (clusters - 1)
    degrees = squares.sum() ** 2 / pairs
    return float(effect), float(chdtrc(degrees, degrees * effect))

"""A fit's subgroups, and the differences between them, as tables."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayes_dr.core import links
from bayes_dr.core.estimates import SCALE_LINKS
from bayes_dr.core.quantities import estimand_layout, subgroup_layout, tabulated
from bayes_dr.core.tiles import blocks
from bayes_dr.errors import InputError, suggestion
from bayes_dr.fitting import Analysis
from bayes_dr.io.columns import label

_VALUES = ["estimate", "se", "low", "high"]
_FEWEST_DEGREES = 30  # in each subgroup, for a chi-squared test


class Groups:
    """Each subgroup's estimand: one value, or one for each quantile and contrast."""

    def __init__(self, analysis: Analysis) -> None:
        sample, settings = analysis.sample, analysis.settings
        if not (sample.domains and sample.domains.by):
            raise InputError(
                "This fit has no subgroups. Fit it again with `by`, as in by='region'."
            )
        self._sample, self._domains = sample, sample.domains
        rows = subgroup_layout(sample, settings)
        self.estimates = tabulated(sample, settings.scale, analysis.fit.estimates, rows)
        self._names = [row.name for row in estimand_layout(sample, settings)]
        self._count = len(sample.domains.levels)
        self._scale = "difference" if settings.scale == "difference" else "ratio"

    def table(self) -> pd.DataFrame:
        """Return the estimates and the counts, indexed by level."""
        sample, codes, estimates = self._sample, self._domains.codes, self.estimates
        assert codes is not None
        values = np.column_stack([estimates.values, estimates.errors, estimates.intervals])
        table = pd.DataFrame(values, index=self._index(), columns=_VALUES)
        for name, counted in {"n": sample.in_sample, "n_observed": sample.observed}.items():
            counts = np.bincount(codes[counted] + 1, minlength=self._count + 1)[1:]
            table[name] = counts.repeat(len(self._names))
        return table

    def covariance(self) -> pd.DataFrame:
        """Return the covariance of the estimates, in the order of `table`."""
        covariance, index = self.estimates.covariance, self._index()
        return pd.DataFrame(np.nan if covariance is None else covariance, index, index)

    def differences(self, reference: Any = None) -> pd.DataFrame:
        """Return each subgroup less each later one, or less `reference`. Ratios are divided."""
        count, each, levels = self._count, len(self._names), self._domains.levels
        first, second = np.triu_indices(count, 1)
        if reference is not None:
            base = self._position(reference)
            first, second = np.delete(np.arange(count), base), np.full(count - 1, base)
        a, b = ((side[:, None] * each + np.arange(each)).ravel() for side in (first, second))
        shown = [level[0] if len(level) == 1 else level for level in levels]
        columns = {"level": [shown[j // each] for j in a], "versus": [shown[j // each] for j in b]}
        columns |= {"quantity": [self._names[j % each] for j in a]} if each > 1 else {}
        index = pd.MultiIndex.from_frame(pd.DataFrame(columns))
        with np.errstate(all="ignore"):
            return pd.DataFrame(self._compare(a, b), index=index, columns=_VALUES)

    def homogeneity(self) -> float:
        """Return the p-value of Wald's test that no subgroups differ; NaN if there is none."""
        sample, each = self._sample, len(self._names)
        first = np.arange(each, len(self.estimates.values))
        few = sample.survey is not None and sample.survey.degrees_of_freedom < 10 * len(first)
        few |= self.estimates.degrees.min() < _FEWEST_DEGREES
        if few or not len(first) or self.estimates.covariance is None:
            return np.nan
        link, values = SCALE_LINKS[self._scale], self.estimates.values
        against = np.eye(len(values))[first] - np.eye(len(values))[first % each]
        gaps, slopes = against @ links.link_of(values, link), against / links.slope_at(values, link)
        spread = slopes @ self.estimates.covariance @ slopes.T
        if not np.isfinite(spread).all() or np.linalg.matrix_rank(spread) < len(spread):
            return np.nan
        return float(chdtrc(len(gaps), gaps @ np.linalg.solve(spread, gaps)))

    def _index(self) -> pd.Index:
        levels, names = self._domains.levels, [*self._domains.by]
        if len(self._names) > 1:
            levels = tuple((*level, name) for level in levels for name in self._names)
            names.append("quantity")
        index = pd.MultiIndex.from_tuples(levels, names=names)
        return index if len(names) > 1 else index.get_level_values(0)

    def _position(self, reference: Any) -> int:
        given = reference if isinstance(reference, tuple | list) else [reference]
        known = [", ".join(map(label, level)) for level in self._domains.levels]
        if (text := ", ".join(map(label, given))) not in known:
            raise InputError(f"There is no subgroup {reference!r}. {suggestion(text, known)}")
        return known.index(text)

    def _compare(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the estimate, its standard error and its limits for each pair, (pairs, 4)."""
        estimates, parts = self.estimates, [np.empty((0, 4))]
        for pairs in blocks(np.arange(len(first)), 2000):  # whose covariance is never held whole
            a, b = first[pairs], second[pairs]
            gaps = estimates.contrasts(tuple(pairs), a, b, self._scale)
            ends = gaps.intervals
            if estimates.draws is None:  # each subgroup has degrees of freedom of its own
                ends = estimates.mover_intervals(a, b, self._scale)
            parts.append(np.column_stack([gaps.values, gaps.errors, ends]))
        return np.vstack(parts)

"""A fit's subgroups, and the differences between them, as tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayes_dr.core.asked import cells, degrees, part
from bayes_dr.core.linear_algebra import covariance_of
from bayes_dr.core.quantities import Quantity, combined, domain_estimands, gradients
from bayes_dr.core.sample import Domains
from bayes_dr.core.tiles import blocks
from bayes_dr.errors import InputError, suggestion
from bayes_dr.fitting import Analysis
from bayes_dr.io.columns import label

_VALUES = ["estimate", "se", "low", "high"]
_FEWEST_DEGREES = 30  # in each subgroup, for a chi-squared test


class Groups:
    """Each subgroup's estimand: one value, or one for each quantile and contrast."""

    def __init__(self, analysis: Analysis) -> None:
        sample, settings, asked = analysis.sample, analysis.settings, analysis.estimate.asked
        if not (asked and sample.domains and sample.domains.by):
            raise InputError(
                "This fit has no subgroups. Fit it again with `by`, as in by='region'."
            )
        self._analysis, self._asked = analysis, asked
        self._domains: Domains = sample.domains
        domains = range(1, len(sample.domains.levels) + 1)
        self.rows = [domain_estimands(sample, settings, asked, domain) for domain in domains]
        self.names = [row.name for row in self.rows[0]]

    def table(self) -> pd.DataFrame:
        """Return the estimates and the counts, indexed by level."""
        sample, codes, each = self._analysis.sample, self._domains.codes, len(self.names)
        assert codes is not None
        values = [[getattr(row, key) for key in _VALUES] for rows in self.rows for row in rows]
        table = pd.DataFrame(values, index=self._index(), columns=_VALUES)
        for name, counted in {"n": sample.in_sample, "n_observed": sample.observed}.items():
            counts = np.bincount(codes[counted] + 1, minlength=len(self.rows) + 1)[1:]
            table[name] = counts.repeat(each)
        return table

    def covariance(self) -> pd.DataFrame:
        """Return the covariance of the estimates, in the order of `table`."""
        return pd.DataFrame(self._covariance(), index=self._index(), columns=self._index())

    def differences(self, reference: Any = None) -> pd.DataFrame:
        """Return each subgroup less each later one, or less `reference`. Ratios are divided."""
        count, each, levels = len(self.rows), len(self.names), self._domains.levels
        first, second = np.triu_indices(count, 1)
        if reference is not None:
            base = self._position(reference)
            first, second = np.delete(np.arange(count), base), np.full(count - 1, base)
        a, b = ((side[:, None] * each + np.arange(each)).ravel() for side in (first, second))
        shown = [level[0] if len(level) == 1 else level for level in levels]
        columns = {"level": [shown[j // each] for j in a], "versus": [shown[j // each] for j in b]}
        columns |= {"quantity": [self.names[j % each] for j in a]} if each > 1 else {}
        index = pd.MultiIndex.from_frame(pd.DataFrame(columns))
        with np.errstate(all="ignore"):
            return pd.DataFrame(self._compare(a, b), index=index, columns=_VALUES)

    def homogeneity(self) -> float:
        """Return the p-value of Wald's test that no subgroups differ; NaN if there is none."""
        values, covariance = self._on_scale()
        each, sample = len(self.names), self._analysis.sample
        against = np.kron(np.eye(len(self.rows))[1:] - np.eye(len(self.rows))[0], np.eye(each))
        spread = against @ covariance @ against.T
        few = sample.survey is not None and sample.survey.degrees_of_freedom < 10 * len(spread)
        few |= min(degrees(sample, d + 1) for d in range(len(self.rows))) < _FEWEST_DEGREES
        if few or not len(spread) or not np.isfinite(spread).all():
            return np.nan
        if np.linalg.matrix_rank(spread) < len(spread):
            return np.nan
        gaps = against @ values
        return float(chdtrc(len(gaps), gaps @ np.linalg.solve(spread, gaps)))

    @property
    def _ratios(self) -> bool:
        return self._analysis.settings.scale != "difference"

    @property
    def _flat(self) -> Sequence[Quantity]:
        return [row for rows in self.rows for row in rows]

    def _index(self) -> pd.Index:
        levels, names = self._domains.levels, [*self._domains.by]
        if len(self.names) > 1:
            levels = tuple((*level, name) for level in levels for name in self.names)
            names.append("quantity")
        index = pd.MultiIndex.from_tuples(levels, names=names)
        return index if len(names) > 1 else index.get_level_values(0)

    def _position(self, reference: Any) -> int:
        given = reference if isinstance(reference, tuple | list) else [reference]
        known = [", ".join(map(label, level)) for level in self._domains.levels]
        if (text := ", ".join(map(label, given))) not in known:
            raise InputError(f"There is no subgroup {reference!r}. {suggestion(text, known)}")
        return known.index(text)

    def _covariance(self) -> np.ndarray:
        sample, settings, asked = self._analysis.sample, self._analysis.settings, self._asked
        flat = self._flat
        if asked.draws is not None:
            return covariance_of(np.array([row.draws for row in flat]).T)
        if asked.covariance is None:
            return np.full((len(flat), len(flat)), np.nan)
        each = cells(sample, settings)[..., 1:].transpose(2, 0, 1).reshape(-1, len(sample.arms))
        slopes = np.zeros((len(each), len(flat) // len(each), len(asked.means)))
        for own, arms in zip(slopes, each, strict=True):
            means = part(asked, arms).means
            with np.errstate(all="ignore"):
                found = [*gradients(sample, settings, means).values()] if sample.treatment else 1
            own[:, arms] = np.nan_to_num(found, posinf=0, neginf=0)
        rows = slopes.reshape(len(flat), -1)
        defined = np.where(np.isnan([row.estimate for row in flat]), np.nan, 1)
        return np.asarray(rows @ asked.covariance @ rows.T * np.outer(defined, defined))

    def _on_scale(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimates and their covariance, in logs if they are ratios."""
        values, covariance = np.array([row.estimate for row in self._flat]), self._covariance()
        if self._ratios:
            return np.log(values), covariance / np.outer(values, values)
        return values, covariance

    def _compare(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return the estimate, its standard error and its limits for each pair, (pairs, 4)."""
        flat, level = self._flat, self._analysis.settings.level
        values, covariance = self._on_scale()
        onto, back = (np.log, np.exp) if self._ratios else (np.asarray, np.asarray)
        found = np.empty((len(a), 4))
        found[:, 0] = back(values[a] - values[b])
        if self._asked.draws is not None:
            draws = onto([row.draws for row in flat if row.draws is not None])
            for pairs in blocks(np.arange(len(a)), draws.shape[1]):
                gaps = back(draws[a[pairs]] - draws[b[pairs]])
                found[pairs, 1] = gaps.std(axis=1, ddof=1)
                found[pairs, 2:] = np.quantile(gaps, [(1 - level) / 2, (1 + level) / 2], axis=1).T
            return found
        limits = onto([(row.low, row.high) for row in flat])
        variance = covariance[a, a] + covariance[b, b] - 2 * covariance[a, b]
        found[:, 1] = np.sqrt(variance.clip(0)) * (found[:, 0] if self._ratios else 1)
        found[:, 2:] = back(combined(values, limits, covariance, a, b))
        return found

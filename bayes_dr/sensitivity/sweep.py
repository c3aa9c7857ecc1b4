"""An estimate over a grid of departures from missing at random, or under a prior on them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import ndtri

from bayes_dr.core.estimates import Estimates, Quantity
from bayes_dr.core.families import FAMILIES, GAUSSIAN
from bayes_dr.core.findings import across_tables, texts
from bayes_dr.core.fit import Fit
from bayes_dr.core.linear_algebra import covariance_of
from bayes_dr.core.priors import Prior
from bayes_dr.core.quantities import contrast_warnings, estimand_layout, estimands_in, tabulated
from bayes_dr.core.sample import REFERENCE
from bayes_dr.errors import InputError
from bayes_dr.fitting import Analysis
from bayes_dr.inference.rubin import pooled
from bayes_dr.io.columns import label, listing
from bayes_dr.models.context import Context
from bayes_dr.options.combinations import check_not_categorical
from bayes_dr.sensitivity.leavers import WIDEST_LOG_HAZARD_RATIO, check_departure, shifts_hazard
from bayes_dr.sensitivity.perturbation import Departure, perturbation, plain_context
from bayes_dr.sensitivity.scope import answer_groups, finite, numbers, threshold_of

Departures = float | Sequence[float] | np.ndarray | Prior

_LARGEST_LOG_SHIFT = 20
_PRIOR_NODES = 41
# Each prior's quantile function, with PyMC's names and defaults for its parameters.
_QUANTILES: dict[str, Callable[..., np.ndarray]] = {
    "Normal": lambda p, mu=0, sigma=1: mu + sigma * ndtri(p),
    "HalfNormal": lambda p, sigma=1: sigma * ndtri((1 + p) / 2),
    "Uniform": lambda p, lower=0, upper=1: lower + (upper - lower) * p,
}


class Sweep:
    """The estimand at each departure of a grid, and where it crosses a threshold."""

    def __init__(
        self,
        analysis: Analysis,
        shift: Departures | None,
        tilt: Departures | None,
        on: str | None,
        arms: Any,
        threshold: float | None,
    ) -> None:
        """Check the arguments of `Result.sensitivity`, and fill in their defaults."""
        form, analysis = form_of(shift, tilt), in_stated_units(analysis)
        sample, settings = analysis.sample, analysis.settings
        if sample.treatment is None and (on not in (None, "missing") or arms is not None):
            raise InputError("`on` and `arms` apply to an effect, and this fit is of a mean.")
        if on is None:
            on = "counterfactual" if sample.treatment and sample.observed.all() else "missing"
        if on not in ("missing", "counterfactual"):
            raise InputError(f"`on` must be 'missing' or 'counterfactual', not {on!r}.")
        check_not_categorical(sample, "sensitivity()")
        check_departure(sample, form, on)
        threshold = threshold_of(analysis, threshold)
        given, linear = shift if tilt is None else tilt, FAMILIES[settings.family].linear
        if given is None:
            widest = 2 * float(np.nanstd(sample.y)) if linear else 3
            if shifts_hazard(sample):
                widest = WIDEST_LOG_HAZARD_RATIO
            elif settings.scale != "difference" and linear:
                compared = estimands_in(estimand_layout(sample, settings))
                values = analysis.fit.estimates.select(compared).values
                widest = min(widest, 0.6 * values[values > 0].min())
            given = np.arange(-10, 11) * float(f"{widest / 10:.1g}")
        self._analysis, self._form, self._threshold, self._on = analysis, form, threshold, on
        self._multipliers = arm_multipliers(analysis, on, arms)
        self._groups = answer_groups(sample, settings)
        self._prior = given if isinstance(given, Prior) else None
        if isinstance(given, Prior):
            ends = prior_quantiles(given, np.array([1e-5, 1 - 1e-5]))
            given = np.linspace(ends[0], ends[1], _PRIOR_NODES)
        self._grid = numbers(form, given)
        check_size(analysis, form, np.outer(self._grid, self._multipliers))
        self._rows: list[list[Quantity]] = [[] for _ in self._grid]
        self._averaged: list[Quantity] = []
        for j in range(len(self._groups)):
            estimates = [self._at(j, amount) for amount in self._grid]
            for rows, moved in zip(self._rows, estimates, strict=True):
                rows += self._quantities(j, moved)
            if self._prior:
                self._averaged += self._quantities(j, self._average(self._prior, estimates))

    @cached_property
    def _contexts(self) -> list[Context]:
        return [plain_context(table) for table in self._analysis.each]

    @cached_property
    def _curves(self) -> list[list[Callable[[float], Estimates]]]:
        """For each group of rows, the arms' estimates in each imputed table, by departure."""
        departure = Departure(self._form, self._on, self._multipliers, self._prior is not None)
        tables = list(zip(self._analysis.each, self._contexts, strict=True))
        return [
            [perturbation(*table, estimands_in(rows), departure) for table in tables]
            for rows in self._groups
        ]

    def _at(self, group: int, amount: float) -> Estimates:
        """Return a group's estimates under a departure, pooled over any imputed tables."""
        each = [curve(amount) for curve in self._curves[group]]
        if len(each) == 1:
            return each[0]
        return pooled(self._analysis.sample, self._analysis.settings, each, self._groups[group])

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the closures, which the fit's seed rebuilds exactly."""
        return {
            key: value for key, value in vars(self).items() if key not in ("_contexts", "_curves")
        }

    @cached_property
    def tipping_point(self) -> float | None:
        """The departure nearest 0 at which the interval starts or stops covering the threshold.

        None if there is none within the grid, or no threshold.
        """
        found = [self._crossing(end) for end in ("low", "high")]
        return min((point for point in found if point is not None), key=abs, default=None)

    @cached_property
    def reversal_point(self) -> float | None:
        """The departure nearest 0 at which the estimate itself equals the threshold, if any."""
        return self._crossing("estimate")

    @property
    def warnings(self) -> list[str]:
        """What to know before trusting these numbers, beyond the fit's own warnings."""
        sample, family = self._analysis.sample, self._analysis.settings.family
        assert self._curves  # whose plain models make the findings
        said = texts(across_tables([context.findings for context in self._contexts]))
        found = [text for text in said if text not in self._analysis.warnings]
        unbounded = FAMILIES[family].linear and not shifts_hazard(sample)
        if self._form == "shift" and unbounded and sample.binary:
            found.append(
                "The outcome is 0 or 1, but the fit treats it as continuous, so shifted values "
                "leave that range. Fit with family='bernoulli' to shift the log odds."
            )
        return list(dict.fromkeys(found))

    def _quantities(self, group: int, arms: Estimates) -> list[Quantity]:
        """Return a group's rows: the estimand, or with more than two arms each contrast."""
        sample, settings = self._analysis.sample, self._analysis.settings
        try:
            if group == 0:  # as in a fit, any other ratio may be undefined
                contrast_warnings(sample, settings, Fit(arms))
        except InputError as error:
            raise InputError(f"Part of this grid is out of reach. {error}") from None
        rows = tabulated(sample, settings.scale, arms, self._groups[group]).quantities()
        return [replace(row, draws=None) for row in rows]

    def _average(self, prior: Prior, estimates: list[Estimates]) -> Estimates:
        """Give each draw its own departure from the prior, between two nodes of the grid."""
        draws = np.array([estimate.draws for estimate in estimates])  # (nodes, draws, k)
        each = np.arange(draws.shape[1])
        order = self._analysis.settings.rng("sensitivity prior").permutation(each)
        departures = prior_quantiles(prior, (order + 0.5) / len(each))
        place = np.interp(departures, self._grid, np.arange(len(self._grid)) * (1 - 1e-12))
        below, share = place.astype(int), (place % 1)[:, None]
        mixed = (1 - share) * draws[below, each] + share * draws[below + 1, each]
        values = mixed.mean(axis=0)
        if self._analysis.settings.q:  # whose estimate is not the mean of its draws
            nodes = np.array([estimate.values for estimate in estimates])
            values = ((1 - share) * nodes[below] + share * nodes[below + 1]).mean(axis=0)
        return replace(estimates[0], values=values, covariance=covariance_of(mixed), draws=mixed)

    def _crossing(self, member: str) -> float | None:
        """Return the root nearest 0, found on the grid and then refined."""
        from scipy.optimize import brentq

        if (threshold := self._threshold) is None:
            return None

        def gap(departure: float) -> float:
            return getattr(self._quantities(0, self._at(0, departure))[0], member) - threshold

        known = zip(self._grid.tolist(), self._rows, strict=True)
        gaps = {0.0: gap(0.0)} | {at: getattr(rows[0], member) - threshold for at, rows in known}
        roots = [
            brentq(gap, a, b, xtol=1e-9 * (b - a))
            for a, b in pairwise(sorted(gaps))
            if gaps[a] * gaps[b] <= 0
        ]
        return min(roots, key=abs, default=None)


def form_of(shift: Any, tilt: Any) -> str:
    """Return which of the two departures is meant."""
    if shift is not None and tilt is not None:
        raise InputError("Give `shift` or `tilt`, not both.")
    return "shift" if tilt is None else "tilt"


def in_stated_units(analysis: Analysis) -> Analysis:
    """Return the fit with the family whose link gives a shift its units: never one it chose."""
    if not analysis.settings.choose_family:
        return analysis
    return replace(analysis, settings=replace(analysis.settings, family=GAUSSIAN.name))


def check_size(analysis: Analysis, form: str, departures: np.ndarray) -> None:
    """Refuse shifts that can only have been meant in other units."""
    family, largest = analysis.settings.family, np.abs(departures).max()
    logged = shifts_hazard(analysis.sample) or not FAMILIES[family].linear
    if form == "shift" and logged and largest > _LARGEST_LOG_SHIFT:
        what = "a censored time" if shifts_hazard(analysis.sample) else f"family={family!r}"
        raise InputError(
            f"For {what} a shift is on a log scale, where "
            f"{largest:g} is beyond any meaning. Keep it within ±{_LARGEST_LOG_SHIFT}."
        )


def arm_multipliers(analysis: Analysis, on: str, arms: Any) -> list[float]:
    """Return the departure's multiplier in each arm, refusing one that could change nothing."""
    sample, settings = analysis.sample, analysis.settings
    if on == "missing":
        open_arms = set(sample.group[~sample.observed].tolist())
        if follow_up := sample.follow_up:
            lost = np.any([follow_up.lost(at) for at in range(len(sample.times))], axis=0)
            open_arms = set(sample.group[lost & sample.in_sample].tolist())
        elif REFERENCE in open_arms:  # whose outcome is missing in every arm
            open_arms = set(sample.arms)
    else:
        open_arms = {target.arm for target in analysis.fit.estimands if target.over != target.arm}
    if not open_arms or settings.estimand == "respondents":
        raise InputError(
            f"This estimate uses no missing value of {sample.outcome_name!r}, so there is nothing "
            "to move." + " For confounding, use on='counterfactual'." * bool(sample.treatment)
        )
    if sample.treatment is None:
        return [1.0]
    if arms is None:
        return [float(arm in (open_arms - {0} or open_arms)) for arm in sample.arms]
    if not isinstance(arms, Mapping):
        arms = dict.fromkeys(arms if isinstance(arms, list | tuple) else [arms], 1.0)
    multipliers = [0.0] * len(sample.labels)
    for name, multiplier in arms.items():
        if label(name).strip() not in sample.labels:
            raise InputError(f"{name!r} is not an arm. Choose from {listing(sample.labels, 20)}.")
        multipliers[sample.labels.index(label(name).strip())] = finite(
            "An arm's multiplier", multiplier
        )
    if not any(multipliers[arm] for arm in open_arms):
        raise InputError(
            f"The estimate uses no {on} outcome in those arms, so there is nothing to move. "
            f"Choose from {listing(sample.labels[arm] for arm in sorted(open_arms))}."
        )
    return multipliers


def prior_quantiles(prior: Any, probabilities: np.ndarray) -> np.ndarray:
    try:
        low, high = _QUANTILES[prior.name](np.array([0.25, 0.75]), **prior.parameters)
    except (KeyError, TypeError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise InputError(
            f"{prior!r} cannot be the prior of a departure. Use Normal (mu, sigma), HalfNormal "
            "(sigma) or Uniform (lower, upper), with a positive spread."
        )
    return _QUANTILES[prior.name](probabilities, **prior.parameters)

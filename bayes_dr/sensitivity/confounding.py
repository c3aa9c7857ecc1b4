"""Bounds on a fit under confounders of stated strengths, and the strength that would undo it."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_dr.core.quantities import answer_rows
from bayes_dr.errors import InputError
from bayes_dr.fitting import Analysis
from bayes_dr.options.arguments import between
from bayes_dr.options.combinations import check_seen_once
from bayes_dr.options.methods import METHODS
from bayes_dr.sensitivity import benchmarks, omitted
from bayes_dr.sensitivity.bounds import MOST_EXCESS, Bound, bounds_of, moments_of, outcome_range
from bayes_dr.sensitivity.e_values import as_ratios, e_values
from bayes_dr.sensitivity.omitted import Moments
from bayes_dr.sensitivity.scope import numbers, threshold_of

Numbers = float | Sequence[float] | np.ndarray

_TIMES = (1, 2, 3)
_SHARES = (0.01, 0.03, 0.1)
_LARGEST_ERROR = 0.25  # of S, as a share of it
_FAINT = 0.005  # a posterior's cf_y varies by about 0.002 between seeds
_MOST_COEFFICIENTS = 0.1  # for each outcome


class Benchmark(NamedTuple):
    """What some covariates add to the models, for one quantity."""

    label: str
    cf_y: float
    cf_d: float
    estimate_without: float


class Scenario(NamedTuple):
    """One confounder, with strengths that are possible."""

    label: str
    cf_y: float
    cf_d: float


class Omission:
    """What a variable that was left out of the models could do to a fit."""

    def __init__(
        self,
        analysis: Analysis,
        benchmark: Any,
        times: Numbers | None,
        cf_y: Numbers | None,
        cf_d: Numbers | None,
        rho: float,
        threshold: float | None,
    ) -> None:
        """Check the arguments of `Result.confounding`, and fill in their defaults."""
        check_fit(analysis)
        if times is not None and benchmark is None:
            raise InputError("`times` multiplies a covariate's strength. Name one as `benchmark`.")
        self._times = numbers("times", _TIMES if times is None else times)
        if self._times.min() <= 0:
            raise InputError(f"`times` has {self._times.min():g}. Give numbers above 0.")
        if cf_y is None and cf_d is None and benchmark is None:
            cf_y = cf_d = _SHARES
        self._given = _given(cf_y, cf_d)
        self._rho = between(0, 1, closed=True)("rho", rho)
        if not self._rho:
            raise InputError("With rho=0 no confounder causes bias. Give a number above 0.")
        self._analysis = analysis
        self._threshold = threshold = threshold_of(analysis, threshold)
        groups = {} if benchmark is None else benchmarks.named(analysis, benchmark)
        moments = [moments_of(table) for table in analysis.each]
        self._bounds = bounds_of(analysis, moments)
        self._ranges = [bound.size * np.array(_range(analysis)) for bound in self._bounds]
        least, most = self._ranges[0]
        if threshold is not None and not least < threshold < most:
            raise InputError(
                f"No confounder could take this estimate past threshold={threshold:g}. Give a "
                f"value between {least:g} and {most:g}."
            )
        measured = [_measure(analysis, moments, *group) for group in groups.items()]
        self._benchmarks = [[each[j] for each in measured] for j in range(len(self._bounds))]

    @property
    def robustness_value(self) -> float | None:
        """The least cf_y = cf_d that could bring the estimate to the threshold, if there is one."""
        return self._robustness[0][0]

    @property
    def robustness_value_interval(self) -> float | None:
        """The same for the nearer end of the interval; 0 if it covers the threshold already."""
        return self._robustness[0][1]

    @property
    def e_value(self) -> float | None:
        """The least risk ratio, with both outcome and arm, that could reach the threshold."""
        return self._e_values[0][0]

    @property
    def e_value_interval(self) -> float | None:
        """The same for the nearer end of the interval; 1 if it covers the threshold already."""
        return self._e_values[0][1]

    @property
    def warnings(self) -> list[str]:
        """What to know before trusting these numbers, beyond the fit's own warnings."""
        found = _overfitting(self._analysis)
        for j, bound in enumerate(self._bounds):
            own = _weight_warnings(bound)
            own += [w for each in self._benchmarks[j] for w in _doubts(each, self._times)]
            own += [
                f"The benchmark {each.label!r} has cf_y = {each.cf_y:.2g}, which is near the Monte "
                "Carlo error of a posterior, so its bounds vary with the seed. Compare with 'aipw'."
                for each in self._benchmarks[j]
                if self._analysis.fit.posterior and 0 < each.cf_y < _FAINT
            ]
            where = f"For {bound.fit.name}: " if len(self._bounds) > 1 else ""
            found += [where + warning for warning in own]
        return found

    @cached_property
    def _robustness(self) -> list[tuple[Any, ...]]:
        threshold, rho = self._threshold, self._rho
        return [
            tuple(
                None if threshold is None else _known(bound.robustness(threshold, rho, interval=x))
                for x in (False, True)
            )
            for bound in self._bounds
        ]

    @cached_property
    def _e_values(self) -> list[tuple[Any, ...]]:
        found = as_ratios(self._analysis, self._bounds, self._threshold)[0]
        return [tuple(map(_known, e_values(*each))) for each in found] or [
            (None, None) for _ in self._bounds
        ]

    @property
    def _e_value_basis(self) -> str:
        return as_ratios(self._analysis, self._bounds, self._threshold)[1]

    def _scenarios(self, j: int) -> list[Scenario]:
        """Return the confounders of one quantity: those like each benchmark, then those given."""
        return [
            Scenario(f"{times:g} × {each.label}", *np.clip(times * np.array(each[1:3]), 0, 1))
            for each in self._benchmarks[j]
            for times in self._times
        ] + self._given

    def _ends(self, j: int, cf_y: Any, cf_d: Any) -> np.ndarray:
        """Return the lower and upper bounds, then the ends of their interval, on a first axis."""
        strength, bound = self._rho * omitted.strength(cf_y, cf_d), self._bounds[j]
        (lower, low), (upper, high) = bound.at(strength, -1), bound.at(strength, 1)
        fit = bound.fit  # which may itself have left the range
        least = np.nanmin([self._ranges[j][0], fit.estimate, fit.low])
        most = np.nanmax([self._ranges[j][1], fit.estimate, fit.high])
        return np.clip([lower, upper, low, high], least, most)

    def _times_needed(self, j: int, benchmark: Benchmark) -> float:
        """Return the multiple of a benchmark that could bring the estimate to the threshold."""
        if (share := self._robustness[j][0]) is None:
            return np.nan
        return omitted.multiple(float(omitted.strength(share, share)), *benchmark[1:3])


def check_fit(analysis: Analysis) -> None:
    """Refuse a fit that has no such bounds."""
    sample, settings, entry = analysis.sample, analysis.settings, METHODS[analysis.method.name]
    check_seen_once(sample, "confounding()", "use `sensitivity` for the censoring or the dropout")
    if sample.treatment is None and (sample.observed.all() or settings.estimand == "respondents"):
        raise InputError(
            f"This estimate uses no missing value of {sample.outcome_name!r}, so no confounder "
            "can bias it."
        )
    if not (entry.uses_outcome and entry.uses_propensity):
        raise InputError(
            "A confounder's strength is measured against both an outcome model and a propensity "
            f"model, and {analysis.method.label!r} does not use both. Fit a doubly robust method, "
            "such as 'bayes-flex' or 'aipw'."
        )
    if settings.q:
        raise InputError(
            "The bounds are on means, totals and their contrasts, and this fit is of a quantile. "
            "Use `sensitivity`, or fit the mean."
        )
    if settings.estimand == "ato":
        raise InputError(
            "The ATO's population is defined by the propensity, so a confounder would change the "
            "question as well as the answer. Fit estimand='ate' or 'att'."
        )


def _given(cf_y: Numbers | None, cf_d: Numbers | None) -> list[Scenario]:
    if cf_y is None and cf_d is None:
        return []
    if cf_y is None or cf_d is None:
        raise InputError("A confounder has two strengths. Give both `cf_y` and `cf_d`.")
    on_y, on_d = numbers("cf_y", cf_y), numbers("cf_d", cf_d)
    if len(on_y) != len(on_d) and 1 not in (len(on_y), len(on_d)):
        raise InputError(
            f"`cf_y` has {len(on_y)} values and `cf_d` {len(on_d)}. Give as many of each, or one."
        )
    if min(on_y.min(), on_d.min()) < 0 or on_y.max() > 1 or on_d.max() >= 1:
        raise InputError(
            "`cf_y` and `cf_d` are shares, such as 0.03 for 3%. Give `cf_y` from 0 to 1, and "
            "`cf_d` from 0 to below 1."
        )
    return [Scenario("as given", y, d) for y, d in np.broadcast(on_y, on_d)]


def _measure(
    analysis: Analysis, moments: list[list[Moments]], label: str, names: list[str]
) -> list[Benchmark]:
    """Return a benchmark for each quantity, averaged over any tables of imputed covariates."""
    found = []
    for short, full in zip(benchmarks.each_refitted(analysis, names), moments, strict=True):
        values = [row.estimate for row in answer_rows(short.sample, short.settings, short.fit)]
        each = zip(full, moments_of(short), values, strict=True)
        found.append([(*omitted.gains(a, b), float(value)) for a, b, value in each])
    return [Benchmark(label, *row) for row in np.mean(found, axis=0).tolist()]


def _range(analysis: Analysis) -> tuple[float, float]:
    """Return the values that the estimand can take; for a total, those of its mean."""
    family = outcome_range(analysis)
    if analysis.settings.scale != "difference":
        return 0.0, np.inf
    if analysis.sample.treatment:
        return family.low - family.high, family.high - family.low
    return family.low, family.high


def _known(value: float) -> float | None:
    return None if np.isnan(value) else value


def _overfitting(analysis: Analysis) -> list[str]:
    sample = analysis.sample
    count = len(sample.outcome.names) * (1 if sample.pooled else len(sample.arms))
    share = count / sample.observed.sum()
    if analysis.fit.posterior or share <= _MOST_COEFFICIENTS:
        return []
    return [
        f"The outcome model has {count:,} coefficients for {sample.observed.sum():,} outcomes, so "
        f"its residual variance is about {min(share, 1):.0%} too small, and the bounds are too "
        "narrow. Use fewer terms, or a Bayesian method, which allows for that."
    ]


def _weight_warnings(bound: Bound) -> list[str]:
    cure = "Keep the rows that overlap, or ask about a group that the others cover."
    if bound.excess > MOST_EXCESS:
        return [
            f"A few extreme weights have squares that add up to {bound.excess:.3g} times what the "
            "propensity model expects. That would shrink the usual, debiased bounds toward "
            "nothing, so these take the propensity model at its word, and may be too narrow if it "
            "is wrong. Check it in diagnostics()."
        ]
    if bound.excess < 0.5 or bound.covariance[-1, -1] ** 0.5 > _LARGEST_ERROR * bound.bias_scale:
        return [
            "The width of the bounds rests on a few rows, with extreme propensities or outcomes, "
            f"so it is uncertain. {cure}"
        ]
    return []


def _doubts(benchmark: Benchmark, times: np.ndarray) -> list[str]:
    """Return what was done to strengths that are at or below 0, or above 1."""
    found, label = [], benchmark.label
    roles = {"cf_y": ("the outcome model", benchmark.cf_y), "cf_d": ("the weights", benchmark.cf_d)}
    for name, (model, gain) in roles.items():
        if gain <= 1e-12:
            found.append(
                f"The benchmark {label!r} adds nothing to {model} ({name} = {gain:.2g}, taken as "
                "0), so its bounds are the estimate itself, which is no sign of robustness. Choose "
                "a covariate that is in both models and matters in both."
            )
        elif (over := times[times * gain >= 1]).size:
            then = "so nothing is bounded" if name == "cf_d" else "which is all that is left"
            found.append(
                f"{over.min():g} × {label!r} would have {name} = {over.min() * gain:.3g}, but no "
                f"share is above 1. From there on it is taken as 1, {then}. Multiples below "
                f"{1 / gain:.2g} are possible."
            )
    return found

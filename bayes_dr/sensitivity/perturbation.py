"""The arms' estimates in one domain, moved by a departure from missing at random."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.special import logit, ndtri

from bayes_dr.core.domains import FIRST_SUBGROUP, degrees_within
from bayes_dr.core.estimands import Estimand
from bayes_dr.core.estimates import Estimates, critical_value
from bayes_dr.core.families import FAMILIES, Family
from bayes_dr.core.fit import Cache
from bayes_dr.core.linear_algebra import covariance_of, power
from bayes_dr.core.tape import gradient
from bayes_dr.errors import InputError
from bayes_dr.fitting import Analysis
from bayes_dr.inference.design import design_covariance
from bayes_dr.models.context import Context
from bayes_dr.options.methods import METHODS
from bayes_dr.sensitivity import departures
from bayes_dr.sensitivity.departures import Curve, Members
from bayes_dr.sensitivity.leavers import Leavers
from bayes_dr.sensitivity.scope import divisors

_NORMAL_DRAWS = 20_000
_COLLINEAR = 0.03  # a direction's spread among some scores, relative to the largest
_power = partial(power, tolerance=1e-12)


class Departure(NamedTuple):
    """How the unseen outcomes depart from missing at random, apart from how far."""

    form: str  # "shift" or "tilt"
    on: str  # "missing" or "counterfactual"
    multipliers: Sequence[float]  # in each arm
    drawn: bool  # whether it has a prior, which needs draws from any fit


def plain_context(analysis: Analysis) -> Context:
    """Return the context of the maximum-likelihood fits behind a departure."""
    settings = analysis.settings
    if not isinstance(settings.nu, float | int):  # a prior, which these plain fits cannot take
        settings = replace(settings, nu=4.0)
    if analysis.sample.follow_up and analysis.fit.posterior:  # whose priors did the same
        settings = replace(settings, sparse="pool")
    return Context(analysis.sample, settings, Cache())


def perturbation(
    analysis: Analysis, context: Context, arms: Sequence[Estimand], departure: Departure
) -> Callable[[float], Estimates]:
    """Return these estimates as a function of the departure's size. At 0 they are the fit's own."""
    fit = analysis.fit.estimates.select(arms)
    kind = Leavers if analysis.sample.follow_up else Members
    members = [kind(context, estimand, departure.on) for estimand in arms]
    if arms[0].functional.q is not None:
        return _OfQuantiles(analysis, fit, members, departure).at
    sizes = divisors(analysis.sample, arms, [each.weights.value for each in members])
    means = _OfMeans(analysis, fit.rescaled(fit.values / sizes, 1 / sizes), members, departure)

    def at(amount: float) -> Estimates:
        moved = means.at(amount)
        return moved.rescaled(moved.values * sizes, sizes)

    return at


class _OfQuantiles:
    """Quantiles. Each, with its limits or its draws, moves as the plain estimator's does."""

    def __init__(
        self, analysis: Analysis, fit: Estimates, members: list[Members], departure: Departure
    ) -> None:
        sample, settings = analysis.sample, analysis.settings
        self._fit, self._members = fit, members
        self._scores = cache(partial(_scores, analysis))  # by arm, whatever the departure
        self._departure, self._family = departure, FAMILIES[settings.family]
        if departure.form == "shift" and self._family.whole:
            raise InputError(
                f"For family={settings.family!r} a shift moves the mean, and does not say how a "
                "quantile would move. Use `tilt`, or fit the mean."
            )
        self._at_zero = {
            j: self._plain(j, 0.0)
            for j, own in enumerate(members)
            if departure.multipliers[j] and own.affected.value.any()
        }
        degrees = degrees_within(sample, members[0].inside)
        self._critical = float(critical_value(fit.level, degrees))
        if fit.draws is not None:  # each draw's normal score, with ties broken at random
            ties = settings.rng("sensitivity").random(fit.draws.shape)
            ranks = np.lexsort((ties, fit.draws), axis=0).argsort(axis=0)
            self._normal = ndtri((ranks + 0.5) / len(ranks))
        elif departure.drawn:
            unit = fit if fit.covariance is None else replace(fit, covariance=fit.correlation)
            self._normal = _normal_errors(analysis, replace(unit, degrees=degrees))

    def at(self, amount: float) -> Estimates:
        """Return the quantiles under a departure of this size."""
        fit, ends = self._fit, self._critical * np.array([-1, 1])
        values, limits = fit.values.copy(), fit.limits.copy()
        draws = None if fit.draws is None else fit.draws.copy()
        for j, before in self._at_zero.items():
            after = self._plain(j, amount * self._departure.multipliers[j])
            values[j] += after.value - before.value
            low, high = limits[j] + (after.at(ends) - before.at(ends))
            limits[j] = np.minimum(low, values[j]), np.maximum(high, values[j])
            if draws is not None:
                draws[:, j] += after.at(self._normal[:, j]) - before.at(self._normal[:, j])
        values, limits = self._in_range(values), self._in_range(limits)
        if fit.covariance is None:
            return replace(fit, values=values)
        if draws is None and self._departure.drawn:
            below, above = np.abs(limits - values[:, None]).T / self._critical
            draws = values + self._normal * np.where(self._normal < 0, below, above)
        if draws is not None:
            draws = self._in_range(draws)
            covariance = covariance_of(draws)
            return replace(fit, values=values, covariance=covariance, draws=draws, limits=np.nan)
        wider = np.ptp(limits, axis=1) - np.ptp(fit.limits, axis=1)
        errors = (fit.errors + wider / (2 * self._critical)).clip(0)
        covariance = fit.correlation * np.outer(errors, errors)
        return replace(fit, values=values, covariance=covariance, limits=limits)

    def _plain(self, j: int, amount: float) -> departures.Quantile:
        members, q = self._members[j], self._fit.labels[j].functional.q
        y = members.target.y
        if self._departure.form == "tilt":
            return departures.quantile(members, members.terms, y, amount, q)
        departed = y + amount if self._family.linear else y * np.exp(amount)
        return departures.quantile(members, self._scores(members.target.arm), departed, 0, q)

    def _in_range(self, values: np.ndarray) -> np.ndarray:
        return values.clip(self._family.low, self._family.high)


def _scores(analysis: Analysis, arm: int) -> np.ndarray:
    """Return a basis, (n, p), for an intercept and the fit's propensity and prognostic scores.

    With few covariates the scores are all but collinear, and no weights could balance the rest.
    """
    sample, fit = analysis.sample, analysis.fit
    probabilities = [each[:, arm] for each in (fit.propensity, fit.response) if each is not None]
    columns = [logit(each.clip(1e-6, 1 - 1e-6)) for each in probabilities]
    if fit.prediction is not None:
        columns.append(fit.prediction[:, sample.arms.index(arm)])
    varying = [each for each in columns if each.std() > 1e-9 * np.abs(each).mean()]
    scores = np.column_stack([np.ones(sample.n), *((x - x.mean()) / x.std() for x in varying)])
    basis, sizes, _ = np.linalg.svd(scores, full_matrices=False)
    return np.asarray(basis[:, sizes > _COLLINEAR * sizes[0]] * sample.n**0.5)


def _normal_errors(analysis: Analysis, fit: Estimates) -> np.ndarray:
    """Return draws of the errors of a fit that has none, with the tails of its intervals."""
    if fit.covariance is None:
        raise InputError("A prior needs the fit's standard error. Refit without se='none'.")
    rng = analysis.settings.rng("sensitivity errors")
    noise = rng.standard_normal((_NORMAL_DRAWS // 2, len(fit.values)))
    if np.isfinite(degrees := fit.degrees.min()):
        noise /= np.sqrt(rng.chisquare(degrees, (len(noise), 1)) / degrees)
    return np.vstack([noise, -noise]) @ _power(fit.covariance, 0.5)


class _OfMeans:
    """Means, with the uncertainty of the fit and of the change.

    The change is applied on the scale of the family's link, so means stay in the outcome's range.
    """

    def __init__(
        self, analysis: Analysis, fit: Estimates, members: list[Members], departure: Departure
    ) -> None:
        settings, self._multipliers = analysis.settings, departure.multipliers
        self._analysis, self._family = analysis, FAMILIES[settings.family]
        self._weights = members[0].target.context.weights
        self._exact = settings.finite_sample and departure.form == "shift"
        self._curves = {
            j: _curve(analysis, own, departure.form, self._family)
            for j, own in enumerate(members)
            if departure.multipliers[j] and own.affected.value.any()
        }
        # Where the fit drew outcomes rather than their means: the mean square of their weights.
        drew = not METHODS[analysis.method.name].corrects_draws
        includes_seen = [own.target.estimand.includes_seen for own in members]
        self._squares = np.where(settings.finite_sample, 1, 2 * drew * np.array(includes_seen))
        self._at_zero = self._levels(0.0)
        linked = np.array([self._at_zero[0], self._family.linked(fit.values)])
        self._stuck = not np.isfinite(linked[:, [*self._curves]]).all()
        if self._stuck and fit.labels[0].domain < FIRST_SUBGROUP:
            raise InputError(
                "A mean is at or beyond the edge of the outcome's range, where it has no log or "
                "log odds to move. Use another method, or family='gaussian'."
            )
        if departure.drawn and fit.draws is None:
            steps = _normal_errors(analysis, fit) * self._slope(fit.values)
            fit = replace(fit, draws=self._moved(fit.values, steps))
        if fit.influence is None:
            own = [
                _completed_influence(analysis, x, self._curves.get(j))
                for j, x in enumerate(members)
            ]
            fit = replace(fit, influence=np.column_stack(own))
        self._fit = fit
        if fit.draws is not None:
            noise = settings.rng("sensitivity").standard_normal(fit.draws.shape)
            self._noise = noise - noise.mean(axis=0)

    def at(self, amount: float) -> Estimates:
        """Return the means under a departure of this size."""
        fit, survey, k = self._fit, self._analysis.sample.survey, len(self._fit.values)
        if self._stuck:  # a subgroup at the edge of the range, which stays as it is or is unknown
            factors = np.full(k, np.nan if amount else 1)
            return fit.rescaled(fit.values * factors, factors)
        after, influence, drawn = self._levels(amount)
        before, influence_before, drawn_before = self._at_zero
        means, slopes = self._moved(fit.values, after - before), self._slope(fit.values)
        if fit.covariance is None:
            return replace(fit, values=means)
        assert fit.influence is not None
        joint = design_covariance(
            np.hstack([influence - influence_before, fit.influence * slopes]), survey
        )
        if fit.draws is None:
            # Replicates, for one, give the fit a variance that its influence function does not.
            errors = joint.diagonal()[k:] ** 0.5
            cross = joint[:k, k:] * (fit.errors * np.abs(slopes) / np.where(errors > 0, errors, 1))
            linked = fit.covariance * np.outer(slopes, slopes) + joint[:k, :k] + cross + cross.T
            covariance = linked / np.outer(self._slope(means), self._slope(means))
            return replace(fit, values=means, covariance=covariance)

        steps = np.tile(after - before, (len(fit.draws), 1))
        for j in drawn:
            steps[:, j] = drawn[j] - drawn_before[j]
        at_first = self._drawn_noise(0.0, before)
        both = np.hstack([np.diag(self._drawn_noise(amount, after) - at_first), np.diag(at_first)])
        joint = both.T @ both + (0 if self._exact else joint)
        steps += correlated_noise(fit.draws * slopes, joint, self._noise)
        draws = self._moved(fit.draws, steps)
        means = np.where(fit.averaged, draws.mean(axis=0), means)
        return replace(fit, values=means, covariance=covariance_of(draws), draws=draws)

    def _levels(self, amount: float) -> tuple[np.ndarray, np.ndarray, dict[int, np.ndarray]]:
        """Return the plain estimators' values, influences and draws, on the link's scale."""
        weights, k = self._weights, len(self._multipliers)
        values, influence, drawn = np.zeros(k), np.zeros((len(weights.value), k)), {}
        for j, curve in self._curves.items():
            node = curve.mean(amount * self._multipliers[j])
            values[j] = self._family.linked(node.value)
            influence[:, j] = gradient(node, weights) * weights.value * self._slope(node.value)
            if curve.draws:
                drawn[j] = self._family.linked(curve.draws(amount * self._multipliers[j]))
        return values, influence, drawn

    def _drawn_noise(self, amount: float, levels: np.ndarray) -> np.ndarray:
        """Return the SD of the binary imputations' noise, which a shift changes, in log odds."""
        spread = np.zeros(len(levels))
        for j, curve in self._curves.items():
            if curve.noise:
                spread[j] = curve.noise(amount * self._multipliers[j]) * self._squares[j] ** 0.5
        return spread * self._slope(self._family.mean(levels))

    def _slope(self, mean: np.ndarray) -> np.ndarray:
        """Return the link's derivative; 1 for a mean at the edge, which never moves."""
        spread = self._family.slope(mean)
        return 1 / np.where(spread > 0, spread, 1)

    def _moved(self, means: np.ndarray, change: np.ndarray) -> np.ndarray:
        linked = self._family.linked(means)
        return np.where(np.isfinite(linked), self._family.mean(linked + change), means)


def _curve(analysis: Analysis, members: Members, form: str, family: Family) -> Curve:
    sample, fit = analysis.sample, analysis.fit
    if isinstance(members, Leavers):
        return members.curve()
    if form == "tilt":
        return departures.tilted(members)
    if fit.posterior is None or fit.prediction is None or fit.draws is None:
        return departures.shifted(members, family)
    prediction = fit.prediction[:, sample.arms.index(members.target.arm)]
    return departures.shifted(members, family, prediction, (fit.posterior.surface, len(fit.draws)))


def _completed_influence(analysis: Analysis, members: Members, curve: Curve | None) -> np.ndarray:
    """Return the influence, (n,), of a fit that recorded none, as that of its completed data."""
    sample, prediction, rows = analysis.sample, analysis.fit.prediction, members.target
    weights, m = members.weights.value, rows.y[rows.seen].mean()
    m = m if prediction is None else prediction[:, sample.arms.index(rows.arm)]
    filled = np.where(rows.seen, rows.y, m)
    influence = weights * (filled - np.average(filled, weights=weights))
    if curve is not None and curve.stand_in is not None:
        influence += curve.stand_in * (filled - m)
    return influence / weights.sum()


def correlated_noise(draws: np.ndarray, joint: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Return Gaussian errors to go with `draws`, (draws, k), made from independent `normal` ones.

    `joint` is (2k, 2k): its first block is the errors' covariance, and the block beside it their
    covariance with the draws.
    """
    k = draws.shape[1]
    whiten = _power(covariance_of(draws), -0.5)
    left, strength, right = np.linalg.svd(_power(joint[:k, :k], -0.5) @ joint[:k, k:] @ whiten)
    correlation = left * np.minimum(strength, 1) @ right
    shared = (draws - draws.mean(axis=0)) @ whiten @ correlation.T
    alone = normal @ _power(np.eye(k) - correlation @ correlation.T, 0.5)
    return (shared + alone) @ _power(joint[:k, :k], 0.5)

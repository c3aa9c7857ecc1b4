"""The fitted values that the diagnostics examine: the method's own, or by maximum likelihood."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit, softmax

from bayes_dr.core import links
from bayes_dr.core.design import Design
from bayes_dr.core.estimands import Estimand, clipped, population_of
from bayes_dr.core.families import FAMILIES, GAUSSIAN
from bayes_dr.core.fit import Cache, Fit
from bayes_dr.core.linear_algebra import independent
from bayes_dr.core.process import Step
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tape import Node
from bayes_dr.diagnostics import misfit
from bayes_dr.diagnostics.target import Target, target_of
from bayes_dr.errors import InputError
from bayes_dr.estimators.classical import truncate_and_shrink
from bayes_dr.inference.design import design_covariance
from bayes_dr.inference.frequentist import parts
from bayes_dr.models import glm, nuisance, participation
from bayes_dr.models.context import Context
from bayes_dr.models.target import TargetRows
from bayes_dr.options.methods import Entry, Method, method_options, traits

_TINY = 1e-100  # keeps 1/π and its square finite


@dataclass(frozen=True, eq=False)
class Arm:
    """The rows that show one arm's outcome, and the population that they must represent."""

    index: int
    label: str
    who: str  # names the rows that show the outcome
    seen: np.ndarray  # (n,) bool
    members: np.ndarray  # (n,) weights in the estimand's population
    probability: np.ndarray  # (n,) of showing the outcome, relative to that of being a member
    inverse_weight: np.ndarray  # (n,) members, if the row showed the outcome; unclipped
    weights: np.ndarray  # (n,) as the method uses them, with the survey's; 0 unless seen

    @cached_property
    def lacking(self) -> np.ndarray:
        """The members that do not show the outcome."""
        return (self.members > 0) & ~self.seen

    def share(self, rows: np.ndarray) -> float:
        """Return these rows' share of the target population."""
        return float(self.members @ rows / self.members.sum())


class Choice(NamedTuple):
    """One binary regression within the selection model."""

    title: str
    event_name: str
    x: np.ndarray  # (n, p); no columns if the probabilities are known
    rows: np.ndarray  # (n,) bool: those that it is about
    event: np.ndarray  # (n,) bool
    probabilities: np.ndarray  # (n, 2): of no event, and of the event
    separated: bool
    pooled: bool = False  # whether it has varying intercepts, which follow their own rows
    participation: bool = False  # whether it is of the sample against a population, with odds p


@dataclass(frozen=True, eq=False)
class Models:
    """A fit as the diagnostics see it. Nothing is computed until it is asked for."""

    sample: Sample
    method: Method
    settings: Settings
    fit: Fit
    cache: Cache

    @cached_property
    def traits(self) -> Entry:
        """What the method leans on, which decides the checks that concern it."""
        return traits(self.method)

    @cached_property
    def target(self) -> Target:
        """The groups that are compared, and the words for them."""
        return target_of(self.sample, self.settings.estimand)

    @cached_property
    def estimands(self) -> list[Estimand]:
        """Each arm's mean over the target population."""
        return [self._target(arm) for arm in self.sample.arms]

    @cached_property
    def participation_step(self) -> Step | None:
        """The step of being in the sample, if it is one of the steps to an outcome."""
        return participation.step_of(self.sample)

    @property
    def _assigned(self) -> bool:
        """Whether a regression within the sample decides a row's group."""
        return any(
            step.role == "propensity" and step is not self.participation_step
            for step in self.sample.steps
        )

    @property
    def members_listed(self) -> bool:
        """Whether the target's members are units, whose spread and overlap can be examined."""
        return bool(self.target.units.all())

    @property
    def has_link(self) -> bool:
        """Whether the propensity model can take another link than the logit."""
        return len(self.sample.labels) == 2 and self.participation_step is None

    @cached_property
    def link(self) -> tuple[str, float]:
        """The link and its degrees of freedom; where those have a prior, their posterior mean."""
        settings, posterior = self.settings, self.fit.posterior
        if len(self.sample.labels) > 2:
            return "logit", 4.0
        if isinstance(settings.nu, int | float):
            return settings.link, settings.nu
        drawn = posterior.selection.fitted.values() if posterior and posterior.selection else ()
        return settings.link, next((float(np.mean(model.nu)) for model in drawn), 4.0)

    @cached_property
    def plain_settings(self) -> Settings:
        """The settings of the fits by maximum likelihood that the checks make."""
        family = GAUSSIAN.name if FAMILIES[self.settings.family].linear else self.settings.family
        return replace(self.settings, link=self.link[0], nu=self.link[1], family=family, clip=None)

    @cached_property
    def _ml_propensity(self) -> tuple[np.ndarray, bool]:
        sample = self.sample
        try:
            return nuisance.fitted_propensity(sample, self.plain_settings, self.cache), False
        except InputError:
            if not self._assigned:
                return np.column_stack([1 - self._participation[0], self._participation[0]]), True
            assert sample.propensity
            return _at_the_limit(sample.propensity, sample.in_sample, sample.group, 0), True

    @cached_property
    def _participation(self) -> tuple[np.ndarray, bool]:
        """Each row's probability of being in the sample; or else its odds against a member."""
        sample = self.sample
        try:
            p, _ = participation.probability(Context(sample, self.plain_settings, self.cache))
            return p.value, False
        except InputError:
            design, inside = participation.model_of(sample)
            rows = inside | ~sample.in_sample
            no, yes = _at_the_limit(design, rows, 1 * inside, 0, sample.weights[rows]).T
            return np.clip(yes / np.maximum(no, _TINY), _TINY, 1), True

    @property
    def irreconcilable(self) -> bool:
        """Whether no probabilities of being in the sample agree with its `population`."""
        return self.participation_step is not None and self._participation[1]

    @cached_property
    def _ml_response(self) -> tuple[np.ndarray | None, bool]:
        sample = self.sample
        try:
            return nuisance.fitted_response(sample, self.plain_settings, self.cache), False
        except InputError:
            fitted = np.ones((sample.n, len(sample.labels)))
            gaps = sample.group[sample.in_sample & ~sample.observed]
            at_risk, shown = np.isin(sample.group, gaps), sample.observed.astype(int)
            for arm in np.unique(gaps):
                assert sample.response
                fitted[:, arm] = _at_the_limit(sample.response, at_risk, shown, arm)[:, 1]
            return fitted * (self._participation[0][:, None] if sample.selection else 1), True

    @cached_property
    def propensity(self) -> np.ndarray:
        """Each row's probability of each group, (n, groups), unclipped."""
        own = self.fit.propensity
        return np.maximum(self._ml_propensity[0] if own is None else own, _TINY)

    @property
    def common_ground(self) -> float:
        """The size of the ATO's population: 1 if the arms are alike, 0 if they are separated."""
        weights, groups = self.sample.weights, np.maximum(self._ml_propensity[0], _TINY)
        shares = np.bincount(self.sample.group, weights) / self.sample.n
        tilted = Estimand(0, "overlap").tilted
        return float(tilted(weights, groups.T).mean() / tilted(1, shares))

    @cached_property
    def response(self) -> np.ndarray:
        """The probability of being observed in each group, (n, groups); 1 unless modelled."""
        fitted = self.fit.response
        if fitted is None and self._observing:
            fitted = self._ml_response[0]
        return np.ones_like(self.propensity) if fitted is None else np.maximum(fitted, 1e-50)

    @cached_property
    def prediction(self) -> np.ndarray | None:
        """The outcome model's predictions, (n, arms), without the propensity; None if unfitted."""
        own = self.fit.prediction
        if self.sample.follow_up:  # the residuals of those who stayed are no fair check
            return None
        if own is not None and not self.traits.alters_predictions:
            return own
        try:
            return nuisance.fitted_outcome(self.sample, self.plain_settings, self.cache)
        except InputError:
            return own

    @cached_property
    def arms(self) -> list[Arm]:
        """Every arm, also those whose outcome the whole population shows."""
        return [self._arm(estimand) for estimand in self.estimands]

    @cached_property
    def incomplete(self) -> list[Arm]:
        """The arms that need a model, because part of the population lacks their outcome."""
        if self.sample.treatment is None and self.sample.entered(1).all():
            return []
        return [arm for arm in self.arms if arm.lacking.any()]

    def row_weights(self) -> np.ndarray:
        """Return each row's weight in its own arm's weighted mean; 0 without an outcome."""
        if self.traits.uses_outcome or self.traits.weighting or self.sample.follow_up:
            return np.sum([arm.weights for arm in self.arms], axis=0)
        context = Context(self.sample, self.settings, self.cache)
        options = method_options(self.method)
        each = [parts(self.method.name, context, one, options) for one in self.estimands]
        return np.sum([mass.value for _, mass in each], axis=0)

    def _target(self, arm: int) -> Estimand:
        return Estimand(arm, population_of(self.sample, self.settings))

    def _arm(self, target: Estimand) -> Arm:
        sample, arm, groups = self.sample, target.arm, self.propensity.T
        used = np.maximum(clipped(groups, self.settings.clip), _TINY)
        responds = self.response[:, arm]
        seen, members = sample.entered(arm), target.members(sample.weights, sample.group, used)
        odds = self.traits.weighting == "nr" and bool((members * ~seen).any())
        inverse = (target.odds if odds else target.inverse)(used, responds)
        if self.settings.weighting:  # balancing weights need not be inverse propensities
            balanced = TargetRows(Context(sample, self.settings, self.cache), target)
            inverse = (balanced.odds if odds else balanced.inverse).value
        cases, options = Node(sample.weights * seen), self.method.options
        inverse = truncate_and_shrink(
            Node(inverse), cases, options.get("truncate"), options.get("shrink", 0)
        )[0]
        weights = (cases * inverse).value
        if odds and weights.any():
            weights = seen * members + weights * (members @ ~seen / weights.sum())
        who = "respondents" if sample.treatment is None else f"rows of arm {sample.labels[arm]!r}"
        probability, unclipped = (  # a made-up row has neither
            np.where(self.target.units, x, np.median(x[seen]))
            for x in (target.probability(groups, responds), target.inverse(groups, responds))
        )
        return Arm(arm, sample.labels[arm], who, seen, members, probability, unclipped, weights)

    def separated(self, arm: Arm) -> np.ndarray:
        """Return the members that the covariates rule out of showing the arm's outcome.

        A posterior is finite under separation, so this asks the likelihood alone.
        """
        none = np.zeros(self.sample.n, dtype=bool)
        if self.sample.known_propensity is not None and not self._observing:
            return none
        (groups, first), (response, second) = self._ml_propensity, self._ml_response
        if not (first or second):
            return none
        response = self.response if response is None else np.maximum(response, 1e-50)
        target, groups = self._target(arm.index), np.maximum(groups.T, _TINY)
        limit = 1e6 * self.sample.size / self.sample.in_sample.sum()
        return arm.lacking & (target.inverse(groups, response[:, arm.index]) > limit)

    @property
    def _observing(self) -> bool:
        """Whether more than its arm decides if a row shows an outcome."""
        return bool(self.sample.response or self.sample.selection)

    @property
    def eta_is_linear(self) -> bool:
        """Whether one linear predictor decides who shows each outcome."""
        return len(self.sample.labels) == 2 and not self._observing

    def eta(self, arm: int) -> np.ndarray:
        """Return the propensity's linear predictor, or else the log-odds of showing the outcome."""
        if self.eta_is_linear:
            return linear_predictor(self.propensity, *self.link)
        shows = self.propensity[:, arm] * self.response[:, arm]
        return linear_predictor(np.column_stack([1 - shows, shows]), "logit", 4.0)

    def residuals(self, arm: Arm) -> np.ndarray:
        """Return the outcome model's residuals in the rows that show the arm's outcome."""
        assert self.prediction is not None
        return (self.sample.y - self.prediction[:, self.sample.arms.index(arm.index)])[arm.seen]

    def choices(self) -> Iterator[Choice]:
        """Yield each group against the first, and then being observed, if that has a model."""
        sample, group = self.sample, self.sample.group
        known = sample.known_propensity is not None or sample.propensity is None
        title = "the known propensities" if known else "the propensity model"
        known = known or bool(self.settings.propensity_draws)
        x = sample.propensity.matrix if sample.propensity and not known else np.empty((sample.n, 0))
        separated = not known and self._ml_propensity[1]
        pooled = bool(sample.propensity and sample.propensity.groupings)
        if self.participation_step and self.members_listed:
            (design, inside), (p, failed) = participation.model_of(sample), self._participation
            yield Choice(
                title="the participation model",
                event_name="in the sample",
                x=design.matrix,
                rows=inside | ~sample.in_sample,
                event=inside,
                probabilities=np.column_stack([np.ones_like(p), p]) / (1 + p[:, None]),
                separated=failed,
                participation=True,
            )
        groups = self.propensity
        if self.settings.weighting:  # the link test is a score test, at the likelihood's maximum
            groups = np.maximum(self._ml_propensity[0], _TINY)
        compared = sample.treatment or (np.ptp(group) and self._assigned)
        for j in range(1, len(sample.labels) if compared else 0):
            pair, rows = groups[:, [0, j]], (group == 0) | (group == j)
            name = f"{sample.treatment} = {sample.labels[j]}" if sample.treatment else "responded"
            probabilities = pair / pair.sum(axis=1, keepdims=True)
            yield Choice(title, name, x, rows, group == j, probabilities, separated, pooled)
        if sample.response and not sample.observed.all():
            own = self.response[np.arange(sample.n), group]
            if sample.selection and (both := self._ml_response[0]) is not None:
                own = both[np.arange(sample.n), group] / np.maximum(self._participation[0], _TINY)
            yield Choice(
                title="the response model",
                event_name=f"{sample.outcome_name} observed",
                x=sample.response.matrix,
                rows=sample.step("response").at_risk(sample),
                event=sample.observed,
                probabilities=np.column_stack([np.maximum(1 - own, _TINY), own]),
                separated=self._ml_response[1],
                pooled=bool(sample.response.groupings),
            )

    def link_test(self, choice: Choice) -> misfit.ScoreTest:
        """Return Hinkley's test of one regression; none under separation or pooling."""
        if choice.separated or choice.pooled:
            return misfit.UNTESTED
        rows = choice.rows
        if choice.participation:
            p, inside = np.clip(self._participation[0][rows], _TINY, 1 - 1e-12), choice.event[rows]
            members = self.sample.weights[rows] * p * ~inside
            score = self.sample.weights[rows] * inside - members
            added, information = logit(p)[:, None] ** 2, members * (1 - p)
            return misfit.added_terms_test(
                choice.x[rows], added, score, information, self._covariance(rows)
            )
        eta = linear_predictor(choice.probabilities[rows], *self.link)
        covariance = self._covariance(rows) if self.sample.survey or self.sample.groupings else None
        weights = self.sample.weights[rows]
        return misfit.link_test(
            choice.x[rows], choice.event[rows], eta, weights, *self.link, covariance
        )

    def trend_test(self, arm: Arm) -> misfit.ScoreTest:
        """Test the outcome model's residuals for a trend in η̂, whatever their variances."""
        sample, rows = self.sample, arm.seen
        if self.prediction is None or rows.sum() <= sample.outcome.matrix.shape[1] + 4:
            return misfit.UNTESTED
        y, residuals = sample.y[rows], self.residuals(arm)
        if residuals.std() <= 1e-7 * y.std() + 1e-13 * np.abs(y).max() or not np.ptp(y):
            return misfit.UNTESTED  # what is left is rounding error
        family, mean = FAMILIES[self.settings.family], y - residuals
        slope = links.slope_at(mean, self.settings.outcome_link or family.link)
        weights = (sample.weights / (1 if sample.variance is None else sample.variance))[rows]
        if not family.canonical:  # weigh the residuals as the fit does, lest the largest decide
            mean = np.maximum(mean, _TINY)
            weights = weights * family.slope(mean) * family.quasi(mean, mean)[2]
        added = misfit.trend_terms(self.eta(arm.index)[rows])
        x, covariance = sample.outcome.matrix[rows], self._covariance(rows)
        return misfit.added_terms_test(x, added, weights * residuals, weights * slope, covariance)

    def _covariance(self, rows: np.ndarray) -> misfit.Covariance:
        def covariance(parts: np.ndarray) -> np.ndarray:
            whole = np.zeros((self.sample.n, parts.shape[1]))
            whole[rows] = parts
            survey, groupings = self.sample.survey, self.sample.groupings.values()
            if groupings and not (survey and survey.clustered):
                codes = min(groupings, key=np.max)  # a group's rows go together
                whole, survey = np.column_stack([np.bincount(codes, x) for x in whole.T]), None
            return design_covariance(whole, survey)

        return covariance


def linear_predictor(probabilities: np.ndarray, link: str, nu: float) -> np.ndarray:
    """Return η, precisely in both tails, from the probabilities of no event and of one, (n, 2)."""
    no, yes = probabilities.T
    smaller = np.maximum(np.minimum(no, yes), 1e-30)
    return np.sign(no - yes) * links.quantile(smaller, link, nu)


def _at_the_limit(
    design: Design, rows: np.ndarray, category: np.ndarray, arm: int, weights: Any = 1.0
) -> np.ndarray:
    """Return the probabilities that a separated logit tends to, (n, categories)."""
    x, count = design.matrix[rows].T, int(category.max()) + 1
    kept = independent(x @ x.T)
    fit = glm.fit_choice(
        x[kept], category[rows], count, weights * np.ones(rows.sum()), "logit", 4.0
    )
    eta = design.at(arm)[:, kept] @ fit.coefficients.reshape(count - 1, -1).T
    return softmax(np.column_stack([np.zeros(len(eta)), eta]), axis=1)

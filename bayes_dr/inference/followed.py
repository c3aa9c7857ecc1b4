"""The draws of an outcome over time, as the Bayesian evaluator needs them.

Each draw of the models gives every row its m_0, and each row of an arm its φ (`core.follow_up`).
With φ for the outcome, what is left is the one step of being in the arm (`estimators.domains`).
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from bayes_dr.core.estimands import Estimand, clipped
from bayes_dr.core.estimates import Estimates
from bayes_dr.core.findings import Findings
from bayes_dr.core.fit import Cache, Fit
from bayes_dr.core.partition import Partition
from bayes_dr.core.posterior import STAGES, Posterior
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tape import Node
from bayes_dr.core.threads import each
from bayes_dr.estimators.domains import ArmRows
from bayes_dr.estimators.follow_up import followed_rows
from bayes_dr.estimators.follow_up_draws import sample_follow_up
from bayes_dr.inference.adjustments import into_range
from bayes_dr.inference.averaging import odds
from bayes_dr.inference.completion import clip_warnings, fitted_weights
from bayes_dr.inference.expansion import Expansion
from bayes_dr.models.bayes.convergence import check_stage
from bayes_dr.models.bayes.flex.shrinkage import shrinkage_notes
from bayes_dr.models.bayes.follow_up.stages import FollowUpDraws
from bayes_dr.models.bayes.propensity import PropensityDraws
from bayes_dr.options.methods import Method

_MOST_WORK = 6e7  # draws × rows × arms × the work of each, beyond which fewer draws are used
_MOST_KEPT = 6e7  # values of m_0 and φ
_TILE = 2**19


def staying_floor(sample: Sample, posterior: Posterior, arm: int) -> float:
    """Return what a bounded correction adds to the probability of staying in an arm."""
    return 3 / np.sqrt(sample.entered(arm).sum()) if posterior.correction == "bounded" else 0.0


def posterior_key(sample: Sample, method: Method) -> Hashable:
    """Return the key under which a cache holds this method's posterior."""
    return "follow-up", sample.follow_up, method.label


class Followed:
    """A Bayesian method's draws of a censored time or of visits, as `Draws`."""

    def __init__(self, sample: Sample, method: Method, settings: Settings, cache: Cache) -> None:
        assert sample.follow_up
        self._sample, self._settings, self._follow_up = sample, settings, sample.follow_up
        sampled = partial(sample_follow_up, sample, method.name, settings, cache)
        self._posterior = cache.get(posterior_key(sample, method), sampled)
        assert isinstance(self._posterior.surface, FollowUpDraws)
        self._models: FollowUpDraws = self._posterior.surface
        designed = bool(sample.survey and sample.survey.informative)
        self.widened = bool(self._posterior.correction) or designed
        self._count = settings.chains * settings.draws
        self._some = np.arange(few := self._draws_to_use()) * self._count // few
        self._terms = {arm: self._terms_of(arm) for arm in sample.arms}
        self._propensity, self._response = fitted_weights(sample, settings, self._posterior)

    def _draws_to_use(self) -> int:
        """Return how many draws of the models to use. A correction leaves them little to add."""
        sample, corrected = self._sample, bool(self._posterior.correction)
        cells = sample.n * len(sample.arms)
        affordable = _MOST_WORK / (cells * self._models.work(sample))
        wanted = np.clip(affordable / 4, 100, 500) if corrected else max(affordable, 400)
        kept = _MOST_KEPT / ((cells + sample.n) * len(sample.times))
        return int(min(self._count, wanted, max(kept, 20)))

    def _terms_of(self, arm: int) -> tuple[np.ndarray, np.ndarray]:
        """Return m_0 of every row and φ of the arm's, each (times, draws, rows)."""
        sample, posterior = self._sample, self._posterior
        floor = staying_floor(sample, posterior, arm) if posterior.correction else None
        tiles = self._tiles(np.arange(sample.n))
        made = each(lambda rows: self._models.terms(sample, arm, self._some, rows, floor), tiles)
        m, phi = (np.concatenate(parts, axis=1) for parts in zip(*made, strict=True))
        return np.moveaxis(m, -1, 0), np.moveaxis(phi, -1, 0)

    def _tiles(self, rows: np.ndarray) -> list[np.ndarray]:
        width = max(_TILE // (len(self._some) * self._models.work(self._sample)), 32)
        return np.array_split(rows, -(-len(rows) // width))

    @cached_property
    def fit(self) -> Fit:
        """The fitted values. No mean is known exactly in each draw, so there are no estimates."""
        settings, posterior = self._settings, self._posterior
        findings, fitted = Findings(), posterior.selection.fitted if posterior.selection else {}
        findings.warn("propensity-clipped", *clip_warnings(settings, self._propensity))
        for role, stage in posterior.stages.items():
            if role in fitted:
                findings += fitted[role].findings
            elif stage.stats:
                findings += check_stage(stage, settings.chains, STAGES[role])
        if isinstance(posterior.selection, PropensityDraws):
            findings += shrinkage_notes(posterior.selection)
        if len(self._some) < self._count:
            findings.note(
                "draws-reused",
                f"For speed, the estimates use {len(self._some):,} draws of the models of "
                "follow-up, each with several draws of the Bayesian bootstrap.",
            )
        none = Estimates((), np.empty(0), None, settings.level, np.empty((self._count, 0)))
        prediction = np.column_stack([m[0].mean(axis=0) for m, _ in self._terms.values()])
        return Fit(none, self._propensity, self._response, prediction, posterior, tuple(findings))

    def corrects(self, domains: Partition) -> bool:
        """Return whether these domains are corrected by their own weighted residuals."""
        return bool(self._posterior.correction)

    def rows(self, target: Estimand, cases: Node, corrected: bool) -> tuple[ArmRows, Node | None]:
        """Return an arm's rows, and the vector of their m_0 and φ at the posterior means."""
        sample, arm, entered = self._sample, target.arm, self._sample.entered(target.arm)
        m, phi = (terms[target.functional.at].mean(axis=0) for terms in self._terms[arm])
        leaf = Node(np.concatenate([m, phi]))
        prediction = leaf[np.arange(sample.n)]
        outcome = leaf.take(sample.n + (np.cumsum(entered) - 1).clip(0)) * entered
        groups = (
            None if self._propensity is None else clipped(self._propensity.T, self._settings.clip)
        )
        members, weights = cases * target.members(1.0, sample.group, groups), None
        if groups is not None and members.value[~entered].any():
            responds = 1.0 if self._response is None else self._response[:, arm]
            floor = staying_floor(self._sample, self._posterior, arm) * entered.sum() / sample.size
            weights = cases * np.where(entered, odds(target, groups, responds, floor), 0)
        step = ArmRows(
            sample, arm, outcome.value, entered, cases, members, members * entered, weights, None
        )
        mean = partial(step.mean_of, outcome, prediction)
        regression = None if corrected else prediction
        return followed_rows(sample, target, cases, members, mean, regression), leaf

    def moves(self, expansion: Expansion, corrected: bool) -> np.ndarray:
        """Return what each draw of the models adds to each value, (draws, k)."""
        added = np.zeros((len(self._some), len(expansion.labels)))
        for j, (label, slopes) in enumerate(zip(expansion.labels, expansion.slopes, strict=True)):
            m, phi = (terms[label.functional.at] for terms in self._terms[label.arm])
            added[:, j] = m @ slopes[: self._sample.n] + phi @ slopes[self._sample.n :]
        places = np.arange(self._count) * len(added) // self._count
        return np.asarray((added - added.mean(axis=0))[places])

    def through_fit(self, moves: np.ndarray, corrected: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's pull on the values through the outcome's models, (n, k), and no rest.

        It is the posterior covariance of the row's log-likelihood with each value (Giordano and
        Broderick 2023).
        """
        sample, own = self._sample, np.flatnonzero(self._sample.in_sample)
        moves = moves[-(-np.arange(len(self._some)) * self._count // len(self._some))]
        moves = (moves - moves.mean(axis=0)) / max(len(moves) - 1, 1)

        def of_tile(rows: np.ndarray) -> np.ndarray:
            return np.asarray(
                self._models.log_likelihood(sample, self._some, rows, smooth=True).T @ moves
            )

        pulls = np.zeros((sample.n, moves.shape[1]))
        pulls[own] = np.vstack(list(each(of_tile, self._tiles(own)))) * sample.weights[own, None]
        return pulls, np.zeros((moves.shape[1],) * 2)

    def finished(self, estimates: Estimates) -> tuple[Estimates, str]:
        """Return the draws within range and, where a curve must be, monotone; and what was done."""
        assert estimates.draws is not None
        draws, curves = estimates.draws.copy(), dict[tuple, list[int]]()
        for j, label in sorted(enumerate(estimates.labels), key=lambda x: x[1].functional.at):
            limits = self._follow_up.limits(label.functional.at)
            draws[:, j] = into_range(draws[:, j], *limits).clip(*limits)
            curves.setdefault((label.arm, label.domain), []).append(j)
        how = ", bent into the outcome's range" if (draws != estimates.draws).any() else ""
        before = draws.copy()
        for columns in (x for x in curves.values() if len(x) == len(self._sample.times)):
            draws[:, columns] = self._follow_up.ordered(draws[:, columns])
        how += ", rearranged to be monotone" if (draws != before).any() else ""
        finished = Estimates.of_draws(estimates.labels, draws, estimates.level)
        return replace(finished, influence=estimates.influence), how

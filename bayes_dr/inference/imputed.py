"""The draws of an outcome that is seen once or not at all, as the Bayesian evaluator needs them.

The means over everyone, μ, are known exactly in each draw (`completion`). So each first-order mean,
θ̂ + L, is benchmarked to them::

    θ = θ̂ + L + β (μ - μ̂ - L_μ),      β the regression of L on L_μ

For everyone β is 1, and θ is μ. For a small subgroup the last term fades, and leaves its own doubly
robust estimate: the outcome model shrinks it toward the others, and its residuals, each predicted
as if its row had not been fitted, undo that.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from bayes_dr.core.estimands import Estimand, clipped, targets
from bayes_dr.core.estimates import Estimates
from bayes_dr.core.families import family_of
from bayes_dr.core.fit import Cache
from bayes_dr.core.linear_algebra import covariance_of
from bayes_dr.core.partition import Partition
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tape import Node
from bayes_dr.core.threads import each
from bayes_dr.core.tiles import blocks as tiles_of
from bayes_dr.estimators.domains import ArmRows
from bayes_dr.inference.averaging import floors, odds
from bayes_dr.inference.completion import fit_means
from bayes_dr.inference.expansion import SIZE, Expansion
from bayes_dr.inference.linearisation import infinitesimal_jackknife
from bayes_dr.inference.sums import FEW_DRAWS
from bayes_dr.options.methods import METHODS, Method

# Beyond so many draws × rows, a corrected value uses fewer draws of the model, each several times.
_MOST_CELLS = 4_000_000


class Imputed:
    """A Bayesian method's draws of the missing outcomes, as `Draws`."""

    widened = True

    def __init__(self, sample: Sample, method: Method, settings: Settings, cache: Cache) -> None:
        self._sample, self._settings = sample, settings
        self.fit = fit_means(sample, method, settings, cache)
        weighted = METHODS[method.name].uses_propensity or self.fit.sampled.correction
        self._weighted = weighted and self.fit.propensity is not None
        self._count = settings.chains * settings.draws
        self._rows: dict[tuple[Estimand, bool], ArmRows] = {}

    def corrects(self, domains: Partition) -> bool:
        """Return whether these domains are corrected by their own weighted residuals.

        They cannot be if the sample's rows have no place in them. And to post-stratify another
        population by a column with varying intercepts is to ask for its groups to be pooled.
        """
        sample = self._sample
        placed = (domains.codes[sample.in_sample] >= 0).any()
        grouped = not sample.outcome.groupings.keys().isdisjoint(domains.columns)
        return bool(self._weighted and placed and not (grouped and not sample.in_sample.all()))

    @cached_property
    def _leverage_factors(self) -> np.ndarray:
        nothing = np.zeros((self._count, 0))
        return infinitesimal_jackknife(self._sample, self._settings, self.fit.sampled, nothing)[1]

    def rows(self, target: Estimand, cases: Node, corrected: bool) -> tuple[ArmRows, Node | None]:
        """Return an arm's rows at the posterior means of the models, and their predictions."""
        rows = self._rows[target, corrected] = self._arm_rows(target, cases, corrected)
        return rows, rows.prediction

    def _arm_rows(self, target: Estimand, cases: Node, corrected: bool) -> ArmRows:
        sample, fit, arm = self._sample, self.fit, target.arm
        groups = None if fit.propensity is None else clipped(fit.propensity.T, self._settings.clip)
        seen, y = sample.seen(arm), np.where(sample.observed, sample.y, 0)
        members = cases * target.members(1.0, sample.group, groups)
        rows = ArmRows(sample, arm, y, seen, cases, members, members * seen, None, None)
        if not members.value[~seen].any():
            return rows
        assert fit.prediction is not None
        m = fit.prediction[:, sample.arms.index(arm)]
        if not corrected or groups is None:
            return replace(rows, prediction=Node(m))
        bounded = replace(fit.sampled, correction=fit.sampled.correction or "bounded")
        responds = 1.0 if fit.response is None else fit.response[:, arm]
        weights = odds(target, groups, responds, floors(sample, bounded)[arm])
        return replace(
            rows,
            odds_weights=cases * np.where(seen, weights, 0),
            prediction=Node(np.where(seen, y - (y - m) * self._leverage_factors, m)),
        )

    def moves(self, expansion: Expansion, corrected: bool) -> np.ndarray:
        """Return what each draw of the outcome model adds to each value, (draws, k)."""
        sample, settings, count = self._sample, self._settings, self._count
        few = min(max(_MOST_CELLS // sample.n, FEW_DRAWS), count) if corrected else count
        some = np.arange(few) * count // few
        family, surface = family_of(settings.family, sample), self.fit.sampled.surface

        def of_tile(arm: int, slopes: np.ndarray, rows: np.ndarray) -> np.ndarray:
            means = family.mean(surface.predictor(sample, arm, some, rows))
            return np.asarray(means @ slopes[:, rows].T)

        added = np.zeros((count, len(expansion.labels)))
        for target in targets(sample, settings):
            each_value = enumerate(zip(expansion.labels, expansion.slopes, strict=True))
            if not (
                moved := [j for j, (x, own) in each_value if x.arm == target.arm and own.any()]
            ):
                continue
            slopes = np.array([expansion.slopes[j] for j in moved])
            tiles = [*tiles_of(np.flatnonzero(slopes.any(axis=0)), few, wide=True)]
            sums = sum(each(partial(of_tile, target.arm, slopes), tiles, len(tiles) > 2))
            added[:, moved] = (sums - np.mean(sums, axis=0))[np.arange(count) * few // count]
            if corrected and not settings.q:
                added[:, moved] += self._centring_error(self._rows[target, True], slopes)
        return added

    def _centring_error(self, rows: ArmRows, slopes: np.ndarray) -> np.ndarray:
        """Return draws of what the sandwich misses of k means, given their `slopes`, (k, n).

        A mean of r residuals takes one of them to centre, so one residual alone shows no variance.
        That part, 1/r of the whole, is put back at the variance of all the arm's residuals.
        """
        assert rows.prediction is not None
        spread = np.std((rows.y - rows.prediction.value)[rows.seen])
        errors = np.zeros((self._count, len(slopes)))
        for j, own in enumerate(slopes[:, rows.seen]):
            if own.sum():
                rng = self._settings.rng(f"centring {rows.arm} {np.abs(own).argmax()}")
                errors[:, j] = rng.standard_normal(self._count) * spread * (own @ own) / own.sum()
        return errors

    def through_fit(self, moves: np.ndarray, corrected: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' influence through the model, (n, k), and the covariance beyond it.

        An outcome moves an uncorrected value twice, as its own part of it and through the fit.
        The draws take the two as independent, so only the sandwich has their covariance.
        """
        sample = self._sample
        if corrected or not moves.any():
            return np.zeros((1, moves.shape[1])), covariance_of(moves)
        jackknife = infinitesimal_jackknife(sample, self._settings, self.fit.sampled, moves)
        pulls, leverage_factors, unexplained = jackknife
        return pulls * leverage_factors[:, None], unexplained

    def finished(self, estimates: Estimates) -> tuple[Estimates, str]:
        """Return the draws with β (μ - μ̂ - L_μ). A size takes only its variation."""
        if self._settings.q:  # a distribution function has no counterpart among the means
            return estimates, ""
        wanted = targets(self._sample, self._settings)
        exact, first = self.fit.estimates.select(wanted).draws, estimates.select(wanted).draws
        assert estimates.draws is not None and exact is not None and first is not None
        varies = first.std(axis=0) > 1e-11 * np.abs(first).mean(axis=0)
        centred, gaps = (first - first.mean(axis=0))[:, varies], (exact - first)[:, varies]
        moves = gaps @ np.linalg.lstsq(centred, estimates.draws - estimates.values, rcond=1e-9)[0]
        sizes = [estimand.functional == SIZE for estimand in estimates.labels]
        moves[:, sizes] -= moves[:, sizes].mean(axis=0)
        draws = estimates.draws + moves
        moved = Estimates.of_draws(
            estimates.labels, draws, estimates.level, influence=estimates.influence
        )
        return moved, " and benchmarked to the whole"

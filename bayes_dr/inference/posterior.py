"""The Bayesian evaluator: posterior draws of any estimand, from the draws of a method's models.

Let θ̂ be an estimand's formula (`estimators.domains`) at the posterior means of the models, and L
what one draw adds to that, to first order: through the outcome model's mean in each row, and
through the Bayesian bootstrap, in its normal limit under the design. The means over everyone, μ,
are also known exactly in each draw (`completion`), and every mean is benchmarked to them::

    θ = θ̂ + L + β (μ - μ̂ - L_μ),      β the regression of L on L_μ

For everyone β is 1, and θ is μ. For a small subgroup the last term fades, and leaves its own doubly
robust estimate: the outcome model shrinks it toward the others, and its residuals, each predicted
as if its row had not been fitted, undo that. Each θ̂ + L is first widened to its sandwich.

Every value of L is a function of its own influence and of shared random numbers. So an estimand has
the same draws whatever else is asked beside it.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from bayes_dr.core.domains import FIRST_SUBGROUP, degrees, degrees_within, domain_rows, everyone
from bayes_dr.core.estimands import MEAN, Estimand, clipped, targets
from bayes_dr.core.estimates import Estimates, critical_value
from bayes_dr.core.families import family_of
from bayes_dr.core.fit import Cache, Fit
from bayes_dr.core.linear_algebra import covariance_of, power
from bayes_dr.core.partition import Partition, gradients
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tape import Node
from bayes_dr.core.threads import each
from bayes_dr.core.tiles import blocks as tiles_of
from bayes_dr.estimators.domains import ArmRows
from bayes_dr.inference.adjustments import all_into_range, widen
from bayes_dr.inference.averaging import floors, odds
from bayes_dr.inference.blocks import Block, kept_influence
from bayes_dr.inference.completion import fit_means
from bayes_dr.inference.design import normal_draws, strata_reached
from bayes_dr.inference.linearisation import infinitesimal_jackknife
from bayes_dr.inference.sums import FEW_DRAWS
from bayes_dr.options.methods import METHODS, Method

# Beyond so many draws × rows, fewer draws of the outcome model are used, each several times over.
_MOST_CELLS = 4_000_000
_FEWEST_UNCORRECTED = 1000  # since the outcome model's part is then most of the spread
_SIZE = replace(MEAN, name="size")


class _Expansion(NamedTuple):
    """k values at the posterior means of the models, with their derivatives there."""

    labels: list[Estimand]
    values: np.ndarray  # (k,)
    influence: np.ndarray  # (n, k)
    slopes: np.ndarray  # (k, n) in each row's prediction, in the value's own arm


class Bayesian:
    """A Bayesian method on a sample, as an `Evaluator`."""

    def __init__(self, sample: Sample, method: Method, settings: Settings, cache: Cache) -> None:
        self._sample, self._settings = sample, settings
        self._fit = fit_means(sample, method, settings, cache)
        weighted = METHODS[method.name].uses_propensity or self._fit.sampled.correction
        self._weighted = weighted and self._fit.propensity is not None
        self._count, self._cases = settings.chains * settings.draws, Node(sample.weights)
        self._rows: dict[tuple[Estimand, bool], ArmRows] = {}

    def rows(self, target: Estimand, domains: Partition) -> ArmRows:
        """Return an arm's rows at the posterior means of the models."""
        key = target, self._corrects(domains)
        if key not in self._rows:
            self._rows[key] = self._arm_rows(*key)
        return self._rows[key]

    def estimate(self, blocks: Sequence[Block]) -> Fit:
        """Return the fit, whose estimates are the means over everyone and then these blocks."""
        if not blocks:
            return self._fit
        estimates = self._fit.estimates
        for corrected, alike in groupby(blocks, lambda block: self._corrects(block.domains)):
            estimates = estimates.joined(self._draw(list(alike), corrected))
        assert estimates.influence is not None
        leading = sum(estimand.domain < FIRST_SUBGROUP for estimand in estimates.labels)
        kept = replace(estimates, influence=kept_influence(estimates.influence, leading))
        return replace(self._fit, estimates=kept)

    def _corrects(self, domains: Partition) -> bool:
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
        return infinitesimal_jackknife(self._sample, self._settings, self._fit.sampled, nothing)[1]

    def _arm_rows(self, target: Estimand, corrected: bool) -> ArmRows:
        sample, fit, arm = self._sample, self._fit, target.arm
        groups = None if fit.propensity is None else clipped(fit.propensity.T, self._settings.clip)
        seen, y = sample.seen(arm), np.where(sample.observed, sample.y, 0)
        members = self._cases * target.members(1.0, sample.group, groups)
        rows = ArmRows(sample, arm, y, seen, self._cases, members, members * seen, None, None)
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
            odds_weights=self._cases * np.where(seen, weights, 0),
            prediction=Node(np.where(seen, y - (y - m) * self._leverage_factors, m)),
        )

    def _draw(self, blocks: list[Block], corrected: bool) -> Estimates:
        """Return the draws of some blocks, which are all corrected or all not."""
        sample, settings = self._sample, self._settings
        expansion = self._expand(blocks)
        estimates = self._benchmarked(self._first_order(expansion, corrected))
        labels = [estimand for block in blocks for estimand in block.estimands]
        estimates = (
            _totals(estimates, labels)
            if settings.functional == "total"
            else estimates.select(labels)
        )
        assert estimates.draws is not None
        draws, how = estimates.draws, "posterior, with the Bayesian bootstrap in its normal limit"
        if corrected:
            how += ", corrected by each one's own weighted residuals"
        how += ", widened to the sandwich"
        if not settings.q:
            how += " and benchmarked to the whole"
            low, high = sample.outcome_range
            high = np.inf if settings.functional == "total" else high
            draws, bent = all_into_range(draws, low, high)
            if bent:
                how += ", bent into the outcome's range"
        freedom = [degrees(sample, estimand.domain) for estimand in labels]
        return Estimates.of_draws(
            labels, draws, settings.level, influence=estimates.influence, how=how, degrees=freedom
        )

    def _expand(self, blocks: list[Block]) -> _Expansion:
        """Return the means over everyone, and then the blocks, a total as a mean and a size."""
        sample, like = self._sample, blocks[0].domains
        wanted = [
            Block(target, MEAN, everyone(sample)) for target in targets(sample, self._settings)
        ]
        for block in blocks:
            if block.functional.name != "total":
                wanted.append(block)
                continue
            if block.domains.first:
                wanted.append(block._replace(functional=MEAN))
            wanted.append(block._replace(functional=_SIZE))
        values, influence, slopes = [], [], []
        for block in wanted:
            rows = self.rows(block.target, like)
            node = rows.size(block.domains) if block.functional == _SIZE else block.values(rows)
            values.append(node.value)
            influence.append(gradients(node, block.domains, self._cases).dense() * sample.weights)
            slopes.append(np.zeros_like(influence[-1]))
            if rows.prediction is not None and block.functional != _SIZE:
                slopes[-1] = gradients(node, block.domains, rows.prediction).dense()
        labels = [estimand for block in wanted for estimand in block.estimands]
        return _Expansion(labels, np.concatenate(values), np.vstack(influence).T, np.vstack(slopes))

    def _first_order(self, expansion: _Expansion, corrected: bool) -> Estimates:
        """Return θ̂ + L, widened."""
        sample, settings, (labels, values, influence, _) = self._sample, self._settings, expansion
        modelled = self._through_model(expansion, corrected)
        reached = strata_reached(sample, [estimand.domain for estimand in labels], influence)
        rng = settings.rng("domains")
        draws = modelled + normal_draws(influence, sample.survey, reached, self._count, rng)
        draws += values - draws.mean(axis=0)
        unexplained = covariance_of(modelled)
        if sample.survey and not corrected and modelled.any():
            jackknife = infinitesimal_jackknife(sample, settings, self._fit.sampled, modelled)
            pulls, leverage_factors, unexplained = jackknife
            influence = influence + pulls * leverage_factors[:, None]

        together: dict[tuple, list[int]] = {}
        for j, estimand in enumerate(labels):
            if estimand.functional != _SIZE:
                together.setdefault((estimand.domain, estimand.functional), []).append(j)
        for (domain, functional), arms in together.items():
            skew = functional == MEAN and bool(expansion.slopes[arms].any())
            rest = power(unexplained[np.ix_(arms, arms)], 1)
            strata = None if reached is None else reached[:, arms]
            wider = widen(
                draws[:, arms], influence[:, arms], rest, sample.survey, skew, reached=strata
            )[0]
            if not skew:  # which has an allowance of its own for few rows
                freedom = degrees_within(sample, domain_rows(sample, domain))
                student = critical_value(0.95, freedom) / critical_value(0.95, np.inf)
                wider = values[arms] + (wider - values[arms]) * student
            draws[:, arms] = wider
        return Estimates.of_draws(labels, draws, settings.level, influence=influence)

    def _through_model(self, expansion: _Expansion, corrected: bool) -> np.ndarray:
        """Return what each draw of the outcome model adds to each value, (draws, k)."""
        sample, settings, count = self._sample, self._settings, self._count
        few = max(_MOST_CELLS // sample.n, FEW_DRAWS if corrected else _FEWEST_UNCORRECTED)
        few = count if sample.survey and not corrected else min(few, count)
        some = np.arange(few) * count // few
        family, surface = family_of(settings.family, sample), self._fit.sampled.surface

        def of_tile(arm: int, slopes: np.ndarray, rows: np.ndarray) -> np.ndarray:
            means = family.mean(surface.predictor(sample, arm, some, rows))
            return np.asarray(means @ slopes[:, rows].T)

        added = np.zeros((count, len(expansion.labels)))
        for target in targets(sample, settings):
            in_arm = np.equal([estimand.arm for estimand in expansion.labels], target.arm)
            if not len(moved := np.flatnonzero(in_arm & expansion.slopes.any(axis=1))):
                continue
            slopes = expansion.slopes[moved]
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

    def _benchmarked(self, estimates: Estimates) -> Estimates:
        """Return the draws with the last term of θ. A size takes only its variation."""
        if self._settings.q:  # a distribution function has no counterpart among the means
            return estimates
        wanted = targets(self._sample, self._settings)
        exact, first = self._fit.estimates.select(wanted).draws, estimates.select(wanted).draws
        assert estimates.draws is not None and exact is not None and first is not None
        varies = first.std(axis=0) > 1e-11 * np.abs(first).mean(axis=0)
        centred, gaps = (first - first.mean(axis=0))[:, varies], (exact - first)[:, varies]
        moves = gaps @ np.linalg.lstsq(centred, estimates.draws - estimates.values, rcond=1e-9)[0]
        sizes = [estimand.functional == _SIZE for estimand in estimates.labels]
        moves[:, sizes] -= moves[:, sizes].mean(axis=0)
        draws = estimates.draws + moves
        return Estimates.of_draws(
            estimates.labels, draws, estimates.level, influence=estimates.influence
        )


def _totals(estimates: Estimates, labels: list[Estimand]) -> Estimates:
    """Return each total as the product of its mean and its size, to first order."""
    means, sizes = (
        estimates.positions(replace(estimand, functional=part) for estimand in labels)
        for part in (MEAN, _SIZE)
    )
    slopes, every = np.zeros((len(labels), len(estimates.values))), np.arange(len(labels))
    slopes[every, means], slopes[every, sizes] = estimates.values[sizes], estimates.values[means]
    product = estimates.values[means] * estimates.values[sizes]
    return estimates.mapped(labels, lambda x: product + (x - estimates.values) @ slopes.T, slopes)

"""The Bayesian evaluator: posterior draws of any estimand, from the draws of a method's models.

Let θ̂ be an estimand's formula (`estimators.domains`) at the posterior means of the models, and L
what one draw adds to that, to first order: through the outcome model's mean in each row, and
through the Bayesian bootstrap, in its normal limit under the design. Each θ̂ + L is widened to its
sandwich, and then finished by the method's `Draws`: those of `imputed` or of `followed`.

Every value of L is a function of its own influence and of shared random numbers. So an estimand has
the same draws whatever else is asked beside it.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby

import numpy as np

from bayes_dr.core.domains import FIRST_SUBGROUP, degrees, degrees_within, domain_rows, everyone
from bayes_dr.core.estimands import MEAN, Estimand, targets
from bayes_dr.core.estimates import Estimates, critical_value
from bayes_dr.core.fit import Fit
from bayes_dr.core.linear_algebra import power
from bayes_dr.core.partition import Partition, gradients
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tape import Node
from bayes_dr.estimators.domains import ArmRows
from bayes_dr.inference.adjustments import all_into_range, widen
from bayes_dr.inference.blocks import Block, kept_influence
from bayes_dr.inference.design import normal_draws, strata_reached
from bayes_dr.inference.expansion import SIZE, Draws, Expansion


class Bayesian:
    """A Bayesian method on a sample, as an `Evaluator`."""

    def __init__(self, sample: Sample, settings: Settings, draws: Draws) -> None:
        self._sample, self._settings, self._draws = sample, settings, draws
        self._count, self._cases = settings.chains * settings.draws, Node(sample.weights)
        self._rows: dict[tuple[Estimand, bool], tuple[ArmRows, Node | None]] = {}

    def rows(self, target: Estimand, domains: Partition) -> ArmRows:
        """Return an arm's rows at the posterior means of the models."""
        return self._modelled_rows(target, self._draws.corrects(domains))[0]

    def _modelled_rows(self, target: Estimand, corrected: bool) -> tuple[ArmRows, Node | None]:
        if (target, corrected) not in self._rows:
            self._rows[target, corrected] = self._draws.rows(target, self._cases, corrected)
        return self._rows[target, corrected]

    def estimate(self, blocks: Sequence[Block]) -> Fit:
        """Return the fit, whose estimates are the means over everyone and then these blocks."""
        fit = self._draws.fit
        blocks = [*(x for x in self._overall if x.target not in fit.estimates.labels), *blocks]
        if not blocks:
            return fit
        estimates = fit.estimates
        for corrected, alike in groupby(blocks, lambda block: self._draws.corrects(block.domains)):
            estimates = estimates.joined(self._draw(list(alike), corrected))
        assert estimates.influence is not None
        leading = sum(estimand.domain < FIRST_SUBGROUP for estimand in estimates.labels)
        kept = replace(estimates, influence=kept_influence(estimates.influence, leading))
        return replace(fit, estimates=kept)

    @cached_property
    def _overall(self) -> list[Block]:
        whole = everyone(self._sample)
        return [Block(target, MEAN, whole) for target in targets(self._sample, self._settings)]

    def _draw(self, blocks: list[Block], corrected: bool) -> Estimates:
        """Return the draws of some blocks, which are all corrected or all not."""
        sample, settings = self._sample, self._settings
        expansion = self._expand(blocks, corrected)
        estimates, done = self._draws.finished(self._first_order(expansion, corrected))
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
        if self._draws.widened:
            how += ", widened to the sandwich"
        how += done
        if not settings.q:
            low, high = sample.outcome_range
            high = np.inf if settings.functional == "total" else high
            draws, bent = all_into_range(draws, low, high)
            if bent:
                how += ", bent into the outcome's range"
        freedom = [degrees(sample, estimand.domain) for estimand in labels]
        return Estimates.of_draws(
            labels, draws, settings.level, influence=estimates.influence, how=how, degrees=freedom
        )

    def _expand(self, blocks: list[Block], corrected: bool) -> Expansion:
        """Return the means over everyone, and then the blocks, a total as a mean and a size."""
        sample, wanted = self._sample, list(self._overall)
        for block in (block for block in blocks if block not in self._overall):
            if block.functional.name != "total":
                wanted.append(block)
                continue
            if block.domains.first:
                wanted.append(block._replace(functional=MEAN))
            wanted.append(block._replace(functional=SIZE))
        values, influence, slopes = [], [], []
        for block in wanted:
            rows, modelled = self._modelled_rows(block.target, corrected)
            node = rows.size(block.domains) if block.functional == SIZE else block.values(rows)
            values.append(node.value)
            influence.append(gradients(node, block.domains, self._cases).dense() * sample.weights)
            if modelled is None or block.functional == SIZE:
                slopes += [np.zeros(0)] * len(node.value)
            else:
                slopes += list(gradients(node, block.domains, modelled).dense())
        labels = [estimand for block in wanted for estimand in block.estimands]
        return Expansion(labels, np.concatenate(values), np.vstack(influence).T, slopes)

    def _first_order(self, expansion: Expansion, corrected: bool) -> Estimates:
        """Return θ̂ + L, widened."""
        sample, settings, (labels, values, influence, _) = self._sample, self._settings, expansion
        modelled = self._draws.moves(expansion, corrected)
        reached = strata_reached(sample, [estimand.domain for estimand in labels], influence)
        rng = settings.rng("domains")
        draws = modelled + normal_draws(influence, sample.survey, reached, self._count, rng)
        draws += values - draws.mean(axis=0)
        pulls, unexplained = self._draws.through_fit(modelled, corrected)
        influence = influence + pulls

        together: dict[tuple, list[int]] = {}
        for j, estimand in enumerate(labels):
            if estimand.functional != SIZE and self._draws.widened:
                together.setdefault((estimand.domain, estimand.functional), []).append(j)
        for (domain, functional), arms in together.items():
            skew = functional.name == MEAN.name and any(expansion.slopes[j].any() for j in arms)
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


def _totals(estimates: Estimates, labels: list[Estimand]) -> Estimates:
    """Return each total as the product of its mean and its size, to first order."""
    means, sizes = (
        estimates.positions(replace(estimand, functional=part) for estimand in labels)
        for part in (MEAN, SIZE)
    )
    slopes, every = np.zeros((len(labels), len(estimates.values))), np.arange(len(labels))
    slopes[every, means], slopes[every, sizes] = estimates.values[sizes], estimates.values[means]
    product = estimates.values[means] * estimates.values[sizes]
    return estimates.mapped(labels, lambda x: product + (x - estimates.values) @ slopes.T, slopes)

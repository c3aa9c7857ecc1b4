"""A frequentist method's values in domains, through its own sandwich, replicates or bootstrap."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from bayes_dr.core.asked import cells, shown
from bayes_dr.core.estimands import Estimand
from bayes_dr.core.estimate import Cache, Estimate
from bayes_dr.core.partition import Partition, Slopes, gradients
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.core.tape import Node
from bayes_dr.estimators.classical import ESTIMATORS
from bayes_dr.functionals.rows import Formula, Rows
from bayes_dr.inference import frequentist as engine
from bayes_dr.models.context import Context
from bayes_dr.models.target import TargetRows
from bayes_dr.options.methods import METHODS, Method, method_options


@dataclass(frozen=True, eq=False)
class Frequentist:
    """A method on a sample, with its models in `cache`."""

    sample: Sample
    method: Method
    settings: Settings
    cache: Cache

    @property
    def _known_to_pi(self) -> bool:
        sample = self.sample
        terms = "".join(sample.propensity.names if sample.propensity else ())
        used = {each.name for each in sample.covariates if each.name in terms}
        return sample.domains is None or set(sample.domains.columns) <= used

    def rows(self, target: Estimand, context: Context | None = None) -> Rows:
        """Return a target's rows, under the sample's own weights or those of a context."""
        context = context or Context(self.sample, self.settings, self.cache)
        name, options = self.method.name, method_options(self.method)
        entry, p = METHODS[name], TargetRows(context, target)
        own = engine.parts(name, context, target, options)
        rows = partial(Rows, p.y, p.seen, context.weights, p.members, who=shown(self.sample, p.arm))
        if p.complete:
            return rows(p.members, None, None, own=own, own_in_groups=True)
        if not entry.uses_outcome:  # then an outcome of 1 leaves each row's weight as its total
            p.y = np.ones(len(p.y))
            weights = ESTIMATORS[name](p, **options).total
            return rows(0 * p.members, weights, None, own=own, own_in_groups=True)
        # A fit that balances the residuals of everyone does not balance those of a subgroup. Nor
        # do a correction's weights add up to a subgroup's size, unless π knows of the subgroup.
        whole = entry.uses_propensity and not ("correction" in entry.options and self._known_to_pi)
        standing = p.cases * p.odds if entry.uses_propensity else None
        return rows(p.known, standing, context.predictions[p.arm], own=own, own_in_groups=not whole)

    def estimate(self, formula: Formula) -> Estimate:
        """Return a formula's values, and the influence on those of the first domain."""
        sample, settings = self.sample, self.settings
        first = cells(sample, settings)[..., 0].ravel()

        def blocks(context: Context) -> list[tuple[Node, Partition]]:
            return formula(cache(partial(self.rows, context=context)))

        def values(context: Context) -> list[Node]:
            return [each for block in blocks(context) for each in _apart(*block, context.weights)]

        if sample.survey or settings.se != "sandwich":
            found = engine.evaluate(values, sample, settings, self.cache)
            return replace(
                found, influence=None if found.influence is None else found.influence[:, first]
            )
        # Independent rows of weight 1: the same sandwich, without a column for every value
        context = Context(sample, settings, self.cache)
        with np.errstate(all="ignore"):
            each = blocks(context)
            slopes = Slopes.joined([gradients(*block, context.weights) for block in each])
        means = np.concatenate([block.value for block, _ in each])
        return Estimate(means, slopes.products(), "stacked sandwich", None, slopes.dense(first).T)


def _apart(values: Node, groups: Partition, weights: Node) -> list[Node]:
    """Return each group's value, with derivatives that are computed together when first needed."""
    slopes = cache(lambda: gradients(values, groups, weights).dense())

    def pull(j: int, slope: float) -> np.ndarray:
        return np.asarray(slope * slopes()[j])

    return [Node(value, (weights, partial(pull, j))) for j, value in enumerate(values.value)]

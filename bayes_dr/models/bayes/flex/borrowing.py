"""The outcome model's shape is learnt in the first imputed table, and lent to the others.

Its steps, inducing points and the posterior of its scales and forms rest on all the rows, and most
of those are the same in every table. Each table still has its own π, noise and surface.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayes_dr.core.fit import Cache
from bayes_dr.core.sample import Sample
from bayes_dr.core.tables import TableCache
from bayes_dr.models.bayes.flex.forms import allot
from bayes_dr.models.bayes.flex.plan import Plan
from bayes_dr.models.bayes.flex.terms import FlexTerms


def shared_plan(sample: Sample, terms: FlexTerms, cache: Cache, make: Callable[[], Plan]) -> Plan:
    """Return the first table's plan, laid over these terms if it fits them; or else `make` one."""
    if not isinstance(cache, TableCache):
        return make()
    if not cache.position:
        plan = make()
        cache.learnt[Plan, sample.levels] = plan, plan.terms.layout(sample)
        return plan
    plan, layout = cache.learnt[Plan, sample.levels]
    terms = replace(terms, steps=plan.terms.steps)
    if terms.layout(sample) != layout:
        return make()
    form = allot(plan.probabilities, cache.count - 1)[cache.position - 1]
    return replace(plan, terms=terms, probabilities=np.eye(len(plan.probabilities))[form])

"""bayes-flex: the three steps, around an outcome model that learns its own shape.

With x a row's columns of the formula, s the normal scores of its covariates, a its arm, and π a
draw of its probability of showing the outcome, whose log-odds have the normal score p::

    y ~ family(mean = g⁻¹(f))                      g: the family's link, or `link.bent`
    f = x β + x δ_a + Σ c_j(s_j) + c(p)            lines, each arm's departure, and curves: `terms`
        + Σ γ_k step_k(s, a)                       jumps and products, found by a search: `steps`
        + λ_a / (π + √m / n)                       the bounded inverse of π (Bang and Robins 2005)
        + u(s, a, p)                               a Matérn-5/2 Gaussian process: `kernel`
        + v_g                                      an intercept for each term (1 | g): `groups`

Each block of coefficients is normal about 0, with a scale of its own: `hyperpriors`. The posterior
averages three `forms`, which switch some of the scales off. `models.flex` is the PyMC graph.

The shortcut integrates f out (`evidence`, with the stand-ins of `likelihood`), approximates the
scales' posterior (`learning`, on `evidence_rows`), and draws f given each of a few hundred draws
of the scales and π (`conditional`). Those sets share the basis of the process (`kernel.Basis`).
Each draw's scales then move given its own coefficients (`interweaving`).

The terms in π make the mean doubly robust where the fit's residuals average zero, as under the
Gaussian and Bernoulli families. The others take the bounded correction of `averaging`. So do
varying intercepts, under which a row's weight in the fit depends on the size of its group, and
another population, for which shrunken slopes would keep the answer near the sample's own.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from bayes_dr.core.families import FAMILIES
from bayes_dr.core.fit import Cache
from bayes_dr.core.posterior import Sampled, posterior_of
from bayes_dr.core.priors import check_keys
from bayes_dr.core.sample import Sample
from bayes_dr.core.settings import Settings
from bayes_dr.models.bayes.flex import borrowing, reporting
from bayes_dr.models.bayes.flex.fitting import (
    DRAWS_PER_SET,
    FEWEST_SETS,
    sample_by_nuts,
    sample_shortcut,
)
from bayes_dr.models.bayes.flex.groups import check_levels
from bayes_dr.models.bayes.flex.hyperpriors import coefficient_priors, linear_prior, make_hyperprior
from bayes_dr.models.bayes.flex.plan import make_plan
from bayes_dr.models.bayes.flex.shrinkage import sample_shrunk_steps
from bayes_dr.models.bayes.flex.terms import make_terms
from bayes_dr.models.bayes.intercepts import check_size
from bayes_dr.models.bayes.priors import coefficient_keys
from bayes_dr.models.bayes.regression import specify
from bayes_dr.models.bayes.step_regression import step_keys


def bayes_flex(sample: Sample, settings: Settings, cache: Cache) -> Sampled:
    """Impute from a linear part, curves, steps and a Gaussian process in the covariates and π."""
    priors, rng, total = settings.priors, settings.rng("outcome"), settings.chains * settings.draws
    check_levels(sample.outcome)
    check_size(sample.outcome, total)
    family = FAMILIES[settings.family]
    sets = min(max(total // DRAWS_PER_SET, FEWEST_SETS), total)
    selection = sample_shrunk_steps(sample, settings, cache)
    base = specify(sample, settings, None, None)
    paired = np.arange(sets) * total // sets
    terms = make_terms(sample, selection, paired, linear_prior(sample, base, priors))
    prior = make_hyperprior(sample, base, terms, priors)
    own_keys = [*coefficient_keys("beta", sample.outcome), *prior.scales, "step_sd"]
    check_keys(priors, own_keys + step_keys(sample, settings))

    normal = all(given.name == "Normal" for given in coefficient_priors(sample, priors).values())
    unbounded = prior.unbounded
    # No Monte Carlo error could count how the rows fall into batches, so no seed changes that.
    dealing, show = replace(settings, seed=0).rng("plan"), settings.progressbar
    make = partial(make_plan, sample, base, terms, priors, not unbounded, dealing, show)
    plan = borrowing.shared_plan(sample, terms, cache, make)
    prior = plan.prior if unbounded else make_hyperprior(sample, base, plan.terms, priors)
    if normal and unbounded and settings.sampler == "auto":
        drawn = sample_shortcut(sample, settings, base, plan, rng)
    else:
        drawn = sample_by_nuts(sample, settings, base, plan, prior, rng)

    stage = reporting.make_stage(sample, prior, drawn, priors)
    balanced = family.canonical and np.isinf(drawn.surface.knee) and not sample.outcome.groupings
    correction = "" if balanced and sample.in_sample.all() else "bounded"
    return Sampled(
        posterior_of(drawn.surface, selection, stage, correction=correction, robust=True),
        reporting.notes(sample, plan, drawn, priors),
        partial(reporting.warnings, sample, drawn),
    )

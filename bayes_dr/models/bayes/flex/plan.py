"""Settle the model on a bounded number of rows: its steps, its forms and its inducing points."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bayes_dr.core.priors import Prior
from bayes_dr.core.sample import Sample
from bayes_dr.core.threads import each
from bayes_dr.models.bayes.flex.evidence import scales
from bayes_dr.models.bayes.flex.evidence_rows import mostly_tied, winsorised, without_copies
from bayes_dr.models.bayes.flex.forms import Form, make_forms, twins
from bayes_dr.models.bayes.flex.groups import in_runs, together
from bayes_dr.models.bayes.flex.hyperpriors import LEARNING_ROWS, Hyperprior, make_hyperprior
from bayes_dr.models.bayes.flex.kernel import choose_points
from bayes_dr.models.bayes.flex.learning import Mode, Objective, find_mode
from bayes_dr.models.bayes.flex.likelihood import outcomes
from bayes_dr.models.bayes.flex.steps import find_steps, log_prior_odds
from bayes_dr.models.bayes.flex.terms import FlexTerms, step_values
from bayes_dr.models.bayes.regression import Regression

_SEARCH_ROWS = 6000  # the most that steps are sought in
_BATCH = 600
_STIFFER = 0.7  # taken off the log scales of the smooth terms for the first search
_POOL = 3000
_MOST_POINTS = 300
_FAINT = 0.15  # of one row's noise, for what one more inducing point explains


class LearntForm(NamedTuple):
    """One form, and what was learnt of it."""

    form: Form
    objective: Objective
    mode: Mode


@dataclass(frozen=True)
class Plan:
    """What is fixed before any draw is made."""

    terms: FlexTerms
    points: np.ndarray
    relevance: np.ndarray  # that which the points suit, and which interpolates between them
    prior: Hyperprior
    fits: list[LearntForm]
    probabilities: np.ndarray  # the forms' posterior probabilities
    rows: int  # how many the hyperparameters were learnt from
    copies: int  # how many of the others repeat a row
    outliers: int  # how many were pulled in meanwhile


def favouring_the_rare(groups: np.ndarray, most: int) -> np.ndarray:
    """Return the positions of some rows, in order, that the groups take turns to pick.

    >>> favouring_the_rare(np.array([[True, False]] * 5 + [[False, True]]), 3)
    array([0, 1, 5])
    """
    turn = np.where(groups, np.cumsum(groups, axis=0), np.inf).min(axis=1)
    return np.sort(np.argsort(turn, kind="stable")[:most])


def make_plan(
    sample: Sample,
    base: Regression,
    terms: FlexTerms,
    priors: Mapping[str, Prior],
    bounded: bool,
    rng: np.random.Generator,
    show: bool,
) -> Plan:
    """Find the steps, each form's mode and probability, and inducing points that suit them.

    `bounded` priors, which a search for a mode cannot take, only rule forms out.
    """

    def objective_of(terms: FlexTerms, rows: np.ndarray) -> Objective:
        # Survey weights are left out here: a rough surface would chase the heaviest rows' noise.
        prior = make_hyperprior(sample, base, terms, {} if bounded else priors)
        batches = np.array_split(rows, -(-len(rows) // _BATCH))
        parts = [outcomes(sample, base, prior, terms, rows, np.ones(len(rows))) for rows in batches]
        groups = list(
            each(lambda rows: (terms.observed(sample, rows), sample.group[rows]), batches)
        )
        return Objective(prior, groups, parts)

    seen = without_copies(sample, rng.permutation(np.flatnonzero(sample.observed)), rng)
    seen = seen[in_runs(sample.outcome, seen, rng)]
    arms = np.equal.outer(sample.group[seen], sample.arms)
    some = rng.permutation(favouring_the_rare(arms, _SEARCH_ROWS))
    some = some[together(sample.outcome, seen[some])]
    searched, arms = seen[some], arms[some]
    inputs = terms.observed(sample, searched).inputs[:, : -len(terms.eta_scores)]
    height, arm_columns = float(base.guess.mean()), len(sample.arms) if len(sample.arms) > 1 else 0

    # Steps are sought before the smooth terms have grown to imitate them, and again afterwards.
    search, mode, y = objective_of(terms, searched), None, sample.y
    theta = search.prior.start
    may_pull_in = search.exact and not mostly_tied(sample)  # other families have their own tails
    for _ in range(2):
        before = sample
        for _ in range(3 if may_pull_in else 0):
            mean, sd = search.left_out(theta)
            pulled_in = y.copy()
            pulled_in[searched] = winsorised(y[searched], base.origin + base.unit * mean, sd)
            if np.nanmax(np.abs(pulled_in - sample.y)) <= 0.3 * base.unit * sd.min():
                break
            sample = replace(sample, y=pulled_in)
            search = objective_of(terms, searched)
        search.warm(theta)
        stiff = 0 if mode else _STIFFER * search.prior.marks("amplitude", "curve_sd")
        precisions = search.precisions(theta - stiff)
        stand_ins = np.concatenate([sites.y for sites in search.sites])
        steps = find_steps(inputs, stand_ins, precisions, height, terms.steps, arm_columns)
        if len(steps) > len(terms.steps):
            terms, earlier = replace(terms, steps=steps), search.prior
            search = objective_of(terms, searched)
            theta = search.prior.extend(earlier, theta)
        elif mode and sample is before:
            break
        objective, used = search, searched
        if len(searched) > LEARNING_ROWS:
            groups = np.hstack([arms, step_values(steps, inputs) != 0])
            order = in_runs(sample.outcome, searched, rng)
            used = searched[order[favouring_the_rare(groups[order], LEARNING_ROWS)]]
            used = rng.permutation(used)
            used = used[together(sample.outcome, used)]
            objective = objective_of(terms, used)
        mode = find_mode(objective, theta, show)
        theta = mode.theta
    assert mode

    # Some of the rows could favour the formula alone, where all of them would not.
    forms = make_forms(objective.prior, priors, linear=len(used) == len(seen))
    fits = [LearntForm(forms[0], objective, mode)]
    for form in forms[1:]:
        reduced = objective.reduced(form.places)
        fits.append(LearntForm(form, reduced, find_mode(reduced, _start(reduced, theta), show)))
    probabilities = _probabilities(fits, log_prior_odds(terms.steps, inputs.shape[1]).sum())
    bent = max(range(len(fits)), key=lambda j: (forms[j].bends, probabilities[j]))
    points = _points(sample, terms, objective, fits[bent].mode.theta, rng)
    copies, outliers = int(sample.observed.sum()) - len(seen), int((sample.y != y)[seen].sum())
    prior = objective.prior
    relevance = scales(fits[bent].mode.theta, prior.places.inputs)
    return Plan(terms, points, relevance, prior, fits, probabilities, len(used), copies, outliers)


def _start(objective: Objective, theta: np.ndarray) -> np.ndarray:
    """Return the full form's θ, with each line that is off handing its scale to its twin."""
    start, pairs = theta.copy(), twins(objective.prior)
    start[pairs] = theta[pairs].max(axis=0)
    return np.where(objective.places.on, start, objective.prior.peak)


def _probabilities(fits: list[LearntForm], of_steps: float) -> np.ndarray:
    """Return the forms' probabilities. Those with steps pay the log odds of having found them."""
    if len(fits) == 1:
        return np.ones(1)
    before = [np.log(fit.form.probability) + of_steps * fit.form.bends for fit in fits]
    evidence = each(lambda fit: fit.objective.log_evidence(fit.mode), fits)
    return softmax(np.add(before, list(evidence)))


def _points(
    sample: Sample,
    terms: FlexTerms,
    objective: Objective,
    theta: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return points among all rows and arms, until what they miss is worth one row's noise."""
    places, some = objective.prior.places, rng.permutation(sample.n)[: _POOL // len(sample.arms)]
    pool = np.vstack([terms.central(sample, arm, some).inputs for arm in sample.arms])
    sigma = scales(theta, places.noise)[list(sample.arms)].min()
    noise = sigma**2 * np.median(objective.sites[0].variance)
    noise, seen = noise / np.exp(2 * theta[places.amplitude]), sample.observed.sum()
    # What is faint in several times the rows that it was learnt from is the prior's alone.
    tolerance, least = min(noise / seen, 0.05), _FAINT * noise / min(seen, 4 * LEARNING_ROWS)
    scaled = pool * scales(theta, places.inputs)
    return pool[choose_points(scaled, tolerance, _MOST_POINTS, rng, least)]

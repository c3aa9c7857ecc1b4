"""bayes-flex's outcome model in PyMC. Importing this module imports PyMC."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_dr.core.families import family_of
from bayes_dr.core.priors import Prior
from bayes_dr.core.sample import Sample
from bayes_dr.models.bayes.flex.forms import make_forms
from bayes_dr.models.bayes.flex.hyperpriors import coefficient_priors, locate, make_hyperprior
from bayes_dr.models.bayes.flex.kernel import JITTER, Basis
from bayes_dr.models.bayes.flex.link import bent
from bayes_dr.models.bayes.flex.terms import FlexTerms, set_intervals
from bayes_dr.models.bayes.graphs import graph
from bayes_dr.models.bayes.graphs.intercepts import intercepts
from bayes_dr.models.bayes.priors import declare
from bayes_dr.models.bayes.regression import Regression


def flex_model(
    sample: Sample,
    base: Regression,
    terms: FlexTerms,
    points: np.ndarray,
    priors: Mapping[str, Prior],
    knee: float,
    forms: Sequence[str],
    carried: bool,
    basis: np.ndarray | None = None,
) -> Any:
    """Return the model of the observed outcomes. Its likelihood is in the data's own units.

    Of several `forms`, the variable ``form`` picks one. With only one, the data ``in_form`` hold 1
    for each scale that it has. If π is `carried`, the last element of ``standard`` picks one of its
    draws, each as likely as another; else π is at its posterior mean. Between the `points`, the
    process is interpolated by the kernel whose relevance is `basis`, or else by its own.
    """
    rows, prior = np.flatnonzero(sample.observed), make_hyperprior(sample, base, terms, priors)
    places, design = prior.places, sample.outcome
    offered = {form.name: form for form in make_forms(prior, {}, linear=True)}
    on = np.array([np.append(offered[name].places.on, True) for name in forms], dtype=float)
    coords = {scale.dim: scale.labels for scale in prior.scales.values() if scale.dim}
    coords["term"] = design.names
    with pm.Model(coords=coords) as model:
        values = {
            name: pt.atleast_1d(graph.parameter(name, scale.prior, scale.least, scale.dim))
            for name, scale in prior.scales.items()
        }
        every = pt.concatenate([*(values[n] / s.unit for n, s in prior.scales.items()), [1.0]])
        if len(forms) > 1:
            probabilities = np.array([offered[name].probability for name in forms])
            sizes = (
                every * pt.constant(on)[pm.Categorical("form", probabilities / probabilities.sum())]
            )
        else:
            sizes = every * pm.Data("in_form", on[0])

        standard = pm.Normal("standard", shape=len(places.features) + int(carried))
        z = standard[: len(places.features)]
        for j, stated in coefficient_priors(sample, priors).items():
            if stated.name != "Normal":
                center, spread = locate(stated, "beta")
                z = pt.set_subtensor(z[j], (declare(stated, f"beta_{j}") - center) / spread)
        coefficients = pm.Deterministic("coefficients", z * sizes[places.features])
        slopes = coefficients[: len(design.names)] * terms.linear + terms.shift
        raw = base.unit * slopes / design.scale
        pm.Deterministic(
            "beta", pt.inc_subtensor(raw[0], base.origin - raw @ design.center), dims="term"
        )

        features, inputs = terms.observed(sample, rows)
        if carried:
            cuts, order = set_intervals(len(terms.paired))
            which = pt.constant(order)[pt.sum(standard[-1] > cuts)]
            inverse, scores = (pt.constant(each)[which] for each in terms.carried(sample, rows))
            surface = _with_propensity(sample, terms, rows, features, coefficients, inverse, scores)
            if not terms.shared:
                inputs = pt.set_subtensor(pt.constant(inputs)[:, -len(terms.eta_scores) :], scores)
        else:
            surface = features @ coefficients
        relevance = every[places.inputs]
        among = _matern(points, points, relevance) + JITTER * np.eye(len(points))
        root, process = pt.linalg.cholesky(among), pm.Normal("process", shape=len(points))
        if basis is None:
            heights = pt.linalg.solve_triangular(root.T, process, lower=False)
            bends = _matern(inputs, points, relevance) @ heights
        else:
            fixed = Basis(points, basis)
            bends = (fixed.whiten @ fixed.at(inputs)).T @ (root @ process)

        surface += design.matrix[rows] @ terms.shift + sizes[places.amplitude] * bends
        eta = base.origin + base.unit * surface
        if design.groupings:
            eta += intercepts(
                design, "", model.named_vars, (), rows, base.information, graph.constant
            )
        eta = bent(eta, knee, pt)
        arm, family = sample.group[rows] - sample.arms[0], family_of(base.family, sample)
        noise = {name: values[name][arm] for name in family.names}
        if sample.variance is not None:
            noise["sigma"] *= np.sqrt(sample.variance[rows])
        if len(places.trend):
            noise["sigma"] *= pt.exp(terms.scores(sample, rows) @ pt.log(every[places.trend]))
        y = sample.y[rows].astype("int64" if family.whole else float)
        weights = base.likelihood_weights(sample)[rows]
        graph.observe("y", family.graph(pm, eta, noise), y, weights, sample.rows[rows])
    return model


def _with_propensity(
    sample: Sample,
    terms: FlexTerms,
    rows: np.ndarray,
    features: np.ndarray,
    coefficients: Any,
    inverse: Any,
    scores: Any,
) -> Any:
    """Return features times coefficients, with π's columns made from its inverse and scores."""
    arms = len(sample.arms)
    start = features.shape[1] - arms - sum(scorer.waves for scorer in terms.eta_scores)
    total = np.ascontiguousarray(features[:, :start]) @ coefficients[:start]
    total += inverse * coefficients[start + sample.group[rows] - sample.arms[0]]
    start += arms
    for j, waves in enumerate(scorer.waves for scorer in terms.eta_scores):
        s, k = scores[None, :, j], np.arange(1.0, max(waves - 1, 2))[:, None]
        cosines = pt.cos(np.pi / 2 * k * pt.erfc(-s / np.sqrt(2))) / k
        curve = pt.concatenate([s, (s * s - 1) / 2, cosines])
        if waves:
            total += coefficients[start : start + waves] @ curve[:waves]
        start += waves
    return total


def _matern(a: Any, b: np.ndarray, relevance: Any) -> Any:
    left, right = a * relevance, b * relevance
    squared = (left**2).sum(axis=1)[:, None] + (right**2).sum(axis=1) - 2 * left @ right.T
    r = pt.sqrt(5 * pt.maximum(squared, 1e-14))  # the root has no derivative at 0
    return (1 + r * (1 + r / 3)) * pt.exp(-r)  # uncompiled, a sum of three goes element by element

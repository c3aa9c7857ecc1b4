"""bayes-flex's y-model in PyMC. Importing this module imports PyMC."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_dr.bayes.flex.forms import make_forms
from bayes_dr.bayes.flex.hyperpriors import DIMS, Scale, coefficient_priors, locate, make_hyperprior
from bayes_dr.bayes.flex.kernel import JITTER
from bayes_dr.bayes.flex.terms import Terms
from bayes_dr.bayes.models.graph import positive, weight_likelihood
from bayes_dr.bayes.priors import declare
from bayes_dr.bayes.regression import Regression
from bayes_dr.core.families import family_of
from bayes_dr.core.priors import Prior
from bayes_dr.core.sample import Sample


def flex_model(
    sample: Sample,
    base: Regression,
    terms: Terms,
    points: np.ndarray,
    priors: Mapping[str, Prior],
    form: str,
) -> Any:
    """Return the model of the observed outcomes. Its likelihood is in the data's own units.

    The data ``in_form`` hold 1 for each scale that the form has, and 0 for the others.
    """
    rows, prior = np.flatnonzero(sample.observed), make_hyperprior(sample, base, terms, priors)
    columns, places = terms.observed(sample, rows), prior.places
    on = next(f.places.on for f in make_forms(prior, {}, linear=True) if f.name == form)
    coords = {
        DIMS.get(name, "arm"): s.labels for name, s in prior.scales.items() if s.labels != ("",)
    }
    with pm.Model(coords=coords) as model:
        values = {name: _declare(name, scale) for name, scale in prior.scales.items()}
        every = pt.concatenate([*(values[n] / s.unit for n, s in prior.scales.items()), [1.0]])
        sizes = every * pt.concatenate([pm.Data("in_form", on * 1.0), [1.0]])

        z = pm.Normal("standard", shape=len(places.features))
        for j, stated in coefficient_priors(sample, priors).items():
            if stated.name != "Normal":
                center, spread = locate(stated, "beta")
                z = pt.set_subtensor(z[j], (declare(stated, f"beta_{j}") - center) / spread)
        coefficients = pm.Deterministic("coefficients", z * sizes[places.features])

        relevance = every[places.inputs]
        among = _matern(points, points, relevance) + JITTER * np.eye(len(points))
        process = pm.Normal("process", shape=len(points))
        heights = pt.linalg.solve_triangular(pt.linalg.cholesky(among).T, process, lower=False)
        bends = sizes[places.amplitude] * (_matern(columns.inputs, points, relevance) @ heights)

        surface = sample.outcome.matrix[rows] @ terms.shift + columns.features @ coefficients
        eta = base.origin + base.unit * (surface + bends)
        arm, family = sample.group[rows] - sample.arms[0], family_of(base.family, sample)
        noise = {name: values[name][arm] for name in family.names}
        if sample.variance is not None:
            noise["sigma"] *= np.sqrt(sample.variance[rows])
        if len(places.trend):
            noise["sigma"] *= pt.exp(terms.scores(sample, rows) @ pt.log(sizes[places.trend]))
        y = family.declare(pm, eta, noise, sample.y[rows])
        weight_likelihood(y, sample.y[rows], sample.weights[rows])
    return model


def _declare(name: str, scale: Scale) -> Any:
    """Declare a hyperparameter, and return it as a vector."""
    dims = None if scale.labels == ("",) else DIMS.get(name, "arm")
    return pt.atleast_1d(positive(name, scale.prior, scale.least, dims))


def _matern(a: np.ndarray, b: np.ndarray, relevance: Any) -> Any:
    left, right = a * relevance, b * relevance
    squared = (left**2).sum(axis=1)[:, None] + (right**2).sum(axis=1) - 2 * left @ right.T
    r = pt.sqrt(5 * pt.maximum(squared, 1e-14))  # the root has no derivative at 0
    return (1 + r + r**2 / 3) * pt.exp(-r)

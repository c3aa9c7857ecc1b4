"""The spline's columns in terms of the propensity model's parameters. Importing this imports PyMC.

The outcome model takes those parameters from step 1. In its graph they are free variables, so that
PyMC reads them from `idata`, and their distribution is a normal approximation of that posterior.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_dr.core.design import Design
from bayes_dr.core.sample import Sample
from bayes_dr.models.bayes.graphs.step_regression import log_odds
from bayes_dr.models.bayes.intercepts import names
from bayes_dr.models.bayes.propensity import PropensityDraws, StepDraws
from bayes_dr.models.bayes.regression import Regression
from bayes_dr.models.bayes.spline import Basis, raw_columns
from bayes_dr.models.bayes.step_regression import NU_NAMES, SYMBOLS


class _Fitted:
    """One step's regression, at the values of its parameters."""

    def __init__(self, role: str, draws: StepDraws, design: Design, prefix: str) -> None:
        self.design, self.link, self.nu = design, draws.link, draws.nu
        shown, model = draws.stage.variables[SYMBOLS[role]], pm.modelcontext(None)
        model.add_coords({dim: draws.stage.coords[dim] for dim in shown.dims})
        count, size = len(shown.values), len(design.names)
        offsets = np.moveaxis(shown.values - shown.values.mean(axis=0), 0, -2) / np.sqrt(count)
        ridge = np.broadcast_to(np.diag(1e-6 / design.scale), (*offsets.shape[:-2], size, size))
        root = np.linalg.qr(np.concatenate([offsets, ridge], axis=-2)).R.mT
        root = root * np.sign(np.diagonal(root, axis1=-2, axis2=-1))[..., None, :]
        self.coefficients = pm.MvNormal(
            prefix + SYMBOLS[role], shown.values.mean(axis=0), chol=root, dims=shown.dims
        )
        if isinstance(draws.nu, np.ndarray):
            logs = np.log(draws.nu)
            self.nu = pm.LogNormal(prefix + NU_NAMES[role], logs.mean(), logs.std() + 1e-6)
        self.intercepts = {}
        for column, each in names(design, SYMBOLS[role]).items():
            model.add_coord(each.dim, design.levels[column])
            shown = draws.stage.variables[each.intercepts]
            moments = shown.values.mean(axis=0), shown.values.std(axis=0) + 1e-6
            self.intercepts[column] = pm.Normal(prefix + each.intercepts, *moments, dims=shown.dims)

    def linear(self, arm: int, rows: np.ndarray) -> Any:
        design = self.design
        eta = self.coefficients @ (design.at(arm)[rows] * design.scale + design.center).T
        for column, values in self.intercepts.items():
            eta += values[..., design.groupings[column][rows]]
        return eta

    def probabilities(self, arm: int, rows: np.ndarray) -> Any:
        eta = self.linear(arm, rows)
        if eta.ndim > 1:
            return pt.special.softmax(pt.concatenate([pt.zeros((1, len(rows))), eta]), axis=0)
        odds = log_odds(eta, self.link, self.nu)
        return pt.sigmoid(pt.stack([-odds, odds]))


def spline_design(regression: Regression, sample: Sample, prefix: str) -> Any:
    """Return `Regression.spline_design` as a graph, and declare the parameters that it reads."""
    propensities, rows = regression.propensities, np.flatnonzero(sample.observed)
    assert propensities
    if not propensities.fitted:
        return pt.constant(regression.spline_design(sample, 0))
    fitted = {
        role: _Fitted(role, draws, getattr(sample, role), prefix)
        for role, draws in propensities.fitted.items()
    }
    blocks = []
    for arm, basis in zip(sample.arms, regression.bases, strict=True):
        if len(basis.penalised):
            argument = _argument(basis.kind, propensities, fitted, sample, arm, rows)
            blocks.append(_columns(basis, argument) * (sample.group[rows] == arm)[:, None])
    return pt.concatenate(blocks, axis=1)


def _argument(
    kind: str,
    propensities: PropensityDraws,
    fitted: dict[str, _Fitted],
    sample: Sample,
    arm: int,
    rows: np.ndarray,
) -> Any:
    if pi := fitted.get("propensity"):
        if kind != "inverse" and propensities.is_linear(sample):
            return (2 * arm - 1) * pi.linear(arm, rows)
        groups = pi.probabilities(arm, rows)
    else:
        groups = pt.constant(propensities.groups(sample, np.arange(1), rows)[:, 0])
    probability = groups[arm]
    if propensities.clip:
        low, high = propensities.clip
        mirrored = len(sample.labels) == 2 and arm == 0  # the bounds are group 1's
        probability = pt.clip(
            probability, *np.array((1 - high, 1 - low) if mirrored else (low, high))
        )
    if (response := fitted.get("response")) and arm in propensities.arms["response"]:
        probability *= response.probabilities(arm, rows)[1]
    if kind == "inverse":
        return 1 / pt.maximum(probability, 1e-100)
    return pm.math.logit(pt.clip(probability, 1e-300, 1 - 1e-16))


def _columns(basis: Basis, argument: Any) -> Any:
    parts, knots = [], basis.knots
    if basis.kept.size:
        raw = raw_columns(basis.kind, argument, knots, pt)
        parts.append((raw[:, basis.kept] - basis.center) / basis.scale)
    if basis.curves.size:
        ramps = pt.clip((argument[:, None] - knots[:-1]) / np.diff(knots), 0, 1)
        parts.append(basis.curves[0] + ramps @ np.diff(basis.curves, axis=0))
    return pt.concatenate(parts, axis=1)

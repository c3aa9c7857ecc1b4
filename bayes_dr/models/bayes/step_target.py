"""A `StepRegression` as a `LatentModel`, with the priors of its PyMC graph."""

from typing import cast

import numpy as np
from scipy.special import softmax

from bayes_dr.core import links
from bayes_dr.core.priors import Prior
from bayes_dr.models.bayes import intercepts, robit_table
from bayes_dr.models.bayes.modes import Start
from bayes_dr.models.bayes.priors import Sources, sources_of
from bayes_dr.models.bayes.samplers.gibbs import Drawn
from bayes_dr.models.bayes.samplers.latent import Block, LatentModel, OfRows, Stated, positive
from bayes_dr.models.bayes.step_regression import (
    NU_NAMES,
    SYMBOLS,
    StepRegression,
    log_likelihood,
    with_reference,
)

_USUAL_NU = 8.0  # where the search for it begins


def _sources(regression: StepRegression) -> Sources:
    return sources_of(SYMBOLS[regression.role], regression.design, regression.priors)


def step_target(regression: StepRegression, start: Start | None = None) -> LatentModel:
    """Return the model. φ holds ν if that has a prior, then the groups' SDs."""
    design, rows, k = regression.design, regression.rows, len(regression.labels) - 1
    sources, p = _sources(regression), len(design.names)
    noise = []
    if isinstance(regression.nu, Prior):
        noise = [positive(regression.nu, np.log(start.nu if start else _USUAL_NU))]
    groups = intercepts.latent_terms(
        design, SYMBOLS[regression.role], regression.priors, rows, first=len(noise), k=k
    )
    value, score = _likelihood(regression)
    return LatentModel(
        x=np.kron(np.eye(k), design.matrix[rows] @ sources.factor),
        spline=np.empty((1, 0, k * len(rows))),
        groups=groups.indicators,
        finest=groups.finest,
        weights=regression.weights,
        value=value,
        score=score,
        blocks=[Block(np.tile(sources.base, k)), *groups.blocks],
        stated=[
            Stated(density, np.add.outer(p * np.arange(k), places).ravel())
            for density, places in sources.densities()
        ],
        hyperparameters=noise + groups.hyperparameters,
        noise=len(noise),
        start=np.tile(sources.at(start.coefficients if start else np.zeros(p)), k),
    )


def _likelihood(regression: StepRegression) -> tuple[OfRows, OfRows]:
    """Return each row's log-likelihood and its score, as functions of η and φ."""
    category, link, nu = regression.category, regression.link, cast(float, regression.nu)
    sign = 2.0 * category - 1
    chosen = category == np.arange(1, len(regression.labels))[:, None]

    def value(eta: np.ndarray, logs: np.ndarray) -> np.ndarray:
        return log_likelihood(eta.swapaxes(0, 1), category, link, nu)

    def score(eta: np.ndarray, logs: np.ndarray) -> np.ndarray:
        if len(chosen) > 1:
            return chosen - softmax(with_reference(eta.swapaxes(0, 1)), axis=0)[1:].swapaxes(0, 1)
        return sign * links.log_cdf_derivatives(sign * eta, link, nu)[0]

    def degrees(logs: np.ndarray) -> np.ndarray:
        return np.exp(logs[:, :1]) if isinstance(regression.nu, Prior) else np.array([[nu]])

    def tabled_value(eta: np.ndarray, logs: np.ndarray) -> np.ndarray:
        return robit_table.log_cdf(sign * eta[:, 0], degrees(logs))

    def tabled_score(eta: np.ndarray, logs: np.ndarray) -> np.ndarray:
        log_hazard = links.log_t_density(eta[:, 0], degrees(logs)) - tabled_value(eta, logs)
        return sign * np.exp(log_hazard)[:, None]

    return (tabled_value, tabled_score) if link == "robit" and nu != 4 else (value, score)


def step_variables(regression: StepRegression, drawn: Drawn) -> dict[str, np.ndarray]:
    """Return the draws under the names, and in the shapes, of the PyMC model's variables."""
    design, k, total = regression.design, len(regression.labels) - 1, len(drawn.latent)
    sources, levels = np.hsplit(drawn.latent, [k * len(design.names)])
    values = {"standardised": _sources(regression).coefficients(sources.reshape(total, k, -1))}
    scales, shape = np.exp(drawn.logs), (total,) if k == 1 else (total, k)
    if isinstance(regression.nu, Prior):
        values[NU_NAMES[regression.role]], scales = scales[:, 0], scales[:, 1:]
    for column, each in intercepts.names(design, SYMBOLS[regression.role]).items():
        own, levels = np.hsplit(levels, [k * len(design.levels[column])])
        sd, scales = np.hsplit(scales, [k])
        values |= {each.intercepts: own.reshape(*shape, -1), each.sd: sd.reshape(shape)}
    return values

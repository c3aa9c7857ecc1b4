"""Random outcomes on real covariates: steps, interactions, exponentials and unequal effects."""

import numpy as np
import pandas as pd
from scipy.special import expit


def _piece(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a line, a step, a hinge, a parabola or an exponential in one of the columns."""
    column = x[:, rng.integers(x.shape[1])]
    cut = np.quantile(column, rng.uniform(0.2, 0.8))
    shapes = column, column > cut, np.maximum(column - cut, 0), column**2, np.exp(0.6 * column)
    chosen = shapes[rng.integers(len(shapes))] * 1.0
    return chosen if np.ptp(chosen) else column


def _surface(x: np.ndarray, terms: int, rng: np.random.Generator) -> np.ndarray:
    """Return a standardised sum of pieces, and of products of two or three."""
    total = np.zeros(len(x))
    for factors in rng.choice([1, 2, 3], terms, p=[0.6, 0.3, 0.1]):
        term = np.prod([_piece(x, rng) for _ in range(factors)], axis=0)
        total += rng.standard_t(5) * (term - term.mean()) / (term.std() or 1)
    return total / total.std()


def draw(covariates: pd.DataFrame, number: int) -> tuple[pd.DataFrame, float]:
    """Return the table with a treatment `t` and an outcome `y`, and the effect on the treated."""
    rng = np.random.default_rng([20_160_401, number])
    x = pd.get_dummies(covariates).astype(float)
    x = x.loc[:, x.std() > 0.25]
    x = ((x - x.mean()) / x.std()).clip(-3, 3).sample(12, axis=1, random_state=rng).to_numpy()
    shared = _surface(x[:, :8], 5, rng)
    treated = rng.random(len(x)) < 0.03 + 0.9 * expit(shared + 0.6 * _surface(x, 4, rng) - 1)
    control = 1.5 * shared + 2 * _surface(x, 10, rng)
    if number % 3 == 0:
        control += np.exp(0.7 * np.clip(_surface(x, 4, rng), -3, 3))
    effect = 3 + (number % 4) / 2 * _surface(x[:, 4:], 4, rng)
    y = control + treated * effect + rng.standard_t(10, len(x))
    return covariates.assign(t=treated * 1, y=y), float(effect[treated].mean())

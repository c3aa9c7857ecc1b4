"""The limit that a binary or multinomial regression tends to where its likelihood has no maximum.

Along a direction of separation, some rows' probabilities of some categories go to 0. Those are
ruled out, and the rest of the likelihood has a maximum (Albert and Anderson 1984).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.special import softmax

from bayes_dr.core import links
from bayes_dr.core.linear_algebra import null_space
from bayes_dr.models import glm

_UNLIKELY = 1e-3  # any probability that is on its way to 0 is below this when the fit stops
_ROUNDING = 1e-7  # of a direction's largest margin


class Limit(NamedTuple):
    """The fit to what is left, and the directions of separation, each (p, categories)."""

    fit: glm.LikelihoodFit
    categories: int
    directions: tuple[np.ndarray, ...] = ()

    def possible(self, x: np.ndarray) -> np.ndarray:
        """Return which categories the rows `x`, (n, p), can fall in, as (n, categories) bool."""
        possible = np.ones((len(x), self.categories), dtype=bool)
        for direction in self.directions:
            scores = np.where(possible, x @ direction, -np.inf)
            possible = scores >= scores.max(axis=1, keepdims=True) - _ROUNDING
        return possible


def fit_to_limit(
    x: np.ndarray,
    category: np.ndarray,
    count: int,
    weights: np.ndarray,
    link: tuple[str, float],
    penalty: Callable[[], np.ndarray],
) -> Limit:
    """Fit `glm.fit_choice` to the terms `x`, (p, n), whether or not they separate the categories.

    Coefficients that the rows leave open are those of least `penalty`, (p, p).
    """

    def ridge(null: np.ndarray) -> np.ndarray | None:
        if not null.size:
            return None
        pinned = orth(np.kron(np.eye(count - 1) - 1 / count, penalty()) @ null)
        return pinned @ pinned.T

    null = np.kron(np.eye(count - 1), null_space(x @ x.T))
    limit = Limit(glm.fit_choice(x, category, count, weights, *link, ridge=ridge(null)), count)
    if limit.fit.converged and limit.fit.escape is None:
        return limit

    # A pair is a row and a category that is not its own. Its margin is pair @ coefficients.
    row, other = np.nonzero(category[:, None] != np.arange(count))
    signs = (np.eye(count)[category[row]] - np.eye(count)[other])[:, 1:]
    pairs = (signs[:, :, None] * x.T[row, None]).reshape(len(row), -1)
    possible = np.ones((len(category), count), dtype=bool)
    while not limit.fit.converged or limit.fit.escape is not None:
        left = possible[row, other]
        unlikely = _probabilities(limit.fit, possible, link)[row, other] < _UNLIKELY
        guesses = (
            guess for guess in (limit.fit.escape, limit.fit.coefficients) if guess is not None
        )
        proven = (_direction(pairs[left], unlikely[left], guess) for guess in guesses)
        if (direction := next((each for each in proven if each is not None), None)) is None:
            return limit._replace(fit=replace(limit.fit, converged=False, escape=None))
        direction = np.column_stack([np.zeros(len(x)), direction.reshape(-1, len(x)).T])
        limit = limit._replace(directions=(*limit.directions, direction))
        possible = limit.possible(x.T)
        rest = pairs[possible[row, other]]
        fit = glm.fit_choice(
            x, category, count, weights, *link, possible, ridge(null_space(rest.T @ rest))
        )
        limit = limit._replace(fit=fit)
    return limit


def _probabilities(
    fit: glm.LikelihoodFit, possible: np.ndarray, link: tuple[str, float]
) -> np.ndarray:
    eta = fit.predictors(fit.coefficients).T
    if possible.shape[1] == 2:
        return links.cdf(eta * [-1, 1], *link)
    return softmax(np.where(possible, np.pad(eta, ((0, 0), (1, 0))), -np.inf), axis=1)


def _direction(pairs: np.ndarray, suspects: np.ndarray, guess: np.ndarray) -> np.ndarray | None:
    """Return a direction near `guess` whose margins are above 0 in some suspects, and 0 elsewhere.

    That proves separation. `pairs` is (pairs, coefficients), and `suspects` marks some of them.
    """
    while suspects.any():
        null = null_space(pairs[~suspects].T @ pairs[~suspects])
        distances = pairs[suspects] @ null
        if np.abs(distances).max(initial=0) < 1e-4:
            return None
        direction = null @ np.linalg.lstsq(distances, pairs[suspects] @ guess, 1e-7)[0]
        margins = pairs @ direction
        clear = suspects & (margins > 10 * _ROUNDING * np.abs(margins).max())
        if np.abs(margins[~clear]).max(initial=0) < _ROUNDING * margins.max():
            return direction / margins.max()
        if (clear == suspects).all():
            return None
        suspects = clear
    return None

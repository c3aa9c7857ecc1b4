"""Weighted maximum likelihood by Newton's method, with the observed information.

Design matrices here are (p, n), a row for each term, and the first term is the intercept.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_dr.core import likelihoods, links
from bayes_dr.core.families import POISSON, Family
from bayes_dr.core.likelihoods import Likelihood, Terms
from bayes_dr.core.linear_algebra import cross_products, solve
from bayes_dr.core.newton import damped_newton
from bayes_dr.core.robit import robit_starts
from bayes_dr.errors import InputError

MAX_ITERATIONS = 100
_LARGEST_SIZE = 1e4  # times the mean count; beyond it, a negative binomial is a Poisson


@dataclass(frozen=True, eq=False)
class LikelihoodFit:
    """A likelihood at some coefficients: in the end, at those that maximise it."""

    likelihood: Likelihood
    designs: tuple[np.ndarray, ...]  # one for each linear predictor
    weights: np.ndarray
    coefficients: np.ndarray  # of all the designs, end to end
    converged: bool = True
    escape: np.ndarray | None = None  # a direction in which the likelihood rises for ever

    def predictors(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the linear predictors, (m, n), at any coefficients."""
        if len(self.designs) == 1:
            return (coefficients @ self.designs[0])[None]
        parts = np.split(coefficients, np.cumsum([len(x) for x in self.designs[:-1]]))
        return np.array([part @ x for part, x in zip(parts, self.designs, strict=True)])

    @cached_property
    def terms(self) -> Terms:
        """Each row's log-likelihood, score and curvature."""
        return self.likelihood(self.predictors(self.coefficients))

    @cached_property
    def information(self) -> np.ndarray:
        """Minus the second derivative of the weighted log-likelihood."""
        curvature = self.terms[2] * self.weights
        blocks = [
            [cross_products(a, curvature[i, j], b) for j, b in enumerate(self.designs)]
            for i, a in enumerate(self.designs)
        ]
        return np.block(blocks) if len(blocks) > 1 else blocks[0][0]

    @cached_property
    def separated(self) -> np.ndarray:
        """Which rows' first predictor runs off along `escape`."""
        if self.escape is None:
            return np.zeros(len(self.weights), dtype=bool)
        moves = np.abs(self.predictors(self.escape)[0])
        return moves > np.clip(1e-3 * moves.max(), 1e-6, 1e-2)


def maximize(start: LikelihoodFit) -> LikelihoodFit:
    """Climb from a starting point to the maximum, or until it is plain that there is none."""
    found, flat = None, 0

    def step_at(fit: LikelihoodFit) -> np.ndarray | None:
        nonlocal found, flat
        scores = fit.terms[1] * fit.weights
        slope = np.concatenate([x @ u for x, u in zip(fit.designs, scores, strict=True)])
        if (step := _ascent(fit.information, slope)) is None:
            found = replace(fit, converged=False)
        elif np.abs(step).max() < 1e-7 * (1 + np.abs(fit.coefficients).max()):
            found = replace(fit, coefficients=fit.coefficients + step, escape=None)
        # Near a maximum, steps shrink quadratically. Under separation they go on for no gain.
        elif (flat := flat + 1 if slope @ step < 1e-11 * scale else 0) == 3:
            found = replace(fit, escape=step if np.abs(step).max() > 1e-3 else None)
        return None if found else step

    def moved(fit: LikelihoodFit, step: np.ndarray) -> LikelihoodFit | None:
        trial = replace(fit, coefficients=fit.coefficients + step, escape=step)
        return trial if (trial.terms[0] - fit.terms[0]) @ fit.weights >= -1e-12 * scale else None

    with np.errstate(all="ignore"):  # a step outside the model's range gives NaN, and is halved
        scale = np.abs(start.terms[0]) @ start.weights
        end, _ = damped_newton(start, step_at, moved, range(MAX_ITERATIONS))
    gone = np.abs(end.coefficients - start.coefficients).max()
    ran_away = gone > 1e3 * (1 + np.abs(start.coefficients).max())
    return found or replace(end, converged=False, escape=end.escape if ran_away else None)


def _ascent(information: np.ndarray, slope: np.ndarray) -> np.ndarray | None:
    """Return Newton's step, turned uphill where the likelihood is not concave."""
    step = solve(information, slope)
    if step is not None or not np.isfinite(information).all():
        return step
    values, vectors = np.linalg.eigh(information)
    sizes = np.abs(values)
    return vectors @ (slope @ vectors / sizes) if sizes.min() > 1e-14 * sizes.max() else None


def _intercept_only(x: np.ndarray, intercept: float) -> np.ndarray:
    start = np.zeros(len(x))
    start[0] = intercept
    return start


def fit_choice(
    x: np.ndarray, category: np.ndarray, count: int, weights: np.ndarray, link: str, nu: float
) -> LikelihoodFit:
    """Fit a binary regression, or for more than two categories a multinomial logit.

    A robit is climbed from several starts if it may have several modes, and gives the highest.
    """
    totals = np.bincount(category, weights, count)
    if count == 2:
        likelihood = likelihoods.binary(category.astype(float), link, nu)
        if link == "robit":
            starts = robit_starts(x.T, category, weights, nu)
            return _highest([maximize(LikelihoodFit(likelihood, (x,), weights, b)) for b in starts])
        intercepts = links.quantile(totals[1:] / totals.sum(), link, nu)
    else:
        likelihood = likelihoods.multinomial(category, count)
        intercepts = np.log(totals[1:] / totals[0])
    start = np.concatenate([_intercept_only(x, intercept) for intercept in intercepts])
    return maximize(LikelihoodFit(likelihood, (x,) * (count - 1), weights, start))


def _highest(fits: list[LikelihoodFit]) -> LikelihoodFit:
    """Return the first of the fits that reach the greatest likelihood, but for rounding."""
    if len(fits) == 1:
        return fits[0]
    heights = np.array([fit.terms[0] @ fit.weights for fit in fits])
    return fits[np.argmax(heights >= np.nanmax(heights) * (1 + 1e-9) - 1e-6)]


def fit_shift(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray, offset: np.ndarray, link: str
) -> LikelihoodFit:
    """Solve Σ w x (y - m) = 0, where the link of m is `offset` plus a combination of the terms."""
    likelihood = likelihoods.residual(y, link)
    return maximize(
        LikelihoodFit(lambda eta: likelihood(eta + offset), (x,), weights, np.zeros(len(x)))
    )


def fit_glm(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray, family: Family, link: str
) -> LikelihoodFit:
    """Fit a generalised linear model.

    A negative binomial's last coefficient is the log of its size. Counts that are not overdispersed
    get the Poisson fit, which is the limit of that family, and has no such coefficient.
    """
    if "dispersion" in family.names:
        return _fit_negative_binomial(x, y, weights, link)
    likelihood, mean = likelihoods.one_parameter(y, family, link), y @ weights / weights.sum()
    if family.linear and link == "identity":
        coefficients = solve(cross_products(x, weights, x), x @ (weights * (y - mean)))
        if coefficients is None:
            raise InputError(
                "The weighted regression is singular: a few rows have nearly all the weight. "
                "Use fewer terms, or bound the propensities with `clip`."
            )
        coefficients[0] += mean
        return LikelihoodFit(likelihood, (x,), weights, coefficients)

    bounded = link in ("logit", "probit") or family.binary
    if mean < 0 or (bounded and mean > 1):
        raise InputError(
            f"The outcome's mean is {mean:.4g}, which a {family.name} model with the {link} link "
            "cannot reach. Choose another `outcome_link` or `family`."
        )
    mean = 1e-3 if mean == 0 else 1 - 1e-3 if bounded and mean == 1 else mean
    intercept = float(links.link_of(np.array(mean), link))
    return maximize(LikelihoodFit(likelihood, (x,), weights, _intercept_only(x, intercept)))


def _fit_negative_binomial(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray, link: str
) -> LikelihoodFit:
    poisson = fit_glm(x, y, weights, POISSON, link)
    mean = links.inverse_link(poisson.coefficients @ x, link)
    excess, squares = ((y - mean) ** 2 - y) @ weights, mean**2 @ weights
    if excess * _LARGEST_SIZE * max(np.average(y, weights=weights), 1) <= squares:
        return poisson
    start = np.append(poisson.coefficients, np.log(squares / excess))
    return maximize(
        LikelihoodFit(likelihoods.negative_binomial(y, link), (x, x[:1]), weights, start)
    )

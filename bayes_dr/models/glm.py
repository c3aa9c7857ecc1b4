"""Weighted maximum likelihood by Newton's method, with the observed information.

Design matrices here are (p, n), a row for each term, and the first term is the intercept.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_dr.core import likelihoods, links
from bayes_dr.core.families import POISSON, Family
from bayes_dr.core.likelihoods import Likelihood, RowLikelihood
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
    ridge: np.ndarray | None = None  # R, if each row's log-likelihood is lowered by b'Rb / 2

    def predictors(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the linear predictors, (m, n), at any coefficients."""
        if len(self.designs) == 1:
            return (coefficients @ self.designs[0])[None]
        parts = np.split(coefficients, np.cumsum([len(x) for x in self.designs[:-1]]))
        return np.array([part @ x for part, x in zip(parts, self.designs, strict=True)])

    @cached_property
    def terms(self) -> RowLikelihood:
        """Each row's log-likelihood, score and curvature."""
        return self.likelihood(self.predictors(self.coefficients))

    @property
    def shrinkage(self) -> np.ndarray:
        """What the ridge takes from each row's score."""
        return 0 * self.coefficients if self.ridge is None else self.ridge @ self.coefficients

    @cached_property
    def information(self) -> np.ndarray:
        """Minus the second derivative of the weighted log-likelihood."""
        curvature = self.terms[2] * self.weights
        blocks = [
            [cross_products(a, curvature[i, j], b) for j, b in enumerate(self.designs)]
            for i, a in enumerate(self.designs)
        ]
        information = np.block(blocks) if len(blocks) > 1 else blocks[0][0]
        return information if self.ridge is None else information + self.ridge * self.weights.sum()

    @cached_property
    def separated(self) -> np.ndarray:
        """Which rows' first predictor runs off along `escape`."""
        if self.escape is None:
            return np.zeros(len(self.weights), dtype=bool)
        moves = np.abs(self.predictors(self.escape)[0])
        return moves > np.clip(1e-3 * moves.max(), 1e-6, 1e-2)


def maximize(start: LikelihoodFit) -> LikelihoodFit:
    """Run damped Newton steps to the maximum, or until it is plain that there is none."""
    final, flat, total = None, 0, start.weights.sum()

    def step_at(fit: LikelihoodFit) -> np.ndarray | None:
        nonlocal final, flat
        scores = fit.terms[1] * fit.weights
        slope = np.concatenate([x @ u for x, u in zip(fit.designs, scores, strict=True)])
        if fit.ridge is not None:
            slope -= total * fit.shrinkage
        if (step := _ascent(fit.information, slope)) is None:
            final = replace(fit, converged=False)
        elif np.abs(step).max() < 1e-7 * (1 + np.abs(fit.coefficients).max()):
            final = replace(fit, coefficients=fit.coefficients + step, escape=None)
        # Near a maximum, steps shrink quadratically. Under separation they go on for no gain.
        elif (flat := flat + 1 if slope @ step < 1e-11 * scale else 0) == 3:
            final = replace(fit, escape=step if np.abs(step).max() > 1e-3 else None)
        return None if final else step

    def moved(fit: LikelihoodFit, step: np.ndarray) -> LikelihoodFit | None:
        trial = replace(fit, coefficients=fit.coefficients + step, escape=step)
        gain = (trial.terms[0] - fit.terms[0]) @ fit.weights
        if fit.ridge is not None:
            gain -= total * step @ (fit.shrinkage + trial.shrinkage) / 2
        return trial if gain >= -1e-12 * scale else None

    with np.errstate(all="ignore"):  # a step outside the model's range gives NaN, and is halved
        scale = np.abs(start.terms[0]) @ start.weights
        end, _ = damped_newton(start, step_at, moved, range(MAX_ITERATIONS))
    gone = np.abs(end.coefficients - start.coefficients).max()
    ran_away = gone > 1e3 * (1 + np.abs(start.coefficients).max())
    return final or replace(end, converged=False, escape=end.escape if ran_away else None)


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
    x: np.ndarray,
    category: np.ndarray,
    count: int,
    weights: np.ndarray,
    link: str,
    nu: float,
    possible: np.ndarray | None = None,
    ridge: np.ndarray | None = None,
) -> LikelihoodFit:
    """Fit a binary regression, or for more than two categories a multinomial logit.

    `possible`, (n, count) bool, rules some categories out in some rows. A robit is fitted from
    several starts if it may have several modes, and gives the highest.
    """
    totals = np.bincount(category, weights, count)
    offset = np.zeros((count, 1)) if possible is None else -links.CERTAIN * ~possible.T
    if count == 2:
        likelihood = likelihoods.binary(category.astype(float), link, nu)
        if possible is not None:
            likelihood = _shifted(likelihood, offset[1] - offset[0])
        intercepts = links.quantile(totals[1:] / totals.sum(), link, nu)
    else:
        likelihood = likelihoods.multinomial(category, count, offset)
        intercepts = np.log(totals[1:] / totals[0])
    if count == 2 and link == "robit":
        starts = robit_starts(x.T, category, weights, nu)
    else:
        starts = [np.concatenate([_intercept_only(x, intercept) for intercept in intercepts])]
    designs = (x,) * (count - 1)
    return _highest(
        [maximize(LikelihoodFit(likelihood, designs, weights, b, ridge=ridge)) for b in starts]
    )


def _shifted(likelihood: Likelihood, offset: np.ndarray) -> Likelihood:
    return lambda eta: likelihood(eta + offset)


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
    likelihood = _shifted(likelihoods.residual(y, link), offset)
    return maximize(LikelihoodFit(likelihood, (x,), weights, np.zeros(len(x))))


def fit_glm(
    x: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    family: Family,
    link: str,
    ridge: np.ndarray | None = None,
) -> LikelihoodFit:
    """Fit a generalised linear model.

    A negative binomial's last coefficient is the log of its size. Counts that are not overdispersed
    get the Poisson fit, which is the limit of that family, and has no such coefficient.
    """
    if "dispersion" in family.names:
        return _fit_negative_binomial(x, y, weights, link, ridge)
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
    start = _intercept_only(x, intercept)
    return maximize(LikelihoodFit(likelihood, (x,), weights, start, ridge=ridge))


def _fit_negative_binomial(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray, link: str, ridge: np.ndarray | None
) -> LikelihoodFit:
    poisson = fit_glm(x, y, weights, POISSON, link, ridge)
    mean = links.inverse_link(poisson.coefficients @ x, link)
    excess, squares = ((y - mean) ** 2 - y) @ weights, mean**2 @ weights
    if excess * _LARGEST_SIZE * max(np.average(y, weights=weights), 1) <= squares:
        return poisson
    start = np.append(poisson.coefficients, np.log(squares / excess))
    likelihood = likelihoods.negative_binomial(y, link)
    ridge = None if ridge is None else np.pad(ridge, (0, 1))
    return maximize(LikelihoodFit(likelihood, (x, x[:1]), weights, start, ridge=ridge))

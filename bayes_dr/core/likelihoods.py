"""Each row's log-likelihood as a function of its linear predictors, with two derivatives.

A likelihood takes the predictors, (m, n), and returns the values, (n,), the scores, (m, n), and
minus the second derivatives, (m, m, n). There is one predictor, except in the multinomial, and in
the negative binomial, whose second is the log of its size.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from bayes_dr.core import links
from bayes_dr.core.families import Family

RowLikelihood = tuple[np.ndarray, np.ndarray, np.ndarray]  # values, scores and curvatures
Likelihood = Callable[[np.ndarray], RowLikelihood]


def binary(y: np.ndarray, link: str, nu: float = 4.0) -> Likelihood:
    """Return the likelihood of a 0/1 outcome. Under the logit, y may be any number."""
    sign = 2 * y - 1

    def logistic(eta: np.ndarray) -> RowLikelihood:
        small = np.exp(-np.abs(eta))
        large = 1 / (1 + small)
        small *= large  # now the smaller of the two probabilities
        excess = y - ~np.signbit(eta)
        score = excess + np.copysign(small, eta)
        return (excess * eta + np.log(large))[0], score, (small * large)[None]

    def other(eta: np.ndarray) -> RowLikelihood:
        first, second = links.log_cdf_derivatives(sign * eta, link, nu)
        return links.log_cdf(sign * eta[0], link, nu), sign * first, -second[None]

    return logistic if link == "logit" else other


def multinomial(category: np.ndarray, count: int, offset: np.ndarray | float = 0.0) -> Likelihood:
    """Return the likelihood of categories 0..count-1, whose predictors are log odds against 0.

    `offset`, (count, n), is added to each category's log odds.
    """
    chosen = category == np.arange(count)[:, None]

    def terms(eta: np.ndarray) -> RowLikelihood:
        logs = special.log_softmax(np.vstack([np.zeros(eta.shape[1]), eta]) + offset, axis=0)
        p = np.exp(logs[1:])
        curvature = p[:, None] * (np.eye(count - 1)[:, :, None] - p)
        return (logs * chosen).sum(axis=0), chosen[1:] - p, curvature

    return terms


def one_parameter(y: np.ndarray, family: Family, link: str) -> Likelihood:
    """Return a family's quasi-likelihood under any link."""
    if family.binary and link in ("logit", "probit"):
        return binary(y, link)
    if family.canonical and link == family.link == "log":  # which is safe where the mean is 0
        return residual(y, link)

    def terms(eta: np.ndarray) -> RowLikelihood:
        mean = links.inverse_link(eta[0], link)
        value, score, curvature = family.quasi(y, mean)
        first, second = links.mean_derivatives(eta[0], link)
        return value, (score * first)[None], (curvature * first**2 - score * second)[None, None]

    return terms


def residual(y: np.ndarray, link: str) -> Likelihood:
    """Return the concave function whose score is y less its mean, under any link."""
    if link == "logit":
        return binary(y, link)

    def terms(eta: np.ndarray) -> RowLikelihood:
        mean, slope = links.inverse_link(eta[0], link), links.mean_derivatives(eta[0], link)[0]
        if link == "identity":
            value = -((y - mean) ** 2) / 2
        else:
            value = y * eta[0] - (mean if link == "log" else eta[0] * mean + slope)
        return value, (y - mean)[None], slope[None, None]

    return terms


def negative_binomial(y: np.ndarray, link: str) -> Likelihood:
    """Return the likelihood of counts with variance mean + mean² / size."""
    counts, which = np.unique(y, return_inverse=True)

    def terms(eta: np.ndarray) -> RowLikelihood:
        mean, size = links.inverse_link(eta[0], link), np.exp(eta[1, 0])
        both, log_share = mean + size, -np.log1p(mean / size)
        gammas = special.gammaln(counts + size) - special.gammaln(size)
        digammas = special.digamma(counts + size) - special.digamma(size)
        trigammas = special.polygamma(1, counts + size) - special.polygamma(1, size)
        value = gammas[which] + size * log_share + y * np.log(mean / both)
        by_mean = size * (y - mean) / (mean * both)
        by_size = size * (digammas[which] + log_share + (mean - y) / both)
        first, second = links.mean_derivatives(eta[0], link)
        means = (y / mean**2 - (y + size) / both**2) * first**2 - by_mean * second
        mixed = size * (mean - y) / both**2 * first
        sizes = -by_size - size**2 * (trigammas[which] + (mean**2 / size + y) / both**2)
        score = np.array([by_mean * first, by_size])
        return value, score, np.array([[means, mixed], [mixed, sizes]])

    return terms

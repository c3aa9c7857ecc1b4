"""Every form of every estimator, and a short way to compute one from a checked sample."""

from bayes_dr.core.fit import Cache
from bayes_dr.core.settings import Settings
from bayes_dr.inference.evaluation import estimate_means
from bayes_dr.options import methods

SMOOTH = [
    "naive",
    "ht",
    "ipw-pop",
    "ipw-pop(shrink=0.3)",
    "ipw-nr",
    "ols",
    "bc-ols",
    "bc-ols(correction=normalized)",
    "bc-ols(correction=nr)",
    "wls",
    "wls(form=nr)",
    "inv-pi-cov",
]
WITH_QUANTILES = [
    "ipw-pop(truncate=0.95)",
    "strat-pi",
    "strat-pi(form=nr)",
    "strat-pi-m",
    "bc-ols(correction=stratified)",
    "wls(form=coarsened)",
    "pi-cov",
    "pi-cov(basis=linear)",
    "pi-cov(basis=quadratic)",
]
EVERY = SMOOTH + WITH_QUANTILES


def run(sample, method, cache=None, **settings):
    if sample.treatment:
        settings.setdefault("estimand", "ate")
    chosen = methods.as_method(method)
    return estimate_means(sample, chosen, Settings(**settings), cache or Cache())

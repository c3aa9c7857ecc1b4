"""Compare two samplers' draws of one posterior, within their Monte Carlo error."""

import numpy as np
from scipy.stats import norm

from bayes_dr.models.bayes.convergence import statistic


def assert_same_posterior(one, other, names):
    """Means and quartiles must agree; all the comparisons together err once in a thousand runs."""
    z = []
    for name in names:
        a, b = (np.asarray(fit.idata.posterior[name]) for fit in (one, other))
        chains = len(a)
        a, b = (x.reshape(x.shape[0] * x.shape[1], -1) for x in (a, b))
        low, high = np.quantile(np.vstack([a, b]), [0.25, 0.75], axis=0)
        for feature in (lambda x: x, lambda x, low=low, high=high: 1.0 * ((x > low) & (x < high))):
            error = np.hypot(*(statistic("mcse_mean", feature(x), chains) for x in (a, b)))
            z.extend((feature(a).mean(axis=0) - feature(b).mean(axis=0)) / error)
    assert np.abs(z).max() < norm.isf(0.0005 / len(z)), np.round(z, 1)

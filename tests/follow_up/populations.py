"""Two populations with known truths, on Kang and Schafer's covariates, and a small trial."""

import numpy as np
import pandas as pd
from scipy.special import expit

RIGHT, WRONG = "z1 + z2 + z3 + z4", "x1 + x2 + x3 + x4"
RISKS = 0.438293, 0.320816  # by 5, in each arm of `cohort`, by quadrature
RMSTS = 3.693374, 4.087977
COMPETING_RISKS = 0.397201, 0.288750
MEANS = 210.0, 216.0  # at the last visit of `trial`
BY_REFERENCE = {"jump-to-reference": 3.6540, "copy-reference": 3.9808, "copy-increments": 4.3008}


def covariates(n, rng):
    z1, z2, z3, z4 = z = rng.standard_normal((4, n))
    x = np.exp(z1 / 2), z2 / (1 + np.exp(z1)) + 10, (z1 * z3 / 25 + 0.6) ** 3, (z2 + z4 + 20) ** 2
    columns = {f"{name}{j + 1}": own[j] for name, own in {"z": z, "x": x}.items() for j in range(4)}
    return pd.DataFrame(columns), z, np.dot([-1, 0.5, -0.25, -0.1], z)


def cohort(n, rng, competing=0.0):
    """Exponential times, with confounding and censoring that both follow the covariates."""
    table, z, eta = covariates(n, rng)
    t = 1 * (rng.random(n) < expit(eta))
    rate = 0.1 * np.exp(np.dot([2, 1, 1, 1], z) / np.sqrt(7) - 0.5 * t)
    censored = np.minimum(6, rng.exponential(10 * np.exp(eta / 2)))
    other = rng.exponential(1 / competing, n) if competing else np.full(n, np.inf)
    times = np.array([censored, rng.exponential(1 / rate), other])
    return table.assign(t=t, time=times.min(axis=0), status=times.argmin(axis=0))


def stacked(table, outcomes, seen):
    """Return a row for each visit at which a subject is seen, and for each first visit."""
    parts = [
        table.assign(id=table.index, visit=k + 1, y=np.where(own, y, np.nan))[own | (k == 0)]
        for k, (y, own) in enumerate(zip(outcomes, seen, strict=True))
    ]
    return pd.concat(parts, ignore_index=True)


def trial(n, rng):
    """Three visits. Who stays follows the covariates and the last outcome, oppositely by arm."""
    table, z, eta = covariates(n, rng)
    t, level = 1 * (rng.random(n) < 0.5), np.dot([27.4, 13.7, 13.7, 13.7], z)
    error, previous, stays, outcomes, seen = 0, 210, np.ones(n, bool), [], []
    for k in (1, 2, 3):
        stays = stays & (rng.random(n) < expit(2 + (2 * t - 1) * (eta - 0.02 * (previous - 210))))
        error = 0.6 * error + rng.normal(0, 10 if k == 1 else 8, n)
        previous = 210 + k / 3 * level + 2 * k * t + error
        outcomes.append(previous)
        seen.append(stays)
    return stacked(table.assign(t=t), outcomes, seen)


def small_trial(n, rng, visits=4, gaps=0.0):
    """A linear model, with an effect of 0.25 k at visit k. About 30% leave, mostly the worse."""
    base, sex, t = rng.standard_normal(n), rng.integers(2, size=n), rng.permutation(n) % 2
    error, previous, stays, outcomes, seen = 0, base, np.ones(n, bool), [], []
    for k in range(1, visits + 1):
        stays = stays & (rng.random(n) < expit(2.9 - 0.8 * previous))
        error = 0.7 * error + rng.normal(0, 1 if k == 1 else 0.7, n)
        previous = 0.6 * base + 0.3 * sex + 0.25 * k * t + error
        outcomes.append(previous)
        seen.append(stays & (rng.random(n) >= gaps))
    return stacked(pd.DataFrame({"base": base, "sex": sex, "t": t}), outcomes, seen)

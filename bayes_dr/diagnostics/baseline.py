"""Table 1: the covariates in each group, before and after weighting."""

import numpy as np
import pandas as pd

from bayes_dr.diagnostics import balance, between
from bayes_dr.diagnostics.frames import frame
from bayes_dr.diagnostics.models import Models


def baseline(models: Models) -> pd.DataFrame:
    """Return each covariate's mean and SD in the groups that `balance` compares.

    A level of a factor has its share as its mean. Neither it nor a 0/1 column has an SD.
    """
    sample, rows = models.sample, []
    if models.incomplete:
        sides = between.groups_of(models).sides
        groups = {sample.labels[j]: (side.before, side.after) for j, side in enumerate(sides)}
    else:
        shares = sample.weights * sample.observed / (sample.weights @ sample.observed)
        groups = {sample.labels[1]: (shares, shares)}
    if models.target.label:
        shares = models.arms[0].members / models.arms[0].members.sum()
        groups[models.target.label] = shares, shares
    for name, x in balance.indicators(sample.covariates):
        share = bool(((x == 0) | (x == 1)).all())
        for label, both in groups.items():
            made_up = both[0][~models.target.units].any()
            described = [(x @ w, np.nan if share or made_up else _sd(x, w)) for w in both]
            size = 0 if made_up else np.count_nonzero(both[0])
            rows.append((name, label, size, *np.ravel(described)))
    return frame(rows, "covariate group rows mean_before sd_before mean_after sd_after")


def _sd(x: np.ndarray, shares: np.ndarray) -> float:
    return float(np.sqrt(balance.moments(x, shares)[1] / max(1 - shares @ shares, 1e-12)))

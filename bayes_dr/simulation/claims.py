"""Check what Kang and Schafer (2007) say in prose, each claim as a ratio between two methods."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_dr.simulation.paper import PAPER_REPS, errors
from bayes_dr.simulation.study import HEADINGS
from bayes_dr.simulation.tables import Table, figure

_RESAMPLES = 1000
_STATISTICS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "bias": lambda error: error.mean(axis=-1),
    "rmse": lambda error: np.sqrt(np.mean(error**2, axis=-1)),
    "mae": lambda error: np.median(np.abs(error), axis=-1),
}


class Claim(NamedTuple):
    """That a method's statistics, over the baseline's on the same samples, lie in a range."""

    says: str
    method: str
    baseline: str
    n: int
    propensity_model: str  # any y-model is wrong
    statistics: tuple[str, ...]
    expected: tuple[float, float]


# The paper gives no ranges. These are our reading of "nearly 50%", "well approximated", "improve".
CLAIMS = (
    Claim(
        "robit(4) halves IPW's error", "ipw-pop(link=robit, nu=4)", "ipw-pop", 1000, "wrong",
        ("bias", "rmse"), (0.4, 0.6),
    ),
    *(
        Claim(
            "robit(7) is close to logit", "ipw-pop(link=robit, nu=7)", "ipw-pop", 1000, model,
            ("rmse", "mae"), (0.9, 1.1),
        )
        for model in ("correct", "wrong")
    ),
    *(
        Claim(
            f"{correction} improves on BC-OLS", f"bc-ols(correction={correction})", "bc-ols", n,
            "wrong", ("rmse", "mae"), (0.0, 1.0),
        )
        for correction in ("normalized", "nr", "stratified")
        for n in (200, 1000)
    ),
)  # fmt: skip


def check_claims(reps: int, random_seed: int, **arguments: Any) -> pd.DataFrame:
    """Return a row for each claim and statistic, on the samples that the tables use."""
    by_cell: dict[Any, np.ndarray] = {}
    for n, model in dict.fromkeys((claim.n, claim.propensity_model) for claim in CLAIMS):
        here = [claim for claim in CLAIMS if (claim.n, claim.propensity_model) == (n, model)]
        methods = list(dict.fromkeys(m for claim in here for m in (claim.baseline, claim.method)))
        cell = {"n": n, "propensity_model": model, "outcome_model": "wrong"}
        by_cell |= errors(reps, methods, random_seed=random_seed, **cell, **arguments)

    rng, rows = np.random.default_rng(random_seed), []
    for claim in CLAIMS:
        where = claim.n, claim.propensity_model, "wrong"
        pair = np.array([by_cell[*where, claim.method], by_cell[*where, claim.baseline]])
        for name in claim.statistics:
            labels = {"claim": claim.says, "n": claim.n, "propensity_model": claim.propensity_model}
            rows.append(labels | {"statistic": name} | weigh(pair, name, claim.expected, rng))
    return pd.DataFrame(rows)


def weigh(
    pair: np.ndarray, name: str, expected: tuple[float, float], rng: np.random.Generator
) -> dict[str, Any]:
    """Return the ratio of a statistic between two rows of errors, and whether it is as expected.

    `low` and `high` hold 95% of the ratios that a run of the paper's size would give, by a paired
    bootstrap, or of our own size if that is smaller.
    """
    fitted = pair[:, ~np.isnan(pair).any(axis=0)]
    count = fitted.shape[1]
    chosen = rng.integers(count, size=(_RESAMPLES, min(count, PAPER_REPS)))
    ours, baseline = _STATISTICS[name](fitted)
    low, high = np.quantile(np.divide(*_STATISTICS[name](fitted[:, chosen])), [0.025, 0.975])
    if expected[0] <= ours / baseline <= expected[1]:
        verdict = "yes"
    else:
        verdict = "within error" if low <= expected[1] and high >= expected[0] else "NO"
    return {
        **{"baseline": baseline, "value": ours, "ratio": ours / baseline, "low": low, "high": high},
        **{"expected_low": expected[0], "expected_high": expected[1]},
        **{"failed": pair.shape[1] - count, "holds": verdict},
    }


def claims_table(checked: pd.DataFrame) -> Table:
    """Lay out the result of `check_claims`."""
    rows = [
        [row["claim"], str(row["n"]), row["propensity_model"], HEADINGS[row["statistic"]]]
        + [figure(row[key], 2) for key in ("baseline", "value", "ratio")]
        + [f"{row['low']:.2f} to {row['high']:.2f}"]
        + [f"{row['expected_low']:g} to {row['expected_high']:g}"]
        + [row["holds"] + (f", {row['failed']} failed" if row["failed"] else "")]
        for row in checked.to_dict("records")
    ]
    header = ["claim", "n", "π-model", "of", "before", "after", "ratio", "95%", "expected", "holds"]
    return Table(header, rows, 4)

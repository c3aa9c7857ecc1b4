"""The published and independently recomputed answers of the reference data sets."""

import numpy as np
import pandas as pd
import pytest

from bayes_dr.core.quantities import quantities
from bayes_dr.core.settings import Settings
from bayes_dr.data.prepare import prepare
from tests.frequentist.variants import run

METHODS = {
    "regression": "ols",
    "ols_coefficient": "ols",
    "ipw_hajek": "ipw-pop",
    "ipw_ht": "ht",
    "aipw": "bc-ols",
    "wls": "wls",
    "difference": "naive",
    "complete_case": "naive",
    "full_data": "naive",
    "weighted_mean": "naive",
}
ROWS_OFFERED = {
    "nhefs": 22,
    "cattaneo2": 18,
    "lalonde_nsw": 1,
    "lalonde_cps": 7,
    "lalonde_psid": 7,
    "apipop": 1,
    "apistrat": 2,
    "apiclus1": 2,
    "rhc": 6,
    "nhanes_bmi": 22,
    "actg175": 11,
    "zepid_sample": 4,
    "wihs_cd4": 2,
}
ARMS = {"E[Y0]": "0", "E[Y1]": "1", "E[Y0|A=1]": "0"}


def reproduce(row, options, table):
    """Return our estimate for a row of answers.csv, and our SE of the kind that the row has."""
    if options.get("rows") == "complete":
        table = table.dropna(subset=[row.outcome])
    roles = {key: options[key] for key in options.keys() & {"weights", "strata", "cluster", "fpc"}}
    if row.treatment:
        roles |= {"treatment": row.treatment, "response": options.get("missingness_model")}
        roles |= {"treated": options.get("treated")}
        if row.link == "multinomial_logit":
            roles["reference"] = table[row.treatment].min()
    formula = f"{row.outcome} ~ {row.outcome_model or 1}"
    sample = prepare(table, formula, propensity=row.propensity_model or "1", **roles)
    on_treated = row.estimand in ("ATT", "E[Y0|A=1]")
    settings = {
        "estimand": "att" if on_treated else "ate" if row.treatment else "population",
        "link": "probit" if row.link == "probit" else "logit",
        "family": "bernoulli" if options.get("outcome_family") == "binomial" else "gaussian",
        "clip": tuple(map(float, options["clip"].split(":"))) if "clip" in options else None,
        "scale": "ratio" if row.estimand == "risk_ratio" else "difference",
    }
    fit = run(sample, METHODS[row.estimator], **settings)
    found = quantities(sample, Settings(**settings), fit)
    contrast, ours = np.array([-1.0, 1.0]), found[0]
    if row.estimand.startswith("E["):
        label = ARMS.get(row.estimand, row.estimand[4:-2])
        arm = int(label) if row.estimand in ARMS else sample.labels.index(label)
        contrast, ours = np.eye(len(sample.arms))[arm], found[len(sample.arms) - 1 + arm]

    kind = options.get("se")
    if kind in ("influence", "weights_known"):
        return ours.estimate, plugged_in_se(kind, sample, fit, contrast, settings["clip"])
    n = sample.observed.sum()
    lost = {"iid": 1, "HC1": max(sample.outcome.matrix.shape[1], 2)}.get(kind, 0)
    return ours.estimate, ours.se * np.sqrt(n / (n - lost))


def plugged_in_se(kind, sample, fit, contrast, clip):
    """Return an SE that takes our fitted values as known, as some of the sources do."""
    chance = np.clip(fit.propensity, *clip) if clip else fit.propensity
    chance = chance if fit.response is None else chance * fit.response
    weights = np.column_stack([sample.seen(arm) for arm in sample.arms]) / chance
    y = np.nan_to_num(sample.y)[:, None]
    if kind == "weights_known":
        return np.linalg.norm((weights * (y - fit.means) / weights.sum(axis=0)) @ contrast)
    terms = (fit.prediction + weights * (y - fit.prediction)) @ contrast
    return terms.std(ddof=1) / np.sqrt(sample.n)


@pytest.mark.parametrize("dataset", ROWS_OFFERED)
def test_every_answer_that_we_offer(shared_data, dataset):
    answers = pd.read_csv(shared_data / "answers.csv", keep_default_na=False)
    rows = answers[(answers["dataset"] == dataset) & answers["estimator"].isin(METHODS)]
    assert len(rows) == ROWS_OFFERED[dataset]
    table = pd.read_csv(shared_data / f"{dataset}.csv")
    for row in rows.itertuples():
        options = dict(pair.split("=", 1) for pair in row.options.split(";") if pair)
        estimate, se = reproduce(row, options, table)
        assert estimate == pytest.approx(row.estimate, abs=row.tolerance), row
        if row.se:
            assert se == pytest.approx(float(row.se), abs=float(options["se_tolerance"])), row

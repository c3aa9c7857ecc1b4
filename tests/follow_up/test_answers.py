"""The classical estimators against R's survival, riskRegression, mets, survRM2, ltmle and nlme."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest

import bayes_dr as bd

METHODS = {
    "kaplan_meier": "naive",
    "aalen_johansen": "naive",
    "weighted_kaplan_meier": "ipw",
    "weighted_aalen_johansen": "ipw",
    "ipcw_ht": "ht",
    "cox_regression": "ols",
    "aipw": "aipw",
    "sequential_regression": "ols",
    "sequential_ipw_hajek": "ipw",
    "sequential_aipw": "aipw",
    "sequential_wls": "wls",
    "sequential_tmle": "tmle",
}
OUR_ERRORS = ("greenwood", "infinitesimal_jackknife", "stacked")
TRIALS = {
    "antidepressant": {"visit": "VISIT", "baseline": "BASVAL"},
    "btheb": {"visit": "month", "baseline": "bdi_pre"},
}


def answers(folder, file, dataset, capability):
    table = pd.read_csv(folder / file, keep_default_na=False).query("dataset == @dataset")
    for row in table.itertuples():
        options = dict(pair.split("=", 1) for pair in row.options.split(";"))
        if options["capability"] == capability and row.estimator in METHODS:
            yield row, options


def compare(fit, row, options):
    """Return what is amiss with a fit, in a list."""
    arm = re.match(r"E\[Y(\d)\]", row.estimand)
    tidy = fit.tidy()
    own = tidy[tidy["quantity"].str.startswith("mean")].iloc[int(arm[1])] if arm else tidy.iloc[0]
    faults = []
    if abs(own["estimate"] - row.estimate) > row.tolerance:
        faults.append((row.Index, row.estimator, own["estimate"], row.estimate))
    ours = options.get("se") in OUR_ERRORS
    if ours and abs(own["se"] - float(row.se)) > float(options["se_tolerance"]):
        faults.append((row.Index, row.estimator, "se", own["se"], row.se))
    if options.get("must_warn") and not fit.warnings:
        faults.append((row.Index, "no warning"))
    return faults


@pytest.mark.parametrize("dataset", ["rotterdam", "gbsg", "pbc", "bmt"])
def test_censored_times(shared_data, dataset):
    whole, faults, checked = pd.read_csv(shared_data / f"{dataset}.csv"), [], 0

    @cache
    def fitted(subset, outcome, **arguments):
        table = whole.query(subset) if subset else whole
        return (bd.effect if "treatment" in arguments else bd.mean)(table, outcome, **arguments)

    for row, options in answers(shared_data, "answers_time.csv", dataset, "7"):
        if "entry" in options:
            continue
        terms = row.outcome_model.replace("any function of size", "I(size == '<=20')") or "1"
        if options.get("outcome_fit") == "pooled":
            terms = f"{row.treatment} + {terms}"
        arguments = {"horizon": float(options["horizon"]), "method": METHODS[row.estimator]}
        arguments["measure"] = re.search(r"\[(risk|rmst|rmtl)\]", row.estimand)[1]
        if row.treatment:
            arguments |= {"treatment": row.treatment, "propensity": row.propensity_model or "1"}
        if "cause" in options:
            arguments["cause"] = int(options["cause"])
        if model := options.get("censoring_model"):
            cells = {
                "kaplan_meier": "1",
                "kaplan_meier in each cell of hormon and size": "hormon * size",
            }
            arguments["censoring"] = cells.get(model, f"{row.treatment} + {model}")
        outcome = f"Surv({row.outcome.replace(':', ', ')}) ~ {terms}"
        faults += compare(fitted(options.get("subset"), outcome, **arguments), row, options)
        checked += 1
    assert checked >= 3
    assert not faults


def long_table(folder, dataset):
    table = pd.read_csv(folder / f"{dataset}.csv")
    if dataset != "btheb":
        return table
    table = table.melt(list(table.columns[:5]), var_name="month", value_name="bdi")
    return table.assign(month=table["month"].str[4].astype(int))


@pytest.mark.parametrize(
    ("file", "dataset", "capability"),
    [
        ("answers_time.csv", "antidepressant", "8"),
        ("answers_time.csv", "btheb", "8"),
        ("answers_more.csv", "antidepressant", "4"),
    ],
)
def test_visits(shared_data, file, dataset, capability):
    whole, faults, checked = long_table(shared_data, dataset), [], 0
    for row, options in answers(shared_data, file, dataset, capability):
        fit = bd.effect(
            whole.query("PATIENT != 3618") if "drop" in options else whole,
            f"{row.outcome} ~ {TRIALS[dataset]['baseline']}",
            treatment=row.treatment,
            reference=options["reference"],
            subject=options["subject"],
            propensity="1",
            response=f"lag({row.outcome})",
            method=METHODS[row.estimator],
            **TRIALS[dataset],
        )
        faults += compare(fit, row, options)
        checked += 1
    assert checked >= 3
    assert not faults


def test_an_earlier_outcome_as_an_auxiliary_is_a_visit(shared_data):
    wide = pd.read_csv(shared_data / "btheb.csv")
    given = {"treatment": "treatment", "reference": "TAU", "propensity": "1", "method": "ols"}
    fit = bd.effect(wide, "bdi_8m ~ bdi_pre", auxiliary="bdi_5m + bdi_2m + bdi_3m", **given)
    assert np.allclose([fit.estimate, fit.se], [-2.16638948, 2.03086], atol=3e-4)

"""The answers of R's survey package under replicate weights, calibration and lonely strata."""

import re

import numpy as np
import pandas as pd
import pytest

import bayes_dr as bd

METHODS = {"aipw": "aipw", "regression": "ols", "ipw_hajek": "ipw-pop"}
CALIBRATIONS = {
    "poststratified": "linear",
    "calibrated_linear": "linear",
    "calibrated_raking": "raking",
}
ROWS = {"apiclus1": 14, "apiclus1_jk1": 6, "nhanes_chol": 4, "nhanes_chol_replicates": 6}


def stratified_jackknife(data):
    """Return the table with a replicate for each cluster left out, and their scales."""
    stratum, cluster = data["SDMVSTRA"], data["SDMVPSU"]
    sizes, columns, scales = cluster.groupby(stratum).nunique(), {}, []
    for h, unit in sorted(set(zip(stratum, cluster, strict=True))):
        factor = np.where(stratum == h, (cluster != unit) * sizes[h] / (sizes[h] - 1), 1)
        columns[f"jkn{len(columns) + 1}"] = data["WTMEC2YR"] * factor
        scales.append(1 - 1 / sizes[h])
    return data.assign(**columns), scales


def answer(row, options, data, schools):
    """Return the estimate and standard error that a row of the answers asks for."""
    design = {key: options.get(key) for key in ("weights", "cluster", "strata", "fpc", "lonely")}
    terms = row.outcome_model or row.propensity_model or "1"
    if options["se"] == "jackknife_jkn":
        data, scales = stratified_jackknife(data)
        design = {"weights": "WTMEC2YR", "replicates": "jkn", "replicate_scale": scales}
    elif "replicates" in options:
        jkn = [2 / 3 if 5 <= r <= 7 else 1 / 2 for r in range(1, 32)]
        design["replicates"] = options["replicates"]
        design["replicate_scale"] = jkn if options["scale"] == "jkn" else float(options["scale"])
        design["replicate_center"] = options["centre"].removeprefix("replicate_")
    if row.estimator in CALIBRATIONS:
        totals = {
            name: schools[name].sum() if name == "api99" else schools[name].value_counts()
            for name in re.findall(r"stype|api99|sch\.wide", terms)
        }
        design["calibrate"] = bd.Population(totals=totals, size=len(schools))
        design["calibration"], terms = CALIBRATIONS[row.estimator], "1"
    if options.get("rows") == "complete":
        data = data.dropna(subset=row.outcome)
    if options.get("outcome_family") and row.outcome_model:
        design["family"] = "bernoulli"
    by, _, level = options.get("domain", "").partition(":")
    function, method = getattr(bd, row.estimand), METHODS.get(row.estimator, "naive")
    fit = function(data, f"{row.outcome} ~ {terms}", method=method, by=by or None, **design)
    assert not [text for text in fit.warnings if "replicate" in text or "calibrat" in text]
    found = fit.groups().rename(index=str).loc[level] if by else fit
    return found.estimate, found.se


@pytest.mark.parametrize("name", ROWS)
def test_answers(shared_data, name):
    answers = pd.read_csv(shared_data / "answers_more.csv").query("dataset == @name")
    wanted = answers["options"].str.contains("capability=1;.*(?:replicates|population|lonely|_jkn)")
    answers = answers[wanted & (answers["estimator"] != "calibrated_logit")].fillna("")
    data, schools = (pd.read_csv(shared_data / f"{each}.csv") for each in (name, "apipop"))
    assert len(answers) == ROWS[name]
    for row in answers.itertuples():
        options = dict(pair.split("=", 1) for pair in row.options.split(";"))
        estimate, se = answer(row, options, data, schools)
        assert estimate == pytest.approx(row.estimate, abs=row.tolerance), row
        assert se == pytest.approx(row.se, abs=float(options["se_tolerance"])), row


@pytest.mark.parametrize("seed", [1, 2])
def test_the_default_gains_what_calibration_gives(shared_data, seed):
    """Taken as plain weights, the calibrated ones would give a standard error of 21.86."""
    known = bd.Population(totals={"api99": 3_914_069}, size=6194)
    design = {"weights": "pw", "cluster": "dnum", "fpc": "fpc", "calibration": "linear"}
    path = shared_data / "apiclus1.csv"
    fit = bd.mean(path, "api00 ~ 1", calibrate=known, **design, random_seed=seed)
    assert fit.se == pytest.approx(3.2959, rel=0.02)
    assert fit.estimate == pytest.approx(666.7177, abs=0.1 * 3.2959)
    assert "narrowed by up to 8" in fit.summary()

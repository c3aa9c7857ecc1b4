"""Time and memory for censored times and visits, as ratios of CPU time within one run.

    python -m benchmarks.follow_up_speed

The comparison with R needs `Rscript` and its package riskRegression, and is left out without them.
"""

import resource
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

import bayes_dr as bd
from tests.follow_up.populations import RIGHT, cohort, trial

FORMULA = f"Surv(time, status) ~ t + {RIGHT}"
IN_R = f"""
suppressMessages({{library(survival); library(riskRegression)}})
d <- read.csv(commandArgs(TRUE)[1]); d$t <- factor(d$t)
took <- system.time({{
  event <- coxph(Surv(time, status) ~ t + {RIGHT}, d, x = TRUE, y = TRUE, ties = "breslow")
  censor <- coxph(Surv(time, status == 0) ~ t + {RIGHT}, d, x = TRUE, y = TRUE, ties = "breslow")
  arm <- glm(t ~ {RIGHT}, binomial, d)
  fit <- ate(event, treatment = arm, censor = censor, data = d, times = 5, se = TRUE,
             product.limit = FALSE, verbose = FALSE)
}})
cat(took[["user.self"]] + took[["sys.self"]], fit$diffRisk$estimate[1], fit$diffRisk$se[1])
"""


def timed(table, formula, **options):
    start = time.process_time()
    fit = bd.effect(table, formula, treatment="t", random_seed=1, progressbar=False, **options)
    return time.process_time() - start, fit


def untied(n):
    """Return a cohort in which follow-up ends at a time of each row's own."""
    rng = np.random.default_rng(1)
    table = cohort(n, rng)
    return table.assign(time=table["time"] + (table["time"] == 6) * rng.random(n))


def against_r():
    table = untied(5000)
    seconds, fit = timed(table, FORMULA, horizon=5, method="aipw")
    print(f"aipw, 5,000 rows: {seconds:.1f} s, {fit.estimate:.5f} (SE {fit.se:.5f})")
    if not shutil.which("Rscript"):
        return
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "cohort.csv", index=False)
        ran = subprocess.run(
            ["Rscript", "-e", IN_R, path], capture_output=True, text=True, check=True
        )
    theirs, estimate, se = map(float, ran.stdout.split())
    print(f"riskRegression: {theirs / seconds:.0f} times that, {estimate:.5f} (SE {se:.5f})")


def many_rows():
    few, many = (timed(untied(n), FORMULA, horizon=5, method="aipw")[0] for n in (10_000, 100_000))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"aipw, 100,000 rows: {many:.1f} s, {many / few:.1f} times 10,000 rows, {memory:.2f} GB")


def the_default():
    for n in (1000, 10_000):
        table = untied(n)
        binary = timed(table, f"I(status * (time <= 5)) ~ t + {RIGHT}")[0]
        seconds = timed(table, FORMULA, horizon=5)[0]
        print(f"default, {n:,} rows: {seconds / binary:.1f} times a binary outcome")
        table = trial(n, np.random.default_rng(1))
        once = timed(table.query("visit == 1"), f"y ~ {RIGHT}")[0]
        seconds = timed(table, f"y ~ {RIGHT}", subject="id", visit="visit")[0]
        print(f"default, {n:,} subjects, 3 visits: {seconds / once:.1f} times one visit")


if __name__ == "__main__":
    timed(untied(300), FORMULA, horizon=5, method="aipw")  # which loads what the others share
    many_rows()
    timed(untied(300), FORMULA, horizon=5)
    the_default()
    against_r()

"""Write the saved fits that every later version must still open.

Run from the repository's root: python -m tests.results.make_fixtures
Once a format is released its files stay as they are; a new format gets a folder of its own.
"""

import json
from pathlib import Path

import numpy as np

import bayes_dr as bd
from bayes_dr.storage.netcdf import FORMAT_VERSION
from tests.follow_up.populations import cohort, small_trial
from tests.populations import FORMULA, nonresponse, trial

FOLDER = Path(__file__).parent / "fixtures"
SHORT = {"draws": 25, "chains": 2, "random_seed": 1, "progressbar": False}


def fits():
    table = nonresponse(60)[["y", "x1", "x2"]].assign(g=list("abc") * 20, w=[1, 2] * 30)
    arms = trial(80).assign(y=lambda t: t.y.mask(t.index % 7 == 0))
    priors = {"sigma": bd.Prior("HalfNormal", sigma=3)}
    amounts = table.assign(y=np.exp(table.y) * (table.index % 4 > 0))
    halves = table.assign(**{f"r{j}": table.w * (table.index % 6 != j) * 1.2 for j in range(6)})
    totals = bd.Population(totals={"g": {"a": 20, "b": 30, "c": 40}})
    design = {"weights": "w", "replicates": "r0..r5", "replicate_scale": 5 / 6, "calibrate": totals}
    others = bd.Population(table[["x1", "g"]].assign(w=10), weights="w")
    gaps = table.assign(x2=table.x2.mask(table.index % 9 == 0))
    rng = np.random.default_rng(0)
    times = {"treatment": "t", "horizon": [2, 4], "cause": 1, **SHORT}
    visits = {"treatment": "t", "subject": "id", "visit": "visit", **SHORT}
    return {
        "survey": bd.quantile(halves, "y ~ x1", method="bc-ols", by="g", **design),
        "population": bd.total(table, "y ~ x1", population=others, method="bayes-dr", **SHORT),
        "imputed": bd.mean(gaps, FORMULA, missing_covariates="impute", m=2, by="g", **SHORT),
        "spline": bd.effect(arms, "y ~ a + x1", treatment="a", method="bayes-spline", **SHORT),
        "prior": bd.mean(table, FORMULA, method="bayes-linear", priors=priors, **SHORT),
        "flex": bd.mean(table, "y ~ x1 + g", method="bayes-flex", **SHORT),
        "hurdle": bd.mean(amounts, "y ~ x1", family="gamma", **SHORT),
        "groups": bd.mean(table.assign(g=table.index % 10), "y ~ x1 + (1 | g)", **SHORT),
        "censored": bd.effect(cohort(120, rng, 0.05), "Surv(time, status) ~ z1", **times),
        "visits": bd.effect(small_trial(60, rng, 3, gaps=0.05), "y ~ base", **visits),
        "shares": bd.mean(table.assign(y=table.g.mask(table.y.isna())), "y ~ x1", **SHORT),
    }


def fingerprint(fit):
    """Numbers that depend on the draws, the data and the outcome model's predictions."""
    analysis, numbers = fit._analysis, fit.tidy()[["estimate", "se", "low", "high"]].to_numpy()
    if (posterior := analysis.fit.posterior) is None:
        return numbers.ravel().tolist()
    if analysis.sample.follow_up:
        return [
            *numbers.ravel().tolist(),
            *fit.idata.posterior["beta"][0, 0].values.ravel().tolist(),
        ]
    some = np.arange(3)
    predictor = posterior.surface.predictor(analysis.sample, 1, some, some)
    return [*numbers.ravel().tolist(), *predictor.ravel().tolist()]


if __name__ == "__main__":
    folder = FOLDER / f"format-{FORMAT_VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    made = fits()
    for name, fit in made.items():
        fit.save(folder / f"{name}.nc")
    expected = {name: fingerprint(fit) for name, fit in made.items()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n", encoding="utf-8")

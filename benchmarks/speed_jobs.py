"""The jobs of speed.py. Each imports what it needs itself, and returns facts about its run."""

import json
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

CATTANEO_Y = "bweight ~ prenatal1_ + mmarried_ + mage + fbaby_"
CATTANEO_PI = "mmarried_ + mage + mage2 + fbaby_ + medu"
NHEFS = (
    "sex + race + age + I(age**2) + C(education) + smokeintensity + I(smokeintensity**2)"
    " + smokeyrs + I(smokeyrs**2) + C(exercise) + C(active) + wt71 + I(wt71**2)"
)
WRONG = "y ~ x1 + x2 + x3 + x4"
QUIET = {"random_seed": 1, "progressbar": False}
ALONE = QUIET | {"cores": 1}


def timed(work: Callable[[], Any], repeats: int = 1) -> dict:
    """Return the least time of some calls, the CPU time of that call, and the last answer."""
    times = []
    for _ in range(repeats):
        start, before = time.perf_counter(), time.process_time()
        answer = work()
        times.append((time.perf_counter() - start, time.process_time() - before))
    return {"seconds": min(times)[0], "cpu": min(times)[1], "answer": answer}


def read(data: str, name: str) -> Any:
    import pandas as pd

    return pd.read_csv(f"{data}/{name}.csv")


def posterior(draws: Any) -> dict:
    """Describe the draws, (chains, draws), of an estimand."""
    import arviz

    return {"answer": draws.mean(), "sd": draws.std(), "ess": float(arviz.ess(draws))}


def estimand(fit: Any) -> Any:
    """Return a fit's draws. This imports ArviZ, which the fit itself does not."""
    group = fit.idata.posterior
    return group["effect" if "effect" in group else "mu"].to_numpy()


def effect_table(data: str, name: str, n: int) -> Any:
    """Return a table of y, the treatment t and the covariates. The simulated effect is 1."""
    import numpy as np
    import pandas as pd

    if name.endswith(".csv"):
        return pd.read_csv(name)
    if name == "rhc":
        table = read(data, "rhc")
        covariates = table[["sex", "age", "edu", "race", "carcinoma"]]
        return covariates.assign(t=(table["rhc"] == "Yes") * 1, y=table["death_d30"])
    rng = np.random.default_rng(1)
    x = rng.standard_normal((20, n))
    t = (rng.logistic(size=n) < 0.6 * x[0] - 0.4 * x[1]) * 1
    y = t + x[0] + np.sin(x[1]) + 0.5 * x[2] * x[3] + rng.standard_normal(n)
    return pd.DataFrame({f"x{j}": column for j, column in enumerate(x)} | {"t": t, "y": y})


def export_wide(data: str, name: str, path: str) -> dict:
    """Write a sample of a wide table, so that the peers need not have its package."""
    from wide_tables import draw

    draw(name, 0).to_csv(path, index=False)
    return {}


def after_imports(fit: Callable[[Any], Any], table: Any) -> dict:
    """Time a fit, after one to a few rows has loaded what it needs."""
    covariates = table.drop(columns=["y", "t"], errors="ignore").select_dtypes("number")
    fit(table[:200].filter([*covariates.columns[:4], "y", "t"]))
    return timed(lambda: fit(table))


def default(data: str, name: str, n: int, method: str) -> dict:
    """Fit with every argument at its default, but for the seed and the progress bar."""
    import bayes_dr as bd

    options = {"method": method, **QUIET} | ({"family": "bernoulli"} if name == "rhc" else {})

    def fit(table: Any) -> list[float]:
        if name == "ks":
            found = bd.mean(table, WRONG, **options)
        else:
            found = bd.effect(table, "y ~ .", treatment="t", **options)
        return [found.estimate, found.se]

    return after_imports(
        fit,
        bd.kang_schafer(n, 1)[["y", "x1", "x2", "x3", "x4"]]
        if name == "ks"
        else effect_table(data, name, n),
    )


def doubleml(data: str, name: str, n: int) -> dict:
    import pandas as pd
    from doubleml import DoubleMLData, DoubleMLIRM
    from lightgbm import LGBMClassifier, LGBMRegressor

    def fit(table: Any) -> list[float]:
        outcome = (LGBMClassifier if table["y"].nunique() == 2 else LGBMRegressor)(verbose=-1)
        x = pd.get_dummies(table.drop(columns=["y", "t"]), drop_first=True, dtype=float)
        coded = DoubleMLData.from_arrays(x.to_numpy(float), table["y"].values, table["t"].values)
        found = DoubleMLIRM(coded, outcome, LGBMClassifier(verbose=-1)).fit()
        return [float(found.coef[0]), float(found.se[0])]

    return after_imports(fit, effect_table(data, name, n))


def afterwards(data: str, name: str) -> dict:
    """Time a default fit and then each thing that may follow it, once their imports are done."""
    import logging
    import tempfile

    import pymc as pm

    import bayes_dr as bd

    logging.getLogger("pymc").setLevel(logging.ERROR)
    table, formula = read(data, "nhefs"), "wt82_71 ~ sex + race + age + smokeyrs + wt71"
    options: dict = {"treatment": "qsmk"}
    if name == "imputed":
        table = read(data, "lalonde_614_missing")
        formula = "re78 ~ age + educ + race + married + nodegree + re74 + re75"
        options = {"treatment": "treat", "estimand": "att", "by": "nodegree"}
        options |= {"missing_covariates": "impute"}

    def each_of(**more: Any) -> dict:
        first = timed(lambda: bd.effect(table, formula, **options | QUIET | more))
        fit = first["answer"]
        works = {
            "`save`": lambda: fit.save(f"{folder}/fit.nc"),
            "`confounding(benchmark=)`": lambda: str(fit.confounding(benchmark="age")),
            "`report`": lambda: fit.report(f"{folder}/report.html"),
            "`pm.sample_posterior_predictive`": lambda: pm.sample_posterior_predictive(
                fit.idata, model=fit.models["outcome"], **QUIET
            ),
        }
        times = {"fit": first} | {work: timed(call) for work, call in works.items()}
        return {work: [own["seconds"], own["cpu"]] for work, own in times.items()}

    with tempfile.TemporaryDirectory() as folder:
        each_of(draws=25, **{"m": 2} if name == "imputed" else {})  # which also compiles
        return each_of()


def aipw(data: str) -> dict:
    import bayes_dr as bd

    table = read(data, "cattaneo2")
    options = {"treatment": "mbsmoke_", "propensity": CATTANEO_PI, "link": "probit"}
    return timed(lambda: bd.effect(table, CATTANEO_Y, method="aipw", **options).se, 5)


def aipw_statsmodels(data: str) -> dict:
    import statsmodels.formula.api as smf
    from statsmodels.treatment.treatment_effects import TreatmentEffect

    table = read(data, "cattaneo2")

    def work() -> float:
        pi = smf.probit(f"mbsmoke_ ~ {CATTANEO_PI}", table).fit(disp=0)
        model = TreatmentEffect(smf.ols(CATTANEO_Y, table), pi.model.endog, results_select=pi)
        return float(model.aipw().sd[0])

    return timed(work, 2)


def aipw_delicatessen(data: str) -> dict:
    """Its AIPW has a logit π-model only. Standardised columns let its root-finder converge."""
    import numpy as np
    from delicatessen import MEstimator
    from delicatessen.estimating_equations import ee_aipw

    table = read(data, "cattaneo2")

    def design(terms: str) -> Any:
        x = table[terms.split(" + ")].to_numpy(float)
        return np.column_stack([np.ones(len(x)), (x - x.mean(axis=0)) / x.std(axis=0)])

    def work() -> float:
        a, y = table["mbsmoke_"].to_numpy(), table["bweight"].to_numpy() / 1000
        w, x = design(CATTANEO_PI), design(CATTANEO_Y.split(" ~ ")[1])
        treated, control = np.hstack([x, 0 * x]), np.hstack([0 * x, x])
        own = np.where(a[:, None] == 1, treated, control)
        fit = MEstimator(lambda theta: ee_aipw(theta, y, a, w, own, treated, control), np.zeros(19))
        fit.estimate()
        return float(1000 * fit.variance[0, 0] ** 0.5)

    return timed(work, 3)


def tables(data: str, reps: int, workers: int) -> dict:
    from bayes_dr.simulation.paper import errors

    return timed(lambda: len(errors(reps, workers=workers, **QUIET)))


def tables_loop(data: str, formulas: bool, workers: int) -> dict:
    """Time a tenth of the replicates, after the workers have started, and scale up."""
    from joblib import Parallel, delayed
    from speed_loop import replicate

    with Parallel(workers) as pool:

        def work(reps: int) -> int:
            jobs = [(n, seed) for n in (200, 1000) for seed in range(reps)]
            return len(pool(delayed(replicate)(n, seed, formulas) for n, seed in jobs)[0])

        start_up = timed(lambda: work(2))["seconds"]
        found = timed(lambda: work(100))
    return found | {"seconds": start_up + 10 * found["seconds"]}


def study(data: str, reps: int, workers: int) -> dict:
    import bayes_dr as bd

    options = {"methods": ["ols", "wls", "bayes-dr"], "workers": workers, "draws": 250, **ALONE}
    return timed(lambda: len(bd.simulate("kang-schafer", 1000, reps, **options).tidy()))


def nhefs(data: str, described: bool) -> dict:
    import bayes_dr as bd

    table = read(data, "nhefs").dropna(subset="wt82_71")
    fit = bd.effect(table, f"wt82_71 ~ {NHEFS}", treatment="qsmk", method="bayes-dr", **QUIET)
    return posterior(estimand(fit)) if described else {"answer": fit.estimate}


def nhefs_causalpy(data: str, draws: int) -> dict:
    """Its priors and starting points are of unit scale, and its chains stick on raw squares."""
    import causalpy as cp
    import numpy as np

    table = read(data, "nhefs").dropna(subset="wt82_71").reset_index(drop=True)
    measured = table[["age", "smokeintensity", "smokeyrs", "wt71"]]
    table[measured.columns] = (measured - measured.mean()) / measured.std()
    sampling = {"draws": draws, "tune": draws, "chains": 4, "cores": 2, **QUIET}
    model = cp.pymc_models.PropensityScore(sample_kwargs=sampling)
    fit = cp.InversePropensityWeighting(table, f"qsmk ~ {NHEFS}", "wt82_71", "doubly_robust", model)
    effects = [fit.get_ate(i, fit.idata, "doubly_robust")[0] for i in range(draws)]
    return posterior(np.array([effects]))  # all from the first chain


def replicate(data: str) -> dict:
    import bayes_dr as bd

    cell = {"outcome_model": "wrong", "propensity_model": "wrong", **ALONE}
    bd.simulate("kang-schafer", 1000, 2, ["bayes-dr"], **cell)
    found = timed(lambda: len(bd.simulate("kang-schafer", 1000, 10, ["bayes-dr"], **cell).tidy()))
    return found | {"seconds": found["seconds"] / 10}


def replicate_pymc(data: str) -> dict:
    """Build and sample the same two models. The quicker of two samples has warm caches."""
    import pymc as pm

    import bayes_dr as bd

    samples = (bd.kang_schafer(1000, seed) for seed in range(2))
    fits = [bd.mean(table, WRONG, method="bayes-dr", **QUIET) for table in samples]

    def work() -> None:
        for model in fits.pop().models.values():
            pm.sample(1000, tune=500, chains=4, cores=1, model=model, nuts_sampler="pymc", **QUIET)

    return timed(work, 2)


def flex_problem(data: str, name: str) -> tuple[Any, dict]:
    """Return a table of y, any treatment z and the covariates, and the arguments of its fit."""
    import bayes_dr as bd

    if name != "ACIC":
        return bd.kang_schafer(1000, 1)[["y", "x1", "x2", "x3", "x4"]], {}
    table, drawn = read(data, "acic2016/x"), read(data, "acic2016/zymu_1")
    table = table.assign(z=drawn["z"], y=drawn["y1"].where(drawn["z"] == 1, drawn["y0"]))
    return table, {"treatment": "z", "estimand": "att"}


def per_effective_draws(work: Callable[[], Any], draws: Callable[[Any], Any]) -> dict:
    """Measure the work alone, and then take the draws from what it returned."""
    found, peak = timed(work), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    facts = posterior(draws(found["answer"])) | {"whole": found["seconds"], "kilobytes": peak}
    return facts | {"seconds": 1000 * facts["whole"] / facts["ess"]}


def flex(data: str, name: str) -> dict:
    import bayes_dr as bd

    table, options = flex_problem(data, name)
    fit = bd.effect if options else bd.mean
    bd.mean(bd.kang_schafer(50, 1), WRONG, draws=10, **QUIET)  # imports
    return per_effective_draws(lambda: fit(table, "y ~ .", **options, **ALONE), estimand)


def bart(data: str, name: str) -> dict:
    import numpy as np
    import pandas as pd
    from flex_peers import bart_att, bart_mean

    table, options = flex_problem(data, name)
    y, z = table.pop("y").to_numpy(), table.pop("z").to_numpy() == 1 if options else None
    x = pd.get_dummies(table).to_numpy(float)
    bart_mean(x[:50], y[:50], 1, 10)  # imports
    return per_effective_draws(
        lambda: bart_att(x, z, y, 1) if options else bart_mean(x, y, 1), np.atleast_2d
    )


def scale(data: str, n: int) -> dict:
    import numpy as np
    import pandas as pd

    import bayes_dr as bd

    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.standard_normal((n, 20)), columns=[f"x{j}" for j in range(20)])
    y = table["x0"] + np.sin(table["x1"]) + rng.standard_normal(n)
    table["y"] = y.where(rng.logistic(size=n) < 0.5 + 0.5 * table["x0"])
    bd.mean(table[:200], "y ~ x0", method="bc-ols")  # imports
    return timed(lambda: bd.mean(table, "y ~ .", method="bc-ols").estimate, 3)


def start_libraries(data: str) -> dict:
    import formulaic  # noqa: F401
    import pandas  # noqa: F401

    return {}


def command(*words: str) -> dict:
    from bayes_dr.cli import main

    main(words, standalone_mode=False)
    return {}


def start_help(data: str) -> dict:
    return command("--help")


def start_command(data: str) -> dict:
    flags = ("--outcome", CATTANEO_Y, "--treatment", "mbsmoke_", "--method", "aipw")
    return command("effect", f"{data}/cattaneo2.csv", *flags)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))

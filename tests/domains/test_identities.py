"""One question has one answer, however it is asked and whatever is asked beside it."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayes_dr as bd

QUICK = {"draws": 100, "chains": 2, "cores": 1}
NUMBERS = ["estimate", "se", "low", "high"]
FORMULA = "y ~ x + region"
FREQUENTIST = ["ipw", "ols", "aipw", "wls", "pi-cov", "tmle"]
BAYESIAN = ["bayes-linear", "bayes-spline", "bayes-dr", "bayes-flex"]
REPLICATES = {"weights": "pw", "replicates": "jk", "replicate_scale": 19 / 20}
REGIONS = bd.Population(totals={"region": {"east": 3000, "north": 2500, "west": 2500}})
DESIGNS = {
    "rows": {},
    "clusters": {"weights": "pw", "cluster": "school"},
    "replicates": REPLICATES,
    "calibration": {"weights": "pw", "calibrate": REGIONS},
}
QUESTIONS = {
    "mean": (bd.mean, {}),
    "total": (bd.total, {}),
    "quantile": (bd.quantile, {"q": [0.25, 0.5]}),
    "effect": (bd.effect, {"treatment": "t"}),
    "ratio": (bd.effect, {"treatment": "t", "scale": "ratio", "estimand": "att"}),
}
# Every method on an effect, and every question under every design by a method of each kind
CASES = [(method, "effect", "rows") for method in FREQUENTIST + BAYESIAN] + [
    (method, question, design)
    for method in ("aipw", "bayes-dr")
    for question in QUESTIONS
    for design in DESIGNS
    if (question, design) != ("effect", "rows")
]
every_case = pytest.mark.parametrize(("method", "question", "design"), CASES)


def study(n=300, seed=0):
    rng = np.random.default_rng(seed)
    x, region = rng.normal(size=n), rng.integers(3, size=n)
    t = 1 * (rng.random(n) < expit(0.6 * x + 0.4 * (region - 1)))
    y = 9 + x + region + t * (1 + region) + rng.normal(size=n)
    table = pd.DataFrame({"x": x, "t": t, "y": np.where(rng.random(n) < 0.8, y, np.nan)})
    table = table.assign(region=np.array(["east", "north", "west"])[region], high=x > 0)
    table = table.assign(school=np.arange(n) % 20, pw=rng.lognormal(3, 0.4, n))
    return table.assign(**{f"jk{r}": table.pw * (table.school != r) * 20 / 19 for r in range(20)})


def fit(method, question="effect", design="rows", table=None, formula=FORMULA, **options):
    function, asked = QUESTIONS[question]
    options |= asked | DESIGNS[design] | (QUICK if method.startswith("bayes") else {})
    table = study() if table is None else table
    return function(table, formula, method=method, random_seed=1, progressbar=False, **options)


def assert_same(one, other):
    np.testing.assert_allclose(one[NUMBERS].astype(float), other[NUMBERS].astype(float), rtol=1e-7)


@every_case
def test_a_subset_of_everyone_is_the_whole(method, question, design):
    subset = fit(method, question, design, subset="x > -99").tidy()
    assert_same(subset, fit(method, question, design).tidy()[: len(subset)])


@every_case
def test_a_subset_is_its_subgroup_and_subgroups_leave_the_whole_alone(method, question, design):
    split, whole = fit(method, question, design, by="high"), fit(method, question, design).tidy()
    rows = split.groups().pipe(lambda groups: groups[len(groups) // 2 :])
    assert_same(fit(method, question, design, subset="x > 0").tidy()[: len(rows)], rows)
    assert_same(split.tidy()[: len(whole)], whole)


@every_case
@pytest.mark.parametrize("form", ["shift", "tilt"])
def test_no_departure_is_the_fit(method, question, design, form):
    split = fit(method, question, design, by="high")
    rows = split.sensitivity(**{form: 0}).tidy()
    assert len(rows) >= 3
    assert_same(rows, split.tidy().set_index("quantity").loc[rows["quantity"]])


@pytest.mark.parametrize("method", ["aipw", "wls"])
@pytest.mark.parametrize("options", [{"se": "bootstrap", "resamples": 30}, REPLICATES], ids=str)
def test_a_subgroup_that_some_replicates_lack_leaves_the_others_alone(method, options):
    table = study().assign(g=lambda t: np.where(t.index.isin([1, 21]), "few", "most"))
    table.loc[[1, 21], "y"] = 10
    split = fit(method, "mean", table=table, by="g", **options)
    assert "domain-empty-in-replicates" in [finding.code for finding in split.findings]
    assert_same(split.tidy()[:3], fit(method, "mean", table=table, **options).tidy())
    alone = fit(method, "mean", table=table, subset="g == 'most'", **options)
    assert_same(alone.tidy(), split.groups().loc[["most"]])


@pytest.mark.parametrize("method", ["aipw", "bayes-dr"])
def test_imputation_gives_a_subgroup_degrees_of_freedom_of_its_own(method):
    table = study().assign(x=lambda t: t.x.mask(t.index % 9 == 0), g=lambda t: t.index < 20)
    options = {"missing_covariates": "impute", "m": 3}
    split = fit(method, table=table, by="g", **options)
    assert_same(split.sensitivity(0).tidy()[1:], split.groups())
    if method == "aipw":
        widths = (split.groups().eval("(high - low) / (2 * se)")).to_numpy()
        assert 1.96 < widths[0] < 2.05 and widths[1] > 2.2


def test_nearly_everyone_is_nearly_the_whole():
    """The spline is far more precise than a correction by weights, on these data."""
    table = bd.kang_schafer(400, random_seed=1).assign(first=lambda t: t.index == 0)
    options = {"method": "bayes-spline", "random_seed": 1, "progressbar": False, **QUICK}
    whole = bd.mean(table, "y ~ x1 + x2 + x3 + x4", **options)
    most = bd.mean(table, "y ~ x1 + x2 + x3 + x4", subset="not first", **options)
    one_row = np.ptp(table["y"].dropna()) / 400
    assert most.estimate == pytest.approx(whole.estimate, abs=one_row)
    assert most.se == pytest.approx(whole.se, rel=0.02)


@pytest.mark.parametrize("method", FREQUENTIST + BAYESIAN)
def test_the_names_of_columns_change_nothing(method):
    def groups(name):
        table = study().rename(columns={"region": "age", "x": name})
        formula = f"y ~ t + {name} + age"
        return fit(method, table=table, formula=formula, propensity=name, by="age").groups()

    assert_same(groups("pay"), groups("page"))


@pytest.mark.parametrize("method", ["ipw", "ols", "aipw", "wls", "tmle"])
@pytest.mark.parametrize("question", ["total", "quantile", "ratio"])
def test_the_order_of_rows_changes_nothing(method, question):
    shuffled = study().sample(frac=1, random_state=0)
    each = [fit(method, question, "clusters", table, by="region") for table in (study(), shuffled)]
    assert_same(*(one.tidy() for one in each))


def test_a_ratio_in_a_subset_needs_positive_means_only_there():
    table = study().assign(y=lambda t: t.y.where(t.high, t.y - 99))
    options = {"table": table, "formula": "y ~ x + region + high"}
    ratio, positive = fit("aipw", "ratio", subset="high", **options), options | {"table": study()}
    assert ratio.estimate == pytest.approx(fit("aipw", "ratio", subset="high", **positive).estimate)
    with pytest.raises(bd.InputError, match="has no events"):
        fit("aipw", "ratio", subset="not high", **options)


@pytest.mark.parametrize("options", [{"by": "region"}, {"q": [0.25, 0.5]}], ids=str)
def test_pool_takes_every_ratio_as_a_log(options):
    fits = [fit("ipw", "ratio", table=study(seed=seed), **options) for seed in range(3)]
    pooled = bd.pool(fits).set_index("quantity").filter(like="att", axis=0)
    ratios = np.array([x.tidy().set_index("quantity")["estimate"][pooled.index] for x in fits])
    assert len(pooled) > 1
    np.testing.assert_allclose(pooled["estimate"], np.exp(np.log(ratios).mean(axis=0)))
    np.testing.assert_allclose(pooled["low"] * pooled["high"], pooled["estimate"] ** 2)


def test_a_subgroup_s_posterior_ratio_is_the_mean_of_its_draws():
    split = fit("bayes-dr", "ratio", by="region")
    means = split.idata.posterior["effect_by"].mean(["chain", "draw"])
    np.testing.assert_allclose(split.groups()["estimate"], means)


@pytest.mark.parametrize("method", ["aipw", "bayes-flex"])
def test_a_count_of_members_has_the_error_of_the_design_and_no_warning(method):
    table = study().assign(y=1.0)
    counts = fit(method, "total", table=table, formula="y ~ 1", weights="pw", by="high")
    parts = table["pw"] * table["high"]
    row = counts.groups().loc[True]
    assert row["estimate"] == pytest.approx(parts.sum())
    assert row["se"] == pytest.approx(300**0.5 * parts.std(), rel=4 / 400**0.5)  # Monte Carlo
    assert counts.warnings == []

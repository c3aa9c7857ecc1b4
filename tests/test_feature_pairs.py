"""Every pair of features either gives the known truth, or is refused before anything is fitted."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayes_dr as bd
from bayes_dr.inference import frequentist, imputed

N, ROWS, SCHOOLS = 200_000, 800, 40


def people(n, seed, center=0.0):
    """Both models are right. Another population has another `center`, and so another effect."""
    rng = np.random.default_rng(seed)
    x, z, region = rng.normal(center, 1, n), rng.normal(size=n), rng.integers(2, size=n)
    y0 = 8 + x + 0.5 * z + region + rng.normal(size=n)
    table = pd.DataFrame({"x": x, "z": z, "region": region, "y0": y0, "y1": y0 + 2 + x + region})
    table["t"] = 1 * (rng.random(n) < expit(0.5 * x + 0.4 * z))
    return table.assign(school=np.arange(n) % SCHOOLS, w=N / n)


FRAMES = {False: people(N, 0), True: people(N, 0, center=0.4)}
OTHER = people(2000, 1, center=0.4)[["x", "z", "region", "w"]]
FEATURES = {
    "effect": {"treatment": "t"},
    "att": {"treatment": "t", "estimand": "att"},
    "ratio": {"treatment": "t", "scale": "ratio"},
    "total": {"total": True, "weights": "w"},
    "quantile": {"q": [0.3, 0.6]},
    "by": {"by": "region"},
    "subset": {"subset": "z > -0.5"},
    "clusters": {"weights": "w", "cluster": "school"},
    "replicates": {"weights": "w", "replicates": "jk", "replicate_scale": 1 - 1 / SCHOOLS},
    "calibration": {
        "weights": "w",
        "calibrate": bd.Population(totals={"region": FRAMES[False].region.value_counts()}),
    },
    "population": {"population": bd.Population(OTHER, weights="w")},
    "totals": {
        "population": bd.Population(totals=FRAMES[True][["x", "z", "region"]].sum(), size=N)
    },
    "imputation": {"missing_covariates": "impute", "m": 3},
    "robit": {"link": "robit"},
    "gamma": {"family": "gamma"},
    "balancing": {"weighting": "tilting"},
    "bootstrap": {"se": "bootstrap", "resamples": 40},
    "finite": {"finite_sample": True},
}
ONLY = {"balancing": "aipw", "bootstrap": "aipw", "finite": "bayes-dr"}
REFUSED = {
    *(f"{effect} total" for effect in ("effect", "att", "ratio")),
    "total quantile",
    *(f"att {other}" for other in ("population", "totals")),
    *(f"{other} totals" for other in ("quantile", "by", "subset")),
    *(f"{other} robit" for other in ("population", "totals")),
    "totals gamma",
    "clusters replicates",
    "replicates bootstrap",
    "robit balancing",
    *(f"{other} finite" for other in ("total", "quantile", "by", "subset", "population", "totals")),
    *(f"{other} finite" for other in ("clusters", "replicates", "calibration")),
}
CASES = [
    (method, f"{a} {b}")
    for method in ("aipw", "bayes-dr")
    for a, b in combinations(FEATURES, 2)
    if ONLY.get(a, method) == ONLY.get(b, method) == method and (a, b) != ("population", "totals")
]


def sample(options):
    table = people(ROWS, 2)
    shown = table["y1"].where(table["t"] == 1, table["y0"] if "treatment" in options else np.nan)
    jackknife = {
        f"jk{r}": table.w * (table.school != r) / (1 - 1 / SCHOOLS) for r in range(SCHOOLS)
    }
    table = table.assign(y=shown, **jackknife)
    return table.assign(x=table["x"].mask((table.index % 10 == 0) & ("m" in options)))


def truths(options):
    """Return the rows of `compare`, in its order."""
    frame = people(ROWS, 2) if "finite_sample" in options else FRAMES["population" in options]
    frame = frame.query(options.get("subset", "w > 0"))
    frame = frame[frame["t"] == 1] if options.get("estimand") == "att" else frame
    found = []
    for rows in [
        frame,
        *(rows for _, rows in (frame.groupby("region") if "by" in options else ())),
    ]:
        arms = rows[["y0", "y1"]]
        values = arms.quantile(options["q"]) if "q" in options else arms.mean().to_frame().T
        if "treatment" not in options:
            found += [*values["y1"] * (len(rows) if "total" in options else 1)]
        else:
            found += [*values.eval("y1 / y0" if "scale" in options else "y1 - y0")]
    return np.array(found)


@pytest.mark.parametrize(("method", "pair"), CASES)
def test_a_pair_of_features(method, pair, monkeypatch):
    options = {key: value for name in pair.split() for key, value in FEATURES[name].items()}
    short = {"draws": 100, "chains": 2, "cores": 1} if method == "bayes-dr" else {}
    if pair in REFUSED:
        monkeypatch.delattr(frequentist.Frequentist, "__init__")
        monkeypatch.delattr(imputed, "fit_means")
    try:
        rows = bd.compare(
            sample(options), "y ~ x + z + region", methods=method, random_seed=1, progressbar=False,
            **options, **short,
        )  # fmt: skip
        error = rows["error"][0]
    except bd.InputError as refusal:
        error = str(refusal)
    assert bool(error) == (pair in REFUSED), error
    if not error:
        truth = truths(options)
        assert (np.abs(rows["estimate"] - truth) < 4 * rows["se"]).all()
        assert (rows["se"] < 0.1 * np.maximum(truth, 5 if "scale" not in options else 1)).all()

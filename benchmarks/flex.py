"""bayes-flex beside other methods, on shared samples, for docs/methods/bayes-flex.md.

    python benchmarks/flex.py simulate RESULTS --methods ols wls bc-ols bayes-flex --reps 500
    python benchmarks/flex.py tables RESULTS
    python benchmarks/flex.py effects DATA --methods ols bayes-flex bart

`simulate` appends to files in the folder RESULTS and skips what is already there, so it can be
stopped, resumed and extended. `bart` and `doubleml` need the environment of flex_peers.py.
"""

import argparse
import time
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import flex_peers
import numpy as np
import pandas as pd
import populations
import surfaces
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

import bayes_dr as bd
from bayes_dr.simulation.populations import kang_schafer

SEED = 20_070_523
KANG_SCHAFER = ("ks-both-wrong", "ks-swapped", "ks-y-right")
POPULATIONS = (*KANG_SCHAFER, *populations.POPULATIONS)
METHODS = ("ols", "wls", "bc-ols", "bayes-spline", "bart", "doubleml", "bayes-flex")
DRAWS = 500  # in one chain; the Monte Carlo error adds about 0.1% to an RMSE


def replicate(name: str, n: int, rep: int) -> tuple[pd.DataFrame, list[str]]:
    """Return one sample, and the columns that the analyst uses."""
    rng = np.random.default_rng([SEED, POPULATIONS.index(name), n, rep])
    if name in KANG_SCHAFER:
        table = kang_schafer(n, rng, swapped=name == "ks-swapped")
    else:
        table = populations.draw(name, n, rng)
    return table, [column for column in table if column[0] == "xz"[name == "ks-y-right"]]


def fit(method: str, table: pd.DataFrame, columns: list[str], seed: int) -> tuple[float, ...]:
    """Return an estimate of the mean, and its 95% interval."""
    x, y = table[columns].to_numpy(), table["y"].to_numpy()
    if method == "bart":
        draws = flex_peers.bart_mean(x, y, seed, DRAWS)
    elif method == "doubleml":
        mean, se = flex_peers.doubleml_mean(x, y, seed)
        draws = None
    else:
        short = {"draws": DRAWS, "chains": 1} if method.startswith("bayes") else {}
        formula = "y ~ " + " + ".join(columns)
        found = bd.mean(table, formula, method=method, random_seed=seed, progressbar=False, **short)
        return found.estimate, *found.interval
    if draws is None:
        return mean, mean - 1.96 * se, mean + 1.96 * se
    return draws.mean(), *np.quantile(draws, [0.025, 0.975])


def run_cell(folder: Path, name: str, n: int, method: str, reps: int) -> None:
    """Add the replicates that this cell's file lacks."""
    path = folder / f"{name}_{n}_{method}.csv"
    done = len(path.read_text(encoding="utf-8").splitlines()) if path.exists() else 0
    with threadpool_limits(1), path.open("a", encoding="utf-8") as file:
        for rep in range(done, reps):
            table, columns = replicate(name, n, rep)
            start = time.process_time()
            found = fit(method, table, columns, rep)
            row = (rep, table["y_full"].mean(), *found, time.process_time() - start)
            print(*row, sep=",", file=file, flush=True)


def read(folder: Path) -> Iterator[tuple[str, int, dict[str, pd.DataFrame]]]:
    """Yield each cell's population and n with its methods' results, as errors from the truth."""
    sizes = sorted({int(path.stem.split("_")[1]) for path in folder.glob("*.csv")})
    for name, n in product(POPULATIONS, sizes):
        paths = {method: folder / f"{name}_{n}_{method}.csv" for method in METHODS}
        columns = ["full", "estimate", "low", "high"]
        truth = 210.0 if name in KANG_SCHAFER else populations.true_mean(name)
        found = {
            method: pd.read_csv(path, names=["rep", *columns, "seconds"])[columns] - truth
            for method, path in paths.items()
            if path.exists() and path.stat().st_size
        }
        if found:
            yield name, n, found


def rmse_ratio(errors: pd.Series, reference: pd.Series) -> tuple[float, float]:
    """Return the ratio of two RMSEs on the same samples, and its standard error."""
    count = min(len(errors), len(reference))
    top, bottom = errors[:count] ** 2, reference[:count] ** 2
    ratio = (top.mean() / bottom.mean()) ** 0.5
    return ratio, ratio / 2 * (top / top.mean() - bottom / bottom.mean()).sem()


def print_table(rows: list[dict[str, object]]) -> None:
    """Print Markdown."""
    table = pd.DataFrame(rows).fillna("")
    for cells in (table.columns, ["---"] * table.shape[1], *table.to_numpy()):
        print("|", " | ".join(map(str, cells)), "|")
    print()


def tables(folder: Path) -> None:
    """Print every method's ratio and coverage, then bayes-flex's in detail."""
    overview, detail = [], []
    for name, n, found in read(folder):
        row, most = {"population": name, "n": n}, max(map(len, found.values()))
        for method in METHODS:
            row[method] = ""
        for method, one in found.items():
            covered = ((one["low"] < 0) & (one["high"] > 0)).mean()
            fewer = f" ({len(one)})" if len(one) < most else ""
            row[method] = (
                f"{rmse_ratio(one['estimate'], one['full'])[0]:.2f} / {covered:.0%}{fewer}"
            )
        overview.append(row)
        if {"ols", "wls", "bayes-flex"} <= found.keys():
            flex = found["bayes-flex"]
            ratios = {m: rmse_ratio(flex["estimate"], found[m]["estimate"]) for m in found}
            against = {
                "over full data": rmse_ratio(flex["estimate"], flex["full"]),
                "over OLS or WLS": max(ratios["ols"], ratios["wls"]),
                **{f"over {m}": ratios[m] for m in ("bart", "doubleml") if m in found},
            }
            bias = flex["estimate"] - flex["full"]
            detail.append(
                {"population": name, "n": n, "samples": len(flex)}
                | {"bias": f"{bias.mean():+.3f} ± {bias.sem():.3f}"}
                | {"coverage": f"{((flex['low'] < 0) & (flex['high'] > 0)).mean():.1%}"}
                | {key: f"{ratio:.3f} ± {se:.3f}" for key, (ratio, se) in against.items()}
            )
    print_table(overview)
    print_table(detail)


def effect_sets(data: Path) -> Iterator[tuple[str, pd.DataFrame, float]]:
    """Yield tables with a treatment `t` and an outcome `y`, and their ATTs."""
    x = pd.read_csv(data / "acic2016" / "x.csv")
    for number in range(1, 6):
        one = pd.read_csv(data / "acic2016" / f"zymu_{number}.csv")
        table = x.assign(t=one["z"], y=one["y1"].where(one["z"] == 1, one["y0"]))
        yield "ACIC 2016", table, (one["mu1"] - one["mu0"])[one["z"] == 1].mean()
    for number in range(24):
        yield "ACIC's covariates, our surfaces", *surfaces.draw(x, number)
    for number in range(1, 6):
        one = pd.read_csv(data / "ihdp" / f"ihdp_{number}.csv")
        table = one.filter(regex=r"^x\d+$").assign(t=one["treatment"], y=one["y"])
        yield "IHDP", table, (one["mu1"] - one["mu0"])[one["treatment"] == 1].mean()
    table = pd.read_csv(data / "lalonde_cps.csv").rename(columns={"treat": "t", "re78": "y"})
    yield "LaLonde, CPS controls", table, 1794.0


def effects(data: Path, chosen: list[str]) -> None:
    """Print each method's ATT on each set, and its RMSE over the sets."""
    rows = []
    for (name, table, truth), method in product(effect_sets(data), chosen):
        covariates, start = table.drop(columns=["t", "y"]), time.process_time()
        if method == "bart":
            x, treated = pd.get_dummies(covariates).to_numpy(float), table["t"].to_numpy() == 1
            draws = flex_peers.bart_att(x, treated, table["y"].to_numpy(), 1, DRAWS)
            estimate, (low, high) = draws.mean(), np.quantile(draws, [0.025, 0.975])
        else:
            short = {"draws": DRAWS, "chains": 1} if method.startswith("bayes") else {}
            try:
                found = bd.effect(
                    table, "y ~ " + " + ".join(covariates), treatment="t", estimand="att",
                    method=method, random_seed=1, progressbar=False, **short,
                )  # fmt: skip
            except bd.InputError as error:
                print(f"{name}, {method}: refused. {error}", flush=True)
                continue
            estimate, (low, high) = found.estimate, found.interval
        seconds = time.process_time() - start
        print(
            f"{name}, {method}: {estimate:.3f} ({low:.3f}, {high:.3f}) for {truth:.3f}", flush=True
        )
        rows.append((name, method, (estimate - truth) ** 2, low < truth < high, seconds))
    results = pd.DataFrame(rows, columns=["data", "method", "squared", "covered", "seconds"])
    print_table(
        [
            {"data": name, "method": method, "RMSE": f"{one['squared'].mean() ** 0.5:.3f}"}
            | {"covered": f"{one['covered'].sum()} of {len(one)}"}
            | {"CPU seconds": f"{one['seconds'].mean():.1f}"}
            for (name, method), one in results.groupby(["data", "method"], sort=False)
        ]
    )


def main() -> None:
    """Run the command that the arguments name."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("command", choices=["simulate", "tables", "effects"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["ols", "bayes-flex"])
    parser.add_argument("--populations", nargs="+", choices=POPULATIONS, default=POPULATIONS)
    parser.add_argument("--n", nargs="+", type=int, default=[200, 1000])
    parser.add_argument("--reps", type=int, default=500)
    parser.add_argument("--workers", type=int, default=1)
    given = parser.parse_args()
    if given.command == "simulate":
        given.folder.mkdir(parents=True, exist_ok=True)
        cells = product(given.populations, given.n, given.methods)
        Parallel(given.workers)(delayed(run_cell)(given.folder, *c, given.reps) for c in cells)
    elif given.command == "tables":
        tables(given.folder)
    else:
        with threadpool_limits(1):
            effects(given.folder, given.methods)


if __name__ == "__main__":
    main()

"""Every other feature, with a censored time and with visits, gives the known truth."""

import json
from io import BytesIO

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy.special import expit

import bayes_dr as bd
from bayes_dr.cli import main
from tests.follow_up.populations import small_trial, stacked
from tests.follow_up.test_censored import QUICK
from tests.test_feature_pairs import FEATURES, FRAMES, ROWS, SCHOOLS, people

KINDS = {
    "censored": {"outcome": "Surv(time, status) ~ x + z + region", "horizon": 2},
    "visits": {"outcome": "y ~ x + z + region", "subject": "id", "visit": "visit"},
}
NAMES = [name for name in FEATURES if name not in ("effect", "robit")]
REFUSED = {"total", "quantile", "totals", "gamma", "finite"}
ONLY = {"balancing": "aipw", "bootstrap": "aipw", "finite": "bayes-flex"}


def rate(table, t):
    return 0.2 * np.exp(0.6 * table["x"] + 0.3 * table["z"] + t * (0.8 * table["region"] - 0.6))


def sample(kind, options):
    table, rng = people(ROWS, 2), np.random.default_rng(3)
    t = table["t"] if "treatment" in options else 1
    jackknife = {
        f"jk{r}": table.w * (table.school != r) / (1 - 1 / SCHOOLS) for r in range(SCHOOLS)
    }
    own, lost = rng.exponential(1 / rate(table, t)), rng.exponential(4 * np.exp(-0.6 * table["x"]))
    y = table["y1"].where(t == np.ones(ROWS), table["y0"])
    table = table.assign(x=table["x"].mask((table.index % 10 == 0) & ("m" in options)), **jackknife)
    if kind == "censored":
        return table.assign(time=np.minimum(own, lost), status=own < lost)
    early = y / 2 + rng.standard_normal(ROWS) / 2
    stays = rng.random(ROWS) < expit(1 - (early - early.mean()))
    return stacked(table, [early, y], [np.ones(ROWS, bool), stays])


def truths(kind, options):
    frame = FRAMES["population" in options].query(options.get("subset", "w > 0"))
    frame = frame[frame["t"] == 1] if options.get("estimand") == "att" else frame
    if kind == "censored":
        frame = frame.assign(**{f"y{t}": -np.expm1(-2 * rate(frame, t)) for t in (0, 1)})
    parts = [frame, *(rows for _, rows in (frame.groupby("region") if "by" in options else ()))]
    means = pd.DataFrame([rows[["y0", "y1"]].mean() for rows in parts])
    if "treatment" not in options:
        return means["y1"].to_numpy()
    return means.eval("y1 / y0" if "scale" in options else "y1 - y0").to_numpy()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("name", "method", "arms"),
    [
        (name, method, arms)
        for name in NAMES
        for method in ("aipw", "bayes-flex")
        for arms in (True, False)
        if ONLY.get(name, method) == method
        and (arms or name in ("by", "clusters", "population", "total"))
        and (name, arms) != ("total", True)
    ],
)
def test_a_feature(kind, name, method, arms):
    options = FEATURES[name] | ({"treatment": "t"} if arms else {})
    short = QUICK if method == "bayes-flex" else {"random_seed": 1}
    rows = bd.compare(sample(kind, options), methods=method, **KINDS[kind], **options, **short)
    assert bool(rows["error"][0]) == (name in REFUSED), rows["error"][0]
    if name not in REFUSED:
        rows = rows[~rows["quantity"].str.contains("visit=1")]
        assert (np.abs(rows["estimate"] - truths(kind, options)) < 3.5 * rows["se"]).all(), rows
        assert (rows["se"] < {"censored": 0.15, "visits": 0.35}[kind]).all()


@pytest.mark.parametrize("kind", KINDS)
def test_three_arms(kind):
    table = sample(kind, {"treatment": "t"})
    table["t"] += table["t"] * (table["school"] % 2)
    for method, short in (("aipw", {}), ("bayes-flex", QUICK)):
        rows = bd.effect(table, treatment="t", method=method, **KINDS[kind], **short).tidy()[:2]
        assert (
            np.abs(rows["estimate"] - truths(kind, {"treatment": "t"})) < 3.5 * rows["se"]
        ).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["aipw", "bayes-flex"])
def test_a_saved_fit_opens_whole_and_its_report_shows_the_follow_up(kind, method, tmp_path):
    table = sample(kind, {"treatment": "t"}).query("school < 12").rename(columns={"visit": "<b>"})
    given = KINDS[kind] | (QUICK if method == "bayes-flex" else {})
    fit = bd.effect(
        table,
        treatment="t",
        method=method,
        **given | ({"visit": "<b>"} if "visit" in given else {}),
    )
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.summary() == fit.summary()
    pd.testing.assert_frame_equal(loaded.sensitivity([1]).tidy(), fit.sensitivity([1]).tidy())
    drawn = [
        x.plot({"censored": "curves"}.get(kind, kind)).lines[0].get_ydata() for x in (fit, loaded)
    ]
    assert np.array_equal(*drawn)
    if method == "aipw":
        page = loaded.report(tmp_path / "fit.html", methods=["naive"]).read_text(encoding="utf-8")
        assert {"censored": "Median follow-up", "visits": "Had left"}[kind] in page
        assert "<b> =" not in page


@pytest.mark.parametrize("kind", KINDS)
def test_the_command_line_and_the_usual_comparison(kind, tmp_path):
    table = sample(kind, {"treatment": "t"})
    table.to_csv(path := tmp_path / "table.csv", index=False)
    flags = [word for key, value in KINDS[kind].items() for word in (f"--{key}", str(value))]
    ran = CliRunner().invoke(
        main, ["effect", str(path), *flags, "--treatment", "t", "--method", "aipw", "--json"]
    )
    rows = bd.compare(table, treatment="t", **KINDS[kind], **QUICK)
    assert not rows["error"].any()
    assert {"censored": "ols: Cox regression", "visits": "ols: sequential"}[kind] in str(rows)
    assert json.loads(ran.stdout)["estimate"] == pytest.approx(
        rows.query("method == 'bc-ols'")["estimate"].iloc[0]
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_default_shrinks_a_wide_propensity_model(kind):
    table = sample(kind, {"treatment": "t"}).query("school < 36")
    fit = bd.effect(table, treatment="t", propensity="x + C(school)", **KINDS[kind], **QUICK)
    assert "slopes-shrunk" in [each.code for each in fit.findings]
    assert abs(fit.estimate - truths(kind, {"treatment": "t"})[0]) < 3.5 * fit.se


@pytest.mark.parametrize(("kind", "plot"), [("censored", "curves"), ("visits", "visits")])
def test_names_stay_text_in_a_plot(kind, plot):
    name = "$5 or $10^"  # as mathematics, this is an error
    table = sample(kind, {"treatment": "t"}).replace({"t": {0: "none", 1: name}})
    fit = bd.effect(table, treatment="t", treated=name, method="ols", **KINDS[kind])
    figure = fit.plot(plot, Figure().subplots()).figure
    figure.savefig(BytesIO())
    assert any(name in text.get_text() for text in figure.findobj(Text))


def test_a_study_scores_the_last_visit_or_each():
    given = {"outcome": "y ~ t + base", "treatment": "t", "subject": "id", "visit": "visit"}
    given |= {"n": 150, "reps": 20, "methods": ["ols"], "random_seed": 1, "progressbar": False}
    last = bd.simulate(small_trial, truth=1.0, **given).tidy()
    each = bd.simulate(
        small_trial, truth={f"ate[visit={k}]": k / 4 for k in (4, 1, 2, 3)}, **given
    ).tidy()
    assert each["bias"][0] == last["bias"][0]
    assert len(each) == 4
    assert (each["bias"].abs() < 3.3 * each["rmse"] / 20**0.5).all()

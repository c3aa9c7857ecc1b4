"""Another population beside the sample's own design, own draws, and columns that it lacks."""

import numpy as np
import pandas as pd
import pytest

import bayes_dr as bd
from bayes_dr.api.questions import assemble
from bayes_dr.core.settings import Settings

QUICK = {"cores": 1, "random_seed": 1, "progressbar": False}
CLUSTERS = 30


def volunteers(seed=0):
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(CLUSTERS), 10)
    x, g = rng.normal(0.5, 1, 300), rng.choice(["a", "b"], 300)
    y = 5 + 2 * x + 3 * (g == "b") + rng.normal(size=CLUSTERS)[cluster] / 2 + rng.normal(size=300)
    table = pd.DataFrame({"x": x, "g": g, "y": y, "c": cluster, "w": rng.uniform(5, 15, 300)})
    return table.assign(t=rng.integers(2, size=300))


def survey():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"x": rng.normal(size=400), "pw": rng.uniform(20, 80, 400)})
    table["region"] = np.where(table.x + rng.normal(size=400) > 0, "north", "south")
    table.loc[[3, 399], "pw"] = 0
    return table.set_axis(table.index[::-1])


SURVEY = bd.Population(survey(), weights="pw")
CENSUS = bd.Population(survey(), weights="pw", census=True)


def regression_mean(table, weights):
    """The line's mean over the population, written out."""
    line = np.polyfit(table.x, table.y, 1, w=np.sqrt(weights))
    return np.polyval(line, np.average(survey().x, weights=survey().pw))


def test_the_samples_replicates_give_the_jackknifes_variance_plus_the_surveys():
    """The fit linearises the jackknife, which differs from it by a share of about 1 / clusters."""
    table = volunteers()
    factor = CLUSTERS / (CLUSTERS - 1)
    replicates = {f"r{j}": table.w * (table.c != j) * factor for j in range(CLUSTERS)}
    options = {"weights": "w", "replicates": [*replicates], "replicate_scale": 1 / factor}
    alone, both = (
        bd.mean(table.assign(**replicates), "y ~ x", population=each, method="ols", **options)
        for each in (CENSUS, SURVEY)
    )
    changes = np.array([regression_mean(table, w) for w in replicates.values()]) - alone.estimate
    assert alone.estimate == pytest.approx(regression_mean(table, table.w))
    assert alone.se == pytest.approx(np.sqrt(changes @ changes / factor), rel=2 / CLUSTERS)

    line = np.polyfit(table.x, table.y, 1, w=np.sqrt(table.w))
    predicted = survey().assign(m=np.polyval(line, survey().x))
    of_survey = bd.mean(predicted, "m ~ 1", weights="pw", method="naive").se
    assert both.se == pytest.approx(np.hypot(alone.se, of_survey), rel=1e-3)


def test_an_fpc_scales_the_samples_share_of_the_variance():
    options = {"population": CENSUS, "method": "aipw", "cluster": "c"}
    plain = bd.mean(volunteers(), "y ~ x", **options)
    finite = bd.mean(volunteers().assign(f=0.64), "y ~ x", fpc="f", **options)
    assert (finite.estimate, finite.se) == pytest.approx((plain.estimate, 0.6 * plain.se))


def test_a_calibrated_samples_error_is_that_of_its_estimates():
    """Calibration takes the variance of `g`, which no model has, out of the estimate."""
    totals, reps = bd.Population(totals={"g": {"a": 1500, "b": 1500}}), 150
    options = {"population": CENSUS, "method": "aipw", "weights": "w", "cluster": "c"}
    fits = [bd.mean(volunteers(seed), "y ~ x", calibrate=totals, **options) for seed in range(reps)]
    se = np.sqrt(np.mean([fit.se**2 for fit in fits]))
    assert se == pytest.approx(np.std([fit.estimate for fit in fits]), rel=3 / np.sqrt(2 * reps))
    raw = np.mean([bd.mean(volunteers(seed), "y ~ x", **options).se for seed in range(20)])
    assert se < 0.9 * raw


def line_draws(table, shift=0.0):
    """Posterior draws of a line fitted to `table`, in the rows of both tables."""
    rng, x = np.random.default_rng(2), np.vander(table.x, 2)
    line, squares = np.linalg.lstsq(x, table.y)[:2]
    lines = rng.multivariate_normal(line, squares / len(x) * np.linalg.inv(x.T @ x), (2, 400))
    return lines @ np.vander(pd.concat([volunteers(), survey()]).x, 2).T + shift


def test_outcome_draws_for_both_tables_answer_as_the_same_model_of_ours():
    draws = line_draws(volunteers())
    draws[..., 300 + 3] = np.nan
    options = {"population": SURVEY, "method": "bayes-dr", **QUICK}
    given = bd.mean(volunteers(), "y ~ x", outcome_draws=draws, **options)
    ours = bd.mean(volunteers(), "y ~ x", draws=400, chains=2, **options)
    assert given.estimate == pytest.approx(ours.estimate, abs=4 * ours.se * np.sqrt(2 / 800))
    assert given.se == pytest.approx(ours.se, rel=4 / np.sqrt(800))

    draws[..., 300:] += 1  # in the population's rows alone, where no residual can correct it
    moved = bd.mean(volunteers(), "y ~ x", outcome_draws=draws, **options)
    assert moved.estimate == pytest.approx(given.estimate + 1)


def test_outcome_draws_in_each_arm():
    table = volunteers().assign(y=lambda x: x.y + x.t * x.x, t=lambda x: x.t == 1)
    draws = {arm: line_draws(rows) for arm, rows in table.groupby("t")}
    options = {"treatment": "t", "population": SURVEY}
    given = bd.effect(table, "y ~ x", outcome_draws=draws, method="bayes-dr", **options, **QUICK)
    aipw = bd.effect(table, "y ~ x", method="aipw", **options)
    assert given.estimate == pytest.approx(aipw.estimate, abs=0.25 * aipw.se)


def test_draws_that_leave_out_the_population_are_refused():
    draws, options = line_draws(volunteers())[..., :300], {"method": "bayes-dr", **QUICK}
    with pytest.raises(bd.InputError, match=r"needs 700: the 300 of the table.*pd\.concat"):
        bd.mean(volunteers(), "y ~ x", population=SURVEY, outcome_draws=draws, **options)
    totals = bd.Population(totals={"x": 0.0}, size=9000)
    with pytest.raises(bd.InputError, match="totals"):
        bd.mean(volunteers(), "y ~ x", population=totals, outcome_draws=draws, **options)


def domains(population=SURVEY, **options):
    return assemble(volunteers(), "y ~ x", Settings(), population=population, **options).domains


def test_a_column_that_only_the_population_has_places_only_its_rows():
    kept = survey().query("pw > 0")
    north, high = (kept.region == "north").to_numpy(), (kept.x > 1).to_numpy()
    grouped = domains(by="region")
    assert grouped.levels == (("north",), ("south",))
    np.testing.assert_array_equal(grouped.codes, np.r_[np.full(300, -1), 1 - north])

    chosen = domains(subset="region == 'north' or x > 1")
    np.testing.assert_array_equal(chosen.inside, np.r_[np.zeros(300, bool), north | high])
    both = domains(subset="x > 1", by="region")
    np.testing.assert_array_equal(both.inside, domains(subset="x > 1").inside)
    np.testing.assert_array_equal(both.codes >= 0, np.r_[np.zeros(300, bool), high])


def test_gaps_in_the_populations_own_column_are_refused():
    gappy = bd.Population(survey(), weights="pw", na_values={"region": ["south"]})
    with pytest.raises(bd.InputError, match=r"'region' \(by\) is missing"):
        domains(gappy, by="region")
    assert domains(gappy, by="region", subset="region.notna()").levels == (("north",),)
    with pytest.raises(bd.InputError, match=r"no column 'regoin'.*'region'"):
        domains(by="regoin")


@pytest.mark.parametrize("method", ["ols", "aipw(correction=normalized)"])
def test_a_regions_mean_is_that_of_its_predictions_plus_the_correction_of_the_whole(method):
    table, options = volunteers(), {"population": SURVEY, "method": method}
    line = np.polyfit(table.x, table.y, 1)
    correction = bd.mean(table, "y ~ x", **options).estimate - regression_mean(table, np.ones(300))
    wanted = {
        region: np.average(np.polyval(line, rows.x), weights=rows.pw) + correction
        for region, rows in survey().groupby("region")
    }
    groups = bd.mean(table, "y ~ x", by="region", **options).groups()
    assert groups["estimate"].to_dict() == pytest.approx(wanted)
    north = bd.mean(table, "y ~ x", subset="region == 'north'", **options)
    assert (north.estimate, north.se) == pytest.approx(
        tuple(groups.loc["north", ["estimate", "se"]])
    )

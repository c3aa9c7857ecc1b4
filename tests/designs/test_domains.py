"""A part of a design has its own strata and degrees of freedom, as in R's survey 4.5."""

import numpy as np
import pytest

import bayes_dr as bd
from tests.designs.tables import DESIGN, SHORT, pairs

REPLICATES = {"weights": "w", "replicates": "jk", "replicate_scale": 0.5}


def part(function, table, condition, asked, **options):
    """Return the rows where a condition holds, asked for as a subset or as a subgroup."""
    if asked == "subset":
        return function(table, "y ~ 1", subset=condition, **options).tidy().iloc[0]
    table = table.assign(inside=np.where(table.eval(condition), "yes", "no"))
    return function(table, "y ~ 1", by="inside", **options).groups().loc["yes"]


@pytest.mark.parametrize("asked", ["subset", "by"])
@pytest.mark.parametrize("design", [DESIGN, REPLICATES], ids=["units", "replicates"])
def test_three_strata_of_two_units_have_three_degrees_of_freedom(design, asked):
    table = pairs()
    for unit in range(20):
        factor = np.where(table["h"] == unit // 2, 2 * (table["psu"] != unit), 1)
        table[f"jk{unit + 1}"] = table["w"] * factor
    row = part(bd.mean, table, "h < 3", asked, method="naive", **design)
    assert (row["low"], row["high"]) == pytest.approx((3.7981315, 6.18970486), rel=1e-6)


@pytest.mark.parametrize("asked", ["subset", "by"])
@pytest.mark.parametrize(
    ("lonely", "condition", "se"),
    [
        ("average", "h < 5", 368.151297),
        ("average", "h >= 5", 476.773620),
        ("adjust", "h < 5", 308.344587),
        ("adjust", "h >= 5", 476.773620),
    ],
)
def test_a_lonely_stratum_counts_only_in_the_parts_that_reach_it(lonely, condition, se, asked):
    table = pairs().query("psu not in (1, 7)")
    row = part(bd.total, table, condition, asked, method="naive", lonely=lonely, **DESIGN)
    assert row["se"] == pytest.approx(se, rel=1e-6)


def test_a_posterior_is_not_widened_for_lonely_strata_outside_its_subset():
    table, options = pairs(), {"subset": "h >= 5", **DESIGN, **SHORT}
    lonely = bd.mean(table.query("psu not in (1, 7)"), "y ~ 1", lonely="adjust", **options)
    paired = bd.mean(table, "y ~ 1", **options)
    assert lonely.se == pytest.approx(paired.se, rel=0.1)  # 3 Monte Carlo errors of a ratio of SDs


@pytest.mark.parametrize("asked", ["subset", "by"])
def test_a_part_of_another_population_has_the_degrees_of_freedom_of_its_clusters(asked):
    table = pairs().assign(inside=lambda t: np.where(t["psu"] < 6, "yes", "no"))
    census = bd.Population(table[["inside"]].assign(count=50), weights="count", census=True)
    options = {"method": "aipw", "cluster": "psu", "population": census}
    if asked == "by":
        row = bd.mean(table, "y ~ inside", by="inside", **options).groups().loc["yes"]
    else:
        row = bd.mean(table, "y ~ inside", subset="inside == 'yes'", **options).tidy().iloc[0]
    assert (row["high"] - row["estimate"]) / row["se"] == pytest.approx(2.570582)  # t on 5


def test_the_weights_of_rows_are_those_that_an_fpc_implies():
    table = pairs().assign(size=lambda t: 100 + 20 * t["h"])
    table.loc[::4, "y"] = np.nan
    fit = bd.total(table, "y ~ 1", method="ipw", strata="h", fpc="size")
    assert fit.rows()["weight"].sum() == pytest.approx(table["size"].sum() / 20)

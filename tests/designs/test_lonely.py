"""Strata of one sampling unit, and designs of two samples."""

from dataclasses import replace

import numpy as np
import pytest

import bayes_dr as bd
from bayes_dr.data.prepare import prepare
from bayes_dr.inference.design import design_covariance
from tests.designs.tables import DESIGN, SHORT, fay, pairs, survey

DATA = survey().query("psu % 2 == 0 or h >= 15")
RULES = ["average", "adjust", "remove"]


@pytest.mark.parametrize("subset", [None, "h < 20"])
@pytest.mark.parametrize("rule", RULES)
def test_resamples_give_a_total_its_variance(rule, subset):
    options = {**DESIGN, "lonely": rule, "method": "naive", "subset": subset}
    sandwich = bd.total(DATA, "full ~ 1", **options)
    fit = bd.total(DATA, "full ~ 1", se="bootstrap", resamples=2000, random_seed=0, **options)
    assert fit.se == pytest.approx(sandwich.se, rel=4 / (2 * 2000) ** 0.5)  # 4 Monte Carlo errors


@pytest.mark.parametrize("rule", RULES)
def test_a_posterior_follows_the_rule(rule):
    fit = bd.mean(DATA, "full ~ 1", **DESIGN, lonely=rule, **SHORT)
    expected = bd.mean(DATA, "full ~ 1", method="naive", **DESIGN, lonely=rule)
    assert fit.se == pytest.approx(expected.se, rel=0.07)  # 3 Monte Carlo errors of an SD
    assert any("and 7 more. Each such stratum adds" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "lonely='average', 'adjust' or 'remove'"),
        ({"lonely": "avrage"}, "Did you mean 'average'"),
        ({"lonely": "remove", "strata": "psu"}, "no stratum shows any variance"),
        ({"lonely": "remove", "strata": None}, "only with `strata`"),
    ],
)
def test_mistakes_are_refused(options, message):
    with pytest.raises(bd.InputError, match=message):
        prepare(DATA, "y ~ x", **DESIGN | options)


def test_independent_samples_add_their_variances():
    data, replicates = fay(survey())
    first = prepare(DATA, "y ~ x", **DESIGN, lonely="adjust").survey
    second = prepare(data, "y ~ x", **replicates).survey
    a, b = (table[["x", "full"]].to_numpy() for table in (DATA, data))
    found = design_covariance(np.vstack([a, b]), replace(first, samples=(first, second)))
    np.testing.assert_allclose(found, design_covariance(a, first) + design_covariance(b, second))


def test_a_sampling_fraction_of_zero_is_no_correction_for_its_stratum():
    table = pairs().assign(some=lambda t: 0.1 * (t["h"] >= 5), none=0)

    def se(**design):
        return bd.mean(table, "y ~ 1", method="naive", cluster="psu", strata="h", **design).se

    assert se(weights="w", fpc="some") == pytest.approx(0.195167378)  # as in R's survey
    assert se(weights="w", fpc="none") == pytest.approx(se(weights="w"))
    with pytest.raises(bd.InputError, match="Give `weights` too"):
        se(fpc="some")
    table["some"] *= 200
    with pytest.raises(bd.InputError, match="population of 0 units"):
        se(weights="w", fpc="some")

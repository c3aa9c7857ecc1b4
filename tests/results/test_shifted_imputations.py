import numpy as np
import pytest

import bayes_dr as bd
from tests.populations import FORMULA, nonresponse, trial, with_family

QUICK = {"method": "bayes-dr", "draws": 250, "chains": 2, "random_seed": 1, "progressbar": False}
TABLES = 60


@pytest.fixture(scope="module")
def plain():
    return bd.mean(nonresponse(), FORMULA, **QUICK)


def assert_agree(pooled, expected):
    """Allow 3.5 Monte Carlo errors of the tables' mean and of their variance."""
    pooled, expected = pooled.iloc[0], expected.tidy().iloc[0]
    share = pooled["missing_information"]
    error = pooled["se"] * np.sqrt(share / TABLES + 1 / 500)
    assert pooled["estimate"] == pytest.approx(expected["estimate"], abs=3.5 * error)
    spread = np.sqrt(share**2 / TABLES / 2 + 1 / 1000)
    assert pooled["se"] == pytest.approx(expected["se"], rel=3.5 * spread)


def pooled_mean(tables):
    return bd.pool([t["y"].mean() for t in tables], se=[t["y"].sem() for t in tables])


def test_a_shift_is_added_to_each_imputed_value_even_beyond_the_observed_ones():
    table = nonresponse().assign(y=lambda t: t.y - 10)
    fit = bd.mean(table, FORMULA, **QUICK)
    for before, after in zip(fit.imputations(3), fit.imputations(3, shift=-30), strict=True):
        np.testing.assert_allclose(after["y"] - before["y"], -30 * ~table["t"], atol=1e-8)


@pytest.mark.parametrize(
    "departure", [{"shift": -3}, {"shift": bd.Prior("Normal", mu=2, sigma=1)}, {"tilt": 0.4}]
)
def test_pooled_means_agree_with_sensitivity(plain, departure):
    tables = plain.imputations(TABLES, **departure)
    assert_agree(pooled_mean(tables), plain.sensitivity(**departure))


@pytest.mark.parametrize(
    ("values", "family", "shift"),
    [
        ("bernoulli", "bernoulli", -1.5),
        ("poisson", "poisson", -0.7),
        ("poisson", "gaussian", -0.7),
        ("bernoulli", "gaussian", 0.3),
    ],
)
def test_shifted_values_are_possible_and_agree_with_sensitivity(values, family, shift):
    fit = bd.mean(with_family(nonresponse(), values), FORMULA, family=family, **QUICK)
    tables = fit.imputations(TABLES, shift=shift)
    y = np.array([table["y"] for table in tables])
    assert (y == y.round()).all() and y.min() == 0 and (values == "poisson" or y.max() == 1)
    assert_agree(pooled_mean(tables), fit.sensitivity(shift))


@pytest.mark.parametrize("arms", [None, {0: 1, 1: -0.5}])
def test_a_pooled_effect_agrees_with_sensitivity(arms):
    table = trial()
    table["y"] = table["y"].where(np.random.default_rng(0).random(len(table)) < 0.75)
    fit = bd.effect(table, FORMULA, treatment="a", response="a * (x1 + x2)", **QUICK)
    tables = fit.imputations(TABLES, shift=-4, arms=arms)
    pooled = bd.pool(bd.effect(each, FORMULA, treatment="a", method="aipw") for each in tables)
    assert_agree(pooled, fit.sensitivity(-4, arms=arms))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shift": [1, 2]}, "Give a number or a Prior"),
        ({"shift": 1, "tilt": 1}, "not both"),
        ({"arms": 1}, "Give a `shift`"),
        ({"shift": 1, "arms": 1}, "applies to an effect"),
        ({"shift": np.nan}, "finite number"),
        ({"shift": -30}, "stay between 0 and inf"),
    ],
)
def test_bad_departures_are_refused(plain, options, message):
    with pytest.raises(bd.InputError, match=message):
        plain.imputations(2, **options)

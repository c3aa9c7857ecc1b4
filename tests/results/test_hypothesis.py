"""Functions of a fit's quantities."""

import math

import numpy as np
import pytest

import bayes_dr as bd
from tests.domains.test_identities import NUMBERS, fit


def numbers(table):
    return table[NUMBERS].to_numpy(float)


@pytest.mark.parametrize(
    ("method", "options"),
    [("aipw", {}), ("wls", {"se": "bootstrap", "resamples": 30}), ("bayes-dr", {})],
    ids=["sandwich", "bootstrap", "posterior"],
)
@pytest.mark.parametrize("question", ["mean", "total", "quantile", "effect", "ratio"])
def test_each_quantity_by_itself_is_its_row(method, options, question):
    split = fit(method, question, "clusters", by="high", **options)
    rows = split.hypothesis(lambda q: dict(q))
    assert rows.columns.equals(split.tidy().columns)
    assert rows["quantity"].tolist() == split.tidy()["quantity"].tolist()
    np.testing.assert_allclose(numbers(rows), numbers(split.tidy()), rtol=1e-6)


def test_the_delta_method_in_closed_form():
    plain = fit("aipw")
    value, se = 1 / plain.estimate, plain.se / plain.estimate**2
    expected = [[value, se, 1 / plain.interval[1], 1 / plain.interval[0]]]
    np.testing.assert_allclose(numbers(plain.hypothesis(lambda q: 1 / q["ate"])), expected, 1e-6)
    row = plain.hypothesis(lambda q: q["mean[1]"] * q["mean[0]"]).iloc[0]
    assert row["high"] - row["estimate"] == pytest.approx(1.959964 * row["se"])


@pytest.mark.parametrize("question", ["effect", "ratio", "quantile"])
@pytest.mark.parametrize("function", [lambda x: 1 - x, math.exp, lambda x: math.log(x - 1)])
def test_a_monotone_function_of_one_quantity_maps_its_interval(question, function):
    plain = fit("aipw", question)
    first = plain.tidy().iloc[0]
    row = plain.hypothesis(lambda q: function(q[first["quantity"]])).iloc[0]
    expected = sorted(map(function, first[["low", "high"]]))
    assert [row["low"], row["high"]] == pytest.approx(expected)


def test_a_function_that_turns_or_has_a_pole_within_the_interval():
    plain = fit("aipw")
    inside = plain.estimate - plain.se
    square = plain.hypothesis(lambda q: (q["ate"] - inside) ** 2).iloc[0]
    assert square["low"] == pytest.approx(0, abs=(plain.se / 50) ** 2)
    assert square["high"] == pytest.approx((plain.interval[1] - inside) ** 2)
    inverse = plain.hypothesis(lambda q: 1 / (q["ate"] - inside)).iloc[0]
    assert [inverse["low"], inverse["high"]] == [-np.inf, np.inf]


def test_a_posterior_gives_the_probability_of_a_statement():
    plain = fit("bayes-dr")
    found = plain.hypothesis(lambda q: q["ate"] > 2)["estimate"].item()
    assert 0 < found == pytest.approx((plain.idata.posterior["effect"] > 2).mean().item())
    with pytest.raises(bd.InputError, match="of the draws"):
        plain.hypothesis(lambda q: math.log(q["ate"] - plain.estimate + plain.se))


@pytest.mark.parametrize("method", ["aipw", "bayes-dr"])
def test_it_agrees_with_the_contrasts_that_a_fit_makes_itself(method):
    split, ratios = fit(method, by="high"), fit(method, "ratio", by="high")
    gap = split.hypothesis(lambda q: q["ate[high=False]"] - q["ate[high=True]"])
    np.testing.assert_allclose(numbers(gap), numbers(split.differences()), rtol=1e-6)
    quotient = ratios.hypothesis(lambda q: q["att[high=False]"] / q["att[high=True]"])
    np.testing.assert_allclose(numbers(quotient), numbers(ratios.differences()), rtol=1e-6)
    ratio = split.hypothesis(lambda q: q["mean[1]"] / q["mean[0]"])
    own = fit(method, scale="ratio")
    assert ratio[["estimate", "se"]].iloc[0].tolist() == pytest.approx([own.estimate, own.se])


def test_the_log_of_a_ratio_has_the_logs_of_its_limits():
    ratio = fit("aipw", "ratio")
    row = ratio.hypothesis(lambda q: np.log(q["att"])).iloc[0]
    assert [row["low"], row["high"]] == pytest.approx(np.log(ratio.interval))


def test_a_posterior_applies_any_python_to_each_draw():
    split = fit("bayes-dr", by="region")
    found = split.hypothesis(lambda q: [max(q[name] for name in q if "region" in name)])
    draws = split.idata.posterior["effect_by"].max("subgroup").to_numpy().ravel()
    assert found["estimate"].item() == pytest.approx(draws.mean())
    assert found["high"].item() == pytest.approx(np.quantile(draws, 0.975))


def test_a_subgroup_and_the_whole_keep_their_covariance():
    split = fit("aipw", by="high")
    share = split.groups()["n"][True] / split.n
    rest = split.hypothesis(lambda q: q["ate"] - share * q["ate[high=True]"])
    assert rest["se"].item() < 0.75 * np.hypot(split.se, share * split.groups()["se"][True])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("ate = 0", "takes a function"),
        (lambda q: q["ATE"], "no quantity 'ATE'. Did you mean 'ate'"),
        (lambda q: 1.0, "uses no quantity"),
        (lambda q: None, "must return a number"),
        (lambda q: np.log(-q["ate"]), "not finite"),
        (lambda q: q[["ate", "mean[1]"]], "no quantity"),
        (lambda q: q["ate"] > 1, "flat at the estimates"),
    ],
)
def test_bad_functions(function, message):
    with pytest.raises(bd.InputError, match=message):
        fit("aipw").hypothesis(function)

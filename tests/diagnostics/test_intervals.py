import numpy as np
import pandas as pd
import pytest

import bayes_dr as bd
from bayes_dr.options.methods import METHODS
from tests.populations import FORMULA, nonresponse, trial, with_family

QUICK = {"method": "bayes-linear", "draws": 200, "random_seed": 1, "progressbar": False}


def said(table, **options):
    return " ".join(bd.mean(table, FORMULA, **(QUICK | options)).warnings)


def test_few_rows():
    table = nonresponse().assign(y=lambda t: t.full.where(t.index > 0))
    assert "nonrespondents is only 1" in said(table, estimand="nonrespondents")
    assert "is only" not in said(table)


@pytest.mark.parametrize(("clusters", "warned"), [(5, True), (80, False)])
def test_few_clusters(clusters, warned):
    table = nonresponse().assign(c=lambda t: t.index % clusters)
    assert ("degrees of freedom" in said(table, cluster="c")) == warned


@pytest.mark.parametrize(("size", "warned"), [(800, True), (8000, False)])
def test_a_large_sampling_fraction(size, warned):
    assert ("Leave out `fpc`" in said(nonresponse().assign(n=size), fpc="n")) == warned


def test_coefficients_get_these_warnings_too():
    table = nonresponse().assign(y=lambda t: t.full.where(t.index < 9))
    assert "respondents is only 9" in " ".join(bd.coefficients(table, "y ~ x1").warnings)


@pytest.mark.parametrize(("family", "warned"), [("negativebinomial", True), ("poisson", False)])
@pytest.mark.parametrize("method", ["bayes-linear", "bayes-dr"])
def test_overdispersed_counts(method, family, warned):
    table = with_family(nonresponse(1000), family)
    assert ("negativebinomial" in said(table, family="poisson", method=method)) == warned


def test_a_rare_risk_stays_positive_under_a_design():
    table = nonresponse(300).assign(c=lambda t: t.index // 10)
    events = table.index.isin(np.flatnonzero(table.t)[:4])  # all in one cluster
    table["y"] = np.where(table.t, events, np.nan)
    fit, plain = (
        bd.mean(table, FORMULA, family="bernoulli", **QUICK, **design)
        for design in ({"cluster": "c"}, {})
    )
    assert 0 < fit.interval[0] < fit.interval[1] < 1
    assert fit.se > plain.se


def clustered(treated, method="wls"):
    table = trial(200)
    table["c"] = np.where(table.a == 1, treated(table.index), 100 + table.index // 4)
    options = QUICK | {"draws": 50} if METHODS[method].bayesian else {}
    fit = bd.effect(table, FORMULA, treatment="a", cluster="c", **options | {"method": method})
    return [warning for warning in fit.warnings if "come from" in warning]


@pytest.mark.parametrize("method", METHODS)
def test_every_method_warns_of_an_arm_with_two_clusters(method):
    (warning,) = clustered(lambda row: row % 2, method)
    assert "arm '1' come from only 2 clusters" in warning


def test_how_few_clusters_are_too_few():
    assert "only 1 cluster." in clustered(lambda row: row * 0)[0]
    assert "only 4 clusters" in clustered(lambda row: row % 4)[0]
    assert clustered(lambda row: row % 5) == []
    assert "so unequal" in clustered(lambda row: np.where(row < 30, row, 99))[0]


def test_respondents_or_nonrespondents_from_few_clusters():
    table = nonresponse()
    few, many = table.index % 3, 3 + table.index // 4
    table = table.assign(c=np.where(table.t, few, many), d=np.where(table.t, many, few))
    assert "The respondents come from only 3" in said(table, cluster="c")
    assert "nonrespondents come from only 3" in said(table, cluster="d", estimand="nonrespondents")
    assert "come from" not in said(table, cluster="d")


@pytest.mark.parametrize("family", ["bernoulli", "gaussian"])
@pytest.mark.parametrize("se", ["sandwich", "none"])
def test_a_risk_above_one(family, se):
    table = pd.DataFrame({"y": [1.0] * 57 + [0] * 3 + [np.nan] * 40, "p": 0.5})
    fit = bd.mean(table, "y ~ 1", known_propensity="p", method="ht", family=family, se=se)
    assert fit.estimate == pytest.approx(57 / 0.5 / 100)
    assert "1.14 for 'population'" in " ".join(fit.warnings)


@pytest.mark.parametrize(("top", "family"), [(1, "bernoulli"), (2.5, "gamma")])
def test_a_negative_mean_has_a_cure_that_works(top, family):
    table = nonresponse(600)
    events = (table.x1 + table.x2 > 1.5) | (table.index % 50 == 0)
    table["y"] = (top * events).where(table.x1 > np.where(table.index % 9, 0.3, -1))
    assert bd.mean(table, FORMULA, method="ols", estimand="nonrespondents").estimate < 0
    warned, cured = (
        " ".join(bd.mean(table, FORMULA, **given).warnings)
        for given in ({"method": "ols"}, {"method": "wls", "family": family})
    )
    assert f"method='wls' and family={family!r}" in warned
    assert "outside that range" not in cured

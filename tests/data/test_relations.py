"""Imputed covariates keep the exact relations between columns."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayes_dr as bd
from bayes_dr.data.completed import filled
from bayes_dr.imputation.covariates import prepare_imputed

N = 400


def people():
    rng = np.random.default_rng(0)
    age, town = rng.integers(25, 70, N), rng.integers(12, size=N)
    age[0] = 78
    rent, food = rng.gamma(2, size=(2, N))
    table = pd.DataFrame({"age": age, "born": 2020 - age, "months": 12 * age})
    table = table.assign(rent=rent, food=food, spent=rent + food, dollars=rent * 1.0837)
    table = table.assign(town=[f"t{j}" for j in town], state=[f"s{j // 2}" for j in town])
    table = table.assign(region=[f"r{j // 4}" for j in town], tax=np.sin(town))
    table = table.assign(**{f"d{j}": 1 * (town % 3 == j) for j in range(3)})
    score = (age - 47) / 25 + (rent - 2) / 3 + np.sin(town) / 2
    t = 1 * (rng.random(N) < expit(score))
    return table.assign(t=t, y=t + 2 * score + rng.normal(size=N))


def with_gaps(table, names, share=0.2):
    rng = np.random.default_rng(1)
    return table.assign(**{name: table[name].mask(rng.random(N) < share) for name in names})


def completed(table, names):
    formula = "y ~ " + " + ".join(names)
    sample = prepare_imputed(table, formula, rng=np.random.default_rng(0), m=3, treatment="t")
    return [filled(sample.table, each.donors, each.shifts) for each in sample.completed]


def fits(whole, gappy, names):
    asked = {"outcome": "y ~ " + " + ".join(names), "treatment": "t", "method": "aipw"}
    imputed = bd.effect(gappy, **asked, missing_covariates="impute", m=5, random_seed=1)
    return bd.effect(whole, **asked), imputed


@pytest.mark.parametrize("dtype", [float, "float32", "Int64"])
def test_a_gap_that_another_column_settles_loses_nothing(dtype):
    """Not even for the oldest person, whose age lies beyond every recorded one."""
    whole = people()
    gappy = whole.assign(
        age=whole.age.mask(whole.index < 250).astype(dtype),
        born=whole.born.mask(whole.index > 300).astype(dtype),
    )
    full, fit = fits(whole, gappy, ["age", "born"])
    assert (fit.estimate, fit.se) == pytest.approx((full.estimate, full.se), rel=1e-6)
    codes = {each.code for each in fit.findings}
    assert "relations-kept" in codes and not codes & {"few-donors", "imputed-at-the-edge"}


RELATED = [
    "age born months",
    "rent food spent",
    "rent food spent dollars age born",
    "d0 d1 d2",
    "town state",
    "town state region",
    "town tax",
    "town d0 d1 d2 age born",
]


@pytest.mark.parametrize("names", [names.split() for names in RELATED], ids=RELATED)
def test_the_models_keep_their_rank_and_about_their_precision(names):
    whole = people()
    gappy = with_gaps(whole, names)

    def rank(table):
        return np.linalg.matrix_rank(pd.get_dummies(table[names]).assign(one=1).astype(float), 1e-7)

    for table in completed(gappy, names):
        assert rank(table) == rank(whole)
        pd.testing.assert_frame_equal(table[names].where(gappy[names].notna()), gappy[names])
        assert (table[[name for name in names if name in ("rent", "food", "spent")]] > 0).all(
            axis=None
        )
        assert table.filter({"d0", "d1", "d2"} & {*names}).isin([0, 1]).all(axis=None)
    full, fit = fits(whole, gappy, names)
    assert fit.se < 1.2 * full.se


def test_a_town_is_drawn_from_within_its_known_state():
    whole = people()
    gappy = with_gaps(whole, ["town"], 0.4)
    tables = completed(gappy, ["town", "state", "age"])
    for table in tables:
        assert (table.town.str[1:].astype(int) // 2 == whole.state.str[1:].astype(int)).all()
    assert (tables[0].town != tables[1].town)[gappy.town.isna()].mean() > 0.25


def test_dummies_that_are_missing_together_name_one_level():
    whole, names = people(), ["d0", "d1", "d2"]
    gappy = whole.assign(**{name: whole[name].mask(whole.index < 120) for name in names})
    for table in completed(gappy, names):
        assert (table[names].sum(axis=1) == 1).all() and table[names].isin([0, 1]).all(axis=None)
        assert table[names][:120].mean().between(1 / 3 - 0.2, 1 / 3 + 0.2).all()


def test_a_relation_that_fails_in_one_row_is_not_imposed():
    whole = people()
    whole.loc[5, "born"] -= 3
    gappy = whole.assign(age=whole.age.mask(whole.index > 300))
    sample = prepare_imputed(gappy, "y ~ age + born", rng=np.random.default_rng(0), m=2)
    assert "relations-kept" not in {each.code for each in sample.findings}

"""A population's totals, and how they meet a sample's columns."""

import numpy as np
import pandas as pd
import pytest

from bayes_dr.data.population import Population
from bayes_dr.data.totals import margins
from bayes_dr.errors import InputError
from bayes_dr.io.table import Table

FRAME = pd.DataFrame(
    {
        "sex": [*"fmfmfm"],
        "region": [2, 2, 4, 4, 10, 10],
        "north": [True, True, False, False, False, False],
        "age": [20.0, 30, 40, 50, 60, 75],
        "one": 1,
        "gappy": [1, 2, 3, 4, 5, None],
    }
)
SEX, REGION = {"f": 60, "m": 40}, {"02": 20, "04": 30, "10": 50}


def matched(totals, **options):
    return margins(Population(totals=totals, **options), Table(FRAME), np.arange(6))


def test_margins_are_the_columns_and_their_sums():
    found = matched({"sex": SEX, "region": REGION, "age": 4500})
    assert found.names == ("(size)", "sex = f", "region = 2", "region = 4", "age")
    assert found.sums.tolist() == [100, 60, 20, 30, 4500]
    assert found.matrix[2].tolist() == [1, 1, 0, 1, 40]


def test_a_file_a_frame_and_a_dict_agree(tmp_path):
    path = tmp_path / "totals.csv"
    path.write_text("Variable,Level, TOTAL\nsex,f,.6\nsex,m,.4\nage,,4500\n(size),,100\n")
    expected = Population(totals={"sex": pd.Series(SEX), "age": 4500})
    for source in (path, pd.read_csv(path)):
        found = Population(totals=source)
        assert (found.totals, found.size) == (expected.totals, 100)


def test_the_size_comes_from_an_argument_or_a_column_of_ones():
    assert matched({"age": 4500}).size is None
    for found in (matched({"age": 4500}, size=100), matched({"age": 4500, "one": 100})):
        assert (found.size, found.sums.tolist()) == (100, [100, 4500])


def test_a_nested_factor_adds_nothing():
    found = matched({"region": REGION, "north": {True: 20, False: 80}})
    assert found.names == ("(size)", "region = 2", "region = 4")


@pytest.mark.parametrize(
    ("totals", "message"),
    [
        ({"sex": {"F": 60, "m": 40}}, "only the sample has 'f', and only the totals have 'F'"),
        ({"sex": {"m": 40}}, "'sex' has 'f' in the sample"),
        ({"sex": {"f": 0, "m": 40}}, "'sex' has 'f' in the sample"),
        ({"sex": SEX | {"x": 1}}, "totals have 'x' for 'sex'"),
        ({"sex": SEX, "region": REGION | {"10": 51}}, "100 by 'sex', 101 by 'region'"),
        ({"region": REGION, "north": {True: 25, False: 75}}, "'north = 0' follows from"),
        ({"sex": {"f": 0.6, "m": 0.4}}, "shares that add up to 1 and `size`"),
        ({"sex": {"f": 6001, "m": 3999}, "region": {2: 2003, 4: 3000, 10: 5047}}, "disagree"),
        ({"sex": {"f": 0.5, "m": 0.4}, "(size)": 100}, "disagree"),
        ([1, 2], "It is a list"),
        ({"sex": SEX, "age": 45}, "Give its sum, not its mean"),
        ({"sex": SEX, "one": 90}, "'one' is constant"),
        ({"sex": 100}, "a count for each level"),
        ({"sexe": SEX}, "Did you mean 'sex'"),
        ({"gappy": 9}, "'gappy' is missing in 1 row"),
        ({"sex": {"f": -1, "m": 3}}, "negative"),
        ({"age": np.nan}, "finite number"),
        ({}, "empty"),
        (FRAME, "variable, level and total"),
    ],
)
def test_totals_that_do_not_fit_are_refused(totals, message):
    with pytest.raises(InputError, match=message):
        matched(totals)


def test_a_survey_is_checked_and_kept():
    frame = FRAME.copy()
    survey = Population(frame, weights="age", strata="sex")
    frame.loc[0, "age"] = 0
    assert survey.data["age"][0] == 20
    assert repr(survey) == "Population(6 rows; weights age; strata sex)"
    with pytest.raises(InputError, match="Did you mean 'age'"):
        Population(frame, weights="agee")
    with pytest.raises(InputError, match="either"):
        Population(frame, totals={"age": 1})


@pytest.mark.parametrize(
    ("totals", "size", "sums"),
    [
        ({"sex": {"f": 301, "m": 199}, "north": {1: 167, 0: 334}}, None, [500, 301, 500 * 2 / 3]),
        ({"sex": {"f": 6e6, "m": 4e6}, "north": {1: 2.51e6, 0: 7.5e6}}, None, [1e7, 6e6, 7.4925e6]),
        ({"sex": {"f": 0.33, "m": 0.66}}, 300, [300, 100]),
        ({"sex": {"f": 200.4, "m": 400.8}}, 601.5, [601.5, 200.5]),
    ],
)
def test_margins_that_differ_by_rounding_are_scaled_to_one_size_with_a_note(totals, size, sums):
    table = Table(FRAME)
    known = margins(Population(totals=totals, size=size), table, np.arange(6))
    assert known.sums == pytest.approx(sums, rel=1e-5)
    assert [(x.code, x.severity) for x in table.findings] == [("totals-rescaled", "note")]


def test_a_nested_factor_may_differ_by_rounding():
    totals = {"region": {2: 2001, 4: 3000, 10: 4999}, "north": {True: 2000, False: 8000}}
    known = margins(Population(totals=totals), table := Table(FRAME), np.arange(6))
    assert known.sums.tolist() == [10_000, 2001, 3000]
    assert [x.code for x in table.findings] == ["totals-rounded"]

"""Tables that go to Stata or R, read back by ReadStat or as plain text."""

import csv
import datetime
import io

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bayes_dr as bd
from bayes_dr.io.write import Portable

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SHORT = {"method": "bayes-linear", "draws": 50, "random_seed": 1, "progressbar": False}
LABELS = {
    "died": {0: "Survived", 1: "Died"},
    "vote": {-1: "None", 2: "Red", 5: "Blue", 7: "Unused"},
    "age": {98: "98 or more"},
}
ROUTES = {
    "write": bd.write,
    "pandas": lambda table, path: (
        table.to_stata(path, write_index=False)
        if path.suffix == ".dta"
        else table.to_csv(path, index=False)
    ),
}


def stata(path):
    return pyreadstat.read_dta(str(path))


def cells(text):
    header, *rows = csv.reader(io.StringIO(text))
    return dict(zip(header, map(list, zip(*rows, strict=True)), strict=True))


@pytest.fixture
def survey(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "died": np.where(np.arange(60) % 4, rng.random(60) < 0.3, np.nan),
            "vote": [5.0, -1, 2] * 20,
            "age": [*range(39, 98), 98],
            "visits": pd.Series([None, 1, 2] * 20, dtype=object),
            "day": [datetime.date(2020, 1, 31), None] * 30,
            "zip": ["007", "Łódź", ""] * 20,
        }
    )
    path = tmp_path / "survey.dta"
    about = {"variable_value_labels": LABELS, "column_labels": {"age": "Age in years"}}
    pyreadstat.write_dta(table, str(path), **about)
    return path


@pytest.mark.parametrize("route", ROUTES)
def test_imputations_of_a_stata_file_go_back_as_they_came(route, survey, tmp_path):
    fit = bd.mean(survey, "died ~ vote", family="bernoulli", **SHORT)
    ROUTES[route](fit.imputations(2, long="stata"), tmp_path / "long.dta")
    (long, about), (original, _) = stata(tmp_path / "long.dta"), stata(survey)
    numbers = dict.fromkeys(["died", "vote", "age", "visits"], float)
    first = long.iloc[:60, 2:].astype(numbers)
    pd.testing.assert_frame_equal(first, original.astype(numbers))
    assert about.variable_value_labels == LABELS
    assert about.column_names_to_labels["age"] == "Age in years"
    assert long.died[120:].tolist() == (fit.imputations(2)[1].died == "Died").tolist()
    assert long.mi_m.tolist() == [0] * 60 + [1] * 60 + [2] * 60


@pytest.mark.parametrize("route", ROUTES)
def test_r_gets_codes_dates_and_gaps(route, survey, tmp_path):
    fit = bd.mean(survey, "died ~ vote", family="bernoulli", **SHORT)
    ROUTES[route](fit.imputations(1, long=True), path := tmp_path / "long.csv")
    found = cells(path.read_text(encoding="utf-8"))
    assert found["vote"][:3] == ["5", "-1", "2"]
    assert found["day"][:2] == ["2020-01-31", "NA"]
    expected = ["NA" if np.isnan(value) else f"{value:g}" for value in stata(survey)[0].died]
    assert found["died"][:60] == expected
    assert set(found["died"][60:]) == {"0", "1"}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("dtype", [object, "string", pd.CategoricalDtype(["yes", "no"])])
def test_a_yes_no_outcome_keeps_its_gaps_and_its_meaning(route, dtype, tmp_path):
    table = pd.DataFrame({"y": pd.Series(["yes", "no", "no", None] * 10, dtype=dtype)})
    fit = bd.mean(table, "y ~ 1", family="bernoulli", **SHORT)
    ROUTES[route](fit.imputations(1, long=True), path := tmp_path / "long.csv")
    assert cells(path.read_text())["y"][:4] == ["yes", "no", "no", "NA"]
    ROUTES[route](fit.imputations(1, long="stata"), path := tmp_path / "long.dta")
    long, about = stata(path)
    np.testing.assert_array_equal(long.y[:4].astype(float), [1, 0, 0, np.nan])
    assert about.variable_value_labels == {"y": {0: "no", 1: "yes"}}


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (pd.array([127, None], dtype="Int8"), [127, None]),
        (pd.array([2**31 - 1, None], dtype="int64[pyarrow]"), [2**31 - 1, None]),
        (pd.array([0.1, None], dtype="Float64"), [0.1, None]),
        (pd.array([True, None], dtype="boolean"), [1, None]),
        ([False, None], [0, None]),
        (pd.Categorical([30, 10, None]), [30, 10, None]),
        (pd.Categorical(["yes", "no"], ["yes", "no"]), [1, 0]),
        (pd.Categorical(["low", None, "high"], ["low", "high"]), [0, None, 1]),
        (pd.array(["=1", "007", None], dtype="string"), ["=1", "007", ""]),
        (["a", 1, None], ["a", "1", ""]),
        (["x" * 3000], ["x" * 3000]),
        ([None, None], ["", ""]),
        ([datetime.date(1900, 1, 2), None], [datetime.date(1900, 1, 2), None]),
        (pd.to_datetime(["2020-01-01 10:30", None]), [pd.Timestamp("2020-01-01 10:30"), None]),
    ],
)
def test_every_dtype_reaches_stata(column, expected, tmp_path):
    bd.write(pd.DataFrame({"a": column}), tmp_path / "a.dta")
    assert [None if pd.isna(cell) else cell for cell in stata(tmp_path / "a.dta")[0].a] == expected


def test_r_gets_its_own_true_and_false(tmp_path):
    table = pd.DataFrame({"a": [True, False], "b": [None, True], "c": pd.array([False, None])})
    bd.write(table, path := tmp_path / "a.csv")
    assert path.read_text() == "a,b,c\nTRUE,NA,FALSE\nFALSE,TRUE,NA\n"


def test_awkward_names_are_changed_aloud_and_kept_as_labels(tmp_path):
    names = ["body mass", "body_mass", "log(y)", "if", 7, "n" * 40, "n" * 41, "größe", "größe"]
    with pytest.warns(UserWarning, match="body mass as body_mass_2"):
        bd.write(pd.DataFrame([range(9)], columns=names), tmp_path / "a.dta")
    found, about = stata(tmp_path / "a.dta")
    assert found.iloc[0].tolist() == list(range(9))
    assert (found.body_mass[0], about.column_names_to_labels["log_y_"]) == (1, "log(y)")


@pytest.mark.parametrize(
    ("column", "suffix", "message", "expected"),
    [
        ([2**53 + 1], ".dta", "lose digits", str(2**53 + 1)),
        (pd.to_datetime(["2020-01-01 10:00+01:00"]), ".dta", "zones", "2020-01-01 10:00:00"),
        (["=1+1"], ".csv", "formula", "'=1+1"),
        (["NA"], ".csv", "missing value", "NA"),
    ],
)
def test_what_a_format_cannot_hold_is_warned_of(column, suffix, message, expected, tmp_path):
    with pytest.warns(UserWarning, match=message):
        bd.write(pd.DataFrame({"a": column}), path := tmp_path / f"a{suffix}")
    found = stata(path)[0] if suffix == ".dta" else cells(path.read_text())
    assert str(found["a"][0]) == expected


def test_a_recoded_column_does_not_get_its_old_labels(survey, tmp_path):
    table = bd.read(survey)
    table["vote"] = table.vote.cat.codes
    bd.write(table, tmp_path / "a.dta")
    assert stata(tmp_path / "a.dta")[1].variable_value_labels.keys() == {"died", "age"}


def test_what_cannot_be_written_leaves_no_file(tmp_path):
    table = pd.DataFrame({"a": [np.inf]})
    for given, name, message in [
        (table, "a.dta", "infinity"),
        (table, "a.sav", ".csv or .dta"),
        ([table], "a.csv", "long="),
    ]:
        with pytest.raises(bd.InputError, match=message):
            bd.write(given, tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    "shown", ["%tm", "%tq", "%tw", "%th", "%ty", "%tmCCYY", "%tcHH:MM", "%tchh"]
)
def test_statas_periods_and_times_go_back_as_they_came(shown, route, tmp_path):
    table = pd.DataFrame({"the_time": [3_600_000.0 if "c" in shown else 2020.0, np.nan], "y": 1.0})
    first, second = tmp_path / "first.dta", tmp_path / "second.dta"
    pyreadstat.write_dta(table, str(first), variable_format={"the_time": shown})
    ROUTES[route](Portable(read := bd.read(first)).__finalize__(read), second)
    back, about = pyreadstat.read_dta(str(second), disable_datetime_conversion=True)
    pd.testing.assert_frame_equal(back, table)
    assert about.original_variable_types["the_time"] == shown


@pytest.mark.parametrize(
    ("column", "shown", "number"),
    [
        (pd.PeriodIndex(["2020-02", None], freq="M"), "%tm", 721),
        (pd.PeriodIndex(["1959Q4", None], freq="Q"), "%tq", -1),
        (pd.PeriodIndex(["2020", None], freq="Y"), "%ty", 2020),
        (pd.PeriodIndex(["1960-02-01", None], freq="D"), "%td", 31),
        ([datetime.time(0, 1, 30), None], "%tcHH:MM:SS", 90_000),
        (pd.to_timedelta(["2h", None]), "%tcHH:MM:SS", 7_200_000),
    ],
)
def test_periods_and_times_become_statas_own(column, shown, number, tmp_path):
    bd.write(pd.DataFrame({"a": column}), path := tmp_path / "a.dta")
    back, about = pyreadstat.read_dta(str(path), disable_datetime_conversion=True)
    np.testing.assert_array_equal(back["a"].astype(float), [number, np.nan])
    assert about.original_variable_types["a"] == shown


def test_times_that_a_format_lacks_are_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="number of days"):
        bd.write(pd.DataFrame({"a": pd.to_timedelta(["36h"])}), path := tmp_path / "a.dta")
    assert stata(path)[0]["a"][0] == 1.5
    pyreadstat.write_dta(pd.DataFrame({"a": [720.0]}), str(path), variable_format={"a": "%tm"})
    with pytest.warns(UserWarning, match="since 1960"):
        bd.write(bd.read(path), tmp_path / "a.csv")


def test_bands_become_labelled_codes_in_their_order(tmp_path):
    bands = pd.cut([15, 3, 99, 7], [0, 5, 10, 20])
    bd.write(pd.DataFrame({"a": bands, "b": pd.arrays.IntervalArray(bands)}), tmp_path / "a.dta")
    back, about = stata(tmp_path / "a.dta")
    for name in back:
        np.testing.assert_array_equal(back[name].astype(float), [2, 0, np.nan, 1])
    assert about.variable_value_labels["a"] == {0: "(0, 5]", 1: "(5, 10]", 2: "(10, 20]"}


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("gap", [None, "", "refused"])
def test_an_imputed_covariate_in_words_goes_to_stata_as_labelled_numbers(dtype, gap, tmp_path):
    words = pd.Series(["west", "east", "north", gap, "east"] * 20, dtype=dtype)
    table = pd.DataFrame({"region": words, "name": "a", "y": np.sin(np.arange(100))})
    options = {"missing_covariates": "impute", "m": 2, "na_values": "refused", "random_seed": 1}
    fit = bd.mean(table, "y ~ region", method="ols", **options)
    bd.write(fit.imputations(long="stata"), tmp_path / "a.dta")
    long, about = stata(tmp_path / "a.dta")
    assert long["region"].isna().groupby(long["mi_m"]).sum().tolist() == [20, 0, 0]
    last = long["region"][200:].map(about.variable_value_labels["region"])
    assert last.tolist() == fit.imputations()[1]["region"].tolist()
    assert set(long["name"]) == {"a"}

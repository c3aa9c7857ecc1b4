"""What workbooks and the files of Stata, SPSS and SAS hold besides one plain table."""

import datetime
import io
import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import bayes_dr as bd

DATA = [["x", "y"], [1, 1.5], [2, 2.5], [3, 3.5]]


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook(write_only=True)
        for name, rows in sheets.items():
            page = book.create_sheet(name)
            for row in rows:
                page.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def test_an_xls_with_a_theme_and_no_code_page_is_read_in_silence(tmp_path, capfd):
    theme = io.BytesIO()
    with zipfile.ZipFile(theme, "w") as archive:
        archive.writestr("theme1.xml", "<theme/>")
    records = [
        (0x09, struct.pack("<HH", 2, 0x10)),  # a worksheet of Excel 2
        (0x0896, theme.getvalue()),
        (0x04, struct.pack("<HH3xB", 0, 0, 1) + b"y"),
        *((0x03, struct.pack("<HH3xd", row, 0, row / 4)) for row in (1, 2)),
        (0x0A, b""),
    ]
    path = tmp_path / "book.xls"
    path.write_bytes(b"".join(struct.pack("<HH", k, len(body)) + body for k, body in records))
    assert bd.read(path).y.tolist() == [0.25, 0.5]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "cover",
    [
        [],
        [["Household survey"]],
        [["Household survey"], [], ["Do not circulate"], ["Ask the office"]],
        [["Title", "Survey"], ["Year", 2021], ["Rows", 3], ["Made", datetime.date(2021, 5, 1)]],
    ],
)
def test_a_cover_sheet_is_passed_over(cover, workbook):
    fit = bd.mean(workbook(About=cover, Data=DATA, Notes=[["None"]]), "y ~ 1", method="naive")
    assert fit.estimate == pytest.approx(2.5)
    assert "sheet 'Data'" in fit.notes[0]
    with pytest.raises(bd.InputError, match=r"'One', 'Two'.*`sheet`"):
        bd.read(workbook(About=cover, One=DATA, Two=DATA))


def test_a_table_on_the_first_sheet_is_never_passed_over(workbook):
    words = [["y"], ["yes"], ["no"], ["yes"], ["yes"]]
    assert bd.read(workbook(One=words, Two=DATA)).y.tolist() == ["yes", "no", "yes", "yes"]
    with pytest.raises(bd.InputError, match=r"summary.*'One', 'Two'.*`sheet`"):
        bd.read(workbook(One=[*DATA, ["Total", 7.5]], Two=DATA))


def test_decimal_commas_typed_as_text_beside_true_numbers(workbook):
    rows = [["a", "b", "c"], ["1,5", 1.234, "2,125"], [2.125, 2.5, "NA"], ["1.000,25", 3, "1"]]
    expected = {"a": [1.5, 2.125, 1000.25], "b": [1.234, 2.5, 3], "c": [2.125, np.nan, 1]}
    pd.testing.assert_frame_equal(bd.read(workbook(Data=rows)), pd.DataFrame(expected))
    unclear = workbook(Data=[["a", "b"], [0.125, "1,234"], [1, "2,000"]])
    with pytest.raises(bd.InputError, match="'1,234' in column 'B' is ambiguous"):
        bd.read(unclear)
    assert bd.read(unclear, decimal=",").to_numpy().tolist() == [[0.125, 1.234], [1, 2]]
    assert bd.read(unclear, decimal=".").to_numpy().tolist() == [[0.125, 1234], [1, 2000]]


@pytest.mark.parametrize(("version", "skipped"), [(5, 240), (8, 240), (5, 0)])
def test_each_member_of_a_transport_file_is_read_alone(version, skipped, tmp_path):
    rng, path, parts = np.random.default_rng(0), tmp_path / "both.xpt", []
    members = {
        "DM": pd.DataFrame(rng.normal(size=(7, 2)), columns=["X", "Y"]),
        "VISITS": pd.DataFrame(rng.normal(size=(11, 3)), columns=["A", "B", "C"]),
    }
    for name, frame in members.items():
        pyreadstat.write_xport(frame, str(path), file_format_version=version, table_name=name)
        parts.append(path.read_bytes())
    path.write_bytes(parts[0] + parts[1][skipped:])
    pd.testing.assert_frame_equal(bd.read(path), members["DM"])
    pd.testing.assert_frame_equal(bd.read(path, sheet="VISITS"), members["VISITS"])
    assert "'DM', 'VISITS'" in bd.mean(path, "Y ~ 1", method="naive").notes[0]
    with pytest.raises(bd.InputError, match="Did you mean 'VISITS'"):
        bd.read(path, sheet="visit")


WRITERS = {
    ".dta": pyreadstat.write_dta,
    ".sav": pyreadstat.write_sav,
    ".xpt": pyreadstat.write_xport,
    ".xlsx": lambda table, path: table.to_excel(path, index=False),
    ".csv": lambda table, path: table.to_csv(path, index=False, na_rep="NA"),
    ".parquet": pd.DataFrame.to_parquet,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_dates_are_datetimes_from_every_format(suffix, tmp_path):
    days = [datetime.date(2020, 2, 29), None, datetime.date(1955, 12, 1)]
    moments = pd.to_datetime(["2020-02-29 13:30:05", "2001-01-01 00:00:00", None])
    table = pd.DataFrame({"day": days, "moment": moments, "y": [1.0, 2, 3]})
    WRITERS[suffix](table, str(path := tmp_path / f"data{suffix}"))
    found = bd.read(path)
    assert [dtype.kind for dtype in found.dtypes[:2]] == ["M", "M"]
    assert found.day.tolist() == pd.to_datetime(days).tolist()
    assert found.moment.tolist() == moments.tolist()
    with pytest.raises(bd.InputError, match="'day'"):
        bd.mean(path, "y ~ day", method="ols")


@pytest.mark.parametrize(("suffix", "shown"), [(".dta", "%tdDD/NN/CCYY"), (".xpt", "WORDDATE18.")])
def test_a_date_is_known_by_any_of_its_display_formats(suffix, shown, tmp_path):
    path = tmp_path / f"data{suffix}"
    WRITERS[suffix](pd.DataFrame({"day": [1.0, 366]}), str(path), variable_format={"day": shown})
    assert bd.read(path).day.tolist() == pd.to_datetime(["1960-01-02", "1961-01-01"]).tolist()


@pytest.mark.parametrize("day", ["0{}/02/2021", "{}-Feb-21"])
def test_dates_in_an_unclear_spelling_stay_text_with_a_warning(day, tmp_path):
    table = pd.DataFrame({"day": [day.format(1 + i % 2) for i in range(20)], "y": range(20)})
    table.to_csv(path := tmp_path / "data.csv", index=False)
    assert bd.read(path).day.tolist() == table.day.tolist()
    assert not bd.mean(path, "y ~ 1", method="ols").warnings
    assert "dates" in bd.mean(path, "y ~ day", method="ols").warnings[0]


@pytest.mark.parametrize("day", ["1 Feb 2021", "01feb2021", "01-FEB-2021", "February 1, 2021"])
def test_a_date_with_a_named_month_is_a_date(day, tmp_path):
    pd.DataFrame({"day": [day, "2021-03-02"], "y": [1, 2]}).to_csv(tmp_path / "a.csv", index=False)
    expected = [pd.Timestamp(2021, 2, 1), pd.Timestamp(2021, 3, 2)]
    assert bd.read(tmp_path / "a.csv").day.tolist() == expected


def test_labelled_levels_keep_the_order_of_their_codes(tmp_path):
    table = pd.DataFrame({"edu": [3.0, 1, 2] * 10})
    table["y"] = table.edu**2 + np.random.default_rng(0).normal(size=30)
    labels = {"edu": {1: "low", 2: "medium", 3: "high"}}
    pyreadstat.write_sav(table, str(path := tmp_path / "data.sav"), variable_value_labels=labels)
    assert list(bd.read(path).edu.cat.categories) == ["low", "medium", "high"]
    coded, labelled = (
        bd.coefficients(data, "y ~ C(edu, contr.poly)", method="ols") for data in (table, path)
    )
    np.testing.assert_allclose(labelled.estimate, coded.estimate)


def test_an_absent_column_says_which_sheet_was_read(workbook):
    with pytest.raises(bd.InputError, match=r"no column 'w'.*sheet 'One', of 'One', 'Two'"):
        bd.mean(workbook(One=DATA, Two=DATA), "y ~ 1", method="naive", weights="w")


def transport(table, path, version=5, **options):
    pyreadstat.write_xport(table, str(path), file_format_version=version, **options)


WORDS = pd.DataFrame({"A": np.arange(37) / 4, "S": (["north", "south", "x"] * 13)[:37], "B": 1.0})
LABELLED = WORDS.astype({"S": "category"})
CUT_SHORT = {
    "5.xpt": lambda path: transport(WORDS, path),
    "8.xpt": lambda path: transport(WORDS[["A"]], path, 8),
    "114.dta": lambda path: LABELLED.to_stata(path, version=114),
    "114-big-endian.dta": lambda path: LABELLED.to_stata(path, version=114, byteorder=">"),
    "118.dta": lambda path: LABELLED.to_stata(path, version=118),
    "a.sav": lambda path: pyreadstat.write_sav(WORDS, str(path), row_compress=True),
    "a.parquet": WORDS.to_parquet,
    "a.xlsx": WORDS.to_excel,
    "a.csv.gz": WORDS.to_csv,
}


@pytest.mark.parametrize("name", CUT_SHORT)
def test_a_file_that_was_cut_short_is_refused(name, tmp_path):
    CUT_SHORT[name](path := tmp_path / name)
    whole = path.read_bytes()
    assert len(bd.read(path)) == 37
    for lost in (1, 13, 40, 80, 160, len(whole) // 2):
        path.write_bytes(whole[:-lost])
        with pytest.raises(bd.InputError, match=r"cut short|is whole"):
            bd.read(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_text_that_ends_within_a_line_gets_a_note(encoding, tmp_path):
    def codes(text):
        (path := tmp_path / "a.csv").write_bytes(text.encode(encoding))
        return [each.code for each in bd.mean(path, "y ~ 1", method="naive").findings]

    assert "last-line-open" in codes("x,y\r\n1,2.5\r\n2,3.5\r\n3,4")
    assert "last-line-open" not in codes("x,y\r\n1,2.5\r\n2,3.5\r\n3,4.5\r\n")


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("where", ["label", "cell", "nowhere"])
def test_a_transport_file_may_be_in_windows_1252(where, version, tmp_path):
    table = pd.DataFrame({"Y": [0.0, 1, 5], "UNIT": ["mg", "~g", "mg"]})
    transport(table, path := tmp_path / "a.xpt", version, column_labels=["Iron (^g/L)", ""])
    if where != "nowhere":
        mark = b"^g" if where == "label" else b"~g"
        path.write_bytes(path.read_bytes().replace(mark, "µg".encode("cp1252")))
    assert bd.read(path)["UNIT"][1] == ("µg" if where == "cell" else "~g")
    fit = bd.mean(path, "Y ~ 1", method="naive")
    assert fit.estimate == pytest.approx(2)
    assert any(each.code == "encoding-guessed" for each in fit.findings) == (where != "nowhere")


@pytest.mark.parametrize("suffix", WRITERS)
def test_an_open_end_in_the_year_9999_is_a_date(suffix, tmp_path):
    days = [
        datetime.date(2020, 1, 31),
        *[datetime.date(9999, 12, 31)] * 3,
        datetime.date(2021, 1, 1),
    ]
    table = pd.DataFrame({"until": days, "y": [1.0, 2, 4, 6, 9]})
    WRITERS[suffix](table, str(path := tmp_path / f"data{suffix}"))
    for data in (path, table, table.astype({"until": str})):
        fit = bd.mean(data, "y ~ 1", method="naive", subset="until > '2100-01-01'")
        assert fit.estimate == pytest.approx(4)
    bd.write(bd.read(path), tmp_path / "back.dta")
    assert pyreadstat.read_dta(str(tmp_path / "back.dta"))[0]["until"].tolist() == days


@pytest.mark.parametrize(
    "options",
    [
        {"outcome": "Y ~ X", "subset": "CIGS > 0"},
        {"outcome": "Y ~ X", "subset": "BOTH == 0"},
        {"outcome": "Y ~ X", "by": "T"},
        {"outcome": "Y ~ I(CIGS > 0) + C(T)"},
        {"outcome": "I(CIGS == 0) ~ X"},
        {"outcome": "T ~ X", "family": "bernoulli"},
        {"outcome": "Y ~ X", "treatment": "T"},
        {"outcome": "Y ~ X", "weights": "CIGS"},
        {"outcome": "CIGS ~ X", "na_values": {"CIGS": [0]}},
    ],
    ids=str,
)
@pytest.mark.parametrize(
    "dtype", [float, object, "Float64", pd.CategoricalDtype(ordered=True), "text"], ids=str
)
def test_the_zeros_of_pandas_read_sas_are_zeros_in_every_use(options, dtype, tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"X": rng.normal(size=80), "T": rng.integers(2, size=80) * 1.0})
    table["CIGS"] = rng.integers(3, size=80) * 5.0
    table["Y"] = table["X"] + table["CIGS"] + rng.normal(size=80)
    misread = table.replace(0.0, 16.0**-65)
    table, misread = (x.assign(BOTH=x["T"] + x["CIGS"]) for x in (table, misread))
    if str(dtype) == "text":
        misread.to_csv(path := tmp_path / "a.csv", float_format="%.7E", index=False)
        misread = path
    else:
        table, misread = (x.astype({"T": dtype, "CIGS": dtype}) for x in (table, misread))
    right, fit = (bd.compare(x, methods=["aipw"], **options) for x in (table, misread))
    assert fit["estimate"].tolist() == pytest.approx(right["estimate"].tolist(), rel=1e-5)
    assert any("read_sas" in text for text in fit.attrs["notes"])


def test_other_tiny_numbers_are_left_alone():
    table = pd.DataFrame({"p": [1e-300, 1e-79, 8e-79, 1e-60, 0.5, 0], "y": [1.0, 2, 3, 4, 5, 99]})
    assert bd.mean(table, "y ~ 1", method="naive", subset="p > 0").estimate == pytest.approx(3)

import csv
import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayes_dr.data.prepare import prepare
from bayes_dr.errors import InputError
from bayes_dr.io import limits
from bayes_dr.io.read import delimited
from bayes_dr.io.read.files import read
from tests.data.tables import assert_same, table

FORMULA = "y ~ x + z + g"


def text(**options):
    return table().to_csv(**{"index": False, "lineterminator": "\n", **options})


FORMS = {
    "plain": text(),
    "byte-order mark": text().encode("utf-8-sig"),
    "utf-16": text(sep="\t").encode("utf-16"),
    "utf-16 unmarked": text().encode("utf-16-be"),
    "windows-1252": text().encode("cp1252"),
    "decomposed accents": text().replace("ü", "u\u0308"),
    "gzip": gzip.compress(text().encode(), mtime=0),
    "crlf": text(lineterminator="\r\n"),
    "cr": text(lineterminator="\r"),
    "tabs": text(sep="\t"),
    "spaces": text(sep=" ", na_rep="NA"),
    "bars": text(sep="|"),
    "decimal commas": text(sep=";", decimal=","),
    "quoted decimal commas": text(decimal=","),
    "declared delimiter": "sep=;\n" + text(sep=";"),
    "padded": text().replace(",", " ,  "),
    "padded quotes": text(quoting=csv.QUOTE_ALL).replace(",", " , "),
    "empty rows": "\n" + text().replace("\n", "\n\n,,,,\n", 3) + "\n\n",
    "trailing delimiters": text().replace("\n", ",\n"),
    "title": "Survey, wave 2\nExported 2024\n\n" + text(),
    "padded title": "Survey;;;;\n;;;;\n" + text(sep=";", decimal=","),
    "comment": "# a, b, c, d, e, f\n" + text(),
    "row numbers": text(index=True),
    "full-width digits": text().translate(str.maketrans("0123456789.", "０１２３４５６７８９．")),
    "minus signs": text().replace("-", "−"),
    **{f"missing as {word}": text(na_rep=word) for word in ("NA", "N/A", "NaN", ".", "#N/A")},
}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.mark.parametrize("form", FORMS)
def test_everyday_forms_give_the_same_sample(form, saved):
    sample = prepare(saved(FORMS[form]), FORMULA, treatment="t")
    assert_same(sample, prepare(table(), FORMULA, treatment="t"), atol=0)
    assert sample.warnings == ()


@pytest.mark.parametrize(
    "suffix", [".dta", ".sav", ".zsav", ".sas7bdat", ".xpt", ".xlsx", ".parquet"]
)
def test_other_formats_give_the_same_sample(suffix, tmp_path):
    import pyreadstat

    writers = {
        ".dta": lambda t, path: t.to_stata(path, write_index=False, version=118),
        ".sav": pyreadstat.write_sav,
        ".zsav": lambda t, path: pyreadstat.write_sav(t, path, compress=True),
        ".sas7bdat": lambda t, path: pytest.importorskip("pyreadstat", "1.3.8").write_sas7bdat(
            t, path
        ),
        ".xpt": pyreadstat.write_xport,
        ".xlsx": lambda t, path: t.to_excel(path, index=False, startrow=2, startcol=1),
        ".parquet": pd.DataFrame.to_parquet,
    }
    writers[suffix](table(), str(path := tmp_path / f"data{suffix}"))
    assert_same(prepare(path, FORMULA), prepare(table(), FORMULA))
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match=path.name):
        read(path)


def test_spss_labels_and_missing_codes(tmp_path):
    import pyreadstat

    data = table().fillna(-9).assign(g=[1, 2, 3] * 20, ill=[1, 1, 0] * 20, age=[*range(59), 98])
    labels = {
        "g": {1: "north", 2: "südost", 3: "west"},
        "t": {0: "usual care", 1: "drug"},
        "ill": {0: "well", 1: "ill"},
        "age": {98: "refused"},
    }
    path = tmp_path / "data.sav"
    pyreadstat.write_sav(data, str(path), variable_value_labels=labels, missing_ranges={"y": [-9]})
    sample = prepare(path, FORMULA, treatment="t")
    assert_same(sample, prepare(table(), FORMULA, treatment="t"))
    assert sample.labels == ("usual care", "drug")
    assert prepare(path, FORMULA, treatment="t", treated=0).labels == ("drug", "usual care")
    np.testing.assert_array_equal(prepare(path, "ill ~ x").y, data.ill)
    assert "98 = refused" in prepare(path, "y ~ age").warnings[0]
    assert list(read(path, labels=False).g) == list(data.g)
    assert read(path, na_values={"g": [3]}).g.isna().sum() == 20


def test_statas_lettered_missing_values(tmp_path):
    import pyreadstat

    data = table().assign(y=lambda t: t.y.astype(object).fillna("a"))
    options = {
        "missing_user_values": {"y": ["a"]},
        "variable_value_labels": {"y": {"a": "refused"}},
    }
    pyreadstat.write_dta(data, str(tmp_path / "data.dta"), **options)
    assert_same(prepare(tmp_path / "data.dta", FORMULA), prepare(table(), FORMULA))


def test_worksheets_and_their_errors(tmp_path):
    path = tmp_path / "data.xlsx"
    with pd.ExcelWriter(path) as book:
        table().to_excel(book, sheet_name="clean", index=False)
        table().to_excel(book, sheet_name="broken", index=False, na_rep="#DIV/0!")
    assert "sheet 'clean'" in prepare(path, FORMULA).notes[0]
    with pytest.raises(InputError, match="#DIV/0!"):
        prepare(read(path, sheet="broken"), FORMULA)
    with pytest.raises(InputError, match="Did you mean 'clean'"):
        read(path, sheet="claen")


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}])
def test_a_stray_word_is_an_error_only_where_it_is_used(options, saved):
    path = saved(text(**options).replace(text(**options).splitlines()[3][:4], "oops", 1))
    with pytest.raises(InputError, match=r"'y'.*row 3\): 'oops"):
        prepare(path, FORMULA)
    with pytest.raises(InputError, match=r"'y'.*row 3\): 'oops"):
        prepare(path, "x ~ y", missing_covariates="drop")
    assert prepare(path, "x ~ z").n == 60


@pytest.mark.parametrize("level", ["None", "NA"])
def test_none_and_na_stay_levels_of_text(level, saved):
    path = saved(text().replace("west", level))
    sample = prepare(path, FORMULA)
    assert level in sample.covariates[0].levels
    assert bool(sample.warnings) == (level == "NA")
    assert read(path, na_values=[level]).g.isna().sum() == 20


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('a,b\n"1,234.5",1\n"2,000",2', [1234.5, 2000]),
        ("a;b\n1.234,5;1\n2.000;2", [1234.5, 2000]),
        ("a;b\n1.234;0,5\n2.000;2", [1234, 2000]),
        ("a;b\n1,234;1\n2,000;2", [1.234, 2]),
        ("a,b\n1.234,1\n2.000,2", [1.234, 2]),
        ("a,b\n1_2,1\n3_4,2", ["1_2", "3_4"]),
        ("a,b\n9007199254740993,1\n1,2", [9007199254740993, 1]),
        ("a,b\nyes,1\nNA,2\nno,3", ["yes", "gap", "no"]),
        ('a,b\n"two\nlines",1\n5" tall,2', ["two\nlines", '5" tall']),
        ("a\n1\n\n3\n", [1, "gap", 3]),
        ("a,2019,2020\n1,2,3\n4,5,6", [1, 4]),
        (",a\n0,x\n1,y", ["x", "y"]),
        ("b,a\nx,\ny,z", ["gap", "z"]),
    ],
)
def test_cells_are_read_as_meant(content, expected, saved):
    assert ["gap" if pd.isna(cell) else cell for cell in read(saved(content)).a] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "0 rows"),
        ("a,b\né,1\nü,2\n".encode() + b"\xe9,3\n", "UTF-8 but for a byte on line 4"),
        ("1,2\n3,4\n", "No row of column names"),
        ("1.5,north,2\n3.5,west,4\n", "No row of column names"),
        ("a,b,c\n1,2,3\n4,5\n", "Line 3 has 2 cells"),
        ("a,b\n1,2\n4,5,6\n7,8", "Line 3 has 3 cells"),
        ('a,b\n1,"x\n2,y\n3,z\n', "line 2 has a quote"),
        ('a,b\n1,"x\n2,"y"\n3,z\n', "line 2 has a quote"),
        ('a,b\n"1,234",1\n"2,000",2', "'1,234' in column 'a' is ambiguous"),
        ("a;b\n1.234;1\n2.000;2", "ambiguous"),
        ("a,b\nx,1\ny,2\nTotal,3", "summary"),
        ("a,b\nnor\0th,2\n", "NUL"),
        (b"a,b\n\x81\x00\xff,2\n" * 9, "not text"),
    ],
)
def test_unclear_files_are_explained(content, message, saved):
    with pytest.raises(InputError, match=message):
        read(saved(content))


def test_options_settle_what_is_unclear(saved):
    path = saved("заголовок\n1:2\n1.234:ж\n".encode("cp1251"))
    found = read(path, encoding="cp1251", delimiter=":", decimal=",", header=2)
    assert found.to_dict("list") == {"1": [1234], "2": ["ж"]}
    with pytest.raises(InputError, match="`sheet` does not apply"):
        read(path, sheet="one")


def test_odd_names_and_options(saved, monkeypatch):
    monkeypatch.chdir(saved(FORMS["tabs"], "~copy of data.txt").parent)
    assert read("~copy of data.txt", delimiter="\\t").shape == table().shape
    for options in ({"delimiter": 9}, {"labels": "no"}):
        with pytest.raises(InputError, match=f"`{next(iter(options))}` is"):
            read("~copy of data.txt", **options)
    with pytest.raises(InputError, match="saved fit"):
        read(saved(b"\x89HDF", "fit.nc"))


def test_only_local_files_are_read(saved, tmp_path):
    for path, message in (
        (saved(text()).as_uri(), "only local files"),
        (tmp_path / "dta.csv", "Did you mean 'data.csv'"),
        (tmp_path, "folder"),
    ):
        with pytest.raises(InputError, match=message):
            read(path)


@pytest.mark.parametrize(
    ("limit", "value"),
    [("ROWS", 59), ("COLUMNS", 4), ("FILE_BYTES", 1000), ("LINE_CHARACTERS", 20)],
)
def test_limits_hold_for_compressed_files_too(limit, value, saved, monkeypatch):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(InputError, match=f"{value:,}"):
        read(saved(FORMS["gzip"], "data.csv.gz"))


def test_damaged_text_gives_a_table_or_an_input_error(saved):
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(400):
        form = FORMS[rng.choice(list(FORMS))]
        content = bytearray(
            (form.encode() if isinstance(form, str) else form)[: rng.integers(1, 200)]
        )
        for place in rng.integers(len(content), size=rng.integers(4)):
            content[place] = rng.choice(list(b'",;\t\n\r.e-# \x00\xff1'))
        try:
            outcomes.add(len(read(saved(bytes(content)))) > 0)
        except InputError as error:
            outcomes.add("refused")
            # Any other cause is a fault of the parser that the last resort has caught.
            assert error.__cause__ is None or content.startswith(b"\x1f\x8b"), content
    assert outcomes == {True, "refused"}


def test_the_quick_route_reads_what_the_general_one_does(saved, monkeypatch):
    kinds = [
        ["1", "-2", " 3 ", "+4", "007", '"5"', "", "NA"],
        ["0.1", "1.234", "1e3", ".5", "2.", "0.30000000000000004", "1", "", "NA", "inf", "N/A"],
        ["a", " b", '"c,d"', '"e""f"', "é", "", "NA", "None", "Total", '""', "# g"],
        ["True", "false", "TRUE", ""],
        ["9007199254740993", "1", "99999999999999999999", "-9223372036854775808", ""],
    ]
    odd = [
        '"',
        '"1,5"',
        '"1,234"',
        "1_2",
        "0x1F",
        "\ufeff1",
        "1\x1a",
        ' "a"',
        "\n",
        ",",
        "nan",
        " ",
    ]
    rng, quick, taken = np.random.default_rng(0), delimited._shortcut, []

    def outcome(path, shortcut):
        monkeypatch.setattr(delimited, "_shortcut", shortcut)
        try:
            frame = read(path)
        except InputError as error:
            return str(error)
        return repr(frame.astype(object).to_numpy().tolist()), [*frame.dtypes.items()], frame.attrs

    def watched(*arguments):
        taken.append(quick(*arguments))
        return taken[-1]

    for _ in range(300):
        pools = [kinds[k] for k in rng.integers(len(kinds), size=3)]
        rows = [
            ",".join(rng.choice(odd if rng.random() < 0.05 else pool) for pool in pools)
            for _ in range(rng.integers(1, 5))
        ]
        header = rng.choice(["a,b,c", ",b,c", "title\na,b,c", '"a\nz",b,c', "a,b,"])
        path = saved("\n".join([header, *rows]) + "\n" * rng.integers(3))
        assert outcome(path, watched) == outcome(path, lambda *_: None), path.read_bytes()
    assert 100 < sum(columns is not None for columns in taken) < len(taken)


@given(
    st.lists(
        st.tuples(st.floats(allow_infinity=False), st.text('ab,;"\t\n é', max_size=6)),
        min_size=1,
        max_size=8,
    ),
    st.sampled_from([(",", "."), ("\t", "."), (";", ",")]),
)
def test_what_pandas_writes_is_read_back(tmp_path_factory, rows, dialect):
    data = pd.DataFrame(
        [(0.5, "x"), *((number, f"x{word}x") for number, word in rows)], columns=["a", "b"]
    )
    path = tmp_path_factory.mktemp("csv") / "data.csv"
    data.to_csv(path, index=False, sep=dialect[0], decimal=dialect[1])
    pd.testing.assert_frame_equal(read(path), data, check_exact=True)

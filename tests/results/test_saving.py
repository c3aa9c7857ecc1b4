import json
from dataclasses import fields

import h5py
import numpy as np
import pandas as pd
import pytest

import bayes_dr as bd
from bayes_dr.storage import netcdf
from bayes_dr.storage.schema import SCHEMA
from tests.populations import FORMULA, nonresponse, trial, with_family
from tests.results.make_fixtures import FOLDER, SHORT, fingerprint

FITS = {
    "bootstrap": lambda: bd.mean(
        nonresponse(80), FORMULA, method="wls(se=bootstrap, resamples=30)", clip=(0.1, 0.9)
    ),
    "arms": lambda: bd.effect(
        trial(150, arms=3), "y ~ a * x1", treatment="a", method="bayes-dr", **SHORT
    ),
    "spline": lambda: bd.mean(
        nonresponse(80), FORMULA, method="bayes-spline", link="robit", **SHORT
    ),
    "flex": lambda: bd.effect(trial(80), FORMULA, treatment="a", **SHORT),
    "flex-binary": lambda: bd.mean(
        with_family(nonresponse(80), "bernoulli"), FORMULA, family="bernoulli", **SHORT
    ),
}


@pytest.fixture
def path(tmp_path):
    bd.mean(nonresponse(80), FORMULA, method="ols").save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_a_loaded_fit_says_what_the_fit_said(name, tmp_path):
    fit = FITS[name]()
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.summary() == fit.summary()
    np.testing.assert_allclose(fingerprint(loaded), fingerprint(fit), rtol=1e-12)
    assert str(loaded.sensitivity(1)) == str(fit.sensitivity(1))
    assert str(loaded.diagnostics()) == str(fit.diagnostics())
    pictures = []
    for each in fit, loaded:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        canvas = FigureCanvasAgg(Figure(dpi=30))
        each.plot("overlap", canvas.figure.subplots())
        pictures.append(canvas.print_to_buffer())
    assert pictures[0] == pictures[1]


@pytest.mark.parametrize(
    "file", sorted(FOLDER.glob("*/*.nc")), ids=lambda file: f"{file.parent.name}-{file.stem}"
)
def test_files_of_every_released_format_still_open(file):
    expected = json.loads(file.with_name("expected.json").read_text(encoding="utf-8"))
    fit, name = bd.load(file), file.stem
    np.testing.assert_allclose(fingerprint(fit), expected[name], rtol=1e-6)
    assert fit.method in fit.summary()
    assert str(fit.diagnostics())
    if name not in ("survey", "bootstrap"):
        assert fit.idata.posterior.sizes["draw"] == SHORT["draws"]
    if name not in ("survey", "bootstrap", "population", "censored", "shares"):
        assert fit.imputations(1)[0].y.notna().all()


def test_the_subgroups_of_an_earlier_format_depart_from_their_saved_values():
    fit = bd.load(FOLDER / "format-3" / "imputed.nc")
    numbers = ["estimate", "se", "low", "high"]
    np.testing.assert_allclose(fit.sensitivity(0).tidy()[numbers][1:], fit.groups()[numbers])
    assert fit.hypothesis(lambda q: q["population[g=a]"] - q["population[g=b]"])["se"].item() > 0
    with pytest.raises(bd.InputError, match="saved without the covariance"):
        fit.hypothesis(lambda q: q["population[g=a]"] - q["population"])


def test_the_users_table_survives(tmp_path):
    table = nonresponse(6 * 5).assign(
        text=["é", None, "=1"] * 10,
        level=pd.Categorical(["b", "a", None] * 10, ["b", "a", "c"], ordered=True),
        count=pd.array([2**60 + 1, None, 3] * 10, dtype="Int64"),
        flag=pd.array([True, None, False] * 10, dtype="boolean"),
        day=pd.to_datetime(["2020-01-02", None, "1999-12-31"] * 10),
        small=np.float32(0.1),
    )
    table[5] = 1
    table.index = pd.MultiIndex.from_product([list("abc"), range(10)], names=["k", None])
    fit = bd.mean(table, FORMULA, method="bayes-linear", **SHORT)
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc").imputations(2)[1]
    pd.testing.assert_frame_equal(
        loaded.fillna({"text": ""}), fit.imputations(2)[1].fillna({"text": ""})
    )


def test_xarray_reads_the_draws():
    import xarray as xr

    path = FOLDER / "format-1" / "spline.nc"
    with xr.open_dataset(path, group="posterior", engine="h5netcdf") as posterior:
        assert posterior["value"].dims == ("chain", "draw", "quantity")
        assert posterior["value"].sel(quantity="ate").mean() == pytest.approx(
            bd.load(path).estimate
        )


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    before = path.read_bytes()
    monkeypatch.setattr(netcdf, "_write", lambda *arguments: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        bd.load(path).save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("share", [0.01, 0.5, 0.999])
def test_a_truncated_file_is_refused(path, share):
    whole = path.read_bytes()
    path.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(bd.InputError, match="cut short"):
        bd.load(path)


def test_a_changed_byte_is_noticed(path):
    with h5py.File(path) as file:
        offset = file["arrays/y_0"].id.get_chunk_info(0).byte_offset
    damaged = bytearray(path.read_bytes())
    damaged[offset + 40] ^= 1
    path.write_bytes(damaged)
    with pytest.raises(bd.InputError, match="damaged"):
        bd.load(path)


def test_a_later_format_is_refused(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(bd.InputError, match=r"format 99.*later release"):
        bd.load(path)


def test_other_files_are_refused(path):
    h5py.File(path, "w").close()
    with pytest.raises(bd.InputError, match="not a saved fit"):
        bd.load(path)
    path.write_text("y,x\n1,2\n")
    with pytest.raises(bd.InputError, match="not a saved fit"):
        bd.load(path)


def test_only_registered_records_are_built(path):
    with h5py.File(path, "r+") as file:
        text = file["contents"][...].tobytes().replace(b'"design"', b'"fractions:Fraction"')
        del file["contents"]
        file["contents"] = np.frombuffer(text, np.uint8)
    with pytest.raises(bd.InputError, match="fractions:Fraction"):
        bd.load(path)


def test_links_to_other_files_are_not_followed(path):
    other = path.with_name("other.nc")
    other.write_bytes(path.read_bytes())
    with h5py.File(path, "r+") as file:
        del file["arrays"]
        file["arrays"] = h5py.ExternalLink(str(other), "arrays")
    with pytest.raises(bd.InputError, match="damaged"):
        bd.load(path)


@pytest.mark.parametrize("name", SCHEMA)
def test_the_schema_has_every_field_of_its_classes(name):
    record = SCHEMA[name]
    assert {*record.attributes.values()} == {field.name for field in fields(record.kind)}


@pytest.mark.parametrize("kind", ["bool", "int8", "uint64", "float", "double", "string"])
def test_an_arrow_column_keeps_its_values_and_its_gaps(kind, tmp_path):
    values = {"bool": [True, None, False], "string": ["a", None, ""]}.get(kind, [1, None, 0]) * 20
    table = bd.kang_schafer(60, random_seed=1).assign(a=pd.array(values, dtype=f"{kind}[pyarrow]"))
    bd.mean(table, "y ~ z1", method="ols").save(tmp_path / "fit.nc")
    kept = bd.load(tmp_path / "fit.nc")._analysis.sample.table["a"]
    assert [None if pd.isna(cell) else cell for cell in kept] == values

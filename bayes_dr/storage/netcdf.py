"""Saved fits: one NetCDF-4 file, which holds numbers and text and nothing that could be run."""

import json
import os
from functools import cache
from typing import Any

import numpy as np

from bayes_dr import __version__
from bayes_dr.core.quantities import quantities
from bayes_dr.errors import InputError
from bayes_dr.fitting import Analysis
from bayes_dr.io import limits
from bayes_dr.io.read.files import local_file
from bayes_dr.output import write_atomically
from bayes_dr.storage import format1, format3
from bayes_dr.storage.records import Encoder, build, decode

FORMAT = "bayes-dr fit"
FORMAT_VERSION = 5
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SMALL, _LARGE = 8192, 10_000_000  # bytes in an array


def save(analysis: Analysis, path: str | os.PathLike[str]) -> None:
    """Write a fit, whole or not at all."""
    import h5netcdf
    import h5py

    encoder = Encoder()
    encoder.encode(analysis)
    booleans = [name for name, array in encoder.arrays.items() if array.dtype == bool]
    shapes = {name: array.shape for name, array in encoder.arrays.items()}
    contents = {"records": encoder.records, "shapes": shapes, "booleans": booleans}
    groups = {
        "/": {"contents": np.frombuffer(json.dumps(contents).encode("utf-8"), np.uint8)},
        "/arrays": {name: _storable(array) for name, array in encoder.arrays.items() if array.size},
    }
    with write_atomically(path) as temporary:
        with h5netcdf.File(temporary, "w") as file:
            file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, written_by=__version__)
            for name, arrays in groups.items():
                group = file if name == "/" else file.create_group(name)
                for array in arrays.values():
                    axes = _dimensions(array).items()
                    group.dimensions.update({k: n for k, n in axes if k not in group.dimensions})
            if analysis.fit.posterior is not None:
                _write_posterior(file.create_group("posterior"), analysis)
        # h5netcdf would take milliseconds over each of what may be thousands of arrays.
        with h5py.File(temporary, "r+") as file:
            for name, arrays in groups.items():
                _write(file[name], arrays)


def load(path: str | os.PathLike[str]) -> Analysis:
    """Read a fit that `save` wrote."""
    import h5py

    source = local_file(path, limit=False)
    try:
        with source.open("rb") as stream:
            if stream.read(len(_SIGNATURE)) != _SIGNATURE:
                raise _not_a_fit(path)
        with h5py.File(source, "r") as file:
            version = _version(path, file.attrs)
            budget = [max(limits.FILE_BYTES, 4 * source.stat().st_size)]
            contents = json.loads(_read(file, ["contents"], budget).tobytes())

            @cache
            def array(name: str) -> np.ndarray:
                shape = contents["shapes"][name]
                values = np.empty(0) if 0 in shape else _read(file, ["arrays", name], budget)
                values = values.astype(bool) if name in contents["booleans"] else values
                return values.reshape(shape)

            records = contents["records"]
            if version == 1:
                records = format1.upgrade(records, array)
            analysis = decode(records, array, format3.upgrade if version <= 3 else build)
        quantities(analysis.sample, analysis.settings, analysis.fit)
    except InputError:
        raise
    except Exception as error:  # whatever fails here, the cause is in the file
        raise InputError(
            f"Cannot load {path}: it is cut short or damaged ({str(error)[:200]}). "
            "Copy it again, or save the fit again."
        ) from error
    return analysis


def _storable(array: np.ndarray) -> np.ndarray:
    """Return an array with an axis or more, and a type that NetCDF has."""
    values = np.atleast_1d(array)
    if values.dtype in (bool, np.float16):
        return values.astype(np.int8 if values.dtype == bool else np.float32)
    return values


def _dimensions(array: np.ndarray) -> dict[str, int]:
    """Return the name and the size of each axis. Arrays of like shape share them."""
    return {f"axis{axis}_of_{size}": size for axis, size in enumerate(array.shape)}


def _compresses(array: np.ndarray) -> bool:
    """Return whether an array is worth packing. Indicators and codes are, and draws are not."""
    if array.dtype.kind != "f":
        return array.nbytes > _SMALL
    some = array.flat[: _SMALL // array.itemsize]
    return _SMALL < array.nbytes < _LARGE and len(np.unique(some)) < len(some) / 2


def _write(group: Any, arrays: dict[str, np.ndarray]) -> None:
    """Write arrays, with checksums, to an HDF5 group that has their NetCDF dimensions."""
    from h5py import h5ds

    dimensions = {name: group[name].id for name in group}
    for name, array in arrays.items():
        packing = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
        packing = packing if _compresses(array) else {}
        chunks = array.shape if array.nbytes < _LARGE else True
        written = group.create_dataset(name, data=array, chunks=chunks, fletcher32=True, **packing)
        for axis, dimension in enumerate(_dimensions(array)):
            h5ds.attach_scale(written.id, dimensions[dimension], axis)


def _write_posterior(group: Any, analysis: Analysis) -> None:
    """Write the draws of the reported quantities for other programs. `load` does not use them."""
    import h5py

    rows = quantities(analysis.sample, analysis.settings, analysis.fit)
    draws = np.column_stack([row.draws for row in rows if row.draws is not None])
    draws = draws.reshape(analysis.settings.chains, -1, len(rows))
    group.dimensions.update(zip(("chain", "draw", "quantity"), draws.shape, strict=True))
    names = np.array([row.name.replace("\0", "") for row in rows], dtype=object)
    group.create_variable("quantity", ("quantity",), h5py.string_dtype())[:] = names
    group.create_variable("value", ("chain", "draw", "quantity"), data=draws)


def _read(file: Any, names: list[str], budget: list[int]) -> np.ndarray:
    """Return a numeric array that is stored in this very file, if there is room for it."""
    import h5py

    node = file
    for name in names:
        if "/" in name or not isinstance(node.get(name, getlink=True), h5py.HardLink):
            raise ValueError(f"{name!r} is absent")
        node = node[name]
    if node.is_virtual or node.external or node.dtype.kind not in "iuf":
        raise ValueError(f"{names[-1]!r} is not an array of numbers in this file")
    budget[0] -= node.nbytes
    if budget[0] < 0:
        raise ValueError("its arrays unpack to far more than its size")
    return node[...]


def _not_a_fit(path: object) -> InputError:
    return InputError(f"{path} is not a saved fit. Open a file that Result.save wrote.")


def _version(path: object, attributes: Any) -> int:
    if str(attributes.get("format")) != FORMAT:
        raise _not_a_fit(path)
    if (version := int(np.ravel(attributes["format_version"])[0])) > FORMAT_VERSION:
        raise InputError(
            f"{path} is in format {version}, and this bayes_dr ({__version__}) reads up to format "
            f"{FORMAT_VERSION}. Install a later release to open it."
        )
    return version

"""HDF5 and NetCDF-4, and the HDF5 inside MATLAB v7.3 files."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.io import limits
from napari_cqm.io.attributes import plain_name, text_of
from napari_cqm.io.facts import Found
from napari_cqm.io.stored import Box, RawArray, StoredArray
from napari_cqm.io.variables import Variable, find_cube
from napari_cqm.sources import Array

_LONGEST_TEXT = 2**16
# What a group's attributes may say about the arrays in it.
_INHERITED = ("wavelength", "fwhm", "bbl", "dataignorevalue", "reflectancescalefactor", "mapinfo")
_NETCDF_PLACEHOLDER = "This is a netCDF dimension but not a netCDF variable"


def read(path: Path, variable: str | None) -> Found:
    with _open(path) as file:
        variables = [_variable(path, name, dataset) for name, dataset in _datasets(path, file)]
    from_matlab = any("MATLAB_class" in each.attributes for each in variables)
    return find_cube(path, variables, variable, -1 if from_matlab else None)


def _open(path: Path) -> Any:
    try:
        # Locks fail on many network drives, and reading needs none.
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        # HDF5 insists on the settings of any handle that this process already has.
        if "locking" not in str(error):
            raise
        return h5py.File(path, "r")


def _datasets(path: Path, file: Any) -> Iterator[tuple[str, Any]]:
    """Every dataset, without following links into other files."""
    groups, seen, count = [("", file)], {file.id}, 0
    while groups:
        prefix, group = groups.pop(0)
        for name in group:
            # MATLAB keeps the contents of cells under #refs#.
            if name[:1] == "#" or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                continue
            if (count := count + 1) > limits.VARIABLES:
                raise CqmError(f"{path} has more than {limits.VARIABLES:,} entries, the limit.")
            entry = group[name]
            if isinstance(entry, h5py.Dataset):
                if _NETCDF_PLACEHOLDER not in (text_of(_attributes(entry).get("NAME")) or ""):
                    yield prefix + name, entry
            elif isinstance(entry, h5py.Group) and entry.id not in seen:
                seen.add(entry.id)
                groups.append((f"{prefix}{name}/", entry))


def _attributes(entry: Any) -> dict[str, Any]:
    attributes = {}
    for key in entry.attrs:
        try:
            attributes[key] = entry.attrs[key]
        except (OSError, TypeError):
            continue  # A type with no NumPy equivalent cannot be one that we look for.
    return attributes


def _variable(path: Path, name: str, dataset: Any) -> Variable:
    attributes = _attributes(dataset)
    matlab_class = text_of(attributes.get("MATLAB_class"))
    shape = tuple(dataset.shape or ())[:: -1 if matlab_class else 1]
    if "MATLAB_empty" in attributes or dataset.shape is None:
        return Variable(name, (0,), matlab_class or "empty", attributes=attributes)
    if dataset.dtype.kind not in "biuf" or matlab_class == "char":
        is_complex = dataset.dtype.names == ("real", "imag")
        kind = "complex" if is_complex else matlab_class or dataset.dtype.name
        return Variable(name, shape, kind, None, attributes, text=_text(dataset, matlab_class))
    names: list[str] = []
    if len(shape) > 1:
        for group in (dataset.parent, dataset.file):
            shared = _attributes(group).items()
            attributes = {
                k: v for k, v in shared if plain_name(k).startswith(_INHERITED)
            } | attributes
        names = _axis_names(dataset, attributes)
    if "_FillValue" in attributes and text_of(attributes.get("_Unsigned")) == "true":
        attributes["_FillValue"] = np.ravel(attributes["_FillValue"]).view(_dtype(dataset))
    kind = "bool" if matlab_class == "logical" else dataset.dtype.name
    opener = partial(_array, path, name, reverse=bool(matlab_class))
    return Variable(name, shape, kind, opener, attributes, names)


def _text(dataset: Any, matlab_class: str | None) -> str | None:
    if matlab_class == "char" and dataset.size <= _LONGEST_TEXT:
        return "".join(map(chr, np.ravel(dataset[()])))
    is_text = h5py.check_string_dtype(dataset.dtype) and dataset.dtype.itemsize <= _LONGEST_TEXT
    return text_of(dataset[()]) if is_text and dataset.size == 1 else None


def _axis_names(dataset: Any, attributes: dict[str, Any]) -> list[str]:
    if "DIMENSION_LIST" in attributes:
        return [
            dataset.file[scales[0]].name.rpartition("/")[2] if len(scales) else ""
            for scales in attributes["DIMENSION_LIST"]
        ]
    for key, value in attributes.items():
        if plain_name(key) in ("dimensionlabels", "axes", "dims", "dimensions"):
            if (text := text_of(value)) is not None:
                return [part.strip() for part in text.split(",")] if "," in text else list(text)
            return [text_of(label) or "" for label in np.ravel(value)]
    return []


def _dtype(dataset: Any) -> np.dtype[Any]:
    # Classic NetCDF has only signed types, and marks the ones that are meant as unsigned.
    unsigned = text_of(dataset.attrs.get("_Unsigned")) == "true"
    code: str = dataset.dtype.str
    return np.dtype(code.replace("i", "u") if unsigned else code)


def _array(path: Path, name: str, reverse: bool) -> StoredArray:
    with _open(path) as file:
        dataset = file[name]
        if dataset.external:
            raise CqmError(f"{name} in {path} keeps its values in another file. Open that one.")
        shape, dtype = dataset.shape or (1,), _dtype(dataset)
        offset = dataset.id.get_offset()
        plain = dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
        if offset is not None and plain and dataset.id.get_storage_size() == dataset.nbytes:
            return RawArray(path, shape[:: -1 if reverse else 1], dtype, offset, fortran=reverse)
        settings = dataset.id.get_create_plist()
        filters = [settings.get_filter(index) for index in range(settings.get_nfilters())]
        for code, _, _, label in filters:
            if not h5py.h5z.filter_avail(code):
                raise CqmError(
                    f"{name} in {path} is packed with the filter {text_of(label) or code}, which "
                    "is not installed. Import hdf5plugin first, or save it with gzip."
                )
        return _Dataset(path, name, shape, dtype, dataset.chunks, reverse)


class _Dataset(StoredArray):
    """`reverse` turns the axes around, which undoes the way MATLAB writes them."""

    def __init__(
        self,
        path: Path,
        name: str,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        chunks: tuple[int, ...] | None,
        reverse: bool,
    ) -> None:
        self._name, self._step = name, -1 if reverse else 1
        super().__init__(path, shape[:: self._step], dtype, chunks and chunks[:: self._step])
        self.fastest_axis = 0 if reverse else len(shape) - 1

    def _read(self, box: Box) -> Array:
        with _open(self.path) as file:
            dataset = file[self._name]
            values = np.atleast_1d(dataset[box[:: self._step] if dataset.shape else ()])
        return np.asarray(values.T if self._step < 0 else values).view(self.dtype)

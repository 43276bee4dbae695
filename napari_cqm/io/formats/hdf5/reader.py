"""HDF5 and NetCDF-4, and the HDF5 inside MATLAB v7.3 files."""

import re
from collections import deque
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import h5py
import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.io.conventions.attributes import plain_name, shared_attributes, text_of
from napari_cqm.io.conventions.cf import declared_dtype, with_default_fill
from napari_cqm.io.conventions.coordinates import Variable
from napari_cqm.io.conventions.metadata import ReadResult
from napari_cqm.io.conventions.variables import element_name, find_cube
from napari_cqm.io.files import limits
from napari_cqm.io.files.stored import Box, RawArray, Stamp, StoredArray
from napari_cqm.io.formats.hdf5.products import with_product_metadata
from napari_cqm.sources import Array

#: The path to an entry: names in groups, and indices in MATLAB's arrays of references. Asking HDF5
#: for the name behind a reference would search the whole file.
_Route: TypeAlias = tuple[str | int, ...]
#: An entry to visit: its name, its route, its parent, and how many elements surround it.
_Step: TypeAlias = tuple[str, _Route, Any, int]

_LONGEST_TEXT = 2**16
_NETCDF_PLACEHOLDER = "This is a netCDF dimension but not a netCDF variable"


def read(path: Path, variable: str | None) -> ReadResult:
    with _open(path) as file:
        entries = list(_datasets(path, file))
        marks = ("_NCProperties", "_Netcdf4Dimid", "_Netcdf4Coordinates")
        groups = [file, *(dataset for _, _, dataset in entries if dataset is not None)]
        is_netcdf = any(mark in each.attrs for each in groups for mark in marks)
        variables, seen = [], set()
        for name, route, dataset in entries:
            if dataset is None:
                variables.append(Variable(name, (), "link to something that is missing"))
            elif _NETCDF_PLACEHOLDER not in (text_of(_attributes(dataset).get("NAME")) or ""):
                own = _variable(path, name, route, dataset, is_netcdf)
                own.is_alias = dataset.id in seen
                seen.add(dataset.id)
                variables += with_product_metadata(own, dataset)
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


def _datasets(path: Path, file: Any) -> Iterator[tuple[str, _Route, Any]]:
    """Every dataset, and None for a broken link. Datasets behind links come last."""
    waiting: deque[_Step] = deque([("", (), file, 1)])
    links: deque[_Step] = deque()
    seen, count = set(), 0
    while waiting or links:
        name, route, parent, elements = (waiting or links).popleft()
        try:
            entry = _follow(parent, route[-1:])
        except (KeyError, RuntimeError):
            if not _is_link(parent, route[-1]):
                raise
            yield name, route, None
            continue
        inside = _members(name, entry) or _elements(name, entry, limits.ELEMENTS // elements)
        if inside and entry.id not in seen:
            seen.add(entry.id)
            if (count := count + len(inside)) > limits.VARIABLES:
                raise CqmError(f"{path} has more than {limits.VARIABLES:,} entries, the limit.")
            elements *= 1 if isinstance(entry, h5py.Group) else len(inside)
            for label, step in inside:
                queue = links if _is_link(entry, step) else waiting
                queue.append((label, (*route, step), entry, elements))
        if isinstance(entry, h5py.Dataset):
            yield name, route, entry


def _is_link(group: Any, key: str | int) -> bool:
    return isinstance(key, str) and not isinstance(group.get(key, getlink=True), h5py.HardLink)


def _members(name: str, entry: Any) -> list[tuple[str, str | int]]:
    """The full name and the key of each entry in a group."""
    keys = entry if isinstance(entry, h5py.Group) else ()
    # MATLAB keeps what its references point to under #refs#.
    return [(f"{name}/{key}".lstrip("/"), key) for key in keys if key[:1] != "#"]


def _elements(name: str, entry: Any, most: int) -> list[tuple[str, str | int]]:
    """The name and place of each element in a MATLAB cell, or in one field of a struct array."""
    if not isinstance(entry, h5py.Dataset) or h5py.check_ref_dtype(entry.dtype) is None:
        return []
    places = range(entry.size if entry.shape and entry.size <= most else 0)
    if text_of(entry.attrs.get("MATLAB_class")) == "cell":
        return [(element_name(name, place, len(places)), place) for place in places]
    if places and text_of(entry.parent.attrs.get("MATLAB_class")) == "struct":
        struct, _, member = name.rpartition("/")
        return [(element_name(struct, place, len(places), member), place) for place in places]
    return []


def _follow(entry: Any, route: _Route) -> Any:
    for step in route:
        if isinstance(step, str):
            entry = entry[step]
        else:
            entry = entry.file[entry[np.unravel_index(step, entry.shape)]]
    return entry


def _attributes(entry: Any) -> dict[str, Any]:
    attributes = {}
    for key in entry.attrs:
        try:
            attributes[key] = entry.attrs[key]
        except (OSError, TypeError):
            continue  # A type with no NumPy equivalent cannot be one that we look for.
    return attributes


def _variable(path: Path, name: str, route: _Route, dataset: Any, is_netcdf: bool) -> Variable:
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
    scales: list[str] = []
    if all(isinstance(step, str) for step in route):
        for group in (dataset.parent, dataset.file) if len(shape) > 1 else ():
            attributes = shared_attributes(_attributes(group)) | attributes
        scales = _scales(dataset, attributes)
        names = _axis_names(name, attributes, scales)
    if is_netcdf:
        attributes = with_default_fill(attributes, dataset.dtype)
    kind = "bool" if matlab_class == "logical" else dataset.dtype.name
    opener = partial(_array, path, name, route, reverse=bool(matlab_class))
    return Variable(name, shape, kind, opener, attributes, names, scales=scales)


def _text(dataset: Any, matlab_class: str | None) -> str | None:
    if matlab_class == "char" and dataset.size <= _LONGEST_TEXT:
        return "".join(map(chr, np.ravel(dataset[()])))
    is_text = h5py.check_string_dtype(dataset.dtype) and dataset.dtype.itemsize <= _LONGEST_TEXT
    return text_of(dataset[()]) if is_text and dataset.size == 1 else None


def _scales(dataset: Any, attributes: dict[str, Any]) -> list[str]:
    """The name of the dimension scale on each axis, or ""."""
    try:
        lists = attributes.get("DIMENSION_LIST", ())
        return [dataset.file[each[0]].name.lstrip("/") if len(each) else "" for each in lists]
    except (KeyError, ValueError, AttributeError):
        # A dataset that was copied from another file points to scales that stayed behind.
        return []


def _axis_names(name: str, attributes: dict[str, Any], scales: list[str]) -> list[str]:
    if text_of(attributes.get("CLASS")) == "DIMENSION_SCALE":
        scales = [name]
    names = [scale.rpartition("/")[2] for scale in scales]
    for key, value in attributes.items():
        if plain_name(key) in ("dimensionlabels", "axes", "dims", "dimensions"):
            if (text := text_of(value)) is None:
                labels = [text_of(label) or "" for label in np.ravel(value)]
            else:
                labels = re.split(r"\s*[,:]\s*", text) if re.search("[,:]", text) else list(text)
            if not names:
                return labels
            if len(labels) == len(names):
                return [label or own for label, own in zip(labels, names, strict=True)]
    return names


def _array(path: Path, name: str, route: _Route, reverse: bool) -> StoredArray:
    with _open(path) as file:
        dataset = _follow(file, route)
        if dataset.external:
            raise CqmError(f"{name} in {path} keeps its values in another file. Open that one.")
        # A link may lead into another file.
        holder = Path(dataset.file.filename).absolute()
        _check_virtual_sources(holder, name, dataset)
        shape, dtype = dataset.shape or (1,), declared_dtype(dataset.dtype, _attributes(dataset))
        offset = dataset.id.get_offset()
        plain = dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
        if offset is not None and plain and dataset.id.get_storage_size() == dataset.nbytes:
            raw = RawArray(holder, shape[:: -1 if reverse else 1], dtype, offset, fortran=reverse)
            raw.paths = tuple({holder, path})
            return raw
        settings = dataset.id.get_create_plist()
        filters = [settings.get_filter(index) for index in range(settings.get_nfilters())]
        for code, _, _, label in filters:
            if not h5py.h5z.filter_avail(code):
                raise CqmError(
                    f"{name} in {path} is compressed with the filter {text_of(label) or code}, "
                    "which is not installed. Import hdf5plugin first, or save it with gzip."
                )
        array = _Dataset(path, route, shape, dtype, dataset.chunks, reverse)
        array.paths, array.stamp = tuple({holder, path}), Stamp(holder)
        array.editable = dataset.is_virtual
        return array


def _check_virtual_sources(path: Path, name: str, dataset: Any) -> None:
    """HDF5 reads a missing part of a virtual dataset as zeros, and says nothing."""
    for part in dataset.virtual_sources() if dataset.is_virtual else ():
        source = Path(part.file_name)
        # "." is the file itself, and "%" begins a pattern for as many files as there are.
        places = (path.parent / source, path.parent / source.name, source)
        if "%" not in part.file_name and not any(place.exists() for place in places):
            raise CqmError(
                f"{name} in {path} takes its values from {source}, which is missing. Put it in "
                "the same folder."
            )


class _Dataset(StoredArray):
    """A dataset that h5py reads. `reverse` undoes MATLAB's reversed axis order."""

    def __init__(
        self,
        path: Path,
        route: _Route,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        chunks: tuple[int, ...] | None,
        reverse: bool,
    ) -> None:
        self._route, self._step = route, -1 if reverse else 1
        super().__init__(path, shape[:: self._step], dtype, chunks and chunks[:: self._step])
        self.fastest_axis = 0 if reverse else len(shape) - 1

    def _read(self, box: Box) -> Array:
        with _open(self.path) as file:
            dataset = _follow(file, self._route)
            values = np.atleast_1d(dataset[box[:: self._step] if dataset.shape else ()])
        return np.asarray(values.T if self._step < 0 else values).view(self.dtype)

"""Arrays in memory that carry attributes: xarray's, h5py's and Zarr's."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_cqm.errors import CqmError
from napari_cqm.io.conventions.cf import after_unpacking, meant_dtype, with_default_fill
from napari_cqm.io.conventions.coordinates import Variable, describe_variable
from napari_cqm.io.conventions.metadata import FileMetadata
from napari_cqm.io.files.stored import Axes
from napari_cqm.text import listed


def is_xarray(data: Any) -> bool:
    return hasattr(data, "dims") and hasattr(data, "coords")


def only_data_array(data: Any, name: str) -> Any:
    """An xarray Dataset's one cube; anything else as it is."""
    if not hasattr(data, "data_vars"):
        return data
    cubes = [each for each in data.data_vars.values() if each.ndim > 2]
    if len(cubes) != 1:
        raise CqmError(
            f"{name} is a Dataset of {listed(data.data_vars)}. Pass one of its variables."
        )
    return cubes[0]


def describe_array(data: Any, name: str) -> tuple[FileMetadata, Axes | None]:
    """What an array's attributes and coordinates say, by the rules that hold for files."""
    attributes = getattr(data, "attrs", None)
    if not isinstance(attributes, Mapping) or not isinstance(getattr(data, "dtype", 0), np.dtype):
        return FileMetadata(), None
    variables: list[Variable] = []
    if is_xarray(data):
        chosen = _variable("", data)
        variables = [_variable(str(key), each) for key, each in data.coords.items()]
    else:
        names = getattr(getattr(data, "metadata", None), "dimension_names", None)
        names = [str(each) for each in names or attributes.get("_ARRAY_DIMENSIONS", ())]
        chosen = Variable("", tuple(data.shape), "", None, dict(attributes), names)
    return describe_variable(chosen, meant_dtype(data.dtype, attributes), variables, name)


def _variable(name: str, array: Any) -> Variable:
    attributes, encoding = dict(array.attrs), array.encoding
    stored = np.dtype(encoding.get("dtype", array.dtype))
    # xarray leaves NetCDF's default fill in place.
    from_netcdf = "source" in encoding and "compressors" not in encoding
    if from_netcdf and "_FillValue" not in encoding and "_Unsigned" not in encoding:
        attributes = with_default_fill(attributes, stored)
    attributes = after_unpacking(attributes, encoding)
    if "grid_mapping" in encoding:
        attributes.setdefault("grid_mapping", encoding["grid_mapping"])
    is_list = bool(name) and array.ndim < 2 and array.dtype.kind in "iuf"
    names = [str(each) for each in array.dims]
    loaded = np.asarray(array) if is_list else None
    return Variable(
        name, tuple(array.shape), str(array.dtype), None, attributes, names, loaded=loaded
    )

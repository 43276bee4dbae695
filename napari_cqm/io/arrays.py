"""Cubes from NumPy, dask, xarray, h5py and Zarr arrays."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from napari_cqm.cube import Cube, replace_cube
from napari_cqm.errors import CqmError, collect_notes, warn
from napari_cqm.io.conventions.axes import band_position, cube_axes, suggests_bands_last
from napari_cqm.io.conventions.cf import declared_dtype, unpacked_attributes, with_default_fill
from napari_cqm.io.conventions.coordinates import Variable, describe_variable
from napari_cqm.io.conventions.gains import apply_gains
from napari_cqm.io.conventions.metadata import FileMetadata, make_cube
from napari_cqm.io.conventions.notes import with_notes
from napari_cqm.io.files.stored import Axes
from napari_cqm.metadata.position import without_position
from napari_cqm.notes import Note
from napari_cqm.sources import Array, source_of
from napari_cqm.sources.arrays import is_dask_array, is_picture
from napari_cqm.text import list_of
from napari_cqm.values.validity import float_dtype


def is_xarray(data: Any) -> bool:
    return hasattr(data, "dims") and hasattr(data, "coords")


def match_labels(array: Any, like: Any) -> Any:
    """A DataArray with its dimensions, and the entries along each, in the order of another's."""
    if not set(array.dims) <= set(like.dims):
        return array
    for name in set(array.dims).intersection(array.indexes, like.indexes):
        ours, theirs = array.indexes[name], like.indexes[name]
        if ours.is_unique and theirs.isin(ours).all():
            array = array if ours.equals(theirs) else array.sel({name: theirs})
        elif ours.dtype.kind == "f" and _is_falling(ours) != _is_falling(theirs):
            # Two programs round one grid's coordinates differently.
            array = array.isel({name: slice(None, None, -1)})
    return array.transpose(*(name for name in like.dims if name in array.dims))


def _is_falling(index: Any) -> bool:
    return len(index) > 1 and bool(index[0] > index[-1])


def only_data_array(data: Any, name: str) -> Any:
    """The only cube in an xarray Dataset. Any other object is returned as it is."""
    if not hasattr(data, "data_vars"):
        return data
    cubes = [each for each in data.data_vars.values() if each.ndim > 2]
    if len(cubes) != 1:
        raise CqmError(
            f"{name} is a Dataset of {list_of(data.data_vars)}. Pass one of its variables."
        )
    return cubes[0]


def describe_array(data: Any, name: str) -> tuple[FileMetadata, Axes | None]:
    """The metadata in an array's attributes and coordinates, read as a file's would be."""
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
    return describe_variable(chosen, declared_dtype(data.dtype, attributes), variables, name)


def _variable(name: str, array: Any) -> Variable:
    attributes, encoding = dict(array.attrs), array.encoding
    stored = np.dtype(encoding.get("dtype", array.dtype))
    # xarray leaves NetCDF's default fill in place.
    from_netcdf = "source" in encoding and "compressors" not in encoding
    if from_netcdf and "_FillValue" not in encoding and "_Unsigned" not in encoding:
        attributes = with_default_fill(attributes, stored)
    attributes = unpacked_attributes(attributes, encoding)
    if "grid_mapping" in encoding:
        attributes.setdefault("grid_mapping", encoding["grid_mapping"])
    is_list = bool(name) and array.ndim < 2 and array.dtype.kind in "iuf"
    names = [str(each) for each in array.dims]
    loaded = np.asarray(array) if is_list else None
    return Variable(
        name, tuple(array.shape), str(array.dtype), None, attributes, names, loaded=loaded
    )


def array_cube(
    data: Any,
    band_axis: int | None,
    rgb: bool | None,
    name: str,
    declared: FileMetadata,
    axes: Axes | None = None,
) -> Cube:
    """Wrap an array. `rgb` is None to go by its shape and type."""
    with collect_notes() as notes:
        cube = _build_cube(data, band_axis, rgb, name, declared, axes)
    return with_notes(cube, notes)


def _build_cube(
    data: Any,
    band_axis: int | None,
    rgb: bool | None,
    name: str,
    declared: FileMetadata,
    axes: Axes | None,
) -> Cube:
    array = real_array(data, name)
    if isinstance(attributes := getattr(data, "attrs", None), Mapping):
        meant = declared_dtype(array.dtype, attributes)
        array = array if meant == array.dtype else array.astype(meant)
    rendered = is_picture(array)
    kept = cube_axes(array.shape, name)
    position = None if band_axis is None else band_position(band_axis, array.shape, kept, name)
    if position is None and axes is not None and axes[0] in kept and len(kept) == 3:
        position = kept.index(axes[0])
    named = axes is not None and (
        len(kept) == 2 or axes[0] is None or kept[position or 0] == axes[0]
    )
    if not named:
        declared.flips, declared.extra = (False, False), without_position(declared.extra)
    elif axes is not None and axes[1] > axes[2]:
        array = array.swapaxes(axes[1], axes[2])
    if len(kept) < array.ndim:
        array = array[tuple(slice(None) if axis in kept else 0 for axis in range(array.ndim))]
    if array.ndim == 2:
        array, position = array[None], 0
    shape = tuple(array.shape)
    if rgb is None:
        rgb = position in (None, 2) and shape[2] == 3 and array.dtype == np.uint8
        rgb = (rgb and declared.wavelengths is None) or (rendered and position in (None, 2))
    if position is None:
        position = _default_axis(shape, rgb, declared, name)
    if position:
        array = np.moveaxis(array, position, 0)
    if rgb and array.shape[0] == 4:
        array = array[:3]
    if rgb:
        # Float pictures come as 0..1 and as 0..255, so their range is guessed as usual.
        declared = replace(declared, rgb=True, wavelengths=None, good_bands=None)
    cube = make_cube(source_of(array), declared, name, name)
    if "gains" in cube.metadata:
        return apply_gains(cube)
    return replace_cube(cube, rgb=True) if rgb and not cube.rgb else cube


def _default_axis(shape: tuple[int, ...], rgb: bool, declared: FileMetadata, name: str) -> int:
    if rgb:
        return 2 if shape[2] == 3 or (shape[2] == 4 and shape[0] != 3) else 0
    count = 0 if declared.wavelengths is None else int(np.size(declared.wavelengths))
    if shape.count(count) == 1:
        return shape.index(count)
    if suggests_bands_last(shape):
        warn(
            Note(
                f"{name} has shape {shape} and was read as (band, y, x).",
                "If its bands come last, pass band_axis=-1; if not, band_axis=0.",
                argument="band_axis",
            )
        )
    return 0


def real_array(data: Any, name: str) -> Any:
    """A NumPy or dask array of real numbers, with NaN where it was masked."""
    data = from_tensor(data.data if is_xarray(data) else data, name)
    if not (isinstance(data, np.ndarray) or is_dask_array(data)):
        if isinstance(getattr(data, "dtype", None), np.dtype) and np.ndim(data):
            import dask.array as da

            data = da.from_array(data, name=False)
        else:
            data = _to_numpy(data, name)
    if data.dtype.kind not in "biuf":
        raise CqmError(f"{name} holds {data.dtype} values; a cube needs real numbers.")
    if np.isnan(data.shape).any():
        raise CqmError(f"{name} has chunks of unknown size. Call compute_chunk_sizes() first.")
    if is_dask_array(data):
        if isinstance(data._meta, np.ma.MaskedArray):
            return data.map_blocks(
                _masked_to_nan, meta=np.empty((0,) * data.ndim, float_dtype(data.dtype))
            )
        return data
    if np.ma.is_masked(data):
        return _masked_to_nan(data)
    # A memory map keeps its class, which tells the source what file it reads.
    return data if isinstance(data, np.memmap) else np.asarray(data)


def from_tensor(data: Any, name: str) -> Any:
    """A PyTorch, CuPy or bfloat16 array as a NumPy array, and anything else as it is."""
    try:
        if hasattr(data, "detach") and hasattr(data, "numpy"):
            data = data.detach().cpu()
            data = data.to_dense() if "sparse" in str(getattr(data, "layout", "")) else data
            # NumPy has neither bfloat16 nor float8.
            return (data.float() if _is_exotic_float(data) else data).numpy()
        if hasattr(data, "__cuda_array_interface__") and hasattr(data, "get"):
            data = data.get()
        return np.asarray(data).astype(np.float32) if _is_exotic_float(data) else data
    except (TypeError, RuntimeError) as error:
        raise CqmError(f"{name} cannot be made into an array: {error}") from error


def _is_exotic_float(data: Any) -> bool:
    dtype = getattr(data, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf" and dtype.itemsize > 1:
        return False
    return "bfloat" in str(dtype) or "float8" in str(dtype)


def _to_numpy(data: Any, name: str) -> Array:
    if isinstance(data, (list, tuple)):
        data = [from_tensor(each, name) for each in data]
    try:
        array = np.asarray(data)
    except (TypeError, ValueError, RuntimeError) as error:
        raise CqmError(f"{name} cannot be made into an array: {error}") from error
    if array.dtype == object:
        kind = "None" if data is None else f"a {type(data).__name__}"
        raise CqmError(f"Expected a cube, a path, an Image layer or an array, not {kind}.")
    return array


def _masked_to_nan(values: Array) -> Array:
    return np.asarray(np.ma.filled(values.astype(float_dtype(values.dtype)), np.nan))

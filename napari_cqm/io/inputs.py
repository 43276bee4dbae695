"""Turning whatever the user has into a Cube."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeGuard

import dask.array as da
import numpy as np

from napari_cqm.cube import BIT_DEPTH, LAYER_KEY, Cube, replaced
from napari_cqm.errors import CqmError, warn
from napari_cqm.io.conventions.attributes import attribute_metadata
from napari_cqm.io.conventions.axes import checked_axis, cube_axes, suggests_bands_last
from napari_cqm.io.conventions.cf import meant_dtype
from napari_cqm.io.conventions.gains import calibrated
from napari_cqm.io.conventions.metadata import FileMetadata, make_cube, picture_range
from napari_cqm.io.conventions.nodata import with_nodata
from napari_cqm.io.files.stored import Axes
from napari_cqm.io.labeled_arrays import describe_array, is_xarray, only_data_array
from napari_cqm.io.layers import full_resolution
from napari_cqm.io.open import open_cube
from napari_cqm.io.other_readers import warn_if_misread
from napari_cqm.io.spectral_images import spectral_cube
from napari_cqm.io.wavelengths.lists import given_wavelengths
from napari_cqm.metadata.bands import PER_BAND_KEYS
from napari_cqm.metadata.position import without_position
from napari_cqm.notes import Note
from napari_cqm.sources import Array, DaskSource, Source, source_of
from napari_cqm.typing import CubeLike, PathLike
from napari_cqm.values.validity import float_dtype

#: Begins the dask name of what `to_srgb` returns, which is thus known to be a picture.
RENDERING_PREFIX = "srgb-"
# dask names an array after the step that made it.
_REORDERING = ("getitem-", "transpose-")


def as_cube(
    data: CubeLike,
    *,
    wavelengths: Any = None,
    band_axis: int | None = None,
    data_range: float | None = None,
    nodata: Any = None,
    rgb: bool | None = None,
    name: str | None = None,
) -> Cube:
    """Wrap an array, layer or file as a Cube, without copying or reading it.

    Each option that is given replaces what `data` itself declares.

    Parameters
    ----------
    data
        A Cube; a path; a napari Image layer; a NumPy, masked, dask, xarray or Zarr array; or an
        open `spectral` image. A 2-D array is one band. Masked values become NaN. The
        attributes and coordinates of an xarray, HDF5 or Zarr array count as a file's do.
    wavelengths
        One value a band in nm, ``(first, last)`` for even spacing, or a text file that lists them.
    band_axis
        The axis that holds the bands. By default it is the first, as in napari, with a warning
        where the shape suggests otherwise.
    data_range
        The value that stands for 1.
    nodata
        The value that marks a missing voxel, or a list of such values. ``"auto"`` reads the cube
        and adds the fill that plainly dominates it, if one does.
    rgb
        Whether it is an sRGB picture; any alpha is dropped. By default that holds for RGB layers
        and files, and for (y, x, 3) uint8 arrays.
    name
        A name for messages and layers.

    Returns
    -------
    Cube
        A lazy cube over the same values.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> cqm.as_cube(np.zeros((40, 50, 31)), band_axis=-1, wavelengths=(400, 700), name="leaf")
    <Cube 'leaf': 31 bands, 40 x 50 pixels, float64, 400-700 nm>
    >>> cqm.as_cube(np.zeros((40, 50, 3), np.uint8))
    <Cube 'array': sRGB, 40 x 50 pixels, uint8, range 255>
    """
    wavelengths = given_wavelengths(wavelengths)
    if rgb is None and wavelengths is not None and not _is_layer(data):
        rgb = None if isinstance(data, Cube) or _is_path(data) else False
    if isinstance(data, Cube):
        cube = data
        if band_axis is not None and checked_axis(band_axis, cube.name):
            raise CqmError(f"{cube.name} is a Cube, whose bands come first. Drop band_axis.")
    elif _is_path(data):
        cube = open_cube(data, band_axis=band_axis, wavelengths=wavelengths)
    elif _is_layer(data):
        cube = _from_layer(data, band_axis, rgb)
    elif type(data).__module__.startswith("spectral."):
        cube = spectral_cube(data)
    elif (
        type(data).__module__.startswith("netCDF4")
        and hasattr(data, "group")
        and hasattr(data, "name")
    ):
        variable = f"{data.group().path}/{data.name}"
        path = data.group().filepath()
        cube = open_cube(path, variable=variable, band_axis=band_axis, wavelengths=wavelengths)
    else:
        data = only_data_array(full_resolution(data), name or "array")
        declared, axes = describe_array(data, name or "array")
        if wavelengths is not None:
            declared.wavelengths = None
            # As many wavelengths as planes leave no doubt that the bands come first.
            if band_axis is None and axes is None and _has_planes(data, np.size(wavelengths)):
                band_axis = 0
        cube = _from_array(data, band_axis, rgb, name or "array", declared, axes)
    if nodata is not None:
        cube = with_nodata(cube, nodata)
    given = {"wavelengths": wavelengths, "data_range": data_range}
    changes = {key: value for key, value in given.items() if value is not None}
    if name is not None:
        changes["name"] = str(name)
    if rgb is not None and bool(rgb) != cube.rgb:
        changes["rgb"] = bool(rgb)
        if rgb and data_range is None and cube.data_range is None and cube.parent is None:
            changes["data_range"] = picture_range(cube.dtype)
            changes["range_origin"] = BIT_DEPTH
    cube = replaced(cube, **changes) if changes else cube
    warn_if_misread(data, cube, axis_given=band_axis is not None)
    return cube


def _has_planes(data: Any, count: int) -> bool:
    return count > 2 and tuple(getattr(data, "shape", ()))[:1] == (count,)


def _is_path(data: Any) -> TypeGuard[PathLike | Sequence[PathLike]]:
    items = data if isinstance(data, (list, tuple)) and data else [data]
    return all(isinstance(item, (str, os.PathLike)) for item in items)


def _is_layer(data: Any) -> bool:
    return all(hasattr(data, attribute) for attribute in ("data", "metadata", "name", "visible"))


def _from_layer(layer: Any, band_axis: int | None, rgb: bool | None) -> Cube:
    # A Labels layer holds an image too.
    if not hasattr(layer, "rgb") and not hasattr(layer, "selected_label"):
        raise CqmError(f"{layer.name} is a {type(layer).__name__} layer. Pick an Image layer.")
    array = full_resolution(layer.data)
    shown_as_rgb = bool(getattr(layer, "rgb", False))
    known = layer.metadata.get(LAYER_KEY)
    if shown_as_rgb and band_axis is None:
        band_axis = -1
    if not isinstance(known, Cube):
        declared, axes = _layer_metadata(array, layer.metadata, layer.name)
        rgb = shown_as_rgb if rgb is None else rgb
        return _from_array(array, band_axis, rgb, layer.name, declared, axes)
    if (shown := _shown_cube(array, shown_as_rgb)) is not None:
        array, band_axis = shown, 0
    if rgb is None:
        rgb = shown_as_rgb or (known.rgb and tuple(array.shape) == known.shape)
    cube = _from_array(
        array, 0 if band_axis is None else band_axis, rgb, layer.name, FileMetadata()
    )
    reordered = known.shape == cube.shape and str(getattr(array, "name", "")).startswith(
        _REORDERING
    )
    if reordered or known.shape[1:] != cube.shape[1:]:
        # The layer was cropped, resized or flipped, and nothing tells where its pixels now lie.
        known = replaced(known, metadata=without_position(known.metadata))
    if known.shape[0] != cube.shape[0] or (cube.rgb and not known.rgb):
        # The layer's data was replaced or projected, so only what concerns single values holds.
        kept = {k: v for k, v in known.metadata.items() if k not in PER_BAND_KEYS}
        return cube if cube.rgb else replaced(cube, nodata=known.nodata, metadata=kept)
    source = known.source if _same_values(known.source, cube.source) else cube.source
    if source is known.source and known.name == layer.name:
        return known
    return replaced(known, source=source, name=layer.name)


def _same_values(one: Source, other: Source) -> bool:
    if isinstance(one, DaskSource) and isinstance(other, DaskSource):
        return bool(one.array.name == other.array.name)
    return one is other


def _shown_cube(array: Any, rgb: bool) -> da.Array | None:
    """The (band, y, x) array that a picture or a single band is a plain view of, if it is."""
    inputs = array.dask.dependencies.get(array.name, ()) if isinstance(array, da.Array) else ()
    if len(inputs) != 1 or array.ndim != 2 + rgb:
        return None
    chunks = (array.chunks[2] if rgb else (1,), *array.chunks[:2])
    cube = da.Array(array.dask, next(iter(inputs)), chunks, dtype=array.dtype)
    # dask names an array after the steps that made it.
    return cube if (cube.transpose(1, 2, 0) if rgb else cube[0]).name == array.name else None


def _layer_metadata(
    array: Any, metadata: Mapping[Any, Any], name: str
) -> tuple[FileMetadata, Axes | None]:
    """What a layer's array declares, or else what other plugins put in its metadata."""
    declared, axes = describe_array(array, name)
    nested = [value for value in metadata.values() if isinstance(value, Mapping)]
    noted = attribute_metadata({k: v for each in [*nested, metadata] for k, v in each.items()})
    # Not the scale: a layer's "scale_factor" may be a zoom, and its values scaled already.
    if declared.wavelengths is None:
        declared.wavelengths, declared.unit, declared.fwhm = (
            noted.wavelengths,
            noted.unit,
            noted.fwhm,
        )
    declared.good_bands = noted.good_bands if declared.good_bands is None else declared.good_bands
    declared.nodata = declared.nodata or noted.nodata
    # The pixels must stay where the viewer shows them, since people draw on them.
    declared.flips, declared.extra = (False, False), without_position(declared.extra)
    return declared, axes and (axes[0], min(axes[1:]), max(axes[1:]))


def _from_array(
    data: Any,
    band_axis: int | None,
    rgb: bool | None,
    name: str,
    declared: FileMetadata,
    axes: Axes | None = None,
) -> Cube:
    array = _as_array(data, name)
    if isinstance(attributes := getattr(data, "attrs", None), Mapping):
        meant = meant_dtype(array.dtype, attributes)
        array = array if meant == array.dtype else array.astype(meant)
    rendered = isinstance(array, da.Array) and array.name.startswith(RENDERING_PREFIX)
    kept = cube_axes(array.shape, name)
    position = None if band_axis is None else checked_axis(band_axis, name)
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
        # A picture of floats is left to the usual rule, since they come as 0..1 and as 0..255.
        declared = replace(declared, rgb=True, wavelengths=None, good_bands=None)
    cube = make_cube(source_of(array), declared, name, name)
    if "gains" in cube.metadata:
        return calibrated(cube)
    return replaced(cube, rgb=True) if rgb and not cube.rgb else cube


def _default_axis(shape: tuple[int, ...], rgb: bool, declared: FileMetadata, name: str) -> int:
    if rgb:
        return 2 if shape[2] == 3 or (shape[2] == 4 and shape[0] != 3) else 0
    count = 0 if declared.wavelengths is None else int(np.size(declared.wavelengths))
    if shape.count(count) == 1:
        return shape.index(count)
    if suggests_bands_last(shape):
        warn(
            Note(
                f"{name} has shape {shape} and was taken as (band, y, x).",
                "If its bands come last, pass band_axis=-1; if not, band_axis=0.",
                argument="band_axis",
            )
        )
    return 0


def _as_array(data: Any, name: str) -> Any:
    """A NumPy or dask array of real numbers, with NaN where it was masked."""
    if is_xarray(data):
        data = data.data
    if not isinstance(data, (np.ndarray, da.Array)):
        if isinstance(getattr(data, "dtype", None), np.dtype) and np.ndim(data):
            data = da.from_array(data, name=False)
        else:
            data = _converted(data, name)
    if data.dtype.kind not in "biuf":
        raise CqmError(f"{name} holds {data.dtype} values; a cube needs real numbers.")
    if np.isnan(data.shape).any():
        raise CqmError(f"{name} has chunks of unknown size. Call compute_chunk_sizes() first.")
    if isinstance(data, da.Array):
        if isinstance(data._meta, np.ma.MaskedArray):
            return data.map_blocks(
                _filled, meta=np.empty((0,) * data.ndim, float_dtype(data.dtype))
            )
        return data
    if np.ma.is_masked(data):
        return _filled(data)
    # A memory map keeps its class, which tells the source what file it reads.
    return data if isinstance(data, np.memmap) else np.asarray(data)


def _converted(data: Any, name: str) -> Array:
    try:
        array = np.asarray(data)
    except (TypeError, ValueError, RuntimeError) as error:
        raise CqmError(f"{name} cannot be made into an array: {error}") from error
    if array.dtype == object:
        kind = "None" if data is None else f"a {type(data).__name__}"
        raise CqmError(f"Expected a cube, a path, an Image layer or an array, not {kind}.")
    return array


def _filled(values: Array) -> Array:
    return np.asarray(np.ma.filled(values.astype(float_dtype(values.dtype)), np.nan))

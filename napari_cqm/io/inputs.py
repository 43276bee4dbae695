"""Turning whatever the user has into a Cube."""

import os
from typing import Any, TypeAlias

import numpy as np

from napari_cqm.cube import LAYER_KEY, Cube, replaced
from napari_cqm.errors import CqmError, warn
from napari_cqm.sources import source_of

#: A Cube, a path, a napari Image layer, a NumPy or dask array, or an open `spectral` image.
CubeLike: TypeAlias = Any


def as_cube(
    data: CubeLike,
    *,
    wavelengths: Any = None,
    band_axis: int | None = None,
    data_range: float | None = None,
    nodata: float | None = None,
    rgb: bool | None = None,
    name: str | None = None,
) -> Cube:
    """Wrap an array, layer or file as a Cube, without copying or reading it."""
    if isinstance(data, Cube):
        cube = data
    elif isinstance(data, (str, os.PathLike)):
        from napari_cqm.io import open_cube

        cube = open_cube(data, band_axis=band_axis)
    elif hasattr(data, "metadata") and hasattr(data, "multiscale"):
        cube = _from_layer(data, band_axis, rgb)
    else:
        cube = _from_array(data, band_axis, rgb, name or "array")
    given = {"wavelengths": wavelengths, "data_range": data_range, "nodata": nodata, "name": name}
    changes = {key: value for key, value in given.items() if value is not None}
    return replaced(cube, **changes) if changes else cube


def _from_layer(layer: Any, band_axis: int | None, rgb: bool | None) -> Cube:
    array = layer.data[0] if layer.multiscale else layer.data
    known = layer.metadata.get(LAYER_KEY)
    if isinstance(known, Cube) and band_axis is None and not layer.rgb:
        band_axis = 0
    cube = _from_array(array, band_axis, layer.rgb if rgb is None else rgb, layer.name)
    if not isinstance(known, Cube) or known.shape[0] != cube.shape[0]:
        return cube
    if known.source is cube.source and known.name == layer.name:
        return known
    return replaced(known, source=cube.source, name=layer.name)


def _from_array(data: Any, band_axis: int | None, rgb: bool | None, name: str) -> Cube:
    array = data if hasattr(data, "shape") and hasattr(data, "dtype") else np.asarray(data)
    if array.ndim == 2:
        return Cube(source_of(array[None]), name=name)
    if array.ndim != 3:
        raise CqmError(f"{name} has shape {array.shape}; a cube has two or three axes.")
    if rgb is None:
        rgb = band_axis is None and array.shape[2] == 3 and array.dtype == np.uint8
    if band_axis is None:
        band_axis = 2 if rgb and array.shape[2] in (3, 4) else 0
        if not rgb and 2 * array.shape[2] < min(array.shape[:2]):
            warn(f"{name} has shape {array.shape}. If its bands come last, pass band_axis=-1.")
    if band_axis % 3:
        array = np.moveaxis(array, band_axis, 0)
    return Cube(source_of(array[:3] if rgb else array), rgb=rgb, name=name)

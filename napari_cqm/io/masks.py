"""Masks and label images, from arrays, files, cubes or napari layers.

`cube_layer` is the cube as the user gave it. If it is a layer too, both layers' transforms count.
"""

import os
from functools import partial
from typing import Any

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.io.formats import INDICES
from napari_cqm.io.layers import Drawing, full_resolution, is_layer
from napari_cqm.io.open import open_cube, origin_of
from napari_cqm.sources import Array, Region
from napari_cqm.tiling.maps import pixelwise, stitch_tiles, strips
from napari_cqm.tiling.scheduler import serially


def checked_mask(mask: Any, image_shape: tuple[int, int], cube_layer: Any = None) -> Array:
    """The (y, x) pixels that a mask selects: those that are neither 0 nor NaN."""
    values = _plane(mask, image_shape, "mask", cube_layer)
    selected = pixelwise(lambda part: (part != 0) & (part == part), values)
    if not any(part.any() for _, (part,) in strips(selected)):
        raise CqmError("The mask or region selects no pixels. Mark some, or leave it out.")
    return selected


def checked_labels(labels: Any, image_shape: tuple[int, int], cube_layer: Any = None) -> Array:
    """A (y, x) image of whole numbers, as a copy that later painting does not change."""
    return pixelwise(_whole_numbers, _plane(labels, image_shape, "regions", cube_layer))


def _whole_numbers(values: Array) -> Array:
    if values.dtype.kind in "iu":
        return values
    if not (np.isfinite(values) & (values == np.round(values))).all():
        raise CqmError("regions must hold whole numbers, one for each region.")
    return values.astype(np.int64)


def _plane(given: Any, image_shape: tuple[int, int], keyword: str, cube_layer: Any) -> Array:
    if isinstance(given, (str, os.PathLike)):
        given = open_cube(given)
    if isinstance(given, Cube):
        given = label_image(given)
    given = full_resolution(given)
    if is_layer(given):
        given = Drawing.of(given, cube_layer)
    values = given.plane(image_shape) if isinstance(given, Drawing) else np.asarray(given)
    if values.dtype.kind not in "biuf":
        raise CqmError(
            f"{keyword} must be an array of numbers, a file, or a Labels or Shapes layer."
        )
    if values.ndim == 3 and len(values) == 1:
        values = values[0]
    if values.shape != tuple(image_shape):
        raise CqmError(
            f"{keyword} has shape {values.shape}, but the image is {tuple(image_shape)} as (y, x). "
            "Give a 2-D array of that shape."
        )
    return values


def label_image(cube: Cube) -> Array:
    """A one-band cube's plane, or a palette picture's indices, with 0 for no-data."""
    origin = origin_of(cube)
    if origin is not None and INDICES in origin.variables and cube.rgb:
        cube = open_cube(origin.path, variable=INDICES)
    name = cube.metadata.get("path", cube.name)
    if cube.shape[0] > 1 and not cube.rgb:
        raise CqmError(f"{name} has {cube.shape[0]} bands. A mask or label image needs one.")
    # A cluster's workers may not see this file.
    with serially():
        return stitch_tiles(
            partial(_labels, name, cube.nodata), [cube.source], title=f"Reading {name}"
        )


def _labels(name: str, nodata: float | None, wanted: Region, given: Region, values: Array) -> Array:
    values = np.where(np.isnan(values) | (values == nodata), values.dtype.type(0), values)
    if (values != values[0]).any():
        raise CqmError(f"{name} is a color picture. Save the labels as gray levels or a palette.")
    return np.asarray(values[0])

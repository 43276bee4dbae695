"""Masks and label images, from arrays, files, cubes or napari layers.

`cube_layer` is the cube as the user gave it. If it is a layer too, both layers' transforms count.
A DataArray is lined up with it by their dimensions and coordinates.
"""

import math
import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError, suppress_notes, warn
from napari_cqm.io.arrays import describe_array, from_tensor, is_xarray, match_labels
from napari_cqm.io.formats import INDICES
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.layers import Drawing, full_resolution, is_layer, path_read_elsewhere
from napari_cqm.io.open import open_cube, origin_of
from napari_cqm.metadata.data_range import RangeOrigin
from napari_cqm.metadata.position import end_coordinates
from napari_cqm.notes import Note
from napari_cqm.pairs.position import describe_position_mismatch
from napari_cqm.sources import Array, Region
from napari_cqm.text import list_of
from napari_cqm.tiling.maps import pixelwise, stitch_tiles, strips
from napari_cqm.tiling.scheduler import serially

# Lossy compression moves a level by less than this fraction of the largest one.
_LEVEL_SPACING = 0.15
_FLAT_FRACTION = 0.1
# It leaves the channels of a gray picture this close to each other.
_COLOR_NOISE = 24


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
    lossy, is_labeled = False, is_xarray(given)
    is_bare = hasattr(given, "shape") and not (is_labeled or isinstance(given, Cube))
    if isinstance(given, (str, os.PathLike)):
        with suppress_notes("color", "alpha"):
            given = open_cube(given)
    if isinstance(given, Cube):
        given = label_image(given)
    elif is_labeled:
        given = _line_up(given, cube_layer, keyword)
    given = from_tensor(full_resolution(given), keyword)
    if path := path_read_elsewhere(given):
        lossy = path.suffix.lower() in (".jpg", ".jpeg")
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
    if is_bare and is_xarray(cube_layer):
        _warn_if_flipped(values, cube_layer, keyword)
    return _restore_levels(values, keyword, lossy=True) if lossy else values


def _warn_if_flipped(values: Array, given_cube: Any, keyword: str) -> None:
    """A bare array may follow the rows of the user's DataArray, or those of our maps."""
    with suppress_notes():
        flips = tuple(np.flatnonzero(describe_array(given_cube, keyword)[0].flips).tolist())
    if flips and not np.array_equal(values, np.flip(values, flips)):
        problem = (
            f"The cube is not stored north up, and the array given as {keyword} has no "
            "coordinates. It is read north up, like a result's map."
        )
        advice = "If it follows the cube's stored order, give it as a DataArray."
        warn(Note(problem, advice, kind="orientation"))


def _on_grid_of(mask: Any, given_cube: Any, keyword: str) -> Any:
    """The mask in the order that the cube is read in, or None if their labels differ."""
    with suppress_notes():
        declared, axes = describe_array(given_cube, keyword)
    names = mask.dims if axes is None else [given_cube.dims[axis] for axis in axes[1:]]
    theirs = given_cube.indexes
    if set(mask.dims) != set(names) or len(names) != 2 or not set(names) <= set(given_cube.dims):
        return None
    if not all(mask.indexes[n].equals(theirs.get(n)) for n in names if n in mask.indexes):
        return None
    steps = (slice(None, None, -1 if flip else 1) for flip in declared.flips)
    return mask.drop_vars(list(mask.coords)).transpose(*names)[*steps]


def _line_up(mask: Any, given_cube: Any, keyword: str) -> Array:
    """A DataArray's values in the order of the cube's rows and columns."""
    if is_xarray(given_cube):
        if mask.ndim == 3 and 1 in mask.shape:
            mask = mask.squeeze(mask.dims[mask.shape.index(1)])
        mask = match_labels(mask, given_cube)
        if (placed := _on_grid_of(mask, given_cube, keyword)) is not None:
            mask, given_cube = placed, None
    # A mask made by comparing a cube may have kept that cube's gains and wavelengths.
    mask = mask.copy(deep=False)
    kept = ("grid_mapping",) if mask.dtype == bool else ("grid_mapping", "_FillValue", "nodata")
    mask.attrs = {key: value for key, value in mask.attrs.items() if key in kept}
    with suppress_notes():
        plane = as_cube(mask, name=keyword)
        cube = None if given_cube is None else as_cube(given_cube)
    values = label_image(plane)
    if cube is None or cube.shape[1:] != values.shape:
        return values
    ours, theirs = (end_coordinates(each.metadata, *values.shape) for each in (plane, cube))
    if ours is not None and theirs is not None:
        if mismatch := describe_position_mismatch(cube, plane):
            problem = f"{cube.name} and its {keyword} cover different ground: {mismatch}."
            warn(Note(problem, "Put both on one grid.", kind="position"))
        reverse = (np.diff(ours) * np.diff(theirs) < 0).ravel()
    else:
        # With nothing to line up by, the mask stays as it is stored, like the cube.
        reverse = np.array(describe_array(mask, keyword)[0].flips)
        if reverse.any():
            problem = (
                f"The array given as {keyword} is not stored north up, and {cube.name} has no "
                "evenly spaced coordinates. They are matched as they are stored."
            )
            advice = f"Give both with coordinates, or {keyword}=mask.values to confirm."
            warn(Note(problem, advice, kind="orientation"))
    return np.flip(values, tuple(np.flatnonzero(reverse)))


def label_image(cube: Cube) -> Array:
    """A one-band cube's plane, or a palette picture's indices, with 0 for no-data."""
    origin = origin_of(cube)
    if origin is not None and cube.rgb:
        # Labels are the stored numbers, whatever color space the file declares.
        variable = INDICES if INDICES in origin.variables else origin.variable
        with suppress_notes():
            stored = open_cube(origin.path, variable=variable, calibrate=False)
        cube = stored if stored.rgb or variable == INDICES else cube
    lossy = (origin is not None and origin.lossy) or any(
        map(_is_lossy_step, cube.metadata.get("history", ()))
    )
    name = cube.metadata.get("path", cube.name)
    if cube.shape[0] > 1 and not cube.rgb:
        raise CqmError(f"{name} has {cube.shape[0]} bands. A mask or label image needs one.")
    # A cluster's workers may not see this file.
    with serially():
        function = partial(_labels, name, cube.nodata, _COLOR_NOISE if lossy else 0)
        labels = stitch_tiles(function, [cube.source], title=f"Reading {name}")
    is_picture = origin is not None and cube.range_origin == RangeOrigin.BIT_DEPTH
    if lossy or (is_picture and _has_ringing(labels)):
        return _restore_levels(labels, name, lossy=lossy)
    return labels


def _is_lossy_step(step: Mapping[str, Any]) -> bool:
    return step.get("operation") == "compress" and step.get("max_error") != 0


def _labels(
    name: str, nodata: float | None, tolerance: int, region: Region, padded: Region, values: Array
) -> Array:
    values = np.where(np.isnan(values) | (values == nodata), values.dtype.type(0), values)
    if len(values) > 1 and np.ptp(values, axis=0).max() > tolerance:
        raise CqmError(f"{name} is a color picture. Save the labels as gray levels or a palette.")
    return np.asarray(values[len(values) // 2])


def _has_ringing(labels: Array) -> bool:
    """Whether a black-and-white mask went through lossy compression at some earlier time."""
    if labels.dtype != np.uint8:
        return False
    counts, repeated = np.zeros(256, int), np.zeros(256, int)
    for _, (part,) in strips(labels):
        counts += np.bincount(part.ravel(), minlength=256)
        repeated += np.bincount(part[:, 1:][part[:, 1:] == part[:, :-1]], minlength=256)
    top = int(np.flatnonzero(counts)[-1])
    dark, middle, bright = np.split(counts[: top + 1].copy(), [top // 4, top - top // 4])
    # Ringing is speckle on the levels near black and white. Labels would form areas.
    is_spread = top > 64 and min(np.count_nonzero(dark), np.count_nonzero(bright)) >= 3
    counts[0] = counts[top // 2 + counts[top // 2 :].argmax()] = 0
    is_speckle = 2 * repeated[counts > 0].sum() < counts.sum()
    return bool(is_spread and is_speckle and middle.sum() < 0.1 * counts.sum())


def _restore_levels(values: Array, name: str, *, lossy: bool) -> Array:
    """Round each pixel to the nearest gray level that fills an area, undoing lossy compression."""
    from scipy.ndimage import maximum_filter, minimum_filter

    if values.dtype.kind not in "iu" or values.min() < 0 or not (top := int(values.max())):
        return values
    spacing = _LEVEL_SPACING * top
    is_flat = maximum_filter(values, 3) - minimum_filter(values, 3) <= spacing / 2
    counts = np.bincount(values[is_flat], minlength=top + 1)
    totals = np.bincount(values.ravel())
    levels = [] if values.min() > spacing else [0]
    for level in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist():
        near = slice(max(math.ceil(level - spacing / 2), 0), int(level + spacing / 2) + 1)
        # A blurred edge passes through every level, but is seldom flat.
        fills_area = counts[near].sum() >= _FLAT_FRACTION * totals[near].sum()
        if fills_area and all(abs(level - other) > spacing for other in levels):
            levels.append(level)
    # Thin lines have no flat pixels.
    levels = sorted(
        levels if len(levels) > 1 or (levels and np.ptp(values) < 2 * spacing) else {*levels, top}
    )
    nearest = np.abs(np.arange(top + 1)[:, None] - levels).argmin(axis=1)
    if len(levels) > 2 or not lossy:
        problem = (
            f"{name} is blurred by lossy compression, so its values were rounded to the levels "
            f"{list_of(levels)}."
        )
        warn(Note(problem, "Save masks and labels as PNG or TIFF.", kind="lossy_mask"))
    return np.asarray(np.array(levels, values.dtype)[nearest][values])

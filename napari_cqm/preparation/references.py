"""White and dark references: finding them, and matching them to a capture's pixels."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from napari_cqm.cube import Cube, describe_wavelengths
from napari_cqm.errors import CqmError, warn
from napari_cqm.io.conventions.cameras import own_dark_beside, reference_beside
from napari_cqm.io.inputs import as_cube
from napari_cqm.metadata.position import transform_of
from napari_cqm.notes import Note
from napari_cqm.pairs.pair import differing_wavelengths
from napari_cqm.preparation.crop import box_around
from napari_cqm.preparation.exposure import differing_settings
from napari_cqm.preparation.reference_checks import (
    band_mean_image,
    in_the_dark,
    lines_are_columns,
    on_panel,
)
from napari_cqm.sources import Array, ArraySource, DerivedSource, Region, Shape, Source
from napari_cqm.sources.views import SlicedSource
from napari_cqm.tiling import map_tiles
from napari_cqm.values import valid_source

ROLES = ("white", "dark", "white_dark")
# A mean is too low to use once over this fraction of its readings is saturated.
_MAX_SATURATED = 0.1
# So many equal readings in a row, where the other detectors are noisy, are not a signal.
_MIN_STUCK_READINGS = 8


def find_references(
    raw: Cube, given: Mapping[str, Any], *, needs_white: bool | None = True
) -> tuple[dict[str, Cube], list[str]]:
    """Each reference by its role, and the roles of those that were found, not given.

    With `needs_white` False a white is not looked for, and with None it is optional.
    """
    references = {
        role: as_reference(each, raw, role) for role, each in given.items() if each is not None
    }
    sought = ROLES if needs_white is not False and "white" not in references else ("dark",)
    found = {
        role: path
        for role in sought
        if role not in references and (path := reference_beside(raw, role))
    }
    references |= {role: as_reference(path, raw, role) for role, path in found.items()}
    white, dark = references.get("white"), references.get("dark")
    if white is None and needs_white:
        problem = f"{raw.name} needs a white reference, and none was found beside it."
        advice = "Pass white=, or mark a white tile in the scene and pass white_tile=."
        raise CqmError(Note(problem, advice, argument="white"))
    # A dark that the caller gave serves the white too, unless its settings say otherwise.
    if (
        white
        and "white_dark" not in references
        and (dark is None or "dark" in found or differing_settings(dark, white))
    ):
        path = own_dark_beside(white)
        if path and not (dark and "path" in dark.metadata and path.samefile(dark.metadata["path"])):
            found["white_dark"], references["white_dark"] = path, as_reference(path, raw, "dark")
    if found:
        words = {"white": "white", "dark": "dark", "white_dark": "white's dark"}
        taken = " and ".join(f"{path.name} as the {words[role]}" for role, path in found.items())
        warn(Note(f"For {raw.name}, took {taken} reference.", kind="references_found"))
    return references, list(found)


def as_reference(given: Any, raw: Cube, role: str) -> Cube:
    """A reference as a cube with the capture's bands. A number or a spectrum becomes one pixel."""
    bands = raw.shape[0]
    if isinstance(given, (int, float, np.number, list, tuple, np.ndarray)) and np.ndim(given) < 2:
        values = np.asarray(given)
        if values.dtype.kind in "iuf":
            given = (np.full(bands, values) if not values.ndim else values)[:, None, None]
    if isinstance(given, np.ndarray):
        # A line scanner's mean frame has no rows.
        cube = as_cube(given[:, None] if given.ndim == 2 and bands > 1 else given, band_axis=0)
        cube = as_cube(cube, name=f"the {role} reference")
    else:
        cube = as_cube(given)
    ours, theirs = raw.wavelengths, cube.wavelengths
    if cube.shape[0] != bands:
        raise CqmError(
            f"{raw.name} has {bands} bands but {cube.name} has {cube.shape[0]}. Give references "
            "that were taken with the same settings, as (band, y, x)."
        )
    if ours is not None and theirs is not None and differing_wavelengths(ours, theirs).any():
        raise CqmError(
            f"{raw.name} ({describe_wavelengths(ours)}) and {cube.name} "
            f"({describe_wavelengths(theirs)}) differ in wavelengths. Give references that were "
            "taken with the same settings."
        )
    return cube


def camera_of(raw: Cube, references: Sequence[Cube]) -> str | None:
    """The kind of camera, by the references' sizes; None if they are single spectra."""
    sizes = {each.shape[1:] for each in references} - {(1, 1)}
    if sizes != {raw.shape[1:]} or raw.shape[1] == 1:
        return "line" if sizes else None
    problem = (
        f"The references of {raw.name} have its size, so they were used pixel by pixel, as a "
        "snapshot camera's."
    )
    advice = "Pass camera='line' to average their rows, or camera='snapshot' to confirm."
    warn(Note(problem, advice, argument="camera"))
    return "snapshot"


def match_references(
    raw: Cube, references: Mapping[str, Cube], camera: str | None, levels: Array | None
) -> dict[str, Source]:
    """Each reference at every voxel of the capture: NaN where it is invalid or saturated.

    `levels` holds the saturation level of each band of the white; None keeps every reading.
    """
    finds_stuck, levels = (
        levels is not None,
        np.full(raw.shape[0], np.inf) if levels is None else levels,
    )
    frames = {role: cube for role, cube in references.items() if cube.shape[1:] != (1, 1)}
    sources = {
        role: _broadcast(valid_source(cube).read(), raw.shape)
        for role, cube in references.items()
        if role not in frames
    }
    if camera != "line":
        return sources | {role: _by_pixel(raw, cube, levels) for role, cube in frames.items()}
    white = band_mean_image(frames["white"]) if "white" in frames else None
    axis = 2 if white is not None and _scans_along_x(raw, frames["white"], white) else 1
    for role, cube in frames.items():
        if axis == 2 and cube.shape[1] != raw.shape[1]:
            raise CqmError(
                f"{raw.name} has {raw.shape[1]} rows and {cube.name} has {cube.shape[1]}."
            )
        columns = shared_columns(raw, cube) if axis == 1 else slice(None)
        parts: list[Source] = [
            SlicedSource(valid_source(cube), (slice(None), slice(None), columns))
        ]
        image = white if role == "white" and white is not None else band_mean_image(cube)
        find_usable = on_panel if role == "white" else in_the_dark
        usable = find_usable(image[:, columns] if axis == 1 else image.T, cube.name)
        parts.append(ArraySource((usable if axis == 1 else usable.T)[None]))
        mean = _mean(parts, levels, axes=(axis,), finds_stuck=finds_stuck and role == "white")
        sources[role] = _broadcast(mean, raw.shape)
    return sources


def tile_mean(source: Source, tile: Array, levels: Array) -> Source:
    """The mean spectrum of a (y, x) mask's pixels, at every pixel."""
    box = box_around(tile)
    parts = [SlicedSource(source, (slice(None), *box)), ArraySource(tile[None, *box])]
    return _broadcast(_mean(parts, levels, axes=(1, 2)), source.shape)


def _scans_along_x(raw: Cube, white: Cube, image: Array) -> bool:
    if white.shape[1] != raw.shape[1]:
        return False
    if found := lines_are_columns(image, same_size=white.shape == raw.shape):
        problem = (
            f"{white.name} varies along its columns and not along its rows, so the scan was taken "
            "to run along x. The references were averaged along x."
        )
        warn(Note(problem, kind="scan_axis"))
    return found


def _by_pixel(raw: Cube, reference: Cube, levels: Array) -> Source:
    if reference.shape != raw.shape:
        raise CqmError(
            f"{raw.name} has shape {raw.shape} and {reference.name} has {reference.shape}. A "
            "snapshot camera's references have the capture's size. Calibrate before you crop."
        )
    source = valid_source(reference)
    return DerivedSource(partial(_mask_saturated, levels), [source], source.dtype)


def shared_columns(raw: Cube, reference: Cube) -> slice:
    """The reference's columns that the capture has. If it has fewer, map positions tell which."""
    width, available = raw.shape[2], reference.shape[2]
    if width == available:
        return slice(0, width)
    ours, theirs = transform_of(raw.metadata), transform_of(reference.metadata)
    if ours is not None and theirs is not None:
        row = np.linalg.solve(theirs, ours)[0]
        start = round(row[2])
        if np.allclose(row, [1, 0, start], atol=1e-3) and 0 <= start <= available - width:
            return slice(start, start + width)
    raise CqmError(
        f"{raw.name} has {width} columns and {reference.name} has {available}, and nothing tells "
        "which belong together. Calibrate before you crop, or crop the references alike."
    )


def _broadcast(values: Array, shape: Shape) -> Source:
    values = np.array(values, float)
    values.setflags(write=False)
    return ArraySource(np.broadcast_to(values, shape))


def _mean(
    sources: list[Source], levels: Array, *, axes: tuple[int, ...], finds_stuck: bool = False
) -> Array:
    """The first source's mean along the axes. A second source is a mask."""
    shape = [1 if axis in axes else size for axis, size in enumerate(sources[0].shape)]
    totals = np.zeros((4, *shape))
    for region, sums in map_tiles(partial(_sums, levels, axes), sources, title="Averaging"):
        totals[:, *(slice(None) if i in axes else part for i, part in enumerate(region))] += sums
    sums, squares, counts, saturated = totals
    usable = (counts > 0) & (saturated <= _MAX_SATURATED * counts)
    mean = sums / np.where(usable, counts, np.nan)
    if finds_stuck:
        # A camera that subtracts a dark or applies gains clips each detector at its own level.
        variance = np.nan_to_num(squares / counts.clip(1) - mean**2, nan=np.inf)
        stuck = (variance <= 1e-13 * mean**2) & (counts >= _MIN_STUCK_READINGS)
        noisy = np.isfinite(variance) & (variance > np.maximum(1, 1e-8 * mean**2))
        if np.count_nonzero(noisy) > 0.9 * np.count_nonzero(usable & ~stuck) > 0:
            mean[stuck] = np.nan
    return np.asarray(mean)


def _sums(
    levels: Array,
    axes: tuple[int, ...],
    region: Region,
    padded: Region,
    values: Array,
    mask: Array | bool = True,
) -> Array:
    valid = ~np.isnan(values) & mask
    parts = values, np.square(values, dtype=float), valid, values >= levels[:, None, None]
    return np.array([part.sum(axes, float, where=valid, keepdims=True) for part in parts])


def _mask_saturated(levels: Array, region: Region, padded: Region, values: Array) -> Array:
    return np.where(values >= levels[region[0], None, None], np.nan, values)

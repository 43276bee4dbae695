"""Opening a cube from any format."""

import os
import weakref
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_cqm.cube import Cube, replace_cube
from napari_cqm.errors import CqmError, collect_notes, warn
from napari_cqm.io.conventions.axes import band_position, cube_axes, find_band_axis, with_bands_at
from napari_cqm.io.conventions.color import convert_to_srgb
from napari_cqm.io.conventions.gains import apply_gains, decode_source
from napari_cqm.io.conventions.metadata import ReadResult, make_cube
from napari_cqm.io.conventions.nodata import with_bad_bands, with_nodata
from napari_cqm.io.conventions.notes import IGNORED_ARGUMENT, with_notes, without_notes
from napari_cqm.io.files import limits
from napari_cqm.io.files.paths import NotACubeError, as_path, check_readable, reading
from napari_cqm.io.files.stored import Axes, Stamp
from napari_cqm.io.files.temporary import recover_killed_saves
from napari_cqm.io.formats import BAND_IMAGES, format_of, name_of
from napari_cqm.io.wavelengths.lists import given_wavelengths
from napari_cqm.metadata.position import without_position
from napari_cqm.notes import Note
from napari_cqm.sources import Array, Source
from napari_cqm.sources.masked import MaskedSource, split_missing
from napari_cqm.typing import BandsLike, NoDataLike, PathLike, WavelengthsLike


@dataclass(frozen=True)
class Origin:
    """How a cube was opened, so that it can be opened again another way."""

    path: Path | tuple[Path, ...]
    variable: str | None
    variables: dict[str, str]
    #: The shape that `band_axis` refers to, or None where the format fixes the axes.
    stored_shape: tuple[int, ...] | None
    band_axis: int | None
    #: Whether the file's gains and offsets were applied; None if it has none.
    calibrated: bool | None
    #: The file's pyramid levels, largest first.
    levels: tuple[Source, ...] = ()
    lossy: bool = False
    #: Its files as they were then.
    stamps: tuple[Stamp, ...] = ()


_ORIGINS: weakref.WeakKeyDictionary[Source, Origin] = weakref.WeakKeyDictionary()


def open_cube(
    path: PathLike | Sequence[PathLike],
    *,
    variable: str | None = None,
    band_axis: int | None = None,
    wavelengths: WavelengthsLike | None = None,
    data_range: float | None = None,
    calibrate: bool | None = None,
    nodata: NoDataLike | None = None,
    bad_bands: BandsLike | None = None,
) -> Cube:
    """Open a spectral cube or a picture. Pixels are read only when they are needed.

    Parameters
    ----------
    path
        An ENVI header or data file; a MATLAB, HDF5, NetCDF, TIFF, npy, npz or ERDAS LAN file; a
        Zarr store; a picture; or a folder or list of band images.
    variable
        Which array to open, where the file holds several that could be the cube.
    band_axis
        The axis of the stored array that holds the bands, where the file does not say.
    wavelengths
        One value per band in nm, ``(first, last)``, or a text file that lists them. They replace
        the file's.
    data_range
        The value that stands for 1. It replaces the file's.
    calibrate
        For a file whose gains differ between bands, or that has offsets: True gives
        ``stored * gain + offset`` as floats, and False the stored values. By default you get the
        stored values and a warning. False also turns off ImageJ's calibration, a TIFF's
        MinIsWhite, and the conversion of a picture's color space to sRGB.
    nodata
        The stored value that marks a missing voxel, or a list of them. It replaces the file's.
        ``"auto"`` reads the cube, and adds a fill value if it finds one.
    bad_bands
        The numbers of bands to leave out of every measure, counting from 0. They are marked besides
        those that the file marks, and are saved with the cube. False clears all marks.

    Returns
    -------
    Cube
        A lazy cube. One that has a map position has north at the top, and a picture is upright.

    Raises
    ------
    CqmError
        If the file is missing, damaged or not a cube, or if two of its variables could be the cube.

    Examples
    --------
    >>> import tempfile, numpy as np, napari_cqm as cqm
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/leaf.npy", np.zeros((40, 50, 31), np.uint16))
    ...     cqm.open_cube(f"{folder}/leaf.npy", band_axis=-1, wavelengths=(400, 700))
    <Cube 'leaf': 31 bands, 40 x 50 pixels, uint16, 400-700 nm>
    """
    where, first, found = find_array(path, variable)
    options = variable, band_axis, wavelengths, data_range, calibrate, nodata
    return with_bad_bands(file_cube(where, first, found, *options), bad_bands)


def file_cube(
    where: Path | tuple[Path, ...] | None,
    first: Path,
    found: ReadResult,
    variable: str | None = None,
    band_axis: int | None = None,
    wavelengths: Any = None,
    data_range: float | None = None,
    calibrate: bool | None = None,
    nodata: NoDataLike | None = None,
) -> Cube:
    """Build the cube that `find_array` found. `where` is None if it cannot be reopened alone."""
    if isinstance(wavelengths, (str, os.PathLike)):
        found.array.paths += (as_path(wavelengths),)
    with collect_notes() as notes:
        options = variable, band_axis, given_wavelengths(wavelengths), data_range, calibrate, nodata
        cube = _build_cube(where, first, found, *options)
    cube = with_notes(cube, [*found.notes, *notes], first)
    return without_notes(cube, wavelengths=wavelengths, data_range=data_range, nodata=nodata)


def _build_cube(
    where: Path | tuple[Path, ...] | None,
    first: Path,
    found: ReadResult,
    variable: str | None,
    band_axis: int | None,
    wavelengths: Array | None,
    data_range: float | None,
    calibrate: bool | None,
    nodata: NoDataLike | None,
) -> Cube:
    label = f"{first} ({found.variable})" if len(found.variables) > 1 else str(first)
    kept = _checked_array(found, label)
    name = name_of(first)
    if variable is not None and len(found.variables) > 1:
        name = f"{name} {str(found.variable).rsplit('/', 1)[-1]}"
    with reading(first):
        axes = _axes(found, kept, band_axis, wavelengths, label)
        if wavelengths is not None:
            _drop_wavelengths(found, axes)
        source = stored = found.array.source(axes)
        if found.decode and calibrate is not False:
            source = decode_source(source, found.decode, found.declared)
        if found.color_space and calibrate is not False and axes == found.axes:
            source = convert_to_srgb(source, found.color_space, found.declared, label)
        elif found.color_space:
            found.declared.rgb &= found.color_space.is_rgb
        cube = make_cube(source, found.declared, name, label)
    location = {"path": str(first)} | ({"variable": found.variable} if found.variable else {})
    cube = replace_cube(cube, metadata={**cube.metadata, **location})
    if nodata is not None:
        cube = with_nodata(cube, nodata)
    has_gains = "gains" in cube.metadata
    if has_gains and calibrate:
        cube = apply_gains(cube)
    elif has_gains and calibrate is None:
        warn(
            Note(
                f"{label} has gains or offsets for its bands, which were not applied.",
                "Pass calibrate=True for the true values, or calibrate=False for the stored ones.",
                argument="calibrate",
            )
        )
    given = {"wavelengths": wavelengths, "data_range": data_range}
    cube = replace_cube(cube, **{key: value for key, value in given.items() if value is not None})
    if where is None:
        return cube
    movable = not found.fixed and len(kept) == 3
    _ORIGINS[split_missing(cube.source)[0]] = Origin(
        where,
        found.variable,
        found.variables,
        tuple(found.array.shape[axis] for axis in kept) if movable else None,
        kept.index(axes[0]) if movable and axes[0] in kept else None,
        bool(calibrate) if has_gains else None,
        # The levels of a cube that was flipped or calibrated would show something else.
        _fitting_levels(found, axes) if split_missing(cube.source)[0] is stored else (),
        found.declared.lossy,
        tuple(map(Stamp, found.array.paths)),
    )
    return cube


def origin_of(cube: Cube) -> Origin | None:
    """How the cube was opened, or None if its values do not come straight from a file."""
    return _ORIGINS.get(split_missing(cube.source)[0])


def stored_levels(cube: Cube) -> list[Source]:
    """The pyramid levels in the cube's file, largest first, if they still match its values."""
    origin, (stored, missing) = origin_of(cube), split_missing(cube.source)
    if origin is None or missing.masks:
        return []
    return [
        level if stored is cube.source else MaskedSource(level, missing) for level in origin.levels
    ]


def _fitting_levels(found: ReadResult, axes: Axes) -> tuple[Source, ...]:
    """The levels that have every band, and are downsampled equally in y and x."""
    full, levels = found.array, []
    height, width = full.shape[axes[1]], full.shape[axes[2]]
    last_rows = height
    for level in found.levels:
        if level.dtype.newbyteorder("=") != full.dtype.newbyteorder("=") or (
            len(level.shape) != len(full.shape)
            or any(n != full.shape[i] for i, n in enumerate(level.shape) if i not in axes[1:])
        ):
            continue
        rows, columns = level.shape[axes[1]], level.shape[axes[2]]
        # Each side may have been rounded either way.
        alike = abs(rows * width - columns * height) <= height + width
        if alike and 0 < rows < last_rows and columns:
            with suppress(CqmError):
                levels.append(level.source(axes))
                last_rows = rows
    return tuple(levels)


def find_array(path: Any, variable: str | None) -> tuple[Path | tuple[Path, ...], Path, ReadResult]:
    paths = tuple(map(as_path, path)) if isinstance(path, (list, tuple)) else (as_path(path),)
    if not paths:
        raise CqmError("The list of band images is empty.")
    if variable is not None and not isinstance(variable, str):
        raise CqmError(f"variable must be a name, not {variable!r}.")
    recover_killed_saves(paths[0])
    for each in paths:
        check_readable(each)
    where = paths if len(paths) > 1 else paths[0]
    first = paths[0].parent if len(paths) > 1 else paths[0]
    with reading(first):
        kind = BAND_IMAGES if len(paths) > 1 else format_of(first)
    with collect_notes() as notes, reading(first, kind.title):
        found = kind.reader()(where, variable)
    found.notes = notes
    if variable is not None and found.variable is None:
        problem = f"{first} holds a single array, so variable={variable!r} is ignored."
        warn(Note(problem, kind=IGNORED_ARGUMENT))
    return where, first, found


def _checked_array(found: ReadResult, label: str) -> list[int]:
    array = found.array
    if array.dtype.kind not in "biuf":
        raise NotACubeError(f"{label} holds {array.dtype} values; a cube needs real numbers.")
    if 0 in array.shape:
        raise CqmError(f"{label} is empty: its shape is {array.shape}.")
    if array.nbytes > limits.CUBE_BYTES:
        raise CqmError(
            f"{label} claims the shape {array.shape}, which is past the limit of "
            f"{limits.describe_bytes(limits.CUBE_BYTES)}."
        )
    if found.axes is not None and found.axes[0] is not None:
        return sorted(axis for axis in found.axes if axis is not None)
    return cube_axes(array.shape, label) if found.axes is None else sorted(found.axes[1:])


def _axes(found: ReadResult, kept: list[int], band_axis: Any, wavelengths: Any, label: str) -> Axes:
    shape = [found.array.shape[axis] for axis in kept]
    position = (
        None if band_axis is None else band_position(band_axis, found.array.shape, kept, label)
    )
    axes: Axes
    if len(kept) == 2:
        axes = found.axes or (None, kept[0], kept[1])
    elif found.axes and (found.fixed or position is None or kept[position] == found.axes[0]):
        axes = found.axes
        if found.fixed and position and kept[position] != axes[0]:
            problem = f"{label} states which axis holds its bands, so band_axis is ignored."
            warn(Note(problem, kind=IGNORED_ARGUMENT))
    else:
        if position is None and shape[2] == 3 and found.array.dtype == np.uint8:
            listed = found.declared.wavelengths if wavelengths is None else wavelengths
            if listed is None or np.size(listed) == 3:
                position, found.declared.rgb = 2, listed is None
        if position is None:
            listed = wavelengths if np.size(wavelengths) > 2 else found.declared.wavelengths
            count = None if listed is None else np.size(listed)
            position = find_band_axis(shape, count, found.usual_axis, label)
        axes = with_bands_at(kept, position)
        found.declared.rgb &= found.axes is None
        if found.axes is not None:
            # The file meant other axes for its rows and columns.
            found.declared.flips = False, False
            found.declared.extra = without_position(found.declared.extra)
    if axes[0] is not None and found.array.shape[axes[0]] > limits.BANDS:
        raise CqmError(
            f"{label} claims {found.array.shape[axes[0]]:,} bands; the limit is {limits.BANDS:,}."
        )
    return axes


def _drop_wavelengths(found: ReadResult, axes: Axes) -> None:
    """Drop the file's wavelengths, which the caller replaces, unless `fwhm` needs their unit."""
    declared, bands = found.declared, 1 if axes[0] is None else found.array.shape[axes[0]]
    if np.size(declared.wavelengths) != bands or declared.fwhm is None:
        declared.wavelengths = None
